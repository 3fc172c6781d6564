"""What Tune cannot decide: which job comes next, and what follows from a worker's answer.

Each job is one of Tune's trials, which Tune places, and restarts if its worker dies. This knows
nothing of Ray.
"""

import logging
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import Protocol

from somnobench.errors import InputError, StorageError
from somnobench.execution.capacity import Capacity
from somnobench.execution.faults import NO_WORD, Fault, FaultTracker, Placement
from somnobench.execution.messages import Answer, Death, FitFailed, Ready
from somnobench.execution.sharing import Claim, Grant, Resources, total_of
from somnobench.records.study import RunningJob
from somnobench.studies.plan import Job, Plan
from somnobench.training.gpu import Suspect
from somnobench.training.rungs import Paused

log = logging.getLogger("somnobench")
FAILED_STARTS = 4  # for each slot, with no worker ready in between
IDLE_SECONDS = 60  # after which the worker that Tune keeps for a next job gives its slot back
START_SECONDS = 20  # a trial that takes longer to start is taken to wait for a place
ASK_SECONDS = 0.5  # between questions to the ledger while nothing changes
_LATER = "No trial is lost: mend that, then run the command again."


class Decision(Enum):
    CONTINUE = auto()
    STOP = auto()
    HOLD = auto()  # the trial stays and does nothing, so that Ray puts no other in its place


class Cluster(Protocol):
    def ask(self, claim: Claim) -> Grant:
        """Asks the ledger of the studies that share it."""

    def end_trial(self, trial_id: str) -> None:
        """One that has a worker."""

    def abandon(self, trial_id: str) -> None:
        """One that has none. It no longer counts, and is stopped if it ever starts."""

    def release(self, worker: Ready) -> None:
        """Frees the resources of a worker that has no trial."""


@dataclass(eq=False)
class Trial:
    job: Job  # with the fits that are still to do
    resources: Resources
    nodes: frozenset[str] = frozenset()  # on which it must run; empty for any
    worker: Ready | None = None  # None while one starts
    since: float = field(default_factory=time.time)  # that it has waited for its worker, or had it
    is_held: bool = False  # its job has gone to another trial

    @property
    def request(self) -> tuple[Resources, frozenset[str]]:
        """Tune gives a worker only to a trial with the same."""
        return self.resources, self.nodes

    @property
    def fit(self) -> str:
        return self.job.specs[0].key


@dataclass
class Scheduler:
    plan: Plan
    capacity: Capacity
    cluster: Cluster
    needs: Callable[[Job], Resources]
    say: Callable[[str], None]

    def __post_init__(self) -> None:
        self.faults = FaultTracker()
        self.trials: dict[str, Trial] = {}  # by Tune's id
        self.retries: list[Trial] = []  # jobs that wait for a new trial
        self.sizes: list[Resources] = []  # that its jobs have asked for
        self.failed_starts = 0
        self._began: dict[str, float] = {}  # by process
        self._idle: dict[str, tuple[Ready, object, float]] = {}  # by process: its request, since
        self._grant = Grant(None)
        self._asked: tuple[object, float] = (None, 0)

    @property
    def _active(self) -> list[Trial]:
        return [trial for trial in self.trials.values() if not trial.is_held]

    def _has_nothing_running(self) -> bool:
        return all(self.plan.is_needless(trial.job) for trial in self._active)

    def is_done(self) -> bool:
        return self.plan.is_drained and not self.retries and self._has_nothing_running()

    def next_trial(self, trial_id: str) -> Trial | None:
        """The job to start now, if there is one and the study may have a slot for it."""
        plan = self.plan
        offered: dict[Resources, Trial] = {}
        for retry in self.retries:
            placement = self._placement(retry)
            if placement and self._has_room(placement.nodes, retry.resources):
                offered.setdefault(
                    retry.resources, Trial(retry.job, retry.resources, placement.nodes)
                )
        if not (offered or plan.has_job() or plan.is_drained):
            if not self._has_nothing_running() and self._ask(self.sizes) is None:
                return None
            plan.refill()  # only with a slot for it, so that a search samples as late as it can
        for job in () if offered else plan.waiting_jobs():
            if (need := self.needs(job)) not in offered:
                offered[need] = Trial(job, need)
        granted = self._ask(list(offered))
        if granted is None:
            return None

        trial = self.trials[trial_id] = offered[granted]
        if retries := [retry for retry in self.retries if retry.job is trial.job]:
            self.retries.remove(retries[0])
        else:
            plan.take(trial.job)
        if granted not in self.sizes:
            self.sizes.append(granted)
            precision = trial.job.specs[0].precision
            at_once = self.capacity.at_once(granted)
            self.say(f"Running {at_once} at a time, each on {granted}, in {precision}.")
        return trial

    def _has_room(self, nodes: frozenset[str], need: Resources, own: int = 0) -> bool:
        """Until these nodes have, a trial for them would only keep other jobs from free slots.

        `own` is 1 if there is such a trial already.
        """
        rest = {node.id: node for node in self.capacity.nodes if node.id in nodes}
        coming = 0
        for trial in self.trials.values() if rest else ():
            if trial.worker is None:
                coming += not nodes.isdisjoint(trial.nodes)
            elif node := rest.get(trial.worker.device_id.node):
                cpus, gpus = trial.resources
                rest[node.id] = replace(node, cpus=node.cpus - cpus, gpus=node.gpus - gpus)
        return not nodes or sum(node.slots(need) for node in rest.values()) > coming - own

    def _ask(self, needs: list[Resources]) -> Resources | None:
        held = [trial.resources for trial in self.trials.values()]
        needs = [need for need in needs if held.count(need) < self.capacity.slots(need)]
        claim = Claim(
            label=f"{self.plan.study.name} ({self.plan.study.owner})",
            cluster=self.capacity.total,
            held=total_of(held),
            unplaced=total_of(trial.resources for trial in self._unplaced()),
            needs=needs,
        )
        last_claim, asked_at = self._asked
        if claim != last_claim or time.time() - asked_at > ASK_SECONDS:
            self._grant = self.cluster.ask(claim)
            self._asked = (claim, time.time())
        return self._grant.need

    def _unplaced(self) -> list[Trial]:
        long_ago = time.time() - START_SECONDS
        return [trial for trial in self._active if not trial.worker and trial.since < long_ago]

    def _placement(self, trial: Trial) -> Placement | None:
        return self.faults.placement(trial.fit, self.capacity.devices(trial.resources))

    def tick(self) -> None:
        """To be called often. Raises if the study cannot go on."""
        if time.time() - self._asked[1] > 4 * ASK_SECONDS:  # --parallel keeps Tune from asking
            self._ask([])
        self._settle_faults()
        self._release_idle_workers()
        running = [
            RunningJob(trial=trial.job.run, device=str(trial.worker.device_id), since=trial.since)
            for trial in self._active
            if trial.worker
        ]
        used = total_of(trial.resources for trial in self._active if trial.worker)
        waiting_for = None if running else self._waiting_for()
        if waiting_for and waiting_for != self.plan.activity.waiting_for:
            self.say(f"Waiting for {waiting_for}.")
        self.plan.note_activity(running, *used, waiting_for)

    def _waiting_for(self) -> str | None:
        if unplaced := self._unplaced():
            need = unplaced[0].resources
            return f"Ray to place a worker on {need}, which other programs may hold"
        if self._active:
            return None
        if self._grant.others:
            others = ", ".join(self._grant.others)
            return f"{self._grant.lacking}, which it shares with {others}; it gets the next free"
        return None if self.capacity.slots(self.capacity.largest) else "a node"

    def _release_idle_workers(self) -> None:
        coming = {trial.request for trial in self._active if not trial.worker}
        patience = 2 * ASK_SECONDS if coming or self._grant.is_awaited else IDLE_SECONDS
        for process, (worker, request, since) in list(self._idle.items()):
            if time.time() - since > patience and request not in coming:
                del self._idle[process]
                self.cluster.release(worker)

    def _settle_faults(self) -> None:
        for retry in list(self.retries):
            if self._has_ended(retry):
                self.retries.remove(retry)
        for trial_id, trial in list(self.trials.items()):
            if trial.is_held and not self._must_hold(trial):
                self._end(trial_id)
                self.cluster.end_trial(trial_id)
            elif trial.nodes and not trial.worker and not self._may_run_on_its_nodes(trial):
                self.retries.append(self._end(trial_id))
                self.cluster.abandon(trial_id)
        self._check_devices()
        is_stuck = not any(map(self._placement, self.retries)) and not self._active
        if self.retries and is_stuck and self.plan.is_drained:
            self._give_up()

    def _may_run_on_its_nodes(self, trial: Trial) -> bool:
        placement = self._placement(trial)
        if placement is None or trial.nodes.isdisjoint(placement.nodes or trial.nodes):
            return False
        return self._has_room(trial.nodes, trial.resources, own=1)

    def _must_hold(self, held: Trial) -> bool:
        """On a device that is set aside, to the end. Elsewhere, until its job has found a place."""
        assert held.worker
        if held.worker.device_id in self.faults.set_aside:
            return True
        unplaced = [*self.retries, *(trial for trial in self._active if not trial.worker)]
        placements = (self._placement(trial) for trial in unplaced if trial.job is held.job)
        return any(each and held.worker.device_id in each.avoided for each in placements)

    def _has_ended(self, trial: Trial) -> bool:
        """Ends a job whose run has ended meanwhile, or whose recipe is found to be at fault."""
        if self.plan.runs[trial.job.run].ended:
            self.plan.withdraw(trial.job)
        elif cause := self.faults.verdict(trial.fit):
            self._fail(trial, cause)
        else:
            return False
        return True

    def _fail(self, trial: Trial, cause: str) -> None:
        self.faults.clear_devices(trial.job.run)
        self.plan.fail(trial.job, cause)

    def _give_up(self) -> None:
        """Nothing runs, so no more evidence will come."""
        cause = self.faults.last_cause(self.retries[0].fit)
        if not self.faults.worked and len({retry.job.run for retry in self.retries}) > 1:
            raise InputError(f"Every trial broke on every device that it tried: {cause}. {_LATER}")
        self._fail(self.retries.pop(0), cause)

    def _check_devices(self) -> None:
        study, set_aside = self.plan.study, self.faults.set_aside
        for device_id, cause in set_aside.items():
            if str(device_id) not in study.set_aside:
                self.say(f"Set aside {device_id}: {cause}")
                study.set_aside[str(device_id)] = cause
                self.plan.on_study_change()
        if not set_aside or self.capacity.autoscale:
            return
        for trial in (*self.retries, *self._active):
            devices = self.capacity.devices(trial.resources)
            lost = [
                each
                for each in set_aside
                if each.node in devices and (each.gpu is None) == (not trial.resources.gpus)
            ]
            if len(lost) >= sum(devices.values()) > 0:
                cause = set_aside[lost[-1]].rstrip(".")
                others = f" `somnobench status {study.name}` names all." if lost[1:] else ""
                raise InputError(
                    f"No device is left to train on. {lost[-1]}: {cause}.{others} {_LATER}"
                )

    def on_result(self, trial_id: str, answer: Answer) -> Decision:
        trial = self.trials.get(trial_id)
        if trial is None:  # it was abandoned
            if isinstance(answer, Ready):
                self._idle[answer.process] = (answer, None, time.time())
            return Decision.STOP
        if isinstance(answer, Ready):
            decision = self._on_ready(trial, answer)
        elif isinstance(answer, FitFailed):
            decision = self._on_failure(trial, answer)
        elif isinstance(answer, Paused):
            decision = Decision.CONTINUE
            if not self.plan.report_rung(trial.job, answer):
                self._on_success(trial)
                decision = Decision.STOP
        elif answer.key != trial.fit:  # a restarted trial goes over its stored fits
            decision = Decision.CONTINUE
        else:
            self._on_success(trial)
            decision = Decision.STOP
            if self.plan.report(trial.job, answer.key):
                trial.job = replace(trial.job, specs=trial.job.specs[1:], pauses=())
                decision = self._hold_if_set_aside(trial)
        if decision is Decision.STOP:
            self._end(trial_id)
        return decision

    def _end(self, trial_id: str) -> Trial:
        trial = self.trials.pop(trial_id)
        if trial.worker:
            self._idle[trial.worker.process] = (trial.worker, trial.request, time.time())
        return trial

    def _on_ready(self, trial: Trial, worker: Ready) -> Decision:
        """Ray chooses the GPU, so a trial that is on the wrong one hands its job to another."""
        self.failed_starts = 0
        self._began.setdefault(worker.process, trial.since)
        trial.worker, trial.since = worker, time.time()
        self._idle.pop(worker.process, None)
        if worker.problem:
            self.faults.set_aside.setdefault(worker.device_id, worker.problem)
        if self._hold_if_set_aside(trial) is Decision.HOLD:
            return Decision.HOLD
        if self._has_ended(trial):
            return Decision.STOP
        placement = self._placement(trial)
        if placement is None or (placement.nodes and worker.device_id.node not in placement.nodes):
            self.retries.append(Trial(trial.job, trial.resources))
            return Decision.STOP
        # Only one job holds GPUs at a time, since two could each hold the one that the other wants.
        others = (each for each in self.trials.values() if each.job is not trial.job)
        if worker.device_id not in placement.avoided or any(map(self._holds_for_now, others)):
            return Decision.CONTINUE
        return self._hold(trial)

    def _holds_for_now(self, trial: Trial) -> bool:
        worker = trial.worker
        return trial.is_held and bool(worker and worker.device_id not in self.faults.set_aside)

    def _hold_if_set_aside(self, trial: Trial) -> Decision:
        assert trial.worker
        is_set_aside = trial.worker.device_id in self.faults.set_aside
        return self._hold(trial) if is_set_aside else Decision.CONTINUE

    def _hold(self, trial: Trial) -> Decision:
        self.retries.append(Trial(trial.job, trial.resources))
        trial.is_held = True
        return Decision.HOLD

    def _on_success(self, trial: Trial) -> None:
        assert trial.worker
        self.faults.finished(trial.fit, trial.worker.device_id)

    def _on_failure(self, trial: Trial, failure: FitFailed) -> Decision:
        assert trial.worker
        log.error("%s failed on %s\n%s", trial.job.run, trial.worker.device_id, failure.traceback)
        if failure.fatal:
            raise StorageError(failure.cause)
        cause, suspect = failure.cause, failure.suspect
        if suspect is Suspect.MEMORY and 0 < trial.resources.gpus < 1:
            self.retries.append(Trial(trial.job, trial.resources._replace(gpus=1)))
            return Decision.STOP
        if suspect is Suspect.MEMORY and failure.crowded:
            cause, suspect = f"Other processes hold most of its memory. {cause}", Suspect.DEVICE
        if suspect is None or suspect is Suspect.MEMORY:
            self.plan.fail(trial.job, cause)
            return Decision.STOP
        self._add_fault(trial, cause, suspect)
        return Decision.CONTINUE  # at which the worker exits, and Tune restarts the trial

    def _add_fault(
        self, trial: Trial, cause: str, suspect: Suspect, death: Death | None = None
    ) -> None:
        assert trial.worker
        fault = Fault(trial.worker.device_id, trial.job.run, trial.fit, cause, suspect)
        if death:
            fault.is_death, fault.has_hung = True, death.has_hung
        self.faults.add(fault, self._began.pop(trial.worker.process))
        trial.worker, trial.since = None, time.time()

    def on_worker_exit(self, trial_id: str, death: Death, is_restarted: bool) -> None:
        trial = self.trials[trial_id]
        if trial.is_held:
            del self.trials[trial_id]
            if is_restarted:
                self.cluster.abandon(trial_id)
            return
        if trial.worker:
            self._add_fault(trial, death.cause or NO_WORD, Suspect.EITHER, death)
        else:
            self.failed_starts += 1
        if self.failed_starts > FAILED_STARTS * max(1, self.capacity.at_once(trial.resources)):
            raise InputError(
                f"{self.failed_starts} workers in a row died as they started. "
                f"Their nodes may lack memory. {_LATER}"
            )
        if not is_restarted:
            self.retries.append(self._end(trial_id))
