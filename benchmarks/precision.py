"""The default precision against float32 on real recordings: three seeds, paired by subject."""

from argparse import Namespace

import torch
from timing import print_head, print_row

import somnobench
from somnobench.execution.cluster import connect
from somnobench.training.device import best_precision

MODEL = "tinysleepnet"
SETTINGS = {"size": "small", "width": 64}  # wide enough for the convolution through spectra


def run(options: Namespace) -> None:
    home = somnobench.Workspace(options.scratch)
    default = best_precision(torch.device(options.device))
    if default == "float32":
        print("float32 is the default on this device.")
        return
    somnobench.add_dataset("real", options.data, jobs=1, workspace=home)
    with connect(None):
        for precision in (default, "float32"):
            somnobench.bench(
                MODEL,
                data="real",
                name=precision,
                precision=precision,
                settings=SETTINGS,
                folds=2,
                seeds=3,
                passes=6,
                gpus_per_trial=float(options.device == "cuda"),
                progress=False,
                workspace=home,
            )
    print_head("metric", default, "float32", "difference", "95% interval", "p")
    runs = f"{default}/{MODEL}", f"float32/{MODEL}"
    for metric in ("macro_f1", "kappa", "accuracy"):
        found = somnobench.compare(*runs, metric=metric, workspace=home)
        low, high = found.ci
        print_row(
            metric,
            f"{found.first:.3f}",
            f"{found.second:.3f}",
            f"{found.difference:+.3f}",
            f"{low:+.3f} to {high:+.3f}",
            f"{found.p_value:.2f}",
        )
