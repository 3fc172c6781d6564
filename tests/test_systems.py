"""macOS and Windows, as far as Linux can play them."""

import subprocess
import sys

import pandas as pd
import pytest
from tests.compat.conftest import released  # noqa: F401

import somnobench
from somnobench import InputError

# The libraries are loaded first: they have code of their own for each system.
WITHOUT_UNIX = """
import importlib, os, pkgutil, signal, subprocess, sys
import filelock, mlflow.pyfunc, mne, pooch, psutil, ray.tune, torch

for name in "getuid geteuid getgid killpg setsid fork uname sched_getaffinity pread pwrite".split():
    delattr(os, name)
for name in "SIGHUP SIGKILL SIGQUIT SIGSTOP SIGALRM SIGUSR1 alarm".split():
    delattr(signal, name)
for name in "fcntl resource pwd grp termios".split():
    sys.modules[name] = None
subprocess.Popen.kill = subprocess.Popen.terminate  # as on Windows

import somnobench
for module in pkgutil.walk_packages(somnobench.__path__, "somnobench."):
    if not module.name.endswith("__main__"):
        importlib.import_module(module.name)
from somnobench.results.ui import _until_stopped
from somnobench.execution.cluster import Interrupts
with _until_stopped(), Interrupts():
    pass
from somnobench.cli.main import main
main()
"""


@pytest.mark.slow
def test_every_module_loads_and_predict_runs_without_what_only_unix_has(
    released,  # noqa: F811
    cohort_folder,
    tmp_path,
):
    night, out = sorted(cohort_folder.glob("*.edf"))[0], tmp_path / "night.csv"
    words = ["--workspace", released.workspace.root, "predict", "models:/stager@champion", night]
    command = [sys.executable, "-c", WITHOUT_UNIX, *words, "-o", out]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert len(pd.read_csv(out)) == 100


def test_on_windows_a_study_points_to_wsl(lab, bands, monkeypatch):
    from somnobench.execution import cluster

    monkeypatch.setattr(cluster, "sys", type("Windows", (), {"platform": "win32"}))
    with pytest.raises(InputError, match="Install Somnobench in WSL 2"):
        somnobench.bench(bands, data="sim", workspace=lab)
    table = somnobench.doctor(workspace=lab)
    assert table["ok"].tolist() == [True, True, True, False] and "WSL" in table["detail"].iloc[-1]
