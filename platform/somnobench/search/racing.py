"""Racing: a candidate stops once its subjects so far show that it will hardly beat the leader."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from optuna import Study
from optuna.pruners import BasePruner
from optuna.trial import FrozenTrial, TrialState
from scipy.special import stdtrit

from somnobench.evaluation.metrics import METRICS, Metric
from somnobench.records.run import Run
from somnobench.training.stored import Fit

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


def best_of(candidates: Mapping[int, Run], max_params: int | None) -> Run | None:
    """The finished candidate with the best validation score. A tie goes to the earlier."""
    finished = [candidates[number] for number in sorted(candidates) if candidates[number].complete]
    allowed = [run for run in finished if within_limit(run.cost, max_params)]
    return max(allowed, key=lambda run: run.validation[run.metric], default=None)


def within_limit(cost: Mapping[str, float], max_params: int | None) -> bool:
    return not max_params or cost["parameters"] <= max_params


def number_of(trial: FrozenTrial) -> int:
    """As users know it. Optuna's own number also counts rejected samples."""
    return trial.user_attrs.get("number", trial.number)


def estimate_of(trial: FrozenTrial) -> float | None:
    """Of the whole score of a trial that was pruned."""
    return trial.user_attrs.get("estimate")


def _finished(study: Study) -> list[FrozenTrial]:
    complete = study.get_trials(deepcopy=False, states=[TrialState.COMPLETE])
    return [trial for trial in complete if estimate_of(trial) is None]


class Race:
    """Sets the trials of an Optuna study beside their leader, fit by fit.

    A trial's attribute `fits` holds the keys of all its fits, `done` those that it has had so far,
    and `too_large` says that it cannot win.
    """

    def __init__(self, fit_of: Callable[[str], Fit], metric: str) -> None:
        self.fit_of = fit_of
        self.metric = metric

    def leader(self, study: Study) -> FrozenTrial | None:
        """A tie goes to the earlier."""
        allowed = [trial for trial in _finished(study) if not trial.user_attrs.get("too_large")]
        return max(allowed, key=lambda trial: (trial.values[0], -number_of(trial)), default=None)

    def estimate(self, study: Study, gap: float) -> float | None:
        """The whole score of a trial that keeps this gap to the leader."""
        leader = self.leader(study)
        return leader.values[0] + gap if leader else None

    def stop_thresholds(self, study: Study, keys: Sequence[str]) -> dict[str, float]:
        """For each of a trial's fits: the leader's best inner validation score in its own.

        A fit without validation subjects has none, nor has one whose weights are frozen.
        """
        leader = self.leader(study)
        if leader is None:
            return {}
        theirs = map(self.fit_of, leader.user_attrs["fits"])
        return {
            key: max(point[self.metric] for point in fit.last_phase.curve)
            for key, fit in zip(keys, theirs, strict=True)
            if fit.last_phase.curve and fit.spec.split.inner
        }

    def standing(self, study: Study, trial: FrozenTrial) -> Standing | None:
        """Beside the leader. Until one has finished, beside the best that has come as far."""
        keys, done = trial.user_attrs["fits"], trial.user_attrs["done"]
        if leader := self.leader(study):
            theirs = [leader.user_attrs["fits"][keys.index(key)] for key in done]
        else:
            theirs = self._front_runner(study, trial, len(done))
        if not theirs:
            return None
        return Standing(
            own=_by_subject([self.fit_of(key) for key in done]),
            leader=_by_subject([self.fit_of(key) for key in theirs]),
            fits=len(done),
            all_fits=len(keys),
            metric=METRICS[self.metric],
        )

    def _front_runner(self, study: Study, trial: FrozenTrial, count: int) -> list[str]:
        """The first `count` fits of the best other trial that is still running, if any."""
        rivals = [
            each
            for each in study.get_trials(deepcopy=False, states=[TrialState.RUNNING])
            if each.number != trial.number
            and count in each.intermediate_values
            and not each.user_attrs.get("too_large")
        ]
        best = max(rivals, key=lambda each: each.intermediate_values[count], default=None)
        return best.user_attrs["done"][:count] if best else []


class RacingPruner(BasePruner):
    """`ensemble` is the number of members that the search wants."""

    def __init__(self, race: Race, ensemble: int = 1) -> None:
        self.race = race
        self.ensemble = ensemble

    def prune(self, study: Study, trial: FrozenTrial) -> bool:
        standing = self.race.standing(study, trial)
        handicap = handicap_for(len(_finished(study)), self.ensemble)
        return standing is not None and standing.cannot_win(handicap)


def _by_subject(fits: Sequence[Fit]) -> np.ndarray:
    """(subjects, 5, 5), in the order of their ids, with their seeds added up."""
    matrices: dict[str, np.ndarray] = {}
    for fit in fits:
        for subject, matrix in fit.scored.items():
            matrices[subject] = matrices.get(subject, 0) + np.array(matrix)
    return np.array([matrices[subject] for subject in sorted(matrices)])
