"""Starts the embedded Ray, or joins a cluster."""

import logging
import os
import re
import secrets
import signal
import site
import socket
import sys
import tempfile
import threading
import time
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import FrameType
from typing import Any

import joblib

from somnobench.errors import InputError, StorageError, redact

_USE_WSL = (
    "Trials cannot run on Windows itself. Install Somnobench in WSL 2 (`wsl --install`), "
    "where NVIDIA's GPUs work too, and run this command there."
)


JOIN_SECONDS = 10
PROBE_SECONDS = 120
_QUIET = {"log_to_driver": True, "logging_level": logging.WARNING, "configure_logging": False}


LOOK_SECONDS = 2
PATIENCE_SECONDS = 5


_Handler = Callable[[int, FrameType | None], object] | int | None


@contextmanager
def environment_with(variables: Mapping[str, str]) -> Iterator[None]:
    """Afterwards the whole environment is as it was, whatever the block has set or removed."""
    before = dict(os.environ)
    try:
        os.environ.update(variables)
        yield
    finally:
        for name in os.environ.keys() - before.keys():
            del os.environ[name]
        os.environ.update(before)


@contextmanager
def attribute_set(owner: object, name: str, value: object) -> Iterator[None]:
    """Raises if `owner` has no such attribute, so that a renaming in Ray does not go unnoticed."""
    before = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, before)


def refuse_windows() -> None:
    """Windows cannot replace or delete a file that another process reads, as workers must."""
    if sys.platform == "win32":
        raise InputError(_USE_WSL)


def node_cache() -> Path:
    """The cache of a cluster's worker."""
    if sys.platform == "win32":
        raise StorageError(_USE_WSL)
    if folder := os.environ.get("SOMNOBENCH_CACHE"):
        return Path(folder)
    cache = Path(tempfile.gettempdir()) / f"somnobench-{os.getuid()}"
    cache.mkdir(mode=0o700, exist_ok=True)  # it holds patients' signals, and code that is run
    if cache.lstat().st_uid != os.getuid():
        raise StorageError(f"{cache} belongs to another user. Set SOMNOBENCH_CACHE on that node.")
    return cache


def embedded_environment(home: Path) -> dict[str, str]:
    """The variables under which a Ray head talks to 127.0.0.1 alone.

    A head asks cloud metadata addresses where it runs, even with usage statistics off, unless its
    home folder holds ray_bootstrap_config.yaml. So it gets `home` for its own, and the user's is
    left alone.
    """
    (home / "ray_bootstrap_config.yaml").write_text("{}\n")
    return {
        "HOME": str(home),
        "USERPROFILE": str(home),
        "PYTHONUSERBASE": site.getuserbase(),  # packages installed with --user stay importable
        # By default the token lives in the home folder, where workers would miss it.
        "RAY_AUTH_TOKEN": secrets.token_hex(32),
        "RAY_AUTH_MODE": "token",  # Ray 2.58 would let any account on this machine in
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        # `ray.init` would wait for workers started in advance, and for ever if they crash.
        "RAY_enable_worker_prestart": "0",
        "RAY_prestart_worker_first_driver": "0",
    }


def embedded_arguments(home: Path) -> dict[str, Any]:
    """For `ray.init`. Call it outside `embedded_environment`: workers are handed the real home."""
    real_home = str(Path.home())
    return {
        "address": "local",
        "_node_ip_address": "127.0.0.1",
        "num_cpus": joblib.cpu_count(),  # Ray would count the cores that this process may not use
        "include_dashboard": False,
        "object_store_memory": 100 << 20,  # workers pass keys, not data
        "_temp_dir": str(home),
        "runtime_env": {"env_vars": {"HOME": real_home, "USERPROFILE": real_home}},
    }


@contextmanager
def connect(address: str | None) -> Iterator[bool]:
    """Ray for the length of the block. Yields whether it was started or joined here.

    A Ray that the caller has started is used and left running.
    """
    refuse_windows()
    import ray
    from ray._private import ray_constants, utils

    if ray.is_initialized():
        yield False
        return
    with ExitStack() as stack:
        # Ray's own handler would exit on SIGTERM, with the study's records left running.
        stack.enter_context(attribute_set(utils, "set_sigterm_handler", lambda handler: None))
        if address is None or address == "local":
            home = Path(stack.enter_context(_folder_for_sockets()))
            # Ray read the variable behind this constant when it was imported.
            stack.enter_context(attribute_set(ray_constants, "ENABLE_RAY_CLUSTER", False))
            stack.callback(ray.shutdown)
            _start_embedded(home)
        else:
            stack.callback(ray.shutdown)
            _join(address)
        yield True


def _folder_for_sockets() -> tempfile.TemporaryDirectory[str]:
    """The path of a socket may not exceed about 100 bytes."""
    usual = tempfile.gettempdir()
    parent = usual if len(usual) < 20 else "/tmp"
    return tempfile.TemporaryDirectory(dir=parent, ignore_cleanup_errors=True)


def _read_token() -> None:
    """Ray may hold the token of an earlier cluster, and the mode that was set at its import."""
    from ray._raylet import AuthenticationTokenLoader, Config  # type: ignore[attr-defined]

    Config.initialize("")
    AuthenticationTokenLoader.instance().reset_cache()


def _start_embedded(home: Path) -> None:
    import ray

    arguments = embedded_arguments(home)
    with environment_with(embedded_environment(home)):
        _read_token()
        ray.init(**arguments, **_QUIET)
    _await_worker(home / "session_latest" / "logs" / "raylet.err")


def without_colours(text: str) -> str:
    return re.sub(r"\x1b\[[0-9;]*m", "", text)


def last_error(text: str) -> str:
    """The line of a traceback, or of one of Ray's long messages, that says what went wrong."""
    text = redact(without_colours(text)).strip()
    errors = re.findall(r"(?m)^[\w.]*(?:Error|Exception|Exit)\b.*", text)
    line = errors[-1] if errors else text.split("\n")[-1]
    return line[:600].rstrip(". ")


def _await_worker(error_log: Path) -> None:
    """Ray would restart for minutes a worker that crashes as it starts, and tell only its log."""
    import ray

    empty_task = ray.remote(num_cpus=0)(lambda: None).remote()
    deadline = time.monotonic() + PROBE_SECONDS
    while True:
        done, _ = ray.wait([empty_task], timeout=0.5)
        if done:
            return
        text = error_log.read_text(errors="replace") if error_log.exists() else ""
        crashed = re.search(r"(?ms)^Traceback.*?^\S+(Error|Exit)", text)
        if crashed or time.monotonic() > deadline:
            cause = last_error(text) or f"none answered in {PROBE_SECONDS} seconds"
            raise InputError(f"Ray's workers cannot start: {cause}. Mend this Python environment.")


def _join(address: str) -> None:
    import ray

    advice = (
        "Give the head's HOST:PORT (port 6379 by default) or 'auto', "
        "on a machine that is part of the cluster."
    )
    if "://" in address:
        raise InputError(
            f"Cannot run trials through {redact(address)}. {advice} "
            "From outside, use `ray job submit`."
        )
    if os.environ.get("RAY_AUTH_TOKEN"):
        os.environ.setdefault("RAY_AUTH_MODE", "token")  # Ray 2.58 would not send it
    _read_token()
    try:
        if address != "auto":  # Ray itself would try for minutes
            host, _, port = address.rpartition(":")
            socket.create_connection((host.strip("[]"), int(port)), JOIN_SECONDS).close()
        ray.init(address, **_QUIET)
    except Exception as error:
        cause = str(error).strip().split("\n")[0].rstrip(".")
        if "AuthenticationError" in traceback.format_exc():  # Ray 2.58 wraps it
            advice = "Set RAY_AUTH_TOKEN to the cluster's token."
        raise InputError(f"Cannot join the Ray cluster at {address}: {cause}. {advice}") from None


def _answers(address: str) -> bool:
    host, _, port = address.rpartition(":")
    try:
        socket.create_connection((host.strip("[]"), int(port)), PATIENCE_SECONDS).close()
    except OSError:
        return False
    return True


@contextmanager
def watching_head(say: Callable[[str], None]) -> Iterator[None]:
    """In a thread, since the driver's own calls to Ray block while the head is away."""
    import ray

    address = ray.get_runtime_context().gcs_address
    done = threading.Event()

    def watch() -> None:
        answered = True
        while not done.wait(LOOK_SECONDS):
            answers = _answers(address)
            if answered and not answers:
                say(
                    f"Ray's head at {address} does not answer. Unless it is back within about a "
                    "minute, Ray ends this process. Finished fits are kept: start the cluster "
                    "anew, then run the command again."
                )
            elif answers and not answered:
                say("Ray's head is back.")
            answered = answers

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        done.set()


class _Stop(Exception):
    """Tune releases its workers after an `Exception`, but not after a `KeyboardInterrupt`."""


class Interrupts:
    def __init__(self) -> None:
        self.received = False
        self.deferring = False
        # If it does not, Ray's shutdown ends the workers, and sooner than Tune would.
        self.ray_outlives = False
        self.previous: dict[int, _Handler] = {}
        self.signals = [signal.SIGINT, signal.SIGTERM]
        # Under nohup a hang-up is ignored, and stays so.
        if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
            self.signals.append(signal.SIGHUP)

    def _handle(self, number: int, frame: FrameType | None) -> None:
        insists = self.received
        self.received = True
        if insists or not self.deferring:
            raise KeyboardInterrupt

    def _install(self) -> None:
        if threading.current_thread() is threading.main_thread():
            for number in self.signals:
                replaced = signal.signal(number, self._handle)
                self.previous.setdefault(number, replaced)

    def __enter__(self) -> "Interrupts":
        self._install()
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self.previous.items():
            signal.signal(number, handler or signal.SIG_DFL)

    @contextmanager
    def deferred(self) -> Iterator[None]:
        """Within the block, a first signal takes effect at the next `check`."""
        self.deferring = True
        try:
            yield
            self.check()
        except _Stop:
            raise KeyboardInterrupt from None
        finally:
            self.deferring = False
            self._install()  # again, because `ray.init` puts in a handler of its own

    def request(self) -> None:
        """From another thread, as if a signal had come."""
        if self.previous:
            os.kill(os.getpid(), signal.SIGTERM)
        else:  # the study runs outside the main thread, where no signal arrives
            self.received = True

    def check(self) -> None:
        if self.received:
            raise _Stop if self.ray_outlives else KeyboardInterrupt
