"""Whether runs differ or are equal: two, several against a baseline, or all against the best."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy.special import stdtr

from somnobench.evaluation.metrics import ALPHA, MIN_SUBJECTS, t_quantile, variance_of_mean
from somnobench_dashboards.verdicts import EQUAL_WITHIN

Scope = Literal["recipes", "weights"]
WILD_LUCK = 0.1  # a standard deviation between fits that only a failing recipe reaches
_FREEDOM_FOR_WILD = 3
_SMALLEST_P = 1e-30
_TOLERANCE = 1e-8


Outcome = Literal["differs", "equal", "undecided"]
SMALLEST_GAP = EQUAL_WITHIN / 2  # that is worth more seeds or subjects
MOST_SEEDS = 10  # that are advised before more subjects are
_SEED_COUNTS = (3, 5, 10, 20, 50, 100, 300, 1000)
_FOR_POWER = 0.84  # standard errors beyond the margin, which show a gap four times in five
_ROUNDING = 1e-12


# How far the difference of two scores strays by chance: from the subjects, and from training.
# Subjects who were scored by one fit share its luck, so more subjects do not average that luck
# away. Only more fits do: other seeds, or other folds if each has a seed of its own.


@dataclass(frozen=True)
class RunScores:
    """A recipe's scores on one benchmark, and how its fits were laid out."""

    values: np.ndarray  # (seeds, subjects), from `pseudovalues`
    folds: tuple[int, ...] = ()  # of each subject, from 0; empty if they are not known
    first_seed: int = 0
    fold_seeds: bool = True  # False if all folds began from one seed, and may share its luck

    @property
    def independent_folds(self) -> bool:
        return self.fold_seeds and any(self.folds)

    @cached_property
    def score(self) -> float:
        return float(self.values.mean())

    @property
    def seeds(self) -> int:
        return len(self.values)

    @property
    def seed_numbers(self) -> range:
        return range(self.first_seed, self.first_seed + self.seeds)

    @property
    def subjects(self) -> int:
        return self.values.shape[1]


class Part(NamedTuple):
    """A share of the variance, and the degrees of freedom that it was estimated with."""

    variance: float
    freedom: float
    fits: int = 0  # of each run, if it is the variance between them

    def squared_margin(self, alpha: float) -> float:
        """With two or three fits, t is so large that no gap at all might pass.

        So a milder t is allowed, at the price of adding wild luck to what the fits have shown.
        """
        usual = t_quantile(self.freedom, alpha) ** 2 * self.variance
        if not self.fits:
            return usual
        at_worst = self.variance + 2 * WILD_LUCK**2 / self.fits
        return min(usual, t_quantile(self.freedom + _FREEDOM_FOR_WILD, alpha) ** 2 * at_worst)


@dataclass(frozen=True)
class Noise:
    """The variance of a difference, seen in two ways. The one with the wider margin counts."""

    by_subject: Part  # as if the weights were given
    parts: tuple[Part, ...] = ()  # add up to all of it; empty if training was not repeated
    lasting: tuple[Part, ...] = ()  # what more seeds would leave
    training: float = 0  # the variance that they would shrink
    fits_per_seed: int = 1  # that have a luck of their own

    @property
    def variance(self) -> float:
        return max(self.by_subject.variance, sum(part.variance for part in self.parts))

    def margin(self, alpha: float = ALPHA) -> float:
        """A difference beyond this has a p-value below `alpha`."""
        return max(_margin([self.by_subject], alpha), _margin(self.parts, alpha))

    def p_value(self, difference: float) -> float:
        over_subjects = _p_value([self.by_subject], difference)
        return max(over_subjects, _p_value(self.parts, difference))

    def surer(self, factor: float) -> "Noise":
        """The same, had it been estimated from `factor` times as much."""
        by_subject, *parts = (
            part._replace(freedom=part.freedom * factor) for part in (self.by_subject, *self.parts)
        )
        return replace(self, by_subject=by_subject, parts=tuple(parts))


def _margin(parts: Sequence[Part], alpha: float) -> float:
    """Each part brings its own t (Banerjee). One pooled t is too sure with two or three seeds."""
    return math.sqrt(sum(part.squared_margin(alpha) for part in parts))


def _p_value(parts: Sequence[Part], difference: float) -> float:
    """The level at which the margin just reaches the difference."""
    freedoms = [part.freedom for part in parts if part.variance > 0]
    if not freedoms:
        return float(difference == 0)
    t = abs(difference) / math.sqrt(sum(part.variance for part in parts))
    lowest = max(2 * float(stdtr(max(freedoms) + _FREEDOM_FOR_WILD, -t)), _SMALLEST_P)
    highest = max(2 * float(stdtr(min(freedoms), -t)), _SMALLEST_P)

    def overshoot(log_p: float) -> float:
        return math.log(_margin(parts, math.exp(log_p)) / abs(difference))

    if highest == 1 or overshoot(math.log(highest)) > -_TOLERANCE:
        return highest
    if overshoot(math.log(lowest)) <= 0:
        return lowest
    from scipy.optimize import brentq  # slow to import, and often not needed

    return math.exp(brentq(overshoot, math.log(lowest), math.log(highest), xtol=_TOLERANCE))


def _effective_count(sizes: np.ndarray) -> float:
    """The number of equal groups that would tell as much as these."""
    return float(sizes.sum() ** 2 / (sizes**2).sum())


def _between_folds(differences: np.ndarray, folds: np.ndarray) -> Part:
    """The jackknife that leaves out a fold at a time. It sees all that a fold's subjects share."""
    sizes = np.bincount(folds)
    sums = np.bincount(folds, differences - differences.mean())
    shifts = sums / (len(folds) - sizes)
    variance = (len(sizes) - 1) / len(sizes) * float((shifts**2).sum())
    return Part(variance, max(1, _effective_count(sizes) - 1), fits=len(sizes))


def _luck_of_seeds(first: RunScores, second: RunScores) -> np.ndarray:
    """(seeds of either run, subjects): how far each seed moved the difference.

    A seed that both runs have is one row, so the luck that they share cancels.
    """
    numbers = sorted({*first.seed_numbers, *second.seed_numbers})
    luck = np.zeros((len(numbers), first.subjects))
    for sign, run in ((1, first), (-1, second)):
        rows = [numbers.index(number) for number in run.seed_numbers]
        deviations = run.values - run.values.mean(0)
        luck[rows] += sign * deviations / math.sqrt(run.seeds * (run.seeds - 1))
    return luck


def _between_seeds(luck: np.ndarray, fits: np.ndarray, seeds: int) -> Part:
    """`fits` groups the subjects who share a seed's luck."""
    sums = np.array([np.bincount(fits, row) for row in luck])
    variance = float((sums**2).sum()) / len(fits) ** 2
    sizes = np.bincount(fits)
    return Part(variance, _effective_count(sizes) * (seeds - 1), fits=len(sizes) * seeds)


def scope_of(first: RunScores, second: RunScores) -> Scope:
    """A verdict is on recipes if both were trained more than once, with other seeds."""
    several_seeds = first.seeds > 1 and second.seeds > 1
    independent_folds = first.independent_folds and second.independent_folds
    return "recipes" if several_seeds or independent_folds else "weights"


def noise_between(first: RunScores, second: RunScores) -> Noise:
    """Both runs must score the same subjects, two or more, in the same order and the same folds."""
    differences = first.values.mean(0) - second.values.mean(0)
    by_subject = Part(float(variance_of_mean(differences)), first.subjects - 1)
    if scope_of(first, second) == "weights":
        return Noise(by_subject, lasting=(by_subject,))

    folds = np.array(first.folds or second.folds, int)
    seeds = min(first.seeds, second.seeds)
    if seeds == 1:
        by_fold = _between_folds(differences, folds)
        # A few folds can hide about this much, which would show once there were more subjects.
        hidden = by_subject.variance / math.sqrt(by_fold.freedom)
        return Noise(
            by_subject,
            parts=(by_fold,),
            lasting=(by_subject,),
            training=max(hidden, by_fold.variance - by_subject.variance),
            fits_per_seed=int(folds.max()) + 1,
        )

    independent_folds = first.independent_folds and second.independent_folds
    fits = folds if independent_folds else np.zeros(first.subjects, int)
    luck = _luck_of_seeds(first, second)
    by_seed = _between_seeds(luck, fits, seeds)
    # What a seed does to single subjects is in `by_seed` and `by_subject`, and must count once.
    in_both = float(variance_of_mean(luck).sum())
    parts = [by_seed, Part(max(0, by_subject.variance - in_both), by_subject.freedom)]
    if folds.any():
        # A fold's training subjects may suit one recipe, whatever the seed.
        by_fold = _between_folds(differences, folds)
        explained = sum(part.variance for part in parts)
        parts.append(by_fold._replace(variance=max(0, by_fold.variance - explained)))
    return Noise(
        by_subject,
        parts=tuple(parts),
        lasting=tuple(parts[1:]),
        training=by_seed.variance,
        fits_per_seed=int(fits.max()) + 1,
    )


@dataclass(frozen=True)
class SampleSize:
    """About what it would take, in all, to show a true gap of this size four times in five."""

    gap: float
    seeds: int
    subjects: int


@dataclass(frozen=True)
class Verdict:
    """One run minus another. With too few subjects, `ci` and `p_value` are NaN."""

    difference: float
    ci: tuple[float, float]  # of this pair alone
    p_value: float  # corrected for the other comparisons that were made with it
    scope: Scope
    outcome: Outcome  # for `scope`
    of_weights: Outcome  # for these trained weights, as if training had no noise
    # It does not differ, nor are its weights further off than the luck of training takes them.
    tied: bool
    to_settle: SampleSize | None  # of an undecided one

    def columns(self) -> dict[str, Any]:
        """What every table with verdicts holds."""
        return {
            "p_value": self.p_value,
            "scope": self.scope,
            "verdict": self.outcome,
            "weights_verdict": self.of_weights,
            "to_settle": dict(vars(self.to_settle)) if self.to_settle else None,
        }


def holm(p_values: Sequence[float] | np.ndarray) -> np.ndarray:
    """P-values corrected for their number."""
    values = np.asarray(p_values, float)
    order = values.argsort()
    scaled = values[order] * np.arange(len(values), 0, -1)
    corrected = np.empty_like(values)
    corrected[order] = np.maximum.accumulate(scaled).clip(max=1)
    return corrected


@dataclass(frozen=True)
class _Pair:
    difference: float
    noise: Noise
    scope: Scope
    seeds: int
    subjects: int

    @property
    def p_value(self) -> float:
        return self.noise.p_value(self.difference)

    @property
    def as_weights(self) -> "_Pair":
        return replace(self, noise=Noise(self.noise.by_subject), scope="weights")

    def outcome(self, p_value: float, alpha: float) -> Outcome:
        """Equal takes an interval, at the level `alpha`, that holds no gap worth having."""
        if p_value < ALPHA:
            return "differs"
        widest_gap = abs(self.difference) + self.noise.margin(alpha)
        return "equal" if widest_gap < EQUAL_WITHIN else "undecided"

    def settlement(self, alpha: float) -> SampleSize:
        """More seeds where a few will do. Otherwise seeds and subjects share the room."""
        gap = max(abs(self.difference), SMALLEST_GAP)
        room = gap**2

        def taken_by(variance: float, freedom: float) -> float:
            return (t_quantile(freedom, alpha) + _FOR_POWER) ** 2 * variance

        by_subjects = sum(taken_by(part.variance, part.freedom) for part in self.noise.lasting)
        of_one_seed = self.noise.training * self.seeds
        counts = [self.seeds, *(count for count in _SEED_COUNTS if count > self.seeds)]
        by_seeds = {
            seeds: taken_by(of_one_seed / seeds, self.noise.fits_per_seed * (seeds - 1))
            for seeds in counts
            if seeds >= _SEED_COUNTS[0]
        }
        for seeds, taken in by_seeds.items():
            if self.seeds < seeds <= MOST_SEEDS and taken + by_subjects <= room:
                return SampleSize(gap, seeds, self.subjects)
        seeds = next((n for n, taken in by_seeds.items() if taken <= room / 2), counts[-1])
        growth = by_subjects / max(room / 2, room - by_seeds[seeds])
        return SampleSize(gap, seeds, math.ceil(self.subjects * max(1, growth)))


def _pair(first: RunScores, second: RunScores) -> _Pair:
    difference = first.score - second.score
    return _Pair(
        difference=difference if abs(difference) > _ROUNDING else 0.0,
        noise=noise_between(first, second),
        scope=scope_of(first, second),
        seeds=min(first.seeds, second.seeds),
        subjects=first.subjects,
    )


def undecided(first: RunScores, second: RunScores) -> Verdict:
    return Verdict(
        difference=first.score - second.score,
        ci=(np.nan, np.nan),
        p_value=np.nan,
        scope=scope_of(first, second),
        outcome="undecided",
        of_weights="undecided",
        tied=True,
        to_settle=None,
    )


def _judge(
    pairs: Sequence[_Pair],
    corrected: Callable[[Sequence[_Pair]], np.ndarray],
    comparisons: int,
) -> list[Verdict]:
    """`corrected` gives the p-values of pairs, allowing for so many `comparisons`."""
    weights = [pair.as_weights for pair in pairs]
    verdicts = []
    for pair, p_value, given, p_given in zip(
        pairs, corrected(pairs), weights, corrected(weights), strict=True
    ):
        outcome = pair.outcome(p_value, ALPHA / comparisons)
        of_weights = given.outcome(p_given, ALPHA / comparisons)
        least_gap = abs(pair.difference) - given.noise.margin()
        far_off = of_weights == "differs" and least_gap > WILD_LUCK
        margin = pair.noise.margin()
        verdict = Verdict(
            difference=pair.difference,
            ci=(pair.difference - margin, pair.difference + margin),
            p_value=float(p_value),
            scope=pair.scope,
            outcome=outcome,
            of_weights=of_weights,
            tied=outcome != "differs" and not far_off,
            to_settle=pair.settlement(ALPHA / comparisons) if outcome == "undecided" else None,
        )
        verdicts.append(verdict)
    return verdicts


def judge_against(
    runs: Sequence[RunScores], baseline: RunScores, picked_from: int = 1
) -> list[Verdict]:
    """Each run minus the baseline, with Holm's correction.

    `picked_from` counts the candidates of which a run was chosen as the best, on these very scores.
    """
    if baseline.subjects < MIN_SUBJECTS:
        return [undecided(run, baseline) for run in runs]

    def corrected(pairs: Sequence[_Pair]) -> np.ndarray:
        return holm([picked_from * pair.p_value for pair in pairs])

    return _judge([_pair(run, baseline) for run in runs], corrected, picked_from * len(runs))


def judge_ranking(best: RunScores, others: Sequence[RunScores]) -> list[Verdict]:
    """Each other run minus the best, allowing for its having been picked on the same scores.

    Any two runs could have come first and last, so the correction is for all pairs. A few folds
    tell a pair's noise too roughly for so strict a level, so the pairs lend each other degrees of
    freedom. In return none counts as quieter than the typical pair, and each must also pass
    Holm's correction on its own noise.
    """
    if best.subjects < MIN_SUBJECTS or not others:
        return [undecided(run, best) for run in others]
    count = len(others)
    all_pairs = count * (count + 1) // 2
    # Every pair holds the best run's noise, so their variances correlate by a quarter.
    lent = count / (1 + (count - 1) / 4)

    def corrected(pairs: Sequence[_Pair]) -> np.ndarray:
        noises = sorted((pair.noise for pair in pairs), key=lambda noise: noise.variance)
        typical = noises[count // 2]
        alone = holm([pair.p_value for pair in pairs])
        together = np.ones(count)
        for place in np.flatnonzero(alone < 1).tolist():
            pair = pairs[place]
            noise = pair.noise if pair.noise.variance >= typical.variance else typical
            together[place] = all_pairs * noise.surer(lent).p_value(pair.difference)
        return np.maximum(alone, together).clip(max=1)

    return _judge([_pair(run, best) for run in others], corrected, all_pairs)
