import sys
from pathlib import Path
from types import ModuleType

import pytest
import torch
from torch import nn

from somnobench_models import Network, Settings, Window, check_network
from somnobench_models.architectures import ARCHITECTURES
from somnobench_models.battery import check_recipe
from somnobench_models.recipe import published_recipe

VIEWS = {
    "bands": "log-bands",
    "graph": "entropy",
    "filterbank": "spectrogram",
    "features": "features",
}


@pytest.mark.parametrize("name", ARCHITECTURES)
def test_every_model_and_variant_passes(name):
    check_network(name)


@pytest.mark.parametrize(
    ("front", "refine", "within", "across", "head"),
    [
        ("two-scale", "none", "gru", "transformer", "linear"),
        ("pyramid", "recalibration", "pooling", "lstm", "capsules"),
        ("sinc", "dilated", "transformer", "none", "crf"),
        ("fusion", "attention", "pooling", "gru", "crf"),
        ("bands", "recalibration", "pooling", "none", "linear"),
        ("graph", "attention", "transformer", "transformer", "capsules"),
        ("gated", "none", "attention", "lean-transformer", "dense"),
        ("halving", "dilated", "lean-transformer", "folded", "crf"),
        ("filterbank", "attention", "attention", "folded", "linear"),
        ("gabor", "dilated", "pooling", "lstm", "linear"),
        ("features", "none", "pooling", "gru", "crf"),
    ],
)
def test_every_choice_of_the_composable_network_passes(front, refine, within, across, head):
    slots = {"front": front, "refine": refine, "within": within, "across": across, "head": head}
    settings = {**slots, "view.kind": VIEWS.get(front, "raw"), "context": 4}
    check_recipe(published_recipe("nas").changed(settings))


@pytest.mark.parametrize("context", [4, "night"])
def test_the_composable_network_passes_with_its_further_blocks_across_epochs(context):
    blocks = {"convolutions": 3, "overlap": True, "offset_noise": 0.3, "input_noise": 0.1}
    settings = {"front": "gabor", "view.scale": "spectrum", "context": context, **blocks}
    check_recipe(published_recipe("nas").changed(settings))


def test_the_example_passes(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples")
    check_network("own_network:ConvGRU")
    del sys.modules["own_network"]


class Faulty(Network):
    class Config(Settings):
        fault: str = "none"
        scaled: bool = True
        hidden: int = 4

    after_encoder = frozenset({"hidden"})

    def __init__(self, config, signal):
        super().__init__()
        self.config = config
        self.window = Window(4)
        if config.fault == "built too early":
            nn.Linear(config.hidden, config.hidden)
        inputs = 3000 if config.fault == "fixed rate" else signal.shape[1]
        self.encoder = nn.Sequential(nn.Linear(inputs, 2), nn.Flatten())
        self.head = nn.Sequential(
            nn.Linear(2 * len(signal.channels), config.hidden), nn.Linear(config.hidden, 5)
        )
        self.spare = nn.Linear(1, 1) if config.fault == "unused layer" else None
        self.gain = 1
        if config.fault == "unsaved state":
            self.gain += torch.rand((), device="cpu").item()

    def forward(self, features, mask):
        match self.config.fault:
            case "division by zero":
                unbiased = features - self.encoder[0].bias.repeat(3)  # 0 for a flat signal
                features = features / unbiased.abs().sum(-1, keepdim=True)
            case "mixes the batch":
                features = features + features.mean(0)
            case "reads padding":
                features = features + features.flip(1)
            case "tensor on the cpu":
                features = features + torch.ones(features.shape[-1])
        scaled = self.config.scaled or self.config.fault == "idle toggle"
        return self.head(features * self.gain * (0.01 if scaled else 0.02))


@pytest.fixture
def importable(monkeypatch):
    module = ModuleType(Faulty.__module__)
    module.Faulty = Faulty
    monkeypatch.setitem(sys.modules, module.__name__, module)


def test_a_sound_class_passes(importable):
    check_network(Faulty)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("fixed rate", "125 and 200 Hz"),
        ("division by zero", "flat signal"),
        ("unused layer", "None reached spare.weight"),
        ("mixes the batch", "change with the batch"),
        ("reads padding", "what the padding holds"),
        ("unsaved state", "missing from the state_dict"),
        ("tensor on the cpu", "tied to the CPU"),
        ("idle toggle", "scaled changes nothing"),
        ("built too early", "hidden changes them"),
    ],
)
def test_each_fault_is_caught_by_its_rule(importable, fault, message):
    with pytest.raises(AssertionError, match=message):
        check_network(Faulty, {"fault": fault})
