"""`somnobench data`: add, fetch and inspect datasets."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer
from typer import Argument, Option

import somnobench
from somnobench.cli.options import ChannelsOption, JsonOption, WorkspaceOption, split_commas
from somnobench.cli.output import next_command, print_json, print_table, say
from somnobench.errors import InputError, warn
from somnobench_dashboards.wording import plural

if TYPE_CHECKING:
    from somnobench.data.dataset import Dataset
    from somnobench.data.describe import DatasetSummary


app = typer.Typer(help="Add, fetch, inspect and remove datasets.", no_args_is_help=True)

TrimOption = Annotated[
    str,
    typer.Option(
        metavar="MINUTES|none",
        help="Wake to keep around sleep; by default as the layout's papers do.",
    ),
]
DropLastOption = Annotated[
    int, typer.Option(metavar="N", help="Leave the last N epochs of each night unscored.")
]
LayoutOption = Annotated[
    str, typer.Option(help="auto, plain, bids, sleep-edf, nsrr, isruc, hmc, ucddb or tables.")
]
LabelsOption = Annotated[
    str | None, typer.Option(metavar="0=W,5=REM,...", help="What the codes mean; or TEXT=ignore.")
]
SfreqOption = Annotated[
    float | None, typer.Option(metavar="HZ", help="By default the fastest channel's rate.")
]
IdsOption = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Only these subjects, one id a line.")
]
ScorerOption = Annotated[int | None, typer.Option(help="Whose stages, in ISRUC or BIDS: 1 or 2.")]
StageColumnOption = Annotated[str | None, typer.Option(help="The hypnograms' column of stages.")]
SubjectColumnOption = Annotated[
    str | None,
    typer.Option(help="The column of participants.tsv or the manifest that names the person."),
]
GroupOption = Annotated[
    bool | None,
    typer.Option(
        "--group-nights/--no-group-nights",
        help="Confirm or deny that nights are one person's, where the files suggest it.",
    ),
]
KeepOption = Annotated[
    str | None,
    typer.Option(metavar="A,B", help="Columns about subjects to store, though they are no groups."),
]
TimesOption = Annotated[
    Literal["onsets", "ends"] | None,
    typer.Option(help="What the hypnograms hold under a heading such as 'time'."),
]
MismatchOption = Annotated[
    bool,
    typer.Option("--allow-mismatch", help="Accept hypnograms of another length or date."),
]
SkipOption = Annotated[bool, typer.Option("--skip-bad", help="Go on without unusable recordings.")]
SimulatedOption = Annotated[bool, typer.Option("--simulated", help="Mark the data as simulated.")]
DryRunOption = Annotated[
    bool, typer.Option("--dry-run", help="Say how the files would be read, and store nothing.")
]
JobsOption = Annotated[
    int | None, typer.Option(help="Recordings to prepare at once; by default up to 4.")
]


def _minutes(text: str) -> float | Literal["auto"] | None:
    if text.lower() in ("auto", "none"):
        return "auto" if text.lower() == "auto" else None
    try:
        return float(text)
    except ValueError:
        raise InputError(f"--trim-wake takes minutes or none, not {text!r}.") from None


def _counted(counts: dict[str, int]) -> str:
    return ", ".join(f"{name} {count:,}" for name, count in counts.items() if count) or "none"


def _print_cohorts(summary: "DatasetSummary") -> None:
    from somnobench.data.describe import name_channels

    rows = []
    for name, cohort in summary.cohorts.items():
        label = f"{name} (simulated)" if cohort["simulated"] else name
        rate = f"{cohort['sfreq']:g}" if cohort["sfreq"] else "-"
        channels = name_channels(cohort["channels"])
        rows.append([label, cohort["subjects"], f"{cohort['epochs']:,}", rate, channels])
    if rows:
        print_table(["cohort", "subjects", "epochs", "own Hz", "channels"], rows, drop=["own Hz"])
        montages = [cohort["channels"] for cohort in summary.cohorts.values()]
        shared = [name for name in summary.channels if all(name in own for own in montages)]
        say(f"In every cohort, and so taken by default: {name_channels(shared) or 'no channel'}")


def print_summary(summary: "DatasetSummary") -> None:
    kind = "simulated" if summary.simulated else summary.public
    title = f"{summary.name} ({kind})" if kind else summary.name
    trimming = "not trimmed"
    if summary.trim_wake is not None:
        trimming = f"wake trimmed to {summary.trim_wake:g} min around sleep"
    elif any(cohort["trim_wake"] is not None for cohort in summary.cohorts.values()):
        trimming = "wake trimmed as in each cohort"
    size = f"{plural(summary.subjects, 'subject')}, {plural(summary.recordings, 'recording')}"
    say(f"{title}: {size}")
    say(f"Layout: {summary.layout or 'unknown'}, {trimming}. Fingerprint: {summary.fingerprint}")
    say(summary.content)
    _print_cohorts(summary)
    counts = [f"{count:,}" for count in (*summary.epochs.values(), sum(summary.epochs.values()))]
    shares = [f"{share:.1%}" for share in summary.shares.values()]
    print_table(["", *summary.epochs, "all"], [["epochs", *counts], ["share", *shares, ""]])
    say(f"Dropped epochs: {_counted(summary.dropped)}")
    if summary.features:
        say(f"Missing values: {summary.missing:,}")
    else:
        say(f"Flat epochs: {_counted(summary.flat)}")
        say(f"Clipped epochs: {_counted(summary.clipped)}")
    if columns := sorted({key for own in summary.attributes.values() for key in own}):
        say(f"Kept with each subject: {', '.join(columns)}")
    if summary.skipped:
        say(f"Skipped files: {', '.join(summary.skipped)}")
    if summary.taken:
        say("\nTaken as")
    for what, ways in summary.taken.items():
        for way in ways:
            say(f"  {what + ':':10}{way}")


def _print_recordings(summary: "DatasetSummary") -> None:
    table = summary.per_recording
    shown = [name for name in table if name in summary.epochs or table[name].astype(bool).any()]
    say()
    # The stages go first, so that what is wrong with a recording stays in sight.
    others = [name for name in shown if name not in ("recording", *summary.epochs)]
    drop = [*reversed(summary.epochs), *reversed(others)]
    print_table(shown, table[shown].itertuples(index=False), drop=drop)


def _print_added(dataset: "Dataset", as_json: bool, dry_run: bool = False) -> None:
    from somnobench.data.describe import summarise

    summary = summarise(dataset)
    if as_json:
        print_json(summary.to_dict())
        return
    print_summary(summary)
    say()
    if dry_run:
        say("This was a dry run: nothing was stored.")
    else:
        data = "features" if dataset.features else "signals"
        say(f"To see stages over their {data}, add --plot FILE.pdf to `data show {dataset.name}`.")
        next_command(f"search {'features' if dataset.features else 'quick'} --data {dataset.name}")


@app.command()
def add(
    name: Annotated[str, typer.Argument(help="What to call the dataset.")],
    path: Annotated[Path, typer.Argument(help="A folder of recordings or tables, or a manifest.")],
    layout: LayoutOption = "auto",
    channels: ChannelsOption = None,
    trim_wake: TrimOption = "auto",
    drop_last: DropLastOption = 0,
    labels: LabelsOption = None,
    sfreq: SfreqOption = None,
    ids: IdsOption = None,
    scorer: ScorerOption = None,
    stage_column: StageColumnOption = None,
    subject_column: SubjectColumnOption = None,
    group_nights: GroupOption = None,
    keep_columns: KeepOption = None,
    times: TimesOption = None,
    allow_mismatch: MismatchOption = False,
    skip_bad: SkipOption = False,
    simulated: SimulatedOption = False,
    dry_run: DryRunOption = False,
    jobs: JobsOption = None,
    as_json: JsonOption = False,
    workspace: WorkspaceOption = None,
) -> None:
    """Prepare a folder of recordings, or of tables of features, as a dataset."""
    from somnobench.data.prepare.add import add_dataset

    dataset = add_dataset(
        name,
        path,
        layout=layout,
        channels=split_commas(channels),
        trim_wake=_minutes(trim_wake),
        drop_last=drop_last,
        labels=labels,
        skip_bad=skip_bad,
        sfreq=sfreq,
        simulated=simulated,
        ids=ids,
        scorer=scorer,
        stage_column=stage_column,
        subject_column=subject_column,
        group_nights=group_nights,
        keep_columns=split_commas(keep_columns),
        times=times,
        allow_mismatch=allow_mismatch,
        dry_run=dry_run,
        jobs=jobs,
        workspace=workspace,
    )
    _print_added(dataset, as_json, dry_run)


@app.command()
def draft(
    folder: Annotated[Path, typer.Argument(help="A folder of recordings.")],
    output: Annotated[
        Path | None,
        typer.Option("-o", "--output", metavar="FILE", help="By default FOLDER/manifest.csv."),
    ] = None,
) -> None:
    """Write a manifest of a folder's subjects, signals and hypnograms, for you to correct."""
    from somnobench.data.prepare.add import draft_manifest

    manifest = draft_manifest(folder, output)
    say(f"Wrote {manifest}.")
    say("Give all nights of a person one subject, and leave one hypnogram where a cell says OR.")
    next_command(f"data add NAME {shlex.quote(str(manifest))}")


@app.command()
def fetch(
    source: Annotated[
        str,
        typer.Argument(
            help="sleep-edf-20, sleep-edf-78, sleep-edf-telemetry, hmc or ucddb; "
            "shhs and isruc say how to get them."
        ),
    ],
    name: Annotated[
        str | None, typer.Option(help="What to call the dataset; by default as the source.")
    ] = None,
    folder: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Where to keep the downloads.")
    ] = None,
    mirror: Annotated[
        str | None, typer.Option(metavar="URL", help="A copy of the cohort's folder at PhysioNet.")
    ] = None,
    channels: ChannelsOption = None,
    trim_wake: TrimOption = "auto",
    as_json: JsonOption = False,
    workspace: WorkspaceOption = None,
) -> None:
    """Download a public dataset and prepare it."""
    from somnobench.data.prepare.fetch import fetch_dataset

    dataset = fetch_dataset(
        source,
        name=name,
        folder=folder,
        mirror=mirror,
        channels=split_commas(channels),
        trim_wake=_minutes(trim_wake),
        workspace=workspace,
    )
    _print_added(dataset, as_json)


@app.command()
def show(
    name: Annotated[str, typer.Argument(help="A name from `somnobench data list`.")],
    per_recording: Annotated[
        bool, typer.Option("--recordings", help="Add a row for each recording.")
    ] = False,
    plot: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Draw hypnograms over spectrograms: .pdf, .png or .svg."),
    ] = None,
    as_json: JsonOption = False,
    workspace: WorkspaceOption = None,
) -> None:
    """Show a dataset's stages, faulty channels and dropped epochs, and how its files were read."""
    from somnobench.data.describe import describe_dataset

    summary = describe_dataset(name, workspace=workspace)
    if plot:
        from somnobench.data.plot import plot_dataset

        plot_dataset(name, plot, workspace=workspace)
    if as_json:
        print_json(summary.to_dict(per_recording))
        return
    print_summary(summary)
    if per_recording:
        _print_recordings(summary)
    if plot:
        say(f"\nWrote {plot}.")


@app.command("list")
def list_(as_json: JsonOption = False, workspace: WorkspaceOption = None) -> None:
    """List the datasets."""
    from somnobench.data.describe import list_datasets, name_channels
    from somnobench.records.removal import unfinished_removals
    from somnobench.workspace import open_workspace

    table = list_datasets(workspace=workspace)
    if as_json:
        print_json(table.to_dict("records"))
    elif table.empty:
        say("There are no datasets yet. Add one with `somnobench data add NAME PATH`.")
    else:
        table["channels"] = table["channels"].map(name_channels)
        table["sfreq"] = table["sfreq"].astype(object).fillna("tables")
        drop = ["recordings", "sfreq", "fingerprint", "channels", "epochs"]
        print_table(list(table), table.itertuples(index=False), drop=drop)
    for note in unfinished_removals(open_workspace(workspace).storage):
        warn(note)


@app.command()
def pool(
    name: Annotated[str, Argument(help="What to call the pool.")],
    datasets: Annotated[list[str], Argument(metavar="DATASET...", help="Two or more.")],
    sfreq: Annotated[
        float | None, Option(metavar="HZ", help="By default the lowest of their rates.")
    ] = None,
    same_people: Annotated[
        bool | None,
        Option("--same-people/--different-people", help="Whether equal ids are one person."),
    ] = None,
    as_json: JsonOption = False,
    workspace: WorkspaceOption = None,
) -> None:
    """Make one dataset of several cohorts, without copying their signals."""
    from somnobench.data.describe import summarise
    from somnobench_models.preprocessing.electrodes import is_eeg

    pooled = somnobench.pool_datasets(
        name, *datasets, sfreq=sfreq, same_people=same_people, workspace=workspace
    )
    summary = summarise(pooled)
    if as_json:
        return print_json(summary.to_dict())
    print_summary(summary)
    say()
    command = f"bench features-gbt --data {shlex.quote(name)}"
    if {row["cohort"] for row in pooled.attributes.values()} == set(pooled.cohorts):
        command += " --fold-by cohort"
    has_eeg = [any(map(is_eeg, montage)) for montage in pooled.montages.values()]
    if all(has_eeg) and not any(map(is_eeg, pooled.shared_channels)):
        command += " --set view.any_channel=EEG"
    next_command(command)


@app.command()
def prefix(
    name: Annotated[str, Argument(help="What to call the new dataset.")],
    dataset: Annotated[str, Argument(help="The dataset whose ids another one has too.")],
    text: Annotated[
        str | None, Option("--with", metavar="TEXT", help="By default DATASET and a dash.")
    ] = None,
    as_json: JsonOption = False,
    workspace: WorkspaceOption = None,
) -> None:
    """Say that a dataset's subjects are not those with the same ids elsewhere."""
    from somnobench.data.describe import summarise

    prefixed = somnobench.prefix_subjects(name, dataset, prefix=text, workspace=workspace)
    if as_json:
        return print_json(summarise(prefixed).to_dict())
    say(f"{name} holds the nights of {dataset}, with ids such as {prefixed.subjects[0]}.")
    say(
        "They now count as other people than those who have their old ids in another dataset. "
        "Their nights, and the people of public cohorts, are still recognised."
    )


@app.command()
def simulate(
    folder: Annotated[Path, Argument(help="A new or empty folder.")],
    subjects: Annotated[int, Option(metavar="N", help="Each has one night.")] = 12,
    epochs: Annotated[int, Option(metavar="N", help="A night's length, in epochs of 30 s.")] = 240,
    seed: Annotated[int, Option(metavar="N", help="Another seed gives other people.")] = 0,
) -> None:
    """Write made-up recordings and hypnograms, to try the commands on."""
    files = somnobench.simulate_recordings(folder, subjects=subjects, epochs=epochs, seed=seed)
    say(f"Wrote {plural(len(files), 'SIMULATED night')} to {folder}, with hypnograms.")
