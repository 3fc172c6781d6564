"""Training speed against braindecode and PhysioEx, at equal size, batch and threads.

Ours runs through the real trainer, with its sampling, augmentation and clipping. The input is
noise: one channel at 100 Hz. The first run installs the peers into an environment of their own.

- PhysioEx trains in bfloat16 by default, as we do. For float32 its autocast is patched out.
  braindecode always works in float32.
- Our TinySleepNet and DeepSleepNet carry their LSTM's state, and the peers start from zero.
- braindecode's DeepSleepNet has 9% more parameters, since its second LSTM layer reads both
  directions. Part of our lead there comes from running a single step as plain products, which in
  float32 does not carry over to longer sequences.
- braindecode's AttnSleep has 3% more parameters, in convolutions that it never calls.
"""

import subprocess
import sys
from argparse import Namespace
from functools import partial
from importlib.metadata import version
from pathlib import Path
from statistics import geometric_mean, median
from typing import Any, NamedTuple

import torch
from timing import Ask, interleave, print_head, print_row, rates, ratio, serving, spread

from somnobench.training.device import best_precision


class Case(NamedTuple):
    peers: list[str]  # those that have the model
    batch: int
    steps: int  # in a round
    settings: dict[str, Any]  # that make ours what theirs is


PACKAGES = ("braindecode==1.8.1", "physioex==2.0.4")
PRECISIONS = {"auto": "defaults", "float32": "float32"}  # with their labels
# braindecode's DeepSleepNet runs the whole network on sequences of one epoch.
_SINGLE_EPOCHS = {"phases.epochs.enabled": False, "context": 1}
CASES = {
    "tinysleepnet": Case(["PhysioEx"], batch=15, steps=2, settings={}),
    "attnsleep": Case(["braindecode"], batch=128, steps=1, settings={}),
    "deepsleepnet": Case(["braindecode"], batch=100, steps=2, settings=_SINGLE_EPOCHS),
    "chambon": Case(["braindecode", "PhysioEx"], batch=32, steps=30, settings={"neighbours": 0}),
}


def peers_python(folder: Path) -> Path:
    """The interpreter of the peers' environment. It is made on first use, with our torch."""
    python, ready = folder / "bin" / "python", folder / "ready"
    if not ready.exists():
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        our_torch = f"torch=={version('torch').partition('+')[0]}"
        for packages in ([our_torch], [our_torch, *PACKAGES]):
            subprocess.run([python, "-m", "pip", "install", "--quiet", *packages], check=True)
        if subprocess.run([python, "-c", "import torchaudio"], capture_output=True).returncode:
            # Its compiled part was built for another torch. braindecode imports it, but these
            # networks do not use it.
            for library in folder.glob("lib/*/site-packages/torchaudio/lib/*.so"):
                library.rename(library.with_suffix(".unused"))
        ready.touch()
    return python


def precisions_on(device: str) -> dict[str, str]:
    """Without 16-bit hardware, PhysioEx's default is emulated, and would flatter us."""
    if best_precision(torch.device(device)) == "float32":
        return {"float32": PRECISIONS["float32"]}
    return PRECISIONS


def compare(model: str, ours: Ask, theirs: Ask, options: Namespace) -> dict[str, float]:
    """Prints the model's rows. Returns our gain over the faster peer, by precision."""
    case = CASES[model]
    precisions = precisions_on(options.device)
    ways = {}
    for precision in precisions:
        request = {
            "model": model,
            "batch": case.batch,
            "steps": case.steps,
            "precision": precision,
            "device": options.device,
        }
        ways["ours", precision] = partial(ours, {**request, "settings": case.settings})
        for peer in case.peers:
            ways[peer, precision] = partial(theirs, {**request, "peer": peer})
    answers = interleave(ways, options.repeats)

    gains = {}
    for precision, label in precisions.items():
        speeds = {peer: median(rates(answers[peer, precision])) for peer in case.peers}
        peer = max(speeds, key=speeds.__getitem__)
        we, they = answers["ours", precision], answers[peer, precision]
        gain = gains[precision] = ratio(rates(we), rates(they))
        sizes = f"{we[0]['parameters']:,}, {they[0]['parameters']:,}"
        print_row(model, label, sizes, spread(rates(we)), peer, spread(rates(they)), f"{gain:.2f}")
    return gains


def run(options: Namespace) -> None:
    python = peers_python(options.peers)
    with serving("our_training.py") as ours, serving("peer_training.py", python) as theirs:
        print_head(
            "model",
            "precision",
            "parameters: ours, peer",
            "ours, epochs/s",
            "faster peer",
            "epochs/s",
            "ratio",
        )
        gains = [compare(model, ours, theirs, options) for model in CASES]
    print()
    for precision, label in PRECISIONS.items():
        if precision in gains[0]:
            mean = geometric_mean(gain[precision] for gain in gains)
            print(f"Geometric mean, {label}: {mean:.2f}")
        else:
            print(f"Not measured, since this device has no 16-bit arithmetic: {label}")
