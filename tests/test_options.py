"""One declaration gives an option its flag, its keyword, and its place in a definition."""

import inspect
import shlex

import pytest
from typer.testing import CliRunner

import somnobench
from somnobench import InputError
from somnobench.cli.main import app
from somnobench.options import BenchOptions, ReproduceOptions, SearchOptions
from somnobench.records.study import Definition

SHARED = {
    "channels": ["A", "B c"],
    "settings": {"size": "small", "lr": 0.5},
    "seed": 3,
    "name": "x",
}
GIVEN = {
    "search": (SearchOptions, {"protocol": "kfold", "minimize": ["latency"], "minutes": 1.5}),
    "bench": (BenchOptions, {"train_subjects": [2, 4], "audit_selection": True}),
    "reproduce": (ReproduceOptions, {"only": ["main"], "like": ["a:b=c", "d"]}),
}


@pytest.mark.parametrize("command", GIVEN)
def test_a_studys_command_gives_its_options_again(command, monkeypatch):
    kind, own = GIVEN[command]
    options = kind.of(SHARED | own)
    assert (
        inspect.signature(getattr(somnobench, command)).parameters.keys() > kind.model_fields.keys()
    )

    def called(target, *, data, workspace, output=None, **given):
        assert kind.of(given) == options
        raise SystemExit(7)

    monkeypatch.setitem(vars(somnobench), command, called)
    _, *words = shlex.split(options.command(command, "target", "--data", "sim"))
    assert CliRunner().invoke(app, words, catch_exceptions=False).exit_code == 7


def test_where_and_how_long_a_study_runs_is_no_part_of_its_definition():
    lasting = {"sampler_seed", "folds", "settings", "test_data", "like"}
    passing = {"trials", "minutes", "ensemble", "name", "parallel", "address", "dry_run"}
    assert lasting <= Definition.model_fields.keys()
    assert passing.isdisjoint(Definition.model_fields)
    assert SearchOptions(parallel=2, dry_run=True, trials=3).command() == "somnobench --trials 3"


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"trails": 3}, "Did you mean 'trials'"),
        ({"sampler_seed": "x"}, "--sampler-seed: .*integer.*got 'x'"),
        ({"settings": 3}, "--set: "),
    ],
)
def test_an_error_names_the_flag(given, message):
    with pytest.raises(InputError, match=message):
        SearchOptions.of(given)
