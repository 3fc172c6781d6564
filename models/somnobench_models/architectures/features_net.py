"""A small sequence network on the features of each epoch."""

import math
from typing import Annotated

import torch
from pydantic import Field, NonNegativeFloat, PositiveInt
from torch import Tensor, nn

from somnobench_models.blocks.features import Neighbourhood, Noise, Squash
from somnobench_models.blocks.layers import Dropout
from somnobench_models.blocks.recurrent import Bidirectional
from somnobench_models.network import Input, Network, Window
from somnobench_models.settings import DropRate, Phase, Settings, View
from somnobench_models.stages import N_STAGES


class FeaturesNet(Network):
    """A layer on each epoch's features, then convolutions and a Bi-LSTM along the night."""

    class Config(Settings):
        """
        convolution, lstm: the residual convolutions across epochs, and the Bi-LSTM.
        width: of the embedding and the convolutions.
        depth: convolutions.
        hidden: units in each direction.
        context: epochs in a window.
        dropout: after the embedding and each of those.
        offset_noise: in training, the deviation of a shift of each column for a whole window, as
          between sleepers.
        input_noise: the same, drawn for each epoch.
        """

        convolution: bool = True
        lstm: bool = True
        width: PositiveInt = 64
        depth: Annotated[int, Field(ge=1, le=10)] = 1  # convolutions; each reaches twice as far
        hidden: PositiveInt = 32
        context: PositiveInt = 64
        dropout: DropRate = 0.125
        input_noise: NonNegativeFloat = 0  # drawn for each epoch
        offset_noise: NonNegativeFloat = 0.25  # drawn for each window, as if of another sleeper

    needs = "one or more channels, as spectral features, or a table of features"
    view = View(kind="features", trim_wake=True, standardize=True, night_scale=True, clock=True)
    phases = {
        "main": Phase(
            passes=6,
            batch=16,
            optimizer="adamw",
            lr=0.012,
            weight_decay=0.01,
            schedule="one-cycle",
            smoothing=0.05,
            class_weights="sqrt",
            # Windows begin anywhere, so a small cohort gets as many steps as a large one.
            stride=1,
            max_windows=1024,
        )
    }
    sizes = {"small": {"width": 32, "hidden": 16, "context": 16, "max_windows": 512}}
    variants = {
        "full": {},
        "no-convolution": {"convolution": False},
        "no-lstm": {"lstm": False},
        "single-epoch": {"convolution": False, "lstm": False},
        "no-night-scale": {"view.night_scale": False},
        "no-clock": {"view.clock": False},
        "no-noise": {"input_noise": 0, "offset_noise": 0},
    }

    def __init__(self, config: Config, signal: Input) -> None:
        super().__init__()
        self.window = Window(config.context, stride=max(1, config.context // 2))
        self.encoder = Squash()
        self.noise = Noise(config.offset_noise, config.input_noise)
        width = config.width
        self.embedding = nn.Sequential(
            nn.Linear(math.prod(signal.shape), width), nn.ReLU(), Dropout(config.dropout)
        )
        depth = config.depth if config.convolution else 0
        self.convolutions = nn.ModuleList(
            Neighbourhood(width, 2**level, config.dropout) for level in range(depth)
        )
        self.lstm = None
        if config.lstm:
            self.lstm = Bidirectional("lstm", width, config.hidden, dropout=config.dropout)
            width += 2 * config.hidden
        self.head = nn.Linear(width, N_STAGES)

    def forward(self, features: Tensor, mask: Tensor) -> Tensor:
        x = self.embedding(self.noise(features))  # (batch, length, width)
        for convolution in self.convolutions:
            x = convolution(x, mask)
        if self.lstm is not None:
            x = torch.cat([x, self.lstm(x, mask)], -1)
        return self.head(x)
