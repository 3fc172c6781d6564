"""Chambon et al. (2018): a spatial filter and two convolutions that all channels share."""

import math

from pydantic import NonNegativeInt, PositiveInt
from torch import Tensor, nn

from somnobench_models.blocks.layers import Conv, Dropout, MaxPool, output_shape, pooled
from somnobench_models.errors import UnsuitableData
from somnobench_models.network import Input, Network, Window
from somnobench_models.settings import DropRate, Phase, Settings, View
from somnobench_models.stages import EPOCH_SECONDS, N_STAGES


class _Encoder(nn.Module):
    def __init__(self, channels: int, sfreq: float, width: int) -> None:
        super().__init__()
        kernel, pool = math.ceil(sfreq / 2), math.ceil(sfreq / 8)
        if EPOCH_SECONDS * sfreq < pool**2:
            raise UnsuitableData(
                f"chambon needs a rate of at most 1920 Hz, got {sfreq:g}. Set view.sfreq=128."
            )
        self.spatial = nn.Linear(channels, channels) if channels > 1 else nn.Identity()
        self.temporal = nn.Sequential()
        for inputs in (1, width):  # 8 x 230, then 8 x 17
            conv = Conv(inputs, width, kernel, padding=kernel // 2, bias=True)
            self.temporal.extend([conv, MaxPool(pool, pool), nn.ReLU()])

    def forward(self, x: Tensor) -> Tensor:
        virtual = self.spatial(x.mT).mT  # channels x samples
        each_alone = virtual.flatten(0, 1).unsqueeze(1)
        conv, pool, *rest = self.temporal
        assert isinstance(conv, Conv) and isinstance(pool, MaxPool)
        y = pooled(each_alone, conv, pool)
        for layer in rest:
            y = layer(y)
        return y.reshape(len(x), -1)


class Chambon(Network):
    """A spatial filter and two convolutions, with one neighbouring epoch on each side."""

    class Config(Settings):
        """
        width: of both convolutions.
        neighbours: epochs on each side.
        dropout: before the linear layer.
        """

        width: PositiveInt = 8
        neighbours: NonNegativeInt = 1
        dropout: DropRate = 0.5

    view = View(lowpass=30, scale="epoch")
    phases = {"main": Phase(passes=10, batch=32, lr=1e-3, class_weights="balanced")}
    sizes = {
        "small": {
            "view.sfreq": 64,
            "passes": 6,
            "lr": 5e-3,
            "schedule": "one-cycle",
            "class_weights": "sqrt",
        }
    }

    def __init__(self, config: Config, signal: Input) -> None:
        super().__init__()
        self.encoder = _Encoder(len(signal.channels), signal.sfreq, config.width)
        (features,) = output_shape(self.encoder, signal.shape)
        length = 2 * config.neighbours + 1
        self.window = Window(length, target=config.neighbours)
        self.head = nn.Sequential(
            nn.Flatten(), Dropout(config.dropout), nn.Linear(length * features, N_STAGES)
        )

    def forward(self, features: Tensor, mask: Tensor) -> Tensor:
        return self.head(features).unsqueeze(1)
