"""Filters and references, against MNE and against waves whose answer is known."""

import mne
import numpy as np
import pytest

from somnobench import InputError
from somnobench.data.dataset import load_dataset, load_signals
from somnobench.options import RecipeChoices
from somnobench.studies.recipes import parameters_on, recipe_for_dataset
from somnobench.training.nights import open_view
from somnobench_models.preprocessing.views import compute_view
from somnobench_models.recipe import published_recipe
from somnobench_models.settings import View


def gain(view, hertz, sfreq):
    wave = np.cos(2 * np.pi * hertz * np.arange(150 * sfreq) / sfreq).reshape(5, 1, -1)
    return compute_view(view, wave, sfreq)[2].std() / wave[2].std()


@pytest.mark.parametrize(
    ("view", "sfreq", "stopped", "passed"),
    [
        (View(highpass=0.5), 100, [0.05, 0.2], [1, 10, 40]),
        (View(notch=50), 200, [49.8, 50, 50.2], [1, 47, 53]),
        (View(notch=50), 100, [49.8, 50], [1, 47]),
        (View(notch=60), 100, [], [1, 47]),
        (View(notch=60, sfreq=128), 256, [60], [1, 30]),
        (View(highpass=0.3, lowpass=35), 200, [0.1, 60], [1, 20]),
    ],
)
def test_a_filter_stops_its_band_alone(view, sfreq, stopped, passed):
    assert all(gain(view, hertz, sfreq) < 0.01 for hertz in stopped)
    assert [gain(view, hertz, sfreq) for hertz in passed] == pytest.approx(
        [1] * len(passed), abs=0.01
    )


@pytest.mark.parametrize("reference", ["average", "M1"])
def test_a_reference_gives_what_mne_gives(reference):
    names = ["C3", "EOG left", "C4", "O2", "M1"][: 4 if reference == "average" else 5]
    night = np.random.default_rng(0).normal(size=(2, len(names), 3000))
    kinds = ["eog" if "EOG" in name else "eeg" for name in names]
    raw = mne.io.RawArray(np.hstack(list(night)), mne.create_info(names, 100, kinds), verbose=False)
    raw.set_eeg_reference(reference if reference == "average" else [reference], verbose=False)
    ours = compute_view(View(reference=reference), night, 100, names)
    assert np.allclose(np.hstack(list(ours)), raw.get_data()[:4], atol=1e-5)


def recipe_with(dataset, channels, **view):
    settings = {f"view.{key}": value for key, value in view.items()}
    options = RecipeChoices(channels=channels, settings=settings)
    recipe = recipe_for_dataset(published_recipe("tinysleepnet"), dataset, options)
    parameters_on(dataset, recipe)
    return recipe


def test_training_reads_the_reference_though_it_is_not_among_the_channels(lab):
    dataset = load_dataset(lab.storage, "sim")
    recipe = recipe_with(dataset, ["Pz-Oz"], reference="Fpz-Cz")
    data = open_view(lab.storage, dataset, recipe.view, recipe.channels, dataset.sfreq)
    night = load_signals(lab.storage, dataset.recordings[0])
    assert np.allclose(data.inputs[: len(night)], night[:, [1]] - night[:, [0]])


@pytest.mark.parametrize(
    ("view", "message"),
    [
        ({"reference": "average"}, "needs two EEG channels"),
        ({"reference": "Fpz-Cz"}, "needs another EEG channel"),
        ({"reference": "M1"}, "has no channel 'M1'"),
        ({"highpass": 30, "lowpass": 0.3}, "highpass must be below lowpass"),
        ({"highpass": 50}, "half of the rate"),
    ],
)
def test_what_cannot_be_done_is_refused(lab, view, message):
    with pytest.raises(InputError, match=message):
        recipe_with(load_dataset(lab.storage, "sim"), ["Fpz-Cz"], **view)
