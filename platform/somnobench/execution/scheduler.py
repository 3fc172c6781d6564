"""Decides which worker does what, and what follows from its answer. It knows nothing of Ray."""

import logging
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import NamedTuple

from somnobench.errors import InputError, StorageError
from somnobench.execution.faults import Blame, Fault
from somnobench.execution.messages import (
    Answer,
    FitDone,
    FitFailed,
    FitStopped,
    Order,
    Place,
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
class Room:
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

    place: Place | None = None  # unknown while it starts
    attempt: Attempt | None = None
    is_spoilt: bool = False  # after a CUDA error, all its later calls to the GPU fail
    is_leaving: bool = False
    began: float = field(default_factory=time.monotonic)
    idle_since: float = 0

    @property
    def is_idle(self) -> bool:
        return self.place is not None and self.attempt is None and not self.is_leaving

    def rest(self) -> Attempt | None:
        """Returns what it was doing."""
        attempt = self.attempt
        self.attempt = None
        self.is_leaving = False
        self.idle_since = time.monotonic()
        return attempt


class Workforce:
    """A worker on a device that is set aside stays there idle, so that Ray puts no other there."""

    def __init__(self, blame: Blame) -> None:
        self.blame = blame
        self.all: list[Worker] = []

    def add(self) -> Worker:
        self.all.append(Worker())
        return self.all[-1]

    @property
    def busy(self) -> int:
        return sum(worker.attempt is not None for worker in self.all)

    @property
    def starting(self) -> int:
        return sum(worker.place is None for worker in self.all)

    def is_still(self) -> bool:
        """Whether no worker is about to answer."""
        long_ago = time.monotonic() - START_SECONDS
        return all(
            worker.is_idle or (worker.place is None and worker.began < long_ago)
            for worker in self.all
        )

    def free(self) -> list[Worker]:
        """Those that can take a job. The last to have worked comes first, so that others leave."""
        closed = {worker.place for worker in self.all if worker.attempt and worker.attempt.alone}
        closed.update(self.blame.set_aside)
        idle = [worker for worker in self.all if worker.is_idle and worker.place not in closed]
        return sorted(idle, key=lambda worker: -worker.idle_since)

    def unwanted(self, room: Room) -> Worker | None:
        long_ago = time.monotonic() - IDLE_SECONDS
        for worker in self.all:
            if not (worker.place and worker.is_idle):
                continue
            if worker.place in self.blame.set_aside:
                if worker.place.node not in room.devices:
                    return worker  # its node has gone
            elif worker.is_spoilt or (worker.idle_since < long_ago and self.busy):
                return worker
        return None

    def is_in_use(self, place: Place) -> bool:
        return any(worker.attempt and worker.place == place for worker in self.all)

    def to_empty(self, retries: Sequence[Attempt]) -> set[Place]:
        """The GPUs that take no new job, one for each retry that needs a GPU to itself."""
        wanted = sum(attempt.alone for attempt in retries)
        if not wanted:
            return set()
        jobs: Counter[Place] = Counter()
        for worker in self.all:
            if worker.place and worker.place not in self.blame.set_aside:
                jobs[worker.place] += worker.attempt is not None
        return set(sorted(jobs, key=lambda place: (jobs[place], str(place)))[:wanted])

    def distance(self, attempt: Attempt, worker: Worker) -> Distance:
        assert worker.place
        tried = self.blame.tried(attempt.fit)
        if worker.place in tried:
            return Distance.SAME_DEVICE
        on_tried_node = any(place.node == worker.place.node for place in tried)
        return Distance.SAME_NODE if on_tried_node else Distance.OTHER_NODE

    def farthest(self, attempt: Attempt, room: Room) -> Distance:
        """The best that the cluster has for this retry, which is worth waiting for."""
        tried = self.blame.tried(attempt.fit)
        nodes = self._nodes_with_devices(room, besides=tried)
        if nodes - {place.node for place in tried}:
            return Distance.OTHER_NODE
        return Distance.SAME_NODE if nodes else Distance.SAME_DEVICE

    def can_grow(self, room: Room) -> bool:
        """With no node at all, one worker waits for the first."""
        has_slot = len(self.all) < max(1, room.slots)
        is_allowed = self.busy + self.starting < max(1, room.at_once)
        return has_slot and is_allowed and not self.has_no_device(room)

    def has_no_device(self, room: Room) -> bool:
        is_all_known = bool(room.devices) and not room.autoscale
        return is_all_known and not self._nodes_with_devices(room, besides=set())

    def fills(self, room: Room) -> bool:
        """Whether workers hold all the slots."""
        return 0 < room.slots <= sum(worker.place is not None for worker in self.all)

    def _nodes_with_devices(self, room: Room, besides: set[Place]) -> set[str]:
        ruled_out = Counter(place.node for place in besides | self.blame.set_aside.keys())
        return {node for node, count in room.devices.items() if count > ruled_out[node]}


class Move(NamedTuple):
    worker: Worker
    order: Order


@dataclass
class Dispatcher:
    plan: Plan
    room: Room
    shares_gpus: bool
    on_set_aside: Callable[[Place, str], None]
    blame: Blame = field(default_factory=Blame)
    retries: list[Attempt] = field(default_factory=list)
    failed_starts: int = 0

    def __post_init__(self) -> None:
        self.workforce = Workforce(self.blame)
        self._announced: set[Place] = set()

    def is_done(self) -> bool:
        running = (worker.attempt for worker in self.workforce.all if worker.attempt)
        if any(not self.plan.is_needless(attempt.job) for attempt in running):
            return False
        return not self.retries and not self.plan.has_job()

    def next_move(self) -> Move | None:
        """Raises if no device is left to train on."""
        self._close_cases()
        move = self._dismiss()
        if move is None and self.workforce.busy < max(1, self.room.at_once):
            move = self._try_again() or self._take_new_job()
        if move is None and self.workforce.is_still() and not self.is_done():
            return self._break_deadlock()
        return move

    def _close_cases(self) -> None:
        for attempt in list(self.retries):
            if self.plan.entries[attempt.job.entry].ended:
                self.retries.remove(attempt)
                self.plan.withdraw(attempt.job)
            elif cause := self.blame.verdict(attempt.fit):
                self._convict(attempt, cause)
        for place, cause in self.blame.set_aside.items():
            if place not in self._announced:
                self._announced.add(place)
                self.on_set_aside(place, cause)

    def _convict(self, attempt: Attempt, cause: str) -> None:
        self.retries.remove(attempt)
        self.blame.acquit_devices(attempt.job.entry)
        self.plan.fail(attempt.job, cause)

    def _dismiss(self) -> Move | None:
        if worker := self.workforce.unwanted(self.room):
            worker.is_leaving = True
            return Move(worker, "leave")
        return None

    def _try_again(self) -> Move | None:
        workforce = self.workforce
        free = workforce.free() if self.retries else []
        homeless = 0
        for attempt in self.retries:
            farthest = workforce.farthest(attempt, self.room)
            far = [each for each in free if workforce.distance(attempt, each) >= farthest]
            for worker in self._willing(attempt, far):
                return self._retry(attempt, worker)
            homeless += not far
        if workforce.starting < homeless and workforce.can_grow(self.room):
            return Move(workforce.add(), "start")
        return None

    def _take_new_job(self) -> Move | None:
        """The plan is asked only when a job could run, so that it samples as late as it can."""
        workforce = self.workforce
        emptying = workforce.to_empty(self.retries)
        free = [worker for worker in workforce.free() if worker.place not in emptying]
        if not (free or workforce.can_grow(self.room)) or not self.plan.has_job():
            return None
        if free:
            return self._give(Attempt(self.plan.take()), free[0])
        if not workforce.starting or workforce.busy + workforce.starting < self.plan.width():
            return Move(workforce.add(), "start")
        return None

    def _willing(self, attempt: Attempt, free: list[Worker]) -> Iterator[Worker]:
        for worker in free:
            assert worker.place
            is_disturbed = attempt.alone and self.workforce.is_in_use(worker.place)
            if self.blame.may_try(attempt.fit, worker.place) and not is_disturbed:
                yield worker

    def _retry(self, attempt: Attempt, worker: Worker) -> Move:
        self.retries.remove(attempt)
        return self._give(attempt, worker)

    def _give(self, attempt: Attempt, worker: Worker) -> Move:
        worker.attempt = attempt
        return Move(worker, attempt.job)

    def _break_deadlock(self) -> Move | None:
        """Nothing runs or starts, so no more evidence will come."""
        workforce = self.workforce
        free = workforce.free()
        if not free:
            if workforce.has_no_device(self.room) or workforce.fills(self.room):
                raise self._no_device_left()
            return None  # others hold the remaining devices for now
        for attempt in self.retries:
            if willing := list(self._willing(attempt, free)):
                best = max(willing, key=lambda worker: workforce.distance(attempt, worker))
                return self._retry(attempt, best)
        if not self.retries:
            return None
        attempt = self.retries[0]
        cause = self.blame.last_cause(attempt.fit)
        if not self.blame.worked and len({each.job.entry for each in self.retries}) > 1:
            raise InputError(f"Every trial broke on every device that it tried: {cause}. {_LATER}")
        self._convict(attempt, cause)
        return None

    def _no_device_left(self) -> InputError:
        places = list(self.blame.set_aside)
        cause = self.blame.set_aside[places[-1]].rstrip(".")
        others = f" `somnobench status {self.plan.study.name}` names all." if places[1:] else ""
        return InputError(f"No device is left to train on. {places[-1]}: {cause}.{others} {_LATER}")

    def hear(self, worker: Worker, answer: Answer) -> bool:
        """Says whether the worker should go on to the next fit of its job."""
        attempt = worker.rest()
        if isinstance(answer, Ready):
            self._welcome(worker, answer, attempt)
            return False
        assert attempt and worker.place
        job = attempt.job
        if isinstance(answer, FitFailed):
            self._failed(worker, attempt, answer)
            return False
        self.blame.finished(attempt.fit, worker.place)
        if isinstance(answer, FitStopped):
            self.plan.give_up(job, answer.passes, answer.shortfall)
            return False
        assert isinstance(answer, FitDone)
        if not self.plan.report(job, answer.key):
            return False
        rest = replace(attempt, job=replace(job, specs=job.specs[1:]))
        if worker.place in self.blame.set_aside:
            self.retries.append(rest)
            return False
        worker.attempt = rest
        return True

    def _welcome(self, worker: Worker, ready: Ready, attempt: Attempt | None) -> None:
        self.failed_starts = 0
        worker.place = ready.place
        if ready.problem:
            self.blame.set_aside.setdefault(ready.place, ready.problem)
        if attempt:  # a new process has come in place of the one that it was meant for
            self.retries.append(attempt)

    def _failed(self, worker: Worker, attempt: Attempt, failure: FitFailed) -> None:
        log.error("%s failed on %s\n%s", attempt.job.entry, worker.place, failure.traceback)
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
        assert worker.place
        worker.is_spoilt = True
        fault = Fault(worker.place, attempt.job.entry, attempt.fit, cause, suspect, is_death=died)
        self.blame.add(fault, worker.began)
        self.retries.append(attempt)

    def bury(self, worker: Worker, had_order: bool) -> None:
        """Its process has ended. Without `had_order`, it did so before its last order came."""
        self.workforce.all.remove(worker)
        if worker.attempt and had_order:
            self._suspend(worker, worker.attempt, "Its workers die", Suspect.EITHER, died=True)
        elif worker.attempt:
            self.retries.append(worker.attempt)
        elif worker.place is None:
            self.failed_starts += 1
            if self.failed_starts >= FAILED_STARTS * max(1, self.room.at_once):
                raise InputError(
                    f"{self.failed_starts} workers in a row died as they started. "
                    f"Their nodes may lack memory. {_LATER}"
                )
