"""Bias and limits of agreement between a model's and a scorer's values for the same nights.

The subject is the unit: each weighs the same and gives one degree of freedom, however many nights
and seeds it has. The limits are those of one night, staged by one trained model.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, stdtr

from somnobench.evaluation.metrics import ALPHA, MIN_SUBJECTS, t_quantile

REACH = 1.96  # standard deviations from the bias to a limit
Ends = tuple[float, float]
_UNKNOWN: Ends = (np.nan, np.nan)
_ROUNDING = 1e-9


@dataclass(frozen=True)
class BlandAltman:
    """Of the model minus the scorer. Intervals and tests are NaN with too few subjects."""

    scorer: float = np.nan  # the mean
    model: float = np.nan
    bias: float = np.nan
    bias_ci: Ends = _UNKNOWN
    sd: float = np.nan
    lower: float = np.nan
    lower_ci: Ends = _UNKNOWN
    upper: float = np.nan
    upper_ci: Ends = _UNKNOWN
    # The line of the difference on the scorer's value, and the test of its slope.
    slope: float = np.nan
    slope_ci: Ends = _UNKNOWN
    intercept: float = np.nan
    residual_sd: float = np.nan
    p_value: float = np.nan
    proportional: bool = False
    spread_p_value: float = np.nan  # of the same test on the distances from that line


class _Line(NamedTuple):
    slope: float = np.nan
    intercept: float = np.nan
    ci: Ends = _UNKNOWN
    p_value: float = np.nan


def bland_altman(scorer: np.ndarray, model: np.ndarray, subjects: np.ndarray) -> BlandAltman:
    """Each array has an item for each night and seed. A pair that lacks a value is left out."""
    paired = ~np.isnan(scorer) & ~np.isnan(model)
    if not paired.any():
        return BlandAltman()
    scorer = scorer[paired]
    differences = model[paired] - scorer
    _, owners = np.unique(subjects[paired], return_inverse=True)

    spread = _Spread(differences, owners)
    line = _line(scorer, differences, owners)
    residuals = differences - line.intercept - line.slope * scorer
    level = float(_subject_means(scorer, owners).mean())
    return BlandAltman(
        scorer=level,
        model=level + spread.bias,
        bias=spread.bias,
        bias_ci=spread.bias_ci(),
        sd=spread.sd,
        lower=spread.bias - REACH * spread.sd,
        lower_ci=spread.limit_ci(-1),
        upper=spread.bias + REACH * spread.sd,
        upper_ci=spread.limit_ci(+1),
        slope=line.slope,
        slope_ci=line.ci,
        intercept=line.intercept,
        residual_sd=_Spread(residuals, owners).sd,
        p_value=line.p_value,
        proportional=line.p_value < ALPHA,
        spread_p_value=_line(scorer, np.abs(residuals), owners).p_value,
    )


def _subject_means(values: np.ndarray, owners: np.ndarray) -> np.ndarray:
    return np.bincount(owners, values) / np.bincount(owners)


class _Spread:
    """The mean and the standard deviation of values that come in groups, one for each subject."""

    def __init__(self, values: np.ndarray, owners: np.ndarray) -> None:
        self.means = _subject_means(values, owners)
        self.count = len(self.means)
        self.bias = float(self.means.mean())
        # A subject's mean holds a part of the variance within it, and this is the rest.
        within = _subject_means((values - self.means[owners]) ** 2, owners)
        between = (self.means - self.bias) ** 2 * self.count / max(self.count - 1, 1)
        self.shares = between + within  # their mean is the variance, without bias
        self.sd = float(np.sqrt(self.shares.mean())) if self.count > 1 else np.nan

    def _bias_margin(self) -> float:
        return t_quantile(self.count - 1) * float(self.means.std(ddof=1) / np.sqrt(self.count))

    def bias_ci(self) -> Ends:
        if self.count < MIN_SUBJECTS:
            return _UNKNOWN
        return self.bias - self._bias_margin(), self.bias + self._bias_margin()

    def limit_ci(self, side: int) -> Ends:
        """Joins the intervals of the bias and of the deviation (MOVER). `side` is -1 or +1."""
        if self.count < MIN_SUBJECTS or self.sd < _ROUNDING:
            return self.bias_ci()
        # A few bad nights make the variance less certain than a normal distribution would.
        uncertainty = self.shares.var(ddof=1) / self.count / self.sd**4
        freedom = 2 / max(uncertainty, 2 / (self.count - 1))
        least, most = self.sd * np.sqrt(freedom / chdtri(freedom, [ALPHA / 2, 1 - ALPHA / 2]))
        # Where they lie on one side, the bias and that side's limit err together.
        scale = self.means.std() * self.shares.std()
        covariance = np.mean((self.means - self.bias) * self.shares)
        together = max(0, side * covariance / scale) if scale > _ROUNDING**2 else 0

        def margin(other_sd: float) -> float:
            of_bias = self._bias_margin()
            of_sd = REACH * abs(other_sd - self.sd)
            return float(np.sqrt(of_bias**2 + of_sd**2 + 2 * together * of_bias * of_sd))

        limit = self.bias + side * REACH * self.sd
        low, high = sorted([limit - side * margin(least), limit + side * margin(most)])
        return low, high


def _line(x: np.ndarray, y: np.ndarray, owners: np.ndarray) -> _Line:
    """Least squares with equal weight for each subject, tested by the jackknife over subjects."""
    centre = _subject_means(x, owners).mean()
    x = x - centre
    moments = np.array([_subject_means(term, owners) for term in (x, y, x * x, x * y)])
    count = moments.shape[1]
    slope = float(_slopes(moments.mean(1, keepdims=True))[0])
    intercept = float(_subject_means(y, owners).mean() - slope * centre)
    if count < MIN_SUBJECTS:
        return _Line(slope, intercept)
    left_out = _slopes((moments.sum(1, keepdims=True) - moments) / (count - 1))
    error = float(np.sqrt((count - 1) * left_out.var()))
    if np.isnan(error):  # at most one subject differs from the others in x
        return _Line(slope, intercept)
    # The subjects far from the centre decide the slope, so fewer than all count (Satterthwaite).
    leverage = _subject_means(x * x, owners)
    freedom = min(count - 1, float(leverage.sum() ** 2 / (leverage**2).sum()))
    margin = t_quantile(freedom) * error
    p_value = 2 * float(stdtr(freedom, -abs(slope) / np.maximum(error, _ROUNDING)))
    return _Line(slope, intercept, (slope - margin, slope + margin), p_value)


def _slopes(moments: np.ndarray) -> np.ndarray:
    """From the means of x, y, x squared and x times y. NaN where x does not vary."""
    x, y, squares, products = moments
    variance = squares - x * x
    return (products - x * y) / np.where(variance > _ROUNDING, variance, np.nan)
