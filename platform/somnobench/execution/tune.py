"""Runs a plan's jobs on Ray Tune: each is one trial, with its settings and its own resources."""

import logging
import os
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import ray
from ray import tune
from ray.exceptions import RayError
from ray.tune.execution.class_cache import ENV_VARS_TO_PROPAGATE
from ray.tune.experiment import Trial as TuneTrial
from ray.tune.schedulers import FIFOScheduler
from ray.tune.search import ConcurrencyLimiter, Searcher
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from somnobench.errors import InputError, StorageError
from somnobench.execution.capacity import Capacity, live_nodes, own_version
from somnobench.execution.cluster import Interrupts, environment_with, last_error
from somnobench.execution.messages import (
    CHECKPOINT_VARIABLE,
    STALL_VARIABLE,
    Death,
    Ready,
    WorkerSettings,
)
from somnobench.execution.needs import Needs
from somnobench.execution.scheduler import Decision, Scheduler, Trial
from somnobench.execution.sharing import Claim, Grant, Ledger
from somnobench.execution.view_progress import ViewWatch, view_threads
from somnobench.execution.worker import FitWorker
from somnobench.studies.plan import Plan
from somnobench.training.watchdog import last_words

log = logging.getLogger("somnobench")
# It looks for result files, which are switched off here.
logging.getLogger("ray.tune.analysis.experiment_analysis").setLevel(logging.ERROR)
# Nodes have their own credentials. Ray before 2.61 writes those that Tune sends into their logs.
ENV_VARS_TO_PROPAGATE.difference_update(
    [name for name in ENV_VARS_TO_PROPAGATE if name.startswith("AWS_")]
)
RECOUNT_SECONDS = 5
ANSWER_SECONDS = 10  # that the ledger or a node may take
RESTARTS = 3  # of one trial by Tune. After those, the scheduler decides whether its job goes on
UNLIMITED = 1_000_000
_ENVIRONMENT = {
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
    "TUNE_DISABLE_SIGINT_HANDLER": "1",
    "TUNE_DISABLE_STRICT_METRIC_CHECKING": "1",
    "TUNE_GLOBAL_CHECKPOINT_S": "86400",  # studies resume from their fits, not Tune's snapshots
    "TUNE_FORCE_TRIAL_CLEANUP_S": "1",
    "TUNE_MAX_PENDING_TRIALS_PG": str(UNLIMITED),  # a trial is made only once there is room for it
    "RAY_AIR_NEW_OUTPUT": "0",
}


class _SharedLedger:
    """The one `Ledger` of a cluster, which outlives the study that made it."""

    def __init__(self) -> None:
        self.actor: Any = None

    def ask(self, study: str, claim: Claim) -> Grant:
        try:
            self.actor = self.actor or self._find()
            return ray.get(self.actor.ask.remote(study, claim), timeout=ANSWER_SECONDS)
        except RayError:
            log.warning("The ledger does not answer; the study goes on by itself", exc_info=True)
            self.actor = None
            return Ledger().ask(study, claim)

    def _find(self) -> Any:
        kind: Any = ray.remote(num_cpus=0)(Ledger)
        return kind.options(
            name="ledger-1",  # raise the number when `Claim` or `Grant` changes
            namespace="somnobench",
            lifetime="detached",
            get_if_exists=True,
            resources={"node:__internal_head__": 0.001},  # a worker could not be scaled down
        ).remote()

    def leave(self, study: str) -> None:
        if self.actor:
            self.actor.leave.remote(study)


class _Session:
    """Connects the scheduler to Tune's searcher, trial scheduler and callbacks."""

    def __init__(
        self,
        plan: Plan,
        capacity: Capacity,
        settings: WorkerSettings,
        interrupts: Interrupts,
        say: Callable[[str], None],
    ) -> None:
        self.id = uuid.uuid4().hex
        self.settings = settings
        self.interrupts = interrupts
        self.ledger = Ledger() if settings.embedded else _SharedLedger()
        self.scheduler = Scheduler(plan, capacity, self, Needs(plan.storage, capacity), say)
        self.limiter = ConcurrencyLimiter(_Searcher(self), capacity.parallel or UNLIMITED)
        self.decider = _TrialScheduler(self)
        # Raised between Tune's steps. Raised within one, Tune would wrap it past recognition.
        self.fatal: Exception | None = None
        self._counted_at = time.monotonic()

    def ask(self, claim: Claim) -> Grant:
        return self.ledger.ask(self.id, claim)

    def end_trial(self, trial_id: str) -> None:
        self.decider.stop(trial_id)

    def abandon(self, trial_id: str) -> None:
        """Tune would go on keeping workers for a trial that was stopped before it had one."""
        self.limiter.on_trial_complete(trial_id)

    def release(self, worker: Ready) -> None:
        ray.util.remove_placement_group(worker.placement_group)

    def tick(self) -> None:
        if self.fatal:
            raise self.fatal
        self.interrupts.check()
        if time.monotonic() - self._counted_at > RECOUNT_SECONDS:
            self.recount()
        self.scheduler.tick()

    def recount(self) -> None:
        before = self.scheduler.capacity
        now = self.scheduler.capacity = replace(before, nodes=tuple(live_nodes()))
        self._counted_at = time.monotonic()
        size = next(iter(self.scheduler.sizes), now.largest)
        if 0 < now.at_once(size) != before.at_once(size):
            self.scheduler.say(f"The cluster has changed: running {now.at_once(size)} at a time.")

    def config(self, trial: Trial) -> dict[str, Any]:
        plan, spec = self.scheduler.plan, trial.job.specs[0]
        sample = plan.runs[trial.job.run].trial
        return {
            "study": plan.study.name,
            "run": trial.job.run,
            "model": spec.recipe.model,
            "settings": sample.params if sample else plan.study.definition.settings,
            "fold": spec.fold,
            "seed": spec.seed,
            "cpus": trial.resources.cpus,
            "gpus": trial.resources.gpus,
            "nodes": ",".join(sorted(trial.nodes)),
            "job": trial.job,
            "worker": self.settings,
        }


class _Searcher(Searcher):
    """It saves no state, and so no credentials."""

    def __init__(self, session: _Session) -> None:
        super().__init__()
        self.session = session

    def suggest(self, trial_id: str) -> Any:
        """A trial's config; or None, at which Tune asks again later; or `FINISHED`."""
        session = self.session
        session.tick()  # while no trial is live, Tune calls nothing else
        if trial := session.scheduler.next_trial(trial_id):
            return session.config(trial)
        return Searcher.FINISHED if session.scheduler.is_done() else None

    def on_trial_complete(self, trial_id: str, result: Any = None, error: bool = False) -> None:
        pass

    def save(self, checkpoint_path: str) -> None:
        Path(checkpoint_path).touch()


class _TrialScheduler(FIFOScheduler):
    """Passes each answer to the scheduler, and so to the pruner."""

    def __init__(self, session: _Session) -> None:
        super().__init__()
        self.session = session
        self.controller: Any = None
        self.newest: TuneTrial | None = None

    def on_trial_add(self, tune_controller: object, trial: TuneTrial) -> None:
        self.controller, self.newest = tune_controller, trial

    def choose_trial_to_run(self, tune_controller: object) -> TuneTrial | None:
        """It gets the worker that was just freed. An older trial would give up one that starts."""
        newest, self.newest = self.newest, None
        return newest if newest and newest.status == TuneTrial.PENDING else None

    def on_trial_result(
        self, tune_controller: object, trial: TuneTrial, result: dict[str, Any]
    ) -> str:
        try:
            decision = self.session.scheduler.on_result(trial.trial_id, result["answer"])
        except Exception as error:
            self.session.fatal = error
            return self.NOOP
        if decision is Decision.HOLD:
            self.session.limiter.on_trial_complete(trial.trial_id)  # it is no part of --parallel
            return self.NOOP
        return self.CONTINUE if decision is Decision.CONTINUE else self.STOP

    def stop(self, trial_id: str) -> None:
        (trial,) = (each for each in self.controller.get_trials() if each.trial_id == trial_id)
        self.controller.stop_trial(trial)


class _Events(tune.Callback):
    def __init__(self, session: _Session) -> None:
        self.session = session

    def on_step_end(self, iteration: int, trials: object, **info: object) -> None:
        self.session.tick()

    def on_trial_recover(
        self, iteration: int, trials: object, trial: TuneTrial, **info: object
    ) -> None:
        self._on_exit(trial, is_restarted=True)

    def on_trial_error(
        self, iteration: int, trials: object, trial: TuneTrial, **info: object
    ) -> None:
        self._on_exit(trial, is_restarted=False)

    def _on_exit(self, trial: TuneTrial, is_restarted: bool) -> None:
        scheduler = self.session.scheduler
        try:
            text = Path(trial.error_file).read_text()
            if "error raised in its creation task" in text:
                raise InputError(
                    f"A worker cannot start: {last_error(text)}. "
                    "Mend that, then run the command again."
                )
            self.session.recount()  # its node may have gone
            if ours := scheduler.trials.get(trial.trial_id):
                death = _death_of(ours.worker, ours.job.run) if ours.worker else Death()
                scheduler.on_worker_exit(trial.trial_id, death, is_restarted)
        except Exception as error:
            self.session.fatal = error


class _WhenDone(tune.Stopper):
    """Ends the trials that hold a bad GPU, or that train a fit which is no longer needed."""

    def __init__(self, scheduler: Scheduler) -> None:
        self.scheduler = scheduler

    def __call__(self, trial_id: str, result: object) -> bool:
        return False

    def stop_all(self) -> bool:
        return self.scheduler.is_done()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return tune.stopper.NoopStopper, ()  # Tune's snapshot must not hold the whole plan


def _death_of(worker: Ready, run: str) -> Death:
    """From the stack that the worker left on its node, if that still answers."""
    node = worker.device_id.node
    if all(other.id != node for other in live_nodes()):
        return Death()
    read: Any = ray.remote(num_cpus=0)(lambda file: Path(file).read_text(errors="replace"))
    there = read.options(scheduling_strategy=NodeAffinitySchedulingStrategy(node, soft=False))
    try:
        stack = ray.get(there.remote(worker.stack_file), timeout=ANSWER_SECONDS)
    except RayError:
        return Death()
    if stack:
        log.error("The worker of %s on %s ended\n%s", run, worker.device_id, stack)
    return Death(*last_words(stack))


def _seconds(variable: str, default: float) -> float:
    """Read here, since the workers of a cluster do not have the driver's environment."""
    text = os.environ.get(variable, "")
    if text and not text.replace(".", "", 1).isdecimal():
        raise InputError(f"{variable} is {text!r}. Give a number of seconds, such as {default}.")
    return float(text or default)


def run_jobs(
    plan: Plan,
    capacity: Capacity,
    embedded: bool,
    interrupts: Interrupts,
    say: Callable[[str], None],
) -> None:
    storage = plan.storage
    name = uuid.uuid4().hex
    settings = WorkerSettings(
        storage=storage,
        embedded=embedded,
        version=own_version(),
        checkpoint_seconds=_seconds(CHECKPOINT_VARIABLE, 60),
        stall_seconds=_seconds(STALL_VARIABLE, 600),
        view_threads=view_threads(capacity),
        view_notes=f"tune/{name}/views",
    )
    session = _Session(plan, capacity, settings, interrupts, say)
    try:
        with environment_with(_ENVIRONMENT), interrupts.deferred():
            # Not `Tuner`, which pickles its searcher, and with it the whole plan, into the storage.
            tune.run(
                FitWorker,
                name=name,
                storage_path=f"{storage.url}/tune",
                search_alg=session.limiter,
                scheduler=session.decider,
                stop=_WhenDone(session.scheduler),
                callbacks=[_Events(session), ViewWatch(storage, settings.view_notes, say)],
                num_samples=-1,
                reuse_actors=True,
                max_failures=RESTARTS,
                raise_on_failed_trial=False,
                trial_name_creator=lambda trial: f"{trial.config['study']}/{trial.config['run']}",
                trial_dirname_creator=lambda trial: trial.trial_id,
                verbose=0,
            )
    except OSError as error:
        raise StorageError(
            f"Ray Tune cannot write to {storage.describe('tune')} or to the temporary folder: "
            f"{error}. Free some space or mend the storage, then run the command again. "
            "Finished work is kept."
        ) from error
    finally:
        session.ledger.leave(session.id)
        with suppress(StorageError):
            storage.delete(f"tune/{name}")
