import re
from pathlib import Path

import numpy as np
import pytest
import torch
from typer.testing import CliRunner

from somnobench.cli.main import app
from somnobench.evaluation.splits import Split
from somnobench.training.spec import FitSpec, Source
from somnobench_models import Phase, View
from somnobench_models.architectures import ARCHITECTURES, find_architecture
from somnobench_models.blocks.layers import output_shape
from somnobench_models.errors import InputError, UnsuitableData
from somnobench_models.preprocessing.views import compute_view
from somnobench_models.recipe import published_recipe, variants_of
from somnobench_models.stager import Stager

ROOT = Path(__file__).parents[2]
ISRUC = ("F3-A2", "C3-A2", "F4-A1", "C4-A1", "O1-A2", "O2-A1", "ROC-A1", "LOC-A2", "X1")


def build(name, channels=1, sfreq=100, **settings):
    return Stager(published_recipe(name).changed(settings), ISRUC[:channels], sfreq)


@pytest.mark.parametrize(
    ("name", "channels", "part", "expected", "tolerance"),
    [  # counted from the layer tables of the papers and their authors' code, to the digits given
        ("ctcnet", 1, "", 1.05e6, 5e3),
        ("ccrrsleepnet", 1, "", 25.7e6, 5e4),
        ("ccrrsleepnet", 1, "encoder.", 3.67e6, 5e3),
        ("stgcn", 2, "", 1.14e6, 1e4),  # "about": we leave out biases that a batch norm cancels
        ("stgcn", 6, "", 1.14e6, 1e4),
        ("3dsleepnet", 9, "", 4_674_949 + 200, 0),  # PyTorch's LSTM has a second bias
        ("3dsleepnet", 9, "encoder.streams.0.", 2_178_000, 0),
        ("3dsleepnet", 9, "encoder.streams.1.", 2_157_034, 0),
        ("3dsleepnet", 9, "encoder.streams.2.", 11_360, 0),
        ("bits-sleepnet", 1, "encoder.", 1.88e6, 5e3),
        # Without the biases of the stem, the pyramids and the residuals.
        ("bits-sleepnet", 1, "encoder.tfeb.", 89_504 - (4 + 336 + 160), 0),
        ("bits-sleepnet", 1, ("fclm.", "emissions.", "crf."), 8.19e6, 5e3),
        ("tinysleepnet", 1, "", 1.52e6, 5e3),
        ("deepsleepnet", 1, "", 22.6e6, 5e4),
        ("attnsleep", 1, "", 0.52e6, 1.5e4),  # "about": ours has 0.51 M
        ("sleepyco", 1, "", 2_265_419, 0),
        ("sleepyco", 1, "encoder.", 1_543_621, 0),
        ("sleeptransformer", 1, "", 3_701_893, 0),
        ("l-seqsleepnet", 1, "", 628_389, 0),
        ("usleep", 9, "", 3_114_337, 0),  # it takes two of the channels at a time
    ],
)
def test_parameter_counts_at_the_published_size(name, channels, part, expected, tolerance):
    with torch.device("meta"):
        stager = build(name, channels)
    if part:
        parameters = stager.network.named_parameters()
        count = sum(parameter.numel() for key, parameter in parameters if key.startswith(part))
    else:
        count = stager.count_parameters()
    assert count == pytest.approx(expected, abs=tolerance)


@pytest.mark.parametrize(
    ("name", "sfreq", "part", "samples", "expected"),
    [
        ("ctcnet", 100, "mscnn", 9000, (128, 235)),
        ("ctcnet", 125, "mscnn", 11250, (128, 294)),
        ("attnsleep", 100, "encoder.0", 3000, (128, 80)),
        ("attnsleep", 125, "encoder.0", 3750, (128, 100)),
        ("ccrrsleepnet", 100, "encoder.0", 3000, (128, 100)),
        ("deepsleepnet", 100, "encoder", 3000, (3072,)),
        ("tinysleepnet", 100, "encoder", 3000, (2048,)),
        ("chambon", 100, "encoder", 3000, (136,)),
        ("bits-sleepnet", 125, "encoder", 3750, (352,)),
    ],
)
def test_shapes_of_the_layer_tables(name, sfreq, part, samples, expected):
    with torch.device("meta"):
        module = build(name, sfreq=sfreq).network.get_submodule(part)
        assert output_shape(module, (1, samples)) == expected


@pytest.mark.parametrize(
    ("name", "count"),
    [("ctcnet", 5), ("ccrrsleepnet", 11), ("stgcn", 5), ("3dsleepnet", 8), ("bits-sleepnet", 8)],
)
@pytest.mark.parametrize("size", ["published", "small"])
def test_the_variants_are_all_different(name, count, size):
    recipes = [
        published_recipe(name).changed({"size": size, "variant": variant})
        for variant in variants_of(name)
    ]
    assert len({repr(recipe.content()) for recipe in recipes}) == len(recipes) == count


def test_four_variants_of_bits_sleepnet_share_stage_one():
    source = Source(dataset="d", fingerprint="f", channels=("EEG",))
    split = Split(train=("a",), inner=("b",))
    keys = {}
    for variant in variants_of("bits-sleepnet"):
        recipe = published_recipe("bits-sleepnet").changed({"variant": variant})
        keys[variant] = FitSpec(recipe=recipe, source=source, split=split).phase_key("epochs")
    sharing = {variant for variant, key in keys.items() if key == keys["full"]}
    assert sharing == {"full", "no-fclm", "no-trlm", "no-stage-2"}
    assert len(set(keys.values())) == 5


@pytest.mark.parametrize(
    ("name", "settings", "error", "message"),
    [
        ("stgcn", {}, UnsuitableData, "two or more channels"),
        ("graphsleepnet", {}, UnsuitableData, "two or more channels"),
        ("nas", {"front": "graph", "view.kind": "entropy"}, UnsuitableData, "two or more channels"),
        ("nas", {"front": "bands"}, InputError, "view.kind=log-bands"),
        ("ctcnet", {"view.kind": "entropy"}, InputError, "takes view.kind=raw"),
        ("nas", {"front": "filterbank"}, InputError, "view.kind=spectrogram"),
        ("usleep", {}, UnsuitableData, "needs an EOG channel.*--set view.any_channel=EEG"),
        ("l-seqsleepnet", {"rows": 7}, InputError, "7 does not divide 200"),
        ("sleeptransformer", {"heads": 7}, InputError, "7 does not divide 128"),
        ("ctcnet", {"heads": 7}, InputError, "7 does not divide 128"),
        ("ctcnet", {"width": 10}, InputError, "multiple of 4"),
        ("stgcn", {"channels": 2, "static": False, "dynamic": False}, InputError, "needs a graph"),
        ("bits-sleepnet", {"tfeb": False, "sfeb": False}, InputError, "needs a branch"),
        (
            "3dsleepnet",
            dict.fromkeys(["temporal", "time_frequency", "frequency"], False),
            InputError,
            "needs a stream",
        ),
    ],
)
def test_what_cannot_be_built_says_why(name, settings, error, message):
    with pytest.raises(error, match=message):
        build(name, **settings)


@pytest.mark.parametrize(
    "name", [name for name in ARCHITECTURES if find_architecture(name).min_channels == 1]
)
def test_a_single_channel_of_unknown_place_is_enough(name):
    variant = {"variant": "eeg-only"} if name == "usleep" else {}
    stager = Stager(published_recipe(name).changed({"size": "small", **variant}), ["EEG"], 128)
    signals = np.random.default_rng(0).standard_normal((2, 1, 3840), np.float32)
    probabilities, _ = stager.stage(signals)
    np.testing.assert_allclose(probabilities.sum(1), [1, 1], rtol=1e-5)


def test_raw_band_power_does_not_overflow_in_float16():
    stager = build("3dsleepnet", temporal=False, time_frequency=False)
    signals = 50 * np.random.default_rng(0).standard_normal((4, 1, 3000), np.float32)
    view = torch.from_numpy(compute_view(stager.recipe.view, signals, 100))
    assert view.max() > torch.finfo(torch.float16).max
    with torch.autocast("cpu", torch.float16):
        assert stager.encode(view).isfinite().all()


def test_boosted_trees_resume_from_their_state_dict():
    torch.manual_seed(0)
    first, second = (build("features-gbt", neighbours=0, rounds=3) for _ in range(2))
    x = torch.randn(300, 1, *first.signal.shape)
    labels = torch.where(x[:, 0, 0, :8].sum(1) > 0, 3, 0)  # three stages are absent
    mask = torch.ones(300, 1, dtype=torch.bool)
    arguments = x, labels, torch.ones(5), Phase(lr=0.3)
    early = first.network.learn(*arguments, seed=0)
    second.load_state_dict(first.state_dict())
    late = first.network.learn(*arguments, seed=1)
    resumed = second.network.learn(*arguments, seed=1)
    assert late == resumed < early
    assert torch.equal(first.network.text, second.network.text)
    scores = second.network(x, mask)[:, 0]
    assert torch.nn.functional.cross_entropy(scores, labels).item() == pytest.approx(late, rel=1e-4)


@pytest.mark.parametrize("name", [*ARCHITECTURES, "nas"])
def test_each_model_is_in_the_docs_and_the_command_lists_its_settings_and_variants(name):
    assert f"| `{name}` |" in (ROOT / "docs/models.md").read_text()
    assert name == "nas" or f"## `{name}`" in (ROOT / "docs/model-notes.md").read_text()
    shown = set(re.findall(r"[\w+.=-]+", CliRunner().invoke(app, ["models", name]).stdout))
    assert set(find_architecture(name).Config.model_fields) <= shown
    assert set(variants_of(name)) <= shown


def test_the_docs_hold_each_shared_setting():
    page = (ROOT / "docs/models.md").read_text()
    quoted = set(re.findall(r"`([\w.]+)`", page))
    assert {f"view.{key}" for key in View.model_fields} <= quoted
    assert set(Phase.model_fields) <= quoted
