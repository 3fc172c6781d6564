import numpy as np
import pytest

from somnobench.evaluation.metrics import accuracy
from somnobench.training.nights import Night, Nights
from somnobench.training.phases import group_confusions, held_out_confusion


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
