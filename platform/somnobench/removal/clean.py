"""`clean`: frees the space of all that can be made again."""

import re
from typing import TYPE_CHECKING

from somnobench.errors import InputError
from somnobench.records.lock import is_running
from somnobench.storage import Storage
from somnobench.uses import check_unused
from somnobench.workspace import WorkspaceLike, open_workspace

if TYPE_CHECKING:
    pass


# A key or a random name. A user's folder may hold other files.
_OURS = re.compile(r"([0-9a-f]{24}|[0-9a-f]{32})(\..+)?")
_DISPOSABLE = ("checkpoints", "phases", "tune", "probes")


def clean(*, workspace: WorkspaceLike = None) -> int:
    """Deletes checkpoints, shared phases and this machine's cache, and returns the bytes freed.

    Datasets, finished fits, their final weights and registered models stay.
    """
    home = open_workspace(workspace)
    running = [name for name in home.storage.names("studies") if is_running(home, name)]
    if running:
        raise InputError(
            f"The study {running[0]!r} is running and needs its checkpoints. "
            "Clean once it has ended."
        )
    check_unused(home, _DISPOSABLE)
    cache = Storage(str(home.storage.cache.absolute()), home.storage.cache)
    freed = 0
    for folder in _DISPOSABLE:
        freed += _delete_ours(home.storage, folder)
    for folder in ("views", "files", "code"):
        freed += _delete_ours(cache, folder)
    return freed


def _delete_ours(storage: Storage, folder: str) -> int:
    """Returns the bytes freed."""
    before = storage.size(folder)
    for name in storage.names(folder):
        if _OURS.fullmatch(name):
            storage.delete(f"{folder}/{name}")
    return before - storage.size(folder)
