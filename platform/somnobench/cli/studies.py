"""The commands that train, and those that say what can be trained."""

import math
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option, Typer

import somnobench
from somnobench.cli.options import DataOption, JsonOption, WorkspaceOption, taking
from somnobench.cli.output import next_command, print_json, print_table, say
from somnobench.cli.tables import (
    LABELS,
    number,
    print_differences,
    print_insights,
    print_leaderboard,
    span,
    typed,
)
from somnobench.errors import InputError, unknown, warn
from somnobench.options import (
    AblateOptions,
    AdaptOptions,
    BenchOptions,
    ReproduceOptions,
    SearchOptions,
)
from somnobench_dashboards.reproduction import (
    AUDIT,
    INSIDE,
    MEASURES,
    as_lines,
    inside,
)
from somnobench_dashboards.verdicts import legend, of_difference
from somnobench_dashboards.wording import STAGES, Row, count, plural

if TYPE_CHECKING:
    import pandas as pd

    from somnobench.results.status import Status
    from somnobench.studies.result import StudyResult
    from somnobench.workspace import Workspace
    from somnobench_dashboards.reproduction import Reproduction


app = Typer()
MODEL_HELP = "A name, a recipe file, a run id, a study, or your own FILE.py:NAME."

SOURCE_HELP = "models:/NAME@ALIAS, models:/NAME/VERSION, or a study or run with a final fit."
_LEGEND = (
    "> is chosen, on validation subjects alone. * marks a clear difference: p < 0.05, "
    "paired by subject and corrected for the number of methods."
)


def warn_of_faults(status: "Status") -> None:
    for run, cause in status.failures.items():
        warn(f"{run} failed: {cause}")
    for device, cause in status.set_aside.items():
        warn(f"{device} was set aside: {cause}")


def _print_tables(result: "StudyResult", kind: str, home: "Workspace") -> None:
    board = result.leaderboard
    found = somnobench.insights(result.name, workspace=home)
    differences = somnobench.differences(result.name, workspace=home) if kind == "ablate" else None
    if differences is not None and len(differences):
        print_differences(differences)
    elif len(board) and not len(found.learning_curve):
        print_leaderboard(board)
    print_insights(found, pareto=False, simulated=bool(len(board) and board["simulated"].any()))


def print_study(result: "StudyResult", home: "Workspace") -> "Status":
    from somnobench.cli.search_summary import print_search
    from somnobench.records.run import load_runs
    from somnobench.records.study import load_study
    from somnobench.results.answer import study_answer
    from somnobench.results.compare import deleted_in_mlflow

    status = somnobench.status(result.name, workspace=home)
    warn_of_faults(status)
    study, runs = load_study(home.storage, result.name), load_runs(home.storage, result.name)
    say(f"\n{study_answer(study, runs, deleted=deleted_in_mlflow(home, study.name))}")
    if study.kind == "search":
        print_search(result, study, runs, home)
    else:
        _print_tables(result, status.kind, home)
    counts = [f"{plural(status.finished, status.unit)} finished"]
    if status.kind == "search":
        counts.append(f"{status.pruned} pruned")
    reused = f" Reused {plural(status.reused, 'stored fit')}." if status.reused else ""
    say(f"\n{result.name}: {', '.join(counts)}, {status.failed} failed.{reused}")
    if study.kind == "search":
        say(f"All trials, what mattered: somnobench leaderboard --study {shlex.quote(study.name)}")
    return status


def finish(result: "StudyResult", options: dict[str, Any]) -> None:
    from somnobench.results.compare import deleted_in_mlflow

    if result.preview:
        return say(result.preview)
    home = somnobench.Workspace(options["workspace"])
    winner = print_study(result, home).winner
    board = result.leaderboard
    if board.empty and deleted_in_mlflow(home, result.name):
        raise InputError(f"The study {result.name!r} has no result left in MLflow.")
    if board.empty or winner not in {None, *board["entry"]}:
        return  # its run was deleted or MLflow is away, and a warning has said which
    name = shlex.quote(result.name)
    if winner and options["protocol"] != "nested" and not options.get("train_subjects"):
        next_command(f"promote {name} --name stager")
    else:
        next_command(f"report --study {name} -o report.html")


@app.command()
@taking(SearchOptions)
def search(
    space: Annotated[str, Argument(help="A name from `somnobench spaces`, or a YAML file.")],
    data: DataOption,
    **options: Any,
) -> None:
    """Search hyperparameters and architectures."""
    finish(somnobench.search(space, data=data, **options), options)


@app.command()
@taking(BenchOptions)
def bench(
    models: Annotated[
        list[str],
        Argument(metavar="MODEL...", help=f"{MODEL_HELP} Also stages:FOLDER, of hypnograms."),
    ],
    data: DataOption,
    **options: Any,
) -> None:
    """Score models on the same folds."""
    finish(somnobench.bench(*models, data=data, **options), options)


@app.command()
@taking(AblateOptions)
def ablate(
    model: Annotated[str, Argument(help=MODEL_HELP)], data: DataOption, **options: Any
) -> None:
    """Score a model's variants against the full model."""
    finish(somnobench.ablate(model, data=data, **options), options)


def _print_settings(model: Row) -> None:
    """Of the view and the phases, those that are in use at either size."""
    from somnobench_models.settings import Phase, View

    idle = View().model_dump(mode="json") | Phase().model_dump(mode="json")
    rows = []
    for key, value in model["settings"].items():
        small = model["small_settings"][key]
        name = key.rpartition(".")[2]
        is_idle = value == small == idle.get(name) and name not in ("passes", "batch", "lr")
        if key.startswith("config.") or ("." in key and not is_idle):
            cells = [typed(value), "" if small == value else typed(small)]
            rows.append([key.removeprefix("config."), *cells])
    print_table(["setting", "default", "small"], rows, " ")
    say(f"\n{model['help']}")
    changes = [
        [variant, " ".join(f"{key}={typed(value)}" for key, value in settings.items())]
        for variant, settings in model["changes"].items()
    ]
    print_table(["variant", "changes"], changes, " ")


@app.command()
def models(
    name: Annotated[
        str | None,
        Argument(metavar="[MODEL]", help="Only this one, with its settings and variants."),
    ] = None,
    as_json: JsonOption = False,
    workspace: WorkspaceOption = None,
) -> None:
    """List the models, their inputs and their variants."""
    table = somnobench.models()
    if name is not None:
        if name not in set(table["name"]):
            raise unknown("model", name, table["name"])
        table = table[table["name"] == name]
    if as_json:
        return print_json(table.to_dict("records"))
    rows = []
    for model in table.itertuples():
        sizes = [count(n) if n else "-" for n in (model.parameters, model.small_parameters)]
        rows.append([model.name, *sizes, model.input, ", ".join(model.variants)])
    headings = ["model", "params", "small", "input", "variants"]
    if name is None:
        print_table(
            headings, rows, drop=["variants"], elsewhere="--json, or `somnobench models MODEL`"
        )
    else:
        print_table(headings[:-1], [rows[0][:-1]])
        _print_settings(table.to_dict("records")[0])
    say("Parameters are counted at 100 Hz, for the fewest channels that a model takes.")


@app.command()
def spaces(as_json: JsonOption = False, workspace: WorkspaceOption = None) -> None:
    """List the shipped search spaces."""
    table = somnobench.spaces()
    if as_json:
        return print_json(table.to_dict("records"))
    print_table(
        ["space", "settings", "description"], table[["name", "settings", "description"]].to_numpy()
    )


@app.command()
@taking(AdaptOptions)
def adapt(
    source: Annotated[str, Argument(help=SOURCE_HELP)],
    data: DataOption,
    as_json: JsonOption = False,
    **options: Any,
) -> None:
    """Find the best way to use a trained model on your nights."""
    result = somnobench.adapt(source, data=data, **options)
    if result.preview:
        if as_json:
            return print_json({"name": result.name, "preview": result.preview})
        return say(result.preview)
    warn_of_faults(somnobench.status(result.name, workspace=options["workspace"]))
    if as_json:
        found = {"name": result.name, "winner": result.winner, "answer": result.summary}
        return print_json(found | {"ways": result.ways.to_dict("records")})
    mark = " (SIMULATED data)" if result.ways["simulated"].any() else ""
    answers = max(1, result.ways["chosen"].sum())  # one for each number of training subjects
    say()
    for sentence in result.summary[:answers]:
        say(sentence + mark)
    _print_methods(result.ways, options["test_data"] or data)
    for note in result.summary[answers:]:
        say(note)
    say()
    name = shlex.quote(result.name)
    if result.winner:
        next_command(f"promote {name} --name adapted")
    else:
        next_command(f"report --study {name} -o report.html")


def _difference(verdict: Row | None) -> str:
    if not verdict:
        return ""
    mark = "" if math.isnan(verdict["p_value"]) else of_difference(verdict).mark or "*"
    return f"{number(verdict['difference'], '+.3f')} {mark}".rstrip()


def _print_methods(methods: "pd.DataFrame", dataset: str) -> None:
    for _, board in methods.groupby("train_subjects", dropna=False):
        rows = board.to_dict("records")
        first = rows[0]
        title = f"\nTest scores on {plural(first['subjects'], 'subject')} of {dataset}"
        if first["train_subjects"]:
            title += f", adapted on {first['train_subjects']}"
        if first["simulated"]:
            title += " (SIMULATED data)"
        cells = [
            [
                f"{'>' if row['chosen'] else ' '} {row['way']}",
                number(row["score"]),
                span(row["ci"], ".2f"),
                _difference(row["against_unchanged"]),
                _difference(row["against_nothing"]),
                number(row["validation"]),
            ]
            for row in rows
        ]
        metric = LABELS[first["metric"]]
        headings = ["  method", metric, "95% CI", "vs unchanged", "vs nothing", "validation"]
        print_table(headings, cells, title, drop=["validation"])
    say(_LEGEND)
    verdicts = filter(None, [*methods["against_unchanged"], *methods["against_nothing"]])
    if marks := legend(of_difference(each) for each in verdicts if not math.isnan(each["p_value"])):
        say(f"Otherwise: {marks}.")


def _print_figures(title: str, first: str, figures: "pd.DataFrame") -> None:
    """`first` is the column that names the rows."""
    audited = figures["audit"].notna().any()
    rows = []
    for row in figures.to_dict("records"):
        name = MEASURES[row["measure"]] if first == "measure" else row["row"]
        cells = [name, number(row["ours"]), span(row["ci"]), number(row["published"]), inside(row)]
        rows.append([*cells, number(row["audit"])] if audited else cells)
    headings = ["", "ours", "95% CI", "paper", "inside"]
    if audited:
        headings.append("audit")
    print_table(headings, rows, f"\n{title}", drop=["audit"])


def _share(cell: Row) -> str:
    ours = number(cell["ours"], ".2f")
    if number(cell["published"]) == "-":
        return ours
    mark = "*" if cell["inside"] is False else ""
    return f"{ours} ({cell['published']:.2f}){mark}"


def _print_confusion(title: str, figures: "pd.DataFrame") -> None:
    cells = iter(figures.to_dict("records"))
    rows = [[scored, *(_share(next(cells)) for _ in STAGES)] for scored in STAGES]
    print_table(["", *(f"as {stage}" for stage in STAGES)], rows, f"\n{title}")
    if figures["published"].notna().any():
        say("The paper's shares are in brackets, with * where they lie outside our interval.")


def _print_reproduction(found: "Reproduction") -> None:
    for line in as_lines(found.lists()):
        say(line)
    say(f"\n{found.answer}")
    for title, figures in found.tables().items():
        kind = figures["kind"].iloc[0]
        if kind == "scores":
            _print_figures(title, "measure", figures)
        elif kind == "confusion":
            _print_confusion(title, figures)
        else:
            _print_figures(f"{title}, macro-F1", "row", figures[figures["measure"] == "macro_f1"])
        if found.notes[title]:
            say(found.notes[title])
    say(f"\n{INSIDE}")
    if found.figures["audit"].notna().any():
        say(AUDIT)


@app.command()
@taking(ReproduceOptions)
def reproduce(
    paper: Annotated[
        str, Argument(help="ctcnet, ccrrsleepnet, stgcn, 3dsleepnet or bits-sleepnet.")
    ],
    data: DataOption,
    output: Annotated[
        Path | None, Option("-o", "--output", metavar="FILE.html", help="Write the tables here.")
    ] = None,
    as_json: JsonOption = False,
    **options: Any,
) -> None:
    """Run a paper's experiments, and set our figures beside its own."""
    from somnobench.results.reproduction import reproduction_of

    result = somnobench.reproduce(paper, data=data, output=output, **options)
    if as_json:
        return print_json(
            {
                "study": result.name,
                "faithful": result.faithful,
                "departures": result.departures,
                "left_out": result.left_out,
                "preview": result.preview,
                "figures": result.figures.to_dict("records"),
            }
        )
    if result.preview:
        return say(result.preview)
    home = somnobench.Workspace(options["workspace"])
    found = reproduction_of(home.storage, result.name)
    assert found
    warn_of_faults(somnobench.status(result.name, workspace=home))
    _print_reproduction(found)
    if output:
        say(f"Wrote {output}.")
    else:
        next_command(f"report --study {shlex.quote(result.name)} -o report.html")
