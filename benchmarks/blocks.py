"""What the papers' blocks across epochs, and their heads, add to one network on features.

    python benchmarks/blocks.py WORKSPACE DATASET

All rows share their folds, seeds, front end and training. Each is trained at two rates, between
which its inner validation subjects choose.
"""

import argparse
from pathlib import Path

from timing import print_head, print_row

import somnobench
from somnobench.evaluation.verdicts import judge_against
from somnobench.records.run import Run, load_runs
from somnobench.results.boards import scores_of
from somnobench.search.space import read_space
from somnobench.studies.recipes import write_recipe
from somnobench_models.recipe import published_recipe

RATES = (0.004, 0.012)
SHARED = {"front": "features", "context": 64, "width": 64, "passes": 12}
SETTINGS = {"view.night_scale": True, "dropout": 0.125, "offset_noise": 0.35}
READERS = ("none", "gru", "lstm", "transformer", "lean-transformer", "folded")
# In each table the first row is the one that the others are set against.
ACROSS = {name: {"across": name} for name in READERS}
ACROSS["convolutions"] = {"across": "none", "convolutions": 5}
HEADS = {"lstm": ACROSS["lstm"]}
HEADS |= {name: {"across": "lstm", "head": name} for name in ("dense", "capsules", "crf")}


def print_table(runs: dict[str, Run]) -> None:
    first, *others = (scores_of(run, "macro_f1") for run in runs.values())
    print_head("", "macro-F1", "gain (95% interval)", "p", "parameters", "CPU seconds a fit")
    for (name, run), verdict in zip(
        runs.items(), [None, *judge_against(others, first)], strict=True
    ):
        gain = ["", ""]
        if verdict:
            low, high = verdict.ci
            gain = [
                f"{verdict.difference:+.3f} ({low:+.3f} to {high:+.3f})",
                f"{verdict.p_value:.3f}",
            ]
        cost = [f"{run.cost['parameters']:,.0f}", f"{run.seconds / len(run.fits):.0f}"]
        print_row(name, f"{scores_of(run, 'macro_f1').score:.3f}", *gain, *cost)
    print()


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("workspace", type=Path)
    parser.add_argument("dataset")
    given = parser.parse_args()
    home = somnobench.Workspace(given.workspace)
    settings = read_space("nas").settings_for(SHARED) | SETTINGS
    base = published_recipe(settings.pop("model")).changed(settings)
    files = [
        write_recipe(
            base.changed(own | {"lr": rate}), home.root / "recipes" / f"{name}_{place}.yaml"
        )
        for name, own in (ACROSS | HEADS).items()
        for place, rate in enumerate(RATES)
    ]
    study = somnobench.bench(*files, data=given.dataset, folds=3, workspace=home)
    runs = load_runs(home.storage, study.name)
    runs.sort(key=lambda run: run.validation["macro_f1"])
    chosen = {run.variant.partition("_")[0]: run for run in runs}  # the last is the better
    for rows in (ACROSS, HEADS):
        print_table({name: chosen[name] for name in rows})


if __name__ == "__main__":
    main()
