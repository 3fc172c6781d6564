"""The commands that read results, as text or as pages."""

import math
import sys
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option, Typer

import somnobench
from somnobench.cli import tables
from somnobench.cli.options import JsonOption, WorkspaceOption
from somnobench.cli.output import fill, print_json, print_table, room, say
from somnobench.cli.tables import print_differences, print_leaderboard, print_published
from somnobench.errors import InputError
from somnobench_dashboards import measures, verdicts
from somnobench_dashboards.measures import amount, amounts, marked_name
from somnobench_dashboards.wording import LABELS, listing, p_value, plural, provenance, score, span

if TYPE_CHECKING:
    from somnobench.results.agreement import Agreement
    from somnobench.results.confidence import Confidence


app = Typer()
_MOST_OUTDATED = 3
Run = Annotated[str, Argument(metavar="RUN", help="A run id, the start of one, or STUDY/RUN.")]


def _print_outdated(studies: list[str], workspace: Path | None) -> None:
    """The count of a rerun's fits takes a read of the whole study, so only a few get one."""
    for name in studies[:_MOST_OUTDATED]:
        say(f"{name}: {somnobench.status(name, workspace=workspace).outdated}")
    if others := studies[_MOST_OUTDATED:]:
        say(f"Also outdated: {listing(others)}. `somnobench status STUDY` says more.")


@app.command()
def leaderboard(
    data: Annotated[str | None, Option(metavar="NAME", help="Only this dataset.")] = None,
    study: Annotated[
        str | None, Option("--study", metavar="STUDY", help="Only this study.")
    ] = None,
    metric: Annotated[
        str | None, Option(metavar="M", help="Rank by macro_f1, kappa or accuracy.")
    ] = None,
    as_json: JsonOption = False,
    csv: Annotated[bool, Option("--csv", help="Print CSV.")] = False,
    latex: Annotated[bool, Option("--latex", help="Print LaTeX tables.")] = False,
    markdown: Annotated[bool, Option("--markdown", help="Print Markdown tables.")] = False,
    workspace: WorkspaceOption = None,
) -> None:
    """Rank the complete runs of each benchmark."""
    flags = {"json": as_json, "csv": csv, "latex": latex, "markdown": markdown}
    formats = [name for name, given in flags.items() if given]
    if len(formats) > 1:
        raise InputError(f"Choose one of --{' and --'.join(formats)}.")
    table = somnobench.leaderboard(data=data, study=study, metric=metric, workspace=workspace)
    if as_json:
        print_json(table.to_dict("records"))
    elif formats:
        from somnobench_dashboards.tables import export_leaderboard

        print(export_leaderboard(table, formats[0]), end="")
    elif table.empty:
        say("No run is complete yet. Start one with `somnobench search` or `somnobench bench`.")
    else:
        from somnobench.results.papers import published_for

        print_leaderboard(table)
        _print_outdated(list(table.loc[table["outdated"], "study"].unique()), workspace)
        if study:
            print_differences(somnobench.differences(study, workspace=workspace))
            if table["settings"].map(bool).any():  # a search
                found = somnobench.insights(study, workspace=workspace)
                tables.print_insights(found, pareto=False, simulated=table["simulated"].any())
        for scores in published_for(somnobench.Workspace(workspace).storage, table):
            print_published(scores)


@app.command()
def show(
    target: Annotated[
        str, Argument(metavar="STUDY|RUN", help="A search stands for its best trial.")
    ],
    as_json: JsonOption = False,
    workspace: WorkspaceOption = None,
) -> None:
    """Show a run's architecture and settings."""
    found = somnobench.show(target, workspace=workspace)
    if as_json:
        return print_json(_with_records(asdict(found)))
    context = plural(found.context, "epoch") if found.context else "the whole night"
    _paragraph(
        f"{found.run}: {found.model}, with {found.parameters:,} parameters. It sees {context} of "
        f"{', '.join(found.channels)}, and each epoch as {_shape(found.input)} values."
    )
    if found.slots:
        slots = [[slot, tables.typed(choice)] for slot, choice in found.slots.items()]
        print_table(["slot", "choice"], slots, " ")
    layers = [
        [name, kind, _shape(shape), f"{parameters:,}"]
        for name, kind, shape, parameters in found.layers.itertuples(index=False)
    ]
    if layers:
        print_table(["layer", "kind", "gives for an epoch", "parameters"], layers, " ")
    settings = [
        [key.removeprefix("config."), tables.typed(value), tables.typed(found.defaults[key])]
        for key, value in found.settings.items()
    ]
    if settings:
        print_table(["setting", "value", "default"], settings, " ")
    else:
        say("\nEvery setting is at its default.")


def _shape(sizes: list[int] | None) -> str:
    return " x ".join(map(str, sizes)) if sizes else "-"


@app.command()
def compare(
    first: Run,
    second: Run,
    metric: Annotated[str, Option(metavar="M", help="macro_f1, kappa or accuracy.")] = "macro_f1",
    as_json: JsonOption = False,
    workspace: WorkspaceOption = None,
) -> None:
    """Test whether two runs differ, or are equal."""
    found = somnobench.compare(first, second, metric=metric, workspace=workspace)
    if as_json:
        return print_json(asdict(found))
    label = tables.LABELS[metric]
    kind = f"{found.split.capitalize()} {label} over {plural(found.subjects, 'subject')}"
    if found.simulated:
        kind += " (SIMULATED)"
    say(f"{kind}: {found.first:.3f} - {found.second:.3f} = {found.difference:+.3f}")
    if not math.isnan(found.p_value):
        evidence = f"95% interval {tables.span(found.ci, '+.3f')}, p {p_value(found.p_value)}"
        clause = verdicts.of_difference(asdict(found)).clause
        say(f"{evidence}. The first {clause.format('the second')}.")
    for note in found.notes:
        say(note)


@app.command()
def agreement(
    run: Run,
    by: Annotated[
        str | None, Option(metavar="COLUMN", help="Split the scores by a column of the manifest.")
    ] = None,
    stages: Annotated[
        int,
        Option(metavar="5|4|3|2", help="4: W, light, deep, REM. 3: W, NREM, REM. 2: W, sleep."),
    ] = 5,
    as_json: JsonOption = False,
    csv: Annotated[bool, Option("--csv", help="Print each night's measures as CSV.")] = False,
    workspace: WorkspaceOption = None,
) -> None:
    """Compare a run's sleep measures with the scorer's, and judge its confidence."""
    if as_json and csv:
        raise InputError("Choose one of --json and --csv.")
    found = somnobench.agreement(run, by=by, stages=stages, workspace=workspace)
    if as_json:
        print_json(_with_records(asdict(found)))
    elif csv:
        from somnobench_dashboards.export import to_csv

        print(to_csv(found.nights.assign(split=found.split, simulated=found.simulated)), end="")
    else:
        _print_scores(found)
        _print_measures(found)
        if found.by is not None:
            _print_groups(found)
        _print_worst(found)
        if found.confidence:
            _print_confidence(found.confidence)


def _with_records(value: object) -> object:
    """Each table becomes a list of rows."""
    if isinstance(value, dict):
        return {key: _with_records(item) for key, item in value.items()}
    return value.to_dict("records") if hasattr(value, "to_dict") else value


def _paragraph(text: str) -> None:
    say(fill(text, room()))


def _with_interval(value: float, ends: tuple[float, float], style: str = ".3f") -> str:
    interval = span(ends, style)
    return score(value, style) if interval == "n/a" else f"{value:{style}} ({interval})"


def _print_scores(found: "Agreement") -> None:
    source = provenance(found.split, found.dataset, found.simulated)
    nights = f"{plural(len(found.nights), 'night')} of {plural(found.subjects, 'subject')}"
    _paragraph(f"{found.run}. {source}: {nights}, in {len(found.stages)} stages.")
    for name, label in LABELS.items():
        say(f"{label:<9}{_with_interval(found.scores[name], found.scores[f'{name}_ci'])}")
    rows = []
    for row in found.by_stage.to_dict("records"):
        rates = [_with_interval(row[n], row[f"{n}_ci"]) for n in ("sensitivity", "specificity")]
        rows.append([row["stage"], f"{row['epochs']:,}", *rates, score(row["f1"])])
    say()
    print_table(["stage", "epochs", "sensitivity (95% CI)", "specificity (95% CI)", "F1"], rows)


def _print_measures(found: "Agreement") -> None:
    records = measures.distinct(found.measures.to_dict("records"))
    biases = []
    limits = []
    for row in records:
        means = [amount(row, who, ".1f") for who in ("scorer", "model")]
        bias = [amount(row, "bias"), amounts(row, "bias_ci")]
        biases.append([marked_name(row), row["nights"], *means, *bias, p_value(row["p_value"])])
        lower = [amount(row, "lower"), amounts(row, "lower_ci", "+z.0f")]
        upper = [amount(row, "upper"), amounts(row, "upper_ci", "+z.0f")]
        limits.append([marked_name(row), *lower, *upper])
    headings = ["", "nights", "scorer", "model", "bias", "95% CI", "p slope"]
    print_table(headings, biases, "\nBias, in minutes", drop=["nights", "p slope"])
    print_table(["", "lower", "95% CI", "upper", "95% CI"], limits, "\nLimits of agreement")
    say()
    for note in measures.remarks(records, found.notes):
        _paragraph(note)


def _print_groups(found: "Agreement") -> None:
    rows = []
    for row in found.groups.to_dict("records"):
        kappa = _with_interval(row["kappa"], row["kappa_ci"], ".2f")
        scores = [score(row["accuracy"]), score(row["macro_f1"]), kappa]
        bias = score(row["total_sleep_time_bias"], "+z.1f")
        rows.append([row["group"], row["subjects"], *scores, bias])
    headings = ["", "subjects", "accuracy", "macro-F1", "kappa (95% CI)", "sleep bias"]
    title = f"\nBy {found.by}; the bias of total sleep time is in minutes"
    print_table(headings, rows, title, drop=["accuracy", "sleep bias"])


def _print_worst(found: "Agreement") -> None:
    names = ["recording"] if found.by is None else ["recording", "group"]
    rows = []
    for row in found.worst.to_dict("records"):
        sleep = [f"{row[f'{who}_total_sleep_time']:.1f}" for who in ("scorer", "model")]
        scores = [score(row["accuracy"]), score(row["kappa"])]
        rows.append([*(row[name] for name in names), *scores, *sleep])
    headings = [*names, "accuracy", "kappa", "sleep: scorer", "model"]
    print_table(headings, rows, "\nThe worst nights; --csv lists every night", drop=["accuracy"])


def _print_confidence(confidence: "Confidence") -> None:
    say("\nConfidence")
    _paragraph(confidence.summary)
    bins = [
        [f"{row['confidence']:.1%}", f"{row['accuracy']:.1%}", f"{row['epochs']:,}"]
        for row in confidence.reliability.to_dict("records")
    ]
    print_table(["confidence", "right", "epochs"], bins)
    rows = []
    for row in confidence.review.to_dict("records"):
        threshold = score(row["threshold"]) if row["share"] else ""
        after = _with_interval(row["accuracy"], row["accuracy_ci"])
        others = [score(row["accuracy_of_rest"]), score(row["accuracy_at_random"])]
        rows.append([f"{row['share']:.0%}", threshold, after, *others])
    headings = ["reviewed", "confidence to", "accuracy (95% CI)", "of the rest", "if at random"]
    print_table(headings, rows, "\nIf a person gives the least sure epochs the scorer's stage")


@app.command()
def report(
    output: Annotated[
        Path,
        Option("--output", "-o", metavar="FILE", help="FILE.html, or FILE.bib for the references."),
    ] = Path("report.html"),
    study: Annotated[
        str | None, Option("--study", metavar="STUDY", help="Only this study.")
    ] = None,
    data: Annotated[str | None, Option(metavar="NAME", help="Only this dataset.")] = None,
    workspace: WorkspaceOption = None,
) -> None:
    """Write the results as one HTML file that opens offline."""
    file = somnobench.report(output, study=study, data=data, workspace=workspace)
    advice = (
        "Add your own network and data."
        if file.suffix.lower() == ".bib"
        else "Open it in a browser."
    )
    say(f"Wrote {file}. {advice}")


@app.command()
def ui(
    port: Annotated[int, Option(metavar="N", help="The port on 127.0.0.1.")] = 5000,
    optuna: Annotated[
        bool, Option("--optuna", help="Also start Optuna Dashboard, on the same searches.")
    ] = False,
    optuna_port: Annotated[int, Option(metavar="N", help="Optuna Dashboard's port.")] = 8080,
    no_browser: Annotated[bool, Option("--no-browser", help="Only print the links.")] = False,
    workspace: WorkspaceOption = None,
) -> None:
    """Browse the runs in MLflow, starting from the leaderboard."""
    browser = sys.stdout.isatty() and not no_browser
    somnobench.ui(
        port=port, optuna=optuna, optuna_port=optuna_port, browser=browser, workspace=workspace
    )
