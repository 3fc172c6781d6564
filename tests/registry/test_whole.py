"""A registered model needs none of the user's files, and is not used once it is damaged."""

import shutil
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest

import somnobench
from somnobench import InputError
from somnobench.records.run import load_run
from somnobench.registry.versions import fetch_model
from somnobench.tracking.client import import_mlflow, mlflow_client
from somnobench.training.stored import PROBABILITIES, load_fit, read_predictions

pytestmark = pytest.mark.slow
URI = "models:/own@champion"
WEIGHTS = "artifacts/stager/weights.safetensors"
NETWORK = """
from pathlib import Path

import torch
from torch import nn

from somnobench_models import Network, Phase, Settings, View


class Net(Network):
    class Config(Settings):
        pass

    view = View(kind="entropy", standardize=True)
    phases = {"main": Phase(passes=3, batch=64, lr=5e-2)}

    def __init__(self, config, signal):
        super().__init__()
        self.encoder = nn.Flatten()
        self.head = nn.Linear(torch.Size(signal.shape).numel(), 5)

    def forward(self, features, mask):
        import yaml
        from layers import layer

        gain = yaml.safe_load(Path(__file__).with_name("gain.yaml").read_text())
        return self.head(layer(features)) * gain
"""


@pytest.fixture(scope="module")
def home(new_lab, tmp_path_factory):
    """Three studies of one network, the last after its layer changed. The first is promoted."""
    lab, project = new_lab(), tmp_path_factory.mktemp("project")
    (project / "net.py").write_text(NETWORK)
    (project / "gain.yaml").write_text("2")
    (project / "layers.py").write_text("def layer(x): return x")
    options = {"data": "sim", "protocol": "holdout", "progress": False, "workspace": lab}
    somnobench.bench(f"{project}/net.py:Net", name="first", **options)
    somnobench.bench(f"{project}/net.py:Net", name="again", **options)
    (project / "layers.py").write_text("def layer(x): return 0 * x")
    somnobench.bench(f"{project}/net.py:Net", name="zeros", **options)
    shutil.rmtree(project)
    somnobench.promote("first", name="own", workspace=lab)
    return lab


@pytest.fixture
def folder(home, tmp_path):
    return fetch_model(home, URI, tmp_path / "model")


def predictions(home, study):
    (key,) = load_run(home.storage, study, "Net").fits
    return read_predictions(home.storage, load_fit(home.storage, key))


def flip_a_bit(file):
    data = file.read_bytes()
    file.write_bytes(data[:-4] + bytes([data[-4] ^ 1]) + data[-3:])


def test_a_changed_import_is_trained_anew_and_a_study_counts_what_it_reused(home):
    studies = ("first", "again", "zeros")
    assert [somnobench.status(name, workspace=home).reused for name in studies] == [0, 1, 0]
    assert predictions(home, "zeros")["stage"].nunique() == 1
    assert predictions(home, "first")["stage"].nunique() > 1


def test_it_predicts_as_it_was_scored_with_the_users_folder_gone(home, folder, cohort_folder):
    scored = predictions(home, "first")
    name = scored["recording"][0]
    staged = somnobench.predict(URI, cohort_folder / f"{name}.edf", workspace=home).epochs
    expected = scored.loc[scored["recording"] == name, PROBABILITIES]
    np.testing.assert_allclose(staged[PROBABILITIES], expected, atol=1e-4)
    assert f"PyYAML=={version('PyYAML')}" in (folder / "requirements.txt").read_text().split()


@pytest.mark.parametrize("damage", [flip_a_bit, Path.unlink])
@pytest.mark.parametrize(
    "name", [WEIGHTS, "stager.json", "stager/**/layers.py", "stages.py", "card.json"]
)
def test_predict_and_python_refuse_a_damaged_file(home, folder, cohort_folder, name, damage):
    (file,) = folder.rglob(name)
    damage(file)
    message = f"is damaged: its file .*{file.name}"
    with pytest.raises(InputError, match=message):
        somnobench.predict(str(folder), cohort_folder / "sim000-night1.edf", workspace=home)
    with pytest.raises(InputError, match=message):
        import_mlflow().pyfunc.load_model(str(folder))


def test_promoting_again_replaces_a_damaged_version(home):
    flip_a_bit(Path(mlflow_client(home).get_model_version_download_uri("own", "1"), WEIGHTS))
    done = somnobench.promote("first", name="own", workspace=home)
    assert (done.version, done.moved) == (2, True)
