"""A network with its preprocessing: all that it takes to stage a night."""

import json
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.torch
import torch
from torch import Tensor, nn

from somnobench_models.checksums import SCREENING_FILE
from somnobench_models.errors import InputError, UnsuitableData
from somnobench_models.network import DirectLearner, Input, Window
from somnobench_models.precision import without_tf32
from somnobench_models.preprocessing.any_channel import AnyChannel, Staged, vote
from somnobench_models.preprocessing.views import (
    KINDS,
    check_takes_tables,
    compute_view,
    referenced_channels,
    view_shape,
)
from somnobench_models.recipe import Recipe, parse_recipe
from somnobench_models.screening import Screening
from somnobench_models.stages import N_STAGES
from somnobench_models.user_code import running

FORMAT = 2  # 1 has no `features`
DESCRIPTION_FILE = "stager.json"
WEIGHTS_FILE = "weights.safetensors"


def _in_parts(
    run: Callable[[slice], Tensor], items: int, shape: Sequence[int], device: torch.device
) -> Tensor:
    """`run` over so many items of `shape`, a part at a time.

    On a CPU, a part's activations should stay in the cache. A GPU takes a hundred times as much,
    and half of that each time its memory runs out.
    """
    times = 1 if device.type == "cpu" else 100
    size = min(512 * times, max(1, 200_000 * times // math.prod(shape)))
    while True:
        try:
            return torch.cat([run(slice(first, first + size)) for first in range(0, items, size)])
        except torch.OutOfMemoryError:
            size = min(size, items) // 2
            if not size:
                raise


class Stager(nn.Module):
    """`recipe` built for signals with these `channels` at this rate.

    With `features`, it is built for tables with those columns. `channels` may then be empty, and
    `sfreq` is not used. With `view.any_channel`, they are only what it is given by default.
    """

    mean: Tensor
    deviation: Tensor

    def __init__(
        self, recipe: Recipe, channels: Sequence[str], sfreq: float, features: Sequence[str] = ()
    ) -> None:
        super().__init__()
        self.recipe = recipe
        self.channels = tuple(channels)
        self.sfreq = sfreq
        self.features = tuple(features)
        self.screening: Screening | None = None
        self._check_input()

        view = recipe.view
        rate = view.sfreq or sfreq
        self.any_channel = AnyChannel(view, self.features) if view.any_channel else None
        if self.any_channel:
            self.any_channel.readings_of(self.features or self.channels, "this input")
            shape = self.any_channel.shape(rate)
        else:
            shape = view_shape(view, len(channels), rate, len(features))
        self.signal = Input(self._inputs, rate, shape, view.kind)
        architecture: Any = recipe.architecture  # each has a constructor of its own
        with running(recipe.code):
            self.network = architecture(architecture.Config(**recipe.config), self.signal)
        self._check_phases()

        time_axis = KINDS[view.kind].time_axis
        pooled = [1 if axis == time_axis else size for axis, size in enumerate(shape)]
        self.register_buffer("mean", torch.zeros(pooled))
        self.register_buffer("deviation", torch.ones(pooled))

    @property
    def _inputs(self) -> tuple[str, ...]:
        """The channels that the network is given, or their kinds."""
        view = self.recipe.view
        return view.any_channel or (self.channels[:-1] if view.drops_reference else self.channels)

    def _check_input(self) -> None:
        model, view = self.recipe.model, self.recipe.view
        architecture = self.recipe.architecture
        kinds = (architecture.view.kind, *architecture.other_views)
        if view.kind not in kinds:
            raise InputError(f"{model} takes view.kind={' or '.join(kinds)}, got {view.kind!r}.")
        inputs = self._inputs
        if view.reference and not self.features:
            referenced_channels(view, self.channels)
        if self.features:
            check_takes_tables(view, model)
        elif len(inputs) < architecture.min_channels:
            raise UnsuitableData(
                f"{model} needs {architecture.needs}, and has only {', '.join(inputs)}."
            )

    def _check_phases(self) -> None:
        model = self.recipe.model
        for phase in self.recipe.active_phases.values():
            if phase.encoder_lr is not None and self.network.wrapped_module:
                raise InputError(
                    f"{model} is a plain module, which has no encoder_lr. "
                    "Keep a part of it fixed with --set freeze=PART."
                )
            if phase.contrastive:
                if not list(self.network.encoder.parameters()):
                    raise InputError(
                        f"{model} learns nothing from single epochs: its encoder has no weights. "
                        "Leave out the contrastive phase."
                    )
            elif phase.scope == "encoder" and self.network.epoch_head is None:
                raise InputError(
                    f"{model} has no epoch head, so its phases must have the scope 'network'."
                )

    @property
    def window(self) -> Window:
        """The network's window. It has no state unless training lays windows end to end."""
        window = self.network.window
        for phase in self.recipe.active_phases.values():
            overlap = phase.stride is not None and phase.stride < (window.length or 0)
            if phase.scope == "network" and (overlap or phase.sampling != "natural"):
                return replace(window, state=0)
        return window

    def count_parameters(self) -> int:
        """The parameters that prediction uses, so not those of a head that only pretrains."""
        if isinstance(self.network, DirectLearner):
            return self.network.count_learnt()
        sizes = {name: value.numel() for name, value in self.network.named_parameters()}
        if self.recipe.scope == "encoder":
            used = [name for name in sizes if name.startswith(("encoder.", "epoch_head."))]
        else:
            used = [name for name in sizes if not name.startswith("epoch_head.")]
        return sum(sizes[name] for name in used)

    def encode(self, epochs: Tensor) -> Tensor:
        """(epochs, *view) > (epochs, *features)"""
        if self.recipe.view.standardize:
            epochs = (epochs - self.mean) / self.deviation
        return self.network.encoder(epochs)

    @torch.no_grad()
    @without_tf32()
    def encode_night(self, view: np.ndarray | Tensor) -> Tensor:
        self.eval()
        device = self.mean.device

        def encode(rows: slice) -> Tensor:
            part = view[rows]
            return self.encode(
                part if isinstance(part, Tensor) else torch.tensor(part, device=device)
            )

        return _in_parts(encode, len(view), view.shape[1:], device)

    @torch.no_grad()
    @without_tf32()
    def label_night(
        self, features: Tensor, scope: str | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """One night's features > its probabilities (epochs, 5) and stages, one for each epoch."""
        self.eval()
        if (scope or self.recipe.scope) == "encoder":
            scores = self.network.epoch_head(features).float()
            probabilities, stages = scores.softmax(-1), scores.argmax(-1)
        else:
            scores = self._score_windows(features)
            with torch.autocast(scores.device.type, enabled=False):
                probabilities, stages = self.network.decode(scores)
        return probabilities.cpu().numpy(), stages.cpu().numpy().astype(np.int8)

    def _score_windows(self, features: Tensor) -> Tensor:
        window = self.window
        if window.state:
            return self._score_in_turn(features, window)
        epochs = len(features)
        length = window.length or epochs
        starts = window.starts(epochs, window.stride)
        positions = torch.from_numpy(starts[:, None] + np.arange(length)).to(features.device)
        mask = (positions < epochs) | (window.target is not None)
        rows = positions.clamp(0, epochs - 1)
        scores = _in_parts(
            lambda part: self.network(features[rows[part]], mask[part]).float(),
            len(rows),
            (length, *features.shape[1:]),
            features.device,
        )
        if window.target is not None:
            return scores[:, 0]
        # Averaging logits equals averaging log-probabilities, up to a constant for each epoch.
        total = scores.new_zeros(epochs, N_STAGES).index_add_(0, positions[mask], scores[mask])
        return total / positions[mask].bincount().unsqueeze(1)

    def _score_in_turn(self, features: Tensor, window: Window) -> Tensor:
        """Windows end to end, each from the state that the one before left. The last is padded."""
        epochs = len(features)
        length = window.length or epochs
        state = torch.zeros(1, window.state, device=features.device)
        steps = torch.arange(length, device=features.device).unsqueeze(0)
        parts = []
        for first in range(0, epochs, length):
            positions = first + steps
            rows = positions.clamp(max=epochs - 1)
            scores, state = self.network.forward_from(features[rows], positions < epochs, state)
            parts.append(scores[0].float())
        return torch.cat(parts)[:epochs]

    def stage(
        self, signals: np.ndarray, names: Sequence[str] | None = None, screen: bool = True
    ) -> Staged:
        """One recording > its probabilities and stages.

        It is (epochs, channels, samples) in microvolts at any rate. For a model of tables, it is
        (epochs, features) in the order of `features`, with NaN where a value is missing. `names`
        are its channels or columns, where they are not the model's own.

        A registered model has a `screening`. Unless `screen` is false, it gives NaN and the stage
        -1 to epochs without a signal, and keeps them and long wake from the network.
        """
        names = tuple(names or self.features or self.channels)
        screening = self.screening if screen else None
        if self.features:
            self._check_table(signals, names)
        else:
            self._check_signals(signals, names, has_gaps=screening is not None)
        readings = self.readings(names)
        if screening is None:
            return self._stage_night(signals, names)

        taken = list(dict.fromkeys(name for reading in readings for name in reading))
        signals = signals[:, [names.index(name) for name in taken]]
        features = screening.features(signals, taken, self.sfreq)

        def stage_reading(inputs: list[str]) -> Staged:
            places = np.array([taken.index(name) for name in inputs])
            return screening.stage(
                features[:, places],
                inputs,
                self.recipe.view,
                lambda rows: self._stage_night(signals[np.ix_(rows, places)], inputs),
            )

        return vote([stage_reading(inputs) for inputs in readings])

    def readings(self, names: Sequence[str]) -> list[list[str]]:
        """Each way in which a night's channels or columns can be the network's input."""
        if self.any_channel:
            return self.any_channel.inputs_by_reading(names)
        own = self.features or self.channels
        if lacking := [name for name in own if name not in names]:
            raise InputError(f"The night lacks {', '.join(lacking)}, which the model needs.")
        return [list(own)]

    def _stage_night(self, signals: np.ndarray, names: Sequence[str]) -> Staged:
        if self.any_channel:
            views = self.any_channel.views_of(signals, names, self.sfreq)
            return vote([self.stage_view(view) for view in views])
        own = self.features or self.channels
        if tuple(names) != own:
            signals = signals[:, [names.index(name) for name in own]]
        return self.stage_view(compute_view(self.recipe.view, signals, self.sfreq, own))

    def stage_view(self, view: np.ndarray) -> Staged:
        with running(self.recipe.code):
            return self.label_night(self.encode_night(view))

    def _check_table(self, table: np.ndarray, names: Sequence[str]) -> None:
        if table.ndim != 2 or table.shape[1] != len(names) or not table.size:
            raise InputError(
                f"Expected a table of epochs x {len(names)} features, got the shape {table.shape}."
            )

    def _check_signals(self, signals: np.ndarray, names: Sequence[str], has_gaps: bool) -> None:
        if signals.ndim != 3 or signals.shape[1] != len(names) or not signals.size:
            raise InputError(
                "Expected epochs x channels x samples with the channels "
                f"{', '.join(names)}, got the shape {signals.shape}."
            )
        if not has_gaps and not np.isfinite(signals).all():
            raise InputError("The signals hold values that are not finite. Cut the gaps out.")

    def files(self) -> dict[str, bytes]:
        """The model as file contents by name. Nothing in them is pickled."""
        description = {
            "format": FORMAT,
            "recipe": self.recipe.model_dump(mode="json"),
            "channels": self.channels,
            "sfreq": self.sfreq,
            "features": self.features,
        }
        return {
            DESCRIPTION_FILE: json.dumps(description, indent=1).encode(),
            WEIGHTS_FILE: pack(self.state_dict()),
        }

    @classmethod
    def load(cls, folder: Path) -> "Stager":
        """The model whose `files` lie in `folder`."""
        description = json.loads((folder / DESCRIPTION_FILE).read_bytes())
        if description["format"] > FORMAT:
            raise InputError(f"{folder} was written by a newer Somnobench. Upgrade to open it.")
        stager = cls(
            parse_recipe(description["recipe"]),
            description["channels"],
            description["sfreq"],
            description.get("features", ()),
        )
        stager.load_state_dict(safetensors.torch.load_file(folder / WEIGHTS_FILE))
        if (folder / SCREENING_FILE).exists():
            stager.screening = Screening.model_validate_json((folder / SCREENING_FILE).read_bytes())
        return stager.eval()


def pack(state: dict[str, Tensor]) -> bytes:
    """A state dict as safetensors."""
    plain = {
        name: value.detach().cpu().clone(memory_format=torch.contiguous_format)
        for name, value in state.items()
    }
    return safetensors.torch.save(plain)
