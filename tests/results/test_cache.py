"""The leaderboard remembers scores and verdicts, and must never show stale ones."""

import os

import pandas as pd
import pytest
from tests.results.records import run, store

from somnobench import InputError, leaderboard
from somnobench.cli.output import print_table
from somnobench.evaluation.metrics import interval, kappa
from somnobench.records.run import load_run, save_run
from somnobench.results import ranking
from somnobench.storage import Storage
from somnobench.tracking.client import mlflow_client


def made_up(name, recall, seeds=1):
    """With no fits, which MLflow would look for."""
    return run("one", name, recall, seeds).model_copy(update={"finished": []})


@pytest.fixture
def home(lab):
    recalls = {"a": 0.9, "b": 0.8, "c": 0.7}
    made = [made_up(name, recall) for name, recall in recalls.items()]
    store(lab, "bench", [*made, made_up("d", 0.6, seeds=2)], winner="a")
    return lab


def order(home):
    """Of the remembered table, which must be the one that is computed afresh."""
    table = leaderboard(workspace=home)
    pd.testing.assert_frame_equal(table, leaderboard(workspace=home))
    Storage(str(home.storage.cache), home.storage.cache).delete("results")
    pd.testing.assert_frame_equal(table, leaderboard(workspace=home))
    return "".join(table["entry"])


def test_it_follows_every_change_of_a_run(home, monkeypatch):
    assert order(home) == "abcd"
    rows = leaderboard(workspace=home).set_index("entry")
    alone = interval(kappa, load_run(home.storage, "one", "d").matrices())
    assert rows.loc["d", "kappa_ci"] == pytest.approx([alone.low, alone.high])

    client = mlflow_client(home)
    client.delete_run(rows.loc["a", "run_id"])
    assert order(home) == "bcd"
    client.restore_run(rows.loc["a", "run_id"])
    client.update_run(rows.loc["b", "run_id"], name="renamed")
    assert order(home) == "abcd"

    file = home.storage.local("studies/one/entries/d.json")
    before = file.stat()
    save_run(home.storage, made_up("d", 0.95, seeds=2))
    os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert order(home) == "dabc"

    for kept in (home.storage.cache / "results").iterdir():
        kept.write_bytes(kept.read_bytes().replace(b"0.9", b"0.1"))
    assert order(home) == "dabc"

    with monkeypatch.context() as patched:
        patched.setattr(ranking, "load_runs", None)  # nothing is scored twice
        assert len(leaderboard(workspace=home)) == 4
    file.write_bytes(file.read_bytes().replace(b'"seeds": 2', b'"seeds": 1'))
    with pytest.raises(InputError, match=r"d\.json is damaged"):
        leaderboard(study="one", workspace=home)


def test_a_long_table_is_drawn_as_a_short_one(capsys):
    rows = [["睡眠", "[b]x", ""], ["a longer name", "y", "z"]]
    print_table(["name", "b", "c"], rows)
    short = capsys.readouterr().out
    print_table(["name", "b", "c"], rows * 20)
    assert capsys.readouterr().out.startswith(short)
