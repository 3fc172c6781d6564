from dataclasses import replace

import numpy as np
import pytest
from benchmarks.equal_recipes import (
    World,
    against_best,
    against_first,
    false_alarms,
    false_equals,
    simulated_runs,
    subjects_alone,
    wide_gap,
)
from scipy import stats

from somnobench.evaluation.metrics import accuracy, pseudovalues
from somnobench.evaluation.verdicts import RunScores, holm, judge_against

FOLDS = tuple(subject % 5 for subject in range(40))


def judge(first, second, **options):
    (verdict,) = judge_against([first], second, **options)
    return verdict


def cohorts(world, count, runs, seed=0):
    random = np.random.default_rng(seed)
    return [simulated_runs(world, runs, random) for _ in range(count)]


def ahead(run, gap):
    return replace(run, values=run.values + gap)


@pytest.mark.parametrize("seeds", [1, 3])
@pytest.mark.parametrize("subjects", [20, 78, 1000])
def test_equal_recipes_are_rarely_called_different(subjects, seeds):
    drawn = cohorts(World(subjects, seeds), count=24, runs=50)
    assert np.mean(false_alarms(drawn, against_first, rows=2)) <= 0.07
    assert np.mean(false_alarms(drawn, against_first, rows=5)) <= 0.07
    assert np.mean(false_alarms(drawn, against_best, rows=10)) <= 0.07


def test_a_board_of_fifty_equal_recipes_rarely_loses_a_tie_even_if_some_are_noisy():
    drawn = cohorts(World(20, 1, noisy_share=1 / 3), count=100, runs=50)
    assert np.mean(false_alarms(drawn, against_best, rows=50)) <= 0.07


def test_the_simulation_has_noise_that_a_test_of_subjects_alone_misses():
    drawn = cohorts(World(1000, 1), count=4, runs=50)
    assert np.mean(false_alarms(drawn, subjects_alone, rows=2)) > 0.4


def test_seeds_that_all_folds_share_count_once():
    drawn = cohorts(World(200, 3, fold_seeds=False), count=12, runs=50)
    assert np.mean(false_alarms(drawn, against_first, rows=2)) <= 0.07
    mistaken = [[replace(run, fold_seeds=True) for run in runs] for runs in drawn]
    assert np.mean(false_alarms(mistaken, against_first, rows=2)) > 0.15


def test_a_true_gap_is_found_in_a_pair_and_on_a_board():
    drawn = cohorts(World(78, 3), count=100, runs=10)
    in_pairs = [judge(ahead(first, 0.02), second).p_value for first, second, *_ in drawn]
    on_boards = [against_best([ahead(last, -0.04), *others])[-1].p_value for last, *others in drawn]
    assert np.mean(np.array(in_pairs) < 0.05) >= 0.8
    assert np.mean(np.array(on_boards) < 0.05) >= 0.8


@pytest.mark.parametrize("folds", [2, 3])
def test_a_useless_recipe_is_told_from_the_best_on_the_fewest_folds(folds):
    drawn = cohorts(World(10, 1, folds=folds, of_fit=0.2), count=20, runs=5)
    last = [against_best([ahead(useless, -0.6), *others])[-1] for useless, *others in drawn]
    assert np.mean([verdict.p_value < 0.05 for verdict in last]) >= 0.9


@pytest.mark.parametrize("rows", [3, 6, 16])
@pytest.mark.parametrize(("subjects", "folds"), [(6, 2), (12, 3), (20, 5)])
def test_a_wide_gap_is_no_tie_however_few_the_folds(subjects, folds, rows):
    random = np.random.default_rng(0)
    for _ in range(25):
        last = against_best(wide_gap(subjects, folds, rows, random))[-1]
        assert not last.tied and last.outcome != "equal" and last.of_weights == "differs"


def test_equal_takes_an_interval_within_the_margin_and_is_rarely_wrong():
    drawn = cohorts(World(400, 3, of_fit=0.02), count=10, runs=50)
    verdicts = [judge(*runs[start : start + 2]) for runs in drawn for start in range(0, 50, 2)]
    assert np.mean([verdict.outcome == "equal" for verdict in verdicts]) > 0.5
    for verdict in verdicts:
        within = -0.01 < verdict.ci[0] <= 0 <= verdict.ci[1] < 0.01
        assert (verdict.outcome == "equal") == within
        assert (verdict.outcome == "undecided") == bool(verdict.to_settle)
    for judged, rows in ((against_first, 2), (against_first, 7), (against_best, 10)):
        assert np.mean(false_equals(drawn, judged, rows)) <= 0.05


def test_the_verdict_on_the_weights_is_scipys_test_over_subjects():
    found = []
    for first, second in cohorts(World(78, 1), count=40, runs=2):
        differ = stats.ttest_rel(first.values[0], second.values[0]).pvalue < 0.05
        found.append(judge(first, second))
        assert (found[-1].of_weights == "differs") == differ
    assert ("undecided", "differs", True) in {(v.outcome, v.of_weights, v.tied) for v in found}


@pytest.mark.parametrize("folds", [2, 3, 5])
def test_equal_recipes_with_wild_luck_are_still_rarely_called_different(folds):
    random, members = np.random.default_rng(0), tuple(subject % folds for subject in range(30))
    pairs = random.normal(0.5, 0.1, (1000, 2, 1, folds))[..., members]
    p_values = [
        judge(RunScores(one, members), RunScores(other, members)).p_value for one, other in pairs
    ]
    assert np.mean(np.array(p_values) < 0.05) <= 0.07


@pytest.mark.parametrize("world", [World(20, 1), World(78, 1), World(78, 3, folds=1)])
def test_what_is_said_to_settle_a_tie_does(world):
    gap = 0.008
    ties = []
    for first, second in cohorts(world, count=50, runs=2):
        verdict = judge(ahead(first, gap - first.score + second.score), second)
        ties += [verdict.to_settle] if verdict.to_settle else []
    seeds = round(np.median([tie.seeds for tie in ties]))
    subjects = round(np.median([tie.subjects for tie in ties]))
    larger = cohorts(replace(world, seeds=seeds, subjects=subjects), count=100, runs=2, seed=1)
    found = [judge(ahead(first, gap), second).p_value < 0.05 for first, second in larger]
    assert 0.6 <= np.mean(found) <= 0.97


def test_for_single_fits_and_equal_nights_accuracy_gives_scipys_paired_test():
    random = np.random.default_rng(1)
    cells = random.multinomial(500, random.dirichlet(np.eye(5).ravel() * 9 + 1, (2, 12)))
    first, second = cells.reshape(2, 1, 12, 5, 5)
    expected = stats.ttest_rel(accuracy(first[0]), accuracy(second[0]))
    found = judge(
        RunScores(pseudovalues(accuracy, first)), RunScores(pseudovalues(accuracy, second))
    )
    assert found.ci == pytest.approx(expected.confidence_interval())
    assert (found.p_value, found.scope) == (pytest.approx(expected.pvalue), "weights")


def test_where_only_fits_differ_the_verdict_is_scipys_test_over_them():
    random = np.random.default_rng(2)
    first, second = random.normal(0.7, 0.01, (2, 1, 5))
    found = judge(RunScores(first[:, FOLDS], FOLDS), RunScores(second[:, FOLDS], FOLDS))
    assert found.p_value == pytest.approx(stats.ttest_rel(first[0], second[0]).pvalue)
    first, second = random.normal(0.7, 0.01, (2, 4, 1))
    found = judge(RunScores(first.repeat(40, 1)), RunScores(second.repeat(40, 1)))
    assert found.p_value == pytest.approx(stats.ttest_rel(first, second).pvalue[0])


def test_the_interval_leaves_out_zero_exactly_where_p_is_below_five_percent():
    for first, second in cohorts(World(20, 3), count=50, runs=2):
        found = judge(ahead(first, 0.015), second)
        assert (found.ci[0] > 0 or found.ci[1] < 0) == (found.p_value < 0.05)


@pytest.mark.parametrize(
    ("first", "second", "scope"),
    [
        ({"seeds": 1}, {"seeds": 1}, "recipes"),
        ({"seeds": 3}, {"seeds": 1}, "recipes"),
        ({"seeds": 1, "fold_seeds": False}, {"seeds": 1}, "weights"),
        ({"seeds": 2, "fold_seeds": False}, {"seeds": 3}, "recipes"),
        ({"seeds": 1, "folds": 1}, {"seeds": 3, "folds": 1}, "weights"),
        ({"seeds": 3, "folds": 1}, {"seeds": 3, "folds": 1}, "recipes"),
    ],
)
def test_a_verdict_is_on_recipes_only_where_both_repeated_their_training(first, second, scope):
    random = np.random.default_rng(3)
    (one,), (other,) = (simulated_runs(World(20, **kind), 1, random) for kind in (first, second))
    found = judge(one, other)
    assert found.scope == scope and 0 < found.p_value <= 1


def test_a_run_does_not_differ_from_itself_and_five_subjects_give_no_verdict():
    ((run,),) = cohorts(World(20, 3), count=1, runs=1)
    same = judge(run, run)
    assert (same.difference, same.ci, same.p_value, same.to_settle) == (0, (0, 0), 1, None)
    (few,) = cohorts(World(5, 3), count=1, runs=2)
    assert np.isnan([*judge(*few).ci, judge(*few).p_value, against_best(few)[0].p_value]).all()


def test_a_winner_pays_for_the_candidates_that_it_was_picked_from():
    alone, as_picked = [], []
    for floor, *candidates in cohorts(World(40, 1), count=100, runs=21):
        winner = max(candidates, key=lambda run: run.score)
        alone.append(judge(winner, floor).p_value < 0.05)
        as_picked.append(judge(winner, floor, picked_from=20).p_value < 0.05)
    assert np.mean(as_picked) <= 0.07 < np.mean(alone)


def test_holm_matches_the_worked_example():
    assert holm([0.01, 0.04, 0.03, 0.005, 0.9]) == pytest.approx([0.04, 0.09, 0.09, 0.025, 0.9])
