"""Small experiments on the parts of published recipes that could fail silently. Uses one core.

    python benchmarks/recipe_checks.py capsules            CTCNet's optimiser
    python benchmarks/recipe_checks.py graph               GraphSleepNet's learned graph
    python benchmarks/recipe_checks.py transitions FOLDER  BiTS-SleepNet's CRF
    python benchmarks/recipe_checks.py state FOLDER        the state that two LSTMs carry

FOLDER holds tables of features with a manifest. Without one, the simulated cohort is used.
"""

import argparse
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from timing import print_head, print_row

from somnobench import Workspace, add_dataset
from somnobench.data.dataset import Dataset
from somnobench.data.simulate import write_cohort
from somnobench.evaluation.metrics import kappa, macro_f1
from somnobench.evaluation.splits import kfold
from somnobench.storage import Storage
from somnobench.studies.recipes import architecture_recipe
from somnobench.studies.runs import source_of
from somnobench.training.device import tune_process
from somnobench.training.fit import run_fit
from somnobench.training.nights import open_view
from somnobench.training.spec import FitSpec
from somnobench.training.stored import Fit, read_predictions
from somnobench_models.stager import Stager

TABLE_NETWORKS = Path(__file__).with_name("table_networks.py")
FOLDS = 4


@dataclass(frozen=True)
class Lab:
    storage: Storage
    dataset: Dataset

    def fit(self, model: str, settings: dict[str, Any], fold: int = 0) -> Fit:
        recipe = architecture_recipe(self.storage, model).changed(settings)
        source = source_of(self.dataset, recipe.channels or self.dataset.channels)
        split = kfold(self.dataset.subjects, FOLDS, 0)[fold]
        spec = FitSpec(recipe=recipe, source=source, split=split, fold=fold, final=True)
        return run_fit(spec, self.storage, torch.device("cpu"))

    def stager(self, fit: Fit) -> Stager:
        return Stager.load(self.storage.local(f"fits/{fit.key}"))


def scores(matrix: np.ndarray) -> list[str]:
    return [f"{macro_f1(matrix):.3f}", f"{kappa(matrix):.3f}"]


def capsules(lab: Lab) -> None:
    narrow = {
        "channels": lab.dataset.channels[:1],
        "view.sfreq": 50,
        "width": 16,
        "depth": 1,
        "pooling": "deepsleepnet",
        "layers": 1,
        "heads": 2,
        "passes": 50,
    }
    print_head("change", "loss at passes 1, 10, 50", "inner kappa", "macro-F1", "kappa")
    changes: dict[str, dict[str, Any]] = {
        "none": {},
        "`capsule_scale=4`": {"capsule_scale": 4},
        "`dropout=0.1`": {"dropout": 0.1},
    }
    for name, change in changes.items():
        fit = lab.fit("ctcnet", narrow | change)
        points = [fit.last_phase.curve[number - 1] for number in (1, 10, 50)]
        losses = ", ".join(f"{point['loss']:.2f}" for point in points)
        inner = ", ".join(f"{point['kappa']:.2f}" for point in points)
        print_row(name, losses, inner, *scores(fit.pooled()))


def graph(lab: Lab) -> None:
    print_head("`smoothness`, `sparsity`", "epochs with an even graph", "unevenness", "kappa")
    for smoothness, sparsity in ((1, 1e-4), (0, 0)):
        settings = {"smoothness": smoothness, "sparsity": sparsity, "checkpoint": "last"}
        fit = lab.fit("graphsleepnet", settings)
        stager = lab.stager(fit)
        data = open_view(lab.storage, lab.dataset, stager.recipe.view, stager.channels, 100)
        entropies = stager.encode_night(data.inputs[data.of(fit.spec.split.scored).rows()])
        with torch.no_grad():
            graphs, _ = stager.network.learned_graph(entropies)
        # The share of a node's link weight that would have to move to make its links equal.
        unevenness = (graphs - 1 / len(stager.channels)).abs().sum(1).mean(1) / 2
        print_row(
            f"{smoothness:g}, {sparsity:g}",
            f"{(unevenness < 1e-3).float().mean():.0%}",
            f"{unevenness.mean():.3f}",
            f"{kappa(fit.pooled()):.3f}",
        )


def transitions(lab: Lab) -> None:
    """The first phase is short, and shared by all rows. The second has the published optimiser."""
    narrow = {
        "tfeb": False,  # leaves 96 features
        "hidden": 16,
        "phases.epochs.passes": 10,
        "phases.epochs.batch": 64,
        "phases.epochs.lr": 3e-3,
    }
    papers = {"phases.nights.patience": 10}
    longer = {"phases.nights.patience": None, "phases.nights.passes": 50}
    rows = [papers | {"fclm": False}, papers, longer]
    print_head("Bi-GRUs", "patience", "CRF", "steps", "bonus for staying", "changes", "macro-F1")
    for row in rows:
        for pace in (None, 100) if row is longer else (None, 1, 100):
            settings = row | {"trlm": pace is not None, "crf_pace": pace or 1}
            fit = lab.fit(f"{TABLE_NETWORKS}:BiTS", narrow | settings)
            crf = lab.stager(fit).network.crf
            table = read_predictions(lab.storage, fit)
            print_row(
                "on" if row.get("fclm", True) else "off",
                str(row["phases.nights.patience"] or "none"),
                f"`crf_pace={pace}`" if pace else "off",
                str(fit.last_phase.picked + 1),
                f"{bonus_for_staying(pace * crf.transitions.detach()):.2f}" if pace else "",
                str(changes(table["stage"])),
                f"{macro_f1(fit.pooled()):.3f}",
            )
    print(f"The scorers have {changes(table['label'])} changes.")


def bonus_for_staying(matrix: torch.Tensor) -> float:
    """The mean score of keeping a stage, less that of changing it."""
    stays = torch.eye(len(matrix), dtype=torch.bool)
    return float(matrix[stays].mean() - matrix[~stays].mean())


def changes(stages: pd.Series) -> int:
    return int(np.count_nonzero(np.diff(stages)))


def state(lab: Lab) -> None:
    short = {"width": 16, "hidden": 32, "lr": 3e-3, "schedule": "one-cycle", "passes": 10}
    networks = {
        "Tiny": short,
        "Deep": short | {"phases.epochs.enabled": False, "encoder_lr": None},
    }
    print_head("network", "`state`", "first epoch", "second", "the others", "macro-F1", "kappa")
    for network, settings in networks.items():
        for kept in ("window", "night"):
            model = f"{TABLE_NETWORKS}:{network}"
            fits = [lab.fit(model, settings | {"state": kept}, fold) for fold in range(FOLDS)]
            table = pd.concat(read_predictions(lab.storage, fit) for fit in fits)
            table = table[table["label"] >= 0]
            place = table["epoch"] % fits[0].spec.recipe.config["context"]
            accuracy = (table["label"] == table["stage"]).groupby(place.clip(upper=2)).mean()
            pooled = np.sum([fit.pooled() for fit in fits], 0)
            print_row(network, f"`{kept}`", *(f"{each:.3f}" for each in accuracy), *scores(pooled))


CHECKS = {check.__name__: check for check in (capsules, graph, transitions, state)}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("check", choices=CHECKS)
    parser.add_argument("folder", type=Path, nargs="?")
    arguments = parser.parse_args()
    tune_process(1)
    with tempfile.TemporaryDirectory() as scratch:
        workspace = Workspace(Path(scratch) / "workspace")
        folder = arguments.folder or Path(scratch) / "cohort"
        if not arguments.folder:
            write_cohort(folder)
        dataset = add_dataset("nights", folder, jobs=1, workspace=workspace)
        CHECKS[arguments.check](Lab(workspace.storage, dataset))


if __name__ == "__main__":
    main()
