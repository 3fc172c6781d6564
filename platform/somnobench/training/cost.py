"""What a model costs to run, and what a fit took of its machine."""

import ctypes
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import numpy as np
import psutil
import torch
from pydantic import BaseModel
from torch.utils.flop_counter import FlopCounterMode

from somnobench.errors import DamagedFile
from somnobench.storage import Storage, digest
from somnobench_models.blocks.kernels import plain_kernels
from somnobench_models.network import DirectLearner
from somnobench_models.stager import Stager

_EPOCHS = 40
SAMPLE_SECONDS = 0.05


def count_operations(work: Callable[[], object]) -> int:
    """The operations of the matrix products and convolutions in `work`."""
    # The counter does not look inside fused recurrent and attention kernels, so they are off.
    fast_path = torch.backends.mha.get_fastpath_enabled()
    torch.backends.mha.set_fastpath_enabled(False)
    try:
        with (
            plain_kernels(),  # the tuned ones multiply some zeros, which are no cost of the model
            torch.backends.mkldnn.flags(enabled=False, allow_tf32=None),
            torch.nn.attention.sdpa_kernel(torch.nn.attention.SDPBackend.MATH),
            FlopCounterMode(display=False) as counter,
        ):
            work()
    finally:
        torch.backends.mha.set_fastpath_enabled(fast_path)
    return counter.get_total_flops()


def measure_cost(stager: Stager) -> dict[str, float]:
    """Its parameters; and for each epoch staged, what `count_operations` counts and the time."""
    view = np.random.default_rng(0).standard_normal((_EPOCHS, *stager.signal.shape), np.float32)

    def run() -> float:
        start = time.perf_counter()
        stager.label_night(stager.encode_night(view))
        return time.perf_counter() - start

    # Where gradients are off, the counter fails on a view of a trainable parameter, such as an
    # expanded token.
    trainable = [parameter for parameter in stager.parameters() if parameter.requires_grad]
    for parameter in trainable:
        parameter.requires_grad_(False)
    try:
        operations = count_operations(run)
    finally:
        for parameter in trainable:
            parameter.requires_grad_(True)
    return {
        "parameters": stager.count_parameters(),
        "operations": operations / _EPOCHS,
        "latency_ms": 1000 * min(run() for _ in range(2)) / _EPOCHS,
    }


def shared_cost(storage: Storage, stager: Stager) -> dict[str, float]:
    """`measure_cost`, once for all fits of a network, so that no later one holds a GPU for it."""
    if isinstance(stager.network, DirectLearner):  # its size is learnt
        return measure_cost(stager)
    file = f"phases/{digest([stager.recipe.content(), stager.signal.shape])}.json"
    with suppress(FileNotFoundError, DamagedFile):
        return storage.read_record(file, 1)
    cost = measure_cost(stager)
    storage.write_record(file, cost, 1)
    return cost


class Usage(BaseModel):
    """Of a fit that was resumed, only the last part counts."""

    peak_memory: int  # bytes of its process, without the mapped views that workers share
    peak_gpu_memory: int | None = None  # bytes of its tensors
    epochs_per_second: float | None = None  # in its passes; None if it had none to train
    ended: float


def _return_free_memory() -> None:
    """A reused worker's heap is still as large as its largest fit made it."""
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "malloc_trim"):
        libc.malloc_trim(0)


class Meter:
    """The system's own high-water mark would not do: it never falls, and counts mapped files."""

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self.process = psutil.Process()
        self.peak = 0
        self.epochs = 0
        self.seconds = 0.0

    def sample(self) -> None:
        memory = self.process.memory_info()
        self.peak = max(self.peak, memory.rss - getattr(memory, "shared", 0))

    def add_pass(self, epochs: int, seconds: float) -> None:
        self.epochs += epochs
        self.seconds += seconds

    def usage(self) -> Usage:
        self.sample()
        on_gpu = self.device.type == "cuda"
        return Usage(
            peak_memory=self.peak,
            peak_gpu_memory=torch.cuda.max_memory_allocated(self.device) if on_gpu else None,
            epochs_per_second=self.epochs / self.seconds if self.seconds else None,
            ended=time.time(),
        )


@contextmanager
def metering(device: torch.device) -> Iterator[Meter]:
    _return_free_memory()
    if device.type == "cuda":
        torch.cuda.init()
        torch.cuda.reset_peak_memory_stats(device)
    meter = Meter(device)
    done = threading.Event()

    def watch() -> None:
        while not done.wait(SAMPLE_SECONDS):
            meter.sample()

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield meter
    finally:
        done.set()
