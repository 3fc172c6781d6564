"""What the manual shows of the public surface, as plain facts by subject.

`python -m tests.compat.surface FOLDER` writes them to surface.yaml. FOLDER holds the first
release's archive, unpacked.
"""

import dataclasses
import inspect
import pkgutil
import re
import sys
from functools import cached_property
from pathlib import Path

import pydantic
import typer
import yaml
from tests.compat.archive import Released

import somnobench
import somnobench_models
from somnobench.cli.main import app

FILE = Path(__file__).with_name("surface.yaml")
NEEDED = "needs "  # begins the one kind of fact that may go, and may not come


def is_ours(kind):
    return inspect.isclass(kind) and kind.__module__.startswith("somnobench")


def arguments(function):
    facts = []
    for place, argument in enumerate(inspect.signature(function).parameters.values()):
        if argument.kind == argument.VAR_POSITIONAL:
            facts.append(f"any number from place {place}")
        elif argument.kind != argument.VAR_KEYWORD:
            if argument.kind != argument.POSITIONAL_ONLY:
                facts.append(f"{argument.name}=")
            if argument.kind != argument.KEYWORD_ONLY:
                facts.append(f"{argument.name} at place {place}")
            if argument.default is argument.empty:
                facts.append(NEEDED + argument.name)
    return facts


def attributes(kind):
    """The fields and properties of one of our classes."""
    names = []
    if dataclasses.is_dataclass(kind):
        names += [field.name for field in dataclasses.fields(kind)]
    if issubclass(kind, pydantic.BaseModel):
        names += kind.model_fields
    for parent in filter(is_ours, kind.__mro__):
        names += getattr(parent, "_fields", ())
        for name, member in vars(parent).items():
            if isinstance(member, property | cached_property):
                names.append(name)
    return sorted({f".{name}" for name in names if not name.startswith("_")})


def class_facts(kind):
    if issubclass(kind, Exception):
        return [f"is a {parent.__name__}" for parent in kind.__mro__[1:-2]]
    facts = arguments(kind) + attributes(kind)
    if kind is somnobench_models.Network:  # users override its members
        members = {*dir(kind), *kind.__annotations__} - set(dir(sys.modules["torch"].nn.Module))
        facts += sorted(f".{name}" for name in members if not name.startswith("_"))
    return facts


def function_facts(function):
    returned = inspect.signature(function).return_annotation
    if isinstance(returned, str):
        returned = eval(returned, inspect.unwrap(function).__globals__)
    fields = attributes(returned) if is_ours(returned) else []
    return arguments(function) + [f"returns {field}" for field in fields]


def public_names():
    packages = (somnobench, somnobench_models)
    return [f"{package.__name__}.{name}" for package in packages for name in package.__all__]


def python_surface(names):
    surface = {}
    for name in names:
        public = pkgutil.resolve_name(name.replace(".", ":"))
        surface[name] = class_facts(public) if inspect.isclass(public) else function_facts(public)
    return surface


def shipped_names():
    return {"spaces": list(somnobench.spaces()["name"])}


def flags(command):
    facts = []
    positional = [each for each in command.params if each.param_type_name == "argument"]
    for place, argument in enumerate(positional):
        facts.append(f"argument {place}")
        if argument.nargs == -1:
            facts.append(f"argument {place} repeats")
        if argument.required:
            facts.append(f"{NEEDED}argument {place}")
    for option in command.params:
        if option in positional:
            continue
        for flag in option.opts:
            facts.append(flag if option.is_flag else f"{flag} VALUE")
        if option.multiple:
            facts.append(f"{option.opts[0]} repeats")
        if option.required:
            facts.append(NEEDED + option.opts[0])
    return facts


def command_surface(command=None, words="somnobench"):
    command = command or typer.main.get_command(app)
    surface = {words: flags(command)}
    for name, subcommand in getattr(command, "commands", {}).items():
        surface |= command_surface(subcommand, f"{words} {name}")
    return surface


def json_keys(value, path=""):
    """The path of each key, such as "epochs.N1". Keys within lists count as the list's own."""
    paths = set()
    if isinstance(value, list):
        for item in value:
            paths.update(json_keys(item, path))
    if isinstance(value, dict):
        for key, item in value.items():
            paths.update([path + key, *json_keys(item, f"{path}{key}.")])
    return sorted(paths)


def json_surface(released):
    ablation = released.names["ablation"]
    cohort = released.folder / "more"
    cohort.mkdir()
    (cohort / "night.edf").write_bytes(released.night.read_bytes())
    (cohort / "night.txt").write_text("W\nN1\nN2\nN3\nREM\nW\n" * 2)
    commands = {
        "data show": ["sim"],
        "data show --recordings": ["sim"],
        "data add": ["more", cohort, "--jobs", 1],
        "data list": [],
        "models": [],
        "spaces": [],
        "doctor": [],
        "status": [ablation],
        "leaderboard": [],
        "compare": [f"{ablation}/full", f"{ablation}/no-sequences"],
        "registry": [],
    }
    return {
        f"{command} --json": json_keys(released.json(*command.split(), *rest))
        for command, rest in commands.items()
    }


def table_surface(released):
    """The columns of each table. It adds a study to the workspace, for a curve and an audit."""
    home, names = released.workspace, released.names
    curve = somnobench.bench(
        "chambon",
        data="sim",
        folds=2,
        passes=1,
        train_subjects=[2],
        audit_selection=True,
        parallel=1,
        progress=False,
        workspace=home,
    )
    searched = somnobench.insights(names["finished"], workspace=home)
    benched = somnobench.insights(curve.name, workspace=home)
    promotion = somnobench.promote(names["finished"], name="stager", workspace=home)
    prediction = somnobench.predict(promotion.uri, released.night, workspace=home)
    described = somnobench.describe_dataset("sim", workspace=home)
    tables = {
        "bench().leaderboard": curve.leaderboard,
        "describe_dataset().per_recording": described.per_recording,
        "differences()": somnobench.differences(names["ablation"], workspace=home),
        "doctor()": somnobench.doctor(workspace=home),
        "insights().trials": searched.trials,
        "insights().importance": searched.importance,
        "insights().effects": searched.effects,
        "insights().pareto": searched.pareto,
        "insights().learning_curve": benched.learning_curve,
        "insights().audit": benched.audit,
        "leaderboard()": somnobench.leaderboard(workspace=home),
        "list_datasets()": somnobench.list_datasets(workspace=home),
        "model_versions()": somnobench.model_versions(workspace=home),
        "models()": somnobench.models(),
        "predict().epochs": prediction.epochs,
        "predict().summary": prediction.summary,
        "promote().contenders": promotion.contenders,
        "published_scores()": somnobench.published_scores(),
        "spaces()": somnobench.spaces(),
    }
    columns = {name: list(table.columns) for name, table in tables.items()}
    heading = released.run("leaderboard", "--csv").splitlines()[0]
    return columns | {"leaderboard --csv": heading.split(",")}


def breaks(promised, today):
    """What a program that was written against `promised` would now miss."""
    found = []
    for subject, facts in promised.items():
        if subject not in today:
            found.append(f"{subject} is gone")
            continue
        for fact in facts:
            if fact not in today[subject] and not fact.startswith(NEEDED):
                found.append(f"{subject} has lost: {fact}")
        for fact in today[subject]:
            if fact not in facts and fact.startswith(NEEDED):
                found.append(f"{subject} now {fact}")
    return found


def promised(section):
    return yaml.safe_load(FILE.read_text())[section]


def save(sections):
    """Fields, keys and columns count if the manual names them. Arguments and flags all count."""
    root = FILE.parents[2]
    pages = [root / "README.md", *(root / "docs").rglob("*.md")]
    code = re.findall(r"```.*?```|`[^`]+`", "".join(map(Path.read_text, pages)), re.DOTALL)
    shown = set(re.findall(r"\w+", " ".join(code)))

    def counts(section, fact):
        is_field = section in ("json", "tables") or fact.startswith((".", "returns ."))
        return not is_field or fact.rpartition(".")[2] in shown

    kept = {
        section: {
            subject: [fact for fact in facts if counts(section, fact)]
            for subject, facts in subjects.items()
        }
        for section, subjects in sections.items()
    }
    FILE.write_text(yaml.safe_dump(kept, sort_keys=False, default_flow_style=None, width=100))


def write_surface(released):
    sections = {
        "python": python_surface(public_names()),
        "names": shipped_names(),
        "commands": command_surface(),
        "json": json_surface(released),
        "tables": table_surface(released),
    }
    save(sections)


if __name__ == "__main__":
    write_surface(Released(Path(sys.argv[1])))
