"""How the embedded Ray is started, and what happens when its workers cannot be."""

import json
import subprocess
import sys

import pytest
from tests.faults.scene import NETWORK, check_records

import somnobench

# Runs in place of `ray.init`, and reports what Ray's own code makes of the environment just then.
REHEARSAL = """
import json, os
from unittest import mock

import ray
from ray._common.usage import usage_lib
from ray._private import services

from somnobench.execution.cluster import connect

def init(**arguments):
    ask_cloud = mock.patch.object(usage_lib, "get_cloud_from_metadata_requests", return_value="")
    with ask_cloud as asked:
        usage_lib.get_cluster_config_to_report(os.path.expanduser("~/ray_bootstrap_config.yaml"))
    with mock.patch.object(services, "node_ip_address_from_perspective", return_value="public"):
        address = services.resolve_ip_for_localhost(arguments["_node_ip_address"])
    seen = {
        "asks": asked.called,
        "reports": usage_lib.usage_stats_enabled(),
        "address": address,
        "environment": dict(os.environ),
        "arguments": arguments,
    }
    print(json.dumps(seen))
    raise SystemExit

before = dict(os.environ)
try:
    with mock.patch.object(ray, "init", init), connect(None):
        pass
finally:
    assert dict(os.environ) == before
"""
TELEMETRY = """
from somnobench.tracking.client import import_mlflow

import_mlflow()
from mlflow.telemetry.utils import is_telemetry_disabled

print(is_telemetry_disabled())
"""
pytestmark = pytest.mark.usefixtures("with_ray")


def run_clean(script, home):
    command = [sys.executable, "-c", script]
    return subprocess.run(command, env={"HOME": str(home)}, capture_output=True, text=True)


def test_the_embedded_ray_keeps_to_this_machine_from_a_clean_environment(tmp_path):
    done = run_clean(REHEARSAL, tmp_path)
    assert done.returncode == 0, done.stderr
    seen = json.loads(done.stdout)
    assert (seen["asks"], seen["reports"], seen["address"]) == (False, False, "127.0.0.1")
    inherited = seen["environment"]  # by the processes that Ray starts
    assert inherited["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] == "0"
    assert inherited["RAY_AUTH_MODE"] == "token" and len(inherited["RAY_AUTH_TOKEN"]) == 64
    assert seen["arguments"]["include_dashboard"] is False
    assert seen["arguments"]["runtime_env"]["env_vars"]["HOME"] == str(tmp_path)
    assert not list(tmp_path.iterdir())


def test_mlflow_reports_nothing_from_a_clean_environment(tmp_path):
    done = run_clean(TELEMETRY, tmp_path)
    assert done.stdout == "True\n", done.stderr


def break_workers(monkeypatch, folder, statement):
    """Has each of Ray's worker processes run `statement` first."""
    script = f"import sys\nif 'default_worker' in sys.orig_argv[1]: {statement}\n"
    (folder / "sitecustomize.py").write_text(script)
    monkeypatch.setenv("PYTHONPATH", str(folder))


def test_workers_that_crash_before_ray_knows_them_end_the_study_with_the_cause(
    lab, tmp_path, monkeypatch
):
    break_workers(monkeypatch, tmp_path, "sys.modules['ray'] = None")
    cause = "workers cannot start: ModuleNotFoundError: import of ray"
    with pytest.raises(somnobench.InputError, match=cause):
        somnobench.bench(NETWORK, data="sim", workspace=lab)


def test_workers_that_lack_a_library_end_the_study_with_the_cause(lab, tmp_path, monkeypatch):
    break_workers(monkeypatch, tmp_path, "sys.modules['torch'] = None")
    cause = "worker cannot start: ModuleNotFoundError: import of torch"
    with pytest.raises(somnobench.InputError, match=cause):
        somnobench.bench(NETWORK, data="sim", name="study", parallel=1, workspace=lab)
    assert somnobench.status("study", workspace=lab).failed == 0
    check_records(lab, "study", {})


def test_a_process_that_may_use_one_core_starts_one_fit_at_a_time(tmp_path):
    script = "import os\nos.sched_setaffinity(0, [min(os.sched_getaffinity(0))])\n" + REHEARSAL
    assert json.loads(run_clean(script, tmp_path).stdout)["arguments"]["num_cpus"] == 1
