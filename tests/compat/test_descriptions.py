from somnobench import leaderboard
from somnobench.tracking.client import NOTE, mlflow_client


def test_the_first_releases_workspace_gains_descriptions(released):
    ranked = leaderboard(workspace=released.workspace)
    client = mlflow_client(released.workspace)
    for row in ranked.itertuples():
        run = client.get_run(row.run_id)
        assert f"of {getattr(row, row.metric):.3f}" in run.data.tags[NOTE]
        study = client.get_run(run.data.tags["mlflow.parentRunId"])
        assert "| Macro-F1" in study.data.tags[NOTE]
    assert "has a test" in client.get_experiment(row.experiment_id).tags[NOTE]
