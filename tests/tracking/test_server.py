"""Several workspaces, and copies of them, on one MLflow server."""

import os
import shutil
import subprocess
import sys
import uuid
from collections import Counter

import pytest
from tests.cluster.deployment import answers, free_port
from tests.faults.scene import wait_for
from tests.tracking.users import client_of, files_in, live_runs, run_ids

import somnobench
from somnobench import SomnobenchWarning, Workspace
from somnobench.data.simulate import write_cohort
from somnobench.records import lock
from somnobench.tracking import run_content
from somnobench.tracking.client import MLFLOW_ENVIRONMENT, NOTE, import_mlflow
from somnobench.tracking.run_store import Point

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    """The server's address, and the folder of its artifacts."""
    folder, port = tmp_path_factory.mktemp("server"), free_port()
    command = [sys.executable, "-m", "mlflow", "server", "--port", str(port), "--workers", "1"]
    command += ["--backend-store-uri", f"sqlite:///{folder}/server.db"]
    with subprocess.Popen(command, cwd=folder, env=os.environ | MLFLOW_ENVIRONMENT) as process:
        try:
            wait_for(lambda: answers(port), "the MLflow server")
            yield f"http://127.0.0.1:{port}", folder / "mlartifacts"
        finally:
            process.terminate()


@pytest.fixture
def user(served, new_lab):
    return lambda root=None: Workspace(root or new_lab().root, tracking_uri=served[0])


@pytest.fixture
def bench(bands):
    def run(home, name=None, data="sim"):
        name = name or uuid.uuid4().hex
        somnobench.bench(bands, data=data, folds=2, name=name, workspace=home)
        return name

    return run


def test_a_server_on_this_machine_is_reached_past_a_proxy(user, bench, monkeypatch):
    monkeypatch.setenv("http_proxy", f"http://127.0.0.1:{free_port()}")
    for name in ("no_proxy", "NO_PROXY"):
        monkeypatch.setenv(name, "lab.example")
    home = user()
    assert len(somnobench.leaderboard(study=bench(home), workspace=home)) == 1
    assert os.environ["NO_PROXY"].startswith("lab.example,")


@pytest.mark.parametrize("is_run_again", [False, True])
@pytest.mark.parametrize("is_of_earlier_release", [False, True])
def test_a_removal_in_a_copy_leaves_the_originals_runs(
    user, bench, served, tmp_path, monkeypatch, is_run_again, is_of_earlier_release
):
    original = user()
    name = bench(original)
    runs, artifacts = run_ids(original, name), files_in(served[1])
    if is_of_earlier_release:
        original.storage.delete(f"studies/{name}/owner.json")
        monkeypatch.setattr(lock, "_WRITE_SECONDS", 0)  # the copy follows at once
    copy = user(shutil.copytree(original.root, tmp_path / "copy"))
    if is_run_again:
        bench(copy, name)
    has_own_runs = is_run_again and not is_of_earlier_release
    assert len(live_runs(copy, f"tags.study = '{name}'")) == len(runs) * (1 + has_own_runs)
    stays = " ".join(somnobench.remove_study(name, workspace=copy).stays)
    assert ("may be a copy" in stays) != has_own_runs
    assert len(live_runs(original, f"tags.study = '{name}'")) == len(runs)
    assert run_ids(original, name) == runs and files_in(served[1]).keys() == artifacts.keys()

    monkeypatch.setattr(lock, "_WRITE_SECONDS", 600)
    somnobench.remove_study(name, workspace=user(original.root.rename(tmp_path / "moved")))
    assert run_ids(original, name) == {}


def test_a_copy_that_fails_halfway_is_taken_up_again(user, bench, monkeypatch):
    import_mlflow()
    from mlflow.store.tracking.rest_store import RestStore

    def long_curve(run, fit):
        return [Point(f"loss/{fit.key}", 1, step) for step in range(1200)]

    def fail_midway(store, run_id, metrics, params, tags):
        if any(metric.step == 1100 for metric in metrics):
            raise ConnectionError("connection reset")
        log_batch(store, run_id, metrics, params, tags)

    home, log_batch = user(), RestStore.log_batch
    monkeypatch.setattr(run_content, "curves", long_curve)
    with monkeypatch.context() as patch, pytest.warns(SomnobenchWarning):
        patch.setattr(RestStore, "log_batch", fail_midway)
        name = bench(home)
    (run_id,) = somnobench.leaderboard(study=name, workspace=home)["run_id"]
    client = client_of(home)
    curves = [key for key in client.get_run(run_id).data.metrics if key.startswith("loss/")]
    steps = [point.step for key in curves for point in client.get_metric_history(run_id, key)]
    assert Counter(steps) == dict.fromkeys(range(1200), 2)


def test_users_keep_their_experiments_and_descriptions(user, bench, cohort_folder, tmp_path):
    """Two have the same nights under the name "lab", and a third has others."""
    write_cohort(tmp_path / "others", subjects=6, epochs=30, seed=3)
    experiments = {}
    for nights in (cohort_folder, tmp_path / "others", cohort_folder):
        home = user()
        somnobench.add_dataset("lab", nights, jobs=1, workspace=home)
        name = bench(home, data="lab")
        client = client_of(home)
        experiments[name] = client.get_run(run_ids(home, name)[None]).info.experiment_id
    first, other, same = experiments.values()
    assert first == same != other
    for name, experiment in experiments.items():
        assert name in client.get_experiment(experiment).tags[NOTE]
    somnobench.remove_study(name, workspace=home)
    description = client.get_experiment(first).tags[NOTE]
    assert [name in description for name in experiments] == [True, False, False]
