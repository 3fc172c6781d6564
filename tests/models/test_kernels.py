"""Each fast path against the plain computation, in values and in gradients."""

import copy

import pytest
import torch
from torch import nn
from torch.nn import functional

from somnobench.training.warm_start import _use_stored_statistics
from somnobench_models.architectures import ARCHITECTURES
from somnobench_models.battery import CHANNELS
from somnobench_models.blocks import first_layer
from somnobench_models.blocks.attention import MultiHeadAttention, attend
from somnobench_models.blocks.graph import InterTemporalAttention, TemporalBlock
from somnobench_models.blocks.kernels import plain_kernels, unrolled_lstm
from somnobench_models.blocks.layers import (
    GELU,
    AveragePool,
    Conv,
    Conv3d,
    ConvUnit,
    Dropout,
    MaxPool,
    Mish,
    Norm,
    pooled,
)
from somnobench_models.blocks.pyramid import TFEB
from somnobench_models.blocks.recurrent import Bidirectional, Recurrent
from somnobench_models.blocks.sinc import SFEB
from somnobench_models.blocks.streams import _Pool
from somnobench_models.recipe import published_recipe
from somnobench_models.stager import Stager

NETWORKS = [name for name in ARCHITECTURES if name != "features-gbt"]


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def assert_same(module, plain, shape, input_gradient=True):
    module.double()
    x = (3 * torch.randn(shape, dtype=torch.float64)).requires_grad_(input_gradient)
    found, expected = module(x), plain(x)
    torch.testing.assert_close(found, expected)
    leaves = [tensor for tensor in (x, *module.parameters()) if tensor.requires_grad]
    direction = torch.randn_like(expected)

    def gradients(y):
        return torch.autograd.grad(y, leaves, direction, materialize_grads=True)

    torch.testing.assert_close(gradients(found), gradients(expected))


@pytest.mark.parametrize("input_gradient", [False, True])
@pytest.mark.parametrize(
    ("inputs", "width", "kernel", "stride", "dilation", "length", "padding", "margins"),
    [
        (1, 128, 50, 6, 1, 3000, "same", (22, 22)),
        (1, 8, 50, 1, 1, 301, 25, (25, 25)),
        (3, 16, 25, 6, 1, 200, "same", (11, 12)),
        (2, 4, 400, 50, 1, 330, 200, (200, 200)),
        (4, 4, 4, 8, 1, 63, 0, (0, 0)),
        (8, 8, 7, 2, 1, 20, 0, (0, 0)),
        (16, 12, 8, 1, 1, 33, "same", (3, 4)),
        (4, 4, 3, 1, 18, 10, "same", (18, 18)),
        (64, 128, 8, 1, 1, 63, "same", (3, 4)),
        (64, 64, 8, 1, 1, 251, 4, (4, 4)),
        (72, 64, 7, 1, 1, 31, 3, (3, 3)),
        (64, 64, 6, 1, 1, 2, "same", (2, 3)),
        (64, 64, 16, 1, 1, 41, 0, (0, 0)),
        (30, 90, 7, 1, 1, 80, "causal", (6, 0)),
        (8, 8, 50, 1, 1, 230, 25, (25, 25)),
        (2, 3, 33, 1, 1, 5, "same", (16, 16)),
    ],
)
def test_convolution(
    inputs, width, kernel, stride, dilation, length, padding, margins, input_gradient
):
    conv = Conv(inputs, width, kernel, stride, padding, dilation, bias=True)

    def plain(x):
        padded = functional.pad(x, margins)
        return functional.conv1d(padded, conv.weight, conv.bias, stride, dilation=dilation)

    assert_same(conv, plain, (2, inputs, length), input_gradient)


@pytest.mark.parametrize(
    ("module", "plain"),
    [
        (Mish(), functional.mish),
        (GELU(), functional.gelu),
        (AveragePool(10), lambda x: functional.avg_pool1d(x, 10, ceil_mode=True)),
        (MaxPool(8, 2, 4), lambda x: functional.max_pool1d(x, 8, 2, 4)),
        (
            MaxPool(8),
            lambda x: functional.max_pool1d(functional.pad(x, (1, 2), value=-torch.inf), 8),
        ),
        (Norm(5), lambda x: functional.batch_norm(x, None, None, training=True)),
    ],
)
def test_layers_without_weights(module, plain):
    assert_same(module.requires_grad_(False), plain, (3, 5, 2501))


def test_mish_is_finite_far_from_zero():
    x = torch.tensor([[-1e4, -90.0, 90.0, 1e4]], requires_grad=True)
    y = Mish()(x)
    torch.testing.assert_close(y, x.relu())
    assert torch.autograd.grad(y.sum(), x)[0].tolist() == [[0, 0, 1, 1]]


@pytest.mark.parametrize("activation", [nn.ReLU, nn.GELU])
def test_pooling_acts_as_if_after_the_activation(activation):
    unit = ConvUnit(Conv(2, 4, 5), activation, MaxPool(4))

    def plain(x):
        activated = activation()(unit.norm(unit.conv(x)))
        return functional.max_pool1d(activated, 4)

    assert_same(unit, plain, (3, 2, 40))


def test_a_convolution_by_tiles_adds_up_the_parts_of_a_large_batch():
    conv = Conv(32, 64, 7)
    assert_same(conv, lambda x: functional.conv1d(x, conv.weight, padding=3), (35, 32, 610))


def forbid_calls(layer):
    layer.forward = lambda x: pytest.fail("the layers ran one by one")


@pytest.mark.parametrize("momentum", [0.1, None])
@pytest.mark.parametrize(
    ("inputs", "width", "kernel", "stride", "pool", "length"),
    [
        (1, 64, 50, 6, MaxPool(8), 3000),
        (3, 32, 9, 2, MaxPool(8, 4, 4), 101),
        (2, 8, 3, 5, MaxPool(4), 64),
        (1, 32, 32, 4, MaxPool(8), 10),
    ],
)
def test_a_first_layer_in_one_step(
    inputs, width, kernel, stride, pool, length, momentum, monkeypatch
):
    monkeypatch.setattr(first_layer, "CACHED_VALUES", 70_000)  # several parts, the last one short
    unit = ConvUnit(Conv(inputs, width, kernel, stride), pool=pool)
    nn.init.normal_(unit.norm.weight)  # a negative gain makes the pool choose the least
    nn.init.normal_(unit.norm.bias)
    unit.norm.momentum = momentum
    twin = copy.deepcopy(unit).double()
    forbid_calls(unit.conv)

    def plain(x):
        with plain_kernels():
            return torch.func.functional_call(twin, dict(unit.named_parameters()), x)

    for _ in range(2):
        assert_same(unit, plain, (5, inputs, length), input_gradient=False)
    torch.testing.assert_close(unit.state_dict(), twin.state_dict())


def test_a_pooled_convolution_without_a_norm():
    conv, pool = Conv(1, 8, 50, padding=25, bias=True), MaxPool(13, 13)
    forbid_calls(conv)
    unit = nn.ModuleList([conv])
    unit.forward = lambda x: pooled(x, conv, pool)

    def plain(x):
        return functional.max_pool1d(functional.conv1d(x, conv.weight, conv.bias, padding=25), 13)

    assert_same(unit, plain, (9, 1, 3000), input_gradient=False)


def test_a_folded_norm_finds_the_variance_of_a_filter_that_rejects_a_large_offset():
    unit = ConvUnit(Conv(1, 64, 50, 6, padding=0), pool=MaxPool(8))
    unit.conv.weight.data -= unit.conv.weight.data.mean(2, keepdim=True)
    unit.norm.momentum = 1
    x = torch.randn(4, 1, 600) + 1000 * torch.randn(4, 1, 1)
    unit(x)
    expected = functional.conv1d(x.double(), unit.conv.weight.double(), stride=6).var((0, 2))
    torch.testing.assert_close(unit.norm.running_var, expected.float())


def test_a_first_layer_runs_the_hook_that_freezes_its_norm():
    unit = ConvUnit(Conv(1, 8, 5), pool=MaxPool(4))
    unit.norm.register_forward_pre_hook(_use_stored_statistics)
    unit(torch.randn(3, 1, 40))
    assert unit.norm.running_var.tolist() == [1] * 8


@pytest.mark.parametrize("rate", [0.1, 0.5])
def test_dropout_drops_its_share_independently_and_keeps_the_mean(rate):
    x = torch.ones(63, 129, 127).mT
    y = Dropout(rate)(x)
    dropped = (y == 0).mT.flatten().float()
    assert y.max().item() == pytest.approx(1 / (1 - rate), rel=1e-4)
    # Up to eight neighbours share one random number.
    by_place = dropped[: len(dropped) // 8 * 8].view(-1, 8).mean(0)
    assert by_place.tolist() == pytest.approx([rate] * 8, abs=0.005)
    both_neighbours = (dropped[1:] * dropped[:-1]).mean()
    assert both_neighbours.item() == pytest.approx(rate**2, abs=0.002)
    assert torch.equal(Dropout(rate).eval()(x), x)


@pytest.mark.parametrize("tokens", [9, 40])
def test_attention_in_bfloat16(tokens):
    query, key, value = torch.randn(3, 2, tokens, 16)
    mask = torch.arange(tokens) < torch.tensor([[tokens], [4]])
    found = attend(query.bfloat16(), key.bfloat16(), value.bfloat16(), 2, mask)
    torch.testing.assert_close(found.float(), attend(query, key, value, 2, mask), atol=0.03, rtol=0)


@pytest.mark.parametrize("keys", [1, 5])
def test_multi_head_attention_is_pytorchs(keys):
    ours, theirs = MultiHeadAttention(8, 2), nn.MultiheadAttention(8, 2, batch_first=True)
    theirs.in_proj_weight.data = torch.cat([ours.query.weight, ours.key.weight, ours.value.weight])
    theirs.in_proj_bias.data = torch.cat([ours.query.bias, torch.randn(8), ours.value.bias])
    theirs.out_proj.load_state_dict(ours.output.state_dict())
    x, source = torch.randn(2, 3, 8), torch.randn(2, keys, 8)
    torch.testing.assert_close(ours(x, source), theirs(x, source, source)[0])


def test_three_dimensional_pool():
    assert_same(_Pool(), lambda x: functional.avg_pool3d(x, (1, 2, 2)), (2, 3, 1, 9, 25))
    assert_same(_Pool(), lambda x: functional.avg_pool3d(x, 2), (2, 3, 7, 4, 8))


def test_temporal_block_is_its_separate_paths():
    block = TemporalBlock(14, steps=6)

    def plain(x):
        *dilated, pooled, direct = block.first(x).permute(0, 3, 1, 2).split([2, 2, 2, 2, 2, 4], 1)
        paths = []
        for dilation, part, weight in zip((1, 2, 3, 4), dilated, block.weight, strict=True):
            spacing = {"padding": (0, dilation), "dilation": (1, dilation)}
            paths.append(functional.conv2d(part.relu(), weight.unsqueeze(2), **spacing))
        paths.append(functional.max_pool2d(pooled.relu(), (1, 3), stride=1, padding=(0, 1)))
        joined = torch.cat(paths, 1)
        norm = block.norm
        normed = functional.batch_norm(joined, None, None, norm.weight, norm.bias, training=True)
        return (torch.cat([normed, direct], 1).permute(0, 2, 3, 1) + x).relu()

    assert_same(block, plain, (3, 2, 6, 14))


def test_inter_temporal_attention_pools_maxima():
    block = InterTemporalAttention(8)

    def plain(x):
        hidden = block.shared(torch.cat([x.amax(2), x.amax(1)], 1))
        node_gate = block.nodes(hidden[:, :3]).sigmoid()
        time_gate = block.time(hidden[:, 3:]).sigmoid()
        gated = torch.einsum("bvtc,bvc,btc->bvtc", x, node_gate, time_gate)
        return functional.silu(block.norm(gated) + x)

    assert_same(block, plain, (4, 3, 5, 8))


def test_pyramid_may_average_before_its_last_recalibration():
    tfeb = TFEB(1, 4, 2, 1, tokens=1)
    *body, _, recalibration = tfeb

    def plain(x):
        return recalibration(nn.Sequential(*body)(x)).mean(-1, keepdim=True)

    assert_same(tfeb, plain, (2, 1, 101))


def test_log_variance():
    sfeb = SFEB(1, 100, filters=1, maps=2, width=3, windows=4, stride=1)
    x = torch.randn(2, 1, 203)
    mixed = []
    sfeb.mix.register_forward_hook(lambda module, inputs, output: mixed.append(output))
    found = sfeb(x)
    expected = mixed[0][..., :200].unflatten(-1, (4, 50)).var(-1, correction=0).log()
    torch.testing.assert_close(found, expected)
    gradient = torch.autograd.grad(found.sum(), mixed, retain_graph=True)
    torch.testing.assert_close(gradient, torch.autograd.grad(expected.sum(), mixed))


@pytest.mark.parametrize(("cell", "kind"), [("gru", nn.GRU), ("lstm", nn.LSTM)])
def test_bidirectional_layers_equal_packed_sequences(cell, kind):
    ours, theirs = Bidirectional(cell, 3, 4), kind(3, 4, batch_first=True, bidirectional=True)
    back = {f"{name}_reverse": value for name, value in ours.back.layers[0].state_dict().items()}
    theirs.load_state_dict(ours.ahead.layers[0].state_dict() | back)
    x, lengths = torch.randn(3, 6, 3), torch.tensor([6, 4, 1])
    mask = torch.arange(6) < lengths.unsqueeze(1)
    packed, _ = theirs(nn.utils.rnn.pack_padded_sequence(x, lengths, batch_first=True))
    expected, _ = nn.utils.rnn.pad_packed_sequence(packed, batch_first=True)
    torch.testing.assert_close(ours(x, mask)[mask], expected[mask])


@pytest.mark.parametrize("length", [1, 7])
def test_the_unrolled_lstm_is_pytorchs(length):
    lstm = nn.LSTM(3, 4, batch_first=True)
    lstm.forward = lambda x: unrolled_lstm(lstm, x)[0]
    assert_same(lstm, lambda x: nn.LSTM.forward(lstm, x)[0], (2, length, 3))
    x, state = torch.randn(2, length, 3).double(), tuple(torch.randn(2, 1, 2, 4).double())
    torch.testing.assert_close(unrolled_lstm(lstm, x, state), nn.LSTM.forward(lstm, x, state))


@pytest.mark.parametrize(
    ("make", "shape"),
    [
        (lambda: Conv(64, 64, 8), (4, 64, 63)),
        (lambda: Conv(8, 8, 50), (4, 8, 230)),
        (lambda: Recurrent("lstm", 1024, 8), (4, 9, 1024)),
    ],
)
def test_layers_in_bfloat16_are_close_to_float32(make, shape):
    layer, x = make(), torch.randn(shape).relu().requires_grad_()
    with plain_kernels():
        expected = layer(x)
    with torch.autocast("cpu", torch.bfloat16):
        found = layer(x).float()
    direction = torch.randn_like(expected)
    leaves = [x, *layer.parameters()]

    def with_gradients(y):
        return y, *torch.autograd.grad(y, leaves, direction)

    for ours, plain in zip(with_gradients(found), with_gradients(expected), strict=True):
        assert (ours - plain).norm() < 0.015 * plain.norm()


def test_ccrrsleepnets_gru_gives_the_last_output_of_a_full_run():
    recipe = published_recipe("ccrrsleepnet").changed({"size": "small"})
    encoder = Stager(recipe, ["EEG"], 100).network.encoder
    (gru,) = (module for module in encoder.modules() if isinstance(module, Bidirectional))
    inputs = gru.ahead.layers[0].input_size
    assert_same(gru, lambda x: Bidirectional.forward(gru, x.mT)[:, -1], (2, inputs, 10))


def scores_of(stager, x):
    features = stager.encode(x.flatten(0, 1)).unflatten(0, x.shape[:2])
    return stager.network(features, torch.ones(x.shape[:2], dtype=torch.bool)).float()


@pytest.mark.parametrize("name", NETWORKS)
def test_whole_networks_agree_with_plain_kernels_and_in_bfloat16(name):
    recipe = published_recipe(name).changed({"size": "small"})
    if name == "features-net":
        recipe = recipe.changed({"variant": "no-noise"})
    stager = Stager(recipe, CHANNELS, 100)
    for module in stager.modules():
        if isinstance(module, nn.Dropout):
            module.p = 0
    x = torch.randn(6, min(stager.network.window.length or 3, 5), *stager.signal.shape)
    twin = copy.deepcopy(stager)
    fast = scores_of(stager, x)
    with plain_kernels():
        plain = scores_of(twin, x)
    torch.testing.assert_close(fast, plain, atol=1e-4, rtol=1e-3)
    with torch.autocast("cpu", torch.bfloat16):
        mixed = scores_of(stager, x)
    assert (mixed - plain).norm() < 0.1 * plain.norm()
    mixed.square().sum().backward()
    assert all(p.grad.isfinite().all() for p in stager.parameters() if p.grad is not None)


@pytest.mark.parametrize(
    ("make", "shape"),
    [
        (lambda: Conv3d(16, 4, (3, 3, 1), padding=(1, 1, 0)), (2, 16, 2, 4, 10)),
        (lambda: Conv3d(1, 16, (3, 3, 5), (1, 1, 3), padding=1), (8, 1, 2, 9, 30)),
        (lambda: Conv(24, 25, 5, stride=2), (8, 24, 1)),
    ],
)
def test_weight_gradients_in_bfloat16_where_the_kernel_is_longer_than_the_input(make, shape):
    conv, x = make(), torch.randn(shape)
    (expected,) = torch.autograd.grad(conv(x).square().sum(), conv.weight)
    for _ in range(3):
        # This leaves NaN in freed memory, for a kernel that reads what it never wrote.
        for size in range(8, 20):
            torch.full((1 << size,), torch.nan)
        with torch.autocast("cpu", torch.bfloat16):
            y = conv(x)
        (found,) = torch.autograd.grad(y.float().square().sum(), conv.weight)
        assert (found - expected).norm() < 0.02 * expected.norm()
