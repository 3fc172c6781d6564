"""The commands that promote and use models, and the demo that leads up to them."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option, Typer

import somnobench
from somnobench.cli.options import (
    ChannelsOption,
    JsonOption,
    WorkspaceOption,
    split_commas,
    taking,
)
from somnobench.cli.output import next_command, print_json, print_table, say
from somnobench.cli.studies import print_study
from somnobench.cli.tables import LABELS, number, span
from somnobench.errors import InputError
from somnobench.options import ResourceOptions
from somnobench_dashboards.wording import plural

if TYPE_CHECKING:
    import pandas as pd

    from somnobench.registry.predict import Prediction
    from somnobench.registry.promote import Promotion


app = Typer()
AliasOption = Annotated[
    str, Option("--alias", metavar="ALIAS", help="A name for the version in use.")
]
_METRICS = ("macro_f1", "kappa", "accuracy")


def _print_close_runs(done: "Promotion", mark: str) -> None:
    if "macro_f1" not in done.contenders or len(done.contenders) < 2:  # nothing was weighed
        return
    rows = []
    for row in done.contenders.to_dict("records"):
        scores = [number(row.get(name)) for name in _METRICS]
        rows.append([row["role"], row["version"], row["run"], *scores, row["benchmark"]])
    headings = ["", "version", "run", *(LABELS[name] for name in _METRICS), "benchmark"]
    title = f"\nValidation scores, which decide the alias{mark}"
    print_table(headings, rows, title, drop=["run"], elsewhere="`somnobench registry`")
    say("Those scores served selection, and may rest on few subjects and stages.\n")


def _quoted(done: "Promotion") -> str:
    quoted = []
    for name in _METRICS:
        value, low, high = done.scores[name]
        interval = "" if low is None else f" ({span((low, high))})"
        quoted.append(f"{LABELS[name]} {value:.3f}{interval}")
    return ", ".join(quoted)


def _print_promotion(done: "Promotion") -> None:
    mark = " (SIMULATED data)" if done.simulated else ""
    _print_close_runs(done, mark)
    say(done.estimate + mark)
    say(_quoted(done))
    if done.split == "validation":
        say("It has no test score to quote. For one, `bench` its run on other subjects.")
    say(
        f"Version {done.version} of {done.name} is registered, "
        "and reproduces its final fit when loaded afresh."
    )
    if done.moved:
        say(f"{done.uri} names it: {done.reason}.")
    else:
        say(
            f"The alias {done.alias} did NOT move: {done.reason}. "
            "Give --force to move it all the same, or another --alias."
        )


def _print_prediction(done: "Prediction") -> None:
    columns = {
        "total sleep": ("total_sleep_time", ".1f"),
        "efficiency": ("efficiency", ".0%"),
        "sleep latency": ("sleep_latency", ".1f"),
        "REM latency": ("rem_latency", ".1f"),
        "WASO": ("wake_after_sleep_onset", ".1f"),
    }
    if done.summary["no_signal"].any():
        columns["no signal"] = ("no_signal", ".1f")
    rows = []
    for night in done.summary.to_dict("records"):
        cells = [number(night[key], form) for key, form in columns.values()]
        rows.append([night["recording"], *cells])
    title = "\nIn minutes; WASO is wake after sleep onset"
    if done.summary["simulated"].any():
        title += "; the model was trained on SIMULATED data"
    drop = ["WASO", "REM latency"]
    print_table(["recording", *columns], rows, title, drop, "`.summary` of `somnobench.predict`")
    place = done.files[0] if len(done.files) == 1 else done.files[0].parent
    say(f"Wrote {plural(len(done.epochs), 'epoch')} to {place}")
    if any(file.suffix.lower() == ".csv" for file in done.files):
        say(done.calibration)


def _print_versions(table: "pd.DataFrame") -> None:
    rows = []
    for row in table.itertuples():
        aliases = ", ".join(row.aliases)
        dataset = f"{row.dataset} (SIMULATED)" if row.simulated else row.dataset
        kind = "test" if row.estimate.startswith("Test") else "cross-validation"
        rows.append([row.name, row.version, aliases, row.run, dataset, number(row.macro_f1), kind])
    headings = ["name", "version", "aliases", "run", "dataset", "macro-F1", "from"]
    print_table(headings, rows, drop=["run"])
    say(
        "Scores on different subjects cannot be compared. "
        "Each version's MODEL_CARD.md says what its score is."
    )


@app.command()
def demo(
    trials: Annotated[int, Option(metavar="N", help="Candidates to try.")] = 6,
    workspace: WorkspaceOption = None,
) -> None:
    """Search, rank, promote and predict on simulated nights."""
    done = somnobench.demo(trials=trials, workspace=workspace, say=say)
    print_study(done.study, somnobench.Workspace(workspace))
    say(f"\nIts winner is registered as {done.promotion.uri}, and has staged a new night.")
    say(f"{done.promotion.estimate} (SIMULATED data)")
    say(_quoted(done.promotion))
    _print_prediction(done.prediction)
    say()
    next_command("ui")


@app.command()
@taking(ResourceOptions)
def promote(
    target: Annotated[str, Argument(metavar="STUDY|RUN", help="A study stands for its winner.")],
    name: Annotated[str, Option("--name", metavar="NAME", help="The registered model.")],
    alias: AliasOption = "champion",
    force: Annotated[
        bool, Option("--force", help="Move the alias even if that is not earned.")
    ] = False,
    refit: Annotated[
        bool, Option("--refit", help="Also train on the subjects that picked the checkpoint.")
    ] = False,
    **options: Any,
) -> None:
    """Register a study's winner, or a run, under an alias."""
    done = somnobench.promote(target, name=name, alias=alias, force=force, refit=refit, **options)
    _print_promotion(done)
    night = "TABLE.csv" if done.features else "NIGHT.edf"
    next_command(f"predict {shlex.quote(done.uri)} {night} -o night.csv")


@app.command()
def registry(
    name: Annotated[str | None, Argument(help="Only this registered model.")] = None,
    rollback: Annotated[
        bool, Option("--rollback", help="Point the alias at its previous version.")
    ] = False,
    alias: AliasOption = "champion",
    as_json: JsonOption = False,
    workspace: WorkspaceOption = None,
) -> None:
    """List registered versions and aliases, or roll an alias back."""
    if rollback:
        if name is None:
            raise InputError("Name the model to roll back: somnobench registry NAME --rollback.")
        version = somnobench.roll_back(name, alias=alias, workspace=workspace)
        if not as_json:
            say(f"models:/{name}@{alias} now names version {version}.")
    table = somnobench.model_versions(name, workspace=workspace)
    if as_json:
        print_json(table.to_dict("records"))
    elif table.empty:
        say("No model is registered yet. Register one with `somnobench promote`.")
    else:
        _print_versions(table)


@app.command()
def predict(
    model: Annotated[str, Argument(help="models:/NAME@ALIAS or models:/NAME/VERSION.")],
    files: Annotated[
        list[Path], Argument(metavar="FILE...", help="Recordings or tables, or folders of them.")
    ],
    output: Annotated[
        Path,
        Option("--output", "-o", metavar="OUT", help="A .csv, .edf or .png file, or a folder."),
    ],
    kind: Annotated[
        str | None, Option("--format", metavar="F", help="For a folder: csv, edf or png.")
    ] = None,
    channels: ChannelsOption = None,
    lights_off: Annotated[
        str | None, Option(metavar="TIME", help="Stage from here: 22:30, or 1800s into the file.")
    ] = None,
    lights_on: Annotated[str | None, Option(metavar="TIME", help="Stage until here.")] = None,
    workspace: WorkspaceOption = None,
) -> None:
    """Stage new recordings with a registered model."""
    done = somnobench.predict(
        model,
        *files,
        output=output,
        format=kind,
        channels=split_commas(channels),
        lights_off=lights_off,
        lights_on=lights_on,
        workspace=workspace,
    )
    _print_prediction(done)


@app.command()
def anonymize(
    model: Annotated[
        str | None, Argument(help="A registered model, or a model's folder. By default all.")
    ] = None,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Say what would be cleared, and change no model.")
    ] = False,
    as_json: JsonOption = False,
    workspace: WorkspaceOption = None,
) -> None:
    """Clear subjects' ids from older models. What they predict stays the same."""
    rows = somnobench.anonymize(model, dry_run=dry_run, workspace=workspace).to_dict("records")
    if as_json:
        return print_json(rows)
    if not rows:
        say("No model is registered.")
    verb = "would clear" if dry_run else "cleared"
    for row in rows:
        done = f"{verb} {', '.join(row['cleared'])}" if row["cleared"] else "nothing to clear"
        say(f"{row['model']}: {done}.")
    if any(row["cleared"] for row in rows):
        say("Copies that you have made or sent keep their ids. Name a copy's folder to clear it.")
