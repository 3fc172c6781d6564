import json
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import somnobench
import somnobench_models
from somnobench.cli.tables import print_published
from somnobench_models.architectures import ARCHITECTURES

ROOT = Path(__file__).parents[2]


def test_help_imports_nothing_heavy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "somnobench", "--help"],
        capture_output=True,
        text=True,
    )
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported and not imported & {"torch", "ray", "mlflow", "numpy", "pandas"}
    assert "leaderboard" in done.stdout


def test_models_lists_each_with_its_variants(workspace, cli):
    listed = {row["name"]: row for row in json.loads(cli(workspace, "models", "--json").stdout)}
    assert list(listed) == [*ARCHITECTURES, "nas"]
    assert listed["usleep"]["parameters"] == 3_114_337
    assert [name.partition("-")[0] for name in listed["3dsleepnet"]["variants"]] == [
        *"abcd",
        "full",
        *"fgh",
    ]
    assert listed["tinysleepnet"]["parameters"] == pytest.approx(1.52e6, rel=0.01)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["status", "nothing"], "Unknown study 'nothing'"),
        (["compare", "abcdef", "123456"], "There is no run 'abcdef'"),
        (["leaderboard", "--json", "--csv"], "Choose one of"),
        (["bench", "ctcnet", "--data", "x", "--set", "small"], "KEY=VALUE"),
    ],
)
def test_bad_input_ends_with_status_2_and_one_message(workspace, cli, arguments, message):
    done = cli(workspace, *arguments, status=2)
    assert message in done.stderr and done.stderr.count("\n") == 1 and not done.stdout


def test_published_scores_are_shown_apart_with_their_caveats(capsys):
    print_published(somnobench.published_scores("Sleep-EDF-20"))
    shown = capsys.readouterr().out
    assert all(
        part in shown
        for part in ("not measured here", "0.835", "matrix disagrees", "on the test subjects")
    )


@pytest.mark.parametrize("package", [somnobench, somnobench_models])
def test_every_public_name_loads_and_is_documented(package):
    documented = (ROOT / "docs" / "python.md").read_text()
    for name in package.__all__:
        assert callable(getattr(package, name)) and f"`{name}" in documented, name


def test_every_package_is_in_the_wheel():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]
    found = {
        ".".join([name, *file.parent.relative_to(ROOT / folder).parts])
        for name, folder in settings["package-dir"].items()
        for file in (ROOT / folder).rglob("*.py")
    }
    assert found == set(settings["packages"])
