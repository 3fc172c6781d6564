"""From a search of `nas` on to `show`, `ablate` and a further search."""

import json
import shlex

import pytest
import yaml
from tests.plans import around_fits

import somnobench
from somnobench import InputError
from somnobench.cli.results import leaderboard, show
from somnobench.records.run import load_run, load_runs
from somnobench.records.study import load_study
from somnobench.training.stored import load_fit

QUICK = {"data": "sim", "folds": 2, "passes": 1, "progress": False, "channels": ["EEG Fpz-Cz"]}
SMALL = {"width": 16, "context": 8, "max_windows": 64}


@pytest.fixture(scope="module")
def searched(new_lab):
    lab = new_lab()
    settings = SMALL | {"front": "gabor", "across": "lstm", "head": "dense"}
    options = {"trials": 6, "pruner": "none", "settings": settings, "workspace": lab}
    return lab, somnobench.search("nas", name="found", **QUICK, **options)


def best_of(lab):
    trials = [run for run in load_runs(lab.storage, "found") if run.trial]
    return max(trials, key=lambda run: run.validation["macro_f1"])


def test_show_gives_the_best_trials_slots_shapes_and_departures(searched, capsys):
    lab, result = searched
    best = best_of(lab)
    assert any(f"is {best.id}" in line and "front=gabor" in line for line in result.summary)
    show("found", as_json=True, workspace=lab.root)
    shown = json.loads(capsys.readouterr().out)
    assert shown["run"] == best.name and shown["input"] == [1, 30 * 64]
    assert list(shown["slots"]) == ["front", "refine", "within", "convolutions", "across", "head"]
    layers = {layer["name"]: layer for layer in shown["layers"]}
    assert [layers[name]["shape"] for name in ("encoder.0", "across", "head")] == [
        [16, 3],
        [16],
        [5],
    ]
    counted = load_fit(lab.storage, best.fits[0]).cost["parameters"]
    assert sum(layer["parameters"] for layer in layers.values()) == shown["parameters"] == counted
    assert (shown["settings"]["config.width"], shown["defaults"]["config.width"]) == (16, 32)
    assert "config.context" not in shown["settings"]

    show("found/floor", workspace=lab.root)
    assert "Every setting is at its default" in capsys.readouterr().out
    with pytest.raises(InputError, match="Did you mean 'found'"):
        somnobench.show("fond", workspace=lab)


def test_the_leaderboard_has_the_settings_as_they_were_trained(searched, capsys):
    lab, result = searched
    trials = result.leaderboard.query("role == '' and split == 'validation'")
    assert {settings["passes"] for settings in trials["settings"]} == {1}
    effects = somnobench.insights("found", workspace=lab).effects
    assert "passes" not in set(effects["setting"])
    leaderboard(study="found", workspace=lab.root)
    assert "front=gabor" in capsys.readouterr().out


def test_a_searched_architecture_is_ablated_slot_by_slot(searched):
    lab, _ = searched
    table = somnobench.ablate("found", workspace=lab, name="apart", **QUICK).leaderboard
    assert {"full", "front=features", "across=none", "head=linear"} <= set(table["variant"])
    assert set(table["tuned_on_test"]) == {8}
    runs = {run.variant: run.recipe["config"] for run in load_runs(lab.storage, "apart")}
    assert runs["full"] == best_of(lab).recipe["config"]
    assert runs["across=none"] == runs["full"] | {"across": "none"}


@pytest.mark.parametrize("centre", ["found", "best.yaml"])
def test_a_space_is_centred_on_a_recipe_and_remembers_whom_that_saw(searched, tmp_path, centre):
    lab, result = searched
    (tmp_path / "best.yaml").write_text(result.recipe_file.read_text())
    space = tmp_path / "near.yaml"
    space.write_text(yaml.safe_dump({"model": centre, "search": {"weight_decay": [0.01, 0.1]}}))
    name = f"near-{len(centre)}"
    options = {"trials": 2, "ensemble": 1, "split_seed": 1, "name": name, "workspace": lab}
    table = somnobench.search(space, **QUICK, **options).leaderboard
    first, second = (load_run(lab.storage, name, f"trial-{number}") for number in (0, 1))
    assert first.recipe["phases"] == best_of(lab).recipe["phases"]
    assert second.recipe["config"] == best_of(lab).recipe["config"]
    assert second.recipe["phases"]["main"]["weight_decay"] == 0.1
    assert table.query("split == 'test' and role == ''")["tuned_on_test"].item() > 0


def test_a_shipped_space_starts_from_a_recipe_file(searched):
    lab, result = searched
    options = {"trials": 1, "start_from": str(result.recipe_file), "name": "on", "workspace": lab}
    somnobench.search("nas", **QUICK, **options)
    assert load_run(lab.storage, "on", "trial-0").recipe["config"] == best_of(lab).recipe["config"]


def test_promoting_a_stopped_search_offers_a_command_that_finishes_it(lab, bands, tmp_path, cli):
    space = tmp_path / "rates.yaml"
    space.write_text(yaml.safe_dump({"model": bands, "search": {"lr": [0.01, 0.02, 0.03]}}))

    def interrupt():
        if len(lab.storage.names("fits")) == 5:  # the floor's two, a trial's, and one of the next
            raise KeyboardInterrupt

    with around_fits(after=interrupt), pytest.raises(KeyboardInterrupt):
        somnobench.search(space, name="cut", minutes=60, pruner="none", workspace=lab, **QUICK)
    with pytest.raises(InputError, match="finish it with the 2 trials") as refusal:
        somnobench.promote("cut", name="model", workspace=lab)
    cli(lab, *shlex.split(str(refusal.value).rpartition(": somnobench ")[2]))
    study = load_study(lab.storage, "cut")
    assert (study.state, study.trials) == ("finished", 2) and study.winner
