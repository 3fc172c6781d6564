"""What the driver and its workers tell each other."""

from dataclasses import dataclass
from typing import Any

from somnobench.storage import Storage
from somnobench.training.gpu import Suspect
from somnobench.training.rungs import Paused

CHECKPOINT_VARIABLE = "SOMNOBENCH_CHECKPOINT_SECONDS"
STALL_VARIABLE = "SOMNOBENCH_STALL_SECONDS"


@dataclass(frozen=True, repr=False)
class WorkerSettings:
    """What the driver tells all its workers."""

    storage: Storage
    embedded: bool
    version: str  # the driver's
    checkpoint_seconds: float
    stall_seconds: float
    view_threads: int
    view_notes: str  # a folder of the storage

    def __deepcopy__(self, memo: dict[int, object]) -> "WorkerSettings":
        return self  # Tune copies each config several times


@dataclass(frozen=True)
class DeviceId:
    """Where a worker trains: one GPU, or the CPUs of a node."""

    node: str  # Ray's id
    hostname: str
    gpu: str | None

    def __str__(self) -> str:
        node = f"{self.hostname} ({self.node[:8]})"
        return node if self.gpu is None else f"GPU {self.gpu} of {node}"


@dataclass(frozen=True)
class Ready:
    """The first answer to each job. The worker then waits for the word to train."""

    device_id: DeviceId
    process: str  # Ray's id of the actor
    problem: str | None = None  # why it cannot train there, with the remedy
    stack_file: str = ""  # on its node, for what it was doing if it hangs or crashes
    placement_group: Any = None  # which holds its resources


@dataclass(frozen=True)
class FitDone:
    key: str


@dataclass(frozen=True)
class FitFailed:
    cause: str
    traceback: str = ""
    fatal: bool = False  # the fault is the storage's, so that other fits would fail too
    suspect: Suspect | None = None  # of an error that came from a GPU
    crowded: bool = False  # other processes held much of the GPU's memory


Answer = Ready | FitDone | Paused | FitFailed


@dataclass(frozen=True)
class Death:
    """How a worker's process ended, if it left word."""

    cause: str = ""
    has_hung: bool = False
