import numpy as np
import scipy
import torch

from somnobench_models.blocks.gabor import GaborPowers
from somnobench_models.preprocessing.views import compute_view
from somnobench_models.settings import View

SPECTRUM = View(scale="spectrum")


def night(seed=0):
    return np.random.default_rng(seed).standard_normal((40, 1, 3000)).astype(np.float32)


def filtered(signals, pole):
    return scipy.signal.lfilter([1], [1, -pole], signals.ravel()).reshape(signals.shape)


def band_powers(signals):
    hertz, power = scipy.signal.welch(signals, 100, nperseg=400)
    bands = [(2, 4), (4, 8), (8, 16), (16, 30)]
    return np.log([power[..., (low <= hertz) & (hertz < high)].mean(-1) for low, high in bands])


def test_whitening_takes_out_an_amplifiers_colour_and_keeps_what_sets_an_epoch_apart():
    signals = night()
    signals[7] += 0.5 * np.sin(2 * np.pi * 13 * np.arange(3000) / 100)
    plain = band_powers(compute_view(SPECTRUM, signals, 100))
    coloured = 80 * filtered(signals, 0.9)
    assert np.ptp(band_powers(coloured).mean((1, 2))) > 3
    assert np.abs(band_powers(compute_view(SPECTRUM, coloured, 100)) - plain).max() < 0.15
    assert plain[2, :, 0].argmax() == 7


def test_whitening_ignores_flat_epochs_and_leaves_a_flat_night_flat():
    signals = filtered(night(), 0.9)
    with_gap = np.concatenate([signals, np.zeros((60, 1, 3000))])
    own, amid = (
        band_powers(compute_view(SPECTRUM, each, 100)[:39]) for each in (signals, with_gap)
    )
    assert np.abs(own - amid).max() < 0.15
    assert not compute_view(SPECTRUM, np.zeros((3, 1, 3000), np.float32), 100).any()


def test_a_gabor_filter_gives_the_power_of_a_sine_at_its_centre():
    bank = GaborPowers(sfreq=100, filters=16, tokens=3)
    for index in (3, 8, 14):
        hertz = bank.root_centre[index].detach() ** 2
        sine = 4 * torch.sin(2 * torch.pi * hertz * torch.arange(3000) / 100)
        whole = bank(sine.view(1, 1, -1))[0, 16:, 0].exp()
        assert whole.argmax() == index
        assert torch.isclose(whole[index], torch.tensor(4.0**2 / 4), rtol=0.02)
