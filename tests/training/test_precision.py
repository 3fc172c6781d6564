"""What a fit's precision means to the layers of a user's network."""

import numpy as np
import pytest
import torch
from tests.training.test_recurrent_state import trainer_of
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

from somnobench.training.torch_fixes import onednn_products
from somnobench_models import Network, Phase, Settings
from somnobench_models.recipe import published_recipe
from somnobench_models.stager import Stager

# By name: a stock layer, and an epoch's shape, which has an axis shorter than the kernel.
LAYERS = {
    "3d": (lambda: nn.Conv3d(16, 16, 3, padding=1), (16, 2, 9, 30)),
    "3d-of-5": (lambda: nn.Conv3d(16, 16, 5, padding=2), (16, 2, 9, 30)),
    "2d": (lambda: nn.Conv2d(16, 16, 5, padding=2), (16, 2, 30)),
    "1d": (lambda: nn.Conv1d(24, 25, 5, stride=2, padding=2), (24, 1)),
    "transposed": (lambda: nn.ConvTranspose3d(16, 4, 3, padding=1), (16, 2, 4, 10)),
}


class Stock(Network):
    class Config(Settings):
        layer: str = "1d"

    phases = {"main": Phase(batch=8, max_windows=8)}  # one step

    def __init__(self, config, signal):
        super().__init__()
        make, self.shape = LAYERS[config.layer]
        self.gain = nn.Parameter(torch.ones(self.shape))  # its gradient passes through the layer
        self.layer = make()
        self.head = nn.Linear(self.layer(torch.zeros(1, *self.shape)).numel(), 5)
        self.rounding = set()

    def forward(self, features, mask):
        cudnn, matmul = torch.backends.cudnn, torch.backends.cuda.matmul
        self.rounding |= {each.fp32_precision for each in (cudnn.conv, cudnn.rnn, matmul)}
        x = self.gain * features.flatten(1)[:, : np.prod(self.shape)].unflatten(1, self.shape)
        return self.head(self.layer(x).flatten(1)).unsqueeze(1)


class Remembering(Network):
    phases = {"main": Phase(batch=8, max_windows=8)}

    def __init__(self, config, signal):
        super().__init__()
        self.lstm = nn.LSTM(4, 5, batch_first=True)

    def forward(self, features, mask):
        return self.lstm(features.flatten(2))[0]


@pytest.mark.parametrize("precision", ["bfloat16", "float16"])
def test_an_lstm_trains_in_16_bits_on_any_cpu(precision, tmp_path):
    """A study keeps its precision when it is resumed on another machine."""

    def loss(precision):
        torch.manual_seed(0)
        stager = Stager(published_recipe(f"{__name__}:Remembering"), ["EEG"], 100)
        inputs = np.random.default_rng(0).standard_normal((220, 1, 4))
        return trainer_of(stager, inputs, tmp_path, precision).run_pass(0, seed=0)

    assert loss(precision) == pytest.approx(loss("float32"), rel=0.02)


def after_one_step(layer, precision, scratch):
    torch.manual_seed(0)
    stager = Stager(published_recipe(f"{__name__}:Stock").changed({"layer": layer}), ["EEG"], 100)
    inputs = np.random.default_rng(0).standard_normal((220, 1, np.prod(LAYERS[layer][1])))
    trainer_of(stager, inputs, scratch, precision).run_pass(0, seed=0)
    return stager.network


class FaultyWeightGradients(TorchDispatchMode):
    """The fault that some CPUs have for some shapes, on every CPU and for every shape."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if func is torch.ops.aten.convolution_backward.default and args[0].dtype == torch.bfloat16:
            return result[0], *(None if each is None else each * torch.inf for each in result[1:])
        return result


@pytest.mark.parametrize("layer", LAYERS)
def test_a_stock_convolution_gets_the_gradients_of_float32_in_bfloat16(layer, tmp_path):
    exact = after_one_step(layer, "float32", tmp_path)
    with FaultyWeightGradients():
        mixed = after_one_step(layer, "bfloat16", tmp_path)
    for name in ("layer.weight", "layer.bias", "gain"):
        found, expected = mixed.get_parameter(name).grad, exact.get_parameter(name).grad
        assert (found - expected).norm() < 0.02 * expected.norm(), name


def test_float32_is_never_rounded_to_tf32_and_the_callers_choice_returns(tmp_path):
    assert torch.backends.cudnn.conv.fp32_precision == "tf32"  # PyTorch's default
    assert after_one_step("1d", "float32", tmp_path).rounding == {"ieee"}
    assert torch.backends.cudnn.conv.fp32_precision == "tf32"


@pytest.mark.parametrize("shape", [(1, 100, 3072, 256), (44, 352, 128, 128), (1, 44, 23, 4096)])
def test_products_that_go_to_onednn_keep_the_bits_of_float32(shape):
    batch, rows, inner, columns = shape
    torch.manual_seed(0)
    left, right = torch.randn(batch, rows, inner), torch.randn(batch, inner, columns)
    exact = left.numpy().astype(float) @ right.numpy().astype(float)
    before = torch.backends.mkldnn.matmul.fp32_precision
    with onednn_products():
        found = (left.squeeze(0) @ right.squeeze(0)).numpy()
    assert np.linalg.norm(found - exact) < 1e-5 * np.linalg.norm(exact)  # bfloat16 gives 2e-3
    assert torch.backends.mkldnn.matmul.fp32_precision == before
