"""The attention-guided ST-GCN (Li, Chen and Cheng, 2022), reconstructed from the paper."""

from typing import Annotated, Literal

from pydantic import Field, PositiveInt
from torch import Tensor, nn

from somnobench_models.blocks.graph import (
    GraphBlock,
    InterTemporalAttention,
    TemporalBlock,
    skip_path,
)
from somnobench_models.blocks.layers import Dropout
from somnobench_models.errors import InputError
from somnobench_models.network import Input, Network, Window
from somnobench_models.settings import SHORT_TRAINING, DropRate, Phase, Settings, View
from somnobench_models.stages import N_STAGES


class STGCN(Network):
    """Graph and temporal convolutions with attention, over the band entropies of five epochs."""

    class Config(Settings):
        """
        attention: inter-temporal attention.
        static: the branch of the physical graph, weighted by phi (1).
        learned: a learned matrix added to the physical graph.
        dynamic: the branch of a graph that is computed for each sample.
        width, levels, depth: each level has depth modules and doubles the width.
        context, target: the window, and its labelled epoch (or middle).
        dropout: before the last layer.
        """

        attention: bool = True
        static: bool = True
        learned: bool = True  # G_m, a part of the static branch
        dynamic: bool = True
        phi: Annotated[float, Field(gt=0, le=1)] = 1
        width: Annotated[int, Field(ge=6)] = 66
        levels: PositiveInt = 3  # each twice as wide as the one before
        depth: PositiveInt = 3  # modules per level
        context: PositiveInt = 5
        target: Literal["last", "middle"] = "last"
        dropout: DropRate = 0.2

    needs = "two or more channels above 62 Hz, as band entropies"
    min_channels = 2
    view = View(kind="entropy", standardize=True)
    phases = {
        "main": Phase(
            passes=120, batch=64, schedule="steps", steps=((0.25, 0.1), (0.5, 0.01), (0.75, 0.001))
        )
    }
    sizes = {
        "small": {
            **SHORT_TRAINING,
            "passes": 12,
            "lr": 5e-3,
            "width": 36,
            "levels": 1,
            "depth": 2,
            "target": "middle",
            "dropout": 0.4,
        }
    }
    variants = {
        "full": {},
        "no-attention": {"attention": False},
        "no-static": {"static": False},
        "no-learned": {"learned": False},
        "no-dynamic": {"dynamic": False},
    }

    def __init__(self, config: Config, signal: Input) -> None:
        super().__init__()
        if not (config.static or config.dynamic):
            raise InputError("stgcn needs a graph: turn on static or dynamic.")
        nodes, bands = signal.shape
        target = config.context - 1 if config.target == "last" else config.context // 2
        self.window = Window(config.context, target)
        self.norm = nn.BatchNorm1d(nodes * bands)
        self.stack = nn.Sequential()
        inputs = bands
        for level in range(config.levels):
            width = config.width * 2**level
            for _ in range(config.depth):
                is_first = len(self.stack) == 0
                self.stack.append(_Module(config, signal, inputs, width, skip=not is_first))
                inputs = width
        self.head = nn.Sequential(Dropout(config.dropout), nn.Linear(inputs, N_STAGES))

    def forward(self, features: Tensor, mask: Tensor) -> Tensor:
        epochs = features.flatten(2).flatten(0, 1)
        x = self.norm(epochs).view(features.shape)  # time x nodes x 9
        x = self.stack(x.transpose(1, 2).contiguous())  # nodes x time x 264
        return self.head(x.mean((1, 2))).unsqueeze(1)


class _Module(nn.Module):
    def __init__(
        self, config: STGCN.Config, signal: Input, inputs: int, width: int, skip: bool
    ) -> None:
        super().__init__()
        self.graph = GraphBlock(
            inputs,
            width,
            config.context,
            signal.channels,
            static=config.static,
            learned=config.learned,
            dynamic=config.dynamic,
            phi=config.phi,
        )
        self.temporal = TemporalBlock(width, config.context)
        self.skip = skip_path(inputs, width) if skip else None
        self.attention = InterTemporalAttention(width) if config.attention else nn.Identity()

    def forward(self, x: Tensor) -> Tensor:
        y = self.temporal(self.graph(x))
        if self.skip is not None:
            y = (y + self.skip(x)).relu()
        return self.attention(y)
