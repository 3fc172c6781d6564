"""Reads runs back from MLflow, each with the stored entry that it copies."""

from typing import NamedTuple

from somnobench.errors import InputError
from somnobench.tracking.client import mlflow_client, reaching, search_runs
from somnobench.tracking.mirror import catch_up
from somnobench.tracking.records import Entry, Study, load_entries, load_study, study_names
from somnobench.workspace import Workspace

MIN_PREFIX = 6


class Result(NamedTuple):
    run_id: str
    experiment_id: str
    study: Study
    entry: Entry


def list_results(workspace: Workspace, *, data: str | None = None, study: str | None = None) -> list[Result]:
    """The runs in any state, but for those that were deleted in MLflow."""
    storage = workspace.storage
    studies = [load_study(storage, name) for name in ([study] if study is not None else study_names(storage))]
    studies = [found for found in studies if data in (None, found.dataset)]
    if not studies:
        return []
    with reaching("MLflow", workspace.tracking_uri):
        catch_up(workspace)
        only = {"study_id": studies[0].id} if len(studies) == 1 else {}
        runs = search_runs(mlflow_client(workspace), role="entry", **only)
    known = {(run.data.tags["study_id"], run.data.tags["entry"]): run.info for run in runs}
    return [
        Result(info.run_id, info.experiment_id, found, entry)
        for found in studies
        for entry in load_entries(storage, found.name)
        if (info := known.get((found.id, entry.id)))
    ]


def find_result(workspace: Workspace, run: str) -> Result:
    """By its run id, the start of it, or STUDY/ENTRY."""
    study, slash, _ = run.partition("/")
    results = list_results(workspace, study=study if slash else None)
    found = [r for r in results if r.entry.name == run or (len(run) >= MIN_PREFIX and r.run_id.startswith(run))]
    if len(found) != 1:
        cause = f"{len(found)} run ids begin with {run!r}" if found else f"There is no run {run!r}"
        raise InputError(
            f"{cause}. Give a run id from `somnobench leaderboard` (at least {MIN_PREFIX} characters), or STUDY/ENTRY."
        )
    return found[0]
