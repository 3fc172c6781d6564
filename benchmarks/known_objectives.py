"""Objectives over conditional spaces whose importances are known, and searches of them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import optuna

from somnobench.results.insights import Importance, importance

NOISE = 0.01  # the standard deviation of a score about its objective


@dataclass(frozen=True)
class Objective:
    score: Callable[[optuna.Trial], float]
    variances: dict[str, float]  # of each setting's effect, worked out by hand

    @property
    def shares(self) -> dict[str, float]:
        total = sum(self.variances.values())
        return {name: variance / total for name, variance in self.variances.items()}


def _idle_settings(trial: optuna.Trial, model: str) -> None:
    trial.suggest_categorical(f"{model}/width", [16, 32, 64])
    trial.suggest_categorical("weights", ["none", "sqrt"])


def _model_decides(trial: optuna.Trial) -> float:
    levels = {"a": -0.15, "b": 0.03, "c": 0.12}
    model = trial.suggest_categorical("model", list(levels))
    dropout = trial.suggest_float(f"{model}/dropout", 0, 0.5)
    _idle_settings(trial, model)
    rate = np.log10(trial.suggest_float("lr", 1e-4, 1e-2, log=True))
    return levels[model] + 0.1 * (dropout - 0.25) - 0.08 * (rate + 3) ** 2


def _branch_decides(trial: optuna.Trial) -> float:
    """The models are level on average. One setting matters in one of them, one two levels down."""
    model = trial.suggest_categorical("model", ["a", "b"])
    _idle_settings(trial, model)
    trial.suggest_float("lr", 1e-4, 1e-2, log=True)
    if model == "a":
        return 0.6 * (trial.suggest_float("a/dropout", 0, 0.5) - 0.25)
    if trial.suggest_categorical("b/capsules", [True, False]):
        return 0.08 * (trial.suggest_int("b/rounds", 1, 3) - 2)
    return 0


def _nothing_decides(trial: optuna.Trial) -> float:
    _model_decides(trial)
    return 0


_DROPOUT = 0.5**2 / 12  # the variance of an even draw from 0 to 0.5
OBJECTIVES = {
    "the model decides": Objective(
        _model_decides,
        {"model": 0.0126, "lr": 0.08**2 * 4 / 45}
        | {f"{model}/dropout": 0.1**2 * _DROPOUT / 3 for model in "abc"},
    ),
    "a branch's settings decide": Objective(
        _branch_decides, {"a/dropout": 0.6**2 * _DROPOUT / 2, "b/rounds": 0.08**2 * 2 / 3 / 4}
    ),
    "nothing matters": Objective(_nothing_decides, {}),
}
SAMPLERS = {"random": optuna.samplers.RandomSampler, "tpe": optuna.samplers.TPESampler}


def search(objective: Objective, sampler: str, trials: int, seed: int) -> Importance:
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    random = np.random.default_rng(seed)
    study = optuna.create_study(direction="maximize", sampler=SAMPLERS[sampler](seed=seed))
    study.optimize(lambda trial: objective.score(trial) + random.normal(0, NOISE), trials)
    done = study.trials
    spans = {name: span for trial in done for name, span in trial.distributions.items()}
    scores = np.array([trial.value for trial in done])
    return importance([trial.params for trial in done], spans, scores)


def misplaced(found: Importance, objective: Objective) -> float:
    """The share of the importance that went to the wrong settings."""
    right = objective.shares
    return sum(max(0, share - right.get(name, 0)) for name, share in found.shares.items())
