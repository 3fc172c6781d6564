"""`ui`: MLflow's own pages, opened on the leaderboard, and Optuna Dashboard beside them."""

import os
import signal
import socket
import subprocess
import sys
import threading
import time
import webbrowser
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

from somnobench.errors import InputError, redact
from somnobench.results.mlflow_pages import describe
from somnobench.results.saved_views import SavedView, save_views
from somnobench.tracking import server as serving
from somnobench.tracking.client import MLFLOW_ENVIRONMENT, is_server, mlflow_client
from somnobench.tracking.embedded import artifact_root
from somnobench.tracking.runs import mlflow_studies_of
from somnobench.workspace import Workspace, WorkspaceLike, open_workspace

HOST = "127.0.0.1"
PORT = 5000
OPTUNA_PORT = 8080
START_SECONDS = 180
STOP_SECONDS = 10
_TITLES = {"mlflow": "MLflow", "optuna": "Optuna Dashboard"}


class _Server(NamedTuple):
    title: str
    port: int
    process: subprocess.Popen[bytes]
    log: Path


def mlflow_address(workspace: Workspace, port: int = PORT) -> str:
    """Where a browser finds the workspace's runs. It has no credentials: links get passed on."""
    if not is_server(workspace.tracking_uri):
        return f"http://{HOST}:{port}"
    parts = urlsplit(workspace.tracking_uri)
    _credentials, _, host = parts.netloc.rpartition("@")
    return f"{parts.scheme}://{host}{parts.path.rstrip('/')}"


def _links(address: str, views: Sequence[SavedView]) -> str:
    links = [f"\n{view.title}\n{address}/{view.page}" for view in views]
    return "\n".join([f"MLflow is at {address}", *(links or ["No run is complete yet."])])


def _check_port(port: int, flag: str) -> None:
    if not 0 < port < 65536:
        raise InputError(f"There is no port {port}. Give {flag} from 1 to 65535.")
    try:
        socket.create_server((HOST, port)).close()
    except OSError as error:
        cause = os.strerror(error.errno or 0).lower()
        raise InputError(
            f"Cannot listen on port {port} of {HOST}: {cause}. Choose another with {flag}."
        ) from None


def _check_optuna(workspace: Workspace, port: int, mlflow_port: int | None) -> None:
    from somnobench.tracking.optuna_copy import optuna_database

    if find_spec("optuna_dashboard") is None:
        raise InputError(
            "Optuna Dashboard is not installed. The extra somnobench[dashboard] brings it, "
            "as does `pip install optuna-dashboard`."
        )
    if port == mlflow_port:
        raise InputError(f"MLflow takes port {port}. Choose another with --optuna-port.")
    _check_port(port, "--optuna-port")
    optuna_database(workspace)


def _listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0


@contextmanager
def _until_stopped() -> Iterator[None]:
    """Ctrl-C, SIGTERM and a closed terminal all end the block quietly."""
    heeded = []
    if threading.current_thread() is threading.main_thread():
        heeded = [signal.SIGINT, signal.SIGTERM]
        # Windows has no hang-up. Under nohup it is ignored, and stays so.
        if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
            heeded.append(signal.SIGHUP)
    previous = {number: signal.signal(number, signal.default_int_handler) for number in heeded}
    try:
        with suppress(KeyboardInterrupt):
            yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler or signal.SIG_DFL)


@contextmanager
def _server(
    workspace: Workspace, name: str, port: int, settings: dict[str, str]
) -> Iterator[_Server]:
    log = workspace.root / "logs" / f"{name}-ui-{port}.txt"
    print(f"Starting {_TITLES[name]}. Its log: {log}", flush=True)
    log.parent.mkdir(parents=True, exist_ok=True)
    with log.open("wb") as file:
        process = subprocess.Popen(
            [sys.executable, "-m", serving.__name__, name, HOST, str(port)],
            env={**os.environ, **MLFLOW_ENVIRONMENT, **settings},
            stdin=subprocess.DEVNULL,
            stdout=file,
            stderr=file,
            start_new_session=True,
        )
    try:
        yield _Server(_TITLES[name], port, process, log)
    finally:
        try:
            process.terminate()
            with suppress(subprocess.TimeoutExpired):
                process.wait(STOP_SECONDS)
        finally:  # a second Ctrl-C comes here too
            process.kill()
            process.wait()


def _failure(server: _Server, cause: str) -> InputError:
    _, _, last_line = server.log.read_text(errors="replace").strip().rpartition("\n")
    message = f"{server.title} {cause}. The last line of {server.log} is {last_line!r}."
    return InputError(redact(f"{message} Mend that and try again."))


def _require_running(servers: Sequence[_Server]) -> None:
    for server in servers:
        if server.process.poll() is not None:
            raise _failure(server, "stopped by itself")


def _await_start(servers: Sequence[_Server]) -> None:
    deadline = time.monotonic() + START_SECONDS
    for server in servers:
        while not _listening(server.port):
            _require_running(servers)
            if time.monotonic() > deadline:
                raise _failure(server, "did not start in time")
            time.sleep(0.1)


def _open_browser(address: str) -> None:
    """Without a screen, Python would start a text browser in this terminal."""
    has_screen = sys.platform != "linux" or {"DISPLAY", "WAYLAND_DISPLAY"} & os.environ.keys()
    if has_screen:
        webbrowser.open(address)


def ui(
    *,
    port: int = PORT,
    optuna: bool = False,
    optuna_port: int = OPTUNA_PORT,
    browser: bool = False,
    workspace: WorkspaceLike = None,
) -> None:
    """Serves MLflow to this machine until it is interrupted; with `optuna`, Optuna Dashboard too.

    If the workspace uses an MLflow server, it prints the links to that instead. `browser` opens the
    leaderboard.
    """
    home = open_workspace(workspace)
    address = mlflow_address(home, port)
    starts_mlflow = not is_server(home.tracking_uri)
    if starts_mlflow:
        _check_port(port, "--port")
    if optuna:
        _check_optuna(home, optuna_port, port if starts_mlflow else None)
    with _until_stopped(), ExitStack() as stack:
        # An unreachable database is told in our words, and a new one gets its tables just once.
        mlflow_client(home)
        describe(home, mlflow_studies_of(home, data=None, study=None))
        views = save_views(home)
        first_page = views[0].page if views else "#/experiments"
        text = _links(address, views)
        servers = []
        if starts_mlflow:
            settings = {
                serving.DATABASE: home.tracking_uri,
                serving.ARTIFACTS: artifact_root(home),
                serving.FIRST_PAGE: first_page,
            }
            servers.append(stack.enter_context(_server(home, "mlflow", port, settings)))
        if optuna:
            settings = {serving.DATABASE: home.optuna_storage}
            servers.append(stack.enter_context(_server(home, "optuna", optuna_port, settings)))
            text += f"\n\nOptuna Dashboard is at http://{HOST}:{optuna_port}"
        _await_start(servers)
        print(f"{text}\n\nCtrl-C stops it." if servers else text, flush=True)
        if browser:
            _open_browser(f"{address}/{first_page}")
        while servers:
            _require_running(servers)
            time.sleep(0.5)
