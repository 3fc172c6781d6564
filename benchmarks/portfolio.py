"""Chooses a shipped space's portfolio among the samples in samples.yaml, and prints it as YAML.

    python benchmarks/portfolio.py WORKSPACE SPACE DATASET...

Each sample is trained, at the small size, on --folds of three folds of each dataset that can feed
it. A fold is a task. As in TabRepo, the next pick is the one that most lowers the mean over tasks
of the best rank so far. The same command resumes from the fits in WORKSPACE.
"""

import argparse
from contextlib import suppress
from pathlib import Path

import numpy as np
import scipy
import yaml
from grid import FOLDS, pooled_by_split, train_all

from somnobench import Workspace
from somnobench.data.dataset import load_dataset
from somnobench.evaluation.metrics import macro_f1
from somnobench.evaluation.splits import kfold
from somnobench.options import RecipeChoices
from somnobench.search.candidates import Candidates, Unsuitable, portfolio_item
from somnobench.search.space import read_space

SAMPLES = Path(__file__).with_name("samples.yaml")


def pick_greedily(scores: np.ndarray) -> list[int]:
    """All rows of `scores` (samples, tasks). Once none helps, it begins anew on the others."""
    ranks = scipy.stats.rankdata(-np.nan_to_num(scores), axis=0)
    left = sorted(range(len(ranks)), key=lambda row: ranks[row].mean())  # so ties go to the better
    best_so_far = np.full(ranks.shape[1], np.inf)
    picks: list[int] = []
    while left:
        if (ranks[left] >= best_so_far).all():
            best_so_far[:] = np.inf
        pick = left.pop(int(np.minimum(ranks[left], best_so_far).mean(axis=1).argmin()))
        best_so_far = np.minimum(best_so_far, ranks[pick])
        picks.append(pick)
    return picks


def score_on_folds(arguments: argparse.Namespace, samples: list[dict], name: str) -> np.ndarray:
    """Macro-F1 as (samples, folds), and NaN for a sample that the dataset cannot feed."""
    storage = Workspace(arguments.workspace).storage
    dataset = load_dataset(storage, name)
    small = RecipeChoices(settings={"size": "small"})
    candidates = Candidates(read_space(arguments.space), dataset, storage, small)
    recipes = {}
    for row, sample in enumerate(samples):
        with suppress(Unsuitable):
            recipes[row] = portfolio_item(candidates, sample).recipe
    splits = kfold(dataset.subjects, FOLDS, seed=0)[: arguments.folds]
    scores = np.full((len(samples), len(splits)), np.nan)
    results = train_all(list(recipes.values()), dataset, splits, storage, arguments.jobs)
    for row, trained in zip(recipes, results, strict=True):
        scores[row] = macro_f1(pooled_by_split(trained, dataset, splits))
    return scores


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("workspace", type=Path)
    parser.add_argument("space")
    parser.add_argument("datasets", nargs="+")
    parser.add_argument("--folds", type=int, default=FOLDS)
    parser.add_argument("--jobs", type=int, default=2)
    arguments = parser.parse_args()

    samples = yaml.safe_load(SAMPLES.read_text())[arguments.space]
    by_dataset = [score_on_folds(arguments, samples, name) for name in arguments.datasets]
    print(f"portfolio:  # with the mean macro-F1 on {', '.join(arguments.datasets)}")
    for row in pick_greedily(np.hstack(by_dataset)):
        sample = yaml.safe_dump(samples[row], default_flow_style=True, sort_keys=False, width=999)
        means = " ".join(f"{scores[row].mean():.3f}" for scores in by_dataset)
        print(f"  - {sample.strip()}  # {means}")


if __name__ == "__main__":
    main()
