"""SleepTransformer (Phan et al., 2022). Shapes are those of the published size."""

from collections.abc import Iterable

from pydantic import PositiveFloat, PositiveInt
from torch import Tensor, nn

from somnobench_models.blocks.attention import AttentionPooling
from somnobench_models.blocks.first_weights import FirstWeights, glorot, normal
from somnobench_models.blocks.layers import Dropout, classifier
from somnobench_models.blocks.lean_transformer import LeanTransformer
from somnobench_models.network import Input, Network, Window
from somnobench_models.settings import SHORT_TRAINING, DropRate, Phase, Settings, View
from somnobench_models.stages import N_STAGES


class _Frames(nn.Module):
    """(batch, channels, frames, bins) > (batch, frames, channels * (bins - 1)), without 0 Hz"""

    def forward(self, x: Tensor) -> Tensor:
        return x[..., 1:].transpose(1, 2).flatten(2)


class SleepTransformer(Network):
    """One Transformer over an epoch's spectrogram, and another over 21 epochs."""

    class Config(Settings):
        """
        epoch_transformer, sequence_transformer: false leaves that Transformer out.
        hidden: the width of the feed-forward layers and of the classifier.
        attention: the size of the pooling.
        embedding: a width to project the frames to; without it, the width is 128 for each
          channel.
        context: epochs.
        epsilon: of layer norm.
        first_weights: normal of deviation 0.1 in the pooling, and Glorot's elsewhere; pytorch
          takes PyTorch's defaults.
        """

        epoch_transformer: bool = True
        sequence_transformer: bool = True
        epoch_layers: PositiveInt = 4
        sequence_layers: PositiveInt = 4
        heads: PositiveInt = 8
        hidden: PositiveInt = 1024  # of the feed-forward layers and the classifier
        attention: PositiveInt = 64  # the size of the pooling
        embedding: PositiveInt | None = None  # a width to project the frames to
        context: PositiveInt = 21
        dropout: DropRate = 0.1
        epsilon: PositiveFloat = 1e-5  # of layer norm
        first_weights: FirstWeights = "pytorch"

    needs = "one or more channels, as spectrograms"
    default_config = {"epsilon": 1e-8, "first_weights": "authors"}
    view = View(kind="spectrogram", sfreq=100, lowpass=40, standardize=True)
    phases = {
        "main": Phase(
            passes=5000,
            max_windows=100 * 32,  # the authors validate every 100 steps
            patience=200,
            batch=32,
            lr=1e-4,
            l2=1e-4,
            sum_over_batch=True,
            stride=1,
        )
    }
    sizes = {
        "small": {
            **SHORT_TRAINING,
            "view.scale": "recording",
            "passes": 12,
            "batch": 8,
            "lr": 3e-3,
            "sum_over_batch": False,
            "stride": None,
            "epoch_layers": 1,
            "sequence_layers": 1,
            "heads": 2,
            "hidden": 64,
            "attention": 32,
            "embedding": 32,
            "context": 7,
        }
    }

    def __init__(self, config: Config, signal: Input) -> None:
        super().__init__()
        channels, _, bins = signal.shape
        frame = channels * (bins - 1)
        width = config.embedding or frame

        def transformer(layers: int) -> nn.Module:
            return LeanTransformer(
                width, layers, config.heads, config.hidden, config.dropout, config.epsilon
            )

        self.encoder = nn.Sequential(_Frames())  # 29 x 128
        if config.embedding:
            self.encoder.extend([Dropout(config.dropout), nn.Linear(frame, width)])
        if config.epoch_transformer:
            self.encoder.append(transformer(config.epoch_layers))
        self.encoder.append(AttentionPooling(width, config.attention))  # 128
        self.window = Window(config.context, stride=1)
        self.sequence = transformer(config.sequence_layers) if config.sequence_transformer else None
        self.head = classifier(width, config.hidden, N_STAGES, config.dropout)
        if config.first_weights == "authors":
            self._start_as_authors()

    def _start_as_authors(self) -> None:
        for module in self.modules():
            if isinstance(module, LeanTransformer):
                module.start_as_authors()
        *_, pooling = self.encoder.children()
        normal(pooling, deviation=0.1)
        glorot(self.head, random_biases=True)

    def forward(self, features: Tensor, mask: Tensor) -> Tensor:
        x = self.sequence(features, mask) if self.sequence else features  # 21 x 128
        return self.head(x)

    def regularized(self) -> Iterable[Tensor]:
        return self.parameters()
