"""Runs a plan's jobs on Ray Tune. Each order to a worker, such as a job, is one of Tune's trials.

A trial whose work is done is left running until its worker's next order. Tune then has just that
one actor to reuse, and so the scheduler, not Tune, chooses where a job runs.
"""

import logging
import os
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from ray import tune
from ray.tune.experiment import Trial as TuneTrial
from ray.tune.schedulers import FIFOScheduler
from ray.tune.search import Searcher

from somnobench.errors import InputError, StorageError
from somnobench.execution.capacity import Capacity, own_version
from somnobench.execution.cluster import Interrupts, environment_with, last_error
from somnobench.execution.messages import (
    CHECKPOINT_VARIABLE,
    DeviceId,
    WorkerConfig,
    WorkerSettings,
)
from somnobench.execution.scheduler import Scheduler, Worker
from somnobench.execution.view_progress import ViewWatch, view_threads
from somnobench.execution.worker import FitWorker
from somnobench.studies.plan import Plan

# It looks for result files, which are switched off here.
logging.getLogger("ray.tune.analysis.experiment_analysis").setLevel(logging.ERROR)
RECOUNT_SECONDS = 5
_ENVIRONMENT = {
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
    "TUNE_DISABLE_SIGINT_HANDLER": "1",
    "TUNE_DISABLE_STRICT_METRIC_CHECKING": "1",
    "TUNE_GLOBAL_CHECKPOINT_S": "86400",  # studies resume from their fits, not Tune's snapshots
    "TUNE_FORCE_TRIAL_CLEANUP_S": "1",
    "TUNE_MAX_PENDING_TRIALS_PG": "1000000",  # the scheduler does the limiting
    "RAY_TRAIN_COUNT_PREEMPTION_AS_FAILURE": "1",  # and all retrying
    "RAY_AIR_NEW_OUTPUT": "0",
}


class _TuneScheduler(FIFOScheduler):
    """Passes the workers' answers and deaths to the scheduler.

    Tune's own retries would not do: they count over the whole life of its trial, skip a reused
    worker that died idle, and may go back to the same device.
    """

    def __init__(self, scheduler: Scheduler) -> None:
        super().__init__()
        self.scheduler = scheduler
        self.controller: Any = None
        self.workers: dict[str, Worker] = {}  # by the id of Tune's trial
        self.trials: dict[Worker, TuneTrial] = {}
        self.delivered: set[Worker] = set()  # those whose last order has reached them
        self.reusing: Worker | None = None  # the one that Tune holds for its next trial
        # Kept for `_Watch` to raise. Raised in these methods, Tune would wrap it past recognition.
        self.fatal: Exception | None = None

    def release(self, worker: Worker) -> None:
        """Ends the worker's trial."""
        tune_trial = self.trials.pop(worker)
        del self.workers[tune_trial.trial_id]
        self.delivered.discard(worker)
        self.controller.stop_trial(tune_trial)

    def on_trial_add(self, tune_controller: object, tune_trial: TuneTrial) -> None:
        self.controller = tune_controller
        self.trials[self.workers[tune_trial.trial_id]] = tune_trial

    def choose_trial_to_run(self, tune_controller: object) -> TuneTrial | None:
        """The trial that gets the released actor. Tune starts new actors for the others."""
        worker = self.reusing
        self.reusing = None
        return self.trials[worker] if worker else None

    def on_trial_result(
        self, tune_controller: object, tune_trial: TuneTrial, result: dict[str, Any]
    ) -> str:
        try:
            goes_on = self.scheduler.on_result(self.workers[tune_trial.trial_id], result["answer"])
        except Exception as error:
            self.fatal = error
            return self.NOOP
        return self.CONTINUE if goes_on else self.NOOP

    def on_trial_error(self, tune_controller: object, tune_trial: TuneTrial) -> None:
        worker = self.workers.pop(tune_trial.trial_id)
        del self.trials[worker]
        try:
            text = Path(tune_trial.error_file).read_text()
            if "error raised in its creation task" in text:
                raise InputError(
                    f"A worker cannot start: {last_error(text)}. "
                    "Mend that, then run the command again."
                )
            self.scheduler.on_worker_exit(worker, job_started=worker in self.delivered)
        except Exception as error:
            self.fatal = error


class _Orders(Searcher):
    """Gives Tune the scheduler's orders. It saves no state, and so no credentials."""

    def __init__(self, tune_scheduler: _TuneScheduler, settings: WorkerSettings) -> None:
        super().__init__()
        self.tune_scheduler = tune_scheduler
        self.settings = settings

    def suggest(self, trial_id: str) -> Any:
        """A worker's config; or None, at which Tune asks again later; or `FINISHED`."""
        tune_scheduler = self.tune_scheduler
        if tune_scheduler.reusing:  # Tune keeps only one spare actor
            return None
        move = tune_scheduler.scheduler.next_move()
        if tune_scheduler.scheduler.is_done():
            for worker in list(tune_scheduler.trials):
                tune_scheduler.release(worker)
            return Searcher.FINISHED
        if move is None:
            return None
        if move.order != "start":
            tune_scheduler.release(move.worker)
            tune_scheduler.reusing = move.worker
        tune_scheduler.workers[trial_id] = move.worker
        return WorkerConfig(**self.settings, order=move.order)

    def on_trial_complete(self, trial_id: str, result: Any = None, error: bool = False) -> None:
        pass

    def save(self, checkpoint_path: str) -> None:
        Path(checkpoint_path).touch()


class _Watch(tune.Callback):
    """Between Tune's steps, ends the run on a fatal error or a signal, and follows the cluster."""

    def __init__(
        self,
        tune_scheduler: _TuneScheduler,
        interrupts: Interrupts,
        capacity: Capacity,
        say: Callable[[str], None],
    ) -> None:
        self.tune_scheduler = tune_scheduler
        self.interrupts = interrupts
        self.capacity = capacity
        self.say = say
        self.counted_at = time.monotonic()

    def on_trial_start(
        self, iteration: int, trials: list[TuneTrial], trial: TuneTrial, **info: object
    ) -> None:
        if worker := self.tune_scheduler.workers.get(trial.trial_id):
            self.tune_scheduler.delivered.add(worker)

    def on_step_end(self, iteration: int, trials: list[TuneTrial], **info: object) -> None:
        if self.tune_scheduler.fatal:
            raise self.tune_scheduler.fatal
        self.interrupts.check()
        if time.monotonic() - self.counted_at > RECOUNT_SECONDS:
            self._recount()

    def _recount(self) -> None:
        scheduler = self.tune_scheduler.scheduler
        before = scheduler.slots.at_once
        scheduler.slots = self.capacity.slots_now()
        self.counted_at = time.monotonic()
        if (now := scheduler.slots.at_once) != before:
            state = f"running {now} at a time" if now else "waiting for a node"
            self.say(f"The cluster has changed: {state}.")


def _checkpoint_seconds() -> str:
    """Read here, since the workers of a cluster do not have the driver's environment."""
    text = os.environ.get(CHECKPOINT_VARIABLE, "")
    if text and not text.replace(".", "", 1).isdecimal():
        raise InputError(
            f"{CHECKPOINT_VARIABLE} is {text!r}. Give a number of seconds, such as 60."
        )
    return text


def run_jobs(
    plan: Plan,
    capacity: Capacity,
    embedded: bool,
    interrupts: Interrupts,
    say: Callable[[str], None],
    on_set_aside: Callable[[DeviceId, str], None],
) -> None:
    storage = plan.storage
    name = uuid.uuid4().hex
    settings = WorkerSettings(
        storage=storage,
        embedded=embedded,
        cpus=capacity.cpus,
        version=own_version(),
        checkpoint_seconds=_checkpoint_seconds(),
        view_threads=view_threads(capacity),
        view_notes=f"tune/{name}/views",
    )

    shares_gpus = 0 < capacity.gpus < 1
    tune_scheduler = _TuneScheduler(
        Scheduler(plan, capacity.slots_now(), shares_gpus, on_set_aside)
    )
    views = ViewWatch(storage, settings["view_notes"], say)
    try:
        with environment_with(_ENVIRONMENT), interrupts.deferred():
            # Not `Tuner`, which pickles its searcher, and with it the whole plan, into the storage.
            tune.run(
                FitWorker,
                name=name,
                storage_path=f"{storage.url}/tune",
                search_alg=_Orders(tune_scheduler, settings),
                scheduler=tune_scheduler,
                callbacks=[_Watch(tune_scheduler, interrupts, capacity, say), views],
                num_samples=-1,
                resources_per_trial={"cpu": capacity.cpus, "gpu": capacity.gpus},
                reuse_actors=True,
                raise_on_failed_trial=False,
                trial_dirname_creator=lambda tune_trial: tune_trial.trial_id,
                verbose=0,
            )
    except OSError as error:
        raise StorageError(
            f"Ray Tune cannot write to {storage.describe('tune')} or to the temporary folder: "
            f"{error}. Free some space or mend the storage, then run the command again. "
            "Finished work is kept."
        ) from error
    finally:
        with suppress(StorageError):
            storage.delete(f"tune/{name}")
