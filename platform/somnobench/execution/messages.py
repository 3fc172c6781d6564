"""What the driver and its workers tell each other."""

from dataclasses import dataclass
from typing import Literal, TypedDict

from somnobench.storage import Storage
from somnobench.studies.plan import Job
from somnobench.training.gpu import Suspect

CHECKPOINT_VARIABLE = "SOMNOBENCH_CHECKPOINT_SECONDS"
Order = Job | Literal["start", "leave"]


class WorkerSettings(TypedDict):
    """What the driver tells all its workers."""

    storage: Storage
    embedded: bool
    cpus: int
    version: str  # the driver's
    checkpoint_seconds: str  # empty for the default
    view_threads: int
    view_notes: str  # a folder of the storage


class WorkerConfig(WorkerSettings):
    """The config of one of Tune's trials, which has to be a dictionary."""

    order: Order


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
    """A new process's first answer."""

    device_id: DeviceId
    problem: str | None = None  # why it cannot train there, with the remedy


@dataclass(frozen=True)
class FitDone:
    key: str


@dataclass(frozen=True)
class FitStopped:
    passes: int
    shortfall: float


@dataclass(frozen=True)
class FitFailed:
    cause: str
    traceback: str = ""
    fatal: bool = False  # the fault is the storage's, so that other fits would fail too
    suspect: Suspect | None = None  # of an error that came from a GPU
    crowded: bool = False  # other processes held much of the GPU's memory


Answer = Ready | FitDone | FitStopped | FitFailed
