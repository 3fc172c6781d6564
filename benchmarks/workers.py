"""Two workers against one, on the wall time of a whole `bench` after Ray's start."""

import shutil
import time
from argparse import Namespace
from functools import partial
from tempfile import mkdtemp
from typing import NamedTuple

from cohort import DATA, simulated_workspace
from timing import interleave, print_head, print_row, ratio, spread

import somnobench
from somnobench.execution.cluster import connect

FOLDS = 4


class Round(NamedTuple):
    wall: float
    per_fit: float


def run(options: Namespace) -> None:
    template = simulated_workspace(options.scratch, subjects=12, epochs=240)
    fits = FOLDS * options.seeds

    def measure(workers: int, passes: int | None = None) -> Round:
        root = shutil.copytree(template.root, mkdtemp(dir=options.scratch), dirs_exist_ok=True)
        with connect(None):
            began = time.perf_counter()
            study = somnobench.bench(
                "tinysleepnet",
                data=DATA,
                folds=FOLDS,
                seeds=options.seeds,
                passes=passes,
                settings={"size": "small"},
                parallel=workers,
                gpus_per_trial=0,
                progress=False,
                workspace=root,
            )
            wall = time.perf_counter() - began
        return Round(wall=wall, per_fit=study.leaderboard["seconds"].item() / fits)

    if options.warm_up:  # for a single round; the median of three leaves the driver's imports out
        measure(workers=2, passes=1)
    # Two go first, so that whatever the first study imports counts against the speed-up.
    found = interleave({workers: partial(measure, workers) for workers in (2, 1)}, options.repeats)
    alone = [each.wall for each in found[1]]
    print_head("workers", "wall s", "speed-up", "s per fit", "s outside fits")
    for workers in sorted(found):
        wall = [each.wall for each in found[workers]]
        per_fit = [each.per_fit for each in found[workers]]
        outside = [each.wall - each.per_fit * fits / workers for each in found[workers]]
        speed_up = f"{ratio(alone, wall):.2f}"
        print_row(workers, spread(wall, 1), speed_up, spread(per_fit, 1), spread(outside, 1))
