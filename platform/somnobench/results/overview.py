"""`list_studies`: every study at a glance, from the storage alone."""

import time
from collections.abc import Sequence

import pandas as pd

from somnobench.errors import InputError
from somnobench.records.removal import StudyRemoval, unfinished_removal
from somnobench.records.run import Run, load_runs
from somnobench.records.study import Study, load_study, study_names
from somnobench.results.boards import is_ranked, scores_of
from somnobench.results.status import status_of
from somnobench.workspace import Workspace, WorkspaceLike, open_workspace

_EMPTY_ROW: dict[str, object] = {
    "study": "",
    "kind": "",
    "dataset": "",
    "owner": "",
    "state": "",
    "done": 0,
    "planned": 0,
    "unit": "",
    "seconds_left": None,
    "cpu_hours": 0.0,
    "gpu_hours": 0.0,
    "best": "",
    "metric": "",
    "score": None,
    "split": "",
    "simulated": False,
    "created": None,
    "age_seconds": None,
    "problem": "",
}


def _score(run: Run) -> float:
    return scores_of(run, run.metric).score


def _best(study: Study, runs: Sequence[Run]) -> Run | None:
    """The winner. Without one the highest score, on validation subjects if any is."""
    ranked = {run.id: run for run in runs if is_ranked(run)}
    if study.state == "finished" and study.winner in ranked:
        return ranked[study.winner]
    validated = [run for run in ranked.values() if run.benchmark.side == "validation"]
    return max(validated or ranked.values(), key=_score, default=None)


def _facts(home: Workspace, name: str) -> dict[str, object]:
    study = load_study(home.storage, name)
    runs = load_runs(home.storage, name)
    status = status_of(home, study, runs)
    facts: dict[str, object] = {
        "kind": study.kind,
        "dataset": study.dataset,
        "owner": study.owner,
        "cpu_hours": study.cpu_hours,
        "gpu_hours": study.gpu_hours,
        "state": status.state,
        "done": status.done,
        "planned": status.planned,
        "unit": status.unit,
        "seconds_left": status.seconds_left,
        "metric": study.definition.metric,
        "simulated": any(run.benchmark.simulated for run in runs),
        "created": study.created,
        "age_seconds": time.time() - study.created,
    }
    if best := _best(study, runs):
        facts.update(best=best.id, score=_score(best), split=best.benchmark.side)
    return facts


def list_studies(*, workspace: WorkspaceLike = None) -> pd.DataFrame:
    """A row per study, newest first. One that cannot be read says why under `problem`."""
    home = open_workspace(workspace)
    storage = home.storage
    whole = set(study_names(storage))
    rows = []
    for name in storage.names("studies"):
        row = _EMPTY_ROW | {"study": name}
        if storage.exists(StudyRemoval.file(name)):
            rows.append(row | {"state": "removing", "problem": unfinished_removal(name)})
        elif name in whole:
            try:
                rows.append(row | _facts(home, name))
            except (InputError, FileNotFoundError) as error:
                rows.append(row | {"state": "unreadable", "problem": str(error)})
    table = pd.DataFrame(rows, columns=list(_EMPTY_ROW))
    return table.sort_values("created", ascending=False, ignore_index=True)
