"""Runs a plan's jobs as Ray Tune trials."""

import logging
import os
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any
from unittest import mock

from ray import tune
from ray.tune.schedulers import FIFOScheduler
from ray.tune.search import Searcher

from somnobench.errors import StorageError
from somnobench.studies.cluster import Capacity
from somnobench.studies.interrupts import Interrupts
from somnobench.studies.plan import Job, Plan
from somnobench.studies.trial import FitTrial

log = logging.getLogger("somnobench")
# It looks for result files, which are switched off here.
logging.getLogger("ray.tune.analysis.experiment_analysis").setLevel(logging.ERROR)
MAX_DEATHS = 3
_ENVIRONMENT = {
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
    "TUNE_DISABLE_SIGINT_HANDLER": "1",
    "TUNE_DISABLE_STRICT_METRIC_CHECKING": "1",
    "TUNE_GLOBAL_CHECKPOINT_S": "86400",  # studies resume from their fits, not from Tune's snapshots
    "TUNE_FORCE_TRIAL_CLEANUP_S": "1",
    "RAY_AIR_NEW_OUTPUT": "0",
}


class _Jobs(Searcher):
    """Gives Tune the plan's jobs. It saves no state, and so no credentials."""

    def __init__(self, plan: Plan, shared: dict[str, Any]) -> None:
        super().__init__()
        self.plan, self.shared = plan, shared
        self.jobs: dict[str, Job] = {}

    def suggest(self, trial_id: str) -> Any:
        if not self.plan.has_job():
            return None if self.plan.active else Searcher.FINISHED
        self.jobs[trial_id] = self.plan.take()
        return self.shared | {"job": self.jobs[trial_id]}

    def on_trial_complete(self, trial_id: str, result: Any = None, error: bool = False) -> None:
        if (job := self.jobs.pop(trial_id)) in self.plan.active:
            self.plan.fail(job, f"Its worker died {MAX_DEATHS + 1} times. It may need more memory than the node has.")

    def save(self, checkpoint_path: str) -> None:
        Path(checkpoint_path).touch()


class _Verdicts(FIFOScheduler):
    """Passes each result to the plan, which says whether the trial goes on."""

    def __init__(self, jobs: _Jobs) -> None:
        super().__init__()
        self.jobs = jobs
        self.fatal: Exception | None = None

    def on_trial_result(self, tune_controller: Any, trial: Any, result: dict[str, Any]) -> str:
        plan, job = self.jobs.plan, self.jobs.jobs[trial.trial_id]
        try:
            if "fit" in result:
                return self.CONTINUE if plan.report(job, result["fit"]) else self.STOP
            log.error("%s failed\n%s", job.entry, result["traceback"])
            if result["fatal"]:
                raise StorageError(result["cause"])
            plan.fail(job, result["cause"])
            return self.STOP
        except Exception as error:  # raised here, Tune would wrap it beyond recognition
            self.fatal = error
            return self.NOOP


class _Watch(tune.Callback):
    def __init__(self, verdicts: _Verdicts, interrupts: Interrupts) -> None:
        self.verdicts, self.interrupts = verdicts, interrupts

    def on_step_begin(self, iteration: int, trials: list[Any], **info: Any) -> None:
        if self.verdicts.fatal:
            raise self.verdicts.fatal
        self.interrupts.check()


def run_trials(plan: Plan, capacity: Capacity, embedded: bool, interrupts: Interrupts) -> None:
    storage, name = plan.storage, uuid.uuid4().hex
    jobs = _Jobs(plan, {"storage": storage, "embedded": embedded, "cpus": capacity.cpus})
    verdicts = _Verdicts(jobs)
    try:
        with mock.patch.dict(os.environ, _ENVIRONMENT), interrupts.deferred():
            # Not `Tuner`, which pickles its searcher, and with it the whole plan, into the storage.
            tune.run(
                FitTrial,
                name=name,
                storage_path=f"{storage.url}/tune",
                search_alg=jobs,
                scheduler=verdicts,
                callbacks=[_Watch(verdicts, interrupts)],
                num_samples=-1,
                max_concurrent_trials=capacity.slots,
                resources_per_trial={"cpu": capacity.cpus, "gpu": capacity.gpus},
                reuse_actors=True,
                max_failures=MAX_DEATHS,
                raise_on_failed_trial=False,
                trial_dirname_creator=lambda trial: trial.trial_id,
                verbose=0,
            )
    finally:
        with suppress(OSError):
            storage.delete(f"tune/{name}")
