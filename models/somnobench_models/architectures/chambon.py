"""Chambon et al. (2018): a spatial filter and two convolutions that all channels share."""

import math

from pydantic import NonNegativeInt, PositiveInt
from torch import Tensor, nn

from somnobench_models.network import Input, Network, Window
from somnobench_models.settings import DropRate, Phase, Settings, View
from somnobench_models.stages import N_STAGES


class Chambon(Network):
    """A spatial filter and two convolutions, with one neighbouring epoch on each side."""

    class Config(Settings):
        width: PositiveInt = 8
        neighbours: NonNegativeInt = 1
        dropout: DropRate = 0.5

    view = View(lowpass=30, scale="epoch")
    phases = {"main": Phase(passes=10, batch=32, lr=1e-3, class_weights="balanced")}
    sizes = {"small": {"view.sfreq": 64, "passes": 6, "lr": 5e-3, "schedule": "one-cycle", "class_weights": "sqrt"}}

    def __init__(self, config: Config, signal: Input) -> None:
        super().__init__()
        channels, samples = signal.shape
        kernel, pool = math.ceil(signal.sfreq / 2), math.ceil(signal.sfreq / 8)
        layers: list[nn.Module] = [nn.Conv1d(channels, channels, 1)] if channels > 1 else []
        layers.append(nn.Unflatten(1, (1, channels)))
        for width in (1, config.width):
            layers += [nn.Conv2d(width, config.width, (1, kernel), padding=(0, kernel // 2))]
            layers += [nn.MaxPool2d((1, pool)), nn.ReLU()]
            samples = (samples + 1 - kernel % 2) // pool
        self.encoder = nn.Sequential(*layers, nn.Flatten())
        length = 2 * config.neighbours + 1
        self.window = Window(length, target=config.neighbours)
        self.head = nn.Sequential(
            nn.Flatten(), nn.Dropout(config.dropout), nn.Linear(length * config.width * channels * samples, N_STAGES)
        )

    def forward(self, features: Tensor, mask: Tensor) -> Tensor:
        return self.head(features).unsqueeze(1)
