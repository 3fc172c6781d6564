"""The order of a plan's jobs, the sharing of a search's last folds, and --retry-failed."""

import json
from inspect import getmodule
from types import SimpleNamespace

import pytest
from tests.plans import has_more, take_step

import somnobench
from somnobench.records.study import save_study
from somnobench.training.fit import run_fit


class Planned(Exception):
    pass


def plan_of(command, *arguments, workspace, **options):
    """The plan that `search` or `bench` would carry out."""

    def stop_at_the_plan(home, request, make_plan):
        study = request.draft("float32")
        save_study(home.storage, study)
        raise Planned(make_plan(study))

    with pytest.MonkeyPatch.context() as patch, pytest.raises(Planned) as planned:
        patch.setattr(getmodule(getattr(somnobench, command)), "run_study", stop_at_the_plan)
        getattr(somnobench, command)(*arguments, data="sim", workspace=workspace, **options)
    return planned.value.args[0]


def run_plan(plan, workers=1, fails=lambda spec: False):
    """The job that began last ends first, so that later folds overtake earlier ones."""
    running = []
    seen = SimpleNamespace(trained=[], widest=0)
    while running or has_more(plan):
        while len(running) < workers and has_more(plan):
            running.append((plan.take(), 0))
        of_trials = [job for job, _ in running if plan.runs[job.run].trial]
        seen.widest = max(seen.widest, len(of_trials))
        job, index = running.pop()
        spec, pause = job.steps[index]
        if not pause:
            seen.trained.append(spec.key)
        if fails(spec):
            plan.fail(job, "on purpose")
        elif take_step(plan, job, index):
            running.append((job, index + 1))
    return seen


@pytest.fixture(scope="module")
def search(new_lab, bands, tmp_path_factory):
    lab = new_lab()

    def plan(name, rates, **options):
        space = tmp_path_factory.mktemp("space") / "rates.yaml"
        portfolio = [{"lr": rate} for rate in rates]
        space.write_text(
            json.dumps({"model": bands, "search": {"lr": rates}, "portfolio": portfolio})
        )
        options = {"protocol": "kfold", "folds": 4, "ensemble": 1, "name": name} | options
        return plan_of("search", space, workspace=lab, **options)

    return plan


@pytest.mark.parametrize(
    ("rate", "failing_fold", "state"),
    [(0.03, None, "finished"), (1e-9, None, "pruned"), (2e-9, 3, "pruned"), (0.04, 2, "failed")],
)
def test_a_last_trial_that_idle_slots_share_ends_as_it_does_alone(
    search, rate, failing_fold, state
):
    pruner = "racing" if state == "pruned" else "none"

    def fails(spec):
        return spec.fold == failing_fold

    ends = {}
    for workers in (4, 1):
        name = f"rate-{rate:.9f}-{workers}".replace(".", "")
        run_plan(search(name, [0.02, rate], trials=1, pruner=pruner))
        plan = search(name, [0.02, rate], trials=2, pruner=pruner)
        seen = run_plan(plan, workers, fails)
        assert len(set(seen.trained)) == len(seen.trained)
        if workers > 1:
            assert seen.widest == 4
        last = plan.runs["trial-1"]
        assert (last.state, last.running) == (state, 0)
        ends[workers] = last.finished, last.steps, last.trial.estimate, plan.study.winner
        if workers > 1:  # so that one worker trains them itself
            for key in last.fits:
                plan.storage.delete(f"fits/{key}")
    assert ends[4] == ends[1]


def test_failed_trials_stay_failed_until_they_are_retried(search):
    def fails(spec):
        return spec.recipe.phases["main"].lr == 0.025

    options = {"name": None, "rates": [0.02, 0.025], "trials": 2, "pruner": "none"}
    first = search(**options)
    run_plan(first, fails=fails)
    again = search(**options)
    run_plan(again)
    assert again.runs["trial-1"].state == "failed"

    retried = search(**options, retry_failed=True)
    seen = run_plan(retried)
    run = retried.runs["trial-1"]
    assert (run.state, run.error, run.trial.params) == ("finished", None, {"lr": 0.025})
    assert not set(seen.trained) & set(first.runs["trial-0"].fits)
    assert retried.study.name == first.study.name
    assert "retry" not in retried.study.command


def test_the_longest_fits_start_first_by_size_and_then_by_their_times(lab, bands, tmp_path):
    configs = {"narrow": {"width": 4}, "middle": {"width": 16}, "wide": {"width": 64}}
    for name, config in configs.items():
        (tmp_path / f"{name}.yaml").write_text(json.dumps({"model": bands, "config": config}))
    plan = plan_of("bench", *sorted(tmp_path.glob("*.yaml")), folds=2, workspace=lab)
    order = []
    for seconds in (1, 2, 9, 9, 2, 1):
        job = plan.take()
        order.append(job.run)
        fit = run_fit(job.specs[0], plan.storage)
        plan.add_fit(plan.runs[job.run], fit.model_copy(update={"seconds": seconds}))
    assert order == ["wide", "middle", "narrow", "narrow", "middle", "wide"]
