"""Measures speed and memory, and prints Markdown tables. It needs Linux.

Contenders take turns within one run. A figure is the median of the rounds, with their range.
Training is timed after a warm-up pass, on one thread and in CPU time; on a GPU, in wall time.
"""

import argparse
import importlib
import os
import platform
import tempfile
from importlib.metadata import version
from pathlib import Path

# Each is the module of that name, with a function `run`.
ROWS = (
    "peers",
    "networks",
    "compiler",
    "trial_overhead",
    "workers",
    "prepare",
    "tables",
    "memory",
    "scale",
    "leaderboard",
    "startup",
    "precision",
)
PEERS = Path(__file__).resolve().parents[1] / "build" / "peers"


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("rows", nargs="*", metavar="ROW", help=f"any of {', '.join(ROWS)}; by default all")
    add(
        "--device",
        choices=["cpu", "cuda"],
        default="cpu",
        help="for the rows that time or score training",
    )
    add("--repeats", type=int, default=3, help="rounds of each measurement")
    add("--models", nargs="+", metavar="MODEL", help="networks, compiler, memory: only these")
    add("--trials", type=int, default=100, help="trial_overhead: trials in each search")
    add("--reuse-only", action="store_true", help="trial_overhead: skip the slow stock search")
    add("--warm-up", action="store_true", help="workers: begin with a short study, untimed")
    add("--seeds", type=int, default=1, help="workers: fits in each of the four folds")
    add("--subjects", type=int, nargs=2, default=[580, 5800], metavar="N", help="scale: two sizes")
    add("--data", type=Path, metavar="FOLDER", help="precision: real recordings")
    add("--peers", type=Path, metavar="FOLDER", default=PEERS, help="the peers' environment")
    options = parser.parse_args()
    if unknown := set(options.rows) - set(ROWS):
        parser.error(f"no such row: {', '.join(sorted(unknown))}")
    if "precision" in options.rows and not options.data:
        parser.error("precision needs --data FOLDER")
    if not options.rows:
        options.rows = [row for row in ROWS if row != "precision" or options.data]
    return options


def main() -> None:
    options = parse_options()
    # A benchmark must never write to the servers or the cache of whoever runs it.
    for name in list(os.environ):
        if name in ("MLFLOW_TRACKING_URI", "RAY_ADDRESS") or name.startswith("SOMNOBENCH_"):
            del os.environ[name]
    os.environ |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    machine = f"{platform.platform()}, {os.cpu_count()} cores"
    print(f"{machine}, torch {version('torch')}, {options.device}")
    for row in options.rows:
        module = importlib.import_module(row)
        title = str(module.__doc__).splitlines()[0]
        print(f"\n## {row}: {title}", flush=True)
        with tempfile.TemporaryDirectory() as scratch:
            module.run(argparse.Namespace(**vars(options), scratch=Path(scratch)))


if __name__ == "__main__":
    main()
