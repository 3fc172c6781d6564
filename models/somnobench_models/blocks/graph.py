"""The ST-GCN's blocks, over (batch, features, time, nodes)."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from somnobench_models.blocks.layers import Parallel
from somnobench_models.preprocessing.electrodes import adjacency


def physical_graph(channels: Sequence[str]) -> Tensor:
    """G_p = D^(-1/2) (A + I) D^(-1/2)"""
    links = adjacency(channels) + np.eye(len(channels))
    return torch.tensor(links / np.sqrt(np.outer(links.sum(0), links.sum(0))), dtype=torch.float32)


def pointwise(inputs: int, width: int) -> nn.Sequential:
    return nn.Sequential(nn.Conv2d(inputs, width, 1, bias=False), nn.BatchNorm2d(width))


def skip_path(inputs: int, width: int) -> nn.Module:
    return nn.Identity() if inputs == width else pointwise(inputs, width)


class DynamicGraph(nn.Module):
    """G_d, one per sample: > (batch, from node, to node)."""

    def __init__(self, inputs: int, steps: int, nodes: int) -> None:
        super().__init__()
        self.features, self.time = nn.Linear(inputs, 1, bias=False), nn.Linear(steps, 1, bias=False)
        self.links = nn.Sequential(nn.BatchNorm1d(nodes), nn.Linear(nodes, nodes**2), nn.Unflatten(1, (nodes, nodes)))

    def forward(self, x: Tensor) -> Tensor:
        summary = self.time(self.features(x.permute(0, 3, 2, 1)).squeeze(3)).squeeze(2)
        return functional.normalize(self.links(summary), dim=1)


class GraphBlock(nn.Module):
    """G_d X W_d + phi (G_p + G_m) X W_s, with a residual."""

    physical: Tensor

    def __init__(
        self,
        inputs: int,
        width: int,
        steps: int,
        channels: Sequence[str],
        static: bool = True,
        learned: bool = True,
        dynamic: bool = True,
        phi: float = 1,
    ) -> None:
        super().__init__()
        nodes, self.phi = len(channels), phi
        self.register_buffer("physical", physical_graph(channels))
        self.learned = nn.Parameter(torch.zeros(nodes, nodes)) if static and learned else None
        self.dynamic = DynamicGraph(inputs, steps, nodes) if dynamic else None
        self.static = static
        self.weights = nn.Conv2d(inputs * (static + dynamic), width, 1, bias=False)  # W_s and W_d side by side
        self.norm, self.skip = nn.BatchNorm2d(width), skip_path(inputs, width)

    def forward(self, x: Tensor) -> Tensor:
        spread = []
        if self.static:
            spread.append(x @ (self.phi * (self.physical if self.learned is None else self.physical + self.learned)))
        if self.dynamic:
            spread.append(x @ self.dynamic(x).unsqueeze(1))
        return (self.norm(self.weights(torch.cat(spread, 1))) + self.skip(x)).relu()


class TemporalBlock(nn.Module):
    """Four dilated paths, a pooled one, a pointwise one and a residual."""

    def __init__(self, width: int) -> None:
        super().__init__()
        part = width // 6
        middles: list[nn.Module] = [
            nn.Conv2d(part, part, (3, 1), padding=(dilation, 0), dilation=(dilation, 1), bias=False)
            for dilation in (1, 2, 3, 4)
        ]
        middles.append(nn.MaxPool2d((3, 1), 1, (1, 0)))
        paths = [nn.Sequential(pointwise(width, part), nn.ReLU(), middle, nn.BatchNorm2d(part)) for middle in middles]
        self.paths = Parallel(*paths, pointwise(width, width - 5 * part))

    def forward(self, x: Tensor) -> Tensor:
        return (self.paths(x) + x).relu()


class InterTemporalAttention(nn.Module):
    """A gate over time times a gate over nodes, with a residual."""

    def __init__(self, width: int) -> None:
        super().__init__()
        hidden = max(1, width // 4)
        self.shared = nn.Sequential(pointwise(width, hidden), nn.SiLU())
        self.time, self.nodes = nn.Conv2d(hidden, width, 1), nn.Conv2d(hidden, width, 1)
        self.norm = nn.BatchNorm2d(width)

    def forward(self, x: Tensor) -> Tensor:
        pooled = torch.cat([x.amax(3), x.amax(2)], 2).unsqueeze(3)  # features x (time + nodes) x 1
        time, nodes = self.shared(pooled).split(x.shape[2:], 2)
        return functional.silu(self.norm(x * self.time(time).sigmoid() * self.nodes(nodes).sigmoid().mT) + x)
