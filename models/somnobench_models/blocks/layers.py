"""Layers over (batch, channels, time), from which the convolutional blocks are made."""

from collections.abc import Callable
from typing import Literal

import torch
from torch import Tensor, nn
from torch.nn import functional

Activation = Callable[[], nn.Module]
Padding = int | Literal["same"]
Norm = nn.BatchNorm1d
Dropout = nn.Dropout


def margins(padding: Padding, length: int, span: int, stride: int) -> tuple[int, int]:
    """Samples added left and right. "same" gives ceil(length / stride) outputs, with an odd sample on the right."""
    if padding != "same":
        return padding, padding
    total = max(0, (-(-length // stride) - 1) * stride + span - length)
    return total // 2, total - total // 2


class Conv(nn.Conv1d):
    def __init__(
        self,
        inputs: int,
        width: int,
        kernel: int,
        stride: int = 1,
        padding: Padding = "same",
        dilation: int = 1,
        bias: bool = False,
    ) -> None:
        super().__init__(inputs, width, kernel, stride, dilation=dilation, bias=bias)
        self.margin, self.span = padding, dilation * (kernel - 1) + 1

    def forward(self, x: Tensor) -> Tensor:
        return super().forward(functional.pad(x, margins(self.margin, x.shape[-1], self.span, self.stride[0])))


class MaxPool(nn.Module):
    def __init__(self, kernel: int, stride: int | None = None, padding: Padding = "same") -> None:
        super().__init__()
        self.kernel, self.stride, self.margin = kernel, stride or kernel, padding

    def forward(self, x: Tensor) -> Tensor:
        x = functional.pad(x, margins(self.margin, x.shape[-1], self.kernel, self.stride), value=-torch.inf)
        return functional.max_pool1d(x, self.kernel, self.stride)


class AveragePool(nn.Module):
    """Means of `size` steps. A shorter last stretch is kept."""

    def __init__(self, size: int) -> None:
        super().__init__()
        self.size = size

    def forward(self, x: Tensor) -> Tensor:
        return functional.avg_pool1d(x, self.size, ceil_mode=True)


class ConvUnit(nn.Module):
    """Convolution, batch norm, activation and, if given, a max-pool."""

    def __init__(self, conv: Conv, activation: Activation = nn.ReLU, pool: MaxPool | None = None) -> None:
        super().__init__()
        self.conv, self.norm, self.activation = conv, Norm(conv.out_channels), activation()
        self.pool = pool or nn.Identity()

    def forward(self, x: Tensor) -> Tensor:
        return self.pool(self.activation(self.norm(self.conv(x))))


class Parallel(nn.ModuleList):
    """Gives each branch the same input, and joins their outputs along `axis`."""

    def __init__(self, *branches: nn.Module, axis: int = 1) -> None:
        super().__init__(branches)
        self.axis = axis

    def forward(self, x: Tensor) -> Tensor:
        return torch.cat([branch(x) for branch in self], self.axis)


class MeanOverTime(nn.Module):
    def forward(self, x: Tensor) -> Tensor:
        return x.mean(-1)


@torch.no_grad()
def output_shape(module: nn.Module, shape: tuple[int, ...]) -> tuple[int, ...]:
    """What a new `module` makes of one item of `shape`. It changes no statistics and draws no random numbers."""
    found = module.eval()(torch.zeros(1, *shape)).shape[1:]
    module.train()
    return tuple(found)


def initialize_convolutions(module: nn.Module, deviation: float | None = None) -> None:
    """Normal weights of this deviation, or else He's."""
    for layer in module.modules():
        if isinstance(layer, nn.Conv1d | nn.Conv2d | nn.Conv3d):
            nn.init.normal_(layer.weight, std=deviation or (2 / layer.weight[0].numel()) ** 0.5)
