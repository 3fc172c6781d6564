"""How fast recordings are prepared, and how time and memory grow with the cohort.

python benchmarks/prepare.py [speed|scale] [--repeats N]
"""

import argparse
import json
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import edfio
import mne
import numpy as np
from timing import interleave, ratio, spread

from somnobench.data.prepare.add import add_dataset

EPOCHS = 960  # eight hours
CHANNEL = "EEG C4-A1"
# The rates of an SHHS night.
MONTAGE = {
    CHANNEL: 125,
    "EEG C3-A2": 125,
    "EMG": 125,
    "ECG": 125,
    "EOG(L)": 50,
    "EOG(R)": 50,
    "Thorax": 10,
    "Abdomen": 10,
    "Airflow": 10,
    "SaO2": 1,
    "Pulse": 1,
    "Position": 1,
}


def write_night(path: Path, seed: int, montage: dict[str, int]) -> None:
    random = np.random.default_rng(seed)
    signals = []
    for label, rate in montage.items():
        samples = random.uniform(-99, 99, EPOCHS * 30 * rate)
        signals.append(edfio.EdfSignal(samples, rate, label=label, physical_dimension="uV"))
    path.parent.mkdir(exist_ok=True)
    edfio.Edf(signals).write(path)
    stages = random.choice(["W", "N1", "N2", "N3", "REM"], EPOCHS)
    path.with_suffix(".txt").write_text("\n".join(stages))


def prepare(folder: Path) -> None:
    with tempfile.TemporaryDirectory() as workspace:
        add_dataset("nights", folder, channels=[CHANNEL], jobs=2, workspace=workspace)


def cpu_seconds(work: Callable[[], None]) -> float:
    began = time.process_time()
    work()
    return time.process_time() - began


def speed(root: Path, repeats: int) -> None:
    path = root / "one" / "night.edf"
    write_night(path, 0, MONTAGE)

    def with_mne(include: list[str] | None) -> None:
        raw = mne.io.read_raw_edf(path, include=include, preload=True).pick([CHANNEL])
        mne.make_fixed_length_epochs(raw, 30, preload=True).get_data()

    mne.set_log_level("error")
    works = {
        "add_dataset": partial(prepare, path.parent),
        "MNE, default load and epochs": partial(with_mne, None),
        "MNE with include=": partial(with_mne, [CHANNEL]),
    }
    ways = {name: partial(cpu_seconds, work) for name, work in works.items()}
    interleave(ways, 1)  # the first round pays for imports
    found = interleave(ways, repeats)
    for name, seconds in found.items():
        times = ratio(seconds, found["add_dataset"])
        print(f"{name}: {spread(seconds, 3)} CPU s, {times:.1f} times add_dataset")


def measure(folder: Path) -> None:
    """Runs in a process of its own, so that the peak memory is this cohort's."""
    mne.io.read_raw_edf  # noqa: B018  MNE imports on first use, which is no part of the work
    cpu, wall = time.process_time(), time.perf_counter()
    prepare(folder)
    cpu, wall = time.process_time() - cpu, time.perf_counter() - wall
    # Linux only. ru_maxrss would start at the parent's peak.
    status = Path("/proc/self/status").read_text()
    (peak_kib,) = re.findall(r"VmHWM:\s*(\d+)", status)
    print(json.dumps({"CPU s": cpu, "wall s": wall, "peak MiB": int(peak_kib) / 1024}))


def scale(root: Path, repeats: int) -> None:
    runs: dict[int, list[dict[str, float]]] = {6: [], 60: []}
    for count in runs:
        for seed in range(count):
            write_night(root / str(count) / f"{seed}.edf", seed, {CHANNEL: 125, "Airflow": 10})
    for _ in range(repeats):
        for count, results in runs.items():
            command = [sys.executable, __file__, "--measure", str(root / str(count))]
            results.append(json.loads(subprocess.check_output(command)))
    for count, results in runs.items():
        figures = {unit: [result[unit] for result in results] for unit in results[0]}
        described = (f"{spread(values, 3)} {unit}" for unit, values in figures.items())
        print(f"{count} nights:", ", ".join(described))


def run(options: argparse.Namespace) -> None:
    speed(options.scratch, options.repeats)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="?", choices=["speed", "scale"])
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--measure", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        measure(arguments.measure)
        return
    with tempfile.TemporaryDirectory() as scratch:
        if arguments.only != "scale":
            speed(Path(scratch), arguments.repeats)
        if arguments.only != "speed":
            scale(Path(scratch), arguments.repeats)


if __name__ == "__main__":
    main()
