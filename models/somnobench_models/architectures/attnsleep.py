"""AttnSleep (Eldele et al., 2021). Shapes are those of the published size at 100 Hz."""

from typing import Literal

from pydantic import PositiveInt
from torch import Tensor, nn

from somnobench_models.blocks.attention import attend, feed_forward
from somnobench_models.blocks.layers import (
    Conv,
    ConvUnit,
    Dropout,
    Norm,
    initialize_convolutions,
    output_shape,
)
from somnobench_models.blocks.multiscale import MSCNN, SqueezeExcitation
from somnobench_models.network import Input, Network
from somnobench_models.settings import SHORT_TRAINING, DropRate, Phase, Settings
from somnobench_models.stages import N_STAGES

CAUSAL_KERNEL = 7


class _AFR(nn.Module):
    """Adaptive feature recalibration, or with `on` False, only its skip path."""

    def __init__(self, inputs: int, maps: int, on: bool) -> None:
        super().__init__()
        self.skip = nn.Sequential(Conv(inputs, maps, 1), Norm(maps))
        layers = (
            ConvUnit(Conv(inputs, maps, 1)),
            Conv(maps, maps, 1),
            Norm(maps),
            SqueezeExcitation(maps, 16),
        )
        self.path = nn.Sequential(*layers) if on else None

    def forward(self, x: Tensor) -> Tensor:
        y = self.skip(x)
        if self.path:
            y = y + self.path(x)
        return y.relu()


class _ContextLayer(nn.Module):
    """A layer of the temporal context encoder. The maps are its tokens, and time is their width."""

    def __init__(self, maps: int, steps: int, heads: int, dropout: float) -> None:
        super().__init__()
        self.heads = heads
        self.dropout = Dropout(dropout)
        self.causal = Conv(maps, 3 * maps, CAUSAL_KERNEL, padding="causal", bias=True)
        self.output = nn.Linear(steps, steps)
        self.feed_forward = nn.Sequential(
            nn.LayerNorm(steps), feed_forward(steps, steps * 3 // 2, dropout)
        )

    def forward(self, x: Tensor) -> Tensor:
        query, key, value = self.causal(x).contiguous().chunk(3, 1)
        x = query + self.dropout(self.output(attend(query, key, value, self.heads)))
        return x + self.dropout(self.feed_forward(x))


class AttnSleep(Network):
    """A two-scale CNN, recalibration and self-attention, on a single epoch."""

    class Config(Settings):
        """
        afr: recalibration to maps 30; off keeps only its pointwise skip path.
        tce: the encoder: layers 2, heads 5, attention_dropout 0.1.
        width, dropout: of the CNN.
        kernel_rate: the first kernels have 50 and 400 samples at any rate, as in the code at 100
          and 125 Hz; null makes them 0.5 s and 4 s.
        pooling: deepsleepnet pools harder, and costs less.
        """

        afr: bool = True
        tce: bool = True
        width: PositiveInt = 128
        # The rate at which the first kernels last 0.5 s and 4 s. None is that of the signal.
        kernel_rate: PositiveInt | None = None
        pooling: Literal["attnsleep", "deepsleepnet"] = "attnsleep"
        dropout: DropRate = 0.5
        maps: PositiveInt = 30
        layers: PositiveInt = 2
        heads: PositiveInt = 5
        attention_dropout: DropRate = 0.1

    default_config = {"kernel_rate": 100}
    phases = {
        "main": Phase(
            passes=100,
            batch=128,
            optimizer="amsgrad",
            weight_decay=1e-3,
            schedule="steps",
            steps=((0.1, 0.1),),
            class_weights="log",
            weighted_mean=True,
        )
    }
    sizes = {
        "small": {
            **SHORT_TRAINING,
            "view.sfreq": 64,
            "view.scale": "recording",
            "passes": 14,
            "batch": 32,
            "lr": 3e-3,
            "weighted_mean": False,
            "gain": 0.8,
            "shift": 0.8,
            "width": 32,
            "kernel_rate": None,
            "pooling": "deepsleepnet",
            "dropout": 0.4,
            "maps": 16,
            "layers": 1,
            "heads": 2,
        }
    }

    def __init__(self, config: Config, signal: Input) -> None:
        super().__init__()
        cnn = MSCNN(
            len(signal.channels),
            config.kernel_rate or signal.sfreq,
            config.width,
            depth=2,
            dropout=config.dropout,
            overlap=config.pooling == "attnsleep",
            coarse_kernel=6 if signal.sfreq == 125 else 7,
        )  # 128 x 80
        afr = _AFR(config.width, config.maps, config.afr)  # 30 x 80
        self.encoder = encoder = nn.Sequential(cnn, afr)
        _, steps = output_shape(cnn, signal.shape)
        if config.tce:
            if spare := -steps % config.heads:  # the heads must divide the steps
                encoder.append(nn.ZeroPad1d((0, spare)))
                steps += spare
            for _ in range(config.layers):
                layer = _ContextLayer(config.maps, steps, config.heads, config.attention_dropout)
                encoder.append(layer)
            encoder.append(nn.LayerNorm(steps))
        encoder.append(nn.Flatten())
        self.head = nn.Linear(config.maps * steps, N_STAGES)
        initialize_convolutions(self, 0.02)

    def forward(self, features: Tensor, mask: Tensor) -> Tensor:
        return self.head(features)
