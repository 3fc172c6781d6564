import math

import pytest

from somnobench.tracking.client import experiment_for, mlflow_client
from somnobench.tracking.run_store import Change, Input, Point, RunStore

CHANGES = [
    Change(
        tags={"a": "1", "b": "it's"},
        params={"lr": "0.1"},
        points=[Point("loss", 2, 2, 5), Point("loss", 3, 1, 5), Point("odd", math.nan, 0, 5)],
        dataset=Input("data", "digest", "{}", "test"),
        status="RUNNING",
    ),
    Change(tags={"a": "2"}, points=[Point("loss", 1, 3, 6)]),
    Change(points=[Point("loss", 9, 0, 7)], status="KILLED", ended=8),
]


def test_a_change_that_is_written_twice_is_there_once(lab):
    client, store = mlflow_client(lab), RunStore(lab)
    run_id = store.create(experiment_for(lab, "sim", "digest"), "name", 1.5, {"a": "0"})
    for change in CHANGES:
        store.write(run_id, change)
        store.write(run_id, change)

    run = client.get_run(run_id)
    history = sorted((each.step, each.value) for each in client.get_metric_history(run_id, "loss"))
    assert history == [(0, 9), (1, 3), (2, 2), (3, 1)]
    assert (run.info.status, run.info.start_time, run.info.end_time) == ("KILLED", 1500, 8000)
    assert (run.data.tags["a"], run.data.params) == ("2", {"lr": "0.1"})
    assert math.isnan(run.data.metrics["odd"])
    assert [each.dataset.digest for each in run.inputs.dataset_inputs] == ["digest"]

    client.delete_run(run_id)
    with pytest.raises(Exception, match="deleted"):
        store.write(run_id, Change(tags={"a": "3"}))
