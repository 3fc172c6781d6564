"""Makes a `Network` of a plain `nn.Module`, or of a function that returns one."""

import inspect
from collections.abc import Callable
from functools import cache
from typing import Any, ClassVar

import torch
from pydantic import JsonValue, PositiveInt, create_model
from torch import Tensor, nn

from somnobench_models.errors import InputError
from somnobench_models.network import Input, Network, Window
from somnobench_models.settings import Phase, Settings, View
from somnobench_models.stages import EPOCH_SECONDS, N_STAGES

# The names of the arguments that describe the data.
FILLED: dict[str, Callable[[Input], object]] = {
    "n_chans n_chan n_channels num_channels in_chans in_channels input_channels": (
        lambda signal: signal.shape[0]
    ),
    "n_times n_samples num_samples n_timesteps input_length signal_length": (
        lambda signal: signal.shape[1]
    ),
    "sfreq fs srate sample_rate sampling_rate sampling_frequency": (
        lambda signal: signal.sfreq if signal.sfreq % 1 else int(signal.sfreq)
    ),
    "n_outputs num_outputs n_classes num_classes nb_classes n_stages": lambda signal: N_STAGES,
    "ch_names channel_names": lambda signal: list(signal.channels),
    "input_window_seconds": lambda signal: EPOCH_SECONDS,
}
_FILL = {name: fill for names, fill in FILLED.items() for name in names.split()}
CONTEXT = ("context", "seq_len", "sequence_length", "n_windows")  # the epochs of a sequence
DEFAULT_CONTEXT = 16
_LONGEST_CONTEXT = 1000  # a longer `seq_len` counts samples
_BATCH = 2


class Plain(Network):
    """`module` labels one epoch, or else each epoch of a sequence."""

    build: ClassVar[Callable[..., Any]]
    wrapped_module = "module"
    view = View(scale="recording")
    phases = {
        "main": Phase(
            passes=12,
            batch=64,
            optimizer="adamw",
            lr=3e-3,
            weight_decay=0.01,
            clip=5,
            schedule="one-cycle",
            class_weights="sqrt",
        )
    }

    def __init__(self, config: Settings, signal: Input) -> None:
        super().__init__()
        settings = config.model_dump()
        with torch.device("cpu"):  # it may load weights or look at values, which `meta` lacks
            self.module = self._built(settings, signal)
            self._find_layout(settings, signal)

    def _built(self, settings: dict[str, Any], signal: Input) -> nn.Module:
        build = type(self).build
        given = {}
        for name, parameter in _arguments(build).items():
            if _is_filled(parameter):
                given[name] = _FILL[name](signal)
            elif name in settings:
                value = given[name] = settings[name]
                if value is None and parameter.default is parameter.empty:
                    raise InputError(
                        f"{self._name} has no default for {name}. Give --set {name}=VALUE."
                    )
                if isinstance(parameter.default, tuple) and isinstance(value, list):
                    given[name] = tuple(value)
        module = build(**given)
        if not isinstance(module, nn.Module):
            raise InputError(f"{self._name} gave a {type(module).__name__}, not an nn.Module.")
        return module

    @property
    def _name(self) -> str:
        return type(self).__name__

    def _find_layout(self, settings: dict[str, Any], signal: Input) -> None:
        """A module that takes both is given sequences, unless its context is 1."""
        length = next((settings[name] for name in CONTEXT if name in settings), None)
        is_chosen = "context" not in _arguments(type(self).build) and settings.get("context")
        length = length if isinstance(length, int) else DEFAULT_CONTEXT
        epoch, sequence = (_BATCH, *signal.shape), (_BATCH, length, *signal.shape)
        of_epoch = self._try(epoch)
        takes_epochs = _shape(of_epoch) == (_BATCH, N_STAGES)
        is_tried = length <= _LONGEST_CONTEXT and not (takes_epochs and length == 1)
        of_sequence = self._try(sequence) if is_tried else of_epoch
        layouts = [(_BATCH, length, N_STAGES), (_BATCH, N_STAGES, length)]
        self.takes_sequences = _shape(of_sequence) in layouts
        if not (self.takes_sequences or takes_epochs):
            raise InputError(
                f"{self._name} must turn epochs {epoch} into logits {(_BATCH, N_STAGES)}, and "
                f"{_outcome(of_epoch)}. Or it must turn sequences {sequence} into {layouts[0]} "
                f"or {layouts[1]}, and {_outcome(of_sequence)}."
            )
        if is_chosen and length > 1 and not self.takes_sequences:
            raise InputError(
                f"{self._name} takes single epochs: given sequences {sequence}, it "
                f"{_outcome(of_sequence)}. Leave out the setting context."
            )
        scores = of_sequence if self.takes_sequences else of_epoch
        assert isinstance(scores, Tensor)
        self.stages_first = self.takes_sequences and scores.shape[1] == N_STAGES
        if self.takes_sequences and length == N_STAGES:  # another length tells the axes apart
            self.stages_first = _shape(self._try((_BATCH, 4, *signal.shape)))[1:2] == (N_STAGES,)
        sums = scores.sum(1 if self.stages_first else -1)
        self.has_softmax = bool((scores >= 0).all()) and torch.allclose(sums, torch.ones(()))
        self.window = Window(length if self.takes_sequences else 1)

    @torch.no_grad()
    def _try(self, shape: tuple[int, ...]) -> object:
        """What the module gives for noise, or else raises."""
        noise = torch.randn(shape, generator=torch.Generator().manual_seed(0))
        try:
            return self.module.eval()(noise)
        except InputError:
            raise
        except Exception as error:
            return error

    @classmethod
    def simpler(cls, config: dict[str, Any], view: View) -> dict[str, dict[str, Any]]:
        """A toggle that is off is tried too."""
        return {f"with-{key}": {key: True} for key, value in config.items() if value is False}

    def windows_in(self, batch: int) -> int:
        return max(min(2, batch), batch // (self.window.length or 1))

    def forward(self, features: Tensor, mask: Tensor) -> Tensor:
        scores = self.module(features if self.takes_sequences else features[:, 0])
        batch, length = features.shape[:2]  # a module may squeeze a batch of one
        if self.stages_first:
            scores = scores.reshape(batch, N_STAGES, length).mT
        scores = scores.reshape(batch, length, N_STAGES)
        return scores.float().clamp_min(1e-12).log() if self.has_softmax else scores


def _shape(outcome: object) -> tuple[int, ...]:
    return tuple(outcome.shape) if isinstance(outcome, Tensor) else ()


def _outcome(outcome: object) -> str:
    if isinstance(outcome, Exception):
        cause = str(outcome).strip().partition("\n")[0].rstrip(".")
        return f"raised {type(outcome).__name__}: {cause}"
    return f"gave {_shape(outcome) or 'a ' + type(outcome).__name__}"


def _arguments(build: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    named = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
    parameters = inspect.signature(build).parameters
    return {name: each for name, each in parameters.items() if each.kind in named}


def _is_filled(parameter: inspect.Parameter) -> bool:
    """A list of `num_channels` holds the widths of layers."""
    is_list = isinstance(parameter.default, list | tuple) and "name" not in parameter.name
    return parameter.name in _FILL and not is_list


def _is_data(value: object) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_data, value))
    return value is None or type(value) in (bool, int, float, str)


def _field(default: object) -> tuple[Any, object]:
    """A default says little of its type: 0 may stand for a rate, and "auto" for a number."""
    if isinstance(default, bool):
        return bool, default
    if isinstance(default, int | float):
        return int | float | None, default
    return JsonValue, _as_lists(default)


def _as_lists(value: object) -> object:
    return list(map(_as_lists, value)) if isinstance(value, list | tuple) else value


@cache
def as_network(build: Callable[..., Any]) -> type[Network]:
    """Each argument whose default is plain data, or which has none, is a setting."""
    arguments = _arguments(build)
    fields: dict[str, Any] = {}
    for name, parameter in arguments.items():
        default = None if parameter.default is parameter.empty else parameter.default
        if _is_data(default) and not _is_filled(parameter) and not name.startswith("_"):
            fields[name] = _field(default)
    if arguments.keys().isdisjoint(CONTEXT):
        fields["context"] = (PositiveInt | None, None)
    members = {
        "build": staticmethod(build),
        "Config": create_model("Config", __base__=Settings, **fields),
        "__doc__": inspect.getdoc(build),
    }
    return type(getattr(build, "__name__", type(build).__name__), (Plain,), members)
