"""--gpu-hours, with each fit counted as an hour on a GPU."""

import pytest

import somnobench
from somnobench.studies.plan import Plan
from somnobench.tracking.client import mlflow_client, search_runs


@pytest.fixture(autouse=True)
def an_hour_a_fit(monkeypatch):
    report = Plan.report

    def charged(plan, job, key):
        plan.study.gpu_hours += 1
        return report(plan, job, key)

    monkeypatch.setattr(Plan, "report", charged)
    monkeypatch.setenv("LOGNAME", "anna")


def test_a_benchmark_stops_at_its_budget_and_goes_on_with_a_larger_one(lab, bands):
    def bench(hours):
        return somnobench.bench(bands, data="sim", folds=3, gpu_hours=hours, workspace=lab)

    with pytest.raises(somnobench.StudyFailed, match="its 2 GPU-hours, with 1 fit still to train"):
        bench(2)
    (row,) = somnobench.list_studies(workspace=lab).itertuples()
    assert (row.state, row.done, row.owner, row.gpu_hours) == ("stopped", 2, "anna", 2)

    assert bench(3).name == row.study
    assert somnobench.status(row.study, workspace=lab).state == "finished"
    runs = search_runs(mlflow_client(lab), role="study")
    assert [(run.info.user_id, run.data.tags["gpu_hours"]) for run in runs] == [("anna", "3.0000")]


def test_a_search_samples_until_its_budget_is_spent_and_then_scores_its_winner(
    lab, bands, tmp_path
):
    (space := tmp_path / "space.yaml").write_text(
        f"model: {bands}\nsearch:\n  lr: {{low: 0.01, high: 0.1}}\n"
    )
    options = {"folds": 2, "pruner": "none", "ensemble": 1, "passes": 1}
    name = somnobench.search(space, data="sim", gpu_hours=5, workspace=lab, **options).name
    found = somnobench.status(name, workspace=lab)
    assert (found.state, found.finished) == ("finished", 3) and found.winner.startswith("final-")
