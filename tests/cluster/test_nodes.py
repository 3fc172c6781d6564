"""Bad GPUs, a frozen node and the head's death, on one cluster, which the last test ends."""

import json
import os
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import psutil
import pytest
from tests.cluster.nodes import Nodes
from tests.faults.scene import (
    NETWORK,
    Gate,
    Process,
    check_records,
    kill_all,
    somnobench_command,
    stored_fits,
    wait_for,
)

import somnobench
from somnobench import InputError
from somnobench.cli.upkeep import status as print_status
from somnobench.execution.capacity import live_nodes
from somnobench.execution.cluster import connect
from somnobench.training.stored import load_fit

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform != "linux", reason="needs several loopback addresses"),
]
ECC = "CUDA error: uncorrectable ECC error encountered"
ILLEGAL = "CUDA error: an illegal memory access was encountered"


@pytest.fixture(scope="module")
def nodes():
    with Nodes() as cluster, pytest.MonkeyPatch.context() as patch:
        for name, value in cluster.environment.items():
            patch.setenv(name, value)
        cluster.start()
        yield cluster


@pytest.fixture
def node_ids(nodes):
    with connect(os.environ["RAY_ADDRESS"]):
        yield [node.id[:8] for node in live_nodes() if node.gpus]


@pytest.fixture
def gate(tmp_path):
    return Gate(tmp_path / "gate")


def test_a_bad_gpu_costs_no_trial_and_a_bad_recipe_no_gpu(lab, gate, node_ids, capsys):
    bad, good = node_ids
    gate.break_gpu(bad, ILLEGAL)
    log = lab.root / "logs" / "study.log"

    def hold_the_good_node_back():
        try:
            wait_for(lambda: log.exists() and log.read_text().count(" failed on ") > 1, "faults")
        finally:
            gate.open()

    # Only one sample fails, and the sampler draws none twice.
    faults = {"none": {"search": {"width": list(range(8, 40))}}, "assert": {}}
    space = gate.space(fault={"choices": faults})
    initial_trials = [{"fault": "none", "width": width} for width in range(8, 12)]
    initial_trials.append({"fault": "assert"})
    space.write_text(json.dumps(json.loads(space.read_text()) | {"portfolio": initial_trials}))
    options = {"trials": 8, "folds": 2, "pruner": "none", "ensemble": 1, "protocol": "kfold"}
    with ThreadPoolExecutor(1) as pool:
        pool.submit(hold_the_good_node_back)
        somnobench.search(space, data="sim", name="study", workspace=lab, **options)

    found = somnobench.status("study", workspace=lab)
    assert (found.state, found.finished, found.failed) == ("finished", 7, 1)
    assert found.failures == {
        "trial-4": "AcceleratorError: CUDA error: device-side assert triggered"
    }
    ((device, cause),) = found.set_aside.items()
    assert device.startswith("GPU 0 of ") and bad in device and ILLEGAL in cause
    fits = [load_fit(lab.storage, key) for key in stored_fits(lab.storage)]
    of_trees = {fit.node for fit in fits if fit.spec.recipe.model == "features-gbt"}
    assert of_trees <= {bad, good} and {fit.node for fit in fits} - of_trees == {f"{good} gpu0"}
    assert "poisoned" not in log.read_text()
    check_records(lab, "study", {})

    capsys.readouterr()
    print_status("study", as_json=True, workspace=lab.root)
    assert json.loads(capsys.readouterr().out)["set_aside"] == found.set_aside
    print_status("study", workspace=lab.root)
    assert f"Set aside {device}" in capsys.readouterr().out


def test_with_every_gpu_bad_the_study_stops_and_its_fits_wait(lab, gate, node_ids):
    for node in node_ids:
        gate.break_gpu(node, ECC)
    gate.open()
    settings = {"gate": str(gate.folder)}
    with pytest.raises(InputError, match=f"No device is left to train on.*{ECC}"):
        somnobench.bench(NETWORK, data="sim", name="study", settings=settings, workspace=lab)
    found = somnobench.status("study", workspace=lab)
    assert (found.state, found.failed, found.waiting) == ("stopped", 0, 5)
    assert len(found.set_aside) == 2
    check_records(lab, "study", {})


def send(processes, number):
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.send_signal(number)


def test_a_node_freezes_and_comes_back_and_then_the_head_dies(nodes, lab, gate, tmp_path):
    words = f"--data sim --name study --folds 4 --set gate={gate.folder}".split()
    command = somnobench_command("--workspace", lab.root, "bench", NETWORK, *words)
    with Process(command, tmp_path / "driver.txt") as driver:
        waiting = gate.await_workers(2, driver)
        frozen = nodes.workers[0].family()
        (zombie,) = (process for process in frozen if process.pid in waiting)
        send(frozen, signal.SIGSTOP)
        gate.forget(zombie.pid)
        log = lab.root / "logs" / "study.log"
        wait_for(lambda: "Trial task failed" in log.read_text(), "the node's loss", driver)

        # The other node finishes its own fit, then the frozen one's, and waits in a third.
        gate.admit(2)
        wait_for(lambda: len(stored_fits(lab.storage)) == 2, "two fits", driver)
        orphans = gate.await_workers(1, driver)  # once the head is gone
        before = stored_fits(lab.storage)
        gate.admit_only(zombie.pid)
        zombie.send_signal(signal.SIGCONT)  # before its raylet, which would end it
        wait_for(lambda: gate.has_passed(zombie.pid), "the zombie's fit", driver)
        wait_for(lambda: is_idle(zombie), "the zombie to store its fit", driver)
        send(frozen, signal.SIGCONT)
        assert stored_fits(lab.storage) == before
        assert somnobench.status("study", workspace=lab).finished == 2

        nodes.head.destroy()
        assert driver.wait(120) != 0
        assert "Ray's head at 127.0.0.2" in driver.output()
    assert somnobench.status("study", workspace=lab).state == "stopped"
    somnobench.leaderboard(workspace=lab)
    check_records(lab, "study", before)

    for node in nodes.workers:
        node.destroy()
    kill_all(each for each in psutil.process_iter() if each.pid in orphans)
    gate.open()
    environment = {name: value for name, value in os.environ.items() if name[:4] != "RAY_"}
    with Process([*command, "--parallel", 1], tmp_path / "resumed.txt", env=environment) as driver:
        assert "[2 fits trained]" in driver.finish()
    ended = somnobench.status("study", workspace=lab)
    assert (ended.finished, ended.pruned, ended.failed) == (4, 0, 0)
    assert len(stored_fits(lab.storage)) == 4
    check_records(lab, "study", before)


def is_idle(worker):
    """Ray names a process after the method that it runs."""
    with suppress(psutil.NoSuchProcess):
        return "train" not in "".join(worker.cmdline())
    return True
