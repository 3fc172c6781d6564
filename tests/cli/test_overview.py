"""`studies` and `status --watch`."""

import json
import threading
import time
from types import SimpleNamespace
from unittest.mock import patch

import pytest
from tests.cli.conftest import type_in
from tests.plans import around_fits

import somnobench
from somnobench.cli import upkeep
from somnobench.records.lock import study_lock
from somnobench.records.study import load_study, save_study


def test_studies_agree_with_the_leaderboard(history):
    home, names = history.home, history.released.names
    rows = {row["study"]: row for row in json.loads(type_in(home, "studies --json"))}
    assert rows.keys() == {*names.values(), *history.said}
    board = somnobench.leaderboard(workspace=home).set_index(["study", "entry"])
    for name, row in rows.items():
        ranked = board.loc[name, row["best"]]
        assert (row["score"], row["split"]) == (pytest.approx(ranked["macro_f1"]), ranked["split"])
    stopped = rows[names["stopped"]]
    assert (stopped["state"], stopped["done"], stopped["planned"]) == ("stopped", 1, 3)
    assert stopped["split"] == "validation" and rows[names["finished"]]["split"] == "test"
    assert 0 < rows["two"]["age_seconds"] < rows["one"]["age_seconds"]


def test_a_damaged_study_hides_no_other_and_mlflow_is_not_asked(copy):
    (copy.workspace.root / "storage/studies/one/study.json").write_text("{")
    (copy.workspace.root / "mlflow.db").write_text("no database")
    with pytest.warns(somnobench.SomnobenchWarning, match="one/study.json is damaged"):
        shown = type_in(copy.workspace, "studies")
    assert "unreadable" in shown and shown.count("finished") == 6


def test_a_running_study_has_a_time_left_and_an_overdue_or_ended_one_none(copy, bands):
    seen, an_hour_later, began = [], [], time.time()

    def look():
        for now, found in ((began, seen), (began + 3600, an_hour_later)):
            with patch("somnobench.results.status.time", SimpleNamespace(time=lambda now=now: now)):
                found.append(somnobench.status("new", workspace=copy.workspace))

    with around_fits(after=look):
        type_in(copy.workspace, f"bench {bands} --data lab --folds 2 --seed 1 --name new")
    look()
    assert (seen[0].state, seen[0].done, seen[0].planned) == ("running", 1, 2)
    assert seen[0].seconds_left > 0 and seen[-1].seconds_left is None
    assert an_hour_later[0].seconds_left is None


def test_watch_ends_when_the_study_does(copy, capsys, monkeypatch):
    home = copy.workspace
    study = load_study(home.storage, "one")
    begun, watched = threading.Event(), threading.Event()
    monkeypatch.setattr(upkeep, "LEAST_PAUSE_SECONDS", 0.01)
    progress = upkeep._progress

    def look(home, study):
        line = progress(home, study)
        watched.set()
        return line

    monkeypatch.setattr(upkeep, "_progress", look)

    def drive():
        with study_lock(home, "one"):
            save_study(home.storage, study.model_copy(update={"state": "running"}))
            begun.set()
            watched.wait(60)
            save_study(home.storage, study)

    threading.Thread(target=drive).start()
    begun.wait(60)
    assert "one (bench on lab): finished" in type_in(home, "status one --watch")
    assert "2 of 2 fits done" in capsys.readouterr().err
