"""Holds a study at a known moment, and checks what must be true after any fault."""

import json
import subprocess
import sys
import time
import uuid
from contextlib import suppress
from pathlib import Path

import pandas as pd
import psutil
import pytest
from sklearn.metrics import f1_score

from somnobench.records.run import load_runs
from somnobench.records.study import load_study
from somnobench.tracking.client import mlflow_client, search_runs
from somnobench.training.stored import find_fit, read_predictions

NETWORK = f"{Path(__file__).with_name('gated.py')}:Gated"
HUNG_SECONDS = 180  # ends a test that would otherwise hang; nothing is asserted about time
MLFLOW_STATUS = {
    "finished": "FINISHED",
    "failed": "FAILED",
    "stopped": "KILLED",
    "pruned": "KILLED",
    "waiting": "KILLED",
}
OPTUNA_STATE = {"finished": "COMPLETE", "pruned": "PRUNED", "failed": "FAIL", "waiting": "WAITING"}


def wait_for(condition, what, process=None):
    """Returns the first true value of `condition`. It gives up early if `process` ends."""
    deadline = time.monotonic() + HUNG_SECONDS
    while not (value := condition()):
        ended = process is not None and process.poll() is not None
        if ended or time.monotonic() > deadline:
            output = process.output()[-4000:] if process else ""
            pytest.fail(f"Still waiting for {what}.\n{output}")
        time.sleep(0.2)
    return value


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def kill_all(processes):
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.kill()


def await_end(processes):
    wait_for(lambda: not any(map(is_alive, processes)), "processes to end")


class Process(subprocess.Popen):
    """A command in a session of its own, as from a terminal, with its output in a file."""

    def __init__(self, command, log, **options):
        self.log = log
        with log.open("ab") as file:
            streams = {"stdin": subprocess.DEVNULL, "stdout": file, "stderr": file}
            super().__init__(list(map(str, command)), start_new_session=True, **streams, **options)

    def output(self):
        return self.log.read_text(errors="replace")

    def family(self):
        if self.poll() is not None:
            return []
        parent = psutil.Process(self.pid)
        return [parent, *parent.children(recursive=True)]

    def finish(self, status=0):
        assert self.wait(HUNG_SECONDS) == status, self.output()
        assert "Traceback" not in self.output()
        return self.output()

    def destroy(self):
        """Ends it and all that it started, as a power cut would."""
        family = self.family()
        kill_all(family)
        self.wait()
        await_end(family)

    def __exit__(self, *_):
        self.destroy()


def somnobench_command(*words):
    return [sys.executable, "-m", "somnobench", *words]


class Gate:
    """The test's side of the gate of `Gated`."""

    def __init__(self, folder):
        self.folder = folder
        for name in ("waiting", "tickets"):
            (folder / name).mkdir(parents=True)

    def space(self, **dimensions):
        """Writes a search space whose fits wait here."""
        dimensions = dimensions or {"dropout": {"low": 0.0, "high": 0.5}}
        file = self.folder / "space.yaml"
        space = {"model": NETWORK, "set": {"gate": str(self.folder)}, "search": dimensions}
        file.write_text(json.dumps(space))
        return file

    def admit(self, fits):
        for _ in range(fits):
            (self.folder / "tickets" / uuid.uuid4().hex).touch()

    def admit_only(self, worker):
        (self.folder / f"open {worker}").touch()

    def has_passed(self, worker):
        return (self.folder / f"passed {worker}").exists()

    def forget(self, worker):
        """A frozen worker's sign would stay up."""
        for sign in (self.folder / "waiting").glob(f"{worker} *"):
            sign.unlink()

    def break_gpu(self, node, error):
        (self.folder / f"broken {node} {error}").touch()

    def open(self):
        (self.folder / "open").touch()

    def waiting(self):
        """Each waiting worker's node and GPU, by process id; nothing while tickets are left."""
        if any((self.folder / "tickets").iterdir()):
            return {}
        signs = (sign.name.partition(" ") for sign in (self.folder / "waiting").iterdir())
        return {int(pid): place for pid, _, place in signs if psutil.pid_exists(int(pid))}

    def await_workers(self, count, driver=None):
        def all_waiting():
            waiting = self.waiting()
            return waiting if len(waiting) == count else None

        return wait_for(all_waiting, f"{count} fits at the gate", driver)


def stored_fits(storage):
    """Each finished fit's record. It holds the duration, so a fit trained again has another."""
    names = {key: f"fits/{key}/fit.json" for key in storage.names("fits")}
    return {key: storage.read(name) for key, name in names.items() if storage.exists(name)}


def optuna_trials(workspace, study):
    import optuna

    database, trials = workspace.optuna_storage, []
    for name in optuna.get_all_study_names(database):
        if name.startswith(f"{study}/"):
            trials += optuna.load_study(study_name=name, storage=database).trials
    return trials


def check_records(workspace, name, before):
    """The fits of `before` are untouched, nothing runs, and MLflow and Optuna match the fits."""
    storage = workspace.storage
    assert before.items() <= stored_fits(storage).items()
    study, runs = load_study(storage, name), load_runs(storage, name)
    for run in runs:
        _check_run(storage, run)
    scores = {run.id: _macro_f1(storage, run) for run in runs if run.complete}
    _check_mlflow(workspace, study, runs, scores)
    if study.kind == "search":
        _check_optuna(workspace, study, runs, scores)


def _check_run(storage, run):
    assert run.state != "running"
    assert len(set(run.finished)) == len(run.finished)
    assert all(find_fit(storage, key) for key in run.finished)
    if run.complete:
        assert sorted(run.finished) == sorted(run.fits)


def _macro_f1(storage, run):
    """According to scikit-learn, from the stored predictions."""
    epochs = pd.concat(read_predictions(storage, find_fit(storage, key)) for key in run.finished)
    scored = epochs[epochs["label"] >= 0]
    labels, stages = scored["label"], scored["stage"]
    return pytest.approx(f1_score(labels, stages, labels=labels.unique(), average="macro"))


def _check_mlflow(workspace, study, runs, scores):
    mlflow_runs = search_runs(mlflow_client(workspace), study_id=study.id)
    (parent,) = [
        mlflow_run for mlflow_run in mlflow_runs if mlflow_run.data.tags["role"] == "study"
    ]
    assert parent.info.status == MLFLOW_STATUS[study.state]

    children = {
        mlflow_run.data.tags["entry"]: mlflow_run
        for mlflow_run in mlflow_runs
        if mlflow_run is not parent
    }
    assert len(children) == len(mlflow_runs) - 1
    begun = {run.id for run in runs if run.state != "waiting"}
    assert begun <= children.keys() <= {run.id for run in runs}
    for run in runs:
        if mlflow_run := children.get(run.id):
            assert mlflow_run.info.status == MLFLOW_STATUS[run.state]
            assert mlflow_run.data.tags["state"] == run.state
            assert mlflow_run.data.metrics.get("macro_f1") == scores.get(run.id)


def _check_optuna(workspace, study, runs, scores):
    candidates = {run.id: run for run in runs if run.trial}
    copies = optuna_trials(workspace, study.name)
    assert sorted(copy.user_attrs["entry"] for copy in copies) == sorted(candidates)
    for copy in copies:
        candidate = candidates[copy.user_attrs["entry"]]
        assert copy.state.name == OPTUNA_STATE[candidate.state]
        assert copy.params == candidate.trial.params
        assert copy.value == scores.get(candidate.id)
