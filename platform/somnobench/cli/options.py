"""The flags that several commands take."""

import inspect
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Annotated, Any, get_args, get_origin

import typer
from pydantic.fields import FieldInfo
from typer import Option

from somnobench.errors import InputError
from somnobench.options import Flag, Options, Section, flag_name

WorkspaceOption = Annotated[
    Path | None,
    typer.Option(
        "--workspace",
        metavar="DIR",
        help="The folder of state: by default SOMNOBENCH_WORKSPACE or ./workspace.",
    ),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON alone.")]
ChannelsOption = Annotated[
    str | None, typer.Option("--channels", metavar="A,B", help="The channels to use.")
]


DataOption = Annotated[
    str, Option(metavar="NAME", help="The dataset.", rich_help_panel=Section.TRAIN)
]
Command = Callable[..., None]


def split_commas(text: str | None) -> list[str] | None:
    if text is None:
        return None
    items = [item.strip() for item in text.split(",")]
    if not all(items):
        raise InputError(f"{text!r} has an empty item. Separate the items with single commas.")
    return items


def _flag_of(field: FieldInfo) -> Flag | None:
    return next((each for each in field.metadata if isinstance(each, Flag)), None)


def _kinds_in(annotation: Any) -> set[Any]:
    """Such as list and int, for an optional list of bounded whole numbers."""
    kinds = {get_origin(annotation) or annotation}
    arguments = get_args(annotation)
    for inner in arguments[:1] if Annotated in kinds else arguments:
        kinds |= _kinds_in(inner)
    return kinds


def _parameter(name: str, field: FieldInfo, flag: Flag) -> inspect.Parameter:
    kinds = _kinds_in(field.annotation)
    typed: Any = list[str] if flag.repeats else str
    default = None
    if not kinds & {list, dict}:
        typed = next((kind for kind in (bool, int, float) if kind in kinds), str)
        default = field.default
    option = Option(
        flag_name(name), metavar=flag.metavar or None, help=flag.help, rich_help_panel=flag.section
    )
    return _keyword(name, Annotated[typed | None, option], default)


def _keyword(name: str, annotation: Any, default: Any) -> inspect.Parameter:
    kind = inspect.Parameter.KEYWORD_ONLY
    return inspect.Parameter(name, kind, default=default, annotation=annotation)


def _parsed(name: str, field: FieldInfo, flag: Flag, typed: Any) -> Any:
    """The value of a flag, as the Python functions take it."""
    kinds = _kinds_in(field.annotation)
    if typed is None or not kinds & {list, dict}:
        return typed
    if dict in kinds:
        return dict(map(_setting, typed))
    items = typed if flag.repeats else split_commas(typed) or []
    if int in kinds and not all(item.isdecimal() for item in items):
        raise InputError(
            f"{flag_name(name)} takes whole numbers, such as {flag.metavar}; got {typed!r}."
        )
    return items


def _setting(item: str) -> tuple[str, Any]:
    from somnobench.textfiles import parse_yaml

    key, equals, value = (part.strip() for part in item.partition("="))
    if not (key and equals and value):
        raise InputError(f"--set takes KEY=VALUE, such as size=small; got {item!r}.")
    is_source = key == "init" and value != "null"  # a run id is no number
    return key, value if is_source else parse_yaml(value, f"--set {key}")


def taking(kind: type[Options]) -> Callable[[Command], Command]:
    """Gives a command the flags of `kind`, and --workspace. It gets them as its `**options`."""
    fields = kind.model_fields
    flags = {name: flag for name, field in fields.items() if (flag := _flag_of(field))}

    def extend(command: Command) -> Command:
        @wraps(command)
        def with_flags(**typed: Any) -> None:
            for name, flag in flags.items():
                typed[name] = _parsed(name, fields[name], flag, typed[name])
            command(**typed)

        *parameters, _ = inspect.signature(command).parameters.values()
        parameters += [_parameter(name, fields[name], flag) for name, flag in flags.items()]
        parameters.append(_keyword("workspace", WorkspaceOption, None))
        with_flags.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        with_flags.__annotations__ = {each.name: each.annotation for each in parameters}
        return with_flags

    return extend
