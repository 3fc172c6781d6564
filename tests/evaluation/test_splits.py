from collections import Counter

import numpy as np
import pytest

from somnobench import InputError
from somnobench.data.dataset import Dataset, StoredRecording
from somnobench.evaluation.splits import Split, holdout, kfold
from somnobench.options import SearchOptions, StudyChoices
from somnobench.studies.protocols import bench_folds, search_folds


def cohort(count, stages="0"):
    nights = [
        StoredRecording(name=f"s{i}-{night}", subject=f"s{i}", signals="", stages=stages)
        for i in range(count)
        for night in range(1 + i % 2)
    ]
    return Dataset(name="d", channels=("EEG",), sfreq=100, recordings=nights)


def sides(split):
    return split.train + split.inner + split.scored


@pytest.mark.parametrize("protocol", ["kfold", "loso", "holdout", "nested"])
def test_no_subject_is_ever_on_two_sides_of_a_split(protocol):
    random = np.random.default_rng(0)
    for seed in range(40):
        dataset = cohort(int(random.integers(10, 40)))
        folds = None if protocol == "loso" else int(random.integers(2, 6))
        options = SearchOptions(protocol=protocol, folds=folds, split_seed=seed)
        searches, test = search_folds(dataset, options)
        for index, validation in enumerate(searches.values()):
            allowed = set(dataset.subjects) - set(test.splits[index].scored if test else ())
            assert Counter(s for split in validation.splits for s in split.scored) == Counter(
                allowed
            )
            for split in validation.splits:
                assert split.train and split.inner and Counter(sides(split)) == Counter(allowed)
        tests = bench_folds(dataset, options).splits
        assert all(Counter(sides(split)) == Counter(dataset.subjects) for split in tests)
        if protocol != "holdout":
            assert Counter(s for split in tests for s in split.scored) == Counter(dataset.subjects)


def test_a_split_refuses_a_subject_on_two_sides():
    with pytest.raises(ValueError, match="two sides"):
        Split(train=("a",), inner=("b",), scored=("a",))


def test_splits_depend_on_the_ids_and_the_seed_alone():
    names = [f"s{i}" for i in range(20)]
    assert kfold(names, 4, 0) == kfold(names[::-1], 4, 0) != kfold(names, 4, 1)
    options = StudyChoices(folds=4)
    assert bench_folds(cohort(20), options).splits == bench_folds(cohort(20, "123"), options).splits
    assert len(holdout(names, 0).scored) == 4


def test_splits_stay_as_stored_studies_know_them():
    assert holdout("abcdefghij", 0) == Split(
        train=("b", "d", "e", "g", "i", "j"), inner=("a", "f"), scored=("c", "h")
    )


def test_the_training_subjects_of_a_learning_curve_are_nested():
    small, large = (kfold("abcdefghijklmnop", 4, 0, limit) for limit in (2, 6))
    for few, many in zip(small, large, strict=True):
        assert len(few.train) == 2 and set(few.train) < set(many.train)
        assert (few.inner, few.scored) == (many.inner, many.scored)


@pytest.mark.parametrize(
    ("subjects", "folds", "message"), [("abc", 4, "from 2 to 3"), ("abc", 2, "Too few subjects")]
)
def test_too_few_subjects_are_refused(subjects, folds, message):
    with pytest.raises(InputError, match=message):
        kfold(subjects, folds, 0)
