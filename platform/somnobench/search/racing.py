"""The default pruner: a candidate must pass the rungs of its first fit, and then races over folds.

The rungs are those of asynchronous successive halving (Li et al., 2020). In the race, it stops once
its subjects so far show that it will hardly beat the leader.
"""

import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from optuna import Study
from optuna.pruners import BasePruner
from optuna.trial import FrozenTrial, TrialState
from scipy.special import stdtrit

from somnobench.evaluation.metrics import METRICS, Metric
from somnobench.training.stored import Fit

FEWEST_SUBJECTS = 3
RISK = 0.25  # of stopping a winner at one look, times the root of the number of looks
TRAINING_NOISE = 0.005  # in the gap on one fit, which the spread over its subjects cannot show
NEGLIGIBLE = 0.002  # a lead that is not worth the remaining fits
MEMBER_GAP = 0.01  # a candidate this far behind the leader still helps an ensemble
# The shares of the candidates that go on from the first rung, and from each later one. The first
# comes while a one-cycle rate is still rising, and ranks worse.
KEPT = (1 / 2, 1 / 3)
RUNG_NOISE = 0.01  # by which a candidate may fall short of that share


def passes_rung(rung: int, score: float, others: Sequence[float]) -> bool:
    """`others` are the scores that other candidates had there."""
    kept = KEPT[min(rung, len(KEPT) - 1)]
    return bool(score + RUNG_NOISE >= np.quantile([score, *others], 1 - kept))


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


def number_of(trial: FrozenTrial) -> int:
    """As users know it. Optuna's own number also counts rejected samples."""
    return trial.user_attrs.get("number", trial.number)


def estimate_of(trial: FrozenTrial) -> float | None:
    """Of the whole score of a trial that was pruned."""
    return trial.user_attrs.get("estimate")


def _finished(trials: Iterable[FrozenTrial]) -> list[FrozenTrial]:
    complete = [trial for trial in trials if trial.state == TrialState.COMPLETE]
    return [trial for trial in complete if estimate_of(trial) is None]


def _rungs(trial: FrozenTrial) -> list[float]:
    return trial.user_attrs.get("rungs", [])


def _rivals(study: Study, trial: FrozenTrial) -> list[FrozenTrial]:
    """The others that may win. With several objectives, those that cost no more by any."""
    costs = trial.user_attrs.get("costs", [])

    def is_rival(other: FrozenTrial) -> bool:
        if other.number == trial.number or other.user_attrs.get("too_large"):
            return False
        if other.state == TrialState.FAIL:
            return False
        theirs = other.user_attrs.get("costs", [])
        return len(theirs) == len(costs) and all(map(operator.le, theirs, costs))

    return list(filter(is_rival, study.get_trials(deepcopy=False)))


def _leader(rivals: Iterable[FrozenTrial]) -> FrozenTrial | None:
    """A tie goes to the earlier."""
    return max(_finished(rivals), key=lambda each: (each.values[0], -number_of(each)), default=None)


class Race:
    """Sets the trials of an Optuna study beside their leader, fit by fit.

    A trial's attribute `fits` holds the keys of all its fits, `done` those that it has had so far,
    and `rungs` its scores within the first. `too_large` says that it cannot win, and `costs` are
    its further objectives.
    """

    def __init__(self, fit_of: Callable[[str], Fit], metric: str) -> None:
        self.fit_of = fit_of
        self.metric = metric

    def estimate(self, study: Study, trial: FrozenTrial) -> float | None:
        """The trial's whole score, if it keeps its present gap to the leader."""
        leader = _leader(_rivals(study, trial))
        if leader is None:
            return None
        if standing := self.standing(study, trial):
            return leader.values[0] + standing.gap
        gaps = [own - theirs for own, theirs in zip(_rungs(trial), _rungs(leader), strict=False)]
        return leader.values[0] + min(0, gaps[-1]) if gaps else None

    def standing(self, study: Study, trial: FrozenTrial) -> Standing | None:
        """Beside the leader. Until one has finished, beside the best that has come as far."""
        keys, done = trial.user_attrs["fits"], trial.user_attrs["done"]
        rivals = _rivals(study, trial)
        if leader := _leader(rivals):
            theirs = [leader.user_attrs["fits"][keys.index(key)] for key in done]
        else:
            theirs = _front_runner(rivals, len(done))
        if not theirs:
            return None
        return Standing(
            own=_by_subject([self.fit_of(key) for key in done]),
            leader=_by_subject([self.fit_of(key) for key in theirs]),
            fits=len(done),
            all_fits=len(keys),
            metric=METRICS[self.metric],
        )


def _front_runner(rivals: Iterable[FrozenTrial], count: int) -> list[str]:
    """The first `count` fits of the best that is still running, if any."""
    running = [
        each
        for each in rivals
        if each.state == TrialState.RUNNING and count in each.intermediate_values
    ]
    best = max(running, key=lambda each: each.intermediate_values[count], default=None)
    return best.user_attrs["done"][:count] if best else []


class RacingPruner(BasePruner):
    """`ensemble` is the number of members that the search wants."""

    def __init__(self, race: Race, ensemble: int = 1) -> None:
        self.race = race
        self.ensemble = ensemble

    def prune(self, study: Study, trial: FrozenTrial) -> bool:
        if not trial.user_attrs["done"]:
            *earlier, score = _rungs(trial)
            rung = len(earlier)
            others = [_rungs(each)[rung] for each in _rivals(study, trial) if _rungs(each)[rung:]]
            return not passes_rung(rung, score, others)
        standing = self.race.standing(study, trial)
        handicap = handicap_for(len(_finished(study.get_trials(deepcopy=False))), self.ensemble)
        return standing is not None and standing.cannot_win(handicap)


def _by_subject(fits: Sequence[Fit]) -> np.ndarray:
    """(subjects, 5, 5), in the order of their ids, with their seeds added up."""
    matrices: dict[str, np.ndarray] = {}
    for fit in fits:
        for subject, matrix in fit.scored.items():
            matrices[subject] = matrices.get(subject, 0) + np.array(matrix)
    return np.array([matrices[subject] for subject in sorted(matrices)])
