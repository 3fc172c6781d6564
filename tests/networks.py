"""Networks that train in a fraction of a second, for tests of what surrounds the training."""

import os
import time

import torch
from torch import nn

from somnobench_models import Network, Phase, Settings, View, Window


class Bands(Network):
    """A small network on band entropies."""

    class Config(Settings):
        width: int = 16
        hidden: bool = True
        context: bool = True
        dropout: float = 0.1
        fault: str = "none"  # "raise", "nan" or "die"
        pause: float = 0  # seconds in each training step

    view = View(kind="entropy", standardize=True)
    phases = {"main": Phase(passes=3, batch=64, lr=2e-2, schedule="one-cycle")}

    def __init__(self, config, signal):
        super().__init__()
        self.config = config
        size = torch.Size(signal.shape).numel()
        layers = [nn.Linear(size, config.width), nn.ReLU()] if config.hidden else []
        self.encoder = nn.Sequential(nn.Flatten(), *layers, nn.Dropout(config.dropout))
        self.window = Window(3, target=1) if config.context else Window()
        self.head = nn.Linear(self.window.length * (config.width if config.hidden else size), 5)

    def forward(self, features, mask):
        if self.training:
            time.sleep(self.config.pause)
            if self.config.fault == "raise":
                raise RuntimeError("this network is broken on purpose")
            if self.config.fault == "die":
                os._exit(1)
        scores = self.head(features.flatten(1)).unsqueeze(1)
        return scores * torch.nan if self.config.fault == "nan" else scores
