"""A plain module is a model as it is."""

from importlib.metadata import version
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest
import safetensors.torch
import torch
from tests.own import modules

import somnobench
from somnobench import InputError
from somnobench.records.run import load_run
from somnobench.registry.versions import fetch_model
from somnobench.training.stored import load_fit, read_file
from somnobench_models.recipe import published_recipe
from somnobench_models.stager import WEIGHTS_FILE, Stager

FILE = Path(modules.__file__)
QUICK = {"data": "sim", "protocol": "holdout", "passes": 1}
CHANNELS = ["C3", "C4"]
NIGHT = np.random.default_rng(0).normal(0, 20, (23, 2, 3000)).astype(np.float32)


def built(name, **settings):
    recipe = published_recipe(f"tests.own.modules:{name}")
    return Stager(recipe.changed({"view.scale": "none", **settings}), CHANNELS, 100)


def test_arguments_are_settings_and_those_of_the_data_are_filled_in():
    assert built("Epoch").recipe.config == {
        "width": 8,
        "norm": True,
        "bias": False,
        "context": None,
    }
    module = built("Described", kernels=[7, 9], rate=0.5, **{"view.sfreq": 50}).network.module
    assert module.given == (2, 5, 1500, 50, (7, 9), 0.5)


@pytest.mark.parametrize("stages_first", [False, True])
@pytest.mark.parametrize("context", [None, 1, 5, 40])
def test_each_epoch_of_a_sequence_gets_its_own_logits(stages_first, context):
    stager = built("Sequence", stages_first=stages_first, context=context)
    assert stager.window.length == (context or 16)
    probabilities, _ = stager.stage(NIGHT)
    assert np.allclose(probabilities, torch.tensor(NIGHT[:, 0, :5]).softmax(-1), atol=1e-5)


def test_a_modules_own_length_of_sequence_is_kept():
    assert built("Fixed").window.length == 7
    assert built("Fixed", seq_len=9).window.length == 9


def test_a_final_softmax_is_not_applied_twice():
    stager = built("with_softmax")
    probabilities, _ = stager.stage(NIGHT)
    assert np.allclose(
        probabilities, stager.network.module(torch.tensor(NIGHT)).detach(), atol=1e-6
    )
    assert built("Epoch").stage(NIGHT[:1])[0].shape == (1, 5)  # which the module squeezes


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("four_stages", {}, r"epochs \(2, 4, 3000\) into logits \(2, 5\), and gave \(2, 4\)"),
        ("needs_a_width", {}, "no default for width. Give --set width=VALUE"),
        ("no_module", {}, "gave a int, not an nn.Module"),
        ("built", {}, "built already"),
        ("Epoch", {"context": 4}, "takes single epochs"),
        ("Epoch", {"encoder_lr": 0.1}, "freeze=PART"),
        ("Epoch", {"freeze": "filters"}, "`freeze` keeps trained weights fixed"),
        ("Epoch", {"size": "smal"}, "size"),
    ],
)
def test_a_mistake_is_refused_before_any_fit(lab, name, settings, message):
    with pytest.raises(InputError, match=message):
        somnobench.bench(f"{FILE}:{name}", settings=settings, workspace=lab, **QUICK)
    assert not lab.storage.names("studies")


def test_its_booleans_are_toggles(lab):
    result = somnobench.ablate(f"{FILE}:Epoch", workspace=lab, **QUICK)
    parameters = result.leaderboard.set_index("variant")["parameters"].to_dict()
    assert parameters == {"full": 1661, "no-norm": 1661 - 16, "with-bias": 1661 + 8}


def test_a_size_applies_to_the_models_that_have_it(lab, capsys):
    models = f"{FILE}:Epoch", "chambon"
    result = somnobench.bench(*models, settings={"size": "small"}, workspace=lab, **QUICK)
    sizes = result.leaderboard.set_index("model")["size"]
    assert "small" in sizes["chambon"] and "small" not in sizes["Epoch"]
    assert "has no size small" in capsys.readouterr().err


@pytest.fixture(scope="module")
def registered(new_lab):
    lab = new_lab()
    settings = {"view.highpass": 0.5, "view.reference": "Pz-Oz", "view.standardize": True}
    options = {"data": "sim", "protocol": "holdout", "settings": settings, "workspace": lab}
    result = somnobench.bench(f"{FILE}:Epoch", name="own", **options)
    assert result.leaderboard["kappa"].item() > 0.3
    return lab, somnobench.promote("own", name="own", workspace=lab).uri


def test_a_raw_and_an_array_are_staged_as_their_file_is(registered, cohort_folder):
    lab, uri = registered
    file = sorted(cohort_folder.glob("*.edf"))[0]
    raw = mne.io.read_raw_edf(file, verbose="error")
    loaded = somnobench.load_module(uri, workspace=lab)
    signals = somnobench.read_recording(file, channels=loaded.channels).signals
    nights = file, raw, signals, np.hstack(list(signals))
    epochs = somnobench.predict(uri, *nights, sfreq=100, workspace=lab).epochs
    of_file, *others = (night.filter(like="p_") for _, night in epochs.groupby("recording"))
    assert len(others) == 3 and all(np.allclose(each, of_file, atol=1e-4) for each in others)

    assert type(loaded.module).__name__ == "Epoch" and not loaded.module.training
    assert loaded.input_shape == (None, 3, 3000) and loaded.channels[-1] == "EEG Pz-Oz"
    assert np.allclose(
        loaded.module(loaded.prepare(signals)).softmax(-1).detach(), of_file, atol=1e-4
    )


@pytest.mark.parametrize(
    ("night", "message"),
    [
        (np.zeros((4, 9000)), "Give sfreq=HZ"),
        (np.zeros((9000, 3)), r"got the shape \(9000, 3\)"),
        (pd.DataFrame({"a": [1]}), "trained on signals"),
        ([1, 2], "Cannot stage a list"),
    ],
)
def test_an_array_that_could_be_misread_is_refused(registered, night, message):
    lab, uri = registered
    with pytest.raises(InputError, match=message):
        somnobench.predict(uri, night, workspace=lab)


PRETRAINED = """
from pathlib import Path
import torch
from torch import nn

def tuned(n_chans):
    encoder = nn.Sequential(nn.Conv1d(n_chans, 8, 50, 25), nn.BatchNorm1d(8), nn.ReLU())
    encoder.load_state_dict(torch.load(Path(__file__).with_name("encoder.pt")))
    net = nn.Sequential()
    net.add_module("encoder", encoder)
    net.add_module("head", nn.Sequential(nn.AdaptiveAvgPool1d(1), nn.Flatten(), nn.Linear(8, 5)))
    return net
"""


def test_pretrained_weights_are_in_the_key_and_the_model_and_can_be_frozen(lab, tmp_path):
    def save(seed):
        torch.manual_seed(seed)
        encoder = torch.nn.Sequential(torch.nn.Conv1d(4, 8, 50, 25), torch.nn.BatchNorm1d(8))
        encoder[1].weight.data.normal_()
        torch.save(encoder.state_dict(), tmp_path / "encoder.pt")
        return encoder.state_dict()

    def fit(name, model=f"{tmp_path}/net.py:tuned", **settings):
        result = somnobench.bench(model, name=name, settings=settings, workspace=lab, **QUICK)
        assert result.leaderboard["pretrained"].item()
        run = load_run(lab.storage, name, result.leaderboard["entry"].item())
        stored = load_fit(lab.storage, run.fits[0])
        weights = safetensors.torch.load(read_file(lab.storage, stored, WEIGHTS_FILE))
        return stored.key, {key: weights[f"network.module.encoder.{key}"] for key in first}

    (tmp_path / "net.py").write_text(PRETRAINED)
    first = save(0)
    key, frozen = fit("frozen", freeze="encoder")
    assert all(torch.equal(frozen[name], first[name]) for name in first)
    _, trained = fit("trained", "frozen", freeze="none")
    assert not torch.equal(trained["0.weight"], first["0.weight"])
    second = save(1)
    other_key, frozen = fit("other", freeze="body")
    assert other_key != key and torch.equal(frozen["0.weight"], second["0.weight"])

    (tmp_path / "encoder.pt").unlink()
    uri = somnobench.promote("frozen", name="tuned", workspace=lab).uri
    module = somnobench.load_module(uri, workspace=lab).module
    assert torch.equal(module.encoder[0].weight, first["0.weight"])
    card = (fetch_model(lab, uri, tmp_path / "model") / "MODEL_CARD.md").read_text()
    assert "cannot know whom they have seen" in card
    assert "cannot know whom" in " ".join(
        somnobench.compare("frozen/tuned", "other/tuned", workspace=lab).notes
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_braindecodes_models_train_as_they_are(lab, tmp_path):
    braindecode = pytest.importorskip("braindecode.models")
    models = "braindecode.models:SleepStagerChambon2018", "braindecode.models:USleep"
    result = somnobench.bench(*models, name="peers", channels=["Fpz-Cz"], workspace=lab, **QUICK)
    theirs = braindecode.USleep(n_chans=1, sfreq=100, n_times=3000)
    parameters = result.leaderboard.set_index("model")["parameters"]
    assert parameters["USleep"] == sum(each.numel() for each in theirs.parameters())
    assert not result.leaderboard["pretrained"].any()
    assert somnobench.show("peers/USleep", workspace=lab).context == 16
    assert somnobench.show("peers/SleepStagerChambon2018", workspace=lab).context == 1

    uri = somnobench.promote("peers/USleep", name="usleep", workspace=lab).uri
    requirements = (fetch_model(lab, uri, tmp_path / "model") / "requirements.txt").read_text()
    assert f"braindecode=={version('braindecode')}" in requirements
    assert isinstance(somnobench.load_module(uri, workspace=lab).module, braindecode.USleep)
