"""A search's plan, carried out in this process by any number of pretended workers."""

import shutil

import pytest
import yaml
from tests.plans import has_more, take_step

import somnobench
from somnobench.records.study import save_study
from somnobench.search import command as search_command
from somnobench.search.plan import SearchPlan
from somnobench.training.stored import find_fit

ENSEMBLE = "ensemble-5-of-4"
RATES = [0.02, 1e-9, 0.03, 0.015]


class Planned(Exception):
    pass


@pytest.fixture(scope="module")
def run_plan(new_lab, bands, tmp_path_factory):
    """Runs a search to its end and returns its plan. `fails` says which fits raise."""
    lab = new_lab()
    space = tmp_path_factory.mktemp("space") / "rates.yaml"
    portfolio = [{"lr": rate} for rate in RATES]
    space.write_text(
        yaml.safe_dump({"model": bands, "search": {"lr": RATES}, "portfolio": portfolio})
    )

    def stop_at_the_request(home, request, make_plan):
        raise Planned(request)

    def run(name, workers=1, fails=lambda spec: False):
        with pytest.MonkeyPatch.context() as patch, pytest.raises(Planned) as planned:
            patch.setattr(search_command, "run_study", stop_at_the_request)
            somnobench.search(space, data="sim", name=name, trials=4, folds=2, workspace=lab)
        (request,) = planned.value.args
        study = request.draft("float32")
        save_study(lab.storage, study)
        plan = SearchPlan(lab.storage, study, request)
        running = []
        while running or has_more(plan):
            while len(running) < workers and has_more(plan):
                running.append((plan.take(), 0))
            job, index = running.pop(0)
            if fails(job.steps[index][0]):
                plan.fail(job, "on purpose")
            elif take_step(plan, job, index):
                running.append((job, index + 1))
        return plan

    return run


def lose(plan, key):
    shutil.rmtree(f"{plan.storage.url}/fits/{key}")


def test_with_a_worker_for_each_candidate_the_race_still_stops_the_weak(run_plan):
    plan = run_plan("wide", workers=4)
    assert plan.runs["trial-1"].state == "pruned"
    assert plan.runs[plan.study.winner].complete


def test_a_floor_that_failed_joins_the_ensemble_once_it_works(run_plan):
    def is_floor(spec):
        return spec.recipe.model == "features-gbt"

    plan = run_plan("wide")
    lose(plan, plan.runs["floor"].fits[0])
    plan = run_plan("mended", fails=is_floor)
    assert plan.study.floor is None and "floor" not in plan.runs[ENSEMBLE].pool
    plan = run_plan("mended")
    assert plan.study.floor and "floor" in plan.runs[ENSEMBLE].pool


def test_lost_fits_of_members_are_trained_again(run_plan):
    plan = run_plan("wide")
    finished = [run for run in plan.runs.values() if run.trial and run.complete]
    lost = [run.fits[-1] for run in finished]
    for key in lost:
        lose(plan, key)
    again = run_plan("wide")
    assert all(find_fit(plan.storage, key) for key in lost)
    assert again.runs[ENSEMBLE].confusions == plan.runs[ENSEMBLE].confusions
