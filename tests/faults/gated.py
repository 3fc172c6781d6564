"""A quick network whose fits wait at a gate, so that a test can strike at a known moment."""

import ctypes
import os
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

import torch
from torch import nn

from somnobench_models import Network, Phase, Settings, View


class Gated(Network):
    """A pass is one step, and the gate is in the third.

    So a waiting fit has a checkpoint, and does not wait again once it is resumed.
    """

    class Config(Settings):
        gate: str = ""  # a folder; see `Gate`
        width: int = 16
        dropout: float = 0.1
        fault: str = "none"  # "raise", "nan", "die", "segfault", "exit", "hang" or "assert"
        memory: int = 4096  # the most epochs that fit in one step

    view = View(kind="entropy", standardize=True)
    phases = {"main": Phase(passes=4, batch=4096, lr=5e-2, schedule="one-cycle", checkpoint="last")}

    def __init__(self, config, signal):
        super().__init__()
        self.config, self.steps = config, 0
        layer = nn.Linear(torch.Size(signal.shape).numel(), config.width)
        self.encoder = nn.Sequential(nn.Flatten(), layer, nn.ReLU(), nn.Dropout(config.dropout))
        self.head = nn.Linear(config.width, 5)

    def forward(self, features, mask):
        if self.training:
            self.steps += 1
            self._use_gpu()
            if self.config.gate and self.steps == 3:
                _wait(Path(self.config.gate))
                (Path(self.config.gate) / f"passed {os.getpid()}").touch()
            if self.config.fault == "raise":
                raise RuntimeError("this network is broken on purpose")
            if self.config.fault == "die":
                os._exit(1)
            if self.config.fault == "segfault":
                ctypes.string_at(0)
            if self.config.fault == "exit":
                print("the network's last words")
                sys.exit("bad config")
            if self.config.fault == "hang" and self.steps == 2:
                threading.Event().wait()
            if len(features) > self.config.memory:
                raise torch.OutOfMemoryError("out of memory on purpose")
        scores = self.head(features)
        return scores * torch.nan if self.config.fault == "nan" else scores

    def _use_gpu(self):
        """As with CUDA, nothing works in a process after its first error."""
        if "GATED_POISONED" in os.environ:
            raise RuntimeError("this process is poisoned")
        node = os.environ.get("SOMNOBENCH_NODE", "").partition(" ")[0]
        if broken := list(Path(self.config.gate).glob(f"broken {node} *")):
            error = broken[0].name.removeprefix(f"broken {node} ")
        elif self.config.fault == "assert":
            error = "CUDA error: device-side assert triggered"
        else:
            return
        os.environ["GATED_POISONED"] = "1"
        raise torch.AcceleratorError(f"{error}\nCompile with `TORCH_USE_CUDA_DSA` to enable more.")


def _wait(gate):
    sign = gate / "waiting" / f"{os.getpid()} {os.environ.get('SOMNOBENCH_NODE', '')}"
    while not (gate / "open").exists() and not (gate / f"open {os.getpid()}").exists():
        for ticket in (gate / "tickets").iterdir():
            sign.unlink(missing_ok=True)
            with suppress(FileNotFoundError):
                ticket.unlink()
                return
        sign.touch()
        time.sleep(0.05)
    sign.unlink(missing_ok=True)
