"""Runs a search strategy over a grid's stored results, with the product's samplers and pruners."""

import json
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import optuna

from somnobench.evaluation.metrics import macro_f1
from somnobench.records.study import Definition, Snapshot
from somnobench.search.space import Params, read_space
from somnobench.search.trials import Trials, suggest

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
    folds = grid.walk(seed, loso)

    @cache
    def fit_of(key: str) -> SimpleNamespace:
        """What a race reads of a fit."""
        place, fold = map(int, key.split("/"))
        scored = {subject: grid.confusion[place, subject] for subject in folds[fold]}
        return SimpleNamespace(key=key, scored=scored, cost={})

    sampler = Trials(fit_of, "", SPACE, definition, trials, strategy.portfolio, Snapshot().ensemble)
    trace = Trace()
    trained: set[tuple[int, int]] = set()
    for number in range(trials):
        if number < len(strategy.portfolio):
            sample = sampler.describe(number, strategy.portfolio[number])
            sampler.adopt(sample)
        else:
            sample = sampler.ask(number, lambda params: None)
        place = grid.place(sample.params)
        keys = [f"{place}/{fold}" for fold in range(len(folds))]
        for step in range(1, len(folds) + 1):
            trained.add((place, step))
            score = float(macro_f1(grid.confusion[place, np.concatenate(folds[:step])].sum(0)))
            weak = sampler.report(sample, keys, list(map(fit_of, keys[:step])), score)
            if weak and step < len(folds):
                sampler.tell(sample, "pruned")
                break
        else:
            sample.values = [float(grid.scores[place])]
            sample.estimate = None
            sampler.tell(sample, "finished", keys)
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
