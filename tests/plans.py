"""Drives plans, and looks on while a study trains in this process."""

from contextlib import contextmanager

import pytest
import torch

from somnobench.execution import runners
from somnobench.execution.training import train
from somnobench.studies.plan import Plan


def has_more(plan):
    plan.refill()
    return plan.has_job()


def take_step(plan, job, index):
    """Trains up to a rung or the end of a fit, and says whether the job goes on."""
    spec, pause = job.steps[index]
    answer = train(spec, plan.storage, torch.device("cpu"), pause)
    return plan.report_rung(job, answer) if pause else plan.report(job, answer.key)


def run_jobs(plan):
    """With no driver, and so no MLflow. No fit may fail."""
    while has_more(plan):
        job = plan.take()
        for index in range(len(job.steps)):
            if not take_step(plan, job, index):
                break


@contextmanager
def around_fits(before=lambda spec: None, after=lambda: None):
    """`after` comes once the plan has recorded the fit."""
    report = Plan.report

    def trained(spec, *arguments):
        before(spec)
        return train(spec, *arguments)

    def reported(*arguments):
        goes_on = report(*arguments)
        after()
        return goes_on

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(runners, "train", trained)
        patch.setattr(Plan, "report", reported)
        yield
