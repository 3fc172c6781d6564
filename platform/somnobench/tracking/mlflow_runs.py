"""What MLflow holds of each study, and what users have deleted there."""

import math
import sqlite3
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from somnobench.errors import DamagedFile, InputError, StorageError, redact
from somnobench.records.run import load_entries
from somnobench.records.study import Study, load_studies
from somnobench.storage import digest
from somnobench.tracking.client import import_mlflow, mlflow_client, search_runs
from somnobench.tracking.embedded import open_database, settle_if_writable, table_names
from somnobench.workspace import Workspace, sqlite_file

FORMAT = 1
PARENT = ""  # stands for the study's own run, among the ids of its entries
UNKNOWN_RUN = ""  # the id of a run that was gone before it got a receipt
_TABLE = "somnobench_receipts"


_TAG = "SELECT run_uuid, value FROM tags WHERE key = ?"
_RUNS = "SELECT run_uuid, experiment_id, lifecycle_stage FROM runs"
DESCRIBED = "mlflow.somnobench.described"  # what the descriptions of a study were made from
ANSWER = "answer"
_NEEDED_TAGS = ("study_id", "entry", "revision", ANSWER, DESCRIBED)


# Which runs an MLflow store has ever held. `mlflow gc` leaves no trace of a run. Without a receipt,
# one that a user deleted would look like one that has yet to be copied.


class InDatabase:
    """A table in MLflow's SQLite file, so that a copy or a backup of that file agrees with it."""

    def __init__(self, workspace: Workspace, file: Path) -> None:
        self.file = file
        with suppress(sqlite3.OperationalError), open_database(file) as database:  # if read-only
            if _TABLE not in table_names(database):
                _create_table(workspace, database)

    def load(self, studies: list[Study]) -> list[dict[str, str]]:
        """Each study's run ids, by entry."""
        with open_database(self.file) as database:
            if _TABLE not in table_names(database):
                return [{} for _ in studies]
            query = f"SELECT entry, run_id FROM {_TABLE} WHERE study_id = ?"
            return [dict(database.execute(query, [study.id])) for study in studies]

    def save(self, study: Study, runs: dict[str, str]) -> None:
        rows = [(study.id, entry, run_id) for entry, run_id in runs.items()]
        with suppress(sqlite3.OperationalError), open_database(self.file) as database, database:
            database.executemany(f"INSERT OR REPLACE INTO {_TABLE} VALUES (?, ?, ?)", rows)


class InStorage:
    """For a server: a file beside the study's records."""

    def __init__(self, workspace: Workspace) -> None:
        self.storage = workspace.storage
        self.name = f"mlflow-{_server_identity(workspace)}.json"

    def load(self, studies: list[Study]) -> list[dict[str, str]]:
        """Each study's run ids, by entry."""
        return list(map(self._load, studies))

    def _load(self, study: Study) -> dict[str, str]:
        try:
            return self.storage.read_record(f"studies/{study.name}/{self.name}", FORMAT)
        except (FileNotFoundError, DamagedFile):
            return {}

    def save(self, study: Study, runs: dict[str, str]) -> None:
        with suppress(StorageError):  # a reader may have no right to write
            self.storage.write_record(f"studies/{study.name}/{self.name}", runs, FORMAT)


Receipts = InDatabase | InStorage


def open_receipts(workspace: Workspace) -> Receipts:
    """MLflow must have created its tables."""
    file = sqlite_file(workspace.tracking_uri)
    return InDatabase(workspace, file) if file else InStorage(workspace)


def forget_receipts(workspace: Workspace, study_id: str) -> None:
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
    collected = _collected_studies(workspace, database)
    with database:
        database.execute("BEGIN IMMEDIATE")
        database.execute(
            f"CREATE TABLE IF NOT EXISTS {_TABLE} "
            "(study_id TEXT, entry TEXT, run_id TEXT, PRIMARY KEY (study_id, entry))"
        )
        rows = [(study.id, PARENT, UNKNOWN_RUN) for study in collected]
        database.executemany(f"INSERT OR IGNORE INTO {_TABLE} VALUES (?, ?, ?)", rows)


def _collected_studies(workspace: Workspace, database: sqlite3.Connection) -> list[Study]:
    """Those of version 0.1.0, which kept no receipts, that `mlflow gc` has removed whole.

    Such a study is younger than the database and not in it, and its runs' folders are left behind.
    """
    storage = workspace.storage
    runs = {run_id for (run_id,) in database.execute("SELECT run_uuid FROM runs")}
    folders = {name for name in storage.names("artifacts") if len(name) == 32}
    (born,) = database.execute("SELECT min(creation_time) / 1000.0 FROM experiments").fetchone()
    if folders <= runs or born is None:
        return []
    held = {value for (value,) in database.execute("SELECT value FROM tags WHERE key = 'study_id'")}
    return [
        study
        for study in load_studies(storage)
        if study.id not in held and study.state != "running" and study.created > born
    ]


def study_revision(study: Study) -> str:
    """The parent run has this tag once every entry has been copied."""
    return f"{study.state} {study.updated}"


@dataclass
class HeldRun:
    id: str
    experiment_id: str
    deleted: bool  # and not yet removed by `mlflow gc`
    tags: dict[str, str]


class Holding:
    """A study's runs in MLflow, by the id of their entry, or `PARENT`."""

    def __init__(
        self,
        workspace: Workspace,
        study: Study,
        runs: Iterable[HeldRun],
        receipts: Receipts,
        saved: dict[str, str],
    ) -> None:
        self.study = study
        self._receipts = receipts
        # Of an entry's duplicates the last counts: a live one, and always the same.
        ordered = sorted(runs, key=lambda run: (not run.deleted, "revision" in run.tags, run.id))
        self.runs = {run.tags.get("entry", PARENT): run for run in ordered}
        self._saved = saved
        self.ever_held = self._saved
        if self._saved in ({}, {PARENT: UNKNOWN_RUN}):
            self.ever_held = self._held_before_receipts(workspace)
        self.save_receipts()

    def _held_before_receipts(self, workspace: Workspace) -> dict[str, str]:
        """The parent run's revision vouches for the entries that had ended by its time."""
        if not self.runs and not self._saved:
            return {}
        until = math.inf
        if PARENT in self.runs:
            state, _, updated = self.runs[PARENT].tags.get("revision", "partly").partition(" ")
            until = 0 if state == "partly" else float(updated)
        try:
            entries = load_entries(workspace.storage, self.study.name)
        except InputError:  # whoever reads this study's entries says so
            return self._saved
        copied = [entry.id for entry in entries if entry.ended and entry.ended <= until]
        return dict.fromkeys([PARENT, *copied], UNKNOWN_RUN)

    def save_receipts(self) -> None:
        self.ever_held = self.ever_held | {key: run.id for key, run in self.runs.items()}
        if self.ever_held != self._saved:
            self._receipts.save(self.study, self.ever_held)
            self._saved = self.ever_held

    def live(self, key: str) -> HeldRun | None:
        run = self.runs.get(key)
        return run if run and not run.deleted else None

    def is_deleted(self, key: str) -> bool:
        return key in self.ever_held and not self.live(key)

    @property
    def live_entries(self) -> list[str]:
        return sorted(key for key, run in self.runs.items() if key != PARENT and not run.deleted)

    @property
    def deleted_entries(self) -> list[str]:
        return sorted(key for key in self.ever_held if key != PARENT and self.is_deleted(key))

    @property
    def lags(self) -> bool:
        """Whether there may be something to copy."""
        parent = self.live(PARENT)
        if parent is None:
            return not self.is_deleted(PARENT)
        return parent.tags.get("revision") != study_revision(self.study)


def _holdings(workspace: Workspace, studies: list[Study], runs: Iterable[HeldRun]) -> list[Holding]:
    by_study = defaultdict(list)
    for run in runs:
        by_study[run.tags.get("study_id")].append(run)
    receipts = open_receipts(workspace)
    return [
        Holding(workspace, study, by_study[study.id], receipts, saved)
        for study, saved in zip(studies, receipts.load(studies), strict=True)
    ]


def ask_mlflow(workspace: Workspace, studies: list[Study]) -> list[Holding]:
    only = {"study_id": studies[0].id} if len(studies) == 1 else {}
    runs = [
        HeldRun(
            id=run.info.run_id,
            experiment_id=run.info.experiment_id,
            deleted=run.info.lifecycle_stage == "deleted",
            tags=run.data.tags,
        )
        for run in search_runs(mlflow_client(workspace), deleted_too=True, **only)
    ]
    return _holdings(workspace, studies, runs)


def read_sqlite(workspace: Workspace, studies: list[Study]) -> list[Holding] | None:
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
                run_id: HeldRun(run_id, str(experiment_id), stage == "deleted", {})
                for run_id, experiment_id, stage in database.execute(_RUNS)
            }
            for key in _NEEDED_TAGS:
                for run_id, value in database.execute(_TAG, [key]):
                    if run_id in runs:
                        runs[run_id].tags[key] = value
    except sqlite3.Error:
        return None
    return _holdings(workspace, studies, runs.values())
