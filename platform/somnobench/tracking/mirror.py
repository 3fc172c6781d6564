"""Keeps MLflow and Optuna's database up with the stored records. No trial ever waits for them."""

import logging
import threading
import time
from typing import Protocol

from somnobench.errors import DamagedFile, StorageError, warn
from somnobench.records.lock import AlreadyRunning, separate_if_copy, study_lock
from somnobench.records.run import Run, load_runs, save_run
from somnobench.records.study import Study, load_study, save_study
from somnobench.tracking.client import first_line
from somnobench.tracking.mlflow_copy import MlflowCopy
from somnobench.workspace import Workspace

log = logging.getLogger("somnobench")
# Outside a study there is no log file, and a traceback must not reach the terminal.
log.addHandler(logging.NullHandler())
ROUND_SECONDS = 2  # at least, so that the changes of quick trials are copied together


class Copier(Protocol):
    """Copies one study to one store. Every step may be repeated."""

    name: str

    def __init__(self, workspace: Workspace, study: Study) -> None: ...

    def copy_run(self, run: Run) -> None: ...

    def copy_study(self, whole: bool) -> None: ...


def _copiers(study: Study) -> list[type[Copier]]:
    """MLflow comes last, since its revision tag vouches for both."""
    if study.kind != "search":
        return [MlflowCopy]
    from somnobench.tracking.optuna_copy import OptunaCopy

    return [OptunaCopy, MlflowCopy]


class Mirror:
    """A thread that copies the runs it is told of, and tries again while a store is away."""

    def __init__(self, workspace: Workspace, study: Study, runs: list[Run]) -> None:
        separate_if_copy(workspace, study)
        self.workspace = workspace
        self.study = study
        self.pending: dict[type[Copier], dict[str, Run]] = {kind: {} for kind in _copiers(study)}
        self.copiers: dict[type[Copier], Copier] = {}
        self.problems: dict[type[Copier], str] = {}
        self.copied = 0
        self.lock = threading.Lock()
        self.closing = threading.Event()
        for run in runs:
            self.changed(run)
        self.thread = threading.Thread(target=self._run, daemon=True)
        self.thread.start()

    def changed(self, run: Run) -> None:
        snapshot = run.model_copy(deep=True)
        with self.lock:
            for pending in self.pending.values():
                pending[run.id] = snapshot

    def _run(self) -> None:
        while True:
            began, last = time.monotonic(), self.closing.is_set()
            for kind in self.pending:
                self._round(kind, last)
            if last:
                return
            self.closing.wait(began + ROUND_SECONDS - time.monotonic())

    def _round(self, kind: type[Copier], last: bool) -> None:
        pending = self.pending[kind]
        try:
            # It is put back only at the end, so that a failure starts it afresh.
            copier = self.copiers.pop(kind, None) or kind(self.workspace, self.study)
            with self.lock:
                runs = list(pending.values())
            for run in runs:
                copier.copy_run(run)
                with self.lock:
                    self.copied += 1
                    if pending[run.id] is run:
                        del pending[run.id]
            self.problems.pop(kind, None)
            copier.copy_study(whole=last and not self.problems)
            self.copiers[kind] = copier
        except Exception as error:
            if kind not in self.problems:
                log.warning("%s is away; training goes on", kind.name, exc_info=True)
            self.problems[kind] = f"{kind.name} ({first_line(error)})"

    def close(self, patience: float) -> list[str]:
        """Waits for a last round, until it has made no headway for `patience` seconds.

        Returns the stores that lag.
        """
        self.closing.set()
        seen = -1
        while self.thread.is_alive() and seen != self.copied:
            seen = self.copied
            self.thread.join(patience)
        if self.problems:
            return list(self.problems.values())
        return [MlflowCopy.name] if self.thread.is_alive() else []


def stop_records(
    workspace: Workspace, study: Study, runs: list[Run], mirror: Mirror | None = None
) -> None:
    """Marks what a driver left running as waiting. The mirror hears even if the storage fails."""
    left = [run for run in runs if run.state == "running"]
    if study.state == "running":
        study.state = "stopped"
    study.updated = time.time()
    for run in left:
        run.state = "waiting"
        run.running = 0
        if mirror:
            mirror.changed(run)
    for run in left:
        save_run(workspace.storage, run)
    save_study(workspace.storage, study)


def catch_up(workspace: Workspace, name: str) -> bool:
    """Copies a study whose driver ended before its copies were whole. False if it still runs."""
    try:
        with study_lock(workspace, name, patience=0):
            study = load_study(workspace.storage, name)
            runs = load_runs(workspace.storage, name)
            stop_records(workspace, study, runs)
            lagging = Mirror(workspace, study, runs).close(patience=60)
    except AlreadyRunning:
        return False
    except DamagedFile:
        raise
    except (StorageError, OSError) as error:  # the workspace is read-only, or its disk full
        lagging = [f"{MlflowCopy.name} ({first_line(error)})"]
    for store in lagging:
        problem = f"The study {name!r} could not be copied to {store}"
        if store.startswith(MlflowCopy.name):
            problem += ", so some of its runs may be missing here"
        warn(f"{problem}. Mend that, and try again.")
    return True
