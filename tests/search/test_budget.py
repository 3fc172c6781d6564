"""How a search spends a budget of trials or of time. Its clock is made up, so nothing is timed."""

import json

import numpy as np
import pytest
from tests.plans import has_more
from tests.search.test_scheduling import plan_of

from somnobench.records.study import Definition
from somnobench.search.guided import TimeLeft
from somnobench.search.plan import SearchPlan
from somnobench.search.racing import passes_rung
from somnobench.search.space import read_space
from somnobench.search.trials import Trials
from somnobench.studies import plan as plan_module
from somnobench.training.fit import run_fit
from somnobench.training.rungs import Paused, rungs_of

WIDTHS = [8, 9, 10, 11]


@pytest.fixture(scope="module")
def home(new_lab):
    return new_lab()


@pytest.fixture
def space(bands, tmp_path):
    content = {
        "model": bands,
        "search": {"width": {"low": 8, "high": 200}},
        "portfolio": [{"width": width} for width in WIDTHS],
    }
    (path := tmp_path / "widths.yaml").write_text(json.dumps(content))
    return path


@pytest.fixture
def carry_out(monkeypatch):
    """A fit takes as many seconds as its network is wide, and the floor's takes five."""
    clock = [0.0]
    await_fit = plan_module.await_fit

    def seconds_of(spec):
        return spec.recipe.config.get("width", 5)

    def timed(storage, key):
        fit = await_fit(storage, key)
        return fit.model_copy(update={"seconds": seconds_of(fit.spec)})

    def run_job(plan, job):
        done = 0
        for spec, pause in job.steps:
            fit = run_fit(spec, plan.storage)
            share = rungs_of(spec)[pause.rung].share if pause else 1
            clock[0] += (share - done) * seconds_of(spec)
            done = share % 1
            if pause:
                goes_on = plan.report_rung(job, Paused(pause.rung, 0.5, seconds_of(spec)))
            else:
                goes_on = plan.report(job, fit.key)
            if not goes_on:
                return

    def run(plan):
        while has_more(plan):
            run_job(plan, plan.take())
        return plan

    monkeypatch.setattr(SearchPlan, "clock", property(lambda plan: clock[0]))
    monkeypatch.setattr(plan_module, "await_fit", timed)
    return run


def widths(plan):
    return [run.trial.params["width"] for _, run in sorted(plan.candidates[""].items())]


def test_the_portfolio_leaves_a_third_of_a_small_budget_and_goes_on_with_a_larger(
    home, space, carry_out
):
    options = {"workspace": home, "name": "few", "folds": 2, "ensemble": 1, "protocol": "kfold"}
    plan = carry_out(plan_of("search", space, trials=1, **options))
    assert "nothing is sampled" in plan.request.notes[-1]
    plan = carry_out(plan_of("search", space, trials=4, **options))
    assert "room for 2 of the 4" in plan.request.notes[-1]
    before = widths(plan)
    assert before[:2] == WIDTHS[:2] and set(before) - set(WIDTHS)
    plan = carry_out(plan_of("search", space, trials=6, **options))
    assert widths(plan)[:4] == before and not plan.request.notes
    assert [widths(plan).count(width) for width in WIDTHS] == [1, 1, 1, 1]


def test_a_time_budget_includes_the_floor_and_the_test_of_the_winner(lab, space, carry_out):
    plan = carry_out(plan_of("search", space, workspace=lab, minutes=3, folds=2, ensemble=2))
    assert plan.runs[plan.study.winner].complete and plan.runs[plan.study.floor].complete
    assert 130 < plan.clock <= 185 and len(widths(plan)) > len(WIDTHS)


def test_a_candidate_that_cannot_end_in_time_stops_early_and_goes_on_with_more(
    lab, bands, tmp_path, carry_out
):
    content = {"model": bands, "search": {"width": [8, 90]}, "portfolio": [{"width": 8}]}
    (space := tmp_path / "two.yaml").write_text(json.dumps(content))
    options = {"workspace": lab, "name": "late", "trials": 2, "folds": 2, "protocol": "kfold"}
    for minutes in (1.5, 1.5):
        plan = carry_out(plan_of("search", space, minutes=minutes, **options))
        late = plan.runs["trial-1"]
        assert (late.state, late.trial.out_of_time, late.finished) == ("pruned", True, [])
        assert plan.clock < 90
    late = carry_out(plan_of("search", space, minutes=30, **options)).runs["trial-1"]
    assert late.finished and not late.trial.out_of_time


def test_half_pass_the_first_rung_a_third_the_next_and_equals_all_do():
    scores = np.linspace(0, 3, 60)
    passing = [sum(passes_rung(rung, s, scores[scores != s]) for s in scores) for rung in range(3)]
    assert passing == [30, 20, 20]
    assert passes_rung(0, 0.2, []) and passes_rung(1, 0.695, [0.7] * 9)


def test_under_a_time_budget_the_sampler_prefers_what_is_cheap_and_as_good(tmp_path):
    text = "model: m\nsearch: {x: {low: 0.0, high: 1.0}, size: {low: 1, high: 100, log: true}}"
    (path := tmp_path / "sizes.yaml").write_text(text)

    def mean_size(time_left):
        sizes = []
        for seed in range(3):
            definition = Definition(fingerprint="", sampler="guided", sampler_seed=seed)
            trials = Trials(None, "", read_space(path), definition, 20)
            for number in range(16):
                sample = trials.ask(number, lambda params: None, time_left)
                sample.values = [-abs(sample.params["x"] - 0.3)]
                sample.fit_seconds = sample.params["size"]
                trials.tell(sample, "finished")
                sizes += [sample.params["size"]] * (number > 5)
        return np.mean(sizes), np.max(sizes)

    assert mean_size(TimeLeft(share=1))[0] < mean_size(None)[0] / 3
    assert mean_size(TimeLeft(share=0, fit_seconds=10))[1] <= 12
