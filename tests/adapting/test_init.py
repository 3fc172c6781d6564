"""`init` and `freeze`, and the subjects that weights remember."""

import numpy as np
import pytest
import torch
import yaml
from tests.adapting.conftest import QUICK, fit_of, weights_of
from tests.tables.cohort import FEATURES, write_cohort

import somnobench
from somnobench import InputError
from somnobench.data.dataset import Dataset, load_dataset, load_signals, save_dataset
from somnobench.evaluation.splits import Split
from somnobench.records.run import load_run, load_runs
from somnobench.training.fit import run_fit
from somnobench.training.stored import PROBABILITIES, read_file, read_predictions
from somnobench.training.warm_start import head_of, load_start
from somnobench_models.architectures import ARCHITECTURES
from somnobench_models.recipe import published_recipe
from somnobench_models.stager import Stager

NET = "source/features-net"
CHANNELS = ["EEG C4-M1", "EOG", "pulse"]


def start(home, name=None, data="b", model="features-net", settings=(), **options):
    options = {"protocol": "holdout", "channels": CHANNELS if data == "b" else None} | options
    settings = {"init": NET, "passes": 1, "max_windows": 64} | dict(settings)
    return somnobench.bench(
        model, data=data, name=name, settings=settings, workspace=home, **options
    )


def test_frozen_weights_stage_another_labs_table_as_their_own_model_does(home, tmp_path):
    start(home, "frozen", settings={"freeze": "all"})
    for name in ("stager.json", "weights.safetensors"):
        (tmp_path / name).write_bytes(read_file(home.storage, fit_of(home, NET), name))
    dataset = load_dataset(home.storage, "b")
    fit = fit_of(home, "frozen/features-net")
    (night,) = [each for each in dataset.recordings if each.subject in fit.spec.split.scored]
    places = [dataset.features.index(name.replace("Fpz-Cz", "C4-M1")) for name in FEATURES]
    expected, _ = Stager.load(tmp_path).stage(load_signals(home.storage, night)[:, places])
    np.testing.assert_allclose(read_predictions(home.storage, fit)[PROBABILITIES], expected, 1e-5)
    assert fit.spec.recipe.content()["init"] == fit.weights == fit_of(home, NET).weights


@pytest.mark.parametrize(
    ("freeze", "changing"),
    [
        ("weights", {"mean", "deviation"}),
        ("body", {"mean", "deviation", "head"}),
        ("lstm,normalisation", {"embedding", "convolutions", "head"}),
    ],
)
def test_only_what_is_not_frozen_changes(home, freeze, changing):
    name = start(home, settings={"freeze": freeze}).name
    before, after = weights_of(home, NET), weights_of(home, f"{name}/features-net")
    changed = [key for key in before if not torch.equal(before[key], after[key])]
    assert {key.removeprefix("network.").partition(".")[0] for key in changed} == changing


def test_a_fit_that_trains_renews_only_the_inputs_that_are_far_off(home):
    name = start(home, settings={"freeze": "body"}).name
    before, after = weights_of(home, NET), weights_of(home, f"{name}/features-net")
    renewed = (before["mean"] != after["mean"]).flatten().nonzero().flatten().tolist()
    assert [FEATURES[place] for place in renewed] == ["EEG Fpz-Cz:delta", "EEG Fpz-Cz:sigma"]


def test_what_cannot_be_carried_over_is_named_before_training(home, tmp_path):
    said = start(home, settings={"hidden": 8}, dry_run=True).preview
    assert "EEG C4-M1 takes the place of EEG Fpz-Cz." in said
    assert "weights, in lstm and head. They start at random" in said

    def other_columns(table, stages):
        return table.rename(columns={"EOG:slope": "EOG:kurtosis"})

    folder = write_cohort(tmp_path, 4, change=other_columns, first=20)
    somnobench.add_dataset("c", folder, jobs=1, workspace=home)
    said = start(home, data="c", dry_run=True).preview
    assert "gets missing values for EOG:slope" in said and "no use for EOG:kurtosis" in said


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"channels": None}, "takes EEG Fpz-Cz, EOG, pulse.*no channel 'EEG Fpz-Cz'.*--channels"),
        ({"data": "sim"}, "takes tables of features, and 'sim' holds signals"),
        ({"model": "features-gbt"}, "holds weights of features-net"),
        ({"settings": {"freeze": "lsmt"}}, "lstm"),
        ({"settings": {"init": None, "freeze": "body"}}, "--set init=SOURCE"),
        ({"settings": {"init": "nowhere"}}, "models:/NAME@ALIAS"),
        (
            {
                "model": "features-gbt",
                "settings": {"init": "source/features-gbt", "view.clock": False},
            },
            "grown with another view.clock",
        ),
    ],
)
def test_a_start_that_cannot_work_is_refused(home, options, message):
    with pytest.raises(InputError, match=message):
        start(home, **options)


def test_a_run_without_a_final_fit_names_the_command_that_trains_one(home):
    start(home, "folded", protocol="kfold", folds=2, settings={"freeze": "all"})
    with pytest.raises(InputError, match="somnobench promote folded/features-net"):
        start(home, settings={"init": "folded"})


def test_both_are_searched_and_ablated(home, tmp_path):
    space = {
        "model": "features-net",
        "set": QUICK | {"passes": 1},
        "search": {"init": [None, NET], "freeze": ["none", "weights"]},
        "portfolio": [{"init": NET, "freeze": "weights"}, {"init": None, "freeze": "weights"}],
    }
    (tmp_path / "space.yaml").write_text(yaml.safe_dump(space))
    options = {"data": "b", "channels": CHANNELS, "folds": 2, "workspace": home}
    somnobench.search(tmp_path / "space.yaml", trials=2, ensemble=1, name="searched", **options)
    warm, cold = (load_run(home.storage, "searched", f"trial-{n}").recipe for n in range(2))
    assert load_start(home.storage, warm["init"]).name == NET and warm["freeze"] == ["weights"]
    assert cold["init"] is None and cold["freeze"] == []

    settings = {"init": NET}
    said = somnobench.ablate("features-net", settings=settings, dry_run=True, **options).preview
    assert f"no-lstm: Weights of {NET} in lstm are left behind." in said


def copy_as(home, name, source, change):
    fields = load_dataset(home.storage, source).model_dump()
    for place, recording in enumerate(fields["recordings"]):
        recording["subject"] = change(place)
    save_dataset(home.storage, Dataset(**fields | {"name": name}))


def test_those_who_trained_or_picked_the_weights_are_never_scored(home):
    split = fit_of(home, NET).spec.split
    assert start(home, data="a", dry_run=True).preview  # which scores the locked subject alone
    with pytest.raises(InputError, match=f"{len(split.train + split.inner)} subjects"):
        start(home, data="a", protocol="kfold", folds=2)
    copy_as(home, "renamed", "a", lambda place: f"other{place}")
    with pytest.raises(InputError, match="signals are the same"):
        start(home, data="renamed", protocol="kfold")

    name = start(home, "alone", data="a", settings={"freeze": "all"}).name
    picker_scored = Split(train=split.train, inner=split.scored, scored=split.inner)
    with pytest.raises(InputError, match=f"the subject {split.inner[0]}"):
        run_fit(
            fit_of(home, f"{name}/features-net").spec.replaced(split=picker_scored), home.storage
        )


def test_ancestors_count_in_other_datasets_pools_and_searches(home):
    start(home, "child")
    child = {"init": "child"}
    channels = ["EEG Fpz-Cz", "EOG", "pulse"]
    with pytest.raises(InputError, match=f"{NET}, an ancestor of child/features-net"):
        start(home, data="a", protocol="kfold", channels=channels, settings=child)
    with pytest.raises(InputError, match=r"subjects, such as s\d, of 'a'"):
        start(home, protocol=None, test_data="a", test_channels=channels)
    somnobench.pool_datasets("both", "a", "b", workspace=home)
    with pytest.raises(InputError, match="such as a:s"):
        start(home, data="both", protocol="kfold", channels=["EOG", "pulse"])
    with pytest.raises(InputError, match="Cannot score"):
        somnobench.search("features", data="a", settings={"init": NET}, workspace=home)
    assert len(load_runs(home.storage, "child")) == 1


def test_two_labs_with_the_same_ids_have_a_remedy(home):
    copy_as(home, "alike", "b", lambda place: f"s{place}")
    options = {"protocol": "kfold", "channels": CHANNELS, "dry_run": True}
    with pytest.raises(InputError, match="somnobench data prefix NEW alike"):
        start(home, data="alike", **options)
    assert somnobench.prefix_subjects("apart", "alike", workspace=home).subjects[0] == "alike-s0"
    assert start(home, data="apart", **options).preview


@pytest.mark.parametrize("model", [name for name in ARCHITECTURES if name != "features-gbt"])
def test_every_network_has_a_head_that_is_a_small_part_of_it(model):
    recipe = published_recipe(model)
    with torch.device("meta"):
        stager = Stager(recipe, ["EEG C3-A2", "EEG C4-A1", "EOG left", "EMG"], 100)
    head = [stager.network.get_submodule(name) for name in head_of(stager)]
    count = sum(value.numel() for module in head for value in module.parameters())
    assert 0 < count < sum(value.numel() for value in stager.parameters())
