"""BiTS-SleepNet (Cong et al., 2025), rebuilt from the paper. Shapes are at the published size."""

from typing import Annotated

import torch
from pydantic import Field, PositiveFloat, PositiveInt
from torch import Tensor, nn

from somnobench_models.blocks.attention import TSFFM
from somnobench_models.blocks.crf import CRF, Chained
from somnobench_models.blocks.layers import initialize_convolutions
from somnobench_models.blocks.pyramid import TFEB
from somnobench_models.blocks.recurrent import Bidirectional
from somnobench_models.blocks.sinc import SFEB
from somnobench_models.errors import InputError
from somnobench_models.network import Input, Window
from somnobench_models.settings import SHORT_TRAINING, Phase, Settings
from somnobench_models.stages import N_STAGES

WINDOWS = 4


class BiTSSleepNet(Chained):
    """Temporal and spectral branches fused by attention, then a Bi-GRU and a CRF over the night."""

    class Config(Settings):
        """
        tfeb: the temporal branch: stem 4 maps, widened three times by growth 4.
        sfeb: the spectral branch: four groups of filters 4 and maps 9, mixed to spectral_width
          24.
        tsffm: fusion with heads 8; off concatenates the branches.
        fclm: Bi-GRUs with twice hidden and then hidden (352) units per direction.
        trlm: the CRF; off trains stage 2 with cross-entropy.
        crf_pace: how many times as fast as the other weights the CRF's scores move.
        stride: of both branches' first convolutions.
        """

        tfeb: bool = True
        sfeb: bool = True
        tsffm: bool = True  # needs both branches; without it their features are concatenated
        fclm: bool = True
        trlm: bool = True
        stem: PositiveInt = 4
        growth: PositiveInt = 4
        stride: Annotated[int, Field(ge=1, le=32)] = 1  # of both branches' first convolutions
        filters: PositiveInt = 4  # in each of the four groups
        maps: PositiveInt = 9  # likewise
        spectral_width: PositiveInt = 24
        heads: PositiveInt = 8
        hidden: PositiveInt = 352  # of the second Bi-GRU; the first has twice as many
        crf_pace: PositiveFloat = 1  # how many times as fast as the rest the CRF learns

    # At the published rate, a small cohort's few steps would leave the transitions near zero.
    default_config = {"crf_pace": 100}
    phases = {
        "epochs": Phase(
            scope="encoder",
            passes=100,
            batch=512,
            patience=10,
            lr=5e-4,
            weight_decay=1e-3,
            schedule="cosine",
            warmup=0.1,
            loss="focal",
            smoothing=0.1,
        ),
        # The paper's patience of 10 passes is 10 steps on a small cohort, which ends it too soon.
        "nights": Phase(
            passes=200, batch=64, encoder_lr=0, weight_decay=1e-2, sum_over_window=True
        ),
    }
    sizes = {
        "small": {
            **SHORT_TRAINING,
            "view.sfreq": 64,
            "view.scale": "recording",
            "class_weights": "none",
            "phases.epochs.passes": 6,
            "phases.epochs.batch": 32,
            "phases.epochs.lr": 3e-3,
            "phases.nights.passes": 8,
            "phases.nights.batch": 3,
            "phases.nights.lr": 1e-2,
            "phases.nights.clip": 5,
            "stem": 16,
            "growth": 1,
            "stride": 8,
            "filters": 1,
            "maps": 4,
            "spectral_width": 16,
            "heads": 2,
            "hidden": 16,
            "crf_pace": 10,
        }
    }
    variants = {
        "spectral-only": {"tfeb": False, "tsffm": False},
        "no-fclm": {"fclm": False},
        "no-stage-2": {"fclm": False, "trlm": False, "phases.nights.enabled": False},
        "temporal-only": {"sfeb": False, "tsffm": False},
        "no-tsffm": {"tsffm": False},
        "no-trlm": {"trlm": False},
        "weighted-cross-entropy": {
            "phases.epochs.loss": "cross-entropy",
            "phases.epochs.smoothing": 0,
            "phases.epochs.class_weights": "log",
        },
        "full": {},
    }
    after_encoder = frozenset({"fclm", "trlm", "hidden", "crf_pace"})
    # Each branch gives one token, and attention to a single key is the same whatever the query.
    without_gradient = ("encoder.tsffm.*.query.*", "encoder.tsffm.*.key.*")

    def __init__(self, config: Config, signal: Input) -> None:
        super().__init__()
        self.encoder = encoder = _Stage1(config, signal)
        self.epoch_head = nn.Linear(encoder.width, N_STAGES)

        self.window = Window(None)
        self.fclm = nn.ModuleList()
        width = encoder.width
        if config.fclm:
            for hidden in (2 * config.hidden, config.hidden):
                self.fclm.append(Bidirectional("gru", width, hidden))
                width = 2 * hidden
        self.emissions = nn.Linear(width, N_STAGES)
        self.crf = CRF(config.crf_pace) if config.trlm else None

    def forward(self, features: Tensor, mask: Tensor) -> Tensor:
        for gru in self.fclm:
            features = gru(features, mask)  # night x 1408, then night x 704
        return self.emissions(features)


class _Stage1(nn.Module):
    def __init__(self, config: BiTSSleepNet.Config, signal: Input) -> None:
        super().__init__()
        if not (config.tfeb or config.sfeb):
            raise InputError("bits-sleepnet needs a branch: turn on tfeb or sfeb.")
        channels = len(signal.channels)
        self.tfeb: TFEB | None = None
        self.sfeb: SFEB | None = None
        temporal = spectral = 0  # the features of each branch
        if config.tfeb:
            self.tfeb = TFEB(channels, config.stem, config.growth, config.stride, tokens=1)
            temporal = self.tfeb.width
        if config.sfeb:
            self.sfeb = SFEB(
                channels,
                signal.sfreq,
                filters=config.filters,
                maps=config.maps,
                width=config.spectral_width,
                windows=WINDOWS,
                stride=config.stride,
            )
            spectral = config.spectral_width * WINDOWS
        self.width = temporal + spectral  # 256 + 96
        fused = config.tsffm and config.tfeb and config.sfeb
        self.tsffm = TSFFM(temporal, spectral, self.width, config.heads) if fused else None
        initialize_convolutions(self, 0.02)

    def forward(self, x: Tensor) -> Tensor:
        parts = [branch(x).flatten(1) for branch in (self.tfeb, self.sfeb) if branch is not None]
        if self.tsffm is None:
            return torch.cat(parts, 1)
        temporal, spectral = (part.unsqueeze(1) for part in parts)  # one token each
        return self.tsffm(temporal, spectral)[:, 0]
