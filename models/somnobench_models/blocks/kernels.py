"""Faster ways to compute common layers on a CPU. Other devices keep PyTorch's own kernels.

They take and give the usual shapes, but leave the channels last in memory, where oneDNN and batch
norm want them.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from somnobench_models.blocks.fourier import convolve_tiles, convolve_whole

FEW_CHANNELS = 8
_enabled = ContextVar("cpu_kernels", default=True)


def tuned(x: Tensor) -> bool:
    """Whether these kernels apply to `x`."""
    return x.is_cpu and _enabled.get()


@contextmanager
def plain_kernels() -> Iterator[None]:
    """Computes on the CPU as on any other device."""
    token = _enabled.set(False)
    try:
        yield
    finally:
        _enabled.reset(token)


def as_image(x: Tensor) -> Tensor:
    """(batch, channels, time) > a channels-last (batch, channels, 1, time).

    PyTorch has no such layout in 1-D.
    """
    return x.mT.contiguous().unsqueeze(1).permute(0, 3, 1, 2)


def from_image(x: Tensor) -> Tensor:
    return x.permute(0, 2, 3, 1).squeeze(1).mT


def add_bias(y: Tensor, bias: Tensor | None) -> Tensor:
    return y if bias is None else y + bias.to(y.dtype).unsqueeze(1)


def convolve(
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    stride: int,
    dilation: int,
    left: int,
    right: int,
) -> Tensor:
    width, inputs, kernel = weight.shape
    if torch.is_autocast_enabled("cpu"):  # before the copies below, which then move half the bytes
        x = x.to(torch.get_autocast_dtype("cpu"))
    # Spectra are for training only: they round twice as much, and the weights must first be
    # transformed, which takes a batch to repay.
    if stride == dilation == 1 and torch.is_grad_enabled():
        if min(inputs, width) >= 30 and max(inputs, width) >= 64 and 6 <= kernel <= 16:
            return add_bias(convolve_tiles(x, weight, left, right), bias)
        if inputs <= FEW_CHANNELS and kernel >= 32 and x.requires_grad:
            return add_bias(convolve_whole(x, weight, left, right), bias)
    if inputs <= FEW_CHANNELS and dilation == 1 and kernel > 1 and not x.requires_grad:
        return _as_product(x, weight, bias, stride, left, right)
    if left != right or x.shape[-1] <= left + right:  # see `Conv3d` for the second case
        x = functional.pad(x.mT, (0, 0, left, right)).mT
        left = 0
    image = functional.conv2d(
        as_image(x),
        weight.unsqueeze(2),
        bias,
        stride=(1, stride),
        padding=(0, left),
        dilation=(1, dilation),
    )
    return from_image(image)


def _as_product(
    x: Tensor, weight: Tensor, bias: Tensor | None, stride: int, left: int, right: int
) -> Tensor:
    """A convolution of few channels as one matrix product. The gradient of `x` would be slow.

    Each of its rows gives `group` consecutive outputs. Grouping widens a narrow product, and copies
    each sample into fewer rows.
    """
    width, inputs, kernel = weight.shape
    steps = (x.shape[-1] + left + right - kernel) // stride + 1
    group = max(1, min(128 // width, kernel // stride))
    rows = math.ceil(steps / group)
    hop = group * stride  # from one row to the next
    reach = (group - 1) * stride  # from a row's first kernel to its last
    span = kernel + reach  # the samples in a row
    filling = (rows - 1) * hop + span - left - x.shape[-1]
    padded = functional.pad(x.mT, (0, 0, left, filling))

    # Block j of the banded matrix holds the kernels, moved along by j strides.
    moved = functional.pad(weight, (reach, span - kernel)).unfold(2, span, stride).flip(2)
    banded = moved.permute(2, 0, 3, 1)  # (group, width, span, inputs)
    bias = None if bias is None else bias.repeat(group)
    patches = padded.flatten(1).unfold(1, span * inputs, hop * inputs).contiguous()
    y = functional.linear(patches, banded.reshape(group * width, -1), bias)
    y = y.reshape(len(x), -1, width)
    if rows * group > steps:
        y = y[:, :steps]
    return y.mT


def unrolled_lstm(
    layer: nn.LSTM, x: Tensor, state: tuple[Tensor, Tensor] | None = None
) -> tuple[Tensor, tuple[Tensor, Tensor]]:
    """`layer(x, state)`, with the inputs of all steps in one product."""
    input_weight, state_weight, input_bias, state_bias = layer.parameters()
    output, cell = (state[0][0], state[1][0]) if state else (None, torch.zeros(()))
    outputs = []
    for gates in functional.linear(x.transpose(0, 1), input_weight, input_bias + state_bias):
        if output is not None:
            gates = gates + functional.linear(output, state_weight)
        write, keep, new, read = gates.to(input_weight.dtype).chunk(4, 1)
        cell = keep.sigmoid() * cell + write.sigmoid() * new.tanh()
        output = read.sigmoid() * cell.tanh()
        outputs.append(output)
    return torch.stack(outputs, 1), (outputs[-1].unsqueeze(0), cell.unsqueeze(0))


def dropout(x: Tensor, rate: float) -> Tensor:
    """Cuts each 64-bit random number into four or eight, where PyTorch draws one for each value."""
    kind, levels = (torch.int8, 256) if (rate * 256).is_integer() else (torch.int16, 65536)
    dropped = min(round(rate * levels), levels - 1)
    count = x.numel()
    words = torch.empty(math.ceil(count * kind.itemsize / 8), dtype=torch.int64)
    draws = words.random_(-(2**63), None).view(kind)[:count]  # signed, so from -levels / 2
    kept = draws.ge_(dropped - levels // 2)
    mask = torch.empty_like(x)
    mask.as_strided((count,), (1,)).copy_(kept)  # in the order of memory, whatever the layout
    return x * mask.mul_(levels / (levels - dropped))


class FastMish(torch.autograd.Function):
    """Mish with one exponential in place of six slow functions.

    With s = sigmoid(-x), tanh(softplus(x)) is 2 / (1 + s^2) - 1.
    """

    @staticmethod
    def forward(context: Any, x: Tensor) -> Tensor:
        flat = x.contiguous().view(-1)
        y, slope = torch.empty_like(flat), torch.empty_like(flat)
        block = 1 << 15  # the intermediate values stay in the cache
        blocks = zip(flat.split(block), y.split(block), slope.split(block), strict=True)
        for part, y_part, slope_part in blocks:
            part = part.to(torch.promote_types(x.dtype, torch.float32))
            s = part.neg().sigmoid_()
            gate = s.square().add_(1).reciprocal_().mul_(2).sub_(1)
            y_part.copy_(part * gate)
            if context.needs_input_grad[0]:
                # The slope is gate + x * sigmoid(x) * (1 - gate^2).
                swish = part.addcmul(part, s, value=-1)
                slope_part.copy_(torch.ops.aten.tanh_backward(swish, gate).add_(gate))
        context.save_for_backward(slope.view(x.shape))
        return y.view(x.shape)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> Tensor:
        return context.saved_tensors[0] * gradient
