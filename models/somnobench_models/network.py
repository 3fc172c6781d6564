"""The contract between an architecture and the trainer."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from torch import Tensor, nn

from somnobench_models.losses import stage_loss
from somnobench_models.settings import Phase, Settings, View


@dataclass(frozen=True)
class Input:
    """What a network is built for. `shape` is that of one epoch of its view, channels first."""

    channels: tuple[str, ...]
    sfreq: float
    shape: tuple[int, ...]
    kind: str = "raw"


@dataclass(frozen=True)
class Window:
    """The consecutive epochs that a network sees at once; a `length` of None is the whole night.

    With a `target`, only the epoch at that index is labelled, and a night's edge epochs are
    repeated to fill the window. Without one, every epoch is labelled. Prediction then lays windows
    `stride` apart (by default end to end), and averages the log-probabilities where they overlap.

    With a `state`, windows lie end to end, and each passes so many values on to the next in its
    night, through `Network.forward_from`.
    """

    length: int | None = 1
    target: int | None = None
    stride: int | None = None
    state: int = 0

    def __post_init__(self) -> None:
        if self.state and (self.length is None or self.target is not None or self.stride):
            raise ValueError(f"A window with a state has a length, and no target or stride: {self}")

    def starts(self, epochs: int, stride: int | None, offset: int = 0) -> np.ndarray:
        """Where windows begin, so that they cover a night of `epochs`."""
        if self.target is not None:
            return np.arange(epochs) - self.target
        if self.length is None or epochs <= self.length:
            return np.zeros(1, np.int64)
        starts = np.arange(-offset, epochs, min(stride or self.length, self.length))
        return np.unique(starts.clip(0, epochs - self.length))


class Network(nn.Module):
    """An architecture: `encoder` gives each epoch's features, and `forward` labels a window.

    A subclass states its published recipe in the class attributes, and builds its layers in
    `__init__(self, config, signal)`. It raises `UnsuitableData` there if `signal` will not do.
    """

    Config: ClassVar[type[Settings]] = Settings
    default_config: ClassVar[dict[str, Any]] = {}  # where its recipe departs from `Config()`
    needs: ClassVar[str] = "one or more raw channels"
    min_channels: ClassVar[int] = 1
    view: ClassVar[View] = View()
    other_views: ClassVar[tuple[str, ...]] = ()  # the kinds that it takes besides that of `view`
    phases: ClassVar[dict[str, Phase]] = {"main": Phase()}
    sizes: ClassVar[dict[str, dict[str, Any]]] = {}  # presets: the settings that each one changes
    # Published ablations. The full model has no settings.
    variants: ClassVar[dict[str, dict[str, Any]]] = {}
    # Settings that neither `encoder` nor `epoch_head` depends on. Recipes that differ in these
    # alone share the result of an encoder phase, so build those two modules first.
    after_encoder: ClassVar[frozenset[str]] = frozenset()
    # True if `forward` itself runs the layers of `encoder`, which leaves single epochs as they are.
    # A frozen encoder then has no features to compute in advance.
    encodes_windows: ClassVar[bool] = False
    # Patterns of the names of parameters that by design learn nothing.
    without_gradient: ClassVar[tuple[str, ...]] = ()
    wrapped_module: ClassVar[str] = ""  # whose children users know as its parts, if not its own

    def __init__(self) -> None:
        super().__init__()
        self.window = Window()
        self.encoder: nn.Module = nn.Identity()  # (epochs, *signal.shape) > (epochs, *features)
        self.epoch_head: nn.Module | None = None  # for encoder phases: features > (epochs, 5)

    @classmethod
    def slots_in(cls, config: dict[str, Any]) -> list[str]:
        """Of a family of networks: the settings that choose its parts, from input to head."""
        return []

    @classmethod
    def simpler(cls, config: dict[str, Any], view: View) -> dict[str, dict[str, Any]]:
        """For an ablation, besides its toggles: by name, the settings that take out one part."""
        return {}

    def windows_in(self, batch: int) -> int:
        """Of one training step, for a phase's `batch`."""
        return batch

    def forward(self, features: Tensor, mask: Tensor) -> Tensor:
        """(batch, length, *features) > logits (batch, length, 5), or (batch, 1, 5) with a target.

        `mask` (batch, length) is False on the padding that follows a night shorter than the window.
        """
        raise NotImplementedError

    def forward_from(self, features: Tensor, mask: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        """`forward` for windows with a state (batch, window.state) > logits, and the next state.

        A night starts from zeros, for which the logits are those of `forward`.
        """
        raise NotImplementedError("A network whose window has a state must define forward_from.")

    def loss(
        self, scores: Tensor, labels: Tensor, mask: Tensor, weights: Tensor, phase: Phase
    ) -> Tensor:
        """The sum over the batch that `forward` has just seen. Labels of -1 do not count."""
        return stage_loss(scores, labels, weights, phase)

    def summarize(self, features: Tensor) -> Tensor:
        """What a contrastive phase compares: (epochs, *features) > (epochs, width)."""
        return features.flatten(1)

    def decode(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        """A night's scores (epochs, 5) > its probabilities (epochs, 5) and stages (epochs)."""
        return scores.softmax(-1), scores.argmax(-1)

    def regularized(self) -> Iterable[Tensor]:
        """The parameters that a phase's `l2` applies to."""
        return ()


class DirectLearner(Network):
    """Learns from many windows at once, without gradients. Its `state_dict` must hold it all."""

    def learn(
        self, features: Tensor, labels: Tensor, weights: Tensor, phase: Phase, seed: int
    ) -> float:
        """One more pass: `features` (windows, length, *features), `labels` (windows) > the loss."""
        raise NotImplementedError

    def count_learnt(self) -> int:
        """How many values it has learnt so far. They are reported as its parameters."""
        return 0
