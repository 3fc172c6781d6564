"""Trains each model's small preset on the simulated cohort, and scores it on unseen subjects.

It uses one core.
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import torch
from timing import print_head, print_row

from somnobench import Workspace
from somnobench.data.prepare.add import add_dataset
from somnobench.data.simulate import write_cohort
from somnobench.evaluation.metrics import METRICS
from somnobench.evaluation.splits import kfold
from somnobench.storage import Storage
from somnobench.training.device import best_precision, tune_process
from somnobench.training.fit import run_fit
from somnobench.training.spec import FitSpec, Source
from somnobench_models.architectures import ARCHITECTURES
from somnobench_models.recipe import published_recipe

TARGET_KAPPA = 0.6
DEVICE = torch.device("cpu")


def reaches_target(spec: FitSpec, storage: Storage) -> bool:
    """Runs the fit, and prints its row."""
    started = time.process_time()
    fit = run_fit(spec, storage, DEVICE)
    seconds = time.process_time() - started
    matrix = np.sum(list(fit.scored.values()), 0)
    macro_f1 = float(METRICS["macro_f1"](matrix))
    kappa = float(METRICS["kappa"](matrix))
    reached = kappa >= TARGET_KAPPA
    print_row(
        f"`{spec.recipe.model}`",
        f"{fit.cost['parameters']:,.0f}",
        f"{seconds:.0f}",
        f"{macro_f1:.2f}",
        f"{kappa:.2f}",
        "yes" if reached else "no",
    )
    return reached


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=list(ARCHITECTURES))
    parser.add_argument(
        "--cohort-seed", type=int, default=0, help="use another than 0 when tuning a preset"
    )
    arguments = parser.parse_args()
    tune_process(1)
    with tempfile.TemporaryDirectory() as folder:
        workspace = Workspace(Path(folder) / "workspace")
        cohort = Path(folder) / "cohort"
        write_cohort(cohort, seed=arguments.cohort_seed)
        dataset = add_dataset("simulated", cohort, simulated=True, workspace=workspace)
        source = Source(
            dataset=dataset.name, fingerprint=dataset.fingerprint, channels=dataset.channels
        )
        split = kfold(dataset.subjects, 4, 0)[0]
        precision = best_precision(DEVICE)
        print(
            f"{len(split.train)} training, {len(split.inner)} inner and "
            f"{len(split.scored)} scored subjects"
        )
        print(f"{len(dataset.channels)} channels, {precision}")
        print_head(
            "model", "parameters", "CPU seconds", "macro-F1", "kappa", f"reaches {TARGET_KAPPA}"
        )
        reached = []
        for model in arguments.models:
            recipe = published_recipe(model).changed({"size": "small"})
            spec = FitSpec(recipe=recipe, source=source, split=split, precision=precision)
            reached.append(reaches_target(spec, workspace.storage))
    return 0 if all(reached) else 1


if __name__ == "__main__":
    raise SystemExit(main())
