"""Decides which worker does what, and what follows from its answer. It knows nothing of Ray."""

import logging
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import NamedTuple

from somnobench.errors import InputError, StorageError
from somnobench.execution.faults import Fault, FaultTracker
from somnobench.execution.messages import (
    Answer,
    DeviceId,
    FitDone,
    FitFailed,
    FitStopped,
    Order,
    Ready,
)
from somnobench.studies.plan import Job, Plan
from somnobench.training.gpu import Suspect

IDLE_SECONDS = 60  # after which a worker gives its slot back to the cluster
START_SECONDS = 120  # a worker that takes longer is taken to wait for a slot that others hold


log = logging.getLogger("somnobench")
FAILED_STARTS = 4  # for each slot, with no worker ready in between
_LATER = "No trial is lost: mend that, then run the command again."


@dataclass(frozen=True)
class Slots:
    """What the cluster offers a study."""

    slots: int
    at_once: int  # the slots, or fewer with --parallel
    devices: dict[str, int]  # by node: its GPUs that can be used, or 1 for its CPUs
    autoscale: bool = False


@dataclass(frozen=True)
class Attempt:
    job: Job  # with the fits that are still to do
    alone: bool = False  # no other job may run on its GPU

    @property
    def fit(self) -> str:
        return self.job.specs[0].key


class Distance(IntEnum):
    """From the places where a fit has met faults. A node's GPUs often go bad together."""

    SAME_DEVICE = 0
    SAME_NODE = 1
    OTHER_NODE = 2


@dataclass(eq=False)
class Worker:
    """One process."""

    device_id: DeviceId | None = None  # unknown while it starts
    attempt: Attempt | None = None
    has_cuda_error: bool = False  # after a CUDA error, all its later calls to the GPU fail
    is_leaving: bool = False
    began: float = field(default_factory=time.monotonic)
    idle_since: float = 0

    @property
    def is_idle(self) -> bool:
        return self.device_id is not None and self.attempt is None and not self.is_leaving

    def rest(self) -> Attempt | None:
        """Returns what it was doing."""
        attempt = self.attempt
        self.attempt = None
        self.is_leaving = False
        self.idle_since = time.monotonic()
        return attempt


class WorkerPool:
    """A worker on a device that is set aside stays there idle, so that Ray puts no other there."""

    def __init__(self, faults: FaultTracker) -> None:
        self.faults = faults
        self.all: list[Worker] = []

    def add(self) -> Worker:
        self.all.append(Worker())
        return self.all[-1]

    @property
    def busy(self) -> int:
        return sum(worker.attempt is not None for worker in self.all)

    @property
    def starting(self) -> int:
        return sum(worker.device_id is None for worker in self.all)

    def is_still(self) -> bool:
        """Whether no worker is about to answer."""
        long_ago = time.monotonic() - START_SECONDS
        return all(
            worker.is_idle or (worker.device_id is None and worker.began < long_ago)
            for worker in self.all
        )

    def free(self) -> list[Worker]:
        """Those that can take a job. The last to have worked comes first, so that others leave."""
        closed = {
            worker.device_id for worker in self.all if worker.attempt and worker.attempt.alone
        }
        closed.update(self.faults.set_aside)
        idle = [worker for worker in self.all if worker.is_idle and worker.device_id not in closed]
        return sorted(idle, key=lambda worker: -worker.idle_since)

    def unwanted(self, slots: Slots) -> Worker | None:
        long_ago = time.monotonic() - IDLE_SECONDS
        for worker in self.all:
            if not (worker.device_id and worker.is_idle):
                continue
            if worker.device_id in self.faults.set_aside:
                if worker.device_id.node not in slots.devices:
                    return worker  # its node has gone
            elif worker.has_cuda_error or (worker.idle_since < long_ago and self.busy):
                return worker
        return None

    def is_in_use(self, device_id: DeviceId) -> bool:
        return any(worker.attempt and worker.device_id == device_id for worker in self.all)

    def to_empty(self, retries: Sequence[Attempt]) -> set[DeviceId]:
        """The GPUs that take no new job, one for each retry that needs a GPU to itself."""
        wanted = sum(attempt.alone for attempt in retries)
        if not wanted:
            return set()
        jobs: Counter[DeviceId] = Counter()
        for worker in self.all:
            if worker.device_id and worker.device_id not in self.faults.set_aside:
                jobs[worker.device_id] += worker.attempt is not None
        return set(sorted(jobs, key=lambda device_id: (jobs[device_id], str(device_id)))[:wanted])

    def distance(self, attempt: Attempt, worker: Worker) -> Distance:
        assert worker.device_id
        tried = self.faults.tried(attempt.fit)
        if worker.device_id in tried:
            return Distance.SAME_DEVICE
        on_tried_node = any(device_id.node == worker.device_id.node for device_id in tried)
        return Distance.SAME_NODE if on_tried_node else Distance.OTHER_NODE

    def farthest(self, attempt: Attempt, slots: Slots) -> Distance:
        """The best that the cluster has for this retry, which is worth waiting for."""
        tried = self.faults.tried(attempt.fit)
        nodes = self._nodes_with_devices(slots, besides=tried)
        if nodes - {device_id.node for device_id in tried}:
            return Distance.OTHER_NODE
        return Distance.SAME_NODE if nodes else Distance.SAME_DEVICE

    def can_grow(self, slots: Slots) -> bool:
        """With no node at all, one worker waits for the first."""
        has_slot = len(self.all) < max(1, slots.slots)
        is_allowed = self.busy + self.starting < max(1, slots.at_once)
        return has_slot and is_allowed and not self.has_no_device(slots)

    def has_no_device(self, slots: Slots) -> bool:
        is_all_known = bool(slots.devices) and not slots.autoscale
        return is_all_known and not self._nodes_with_devices(slots, besides=set())

    def fills(self, slots: Slots) -> bool:
        """Whether workers hold all the slots."""
        return 0 < slots.slots <= sum(worker.device_id is not None for worker in self.all)

    def _nodes_with_devices(self, slots: Slots, besides: set[DeviceId]) -> set[str]:
        ruled_out = Counter(device_id.node for device_id in besides | self.faults.set_aside.keys())
        return {node for node, count in slots.devices.items() if count > ruled_out[node]}


class Move(NamedTuple):
    worker: Worker
    order: Order


@dataclass
class Scheduler:
    plan: Plan
    slots: Slots
    shares_gpus: bool
    on_set_aside: Callable[[DeviceId, str], None]
    faults: FaultTracker = field(default_factory=FaultTracker)
    retries: list[Attempt] = field(default_factory=list)
    failed_starts: int = 0

    def __post_init__(self) -> None:
        self.pool = WorkerPool(self.faults)
        self._announced: set[DeviceId] = set()

    def _is_idle(self) -> bool:
        running = (worker.attempt for worker in self.pool.all if worker.attempt)
        return not self.retries and all(self.plan.is_needless(each.job) for each in running)

    def is_done(self) -> bool:
        return self._is_idle() and self.plan.is_finished

    def next_move(self) -> Move | None:
        """Raises if no device is left to train on."""
        self._settle_faults()
        if self._is_idle():
            self.plan.refill()
        if self.is_done():
            return None
        move = self._release_worker()
        if move is None and self.pool.busy < max(1, self.slots.at_once):
            move = self._try_again() or self._take_new_job()
        if move is None and self.pool.is_still():
            return self._break_deadlock()
        return move

    def _settle_faults(self) -> None:
        for attempt in list(self.retries):
            if self.plan.runs[attempt.job.run].ended:
                self.retries.remove(attempt)
                self.plan.withdraw(attempt.job)
            elif cause := self.faults.verdict(attempt.fit):
                self._fail_recipe(attempt, cause)
        for device_id, cause in self.faults.set_aside.items():
            if device_id not in self._announced:
                self._announced.add(device_id)
                self.on_set_aside(device_id, cause)

    def _fail_recipe(self, attempt: Attempt, cause: str) -> None:
        self.retries.remove(attempt)
        self.faults.clear_devices(attempt.job.run)
        self.plan.fail(attempt.job, cause)

    def _release_worker(self) -> Move | None:
        if worker := self.pool.unwanted(self.slots):
            worker.is_leaving = True
            return Move(worker, "leave")
        return None

    def _try_again(self) -> Move | None:
        pool = self.pool
        free = pool.free() if self.retries else []
        unplaced = 0
        for attempt in self.retries:
            farthest = pool.farthest(attempt, self.slots)
            far = [each for each in free if pool.distance(attempt, each) >= farthest]
            for worker in self._eligible(attempt, far):
                return self._retry(attempt, worker)
            unplaced += not far
        if pool.starting < unplaced and pool.can_grow(self.slots):
            return Move(pool.add(), "start")
        return None

    def _take_new_job(self) -> Move | None:
        """The plan is asked only when a job could run, so that it samples as late as it can."""
        pool = self.pool
        emptying = pool.to_empty(self.retries)
        free = [worker for worker in pool.free() if worker.device_id not in emptying]
        if not (free or pool.can_grow(self.slots)):
            return None
        self.plan.refill()
        if not self.plan.has_job():
            return None
        if free:
            return self._give(Attempt(self.plan.take()), free[0])
        if not pool.starting or pool.busy + pool.starting < self.plan.width():
            return Move(pool.add(), "start")
        return None

    def _eligible(self, attempt: Attempt, free: list[Worker]) -> Iterator[Worker]:
        for worker in free:
            assert worker.device_id
            is_disturbed = attempt.alone and self.pool.is_in_use(worker.device_id)
            if self.faults.may_try(attempt.fit, worker.device_id) and not is_disturbed:
                yield worker

    def _retry(self, attempt: Attempt, worker: Worker) -> Move:
        self.retries.remove(attempt)
        return self._give(attempt, worker)

    def _give(self, attempt: Attempt, worker: Worker) -> Move:
        worker.attempt = attempt
        return Move(worker, attempt.job)

    def _break_deadlock(self) -> Move | None:
        """Nothing runs or starts, so no more evidence will come."""
        pool = self.pool
        free = pool.free()
        if not free:
            if pool.has_no_device(self.slots) or pool.fills(self.slots):
                raise self._no_device_left()
            return None  # others hold the remaining devices for now
        for attempt in self.retries:
            if eligible := list(self._eligible(attempt, free)):
                best = max(eligible, key=lambda worker: pool.distance(attempt, worker))
                return self._retry(attempt, best)
        if not self.retries:
            return None
        attempt = self.retries[0]
        cause = self.faults.last_cause(attempt.fit)
        if not self.faults.worked and len({each.job.run for each in self.retries}) > 1:
            raise InputError(f"Every trial broke on every device that it tried: {cause}. {_LATER}")
        self._fail_recipe(attempt, cause)
        return None

    def _no_device_left(self) -> InputError:
        device_ids = list(self.faults.set_aside)
        cause = self.faults.set_aside[device_ids[-1]].rstrip(".")
        others = f" `somnobench status {self.plan.study.name}` names all." if device_ids[1:] else ""
        return InputError(
            f"No device is left to train on. {device_ids[-1]}: {cause}.{others} {_LATER}"
        )

    def on_result(self, worker: Worker, answer: Answer) -> bool:
        """Says whether the worker should go on to the next fit of its job."""
        attempt = worker.rest()
        if isinstance(answer, Ready):
            self._on_ready(worker, answer, attempt)
            return False
        assert attempt and worker.device_id
        job = attempt.job
        if isinstance(answer, FitFailed):
            self._failed(worker, attempt, answer)
            return False
        self.faults.finished(attempt.fit, worker.device_id)
        if isinstance(answer, FitStopped):
            self.plan.give_up(job, answer.passes, answer.shortfall)
            return False
        assert isinstance(answer, FitDone)
        if not self.plan.report(job, answer.key):
            return False
        rest = replace(attempt, job=replace(job, specs=job.specs[1:]))
        if worker.device_id in self.faults.set_aside:
            self.retries.append(rest)
            return False
        worker.attempt = rest
        return True

    def _on_ready(self, worker: Worker, ready: Ready, attempt: Attempt | None) -> None:
        self.failed_starts = 0
        worker.device_id = ready.device_id
        if ready.problem:
            self.faults.set_aside.setdefault(ready.device_id, ready.problem)
        if attempt:  # a new process has come in place of the one that it was meant for
            self.retries.append(attempt)

    def _failed(self, worker: Worker, attempt: Attempt, failure: FitFailed) -> None:
        log.error("%s failed on %s\n%s", attempt.job.run, worker.device_id, failure.traceback)
        if failure.fatal:
            raise StorageError(failure.cause)
        lacks_memory = failure.suspect is Suspect.MEMORY
        if lacks_memory and self.shares_gpus and not attempt.alone:
            self.retries.append(replace(attempt, alone=True))
        elif lacks_memory and failure.crowded:
            cause = f"Other processes hold most of its memory. {failure.cause}"
            self._suspend(worker, attempt, cause, Suspect.DEVICE)
        elif lacks_memory or failure.suspect is None:
            self.plan.fail(attempt.job, failure.cause)
        else:
            self._suspend(worker, attempt, failure.cause, failure.suspect)

    def _suspend(
        self, worker: Worker, attempt: Attempt, cause: str, suspect: Suspect, died: bool = False
    ) -> None:
        """Keeps the job for another try, while it is found out whose fault this was."""
        assert worker.device_id
        worker.has_cuda_error = True
        fault = Fault(worker.device_id, attempt.job.run, attempt.fit, cause, suspect, is_death=died)
        self.faults.add(fault, worker.began)
        self.retries.append(attempt)

    def on_worker_exit(self, worker: Worker, job_started: bool) -> None:
        """Its process has ended. Without `had_order`, it did so before its last order came."""
        self.pool.all.remove(worker)
        if worker.attempt and job_started:
            self._suspend(worker, worker.attempt, "Its workers die", Suspect.EITHER, died=True)
        elif worker.attempt:
            self.retries.append(worker.attempt)
        elif worker.device_id is None:
            self.failed_starts += 1
            if self.failed_starts >= FAILED_STARTS * max(1, self.slots.at_once):
                raise InputError(
                    f"{self.failed_starts} workers in a row died as they started. "
                    f"Their nodes may lack memory. {_LATER}"
                )
