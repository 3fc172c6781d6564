"""Takes a study out of MLflow and of Optuna's database. Every step may be repeated."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from somnobench.records.removal import StudyRemoval
from somnobench.tracking.client import artifacts_at, is_server, mlflow_client, reaching, search_runs
from somnobench.tracking.embedded import artifact_root, located
from somnobench.tracking.mlflow_runs import forget_copied_runs
from somnobench.workspace import Workspace, own_database, sqlite_file

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from mlflow.entities import Run as RunEntity


def may_hold_anything(url: str) -> bool:
    """A database that nothing has created is not created in order to be emptied."""
    file = sqlite_file(url)
    return file is None or file.exists()


def is_the_originals(workspace: Workspace, study: StudyRemoval, url: str) -> bool:
    """Whether what the store at `url` holds of the study belongs to another workspace."""
    return study.copied and own_database(workspace, url) is None


def _has_copies(workspace: Workspace, study: StudyRemoval, url: str) -> bool:
    return bool(study.id) and may_hold_anything(url) and not is_the_originals(workspace, study, url)


def id_in_mlflow(workspace: Workspace, name: str) -> str:
    """For a study whose record is lost. Empty unless the name can only mean this workspace's."""
    file = own_database(workspace, workspace.tracking_uri)
    if file is None or not file.exists():
        return ""
    with reaching("MLflow", workspace.tracking_uri):
        parents = search_runs(mlflow_client(workspace), deleted_too=True, role="study")
    ids = {run.data.tags["study_id"] for run in parents if run.data.tags.get("study") == name}
    return ids.pop() if len(ids) == 1 else ""


def runs_of(workspace: Workspace, study: StudyRemoval) -> list["RunEntity"]:
    if not _has_copies(workspace, study, workspace.tracking_uri):
        return []
    with reaching("MLflow", workspace.tracking_uri):
        return search_runs(mlflow_client(workspace), deleted_too=True, study_id=study.id)


def _holds_a_model(location: str, models: Sequence[str]) -> bool:
    return any(f"{model}/".startswith(f"{location}/") for model in models)


def _erase_files(workspace: Workspace, run: "RunEntity", models: Sequence[str]) -> None:
    location = located(workspace, run.info.artifact_uri)
    if location in models:
        return
    if _holds_a_model(location, models):  # version 0.1.0 kept it among its run's files
        files = artifacts_at(workspace, location)
        for file in files.list_artifacts():
            if not _holds_a_model(f"{location}/{file.path}", models):
                files.delete_artifacts(file.path)
    elif location == f"{artifact_root(workspace)}/{run.info.run_id}/artifacts":
        workspace.storage.delete(f"artifacts/{run.info.run_id}")
    else:
        artifacts_at(workspace, location).delete_artifacts()


def erase_artifacts(workspace: Workspace, study: StudyRemoval, models: Sequence[str]) -> None:
    """Spares the files at the locations `models`."""
    with reaching("MLflow", workspace.tracking_uri):
        spared = [located(workspace, model) for model in models]
        for run in runs_of(workspace, study):
            _erase_files(workspace, run, spared)


def _erase_rows(client: "MlflowClient", run: "RunEntity") -> None:
    """What `mlflow gc` calls, and the run's link to its dataset, which that leaves."""
    from mlflow.store.tracking.dbmodels.models import SqlDataset, SqlInput, SqlInputTag
    from sqlalchemy import delete, select

    store = client._tracking_client.store  # the client has no public way to either
    of_run = SqlInput.destination_id == run.info.run_id
    inputs = select(SqlInput.input_uuid).where(of_run)
    is_unused = SqlDataset.dataset_uuid.not_in(select(SqlInput.source_id))
    in_experiment = SqlDataset.experiment_id == int(run.info.experiment_id)
    with store.ManagedSessionMaker(read_only=False) as session:
        session.execute(delete(SqlInputTag).where(SqlInputTag.input_uuid.in_(inputs)))
        session.execute(delete(SqlInput).where(of_run))
        session.execute(delete(SqlDataset).where(in_experiment, is_unused))
    store._hard_delete_run(run.info.run_id)


def erase_runs(workspace: Workspace, study: StudyRemoval) -> set[str]:
    """Returns the experiments that held them.

    A server only marks a run as deleted, until its admin runs `mlflow gc`.
    """
    runs = runs_of(workspace, study)
    with reaching("MLflow", workspace.tracking_uri):
        for run in runs:
            client = mlflow_client(workspace)
            if not is_server(workspace.tracking_uri):
                _erase_rows(client, run)
            elif run.info.lifecycle_stage != "deleted":
                client.delete_run(run.info.run_id)
        if not is_the_originals(workspace, study, workspace.tracking_uri):
            forget_copied_runs(workspace, study.id)
    return {run.info.experiment_id for run in runs}


def searches_of(workspace: Workspace, study: StudyRemoval) -> list[int]:
    """The ids of its studies in Optuna's database. A nested search has several."""
    if study.kind not in ("search", ""):
        return []
    if not _has_copies(workspace, study, workspace.optuna_storage):
        return []
    from somnobench.tracking.optuna_copy import optuna_database

    with reaching("Optuna's database", workspace.optuna_storage):
        database = optuna_database(workspace)
        names = [each.study_name for each in database.get_all_studies()]
        return [
            database.get_study_id_from_name(name)
            for name in names
            if name.startswith(f"{study.name}/") and name.endswith(f"/{study.id[:8]}")
        ]


def erase_searches(workspace: Workspace, study: StudyRemoval) -> None:
    from somnobench.tracking.optuna_copy import optuna_database

    for search in searches_of(workspace, study):
        with reaching("Optuna's database", workspace.optuna_storage):
            optuna_database(workspace).delete_study(search)
