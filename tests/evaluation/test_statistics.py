import numpy as np
import pytest
from scipy import stats

from somnobench.evaluation.metrics import METRICS, accuracy, interval

SHARES = np.array([0.2, 0.07, 0.42, 0.13, 0.18])
RECALL = np.array([0.9, 0.5, 0.88, 0.86, 0.84])


def subjects(random, shape):
    """Confusions (*shape, 5, 5). People differ in length of night, stages and difficulty."""
    lengths = random.integers(700, 1300, shape)
    counts = random.multinomial(lengths, random.dirichlet(30 * SHARES, shape))
    ease = random.normal(0, 0.55, (*shape, 1)) + random.normal(0, 0.3, (*shape, 5))
    recall = 1 / (1 + np.exp(-np.log(RECALL / (1 - RECALL)) - ease))
    rows = recall[..., None] * np.eye(5) + (1 - recall[..., None]) * (1 - np.eye(5)) / 4
    return random.multinomial(counts, rows)


@pytest.mark.parametrize("name", ["macro_f1", "kappa", "accuracy"])
def test_intervals_cover_the_truth(name):
    random, metric = np.random.default_rng(0), METRICS[name]
    truth = metric(subjects(random, (100_000,)).sum(0))
    estimates = [interval(metric, cohort) for cohort in subjects(random, (2000, 1, 20))]
    covered = np.mean([estimate.low <= truth <= estimate.high for estimate in estimates])
    print(f"{name}: covered {covered:.2%}")
    assert 0.92 <= covered <= 0.98


def test_with_nights_of_equal_length_accuracy_gives_scipys_interval():
    random = np.random.default_rng(1)
    cells = random.multinomial(500, random.dirichlet(np.eye(5).ravel() * 9 + 1, 12))
    matrices = cells.reshape(1, 12, 5, 5)
    expected = stats.ttest_1samp(accuracy(matrices[0]), 0).confidence_interval()
    assert interval(accuracy, matrices)[1:] == pytest.approx(expected)


def test_seeds_are_averaged_and_do_not_count_as_subjects():
    once = subjects(np.random.default_rng(2), (1, 10))
    assert interval(accuracy, np.concatenate([once] * 3)) == pytest.approx(interval(accuracy, once))


@pytest.mark.parametrize("count", range(1, 8))
def test_a_score_of_fewer_than_six_subjects_has_no_interval(count):
    matrices = subjects(np.random.default_rng(3), (3, count))
    value, low, high = interval(accuracy, matrices)
    assert value == pytest.approx(accuracy(matrices.sum(1)).mean())
    assert np.isnan([low, high]).all() if count < 6 else low < value < high
