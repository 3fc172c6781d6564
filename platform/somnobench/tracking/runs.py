"""Reads runs back from MLflow, each with the stored run that it copies."""

from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

from somnobench.errors import InputError, skip_unreadable, warn
from somnobench.records.lock import upgrade_studies
from somnobench.records.run import Run, load_runs
from somnobench.records.study import Study, load_studies, load_study
from somnobench.tracking.client import reaching
from somnobench.tracking.mirror import catch_up
from somnobench.tracking.mlflow_runs import MlflowStudy, ask_mlflow, read_sqlite
from somnobench.workspace import Workspace

MIN_PREFIX = 6
MOST_NAMED = 3


class ListedRun(NamedTuple):
    run_id: str
    experiment_id: str
    study: Study
    run: Run


def unless_asked_for(name: str, asked: str | None) -> AbstractContextManager[None]:
    """A study that cannot be read is left out of a listing, and is an error if it was named."""
    return nullcontext() if name == asked else skip_unreadable("study", name)


def mlflow_studies_of(
    workspace: Workspace, data: str | None, study: str | None
) -> list[MlflowStudy]:
    """Of the studies that are asked for, each copied to MLflow first if its driver did not."""
    storage = workspace.storage
    upgrade_studies(workspace)
    studies = load_studies(storage) if study is None else [load_study(storage, study)]
    studies = [found for found in studies if data in (None, found.dataset)]
    if not studies:
        return []
    with reaching("MLflow", workspace.tracking_uri):
        mlflow_studies = read_sqlite(workspace, studies) or ask_mlflow(workspace, studies)
        copied = False
        for name in [
            mlflow_study.study.name for mlflow_study in mlflow_studies if mlflow_study.lags
        ]:
            with unless_asked_for(name, study):
                copied |= catch_up(workspace, name)
        if copied:
            studies = [load_study(storage, found.name) for found in studies]
            mlflow_studies = read_sqlite(workspace, studies) or ask_mlflow(workspace, studies)
    return mlflow_studies


def _listed_runs(
    workspace: Workspace, mlflow_studies: list[MlflowStudy], asked: str | None
) -> list[ListedRun]:
    listed_runs = []
    for mlflow_study in mlflow_studies:
        with unless_asked_for(mlflow_study.study.name, asked):
            for run in load_runs(workspace.storage, mlflow_study.study.name):
                if mlflow_run := mlflow_study.live(run.id):
                    listed_runs.append(
                        ListedRun(mlflow_run.id, mlflow_run.experiment_id, mlflow_study.study, run)
                    )
    return listed_runs


def _deletion(mlflow_study: MlflowStudy, runs: list[str]) -> str:
    """Says that these runs were deleted, and how to have them back."""
    names = ", ".join(f"{mlflow_study.study.name}/{run}" for run in runs[:MOST_NAMED])
    if len(runs) > MOST_NAMED:
        names += f" and {len(runs) - MOST_NAMED} more"
    one = len(runs) == 1
    fact = f"The run {names} was" if one else f"The runs {names} were"
    remedy = "Run"
    if all(run in mlflow_study.runs for run in runs):
        remedy = f"Restore {'it' if one else 'them'} there, or run"
    return (
        f"{fact} deleted in MLflow, and so cannot be ranked or promoted. "
        f"{remedy} the study under another --name, which reuses the stored fits."
    )


def warn_of_deletions(mlflow_studies: list[MlflowStudy], one_study: bool) -> None:
    """If one study was asked for, or if no run is left."""
    any_left = any(mlflow_study.live_runs for mlflow_study in mlflow_studies)
    if one_study or not any_left:
        for mlflow_study in mlflow_studies:
            if mlflow_study.deleted_runs:
                warn(_deletion(mlflow_study, mlflow_study.deleted_runs))


def list_runs(
    workspace: Workspace, *, data: str | None = None, study: str | None = None
) -> list[ListedRun]:
    """The runs in any state, but for those that were deleted in MLflow, of which it may warn."""
    mlflow_studies = mlflow_studies_of(workspace, data, study)
    warn_of_deletions(mlflow_studies, one_study=study is not None)
    return _listed_runs(workspace, mlflow_studies, study)


def list_study_runs(workspace: Workspace, study: str) -> list[ListedRun]:
    """What `list_results` gives for one study, with no warning."""
    return _listed_runs(workspace, mlflow_studies_of(workspace, None, study), study)


def deleted_runs(workspace: Workspace, study: str) -> list[str]:
    """The ids of the study's runs whose runs were deleted in MLflow."""
    (mlflow_study,) = mlflow_studies_of(workspace, None, study)
    return mlflow_study.deleted_runs


def deleted_studies(workspace: Workspace, data: str | None, study: str | None) -> set[str]:
    """The names of those that have lost the run of every run."""
    names = set()
    for mlflow_study in mlflow_studies_of(workspace, data, study):
        if mlflow_study.deleted_runs and not mlflow_study.live_runs:
            names.add(mlflow_study.study.name)
    return names


def find_run(workspace: Workspace, reference: str) -> ListedRun:
    """By its run id, the start of it, or STUDY/RUN."""

    def is_meant(name: str, run_id: str) -> bool:
        return name == reference or (len(reference) >= MIN_PREFIX and run_id.startswith(reference))

    study, slash, _ = reference.partition("/")
    asked = study if slash else None
    mlflow_studies = mlflow_studies_of(workspace, None, asked)
    listed_runs = _listed_runs(workspace, mlflow_studies, asked)
    found = [listed for listed in listed_runs if is_meant(listed.run.name, listed.run_id)]
    if len(found) == 1:
        return found[0]
    advice = (
        f"Give a run id from `somnobench leaderboard` (at least {MIN_PREFIX} characters), "
        "or STUDY/RUN."
    )
    if found:
        raise InputError(f"{len(found)} run ids begin with {reference!r}. {advice}")
    for mlflow_study in mlflow_studies:
        for run in mlflow_study.deleted_runs:
            if is_meant(f"{mlflow_study.study.name}/{run}", mlflow_study.ever_held[run]):
                raise InputError(_deletion(mlflow_study, [run]))
    raise InputError(f"There is no run {reference!r}. {advice}")
