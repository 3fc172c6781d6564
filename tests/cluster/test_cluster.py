"""A head and two GPU nodes on loopback, with PostgreSQL, an MLflow server and S3.

The tests share one search.
"""

import json
import shutil
import socket
import sys
from collections import Counter
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest
from tests.cluster.deployment import Deployment, free_port
from tests.faults.scene import (
    NETWORK,
    Gate,
    check_records,
    optuna_trials,
    somnobench_command,
    stored_fits,
    wait_for,
)
from typer.testing import CliRunner

import somnobench
from somnobench import InputError, Workspace
from somnobench.cli.main import app
from somnobench.execution.capacity import own_version
from somnobench.records.run import load_runs
from somnobench.records.study import load_study
from somnobench.tracking.client import mlflow_client, search_runs
from somnobench.training.stored import load_fit

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs several loopback addresses")
TRIALS = 8


@pytest.fixture(scope="module")
def cluster(with_ray):
    with Deployment() as deployment, pytest.MonkeyPatch.context() as patch:
        for name, value in deployment.driver.items():
            patch.setenv(name, value)
        deployment.start()
        yield deployment


@pytest.fixture(scope="module")
def lab(cluster, cohort_folder):
    """The workspace that the environment describes."""
    somnobench.add_dataset("sim", cohort_folder, jobs=1)
    cluster.await_all()
    return Workspace()


def agreed_candidates(lab):
    """The finished candidates, if the storage, MLflow and Optuna name the same ones."""
    study = load_study(lab.storage, "wide")
    mlflow_runs = search_runs(mlflow_client(lab), study_id=study.id, state="finished", role="entry")
    scored = [trial for trial in optuna_trials(lab, "wide") if trial.value is not None]
    in_storage = {run.id for run in load_runs(lab.storage, "wide") if run.complete}
    in_mlflow = {mlflow_run.data.tags["entry"] for mlflow_run in mlflow_runs}
    in_optuna = {trial.user_attrs["entry"] for trial in scored}
    return in_storage if in_storage == in_mlflow == in_optuna else None


def bucket():
    """Every object on S3."""
    import boto3

    return boto3.Session().resource("s3").Bucket("lab").objects.all()


def test_data_is_added_onto_s3(lab):
    keys = [each.key for each in bucket()]
    assert sum(key.endswith(".npy") for key in keys) == 10
    assert "somnobench/datasets/sim.json" in keys
    assert not (lab.root / "storage").exists()


def test_doctor_finds_the_stores_and_the_nodes(cluster, lab):
    assert cluster.is_healthy("head") and cluster.is_healthy("mlflow")
    table = somnobench.doctor(gpus_per_trial=0.5).set_index("check")
    assert table["ok"].all(), table["detail"].tolist()
    assert "3 nodes, 4 trials at a time" in table.loc["Ray", "detail"]
    assert "somnobench:***@127.0.0.1" in table.loc["Optuna", "detail"]


MULTIPLIES_WRONGLY = """
from torch.nn import functional
right = functional.linear
functional.linear = lambda *arguments: 1.1 * right(*arguments)
"""


def test_doctor_trains_on_each_gpu_and_fails_the_one_that_is_wrong(cluster, lab, monkeypatch):
    tables, doctor = [], somnobench.doctor

    def noting(**options):
        tables.append(doctor(**options))
        return tables[0]

    monkeypatch.setattr(somnobench, "doctor", noting)
    words = ["doctor", "--train", "--models", "tinysleepnet", "--precision", "float32"]
    cluster.second_path.mkdir()
    (cluster.second_path / "sitecustomize.py").write_text(MULTIPLIES_WRONGLY)
    try:
        done = CliRunner().invoke(app, words)
    finally:
        shutil.rmtree(cluster.second_path)
    assert done.exit_code == 2 and "FAILED  tinysleepnet" in done.stdout, done.output
    (table,) = tables
    assert table["ok"].tolist() == [True] * 5 + [False], table["detail"].tolist()
    right, wrong = table[table["check"] == "train"].itertuples()
    assert right.place.startswith("GPU 0 of") and wrong.place.startswith("GPU 1 of")
    assert "logical" in right.device
    assert right.gradient_error < 1e-4 and right.epochs_per_second > 0 and right.peak_memory > 1e8
    assert wrong.gradient_error > 0.05
    assert "differs from the CPU" in wrong.detail and "keep trials off this one" in wrong.detail


def test_doctor_names_each_thing_that_is_wrong(cluster, lab, monkeypatch):
    monkeypatch.setenv("RAY_AUTH_TOKEN", "not-the-token")
    wrong = f"{cluster.database}/optuna".replace(cluster.password, "mistyped")
    away = f"http://user:mistyped@127.0.0.1:{free_port()}"
    broken = Workspace(storage="s3://missing/x", optuna_storage=wrong, tracking_uri=away)
    table = somnobench.doctor(workspace=broken)
    details = dict(zip(table["check"], table["detail"], strict=True))
    assert not table["ok"].any(), details
    assert "Cannot write s3://missing/x" in details["storage"]
    assert "Cannot use MLflow at" in details["MLflow"]
    assert "password authentication failed" in details["Optuna"]
    assert "Set RAY_AUTH_TOKEN" in details["Ray"]
    assert "mistyped" not in str(details) + (lab.root / "logs" / "doctor.log").read_text()


def test_an_impossible_request_starts_nothing(lab):
    cause = "No node can give a trial 4 CPUs and 1 GPUs: the most that one has is 3 CPUs"
    with pytest.raises(InputError, match=cause):
        somnobench.bench(NETWORK, data="sim", name="greedy", cpus_per_trial=4)
    assert not lab.storage.exists("studies/greedy/study.json")


@pytest.fixture(scope="module")
def story(cluster, lab):
    """What was seen of a search in which the servers left and came back, and then a node died."""
    gate, seen = Gate(cluster.folder / "gate"), SimpleNamespace()
    options = f"--data sim --name wide --trials {TRIALS} --folds 2 --pruner none --ensemble 1"
    command = somnobench_command("search", gate.space(), *options.split(), "--gpus-per-trial", 0.5)
    environment = cluster.driver | {"SOMNOBENCH_CHECKPOINT_SECONDS": "0"}
    driver = cluster.spawn("driver", command, environment)
    seen.places = Counter(gate.await_workers(4, driver).values())

    cluster.mlflow.destroy()
    cluster.stop_postgres()
    gate.admit(6)
    wait_for(lambda: somnobench.status("wide").finished, "a trial to finish", driver)
    log, missed = lab.root / "logs" / "wide.log", "is away; training goes on"
    wait_for(lambda: log.read_text().count(missed) == 2, "both servers to be missed", driver)
    waiting = gate.await_workers(4, driver)
    seen.trained_meanwhile = len(stored_fits(lab.storage))
    cluster.start_postgres()
    cluster.start_mlflow()
    cluster.await_all()
    seen.caught_up = wait_for(lambda: agreed_candidates(lab), "the copies", driver)

    seen.before, doomed = stored_fits(lab.storage), cluster.workers.pop()
    (seen.dead,) = {waiting[member.pid] for member in doomed.family() if member.pid in waiting}
    doomed.destroy()
    gate.open()
    seen.output = driver.finish()
    seen.fits = [load_fit(lab.storage, key) for key in stored_fits(lab.storage)]
    return seen


def test_two_trials_share_each_gpu(story):
    gpus = sorted(place.split()[1] for place in story.places)  # a place is "NODE GPU"
    assert gpus == ["gpu0", "gpu1"]
    assert list(story.places.values()) == [2, 2]
    assert "Running 4 at a time, each on 1 CPU and 0.5 GPU" in story.output


def test_both_nodes_trained_the_users_network_from_their_own_copies(cluster, story):
    assert {fit.node for fit in story.fits if fit.spec.recipe.code} == story.places.keys()
    views = [len(list(cluster.folder.glob(f"{node}/views/*.f32"))) for node in ("node1", "node2")]
    assert views == [3, 1]  # the second node died before the floor needed its two views
    for node in ("node1", "node2"):
        cache = cluster.folder / node
        assert len(list(cache.glob("files/*/signals/*.npy"))) == 10
        assert len(list(cache.glob("code/*/user_gated.py"))) == 1
    log = (cluster.folder / "s3.txt").read_text()
    assert sum("GET /lab/somnobench/signals/" in line for line in log.splitlines()) <= 2 * 10


def test_training_goes_on_while_the_servers_are_away(story):
    assert story.trained_meanwhile == 6 and len(story.caught_up) >= 2


def test_a_dead_nodes_fits_go_on_elsewhere(lab, story):
    resumed = [fit for fit in story.fits if fit.last_phase.resumed_at]
    assert [fit.last_phase.resumed_at for fit in resumed] == [2, 2]
    assert story.dead not in {fit.node for fit in resumed}
    assert f"{TRIALS} trials finished, 0 pruned, 0 failed" in story.output
    assert len(story.fits) == 2 * (TRIALS + 1) + 2  # with the floor; and the two final fits
    check_records(lab, "wide", story.before)


def test_the_winner_is_promoted_and_stages_a_night(cluster, story, cohort_folder):
    with pytest.warns(somnobench.SomnobenchWarning, match="BELOW THE FLOOR"):
        assert somnobench.promote("wide", name="stager").moved
    night, out = sorted(cohort_folder.glob("*.edf"))[0], cluster.folder / "night.csv"
    command = somnobench_command("predict", "models:/stager@champion", night, "-o", out)
    cluster.spawn("predict", command, cluster.driver).finish()
    stages = pd.read_csv(out)["stage"]
    assert len(stages) == 100 and stages.nunique() > 2


def test_a_ray_job_outlives_its_terminal_and_takes_in_a_new_node(cluster, lab, story):
    gate, before = Gate(cluster.folder / "job-gate"), stored_fits(lab.storage)
    submit = f"ray job submit --address http://127.0.0.1:{cluster.ports['dashboard']} --".split()
    options = f"--data sim --name job --folds 3 --gpus-per-trial 1 --set gate={gate.folder}".split()
    login = {name: cluster.shared[name] for name in ("PATH", "RAY_AUTH_MODE", "RAY_AUTH_TOKEN")}
    terminal = cluster.spawn("job", [*submit, "somnobench", "bench", NETWORK, *options], login)
    gate.await_workers(1, terminal)
    terminal.destroy()
    cluster.workers.append(cluster.start_worker())
    assert len(set(gate.await_workers(2).values())) == 2
    gate.open()
    wait_for(lambda: not lab.storage.exists("studies/job/lease.json"), "the job to end")
    assert somnobench.status("job").finished == 3
    check_records(lab, "job", before)


def test_a_node_with_another_version_and_no_storage_is_named(cluster, lab):
    source = Path(somnobench.__file__).parent
    older = shutil.copytree(source, cluster.folder / "older" / "somnobench")
    with (older / "__init__.py").open("a") as file:
        file.write('__version__ = "0.0.1"\n')
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        settings = {
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{deaf.getsockname()[1]}",
            "PYTHONPATH": str(older.parent),
        }
        with cluster.start_worker("cpu-worker", **settings), pytest.raises(InputError) as caught:
            cluster.await_all()
            somnobench.bench(NETWORK, data="sim", name="stray")
    message = str(caught.value)
    assert "has Somnobench 0.0.1 " in message and f"not {own_version()}" in message
    assert "does not see the storage s3://lab/somnobench" in message


def test_no_password_is_in_any_log_message_run_or_stored_file(cluster, lab, story):
    client = mlflow_client(lab)
    runs = [*search_runs(client, role="study"), *search_runs(client, role="entry")]
    files = [
        *cluster.folder.glob("*.txt"),
        *lab.root.rglob("*"),
        *cluster.folder.glob("ray/session_2*/logs/**/*"),
    ]
    texts = {each.key: each.get()["Body"].read() for each in bucket()}
    texts["runs"] = json.dumps([run.to_dictionary() for run in runs], default=str).encode()
    texts["versions"] = str(client.search_model_versions()).encode()
    texts |= {str(file): file.read_bytes() for file in files if file.is_file()}
    assert len(runs) > TRIALS
    assert any("raylet" in name for name in texts)
    assert str(lab.root / "logs/wide.log") in texts

    for secret in cluster.secrets:
        assert [name for name, text in texts.items() if secret.encode() in text] == []
