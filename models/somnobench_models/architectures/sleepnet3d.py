"""3DSleepNet (Ji, Li and Wen, 2023), with the sizes of the authors' code."""

import math
from collections.abc import Iterable

import torch
from pydantic import PositiveInt
from torch import Tensor, nn

from somnobench_models.blocks.recurrent import Recurrent
from somnobench_models.blocks.streams import (
    Attention,
    Pseudo3D,
    frequency_stream,
    temporal_stream,
    time_frequency_stream,
)
from somnobench_models.errors import InputError, UnsuitableData
from somnobench_models.network import Input, Network, Window
from somnobench_models.preprocessing.electrodes import is_eeg
from somnobench_models.settings import SHORT_TRAINING, Phase, Settings, View
from somnobench_models.stages import N_STAGES


class SleepNet3D(Network):
    """Three streams of pseudo-3D convolutions over signals, bands and time, and an LSTM."""

    class Config(Settings):
        """
        temporal, time_frequency, frequency: the streams.
        lstm: with hidden 50 units, over context 1 epoch; the last epoch is labelled.
        other_signals: off keeps the channels whose names show them to be EEG.
        attention: partial dot-product; or none, spatial-temporal, self.
        width, frequency_width: of the first convolutions.
        temporal_stride: of the temporal stream's first convolution.
        features: after fusion.
        """

        temporal: bool = True
        time_frequency: bool = True
        frequency: bool = True
        lstm: bool = True
        other_signals: bool = True  # besides EEG
        attention: Attention = "pdp"
        width: PositiveInt = 25
        frequency_width: PositiveInt = 5
        temporal_stride: PositiveInt = 3
        features: PositiveInt = 100
        hidden: PositiveInt = 50
        context: PositiveInt = 1

    needs = "one or more channels above 62 Hz, in nine bands"
    view = View(kind="bands")
    other_views = ("log-bands",)
    phases = {"main": Phase(passes=30, batch=30, lr=1e-4, l2=2e-4)}
    sizes = {
        "small": {
            **SHORT_TRAINING,
            "view.kind": "log-bands",
            "view.scale": "recording",
            "view.standardize": True,
            "passes": 5,
            "batch": 16,
            "lr": 3e-3,
            "clip": 1,
            "width": 4,
            "frequency_width": 8,
            "temporal_stride": 30,
            "features": 48,
            "hidden": 32,
            "context": 3,
        }
    }
    variants = {
        "a-temporal": {
            "time_frequency": False,
            "frequency": False,
            "attention": "none",
            "lstm": False,
        },
        "b-two-streams": {"frequency": False, "attention": "none", "lstm": False},
        "c-three-streams": {"attention": "none", "lstm": False},
        "d-no-lstm": {"lstm": False},
        "full": {},
        "f-spatial-temporal": {"attention": "spatial-temporal"},
        "g-self-attention": {"attention": "self"},
        "h-eeg-only": {"other_signals": False},
    }
    # The authors' LSTM sees one epoch, and so never a previous state.
    without_gradient = ("lstm.*.weight_hh_l0",)

    def __init__(self, config: Config, signal: Input) -> None:
        super().__init__()
        self.encoder = _Streams(config, signal)
        context = config.context if config.lstm else 1
        self.window = Window(context, target=context - 1)
        self.lstm: nn.Module = nn.Identity()
        if config.lstm:
            self.lstm = Recurrent("lstm", config.features, config.hidden)
        self.head = nn.Linear(config.hidden if config.lstm else config.features, N_STAGES)

    def forward(self, features: Tensor, mask: Tensor) -> Tensor:
        return self.head(self.lstm(features)[:, -1:])

    def regularized(self) -> Iterable[Tensor]:
        return (block.bottleneck for block in self.modules() if isinstance(block, Pseudo3D))


class _Streams(nn.Module):
    picks: Tensor

    def __init__(self, config: SleepNet3D.Config, signal: Input) -> None:
        super().__init__()
        picks = [
            index
            for index, name in enumerate(signal.channels)
            if config.other_signals or is_eeg(name)
        ]
        if not picks:
            raise UnsuitableData(
                f"other_signals=false needs an EEG channel, got {', '.join(signal.channels)}."
            )
        if config.temporal_stride > 30:
            raise InputError(f"temporal_stride can be at most 30, got {config.temporal_stride}.")
        self.register_buffer("picks", torch.tensor(picks), persistent=False)
        signals, attention = len(picks), config.attention
        streams = []
        if config.temporal:
            streams.append(
                temporal_stream(signals, config.width, attention, config.temporal_stride)
            )
        if config.time_frequency:
            streams.append(time_frequency_stream(signals, config.width, attention))
        if config.frequency:
            streams.append(frequency_stream(signals, config.frequency_width, attention))
        if not streams:
            raise InputError(
                "3dsleepnet needs a stream: turn on temporal, time_frequency or frequency."
            )
        self.streams = nn.ModuleList(streams)
        joined = sum(math.prod(stream.shape) for stream in streams)
        self.fusion = nn.Linear(joined, config.features)  # 2980 > 100

    def forward(self, x: Tensor) -> Tensor:
        x = x[:, self.picks]
        parts = [stream(x).flatten(1) for stream in self.streams]
        return self.fusion(torch.cat(parts, 1))
