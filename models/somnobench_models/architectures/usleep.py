"""U-Sleep (Perslev et al., 2021). Shapes are those of the published size."""

from pydantic import PositiveFloat, PositiveInt
from torch import Tensor, nn
from torch.nn import functional

from somnobench_models.blocks.layers import Conv, MaxPool, join
from somnobench_models.blocks.levels import ELUUnit
from somnobench_models.network import Input, Network, Window
from somnobench_models.settings import SHORT_TRAINING, Phase, Settings, View
from somnobench_models.stages import N_STAGES


def _widths(config: "USleep.Config") -> list[int]:
    """Of each level, and last of the bottom: 6, 9, 11, 15, 20, ..., 152, 214, 302."""
    filters = [config.filters]
    for _ in range(config.depth):
        filters.append(int(filters[-1] * 2**0.5))
    return [max(1, int(count * config.complexity**0.5)) for count in filters]


class _Level(nn.Module):
    """One level of the U, with all those below it. An odd length grows by one."""

    def __init__(self, config: "USleep.Config", inputs: int, widths: list[int]) -> None:
        super().__init__()
        width, *deeper = widths
        self.down = ELUUnit(inputs, width, config.kernel)
        self.pool = MaxPool(2)
        if len(deeper) > 1:
            self.below: nn.Module = _Level(config, width, deeper)
        else:
            self.below = ELUUnit(width, deeper[0], config.kernel)  # 302 x 33
        self.up = ELUUnit(deeper[0], width, 2)
        self.skips = config.skips
        self.merge = ELUUnit(2 * width if config.skips else width, width, config.kernel)

    def forward(self, x: Tensor) -> Tensor:
        skip = self.down(x)
        if skip.shape[2] % 2:
            skip = functional.pad(skip, (1, 0))
        below = self.below(self.pool(skip))
        risen = self.up(below.mT.repeat_interleave(2, 1).mT)
        length = skip.shape[2]
        risen = risen.narrow(2, (risen.shape[2] - length) // 2, length)
        return self.merge(join([skip, risen]) if self.skips else risen)


class USleep(Network):
    """A U-Net of twelve levels over 35 epochs of any one EEG and any one EOG channel."""

    class Config(Settings):
        """
        filters: at the top level; each level below has the root of 2 times as many.
        complexity: every width is multiplied by its root, which gives 6, 9, 11 and so on to 302.
        depth, kernel: levels, and the length of their convolutions.
        skips: the connections from the way down to the way up.
        dense: outputs per sample.
        context: epochs.
        """

        skips: bool = True
        filters: PositiveInt = 5  # at the top; each level has the root of 2 times as many
        complexity: PositiveFloat = 1.67  # every width is multiplied by its root
        depth: PositiveInt = 12
        kernel: PositiveInt = 9
        dense: PositiveInt = 6
        context: PositiveInt = 35

    needs = "an EEG and an EOG channel; variant=eeg-only needs no EOG"
    view = View(sfreq=128, scale="recording", any_channel=("EEG", "EOG"))
    phases = {
        "main": Phase(
            passes=12000,
            max_windows=224 * 64,  # 500,000 epochs
            patience=200,
            batch=64,
            optimizer="amsgrad",
            lr=1e-7,
            sampling="balanced",
            stride=1,
            blank=0.1,
            blank_channel=0.1,
            blank_wraps=True,
            blank_own_mean=True,
        )
    }
    sizes = {
        "small": {
            **SHORT_TRAINING,
            "view.sfreq": 32,
            "passes": 8,
            "batch": 8,
            "lr": 1e-2,
            "clip": 1,
            "sampling": "natural",
            "stride": None,
            "blank_channel": 0,
            "filters": 16,
            "complexity": 1,
            "depth": 4,
            "kernel": 5,
            "dense": 32,
            "context": 2,
        },
        "short": {"lr": 1e-3},
    }
    variants = {
        "full": {},
        "eeg-only": {"view.any_channel": ("EEG",), "blank_channel": 0},
        "fixed-channels": {"view.any_channel": ()},
        "no-augmentation": {"blank": 0, "blank_channel": 0},
        "no-skips": {"skips": False},
    }

    def __init__(self, config: Config, signal: Input) -> None:
        super().__init__()
        self.window = Window(config.context)
        widths = _widths(config)
        self.u = _Level(config, len(signal.channels), widths)
        self.dense = nn.Sequential(Conv(widths[0], config.dense, 1, bias=True), nn.Tanh())
        self.head = nn.Sequential(
            nn.Linear(config.dense, N_STAGES), nn.ELU(), nn.Linear(N_STAGES, N_STAGES)
        )

    def forward(self, features: Tensor, mask: Tensor) -> Tensor:
        x = features * mask[..., None, None]  # padding is silence
        x = self.dense(self.u(x.transpose(1, 2).flatten(2)))  # 6 x 134400
        by_epoch = x.mT.unflatten(1, (mask.shape[1], -1))  # 35 x 3840 x 6
        return self.head(by_epoch.mean(2))
