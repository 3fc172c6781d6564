"""What calibration does to the error of real models, on subjects that had no part in it.

    python benchmarks/calibration.py FOLDER --workspace FOLDER [--last 26] [--folds 3]

The first folder holds feature tables. The fits stay in the workspace, and are trained once.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from timing import print_head, print_row

import somnobench
from somnobench.data.dataset import Dataset, dataset_names, load_dataset
from somnobench.evaluation.calibration import calibration_error, helpful_temperature, reliability
from somnobench.evaluation.splits import Split, kfold
from somnobench.storage import Storage
from somnobench.training.fit import run_fit
from somnobench.training.predictions import Sample, read_sample, sample_of
from somnobench.training.spec import FitSpec, Source
from somnobench.training.stored import read_predictions
from somnobench_models.confidence import tempered
from somnobench_models.recipe import published_recipe

MODELS = ("features-gbt", "features-net")
# The temperatures by which a model's probabilities are spoilt.
FAULTS = {"as trained": 1.0, "made too sure": 0.5, "made too unsure": 2.0}


class Fold(NamedTuple):
    inner: Sample
    scored: Sample


def train(storage: Storage, dataset: Dataset, model: str, size: str, split: Split) -> Fold:
    recipe = published_recipe(model).changed({"size": size, "channels": dataset.channels})
    source = Source(
        dataset=dataset.name, fingerprint=dataset.fingerprint, channels=dataset.channels
    )
    fit = run_fit(FitSpec(recipe=recipe, source=source, split=split), storage)
    return Fold(read_sample(storage, fit), sample_of(read_predictions(storage, fit)))


def averaged(*members: Fold) -> Fold:
    return Fold(
        *(
            samples[0]._replace(probabilities=np.mean([each.probabilities for each in samples], 0))
            for samples in zip(*members, strict=True)
        )
    )


def errors(folds: Sequence[Fold], fault: float) -> str:
    """Before and after calibration, and the fits that kept a temperature."""
    before, after, right, kept = [], [], [], 0
    for inner, scored in folds:
        spoilt = inner._replace(probabilities=tempered(inner.probabilities, fault))
        temperature = helpful_temperature(*spoilt) or 1
        probabilities = tempered(scored.probabilities, fault)
        before.append(probabilities.max(1))
        after.append(tempered(probabilities, temperature).max(1))
        right.append(probabilities.argmax(1) == scored.labels)
        kept += temperature != 1
    first, then = (
        calibration_error(reliability(np.concatenate(sure), np.concatenate(right)))
        for sure in (before, after)
    )
    return f"{first:.3f} to {then:.3f} ({kept} of {len(folds)})"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", type=Path, metavar="FOLDER")
    parser.add_argument("--workspace", type=Path, metavar="FOLDER", required=True)
    parser.add_argument("--last", type=int, default=0, help="only so many subjects, by id")
    parser.add_argument("--folds", type=int, default=5)
    options = parser.parse_args()
    workspace, name = somnobench.Workspace(options.workspace), options.data.name
    if name not in dataset_names(workspace.storage):
        somnobench.add_dataset(name, options.data, workspace=workspace)
    dataset = load_dataset(workspace.storage, name)
    splits = kfold(sorted(dataset.subjects)[-options.last :], options.folds, seed=0)

    print_head("size", "model", *FAULTS)
    for size in ("small", "published"):
        runs = {
            model: [train(workspace.storage, dataset, model, size, split) for split in splits]
            for model in MODELS
        }
        runs["their mean"] = list(map(averaged, *runs.values()))
        for model, folds in runs.items():
            print_row(size, model, *(errors(folds, fault) for fault in FAULTS.values()))


if __name__ == "__main__":
    main()
