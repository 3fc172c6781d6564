"""Checks that the nodes of a cluster can run a study, and counts their slots."""

import math
import os
import uuid
from collections.abc import Iterable
from dataclasses import dataclass, replace

from somnobench import __version__
from somnobench.errors import InputError, StorageError
from somnobench.execution.cluster import PROBE_SECONDS, last_error
from somnobench.execution.sharing import Resources, total_of
from somnobench.options import ResourceOptions
from somnobench.storage import Storage
from somnobench_models.versions import CORRECTIONS, RESULTS_VERSION

LOGICAL_GPU_BYTES = 16e9  # what a GPU counts as whose memory is not known


@dataclass(frozen=True)
class Node:
    """A machine of the cluster, as Ray lists it."""

    id: str
    hostname: str
    cpus: float
    gpus: float

    def slots(self, need: Resources) -> int:
        """How many workers of this size it holds. A worker's share lies on a single GPU."""
        by_cpus = self.cpus // need.cpus
        if not need.gpus:
            return int(by_cpus)
        return int(min(by_cpus, self.gpus * int(1 / need.gpus + 1e-6)))


def live_nodes() -> list[Node]:
    import ray

    return [
        Node(
            id=node["NodeID"],
            hostname=node["NodeManagerHostname"],
            cpus=node["Resources"].get("CPU", 0),
            gpus=node["Resources"].get("GPU", 0),
        )
        for node in ray.nodes()
        if node["Alive"]
    ]


@dataclass(frozen=True)
class Capacity:
    """What a study may use of a cluster, and in which precision."""

    cpus: int  # of each worker
    gpus: float | None  # of each worker that trains a network; None for a share by its memory
    nodes: tuple[Node, ...]
    precision: str  # the best that all nodes have
    cpu_precision: str | None = None  # for fits that stay off the GPUs, if others do not
    gpu_memory: float = LOGICAL_GPU_BYTES  # of the smallest
    notes: tuple[str, ...] = ()
    parallel: int | None = None
    autoscale: bool = False

    @property
    def largest(self) -> Resources:
        """The most that a job asks for at first."""
        return Resources(self.cpus, 1 if self.gpus is None else self.gpus)

    @property
    def total(self) -> Resources:
        """With --autoscale, what the cluster would grow to."""
        present = total_of(Resources(node.cpus, node.gpus) for node in self.nodes)
        if not self.autoscale:
            return present
        grown = (
            self.cpus * (self.parallel or 1),
            math.ceil(self.largest.gpus) * (self.parallel or 1),
        )
        return Resources(*map(max, present, grown))

    def slots(self, need: Resources) -> int:
        present = sum(node.slots(need) for node in self.nodes)
        return max(present, self.parallel or 1) if self.autoscale else present

    def at_once(self, need: Resources) -> int:
        slots = self.slots(need)
        return min(self.parallel or slots, slots)

    def devices(self, need: Resources) -> dict[str, int]:
        """By node that can hold such a worker: its GPUs, or 1 for its CPUs."""
        hosts = [node for node in self.nodes if node.slots(need)]
        return {node.id: int(node.gpus) if need.gpus else 1 for node in hosts}


def own_version() -> str:
    corrections = "".join(f", {model} +{count}" for model, count in sorted(CORRECTIONS.items()))
    return f"{__version__} (results {RESULTS_VERSION}{corrections})"


def faults_of(found: str, wanted: str, storage: Storage, sees_storage: bool) -> str:
    """What keeps a node from running fits, as the rest of a sentence about it; or nothing."""
    faults = []
    if found != wanted:
        faults.append(f"has Somnobench {found}, not {wanted}. Install the same.")
    if not sees_storage:
        faults.append(
            f"does not see the storage {storage.describe('')}. Mount it there under the same path, "
            "or give every node the same S3 settings."
        )
    return " It also ".join(faults)


@dataclass(frozen=True)
class NodeReport:
    """What a node finds out about itself."""

    version: str
    gpu_problem: str | None  # why torch can use none of its GPUs, with the remedy
    has_logical_gpus: bool
    precision: str
    cpu_precision: str
    gpu_memory: int | None
    sees_storage: bool


def _inspect_node(storage: Storage, probe_file: str | None, wants_gpus: bool) -> NodeReport:
    """With `probe_file`, it runs as a task on the node; without, in the driver itself."""
    if probe_file and wants_gpus and os.environ.get("CUDA_VISIBLE_DEVICES") == "":
        # Ray may hide the GPUs from a task that asked for none.
        del os.environ["CUDA_VISIBLE_DEVICES"]
    import torch

    from somnobench.training.device import best_precision
    from somnobench.training.gpu import gpus_are_logical, why_unusable

    device = torch.device("cpu")
    gpu_problem = gpu_memory = None
    if wants_gpus and not gpus_are_logical():
        problems = [why_unusable(index) for index in range(max(1, torch.cuda.device_count()))]
        if all(problems):
            gpu_problem = problems[0]
        else:
            device = torch.device("cuda", problems.index(None))
            usable = [index for index, problem in enumerate(problems) if not problem]
            gpu_memory = min(torch.cuda.get_device_properties(each).total_memory for each in usable)
    try:
        sees_storage = probe_file is None or storage.appears(probe_file)
    except StorageError:
        sees_storage = False
    return NodeReport(
        version=own_version(),
        gpu_problem=gpu_problem,
        has_logical_gpus=wants_gpus and gpus_are_logical(),
        precision=best_precision(device),
        cpu_precision=best_precision(torch.device("cpu")),
        gpu_memory=gpu_memory,
        sees_storage=sees_storage,
    )


def _inspect(nodes: list[Node], storage: Storage, wants_gpus: bool) -> dict[Node, NodeReport]:
    """A report from each node that has not died meanwhile. Raises if one cannot run fits."""
    import ray
    from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

    # A process that has seen all GPUs must not go on to run a fit. To Ray, 0 means no limit.
    task = ray.remote(num_cpus=0, max_calls=1 if wants_gpus else 0)(_inspect_node)
    probe_file = f"probes/{uuid.uuid4().hex}"
    storage.write(probe_file, b"")
    try:
        pending = {}
        for node in nodes:
            there = NodeAffinitySchedulingStrategy(node.id, soft=False)
            placed = task.options(scheduling_strategy=there)
            pending[node] = placed.remote(storage, probe_file, wants_gpus)
        reports = {}
        for node, answer in pending.items():
            name = f"The node {node.hostname} ({node.id[:8]})"
            try:
                report = ray.get(answer, timeout=PROBE_SECONDS)
            except Exception as error:
                if all(other.id != node.id for other in live_nodes()):
                    continue
                raise InputError(
                    f"{name} failed its check: {last_error(str(error))}. It needs Somnobench."
                ) from None
            if faults := faults_of(report.version, own_version(), storage, report.sees_storage):
                raise InputError(f"{name} {faults}")
            reports[node] = report
        return reports
    finally:
        storage.delete(probe_file)


def _notes_on_gpus(reports: dict[Node, NodeReport]) -> list[str]:
    """Raises if torch can use the GPUs of none of these nodes."""
    notes = [
        f"The GPUs of {node.hostname} ({node.id[:8]}) cannot be used. {report.gpu_problem}"
        for node, report in reports.items()
        if report.gpu_problem
    ]
    if notes and len(notes) == len(reports):
        raise InputError(f"{notes[0]} To train on CPUs, give --gpus-per-trial 0.")
    if logical := sum(report.has_logical_gpus for report in reports.values()):
        nodes = "1 node" if logical == 1 else f"{logical} nodes"
        notes.append(f"The GPUs of {nodes} are logical: trials there train on the CPU.")
    return notes


def check_capacity(storage: Storage, options: ResourceOptions, embedded: bool) -> Capacity:
    """Raises if a node lacks our version or the storage, or if none has room for a worker."""
    nodes = live_nodes()
    most_cpus = max(node.cpus for node in nodes)
    most_gpus = max(node.gpus for node in nodes)
    cpus = options.cpus_per_trial
    gpus = options.gpus_per_trial
    parallel = options.parallel
    autoscale = options.autoscale and not embedded

    cannot_guess_gpus = gpus is None and not most_cpus
    if autoscale and (not parallel or cannot_guess_gpus):
        raise InputError(
            "--autoscale needs --parallel N, the number of trials that the cluster should grow to "
            "hold; and while it has no workers, --gpus-per-trial too."
        )
    if gpus is None and not most_gpus:
        gpus = 0
    if gpus and not 0.01 <= gpus <= 1:
        raise InputError(
            f"--gpus-per-trial is {gpus:g}, but a fit runs on one GPU. Give 0, or from 0.01 to 1."
        )
    found = Capacity(cpus, gpus, tuple(nodes), "float32", parallel=parallel, autoscale=autoscale)
    need = found.largest
    if not found.slots(need):
        raise InputError(
            f"No node can give a trial {cpus} CPUs and {need.gpus:g} GPUs: the most that one has "
            f"is {most_cpus:g} CPUs and {most_gpus:g} GPUs. "
            "Ask for less, or give --autoscale if the cluster adds nodes on demand."
        )

    if embedded:
        reports = {nodes[0]: _inspect_node(storage, probe_file=None, wants_gpus=need.gpus > 0)}
    else:
        reports = _inspect(nodes, storage, wants_gpus=need.gpus > 0)
    hosts = {node: report for node, report in reports.items() if node.slots(need)}
    notes = _notes_on_gpus(hosts)
    usable = [report for report in hosts.values() if not report.gpu_problem]
    on_cpus = _agreed(report.cpu_precision for node, report in reports.items() if node.cpus)
    memories = [report.gpu_memory for report in usable if report.gpu_memory]
    return replace(
        found,
        precision=_agreed(report.precision for report in usable),
        cpu_precision=on_cpus if gpus is None else None,
        gpu_memory=min(memories, default=LOGICAL_GPU_BYTES),
        notes=tuple(notes),
    )


def _agreed(precisions: Iterable[str]) -> str:
    distinct = set(precisions)
    return distinct.pop() if len(distinct) == 1 else "float32"
