"""Recordings as they come: with hours of wake, without sleep, or with an electrode off."""

import edfio
import mlflow.pyfunc
import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import f1_score

import somnobench
from somnobench import InputError
from somnobench.data.dataset import load_dataset, load_signals
from somnobench.records.run import load_run
from somnobench.registry.card import read_card
from somnobench.registry.screening import OutsideScreening
from somnobench.registry.versions import fetch_model
from somnobench.training.stored import PROBABILITIES, load_fit, read_predictions
from somnobench_models.ensemble_stager import EnsembleStager
from somnobench_models.hypnogram import hypnogram_table
from somnobench_models.stager import Stager
from somnobench_models.stages import STAGES

HOUR = 120
MODELS = ["features-gbt", "features-net"]


def promoted(lab, data, model, folder, **settings):
    """The folder of a model whose weights were scored on locked subjects."""
    name = f"{model}-{data}"
    options = {"protocol": "holdout", "progress": False, "workspace": lab}
    somnobench.bench(model, data=data, name=name, settings=settings, **options)
    return fetch_model(lab, somnobench.promote(name, name=name, workspace=lab).uri, folder / name)


@pytest.fixture(scope="module")
def home(new_lab):
    return new_lab()


@pytest.fixture(scope="module")
def folders(home, real_data, tmp_path_factory):
    somnobench.add_dataset("real", real_data / "sleep-edf-10-bands", jobs=1, workspace=home)
    scratch = tmp_path_factory.mktemp("models")
    return {model: promoted(home, "real", model, scratch, size="small") for model in MODELS}


@pytest.fixture(scope="module")
def scored(home, folders):
    run = load_run(home.storage, "features-gbt-real", "features-gbt")
    return read_predictions(home.storage, load_fit(home.storage, run.fits[0]))


@pytest.fixture(scope="module")
def nights(home, scored):
    """The tables and labels of the locked subjects."""
    recordings = load_dataset(home.storage, "real").recordings
    locked = [each for each in recordings if each.name in set(scored["recording"])]
    return [(load_signals(home.storage, each), each.labels()) for each in locked]


@pytest.fixture(scope="module", params=[*MODELS, "ensemble"])
def stager(request, folders):
    stagers = {name: Stager.load(folder / "artifacts/stager") for name, folder in folders.items()}
    first = stagers[MODELS[0]]
    ensemble = EnsembleStager(list(stagers.values()), [1, 1], [0] * 5, (), first.features)
    return stagers.get(request.param, ensemble)


def amid_wake(table, labels, before, after, middle=slice(None)):
    wake = table[np.random.default_rng(0).choice(np.flatnonzero(labels == 0), before + after)]
    return np.concatenate([wake[:before], table[middle], wake[before:]])


def macro_f1(nights, stages):
    labels = np.concatenate([labels for _, labels in nights])
    return f1_score(labels, np.concatenate(stages), labels=range(5), average="macro")


@pytest.mark.parametrize(("before", "after"), [(16 * HOUR, 0), (8 * HOUR, 8 * HOUR), (0, 3 * HOUR)])
def test_wake_around_a_night_is_wake_and_leaves_the_night_alone(stager, nights, before, after):
    own, added = [], []
    for table, labels in nights:
        _, stages = stager.stage(amid_wake(table, labels, before, after))
        own.append(stages[before : before + len(table)])
        added += [*stages[:before], *stages[before + len(table) :]]
    alone = macro_f1(nights, [stager.stage(table)[1] for table, _ in nights])
    assert macro_f1(nights, own) > alone - 0.01
    assert np.mean(np.equal(added, 0)) > 0.97


def test_a_trimmed_night_loses_nothing(stager, nights):
    screened, plain = (
        macro_f1(nights, [stager.stage(table, screen=screen)[1] for table, _ in nights])
        for screen in (True, False)
    )
    assert screened > plain - 0.005


def test_no_sleep_is_invented_around_a_nap_or_without_one(stager, nights):
    for table, labels in nights:
        _, stages = stager.stage(amid_wake(table, labels, 4 * HOUR, 0, slice(0)))
        assert not stages.any()
        onset = np.argmax(labels > 0)
        nap = slice(onset, onset + HOUR)
        _, stages = stager.stage(amid_wake(table, labels, HOUR, HOUR, nap))
        assert np.count_nonzero(np.r_[stages[:HOUR], stages[-HOUR:]]) <= 10
        assert np.count_nonzero(stages) > np.count_nonzero(labels[nap]) / 2


def test_empty_rows_get_no_stage_and_stay_out_of_the_night(stager, nights):
    table, _ = nights[0]
    probabilities, stages = stager.stage(np.insert(table, [300] * 420, np.nan, 0))
    assert (stages[300:720] == -1).all() and np.isnan(probabilities[300:720]).all()
    np.testing.assert_array_equal(
        np.delete(probabilities, slice(300, 720), 0), stager.stage(table)[0]
    )


def test_a_benchmark_scores_every_epoch_as_the_registered_model_stages_it(folders, scored, nights):
    stager = Stager.load(folders["features-gbt"] / "artifacts/stager")
    expected = np.concatenate([stager.stage(table)[0] for table, _ in nights])
    np.testing.assert_allclose(scored[PROBABILITIES], expected, atol=1e-4)


def test_a_version_without_a_screening_is_given_one_from_outside(home, folders, nights):
    folder = folders["features-gbt"]
    stager = Stager.load(folder / "artifacts/stager")

    def unscreened(night, names=()):
        return hypnogram_table(*stager.stage(night, screen=False), None)

    stage = OutsideScreening(home.storage, read_card(folder, "old"), "old", unscreened)
    for table, labels in nights:
        assert stage(table)["stage"].equals(unscreened(table)["stage"])
        long = amid_wake(table, labels, 8 * HOUR, 8 * HOUR)
        long[1300:1500] = np.nan
        assert stage(long)["stage"].tolist() == [[*STAGES, "?"][s] for s in stager.stage(long)[1]]


@pytest.fixture(scope="module")
def of_signals(home, tmp_path_factory):
    """It takes any EEG. The simulated nights have two."""
    scratch = tmp_path_factory.mktemp("models")
    return promoted(home, "sim", "features-gbt", scratch, **{"view.any_channel": "EEG"})


def test_a_lost_electrode_has_no_vote(home, of_signals, cohort_folder, tmp_path):
    edf = edfio.read_edf(cohort_folder / "sim000-night1.edf")
    first, second = [signal for signal in edf.signals if signal.label.startswith("EEG")]
    for signal, lost in ((first, slice(30, 70)), (second, slice(50, 70))):
        values = signal.data.reshape(100, -1).copy()
        values[lost] = np.random.default_rng(0).normal(0, 0.5, values[lost].shape)
        signal.update_data(values.ravel(), keep_physical_range=True)
    edf.write(tmp_path / "night.edf")

    uri = "models:/features-gbt-sim@champion"
    done = somnobench.predict(uri, tmp_path / "night.edf", workspace=home)
    assert done.epochs.index[done.epochs["stage"] == "?"].tolist() == list(range(50, 70))
    assert done.epochs.loc[50:69, [*PROBABILITIES, "confidence"]].isna().all(axis=None)
    assert done.summary[["recorded", "no_signal"]].to_numpy().tolist() == [[40, 10]]

    names = [first.label, second.label]
    signals = somnobench.read_recording(tmp_path / "night.edf", channels=names).signals
    model = mlflow.pyfunc.load_model(str(of_signals))
    both = model.predict(signals, params={"channels": names})
    pd.testing.assert_frame_equal(both, done.epochs[list(both)], check_dtype=False, atol=1e-6)
    alone = model.predict(signals[:, 1:], params={"channels": names[1:]})
    pd.testing.assert_frame_equal(both[30:50], alone[30:50])


def test_predict_stages_from_lights_off_to_lights_on(home, of_signals, cohort_folder, tmp_path):
    edf = edfio.read_edf(cohort_folder / "sim000-night1.edf")
    edf.starttime = pd.Timestamp("23:50").time()
    edf.write(tmp_path / "night.edf")
    arguments = ("models:/features-gbt-sim@champion", tmp_path / "night.edf")
    done = somnobench.predict(*arguments, lights_off="23:52", lights_on="0:30", workspace=home)
    assert done.epochs["onset"].tolist() == list(range(120, 2400, 30))
    asleep = done.epochs["onset"][done.epochs["stage"] != "W"]
    assert done.summary["sleep_latency"][0] == (asleep.min() - 120) / 60
    assert done.summary["efficiency"][0] == len(asleep) / 76
    with pytest.raises(InputError, match=r"--lights-off is '22.30'. Give a time of day"):
        somnobench.predict(*arguments, lights_off="22.30", workspace=home)
