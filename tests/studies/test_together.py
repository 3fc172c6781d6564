"""Features in combination: adapting, pools, transfers, reproductions and removals."""

import pytest
import yaml

import somnobench
from somnobench.data.dataset import Dataset, load_dataset, save_dataset, store_recording
from somnobench.data.simulate import simulate_night
from somnobench.evaluation.splits import Split
from somnobench.options import ResourceOptions
from somnobench.records.run import load_run
from somnobench.registry.final_fits import chosen_run, final_fits
from somnobench.removal.needs import StorageIndex
from somnobench.results.answer import score_in_words
from somnobench.results.confidence import calibrate_scored
from somnobench.search import ensemble as ensembles
from somnobench.search import final_selection
from somnobench.search.ensemble import Mix
from somnobench.storage import digest
from somnobench.training.spec import FitSpec, Source
from somnobench.training.stored import load_fit
from somnobench.training.warm_start import Start, save_start
from somnobench_models.recipe import published_recipe

EPOCHS = 20
TINY = {"settings": {"size": "small"}, "passes": 1, "progress": False}


def add(home, name, channels, subjects, seed):
    recordings = []
    for number in range(subjects):
        signals, stages = simulate_night(EPOCHS, 100, seed, number)
        night = signals[: len(channels)].reshape(len(channels), EPOCHS, -1).swapaxes(0, 1)
        subject = f"{name}{number}"
        recordings.append(store_recording(home.storage, subject, subject, night, stages))
    dataset = Dataset(name=name, channels=channels, sfreq=100, recordings=recordings)
    save_dataset(home.storage, dataset)


@pytest.fixture(scope="module")
def home(new_lab):
    home = new_lab()
    add(home, "a", ("EEG Fpz-Cz", "EEG Pz-Oz"), 6, seed=1)
    add(home, "b", ("C4-M1",), 3, seed=2)
    yield home


def promoted_split(home, study):
    result = chosen_run(home, study, "promoted")
    (fit,) = final_fits(home, result.study, result.run, ResourceOptions(progress=False))
    return fit.spec.split


def test_a_reproduction_is_promoted_as_it_was_trained(home):
    options = TINY | {"data": "a", "only": ["main"], "workspace": home}
    somnobench.reproduce("ccrrsleepnet", name="once", protocol="holdout", **options)
    split = promoted_split(home, "once")
    assert split.scored == tuple(load_run(home.storage, "once", "fpz-cz").subjects)
    assert len(split.train + split.scored) == 6

    somnobench.reproduce("ccrrsleepnet", name="folded", folds=2, **options)
    split = promoted_split(home, "folded")
    assert (len(split.train), split.inner) == (6, ())  # the paper keeps no validation subjects


def test_a_transfer_is_not_said_to_be_scored_on_its_training_dataset(home):
    channels = {"channels": ["Fpz-Cz"], "test_channels": ["C4-M1"]}
    options = TINY | channels | {"name": "moved", "workspace": home}
    somnobench.bench("chambon", data="a", test_data="b", **options)
    assert somnobench.agreement("moved/chambon", workspace=home).dataset == "b"
    said = score_in_words(load_run(home.storage, "moved", "chambon"))
    assert said.endswith("on 3 subjects in a transfer from a")


def test_agreement_takes_the_columns_of_the_runs_own_dataset_though_its_fits_are_reused(home):
    plain = load_dataset(home.storage, "b")
    attributes = {subject: {"site": "x"} for subject in plain.subjects}
    save_dataset(home.storage, plain.model_copy(update={"name": "b2", "attributes": attributes}))
    for data in ("b", "b2"):
        options = TINY | {"protocol": "holdout", "workspace": home}
        somnobench.bench("chambon", data=data, name=f"on-{data}", **options)
    found = somnobench.agreement("on-b2/chambon", by="site", workspace=home)
    assert list(found.groups["group"]) == ["x"]


def test_an_ensemble_of_any_channel_adapts_to_another_montage(home, tmp_path, monkeypatch):
    fixed = {"size": "small", "view.any_channel": ["EEG"]}
    space = tmp_path / "any.yaml"
    varied = {"lr": [0.001, 0.002]}
    space.write_text(yaml.safe_dump({"model": "chambon", "set": fixed, "search": varied}))
    both = Mix({0: 0.5, 1: 0.5}, (0.0,) * 5)
    monkeypatch.setattr(ensembles._Pool, "choose", lambda *_, **__: both)
    monkeypatch.setattr(final_selection, "_score", lambda run: 1)
    options = {"passes": 1, "progress": False, "workspace": home}
    somnobench.search(space, data="a", name="any", trials=2, folds=2, pruner="none", **options)
    found = somnobench.adapt("any", data="b", protocol="holdout", **options)
    members = load_run(home.storage, found.name, "unchanged").members
    assert [member.recipe["channels"] for member in members] == [["C4-M1"]] * 2


def test_a_nested_winner_without_inner_subjects_is_calibrated_by_its_trial(home, tmp_path):
    space = tmp_path / "one.yaml"
    space.write_text(yaml.safe_dump({"model": "chambon", "search": {"lr": [0.001, 0.002]}}))
    shape = {"protocol": "nested", "folds": 2, "inner_folds": 2, "validation_subjects": 0}
    options = TINY | shape | {"trials": 1, "ensemble": 1, "workspace": home}
    somnobench.search(space, data="a", name="nested", **options)
    run = load_run(home.storage, "nested", "nested-1")
    fits = [load_fit(home.storage, key) for key in run.fits]
    assert all(fit.spec.recipe.tuned_on for fit in fits)
    assert {calibrate_scored(home.storage, run, fit).source for fit in fits} == {"borrowed"}


def test_fits_from_trained_weights_share_no_phase_if_their_heads_differ():
    source = Source(dataset="a", fingerprint="f", channels=("C4-M1",))
    split = Split(train=("1",), inner=("2",), scored=("3",))
    whole = published_recipe("deepsleepnet")
    first, last = whole.phases

    def keys(**settings):
        recipes = [whole.changed(settings | {f"phases.{last}.enabled": on}) for on in (True, False)]
        return {FitSpec(recipe=r, source=source, split=split).phase_key(first) for r in recipes}

    assert len(keys()) == 1
    assert len(keys(init="weights-lineage", freeze="head")) == 2


def test_starting_weights_keep_those_of_every_ancestor(workspace):
    starts = []
    for weights in (b"first", b"second", b"third"):
        recipe = {"init": starts[-1].id if starts else None}
        start = Start(weights=digest(weights), recipe=recipe, channels=(), sfreq=0, lineage=())
        save_start(workspace.storage, start, weights)
        starts.append(start)
    needed = StorageIndex(workspace.storage).reached_from({starts[-1].weights})
    assert needed >= {start.weights for start in starts}
