"""What a study says beyond its ranking."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)

from somnobench.evaluation.metrics import METRICS, interval
from somnobench.records.run import COST_COLUMNS, Run, Sample, load_runs
from somnobench.records.searched import trained_params
from somnobench.records.study import Study, load_study
from somnobench.workspace import WorkspaceLike, open_workspace

Params = Mapping[str, object]

MIN_TRIALS = 10
ENOUGH_TRIALS = 20  # to try in any space; between the two, it takes two trials for each setting
_WAVES = np.arange(1, 5)  # of the cosines that make up the curve of a range
_GRID_POINTS = 32
_CHECK_FOLDS = 10
_ROUNDS = 30
_TINY = 1e-6
_LEAST_EXPLAINED = 0.2
_BY_LUCK = 7  # divided by the number of trials: a share that luck alone seldom predicts


MIN_FOR_EFFECTS = 4  # trials


# How much each setting of a search space moves the score. The scores are fitted as a sum of one
# curve for each setting, so a setting is not credited with what the sampler chose along with it.
# Its importance is the variance of its curve over the whole space, drawn evenly. A conditional
# setting varies only inside its branch, and the branch's own level belongs to the choice that leads
# there.


@dataclass(frozen=True)
class Importance:
    shares: dict[str, float]  # largest first, adding up to 1; empty if withheld
    withheld: str = ""  # why


@dataclass(frozen=True)
class _Curve:
    """The shapes that a setting's effect is made of, each with a mean of zero over its values."""

    at_trials: np.ndarray  # (trials, shapes); zero where the setting does not apply
    at_grid: np.ndarray  # (values, shapes)


def _seen(name: str, trials: Sequence[Params]) -> list[object]:
    return list(dict.fromkeys(params[name] for params in trials if name in params))


def _cosines(values: np.ndarray, span: FloatDistribution | IntDistribution) -> np.ndarray:
    scale = np.log if span.log else np.asarray
    position = (scale(values) - scale(span.low)) / (scale(span.high) - scale(span.low))
    return np.cos(np.pi * np.outer(position, _WAVES)) / _WAVES


def _grid(span: FloatDistribution | IntDistribution) -> np.ndarray:
    if span.log:
        return np.geomspace(span.low, span.high, _GRID_POINTS)
    steps = round((span.high - span.low) / span.step) + 1 if span.step else _GRID_POINTS
    return np.linspace(span.low, span.high, min(steps, _GRID_POINTS))


def _curve(name: str, span: BaseDistribution, trials: Sequence[Params]) -> _Curve:
    values = [params[name] for params in trials if name in params]
    if isinstance(span, FloatDistribution | IntDistribution):
        at_values = _cosines(np.array(values, float), span)
        at_grid = _cosines(_grid(span), span)
    else:
        seen = _seen(name, trials)
        at_grid = np.eye(len(seen))
        at_values = at_grid[[seen.index(value) for value in values]]
    centre = at_grid.mean(0)
    size = math.sqrt(at_grid.var(0).sum())
    at_trials = np.zeros((len(trials), len(centre)))
    at_trials[[name in params for params in trials]] = (at_values - centre) / size
    return _Curve(at_trials, (at_grid - centre) / size)


def _conditions(
    name: str, choices: Sequence[str], trials: Sequence[Params]
) -> dict[str, set[object]]:
    """The values of other choices that a setting waits for, as read off the trials that lack it."""
    having = [params for params in trials if name in params]
    lacking = [params for params in trials if name not in params]
    drawn = list(having[0])
    possible = {
        choice: {params[choice] for params in having}
        for choice in drawn[: drawn.index(name)]
        if choice in choices and all(choice in params for params in having)
    }

    def unexplained_by(choice: str) -> list[Params]:
        return [p for p in lacking if choice in p and p[choice] in possible[choice]]

    conditions = {}
    while possible:
        telling = min(possible, key=lambda choice: len(unexplained_by(choice)))
        rest = unexplained_by(telling)
        if len(rest) == len(lacking):
            break
        conditions[telling] = possible.pop(telling)
        lacking = rest
    return conditions


def _reach(name: str, choices: Sequence[str], trials: Sequence[Params]) -> float:
    """The share of an even draw from the space in which a setting applies."""
    needed: dict[str, set[object]] = {}
    waiting = [name]
    while waiting:
        for choice, values in _conditions(waiting.pop(), choices, trials).items():
            if choice not in needed:
                waiting.append(choice)
            needed[choice] = needed.get(choice, values) & values
    return math.prod(len(values) / len(_seen(choice, trials)) for choice, values in needed.items())


def _fit(shapes: np.ndarray, owners: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """The weights of the shapes, by ridge regression with a penalty learnt for each setting.

    `owners` numbers the setting of each shape. The updates are MacKay's, and maximise the evidence.
    """
    shapes = shapes - shapes.mean(0)
    scores = scores - scores.mean()
    gram, moments = shapes.T @ shapes, shapes.T @ scores
    noise = 0.5
    spread = np.full(len(owners), 0.5 / (owners.max() + 1))
    for _ in range(_ROUNDS):
        covariance = np.linalg.inv(gram / noise + np.diag(1 / spread))
        weights = covariance @ moments / noise
        determined = 1 - covariance.diagonal() / spread
        by_setting = np.bincount(owners, weights**2) / (np.bincount(owners, determined) + _TINY)
        spread = by_setting[owners] + _TINY
        residuals = scores - shapes @ weights
        noise = residuals @ residuals / max(1, len(scores) - 1 - determined.sum()) + _TINY
    return weights


def _explained(shapes: np.ndarray, owners: np.ndarray, scores: np.ndarray) -> float:
    """The share of the scores' variance that is predicted for trials left out of the fit."""
    folds = np.arange(len(scores)) % _CHECK_FOLDS
    predicted = np.empty_like(scores)
    for fold in range(_CHECK_FOLDS):
        known = folds != fold
        weights = _fit(shapes[known], owners, scores[known])
        offsets = shapes[~known] - shapes[known].mean(0)
        predicted[~known] = scores[known].mean() + offsets @ weights
    return float(1 - np.mean((scores - predicted) ** 2) / scores.var())


def importance(
    trials: Sequence[Params], spans: Mapping[str, BaseDistribution], scores: np.ndarray
) -> Importance:
    """Each trial holds the settings that applied to it, in the order in which they were drawn."""
    varied = [name for name in spans if len(_seen(name, trials)) > 1]
    needed = min(ENOUGH_TRIALS, max(MIN_TRIALS, 2 * len(varied)))
    if len(trials) < needed:
        return Importance({}, f"it takes {needed} trials with a score, and has {len(trials)}")
    if not varied or np.ptp(scores) == 0:
        return Importance({}, "the trials do not differ")

    curves = [_curve(name, spans[name], trials) for name in varied]
    shapes = np.hstack([curve.at_trials for curve in curves])
    owners = np.repeat(np.arange(len(curves)), [curve.at_grid.shape[1] for curve in curves])
    scores = scores / scores.std()
    if _explained(shapes, owners, scores) < max(_LEAST_EXPLAINED, _BY_LUCK / len(trials)):
        reason = f"the settings of these {len(trials)} trials do not predict their scores"
        return Importance({}, reason)

    weights = _fit(shapes, owners, scores)
    choices = [name for name in varied if isinstance(spans[name], CategoricalDistribution)]
    variances = {}
    for owner, (name, curve) in enumerate(zip(varied, curves, strict=True)):
        effect = curve.at_grid @ weights[owners == owner]
        variances[name] = float(effect.var()) * _reach(name, choices, trials)
    total = sum(variances.values())
    largest_first = sorted(variances, key=lambda name: -variances[name])
    return Importance({name: variances[name] / total for name in largest_first})


@dataclass(frozen=True)
class Insights:
    """Each table is empty where it does not apply."""

    trials: pd.DataFrame  # a row per candidate, with its sampled settings under "params"
    importance: pd.DataFrame  # setting, importance
    effects: pd.DataFrame  # setting, value, trials, effect: its mean score minus the other values'
    pareto: pd.DataFrame  # the complete candidates that no other beats on score and on each cost
    learning_curve: pd.DataFrame
    audit: pd.DataFrame  # what picking passes on the test subjects would have added; never ranked
    importance_withheld: str = ""  # why a search has no `importance`


class _Observation(NamedTuple):
    sample: Sample
    score: float


def _trial_row(run: Run, sample: Sample) -> dict[str, Any]:
    return {
        "entry": run.id,
        "search": sample.search,
        "number": sample.number,
        "model": run.model,
        "state": run.state,
        "score": run.validation.get(run.metric, np.nan),
        "first_fold": run.steps[0] if run.steps else np.nan,
        "fits": len(run.finished),
        **{name: run.cost.get(name, np.nan) for name in COST_COLUMNS.values()},
        "seconds": run.seconds,
        "clock": run.clock,
        "params": sample.params,
        "error": run.error,
    }


def _common_scores(candidates: Sequence[Run]) -> np.ndarray:
    """Of one search's candidates, each on the fits that all got through, less their mean.

    Later fits are left out, since only the strong reach them. A candidate that was stopped within
    its first fit lies as far behind the best as it did when it stopped.
    """
    scored = [run for run in candidates if run.steps]
    if not scored:
        return np.zeros(len(candidates))
    last = min(len(run.steps) for run in scored) - 1
    best = max(scored, key=lambda run: (run.complete, run.steps[-1]))

    def score(run: Run) -> float:
        if run.steps:
            return run.steps[last]
        assert run.trial
        if run.trial.estimate is None:
            return min(each.steps[last] for each in scored)
        return best.steps[last] + run.trial.estimate - best.steps[-1]

    scores = np.array(list(map(score, candidates)))
    return scores - scores.mean()


def _observations(runs: Sequence[Run]) -> list[_Observation]:
    """The published recipe is none: it need not lie in the space."""
    searches: dict[str, list[tuple[Run, Sample]]] = {}
    for run in runs:
        if run.trial and run.state in ("finished", "pruned") and run.variant != "published":
            searches.setdefault(run.trial.search, []).append((run, run.trial))
    observations: list[_Observation] = []
    for pairs in searches.values():
        candidates = [run for run, _ in pairs]
        samples = [each.model_copy(update={"params": trained_params(run)}) for run, each in pairs]
        observations += map(_Observation, samples, _common_scores(candidates))
    return observations


def _importance(observations: Sequence[_Observation]) -> tuple[dict[str, float], str]:
    """The shares, or why there are none."""
    # Optuna is slow to import, and only a search needs it.

    from optuna.distributions import json_to_distribution

    samples = [observation.sample for observation in observations]
    stored = {name: text for sample in samples for name, text in sample.distributions.items()}
    found = importance(
        trials=[sample.params for sample in samples],
        spans={name: json_to_distribution(text) for name, text in stored.items()},
        scores=np.array([observation.score for observation in observations]),
    )
    withheld = f"The importance of settings is withheld: {found.withheld}."
    return found.shares, withheld if found.withheld else ""


def _as_choice(value: object) -> str:
    """A recipe has 0.0 where its space has 0."""
    return f"{value:g}" if isinstance(value, float) else str(value)


def _effects(observations: Sequence[_Observation]) -> pd.DataFrame:
    choices = [
        (name, _as_choice(value), score)
        for sample, score in observations
        for name, value in sample.params.items()
        if "Categorical" in sample.distributions[name]
    ]
    table = pd.DataFrame(choices, columns=["setting", "value", "score"])
    rows = []
    if len(observations) >= MIN_FOR_EFFECTS:
        for setting, applied in table.groupby("setting", sort=False):
            for value, same in applied.groupby("value"):
                others = applied.drop(same.index)
                if len(others):
                    effect = same["score"].mean() - others["score"].mean()
                    rows.append((setting, value, len(same), effect))
    return pd.DataFrame(rows, columns=["setting", "value", "trials", "effect"])


def cost_columns(study: Study) -> list[str]:
    """Those that a search's Pareto front trades the score for."""
    return [COST_COLUMNS[name] for name in study.definition.minimize or ["parameters"]]


def pareto_front(trials: pd.DataFrame, costs: Sequence[str]) -> pd.DataFrame:
    complete = trials[trials["state"] == "finished"]
    losses = np.column_stack([-complete["score"], complete[list(costs)]])

    def is_beaten(own: np.ndarray) -> bool:
        never_worse, once_better = (losses <= own).all(1), (losses < own).any(1)
        return bool((never_worse & once_better).any())

    beaten = np.array([is_beaten(own) for own in losses], bool)
    return complete[~beaten].sort_values("score", ascending=False, ignore_index=True)


def _score_row(run: Run) -> dict[str, Any]:
    estimate = interval(METRICS[run.metric], run.matrices())
    return {
        "model": run.model,
        "size": run.size,
        "variant": run.variant,
        "tuned_on_test": run.tuned,
        "metric": run.metric,
        "score": estimate.value,
        "ci": [estimate.low, estimate.high],
        "train_subjects": run.train_subjects,
    }


def insights(study: str, *, workspace: WorkspaceLike = None) -> Insights:
    storage = open_workspace(workspace).storage
    record = load_study(storage, study)
    runs = load_runs(storage, study)

    trials = pd.DataFrame([_trial_row(run, run.trial) for run in runs if run.trial])
    observations = _observations(runs)
    shares, withheld = _importance(observations) if len(trials) else ({}, "")
    has_front = len(trials) and record.definition.protocol != "nested"

    complete = [run for run in runs if run.complete]
    curve = [{**_score_row(run), "entry": run.id} for run in complete if run.train_subjects]
    audited = [run for run in complete if run.audit is not None]
    return Insights(
        trials=trials,
        importance=pd.DataFrame(shares.items(), columns=["setting", "importance"]),
        effects=_effects(observations),
        pareto=pareto_front(trials, cost_columns(record)) if has_front else pd.DataFrame(),
        learning_curve=pd.DataFrame(curve),
        audit=pd.DataFrame([{**_score_row(run), "inflation": run.audit} for run in audited]),
        importance_withheld=withheld,
    )
