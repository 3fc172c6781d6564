"""What is stored with a user's network, and that it runs from that alone."""

import shutil
import sys
from importlib import invalidate_caches
from textwrap import dedent, indent

import numpy as np
import pytest
import safetensors.numpy
import torch

from somnobench import InputError
from somnobench.storage import digest
from somnobench.studies.recipes import architecture_recipe, count_parameters
from somnobench.training.capture import capture
from somnobench.training.tracing import Use
from somnobench.training.user_code import activate, load
from somnobench_models.stager import Stager
from somnobench_models.user_code import INDEX_FILE, running

NETWORK = """
from torch import nn

from somnobench_models import Network, Settings

{top}


class Net(Network):
    class Config(Settings):
        extra: bool = False
        kind: str = "a"

    def __init__(self, config, signal):
        super().__init__()
        self.config = config
        self.head = nn.Linear(1, 5)
{built}

    def forward(self, features, mask):
        return self.head(features.flatten(2).mean(2, keepdim=True)) * float(self.gain())

    def gain(self):
{gain}
"""


def network(top="", built="", gain="return 1"):
    built, gain = (indent(dedent(text), " " * 8) for text in (built, gain))
    return NETWORK.format(top=dedent(top), built=built, gain=gain)


def write(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, str):
            (folder / name).write_text(content)
        else:
            np.save(folder / name, content)
    invalidate_caches()
    return folder


def gain_of(recipe, **settings):
    stager = Stager(recipe.changed(settings), ["EEG"], 100)
    with running(recipe.code):
        return stager.network.gain()


@pytest.fixture
def storage(workspace):
    return workspace.storage


@pytest.fixture
def project(tmp_path, monkeypatch):
    """The current folder, with things that no network uses."""
    files = {"patients.csv": "Anna", "night.npy": [1], "prepare.py": "IDS = ['Anna']"}
    folder = write(tmp_path / "project", files)
    monkeypatch.chdir(folder)
    return folder


def test_one_file_keeps_the_digest_of_its_text(storage, project):
    text = network("import numpy\nif __name__ == '__main__':\n    import prepare")
    write(project, {"net.py": text})
    assert capture(storage, "net.py:Net") == ("user_net:Net", digest({"user_net.py": text}))


@pytest.mark.parametrize(
    ("reference", "helper", "files"),
    [
        ("src/net.py", "src/layers.py", {"src/net.py": "from layers import GAIN"}),
        ("src/net.py", "layers.py", {"src/net.py": "from layers import GAIN"}),
        ("net.py", "../path/lib/layers.py", {"net.py": "from lib.layers import GAIN"}),
        (
            "net.py",
            "deep.py",
            {"net.py": "from mid import GAIN", "mid.py": "from deep import GAIN"},
        ),
        ("pkg.net", "pkg/layers.py", {"pkg/net.py": "from .layers import GAIN"}),
        ("pkg.net", "../path/layers.py", {"pkg/net.py": "from layers import GAIN"}),
        (
            "src/pkg/nets/net.py",
            "src/pkg/layers.py",
            {"src/pkg/nets/net.py": "from ..layers import GAIN", "src/pkg/__init__.py": ""},
        ),
    ],
)
def test_a_late_import_is_in_the_key_and_in_the_copy(
    storage, project, monkeypatch, reference, helper, files
):
    (name, statement), *others = files.items()
    gain = f"if self.config.extra:\n    {statement}\n    return GAIN"
    write(project, {name: network(gain=gain), **dict(others), helper: "GAIN = 2"})
    monkeypatch.syspath_prepend(project.parent / "path")
    first = architecture_recipe(storage, f"{reference}:Net")
    write(project, {helper: "GAIN = 3"})
    second = architecture_recipe(storage, f"{reference}:Net")
    shutil.rmtree(project)
    assert [gain_of(each, extra=True) for each in (first, second, first)] == [2, 3, 2]
    assert not any(b"Anna" in data for data in load(storage, first.code).values())


def test_the_users_own_imports_and_a_networks_leave_each_other_alone(storage, project, monkeypatch):
    write(project, {"net.py": network(gain="import own_gain\nreturn own_gain.GAIN")})
    write(project, {"own_gain.py": "GAIN = 2"})
    recipe = architecture_recipe(storage, "net.py:Net")
    monkeypatch.setitem(sys.modules, "own_gain", pytest)
    assert gain_of(recipe) == 2
    assert sys.modules["own_gain"] is pytest and "user_net" not in sys.modules


def test_a_package_keeps_the_key_that_its_stored_fits_have(storage, project):
    files = {"pkg/__init__.py": "", "pkg/net.py": network(), "pkg/unused.py": "IDS = ['Anna']"}
    write(project, files)
    assert set(load(storage, capture(storage, "pkg.net:Net")[1])) == set(files) - {"pkg/unused.py"}
    storage.write_record(f"code/{digest(files)}.json", files, 1)
    assert capture(storage, "pkg.net:Net")[1] == digest(files)


def install(folder, version, *, source=None):
    """The library `gainlib`. With a `source`, its code stays there, as in an editable install."""
    shutil.rmtree(folder, ignore_errors=True)
    info = f"gainlib-{version}.dist-info"
    metadata = f"Metadata-Version: 2.1\nName: gainlib\nVersion: {version}\n"
    write(folder, {f"{info}/METADATA": metadata, f"{info}/RECORD": "gainlib/__init__.py,,\n"})
    write(source or folder, {"gainlib/__init__.py": "GAIN = 2"})


def test_an_editable_install_is_the_users_own_code(storage, project, tmp_path, monkeypatch):
    install(tmp_path / "site", "1.0", source=tmp_path / "source")
    write(tmp_path / "source", {"gainlib.egg-info/top_level.txt": "gainlib"})
    monkeypatch.syspath_prepend(tmp_path / "site")
    monkeypatch.syspath_prepend(tmp_path / "source")
    write(project, {"net.py": network(gain="from gainlib import GAIN\nreturn GAIN")})
    recipe = architecture_recipe(storage, "net.py:Net")
    write(tmp_path / "source", {"gainlib/__init__.py": "GAIN = 3"})
    assert gain_of(recipe) == 2 and gain_of(architecture_recipe(storage, "net.py:Net")) == 3


@pytest.mark.slow
def test_a_library_is_in_the_key_by_its_version(storage, project, tmp_path, monkeypatch):
    install(tmp_path / "site", "1.0")
    monkeypatch.syspath_prepend(tmp_path / "site")
    write(project, {"net.py": network(gain="import gainlib")})
    _, first = capture(storage, "net.py:Net")
    assert set(load(storage, first)) == {"net.py", INDEX_FILE}
    install(tmp_path / "site", "1.1")
    assert capture(storage, "net.py:Net")[1] != first
    with pytest.raises(InputError, match=r"stored with gainlib 1\.0, and this machine has 1\.1"):
        activate(storage, first)


@pytest.mark.slow
def test_fits_stored_without_versions_are_kept_until_a_library_changes(
    storage, project, tmp_path, monkeypatch
):
    install(tmp_path / "site", "1.0")
    monkeypatch.syspath_prepend(tmp_path / "site")
    stored = {"user_net.py": network(gain="import gainlib")}
    write(project, {"net.py": stored["user_net.py"]})
    storage.write_record(f"code/{digest(stored)}.json", stored, 1)
    assert capture(storage, "net.py:Net")[1] == digest(stored)
    install(tmp_path / "site", "1.1")
    assert capture(storage, "net.py:Net")[1] != digest(stored)


@pytest.mark.slow
def test_files_travel_however_and_whenever_they_are_read(storage, project, tmp_path, monkeypatch):
    top = f"""
        import importlib
        from pathlib import Path

        import numpy as np
        import safetensors.torch
        import torch

        HERE = Path(__file__).resolve().parent
        FIRST = int((HERE.parent / "shared" / "first.txt").read_text())
        FAR = Path({str(tmp_path / "far")!r})
    """
    built = """
        self.head.bias.data = torch.load("bias.pt")
        self.kind = importlib.import_module(f"kind_{config.kind}").GAIN
    """
    gain = """
        gains = [FIRST, self.kind, self.head.bias[0].item(), np.loadtxt(FAR / "far.txt")]
        gains += [np.load(file) for file in sorted(FAR.glob("*.npy"))]
        gains += safetensors.torch.load_file(Path(__file__).with_suffix(".safetensors")).values()
        if self.config.extra and self.training:
            gains.append(np.load(Path.cwd() / "extra.npy"))
        return np.prod([float(each) for each in gains])
    """
    files = {"src/net.py": network(top, built, gain), "shared/first.txt": "2", "extra.npy": 17}
    write(project, files | {f"src/kind_{kind}.py": "GAIN = 3" for kind in "abc"})
    write(tmp_path / "far", {"far.txt": "7", "listed.npy": 11, "notes.txt": "Anna"})
    torch.save(torch.full((5,), 5.0), "bias.pt")
    safetensors.numpy.save_file({"gain": np.array(13.0)}, "src/net.safetensors")
    recipe = architecture_recipe(storage, "src/net.py:Net", uses=[Use(settings={"kind": "b"})])

    assert not any(b"Anna" in data for data in load(storage, recipe.code).values())
    monkeypatch.chdir(tmp_path)
    shutil.rmtree(project)
    shutil.rmtree(tmp_path / "far")
    assert count_parameters(recipe.changed({"kind": "b"}), ["EEG"], 100) == 10
    assert gain_of(recipe, kind="b", extra=True) == 2 * 3 * 5 * 7 * 11 * 13 * 17


@pytest.mark.slow
def test_a_file_counts_by_its_content_and_not_by_its_place(storage, project, tmp_path):
    top = "import numpy as np\nGAIN = np.load(__file__.replace('.py', '.npy'))"
    write(project, {"net.py": network(top, gain="return GAIN"), "net.npy": 2})
    _, first = capture(storage, "net.py:Net")
    moved = shutil.copytree(project, tmp_path / "else" / "where")
    assert capture(storage, f"{moved}/net.py:Net")[1] == first
    write(project, {"net.npy": 3})
    assert gain_of(architecture_recipe(storage, "net.py:Net")) == 3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("gain", "cause"),
    [
        ("return len(open('{night}', 'rb').read())", "is a recording"),
        ("return len(open('{stored}').read())", "is part of the workspace"),
        ("return np.load('night.npy')[0] + torch.from_file('patients.csv', size=1)", "fails when"),
        ("return len(os.read(os.open('{table}', os.O_RDONLY), 2))", "cannot be led to a copy"),
        ("return np.load('night.npy')[0] + os.path.exists('patients.csv')", "answers otherwise"),
    ],
)
def test_what_cannot_travel_is_refused(storage, project, cohort_folder, gain, cause):
    storage.write("datasets/lab.json", b"Anna")
    night, stored = min(cohort_folder.glob("*.edf")), storage.local("datasets/lab.json")
    gain = gain.format(night=night, stored=stored, table=project / "patients.csv")
    top = "import os, torch, numpy as np"
    write(project, {"net.py": network(top, gain=gain), "patients.csv": "id\nAnna\n"})
    with pytest.raises(InputError, match=cause):
        capture(storage, "net.py:Net")


def test_a_file_that_was_missed_is_never_read_even_if_the_error_is_caught(storage, project):
    gain = f"""
        try:
            return getattr(__builtins__, "get")("op" + "en")({str(project / "patients.csv")!r})
        except Exception:
            return 1
    """
    write(project, {"net.py": network(gain=gain)})
    with pytest.raises(InputError, match=r"patients\.csv, which was not stored with it"):
        gain_of(architecture_recipe(storage, "net.py:Net"))
