"""What MLflow holds of each study, and what users have deleted there."""

import sqlite3
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from somnobench.errors import DamagedFile, StorageError, redact
from somnobench.records.migrations import runs_once_copied
from somnobench.records.study import Study
from somnobench.storage import digest
from somnobench.tracking.client import import_mlflow, mlflow_client, search_runs
from somnobench.tracking.embedded import open_database, settle_if_writable, table_names
from somnobench.workspace import Workspace, sqlite_file

FORMAT = 1
PARENT = ""  # stands for the study's own run, among the ids of its runs
UNKNOWN_RUN = ""  # the id of a run that was gone before it was listed
_TABLE = "somnobench_receipts"


_TAG = "SELECT run_uuid, value FROM tags WHERE key = ?"
_RUNS = "SELECT run_uuid, experiment_id, lifecycle_stage FROM runs"
DESCRIBED = "mlflow.somnobench.described"  # what the descriptions of a study were made from
ANSWER = "answer"
_NEEDED_TAGS = ("study_id", "entry", "revision", ANSWER, DESCRIBED)


# Which runs an MLflow store has ever held. `mlflow gc` leaves no trace of a run. Without this list,
# one that a user deleted would look like one that has yet to be copied.


class InDatabase:
    """A table in MLflow's SQLite file, so that a copy or a backup of that file agrees with it."""

    def __init__(self, workspace: Workspace, file: Path) -> None:
        self.file = file
        with suppress(sqlite3.OperationalError), open_database(file) as database:  # if read-only
            if _TABLE not in table_names(database):
                _create_table(workspace, database)

    def load(self, studies: list[Study]) -> list[dict[str, str]]:
        """Each study's run ids, by run."""
        with open_database(self.file) as database:
            if _TABLE not in table_names(database):
                return [{} for _ in studies]
            query = f"SELECT entry, run_id FROM {_TABLE} WHERE study_id = ?"
            return [dict(database.execute(query, [study.id])) for study in studies]

    def save(self, study: Study, runs: dict[str, str]) -> None:
        rows = [(study.id, run, run_id) for run, run_id in runs.items()]
        with suppress(sqlite3.OperationalError), open_database(self.file) as database, database:
            database.executemany(f"INSERT OR REPLACE INTO {_TABLE} VALUES (?, ?, ?)", rows)


class InStorage:
    """For a server: a file beside the study's records."""

    def __init__(self, workspace: Workspace) -> None:
        self.storage = workspace.storage
        self.name = f"mlflow-{_server_identity(workspace)}.json"

    def load(self, studies: list[Study]) -> list[dict[str, str]]:
        """Each study's run ids, by run."""
        return list(map(self._load, studies))

    def _load(self, study: Study) -> dict[str, str]:
        try:
            return self.storage.read_record(f"studies/{study.name}/{self.name}", FORMAT)
        except (FileNotFoundError, DamagedFile):
            return {}

    def save(self, study: Study, runs: dict[str, str]) -> None:
        with suppress(StorageError):  # a reader may have no right to write
            self.storage.write_record(f"studies/{study.name}/{self.name}", runs, FORMAT)


CopiedRuns = InDatabase | InStorage


def open_copied_runs(workspace: Workspace) -> CopiedRuns:
    """MLflow must have created its tables."""
    file = sqlite_file(workspace.tracking_uri)
    return InDatabase(workspace, file) if file else InStorage(workspace)


def forget_copied_runs(workspace: Workspace, study_id: str) -> None:
    """Of a study that is removed. Those for a server go with its folder."""
    file = sqlite_file(workspace.tracking_uri)
    if file and file.exists():
        with open_database(file) as database, database:
            if _TABLE in table_names(database):
                database.execute(f"DELETE FROM {_TABLE} WHERE study_id = ?", [study_id])


def _server_identity(workspace: Workspace) -> str:
    """The birth of the default experiment stays under a new address, and not in a new database."""
    try:
        return digest(mlflow_client(workspace).get_experiment("0").creation_time)
    except import_mlflow().MlflowException as error:
        if error.error_code not in ("RESOURCE_DOES_NOT_EXIST", "PERMISSION_DENIED"):
            raise
        return digest(redact(workspace.tracking_uri))


def _create_table(workspace: Workspace, database: sqlite3.Connection) -> None:
    copied = runs_once_copied(workspace.storage, database)
    with database:
        database.execute("BEGIN IMMEDIATE")
        database.execute(
            f"CREATE TABLE IF NOT EXISTS {_TABLE} "
            "(study_id TEXT, entry TEXT, run_id TEXT, PRIMARY KEY (study_id, entry))"
        )
        rows = [(study, run, UNKNOWN_RUN) for study, run in copied]
        database.executemany(f"INSERT OR IGNORE INTO {_TABLE} VALUES (?, ?, ?)", rows)


def study_revision(study: Study) -> str:
    """The parent run has this tag once every run has been copied."""
    return f"{study.state} {study.updated}"


@dataclass
class MlflowRun:
    id: str
    experiment_id: str
    deleted: bool  # and not yet removed by `mlflow gc`
    tags: dict[str, str]


class MlflowStudy:
    """A study's runs in MLflow, by the id of their run, or `PARENT`."""

    def __init__(
        self,
        study: Study,
        runs: Iterable[MlflowRun],
        copied_runs: CopiedRuns,
        saved: dict[str, str],
    ) -> None:
        self.study = study
        self._copied_runs = copied_runs
        # Of a run's duplicates the last counts: a live one, and always the same.
        ordered = sorted(runs, key=lambda run: (not run.deleted, "revision" in run.tags, run.id))
        self.runs = {run.tags.get("entry", PARENT): run for run in ordered}
        self.ever_held = self._saved = saved
        self.save_copied_runs()

    def save_copied_runs(self) -> None:
        self.ever_held = self.ever_held | {key: run.id for key, run in self.runs.items()}
        if self.ever_held != self._saved:
            self._copied_runs.save(self.study, self.ever_held)
            self._saved = self.ever_held

    def live(self, key: str) -> MlflowRun | None:
        run = self.runs.get(key)
        return run if run and not run.deleted else None

    def is_deleted(self, key: str) -> bool:
        return key in self.ever_held and not self.live(key)

    @property
    def live_runs(self) -> list[str]:
        return sorted(key for key, run in self.runs.items() if key != PARENT and not run.deleted)

    @property
    def deleted_runs(self) -> list[str]:
        return sorted(key for key in self.ever_held if key != PARENT and self.is_deleted(key))

    @property
    def lags(self) -> bool:
        """Whether there may be something to copy."""
        parent = self.live(PARENT)
        if parent is None:
            return not self.is_deleted(PARENT)
        return parent.tags.get("revision") != study_revision(self.study)


def _mlflow_studies(
    workspace: Workspace, studies: list[Study], runs: Iterable[MlflowRun]
) -> list[MlflowStudy]:
    by_study = defaultdict(list)
    for run in runs:
        by_study[run.tags.get("study_id")].append(run)
    copied_runs = open_copied_runs(workspace)
    return [
        MlflowStudy(study, by_study[study.id], copied_runs, saved)
        for study, saved in zip(studies, copied_runs.load(studies), strict=True)
    ]


def ask_mlflow(workspace: Workspace, studies: list[Study]) -> list[MlflowStudy]:
    only = {"study_id": studies[0].id} if len(studies) == 1 else {}
    runs = [
        MlflowRun(
            id=run.info.run_id,
            experiment_id=run.info.experiment_id,
            deleted=run.info.lifecycle_stage == "deleted",
            tags=run.data.tags,
        )
        for run in search_runs(mlflow_client(workspace), deleted_too=True, **only)
    ]
    return _mlflow_studies(workspace, studies, runs)


def read_sqlite(workspace: Workspace, studies: list[Study]) -> list[MlflowStudy] | None:
    """What `ask_mlflow` gives, with few tags, and without the seconds that MLflow takes to start.

    None unless the store is a readable SQLite file.
    """
    file = sqlite_file(workspace.tracking_uri)
    if file is None:
        return None
    settle_if_writable(workspace)
    try:
        with open_database(file) as database:
            database.execute("BEGIN")  # so that all queries see the same runs
            runs = {
                run_id: MlflowRun(run_id, str(experiment_id), stage == "deleted", {})
                for run_id, experiment_id, stage in database.execute(_RUNS)
            }
            for key in _NEEDED_TAGS:
                for run_id, value in database.execute(_TAG, [key]):
                    if run_id in runs:
                        runs[run_id].tags[key] = value
    except sqlite3.Error:
        return None
    return _mlflow_studies(workspace, studies, runs.values())
