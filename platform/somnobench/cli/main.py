"""The `somnobench` command."""

import atexit
import gc
import io
import os
import sys
import warnings
from collections.abc import Mapping
from typing import Annotated, Any

import typer
from typer import Typer
from typer.core import TyperCommand, TyperGroup

from somnobench.cli import data, registry, results, studies, upkeep
from somnobench.cli.options import WorkspaceOption
from somnobench.cli.output import fill, room
from somnobench.errors import InputError, SomnobenchWarning, StudyFailed, redact
from somnobench.options import Section

EXAMPLES = {
    "": ["demo", "data add lab recordings/", "search quick --data lab"],
    "demo": ["demo"],
    "doctor": ["doctor", "doctor --address auto", "doctor --train"],
    "data": ["data add lab recordings/", "data show lab"],
    "data add": [
        "data add lab recordings/ --dry-run",
        "data add lab recordings/ --channels C4-M1,E1-M2",
    ],
    "data draft": ["data draft recordings/ -o manifest.csv"],
    "data fetch": ["data fetch sleep-edf-20"],
    "data list": ["data list"],
    "data pool": ["data pool both lab sleep-edf-20", "data pool all night1 night2 --same-people"],
    "data prefix": ["data prefix clinic-own clinic --with clinic-"],
    "data remove": ["data remove lab --dry-run"],
    "data show": ["data show lab --plot nights.pdf"],
    "data simulate": ["data simulate recordings/ --subjects 30"],
    "search": [
        "search quick --data lab",
        "search quick --data lab --minutes 60 --name first",
    ],
    "bench": [
        "bench tinysleepnet features-gbt --data lab",
        "bench my_network.py:MyNetwork --data lab --seeds 3",
    ],
    "ablate": ["ablate ctcnet --data lab --set size=small"],
    "adapt": ["adapt models:/stager@champion --data clinic"],
    "reproduce": ["reproduce ctcnet --data sleep-edf-20 --dry-run"],
    "models": ["models", "models ctcnet"],
    "spaces": ["spaces"],
    "studies": ["studies"],
    "stop": ["stop quick-lab-3f2a"],
    "status": ["status first --watch"],
    "show": ["show first", "show first/trial-3 --json"],
    "leaderboard": ["leaderboard --data lab", "leaderboard --study first --latex"],
    "compare": ["compare first/trial-3 first/floor"],
    "agreement": ["agreement first/trial-3 --by diagnosis"],
    "report": ["report --study first -o report.html", "report --study first -o references.bib"],
    "ui": ["ui --port 5001"],
    "promote": ["promote first --name stager"],
    "predict": ["predict models:/stager@champion night.edf -o night.csv"],
    "registry": ["registry", "registry stager --rollback"],
    "anonymize": ["anonymize --dry-run", "anonymize stager"],
    "remove": ["remove first --dry-run"],
    "clean": ["clean"],
}


Sections = Mapping[str, str]  # the names under each title
_COMMANDS = {
    "Get started": "demo data doctor",
    "Train and score": "search bench ablate adapt reproduce stop models spaces",
    "Read results": "studies status leaderboard show compare agreement report ui",
    "Use a model": "promote predict registry anonymize",
    "Make a dataset": "add fetch simulate draft pool prefix",
    "Look at datasets": "list show",
    "Free space": "remove clean",
}
_OUTPUT = "--json --csv --latex --markdown --output --format --workspace --help"
_ADD_OPTIONS = {
    "Which files": "--layout --ids --skip-bad --simulated",
    "Signals": "--channels --sfreq",
    "Stages": "--labels --scorer --stage-column --times --trim-wake --drop-last --allow-mismatch",
    "Whose nights they are": "--subject-column --group-nights",
    "How to run": "--dry-run --jobs",
}
_WIDEST_TERM = 26


StorageOption = Annotated[
    str | None, typer.Option(metavar="DIR|URL", help="Shared storage: a folder or s3://.")
]
TrackingOption = Annotated[
    str | None, typer.Option(metavar="URL", help="The MLflow server or database.")
]
OptunaOption = Annotated[str | None, typer.Option(metavar="URL", help="Optuna's database.")]

# Typer keeps its classes of contexts and formatters private, so they are `Any` here.


def _path(context: Any) -> str:
    """Such as "data add"."""
    if context.parent is None:
        return ""
    return f"{_path(context.parent)} {context.info_name}".lstrip()


def _write_sections(
    formatter: Any, rows: Mapping[str, tuple[str, str]], sections: Sections, others: str
) -> None:
    """Rows that no section names come first, under the title `others`."""
    titled = {title: names.split() for title, names in sections.items()}
    named = {name for names in titled.values() for name in names}
    titled = {others: [name for name in rows if name not in named], **titled}
    width = min(max((len(term) for term, _ in rows.values()), default=0), _WIDEST_TERM)
    for title, names in titled.items():
        if chosen := [rows[name] for name in names if name in rows]:
            with formatter.section(title):
                aligned = [(term.ljust(width), text) for term, text in chosen]
                formatter.write_dl(aligned, col_max=_WIDEST_TERM)


def _parameters(context: Any, kind: str) -> dict[str, tuple[str, str]]:
    """What help says of each argument or option, by its longest name."""
    rows = {}
    for parameter in context.command.get_params(context):
        record = parameter.get_help_record(context)
        if record and parameter.param_type_name == kind:
            rows[max(parameter.opts, key=len)] = record
    return rows


def _write_examples(context: Any, formatter: Any) -> None:
    examples = EXAMPLES.get(_path(context), ())
    if examples:
        with formatter.section("Example" if len(examples) == 1 else "Examples"):
            for example in examples:
                formatter.write(f"  somnobench {example}\n")


class Command(TyperCommand):
    def format_options(self, ctx: Any, formatter: Any) -> None:
        _write_examples(ctx, formatter)
        _write_sections(formatter, _parameters(ctx, "argument"), {}, "Arguments")
        sections = _ADD_OPTIONS if _path(ctx) == "data add" else self._sections()
        sections = {**sections, "Output": _OUTPUT}
        _write_sections(formatter, _parameters(ctx, "option"), sections, "Options")

    def _sections(self) -> Sections:
        """Those that the options of studies name."""
        flags = {each.opts[0]: getattr(each, "rich_help_panel", None) for each in self.params}
        return {
            title: " ".join(flag for flag in flags if flags[flag] == title) for title in Section
        }


class Group(TyperGroup):
    def format_options(self, ctx: Any, formatter: Any) -> None:
        _write_examples(ctx, formatter)
        rows = {name: (name, each.get_short_help_str(200)) for name, each in self.commands.items()}
        _write_sections(formatter, rows, _COMMANDS, "Commands")
        _write_sections(formatter, _parameters(ctx, "option"), {}, "Options")
        formatter.write_paragraph()
        formatter.write_text(f"For a command's options: {ctx.command_path} COMMAND --help")


def explain(app: Typer) -> None:
    """Gives its commands this help."""
    for command in app.registered_commands:
        command.cls = Command


app = typer.Typer(
    cls=Group,
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


data.app.command("remove")(upkeep.remove_dataset)

app.add_typer(data.app, name="data", cls=Group)

explain(data.app)

for commands in (studies, upkeep, results, registry):
    app.add_typer(commands.app)
    explain(commands.app)


@app.callback()
def _settings(
    workspace: WorkspaceOption = None,
    storage: StorageOption = None,
    tracking_uri: TrackingOption = None,
    optuna_storage: OptunaOption = None,
) -> None:
    """Hyperparameter and architecture search for sleep staging."""
    if storage and "://" not in storage:
        storage = os.path.realpath(storage)
    given = {
        "SOMNOBENCH_WORKSPACE": workspace,
        "SOMNOBENCH_STORAGE": storage,
        "MLFLOW_TRACKING_URI": tracking_uri,
        "SOMNOBENCH_OPTUNA_STORAGE": optuna_storage,
    }
    os.environ.update({name: str(value) for name, value in given.items() if value})


def _tell(kind: str, message: object) -> None:
    text = f"{kind}: {redact(str(message))}"
    print(fill(text, room()) if sys.stderr.isatty() else text, file=sys.stderr)


def _show_warning(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
    if issubclass(category, SomnobenchWarning):
        _tell("warning", message)


def main() -> None:
    # Else Python spends a second or two collecting the objects of torch, Ray and MLflow.
    atexit.register(gc.freeze)
    warnings.showwarning = _show_warning
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="replace")  # on Windows, a pipe lacks most characters
    try:
        app(prog_name="somnobench")
    except (InputError, OSError) as error:
        _tell("error", error)
        sys.exit(2)
    except StudyFailed as error:
        _tell("error", error)
        sys.exit(1)
