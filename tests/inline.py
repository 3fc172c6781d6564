"""Carries out studies in this process, for tests in which Ray is not the point."""

from contextlib import contextmanager

import pytest
import torch

from somnobench.errors import StorageError
from somnobench.execution.capacity import Capacity
from somnobench.execution.driver import Workers
from somnobench.training.device import best_precision
from somnobench.training.fit import run_fit
from somnobench.training.phases import OutOfRace

CPU = torch.device("cpu")


def run_jobs(plan, before_fit=lambda spec: None, after_fit=lambda: None, failures=()):
    """Runs a plan's jobs in turn. A fit's error fails its job if it is one of `failures`."""
    while plan.has_job():
        job = plan.take()
        for spec in job.specs:
            before_fit(spec)
            try:
                fit = run_fit(spec, plan.storage, CPU, job.bars.get(spec.key))
            except OutOfRace as stop:
                plan.give_up(job, stop.passes, stop.shortfall)
                break
            except StorageError:
                raise
            except failures as error:
                plan.fail(job, f"{type(error).__name__}: {error}")
                break
            goes_on = plan.report(job, fit.key)
            after_fit()
            if not goes_on:
                break


@contextmanager
def without_ray(before_fit=lambda spec: None, after_fit=lambda: None):
    """Within it, a study's jobs run in turn, as on one worker."""

    def run(workers, plan, display, minutes=None):
        with display.following(plan, minutes):
            run_jobs(plan, before_fit, after_fit, failures=Exception)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Workers, "capacity", Capacity(1, 0, 1, best_precision(CPU), nodes=1))
        patch.setattr(Workers, "run", run)
        yield
