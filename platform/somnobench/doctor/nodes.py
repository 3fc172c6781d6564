"""`doctor --train`: each model on each device of the cluster, all devices at once."""

import platform
import sys
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import ray
import torch
from ray.exceptions import GetTimeoutError, RayError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from somnobench.doctor.device_check import DeviceCheck, Errors, Outcome, excess
from somnobench.errors import redact
from somnobench.execution.capacity import Capacity, Node, live_nodes
from somnobench.execution.cluster import PROBE_SECONDS, last_error
from somnobench.execution.messages import DeviceId
from somnobench.training import gpu
from somnobench.training.cost import Usage
from somnobench.training.device import tune_process
from somnobench.training.spec import Precision
from somnobench.training.torch_fixes import spare_the_compiler

_CHECK_THE_NODE = (
    "If other devices pass, keep trials off this one, and check its hardware, driver and torch."
)
_USE_FLOAT32 = "It is right in float32, so give studies --precision float32."


MODEL_SECONDS = 600


@dataclass(frozen=True)
class DeviceInfo:
    device_id: DeviceId
    kind: str
    problem: str | None  # why nothing can train there, with the remedy


@dataclass(frozen=True)
class Finding:
    """Of one model on one device."""

    problem: str | None = None  # the cause and the remedy
    errors: Errors | None = None
    usage: Usage | None = None
    traceback: str = ""
    is_last: bool = False  # its process can try no other model


class DeviceCheckActor:
    def __init__(self, threads: int) -> None:
        tune_process(threads)
        spare_the_compiler()
        self.gpus = ray.get_gpu_ids()
        self.device = torch.device("cuda" if self.gpus and not gpu.gpus_are_logical() else "cpu")

    def describe(self) -> DeviceInfo:
        device_id = DeviceId(
            node=ray.get_runtime_context().get_node_id(),
            hostname=platform.node(),
            gpu=str(self.gpus[0]) if self.gpus else None,
        )
        if self.device.type == "cpu":
            return DeviceInfo(
                device_id, "CPU in place of a logical GPU" if self.gpus else "CPU", None
            )
        if problem := gpu.why_unusable() or gpu.why_broken(self.device):
            return DeviceInfo(device_id, "GPU", problem)
        return DeviceInfo(device_id, torch.cuda.get_device_name(self.device), None)

    def check(self, model: str, precision: Precision, reference: Outcome) -> Finding:
        """In float32 first, where a small fault cannot hide in the rounding."""
        remedy = _CHECK_THE_NODE
        try:
            device_check = DeviceCheck(model)
            errors = device_check.outcome(self.device, "float32").errors_from(reference)
            beyond = excess(errors, "float32")
            if not beyond and precision != "float32":
                remedy = _USE_FLOAT32
                errors = device_check.outcome(self.device, precision).errors_from(reference)
                beyond = excess(errors, precision)
            if beyond:
                return Finding(problem=f"{beyond} {remedy}", errors=errors)
            return Finding(errors=errors, usage=device_check.usage(self.device, precision))
        except Exception as error:
            return _failure(error, remedy)


def _failure(error: Exception, remedy: str) -> Finding:
    suspect = gpu.suspect_of(error)
    if suspect is gpu.Suspect.MEMORY:
        remedy = "See with nvidia-smi what else holds this GPU's memory."
    elif suspect is gpu.Suspect.DEVICE:
        remedy = "Check nvidia-smi on that node, and reset the GPU."
    cause = str(error).strip().split("\n")[0][:300].rstrip(". ")
    return Finding(
        problem=redact(f"{type(error).__name__}: {cause}. {remedy}"),
        traceback=redact("".join(traceback.format_exception(error))),
        is_last=suspect not in (None, gpu.Suspect.MEMORY),  # every later call would raise it again
    )


@dataclass(frozen=True)
class DeviceResult:
    device: DeviceInfo
    model: str | None  # None if the device could try none
    finding: Finding


@dataclass(frozen=True)
class _NodeActor:
    node: Node
    actor_handle: Any  # Ray's handle


def _node_actors(capacity: Capacity, stack: ExitStack) -> Iterator[_NodeActor]:
    """On the nodes that can run trials. Each holds a whole GPU to the end, so no two share one."""
    actor: Any = ray.remote(num_cpus=0, num_gpus=1 if capacity.largest.gpus else 0)(
        DeviceCheckActor
    )
    for node in live_nodes():
        if not node.slots(capacity.largest):
            continue
        there = NodeAffinitySchedulingStrategy(node.id, soft=False)
        for _ in range(int(node.gpus) if capacity.largest.gpus else 1):
            actor_handle = actor.options(scheduling_strategy=there).remote(capacity.cpus)
            stack.callback(ray.kill, actor_handle)
            yield _NodeActor(node, actor_handle)


def _get(answer: Any, deadline: float) -> Any:
    return ray.get(answer, timeout=max(1, deadline - time.monotonic()))


def _death(error: RayError) -> str:
    return f"Its process ended: {last_error(str(error))}. Check that node's memory and system log."


def _device_of(node_actor: _NodeActor, answer: Any, deadline: float) -> DeviceInfo:
    try:
        return _get(answer, deadline)
    except GetTimeoutError:
        problem = (
            f"A device of this node did not answer in {PROBE_SECONDS} seconds. "
            "If a study holds it, try again when that has ended. If not, check nvidia-smi there."
        )
    except RayError as error:
        problem = _death(error)
    return DeviceInfo(
        DeviceId(node_actor.node.id, node_actor.node.hostname, gpu=None), "unknown", problem
    )


def _finding_of(answer: Any, deadline: float) -> Finding:
    try:
        return _get(answer, deadline)
    except GetTimeoutError:
        problem = f"It did not answer in {MODEL_SECONDS} seconds. Check that node's load and GPU."
    except RayError as error:
        problem = _death(error)
    return Finding(problem=problem, is_last=True)


def check_devices(
    capacity: Capacity, models: Sequence[str], precision: Precision, say: Callable[[str], None]
) -> list[DeviceResult]:
    """Device by device, then model by model. The reference is computed here, in the driver."""
    with ExitStack() as stack:
        described = {
            node_actor: node_actor.actor_handle.describe.remote()
            for node_actor in _node_actors(capacity, stack)
        }
        deadline = time.monotonic() + PROBE_SECONDS
        devices = {
            node_actor: _device_of(node_actor, answer, deadline)
            for node_actor, answer in described.items()
        }
        results = [
            DeviceResult(device, None, Finding(problem=device.problem))
            for device in devices.values()
            if device.problem
        ]
        working = {
            node_actor: device for node_actor, device in devices.items() if not device.problem
        }
        for index, model in enumerate(models):
            if not working:
                break
            say(f"Training {model} ({index + 1} of {len(models)})")
            reference = ray.put(DeviceCheck(model).reference())
            asked = {
                node_actor: node_actor.actor_handle.check.remote(model, precision, reference)
                for node_actor in working
            }
            deadline = time.monotonic() + MODEL_SECONDS
            for node_actor, answer in asked.items():
                finding = _finding_of(answer, deadline)
                results.append(DeviceResult(devices[node_actor], model, finding))
                if finding.traceback:  # for the log
                    print(
                        f"{model} on {devices[node_actor].device_id}",
                        finding.traceback,
                        file=sys.stderr,
                    )
                if finding.is_last:
                    results += _left_out(working.pop(node_actor), models[index + 1 :])
    return sorted(results, key=lambda result: str(result.device.device_id))


def _left_out(device: DeviceInfo, models: Sequence[str]) -> list[DeviceResult]:
    if not models:
        return []
    problem = f"After that error the other models were not tried. Give --models {','.join(models)}"
    return [DeviceResult(device, None, Finding(problem=problem))]
