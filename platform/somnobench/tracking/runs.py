"""Reads runs back from MLflow, each with the stored entry that it copies."""

from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

from somnobench.errors import InputError, skip_unreadable, warn
from somnobench.records.run import Entry, load_entries
from somnobench.records.study import Study, load_studies, load_study
from somnobench.tracking.client import reaching
from somnobench.tracking.mirror import catch_up
from somnobench.tracking.mlflow_runs import Holding, ask_mlflow, read_sqlite
from somnobench.workspace import Workspace

MIN_PREFIX = 6
MOST_NAMED = 3


class Result(NamedTuple):
    run_id: str
    experiment_id: str
    study: Study
    entry: Entry


def unless_asked_for(name: str, asked: str | None) -> AbstractContextManager[None]:
    """A study that cannot be read is left out of a listing, and is an error if it was named."""
    return nullcontext() if name == asked else skip_unreadable("study", name)


def study_holdings(workspace: Workspace, data: str | None, study: str | None) -> list[Holding]:
    """Of the studies that are asked for, each copied to MLflow first if its driver did not."""
    storage = workspace.storage
    studies = load_studies(storage) if study is None else [load_study(storage, study)]
    studies = [found for found in studies if data in (None, found.dataset)]
    if not studies:
        return []
    with reaching("MLflow", workspace.tracking_uri):
        holdings = read_sqlite(workspace, studies) or ask_mlflow(workspace, studies)
        copied = False
        for name in [holding.study.name for holding in holdings if holding.lags]:
            with unless_asked_for(name, study):
                copied |= catch_up(workspace, name)
        if copied:
            studies = [load_study(storage, found.name) for found in studies]
            holdings = read_sqlite(workspace, studies) or ask_mlflow(workspace, studies)
    return holdings


def _results(workspace: Workspace, holdings: list[Holding], asked: str | None) -> list[Result]:
    results = []
    for holding in holdings:
        with unless_asked_for(holding.study.name, asked):
            for entry in load_entries(workspace.storage, holding.study.name):
                if run := holding.live(entry.id):
                    results.append(Result(run.id, run.experiment_id, holding.study, entry))
    return results


def _deletion(holding: Holding, entries: list[str]) -> str:
    """Says that these runs were deleted, and how to have them back."""
    names = ", ".join(f"{holding.study.name}/{entry}" for entry in entries[:MOST_NAMED])
    if len(entries) > MOST_NAMED:
        names += f" and {len(entries) - MOST_NAMED} more"
    one = len(entries) == 1
    fact = f"The run {names} was" if one else f"The runs {names} were"
    remedy = "Run"
    if all(entry in holding.runs for entry in entries):
        remedy = f"Restore {'it' if one else 'them'} there, or run"
    return (
        f"{fact} deleted in MLflow, and so cannot be ranked or promoted. "
        f"{remedy} the study under another --name, which reuses the stored fits."
    )


def warn_of_deletions(holdings: list[Holding], one_study: bool) -> None:
    """If one study was asked for, or if no run is left."""
    any_left = any(holding.live_entries for holding in holdings)
    if one_study or not any_left:
        for holding in holdings:
            if holding.deleted_entries:
                warn(_deletion(holding, holding.deleted_entries))


def list_results(
    workspace: Workspace, *, data: str | None = None, study: str | None = None
) -> list[Result]:
    """The runs in any state, but for those that were deleted in MLflow, of which it may warn."""
    holdings = study_holdings(workspace, data, study)
    warn_of_deletions(holdings, one_study=study is not None)
    return _results(workspace, holdings, study)


def study_results(workspace: Workspace, study: str) -> list[Result]:
    """What `list_results` gives for one study, with no warning."""
    return _results(workspace, study_holdings(workspace, None, study), study)


def deleted_entries(workspace: Workspace, study: str) -> list[str]:
    """The ids of the study's entries whose runs were deleted in MLflow."""
    (holding,) = study_holdings(workspace, None, study)
    return holding.deleted_entries


def deleted_studies(workspace: Workspace, data: str | None, study: str | None) -> set[str]:
    """The names of those that have lost the run of every entry."""
    names = set()
    for holding in study_holdings(workspace, data, study):
        if holding.deleted_entries and not holding.live_entries:
            names.add(holding.study.name)
    return names


def find_result(workspace: Workspace, run: str) -> Result:
    """By its run id, the start of it, or STUDY/ENTRY."""

    def is_meant(name: str, run_id: str) -> bool:
        return name == run or (len(run) >= MIN_PREFIX and run_id.startswith(run))

    study, slash, _ = run.partition("/")
    asked = study if slash else None
    holdings = study_holdings(workspace, None, asked)
    results = _results(workspace, holdings, asked)
    found = [result for result in results if is_meant(result.entry.name, result.run_id)]
    if len(found) == 1:
        return found[0]
    advice = (
        f"Give a run id from `somnobench leaderboard` (at least {MIN_PREFIX} characters), "
        "or STUDY/ENTRY."
    )
    if found:
        raise InputError(f"{len(found)} run ids begin with {run!r}. {advice}")
    for holding in holdings:
        for entry in holding.deleted_entries:
            if is_meant(f"{holding.study.name}/{entry}", holding.ever_held[entry]):
                raise InputError(_deletion(holding, [entry]))
    raise InputError(f"There is no run {run!r}. {advice}")
