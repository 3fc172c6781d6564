"""Racing: a candidate stops once its subjects so far show that it will hardly beat the leader."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from somnobench.evaluation.metrics import METRICS, Metric
from somnobench.records.run import Entry
from somnobench.studies.plan import Plan
from somnobench.training.stored import Fit, load_fit

FEWEST_SUBJECTS = 3
RISK = 0.25  # of stopping a winner at one look, times the root of the number of looks
TRAINING_NOISE = 0.005  # in the gap on one fit, which the spread over its subjects cannot show
NEGLIGIBLE = 0.002  # a lead that is not worth the remaining fits
MEMBER_GAP = 0.01  # a candidate this far behind the leader still helps an ensemble


def handicap_for(finished: int, ensemble: int) -> float:
    """Until there are enough finished candidates for an ensemble, coming close is enough."""
    return MEMBER_GAP if finished < ensemble else 0


@dataclass(frozen=True)
class Standing:
    """A candidate beside the leader, on the fits that it has had so far."""

    own: np.ndarray  # (subjects, 5, 5)
    leader: np.ndarray  # on the same subjects and seeds
    fits: int
    all_fits: int
    metric: Metric

    @property
    def gap(self) -> float:
        return float(self.metric(self.own.sum(0)) - self.metric(self.leader.sum(0)))

    def cannot_win(self, handicap: float = 0) -> bool:
        if len(self.own) < FEWEST_SUBJECTS:
            return False
        risk = RISK / np.sqrt(self.all_fits)
        errors = stdtrit(len(self.own) - 1, 1 - risk)  # Student's t
        return self.gap + handicap + errors * self._error() < NEGLIGIBLE

    def _error(self) -> float:
        """Of the gap so far, as a forecast of the gap on all fits. It is 0 once none remain."""
        subjects = len(self.own)
        own_without_each = self.metric(self.own.sum(0) - self.own)
        leader_without_each = self.metric(self.leader.sum(0) - self.leader)
        jackknife = (subjects - 1) * np.var(own_without_each - leader_without_each)
        variance = jackknife + TRAINING_NOISE**2 / self.fits
        unseen = 1 - self.fits / self.all_fits
        return float(np.sqrt(variance * unseen))


def best_of(candidates: Mapping[int, Entry], max_params: int | None) -> Entry | None:
    """The finished candidate with the best validation score. A tie goes to the earlier."""
    finished = [candidates[number] for number in sorted(candidates) if candidates[number].complete]
    allowed = [entry for entry in finished if within_limit(entry.cost, max_params)]
    return max(allowed, key=lambda entry: entry.validation[entry.metric], default=None)


def within_limit(cost: Mapping[str, float], max_params: int | None) -> bool:
    return not max_params or cost["parameters"] <= max_params


class Race:
    def __init__(self, plan: Plan, candidates: Mapping[int, Entry]) -> None:
        self.plan = plan
        self.candidates = candidates
        self.max_params = plan.study.definition.max_params
        self._fits: dict[str, Fit] = {}  # of leaders, by key

    @property
    def leader(self) -> Entry | None:
        return best_of(self.candidates, self.max_params)

    @property
    def handicap(self) -> float:
        finished = sum(entry.complete for entry in self.candidates.values())
        return handicap_for(finished, self.plan.study.ensemble)

    def estimate(self, gap: float) -> float | None:
        """The whole score of a candidate that keeps this gap to the leader."""
        leader = self.leader
        return leader.validation[leader.metric] + gap if leader else None

    def bars(self, entry: Entry) -> dict[str, float]:
        """For each fit of `entry`, by key: the leader's best inner validation score in its own."""
        leader = self.leader
        if leader is None:
            return {}
        bars = {}
        for key, leaders_key in zip(entry.fits, leader.fits, strict=True):
            fit = self._fit(leaders_key)
            is_trained = bool(fit.last_phase.curve)  # frozen weights are only scored
            if (
                is_trained and fit.spec.split.inner
            ):  # without them, no fit is stopped between passes
                bars[key] = max(point[entry.metric] for point in fit.last_phase.curve)
        return bars

    def standing(self, entry: Entry, fits: Sequence[Fit]) -> Standing | None:
        """Beside the leader. Until one has finished, beside the best that has come as far."""
        if leader := self.leader:
            theirs = [self._fit(leader.fits[entry.fits.index(fit.key)]) for fit in fits]
        else:
            theirs = self._front_runner(entry, len(fits))
        if not theirs:
            return None
        return Standing(
            own=_by_subject(fits),
            leader=_by_subject(theirs),
            fits=len(fits),
            all_fits=len(entry.fits),
            metric=METRICS[entry.metric],
        )

    def _front_runner(self, entry: Entry, count: int) -> list[Fit]:
        """The first `count` fits of the best other candidate that is still running, if any."""
        running = [each for each in self.candidates.values() if not each.ended]
        rivals = [each for each in running if each is not entry and len(each.steps) >= count]
        for rival in sorted(rivals, key=lambda each: -each.steps[count - 1]):
            fits = list(self.plan.work[rival.id].fits.values())[:count]
            if within_limit(fits[0].cost, self.max_params):
                return fits
        return []

    def _fit(self, key: str) -> Fit:
        if key not in self._fits:
            self._fits[key] = load_fit(self.plan.storage, key)
        return self._fits[key]


def _by_subject(fits: Sequence[Fit]) -> np.ndarray:
    """(subjects, 5, 5), in the order of their ids, with their seeds added up."""
    matrices: dict[str, np.ndarray] = {}
    for fit in fits:
        for subject, matrix in fit.scored.items():
            matrices[subject] = matrices.get(subject, 0) + np.array(matrix)
    return np.array([matrices[subject] for subject in sorted(matrices)])
