"""SeqSleepNet (Phan et al., 2019). Shapes are those of the published size."""

from collections.abc import Iterable

from pydantic import PositiveInt
from torch import Tensor, nn

from somnobench_models.blocks.attention import AttentionPooling
from somnobench_models.blocks.filterbank import FilterBank
from somnobench_models.blocks.recurrent import Bidirectional
from somnobench_models.network import Input, Network, Window
from somnobench_models.settings import SHORT_TRAINING, DropRate, Phase, Settings, View
from somnobench_models.stages import N_STAGES


class SeqSleepNet(Network):
    """Learned filter banks, a Bi-GRU with attention within the epoch, and one over 20 epochs."""

    class Config(Settings):
        """
        filters: per channel.
        hidden, dropout: of both Bi-GRUs, per direction.
        context: epochs.
        """

        filters: PositiveInt = 32
        hidden: PositiveInt = 64
        context: PositiveInt = 20
        dropout: DropRate = 0.25

    needs = "one or more channels, as spectrograms"
    view = View(kind="spectrogram", sfreq=100, standardize=True)
    phases = {"main": Phase(passes=10, batch=32, lr=1e-4, l2=1e-3, stride=1, sum_over_batch=True)}
    sizes = {
        "small": {
            **SHORT_TRAINING,
            "view.scale": "recording",
            "passes": 12,
            "batch": 8,
            "lr": 5e-3,
            "stride": None,
            "sum_over_batch": False,
            "filters": 20,
            "hidden": 32,
            "context": 10,
            "dropout": 0.1,
        }
    }

    def __init__(self, config: Config, signal: Input) -> None:
        super().__init__()
        channels, _, bins = signal.shape
        filters, hidden = config.filters, config.hidden
        self.encoder = nn.Sequential(
            FilterBank(channels, bins, filters),  # 29 x 32
            Bidirectional("gru", channels * filters, hidden, dropout=config.dropout),  # 29 x 128
            AttentionPooling(2 * hidden, hidden),
        )
        self.window = Window(config.context, stride=1)
        self.sequence = Bidirectional("gru", 2 * hidden, hidden, dropout=config.dropout)
        self.head = nn.Linear(2 * hidden, N_STAGES)

    def forward(self, features: Tensor, mask: Tensor) -> Tensor:
        return self.head(self.sequence(features, mask))

    def regularized(self) -> Iterable[Tensor]:
        return (value for name, value in self.named_parameters() if name != "encoder.0.weight")
