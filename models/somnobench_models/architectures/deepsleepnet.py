"""DeepSleepNet (Supratak et al., 2017). Shapes are those of the published size at 100 Hz."""

from collections.abc import Iterable

from pydantic import PositiveInt
from torch import Tensor, nn

from somnobench_models.blocks.layers import Conv, Dropout, MaxPool, Parallel, output_shape
from somnobench_models.blocks.multiscale import branch
from somnobench_models.blocks.recurrent import SequenceResidual, StateSpan
from somnobench_models.network import Input, Network, Window
from somnobench_models.settings import SHORT_TRAINING, DropRate, Phase, Settings
from somnobench_models.stages import N_STAGES


class DeepSleepNet(Network):
    """A fine and a coarse CNN, then a residual Bi-LSTM over 25 epochs."""

    class Config(Settings):
        """
        width, depth, dropout: of the CNNs; depth counts the short convolutions of a branch.
        hidden, layers, context, sequence_dropout: of the Bi-LSTM.
        state: window starts the Bi-LSTM from zero in each window.
        """

        width: PositiveInt = 128
        depth: PositiveInt = 3
        dropout: DropRate = 0.5
        hidden: PositiveInt = 512
        layers: PositiveInt = 2
        context: PositiveInt = 25
        state: StateSpan = "window"
        sequence_dropout: DropRate = 0.5

    default_config = {"state": "night"}
    phases = {
        "epochs": Phase(
            scope="encoder",
            passes=100,
            batch=100,
            checkpoint="last",
            lr=1e-4,
            l2=1e-3,
            sampling="balanced",
        ),
        "sequences": Phase(
            passes=200,
            batch=10,
            checkpoint="last",
            lr=1e-4,
            encoder_lr=1e-6,
            l2=1e-3,
            clip=10,
            sum_over_window=True,
        ),
    }
    sizes = {
        "small": {
            **SHORT_TRAINING,
            "view.sfreq": 64,
            "view.scale": "recording",
            "lr": 3e-3,
            "phases.epochs.passes": 8,
            "phases.epochs.batch": 32,
            "phases.epochs.class_weights": "none",
            "phases.epochs.share": 0.5,
            "phases.sequences.passes": 10,
            "phases.sequences.encoder_lr": 0,
            "width": 32,
            "depth": 2,
            "dropout": 0.2,
            "hidden": 32,
            "layers": 1,
            "context": 10,
        }
    }
    variants = {"full": {}, "no-sequences": {"phases.sequences.enabled": False}}
    after_encoder = frozenset({"hidden", "layers", "context", "state", "sequence_dropout"})

    def __init__(self, config: Config, signal: Input) -> None:
        super().__init__()
        channels, rate = len(signal.channels), signal.sfreq
        width, depth, dropout = config.width, config.depth, config.dropout
        half = max(1, width // 2)
        fine = Conv(channels, half, kernel=max(1, int(rate / 2)), stride=max(1, int(rate / 16)))
        coarse = Conv(channels, half, kernel=int(4 * rate), stride=max(1, int(rate / 2)))
        cnn = Parallel(
            branch(fine, (MaxPool(8), MaxPool(4)), width, 8, depth, dropout),  # 128 x 16
            branch(coarse, (MaxPool(4), MaxPool(2)), width, 6, depth, dropout),  # 128 x 8
            axis=2,
        )
        self.encoder = nn.Sequential(cnn, nn.Flatten(), Dropout(dropout))
        (features,) = output_shape(self.encoder, signal.shape)
        self.epoch_head = nn.Linear(features, N_STAGES)

        self.sequence = SequenceResidual(
            features, config.hidden, config.layers, config.sequence_dropout, nn.ReLU
        )
        self.head = nn.Linear(2 * config.hidden, N_STAGES)
        carried = self.sequence.lstm.state_size if config.state == "night" else 0
        self.window = Window(config.context, state=carried)

    def forward(self, features: Tensor, mask: Tensor) -> Tensor:
        return self.head(self.sequence(features, mask))

    def forward_from(self, features: Tensor, mask: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        context, state = self.sequence.forward_from(features, mask, state)
        return self.head(context), state

    def regularized(self) -> Iterable[Tensor]:
        return [next(self.encoder.parameters())]  # the first fine convolution
