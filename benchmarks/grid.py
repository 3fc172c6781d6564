"""Trains every candidate of a grid once on real nights, so that searches can be replayed.

    python benchmarks/grid.py FOLDER tune.npz
    python benchmarks/grid.py FOLDER report.npz --first 26

FOLDER holds tables of features with a manifest. It uses one core. The same command resumes from
the fits that it keeps beside the output. With C candidates, S subjects, F folds, E scored epochs
and at most P passes, the output holds:

    params          (C,)          JSON: the value of each dimension of grid.yaml
    subjects        (S,)          their ids
    fold            (S,)          the fold in which each subject is scored
    labels          (E,)          each epoch's stage
    subject         (E,)          each epoch's index into `subjects`
    confusion       (C, S, 5, 5)  labels by predicted stages
    probabilities   (C, E, 5)     out of fold, in float16
    curve           (C, F, P)     the inner validation macro-F1 after each pass; NaN after the last
    seconds         (C, F)        the CPU time of each fit

The last four are also there for untuned features-gbt, as floor_confusion and so on, without C.
"""

import argparse
import json
import time
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from somnobench import Workspace, add_dataset
from somnobench.data.dataset import Dataset
from somnobench.evaluation.splits import Split, kfold
from somnobench.search.space import Label, Space, read_space
from somnobench.storage import Storage
from somnobench.training.device import tune_process
from somnobench.training.fit import run_fit
from somnobench.training.spec import FitSpec, Source
from somnobench.training.stored import PROBABILITIES, Fit, read_predictions
from somnobench_models.recipe import Recipe, published_recipe

FOLDS = 5
MOST_PASSES = 15
SPACE = Path(__file__).with_suffix(".yaml")


@dataclass(frozen=True)
class Trained:
    """One recipe on all folds."""

    confusion: np.ndarray
    probabilities: np.ndarray
    curve: np.ndarray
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


def train(recipe: Recipe, dataset: Dataset, splits: list[Split], storage: Storage) -> Trained:
    source = Source(
        dataset=dataset.name, fingerprint=dataset.fingerprint, channels=dataset.channels
    )
    confusions = {}
    tables = []
    curve = np.full((len(splits), MOST_PASSES), np.nan, np.float32)
    seconds = np.zeros(len(splits), np.float32)
    for fold, split in enumerate(splits):
        spec = FitSpec(recipe=recipe, source=source, split=split, seed=fold)
        fit, seconds[fold] = timed_fit(spec, storage)
        scores = [point["macro_f1"] for point in fit.last_phase.curve]
        curve[fold, : len(scores)] = scores
        confusions.update(fit.scored)
        tables.append(read_predictions(storage, fit))

    by_night = dict(iter(pd.concat(tables).query("label >= 0").groupby("recording")))
    in_order = pd.concat(by_night[night.name] for night in dataset.recordings)
    return Trained(
        confusion=np.array([confusions[subject] for subject in dataset.subjects], np.int32),
        probabilities=in_order[PROBABILITIES].to_numpy(np.float16),
        curve=curve,
        seconds=seconds,
    )


def pooled_by_split(trained: Trained, dataset: Dataset, splits: list[Split]) -> np.ndarray:
    """The confusion of each split's scored subjects together."""
    members = [np.isin(dataset.subjects, split.scored) for split in splits]
    return np.array([trained.confusion[scored].sum(axis=0) for scored in members])


def describe_cohort(dataset: Dataset, splits: list[Split]) -> dict[str, np.ndarray]:
    fold_of = {subject: fold for fold, split in enumerate(splits) for subject in split.scored}
    labels = np.concatenate([night.labels() for night in dataset.recordings])
    owners = [dataset.subjects.index(night.subject) for night in dataset.recordings]
    return {
        "subjects": np.array(dataset.subjects),
        "fold": np.array([fold_of[subject] for subject in dataset.subjects]),
        "labels": labels[labels >= 0].astype(np.int8),
        "subject": np.repeat(owners, [night.scored for night in dataset.recordings]),
    }


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("output", type=Path)
    parser.add_argument("--first", type=int, default=0, help="skip so many subjects, by their ids")
    parser.add_argument("--subjects", type=int, default=26)
    arguments = parser.parse_args()
    tune_process(1)

    workspace = Workspace(arguments.output.with_suffix(".workspace"))
    which = slice(arguments.first, arguments.first + arguments.subjects)
    dataset = add_subjects(arguments.folder, which, workspace)
    splits = kfold(dataset.subjects, FOLDS, seed=0)

    space = read_space(SPACE)
    grid = every_combination(space)
    recipes = [recipe_of(space, params) for params in grid]
    floor = train(published_recipe("features-gbt"), dataset, splits, workspace.storage)
    candidates = []
    for recipe in recipes:
        candidates.append(train(recipe, dataset, splits, workspace.storage))
        seconds = candidates[-1].seconds.mean()
        print(f"{len(candidates)} of {len(recipes)}: {seconds:.2f} CPU s a fit", flush=True)

    arrays = describe_cohort(dataset, splits)
    arrays["params"] = np.array([json.dumps(params) for params in grid])
    for field in fields(Trained):
        arrays[field.name] = np.stack([getattr(trained, field.name) for trained in candidates])
        arrays[f"floor_{field.name}"] = getattr(floor, field.name)
    passes = max(recipe.phases["main"].passes for recipe in recipes)
    arrays["curve"] = arrays["curve"][..., :passes]
    np.savez(arguments.output, allow_pickle=False, **arrays)


if __name__ == "__main__":
    main()
