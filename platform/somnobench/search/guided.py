"""The default sampler: a Gaussian process, whose advice is weighted towards known good settings.

It maximises expected improvement times prior ** (strength / results), as piBO does (Hvarfner et
al., 2022). So the prior leads at first, and fades as results come in. Optuna's own Gaussian process
would draw the conditional dimensions at random. Where time is the budget, it also divides by a
power of the predicted cost, which falls from 1 to 0 as the time is spent (Lee et al., 2020).
"""

import itertools
import math
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from optuna import Study
from optuna.distributions import BaseDistribution, IntDistribution
from optuna.samplers import BaseSampler
from optuna.trial import FrozenTrial, TrialState
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from scipy.stats import norm
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel
from sklearn.linear_model import Ridge

from somnobench.search.racing import estimate_of, number_of
from somnobench.search.space import Dimension, Label, Params, Space

FAILED = -1.0  # as a score; no metric goes lower
PROPOSALS = 100  # of each kind: near the best so far, near known settings, and anywhere
ELITES = 3
MEMORY = 100  # of the best observations, and again of the latest
WARM_UP = 5  # results; until then it draws near known settings without a model
ROAM_EVERY = 4  # each such sample ignores the known settings and the best so far
ANYWHERE: list[Params] = [{}]  # a centre that fixes nothing
STEP = 0.2  # how far a number moves from its neighbour's, as a share of its range
CHANGED_DIMENSIONS = 2  # in a neighbour, on average
PRIOR_STRENGTH = 2.0
# What the process assumes before it has learnt better. The variance of all results is 1.
NOISE = 0.05
REACH = 0.5  # its length scale, for each root of a dimension
KERNEL_SPREAD = 1.0  # how far the logarithms of both may stray
COST_PENALTY = 0.05  # of the regression that predicts a fit's time
TOO_LONG = 100  # is taken from the merit of a candidate that could not finish


@dataclass(frozen=True)
class Observation:
    params: Params
    score: float | None  # None while it runs
    fit_seconds: float | None = None


class TimeLeft(NamedTuple):
    share: float  # of the budget
    fit_seconds: float = math.inf  # the longest fits with which a candidate can still finish


def _history(study: Study, without: int) -> list[Observation]:
    """A pruned trial counts with the estimate of its whole score."""
    history = []
    for trial in sorted(study.get_trials(deepcopy=False), key=number_of):
        if number_of(trial) == without or trial.user_attrs.get("rejected"):
            continue
        score = trial.values[0] if trial.state == TrialState.COMPLETE else estimate_of(trial)
        score = FAILED if score is None else score
        score = score if trial.state.is_finished() else None
        history.append(Observation(trial.params, score, trial.user_attrs.get("fit_seconds")))
    return history


def _ordered(dimension: Dimension) -> list[Label] | None:
    """Choices that are all numbers, smallest first."""
    numbers = [label for label in dimension.extremes if isinstance(label, int | float)]
    if dimension.range or len(numbers) < len(dimension.extremes):
        return None
    return [*sorted(numbers)]


class _Axis:
    """One dimension as coordinates. Its most distant values lie 1 apart."""

    def __init__(self, dimension: Dimension) -> None:
        self.name = dimension.name
        self.span = dimension.range
        self.ordered = _ordered(dimension)
        self.labels = self.ordered or dimension.extremes
        self.is_line = bool(self.span or self.ordered)

    def position(self, label: Label) -> float:
        """From 0 to 1."""
        if self.span is None:
            return self.labels.index(label) / max(1, len(self.labels) - 1)
        low, high, value = self._warp(self.span.low), self._warp(self.span.high), self._warp(label)
        return (value - low) / (high - low) if high > low else 0.0

    def at(self, position: float) -> Label:
        span = self.span
        if span is None:
            return self.labels[min(int(position * len(self.labels)), len(self.labels) - 1)]
        low, high = self._warp(span.low), self._warp(span.high)
        value = low + position * (high - low)
        value = float(np.exp(value)) if span.log else value
        if span.step:
            value = span.low + round((value - span.low) / span.step) * span.step
        else:
            value = float(f"{value:.3g}")
        value = min(max(value, span.low), span.high)
        return int(value) if isinstance(span, IntDistribution) else value

    def _warp(self, value: Label) -> float:
        assert self.span and isinstance(value, int | float)
        return float(np.log(value)) if self.span.log else value

    def near(self, label: Label, random: np.random.Generator) -> Label:
        if self.span:
            moved = abs(self.position(label) + STEP * random.standard_normal())
            return self.at(max(0.0, 1 - abs(1 - moved)))  # reflected at both ends
        others = [other for other in self.labels if other != label]
        if self.ordered:
            index = self.labels.index(label)
            others = [other for other in others if abs(self.labels.index(other) - index) == 1]
        return others[random.integers(len(others))] if others else label

    def encode(self, samples: Sequence[Params]) -> np.ndarray:
        """(samples, coordinates), centred. A sample that lacks the dimension lies at the centre."""
        width = 1 if self.is_line else len(self.labels)
        points = np.zeros((len(samples), width))
        for row, params in enumerate(samples):
            if self.name not in params:
                continue
            if self.is_line:
                points[row] = self.position(params[self.name]) - 0.5
            else:
                points[row] = -1 / width
                points[row, self.labels.index(params[self.name])] += 1
        return points if self.is_line else points / np.sqrt(2)


class GuidedSampler(BaseSampler):
    """`known` are the settings near which it looks first.

    A draw depends on the study's trials and on `seed_of` the trial's number alone. Asked again
    under the same number, as for a sample that was rejected, it gives its next best.
    """

    def __init__(
        self, space: Space, known: Sequence[Params] = (), seed_of: Callable[[int], int] = int
    ) -> None:
        self.space = space
        self.known = known
        self.seed_of = seed_of
        self.time_left: TimeLeft | None = None
        self._proposals: dict[int, Iterator[Params]] = {}  # for the latest number
        self._drawn: dict[int, Params] = {}  # for the latest of Optuna's trials
        self.axes = {dimension.name: _Axis(dimension) for dimension in space.dimensions}

    def infer_relative_search_space(
        self, study: Study, trial: FrozenTrial
    ) -> dict[str, BaseDistribution]:
        return {}  # that would be the dimensions which every trial has

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        return {}

    def sample_independent(
        self,
        study: Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> Any:
        """All of a trial's values come from one proposal."""
        if trial.number not in self._drawn:
            number = number_of(trial)
            if number not in self._proposals:
                history = _history(study, without=number)
                self._proposals = {number: self._propose(history, self.seed_of(number))}
            self._drawn = {trial.number: next(self._proposals[number])}
        return self._drawn[trial.number][param_name]

    def _propose(self, history: Sequence[Observation], seed: int) -> Iterator[Params]:
        """Samples, the most promising first. Those that were tried already come last."""
        random = np.random.default_rng(seed)
        scored = [observation for observation in history if observation.score is not None]
        scored.sort(key=_rank_key)
        elites = [observation.params for observation in scored[:ELITES]]
        warming_up = len(scored) < WARM_UP
        tried = [observation.params for observation in history]
        if len(history) % ROAM_EVERY == ROAM_EVERY - 1:
            samples = self._draw(ANYWHERE, random)
            untried = [params for params in samples if params not in tried]
            samples = _in_rarest_branch(untried or samples, tried)
        elif warming_up:
            samples = self._draw(self.known or ANYWHERE, random)
        else:
            samples = self._draw(elites, random)
            samples += self._draw(self.known, random)
            samples += self._draw(ANYWHERE, random)

        new = [params for params in samples if params not in tried]
        if new and not warming_up:
            merit = self._merit(new, history, len(scored))
            new = [new[index] for index in np.argsort(-merit, kind="stable")]
        yield from new
        yield from itertools.cycle(samples)

    def _draw(self, centres: Sequence[Params], random: np.random.Generator) -> list[Params]:
        if not centres:
            return []
        picks = random.integers(len(centres), size=PROPOSALS)
        return [self._neighbour(centres[pick], random) for pick in picks]

    def _neighbour(self, centre: Params, random: np.random.Generator) -> Params:
        """What the centre lacks is drawn from its whole range."""
        chance = min(0.5, CHANGED_DIMENSIONS / max(1, len(centre)))

        def draw(dimension: Dimension) -> Label:
            axis = self.axes[dimension.name]
            if dimension.name not in centre:
                return axis.at(random.random())
            label = centre[dimension.name]
            return axis.near(label, random) if random.random() < chance else label

        return self.space.sample(draw)

    def _encode(self, samples: Sequence[Params]) -> np.ndarray:
        return np.hstack([axis.encode(samples) for axis in self.axes.values()])

    def _merit(
        self, samples: Sequence[Params], history: Sequence[Observation], results: int
    ) -> np.ndarray:
        """The logarithm of expected improvement times the faded prior."""
        points = self._encode(samples)
        merit = np.log(self._improvement(points, _most_telling(history)) + 1e-12)
        if self.known:
            distance = cdist(points, self._encode(self.known), "sqeuclidean").min(1)
            merit -= distance * PRIOR_STRENGTH / results
        timed = [observation for observation in history if observation.fit_seconds]
        if self.time_left and timed:
            log_seconds = self._log_seconds(points, timed)
            merit -= self.time_left.share * log_seconds
            merit -= TOO_LONG * (np.exp(log_seconds) > self.time_left.fit_seconds)
        return merit

    def _log_seconds(self, points: np.ndarray, timed: Sequence[Observation]) -> np.ndarray:
        """Of a fit. Each setting is taken to multiply its time."""
        seen = self._encode([observation.params for observation in timed])
        seconds = np.array([observation.fit_seconds for observation in timed], float)
        return Ridge(COST_PENALTY).fit(seen, np.log(seconds)).predict(points)

    def _improvement(self, points: np.ndarray, history: Sequence[Observation]) -> np.ndarray:
        scores = np.array([observation.score for observation in history], float)
        ended = ~np.isnan(scores)
        # Those that still run count as average, which sends parallel workers to different places.
        targets = np.zeros(len(scores))
        targets[ended] = _evened(scores[ended])
        seen = self._encode([observation.params for observation in history])
        dimensions = np.mean([max(1, len(observation.params)) for observation in history])
        process = _fit_process(seen, targets, float(dimensions))
        best = process.predict(seen).max()
        mean, deviation = process.predict(points, return_std=True)
        noise = process.kernel_.k2.noise_level
        deviation = np.sqrt(np.maximum(deviation**2 - noise, 1e-9))  # of the true score
        gain = (mean - best) / deviation
        return deviation * (gain * norm.cdf(gain) + norm.pdf(gain))


def _most_telling(history: Sequence[Observation]) -> Sequence[Observation]:
    """The best, and the latest. The cost of the process grows with the cube of their number."""
    by_score = sorted(range(len(history)), key=lambda index: _rank_key(history[index]))
    latest = range(len(history))[-MEMORY:]
    return [history[index] for index in sorted({*by_score[:MEMORY], *latest})]


def _rank_key(observation: Observation) -> float:
    """Sorts the best first, and those that still run last."""
    return np.inf if observation.score is None else -observation.score


def _in_rarest_branch(samples: list[Params], tried: Sequence[Params]) -> list[Params]:
    """Those in the branch that has had the fewest tries for its size.

    A branch is a set of dimensions that apply together. One unlucky draw must not write it off.
    """
    tries = Counter(frozenset(params) for params in tried)
    coverage = [tries[frozenset(params)] / len(params) for params in samples]
    least = min(coverage)
    return [params for params, covered in zip(samples, coverage, strict=True) if covered == least]


def _evened(scores: np.ndarray) -> np.ndarray:
    """Standardised, with the low end compressed, so that a diverged fit does not hide the rest."""
    gaps = scores.max() - scores
    compressed = -np.log(gaps + np.median(gaps) + 1e-6)
    return (compressed - compressed.mean()) / (compressed.std() + 1e-9)


def _fit_process(
    seen: np.ndarray, targets: np.ndarray, dimensions: float
) -> GaussianProcessRegressor:
    """It learns how much each coordinate matters, and how noisy the results are."""
    reach = np.full(seen.shape[1], REACH * np.sqrt(dimensions))
    kernel = ConstantKernel(1.0) * Matern(reach, nu=2.5) + WhiteKernel(NOISE)
    process = GaussianProcessRegressor(kernel, optimizer=_most_probable)
    with warnings.catch_warnings(action="ignore"):
        return process.fit(seen, targets)


def _most_probable(
    objective: Callable[[np.ndarray], tuple[float, np.ndarray]],
    start: np.ndarray,
    bounds: np.ndarray,
) -> tuple[np.ndarray, float]:
    """The logarithms of the kernel's settings, under a normal prior about `start`.

    Without the prior, a few results would be fitted perfectly and mean nothing.
    """

    def penalised(settings: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = objective(settings)
        away = (settings - start) / KERNEL_SPREAD
        return value + away @ away / 2, gradient + away / KERNEL_SPREAD

    found = minimize(
        penalised, start, jac=True, bounds=bounds, method="L-BFGS-B", options={"maxiter": 6}
    )
    return found.x, found.fun
