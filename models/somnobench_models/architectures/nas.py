"""One network with a choice in each slot, made of the other models' blocks."""

import math
from typing import Annotated, Any, Literal

from pydantic import Field, NonNegativeFloat, PositiveInt
from torch import Tensor, nn

from somnobench_models.architectures.nas_fronts import HEADS, Front, front_end
from somnobench_models.blocks.attention import AttentionPooling, Transformer
from somnobench_models.blocks.capsules import ClassCapsules
from somnobench_models.blocks.crf import CRF, Chained
from somnobench_models.blocks.features import Neighbourhood, Noise
from somnobench_models.blocks.folding import Folded
from somnobench_models.blocks.graph import InterTemporalAttention
from somnobench_models.blocks.layers import GELU, Dropout, classifier
from somnobench_models.blocks.lean_transformer import LeanTransformer
from somnobench_models.blocks.multiscale import DilatedBlock, SqueezeExcitation
from somnobench_models.blocks.recurrent import Bidirectional
from somnobench_models.errors import InputError
from somnobench_models.network import Input, Window
from somnobench_models.settings import (
    AUGMENTATIONS,
    SHORT_TRAINING,
    DropRate,
    Phase,
    Settings,
    View,
)
from somnobench_models.stages import N_STAGES

Reader = Literal["gru", "lstm", "transformer", "lean-transformer", "folded"]
_TRAINING = {**SHORT_TRAINING, "passes": 6, "batch": 8, "lr": 4e-3, "clip": 5}
_PLAIN = {
    "refine": "none",
    "within": "pooling",
    "convolutions": 0,
    "across": "none",
    "head": "linear",
}
_ON_FEATURES = {
    "view.kind": "features",
    "view.sfreq": None,
    "view.scale": "none",
    "view.standardize": True,
    "view.night_scale": True,
    **dict.fromkeys(AUGMENTATIONS, 0),
}


class Composable(Chained):
    """Your choice of front end, refinement, summary of the epoch, model across epochs and head."""

    class Config(Settings):
        """
        width: of every slot; a multiple of 8.
        depth: of the two-scale, graph and gated front ends, and of the GRUs, LSTMs and
          Transformers.
        context: epochs per window; all of them are labelled. night is the whole night, and rules
          out folded.
        overlap: stages a night in windows that overlap by half.
        offset_noise, input_noise: added to the epochs' features in training: the first is drawn
          for each window, as if of another sleeper, and the second for each epoch.
        """

        front: Front = "two-scale"
        refine: Literal["none", "recalibration", "dilated", "attention"] = "recalibration"
        within: Literal["pooling", "gru", "transformer", "attention", "lean-transformer"] = (
            "pooling"
        )
        across: Literal["none", Reader] = "gru"
        head: Literal["linear", "capsules", "crf", "dense"] = "linear"
        width: Annotated[int, Field(ge=8, multiple_of=8)] = 32
        depth: PositiveInt = 1
        context: PositiveInt | Literal["night"] = 8
        dropout: DropRate = 0.1
        convolutions: Annotated[int, Field(ge=0, le=8)] = 0  # before `across`; each reaches further
        overlap: bool = False  # of the windows in which a night is staged, by half
        input_noise: NonNegativeFloat = 0
        offset_noise: NonNegativeFloat = 0

    needs = "one or more channels; two for the graph front end"
    view = View(sfreq=64, scale="recording", trim_wake=True)
    other_views = ("bands", "log-bands", "entropy", "spectrogram", "features")
    phases = {"main": Phase.model_validate(_TRAINING)}
    sizes = {"small": {}}  # it is small already

    @classmethod
    def slots_in(cls, config: dict[str, Any]) -> list[str]:
        """Features are one row for each epoch, with nothing to refine or to sum up."""
        idle = ("refine", "within") if config["front"] == "features" else ()
        return ["front", *(slot for slot in _PLAIN if slot not in idle)]

    @classmethod
    def simpler(cls, config: dict[str, Any], view: View) -> dict[str, dict[str, Any]]:
        """Each slot at its plainest. For the front end, that is features which are not learnt."""
        found: dict[str, dict[str, Any]] = {}
        if config["front"] != "features":
            found["front=features"] = {"front": "features"} | _ON_FEATURES
        for slot, plain in _PLAIN.items():
            if config[slot] != plain and slot in cls.slots_in(config):
                found[f"{slot}={plain}"] = {slot: plain}
        if config["convolutions"] and config["across"] != "none":
            found["single-epoch"] = {"convolutions": 0, "across": "none"}
        if view.night_scale:
            found["no-night-scale"] = {"view.night_scale": False}
        if view.scale == "spectrum":
            found["scale=recording"] = {"view.scale": "recording"}
        if view.clock:
            found["no-clock"] = {"view.clock": False}
        if config["input_noise"] or config["offset_noise"]:
            found["no-noise"] = {"input_noise": 0, "offset_noise": 0}
        return found

    def __init__(self, config: Config, signal: Input) -> None:
        super().__init__()
        width = config.width
        front = front_end(config.front, signal, width, config.depth, config.dropout)
        self.noise = Noise(config.offset_noise, config.input_noise)
        self.embedding: nn.Module = nn.Identity()
        if config.front == "features":
            self.encoder = front
            self.embedding = _embedding(math.prod(signal.shape), config)
        else:
            self.encoder = nn.Sequential(front, _refinement(config), _Summary(config))
        # The window stays when nothing looks across epochs, so that `batch` means as many epochs
        # for each choice.
        self.window = _window(config)
        self.convolutions = nn.ModuleList(
            Neighbourhood(width, 2**level, config.dropout) for level in range(config.convolutions)
        )
        self.across = None if config.across == "none" else _Sequence(config.across, config)
        self.head = _head(config)
        self.crf = CRF() if config.head == "crf" else None

    def forward(self, features: Tensor, mask: Tensor) -> Tensor:
        x = self.embedding(self.noise(features))
        for convolution in self.convolutions:
            x = convolution(x, mask)
        if self.across:
            x = self.across(x, mask)
        return self.head(x).view(*mask.shape, N_STAGES)


def _window(config: Composable.Config) -> Window:
    if config.context == "night":
        return Window(None)
    return Window(config.context, stride=max(1, config.context // 2) if config.overlap else None)


def _embedding(features: int, config: Composable.Config) -> nn.Module:
    layers = nn.Sequential()
    for inputs in (features, *[config.width] * (config.depth - 1)):
        layers.extend([nn.Linear(inputs, config.width), nn.ReLU(), Dropout(config.dropout)])
    return layers


def _head(config: Composable.Config) -> nn.Module:
    width = config.width
    match config.head:
        case "capsules":
            return _capsules(width)
        case "dense":
            return classifier(width, 2 * width, N_STAGES, config.dropout)
        case "linear" | "crf":
            return nn.Linear(width, N_STAGES)


def _capsules(width: int) -> nn.Module:
    """(batch, length, width) > (batch * length, 5)"""
    count, size = width // 4, 8
    return nn.Sequential(
        nn.Linear(width, count * size),
        nn.Flatten(0, 1),
        nn.Unflatten(1, (count, size)),
        ClassCapsules(count, size, length=8, rounds=3, scale=8),
    )


def _refinement(config: Composable.Config) -> nn.Module:
    match config.refine:
        case "none":
            return nn.Identity()
        case "recalibration":
            return SqueezeExcitation(config.width, 4)
        case "dilated":
            return DilatedBlock(config.width, config.width // 4, GELU)
        case "attention":
            return _OverTokens(config.width)


class _OverTokens(InterTemporalAttention):
    def forward(self, x: Tensor) -> Tensor:
        return super().forward(x.mT.unsqueeze(1)).squeeze(1).mT


class _Sequence(nn.Module):
    """(batch, length, width) > the same shape"""

    def __init__(self, kind: Reader, config: Composable.Config) -> None:
        super().__init__()
        width, depth, dropout = config.width, config.depth, config.dropout
        self.residual = kind in ("gru", "lstm")  # the others have shortcuts of their own
        self.model: nn.Module
        match kind:
            case "gru" | "lstm":
                self.model = Bidirectional(kind, width, width // 2, depth, dropout)
            case "transformer":
                self.model = Transformer(width, depth, HEADS, 2 * width, dropout)
            case "lean-transformer":
                self.model = LeanTransformer(width, depth, HEADS, 2 * width, dropout)
            case "folded":
                if config.context == "night":
                    raise InputError("across=folded needs a context of so many epochs.")
                rows = _squarest_rows(config.context)
                self.model = Folded(width, rows, config.context // rows, dropout)

    def forward(self, x: Tensor, mask: Tensor | None = None) -> Tensor:
        y = self.model(x, mask)
        return x + y if self.residual else y


def _squarest_rows(length: int) -> int:
    return max(rows for rows in range(1, math.isqrt(length) + 1) if length % rows == 0)


class _Summary(nn.Module):
    """(batch, width, tokens) > (batch, width)"""

    def __init__(self, config: Composable.Config) -> None:
        super().__init__()
        width, kind = config.width, config.within
        self.within: nn.Module = nn.Identity()
        if kind != "pooling" and kind != "attention":
            self.within = _Sequence(kind, config)
        attends = kind in ("attention", "lean-transformer")
        self.attention = AttentionPooling(width, width // 2) if attends else None
        self.output = nn.Sequential(nn.BatchNorm1d(width), Dropout(config.dropout))

    def forward(self, x: Tensor) -> Tensor:
        tokens = self.within(x.mT)
        return self.output(self.attention(tokens) if self.attention else tokens.mean(1))
