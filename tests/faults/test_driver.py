"""Faults that strike the driver. One search meets them all, resumed by the same command."""

import os
import shlex
import signal
import sys
from contextlib import contextmanager

import psutil
import pytest
from tests.faults.scene import (
    NETWORK,
    Gate,
    Process,
    await_end,
    check_records,
    kill_all,
    somnobench_command,
    stored_fits,
)

import somnobench
from somnobench import InputError, Workspace
from somnobench.records.run import load_runs

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's limits on another process"),
    pytest.mark.usefixtures("with_ray"),
]
TRIALS = 5


@pytest.fixture(scope="module")
def lab(new_lab, with_ray):
    return new_lab()


@pytest.fixture(scope="module")
def gate(tmp_path_factory):
    return Gate(tmp_path_factory.mktemp("gate"))


@pytest.fixture
def words(lab, gate):
    """The search's command, in the order in which the driver repeats it."""
    subject = ["--workspace", str(lab.root), "search", str(gate.space())]
    options = f"--data sim --pruner none --folds 2 --name long --trials {TRIALS} --parallel 1"
    return subject + options.split()


@pytest.fixture
def start(words, gate, tmp_path):
    """Runs the search, lets one more fit finish, and yields the driver while the next waits."""

    @contextmanager
    def running():
        gate.admit(1)
        with Process(somnobench_command(*words), tmp_path / "driver.txt") as driver:
            gate.await_workers(1, driver)
            yield driver

    return running


def sampled(lab):
    runs = load_runs(lab.storage, "long")
    return {run.id: run.trial.params for run in runs if run.trial}


def test_ctrl_c_leaves_no_process_and_says_how_to_resume(lab, start, words):
    with start() as driver:
        before, family = stored_fits(lab.storage), driver.family()
        os.killpg(driver.pid, signal.SIGINT)
        lines = driver.finish(130).splitlines()
        await_end(family)
    assert before and len(family) > 3
    assert shlex.split(lines[-1]) == ["somnobench", *words]
    messages = [line for line in lines[1:-1] if not line.startswith(("[", "trial-"))]
    assert [message.split()[0] for message in messages] == ["Running", "Stopped."]
    assert somnobench.status("long", workspace=lab).state == "stopped"
    check_records(lab, "long", before)


def test_a_study_runs_once_at_a_time_beside_others_until_sigterm(lab, gate, start, tmp_path):
    same_search = {"data": "sim", "name": "long", "folds": 2, "pruner": "none"}
    with start() as driver:
        elsewhere = Workspace(tmp_path / "elsewhere", storage=lab.storage.url)
        for workspace in (lab, elsewhere):
            with pytest.raises(InputError, match="'long' is already running"):
                somnobench.search(gate.space(), workspace=workspace, **same_search)
            with pytest.raises(InputError, match="'long' is running"):
                somnobench.clean(workspace=workspace)
        somnobench.bench(NETWORK, data="sim", name="beside", folds=2, address="none", workspace=lab)
        assert somnobench.status("long", workspace=lab).running == 1
        before, family = stored_fits(lab.storage), driver.family()
        driver.terminate()
        assert "To resume" in driver.finish(130)
        await_end(family)
    check_records(lab, "long", before)
    check_records(lab, "beside", before)


def test_a_driver_that_cannot_write_says_so(lab, gate, start):
    with start() as driver:
        before = stored_fits(lab.storage)
        # The kernel now refuses its larger writes, as on a full disk. Short messages still fit.
        psutil.Process(driver.pid).rlimit(psutil.RLIMIT_FSIZE, (2000, 2000))
        gate.admit(1)
        message = driver.finish(2).splitlines()[-1]
    assert message.startswith(f"error: Cannot write {lab.storage.url}/studies/long/")
    assert "Free some space" in message
    somnobench.leaderboard(workspace=lab)
    check_records(lab, "long", before)


def test_after_sigkill_the_same_command_ends_with_exactly_the_trials_asked_for(
    lab, gate, start, words, tmp_path
):
    with start() as driver:
        before, family = stored_fits(lab.storage), driver.family()
        agents = [member for member in family if "Agent" in "".join(member.cmdline()[:1])]
        driver.kill()
        driver.wait()
        kill_all(agents)  # they would spend a minute trying to report the death
        await_end(family)
    assert somnobench.status("long", workspace=lab).state == "stopped"
    sampled_before = sampled(lab)
    gate.open()
    with Process(somnobench_command(*words), tmp_path / "resumed.txt") as driver:
        assert f"{TRIALS} trials finished, 0 pruned, 0 failed" in driver.finish()
    assert len(sampled(lab)) == TRIALS
    assert sampled_before.items() <= sampled(lab).items()
    check_records(lab, "long", before)
