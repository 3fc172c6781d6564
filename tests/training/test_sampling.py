import numpy as np
import pytest
import torch

from somnobench.training.augment import augment
from somnobench.training.nights import Night, Nights
from somnobench.training.sampling import draw_spans, make_batch, split_batches
from somnobench.training.trainer import rate_factor
from somnobench_models import Phase, Window

BOUNDS = [(0, 3), (3, 64), (64, 100), (100, 220)]
WINDOWS = [Window(), Window(3, target=1), Window(5, target=4), Window(25), Window(None)]


def nights(seed):
    labels = (
        np.random.default_rng(seed)
        .choice([-1, 0, 1, 2, 4], 220, p=[0.1, 0.2, 0.1, 0.5, 0.1])
        .astype(np.int8)
    )
    everyone = tuple(Night(str(i), str(i), *bounds) for i, bounds in enumerate(BOUNDS))
    return Nights(np.zeros((220, 1)), labels, everyone).of(["0", "1", "3"])


def one_pass(data, window, seed=0, **settings):
    return make_batch(
        data, window, draw_spans(data, window, Phase(**settings), np.random.default_rng(seed))
    )


@pytest.mark.parametrize("sampling", ["natural", "balanced", "transitions"])
@pytest.mark.parametrize("window", WINDOWS, ids=str)
def test_no_window_crosses_a_recording_or_reaches_another_subject(window, sampling):
    for seed in range(10):
        batch = one_pass(nights(seed), window, seed, sampling=sampling)
        night = np.searchsorted([stop for _, stop in BOUNDS], batch.rows, "right")
        assert (night == night[:, :1]).all() and (night != 2).all()
        assert np.isin(np.diff(batch.rows), (0, 1)).all()
        assert (batch.labels >= 0).any(1).all()
        if window.target is None:
            assert (batch.labels[~batch.mask] == -1).all()


@pytest.mark.parametrize("window", WINDOWS, ids=str)
def test_a_natural_pass_reaches_every_scored_epoch(window):
    data = nights(0)
    batch = one_pass(data, window)
    labelled = batch.rows if window.target is None else batch.rows[:, [window.target]]
    assert set(labelled[batch.labels >= 0]) == {row for row in data.rows() if data.labels[row] >= 0}
    assert (data.labels[labelled] == batch.labels)[batch.labels >= 0].all()


def test_oversampling_evens_out_the_stages_that_are_present():
    data = nights(0)
    most = (data.labels[data.rows()] == 2).sum()
    assert np.bincount(one_pass(data, Window(), sampling="balanced").labels[:, 0]).tolist() == [
        most,
        most,
        most,
        0,
        most,
    ]


def test_balanced_windows_cover_a_night_that_is_mostly_unscored():
    labels = np.repeat([0, 2, -1], [480, 480, 1920]).astype(np.int8)
    data = Nights(np.zeros((2880, 1)), labels, (Night("a", "a", 0, 2880),))
    batch = one_pass(data, Window(25), sampling="balanced", stride=1)
    assert len(batch.rows) == 2880 and (batch.labels >= 0).any(1).all()


def test_a_lone_last_window_joins_the_batch_before():
    assert [[len(batch) for batch in split_batches(np.arange(n), 4)] for n in (9, 10, 1)] == [
        [4, 5],
        [4, 4, 2],
        [1],
    ]


def test_the_cosine_schedule_is_pytorchs():
    optimizer = torch.optim.SGD([torch.zeros(1)], lr=1)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 20)
    for step in range(20):
        assert rate_factor(Phase(schedule="cosine"), step / 20) == pytest.approx(
            schedule.get_last_lr()[0]
        )
        optimizer.step()
        schedule.step()


def test_steps_and_warm_up_are_shares_of_the_phase():
    phase = Phase(schedule="steps", warmup=0.1, steps=((0.5, 0.1), (0.75, 0.01)))
    assert [rate_factor(phase, done) for done in (0.05, 0.3, 0.6, 0.9)] == [0.5, 1, 0.1, 0.01]


@pytest.mark.parametrize("name", ["shift", "reverse", "jitter", "noise", "erase", "warp", "gain"])
def test_each_augmentation_changes_the_signal_but_keeps_its_rhythm(name):
    x = torch.sin(2 * torch.pi * 5.1 * torch.arange(3000) / 100).repeat(2, 3, 1, 1)
    changed = augment(x, Phase(**{name: 1}), np.random.default_rng(0))
    assert changed.shape == x.shape and not torch.allclose(changed, x, atol=1e-2)
    np.testing.assert_allclose(torch.fft.rfft(changed).abs().argmax(-1) / 30, 5.1, atol=0.8)


@pytest.mark.parametrize("window", WINDOWS[:-1], ids=str)
def test_max_windows_caps_a_pass_and_each_pass_draws_anew(window):
    data = nights(0)
    first, second = (one_pass(data, window, seed, stride=1, max_windows=9) for seed in (0, 1))
    assert len(first.rows) == len(second.rows) == 9
    assert set(first.rows[:, 0]) != set(second.rows[:, 0])
    uncapped = one_pass(data, window)
    assert np.array_equal(one_pass(data, window, max_windows=1000).rows, uncapped.rows)
