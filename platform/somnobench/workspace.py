"""Where state lives, and which servers to use."""

import os
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote, unquote
from urllib.request import url2pathname

from somnobench.errors import InputError, redact, unknown
from somnobench.storage import Storage, close_to_others, private_folder
from somnobench.textfiles import read_yaml

SETTINGS_FILE = "somnobench.yaml"
_VARIABLES = {
    "storage": "SOMNOBENCH_STORAGE",
    "tracking_uri": "MLFLOW_TRACKING_URI",
    "optuna_storage": "SOMNOBENCH_OPTUNA_STORAGE",
    "address": "RAY_ADDRESS",
}
_SQLITE = "sqlite:///"
# What holds signals or weights, or names subjects. The folders around these may be a user's own.
_PRIVATE_IN_STORAGE = (
    "datasets signals prepared studies fits blends starts code keys "
    "checkpoints phases artifacts tune"
)
_PRIVATE_IN_CACHE = "views files results code screenings"
_PRIVATE_IN_ROOT = "logs recipes"


@dataclass(frozen=True, repr=False, init=False)
class Workspace:
    """A folder of state.

    Each setting comes from its argument, else the environment, else `somnobench.yaml`.
    """

    root: Path
    storage: Storage
    tracking_uri: str
    optuna_storage: str
    address: str | None

    def __init__(
        self,
        root: str | Path | None = None,
        *,
        storage: str | None = None,
        tracking_uri: str | None = None,
        optuna_storage: str | None = None,
        address: str | None = None,
    ) -> None:
        folder = _folder(root)
        written = _written_settings(folder / SETTINGS_FILE)

        def setting(key: str, given: str | None) -> str:
            return str(given or os.environ.get(_VARIABLES[key]) or written.get(key) or "")

        storage_url = _storage_url(setting("storage", storage), folder)
        cache = Path(os.environ.get("SOMNOBENCH_CACHE") or folder / "cache")
        mlflow_url = _server_url("MLflow", setting("tracking_uri", tracking_uri))
        optuna_url = _server_url("Optuna", setting("optuna_storage", optuna_storage))
        mlflow_url = mlflow_url or sqlite_url(folder / "mlflow.db")
        optuna_url = optuna_url or sqlite_url(folder / "optuna.db")
        if mlflow_url == optuna_url:
            raise InputError(
                f"MLflow and Optuna cannot share {redact(mlflow_url)}: their tables clash. "
                "Give each a database."
            )
        self.__dict__.update(
            root=folder,
            storage=Storage(storage_url, cache),
            tracking_uri=mlflow_url,
            optuna_storage=optuna_url,
            address=setting("address", address) or None,
        )

    def __repr__(self) -> str:
        return f"Workspace({str(self.root)!r})"


WorkspaceLike = Workspace | str | Path | None


def _folder(given: str | Path | None) -> Path:
    named = given or os.environ.get("SOMNOBENCH_WORKSPACE") or "workspace"
    folder = Path(named).expanduser().resolve()
    if folder.exists() and not folder.is_dir():
        raise InputError(f"The workspace {folder} is a file. Give a folder.")
    return folder


def _written_settings(file: Path) -> dict[str, object]:
    written = read_yaml(file) if file.exists() else {}
    for key in written:
        if key not in _VARIABLES:
            raise InputError(f"{file}: {unknown('setting', str(key), _VARIABLES)}")
    return written


def _storage_url(setting: str, root: Path) -> str:
    url = setting.removeprefix("file://").rstrip("/") or "storage"
    if "://" not in url:
        return str(root / Path(url).expanduser())
    if not url.startswith("s3://") or "@" in url:
        raise InputError(
            f"Cannot use {redact(url)} as storage. Give a folder or s3://BUCKET/PREFIX, "
            "with any credentials in the usual AWS variables."
        )
    return url


def _server_url(what: str, url: str) -> str:
    # A driver would take the rest of such a password for the host, and show it in its errors.
    password_has_at = re.match(r"[^/]*//[^/]*@[^/]*@", url)
    password_has_slash = re.match(r"[^/]*//[^/@:]*:[^/@]*/[^?]*@", url)
    if password_has_at or password_has_slash:
        raise InputError(f"The password in {what}'s URL holds @ or /. Write them as %40 and %2F.")
    # This is the driver that the cluster extra installs.
    return re.sub(r"^postgres(ql)?://", "postgresql+psycopg://", url)


def sqlite_url(file: Path) -> str:
    """Only the characters that mean something in a URL are escaped, so that it stays readable."""
    return _SQLITE + re.sub(r"[%?#]", lambda match: quote(match[0]), str(file))


def sqlite_file(url: str) -> Path | None:
    """The file that SQLAlchemy opens for `url`, or None if that is no SQLite database."""
    if not url.startswith(_SQLITE):
        return None
    path, _, _options = url.removeprefix(_SQLITE).partition("?")
    return Path(unquote(path)).absolute()


def location_of(path: Path) -> str:
    """MLflow decodes even a plain path as a URL, so one with odd characters is given as a URL."""
    return str(path) if quote(str(path)) == str(path) else path.as_uri()


def path_of(location: str) -> Path:
    if location.startswith("file://"):
        return Path(url2pathname(location.removeprefix("file://")))
    return Path(location)


def own_database(workspace: Workspace, url: str) -> Path | None:
    """The file of `url` if it lies in the workspace, and so is copied with it."""
    file = sqlite_file(url)
    return file if file and file.parent.resolve().is_relative_to(workspace.root) else None


def make_private(workspace: Workspace) -> None:
    """Closes the folders that libraries write to, and whatever an earlier release left open."""
    storage = workspace.storage
    folders = [workspace.root / name for name in _PRIVATE_IN_ROOT.split()]
    folders += [storage.cache / name for name in _PRIVATE_IN_CACHE.split()]
    if not storage.is_remote:
        folders += [Path(storage.url, name) for name in _PRIVATE_IN_STORAGE.split()]
    for folder in folders:
        with suppress(OSError):  # whoever writes to it says what is wrong
            private_folder(folder)
    for url in (workspace.tracking_uri, workspace.optuna_storage):
        if file := own_database(workspace, url):
            close_to_others(file)


def environment_of(workspace: Workspace) -> dict[str, str]:
    """What gives another process the same workspace, with no password on its command line."""
    settings = {
        "storage": workspace.storage.url,
        "tracking_uri": workspace.tracking_uri,
        "optuna_storage": workspace.optuna_storage,
        "address": workspace.address,
    }
    variables = {_VARIABLES[key]: value for key, value in settings.items() if value}
    return variables | {"SOMNOBENCH_WORKSPACE": str(workspace.root)}


def open_workspace(workspace: WorkspaceLike) -> Workspace:
    return workspace if isinstance(workspace, Workspace) else Workspace(workspace)


def check_name(kind: str, name: str) -> str:
    """Returns `name` if it can name a dataset, study or model on any file system."""
    if not re.fullmatch(r"\w([\w .+-]{0,78}[\w+-])?", name):
        raise InputError(
            f"{name!r} cannot name a {kind}. Use up to 80 letters, digits, spaces and . _ + -, "
            "starting with a letter or a digit."
        )
    return name
