"""One driver per study: a file lock in the workspace, and between machines a stored heartbeat."""

import platform
import threading
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from somnobench.errors import DamagedFile, DiskFull, InputError
from somnobench.records import migrations
from somnobench.records.study import Study, load_study, save_study
from somnobench.storage import Storage, digest
from somnobench.uses import (
    EXPIRY_SECONDS,
    HEARTBEAT_SECONDS,
    beat,
    beats_elsewhere,
    is_alive,
    repeating,
)
from somnobench.workspace import Workspace, make_private, own_database

FORMAT = 1
_WRITE_SECONDS = 1  # from a record's own time to that of its file


def _file(study: str) -> str:
    return f"studies/{study}/owner.json"


def _place(storage: Storage, study: str) -> list[str]:
    """A restored backup has the path, a renamed or mounted folder the inode, a copy neither."""
    if storage.is_remote:
        return [digest(storage.url)]
    inode = Path(storage.url, "studies", study).stat().st_ino
    return [digest([platform.node(), storage.url]), str(inode)]


def _owner(storage: Storage, study: str) -> list[str]:
    """The place of the study that made the runs. Empty if nothing tells it."""
    with suppress(FileNotFoundError, DamagedFile):
        return storage.read_record(_file(study), FORMAT)["place"]
    if storage.is_remote:
        return _place(storage, study)
    # Earlier releases did not record it. A copy's files are younger than their content.
    with suppress(InputError):
        updated = load_study(storage, study).updated
        changed = Path(storage.url, "studies", study, "study.json").stat().st_ctime
        if changed <= updated + _WRITE_SECONDS:
            return _place(storage, study)
    return []


def _save_owner(workspace: Workspace, study: str, place: list[str]) -> None:
    stores = (workspace.tracking_uri, workspace.optuna_storage)
    if not all(own_database(workspace, url) for url in stores):
        workspace.storage.write_record(_file(study), {"place": place}, FORMAT)


def is_copy(storage: Storage, study: str) -> bool:
    """Whether its runs outside the workspace may be another workspace's. In doubt they are."""
    return set(_owner(storage, study)).isdisjoint(_place(storage, study))


def record_owner(workspace: Workspace, study: str) -> None:
    """Comes before the study's record is written again, after which its age tells nothing."""
    storage = workspace.storage
    if storage.exists(f"studies/{study}/study.json") and not storage.exists(_file(study)):
        with suppress(DiskFull):  # then the record is not written either
            _save_owner(workspace, study, _owner(storage, study))


def claim(workspace: Workspace, study: Study) -> None:
    """For the workspace that makes the study's runs."""
    _save_owner(workspace, study.name, _place(workspace.storage, study.name))


def separate_if_copy(workspace: Workspace, study: Study) -> None:
    """Comes before any write to MLflow. A copy gets a new id, and with it runs of its own."""
    storage = workspace.storage
    if own_database(workspace, workspace.tracking_uri) or not _owner(storage, study.name):
        return
    if is_copy(storage, study.name):
        folder = f"studies/{study.name}"
        for name in storage.names(folder):
            if name.startswith("mlflow-"):  # which runs the original has copied
                storage.delete(f"{folder}/{name}")
        study.id = uuid.uuid4().hex
        save_study(storage, study)
    claim(workspace, study)


def _lock(workspace: Workspace, study: str) -> FileLock:
    return FileLock(workspace.root / "locks" / study)


def _lease_file(study: str) -> str:
    return f"studies/{study}/lease.json"


def _held_elsewhere(workspace: Workspace, study: str) -> bool:
    return beats_elsewhere(workspace, _lease_file(study))


def is_running(workspace: Workspace, study: str) -> bool:
    return is_alive(workspace, _lock(workspace, study), _lease_file(study))


class AlreadyRunning(InputError):
    pass


@contextmanager
def study_lock(workspace: Workspace, study: str, patience: float = 2) -> Iterator[threading.Event]:
    """Yields an event that is set if another driver takes over, as one may while this sleeps."""
    lost = threading.Event()
    advice = f"Follow it with `somnobench status {study}`, or give another --name."

    def renew() -> None:
        if lost.is_set() or _held_elsewhere(workspace, study):
            lost.set()
        else:
            with suppress(DiskFull):  # `remove` must work then, and no other driver can
                beat(workspace, _lease_file(study))

    try:
        held = _lock(workspace, study).acquire(timeout=patience)
    except Timeout:
        raise AlreadyRunning(f"The study {study!r} is already running. {advice}") from None
    with held:
        make_private(workspace)
        renew()
        # The second look catches a driver that wrote just after we did.
        if lost.is_set() or _held_elsewhere(workspace, study):
            raise AlreadyRunning(
                f"The study {study!r} is already running from another workspace. {advice} "
                f"If its driver has died, try again in {EXPIRY_SECONDS} seconds."
            )
        try:
            record_owner(workspace, study)
            migrations.upgrade_study(workspace.storage, study)
            with repeating(renew, HEARTBEAT_SECONDS):
                yield lost
        finally:
            with suppress(InputError):
                if not _held_elsewhere(workspace, study):
                    workspace.storage.delete(_lease_file(study))


def upgrade_studies(workspace: Workspace) -> None:
    """Takes the lock of each study that is in an older format, which upgrades it.

    One that runs, or that cannot be written, is left for a later command.
    """
    for study in migrations.studies_to_upgrade(workspace.storage):
        with suppress(InputError, OSError), study_lock(workspace, study, patience=0):
            pass
