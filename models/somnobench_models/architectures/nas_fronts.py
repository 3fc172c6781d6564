"""The front ends of the composable network."""

import math
from itertools import pairwise
from typing import Literal

import torch
from torch import Tensor, nn

from somnobench_models.blocks.attention import TSFFM
from somnobench_models.blocks.features import Squash
from somnobench_models.blocks.filterbank import FilterBank
from somnobench_models.blocks.gabor import GaborPowers
from somnobench_models.blocks.graph import GraphBlock
from somnobench_models.blocks.layers import Conv, ConvUnit, MaxPool, Parallel
from somnobench_models.blocks.levels import ELUUnit, GatedBlock, ZeroPaddedPool
from somnobench_models.blocks.multiscale import MSCNN
from somnobench_models.blocks.pyramid import TFEB
from somnobench_models.blocks.sinc import SFEB
from somnobench_models.blocks.streams import (
    frequency_stream,
    temporal_stream,
    time_frequency_stream,
)
from somnobench_models.errors import InputError, UnsuitableData
from somnobench_models.network import Input

Front = Literal[
    "two-scale",
    "pyramid",
    "sinc",
    "fusion",
    "bands",
    "graph",
    "gated",
    "halving",
    "filterbank",
    "gabor",
    "features",
]
TOKENS = 10  # per epoch, from the pyramid and the sinc filters
HEADS = 2
FILTERS = 20  # of the filter bank, for each channel
GABOR_FILTERS = 16
GABOR_TOKENS = 3
_VIEWS = {
    "features": ("features",),
    "bands": ("log-bands", "bands"),
    "graph": ("entropy",),
    "filterbank": ("spectrogram",),
}


def front_end(kind: Front, signal: Input, width: int, depth: int, dropout: float) -> nn.Module:
    """One epoch's view > (width, tokens). Features stay a row."""
    views = _VIEWS.get(kind, ("raw",))
    if signal.kind not in views:
        raise InputError(f"The front end {kind!r} needs view.kind={views[0]}, got {signal.kind!r}.")
    channels = len(signal.channels)
    stride = max(1, round(signal.sfreq / 8))

    def pyramid() -> nn.Module:
        half = width // 2
        tfeb = TFEB(channels, stem=half, growth=1, stride=stride, tokens=TOKENS)
        return nn.Sequential(tfeb, ConvUnit(Conv(half, width, 1)))

    def sinc() -> nn.Module:
        sfeb = SFEB(
            channels,
            signal.sfreq,
            filters=1,
            maps=width // 8,
            width=width,
            windows=TOKENS,
            stride=stride,
        )
        return nn.Sequential(sfeb, ConvUnit(Conv(width, width, 1)))

    match kind:
        case "two-scale":
            return MSCNN(channels, signal.sfreq, width, depth, dropout, overlap=False)
        case "pyramid":
            return pyramid()
        case "sinc":
            return sinc()
        case "fusion":
            return _Fusion(pyramid(), sinc(), width)
        case "bands":
            return _bands(channels, width)
        case "graph":
            if channels < 2:
                raise UnsuitableData(
                    f"The graph front end needs two or more channels, got {signal.channels[0]}."
                )
            return _Graph(signal, width, depth)
        case "gated":
            return _gated(channels, width, depth)
        case "halving":
            return _halving(channels, width, signal.shape[-1])
        case "filterbank":
            return _Filtered(signal, width)
        case "gabor":
            powers = channels * GABOR_FILTERS * 2
            return nn.Sequential(
                GaborPowers(signal.sfreq, GABOR_FILTERS, GABOR_TOKENS),
                nn.BatchNorm1d(powers),
                ConvUnit(Conv(powers, width, 1)),
            )
        case "features":
            return Squash()


def _gated(channels: int, width: int, units: int) -> nn.Module:
    """SleePyCo's first four blocks."""
    blocks = nn.Sequential(GatedBlock(channels, width // 4, units))
    for inputs, outputs in pairwise((width // 4, width // 2, width, width)):
        blocks.extend([ZeroPaddedPool(5), GatedBlock(inputs, outputs, units)])
    return blocks


def _halving(channels: int, width: int, samples: int) -> nn.Module:
    """U-Sleep's way down, until at most 30 steps are left. Each level is root 2 times as wide."""
    levels = max(1, math.ceil(math.log2(samples / 30)))
    widths = [max(4, round(width / 2 ** (above / 2))) for above in reversed(range(levels))]
    layers = nn.Sequential()
    for inputs, outputs in pairwise((channels, *widths)):
        layers.extend([ELUUnit(inputs, outputs, 9), MaxPool(2)])
    return layers


def _bands(channels: int, width: int) -> nn.Module:
    """3DSleepNet's streams. The time steps of all three are the tokens."""
    streams = (
        temporal_stream(channels, width // 8, "pdp", stride=15),
        time_frequency_stream(channels, width // 8, "pdp"),
        frequency_stream(channels, width // 4, "pdp"),
    )
    paths = []
    for stream in streams:
        features = math.prod(stream.shape[:-1])
        paths.append(nn.Sequential(stream, nn.Flatten(1, 3), ConvUnit(Conv(features, width, 1))))
    return Parallel(*paths, axis=2)


class _Fusion(nn.Module):
    def __init__(self, temporal: nn.Module, spectral: nn.Module, width: int) -> None:
        super().__init__()
        self.temporal = temporal
        self.spectral = spectral
        self.tsffm = TSFFM(width, width, width, HEADS)

    def forward(self, x: Tensor) -> Tensor:
        return self.tsffm(self.temporal(x).mT, self.spectral(x).mT).mT


class _Graph(nn.Module):
    """The channels are the tokens. Each has a learned offset, so that pooling tells them apart."""

    def __init__(self, signal: Input, width: int, depth: int) -> None:
        super().__init__()
        nodes, bands = signal.shape
        self.embed = nn.Linear(bands, width)
        self.offsets = nn.Parameter(torch.randn(nodes, width))
        blocks = [GraphBlock(width, width, 1, signal.channels) for _ in range(depth)]
        self.blocks = nn.Sequential(*blocks)

    def forward(self, x: Tensor) -> Tensor:
        x = (self.embed(x) + self.offsets).unsqueeze(2)  # nodes x one step x width
        return self.blocks(x).squeeze(2).mT


class _Filtered(nn.Module):
    """The frames of a spectrogram are the tokens."""

    def __init__(self, signal: Input, width: int) -> None:
        super().__init__()
        channels, _, bins = signal.shape
        self.bank = FilterBank(channels, bins, FILTERS)
        self.mix = ConvUnit(Conv(channels * FILTERS, width, 1))

    def forward(self, x: Tensor) -> Tensor:
        return self.mix(self.bank(x).mT)
