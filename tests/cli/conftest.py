"""Commands run in this process, on the first release's workspace with today's studies added."""

import io
import shlex
import shutil
from contextlib import redirect_stdout
from types import SimpleNamespace

import pytest
from tests.compat.archive import Released, unpack

import somnobench
from somnobench.cli.main import app
from somnobench.data.simulate import write_cohort

LONG = "a-name-as-long-as-a-name-may-be-" + "x" * 44


def type_in(workspace, command):
    """Returns what the command printed."""
    words = [*shlex.split(command), "--workspace", str(workspace.root)]
    with redirect_stdout(io.StringIO()) as output:
        assert not app(words, standalone_mode=False)
    return output.getvalue()


@pytest.fixture(autouse=True)
def eighty_columns(monkeypatch):
    monkeypatch.delenv("COLUMNS", raising=False)


@pytest.fixture(scope="session")
def history(tmp_path_factory, bands):
    """One folder is added as "lab" and as "twin". LONG holds its nights under other ids."""
    folder = tmp_path_factory.mktemp("history")
    released = unpack(folder / "home", written_in=folder / "home")
    home = released.workspace
    write_cohort(folder / "nights", subjects=6, epochs=30, sfreq=64, seed=3)
    for name in ("lab", "twin"):
        somnobench.add_dataset(name, folder / "nights", channels=["Fpz-Cz"], jobs=1, workspace=home)
    somnobench.prefix_subjects(LONG, "lab", workspace=home, prefix="a-long-prefix-" * 4)
    commands = {
        "one": f"bench {bands} --data lab --folds 2",
        "two": f"bench {bands} --data twin --folds 2",
        "cross": f"bench {bands} --data sim --test-data {LONG}",
        LONG: f"adapt {released.names['finished']} --data {LONG} --folds 2 --passes 1",
    }
    said = {name: type_in(home, f"{words} --name {name}") for name, words in commands.items()}
    return SimpleNamespace(released=released, home=home, said=said, nights=folder / "nights")


@pytest.fixture
def copy(history, tmp_path):
    """Of that workspace, for a test that changes it."""
    return Released(shutil.copytree(history.released.folder, tmp_path / "copy"))
