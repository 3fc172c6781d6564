"""The device of a fit, its precision, and how batches get there."""

import ctypes
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from somnobench.training.nights import Readings
from somnobench.training.spec import Precision

T = TypeVar("T")
U = TypeVar("U")
RESIDENT_SHARE = 0.05  # of free GPU memory, which other fits may share
_resident: dict[object, tuple[np.ndarray, Tensor]] = {}  # an array, and its copy on the GPU


def pick_device(wanted: bool = True) -> torch.device:
    """Ray shows a worker only the GPU that it was given. Unless one is `wanted`, the CPU."""
    return torch.device("cuda" if wanted and torch.cuda.is_available() else "cpu")


def best_precision(device: torch.device) -> Precision:
    """16-bit arithmetic where the hardware has it. Emulated, it is slower than float32."""
    if forced := os.environ.get("SOMNOBENCH_TEST_PRECISION"):  # see docs/contributing.md
        return cast(Precision, forced)
    if device.type == "cuda":
        major, _ = torch.cuda.get_device_capability(device)
        if major >= 8:
            return "bfloat16"
        return "float16" if major == 7 else "float32"
    return "bfloat16" if cpu_has_bfloat16() else "float32"


def cpu_has_bfloat16() -> bool:
    features = torch.cpu.get_capabilities()
    return bool(features.get("avx512_bf16") or features.get("amx_bf16"))


def autocast(device: torch.device, precision: Precision) -> torch.autocast:
    mixed = precision != "float32"
    return torch.autocast(device.type, getattr(torch, precision) if mixed else None, enabled=mixed)


def tune_process(threads: int) -> None:
    """Readies a process that does nothing but train."""
    torch.set_num_threads(threads)
    torch.set_flush_denormal(True)
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "mallopt"):
        # By default glibc returns each large activation to the kernel, and the next step faults it
        # in again.
        trim_threshold, mmap_max = -1, -4
        libc.mallopt(trim_threshold, 1 << 30)
        libc.mallopt(mmap_max, 0)


@contextmanager
def as_worker(threads: int) -> Iterator[None]:
    """Within the block, a process with other work computes as one that `tune_process` readied."""
    before = torch.get_num_threads()
    torch.set_num_threads(threads)
    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_num_threads(before)
        torch.set_flush_denormal(False)


def to_device(array: np.ndarray, device: torch.device) -> Tensor:
    tensor = torch.from_numpy(array)
    if device.type == "cuda":
        return tensor.pin_memory().to(device, non_blocking=True)
    return tensor.to(device)


def gatherer(inputs: np.ndarray | Readings, device: torch.device) -> Callable[[np.ndarray], Tensor]:
    """Row numbers > those rows of `inputs` on the device, in one gather.

    On a GPU the whole array stays if it fits, also for later phases and fits.
    """
    if device.type == "cuda" and isinstance(inputs, np.ndarray):
        resident = _on_gpu(inputs, device)
        if resident is not None:
            return lambda rows: resident[to_device(rows, device)]
    return lambda rows: to_device(inputs[rows], device)


def _on_gpu(inputs: np.ndarray, device: torch.device) -> Tensor | None:
    """Only the latest array is kept. Each fit maps a view anew, so that is known by its file."""
    file = getattr(inputs.base, "filename", None)
    key = (file, inputs.shape) if file else id(inputs)
    if key not in _resident:
        _resident.clear()
        free, _ = torch.cuda.mem_get_info(device)
        if inputs.nbytes >= RESIDENT_SHARE * free:
            return None
        _resident[key] = (inputs, torch.tensor(inputs, device=device))
    return _resident[key][1]


def one_ahead(load: Callable[[T], U], items: Iterable[T]) -> Iterator[U]:
    """`map`, with the next item loaded in the background."""
    with ThreadPoolExecutor(1) as pool:
        current = None
        for item in items:
            previous = current
            current = pool.submit(load, item)
            if previous:
                yield previous.result()
        if current:
            yield current.result()
