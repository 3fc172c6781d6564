"""A search space: ranges and choices over a recipe's settings, and the YAML that states them."""

import json
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)

from somnobench.errors import InputError, unknown
from somnobench.textfiles import parse_yaml, read_yaml

Label = str | int | float | bool | None  # how Optuna knows a value
Params = dict[str, Label]  # a sample, by the names of its dimensions


FORMAT = 1
_FILE_KEYS = ("format", "description", "model", "published", "set", "search", "portfolio")
_CHOICE_KEYS = ("choices", "when")
_RANGE_KEYS = ("low", "high", "log", "step", "type", "when", "choices")
Conditions = dict[str, list[Label]]


@dataclass(frozen=True)
class Choice:
    value: Any
    settings: dict[str, Any] = field(default_factory=dict)  # that come with it


@dataclass(frozen=True)
class Dimension:
    name: str
    setting: str
    # It is sampled only if each of these earlier dimensions took one of its labels.
    when: dict[str, list[Label]]
    choices: dict[Label, Choice] | None = None
    range: FloatDistribution | IntDistribution | None = None

    @property
    def distribution(self) -> BaseDistribution:
        return self.range or CategoricalDistribution(list(self.choices or ()))

    @property
    def extremes(self) -> list[Label]:
        return [self.range.low, self.range.high] if self.range else list(self.choices or ())

    def applies(self, params: Mapping[str, Label]) -> bool:
        return all(name in params and params[name] in labels for name, labels in self.when.items())

    def holds(self, label: Label) -> bool:
        span = self.range
        if span is None:
            return label in self.extremes
        if not isinstance(label, int | float) or not span.low <= label <= span.high:
            return False
        return span.step is None or round((label - span.low) / span.step, 8).is_integer()

    def own(self, label: Label) -> Label:
        """As the space spells it: a recipe may have 0.0 for its choice 0."""
        return next((choice for choice in self.choices or () if choice == label), label)

    def settings(self, label: Label) -> dict[str, Any]:
        choice = self.choices[label] if self.choices else Choice(label)
        return {self.setting: choice.value} | choice.settings


@dataclass(frozen=True)
class Space:
    path: Path
    content: dict[str, Any]
    settings: dict[str, Any]
    dimensions: tuple[Dimension, ...]

    @property
    def published(self) -> bool:
        return self.content.get("published", False)

    @property
    def portfolio(self) -> list[dict[str, Any]]:
        """The samples to try first. Each gives values to some dimensions, by name or setting."""
        return self.content.get("portfolio") or []

    @property
    def defining(self) -> dict[str, Any]:
        """What a study stores, and can be resumed from."""
        remarks = ("description", "format")
        return {key: value for key, value in self.content.items() if key not in remarks}

    def sample(self, draw: Callable[[Dimension], Label]) -> Params:
        """Draws each dimension whose conditions hold."""
        params: Params = {}
        for dimension in self.dimensions:
            if dimension.applies(params):
                params[dimension.name] = draw(dimension)
        return params

    def settings_for(self, params: Mapping[str, Label]) -> dict[str, Any]:
        """With the key "model"."""
        settings = dict(self.settings)
        for dimension in self.dimensions:
            if dimension.name in params:
                settings = overridden(settings, dimension.settings(params[dimension.name]))
        return settings

    def values_of(self, setting: str, fixed: Mapping[str, Any]) -> list[Any]:
        """All that the space can give `setting`, unless it is `fixed`. Ranges are left out."""
        if setting in fixed:
            return [fixed[setting]]
        layers = [self.settings]
        for dimension in self.dimensions:
            layers += [dimension.settings(label) for label in dimension.choices or ()]
        return [layer[setting] for layer in layers if setting in layer]

    def pinned(self, fixed: Mapping[str, Any]) -> "Space":
        """The space in which the dimensions of these names are no longer searched."""
        dimensions = []
        for dimension in self.dimensions:
            if dimension.name in fixed:
                value = fixed[dimension.name]
                label = label_of(value)
                choice = (dimension.choices or {}).get(label, Choice(value))
                dimension = replace(dimension, choices={label: choice}, range=None)
            dimensions.append(dimension)
        return replace(self, dimensions=tuple(dimensions))


def overridden(settings: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """`changes` come last, and so also win over other names for the same setting."""
    kept = {key: value for key, value in settings.items() if key not in changes}
    return {**kept, **changes}


def label_of(value: Any) -> Label:
    return value if isinstance(value, Label) else json.dumps(value, default=str)


def _mapping(value: Any, place: str, keys: tuple[str, ...] = ()) -> dict[Any, Any]:
    """`value`, if it holds pairs, and only `keys` where those are given."""
    if value is None:
        return {}
    if not isinstance(value, dict):
        raise InputError(f"{place} must hold 'key: value' pairs, got {value!r}.")
    for key in value:
        if keys and key not in keys:
            raise InputError(f"{place}: {unknown('key', str(key), keys)}")
    return value


def _range(name: str, spec: Any) -> FloatDistribution | IntDistribution:
    low = spec.get("low")
    high = spec.get("high")
    step = spec.get("step")
    log = spec.get("log", False)
    numbers = [low, high] if step is None else [low, high, step]
    if not all(type(number) in (int, float) and math.isfinite(number) for number in numbers):
        raise InputError(
            f"{name} needs numbers as 'low' and 'high', or a list of 'choices'; got {spec!r}."
        )
    whole = all(isinstance(number, int) for number in numbers)
    kind = spec.get("type", "int" if whole else "float")
    possible_kinds = ("int", "float") if whole else ("float",)
    if kind not in possible_kinds or not isinstance(log, bool):
        raise InputError(
            f"{name}: 'type' is float, or int with whole numbers, and 'log' is true or false."
        )
    try:
        if kind == "int":
            return IntDistribution(low, high, log, step or 1)
        return FloatDistribution(low, high, log, step)
    except ValueError as error:
        raise InputError(f"{name}: {error}") from error


def _conditions(name: str, when: Any, earlier: Mapping[str, Dimension]) -> Conditions:
    if isinstance(when, str):
        when = {when: True}
    choosers = {key: dimension for key, dimension in earlier.items() if dimension.choices}
    conditions = {}
    for key, wanted in _mapping(when, f"'when' of {name}").items():
        if key not in choosers:
            hint = unknown("choice", str(key), choosers)
            raise InputError(f"'when' of {name} must name a choice above it. {hint}")
        choices = choosers[key].extremes
        values = wanted if isinstance(wanted, list) else [wanted]
        labels = [label_of(value) for value in values]
        if not labels or any(label not in choices for label in labels):
            raise InputError(
                f"'when' of {name} waits for {key} to be {wanted!r}, but its choices are {choices}."
            )
        conditions[choosers[key].name] = labels
    return conditions


def _branches(name: str, listed: Any) -> list[tuple[Any, dict[str, Any]]]:
    """Each value of a choice, with the 'set' and 'search' that it brings."""
    if not listed or not isinstance(listed, list | dict):
        raise InputError(f"{name} needs a list of at least one choice.")
    if isinstance(listed, list):
        return [(value, {}) for value in listed]
    return [
        (value, _mapping(branch, f"{name}: {value}", ("set", "search")))
        for value, branch in listed.items()
    ]


def _dimensions(
    search: Any, prefix: str, when: Conditions, earlier: dict[str, Dimension]
) -> Iterator[Dimension]:
    for setting, spec in _mapping(search, f"{prefix}search").items():
        name = f"{prefix}{setting}"
        if isinstance(spec, list):
            spec = {"choices": spec}
        if not isinstance(spec, dict):
            raise InputError(
                f"{name} must be a list of choices or a range. "
                f"To fix it at {spec!r}, move it under 'set'."
            )
        _mapping(spec, name, _CHOICE_KEYS if "choices" in spec else _RANGE_KEYS)
        conditions = when | _conditions(name, spec.get("when"), earlier)
        if "choices" not in spec:
            yield Dimension(name, str(setting), conditions, range=_range(name, spec))
            continue

        branches = _branches(name, spec["choices"])
        choices = {}
        for value, branch in branches:
            brought = _mapping(branch.get("set"), f"{name}: {value}: set")
            choices[label_of(value)] = Choice(value, brought)
        dimension = Dimension(name, str(setting), conditions, choices)
        yield dimension
        earlier = earlier | {setting: dimension}
        for value, branch in branches:
            inside = conditions | {name: [label_of(value)]}
            yield from _dimensions(branch.get("search"), f"{name}:{value}/", inside, earlier)


def _parse(path: Path, content: dict[str, Any]) -> Space:
    _mapping(content, "The file", _FILE_KEYS)
    if content.get("format", FORMAT) != FORMAT:
        raise InputError(
            f"This Somnobench reads format {FORMAT}, not {content['format']!r}. Upgrade it."
        )
    dimensions = tuple(_dimensions(content.get("search"), "", {}, {}))
    if not dimensions:
        raise InputError("There is nothing to search. Add ranges under 'search'.")
    names_model = isinstance(content.get("model"), str)
    searches_model = any(dimension.name == "model" for dimension in dimensions)
    if names_model == searches_model:
        raise InputError("Name one 'model', or list the choices of 'model' under 'search'.")
    published = content.get("published", False)
    if published not in (True, False) or (published and not names_model):
        raise InputError("'published' is true or false, and true needs a single 'model'.")
    portfolio = content.get("portfolio") or []
    if not isinstance(portfolio, list) or not all(isinstance(item, dict) for item in portfolio):
        raise InputError("'portfolio' must be a list of samples, such as '- {lr: 0.003}'.")
    settings = {"model": content.get("model")} | _mapping(content.get("set"), "'set'")
    return Space(path, content, settings, dimensions)


def _shipped() -> dict[str, Path]:
    found = (Path(str(file)) for file in files("somnobench_spaces").iterdir())
    return {file.stem: file for file in sorted(found) if file.suffix == ".yaml"}


def read_space(reference: str | Path, kept: dict[str, Any] | None = None) -> Space:
    """A shipped space by its name, a YAML file, or the text of one that is in braces.

    `kept` is the copy of a study that was begun with this reference. It stands in for a shipped
    space, which may have changed since, and for a file that is gone.
    """
    shipped = _shipped()
    path = shipped.get(str(reference), Path(reference))
    if str(reference).startswith("{"):
        path, content = Path("space"), _with_yaml_keys(parse_yaml(str(reference), "The space"))
    elif kept and (str(reference) in shipped or not path.is_file()):
        content = _with_yaml_keys(kept)
    elif path.suffix or path.is_file():
        content = read_yaml(path)
    else:
        raise InputError(f"{unknown('search space', str(reference), shipped)} Or give a YAML file.")
    try:
        return _parse(path, content)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def as_text(content: Mapping[str, Any]) -> str:
    """What `read_space` takes, and a command can repeat."""

    def plain(value: object) -> object:
        if isinstance(value, CategoricalDistribution):
            return value.choices
        if isinstance(value, FloatDistribution | IntDistribution):
            kind = "int" if isinstance(value, IntDistribution) else "float"
            return {key: end for key, end in vars(value).items() if end is not None} | {
                "type": kind
            }
        if isinstance(value, np.ndarray | np.generic):
            return value.tolist()
        if isinstance(value, range | Path):
            return list(value) if isinstance(value, range) else str(value)
        raise InputError(f"A space holds plain data or Optuna's distributions, got {value!r}.")

    return json.dumps(dict(content), default=plain)


def _with_yaml_keys(stored: Any) -> Any:
    """JSON has made text of the keys that were choices such as `true` or `3`. This undoes that."""
    if not isinstance(stored, dict):
        return stored
    return {_scalar(key): _with_yaml_keys(value) for key, value in stored.items()}


def _scalar(text: str) -> Label:
    try:
        value = json.loads(text)
    except ValueError:
        return text
    return value if isinstance(value, Label) else text


def spaces() -> pd.DataFrame:
    """The shipped search spaces."""
    rows = []
    for name in _shipped():
        space = read_space(name)
        description = space.content.get("description", "")
        rows.append((name, len(space.dimensions), description, str(space.path)))
    return pd.DataFrame(rows, columns=["name", "settings", "description", "file"])
