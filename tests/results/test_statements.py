"""What the pages say of a study is what it stored."""

import numpy as np
import pytest
from tests.datasets import relabel
from tests.results.records import benchmark, run, store

from somnobench import leaderboard
from somnobench.data.dataset import load_dataset
from somnobench.records.run import Member, Sample
from somnobench.results.answer import study_answer, why_winner
from somnobench.results.methods import methods
from somnobench.tracking.client import NOTE, mlflow_client, search_runs


def trial(number, source, **fields):
    sample = Sample(search="", number=number, params={}, distributions={}, source=source)
    side = benchmark("holdout", "validation")
    return run("s", f"trial-{number}", 0.8, trial=sample, benchmark=side, **fields)


def methods_of(lab, runs, data="sim", **fields):
    study = store(lab, "search", runs, **fields)
    study.definition = study.definition.model_copy(update={"sampler": "guided", "pruner": "racing"})
    return methods(study, load_dataset(lab.storage, data), runs)


def test_nights_that_came_trimmed_are_not_called_untrimmed(lab):
    relabel(lab, "trimmed", lambda stages: "0" * 20 + "2" * (len(stages) - 40) + "0" * 20)
    said = methods_of(lab, [trial(0, "sampler")], "trimmed")
    assert "have come trimmed: 10 of 10 nights have exactly 10 min of wake before sleep" in said
    assert "scored as W or N2." in said
    assert "seem" not in methods_of(lab, [trial(0, "sampler")])  # short margins coincide by chance
    awake = iter(range(1, 11))
    relabel(lab, "whole", lambda stages: ("2" * 8 * next(awake)).center(100, "0"))
    assert "as they came, and trimmed no wake" in methods_of(lab, [trial(0, "sampler")], "whole")


@pytest.mark.parametrize(
    ("sources", "expected"),
    [
        (["portfolio"] * 2, "macro-F1: 2 from the space's portfolio of fixed recipes. Of"),
        (["portfolio", "sampler"], "1 from the space's portfolio of fixed recipes and 1 drawn by"),
        ([None, "sampler"], "2 candidates to maximise validation macro-F1. Of"),
    ],
)
def test_only_sampled_trials_are_credited_to_the_sampler(lab, sources, expected):
    assert expected in methods_of(lab, [trial(*each) for each in enumerate(sources)])


@pytest.mark.parametrize("tuned", [0, 2])
def test_test_subjects_who_tuned_the_portfolio_are_counted(lab, tuned):
    runs = [trial(0, "portfolio"), run("s", "final", 0.8, tuned=tuned)]
    said = methods_of(lab, runs, winner="final")
    assert ("2 of the test subjects had helped to tune" in said) == bool(tuned)


def test_a_headline_names_the_stages_of_subjects_who_lack_some(lab):
    whole = run("s", "a", 0.9)
    counts = whole.matrices()
    counts[..., [1, 2, 4], :] = 0
    lacking = whole.model_copy(update={"confusions": np.reshape(counts, (1, -1, 25)).tolist()})
    study = store(lab, "bench", [whole], winner="a")
    assert "they have only W and N3)" in study_answer(study, [lacking])
    assert "they have only" not in study_answer(study, [whole])


def test_a_winner_that_is_not_first_says_why_and_leaves_no_score_once_deleted(lab):
    runs = [
        run("s", "lucky", 0.9, validation={"macro_f1": 0.5}),
        run("s", "chosen", 0.8, validation={"macro_f1": 0.7}),
    ]
    store(lab, "bench", [one.model_copy(update={"finished": []}) for one in runs], winner="chosen")
    client = mlflow_client(lab)
    leaderboard(workspace=lab)
    (winner,) = search_runs(client, entry="chosen")
    assert "It ranks 2 of" in winner.data.tags[NOTE]
    assert "winner. It was chosen on validation subjects (macro-F1 0.700)" in winner.data.tags[NOTE]

    client.delete_run(winner.info.run_id)
    leaderboard(workspace=lab)
    (study,) = search_runs(client, role="study")
    answer = study.data.tags[NOTE].splitlines()[0]
    assert answer == "**The run s/chosen, which holds the study's answer, was deleted in MLflow.**"


def test_an_adaptations_advice_says_that_its_method_was_tuned_on_the_test_subjects(lab):
    runs = [run("s", "unchanged", 0.6), run("s", "fine-tuned", 0.8, tuned=5)]
    said = study_answer(store(lab, "adapt", runs, winner="fine-tuned"), runs)
    assert said.startswith("Fine-tune the whole model: its test macro-F1 is 0.")
    assert "(SIMULATED data; tuned on subjects that it is tested on), and it is better" in said


def test_an_ensemble_that_wins_below_the_best_trial_says_why(lab):
    member = Member(run="trial-0", recipe={}, weight=1, fits=[])
    side = benchmark("holdout", "validation")
    ensemble = run("s", "ensemble", 0.79, benchmark=side, role="ensemble", members=[member])
    runs = [trial(0, "sampler"), ensemble, run("s", "final", 0.79, origin="ensemble")]
    study = store(lab, "search", runs, winner="final")
    assert "the trial that the other folds pick" in why_winner(study, runs)
