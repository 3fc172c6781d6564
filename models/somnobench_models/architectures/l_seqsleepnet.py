"""L-SeqSleepNet (Phan et al., 2023). Shapes are those of the published size."""

from collections.abc import Iterable
from typing import Self

from pydantic import PositiveInt, model_validator
from torch import Tensor, nn

from somnobench_models.blocks.attention import AttentionPooling
from somnobench_models.blocks.filterbank import Corners, FilterBank
from somnobench_models.blocks.first_weights import FirstWeights, glorot, normal
from somnobench_models.blocks.folding import BiLSTM, Folded
from somnobench_models.blocks.layers import Dropout, classifier
from somnobench_models.network import Input, Network, Window
from somnobench_models.settings import SHORT_TRAINING, DropRate, Phase, Settings, View
from somnobench_models.stages import N_STAGES


class LSeqSleepNet(Network):
    """SeqSleepNet's epoch encoder, and Bi-LSTMs along and across 200 epochs folded into rows."""

    class Config(Settings):
        """
        within, across: the Bi-LSTM along the rows, and the one down the columns.
        normalized: batch norm inside the LSTM cells, with statistics for each step; false takes
          PyTorch's fused cells.
        filters: per channel.
        hidden: of each Bi-LSTM, per direction.
        dense: the width of the classifier.
        context, rows: epochs, and the rows that they are folded into, which must divide them.
        corners: the corners of the filters' triangles are rounded down to bins; even leaves them
          evenly spaced.
        first_weights: orthogonal in the LSTMs, with a forget bias of 1; normal of deviation 0.1
          in the pooling; Glorot's elsewhere. pytorch takes PyTorch's defaults.
        """

        within: bool = True  # the Bi-LSTM along each row
        across: bool = True  # the Bi-LSTM down each column
        normalized: bool = True  # batch norm inside the LSTM cells
        filters: PositiveInt = 32
        hidden: PositiveInt = 64
        dense: PositiveInt = 512
        context: PositiveInt = 200
        rows: PositiveInt = 20
        dropout: DropRate = 0.1
        corners: Corners = "even"
        first_weights: FirstWeights = "pytorch"

        @model_validator(mode="after")
        def _check(self) -> Self:
            if self.context % self.rows:
                raise ValueError(
                    f"rows must divide context, and {self.rows} does not divide {self.context}"
                )
            return self

    needs = "one or more channels, as spectrograms"
    default_config = {"corners": "bins", "first_weights": "authors"}
    view = View(kind="spectrogram", sfreq=100, standardize=True)
    phases = {
        "main": Phase(
            passes=110,
            max_windows=100 * 8,  # the authors validate every 100 steps
            batch=8,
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
            "passes": 10,
            "batch": 4,
            "lr": 1e-2,
            "sum_over_batch": False,
            "stride": None,
            "filters": 20,
            "hidden": 24,
            "dense": 48,
            "context": 20,
            "rows": 4,
        }
    }
    variants = {
        "full": {},
        "no-within": {"within": False},
        "no-across": {"across": False},
        "plain-lstm": {"normalized": False},
        "ten-rows": {"rows": 10},
        "unfolded": {"rows": 1, "across": False},
    }

    def __init__(self, config: Config, signal: Input) -> None:
        super().__init__()
        channels, frames, bins = signal.shape
        filters, hidden, dropout = config.filters, config.hidden, config.dropout
        bank = FilterBank(channels, bins, filters, config.corners)  # 29 x 32
        lstm = BiLSTM(channels * filters, hidden, frames, dropout, config.normalized)  # 29 x 128
        pooling = AttentionPooling(2 * hidden, hidden)
        self.encoder = nn.Sequential(bank, Dropout(dropout), lstm, pooling)
        self.window = Window(config.context, stride=1)
        self.sequence = Folded(  # 20 x 10 x 128
            width=2 * hidden,
            rows=config.rows,
            columns=config.context // config.rows,
            dropout=dropout,
            normalized=config.normalized,
            within=config.within,
            across=config.across,
        )
        self.dropout = Dropout(dropout)
        self.head = classifier(2 * hidden, config.dense, N_STAGES, dropout)
        if config.first_weights == "authors":
            lstm.start_as_authors()
            normal(pooling, deviation=0.1)
            self.sequence.start_as_authors()
            glorot(self.head, random_biases=True)

    def forward(self, features: Tensor, mask: Tensor) -> Tensor:
        return self.head(self.dropout(self.sequence(features, mask)))

    def regularized(self) -> Iterable[Tensor]:
        filter_bank = "encoder.0.weight"
        return (value for name, value in self.named_parameters() if name != filter_bank)
