"""Ctrl-C and SIGTERM, which both end a study with `KeyboardInterrupt`."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_SIGNALS = (signal.SIGINT, signal.SIGTERM)


class _Stop(Exception):
    """Tune releases its workers after an `Exception`, but not after a `KeyboardInterrupt`."""


class Interrupts:
    def __init__(self) -> None:
        self.received = self.deferring = False
        self.ray_outlives = False  # otherwise Ray's shutdown ends the workers, and sooner than Tune would
        self.previous: dict[int, Any] = {}

    def _handle(self, number: int, frame: Any) -> None:
        insists, self.received = self.received, True
        if insists or not self.deferring:
            raise KeyboardInterrupt

    def _install(self) -> None:
        if threading.current_thread() is threading.main_thread():
            for number in _SIGNALS:
                self.previous.setdefault(number, signal.signal(number, self._handle))

    def __enter__(self) -> "Interrupts":
        self._install()
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self.previous.items():
            signal.signal(number, handler or signal.SIG_DFL)

    @contextmanager
    def deferred(self) -> Iterator[None]:
        """Within the block, a first signal takes effect at the next `check`."""
        self._install()  # again, because `ray.init` puts in a handler of its own
        self.deferring = True
        try:
            yield
            self.check()
        except _Stop:
            raise KeyboardInterrupt from None
        finally:
            self.deferring = False

    def check(self) -> None:
        if self.received:
            raise _Stop if self.ray_outlives else KeyboardInterrupt
