import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytest.register_assert_rewrite("tests.compat.archive", "tests.faults.scene")

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
# Tests must never reach the servers of whoever runs them.
for variable in list(os.environ):
    is_ours = variable.startswith("SOMNOBENCH_") and not variable.startswith("SOMNOBENCH_TEST_")
    if is_ours or variable in ("MLFLOW_TRACKING_URI", "RAY_ADDRESS"):
        del os.environ[variable]
# Studies train in their own process, except in tests that ask for `with_ray` or `ray_running`.
os.environ["RAY_ADDRESS"] = "none"

# `make check` leaves out the tests that are marked `slow`: these paths, longest first, and whatever
# uses one of these fixtures.
SLOW_PATHS = (
    "tests/test_manual.py::test_typed_",
    "tests/cluster/test_cluster.py",
    "tests/cluster/test_nodes.py",
    "tests/cluster/test_two_people.py",
    "tests/faults",
    "tests/search/test_search.py",
    "tests/bench/test_reproduce.py::test_a_paper_runs",
    "tests/bench/test_bench.py",
    "tests/registry/test_promote.py",
    "tests/registry/test_every_model.py",
    "tests/dashboards/test_ui.py",
    "tests/models/test_battery.py::test_every_",
    "tests/search/test_space.py::test_samples_",
    "tests/search/test_samplers.py",
    "tests/search/test_architecture_search.py",
    "tests/training/test_gpu.py::test_the_gpu_check",
    "tests/compat/test_resuming.py",
    "tests/tables/test_promoted_tables.py",
)
SLOW_FIXTURES = {"ray_running", "studied"}


def pytest_configure():
    if os.environ.get("SOMNOBENCH_TEST_PRECISION", "") not in ("", "float32", "bfloat16"):
        raise pytest.UsageError("SOMNOBENCH_TEST_PRECISION must be float32 or bfloat16.")


def place_in_queue(item):
    for place, path in enumerate(SLOW_PATHS):
        if item.nodeid.startswith(path):
            return place
    return len(SLOW_PATHS)


@pytest.hookimpl(tryfirst=True)  # before -m selects by the marks
def pytest_collection_modifyitems(items):
    """The slow files go first, so that no worker is left running one alone at the end."""
    items.sort(key=place_in_queue)
    for item in items:
        if item.nodeid.startswith(SLOW_PATHS) or SLOW_FIXTURES.intersection(item.fixturenames):
            item.add_marker("slow")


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
    """Runs the command in a fresh process, and checks its exit status and for a traceback."""

    def run(workspace, *arguments, status=0, **options):
        program = [sys.executable, "-m", "somnobench", "--workspace", str(workspace.root)]
        command = [*program, *map(str, arguments)]
        done = subprocess.run(command, capture_output=True, text=True, timeout=600, **options)
        assert done.returncode == status, done.stdout + done.stderr
        assert "Traceback" not in done.stderr, done.stderr
        return done

    return run


@pytest.fixture(scope="session")
def bands():
    """The MODEL argument for a network whose fits take a fraction of a second."""
    return f"{Path(__file__).with_name('networks.py')}:Bands"


@pytest.fixture(scope="session")
def cohort_folder(tmp_path_factory):
    """Ten simulated subjects of 100 epochs, as EDF files."""
    from somnobench.data.simulate import write_cohort

    folder = tmp_path_factory.mktemp("cohort")
    write_cohort(folder, subjects=10, epochs=100)
    return folder


@pytest.fixture(scope="session")
def new_lab(tmp_path_factory, cohort_folder):
    """Makes workspaces that hold the cohort as the dataset "sim", and have their databases."""
    from somnobench import Workspace, add_dataset
    from somnobench.tracking.client import mlflow_client

    template = Workspace(tmp_path_factory.mktemp("template"))
    add_dataset("sim", cohort_folder, jobs=1, workspace=template)
    mlflow_client(template)

    def make():
        root = tmp_path_factory.mktemp("lab") / "workspace"
        return Workspace(shutil.copytree(template.root, root))

    return make


@pytest.fixture
def lab(new_lab):
    return new_lab()


@pytest.fixture(scope="module")
def with_ray():
    """Workspaces that are made from here on, and commands, start Ray as they do for a user."""
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("RAY_ADDRESS")
        yield


@pytest.fixture(scope="module")
def ray_running(with_ray):
    """The embedded Ray, kept up for a module so that each of its studies need not start one."""
    from somnobench.execution.cluster import connect

    with connect(None):
        yield
