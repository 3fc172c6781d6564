"""Chooses the portfolio of the `features` space, and prints it as YAML. Uses one core.

    python benchmarks/portfolio.py WORKSPACE FOLDER...

Each FOLDER holds tables of features, of which only the 26 subjects with the lowest ids are used.
Random candidates and the untuned network are trained on three folds of each. A fold is a task.
As in TabRepo, the next pick is the one that most lowers the mean over tasks of the best rank so
far. The same command resumes from the fits in WORKSPACE.
"""

import argparse
from pathlib import Path
from random import Random

import numpy as np
import scipy
import yaml
from grid import add_subjects, pooled_by_split, recipe_of, train
from optuna import create_study
from optuna.samplers import RandomSampler

from somnobench import Workspace
from somnobench.evaluation.metrics import macro_f1
from somnobench.evaluation.splits import kfold
from somnobench.search.space import Dimension, Label, Space, read_space
from somnobench.training.device import tune_process

FOLDS = 3
SUBJECTS = 26
PICKS = 6
DRAWS = {"features-net": 10, "features-gbt": 2}
UNTUNED: dict[str, Label] = {
    "model": "features-net",
    "model:features-net/lr": 0.012,
    "model:features-net/passes": 6,
    "model:features-net/width": 64,
    "model:features-net/context": 64,
    "model:features-net/convolution": True,
    "model:features-net/dropout": 0.125,
    "model:features-net/offset_noise": 0.25,
    "model:features-net/input_noise": 0.0,
    "model:features-net/smoothing": 0.05,
    "class_weights": "sqrt",
}


def draw_candidates(space: Space) -> list[dict[str, Label]]:
    random = Random(0)
    study = create_study(sampler=RandomSampler(seed=0))

    def draw(dimension: Dimension) -> Label:
        if dimension.choices:
            return random.choice(list(dimension.choices))
        value = study.ask({dimension.name: dimension.distribution}).params[dimension.name]
        return float(f"{value:.2g}") if isinstance(value, float) else value

    candidates = [UNTUNED]
    for model, count in DRAWS.items():
        of_model = space.pinned({"model": model})
        candidates.extend(of_model.sample(draw) for _ in range(count))
    return candidates


def pick_greedily(scores: np.ndarray, count: int) -> list[int]:
    """Rows of `scores` (candidates, tasks). Once none helps, it begins anew on the others."""
    ranks = scipy.stats.rankdata(-scores, axis=0)
    left = sorted(range(len(ranks)), key=lambda row: ranks[row].mean())  # so ties go to the better
    best_so_far = np.full(ranks.shape[1], np.inf)
    picks: list[int] = []
    while len(picks) < count:
        if (ranks[left] >= best_so_far).all():
            best_so_far[:] = np.inf
        pick = left.pop(int(np.minimum(ranks[left], best_so_far).mean(axis=1).argmin()))
        best_so_far = np.minimum(best_so_far, ranks[pick])
        picks.append(pick)
    return picks


def score_on_folds(
    space: Space, candidates: list[dict[str, Label]], folder: Path, workspace: Workspace
) -> np.ndarray:
    """Macro-F1 as (candidates, folds)."""
    dataset = add_subjects(folder, slice(SUBJECTS), workspace)
    splits = kfold(dataset.subjects, FOLDS, seed=0)
    scores = []
    for params in candidates:
        trained = train(recipe_of(space, params), dataset, splits, workspace.storage)
        scores.append(macro_f1(pooled_by_split(trained, dataset, splits)))
        outcome = f"{np.mean(scores[-1]):.4f} in {trained.seconds.mean():.1f} CPU s"
        print(f"# {dataset.name}: {outcome}: {list(params.values())}", flush=True)
    return np.array(scores)


def by_plain_name(space: Space, params: dict[str, Label]) -> dict[str, object]:
    settings = space.settings_for(params)
    searched = [dimension.setting for dimension in space.dimensions if dimension.name in params]
    return {setting: settings[setting] for setting in searched}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("workspace", type=Path)
    parser.add_argument("folders", type=Path, nargs="+")
    arguments = parser.parse_args()
    tune_process(1)

    space = read_space("features")
    candidates = draw_candidates(space)
    workspace = Workspace(arguments.workspace)
    by_folder = [score_on_folds(space, candidates, path, workspace) for path in arguments.folders]
    scores = np.hstack(by_folder)
    picks = pick_greedily(scores, PICKS)

    # An ensemble gains from trees even where they win no task.
    trees = [row for row, params in enumerate(candidates) if params["model"] == "features-gbt"]
    if not set(trees) & set(picks):
        picks[-1] = max(trees, key=lambda row: scores[row].mean())
    portfolio = [by_plain_name(space, candidates[row]) for row in picks]
    print(yaml.safe_dump({"portfolio": portfolio}, sort_keys=False, default_flow_style=None))


if __name__ == "__main__":
    main()
