"""A network of your own: somnobench bench examples/own_network.py:ConvGRU --data NAME"""

from torch import Tensor, nn

from somnobench_models import Input, Network, Phase, Settings, View, Window


class ConvGRU(Network):
    """Two convolutions on each epoch, and a GRU over the epochs before it."""

    class Config(Settings):
        width: int = 24
        gru: bool = True  # a toggle: `ablate` turns it off

    view = View(sfreq=64, scale="recording")
    phases = {"main": Phase(passes=8, batch=8, lr=5e-3, schedule="one-cycle", class_weights="sqrt")}

    def __init__(self, config: Config, signal: Input) -> None:
        super().__init__()
        width = config.width
        self.window = Window(length=8)
        self.encoder = nn.Sequential()  # (epochs, channels, samples) > (epochs, width)
        for inputs, kernel, stride in ((len(signal.channels), 32, 8), (width, 8, 4)):
            self.encoder.extend(
                [
                    nn.Conv1d(inputs, width, kernel, stride, bias=False),
                    nn.BatchNorm1d(width),
                    nn.ReLU(),
                ]
            )
        self.encoder.extend([nn.AdaptiveAvgPool1d(1), nn.Flatten()])
        self.gru = nn.GRU(width, width, batch_first=True) if config.gru else None
        self.head = nn.Linear(width, 5)

    def forward(self, features: Tensor, mask: Tensor) -> Tensor:
        """(batch, 8, width) > (batch, 8, 5). Padding comes last, so this GRU can ignore `mask`."""
        return self.head(features + self.gru(features)[0] if self.gru else features)
