"""Simulated runs of equally good recipes, and how often verdicts on such runs are wrong."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from somnobench.evaluation.metrics import macro_f1, pseudovalues
from somnobench.evaluation.verdicts import RunScores, Verdict, judge_against, judge_ranking
from somnobench_dashboards.verdicts import EQUAL_WITHIN

Judge = Callable[[Sequence[RunScores]], list[Verdict]]
SHARES = np.array([0.2, 0.07, 0.42, 0.13, 0.18])
RECALL = np.array([0.9, 0.5, 0.88, 0.86, 0.84])


@dataclass(frozen=True)
class World:
    """The noises are standard deviations, on the logit of recall. There, 0.1 is 0.015 macro-F1."""

    subjects: int
    seeds: int
    folds: int = 5
    fold_seeds: bool = True
    of_fit: float = 0.08  # shared by all whom one fit scores
    of_fit_and_subject: float = 0.15
    of_recipe_and_subject: float = 0.1  # the same for every seed, as is the next
    of_recipe_and_fold: float = 0.02
    noisy_share: float = 0  # of the recipes, whose fits' noise is four times as large


def _luck(world: World, folds: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """(seeds, subjects), for one recipe."""
    of_fit = world.of_fit * (4 if random.random() < world.noisy_share else 1)
    by_fit = random.normal(0, of_fit, (world.seeds, world.folds))
    return (
        by_fit[:, folds if world.fold_seeds else np.zeros_like(folds)]
        + random.normal(0, world.of_fit_and_subject, (world.seeds, world.subjects))
        + random.normal(0, world.of_recipe_and_subject, world.subjects)
        + random.normal(0, world.of_recipe_and_fold, world.folds)[folds]
    )


def simulated_runs(world: World, count: int, random: np.random.Generator) -> list[RunScores]:
    """On one new cohort, whose people differ in length of night, stages and difficulty."""
    people = world.subjects
    epochs = random.integers(700, 1300, (people, 1)) * random.dirichlet(30 * SHARES, people)
    ease = np.log(RECALL / (1 - RECALL)) + random.normal(0, 0.5, (people, 1))
    ease = ease + random.normal(0, 0.3, (people, 5))
    folds = np.arange(people) % world.folds
    runs = []
    for number in range(count):
        recall = 1 / (1 + np.exp(-ease - _luck(world, folds, random)[..., None]))
        hits = (epochs * recall)[..., None]
        misses = (epochs * (1 - recall))[..., None] / 4
        matrices = np.where(np.eye(5, dtype=bool), hits, misses)
        values = pseudovalues(macro_f1, matrices)
        runs.append(
            RunScores(values, tuple(folds.tolist()), number * world.seeds, world.fold_seeds)
        )
    return runs


def against_first(runs: Sequence[RunScores]) -> list[Verdict]:
    """As `compare` does with two runs, and an ablation's table with more."""
    return judge_against(runs[1:], runs[0])


def against_best(runs: Sequence[RunScores]) -> list[Verdict]:
    best, *others = sorted(runs, key=lambda run: -run.score)
    return judge_ranking(best, others)


def subjects_alone(runs: Sequence[RunScores]) -> list[Verdict]:
    """A test that takes the weights as given, and so sees no noise of training."""
    return against_first([RunScores(run.values.mean(0, keepdims=True)) for run in runs])


def _tables(cohorts: Sequence[Sequence[RunScores]], rows: int) -> list[Sequence[RunScores]]:
    return [
        runs[start : start + rows]
        for runs in cohorts
        for start in range(0, len(runs) - rows + 1, rows)
    ]


def false_alarms(cohorts: Sequence[Sequence[RunScores]], judge: Judge, rows: int) -> list[bool]:
    """For each table that is dealt from a cohort's runs: whether any row loses its `tied`.

    A row that is said to differ always does.
    """
    return [not all(verdict.tied for verdict in judge(table)) for table in _tables(cohorts, rows)]


def false_equals(cohorts: Sequence[Sequence[RunScores]], judge: Judge, rows: int) -> list[bool]:
    """Likewise whether any row is called equal to the first, which is made better by the margin.

    That is the smallest gap at which "equal" is wrong.
    """
    found = []
    for first, *others in _tables(cohorts, rows):
        table = [replace(first, values=first.values + EQUAL_WITHIN), *others]
        # Where chance puts another run first on a board, the first is among the rows.
        best = max(table, key=lambda run: run.score) if judge is against_best else table[0]
        gap = table[0].score - best.score
        wrong = [each for each in judge(table) if not gap or np.isclose(each.difference, gap)]
        found.append(any(verdict.outcome == "equal" for verdict in wrong))
    return found


def wide_gap(subjects: int, folds: int, rows: int, random: np.random.Generator) -> list[RunScores]:
    """Made-up scores of 0.655, and last one of 0.217. Subjects vary by 0.08, and fits by 0.03."""
    members = np.arange(subjects) % folds
    means = np.array([0.655] * (rows - 1) + [0.217])[:, None]
    luck = random.normal(0, 0.03, (rows, folds))[:, members]
    values = means + luck + random.normal(0, 0.08, (rows, subjects))
    return [RunScores(row[None], tuple(members.tolist())) for row in values]
