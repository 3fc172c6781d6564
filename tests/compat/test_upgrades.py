"""What later releases will do to stored work: edit a space, correct a model, add a field."""

import json
import re
import shutil
import sys
from pathlib import Path

import pytest
import somnobench_spaces

import somnobench
from somnobench import InputError
from somnobench.records.run import load_run, load_runs
from somnobench_models.versions import CORRECTIONS

TREES = "model: features-gbt\nsearch:\n  leaves: {low: %d, high: %d}\n"


@pytest.fixture
def shipped(tmp_path, monkeypatch):
    """The folder of the shipped spaces, as a copy that a test may edit."""
    source = Path(somnobench_spaces.__file__).parent
    folder = shutil.copytree(source, tmp_path / "upgrade" / "somnobench_spaces")
    monkeypatch.delitem(sys.modules, "somnobench_spaces")
    monkeypatch.syspath_prepend(folder.parent)
    assert str(folder / "quick.yaml") in list(somnobench.spaces()["file"])
    return folder


def test_the_releases_search_extends_in_its_own_space_after_an_edit(released, shipped):
    (shipped / "quick.yaml").write_text(TREES % (4, 8))
    fits = released.fits()
    released.run(*released.command("finished"), "--trials", 5)

    assert released.studies() == set(released.names.values())
    assert fits.items() < released.fits().items()
    assert released.candidates("finished") == released.later_candidates("finished")


def test_todays_search_extends_in_its_own_space_after_an_edit(released, shipped):
    def search(trials):
        options = {"data": "sim", "folds": 2, "passes": 1, "parallel": 1}
        return somnobench.search("tiny", trials=trials, workspace=released.workspace, **options)

    (shipped / "tiny.yaml").write_text(TREES % (4, 8))
    name = search(trials=1).name
    (shipped / "tiny.yaml").write_text(TREES % (20, 30))
    assert search(trials=2).name == name
    added = load_run(released.workspace.storage, name, "trial-1")
    assert 4 <= added.recipe["config"]["leaves"] <= 8


def correct(monkeypatch, model):
    monkeypatch.setitem(CORRECTIONS, model, CORRECTIONS.get(model, 0) + 1)


def test_a_correction_marks_its_models_rows_alone(released, monkeypatch):
    before = {row["run_id"] for row in released.json("leaderboard") if row["outdated"]}
    correct(monkeypatch, "chambon")
    for row in released.json("leaderboard"):
        assert row["outdated"] == (row["model"] == "chambon" or row["run_id"] in before)
    assert "outdated" in released.run("leaderboard").lower()
    released.assert_same_scores()


def test_the_old_command_keeps_outdated_fits(released, monkeypatch):
    correct(monkeypatch, "chambon")
    fits = released.fits()
    released.run(*released.command("bench"))
    assert released.studies() == set(released.names.values())
    assert released.fits() == fits


def test_a_rerun_trains_what_the_message_says(released, monkeypatch, capsys):
    command = ["bench", "chambon", "own_network.py:ConvGRU", "--data", "sim", "--folds", 2]
    command += ["--passes", 1, "--parallel", 1]
    released.run(*command)
    correct(monkeypatch, "chambon")
    fits = released.fits()
    shown = released.run(*command) + capsys.readouterr().err
    assert re.search(r"chambon was corrected.* 2 fits", shown), shown

    released.run(*command, "--name", "rerun")
    rerun = {run.model: run for run in load_runs(released.workspace.storage, "rerun")}
    assert released.fits().keys() - fits.keys() == set(rerun["chambon"].fits)
    assert not rerun["chambon"].outdated


@pytest.mark.slow
def test_an_outdated_run_is_promoted_and_predicts_with_its_stored_weights(released, monkeypatch):
    correct(monkeypatch, "features-gbt")
    fits = released.fits()
    run = f"{released.names['bench']}/features-gbt"
    with pytest.warns(somnobench.SomnobenchWarning, match="features-gbt was corrected"):
        promotion = somnobench.promote(run, name="outdated", workspace=released.workspace)
    assert released.fits() == fits
    released.assert_same_predictions(promotion.uri, like="trees")


def add_field(storage, file, *path):
    """Writes a record again as a later release might, with a further field at `path`."""
    stored = json.loads(storage.read(file))
    place = stored["record"]
    for step in path:
        place = place[step]
    place["from_the_future"] = 1
    storage.write_record(file, stored["record"], stored["format"])


def files_of_chambon(released):
    bench = released.names["bench"]
    run = load_run(released.workspace.storage, bench, "chambon")
    return {
        "dataset": "datasets/sim.json",
        "study": f"studies/{bench}/study.json",
        "entry": f"studies/{bench}/entries/chambon.json",
        "fit": f"fits/{run.fits[0]}/fit.json",
    }


@pytest.mark.parametrize("record", ["dataset", "study", "entry", "fit"])
def test_an_unknown_field_beside_the_results_does_no_harm(released, record):
    file = files_of_chambon(released)[record]
    add_field(released.workspace.storage, file)
    released.run(*released.command("bench"))
    released.assert_same_scores()


@pytest.mark.parametrize(
    "place",
    [
        "entry recipe",
        "entry recipe config",
        "entry recipe phases main",
        "fit spec",
        "fit spec recipe view",
    ],
)
def test_an_unknown_setting_is_refused_with_its_file_and_the_remedy(released, place):
    record, *path = place.split()
    file = files_of_chambon(released)[record]
    add_field(released.workspace.storage, file, *path)
    fits = released.fits()
    run = f"{released.names['bench']}/chambon"
    with pytest.raises(InputError, match=r"from_the_future.*Upgrade") as caught:
        somnobench.promote(run, name="later", workspace=released.workspace)
    assert file in str(caught.value) or run in str(caught.value)
    assert released.fits() == fits
