import re

import numpy as np
import pytest
from optuna.distributions import CategoricalDistribution, distribution_to_json
from tests.results.records import SUBJECTS, benchmark, run, store

import somnobench
from somnobench.cli.tables import print_insights, print_leaderboard
from somnobench.records.run import Member, Sample
from somnobench.results.answer import study_answer
from somnobench.results.compare import compare_runs, winner_verdicts
from somnobench.results.ranking import rank_runs
from somnobench.tracking.runs import ListedRun
from somnobench_dashboards.tables import export_leaderboard

VALIDATION = benchmark("kfold", "validation")
SIZES = CategoricalDistribution(["small", "large"])


def ranked(workspace, runs):
    results = [ListedRun(one.name, "0", None, one) for one in runs]
    return rank_runs(workspace.storage, results).set_index("entry", drop=False)


def sample(number, search="", **params):
    spans = dict.fromkeys(params, distribution_to_json(SIZES))
    return Sample(search=search, number=number, params=params, distributions=spans)


def candidate(number, recall, **fields):
    usual = {"benchmark": VALIDATION, "trial": sample(number), "steps": [recall] * 5}
    return run("s", f"trial-{number}", recall, **usual | fields)


@pytest.fixture
def searched():
    members = [
        Member(run=f"trial-{number}", recipe={"model": "chambon"}, weight=0.5, fits=[])
        for number in (0, 1)
    ]
    cost = {"parameters": 2000, "operations": 2, "latency_ms": 2}
    return [
        *(candidate(number, recall) for number, recall in enumerate([0.8, 0.8, 0.7])),
        run("s", "untuned", 0.6, benchmark=VALIDATION, role="floor"),
        run("s", "mix", 0.85, benchmark=VALIDATION, role="ensemble", members=members, cost=cost),
    ]


@pytest.mark.parametrize(("folds", "protocol"), [(5, "kfold"), (len(SUBJECTS), "loso")])
def test_a_nested_search_joins_the_board_of_its_outer_folds(workspace, folds, protocol):
    plain = run("b", "plain", 0.7, folds=folds, benchmark=benchmark(protocol))
    nested = run("n", "nested-4", 0.8, folds=folds, benchmark=benchmark("nested"))
    inner = benchmark("nested", "validation", splits="inner")
    workings = [
        run("n", "outer1-trial-0", 0.9, benchmark=inner, trial=sample(0, "outer1")),
        run("n", "outer1-floor", 0.9, benchmark=inner, role="floor"),
        run("n", "outer1-ensemble", 0.9, benchmark=inner, role="ensemble"),
    ]
    board = ranked(workspace, [*workings, nested, plain])
    assert list(board["entry"]) == ["nested-4", "plain"] and list(board["rank"]) == [1, 2]
    assert set(board["benchmark"]) == {plain.benchmark.key}
    assert list(board["protocol"]) == ["nested", protocol]
    assert compare_runs(nested, plain).p_value == pytest.approx(board["p_value"]["plain"])
    assert ": 5-fold cross-validation" in export_leaderboard(board, "markdown")


def test_a_nested_search_on_other_folds_is_refused_for_its_split_alone():
    nested = run("n", "nested-4", 0.8, benchmark=benchmark("nested", splits="other"))
    with pytest.raises(somnobench.InputError, match="differ in the split of subjects"):
        compare_runs(nested, run("b", "plain", 0.7))


def test_the_floor_ensembles_and_outdated_rows_rank_and_are_marked(
    workspace, searched, capsys, monkeypatch
):
    monkeypatch.setenv("COLUMNS", "120")  # room for the parameters
    searched[2].versions = {"chambon": 0}
    board = ranked(workspace, searched)
    assert list(board["role"]) == ["ensemble", "", "", "", "floor"]
    assert list(board["members"]) == [2, 1, 1, 1, 1]
    assert list(board.query("outdated")["entry"]) == ["trial-2"]
    print_leaderboard(board)
    for text in (capsys.readouterr().out, export_leaderboard(board, "markdown")):
        lines = text.splitlines()
        assert any("ensemble of 2" in line and "2k" in line for line in lines)
        assert any("trial-2" in line and "outdated" in line for line in lines)
        assert any("untuned" in line and "floor" in line and "chambon" in line for line in lines)


def test_the_floor_and_ensembles_are_not_trials(workspace, searched):
    store(workspace, "search", searched, trials=3)
    state = somnobench.status("s", workspace=workspace)
    assert (state.finished, state.waiting) == (3, 0)
    found = somnobench.insights("s", workspace=workspace)
    assert set(found.trials["entry"]) == {"trial-0", "trial-1", "trial-2"}
    assert set(found.pareto["entry"]) <= set(found.trials["entry"])


def test_every_p_value_says_what_it_holds_for_and_a_tie_what_would_settle_it(workspace, capsys):
    rows = [run("b", "one", 0.8), run("b", "other", 0.8), run("b", "poor", 0.5)]
    board = ranked(workspace, rows)
    assert list(board["tied"]) == [True, True, False] and set(board["scope"]) == {"recipes"}
    assert [bool(cell) for cell in board["to_settle"]] == [False, True, False]
    assert "to_settle_seeds" in export_leaderboard(board, "csv")
    print_leaderboard(board)
    pair = compare_runs(*rows[:2])
    said = [capsys.readouterr().out, export_leaderboard(board, "latex"), " ".join(pair.notes)]
    for text in said:
        assert "holds for the recipes" in text
    # One pair has one such figure, which a leaderboard's correction for its rows would change.
    assert ["would take about" in text for text in said] == [False, False, True]

    rows[2].fold_seeds = False
    assert compare_runs(rows[0], rows[2]).scope == "weights"
    mixed = export_leaderboard(ranked(workspace, rows), "markdown")
    assert "For chambon poor, the verdict holds for the trained weights only" in mixed


def test_every_form_tells_equal_from_undecided_and_turns_to_the_weights(workspace, capsys):
    good = run("b", "good", 0.8, folds=2)
    twin = good.model_copy(update={"id": "twin", "variant": "twin"})

    def worse(name, recall, subjects):
        counts = good.matrices()
        counts[:, subjects] = run("b", name, recall).matrices()[:, subjects]
        confusions = counts.reshape(1, -1, 25).tolist()
        return good.model_copy(update={"id": name, "variant": name, "confusions": confusions})

    near = worse("near", 0.6, slice(1))
    poor = worse("poor", 0.1, slice(0, None, 2))  # all that one of its two fits scored
    rows = [good, twin, near, poor]
    board = ranked(workspace, rows)
    assert list(board["verdict"][1:]) == ["equal", "undecided", "undecided"]
    assert list(board["weights_verdict"][1:]) == ["equal", "undecided", "differs"]
    assert list(board["tied"]) == [True, True, True, False]
    assert "weights_verdict" in export_leaderboard(board, "csv")

    print_leaderboard(board)
    forms = [export_leaderboard(board, form) for form in ("latex", "markdown")]
    for text in (capsys.readouterr().out, *forms):
        ranks = re.findall(r"^(?:\| )?(\d\S?) ", text, re.MULTILINE)
        assert ranks == ["1", "2=", "3?", "4w"] * (text.count(r"\toprule") or 1)
        assert "w these trained weights are worse" in " ".join(text.split())
    assert "these trained weights are better" in compare_runs(good, poor).against("poor")
    assert study_answer(store(workspace, "bench", rows, winner="good"), rows).endswith(
        "has better trained weights than chambon poor (too few fits to tell for the recipes), "
        "equals chambon twin within 0.01, but cannot be told from chambon near (too few fits)."
    )


def test_a_winner_is_judged_against_the_floor_allowing_for_its_pick(workspace, searched):
    study = store(workspace, "search", searched, winner="trial-0", floor="untuned")
    (said,) = winner_verdicts(study, searched)
    assert said.startswith("Against the floor (0.") and "as the best of 3): it is better." in said
    study.winner = "untuned"
    assert winner_verdicts(study, searched) == ["The winner is the floor itself."]


def test_only_test_scores_wear_out_the_locked_subjects(workspace, searched):
    final = run("s", "final-floor", 0.6, folds=1, benchmark=benchmark("holdout"), role="floor")
    store(workspace, "search", [*searched, final])
    assert ranked(workspace, [final])["times_scored"].item() == 1


def test_stopped_candidates_count_on_the_fits_that_all_got_through(workspace):
    """The small ones are all stopped early, and the later folds are easier for everyone."""
    random, candidates = np.random.default_rng(0), []
    for number in range(24):
        size, idle = SIZES.choices[number % 2], SIZES.choices[number // 2 % 2]
        first = (0.6 if size == "small" else 0.7) + random.normal(0, 0.005)
        steps = [first] if size == "small" else [first, 0.9, 0.9, 0.9, 0.9]
        state = "pruned" if size == "small" else "finished"
        trial = sample(number, size=size, idle=idle)
        candidates.append(candidate(number, 0.7, trial=trial, steps=steps, state=state))
    candidates[0].steps = []  # stopped within its first fit
    store(workspace, "search", candidates)
    found = somnobench.insights("s", workspace=workspace)
    assert found.importance.set_index("setting")["importance"]["size"] > 0.95
    effects = found.effects.set_index(["setting", "value"])
    assert tuple(effects.loc["size", "large"]) == pytest.approx((12, 0.1), abs=0.005)


def test_withheld_importance_keeps_its_columns_and_says_why(workspace, searched, capsys):
    store(workspace, "search", searched)
    found = somnobench.insights("s", workspace=workspace)
    assert found.importance.empty and list(found.importance) == ["setting", "importance"]
    print_insights(found, pareto=False, simulated=True)
    assert "withheld: it takes 10 trials with a score, and has 3" in capsys.readouterr().out
