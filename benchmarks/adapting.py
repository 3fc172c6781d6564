"""Trains on one EEG channel of half the subjects, and adapts to the other channel of the rest.

python benchmarks/adapting.py TABLES [--models features-net,features-gbt] [--folds 3] [--seeds 1]
python benchmarks/adapting.py TABLES --tune

TABLES is a folder of feature tables with the columns of Sleep-EDF's two EEG channels. The first
form runs the commands as a user would. `--tune` tries other rates and passes for the ways within
the first half alone, so that no subject of the reported scores has a say in them.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from timing import print_head, print_row

SOURCE_CHANNEL = "EEG Fpz-Cz"
TARGET_CHANNEL = "EEG Pz-Oz"
SIZES = "3,6,12"
TUNING_SIZES = (3, 6)
TUNING_SOURCE = 24  # subjects of the first half; its others are the target
GRID = {
    "features-net": {
        "head": [(0.3, 0.5), (1, 0.5)],
        "network": [(0.1, 0.5), (0.3, 0.5)],
    },
    "features-gbt": {"tree": [(0.15, 0.2), (0.5, 0.2)]},
}


def command(scratch: Path, *words: object) -> str:
    program = [sys.executable, "-m", "somnobench", "--workspace", str(scratch / "workspace")]
    done = subprocess.run([*program, *map(str, words)], stdout=subprocess.PIPE, check=True)
    return done.stdout.decode()


def add(scratch: Path, tables: Path, name: str, subjects: list[str]) -> None:
    ids = scratch / f"{name}.txt"
    ids.write_text("\n".join(subjects))
    command(scratch, "data", "add", name, tables, "--ids", ids)


def train_source(scratch: Path, model: str, data: str) -> str:
    name = f"{model}-{data}"
    options = ["--data", data, "--channels", SOURCE_CHANNEL, "--protocol", "holdout"]
    command(scratch, "bench", model, *options, "--name", name)
    return name


def report(scratch: Path, model: str, folds: int, seeds: int) -> None:
    source = train_source(scratch, model, "first")
    options = ["--data", "second", "--channels", TARGET_CHANNEL, "--train-subjects", SIZES]
    options += ["--folds", str(folds), "--seeds", str(seeds), "--json"]
    found = json.loads(command(scratch, "adapt", source, *options))
    print_head(model, "way", "macro-F1", "against unchanged", "against from nothing")
    for row in found["ways"]:
        method = row["way"] + (" (chosen)" if row["chosen"] else "")
        verdicts = [verdict(row["against_unchanged"]), verdict(row["against_nothing"])]
        print_row(row["train_subjects"], method, f"{row['score']:.3f}", *verdicts)
    print("", *found["answer"], sep="\n")


def verdict(found: dict | None) -> str:
    if not found:
        return ""
    low, high = found["ci"]
    return f"{found['difference']:+.3f} ({low:+.3f} to {high:+.3f}), p {found['p_value']:.3f}"


def tune(scratch: Path, model: str, source: str) -> None:
    """Each setting's macro-F1, pooled over three folds."""
    from somnobench import Workspace
    from somnobench.bench.adapt_methods import TUNING, Methods
    from somnobench.data.dataset import load_dataset
    from somnobench.evaluation.metrics import METRICS
    from somnobench.evaluation.splits import kfold
    from somnobench.options import RecipeChoices
    from somnobench.records.study import Snapshot
    from somnobench.registry.sources import pin_sources
    from somnobench.studies.runs import source_of
    from somnobench.training.fit import run_fit
    from somnobench.training.spec import FitSpec

    home = Workspace(scratch / "workspace")
    dataset = load_dataset(home.storage, "tuning-target")
    snapshot = Snapshot()
    pin_sources(home, snapshot, [source])
    options = RecipeChoices(channels=[TARGET_CHANNEL])
    channel = source_of(dataset, [TARGET_CHANNEL])

    def score(name: str, rate: object = "", passes: object = "") -> None:
        methods = Methods(home.storage, snapshot.sources[source], dataset, options, snapshot).all
        for recipe in (method.recipes[0] for method in methods if method.name == name):
            scores = []
            for size in TUNING_SIZES:
                specs = [
                    FitSpec(recipe=recipe, source=channel, split=split, fold=fold)
                    for fold, split in enumerate(kfold(dataset.subjects, 3, 0, size))
                ]
                pooled = np.sum([run_fit(spec, home.storage).pooled() for spec in specs], 0)
                scores.append(f"{METRICS['macro_f1'](pooled):.3f}")
            print_row(name, rate, passes, *scores)

    print_head(model, "rate", "passes", *(f"{size} subjects" for size in TUNING_SIZES))
    for name in ("unchanged", "normalised", "from-nothing"):
        score(name)
    for kind, settings in GRID[model].items():
        for rate, passes in settings:
            snapshot.tuning = TUNING | {f"{kind}_rate": rate, f"{kind}_passes": passes}
            score("head" if kind == "head" else "fine-tuned", rate, passes)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", type=Path)
    parser.add_argument("--models", default="features-net,features-gbt")
    parser.add_argument("--folds", type=int, default=3)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--tune", action="store_true")
    arguments = parser.parse_args()
    subjects = sorted(set(pd.read_csv(arguments.tables / "manifest.csv", dtype=str)["subject"]))
    first, second = subjects[::2], subjects[1::2]  # alternately, since the ids run with age
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        if arguments.tune:
            shuffled = np.random.default_rng(0).permutation(first).tolist()
            add(scratch, arguments.tables, "tuning-source", shuffled[:TUNING_SOURCE])
            add(scratch, arguments.tables, "tuning-target", shuffled[TUNING_SOURCE:])
        else:
            add(scratch, arguments.tables, "first", first)
            add(scratch, arguments.tables, "second", second)
        for model in arguments.models.split(","):
            if arguments.tune:
                tune(scratch, model, train_source(scratch, model, "tuning-source"))
            else:
                report(scratch, model, arguments.folds, arguments.seeds)


if __name__ == "__main__":
    main()
