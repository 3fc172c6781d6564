"""The options that `search`, `bench` and `ablate` share."""

import json
import shlex
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal

from pydantic import (
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveInt,
    TypeAdapter,
    ValidationError,
)
from typing_extensions import TypedDict

from somnobench.errors import InputError, unknown


class ResourceOptions(TypedDict, total=False):
    """Where and how trials run. None of these changes what a study is."""

    address: str | None
    gpus_per_trial: NonNegativeFloat | None
    cpus_per_trial: PositiveInt
    parallel: PositiveInt | None
    autoscale: bool
    progress: bool


class StudyOptions(ResourceOptions, total=False):
    """Each is the flag of the same name; `settings` is `--set`. See docs/studies.md."""

    name: str | None
    protocol: Literal["kfold", "loso", "holdout", "nested"] | None
    folds: Annotated[int, Field(ge=2)] | None
    fold_by: str | None
    validation_subjects: NonNegativeInt | None
    seeds: Annotated[int, Field(ge=1, le=100)]
    seed: NonNegativeInt
    split_seed: int
    passes: PositiveInt | None
    settings: Mapping[str, Any]
    metric: Literal["macro_f1", "kappa", "accuracy"]
    channels: Sequence[str] | None
    precision: Literal["auto", "float32", "bfloat16", "float16"]
    dry_run: bool
    retry_failed: bool


DEFAULTS: StudyOptions = {
    "name": None,
    "protocol": None,
    "folds": None,
    "fold_by": None,
    "validation_subjects": None,
    "seeds": 1,
    "seed": 0,
    "split_seed": 0,
    "passes": None,
    "settings": {},
    "metric": "macro_f1",
    "channels": None,
    "precision": "auto",
    "address": None,
    "gpus_per_trial": None,
    "cpus_per_trial": 1,
    "parallel": None,
    "autoscale": False,
    "dry_run": False,
    "retry_failed": False,
    "progress": True,
}
_ABOUT_THIS_RUN = (*ResourceOptions.__annotations__, "dry_run", "retry_failed")


def flag(name: str) -> str:
    return "--set" if name == "settings" else "--" + name.replace("_", "-")


def checked(kind: Any, values: Mapping[str, Any]) -> Any:
    """`values` validated as the typed dictionary `kind`, with errors in terms of flags."""
    if strangers := values.keys() - kind.__annotations__.keys():
        raise unknown("option", min(strangers), kind.__annotations__)
    try:
        return TypeAdapter(kind).validate_python(values)
    except ValidationError as error:
        problem = error.errors()[0]
        option = flag(str(problem["loc"][0]))
        raise InputError(f"{option}: {problem['msg']}, got {problem['input']!r}.") from None


def with_resources(options: ResourceOptions) -> StudyOptions:
    return DEFAULTS | checked(ResourceOptions, options)


def command_line(
    words: Sequence[str], options: Mapping[str, Any], defaults: Mapping[str, Any]
) -> str:
    """The command that repeats a study, wherever it is run."""
    words = ["somnobench", *words]
    for name, value in options.items():
        if name not in _ABOUT_THIS_RUN and value != defaults.get(name):
            words += flag_words(name, value)
    return shlex.join(words)


def flag_words(name: str, value: Any) -> list[str]:
    """An option as it is typed. That is nothing for one that is off or empty."""
    if value is None or value is False:
        return []
    if value is True:
        return [flag(name)]
    if isinstance(value, list | tuple):
        return [flag(name), ",".join(map(str, value))] if value else []
    if name != "settings":
        return [flag(name), str(value)]
    words = []
    for key, item in value.items():
        text = item if isinstance(item, str) else json.dumps(item)
        words += ["--set", f"{key}={text}"]
    return words
