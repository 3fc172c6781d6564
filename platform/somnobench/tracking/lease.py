"""One driver per study: a file lock within a workspace, and a heartbeat in the storage between machines."""

import platform
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from filelock import FileLock, Timeout

from somnobench.errors import DamagedFile, InputError
from somnobench.storage import digest
from somnobench.workspace import Workspace

HEARTBEAT_SECONDS = 10
EXPIRY_SECONDS = 60


def _owner(workspace: Workspace) -> str:
    return digest([platform.node(), str(workspace.root)])


def _lock(workspace: Workspace, study: str) -> FileLock:
    return FileLock(workspace.root / "locks" / study)


def _held_elsewhere(workspace: Workspace, study: str) -> bool:
    try:
        lease = workspace.storage.read_record(f"studies/{study}/lease.json", 1)
    except (FileNotFoundError, DamagedFile):
        return False
    return lease["owner"] != _owner(workspace) and time.time() - lease["time"] < EXPIRY_SECONDS


def is_running(workspace: Workspace, study: str) -> bool:
    try:
        with _lock(workspace, study).acquire(timeout=0):
            return _held_elsewhere(workspace, study)
    except Timeout:
        return True


class AlreadyRunning(InputError):
    pass


@contextmanager
def holding(workspace: Workspace, study: str, patience: float = 2) -> Iterator[threading.Event]:
    """Yields an event that is set if another driver takes over, as one may while this machine sleeps."""
    name, lock = f"studies/{study}/lease.json", _lock(workspace, study)
    done, lost = threading.Event(), threading.Event()
    advice = f"Follow it with `somnobench status {study}`, or give another --name."

    def beat() -> None:
        workspace.storage.write_record(name, {"owner": _owner(workspace), "time": time.time()}, 1)

    def keep_beating() -> None:
        while not done.wait(HEARTBEAT_SECONDS):
            with suppress(InputError):  # the study's own writes report a storage that fails
                if _held_elsewhere(workspace, study):
                    return lost.set()
                beat()

    try:
        held = lock.acquire(timeout=patience)
    except Timeout:
        raise AlreadyRunning(f"The study {study!r} is already running. {advice}") from None
    with held:
        if not _held_elsewhere(workspace, study):
            beat()
        if _held_elsewhere(workspace, study):  # also catches a driver that wrote just after we did
            raise AlreadyRunning(
                f"The study {study!r} is already running from another workspace. {advice} "
                f"If its driver has died, try again in {EXPIRY_SECONDS} seconds."
            )
        thread = threading.Thread(target=keep_beating, daemon=True)
        thread.start()
        try:
            yield lost
        finally:
            done.set()
            thread.join()
            with suppress(InputError):
                if not _held_elsewhere(workspace, study):
                    workspace.storage.delete(name)
