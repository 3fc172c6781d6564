import numpy as np
import pytest
from benchmarks.known_objectives import OBJECTIVES, misplaced, search
from optuna.distributions import CategoricalDistribution, FloatDistribution

from somnobench.results.insights import importance


@pytest.mark.parametrize("sampler", ["random", "tpe"])
@pytest.mark.parametrize("name", ["the model decides", "a branch's settings decide"])
def test_the_shares_are_those_worked_out_by_hand(name, sampler):
    found = search(OBJECTIVES[name], sampler, trials=50, seed=0)
    assert sum(found.shares.values()) == pytest.approx(1)
    assert misplaced(found, OBJECTIVES[name]) < 0.08


def test_it_is_withheld_where_scores_are_noise():
    found = [search(OBJECTIVES["nothing matters"], "random", 25, seed) for seed in range(20)]
    assert sum("do not predict" in one.withheld and not one.shares for one in found) >= 19


def test_it_is_withheld_with_few_trials_however_clear_they_seem():
    found = search(OBJECTIVES["the model decides"], "random", trials=9, seed=0)
    assert not found.shares and "and has 9" in found.withheld


def test_one_collapsed_trial_does_not_make_its_settings_important():
    random = np.random.default_rng(0)
    spans = {"x": FloatDistribution(0, 1), "kind": CategoricalDistribution([*"abcdef"])}
    trials = [{"x": random.random(), "kind": "abcde"[number % 5]} for number in range(30)]
    scores = random.normal(0.7, 0.01, 30)
    trials[7]["kind"], scores[7] = "f", 0.1
    assert importance(trials, spans, scores).withheld


def test_a_setting_with_two_conditions_counts_for_the_share_of_the_space_that_it_has():
    """The trials favour its branch. Evenly drawn, it applies to a sixth of the space."""
    random = np.random.default_rng(0)
    spans = {
        "head": CategoricalDistribution(["linear", "capsules", None]),
        "raw": CategoricalDistribution([True, False]),
        "inside": FloatDistribution(0, 1),
        "outside": FloatDistribution(0, 1),
    }
    trials = []
    for _ in range(120):
        head = ["linear", "capsules", None][random.choice(3, p=[0.7, 0.15, 0.15])]
        params = {"head": head, "raw": random.random() < 0.8}
        if head == "linear" and params["raw"]:
            params["inside"] = random.random()
        trials.append(params | {"outside": random.random()})
    scores = np.array([params.get("inside", 0.5) + params["outside"] for params in trials])
    shares = importance(trials, spans, scores).shares
    assert (shares["inside"], shares["outside"]) == pytest.approx((1 / 7, 6 / 7), abs=0.02)
