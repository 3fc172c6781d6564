"""Any sampler and any pruner, as an object or by its class's name."""

import shlex

import optuna
import pytest
from optuna.distributions import FloatDistribution
from typer.testing import CliRunner

import somnobench
from somnobench import InputError
from somnobench.cli.main import app
from somnobench.records.run import load_runs
from somnobench.records.study import load_study

RATES = FloatDistribution(1e-3, 1e-1, log=True)
QUICK = {"data": "sim", "protocol": "kfold", "folds": 2, "passes": 1, "ensemble": 1, "name": "s"}
pytestmark = pytest.mark.filterwarnings("ignore::optuna.exceptions.ExperimentalWarning")


def search(lab, bands, dimensions=None, **options):
    space = {"model": bands, "search": dimensions or {"lr": RATES}}
    somnobench.search(space, workspace=lab, **QUICK | options)
    return trials(lab)


def trials(lab):
    return sorted((run for run in load_runs(lab.storage, "s") if run.trial), key=lambda r: r.id)


def test_a_seeded_sampler_draws_as_it_does_alone_also_when_resumed(lab, bands):
    alone = optuna.create_study(sampler=optuna.samplers.RandomSampler(7))
    expected = [alone.ask({"lr": RATES}).params for _ in range(4)]
    sampler = optuna.samplers.RandomSampler(7)
    search(lab, bands, sampler=sampler, trials=2)
    assert [run.trial.params for run in search(lab, bands, sampler=sampler, trials=4)] == expected
    with pytest.raises(InputError, match='sampler was "RandomSampler" and is now "TPESampler'):
        search(lab, bands, sampler=optuna.samplers.TPESampler())


@pytest.mark.parametrize("kind", ["grid", "brute force"])
def test_a_sampler_that_has_tried_everything_ends_the_search(lab, bands, kind):
    grid = {"width": [4, 8], "hidden": [True, False]}
    sampler = optuna.samplers.GridSampler(grid) if kind == "grid" else "BruteForceSampler"
    search(lab, bands, grid, sampler=sampler, trials=2)
    for _ in range(2):
        drawn = [
            tuple(run.trial.params.values()) for run in search(lab, bands, grid, sampler=sampler)
        ]
        assert sorted(drawn) == [(4, False), (4, True), (8, False), (8, True)]


def test_the_stored_command_resumes_a_search_that_python_began(lab, bands):
    class StopsSecond(optuna.pruners.BasePruner):
        def prune(self, study, trial):
            return trial.number == 1

    runs = search(lab, bands, pruner=StopsSecond(), trials=3)
    assert [run.state for run in runs] == ["finished", "pruned", "finished"]

    sampler = optuna.samplers.TPESampler(n_startup_trials=1)
    pruner = optuna.pruners.ThresholdPruner(lower=0.01)
    search(lab, bands, sampler=sampler, pruner=pruner, trials=2, name="t")
    command = load_study(lab.storage, "t").command.replace("--trials 2", "--trials 3")
    assert "TPESampler(n_startup_trials=1)" in command
    done = CliRunner().invoke(app, [*shlex.split(command)[1:], "--workspace", str(lab.root)])
    assert done.exit_code == 0, done.output
    assert somnobench.status("t", workspace=lab).finished == 3


@pytest.mark.parametrize(
    ("sampler", "pruner"), [("QMCSampler", "HyperbandPruner"), ("NSGAIIISampler", "MedianPruner")]
)
def test_optunas_classes_are_known_by_name_and_named_in_the_methods(
    lab, bands, sampler, pruner, tmp_path
):
    runs = search(lab, bands, sampler=sampler, pruner=pruner, trials=3)
    assert len({run.trial.params["lr"] for run in runs}) == 3
    assert sampler in somnobench.report(tmp_path / "r.html", workspace=lab).read_text()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sampler": "TPE_Sampler"}, "TPESampler"),
        ({"sampler": "GridSampler"}, "Cannot make the sampler GridSampler: TypeError"),
        ({"sampler": "GridSampler({'other': [1]})"}, "cannot draw from this space"),
        ({"sampler": optuna.pruners.NopPruner()}, "must be a name or one of Optuna's samplers"),
        ({"pruner": "MedianPruner", "minimize": ["parameters"]}, "has one objective"),
        ({"pruner": optuna.pruners.NopPruner(), "detach": True}, "cannot take an object"),
    ],
)
def test_a_mistake_is_named(lab, bands, options, message):
    with pytest.raises(InputError, match=message):
        search(lab, bands, **options)
