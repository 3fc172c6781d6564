"""The leaderboard command over 500 and 5,000 runs: copies of a real one, with other scores."""

import os
import shutil
import sqlite3
import uuid
from argparse import Namespace
from contextlib import closing
from pathlib import Path

import numpy as np
from cohort import DATA, simulated_workspace
from commands import SOMNOBENCH, compare_commands

import somnobench
from somnobench.records.run import load_runs, save_run
from somnobench.records.study import load_study, save_study

SIZES, PER_STUDY = (500, 5000), 100
_RUN_TABLES = ("runs", "params", "metrics", "latest_metrics", "tags")


def _copy_run(database: sqlite3.Connection, source: str, tags: dict[str, str]) -> str:
    """In SQL, since MLflow's client would take minutes."""
    copy = uuid.uuid4().hex

    def insert(table: str, key: str, **changes: str) -> None:
        names = [column[1] for column in database.execute(f"PRAGMA table_info({table})")]
        columns = ", ".join(f":{name}" if name in changes else f'"{name}"' for name in names)
        query = f"INSERT INTO {table} SELECT {columns} FROM {table} WHERE {key} = :source"
        database.execute(query, changes | {"source": source})

    for table in _RUN_TABLES:
        insert(table, "run_uuid", run_uuid=copy)
    insert("inputs", "destination_id", destination_id=copy, input_uuid=copy)
    query = "UPDATE tags SET value = ? WHERE key = ? AND run_uuid = ?"
    database.executemany(query, [(value, key, copy) for key, value in tags.items()])
    return copy


def _multiply(root: Path, name: str, run_id: str, count: int) -> None:
    """Adds studies until the workspace, which has the one run, has `count`."""
    storage = somnobench.Workspace(root).storage
    random = np.random.default_rng(0)
    study = load_study(storage, name)
    (run,) = load_runs(storage, name)
    expected_counts = 10 + 150 * np.eye(5).ravel()
    with closing(sqlite3.connect(root / "mlflow.db")) as database, database:
        query = "SELECT value FROM tags WHERE key = 'mlflow.parentRunId' AND run_uuid = ?"
        (first_parent,) = database.execute(query, [run_id]).fetchone()
        parent = first_parent
        for number in range(1, count):
            if number % PER_STUDY == 0:
                renamed = {"name": f"{name}-{number}", "id": uuid.uuid4().hex}
                study = study.model_copy(update=renamed)
                save_study(storage, study)
                tags = {"study": study.name, "study_id": study.id}
                parent = _copy_run(database, first_parent, tags)
            confusions = random.poisson(expected_counts, np.shape(run.confusions)).tolist()
            changes = {"id": f"trial-{number}", "study": study.name, "confusions": confusions}
            copy = run.model_copy(update=changes)
            save_run(storage, copy)
            tags = {
                "study": study.name,
                "study_id": study.id,
                "entry": copy.id,
                "mlflow.parentRunId": parent,
            }
            _copy_run(database, run_id, tags)


def run(options: Namespace) -> None:
    template = simulated_workspace(options.scratch, subjects=20, epochs=20)
    study = somnobench.bench(
        "tinysleepnet",
        data=DATA,
        settings={"size": "small"},
        passes=2,
        progress=False,
        workspace=template,
    )
    (run_id,) = study.leaderboard["run_id"]
    commands = {}
    for count in SIZES:
        root = shutil.copytree(template.root, options.scratch / str(count))
        _multiply(root, study.name, run_id, count)
        commands[f"{count:,} runs"] = [SOMNOBENCH, "--workspace", root, "leaderboard"]
    assert len(somnobench.leaderboard(workspace=options.scratch / str(SIZES[0]))) == SIZES[0]
    with closing(sqlite3.connect(template.root / "mlflow.db")) as database:
        for table in ("params", "latest_metrics", "tags"):
            query = f"SELECT count(*) FROM {table} WHERE run_uuid = ?"
            (rows,) = database.execute(query, [run_id]).fetchone()
            print(f"Rows per run in {table}: {rows}")
    compare_commands(commands, options.repeats)
    no_cache = ["env", f"SOMNOBENCH_CACHE={os.devnull}"]
    afresh = {f"{name}, with no cache": [*no_cache, *words] for name, words in commands.items()}
    compare_commands(afresh, options.repeats)
