"""Faults that strike a worker, a trial or a stored file."""

import json
import os
import re
import shutil
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import psutil
import pytest
from tests.faults.scene import NETWORK, Gate, check_records, stored_fits, wait_for

import somnobench
from somnobench import InputError
from somnobench.data.dataset import Dataset, load_dataset, save_dataset
from somnobench.errors import StorageError
from somnobench.records import lock
from somnobench.records.run import load_run, load_runs
from somnobench.storage import Storage
from somnobench.tracking.client import mlflow_client
from somnobench.training.fit import run_fit
from somnobench.training.stored import find_fit, load_fit

pytestmark = pytest.mark.usefixtures("ray_running")
SMALL = {"data": "sim", "name": "study", "folds": 2, "parallel": 1}


@pytest.fixture
def gate(tmp_path, monkeypatch):
    monkeypatch.setenv("SOMNOBENCH_CHECKPOINT_SECONDS", "0")
    return Gate(tmp_path / "gate")


@contextmanager
def striking(gate, strike):
    """Lets one fit finish, calls `strike` with the worker of the next, and opens the gate."""
    ended = threading.Event()

    def run():
        try:
            gate.admit(1)
            wait_for(lambda: gate.waiting() or ended.is_set(), "a fit at the gate")
            if waiting := gate.waiting():
                strike(*waiting)
        finally:
            gate.open()

    with ThreadPoolExecutor(1) as pool:
        struck = pool.submit(run)
        try:
            yield
        finally:
            ended.set()
        struck.result()


def gated_bench(lab, gate):
    return somnobench.bench(NETWORK, settings={"gate": str(gate.folder)}, workspace=lab, **SMALL)


def unbroken(lab, spec, folder):
    """The fit, trained in one go in a storage that has none."""
    shutil.copytree(lab.storage.url, folder, ignore=shutil.ignore_patterns("fits", "checkpoints"))
    return run_fit(spec, Storage(str(folder), folder / "cache"))


def test_a_dead_workers_fit_goes_on_from_its_checkpoint_to_the_same_weights(lab, gate, tmp_path):
    before = {}

    def kill(worker):
        before.update(stored_fits(lab.storage))
        os.kill(worker, signal.SIGKILL)

    with striking(gate, kill):
        somnobench.search(gate.space(), trials=1, ensemble=1, pruner="none", workspace=lab, **SMALL)
    candidate = load_run(lab.storage, "study", "trial-0")
    first, second = (load_fit(lab.storage, key) for key in candidate.fits)
    assert (first.last_phase.resumed_at, second.last_phase.resumed_at) == (0, 2)
    whole = unbroken(lab, second.spec, tmp_path / "other")
    assert whole.last_phase.resumed_at == 0
    assert (second.weights, second.files) == (whole.weights, whole.files)
    assert not lab.storage.names("checkpoints")
    check_records(lab, "study", before)


@pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's limits on another process")
def test_a_full_disk_stops_the_study_and_a_damaged_checkpoint_is_not_used(lab, gate, tmp_path):
    def fill_disk(worker):
        psutil.Process(worker).rlimit(psutil.RLIMIT_FSIZE, (1000, 1000))

    message = r"Cannot write .*/checkpoints/.*Free some space"
    with striking(gate, fill_disk), pytest.raises(StorageError, match=message):
        gated_bench(lab, gate)
    before, found = stored_fits(lab.storage), somnobench.status("study", workspace=lab)
    assert (found.state, found.finished, found.failed) == ("stopped", 1, 0)
    assert not list(lab.root.rglob("*.partial"))
    check_records(lab, "study", before)

    (key,) = lab.storage.names("checkpoints")
    flip(lab.root / "storage" / "checkpoints" / key / "main")
    gated_bench(lab, gate)
    fit = load_fit(lab.storage, key)
    assert fit.last_phase.resumed_at == 0
    assert fit.weights == unbroken(lab, fit.spec, tmp_path / "other").weights
    check_records(lab, "study", before)


def test_a_driver_that_slept_yields_to_the_one_that_took_over(lab, gate, monkeypatch):
    monkeypatch.setattr(lock, "HEARTBEAT_SECONDS", 0.01)
    noticed, held_elsewhere = threading.Event(), lock._held_elsewhere

    def watched(*arguments):
        if held := held_elsewhere(*arguments):
            noticed.set()
        return held

    def claim():
        """Again and again, because the driver's heartbeat may write over it."""
        lab.storage.write_record("studies/study/lease.json", {"owner": "another", "time": 4e9}, 1)
        return noticed.is_set()

    def take_over(worker):
        wait_for(claim, "the driver to see the other's lease")

    monkeypatch.setattr(lock, "_held_elsewhere", watched)
    with striking(gate, take_over), pytest.raises(InputError, match="Another workspace took over"):
        gated_bench(lab, gate)
    assert somnobench.status("study", workspace=lab).state == "running"


def test_each_failing_trial_shows_its_cause_and_the_rest_go_on(lab, tmp_path, monkeypatch):
    # Each new worker takes seconds.
    monkeypatch.setattr("somnobench.execution.faults.MAX_DEATHS", 2)
    configs = {
        "dying": {"fault": "segfault"},
        "leaving": {"fault": "exit"},
        "raising": {"fault": "raise"},
        "diverging": {"fault": "nan"},
        "huge": {"memory": 1},
        "large": {"memory": 120},
    }
    recipes = {tmp_path / f"{name}.yaml": config for name, config in configs.items()}
    for file, config in recipes.items():
        file.write_text(json.dumps({"model": NETWORK, "config": config}))
    table = somnobench.bench(*recipes, workspace=lab, **SMALL).leaderboard
    assert list(table["variant"]) == ["large"]
    causes = somnobench.status("study", workspace=lab).failures
    assert causes.keys() == {"dying", "leaving", "raising", "diverging", "huge"}
    assert re.search(r"died 2 times. Segmentation fault in .* forward \(", causes["dying"])
    assert causes["leaving"] == "SystemExit: bad config"
    assert "the network's last words" in (lab.root / "logs" / "study.log").read_text()
    assert causes["raising"] == "RuntimeError: this network is broken on purpose"
    assert "loss is not finite in pass 1" in causes["diverging"]
    assert "out of memory" in causes["huge"]
    assert "in forward" in (lab.root / "logs" / "study.log").read_text()
    # 400 training epochs a batch, of which 120 fit.
    file = mlflow_client(lab).download_artifacts(table["run_id"].item(), "fits.json", str(tmp_path))
    fits = json.loads(Path(file).read_text())
    assert [fit["phases"]["main"]["micro_batches"] for fit in fits] == [4, 4]
    check_records(lab, "study", {})


def test_a_fit_that_hangs_is_tried_once_more_and_fails_with_its_stack(lab, monkeypatch):
    monkeypatch.setenv("SOMNOBENCH_STALL_SECONDS", "3")
    options = {"protocol": "holdout", "settings": {"fault": "hang"}, "name": "study"}
    with pytest.raises(somnobench.StudyFailed, match=r"hung twice. No step for .* forward \("):
        somnobench.bench(NETWORK, data="sim", workspace=lab, **options)
    log = (lab.root / "logs" / "study.log").read_text()
    assert log.count("The worker of Gated") == 2 and "in advance_fit" in log
    check_records(lab, "study", {})


def test_a_search_in_which_all_fail_stops_early(lab, gate, monkeypatch, capsys):
    from somnobench.cli.main import main

    space = gate.space(fault=["raise", "nan"])
    words = [
        "search",
        space,
        "--data",
        "sim",
        "--name",
        "study",
        "--trials",
        100,
        "--address",
        "none",
    ]
    monkeypatch.setattr(sys, "argv", ["somnobench", *map(str, [*words, "--workspace", lab.root])])
    gate.open()
    with pytest.raises(SystemExit, match="1"):
        main()
    assert "error: The study 'study' has no result; trial-4 failed with" in capsys.readouterr().err
    found = somnobench.status("study", workspace=lab)
    assert (found.state, found.failed) == ("failed", 5)
    check_records(lab, "study", {})


def flip(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


@pytest.fixture(scope="module")
def searched(new_lab, tmp_path_factory):
    """A finished search in which some trials failed, and the call that made it."""
    lab, gate = new_lab(), Gate(tmp_path_factory.mktemp("gate"))
    gate.open()
    dimensions = {"fault": ["none", "raise"], "dropout": {"low": 0.0, "high": 0.5}}

    def search(space=None, **changes):
        options = SMALL | {"trials": 6, "sampler": "random", "pruner": "none"}
        options |= {"address": "none", **changes}
        return somnobench.search(gate.space(**dimensions | (space or {})), workspace=lab, **options)

    search()
    return lab, search


def test_a_search_goes_on_past_failures(searched):
    lab, _ = searched
    found = somnobench.status("study", workspace=lab)
    assert found.state == "finished"
    assert found.finished + found.failed == 6
    assert found.failed > 0 and found.finished > 1
    check_records(lab, "study", {})


def test_damaged_fits_are_redone_and_no_others(searched):
    lab, search = searched
    first, second, *_ = (run for run in load_runs(lab.storage, "study") if run.complete)
    damaged = {first.fits[0]: "fit.json", second.fits[1]: "predictions.parquet"}
    weights = {key: load_fit(lab.storage, key).weights for key in damaged}
    before = {key: record for key, record in stored_fits(lab.storage).items() if key not in damaged}
    for key, name in damaged.items():
        flip(lab.root / "storage" / "fits" / key / name)
        assert find_fit(lab.storage, key) is None
    views = list(lab.storage.cache.glob("views/*.f32"))
    assert len(views) == 3  # the candidates', the floor's, and that of its sleep detector
    for view in views:
        view.write_bytes(bytes(view.stat().st_size))
    search()
    assert {key: find_fit(lab.storage, key).weights for key in damaged} == weights
    check_records(lab, "study", before)


@pytest.mark.parametrize(
    "name", ["studies/study/study.json", "studies/study/entries/trial-0.json", "datasets/sim.json"]
)
def test_a_damaged_record_is_named(searched, name):
    lab, search = searched
    intact = lab.storage.read(name)
    lab.storage.write(name, intact[: len(intact) // 2])
    try:
        with pytest.raises(InputError, match=f"{name} is damaged"):
            search()
    finally:
        lab.storage.write(name, intact)
    search()
    check_records(lab, "study", {})


def test_a_damaged_signal_stops_the_study_and_fails_no_trial(lab):
    flip(next((lab.root / "storage" / "signals").iterdir()))
    with pytest.raises(StorageError, match=r"signals/.*damaged.*data add"):
        somnobench.bench(NETWORK, workspace=lab, **SMALL)
    assert somnobench.status("study", workspace=lab).failed == 0
    check_records(lab, "study", {})


def test_a_changed_study_is_refused_with_the_difference(searched):
    lab, search = searched
    before, dataset = stored_fits(lab.storage), load_dataset(lab.storage, "sim")
    fields = dataset.model_dump() | {"name": "nine", "recordings": dataset.recordings[1:]}
    save_dataset(lab.storage, Dataset(**fields))
    narrower = {"dropout": {"low": 0.0, "high": 0.4}}
    refusals = {
        "space.search.dropout.high was 0.5 and is now 0.4": {"space": narrower},
        f'the dataset\'s fingerprint was "{dataset.fingerprint}"': {"data": "nine"},
        'protocol was "holdout" and is now "kfold"': {"protocol": "kfold"},
    }
    for difference, changes in refusals.items():
        with pytest.raises(InputError, match=f"cannot be resumed, because {difference}"):
            search(**changes)
    check_records(lab, "study", before)


def test_clean_leaves_a_users_own_files(lab):
    own = [
        lab.root / "storage" / "checkpoints" / "thesis.pt",
        lab.storage.cache / "code" / "train.py",
    ]
    for file in own:
        file.parent.mkdir(parents=True)
        file.write_text("mine")
    assert somnobench.clean(workspace=lab) == 0
    assert [file.read_text() for file in own] == ["mine", "mine"]


def test_clean_frees_what_it_says_and_keeps_results(lab, gate):
    def size():
        return sum(file.stat().st_size for file in lab.root.rglob("*") if file.is_file())

    def interrupt(worker):
        os.kill(os.getpid(), signal.SIGINT)
        wait_for(lambda: not lock.is_running(lab, "study"), "the study to stop")

    with striking(gate, interrupt), pytest.raises(KeyboardInterrupt):
        gated_bench(lab, gate)
    assert lab.storage.size("checkpoints") > 0
    before, held = stored_fits(lab.storage), size()
    assert somnobench.clean(workspace=lab) == held - size() > 0
    assert lab.storage.size("checkpoints") == 0 and not list(lab.storage.cache.glob("views/*"))
    kept = [load_fit(lab.storage, key).files.keys() for key in before]
    assert kept == [{"predictions.parquet", "inner.npy"}]
    check_records(lab, "study", before)
