"""The commands that look after a workspace: `status`, `studies`, `doctor`, `remove` and `clean`."""

import math
import shlex
import sys
import textwrap
import time
from collections.abc import Callable, Iterator
from dataclasses import asdict
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Exit, Option, Typer

import somnobench
from somnobench.cli.options import (
    JsonOption,
    WorkspaceOption,
    split_commas,
    taking,
)
from somnobench.cli.output import folded, next_command, print_json, print_table, room, say
from somnobench.cli.tables import LABELS, number
from somnobench.errors import InputError, warn
from somnobench.options import DoctorOptions
from somnobench_dashboards.wording import Row, plural

if TYPE_CHECKING:
    import pandas as pd

    from somnobench.removal.needs import Removal
    from somnobench.results.status import Status
    from somnobench.workspace import Workspace


app = Typer()
LEAST_PAUSE_SECONDS = 1
MOST_LISTED = 16
_UNITS = {"d": 86_400, "h": 3600, "min": 60}
_CLEAR_LINE = "\r\x1b[K"


_HEADINGS = ["", "model", "loss", "gradient", "epochs/s", "RAM, MB", "GPU, MB"]

YesOption = Annotated[bool, Option("--yes", "-y", help="Do not ask.")]
DryRunOption = Annotated[bool, Option("--dry-run", help="Say what would go, and remove nothing.")]


def _roughly(seconds: float) -> str:
    for unit, size in _UNITS.items():
        if seconds >= 2 * size:
            return f"{seconds / size:.0f} {unit}"
    return f"{max(seconds, 0):.0f} s"


def _hours(cpu: float, gpu: float) -> str:
    return f"{gpu:.2f} GPU" if gpu else f"{cpu:.2f} CPU"


def _study_cells(row: Row, names_metric: bool) -> list[str]:
    if row["problem"]:
        return [row["study"], "", "", "", row["state"], "", "", "", ""]
    progress = f"{row['done']:,}/{plural(row['planned'], row['unit'])}"
    best = number(row["score"])
    if row["split"]:
        best += f" {row['split']}{'*' if row['simulated'] else ''}"
        if names_metric:
            best += f" {LABELS[row['metric']]}"
    facts = [row["study"], row["kind"], row["dataset"], row["owner"], row["state"]]
    return [
        *facts,
        progress,
        best,
        _hours(row["cpu_hours"], row["gpu_hours"]),
        _roughly(row["age_seconds"]),
    ]


@app.command()
def studies(as_json: JsonOption = False, workspace: WorkspaceOption = None) -> None:
    """List the studies: owner, state, progress, best score and hours used."""
    rows = somnobench.list_studies(workspace=workspace).to_dict("records")
    if as_json:
        return print_json(rows)
    if not rows:
        return say("There are no studies yet. Start one with `somnobench search`.")
    metrics = {LABELS[row["metric"]] for row in rows if row["split"]}
    best = f"best {min(metrics)}" if len(metrics) == 1 else "best"
    cells = [_study_cells(row, names_metric=len(metrics) > 1) for row in rows]
    headings = ["study", "kind", "dataset", "owner", "state", "progress", best, "hours", "age"]
    print_table(headings, cells, drop=["kind", "dataset", "age"])
    if any(row["simulated"] and row["split"] for row in rows):
        say("* on SIMULATED data")
    for row in rows:
        if row["problem"]:
            warn(row["problem"])


def _time_left(found: "Status") -> str:
    if found.waiting_for:
        return f"waiting for {found.waiting_for}"
    if found.seconds_left is None:
        return "time left not known"
    return f"about {_roughly(found.seconds_left)} left"


def _progress(home: "Workspace", study: str) -> str:
    try:
        found = somnobench.status(study, workspace=home)
    except InputError:  # it has no record until its workers have started
        return "Starting"
    done = f"{found.done:,} of {plural(found.planned, found.unit)} done"
    has_trained_all = found.unit == "fit" and found.done == found.planned
    if found.state != "running" or has_trained_all:
        return done
    failed = f", {found.failed} failed" if found.failed else ""
    return f"{done}{failed}, {found.running} running; {_time_left(found)}"


def _following(home: "Workspace", study: str) -> Iterator[str]:
    """The progress, for as long as a driver holds the study."""
    from somnobench.records.lock import is_running
    from somnobench.workspace import check_name

    check_name("study", study)
    while is_running(home, study):
        began = time.process_time()
        yield _progress(home, study)
        effort = time.process_time() - began
        time.sleep(max(LEAST_PAUSE_SECONDS, 10 * effort))  # a large study is slow to read


def _watch(home: "Workspace", study: str) -> None:
    """On standard error, as a study's own progress is: one line that is redrawn, or each change."""
    is_live = sys.stderr.isatty()
    last = ""
    try:
        for line in _following(home, study):
            if is_live:
                shown = folded(line, room() - 1)[0]
                print(_CLEAR_LINE + shown, end="", file=sys.stderr, flush=True)
            elif line.partition(";")[0] != last:
                print(line, file=sys.stderr, flush=True)
            last = line.partition(";")[0]
    finally:
        if is_live and last:
            print(_CLEAR_LINE, end="", file=sys.stderr, flush=True)


def _print_status(found: "Status") -> None:
    state = f"running, {_time_left(found)}" if found.state == "running" else found.state
    say(f"{found.study} ({found.kind} on {found.dataset}): {state}")
    states = ("finished", "pruned", "failed", "running", "waiting")
    counts = [f"{getattr(found, state)} {state}" for state in states]
    say(f"{found.unit.capitalize()}s: {', '.join(counts)}")
    for each in found.running_trials[:MOST_LISTED]:
        say(f"  {each['trial']}: {_roughly(each['seconds'])} on {each['device']}")
    if found.running_trials[MOST_LISTED:]:
        say(f"  and {len(found.running_trials) - MOST_LISTED} younger ones: see --json")
    if found.reused:
        say(f"Reused {plural(found.reused, 'stored fit')}.")
    for run, cause in found.failures.items():
        say(f"{run} failed: {cause}")
    if found.failed and found.state != "running":
        say(f"To run the failed again: {found.command} --retry-failed")
    for device, cause in found.set_aside.items():
        say(f"Set aside {device}: {cause}")
    if found.winner:
        say(f"Winner, by validation score: {found.study}/{found.winner}")
    elif found.state == "finished":
        say("No winner: the study had no validation subjects, and test scores choose nothing.")
    if found.outdated:
        say(found.outdated)
    if found.state == "stopped":
        say(f"To resume: {found.command}")
    else:
        next_command(f"leaderboard --study {shlex.quote(found.study)}")


@app.command()
def status(
    study: Annotated[str, Argument(help="A name from `somnobench studies`.")],
    watch: Annotated[
        bool, Option("--watch", help="Follow it until it ends. Ctrl-C leaves it running.")
    ] = False,
    as_json: JsonOption = False,
    workspace: WorkspaceOption = None,
) -> None:
    """Show how far a study has come, and why trials failed."""
    home = somnobench.Workspace(workspace)
    if watch:
        _watch(home, study)
    found = somnobench.status(study, workspace=home)
    if as_json:
        return print_json(asdict(found))
    _print_status(found)


@app.command()
def stop(
    study: Annotated[str, Argument(help="A name from `somnobench studies`.")],
    workspace: WorkspaceOption = None,
) -> None:
    """End a running study, wherever it runs. Finished fits are kept."""
    _print_status(somnobench.stop(study, workspace=workspace))


@app.command()
@taking(DoctorOptions)
def doctor(
    train: Annotated[
        bool, Option("--train", help="Also train each model on each device, against the CPU.")
    ] = False,
    models: Annotated[
        str | None, Option(metavar="A,B", help="For --train: only these models.")
    ] = None,
    as_json: JsonOption = False,
    **options: Any,
) -> None:
    """Check the stores, the cluster and its devices."""
    options |= {"train": train, "models": split_commas(models)}
    table = somnobench.doctor(**options)
    if as_json:
        print_json(table.to_dict("records"))
    else:
        is_training = table["check"] == "train"
        for row in table[~is_training].itertuples():
            say(f"{_verdict(row.ok):7}{row.check:8} {row.detail}")
        if is_training.any():
            _print_training(table[is_training])
    raise Exit(0 if table["ok"].all() else 2)


def _verdict(ok: bool) -> str:
    return "ok" if ok else "FAILED"


def _figure(value: float, style: str) -> str:
    return "" if math.isnan(value) else format(value, style)


def _print_training(table: "pd.DataFrame") -> None:
    for place, rows in table.groupby("place", sort=False):
        first = rows.iloc[0]
        say(f"\n{place}: {first['device']}, in {first['precision']}")
        cells = [
            [
                _verdict(row.ok),
                row.model,
                _figure(row.loss_error, ".3%"),
                _figure(row.gradient_error, ".3%"),
                _figure(row.epochs_per_second, ",.0f"),
                _figure(row.peak_memory / 1e6, ",.0f"),
                _figure(row.peak_gpu_memory / 1e6, ",.0f"),
            ]
            for row in rows.itertuples()
            if row.model
        ]
        if cells:
            print_table(_HEADINGS, cells)
        for row in rows[~rows["ok"]].itertuples():
            text = f"{row.model or 'FAILED'}: {row.detail}"
            say(textwrap.fill(text, 80, break_long_words=False, break_on_hyphens=False))
    say("\nUnder loss and gradient: how far each lies from the CPU's in float32.")


def _print_removal(removal: "Removal") -> None:
    what = f"the {removal.kind} {removal.name}"
    say(f"Removed {what}:" if removal.done else f"Removing {what} would delete:")
    for line in removal.goes:
        say(f"- {line}")
    if removal.stays:
        say("What stays:")
    for line in removal.stays:
        say(f"- {line}")


def _agrees() -> bool:
    try:
        return input("This cannot be undone. Remove it? [y/N] ").strip().lower() in ("y", "yes")
    except EOFError:
        return False


def _confirm(remove: Callable[..., "Removal"], as_json: bool) -> None:
    shown = remove(dry_run=True)
    if not as_json:
        _print_removal(shown)
    if as_json or not (sys.stdin.isatty() and sys.stdout.isatty()):
        raise InputError("Nothing was removed, since nobody can be asked. Give --yes to confirm.")
    if not _agrees():
        say("Nothing was removed.")
        raise Exit(1)
    if remove(dry_run=True).studies != shown.studies:
        raise InputError("Nothing was removed: its studies have changed. Run the command again.")


def _remove(remove: Callable[..., "Removal"], yes: bool, dry_run: bool, as_json: bool) -> None:
    asks = not (yes or dry_run)
    if asks:
        _confirm(remove, as_json)
    removal = remove(dry_run=dry_run)
    if as_json:
        print_json(asdict(removal))
    elif asks:
        say(f"Removed the {removal.kind} {removal.name}.")
    else:
        _print_removal(removal)
        if dry_run:
            say("This was a dry run: nothing was removed.")


@app.command("remove")
def remove_study(
    study: Annotated[str, Argument(help="A name from `somnobench studies`.")],
    yes: YesOption = False,
    dry_run: DryRunOption = False,
    as_json: JsonOption = False,
    workspace: WorkspaceOption = None,
) -> None:
    """Remove a study. What others still need is kept."""
    _remove(partial(somnobench.remove_study, study, workspace=workspace), yes, dry_run, as_json)


def remove_dataset(
    name: Annotated[str, Argument(help="A name from `somnobench data list`.")],
    yes: YesOption = False,
    dry_run: DryRunOption = False,
    as_json: JsonOption = False,
    workspace: WorkspaceOption = None,
) -> None:
    """Remove a dataset, with its signals and its studies."""
    _remove(partial(somnobench.remove_dataset, name, workspace=workspace), yes, dry_run, as_json)


@app.command()
def clean(workspace: WorkspaceOption = None) -> None:
    """Free the space of checkpoints and caches."""
    megabytes = somnobench.clean(workspace=workspace) / 1e6
    say(f"Freed {megabytes:,.1f} MB. Datasets, results and models are kept.")
