"""Carries the progress of input views from the workers to the terminal, through the storage."""

import json
import math
import platform
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict
from threading import Lock

from ray import tune

from somnobench.errors import StorageError
from somnobench.execution.capacity import Capacity
from somnobench.storage import Storage, digest
from somnobench.training.view_cache import ViewProgress
from somnobench_dashboards.wording import plural

POST_SECONDS = 2  # between a worker's notes, and before its first: a quick view needs none
LOOK_SECONDS = 3
LINE_SECONDS = 15  # between the lines about one view on one node
MOST_THREADS = 16  # each holds a night in memory


def view_threads(capacity: Capacity) -> int:
    """A worker's share of its node's CPUs. Beside GPUs, that is more than it trains with."""
    shares = []
    for node in capacity.nodes:
        if workers := min(node.slots(capacity.largest), capacity.at_once(capacity.largest)):
            shares.append(int(node.cpus // workers))
    return min(MOST_THREADS, min(shares, default=capacity.cpus))


class ViewNotes:
    """On a worker: keeps a note in `folder` on each view that takes a while."""

    def __init__(self, storage: Storage, folder: str) -> None:
        self.storage = storage
        self.folder = folder
        self.posted_at = time.monotonic()
        self.noted: set[str] = set()  # the keys of the views
        self.lock = Lock()

    def __call__(self, progress: ViewProgress) -> None:
        with self.lock:
            is_due = time.monotonic() - self.posted_at >= POST_SECONDS
            ends_noted = progress.done == progress.total and progress.key in self.noted
            if not (is_due or ends_noted):
                return
            self.posted_at = time.monotonic()
            self.noted.add(progress.key)
            node = platform.node()
            name = digest([node, str(self.storage.cache), progress.key])
            note = json.dumps({"node": node, "progress": asdict(progress)})
            with suppress(StorageError):  # it is reported where it loses something
                self.storage.write(f"{self.folder}/{name}", note.encode())


class ViewWatch(tune.Callback):
    """On the driver: says what the notes in `folder` say."""

    def __init__(self, storage: Storage, folder: str, say: Callable[[str], None]) -> None:
        self.storage = storage
        self.folder = folder
        self.say = say
        self.looked_at = time.monotonic()
        self.said_at: dict[str, float] = {}  # by note
        self.said: dict[str, int] = {}  # the count of recordings, by note

    def on_step_end(self, iteration: int, trials: object, **info: object) -> None:
        if time.monotonic() - self.looked_at >= LOOK_SECONDS:
            self.look()

    def look(self) -> None:
        self.looked_at = time.monotonic()
        with suppress(StorageError, FileNotFoundError, ValueError):
            for name in self.storage.names(self.folder):
                self._tell(name)

    def _tell(self, name: str) -> None:
        note = json.loads(self.storage.read(f"{self.folder}/{name}"))
        progress = ViewProgress(**note["progress"])
        has_ended = progress.done == progress.total
        is_due = time.monotonic() - self.said_at.get(name, -math.inf) >= LINE_SECONDS
        if progress.done > self.said.get(name, 0) and (is_due or has_ended):
            self.said[name] = progress.done
            self.said_at[name] = time.monotonic()
            verb = "Checking" if progress.checking else "Building"
            self.say(
                f"{verb} the {progress.label} on {note['node']}: "
                f"{progress.done:,} of {plural(progress.total, 'recording')}."
            )
        if has_ended:
            self.storage.delete(f"{self.folder}/{name}")
