"""Ends a worker whose fit has hung, and has a worker that hangs or crashes leave its stack.

Python's `faulthandler` does both from a thread of its own, which needs no lock that the fit holds.
"""

import faulthandler
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

TIMES_THE_PACE = 10  # the longest wait so far from one step to the next
TIMES_THE_START = 3  # a first step also loads and chooses kernels, and no pace is known before it
_REARM = 0.1  # of the limit; arming takes too long to do at each step
_FRAMES = 3
_watching: list["Watchdog"] = []


class Watchdog:
    def __init__(self, stack_file: Path, least_seconds: float) -> None:
        """0 seconds ends no fit."""
        self.file = stack_file.open("w")
        self.least = least_seconds
        self.limit = self.last_step = self.armed_at = 0.0
        self.steps = 0
        faulthandler.enable(self.file)

    @contextmanager
    def watching(self) -> Iterator[None]:
        """One fit."""
        self.steps, self.limit = 0, self.least
        _watching.append(self)
        self.arm()
        try:
            yield
        finally:
            _watching.pop()
            faulthandler.cancel_dump_traceback_later()

    def arm(self) -> None:
        self.last_step = self.armed_at = time.monotonic()
        if limit := self.limit if self.steps else TIMES_THE_START * self.least:
            faulthandler.dump_traceback_later((1 + _REARM) * limit, exit=True, file=self.file)

    def step(self) -> None:
        now = time.monotonic()
        limit = (TIMES_THE_PACE if self.steps else TIMES_THE_START) * (now - self.last_step)
        self.steps += 1
        self.last_step = now
        is_due = self.steps == 1 or limit > self.limit or now - self.armed_at > _REARM * self.limit
        if self.least and is_due:
            self.limit = max(self.limit, limit)
            self.arm()


def step() -> None:
    """Says that the fit has made progress."""
    for watchdog in _watching:
        watchdog.step()


@contextmanager
def unwatched() -> Iterator[None]:
    """For our own long work that takes no steps, such as building a view or growing trees."""
    if _watching:
        faulthandler.cancel_dump_traceback_later()
    try:
        yield
    finally:
        for watchdog in _watching:
            watchdog.arm()


def last_words(stack: str) -> tuple[str, bool]:
    """A stack that a worker left, as a sentence; and whether the worker had hung."""
    hang = re.match(r"Timeout \((\d+:\d\d:\d\d)", stack)
    crash = re.match(r"Fatal Python error: (.*)", stack)
    if not (hang or crash):
        return "", False
    threads = re.split(r"\n\n", stack)
    fits = [thread for thread in threads if " in advance_fit" in thread] or threads[-1:]
    frames = re.findall(r'File "(.*)", line (\d+) in (.*)', fits[0])[:_FRAMES]
    places = ", from ".join(f"{name} ({Path(file).name}:{line})" for file, line, name in frames)
    event = f"No step for {hang[1]}" if hang else crash and crash[1]
    return f"{event} in {places}. The log has the whole stack.", bool(hang)
