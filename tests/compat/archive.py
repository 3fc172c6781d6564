"""The workspace that each release wrote, and what that release answered about it."""

import io
import json
import sqlite3
import tarfile
from contextlib import chdir, closing, redirect_stdout
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import pandas as pd
import pytest
from tests.faults.scene import stored_fits

import somnobench
from somnobench import Workspace
from somnobench.records.run import load_runs
from somnobench.records.study import study_names

ARCHIVES = {release: Path(__file__).with_name(f"release-{release}.tar.xz") for release in (1, 2)}
ALL_COLUMNS = """
    SELECT tables.name, columns.name
    FROM sqlite_master AS tables, pragma_table_info(tables.name) AS columns
    WHERE tables.type = 'table'
"""


def unpack(folder, *, written_in, release=1):
    """Unpacks it into `folder`, as if the release had written it in the folder `written_in`.

    So the old place is a test's own, and code that wrongly writes there harms nothing.
    """
    with tarfile.open(ARCHIVES[release]) as archive:
        archive.extractall(folder, filter="data")
    released = Released(folder)
    replace_text(folder / "workspace/mlflow.db", released.answers["home"], str(written_in))
    return released


def replace_text(file, old, new):
    """In every cell of a database."""
    with closing(sqlite3.connect(file)) as database, database:
        for table, column in database.execute(ALL_COLUMNS).fetchall():
            change = f'UPDATE "{table}" SET "{column}" = replace("{column}", :old, :new)'
            database.execute(f'{change} WHERE instr("{column}", :old)', {"old": old, "new": new})
        assert database.total_changes


def assert_holds(today, then, place="the answer"):
    """Today's JSON says all that the release's said. It may have further keys."""
    if isinstance(then, dict):
        for key, value in then.items():
            assert key in today, f"{place} has lost {key}"
            assert_holds(today[key], value, f"{place}.{key}")
    elif isinstance(then, list):
        assert len(today) == len(then), place
        for index, value in enumerate(then):
            assert_holds(today[index], value, f"{place}[{index}]")
    elif isinstance(then, float):
        assert today == pytest.approx(then), place
    else:
        assert today == then, place


def as_corrected(row, rows):
    """The release's row, less what is withdrawn.

    That is an interval over fewer than six subjects, and a tie across a gap beyond any luck.
    """
    if row["subjects"] < 6:
        return row | {key: [None, None] for key in row if key.endswith("_ci")}
    best = max(each["macro_f1"] for each in rows if each["benchmark"] == row["benchmark"])
    return row | {"tied": False} if best - row["macro_f1"] > 0.3 else row


@dataclass(frozen=True)
class Released:
    """An unpacked archive. write_archive.py shows what it holds.

    Each has the searches "finished" and "stopped", a "bench", and the registered models "stager"
    and "trees". The second adds tables, a pool, an ensemble, an adapted model and a reproduction.
    """

    folder: Path

    @cached_property
    def workspace(self):
        return Workspace(self.folder / "workspace")

    @cached_property
    def answers(self):
        return json.loads((self.folder / "answers.json").read_text())

    @property
    def names(self):
        """The studies' names, by role."""
        return self.answers["names"]

    @property
    def night(self):
        return self.folder / "night.edf"

    @property
    def datasets(self):
        return self.answers.get("datasets") or {"sim": self.answers["dataset"]}

    @property
    def nights(self):
        """By registered model, the file that the release staged with it."""
        return self.answers.get("nights") or dict.fromkeys(("stager", "trees"), "night.edf")

    def command(self, role):
        """The words that started a study."""
        return self.answers["commands"][role].split()

    def run(self, *words):
        """Runs a command in this process, beside the workspace. Returns its standard output."""
        from somnobench.cli.main import app

        arguments = [*map(str, words), "--workspace", str(self.workspace.root)]
        with chdir(self.folder), redirect_stdout(io.StringIO()) as output:
            status = app(arguments, standalone_mode=False)
        assert not status, output.getvalue()
        return output.getvalue()

    def json(self, *words):
        return json.loads(self.run(*words, "--json"))

    def studies(self):
        return set(study_names(self.workspace.storage))

    def fits(self):
        return stored_fits(self.workspace.storage)

    def candidates(self, role):
        """Each candidate's fit keys, which stand for its whole recipe, its folds and its seeds."""
        runs = load_runs(self.workspace.storage, self.names[role])
        return {run.name: run.fits for run in runs if run.trial}

    def later_candidates(self, role):
        """The same, after the release itself had taken a copy of the search further."""
        later, prefix = self.answers["later_candidates"], f"{self.names[role]}/"
        return {name: fits for name, fits in later.items() if name.startswith(prefix)}

    def files(self):
        paths = [path for path in self.folder.rglob("*") if path.is_file()]
        return {path.relative_to(self.folder): path.read_bytes() for path in paths}

    def assert_same_scores(self):
        today = {row["run_id"]: row for row in self.json("leaderboard")}
        rows = self.answers["leaderboard"]
        then = {row["run_id"]: as_corrected(row, rows) for row in rows}
        assert today.keys() == then.keys()
        assert_holds(today, then)

    def assert_same_predictions(self, uri, *, like):
        """`uri` stages the night as the release did with its registered model `like`."""
        output = self.folder / "today.csv"
        night = self.folder / self.nights[like]
        somnobench.predict(uri, night, output=output, workspace=self.workspace)
        then = pd.read_csv(self.folder / f"night-{like}.csv")
        today = pd.read_csv(output)[then.columns]
        pd.testing.assert_frame_equal(today, then, rtol=0, atol=2e-4)  # CPUs round differently
