"""Upgrades what earlier releases stored, so that all other code knows only the present format.

Every step may be repeated, and so survives being killed. Until a record has been written again, or
if it cannot be, the same steps upgrade it as it is read. They work on plain data, and so stay right
whatever becomes of the classes. Fits keep their keys and their files.

| format | of a study, its runs and its outline |
|---|---|
| 1 | 0.1.0: no snapshot, and no results versions |
| 2 | 0.2.0: a run is an `entry`, the snapshot a `kit`; tuned subjects were matched by id alone |
"""

import json
import re
import shlex
import shutil
import sqlite3
from collections.abc import Callable
from contextlib import closing, suppress
from functools import cache, lru_cache
from itertools import takewhile
from pathlib import Path
from typing import Any

from filelock import FileLock

from somnobench.data.dataset import load_dataset
from somnobench.data.marks import stored_datasets
from somnobench.errors import InputError
from somnobench.records.tuned import Sources, seen_subjects
from somnobench.storage import Storage, replacing
from somnobench.workspace import Workspace, location_of, path_of

FORMAT = 3
# Where 0.1.0 kept a registered model: among its run's files, which `mlflow gc` deletes.
MODEL_IN_A_RUN = re.compile(r"/[0-9a-f]{32}/artifacts/models/[0-9a-f]{12}$")
_DATABASE_FORMAT = 1  # as SQLite's `user_version`, which MLflow leaves at 0
_REVISIONS = """
    SELECT study.value, revision.value FROM tags AS study
    JOIN tags AS role ON role.run_uuid = study.run_uuid AND role.key = 'role'
    LEFT JOIN tags AS revision ON revision.run_uuid = study.run_uuid AND revision.key = 'revision'
    WHERE study.key = 'study_id' AND role.value = 'study'
"""
Record = dict[str, Any]


def study_file(study: str) -> str:
    return f"studies/{study}/study.json"


def run_file(study: str, run: str) -> str:
    return f"studies/{study}/entries/{run}.json"


def outline_file(study: str) -> str:
    return f"studies/{study}/outline.json"


def run_ids(storage: Storage, study: str) -> list[str]:
    return [file.removesuffix(".json") for file in storage.names(f"studies/{study}/entries")]


def read_study(storage: Storage, study: str) -> Record:
    record, version = storage.read_versioned(study_file(study), FORMAT)
    return record if version == FORMAT else _study(record)


def read_run(storage: Storage, study: str, run: str) -> Record:
    record, version = storage.read_versioned(run_file(study, run), FORMAT)
    if version < FORMAT:
        record = _run(storage, record)
        with suppress(InputError, FileNotFoundError):  # whoever needs that file says so
            record = _recounted(storage, record)
    return record


def read_outline(storage: Storage, study: str) -> Record:
    record, version = storage.read_versioned(outline_file(study), FORMAT)
    return record if version == FORMAT else _outline(record)


def studies_to_upgrade(storage: Storage) -> list[str]:
    def is_older(study: str) -> bool:
        with suppress(InputError, FileNotFoundError):
            return storage.read_versioned(study_file(study), FORMAT)[1] < FORMAT
        return False

    return list(filter(is_older, storage.names("studies")))


def upgrade_study(storage: Storage, study: str) -> None:
    """Needs the study's lock. Its own record comes last, and so vouches for the others.

    A record that cannot be upgraded now, since it or its dataset is damaged, stays as it is.
    """

    def rewrite(file: str, step: Callable[[Record], Record]) -> None:
        with suppress(InputError, FileNotFoundError):
            record, version = storage.read_versioned(file, FORMAT)
            if version < FORMAT:
                storage.write_record(file, step(record), FORMAT)

    with suppress(InputError, FileNotFoundError):
        if storage.read_versioned(study_file(study), FORMAT)[1] == FORMAT:
            return
        for run in run_ids(storage, study):
            rewrite(run_file(study, run), lambda old: _recounted(storage, _run(storage, old)))
        rewrite(outline_file(study), _outline)
        rewrite(study_file(study), _study)


@cache
def first_release() -> dict[str, Record]:
    """The recipe, sizes and variants that each model had in 0.1.0, whose studies stored none."""
    return json.loads(Path(__file__).with_name("first_release.json").read_text("utf-8"))


def _study(record: Record) -> Record:
    first = {"fold_seeds": False, "held_out": False, "floor": False, "ensemble": 1}
    snapshot = first | {"sampler": "tpe", "pruner": "halving"} | record.pop("kit", {})
    snapshot["whole_cycles"] = False
    if snapshot.get("presets") is None:
        snapshot["presets"] = first_release()
    _, _, *words = shlex.split(record["command"])
    arguments = list(takewhile(lambda word: word != "--data", words))
    return record | {"snapshot": snapshot, "arguments": arguments}


def _with_run(record: Record) -> Record:
    return {"run" if key == "entry" else key: value for key, value in record.items()}


def _outline(record: Record) -> Record:
    tables = [table | {"rows": list(map(_with_run, table["rows"]))} for table in record["tables"]]
    return record | {"tables": tables}


def _run(storage: Storage, record: Record) -> Record:
    if "versions" not in record:
        record["versions"] = dict.fromkeys(_models_of(storage, record), 1)
    return record | {"members": list(map(_with_run, record.get("members", ())))}


def _models_of(storage: Storage, run: Record) -> set[str]:
    if run["recipe"]:
        return {run["recipe"]["model"]}
    models = set()  # only its fits know which models a nested search chose
    for key in run["finished"]:
        with suppress(FileNotFoundError, InputError):
            fit = storage.read_record(f"fits/{key}/fit.json", 1)
            models.add(fit["spec"]["recipe"]["model"])
    return models


def _recounted(storage: Storage, run: Record) -> Record:
    """With the test subjects that it was tuned on under other ids, or through our defaults."""
    benchmark = run["benchmark"]
    if benchmark["side"] != "test":
        return run
    test_data = None
    if benchmark["protocol"] == "transfer":
        test_data = read_study(storage, run["study"])["definition"]["test_data"]
    recipes = [run["recipe"]] if run["recipe"] else [member["recipe"] for member in run["members"]]
    tuned_on = [mark for recipe in recipes for mark in recipe.get("tuned_on", ())]
    starts = [recipe.get("init") for recipe in recipes]
    sources = Sources.of(tuned_on, run["versions"], run["variant"], starts)
    if not (any(sources) or test_data):
        return run
    seen = _seen_in(storage, sources, benchmark["dataset"], benchmark["fingerprint"], test_data)
    return run | {"tuned": max(run.get("tuned", 0), len(seen.intersection(run["subjects"])))}


@lru_cache(maxsize=64)  # the runs of a study ask for the same
def _seen_in(
    storage: Storage, sources: Sources, name: str, fingerprint: str, test_data: str | None
) -> set[str]:
    dataset, other = load_dataset(storage, name), None
    if test_data:
        found = (each for each in stored_datasets(storage) if each.fingerprint == test_data)
        if (other := next(found, None)) is None:
            return set()
    # The tested dataset's own ids were counted at the time.
    sources = sources._replace(tuned_on=sources.tuned_on.difference((other or dataset).subjects))
    return seen_subjects(storage, sources, dataset, other)


def fetch_misplaced_database(workspace: Workspace, file: Path) -> None:
    """0.1.0 let SQLAlchemy cut the path of MLflow's database at a question mark."""
    misplaced = Path(str(file).partition("?")[0])
    if not misplaced.is_file():
        return
    with suppress(sqlite3.DatabaseError), closing(sqlite3.connect(misplaced)) as database:
        locations = database.execute("SELECT artifact_location FROM experiments").fetchall()
        if (f"{workspace.storage.url}/artifacts",) in locations:  # else it is another workspace's
            with replacing(file) as scratch:
                shutil.copyfile(misplaced, scratch)


def upgrade_database(workspace: Workspace, database: sqlite3.Connection) -> None:
    """A workspace's own MLflow database, once its paths point into the workspace."""
    if database.execute("PRAGMA user_version").fetchone() == (_DATABASE_FORMAT,):
        return
    with FileLock(workspace.root / "locks" / ".migrations"):
        if _take_models_out_of_runs(workspace, database):
            database.execute(f"PRAGMA user_version = {_DATABASE_FORMAT}")


def _take_models_out_of_runs(workspace: Workspace, database: sqlite3.Connection) -> bool:
    """Says whether none is left, as one is that lies in another storage."""
    artifacts = Path(workspace.storage.url, "artifacts")
    query = "SELECT DISTINCT storage_location FROM model_versions"
    left = {each for (each,) in database.execute(query) if MODEL_IN_A_RUN.search(each or "")}
    for location in sorted(left):
        files = path_of(location)
        target = artifacts / "models" / files.name
        if files.is_relative_to(artifacts) and files.is_dir() and not target.exists():
            scratch = target.with_name(f".{target.name}.partial")
            shutil.copytree(files, scratch, dirs_exist_ok=True)
            scratch.rename(target)
        if files.is_relative_to(artifacts) and target.exists():
            with database:
                for column in ("source", "storage_location"):
                    change = f"UPDATE model_versions SET {column} = ? WHERE {column} = ?"
                    database.execute(change, [location_of(target), location])
            left.remove(location)
    return not left


def runs_once_copied(storage: Storage, database: sqlite3.Connection) -> list[tuple[str, str]]:
    """The ids of each study and run that 0.1.0 copied to this database, of which it kept no list.

    A study's own run, whose id is empty here, vouches by its revision for those that had ended. One
    that `mlflow gc` removed whole is younger than the database, and left its runs' folders behind.
    """
    held = {value for (value,) in database.execute("SELECT value FROM tags WHERE key = 'study_id'")}
    revisions = dict(database.execute(_REVISIONS))
    listed = {run for (run,) in database.execute("SELECT run_uuid FROM runs")}
    has_leftovers = any(len(name) == 32 for name in set(storage.names("artifacts")) - listed)
    (born,) = database.execute("SELECT min(creation_time) / 1000.0 FROM experiments").fetchone()
    copied = []
    for name in storage.names("studies"):
        with suppress(InputError, FileNotFoundError):
            study = read_study(storage, name)
            may_be_collected = has_leftovers and born and study["created"] > born
            if study["id"] not in held and not (may_be_collected and study["state"] != "running"):
                continue
            state, _, until = (revisions.get(study["id"], "whole inf") or "partly").partition(" ")
            copied.append((study["id"], ""))
            for run in run_ids(storage, name) if state != "partly" else ():
                ended = storage.read_record(run_file(name, run), FORMAT).get("ended")
                if ended and ended <= float(until):
                    copied.append((study["id"], run))
    return copied
