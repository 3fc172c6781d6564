import numpy as np
import optuna
import pandas as pd
import pytest
import torch
import yaml
from sklearn.metrics import f1_score
from tests.datasets import relabel, scrambler

import somnobench
from somnobench.evaluation.metrics import macro_f1
from somnobench.evaluation.splits import holdout
from somnobench.records.run import load_run, load_runs
from somnobench.records.study import load_study
from somnobench.search import final_selection
from somnobench.search.ensemble import choose_mix
from somnobench.studies.recipes import read_recipe
from somnobench.tracking.client import mlflow_client, search_runs
from somnobench.tracking.optuna_copy import optuna_database
from somnobench.training.capture import capture
from somnobench.training.fit import run_fit
from somnobench.training.stored import PROBABILITIES, load_fit, read_predictions
from somnobench_models.recipe import parse_recipe, published_recipe

SPLIT = holdout([f"sim{i:03d}" for i in range(10)], 0)
OPTIONS = {"trials": 9, "folds": 3, "parallel": 1, "progress": False}


@pytest.fixture(scope="module")
def space(tmp_path_factory, bands):
    ranges = {
        "lr": {"low": 1e-4, "high": 0.1, "log": True},
        "context": [True, False],
        "hidden": [True, False],
    }
    ranges["width"] = {"low": 2, "high": 64, "when": "hidden"}
    path = tmp_path_factory.mktemp("space") / "bands.yaml"
    content = {"model": bands, "published": True, "set": {"lr": 2e-3}, "search": ranges}
    content["portfolio"] = [{"lr": 0.02, "width": 32}]
    path.write_text(yaml.safe_dump(content, sort_keys=False))
    return path


@pytest.fixture(scope="module")
def searched(new_lab, space):
    lab = new_lab()
    return lab, somnobench.search(space, data="sim", name="plain", workspace=lab, **OPTIONS)


def predictions(lab, key):
    return read_predictions(lab.storage, load_fit(lab.storage, key))


def pool_of(lab):
    """The runs that the ensemble of "plain" is picked from: whole trials, and last the floor."""
    trials = [load_run(lab.storage, "plain", f"trial-{number}") for number in range(9)]
    floor = load_run(lab.storage, "plain", "floor")
    return [run for run in (*trials, floor) if run.complete]


def score_of(table):
    return f1_score(table["label"], table["stage"], average="macro")


def without_each_fold(lab, pool):
    """For each fold, each run with its predictions for the other folds, best first on those."""
    for fold in range(3):
        others = [
            pd.concat(predictions(lab, key) for key in run.fits if key != run.fits[fold])
            for run in pool
        ]
        yield fold, sorted(zip(pool, others, strict=True), key=lambda each: -score_of(each[1]))


def choices(lab, name):
    """All that a search chose: samples, pruning, checkpoints, its ensemble and its winner."""
    runs = load_runs(lab.storage, name)
    fits = [load_fit(lab.storage, key) for run in runs for key in run.finished]
    return {
        "samples": [run.trial.params for run in runs if run.trial],
        "rungs": [(run.trial.rungs, run.stopped_at) for run in runs if run.trial],
        "states": [run.state for run in runs],
        "checkpoints": [fit.weights for fit in fits],
        "ensembles": [
            ([(member.run, member.weight) for member in run.members], run.shifts)
            for run in runs
            if run.members
        ],
        "winner": load_study(lab.storage, name).winner,
    }


def test_the_locked_subjects_choose_nothing_and_the_validation_subjects_do(searched, space):
    lab, plain = searched
    relabel(lab, "locked", scrambler(), SPLIT.scored)
    relabel(lab, "validation", scrambler(), SPLIT.train + SPLIT.inner)
    locked, _ = (
        somnobench.search(space, data=n, name=n, workspace=lab, **OPTIONS)
        for n in ("locked", "validation")
    )
    assert choices(lab, "locked") == choices(lab, "plain")
    best = [
        table[table["split"] == "test"]["kappa"].max()
        for table in (plain.leaderboard, locked.leaderboard)
    ]
    assert best[1] < 0.2 < best[0]  # the scrambling did reach the test score
    before, after = choices(lab, "plain"), choices(lab, "validation")
    assert before["samples"][:2] == after["samples"][:2]  # the published recipe, the portfolio
    assert before["samples"][1]["lr"] == 0.02 and "pruned" in before["states"]
    assert all(
        before[what] != after[what] for what in ("samples", "rungs", "checkpoints", "ensembles")
    )
    assert any(stopped_at for _, stopped_at in before["rungs"])


def test_pruned_trials_are_recorded_as_such_everywhere_and_never_ranked(searched):
    lab, result = searched
    trials = [run for run in load_runs(lab.storage, "plain") if run.trial]
    pruned = {run.id for run in trials if len(run.finished) < 3}
    assert pruned and pruned == {run.id for run in trials if run.state == "pruned"}
    assert "trial-0" not in pruned and not pruned & set(result.leaderboard["entry"])
    status = somnobench.status("plain", workspace=lab)
    assert (status.finished, status.pruned, status.failed, status.running) == (
        9 - len(pruned),
        len(pruned),
        0,
        0,
    )
    study = load_study(lab.storage, "plain")
    mlflow_runs = search_runs(mlflow_client(lab), study_id=study.id, role="entry")
    assert {
        mlflow_run.data.tags["entry"]
        for mlflow_run in mlflow_runs
        if "macro_f1" not in mlflow_run.data.metrics
    } == pruned
    assert {
        mlflow_run.data.tags["entry"]
        for mlflow_run in mlflow_runs
        if mlflow_run.info.status != "FINISHED"
    } == pruned
    database = optuna_database(lab)
    held = database.get_all_trials(database.get_study_id_from_name(f"plain/{study.id[:8]}"))
    assert [(t.params, t.state.name) for t in held] == [
        (run.trial.params, "PRUNED" if run.id in pruned else "COMPLETE") for run in trials
    ]


def test_the_ensemble_wins_unless_picking_one_trial_or_the_floor_does_better(searched):
    lab, _ = searched
    *trials, floor = pool_of(lab)
    picks = [ranked[0][0].fits[fold] for fold, ranked in without_each_fold(lab, trials)]
    of_picking = score_of(pd.concat(predictions(lab, key) for key in picks))

    def score(run):
        return run.validation["macro_f1"]

    ensemble = load_run(lab.storage, "plain", "ensemble-5-of-9")
    leader = ensemble if score(ensemble) >= of_picking - 1e-12 else max(trials, key=score)
    assert load_study(lab.storage, "plain").winner == f"final-{max(leader, floor, key=score).id}"


def test_only_the_winner_the_published_recipe_and_the_floor_meet_the_locked_subjects(searched):
    lab, result = searched
    winner = load_run(lab.storage, "plain", load_study(lab.storage, "plain").winner)
    test = result.leaderboard.query("split == 'test'")
    expected = {winner.variant, "published", "floor"}
    if winner.role == "floor":  # and then also the best trial
        trials = [run for run in pool_of(lab) if run.trial]
        expected.add(max(trials, key=lambda run: run.validation["macro_f1"]).variant)
    assert set(test["variant"]) == expected
    assert set(test["times_scored"]) == {len(test)} and set(test["tuned_on_test"]) == {0}
    (gain,) = somnobench.differences("plain", workspace=lab).itertuples()
    scores = test.set_index("variant")["macro_f1"]
    assert gain.difference == pytest.approx(scores[gain.variant] - scores["published"])
    for run in load_runs(lab.storage, "plain"):
        for key in run.finished:
            split = load_fit(lab.storage, key).spec.split
            seen = split.train + split.inner
            if run.benchmark.side == "validation":
                seen += split.scored
            assert not set(SPLIT.scored) & set(seen)


def test_the_floor_is_the_untuned_trees_and_the_summary_begins_with_it(searched):
    lab, result = searched
    floor = load_run(lab.storage, "plain", "floor")
    recipe = parse_recipe(floor.recipe).changed({"channels": None})
    assert recipe == published_recipe("features-gbt") and floor.role == "floor"
    assert floor.benchmark == load_run(lab.storage, "plain", "trial-0").benchmark
    assert "the floor" in result.summary[0] and "the published recipe" in result.summary[1]
    winner = load_run(lab.storage, "plain", load_study(lab.storage, "plain").winner)
    assert winner.validation["macro_f1"] >= floor.validation["macro_f1"]


def test_an_ensemble_trains_nothing_and_is_scored_on_folds_that_did_not_choose_it(searched):
    lab, _ = searched
    runs = {run.id: run for run in load_runs(lab.storage, "plain")}
    ensemble = runs["ensemble-5-of-9"]
    labels, stages = [], []
    # The fold that is scored has no say, not even in the order of members of equal weight.
    for fold, ranked in without_each_fold(lab, pool_of(lab)):
        seen = np.stack([table[PROBABILITIES] for _, table in ranked])
        mix = choose_mix(seen, ranked[0][1]["label"].to_numpy(int), macro_f1, 5)
        weights = {ranked[place][0].fits[fold]: weight for place, weight in mix.weights.items()}
        assert load_fit(lab.storage, ensemble.fits[fold]).members == list(weights)
        tables = {key: predictions(lab, key) for key in weights}
        mean = sum(weight * tables[key][PROBABILITIES] for key, weight in weights.items())
        stages += list((np.log(mean.to_numpy() + 1e-30) + mix.shifts).argmax(1))
        labels += list(tables.popitem()[1]["label"])
    expected = f1_score(labels, stages, average="macro")
    assert ensemble.validation["macro_f1"] == pytest.approx(expected)
    sizes = [runs[member.run].cost["parameters"] for member in ensemble.members]
    assert ensemble.cost["parameters"] == sum(sizes)


@pytest.mark.filterwarnings("ignore:tied/.* is BELOW THE FLOOR")  # as close a race
def test_an_ensemble_is_tested_with_refits_and_those_very_weights_are_promoted(
    searched, space, monkeypatch
):
    lab, _ = searched
    # On these nights the race is close, and rounding may decide it. An ensemble wins a tie.
    monkeypatch.setattr(final_selection, "_score", lambda run: 1)
    somnobench.search(space, data="sim", name="tied", workspace=lab, **OPTIONS)
    winner = load_run(lab.storage, "tied", load_study(lab.storage, "tied").winner)
    assert winner.id == "final-ensemble-5-of-9"
    for member in winner.members:
        refit = load_fit(lab.storage, *member.fits)
        assert set(refit.spec.split.train) == {*SPLIT.train, *SPLIT.inner}
    stored = lab.storage.names("fits")
    promoted = somnobench.promote("tied", name="together", workspace=lab)
    assert "these very weights" in promoted.estimate and lab.storage.names("fits") == stored

    lab.storage.delete(f"fits/{refit.key}")
    somnobench.search(space, data="sim", name="tied", workspace=lab, **OPTIONS)
    assert load_fit(lab.storage, refit.key).weights == refit.weights

    with pytest.warns(somnobench.SomnobenchWarning, match="BELOW THE FLOOR"):
        single = somnobench.promote("plain/trial-0", name="alone", refit=True, workspace=lab)
    assert "earlier weights, not of these" in single.estimate


def test_with_an_ensemble_of_one_the_best_trial_wins_and_a_weak_one_is_flagged(searched, bands):
    lab, _ = searched
    space = lab.root / "idle.yaml"
    space.write_text(yaml.safe_dump({"model": bands, "search": {"lr": [1e-9]}}))
    options = OPTIONS | {"trials": 1, "data": "sim", "workspace": lab, "name": "idle"}
    single = somnobench.search(space, ensemble=1, **options)
    assert load_study(lab.storage, "idle").winner == "final-trial-0"
    assert "ensemble" not in set(single.leaderboard["role"])
    assert "below the floor" in single.summary[-1]
    # With the default, the search gives no less than the floor. Its recipe is still a trial's.
    again = somnobench.search(space, **options)
    assert load_run(lab.storage, "idle", load_study(lab.storage, "idle").winner).role
    tested = again.leaderboard.query("split == 'test'")
    assert {"floor", "trial-0"} <= set(tested["variant"])
    assert yaml.safe_load(again.recipe_file.read_text())["phases"]["main"]["lr"] == 1e-9


def test_start_from_tries_the_best_recipes_first_and_flags_their_subjects(searched, space):
    lab, plain = searched
    relabel(lab, "second", lambda stages: "?" + stages[1:])
    options = OPTIONS | {"trials": 3, "split_seed": 1, "ensemble": 1, "passes": 2}
    result = somnobench.search(
        space, data="second", name="second", start_from="plain", workspace=lab, **options
    )
    best = read_recipe(lab.storage, plain.recipe_file).model_dump(mode="json")
    started = load_run(lab.storage, "second", "trial-1").recipe
    assert started["config"] == best["config"] and started["phases"]["main"]["passes"] == 2
    assert started["phases"]["main"]["lr"] == best["phases"]["main"]["lr"]
    locked = holdout(SPLIT.train + SPLIT.inner + SPLIT.scored, 1).scored
    shared = len(set(locked) - set(SPLIT.scored))
    flags = result.leaderboard.query("split == 'test'").set_index("variant")["tuned_on_test"]
    assert shared and flags.to_dict() == {"trial-1": shared, "published": 0, "floor": 0}
    with pytest.raises(somnobench.InputError, match="Did you mean 'plain'"):
        somnobench.search(space, data="sim", start_from="plane", workspace=lab)


def test_a_weak_candidate_gets_a_ninth_of_one_fit_whatever_is_stored(lab, bands, tmp_path):
    content = {
        "model": bands,
        "set": {"passes": 18},
        "search": {"lr": [0.02, 1e-9]},
        "portfolio": [{"lr": 0.02}],
    }
    (space := tmp_path / "long.yaml").write_text(yaml.safe_dump(content))
    options = OPTIONS | {"trials": 2, "folds": 2, "ensemble": 1, "protocol": "kfold"}
    options |= {"data": "sim", "workspace": lab}
    somnobench.search(space, name="long", **options)
    weak = load_run(lab.storage, "long", "trial-1")
    assert (weak.state, weak.finished, weak.stopped_at) == ("pruned", [], 2)
    assert weak.trial.estimate < load_run(lab.storage, "long", "trial-0").validation["macro_f1"]
    assert not lab.storage.names("checkpoints")
    somnobench.search(space, name="long", **options)
    assert load_run(lab.storage, "long", "trial-1") == weak

    somnobench.search(space, name="whole", pruner="none", **options)
    somnobench.search(space, name="again", **options)
    again = load_run(lab.storage, "again", "trial-1")
    assert (again.stopped_at, again.trial.rungs) == (2, weak.trial.rungs)


def test_a_fit_run_alone_gives_what_it_gave_in_the_study(searched, new_lab, bands):
    lab, other = searched[0], new_lab()
    stored = load_fit(lab.storage, load_run(lab.storage, "plain", "final-trial-0").fits[0])
    capture(other.storage, bands)
    alone = run_fit(stored.spec, other.storage, torch.device("cpu"))
    assert (alone.weights, alone.scored) == (stored.weights, stored.scored)


def test_a_larger_budget_extends_a_study_to_what_one_run_gives(searched, space):
    lab, _ = searched
    stored = {key: load_fit(lab.storage, key) for key in lab.storage.names("fits")}
    for trials in (5, 9, 2):
        somnobench.search(
            space, data="sim", name="steps", workspace=lab, **OPTIONS | {"trials": trials}
        )
    found, expected = choices(lab, "steps"), choices(lab, "plain")
    assert (found["samples"], found["winner"]) == (expected["samples"], expected["winner"])
    assert "--trials 9" in load_study(lab.storage, "steps").command
    assert all(load_fit(lab.storage, key) == fit for key, fit in stored.items())


def test_the_winners_recipe_is_flagged_when_tested_on_those_it_was_tuned_on(
    searched, space, tmp_path
):
    lab, result = searched
    options = {"data": "sim", "workspace": lab, "progress": False}
    run = result.leaderboard.query("split == 'validation' and role == ''").iloc[0]["run_id"]
    artifact = mlflow_client(lab).download_artifacts(run, "recipe.yaml", str(tmp_path))
    everyone = somnobench.bench(result.recipe_file, run, artifact, folds=2, **options)
    assert everyone.leaderboard["tuned_on_test"].tolist() == [8, 8, 8]
    single = somnobench.search(space, name="single", ensemble=1, **OPTIONS | options)
    final = single.leaderboard.set_index("entry").loc[load_study(lab.storage, "single").winner]
    times = somnobench.leaderboard(data="sim", workspace=lab)["times_scored"].max()
    benched = somnobench.bench(single.recipe_file, protocol="holdout", **options)
    (locked,) = benched.leaderboard.itertuples()
    assert locked.tuned_on_test == 0
    assert (locked.benchmark, locked.macro_f1) == (final["benchmark"], final["macro_f1"])
    assert locked.times_scored == times  # this very fit has been scored before


def test_a_published_recipe_that_is_too_large_prunes_no_other(lab, bands, tmp_path):
    space = tmp_path / "idle.yaml"  # its samples learn nothing, and score far below the published
    ranges = {"width": {"low": 1, "high": 4}, "lr": [1e-9]}
    space.write_text(yaml.safe_dump({"model": bands, "published": True, "search": ranges}))
    options = OPTIONS | {"trials": 3, "max_params": 200, "passes": 2}
    table = somnobench.search(
        space, data="sim", name="limit", workspace=lab, **options
    ).leaderboard.set_index("entry")
    winner = table.loc[load_study(lab.storage, "limit").winner]
    assert winner["parameters"] <= 200 < table.loc["trial-0", "parameters"]
    assert (table.loc["trial-0", "size"], winner["size"]) == ("modified", "published")


def test_several_objectives_give_a_pareto_front_and_prune_only_what_a_smaller_one_beats(lab, space):
    options = {
        "sampler": "nsga2",
        "minimize": ["parameters"],
        "max_params": 1500,
        "trials": 10,
        "folds": 2,
    }
    somnobench.search(space, data="sim", name="front", workspace=lab, progress=False, **options)
    found = somnobench.insights("front", workspace=lab)
    assert set(found.trials["state"]) == {"finished", "pruned"}
    assert found.trials["parameters"].max() <= 1500
    smallest = np.inf
    for run in sorted(
        (r for r in load_runs(lab.storage, "front") if r.trial), key=lambda r: r.trial.number
    ):
        assert run.complete or run.trial.cost["parameters"] >= smallest
        smallest = min(smallest, run.trial.cost["parameters"])
    (name,) = optuna.get_all_study_names(lab.optuna_storage)
    best = optuna.load_study(study_name=name, storage=lab.optuna_storage).best_trials
    assert set(found.pareto["entry"]) == {trial.user_attrs["entry"] for trial in best}
    assert found.importance.empty and found.importance_withheld  # ten trials cannot support it


def test_with_shuffled_labels_a_nested_search_scores_at_chance(lab, space):
    relabel(lab, "noise", scrambler())
    options = {
        "protocol": "nested",
        "trials": 4,
        "folds": 3,
        "inner_folds": 2,
        "metric": "kappa",
        "progress": False,
    }
    table = somnobench.search(
        space, data="noise", name="nested", workspace=lab, **options
    ).leaderboard
    assert set(table["variant"]) == {"best of 4", "published", "floor"}
    assert set(table["subjects"]) == {10}
    assert table["kappa"].abs().max() < 0.05
    assert len(somnobench.insights("nested", workspace=lab).trials) == 12
    with pytest.raises(somnobench.InputError, match="each fold found its own recipe"):
        somnobench.promote("nested", name="model", workspace=lab)


def test_a_nested_search_tests_with_all_its_seeds(lab, space):
    options = {
        "protocol": "nested",
        "trials": 1,
        "folds": 2,
        "inner_folds": 2,
        "seeds": 2,
        "passes": 1,
        "parallel": 1,
    }
    table = somnobench.search(
        space, data="sim", workspace=lab, progress=False, **options
    ).leaderboard
    assert "floor" in set(table["variant"])
    for row in table.itertuples():
        assert (row.split, row.seeds, row.subjects) == ("test", 2, 10) and row.seed_sd > 0


def test_a_time_budget_ends_the_search_and_still_scores_its_winner(lab, space):
    options = {"minutes": 1e-6, "folds": 2, "pruner": "median", "ensemble": 1, "progress": False}
    table = somnobench.search(space, data="sim", workspace=lab, **options).leaderboard
    assert table.query("role != 'floor'")["entry"].tolist() == ["trial-0", "final-trial-0"]


def test_a_dry_run_counts_the_fits_and_stores_nothing(lab, space):
    text = somnobench.search(
        space, data="sim", trials=7, folds=4, dry_run=True, workspace=lab
    ).preview
    assert "Fits: 30" in text and "per fit" in text and ", ".join(SPLIT.scored) in text
    assert not lab.storage.names("studies") and not lab.storage.names("fits")
