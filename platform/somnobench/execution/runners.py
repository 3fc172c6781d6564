"""What trains a plan's jobs: Ray Tune, or this process."""

import logging
import os
import platform
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch

from somnobench.errors import StorageError
from somnobench.execution.capacity import Capacity, Node, check_capacity, live_nodes
from somnobench.execution.cluster import Interrupts, connect, refuse_windows, watching_head
from somnobench.execution.messages import FitDone, FitFailed
from somnobench.execution.needs import Needs
from somnobench.execution.progress import Display, chatter_to
from somnobench.execution.training import train
from somnobench.imports import collector_paused
from somnobench.options import ResourceOptions
from somnobench.records.study import RunningJob
from somnobench.studies.plan import Job, Plan
from somnobench.training.device import as_worker, best_precision, pick_device
from somnobench.workspace import Workspace

log = logging.getLogger("somnobench")
NO_RAY = "none"  # as an address


class Runner:
    """Trains one fit after another, in this process."""

    def __init__(
        self,
        workspace: Workspace,
        options: ResourceOptions,
        stack: ExitStack,
        interrupts: Interrupts,
    ) -> None:
        self.workspace = workspace
        self.options = options
        self.stack = stack
        self.interrupts = interrupts
        self.address = options.address or workspace.address
        self.embedded = self.address in (None, "local", NO_RAY)
        self._capacity: Capacity | None = None

    def start(self) -> Capacity:
        """Only the first call starts anything."""
        self._capacity = self._capacity or self._start()
        return self._capacity

    def run(self, plan: Plan, display: Display, minutes: float | None = None) -> None:
        """Starts nothing for a plan whose fits are all stored."""
        plan.refill()
        if plan.is_drained:
            return
        capacity = self.start()
        for note in capacity.notes:
            display.say(note)
        with display.following(plan, minutes):
            self._run(plan, capacity, display)

    def _start(self) -> Capacity:
        refuse_windows()
        device = pick_device(wanted=self.options.gpus_per_trial != 0)
        gpus = int(device.type == "cuda")
        cpus = self.options.cpus_per_trial
        here = Node("", platform.node(), cpus, gpus)
        on_cpu = best_precision(pick_device(wanted=False))
        return Capacity(cpus, gpus and None, (here,), best_precision(device), on_cpu)

    def _run(self, plan: Plan, capacity: Capacity, display: Display) -> None:
        needs = Needs(plan.storage, capacity)
        display.say(f"Running 1 at a time, without Ray, in {plan.study.precision}.")
        while not plan.is_drained:
            self.interrupts.check()
            job = plan.take()
            device = pick_device(wanted=needs.takes_gpu(job.specs[0]))
            running = RunningJob(trial=job.run, device=platform.node(), since=time.time())
            plan.note_activity([running], capacity.cpus, device.type == "cuda", at_once=True)
            self._run_job(plan, job, device)
            plan.note_activity([running], 0, 0)
            plan.refill()

    def _run_job(self, plan: Plan, job: Job, device: torch.device) -> None:
        for spec, pause in job.steps:
            with as_worker(self.options.cpus_per_trial):
                answer = train(spec, plan.storage, device, pause)
            if isinstance(answer, FitFailed):
                log.error("%s failed\n%s", job.run, answer.traceback)
                if answer.fatal:
                    raise StorageError(answer.cause)
                return plan.fail(job, answer.cause)
            if isinstance(answer, FitDone):
                goes_on = plan.report(job, answer.key)
            else:
                goes_on = plan.report_rung(job, answer)
            if not goes_on:
                return


class RayRunner(Runner):
    """Trains on the embedded Ray, or on a cluster."""

    def _start(self) -> Capacity:
        with self.interrupts.deferred():  # a Ray that is half started cannot be shut down
            address = None if self.embedded else self.address
            self.interrupts.ray_outlives = not self.stack.enter_context(connect(address))
        self.embedded &= len(live_nodes()) == 1  # the caller may have joined a cluster
        return check_capacity(self.workspace.storage, self.options, self.embedded)

    def _run(self, plan: Plan, capacity: Capacity, display: Display) -> None:
        from somnobench.execution.tune import run_jobs

        with watching_head(display.say):
            run_jobs(plan, capacity, self.embedded, self.interrupts, display.say)


@contextmanager
def open_runner(
    workspace: Workspace, options: ResourceOptions, name: str, kind: type[Runner] | None = None
) -> Iterator[Runner]:
    """By default, the `kind` that the address asks for. Libraries write to the log `name`."""
    kind = kind or (Runner if (options.address or workspace.address) == NO_RAY else RayRunner)
    if kind is RayRunner:
        os.environ.setdefault("RAY_DEDUP_LOGS", "0")  # it would drop lines that differ by numbers
        with collector_paused():  # Ray sets up its logging, before that is redirected
            import ray.tune  # noqa: F401

    with (
        Interrupts() as interrupts,
        chatter_to(workspace.root / "logs" / f"{name}.log"),
        ExitStack() as stack,
    ):
        yield kind(workspace, options, stack, interrupts)
