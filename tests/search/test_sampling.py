"""Samplers, racing and ensembles on objectives whose answer is known. No network is trained."""

import json
from types import SimpleNamespace

import numpy as np
import optuna
import pytest
from sklearn.metrics import f1_score

from somnobench.evaluation.metrics import accuracy, macro_f1
from somnobench.records.study import Definition
from somnobench.search.ensemble import choose_mix
from somnobench.search.guided import GuidedSampler
from somnobench.search.racing import Race, RacingPruner, Standing
from somnobench.search.space import read_space
from somnobench.search.trials import Trials, suggest
from somnobench_models.ensemble import combine

SPACE = """
search:
  model:
    choices:
      poor: {search: {x: {low: 0.0, high: 1.0}}}
      good: {search: {x: {low: 0.0, high: 1.0}, width: {low: 8, high: 64, step: 8}}}
  lr: {low: 1e-4, high: 1e-1, log: true}
  idle: [a, b, c]
"""
NEAR = {"model": "good", "model:good/x": 0.3, "model:good/width": 40, "lr": 0.02, "idle": "a"}
FAR = {"model": "poor", "model:poor/x": 0.9, "lr": 1e-4, "idle": "a"}


def regret(params):
    loss = 0.1 * (np.log10(params["lr"]) + 2) ** 2
    if params["model"] == "poor":
        return loss + 0.3
    return loss + (params["model:good/x"] - 0.2) ** 2 + (params["model:good/width"] / 48 - 1) ** 2


@pytest.fixture(scope="module")
def space(tmp_path_factory):
    (path := tmp_path_factory.mktemp("space") / "known.yaml").write_text(SPACE)
    return read_space(path)


def sampler_of(space, name, budget, seed=0, known=()):
    definition = Definition(
        fingerprint="", protocol="kfold", metric="kappa", sampler=name, sampler_seed=seed
    )
    return Trials(None, "", space, definition, budget, known)


def mean_regret(space, name, trials, known=()):
    found = []
    for seed in range(4):
        sampler = sampler_of(space, name, trials, seed, known)
        regrets = []
        for number in range(trials):
            sample = sampler.ask(number, lambda params: None)
            regrets.append(regret(sample.params))
            sample.values = [-regrets[-1]]
            sampler.tell(sample, "finished")
        found.append(min(regrets))
    return np.mean(found)


def test_the_guided_sampler_gains_from_a_good_prior_and_recovers_from_a_bad_one(space):
    assert mean_regret(space, "guided", 5, [NEAR]) < 0.5 * mean_regret(space, "guided", 5)
    assert mean_regret(space, "guided", 25, [FAR]) < 0.5 * mean_regret(space, "random", 25)


def test_the_guided_sampler_stays_in_the_space_and_repeats_nothing_that_runs(space):
    sampler = sampler_of(space, "guided", 20, known=[NEAR])
    samples = [sampler.ask(number, lambda params: None).params for number in range(20)]
    assert len({str(params) for params in samples}) == 20
    for params in samples:
        applying = [dimension for dimension in space.dimensions if dimension.applies(params)]
        assert list(params) == [dimension.name for dimension in applying]
        assert all(dimension.holds(params[dimension.name]) for dimension in applying)


def test_the_guided_sampler_does_not_return_to_a_branch_that_it_has_used_up(tmp_path):
    choices = {"cross-entropy": {}, "focal": {"search": {"gamma": {"low": 0.5, "high": 3.0}}}}
    content = {"model": "chambon", "search": {"loss": {"choices": choices}}}
    (path := tmp_path / "lopsided.yaml").write_text(json.dumps(content))
    lopsided = read_space(path)
    study = optuna.create_study(direction="maximize", sampler=GuidedSampler(lopsided))
    study.optimize(lambda trial: suggest(trial, lopsided).get("loss:focal/gamma", 0), 12)
    assert [trial.params["loss"] for trial in study.trials].count("cross-entropy") == 1


def test_the_guided_sampler_works_in_a_plain_optuna_study_and_draws_the_same_there(space):
    ours = sampler_of(space, "guided", 12, known=[NEAR])
    drawn = []
    for number in range(12):
        sample = ours.ask(number, lambda params: None)
        sample.values = [-regret(sample.params)]
        ours.tell(sample, "finished")
        drawn.append(sample.params)
    assert not any("fixed_params" in trial.system_attrs for trial in ours.study.trials)

    sampler = GuidedSampler(space, [NEAR], ours.guided.seed_of)
    plain = optuna.create_study(direction="maximize", sampler=sampler)
    plain.optimize(lambda trial: -regret(suggest(trial, space)), n_trials=12)
    assert [trial.params for trial in plain.trials] == drawn


def test_the_racing_pruner_stops_a_weak_trial_of_a_plain_optuna_study():
    def fit_of(key):
        hits, fold = map(int, key.split())
        matrix = np.zeros((5, 5))
        matrix[0, :2] = hits, 100 - hits
        return SimpleNamespace(scored={f"{fold}-{subject}": matrix for subject in range(4)})

    def objective(trial):
        hits = (80, 50, 90)[trial.number]
        keys = [f"{hits} {fold}" for fold in range(3)]
        trial.set_user_attr("fits", keys)
        for done in (1, 2):
            trial.set_user_attr("done", keys[:done])
            trial.report(hits / 100, done)
            if trial.should_prune():
                raise optuna.TrialPruned
        return hits / 100

    plain = optuna.create_study(direction="maximize", pruner=RacingPruner(Race(fit_of, "accuracy")))
    plain.optimize(objective, n_trials=3)
    outcomes = [(trial.state.name, trial.last_step) for trial in plain.trials]
    assert outcomes == [("COMPLETE", 2), ("PRUNED", 1), ("COMPLETE", 2)]


def test_nsga2_breeds_although_most_candidates_are_pruned(space):
    sampler = sampler_of(space, "nsga2", 30)
    rates = []
    for number in range(30):
        sample = sampler.ask(number, lambda params: None)
        rates.append(sample.params["lr"])
        sample.estimate = -regret(sample.params)
        sampler.tell(sample, "pruned")
    assert len(set(rates)) < 20  # children inherit their parents' rates; random draws never repeat


def race(random, spread, subjects, fits, candidates=30):
    """Returns how far the winner is from the best candidate, and the share of fits trained."""
    quality = spread * random.standard_normal((candidates, 1))
    difficulty = 0.05 * random.standard_normal(subjects)
    of_subject = 0.015 * random.standard_normal((candidates, subjects))
    of_training = 0.005 * random.standard_normal((candidates, fits)).repeat(subjects // fits, 1)
    hits = np.round(10_000 * (0.7 + quality + difficulty + of_subject + of_training))
    matrices = np.zeros((candidates, subjects, 5, 5))
    matrices[..., 0, 0] = hits
    matrices[..., 0, 1] = 10_000 - hits
    scores = accuracy(matrices.sum(1))

    leader, trained = 0, fits
    for candidate in range(1, candidates):
        for done in range(1, fits + 1):
            trained += 1
            seen = done * subjects // fits
            own, theirs = matrices[candidate, :seen], matrices[leader, :seen]
            if done < fits and Standing(own, theirs, done, fits, accuracy).cannot_win():
                break
        else:
            leader = max(leader, candidate, key=lambda each: scores[each])
    return scores.max() - scores[leader], trained / (candidates * fits)


@pytest.mark.parametrize("spread", [0.01, 0.02, 0.1])
@pytest.mark.parametrize("fits", [5, 20], ids=["five-folds", "loso"])
def test_racing_keeps_a_near_best_candidate_with_half_the_fits(spread, fits):
    random = np.random.default_rng(0)
    losses, shares = np.array([race(random, spread, 20, fits) for _ in range(60)]).T
    assert (losses <= 0.003).mean() >= 0.9
    assert shares.mean() <= 0.5


def noisy_model(random, labels, skill):
    """Calibrated probabilities from evidence of this strength."""
    evidence = skill * np.eye(5)[labels] + random.standard_normal((len(labels), 5))
    joint = np.exp(skill * evidence) * np.bincount(labels)
    return (joint / joint.sum(1, keepdims=True)).astype(np.float32)


def test_an_ensemble_takes_the_useful_members_and_gains_on_other_epochs():
    random = np.random.default_rng(0)
    labels = random.choice(5, 12_000, p=[0.35, 0.05, 0.4, 0.05, 0.15])
    pool = np.stack([noisy_model(random, labels, skill) for skill in (1.5, 0.1, 1.5, 1.5, 0.1)])
    mix = choose_mix(pool[:, :6000], labels[:6000], macro_f1, size=4)
    assert set(mix.weights) == {0, 2, 3} and sum(mix.weights.values()) == pytest.approx(1)
    assert len(choose_mix(pool, labels, macro_f1, size=2).weights) == 2

    def score(probabilities):
        return f1_score(labels[6000:], probabilities[6000:].argmax(1), average="macro")

    members, weights = pool[list(mix.weights)], list(mix.weights.values())
    unshifted = score(combine(members, weights, [0] * 5))
    assert score(combine(members, weights, mix.shifts)) > unshifted + 0.01
    assert unshifted > max(map(score, pool)) + 0.01
