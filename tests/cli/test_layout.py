"""Tables, sentences and help in 80 columns."""

import random
import re
import shlex

import pytest
import typer
from rich.cells import cell_len
from tests.cli.conftest import LONG, type_in

import somnobench
from somnobench.cli.main import EXAMPLES, app
from somnobench.cli.output import fill, fit_table, print_table

ONE_OF_MANY = re.compile(r"(?<![\w.,/-])1 (locked |training )?(subject|trial|fit|run|night|row)s\b")


def test_the_least_useful_columns_go_before_any_cell_wraps(capsys, monkeypatch):
    row = ["n" * 40, "1" * 30, "2" * 30, "3"]
    print_table(["name", "useful", "idle", "small"], [row], drop=["small", "idle", "useful"])
    heading, _, cells, note = capsys.readouterr().out.splitlines()
    assert heading.split() == ["name", "useful", "small"] and cells.split() == [*row[:2], "3"]
    assert note == "No room for idle: see --json."
    monkeypatch.setenv("COLUMNS", "120")
    assert print_table(["name", "useful", "idle", "small"], [row], drop=["idle"]) == []


def test_any_table_fits_and_loses_no_character_of_a_column_that_stays():
    draw = random.Random(0)
    for _ in range(200):
        row = ["".join(draw.choices("ab 睡\n", k=draw.randrange(90))) for _ in range(5)]
        width = draw.randrange(40, 100)
        lines = fit_table(list("vwxyz"), [row], [], width).lines
        assert max(map(cell_len, lines)) <= width
        assert sorted("".join("".join(lines[2:]).split())) == sorted("".join("".join(row).split()))


def test_sentences_wrap_and_commands_do_not():
    command = "somnobench search quick " + "--set a=1 " * 12 + "--name 'two words'"
    lines = fill(f"{'word ' * 30}see `{command}`.\nTo resume: {command}", 80).splitlines()
    assert f"`{command}`." in lines and f"To resume: {command}" in lines
    assert all(len(line) <= 80 for line in lines if command not in line)


def tables_in(output):
    """The lines of each table, from its headings to the first line that has no columns."""
    return re.findall(r"^.*\n─+\n(?:.*  .*\n)+", output, re.MULTILINE)


def test_the_tables_of_real_commands_fit_with_long_names(history, copy):
    home = copy.workspace
    somnobench.pool_datasets("pool", LONG, "sim", workspace=home)
    commands = [
        "models",
        "models ctcnet",
        "spaces",
        "studies",
        "registry",
        "leaderboard",
        f"leaderboard --study {copy.names['ablation']}",
        "data list",
        "data show pool --recordings",
        f"agreement {LONG}/{somnobench.status(LONG, workspace=home).winner} --by group",
    ]
    for output in [*history.said.values(), *(type_in(home, words) for words in commands)]:
        assert tables_in(output), output
        assert not ONE_OF_MANY.search(output)
        for table in tables_in(output):
            assert max(map(cell_len, table.splitlines())) <= 80, table


def test_a_study_ends_with_its_answer_its_table_and_the_next_command(history, copy):
    again = [copy.run(*copy.command(role)) for role in ("finished", "ablation")]
    for output in [*again, *history.said.values()]:
        answer, *_, last = output.strip().splitlines()
        assert re.search(r"test macro-F1 (of|is) 0\.\d{3}.*SIMULATED", answer), output
        assert tables_in(output) and last.startswith("Next: somnobench promote")
        assert output.count(answer) == 1


def commands_under(command, path=()):
    yield " ".join(path), command
    for name, each in getattr(command, "commands", {}).items():
        yield from commands_under(each, (*path, name))


COMMANDS = dict(commands_under(typer.main.get_command(app)))


@pytest.mark.parametrize("path", COMMANDS)
def test_help_fits_and_shows_an_example_and_every_option(path, capsys):
    app([*path.split(), "--help"], prog_name="somnobench", standalone_mode=False)
    shown = capsys.readouterr().out
    assert max(map(len, shown.splitlines())) <= 80
    assert f"\n  somnobench {EXAMPLES[path][0]}\n" in shown and EXAMPLES[path][0].startswith(path)
    for option in COMMANDS[path].params:
        if option.param_type_name == "option":
            assert re.search(rf"^  (\S+, )?{max(option.opts, key=len)}\b", shown, re.MULTILINE)
    assert "\nCommands:" not in shown  # each has a task


@pytest.mark.parametrize("example", sorted({each for own in EXAMPLES.values() for each in own}))
def test_each_example_parses(example):
    words = shlex.split(example)
    depth = 2 if words[0] == "data" else 1
    COMMANDS[" ".join(words[:depth])].make_context("somnobench", words[depth:])
