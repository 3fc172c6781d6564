"""TinySleepNet (Supratak and Guo, 2020)."""

from collections.abc import Iterable

from pydantic import PositiveInt
from torch import Tensor, nn

from somnobench_models.blocks.layers import Conv, Dropout, MaxPool, output_shape
from somnobench_models.blocks.multiscale import branch
from somnobench_models.blocks.recurrent import Recurrent, StateSpan
from somnobench_models.network import Input, Network, Window
from somnobench_models.settings import SHORT_TRAINING, DropRate, Phase, Settings
from somnobench_models.stages import N_STAGES


class TinySleepNet(Network):
    """Four convolutions and a one-direction LSTM, which takes the night 20 epochs at a time."""

    class Config(Settings):
        """
        lstm: with hidden 128 units, over context 20 epochs.
        state: window starts the LSTM from zero in each window.
        width, depth, dropout: depth counts the short convolutions.
        """

        lstm: bool = True
        width: PositiveInt = 128
        depth: PositiveInt = 3
        hidden: PositiveInt = 128
        context: PositiveInt = 20
        state: StateSpan = "window"
        dropout: DropRate = 0.5

    default_config = {"state": "night"}
    phases = {
        "main": Phase(
            passes=200,
            batch=15,
            patience=50,
            lr=1e-4,
            l2=1e-3,
            clip=5,
            class_weights="n1",
            jitter=3,
        )
    }
    sizes = {
        "small": {
            **SHORT_TRAINING,
            "view.sfreq": 64,
            "view.scale": "recording",
            "passes": 20,
            "batch": 8,
            "lr": 3e-3,
            "width": 32,
            "depth": 2,
            "hidden": 48,
            "context": 8,
            "dropout": 0.2,
        }
    }

    def __init__(self, config: Config, signal: Input) -> None:
        super().__init__()
        kernel = max(1, int(signal.sfreq / 2))
        stride = max(1, int(signal.sfreq / 16))
        first = Conv(len(signal.channels), config.width, kernel, stride)
        pools = MaxPool(8), MaxPool(4)
        cnn = branch(first, pools, config.width, 8, config.depth, config.dropout)  # 128 x 16
        self.encoder = nn.Sequential(cnn, nn.Flatten(), Dropout(config.dropout))
        (features,) = output_shape(self.encoder, signal.shape)
        self.window = Window(config.context)
        self.lstm: Recurrent | None = None
        if config.lstm:
            self.lstm = Recurrent("lstm", features, config.hidden, dropout=config.dropout)
            if config.state == "night":
                self.window = Window(config.context, state=self.lstm.state_size)
        self.head = nn.Linear(config.hidden if config.lstm else features, N_STAGES)

    def forward(self, features: Tensor, mask: Tensor) -> Tensor:
        return self.head(self.lstm(features) if self.lstm else features)

    def forward_from(self, features: Tensor, mask: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        assert self.lstm  # without one, the window has no state
        context, state = self.lstm.forward_from(features, state)
        return self.head(context), state

    def regularized(self) -> Iterable[Tensor]:
        return (layer.weight for layer in self.encoder.modules() if isinstance(layer, Conv))
