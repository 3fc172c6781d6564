"""How often a verdict is wrong, and how often a true gap is found.

    python benchmarks/verdicts.py simulated
    python benchmarks/verdicts.py equal
    python benchmarks/verdicts.py wide
    python benchmarks/verdicts.py real --data FOLDER --workspace FOLDER
    python benchmarks/verdicts.py gaps --data FOLDER --workspace FOLDER
    python benchmarks/verdicts.py importance

`real` and `gaps` take a folder of feature tables, and share the fits that stay in the workspace.

The simulated rows draw 200 cohorts of 50 runs. A fit's luck is about 0.012 in macro-F1, and recipes
also suit single subjects and folds by chance. A real run takes each fold's fit at random from a
pool of seeds; for a gap, one side's scores are moved by a constant.
"""

import argparse
import itertools
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
from equal_recipes import (
    World,
    against_best,
    against_first,
    false_alarms,
    false_equals,
    simulated_runs,
    subjects_alone,
    wide_gap,
)
from known_objectives import OBJECTIVES, SAMPLERS, misplaced, search
from timing import print_head, print_row

import somnobench
from somnobench.data.dataset import dataset_names, load_dataset
from somnobench.evaluation.metrics import macro_f1, pseudovalues, variance_of_mean
from somnobench.evaluation.splits import kfold
from somnobench.evaluation.verdicts import RunScores, noise_between
from somnobench_dashboards.verdicts import standing

FOLDS = 5
GAP = 0.02
MOST_ROWS = 50
TABLES = {
    "subjects alone": (subjects_alone, 2),
    "compare": (against_first, 2),
    "ablation of 7": (against_first, 7),
    "board of 5": (against_best, 5),
    "board of 16": (against_best, 16),
    "board of 50": (against_best, MOST_ROWS),
}
WORLDS = {
    f"{subjects:,} subjects, {seeds} seed(s)": World(subjects, seeds)
    for subjects in (20, 78, 1000)
    for seeds in (1, 3)
} | {
    "78, 1 seed, a third of the recipes noisy": World(78, 1, noisy_share=1 / 3),
    "78, 1 seed, 2 folds": World(78, 1, folds=2),
    "78, 3 seeds, holdout": World(78, 3, folds=1, of_recipe_and_fold=0),
    "78, 3 seeds, each shared by the folds": World(78, 3, fold_seeds=False),
}
# The recipes above are so noisy that they are hardly ever called equal, rightly or wrongly.
STEADY = partial(World, of_fit=0.02, of_fit_and_subject=0.05, of_recipe_and_subject=0.05)
STEADY_WORLDS = {
    "20 subjects, 1 seed": STEADY(20, 1),
    "78, 1 seed": STEADY(78, 1),
    "78, 3 seeds": STEADY(78, 3),
    "78, 1 seed, 2 folds": STEADY(78, 1, folds=2),
    "78, 3 seeds, holdout": STEADY(78, 3, folds=1, of_recipe_and_fold=0),
}
# The model, its settings, and the seeds with which each fold is trained.
RECIPES = {
    "small net": ("features-net", {"size": "small"}, 9),
    "small trees": ("features-gbt", {"size": "small"}, 4),
}


def print_false_alarms(name: str, draw: Callable[[], Sequence[RunScores]], rounds: int) -> None:
    alarms: dict[str, list[bool]] = {table: [] for table in TABLES}
    for _ in range(rounds):
        runs = draw()
        for table, (judge, rows) in TABLES.items():
            # Small tables are plenty, so they take only some of the runs.
            alarms[table] += false_alarms([runs[: max(20, 3 * rows)]], judge, rows)
    print_row(name, *(f"{np.mean(found):.1%}" for found in alarms.values()))


def simulated(options: argparse.Namespace) -> None:
    random = np.random.default_rng(0)
    print_head("equal recipes called different", *TABLES)
    for name, world in WORLDS.items():
        print_false_alarms(name, partial(simulated_runs, world, MOST_ROWS, random), options.rounds)


def equal(options: argparse.Namespace) -> None:
    random = np.random.default_rng(0)
    tables = ("compare", "ablation of 7", "board of 5")
    print_head("a gap of 0.01 called equal", *tables, "no gap called equal")
    for name, world in STEADY_WORLDS.items():
        cohorts = [simulated_runs(world, 14, random) for _ in range(options.rounds)]
        wrong = [np.mean(false_equals(cohorts, *TABLES[table])) for table in tables]
        right = [against_first(runs[:2])[0].outcome == "equal" for runs in cohorts]
        print_row(name, *(f"{share:.1%}" for share in wrong), f"{np.mean(right):.0%}")


def wide(options: argparse.Namespace) -> None:
    random = np.random.default_rng(0)
    print_head("subjects", "folds", "rows", "0.217 against 0.655", "tied")
    for (subjects, folds), rows in itertools.product([(6, 2), (12, 3), (20, 5)], (3, 6, 16)):
        boards = (wide_gap(subjects, folds, rows, random) for _ in range(options.rounds))
        last = [against_best(board)[-1] for board in boards]
        labels = Counter(standing(verdict.columns(), ahead=False).label for verdict in last)
        shares = ", ".join(f"{label} {count / len(last):.1%}" for label, count in labels.items())
        print_row(subjects, folds, rows, shares, f"{np.mean([each.tied for each in last]):.1%}")


@dataclass(frozen=True)
class Pool:
    """Real fits of one recipe. Any seed of each fold makes a run, so a few fits give many runs."""

    matrices: np.ndarray  # (seeds, subjects, 5, 5)
    folds: np.ndarray  # of each subject

    @property
    def score(self) -> float:
        return float(macro_f1(self.matrices.sum(1)).mean())

    @property
    def members(self) -> list[np.ndarray]:
        return [np.flatnonzero(self.folds == fold) for fold in range(FOLDS)]

    def of(self, subjects: np.ndarray) -> "Pool":
        return Pool(self.matrices[:, subjects], self.folds[subjects])

    def runs(self, count: int, seeds: int, random: np.random.Generator) -> list[RunScores]:
        """Each fit is drawn anew from the pool, so the runs are independent and equally good."""
        everyone = np.arange(len(self.folds))
        runs = []
        for number in range(count):
            picks = random.integers(len(self.matrices), size=(seeds, FOLDS))
            values = pseudovalues(macro_f1, self.matrices[picks[:, self.folds], everyone])
            runs.append(RunScores(values, tuple(self.folds.tolist()), first_seed=number * seeds))
        return runs


def train_pool(workspace: somnobench.Workspace, model: str, settings: dict, seeds: int) -> Pool:
    from somnobench.training.fit import run_fit
    from somnobench.training.spec import FitSpec, Source
    from somnobench_models.recipe import published_recipe

    dataset = load_dataset(workspace.storage, "tables")
    recipe = published_recipe(model).changed({**settings, "channels": dataset.channels})
    source = Source(dataset="tables", fingerprint=dataset.fingerprint, channels=dataset.channels)
    matrices = np.zeros((seeds, len(dataset.subjects), 5, 5), int)
    folds = np.zeros(len(dataset.subjects), int)
    splits = kfold(dataset.subjects, FOLDS, seed=0)
    for seed, (fold, split) in itertools.product(range(seeds), enumerate(splits)):
        spec = FitSpec(recipe=recipe, source=source, split=split, seed=seed * FOLDS + fold)
        for subject, matrix in run_fit(spec, workspace.storage).scored.items():
            place = dataset.subjects.index(subject)
            matrices[seed, place], folds[place] = matrix, fold
    # Draws from a few seeds would vary less than new seeds do, so their luck is scaled up to match.
    mean = matrices.mean(0)
    return Pool(mean + (matrices - mean) * np.sqrt(seeds / (seeds - 1)), folds)


def some_subjects(pool: Pool, each: int, random: np.random.Generator) -> np.ndarray:
    """That many from each fold."""
    return np.concatenate([random.choice(fold, each, replace=False) for fold in pool.members])


def power(first: Pool, second: Pool, seeds: int, gap: float, rounds: int) -> str:
    """How often the first is found better, its scores moved to lead by `gap`.

    That is the gap on these subjects, and then in the population, of which they are a sample.
    """
    random = np.random.default_rng(0)
    differences = pseudovalues(macro_f1, first.matrices).mean(0)
    differences -= pseudovalues(macro_f1, second.matrices).mean(0)
    sampling_error = np.sqrt(variance_of_mean(differences))
    found = np.zeros(2)
    for _ in range(rounds):
        (ahead,) = first.runs(1, seeds, random)
        (behind,) = second.runs(1, seeds, random)
        margin = noise_between(ahead, replace(behind, first_seed=seeds)).margin()
        seen = gap + (ahead.score - first.score) - (behind.score - second.score)
        found += [seen > margin, seen + random.normal(0, sampling_error) > margin]
    return "; ".join(f"{share:.0%}" for share in found / rounds)


def train_pools(options: argparse.Namespace) -> dict[str, Pool]:
    workspace = somnobench.Workspace(options.workspace)
    if "tables" not in dataset_names(workspace.storage):
        somnobench.add_dataset("tables", options.data, workspace=workspace)
    return {name: train_pool(workspace, *recipe) for name, recipe in RECIPES.items()}


def real(options: argparse.Namespace) -> None:
    pools = train_pools(options)
    random = np.random.default_rng(0)
    for name, pool in pools.items():
        spread = macro_f1(pool.matrices.sum(1)).std()
        print(f"{name}: macro-F1 {pool.score:.4f}, SD over {len(pool.matrices)} seeds {spread:.4f}")

    def draw(pool: Pool, each: int | None, seeds: int) -> list[RunScores]:
        cohort = pool.of(some_subjects(pool, each, random)) if each else pool
        return cohort.runs(MOST_ROWS, seeds, random)

    print_head("one recipe called different from itself", *TABLES)
    for name, each, seeds in itertools.product(pools, (4, None), (1, 3)):
        subjects = each * FOLDS if each else len(pools[name].folds)
        title = f"{name}, {subjects} subjects, {seeds} seed(s)"
        print_false_alarms(title, partial(draw, pools[name], each, seeds), options.rounds)


def gaps(options: argparse.Namespace) -> None:
    pools = train_pools(options)
    cases = list(itertools.product((GAP, GAP / 2), (3, 1)))
    print_head("a true gap is found", *(f"{gap}, {seeds} seed(s)" for gap, seeds in cases))
    for first, second in itertools.combinations_with_replacement(pools, 2):
        pair = pools[first], pools[second]
        rates = [power(*pair, seeds, gap, 2 * options.rounds) for gap, seeds in cases]
        print_row(f"{first} against {second}", *rates)


def importance(options: argparse.Namespace) -> None:
    sizes, searches = (20, 60), 30
    print_head("objective", "sampler", *(f"{size} trials: shown; misplaced" for size in sizes))
    for (name, objective), sampler in itertools.product(OBJECTIVES.items(), SAMPLERS):
        cells = []
        for size in sizes:
            found = [search(objective, sampler, size, seed) for seed in range(searches)]
            errors = [misplaced(one, objective) for one in found if one.shares]
            cells.append(f"{len(errors) / searches:.0%}; {np.mean(errors or [0]):.0%}")
        print_row(name, sampler, *cells)


def main() -> None:
    parts = {part.__name__: part for part in (simulated, equal, wide, real, gaps, importance)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("part", choices=parts)
    parser.add_argument("--rounds", type=int, default=200, help="cohorts for each row")
    parser.add_argument("--data", type=Path, metavar="FOLDER")
    parser.add_argument("--workspace", type=Path, metavar="FOLDER")
    options = parser.parse_args()
    if options.part in ("real", "gaps") and not (options.data and options.workspace):
        parser.error(f"{options.part} needs --data and --workspace")
    parts[options.part](options)


if __name__ == "__main__":
    main()
