"""Trains every candidate of grid.yaml once, so that searches can be replayed.

    python benchmarks/grid.py WORKSPACE DATASET grid.npz

It uses one core for each of --jobs, and resumes from the fits in WORKSPACE. With C candidates, S
subjects, F folds and P passes, the output holds:

    params          (C,)          JSON: the value of each dimension
    fold            (S,)          the fold in which each subject is scored
    confusion       (C, S, 5, 5)  labels by predicted stages
    curve           (C, F, P)     the inner validation macro-F1 after each pass
    seconds         (C, F)        the CPU time of each fit
"""

import argparse
import json
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, fields
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from somnobench import Workspace, add_dataset
from somnobench.data.dataset import Dataset, load_dataset
from somnobench.evaluation.splits import Split, kfold
from somnobench.search.space import Label, Space, read_space
from somnobench.storage import Storage
from somnobench.training.device import best_precision, tune_process
from somnobench.training.fit import run_fit
from somnobench.training.nights import open_view
from somnobench.training.spec import FitSpec, Precision, Source
from somnobench.training.stored import Fit
from somnobench_models.recipe import Recipe, published_recipe

FOLDS = 3
SPACE = Path(__file__).with_suffix(".yaml")


@dataclass(frozen=True)
class Trained:
    """One recipe on all folds."""

    confusion: np.ndarray
    curve: list[list[float]]
    seconds: np.ndarray


def every_combination(space: Space) -> list[dict[str, Label]]:
    """Each choice of each dimension with each of the others, where their conditions hold."""
    combinations: list[dict[str, Label]] = [{}]
    for dimension in space.dimensions:
        grown = []
        for params in combinations:
            if dimension.applies(params):
                grown.extend({**params, dimension.name: label} for label in dimension.choices or ())
            else:
                grown.append(params)
        combinations = grown
    return combinations


def recipe_of(space: Space, params: dict[str, Label]) -> Recipe:
    settings = space.settings_for(params)
    return published_recipe(settings.pop("model")).changed(settings)


def timed_fit(spec: FitSpec, storage: Storage) -> tuple[Fit, float]:
    """The fit, and the CPU seconds that it took when it was trained."""
    started = time.process_time()
    fit = run_fit(spec, storage, torch.device("cpu"))
    note = f"cpu-seconds/{fit.key}"
    if not storage.exists(note):
        storage.write(note, str(time.process_time() - started).encode())
    return fit, float(storage.read(note))


def add_subjects(folder: Path, which: slice, workspace: Workspace) -> Dataset:
    """A dataset of some of a folder's subjects, counted in the order of their ids."""
    manifest = pd.read_csv(folder / "manifest.csv", dtype=str)
    ids = sorted(set(manifest["subject"]))[which]
    return add_dataset(folder.resolve().name, folder, ids=ids, jobs=1, workspace=workspace)


def train(
    recipe: Recipe,
    dataset: Dataset,
    splits: list[Split],
    storage: Storage,
    precision: Precision = "float32",
) -> Trained:
    source = Source(
        dataset=dataset.name, fingerprint=dataset.fingerprint, channels=dataset.channels
    )
    inputs = dataset.inputs_of(dataset.channels)
    open_view(storage, dataset, recipe.view, inputs, dataset.sfreq)  # so that no fit is charged
    confusions = {}
    curves = []
    seconds = []
    for fold, split in enumerate(splits):
        spec = FitSpec(recipe=recipe, source=source, split=split, fold=fold, precision=precision)
        fit, taken = timed_fit(spec, storage)
        curves.append([point["macro_f1"] for point in fit.last_phase.curve])
        seconds.append(taken)
        confusions.update(fit.scored)
    by_subject = [confusions.get(subject, np.zeros((5, 5))) for subject in dataset.subjects]
    return Trained(np.array(by_subject, np.int32), curves, np.array(seconds))


def train_all(
    recipes: list[Recipe], dataset: Dataset, splits: list[Split], storage: Storage, jobs: int
) -> Iterator[Trained]:
    """In the precision that a study would take on this CPU."""
    precision = best_precision(torch.device("cpu"))
    work = partial(train, dataset=dataset, splits=splits, storage=storage, precision=precision)
    with ProcessPoolExecutor(jobs, get_context("spawn"), tune_process, (1,)) as pool:
        yield from pool.map(work, recipes)


def pooled_by_split(trained: Trained, dataset: Dataset, splits: list[Split]) -> np.ndarray:
    """The confusion of each split's scored subjects together."""
    members = [np.isin(dataset.subjects, split.scored) for split in splits]
    return np.array([trained.confusion[scored].sum(axis=0) for scored in members])


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("workspace", type=Path)
    parser.add_argument("dataset")
    parser.add_argument("output", type=Path)
    parser.add_argument("--jobs", type=int, default=2)
    arguments = parser.parse_args()

    storage = Workspace(arguments.workspace).storage
    dataset = load_dataset(storage, arguments.dataset)
    splits = kfold(dataset.subjects, FOLDS, seed=0)
    space = read_space(SPACE)
    grid = every_combination(space)
    recipes = [recipe_of(space, params) for params in grid]
    candidates = []
    for trained in train_all(recipes, dataset, splits, storage, arguments.jobs):
        candidates.append(trained)
        print(f"{len(candidates)} of {len(grid)}: {trained.seconds.mean():.1f} s a fit", flush=True)

    fold_of = {subject: fold for fold, split in enumerate(splits) for subject in split.scored}
    arrays = {
        field.name: np.array([getattr(trained, field.name) for trained in candidates])
        for field in fields(Trained)
    }
    arrays["params"] = np.array([json.dumps(params) for params in grid])
    arrays["fold"] = np.array([fold_of[subject] for subject in dataset.subjects])
    np.savez(arguments.output, allow_pickle=False, **arrays)


if __name__ == "__main__":
    main()
