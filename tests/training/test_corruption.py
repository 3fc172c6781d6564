import numpy as np
import pytest
import torch
from scipy import signal

from somnobench.training.augment import augment, blank_channel, blank_span, distort, notch
from somnobench_models.recipe import published_recipe


@pytest.fixture
def random():
    torch.manual_seed(0)
    return np.random.default_rng(0)


@pytest.mark.parametrize("centre", [1.5, 12.0, 31.0])
def test_the_notch_is_scipys(random, centre):
    x = random.standard_normal(3000)
    expected = signal.lfilter(*signal.iirnotch(centre, centre / 2, fs=100), x)
    found = notch(torch.tensor(x, dtype=torch.float32), torch.tensor(centre), 100)
    np.testing.assert_allclose(found, expected, atol=2e-3)


def test_one_epoch_in_64_escapes_all_six_distortions(random):
    x = torch.randn(4000, 1, 1, 300)
    untouched = (distort(x, 0.5, random, scaled=False) == x).all(-1)
    assert untouched.float().mean() == pytest.approx(1 / 64, abs=0.006)


@pytest.mark.parametrize(("scaled", "largest"), [(False, 10), (True, 0.4)])
def test_offsets_are_in_microvolts(random, scaled, largest):
    silence = torch.zeros(200, 1, 1, 3000)
    offsets = distort(silence, 1, random, scaled).median(-1).values
    assert offsets.abs().max() == pytest.approx(largest, rel=0.05)


def test_a_blank_span_is_one_stretch_of_all_channels(random):
    x = 3 + torch.randn(400, 4, 2, 500)
    blanked = blank_span(x, 0.5, random)
    changed = (blanked != x).transpose(1, 2).flatten(2)
    assert torch.equal(changed[:, 0], changed[:, 1])
    assert changed[:, 0].int().diff().abs().sum(1).max() == 2
    shares = changed[:, 0].float().mean(1)
    assert (shares > 0).float().mean() == pytest.approx(0.5, abs=0.07)
    assert 0.25 < shares.max() <= 0.331 and shares[shares > 0].median() < 0.03
    assert (blanked[blanked != x] - 3).abs().max() < 0.15


def test_one_channel_goes_blank_but_never_the_only_one(random):
    x = torch.randn(100, 3, 2, 50)
    changed = (blank_channel(x, 1, random) != x).all(3).all(1)
    assert (changed.sum(1) == 1).all() and 35 < changed[:, 0].sum() < 65
    assert torch.equal(blank_channel(x[:, :, :1], 1, random), x[:, :, :1])


def usleeps(**settings):
    return published_recipe("usleep").changed(settings).phases["main"]


def test_usleeps_blank_span_wraps_so_that_each_sample_is_as_likely_to_go(random):
    x = torch.randn(6000, 2, 1, 100)
    changed = (augment(x, usleeps(blank=1), random) != x).flatten(1).float()
    mean_share = (0.33 - 0.001) / np.log(0.33 / 0.001)  # of a log-uniform distribution
    np.testing.assert_allclose(changed.mean(0), mean_share, atol=0.012)
    assert (changed != changed.roll(1, 1)).sum(1).max() == 2  # one stretch, on a circle


def test_usleeps_blank_channel_lies_about_its_own_mean(random):
    levels = torch.tensor([[-5.0], [9.0]])
    x = levels + torch.randn(50, 3, 2, 500)
    blanked = augment(x, usleeps(blank=0, blank_channel=1), random)
    assert (blanked != x).float().mean() == pytest.approx(0.5, abs=0.01)
    assert (blanked - levels)[blanked != x].abs().max() < 0.15
