"""Runs a search strategy over a grid's stored results, with the product's samplers and pruners."""

import json
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import optuna

from somnobench.evaluation.metrics import macro_f1
from somnobench.records.study import Definition
from somnobench.search.racing import Standing, handicap_for
from somnobench.search.space import Params, read_space
from somnobench.search.trials import Sampler, suggest
from somnobench.studies.snapshot import todays_kit

SPACE = read_space(Path(__file__).with_name("grid.yaml"))
STOCK_TPE = "stock-tpe"  # Optuna's sampler with every default


class Grid:
    """What grid.py wrote."""

    def __init__(self, path: Path) -> None:
        self.arrays = np.load(path)
        self.params: list[Params] = [json.loads(text) for text in self.arrays["params"]]
        self.confusion = self.arrays["confusion"].astype(np.int64)
        self.fold = self.arrays["fold"]
        self.scores = macro_f1(self.confusion.sum(1))
        self._places = {frozenset(params.items()): i for i, params in enumerate(self.params)}

    def place(self, params: Params) -> int:
        return self._places[frozenset(params.items())]

    def walk(self, seed: int, loso: bool) -> list[np.ndarray]:
        """The subjects of each fit, in a random order. With `loso`, each is a fit of their own."""
        units = np.arange(len(self.fold)) if loso else self.fold
        order = np.random.default_rng(seed).permutation(units.max() + 1)
        return [np.flatnonzero(units == unit) for unit in order]

    def portfolio(self, size: int) -> list[Params]:
        """Each in turn most raises the best score so far, averaged over the folds."""
        folds = range(self.fold.max() + 1)
        by_fold = np.array([macro_f1(self.confusion[:, self.fold == f].sum(1)) for f in folds]).T
        best = np.zeros(len(folds))
        chosen: list[int] = []
        for _ in range(size):
            merit = np.maximum(by_fold, best).mean(1) + 1e-3 * self.scores
            merit[chosen] = -np.inf
            chosen.append(int(merit.argmax()))
            best = np.maximum(best, by_fold[chosen[-1]])
        return [self.params[place] for place in chosen]


@dataclass(frozen=True)
class Strategy:
    sampler: str
    pruner: str
    portfolio: tuple[Params, ...] = ()


@dataclass
class Trace:
    """After each trial: the fits trained so far, and the best complete candidate's score."""

    fits: list[int] = field(default_factory=list)
    best: list[float] = field(default_factory=list)
    drawn: list[int] = field(default_factory=list)
    complete: list[int] = field(default_factory=list)


def replay(grid: Grid, strategy: Strategy, trials: int, seed: int, loso: bool = False) -> Trace:
    """A candidate that is drawn again takes a trial but no fit, as its fits are stored."""
    if strategy.sampler == STOCK_TPE:
        return _replay_stock_tpe(grid, trials, seed)
    definition = Definition(
        fingerprint="",
        protocol="kfold",
        metric="macro_f1",
        sampler=strategy.sampler,
        pruner=strategy.pruner,
        sampler_seed=seed,
    )
    sampler = Sampler("", SPACE, definition, trials, strategy.portfolio)
    walk = grid.walk(seed, loso)
    trace = Trace()
    trained: set[tuple[int, int]] = set()
    for number in range(trials):
        if number < len(strategy.portfolio):
            sample = sampler.describe(number, strategy.portfolio[number])
            sampler.adopt(sample)
        else:
            sample = sampler.ask(number, lambda params: None)
        place = grid.place(sample.params)
        leader = max(trace.complete, key=lambda other: grid.scores[other], default=None)
        handicap = handicap_for(len(set(trace.complete)), todays_kit().ensemble)
        for step in range(1, len(walk) + 1):
            trained.add((place, step))
            seen = np.concatenate(walk[:step])
            own = grid.confusion[place, seen]
            sample.estimate = float(macro_f1(own.sum(0)))
            weak = sampler.should_prune(number, step, sample.estimate)
            if leader is not None:
                standing = Standing(own, grid.confusion[leader, seen], step, len(walk), macro_f1)
                sample.estimate = float(grid.scores[leader]) + standing.gap
                weak = standing.cannot_win(handicap) if strategy.pruner == "racing" else weak
            if weak and step < len(walk):
                sampler.tell(sample, "pruned")
                break
        else:
            sample.values = [float(grid.scores[place])]
            sampler.tell(sample, "finished")
            trace.complete.append(place)
        trace.drawn.append(place)
        trace.fits.append(len(trained))
        trace.best.append(float(grid.scores[trace.complete].max()))
    return trace


def _replay_stock_tpe(grid: Grid, trials: int, seed: int) -> Trace:
    trace = Trace()
    folds = int(grid.fold.max()) + 1
    study = optuna.create_study(direction="maximize", sampler=optuna.samplers.TPESampler(seed=seed))
    for _ in range(trials):
        optuna_trial = study.ask()
        place = grid.place(suggest(optuna_trial, SPACE))
        study.tell(optuna_trial, float(grid.scores[place]))
        trace.drawn.append(place)
        trace.complete.append(place)
        trace.fits.append(folds * len(set(trace.drawn)))
        trace.best.append(float(grid.scores[trace.drawn].max()))
    return trace
