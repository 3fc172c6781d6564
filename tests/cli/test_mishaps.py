"""Damaged records, a full disk, a read-only workspace, and other accounts on the machine."""

import json
import os
import shlex
import stat
import subprocess
import sys
import warnings
from contextlib import contextmanager

import pytest
from tests.cli.conftest import LONG, type_in

import somnobench
from somnobench import InputError, SomnobenchWarning, Workspace


@contextmanager
def told_of(name):
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always", SomnobenchWarning)
        yield
    assert any(f"{name} is damaged" in str(warning.message) for warning in told)


@pytest.mark.parametrize("record", ["study.json", "entries/chambon.json"])
def test_a_damaged_study_is_left_out_and_blocks_no_other(copy, record):
    home, broken = copy.workspace, copy.names["bench"]
    (home.root / "storage/studies" / broken / record).write_text("{")
    others = {*copy.names.values(), "one", "two", "cross", LONG} - {broken}
    with told_of(record):
        board = somnobench.leaderboard(workspace=home)
        assert set(board["study"]) == others
        assert somnobench.agreement(board["run_id"][0], workspace=home)
        page = somnobench.report(copy.folder / "page.html", data="sim", workspace=home).read_text()
        assert copy.names["finished"] in page
        with pytest.raises(InputError, match="is damaged"):
            somnobench.leaderboard(study=broken, workspace=home)
        states = somnobench.list_studies(workspace=home).set_index("study")["state"]
        assert states[broken] == "unreadable" and states["one"] == "finished"
        for name in ("one", broken):
            somnobench.remove_study(name, workspace=home)
    assert set(somnobench.leaderboard(workspace=home)["study"]) == others - {"one"}


def test_damaged_datasets_block_no_other_and_can_all_be_removed(copy):
    home = copy.workspace
    for name in ("lab", "twin"):
        (home.root / f"storage/datasets/{name}.json").write_text("{")
    with told_of("lab.json"):
        assert set(somnobench.list_datasets(workspace=home)["name"]) == {"sim", LONG}
        page = somnobench.report(copy.folder / "page.html", workspace=home).read_text()
    assert copy.names["finished"] in page
    for name in ("lab", "twin"):
        somnobench.remove_dataset(name, workspace=home)
    assert set(somnobench.list_datasets(workspace=home)["name"]) == {"sim", LONG}


def with_own_mounts(script, folder):
    """Runs a shell script, in which $run stands for the command."""
    unshare = ["unshare", "--map-root-user", "--mount", "sh", "-ec"]
    if sys.platform != "linux" or subprocess.run([*unshare, "true"]).returncode:
        pytest.skip("This account cannot make a mount namespace")
    settings = os.environ | {"run": f"{sys.executable} -m somnobench"}
    done = subprocess.run(
        [*unshare, script], cwd=folder, env=settings, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
def test_a_full_disk_can_be_freed(copy):
    removal = shlex.quote(copy.names["stopped"])
    script = f"""
        mkdir disk && mount -t tmpfs -o size=100m none disk && cp -r workspace disk && cd disk
        fill() {{ cat /dev/zero >> filler 2> /dev/null || true; }}
        fill; $run remove {removal} --yes > /dev/null
        fill; $run data remove sim --yes > /dev/null
        $run leaderboard --json
    """
    board = json.loads(with_own_mounts(script, copy.folder))
    assert {row["study"] for row in board} == {"one", "two", LONG}


@pytest.mark.slow
def test_a_workspace_that_is_mounted_read_only_elsewhere_predicts(copy):
    somnobench.model_versions(workspace=copy.workspace)
    (copy.folder / "workspace").rename(copy.folder / "moved")
    script = """
        mount --bind -o ro moved moved
        $run --workspace moved predict models:/trees@champion night.edf -o staged.csv > /dev/null
        $run --workspace moved studies --json
    """
    states = {row["state"] for row in json.loads(with_own_mounts(script, copy.folder))}
    assert states == {"finished", "stopped"}
    then = (copy.folder / "night-trees.csv").read_text().splitlines()
    now = (copy.folder / "staged.csv").read_text().splitlines()
    assert [row.split(",")[:3] for row in now] == [row.split(",")[:3] for row in then]


def readable_by_all(root):
    def is_open(path):
        above = [folder for folder in path.parents if folder.is_relative_to(root)]
        reachable = all(folder.stat().st_mode & stat.S_IXOTH for folder in above)
        return reachable and path.stat().st_mode & stat.S_IROTH

    return [path for path in root.rglob("*") if path.is_file() and is_open(path)]


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no modes")
def test_the_group_shares_a_workspace_and_nobody_else_reads_it(history, tmp_path, bands):
    home = Workspace(tmp_path / "shared")
    umask = os.umask(0o002)
    try:
        somnobench.add_dataset("lab", history.nights, jobs=1, workspace=home)
        assert not readable_by_all(home.root)
        type_in(home, f"bench {bands} --data lab --folds 2")
    finally:
        os.umask(umask)
    assert not [path for path in readable_by_all(home.root) if path.stat().st_size]
    modes = {path: path.stat().st_mode for path in home.root.rglob("*")}
    assert not [path for path, mode in modes.items() if mode & 0o060 != 0o060]


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no modes")
def test_the_next_study_closes_what_an_earlier_release_left_open(copy, bands):
    home = copy.workspace
    for path in [home.root, *home.root.rglob("*")]:
        path.chmod(0o755)
    type_in(home, f"bench {bands} --data lab --folds 2 --name one")
    left = {path.relative_to(home.root).parts[-2:][0] for path in readable_by_all(home.root)}
    assert left <= {"locks"}
