"""What a refit on all subjects gains over a fit that keeps some back to pick its checkpoint.

    python benchmarks/refit.py FOLDER [--first 26] [--subjects 52] [--seeds 2]

FOLDER holds tables of features with a manifest. In each fold, the refit trains on the training and
inner validation subjects, for as long as a search's refit would.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import torch
from grid import add_subjects
from timing import print_head, print_row

from somnobench import Workspace
from somnobench.data.dataset import Dataset
from somnobench.evaluation.metrics import macro_f1
from somnobench.evaluation.splits import kfold
from somnobench.storage import Storage
from somnobench.studies.runs import source_of
from somnobench.training.device import tune_process
from somnobench.training.fit import run_fit
from somnobench.training.spec import FitSpec
from somnobench.training.stored import refit_spec
from somnobench_models.recipe import published_recipe

FOLDS = 5
CPU = torch.device("cpu")


def both_scores(storage: Storage, dataset: Dataset, model: str, seed: int) -> np.ndarray:
    """The pooled macro-F1 of the usual fits, and of their refits."""
    recipe, source = published_recipe(model), source_of(dataset, None)
    specs = [
        FitSpec(recipe=recipe, source=source, split=split, seed=seed, fold=fold)
        for fold, split in enumerate(kfold(dataset.subjects, FOLDS, seed=0))
    ]
    usual = [run_fit(spec, storage, CPU) for spec in specs]
    refits = [run_fit(refit_spec(spec, usual), storage, CPU) for spec in specs]
    return macro_f1(np.sum([[fit.pooled() for fit in fits] for fits in (usual, refits)], 1))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--first", type=int, default=26, help="skip so many subjects, by their ids")
    parser.add_argument("--subjects", type=int, default=52)
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--models", nargs="+", default=["features-net", "features-gbt"])
    options = parser.parse_args()
    tune_process(1)
    print_head("model", "subjects", "usual fit", "refit", "gain with each seed")
    with tempfile.TemporaryDirectory() as scratch:
        workspace = Workspace(Path(scratch))
        which = slice(options.first, options.first + options.subjects)
        dataset = add_subjects(options.folder, which, workspace)
        for model in options.models:
            seeds = range(options.seeds)
            scores = np.array([both_scores(workspace.storage, dataset, model, s) for s in seeds])
            usual, refit = scores.mean(0)
            gains = ", ".join(f"{gain:+.3f}" for gain in scores[:, 1] - scores[:, 0])
            print_row(f"`{model}`", len(dataset.subjects), f"{usual:.3f}", f"{refit:.3f}", gains)


if __name__ == "__main__":
    main()
