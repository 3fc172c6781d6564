"""Keeps the paths in a workspace's own MLflow database pointing into that workspace.

MLflow stores absolute paths, and its client cannot change them. So this is done in SQL, which also
spares the seconds that MLflow takes to import.
"""

import os
import sqlite3
from contextlib import closing, suppress
from pathlib import Path
from urllib.parse import quote

from somnobench.records import migrations
from somnobench.records.study import load_studies
from somnobench.storage import Storage
from somnobench.workspace import Workspace, location_of, own_database, path_of, sqlite_file

_PATH_COLUMNS = (
    ("experiments", "artifact_location"),
    ("runs", "artifact_uri"),
    ("logged_models", "artifact_location"),
    ("model_versions", "source"),
    ("model_versions", "storage_location"),
)
_ROOT_LOCATIONS = """
    SELECT artifact_location FROM experiments WHERE artifact_location IS NOT NULL
    UNION SELECT storage_location FROM model_versions WHERE storage_location IS NOT NULL
"""
_FILES_UNDER = """
    SELECT artifact_uri FROM runs WHERE instr(artifact_uri, :prefix) = 1
    UNION SELECT storage_location FROM model_versions WHERE instr(storage_location, :prefix) = 1
"""
_STUDIES_UNDER = """
    SELECT DISTINCT value FROM tags JOIN runs USING (run_uuid)
    WHERE key = 'study_id' AND instr(artifact_uri, :prefix) = 1
"""
_OURS = """
    SELECT 1 FROM experiments LEFT JOIN experiment_tags USING (experiment_id)
    WHERE name LIKE 'somnobench/%' OR key = 'somnobench'
"""
# Given no location, MLflow's client takes ./mlruns/ID, in whichever folder it happens to run.
_WITH_NO_CHOSEN_LOCATION = """
    SELECT experiment_id FROM experiments
    WHERE name LIKE 'somnobench/%' AND artifact_location LIKE '%/mlruns/' || experiment_id
"""
# MLflow's own tools may meet a copy before any command of ours has, and may lack our plugin. So
# the database itself points what goes to the bin at its own folder, for `mlflow gc` to delete.
_BINNED = {"runs": "artifact_uri", "logged_models": "artifact_location"}
_OWN_FILE = "(SELECT file FROM pragma_database_list WHERE name = 'main')"
_AS_URL = "'file://' || replace(replace(replace({}, '%', '%25'), '?', '%3F'), '#', '%23')"
_BIN_TRIGGER = """CREATE TRIGGER {name} AFTER UPDATE OF lifecycle_stage ON {table}
WHEN NEW.lifecycle_stage = 'deleted' AND {own_file} != {file} AND instr(NEW.{column}, {old}) = 1
BEGIN
    UPDATE {table} SET {column} = {new} || substr({column}, length({old}) + 1)
    WHERE rowid = NEW.rowid;
END"""


def artifact_root(workspace: Workspace) -> str:
    """Where MLflow keeps files, unless a server does."""
    root = f"{workspace.storage.url}/artifacts"
    return root if workspace.storage.is_remote else location_of(Path(root))


def open_database(file: Path) -> "closing[sqlite3.Connection]":
    """Never creates the file."""
    return closing(sqlite3.connect(f"{file.as_uri()}?mode=rw", uri=True, timeout=30))


def table_names(database: sqlite3.Connection) -> set[str]:
    return {name for (name,) in database.execute("SELECT name FROM sqlite_master")}


def settle(workspace: Workspace) -> None:
    """Mends what a move, a copy or an earlier version left. It writes nothing if all is well."""
    file = own_database(workspace, workspace.tracking_uri)
    if file is None:
        return
    if not file.exists():
        migrations.fetch_misplaced_database(workspace, file)
    if not file.exists():
        return
    with open_database(file) as database:
        if not table_names(database) >= {table for table, _ in _PATH_COLUMNS}:
            return  # MLflow has yet to create them
        if not database.execute("SELECT 1 FROM experiments").fetchone():
            return  # it is still at that
        for former in _former_roots(workspace, database):
            _repoint(database, former, workspace.root)
        _take_in_experiments(workspace, database)
        migrations.upgrade_database(workspace, database)
        _guard_bin(workspace, database, file.resolve())


def settle_if_writable(workspace: Workspace) -> None:
    """A read-only or full workspace stays as it is, and `located` finds its files."""
    with suppress(sqlite3.Error, OSError):
        settle(workspace)


def settle_database(url: str) -> None:
    """For MLflow's own tools, which name any database and no workspace."""
    file = sqlite_file(url)
    if file is None or not file.exists():
        return
    with open_database(file) as database:
        if database.execute(_OURS).fetchone() is None:
            return
    settle(Workspace(file.parent, tracking_uri=url))


def located(workspace: Workspace, location: str) -> str:
    """Where the files are that the database has at `location`, even if it is not settled."""
    file = own_database(workspace, workspace.tracking_uri)
    if file is None or location.startswith(f"{artifact_root(workspace)}/"):
        return location
    path = path_of(location)
    with open_database(file) as database:
        for former in _former_roots(workspace, database):
            if path.is_relative_to(former):
                return location_of(workspace.root / path.relative_to(former))
    return location


def _literal(text: object) -> str:
    return "'{}'".format(str(text).replace("'", "''"))


def _guard_bin(workspace: Workspace, database: sqlite3.Connection, file: Path) -> None:
    artifacts = _inner_storage(workspace) / "artifacts"
    folder = f"substr({_OWN_FILE}, 1, length({_OWN_FILE}) - {len(file.name)})"
    below = quote(Path(os.path.relpath(artifacts, file.parent)).as_posix())
    parts = {
        "own_file": _OWN_FILE,
        "file": _literal(file),
        "old": _literal(f"{location_of(artifacts)}/"),
        "new": f"{_AS_URL.format(folder)} || {_literal(f'{below}/')}",
    }
    held = dict(database.execute("SELECT name, sql FROM sqlite_master WHERE type = 'trigger'"))
    for table, column in _BINNED.items():
        name = f"somnobench_bin_{table}"
        trigger = _BIN_TRIGGER.format(name=name, table=table, column=column, **parts)
        if held.get(name) != trigger:
            with database:
                database.execute("BEGIN IMMEDIATE")
                database.execute(f"DROP TRIGGER IF EXISTS {name}")
                database.execute(trigger)


def _inner_storage(workspace: Workspace) -> Path:
    """The storage that moves with the workspace, whether or not this command uses it."""
    folder = Path(os.path.normpath(workspace.storage.url))
    return folder if folder.is_relative_to(workspace.root) else workspace.root / "storage"


def _former_roots(workspace: Workspace, database: sqlite3.Connection) -> list[Path]:
    """Where the workspace lay before, as the locations of its artifacts tell."""
    folder = _inner_storage(workspace)
    ending = f"/{(folder / 'artifacts').relative_to(workspace.root)}/"
    prefixes = {}  # the start of a location, and the root that it implies
    for (location,) in database.execute(_ROOT_LOCATIONS):
        spelt = quote(ending) if location.startswith("file://") else ending
        root, found, _ = f"{location}/".rpartition(spelt)
        if found and path_of(root).is_absolute():
            prefixes[root + found] = path_of(root)
    for in_use in (location_of(folder / "artifacts"), artifact_root(workspace)):
        prefixes.pop(f"{in_use}/", None)
    storage = Storage(str(folder), workspace.storage.cache)
    return [root for prefix, root in prefixes.items() if _has_come_here(storage, database, prefix)]


def _has_come_here(storage: Storage, database: sqlite3.Connection, prefix: str) -> bool:
    """Tells a storage that moved from another one that this database serves too, by --storage."""
    locations = [location for (location,) in database.execute(_FILES_UNDER, {"prefix": prefix})]
    if not locations:
        return storage.exists("")
    if any(storage.exists(f"artifacts/{each.removeprefix(prefix)}") for each in locations):
        return True
    # The artifacts may have been left behind, to save space.
    there = {study_id for (study_id,) in database.execute(_STUDIES_UNDER, {"prefix": prefix})}
    here = {study.id for study in load_studies(storage)}
    return bool(there) and there <= here


def _repoint(database: sqlite3.Connection, old: Path, new: Path) -> None:
    """Moves every location at or under `old`, all or none."""
    with database:
        database.execute("BEGIN IMMEDIATE")
        for table, column in _PATH_COLUMNS:
            for row, location in database.execute(
                f"SELECT rowid, {column} FROM {table}"
            ).fetchall():
                path = path_of(location or "")
                if not path.is_relative_to(old):
                    continue
                # Of a copy made inside its original, another process may have moved it already.
                if new.is_relative_to(old) and new != old and path.is_relative_to(new):
                    continue
                moved = location_of(new / path.relative_to(old))
                database.execute(f"UPDATE {table} SET {column} = ? WHERE rowid = ?", [moved, row])


def _take_in_experiments(workspace: Workspace, database: sqlite3.Connection) -> None:
    """The runs of an experiment that was made by hand must move with the workspace too."""
    for (experiment,) in database.execute(_WITH_NO_CHOSEN_LOCATION).fetchall():
        with database:
            database.execute(
                "UPDATE experiments SET artifact_location = ? WHERE experiment_id = ?",
                [artifact_root(workspace), experiment],
            )
