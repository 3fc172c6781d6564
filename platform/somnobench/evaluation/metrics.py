"""Scores from confusion matrices, with the true stages as rows and the predicted as columns.

Leading axes are kept, so many matrices are scored at once.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from somnobench_models.stages import N_STAGES, STAGES

ALPHA = 0.05
MIN_SUBJECTS = 6  # below this, no sign or rank test could reach p < 0.05 either


def confusion(labels: np.ndarray, stages: np.ndarray) -> np.ndarray:
    """Counts over the scored epochs."""
    scored = labels >= 0
    cells = labels[scored].astype(np.int64) * N_STAGES + stages[scored]
    return np.bincount(cells, minlength=N_STAGES**2).reshape(N_STAGES, N_STAGES)


def _ratio(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    return np.divide(part, whole, out=np.zeros(np.shape(part)), where=whole != 0)


def _hits(matrix: np.ndarray) -> np.ndarray:
    return matrix.diagonal(axis1=-2, axis2=-1)


def _macro(values: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    present = matrix.sum(-1) > 0
    return _ratio((values * present).sum(-1), present.sum(-1))


def precision(matrix: np.ndarray) -> np.ndarray:
    return _ratio(_hits(matrix), matrix.sum(-2))


def recall(matrix: np.ndarray) -> np.ndarray:
    return _ratio(_hits(matrix), matrix.sum(-1))


def specificity(matrix: np.ndarray) -> np.ndarray:
    others = matrix.sum((-2, -1))[..., None] - matrix.sum(-1)
    return 1 - _ratio(matrix.sum(-2) - _hits(matrix), others)


def f1(matrix: np.ndarray) -> np.ndarray:
    return _ratio(2 * _hits(matrix), matrix.sum(-1) + matrix.sum(-2))


def accuracy(matrix: np.ndarray) -> np.ndarray:
    return _ratio(_hits(matrix).sum(-1), matrix.sum((-2, -1)))


def macro_f1(matrix: np.ndarray) -> np.ndarray:
    """The mean F1 of the stages present in the labels."""
    return _macro(f1(matrix), matrix)


def kappa(matrix: np.ndarray) -> np.ndarray:
    """Cohen's kappa. It is 0 where labels and predictions are all one stage."""
    total = matrix.sum((-2, -1)).astype(float)
    labelled, predicted = matrix.sum(-1).astype(float), matrix.sum(-2)
    chance = _ratio((labelled * predicted).sum(-1), total**2)
    return _ratio(accuracy(matrix) - chance, 1 - chance)


def macro_gmean(matrix: np.ndarray) -> np.ndarray:
    """The mean of sqrt(recall x specificity) over the stages present in the labels."""
    return _macro(np.sqrt(recall(matrix) * specificity(matrix)), matrix)


Metric = Callable[[np.ndarray], np.ndarray]

METRICS: dict[str, Metric] = {
    "macro_f1": macro_f1,
    "kappa": kappa,
    "accuracy": accuracy,
    "macro_gmean": macro_gmean,
}

OBJECTIVES = ("macro_f1", "kappa", "accuracy")


def all_scores(matrix: np.ndarray) -> dict[str, np.ndarray]:
    """Every metric by name. A stage that is absent from the labels has NaN for its own scores."""
    scores = {name: metric(matrix) for name, metric in METRICS.items()}
    present = matrix.sum(-1) > 0
    for metric in (precision, recall, f1):
        by_stage = np.where(present, metric(matrix), np.nan)
        for code, stage in enumerate(STAGES):
            scores[f"{metric.__name__}_{stage}"] = by_stage[..., code]
    return scores


# The interval of a score, by the jackknife over subjects with Student's t. Results come as
# confusion matrices of the shape (seeds, subjects, 5, 5). A score pools the subjects of each seed,
# then averages the seeds. `verdicts` compares two scores.


class Estimate(NamedTuple):
    """The ends are NaN with fewer than `MIN_SUBJECTS` subjects."""

    value: float
    low: float
    high: float


def pseudovalues(metric: Metric, matrices: np.ndarray) -> np.ndarray:
    """(seeds, subjects) numbers whose mean is each seed's score, and whose spread is its noise.

    They let a pooled score, which is no mean over subjects, be treated as one. Leading axes stay.
    """
    subjects = matrices.shape[-3]
    pooled = matrices.sum(-3, keepdims=True)
    left_out = metric(pooled - matrices)
    influence = left_out.mean(-1, keepdims=True) - left_out
    return metric(pooled) + (subjects - 1) * influence


def variance_of_mean(values: np.ndarray) -> np.ndarray:
    """Along the last axis."""
    return values.var(-1, ddof=1) / values.shape[-1]


@lru_cache(maxsize=256)
def t_quantile(freedom: float, alpha: float = ALPHA) -> float:
    """How many standard errors a two-sided interval reaches."""
    return -float(stdtrit(freedom, alpha / 2))


def intervals(metric: Metric, scores: np.ndarray, values: np.ndarray) -> np.ndarray:
    """(..., 2) ends, from each seed's score (..., seeds) and its `pseudovalues`."""
    subjects = values.shape[-1]
    score = scores.mean(-1)
    if subjects < MIN_SUBJECTS:
        return np.full((*score.shape, 2), np.nan)
    margin = t_quantile(subjects - 1) * np.sqrt(variance_of_mean(values.mean(-2)))
    lowest = -1.0 if metric is kappa else 0.0
    return np.stack([score - margin, score + margin], -1).clip(lowest, 1)


def interval(metric: Metric, matrices: np.ndarray) -> Estimate:
    """The score of these weights with its 95% interval, cut to the metric's range."""
    scores = metric(matrices.sum(1))
    low, high = intervals(metric, scores, pseudovalues(metric, matrices)).tolist()
    return Estimate(float(scores.mean()), low, high)
