"""U-Time (Perslev et al., 2019), with the current defaults of the authors' code."""

from typing import Annotated

import torch
from pydantic import Field, PositiveInt
from torch import Tensor, nn

from somnobench_models.blocks.layers import Conv, MaxPool, Norm
from somnobench_models.network import Input, Network, Window
from somnobench_models.settings import SHORT_TRAINING, Phase, Settings, View
from somnobench_models.stages import N_STAGES


def _convolutions(inputs: int, width: int, kernel: int, count: int, dilation: int = 1) -> nn.Module:
    layers: list[nn.Module] = []
    for _ in range(count):
        conv = Conv(inputs, width, kernel, dilation=dilation, bias=True)
        layers += [conv, nn.ELU(), Norm(width)]
        inputs = width
    return nn.Sequential(*layers)


class _Level(nn.Module):
    """One level of the U, with all those below it. The length is kept."""

    def __init__(self, config: "UTime.Config", inputs: int, level: int) -> None:
        super().__init__()
        self.width = int(config.width * 2 ** (level + 0.5))  # 22, 45, 90, 181
        self.size = config.pools[level]
        self.down = _convolutions(inputs, self.width, config.kernel, config.depth, config.dilation)
        self.pool = MaxPool(self.size)
        below = int(config.width * 2 ** (level + 1.5))
        if level + 1 < len(config.pools):
            self.below: nn.Module = _Level(config, self.width, level + 1)
        else:
            self.below = _convolutions(self.width, below, config.kernel, config.depth)
        self.up = _convolutions(below, self.width, self.size, 1)
        self.join = _convolutions(2 * self.width, self.width, config.kernel, config.depth)

    def forward(self, x: Tensor) -> Tensor:
        skip = self.down(x)
        below = self.below(self.pool(skip))
        risen = below.mT.repeat_interleave(self.size, 1).mT
        length = x.shape[2]
        margin = (risen.shape[2] - length) // 2  # the pool's padding
        risen = self.up(risen.narrow(2, margin, length))
        return self.join(torch.cat([skip, risen], 1))


class UTime(Network):
    """A U-Net over 35 epochs as one signal, averaged within each epoch."""

    class Config(Settings):
        """
        width: times the root of 2 at the top level, and doubled at each level below.
        pools: one per level.
        depth, kernel: convolutions in each block, and their length.
        dilation: of the convolutions on the way down.
        dense: outputs per sample.
        context: epochs.
        """

        width: PositiveInt = 16  # the top level has this many maps times the root of 2
        depth: PositiveInt = 2
        kernel: PositiveInt = 5
        dilation: PositiveInt = 2  # on the way down
        pools: Annotated[tuple[PositiveInt, ...], Field(min_length=1)] = (10, 8, 6, 4)
        dense: PositiveInt = 7
        context: PositiveInt = 35

    view = View(sfreq=128, scale="recording")
    phases = {
        "main": Phase(
            passes=2000,
            batch=12,
            patience=80,
            lr=5e-6,
            sampling="balanced",
            noise=0.2,
            warp=0.2,
            erase=0.2,
        )
    }
    sizes = {
        "small": {
            **SHORT_TRAINING,
            "view.sfreq": 32,
            "passes": 8,
            "batch": 4,
            "lr": 1e-2,
            "clip": 1,
            "sampling": "natural",
            "noise": 0,
            "warp": 0,
            "erase": 0,
            "width": 12,
            "depth": 1,
            "kernel": 9,
            "dilation": 1,
            "pools": (10, 12),
            "dense": 32,
            "context": 4,
        },
        "short": {"lr": 1e-3},
    }

    def __init__(self, config: Config, signal: Input) -> None:
        super().__init__()
        self.window = Window(config.context)
        u = _Level(config, len(signal.channels), 0)
        self.samples = nn.Sequential(u, Conv(u.width, config.dense, 1, bias=True), nn.Tanh())
        self.head = nn.Sequential(
            nn.Linear(config.dense, N_STAGES), nn.ELU(), nn.Linear(N_STAGES, N_STAGES)
        )

    def forward(self, features: Tensor, mask: Tensor) -> Tensor:
        x = features * mask[..., None, None]  # padding is silence
        x = self.samples(x.transpose(1, 2).flatten(2))  # 7 x 134400
        by_epoch = x.mT.unflatten(1, (mask.shape[1], -1))  # 35 x 3840 x 7
        return self.head(by_epoch.mean(2))
