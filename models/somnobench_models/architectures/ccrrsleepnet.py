"""CCRRSleepNet (Neng, Lu and Xu, 2021), sized as in the authors' code. Shapes are at 100 Hz."""

from collections.abc import Iterable
from functools import partial
from itertools import product
from typing import Any

import torch
from pydantic import PositiveInt
from torch import Tensor, nn

from somnobench_models.blocks.layers import (
    AveragePool,
    Conv,
    ConvUnit,
    Dropout,
    MaxPool,
    MeanOverTime,
    Mish,
    Norm,
    Parallel,
    initialize_convolutions,
)
from somnobench_models.blocks.multiscale import DilatedBlock
from somnobench_models.blocks.recurrent import Bidirectional, SequenceResidual
from somnobench_models.network import Input, Network, Window
from somnobench_models.settings import SHORT_TRAINING, DropRate, Phase, Settings
from somnobench_models.stages import N_STAGES

_phase = partial(
    Phase,
    passes=80,
    checkpoint="last",
    optimizer="amsgrad",
    l2=1e-3,
    schedule="steps",
    loss="focal",
    alpha=0.25,
)


def _training_variants() -> dict[str, dict[str, Any]]:
    """The other seven combinations of the three measures."""
    variants = {}
    for focal, oversampling, transitions in product((False, True), repeat=3):
        measures = {"focal": focal, "oversampling": oversampling, "transitions": transitions}
        used = [name for name, on in measures.items() if on]
        variants["-".join(used) or "no-measures"] = {
            "loss": "focal" if focal else "cross-entropy",
            "phases.epochs.sampling": "balanced" if oversampling else "natural",
            "phases.sequences.sampling": "transitions" if transitions else "natural",
        }
    del variants["focal-transitions"]  # what the authors released, and so the full model
    return variants


def _unit(
    inputs: int, width: int, kernel: int = 1, stride: int = 1, pool: MaxPool | None = None
) -> nn.Module:
    return ConvUnit(Conv(inputs, width, max(1, kernel), stride), Mish, pool)


class _LastOutput(Bidirectional):
    """(batch, channels, frames) > the output at the last frame.

    There the backward half has seen that frame alone.
    """

    def forward(self, x: Tensor, mask: Tensor | None = None) -> Tensor:
        ahead = self.ahead(x.mT)[:, -1]
        back = self.back(x.mT[:, -1:])[:, 0]
        return torch.cat([ahead, back], 1)


class CCRRSleepNet(Network):
    """Convolutions over frames, a CNN and a GRU over the epoch, and a Bi-LSTM over 25 epochs."""

    class Config(Settings):
        """
        epoch_cnn, epoch_rnn: the two epoch-level branches.
        width, dropout: of the frame level.
        epoch_width, epoch_hidden: the branches' input, and the GRU's units per direction.
        hidden, layers, context, sequence_dropout: of the Bi-LSTM.
        """

        epoch_cnn: bool = True
        epoch_rnn: bool = True
        width: PositiveInt = 64
        epoch_width: PositiveInt = 256
        epoch_hidden: PositiveInt = 512  # each part of the epoch's features is twice as wide
        dropout: DropRate = 0.5
        hidden: PositiveInt = 512
        layers: PositiveInt = 2
        context: PositiveInt = 25
        sequence_dropout: DropRate = 0.5

    phases = {
        "epochs": _phase(scope="encoder", batch=256, steps=((0.5, 0.1),), shift=0.5, reverse=0.5),
        "sequences": _phase(
            batch=10,
            encoder_lr=1e-6,
            steps=((0.125, 0.1), (0.25, 0.05), (0.375, 0.01)),
            clip=10,
            sum_over_window=True,
            sampling="transitions",
        ),
    }
    sizes = {
        "small": {
            **SHORT_TRAINING,
            "view.sfreq": 64,
            "view.scale": "recording",
            "lr": 3e-3,
            "class_weights": "none",
            "phases.epochs.passes": 10,
            "phases.epochs.batch": 32,
            "phases.sequences.passes": 15,
            "phases.sequences.encoder_lr": 0,
            "width": 16,
            "epoch_width": 32,
            "epoch_hidden": 16,
            "dropout": 0.1,
            "hidden": 32,
            "layers": 1,
            "context": 10,
            "sequence_dropout": 0.2,
        }
    }
    variants = {
        "full": {},
        "c-r": {"epoch_cnn": False, "epoch_rnn": False},
        "c-c-r": {"epoch_rnn": False},
        "c-r-r": {"epoch_cnn": False},
        **_training_variants(),
    }
    after_encoder = frozenset({"hidden", "layers", "context", "sequence_dropout"})
    without_gradient = ("encoder.*.back.*.weight_hh_l0",)  # see _LastOutput

    def __init__(self, config: Config, signal: Input) -> None:
        super().__init__()
        channels, width = len(signal.channels), config.width
        fine = _unit(channels, width, int(signal.sfreq / 4), stride=6, pool=MaxPool(5))
        coarse = _unit(channels, width, int(signal.sfreq), stride=15, pool=MaxPool(2))
        maps = 4 * width
        msacb = nn.Sequential(DilatedBlock(2 * width, width, Mish), Norm(maps), Mish())  # 256 x 100

        part = 2 * config.epoch_hidden  # the features of each path
        paths = [nn.Sequential(_unit(maps, part), MeanOverTime())]  # the frames' shortcut
        if config.epoch_cnn:
            narrow = _unit(maps, config.epoch_width, pool=MaxPool(10))  # 256 x 10
            paths.append(nn.Sequential(narrow, _unit(config.epoch_width, part, 3), MeanOverTime()))
        if config.epoch_rnn:
            gru = _LastOutput("gru", config.epoch_width, config.epoch_hidden)
            paths.append(nn.Sequential(_unit(maps, config.epoch_width), AveragePool(10), gru))
        features = len(paths) * part  # 3072
        self.encoder = nn.Sequential(
            Parallel(fine, coarse), Dropout(config.dropout), msacb, Parallel(*paths)
        )
        initialize_convolutions(self.encoder)
        self.epoch_head = nn.Linear(features, N_STAGES)

        self.window = Window(config.context)
        self.sequence = SequenceResidual(
            features, config.hidden, config.layers, config.sequence_dropout, Mish
        )
        self.head = nn.Linear(2 * config.hidden, N_STAGES)

    def forward(self, features: Tensor, mask: Tensor) -> Tensor:
        return self.head(self.sequence(features, mask))

    def regularized(self) -> Iterable[Tensor]:
        return (self.encoder.get_parameter(f"0.{scale}.conv.weight") for scale in (0, 1))
