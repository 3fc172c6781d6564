"""How far a study has come. It reads only stored records, so it answers while MLflow is away."""

import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from somnobench.records.lock import is_running
from somnobench.records.removal import check_not_removed
from somnobench.records.run import Run, load_runs, outdated_note
from somnobench.records.stopping import stop_driver
from somnobench.records.study import Activity, Study, load_activity, load_study
from somnobench.workspace import Workspace, WorkspaceLike, check_name, open_workspace


@dataclass(frozen=True)
class Status:
    """The counts are of a search's candidates, or of the fits of a benchmark or an ablation."""

    study: str
    kind: str
    dataset: str
    state: str  # running, finished, stopped or failed
    finished: int
    pruned: int
    failed: int
    running: int
    waiting: int
    winner: str | None
    failures: dict[str, str]  # the cause, by run
    command: str
    outdated: str | None = None  # which model was corrected since, and what a rerun would train
    set_aside: dict[str, str] = field(default_factory=dict)  # the cause, by device not in use
    seconds_left: float | None = None  # by the pace so far, unless that time has passed
    owner: str = "unknown"
    cpu_hours: float = 0
    gpu_hours: float = 0
    waiting_for: str | None = None  # while it runs and has no trial that does
    # For each: `trial`, `device`, and its age in `seconds`. The oldest comes first.
    running_trials: list[dict[str, Any]] = field(default_factory=list)
    reused: int = 0  # the stored fits that its latest start took, and did not train

    @property
    def unit(self) -> str:
        """What is counted."""
        return "trial" if self.kind == "search" else "fit"

    @property
    def done(self) -> int:
        return self.finished + self.pruned + self.failed

    @property
    def planned(self) -> int:
        return self.done + self.running + self.waiting


class _Counts(NamedTuple):
    finished: int
    pruned: int
    failed: int
    running: int
    planned: int


def _count_candidates(study: Study, runs: Sequence[Run]) -> _Counts:
    """The floor, ensembles and the winners' final fits are not candidates."""
    states = Counter(run.state for run in runs if run.trial)
    searches = len({run.trial.search for run in runs if run.trial}) or 1
    return _Counts(
        finished=states["finished"],
        pruned=states["pruned"],
        failed=states["failed"],
        running=states["running"],
        planned=max(states.total(), (study.trials or 0) * searches),
    )


def _count_fits(runs: Sequence[Run]) -> _Counts:
    return _Counts(
        finished=sum(len(run.finished) for run in runs),
        pruned=0,
        failed=sum(run.failures for run in runs),
        running=sum(run.running for run in runs),
        planned=sum(len(run.fits) for run in runs),
    )


def status(study: str, *, workspace: WorkspaceLike = None) -> Status:
    home = open_workspace(workspace)
    check_not_removed(home.storage, study)
    return status_of(home, load_study(home.storage, study), load_runs(home.storage, study))


def stop(study: str, *, workspace: WorkspaceLike = None) -> Status:
    """Ends a running study as Ctrl-C would, wherever it runs, and returns once it has ended."""
    home = open_workspace(workspace)
    stop_driver(home, check_name("study", study))
    return status(study, workspace=home)


def status_of(home: Workspace, record: Study, runs: Sequence[Run]) -> Status:
    state = record.state
    if state == "running" and not is_running(home, record.name):
        state = "stopped"
    counts = _count_candidates(record, runs) if record.kind == "search" else _count_fits(runs)
    activity = load_activity(home.storage, record) if state == "running" else Activity(start=0)
    running = counts.running if state == "running" and not activity.waiting_for else 0
    now = time.time()
    begun = counts.finished + counts.pruned + counts.failed + running
    return Status(
        study=record.name,
        kind=record.kind,
        dataset=record.dataset,
        state=state,
        finished=counts.finished,
        pruned=counts.pruned,
        failed=counts.failed,
        running=running,
        waiting=0 if state in ("finished", "failed") else counts.planned - begun,
        winner=record.winner if state == "finished" else None,
        failures={run.id: run.error for run in runs if run.error},
        command=record.command,
        outdated=outdated_note(runs),
        set_aside=record.set_aside,
        seconds_left=activity.end - now if activity.end and activity.end > now else None,
        owner=record.owner,
        cpu_hours=record.cpu_hours,
        gpu_hours=record.gpu_hours,
        waiting_for=activity.waiting_for,
        running_trials=[
            {"trial": job.trial, "device": job.device, "seconds": max(0, now - job.since)}
            for job in sorted(activity.running, key=lambda job: job.since)
        ],
        reused=record.reused,
    )
