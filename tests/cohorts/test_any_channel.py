import json
from collections import Counter

import edfio
import mlflow.pyfunc
import numpy as np
import pandas as pd
import pytest

import somnobench
from somnobench import InputError
from somnobench.data.dataset import (
    Dataset,
    load_dataset,
    load_signals,
    save_dataset,
    store_recording,
)
from somnobench.registry.card import CardMember
from somnobench.registry.inputs import AnyChannelReader
from somnobench.registry.package import make_card, package
from somnobench.studies.recipes import parameters_on
from somnobench.tracking.runs import ListedRun
from somnobench.training.nights import open_view
from somnobench.training.sampling import draw_spans, make_batch
from somnobench.training.stored import PROBABILITIES, load_fit, read_predictions
from somnobench_models import Phase, View, Window
from somnobench_models.architectures import ARCHITECTURES
from somnobench_models.ensemble_stager import EnsembleStager
from somnobench_models.preprocessing.any_channel import AnyChannel
from somnobench_models.preprocessing.electrodes import kind_of
from somnobench_models.preprocessing.views import compute_view
from somnobench_models.recipe import published_recipe
from somnobench_models.stager import Stager

ANY = {"view.any_channel": "EEG,EOG"}
KINDS = ("EEG", "EOG")


def only_fit(plan):
    (run,) = plan.runs.values()
    fit = load_fit(plan.storage, run.fits[0])
    return fit, make_card(plan.storage, ListedRun("run", "0", plan.study, run), [fit])


def stager_of(plan, fit):
    return Stager.load(plan.storage.local(f"fits/{fit.key}/stager.json").parent)


@pytest.fixture(scope="module")
def tested(planned, bands):
    """Trained on two montages, and tested on the third, which has two EEG channels."""
    return planned(somnobench.bench, bands, data="all", test_on="cohort=north", settings=ANY)


@pytest.mark.parametrize(
    ("kind", "names"),
    [
        ("EEG", ["EEG", "EEG(sec)", "C4-A1", "C3M2", "Fpz-Cz", "F3:M2", "eeg #1"]),
        ("EOG", ["EOG(L)", "LOC-A2", "E2-M1", "EEG E1-M2", "EOG horizontal"]),
        ("EMG", ["EMG", "Chin1-Chin2", "EMG submental"]),
        ("", ["ECG", "SaO2", "EMG leg", "EMG LAT", "M1", "Ch1", "Resp oro-nasal"]),
    ],
)
def test_a_name_tells_the_kind(kind, names):
    assert [kind_of(name) for name in names] == [kind] * len(names)


def test_a_kind_may_repeat():
    taker = AnyChannel(View(any_channel="eeg,eog,eeg"))
    readings = taker.readings(["O1", "LOC", "C3", "F3", "ECG"])
    assert readings == [("C3", "LOC", "F3"), ("C3", "LOC", "O1"), ("F3", "LOC", "O1")]


@pytest.mark.parametrize("state", [0, 4])
def test_each_window_has_one_channel_of_each_kind_from_its_own_night(sites, state):
    pool = load_dataset(sites.storage, "all")
    data = open_view(sites.storage, pool, View(any_channel=KINDS), pool.channels, pool.sfreq)
    data = data.of(["north:2", "west:1"])
    sources = {}
    for recording in pool.recordings:
        for epoch, signals in enumerate(load_signals(sites.storage, recording)):
            for channel, signal in zip(pool.channels, signals, strict=True):
                sources[signal[:9].tobytes()] = recording.subject, channel, recording.stages[epoch]
    window = Window(3, state=state)
    random = np.random.default_rng(0)
    drawn = Counter()
    for _ in range(20):
        batch = make_batch(data, window, draw_spans(data, window, Phase(), random))
        in_pass = Counter()
        for epochs, labels in zip(data.inputs[batch.rows], batch.labels, strict=True):
            found = [[sources[signal[:9].tobytes()] for signal in epoch] for epoch in epochs]
            assert [int(eeg[2]) for eeg, _ in found] == labels.tolist()
            (reading,) = {(*eeg[:2], *eog[:2]) for eeg, eog in found}
            in_pass[reading] += 1
        assert len(in_pass) == (2 if state else 3)
        drawn += in_pass
    first, second = (("north:2", eeg, "north:2", "EOG horizontal") for eeg in pool.channels[:2])
    assert set(drawn) == {first, second, ("west:1", "C4-M1", "west:1", "ROC")}
    assert 0.2 < drawn[first] / (drawn[first] + drawn[second]) < 0.8


def test_a_fit_scores_the_mean_of_its_readings(sites, tested):
    fit, _ = only_fit(tested)
    stager = stager_of(tested, fit)
    north = load_dataset(sites.storage, "north")
    night = load_signals(sites.storage, north.recordings[0])
    views = [compute_view(View(kind="entropy"), night[:, [eeg, 2]], 100) for eeg in (0, 1)]
    each = [stager.label_night(stager.encode_night(view))[0] for view in views]
    assert np.abs(each[0] - each[1]).max() > 0.05
    stored = read_predictions(sites.storage, fit).query("subject == 'north:1'")
    np.testing.assert_allclose(stored[PROBABILITIES], np.mean(each, 0), atol=1e-5)
    staged, stages = stager.stage(night[:, ::-1], north.channels[::-1])
    np.testing.assert_allclose(staged, stored[PROBABILITIES], atol=1e-5)
    assert stages.tolist() == stored["stage"].tolist()
    assert (stored["stage"] == stored["label"]).mean() > 0.4


@pytest.mark.parametrize("model", ARCHITECTURES)
def test_every_model_builds_on_a_pool_without_a_shared_channel(sites, model):
    pool = load_dataset(sites.storage, "all")
    recipe = published_recipe(model).changed({"size": "small", "channels": pool.channels, **ANY})
    assert parameters_on(pool, recipe) >= 0


@pytest.mark.parametrize(
    ("model", "settings"),
    [("features-gbt", {}), ("features-net", {}), ("bits-sleepnet", {"max_windows": 8})],
)
def test_context_and_frozen_encoders_train_as_they_predict(sites, planned, model, settings):
    settings = {"size": "small", **settings, **ANY}
    options = {"test_on": "cohort=north", "passes": 1, "settings": settings}
    plan = planned(somnobench.bench, model, data="all", **options)
    fit, _ = only_fit(plan)
    north = load_dataset(sites.storage, "north")
    night = load_signals(sites.storage, north.recordings[2])
    staged, _ = stager_of(plan, fit).stage(night, north.channels)
    stored = read_predictions(sites.storage, fit).query("subject == 'north:3'")
    np.testing.assert_allclose(staged, stored[PROBABILITIES], atol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "share no channel.*any_channel=EEG"),
        ({"channels": ["Fpz-Cz"]}, "'west' of 'all' has no channel 'EEG Fpz-Cz'"),
        ({"settings": {"view.any_channel": "EMG"}}, "needs an EMG channel, and 'north'"),
        ({"settings": {"view.any_channel": "ECG"}}, "any_channel"),
    ],
)
def test_channels_that_a_cohort_lacks_are_refused_before_training(sites, bands, options, message):
    with pytest.raises(InputError, match=message):
        somnobench.bench(bands, data="all", workspace=sites, **options)


def write_edf(path, night, names):
    signals = [
        edfio.EdfSignal(night[:, place].ravel(), 100, label=name, physical_dimension="uV")
        for place, name in enumerate(names)
    ]
    edfio.Edf(signals).write(path)
    return path


def test_a_packaged_model_stages_channels_that_it_never_saw(sites, tested, tmp_path):
    fit, card = only_fit(tested)
    package(sites.storage, card, tmp_path / "model")
    night = load_signals(sites.storage, load_dataset(sites.storage, "north").recordings[0])
    stored = read_predictions(sites.storage, fit).query("subject == 'north:1'")[PROBABILITIES]
    write_edf(tmp_path / "other.edf", night[:, [2, 0, 1, 0]], ["E1-M2", "F3-M2", "O1-M2", "ECG"])
    found = somnobench.predict(str(tmp_path / "model"), tmp_path / "other.edf", workspace=sites)
    np.testing.assert_allclose(found.epochs[PROBABILITIES], stored, atol=0.01)

    nameless = write_edf(tmp_path / "nameless.edf", night, ["Ch1", "Ch2", "Ch3"])
    with pytest.raises(InputError, match=r"needs an EEG channel.*EEG=NAME"):
        AnyChannelReader(card, None).read(nameless)
    told = AnyChannelReader(card, ["EOG=Ch3", "EEG=Ch1", "EEG=Ch2"]).read(nameless)
    staged, _ = stager_of(tested, fit).stage(told.values, told.names)
    np.testing.assert_allclose(staged, stored, atol=0.01)


def test_an_ensemble_needs_only_the_channels_of_its_fixed_members(sites, tested, tmp_path):
    fit, card = only_fit(tested)
    voter = stager_of(tested, fit)
    recipe = voter.recipe.changed({"view.any_channel": []})
    fixed = Stager(recipe, ["EEG Fpz-Cz"], 100).eval()
    shared = {"run": "", "fit": "", "model": "", "weight": 0.5, "cost": {}}
    members = [
        CardMember(recipe=each.recipe.model_dump(), channels=each.channels, **shared)
        for each in (voter, fixed)
    ]
    reader = AnyChannelReader(card.model_copy(update={"members": members}), None)
    night = load_signals(sites.storage, load_dataset(sites.storage, "north").recordings[0])
    read = reader.read(write_edf(tmp_path / "a.edf", night, ["Fpz-Cz", "O1-M2", "E1-M2"]))
    assert read.names == ("EEG Fpz-Cz", "O1-M2", "E1-M2")
    ensemble = EnsembleStager([voter, fixed], [0.5, 0.5], [0] * 5, card.channels, ())
    each = [voter.stage(read.values, read.names)[0], fixed.stage(read.values[:, :1])[0]]
    np.testing.assert_allclose(ensemble.stage(read.values, read.names)[0], np.mean(each, 0), 1e-4)
    with pytest.raises(InputError, match="no channel 'EEG Fpz-Cz'"):
        reader.read(write_edf(tmp_path / "b.edf", night, ["F3-M2", "O1-M2", "E1-M2"]))


def add_tables(home, name, columns, seed):
    """Whatever its channel, the measure x tells the stage."""
    random = np.random.default_rng(seed)
    recordings = []
    for subject in range(3):
        stages = random.integers(5, size=200)
        telling = np.outer(stages, [column.endswith(":x") for column in columns])
        values = random.normal(telling, 0.1)
        person = f"{name}{subject}"
        recordings.append(store_recording(home.storage, person, person, values, stages))
    channels = tuple(dict.fromkeys(column.partition(":")[0] for column in columns))
    tables = Dataset(name=name, channels=channels, features=columns, sfreq=0, recordings=recordings)
    save_dataset(home.storage, tables)
    return load_signals(home.storage, recordings[0])


def test_tables_transfer_to_other_channels_by_the_names_of_their_measures(sites, planned, tmp_path):
    add_tables(sites, "lab", ["C3:x", "C3:y", "C3:z", "C4:y", "C4:x", "EOG:w", "age"], 0)
    columns = ["LOC:w", "F3:y", "F3:v", "F3:x", "F4:x", "F4:y", "O1:y"]
    night = add_tables(sites, "home", columns, 1)
    settings = {"size": "small", **ANY}
    plan = planned(
        somnobench.bench, "features-gbt", data="lab", test_data="home", settings=settings
    )
    fit, card = only_fit(plan)
    assert fit.spec.transfer.channels == ("LOC", "F3", "F4")
    stored = read_predictions(sites.storage, fit).query("subject == 'home0'")
    assert (stored["stage"] == stored["label"]).mean() > 0.9

    table = pd.DataFrame(night, columns=columns)
    table.to_csv(tmp_path / "night.csv", index=False)
    reader = AnyChannelReader(card, None)
    assert reader.nights_among([tmp_path / "night.csv"])
    read = reader.read(tmp_path / "night.csv")
    package(sites.storage, card, tmp_path / "model")
    model = mlflow.pyfunc.load_model(str(tmp_path / "model"))
    by_name = model.predict(json.loads(table.assign(stage="W").to_json(orient="records")))
    as_read = model.predict(read.values, params={"channels": list(read.names)})
    for staged in (by_name, as_read):
        np.testing.assert_allclose(staged[PROBABILITIES], stored[PROBABILITIES], atol=1e-4)
