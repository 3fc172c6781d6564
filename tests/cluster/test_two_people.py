"""The manual's commands for two people, on a node with eight logical GPUs."""

import json
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
from tests.cluster.nodes import Nodes
from tests.faults.scene import NETWORK, Gate, check_records, kill_all, somnobench_command, wait_for
from tests.pages import BLOCK, commands_in

import somnobench
from somnobench import Workspace
from somnobench.training.stored import load_fit

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform != "linux", reason="needs several loopback addresses"),
]
PAGE = (Path(__file__).parents[2] / "docs/cluster.md").read_text()
PART = re.search(r"(?ms)^## Two people and eight GPUs$.*?^## ", PAGE)[0]
LARGE = {"batch": 10**6}  # so that each fit asks for a whole GPU


@pytest.fixture
def cluster(lab, tmp_path, monkeypatch):
    """Each person has a workspace, and both have the storage of `lab`."""
    with Nodes() as nodes:
        for name, value in (nodes.environment | {"SOMNOBENCH_STORAGE": lab.storage.url}).items():
            monkeypatch.setenv(name, value)
        nodes.start(hosts=[3], cpus=16, gpus=8)
        yield
        drivers = [
            each for each in psutil.process_iter(["cwd"]) if each.info["cwd"] == str(tmp_path)
        ]
        kill_all(drivers)


def test_a_benchmark_gets_half_of_what_a_search_holds(cluster, lab, tmp_path):
    gates = {name: Gate(tmp_path / f"{name}-gate") for name in ("anna", "ben")}
    homes = {"anna": lab, "ben": Workspace(tmp_path / "ben")}
    space = json.loads(gates["anna"].space().read_text())
    space["set"] |= LARGE
    (tmp_path / "space.yaml").write_text(json.dumps(space))
    recipe = {"config": {"gate": str(gates["ben"].folder)}, "phases": {"main": LARGE}}
    (tmp_path / "recipe.yaml").write_text(json.dumps({"model": NETWORK, **recipe}))
    shown = commands_in("".join(text for kind, text in BLOCK.findall(PART) if kind == "sh"))

    def type_next(person, word):
        _, *words = shlex.split(shown.pop(0).replace("--data lab", "--data sim"), comments=True)
        assert words[0] == word
        environment = os.environ | {
            "LOGNAME": person,
            "SOMNOBENCH_WORKSPACE": str(homes[person].root),
        }
        command = somnobench_command(*words)
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    def status(study):
        return somnobench.status(study, workspace=homes["ben"])

    assert "wide runs on without this terminal" in type_next("anna", "search")
    assert len(set(gates["anna"].await_workers(8).values())) == 8
    type_next("ben", "bench")
    wait_for(lambda: status("quick").waiting_for, "the benchmark to wait")
    assert "waiting for GPUs, which it shares with wide (anna)" in type_next("ben", "status")
    said = (homes["ben"].root / "logs/quick.out").read_text()
    assert "Waiting for GPUs" in said and "Running" not in said and status("quick").running == 0

    # Five of the search's trials end. It gets one of those GPUs back.
    for worker in list(gates["anna"].waiting())[:5]:
        gates["anna"].admit_only(worker)
    gates["ben"].await_workers(4)
    for file in gates["anna"].folder.glob("open *"):
        file.unlink()
    wait_for(lambda: len(status("quick").running_trials) == 4, "the benchmark's share")
    wait_for(lambda: len(status("wide").running_trials) == 4, "the search's share")
    assert (
        status("wide").running_trials[0]["seconds"] > status("quick").running_trials[0]["seconds"]
    )
    assert re.search(r"quick .* ben .*\n *wide .* anna ", type_next("ben", "studies"))

    assert "): stopped" in type_next("anna", "stop") and not shown
    assert status("wide").gpu_hours > 0
    check_records(lab, "wide", {})
    gates["ben"].open()
    wait_for(lambda: status("quick").state == "finished", "the benchmark to end")
    fits = [load_fit(lab.storage, key) for key in lab.storage.names("fits")]
    assert all(" gpu" in fit.node for fit in fits) and status("quick").finished == 5
