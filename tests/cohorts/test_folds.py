"""--fold-by and --validation-subjects."""

from types import SimpleNamespace

import pytest
import yaml
from tests.datasets import relabel, scrambler

import somnobench
from somnobench import InputError
from somnobench.data.dataset import load_dataset
from somnobench.evaluation.splits import grouped_kfold, kfold
from somnobench.options import SearchOptions
from somnobench.registry.promote import rule
from somnobench.results.compare import compare_runs
from somnobench.studies.protocols import search_folds
from somnobench.tracking.run_content import curves
from somnobench.training.stored import load_fit

ANY = {"view.any_channel": "EEG"}
SUBJECTS = [f"s{number}" for number in range(20)]


def cohorts(subjects):
    return {subject.partition(":")[0] for subject in subjects}


def fits_of(plan, run):
    return [load_fit(plan.storage, key) for key in run.fits]


@pytest.fixture(scope="module")
def space(tmp_path_factory, bands):
    path = tmp_path_factory.mktemp("space") / "rates.yaml"
    path.write_text(yaml.safe_dump({"model": bands, "search": {"lr": [0.02, 0.03, 1e-9]}}))
    return path


@pytest.mark.parametrize("count", [0, 2, 12])
def test_the_number_of_validation_subjects_changes_nobody_who_is_scored(count):
    for usual, split in zip(
        kfold(SUBJECTS, 4, 0), kfold(SUBJECTS, 4, 0, validation=count), strict=True
    ):
        assert (len(split.train), len(split.inner)) == (15 - count, count)
        assert split.scored == usual.scored
    with pytest.raises(InputError, match="Ask for 14 at most"):
        kfold(SUBJECTS, 4, 0, validation=15)


@pytest.mark.parametrize("folds", [2, 3, 7])
def test_a_group_is_never_on_both_sides(folds):
    group_of = {subject: str(number % 7) for number, subject in enumerate(SUBJECTS)}
    splits = grouped_kfold(group_of, folds, 0)
    assert sorted(subject for split in splits for subject in split.scored) == sorted(SUBJECTS)
    for split in splits:
        seen = {group_of[subject] for subject in split.train + split.inner}
        assert seen.isdisjoint(group_of[subject] for subject in split.scored)


def test_a_nested_search_never_sees_the_cohort_that_tests_it(sites):
    options = SearchOptions(protocol="nested", fold_by="cohort")
    searches, test = search_folds(load_dataset(sites.storage, "all"), options)
    for inner, outer in zip(searches.values(), test.splits, strict=True):
        assert len(inner.splits) == 2
        for split in inner.splits:
            sides = [split.train + split.inner, split.scored, outer.scored]
            assert sorted(name for side in sides for name in cohorts(side)) == [
                "north",
                "south",
                "west",
            ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fold_by": "cohrt"}, "cohort"),
        ({"protocol": "loso"}, "Give one of the two"),
        ({"protocol": "holdout"}, "--test-on cohort=VALUE"),
        ({"folds": 4}, "make 3 groups"),
        ({"test_on": "cohort=west"}, "make their own split"),
        ({"validation_subjects": -1}, "--validation-subjects"),
    ],
)
def test_options_that_make_no_folds_are_refused(sites, bands, options, message):
    with pytest.raises(InputError, match=message):
        somnobench.bench(bands, data="all", workspace=sites, **{"fold_by": "cohort"} | options)


def test_a_benchmark_by_cohort_resumes_and_is_blind_to_the_cohort_that_it_tests(
    sites, planned, bands
):
    options = {"fold_by": "cohort", "settings": ANY}
    plan = planned(somnobench.bench, bands, data="all", **options)
    (run,) = plan.runs.values()
    fits = fits_of(plan, run)
    assert [cohorts(fit.scored) for fit in fits] == [{"north"}, {"south"}, {"west"}]
    assert "--fold-by cohort" in plan.study.command
    assert any("another group" in note for note in compare_runs(run, run).notes)
    again = planned(somnobench.bench, bands, data="all", **options)
    assert (again.study.name, again.trained) == (plan.study.name, 0)

    relabel(sites, "no-west", scrambler(), fits[2].scored, source="all")
    other = planned(somnobench.bench, bands, data="no-west", **options)
    scrambled = fits_of(other, other.runs[run.id])
    assert scrambled[2].weights == fits[2].weights
    assert scrambled[2].scored != fits[2].scored
    assert scrambled[0].weights != fits[0].weights


@pytest.mark.parametrize("validation", [None, 0])
def test_a_search_by_cohort_is_blind_to_its_locked_subjects(sites, planned, space, validation):
    options = {"fold_by": "cohort", "validation_subjects": validation, "settings": ANY}
    options.update(trials=3, ensemble=2)
    plan = planned(somnobench.search, space, data="all", **options)
    winner = plan.runs[plan.study.winner]
    for fit in fits_of(plan, plan.runs["trial-0"]):
        split = fit.spec.split
        assert cohorts(split.scored).isdisjoint(cohorts(split.train + split.inner))
        assert bool(split.inner) == (validation is None)
    assert plan.study.floor and winner.validation

    relabel(sites, "no-locked", scrambler(), winner.subjects, source="all")
    other = planned(somnobench.search, space, data="no-locked", **options)
    assert other.study.winner == winner.id
    assert other.runs[winner.id].confusions != winner.confusions
    for name, run in plan.runs.items():
        assert other.runs[name].validation == run.validation


def test_without_validation_subjects_test_scores_choose_no_winner(sites, planned, bands):
    options = {"data": "north", "validation_subjects": 0, "settings": {"patience": 1}}
    plan = planned(somnobench.ablate, bands, name="last", **options)
    assert plan.study.winner is None and "--validation-subjects 0" in plan.study.command
    assert all(run.complete and not run.validation for run in plan.runs.values())
    run = plan.runs["full"]
    fit = fits_of(plan, run)[0]
    assert (len(fit.spec.split.train), fit.last_phase.picked) == (2, 2)
    assert not any("inner" in point[0] for point in curves(run, fit))
    with pytest.raises(InputError, match=r"has no winner.*last/full"):
        somnobench.promote("last", name="stager", workspace=sites)

    holder = SimpleNamespace(version=1, tags={"fit": "a", "validation": '{"macro_f1": 0}'})
    assert not rule(sites, run, SimpleNamespace(fit="b"), holder).earned
    assert rule(sites, run, SimpleNamespace(fit="b"), None).earned

    lone = planned(somnobench.bench, bands, **options)
    assert (lone.study.winner, lone.trained) == ("Bands", 0)
    with pytest.raises(InputError, match="validation_subjects was 0 and is now null"):
        planned(somnobench.ablate, bands, name="last", **options | {"validation_subjects": None})


def test_a_dry_run_shows_the_cohorts_and_that_nobody_validates(sites, bands):
    options = {"fold_by": "cohort", "validation_subjects": 0, "settings": ANY, "dry_run": True}
    preview = somnobench.bench(bands, data="all", workspace=sites, **options).preview
    assert "trains on 6, validates on 0, scores south:1, south:2, south:3" in preview
