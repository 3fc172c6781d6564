import os
import subprocess
import sys
from pathlib import Path

import pytest

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
# Tests must never reach the servers of whoever runs them.
for variable in list(os.environ):
    if variable in ("MLFLOW_TRACKING_URI", "RAY_ADDRESS") or (
        variable.startswith("SOMNOBENCH_") and not variable.startswith("SOMNOBENCH_TEST_")
    ):
        del os.environ[variable]


@pytest.fixture(scope="session")
def real_data():
    """The folder of public recordings that docs/contributing.md describes."""
    folder = os.environ.get("SOMNOBENCH_TEST_DATA")
    if not folder:
        pytest.skip("SOMNOBENCH_TEST_DATA does not name a folder of real recordings")
    return Path(folder).resolve()


@pytest.fixture
def workspace(tmp_path):
    from somnobench import Workspace

    return Workspace(tmp_path / "workspace")


@pytest.fixture(scope="session")
def cli():
    """Runs the command in a fresh process, and checks its exit status and that it showed no traceback."""

    def run(workspace, *arguments, status=0, **options):
        command = [sys.executable, "-m", "somnobench", "--workspace", str(workspace.root), *map(str, arguments)]
        done = subprocess.run(command, capture_output=True, text=True, timeout=600, **options)
        assert done.returncode == status, done.stdout + done.stderr
        assert "Traceback" not in done.stderr, done.stderr
        return done

    return run
