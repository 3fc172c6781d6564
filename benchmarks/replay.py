"""Runs search strategies over a grid's stored curves, and counts the CPU seconds of their fits."""

import itertools
import json
import math
from dataclasses import dataclass, field
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import optuna
from ray.tune.schedulers import ASHAScheduler, TrialScheduler

from somnobench.evaluation.metrics import macro_f1
from somnobench.records.run import Sample
from somnobench.records.study import Definition, Snapshot
from somnobench.search.guided import TimeLeft
from somnobench.search.space import Params, read_space
from somnobench.search.trials import Trials, suggest
from somnobench.training.rungs import REDUCTION

SPACE = read_space(Path(__file__).with_name("grid.yaml"))
MOST_TRIALS = 300  # a candidate that is drawn again costs nothing, so time alone may never run out
FINALISTS = 3


class Grid:
    """What grid.py wrote."""

    def __init__(self, path: Path) -> None:
        arrays = np.load(path)
        self.params: list[Params] = [json.loads(text) for text in arrays["params"]]
        self.confusion = arrays["confusion"].astype(np.int64)
        self.fold, self.curve, self.seconds = arrays["fold"], arrays["curve"], arrays["seconds"]
        self.passes = self.curve.shape[2]
        self.scores = macro_f1(self.confusion.sum(1))
        self._places = {frozenset(params.items()): i for i, params in enumerate(self.params)}

    def place(self, params: Params) -> int:
        return self._places[frozenset(params.items())]


@dataclass
class Replay:
    """One search. `seed` orders its folds and draws its candidates."""

    grid: Grid
    seed: int
    budget: float
    clock: float = 0
    finished: list[tuple[float, float]] = field(default_factory=list)  # when, and with what score

    def __post_init__(self) -> None:
        self.random = np.random.default_rng(self.seed)
        self.folds = self.random.permutation(self.grid.seconds.shape[1])
        self.trained = np.zeros(self.grid.seconds.shape)  # passes

    def train(self, place: int, fold: int, passes: int) -> float:
        """Goes on from the checkpoint. Gives the best inner validation score so far."""
        more = max(0, passes - self.trained[place, fold])
        self.trained[place, fold] += more
        self.clock += self.grid.seconds[place, fold] * more / self.grid.passes
        return float(self.grid.curve[place, fold, :passes].max())

    def finish(self, place: int) -> None:
        for fold in self.folds:
            self.train(place, fold, self.grid.passes)
        self.finished.append((self.clock, float(self.grid.scores[place])))

    def best_by(self, seconds: float) -> float:
        """With nothing finished, the grid's median: that of a candidate picked blindly."""
        scores = [score for clock, score in self.finished if clock <= seconds]
        return max(scores, default=float(np.median(self.grid.scores)))


def ours(replay: Replay, portfolio: bool = True, rungs: bool = True) -> None:
    """The product's sampler and pruner. Without `rungs` it also knows nothing of cost."""
    grid = replay.grid
    definition = Definition(
        fingerprint="",
        metric="macro_f1",
        sampler="guided",
        pruner="racing",
        sampler_seed=replay.seed,
    )

    def fit_of(key: str) -> SimpleNamespace:
        """What a race reads of a fit."""
        place, fold = map(int, key.split("/"))
        scored = {each: grid.confusion[place, each] for each in np.flatnonzero(grid.fold == fold)}
        return SimpleNamespace(key=key, scored=scored)

    def is_pruned(sample: Sample, place: int, keys: list[str]) -> bool:
        first = replay.folds[0]
        sample.fit_seconds = float(grid.seconds[place, first])
        for power in (2, 1) if rungs else ():
            score = replay.train(place, first, math.ceil(grid.passes / REDUCTION**power))
            sample.rungs = [*sample.rungs, score]
            is_late = (
                replay.finished and replay.clock + len(keys) * sample.fit_seconds > replay.budget
            )
            if trials.report(sample, keys, [], score) or is_late:
                return True
        for done, fold in enumerate(replay.folds[:-1], 1):
            replay.train(place, fold, grid.passes)
            seen = np.isin(grid.fold, replay.folds[:done])
            score = float(macro_f1(grid.confusion[place, seen].sum(0)))
            if trials.report(sample, keys, list(map(fit_of, keys[:done])), score):
                return True
        return False

    known = SPACE.portfolio if portfolio else []
    trials = Trials(fit_of, "", SPACE, definition, MOST_TRIALS, known, Snapshot().ensemble)
    for number in range(len(grid.params)):
        left = replay.budget - replay.clock
        if left <= 0:
            return
        if number < len(known):
            sample = trials.describe(number, known[number])
            trials.adopt(sample)
        else:
            time_left = TimeLeft(left / replay.budget, left / len(replay.folds)) if rungs else None
            sample = trials.ask(number, lambda params: None, time_left)
        place = grid.place(sample.params)
        keys = [f"{place}/{fold}" for fold in replay.folds]
        if is_pruned(sample, place, keys):
            trials.tell(sample, "pruned", keys)
        else:
            replay.finish(place)
            sample.values, sample.estimate = [float(grid.scores[place])], None
            trials.tell(sample, "finished", keys)


def one_pass_each(replay: Replay) -> None:
    """Random candidates get one pass, until the time left just finishes the best three."""
    first = replay.folds[0]
    scores: dict[int, float] = {}
    best: list[int] = []
    for place in replay.random.permutation(len(replay.grid.params)):
        before = replay.clock
        scores[place] = replay.train(place, first, 1)
        then = sorted(scores, key=lambda each: -scores[each])[:FINALISTS]
        if (
            len(best) == FINALISTS
            and replay.clock + replay.grid.seconds[then].sum() > replay.budget
        ):
            replay.clock = before
            break
        best = then
    for place in best:
        replay.finish(place)


def stock_tune(replay: Replay) -> None:
    """Tune's ASHA and Optuna's TPE as they come. A trial reports each pass of each fold in turn."""
    grid = replay.grid
    steps = list(itertools.product(replay.folds, range(1, grid.passes + 1)))
    asha = ASHAScheduler(metric="score", mode="max", max_t=len(steps))
    sampler = optuna.samplers.TPESampler(seed=replay.seed)
    study = optuna.create_study(direction="maximize", sampler=sampler)
    for number in range(MOST_TRIALS):
        if replay.clock >= replay.budget:
            return
        asked = study.ask()
        place = grid.place(suggest(asked, SPACE))
        trial = SimpleNamespace(trial_id=str(number))
        asha.on_trial_add(None, trial)
        for iteration, (fold, passes) in enumerate(steps[:-1], 1):
            result = {"training_iteration": iteration, "score": replay.train(place, fold, passes)}
            if asha.on_trial_result(None, trial, result) == TrialScheduler.STOP:
                study.tell(asked, result["score"])  # as `OptunaSearch` does
                break
        else:
            replay.finish(place)
            study.tell(asked, float(grid.scores[place]))
