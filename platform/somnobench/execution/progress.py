"""What the user sees while a study runs, and the log file that takes everything else."""

import io
import logging
import math
import os
import sys
import time
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout, suppress
from pathlib import Path

from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

from somnobench.errors import redact
from somnobench.execution.cluster import without_colours
from somnobench.records.run import Run
from somnobench.studies.plan import Plan
from somnobench_dashboards.wording import plural, rough_duration

_LOGGERS = ("somnobench", "ray", "ray.tune", "mlflow", "optuna", "alembic", "urllib3", "sqlalchemy")
LINE_SECONDS = 30  # between lines where there is no terminal to redraw


class _Log(io.TextIOBase):
    def __init__(self, path: Path) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        self.file = path.open("ab", buffering=0)

    def write(self, text: str) -> int:
        with suppress(OSError, ValueError):  # a full disk is reported where it loses something
            self.file.write(redact(without_colours(text)).encode(errors="replace"))
        return len(text)

    def fileno(self) -> int:
        return self.file.fileno()


@contextmanager
def _diverted(descriptor: int, log: _Log) -> Iterator[None]:
    """Ray's C++ and its child processes write to the descriptors, past Python's streams."""
    original = os.dup(descriptor)
    os.dup2(log.fileno(), descriptor)
    try:
        yield
    finally:
        os.dup2(original, descriptor)
        os.close(original)


@contextmanager
def _handled_by(logger: logging.Logger, handler: logging.Handler) -> Iterator[None]:
    handlers = logger.handlers
    propagate = logger.propagate
    logger.handlers = [handler]
    logger.propagate = False
    try:
        yield
    finally:
        logger.handlers = handlers
        logger.propagate = propagate


@contextmanager
def chatter_to(path: Path) -> Iterator[None]:
    """Sends what the libraries print and log to a file, without passwords."""
    log = _Log(path)
    handler = logging.StreamHandler(log)
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(name)s: %(message)s"))
    with log.file, ExitStack() as stack:
        for name in _LOGGERS:
            stack.enter_context(_handled_by(logging.getLogger(name), handler))
        for descriptor, stream in ((1, sys.stdout), (2, sys.stderr)):
            stream.flush()
            stack.enter_context(_diverted(descriptor, log))
        stack.enter_context(redirect_stdout(log))
        stack.enter_context(redirect_stderr(log))
        yield


class Display:
    """A live bar on a terminal or in a notebook, and plain lines elsewhere; on standard error."""

    def __init__(self, enabled: bool) -> None:
        file = sys.stderr
        if sys.__stderr__ and file is sys.__stderr__:
            # Its descriptor is about to be diverted to the log.
            file = os.fdopen(os.dup(2), "w", encoding=sys.__stderr__.encoding, errors="replace")
            weakref.finalize(self, file.close)
        self.console = Console(
            file=file, quiet=not enabled, markup=False, highlight=False, soft_wrap=True
        )
        self.live = self.console.is_terminal or self.console.is_jupyter
        self.told: set[str] = set()  # the runs whose outcome has been shown

    def say(self, text: str) -> None:
        with suppress(OSError, SystemExit):  # Rich exits at a closed pipe; the study must go on
            self.console.print(text)

    @contextmanager
    def following(self, plan: Plan, minutes: float | None) -> Iterator[None]:
        bar = Progress(
            SpinnerColumn(),
            BarColumn(),
            TextColumn("{task.description}", markup=False),
            TimeElapsedColumn(),
            console=self.console,
            transient=True,
            disable=not self.live,
            redirect_stdout=False,
            redirect_stderr=False,
            refresh_per_second=2,
        )
        task = bar.add_task("starting workers", total=None)
        began = time.monotonic()
        last_line = -math.inf

        def update(run: Run) -> None:
            nonlocal last_line
            if not plan.trained and not run.ended:
                return
            left = plan.fits_left()
            now = time.monotonic()
            text = f"{plural(plan.trained, 'fit')} trained"
            if plan.trained and left:
                seconds_per_fit = (now - began) / plan.trained
                seconds = _within_budget(seconds_per_fit * left, plan, minutes)
                text += f", about {rough_duration(seconds)} left"
                plan.activity.end = time.time() + seconds
            bar.update(task, completed=plan.trained, total=plan.trained + left, description=text)
            if run.ended and run.id not in self.told:
                self.told.add(run.id)
                outcome = _outcome(run)
                self.say(outcome if self.live else f"{outcome}  [{text}]")
                last_line = now
            elif not self.live and now - last_line > LINE_SECONDS:
                self.say(f"[{text}]")
                last_line = now

        plan.listeners.append(update)
        with bar:
            yield


def _within_budget(seconds_of_fits: float, plan: Plan, minutes: float | None) -> float:
    """The time that a study has left, given that of the fits that are planned so far."""
    if not minutes:
        return seconds_of_fits
    budget = max(0, 60 * minutes - plan.clock)
    if plan.study.trials and budget:
        return min(seconds_of_fits, budget)  # whichever limit comes first
    return max(seconds_of_fits, budget)


def _outcome(run: Run) -> str:
    if run.state == "failed":
        return f"{run.id}: failed: {run.error}"
    if run.state == "pruned":
        when = f"{len(run.finished)} of {plural(len(run.fits), 'fit')}"
        if run.stopped_at and not run.finished:
            when = f"{plural(run.stopped_at, 'pass')} of its first fit"
        why = ", for lack of time" if run.trial and run.trial.out_of_time else ""
        return f"{run.id}: pruned after {when}{why}"
    if run.benchmark.side == "test" or run.id.startswith("."):
        return f"{run.id}: finished"
    simulated = " (simulated data)" if run.benchmark.simulated else ""
    return f"{run.id}: validation {run.metric} {run.validation[run.metric]:.3f}{simulated}"
