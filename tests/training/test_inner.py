import numpy as np
import pytest

from somnobench.evaluation.metrics import accuracy
from somnobench.training.nights import Night, Nights
from somnobench.training.phases import group_confusions, held_out_confusion, is_hopeless


def confusions(hits, epochs=200):
    matrices = np.zeros((*hits.shape, 5, 5), int)
    matrices[..., 0, 0] = hits
    matrices[..., 0, 1] = epochs - hits
    return matrices


def test_the_held_out_score_is_not_flattered_by_picking_among_equal_passes():
    random = np.random.default_rng(0)
    best, held_out = [], []
    for _ in range(300):
        matrices = confusions(random.binomial(200, 0.7, (20, 3)))
        best.append(accuracy(matrices.sum(1)).max())
        held_out.append(accuracy(held_out_confusion(matrices, accuracy)))
    assert np.mean(best) > 0.73
    assert np.mean(held_out) == pytest.approx(0.7, abs=0.004)


def test_the_held_out_score_still_finds_a_pass_that_is_truly_better():
    hits = np.array([[100, 110], [180, 170], [120, 130]])
    assert accuracy(held_out_confusion(confusions(hits), accuracy)) == 350 / 400


@pytest.mark.parametrize(("subjects", "groups"), [(1, 2), (3, 3), (12, 5)])
def test_groups_hold_every_scored_epoch_once(subjects, groups):
    labels = np.random.default_rng(0).integers(-1, 5, 100 * subjects).astype(np.int8)
    nights = tuple(Night(str(n), str(n), 100 * n, 100 * n + 100) for n in range(subjects))
    found = group_confusions(Nights(labels, labels, nights), lambda night: np.zeros(100, np.int8))
    assert len(found) == groups and found.sum((1, 2)).all()
    assert found.sum(0)[:, 0].tolist() == np.bincount(labels[labels >= 0]).tolist()


def first_stop(scores, bar):
    curve = [{"kappa": score - 0.15, "macro_f1": score} for score in scores]
    passes = len(curve)
    for done in range(passes):
        if is_hopeless(curve[:done], passes, "macro_f1", bar, subjects=4):
            return done
    return None


def test_a_curve_that_has_levelled_off_below_the_leader_stops_halfway():
    scores = 0.6 - 0.3 * np.exp(-np.arange(20))
    assert first_stop(scores, bar=0.75) == 10
    assert first_stop(scores, bar=0.61) is None
    assert first_stop(scores[:6], bar=0.75) is None  # too short to judge


@pytest.mark.parametrize("takes_off", [4, 8, 10, 12, 16])
@pytest.mark.parametrize("slowness", [0.3, 1, 3])
def test_a_slow_starter_that_ends_level_with_the_leader_is_kept(takes_off, slowness):
    scores = 0.15 + 0.62 / (1 + np.exp((takes_off - np.arange(20)) / slowness))
    assert first_stop(scores, bar=scores.max()) is None
