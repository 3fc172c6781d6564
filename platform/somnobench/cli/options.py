"""The flags that several commands take."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

from somnobench.errors import InputError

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


Command = Callable[..., None]


def split_commas(text: str | None) -> list[str] | None:
    if text is None:
        return None
    items = [item.strip() for item in text.split(",")]
    if not all(items):
        raise InputError(f"{text!r} has an empty item. Separate the items with single commas.")
    return items


def resource_flags(
    address: Annotated[
        str | None, Option(metavar="RAY", help="An existing Ray cluster: HOST:PORT or auto.")
    ] = None,
    gpus_per_trial: Annotated[
        float | None, Option(metavar="F", help="1 if there are GPUs; or a fraction.")
    ] = None,
    cpus_per_trial: Annotated[int, Option(metavar="N", help="Also the threads of a trial.")] = 1,
    parallel: Annotated[
        int | None, Option(metavar="N", help="Trials at a time; by default all that fit.")
    ] = None,
    autoscale: Annotated[
        bool, Option("--autoscale", help="The cluster adds nodes on demand.")
    ] = False,
    workspace: WorkspaceOption = None,
) -> None: ...


def study_flags(
    data: Annotated[str, Option(metavar="NAME", help="The dataset.")],
    name: Annotated[
        str | None, Option(metavar="STUDY", help="By default made from the command.")
    ] = None,
    protocol: Annotated[
        str | None, Option(metavar="P", help="kfold, loso, holdout or nested.")
    ] = None,
    folds: Annotated[int | None, Option(metavar="K", help="By default 5.")] = None,
    fold_by: Annotated[
        str | None, Option(metavar="COLUMN", help="Leave one cohort, site or group out at a time.")
    ] = None,
    validation_subjects: Annotated[
        int | None,
        Option(metavar="N", help="Who pick a fit's checkpoint; by default 15%. 0 takes the last."),
    ] = None,
    seeds: Annotated[int, Option(metavar="N", help="Fits per fold.")] = 1,
    seed: Annotated[int, Option(metavar="N", help="The first of those seeds.")] = 0,
    split_seed: Annotated[int, Option(metavar="N", help="Deals the subjects differently.")] = 0,
    passes: Annotated[int | None, Option(metavar="N", help="Cap every training phase.")] = None,
    settings: Annotated[
        list[str] | None, Option("--set", metavar="KEY=VALUE", help="Such as size=small.")
    ] = None,
    metric: Annotated[
        str, Option(metavar="M", help="The objective: macro_f1, kappa or accuracy.")
    ] = "macro_f1",
    channels: ChannelsOption = None,
    precision: Annotated[
        str, Option(metavar="P", help="auto, float32, bfloat16 or float16.")
    ] = "auto",
    dry_run: Annotated[
        bool, Option("--dry-run", help="Show the folds, the fits and a time estimate.")
    ] = False,
    retry_failed: Annotated[
        bool, Option("--retry-failed", help="Run the study's failed trials again.")
    ] = False,
) -> None: ...


def bench_flags(
    train_subjects: Annotated[
        str | None, Option(metavar="2,4,8", help="A learning curve over these sizes.")
    ] = None,
    train_on: Annotated[
        str | None, Option(metavar="COLUMN=VALUE", help="Train on this group of subjects.")
    ] = None,
    test_on: Annotated[
        str | None, Option(metavar="COLUMN=VALUE", help="Test on this group of subjects.")
    ] = None,
    test_data: Annotated[
        str | None, Option(metavar="NAME", help="Test on another dataset.")
    ] = None,
    test_channels: Annotated[
        str | None, Option(metavar="A,B", help="Its channels, if named otherwise.")
    ] = None,
    audit_selection: Annotated[
        bool,
        Option("--audit-selection", help="Report what picking passes on test subjects would add."),
    ] = False,
) -> None: ...


def taking(*groups: Command) -> Callable[[Command], Command]:
    """Shows Typer the flags of `groups` in place of a command's `**options`."""

    def extend(command: Any) -> Command:
        own = [p for p in inspect.signature(command).parameters.values() if p.kind != p.VAR_KEYWORD]
        extra = [
            p.replace(kind=p.KEYWORD_ONLY)
            for group in groups
            for p in inspect.signature(group).parameters.values()
        ]
        command.__signature__ = inspect.Signature([*own, *extra])
        command.__annotations__ = {p.name: p.annotation for p in (*own, *extra)}
        return command

    return extend


def parsed(options: dict[str, Any]) -> dict[str, Any]:
    """The study flags as the Python functions take them."""
    from somnobench.textfiles import parse_yaml

    settings = {}
    for item in options["settings"] or ():
        key, equals, value = item.partition("=")
        if not equals or not key.strip() or not value.strip():
            raise InputError(f"--set takes KEY=VALUE, such as size=small; got {item!r}.")
        is_source = key.strip() == "init" and value.strip() != "null"  # a run id is no number
        settings[key.strip()] = value.strip() if is_source else parse_yaml(value, f"--set {key}")
    options = options | {"settings": settings, "channels": split_commas(options["channels"])}
    if "train_subjects" in options:  # the flags of a benchmark
        options["train_subjects"] = _sizes(options["train_subjects"])
        options["test_channels"] = split_commas(options["test_channels"])
    return options


def _sizes(text: str | None) -> list[int]:
    sizes = split_commas(text) or []
    if not all(size.isdecimal() for size in sizes):
        raise InputError(f"--train-subjects takes whole numbers, such as 2,4,8; got {text!r}.")
    return [int(size) for size in sizes]
