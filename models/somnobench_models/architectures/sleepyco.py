"""SleePyCo (Lee et al., 2024). Shapes are those of the published size."""

from typing import Annotated

import torch
from pydantic import Field, PositiveInt
from torch import Tensor, nn

from somnobench_models.blocks.attention import EncoderLayer, sinusoids
from somnobench_models.blocks.layers import time_mean
from somnobench_models.blocks.levels import GatedBlock, ZeroPaddedPool
from somnobench_models.losses import stage_loss
from somnobench_models.network import Input, Network, Window
from somnobench_models.settings import SHORT_TRAINING, Phase, Settings, View
from somnobench_models.stages import N_STAGES

POOL = 5
LEVELS = 3  # of the pyramid
Blocks = Annotated[tuple[PositiveInt, ...], Field(min_length=5, max_length=5)]


class _Backbone(nn.Module):
    """Five blocks. They read a window as one signal, so single epochs pass through unchanged."""

    def __init__(self, config: "SleePyCo.Config", channels: int) -> None:
        super().__init__()
        self.pool = ZeroPaddedPool(POOL)
        self.blocks = nn.ModuleList()
        for width, units in zip(config.widths, config.units, strict=True):
            self.blocks.append(GatedBlock(channels, width, units, config.recalibration))
            channels = width

    def forward(self, epochs: Tensor) -> Tensor:
        return epochs

    def levels(self, x: Tensor) -> list[Tensor]:
        """1 x 30000 > 64 x 30000, 128 x 6000, 192 x 1200, 256 x 240 and 256 x 48"""
        outputs: list[Tensor] = []
        # The trainer leaves a frozen encoder in evaluation mode.
        with torch.set_grad_enabled(self.training and torch.is_grad_enabled()):
            for block in self.blocks:
                x = block(self.pool(x) if outputs else x)
                outputs.append(x)
        return outputs


class _Classifier(nn.Module):
    """One level of the pyramid (batch, length, width) > logits (batch, 5)"""

    def __init__(self, config: "SleePyCo.Config") -> None:
        super().__init__()
        width = config.width
        self.embed = nn.Sequential(nn.Linear(width, width), nn.PReLU())
        self.layers = nn.ModuleList(
            EncoderLayer(width, config.heads, hidden=width, dropout=0, key_bias=True)
            for _ in range(config.layers)
        )
        self.states = nn.Sequential(nn.Linear(width, width), nn.Tanh())
        self.attention = nn.Linear(width, 1, bias=False)
        self.output = nn.Linear(width, N_STAGES)

    def forward(self, x: Tensor, hop: int) -> Tensor:
        """A step of this level spans `hop` steps of the finest, and lies in their middle."""
        _, length, width = x.shape
        x = self.embed(x)
        positions = torch.arange(length, device=x.device) * hop + hop // 2
        x = x + sinusoids(positions, width).to(x.dtype)
        for layer in self.layers:
            x = layer(x, None)
        states = self.states(x)
        return self.output((self.attention(states).softmax(1) * states).sum(1))


class SleePyCo(Network):
    """A contrastively pretrained CNN, and one Transformer on three levels of a feature pyramid."""

    class Config(Settings):
        """
        widths: of the five blocks.
        units: convolutions in each block.
        recalibration: squeeze-and-excitation at the end of each block.
        pyramid: false classifies the last block alone.
        width, layers, heads: of the Transformer.
        context: epochs.
        """

        pyramid: bool = True  # without it, the last block alone is classified
        recalibration: bool = True
        widths: Blocks = (64, 128, 192, 256, 256)
        units: Blocks = (2, 2, 3, 3, 3)
        width: PositiveInt = 128  # of the pyramid and the Transformer
        layers: PositiveInt = 6
        heads: PositiveInt = 8
        context: PositiveInt = 10

    view = View(sfreq=100)
    # The authors validate every 50 steps in the first phase, and every 500 in the second.
    phases = {
        "contrastive": Phase(
            scope="encoder",
            contrastive=True,
            passes=500,
            max_windows=50 * 1024,
            patience=20,
            batch=1024,
            lr=5e-4,
            weight_decay=1e-4,
            distort=0.5,
        ),
        "context": Phase(
            passes=500,
            max_windows=500 * 64,
            patience=20,
            batch=64,
            lr=5e-4,
            encoder_lr=0,
            weight_decay=1e-4,
        ),
    }
    sizes = {
        "small": {
            **SHORT_TRAINING,
            "view.sfreq": 50,
            "view.scale": "recording",
            "batch": 32,
            "lr": 1e-2,
            "phases.contrastive.passes": 8,
            "phases.contrastive.distort": 0.25,
            "phases.context.passes": 2,
            "phases.context.lr": 5e-3,
            "widths": (16, 16, 32, 32, 32),
            "units": (1, 1, 1, 1, 1),
            "width": 32,
            "layers": 1,
            "heads": 2,
            "context": 3,
        }
    }
    _from_scratch = {"phases.contrastive.enabled": False, "phases.context.encoder_lr": None}
    variants = {
        "full": {},
        "no-pyramid": {"pyramid": False},
        "no-pretraining": _from_scratch,
        "neither": {"pyramid": False, **_from_scratch},
    }
    after_encoder = frozenset({"pyramid", "width", "layers", "heads", "context"})
    without_gradient = ("*.key.bias",)  # the softmax cancels it
    encodes_windows = True
    encoder: _Backbone

    def __init__(self, config: Config, signal: Input) -> None:
        super().__init__()
        self.encoder = _Backbone(config, len(signal.channels))
        self.window = Window(config.context, target=config.context - 1)
        widths = config.widths[-LEVELS:] if config.pyramid else config.widths[-1:]
        self.pyramid = nn.ModuleList(nn.Linear(width, config.width) for width in widths)
        self.classifier = _Classifier(config)

    def summarize(self, features: Tensor) -> Tensor:
        return time_mean(self.encoder.levels(features)[-1])

    def forward(self, features: Tensor, mask: Tensor) -> Tensor:
        joined = features.transpose(1, 2).flatten(2)
        levels = self.encoder.levels(joined)[-len(self.pyramid) :]  # lengths 1200, 240 and 48
        logits = [
            self.classifier(lateral(level.mT), hop=POOL**index)
            for index, (lateral, level) in enumerate(zip(self.pyramid, levels, strict=True))
        ]
        self.by_level = torch.stack(logits, 1)  # for `loss`
        return self.by_level.sum(1, keepdim=True)

    def loss(
        self, scores: Tensor, labels: Tensor, mask: Tensor, weights: Tensor, phase: Phase
    ) -> Tensor:
        """Each level has a loss of its own."""
        return stage_loss(self.by_level, labels.expand(-1, len(self.pyramid)), weights, phase)
