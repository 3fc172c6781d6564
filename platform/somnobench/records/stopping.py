"""`stop`: asks a study's driver, through the storage, to end as it would at Ctrl-C."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from threading import Event

from somnobench.errors import InputError
from somnobench.records.lock import is_running
from somnobench.uses import repeating
from somnobench.workspace import Workspace

LOOK_SECONDS = 1


def _file(study: str) -> str:
    return f"studies/{study}/stop"


def stop_driver(workspace: Workspace, study: str) -> None:
    """Returns once no driver runs the study."""
    if not is_running(workspace, study):
        return
    try:
        while is_running(workspace, study):
            workspace.storage.write(_file(study), b"")  # a driver that is starting deletes it
            time.sleep(LOOK_SECONDS / 2)
    finally:
        workspace.storage.delete(_file(study))


@contextmanager
def heeding_stop(workspace: Workspace, study: str, stop: Callable[[], None]) -> Iterator[None]:
    """For the driver. It calls `stop` once, from a thread."""
    heeded = Event()

    def look() -> None:
        if not heeded.is_set() and workspace.storage.exists(_file(study)):
            heeded.set()
            stop()

    with suppress(InputError):  # the study's own writes report a storage that fails
        workspace.storage.delete(_file(study))
    with repeating(look, LOOK_SECONDS):
        yield
