"""From a protocol to the splits that are scored, and the benchmark that they make."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from somnobench.data.dataset import Dataset
from somnobench.data.marks import Seen, marks_of, why_the_same
from somnobench.errors import InputError, unknown
from somnobench.evaluation.splits import Split, grouped_kfold, holdout, kfold, make_split
from somnobench.options import SearchOptions, StudyChoices
from somnobench.records.run import Benchmark
from somnobench.storage import Storage, digest
from somnobench_dashboards.wording import plural

DEFAULT_FOLDS = 5
SEARCH_FOLDS = 3  # inside a nested search, where they multiply with the outer ones
Side = Literal["validation", "test"]


def column_values(dataset: Dataset, column: str) -> dict[str, str]:
    """By subject, for those who have the column."""
    values = {subject: row[column] for subject, row in dataset.attributes.items() if column in row}
    if not values:
        columns = sorted({name for row in dataset.attributes.values() for name in row})
        hint = unknown("subject column", column, columns)
        raise InputError(
            f"{hint} Columns come from the dataset's manifest. To store another, run the same "
            "`somnobench data add` again with --keep-columns."
        )
    return values


def subjects_with(dataset: Dataset, condition: str) -> set[str]:
    """Those who meet `condition`, which is COLUMN=VALUE."""
    column, equals, wanted = (part.strip() for part in condition.partition("="))
    if not equals:
        raise InputError(
            f"A group is written COLUMN=VALUE, such as diagnosis=healthy; got {condition!r}."
        )
    values = column_values(dataset, column)
    if wanted not in values.values():
        raise unknown(f"value of {column}", wanted, sorted(set(values.values())))
    return {subject for subject, value in values.items() if value == wanted}


def groups_to_fold(
    dataset: Dataset, column: str, subjects: Sequence[str], protocol: str, folds: int | None
) -> dict[str, str]:
    """The group of each of `subjects`, once it is known that they make the folds asked for."""
    if protocol == "loso":
        raise InputError(
            f"--protocol loso leaves out one subject at a time, and --fold-by one {column}. "
            "Give one of the two."
        )
    values = column_values(dataset, column)
    if lacking := [subject for subject in dataset.subjects if not values.get(subject)]:
        raise InputError(
            f"--fold-by {column} needs a value for every subject of {dataset.name!r}, and it is "
            f"missing for {len(lacking)}, such as {lacking[0]}. Fill it in the manifest."
        )
    group_of = {subject: values[subject] for subject in subjects}
    groups = sorted(set(group_of.values()))
    is_everyone = len(subjects) == len(dataset.subjects)
    whose = "all subjects" if is_everyone else "the subjects that a search may see"
    if len(groups) < 2:
        remedy = "Choose another column."
        if not is_everyone:
            remedy = "Use --protocol kfold, or add groups: a nested search needs three."
        raise InputError(
            f"--fold-by needs two groups, and {whose} have {column}={groups[0]}. {remedy}"
        )
    if folds and folds > len(groups):
        raise InputError(
            f"Cannot make {folds} folds by {column}: {whose} make {plural(len(groups), 'group')}. "
            "Leave out the number of folds, and each group is one."
        )
    return group_of


@dataclass(frozen=True)
class Folds:
    dataset: Dataset
    splits: tuple[Split, ...]
    benchmark: Benchmark
    limit: int | None = None  # of training subjects
    other: Dataset | None = None  # scored in place of subjects of the training dataset

    @property
    def scored(self) -> set[str]:
        if self.other:
            return set(self.other.subjects)
        return {name for split in self.splits for name in split.scored}


def make_folds(
    dataset: Dataset,
    protocol: str,
    side: Side,
    splits: list[Split],
    description: str,
    limit: int | None = None,
    other: Dataset | None = None,
    fold_by: str | None = None,
) -> Folds:
    if limit:
        description += f", trained on {limit} {'subject' if limit == 1 else 'subjects'}"
    sides = [split.model_dump() for split in splits]
    benchmark = Benchmark(
        dataset=dataset.name,
        fingerprint=dataset.fingerprint,
        protocol=protocol,
        side=side,
        splits=digest([sides, other and other.fingerprint]),
        description=description,
        simulated=dataset.simulated or bool(other and other.simulated),
        public=None if other or limit or fold_by else dataset.public,
        fold_by=fold_by,
    )
    return Folds(dataset, tuple(splits), benchmark, limit, other)


def _validated(validation: int | None) -> str:
    """What a description adds where the user has chosen the number of validation subjects."""
    if validation is None:
        return ""
    if validation == 0:
        return ", at the last checkpoint"
    return f", with {validation} validation {'subject' if validation == 1 else 'subjects'}"


def _count(subjects: int, protocol: str, asked: int | None, default: int = DEFAULT_FOLDS) -> int:
    """The number of folds."""
    if subjects < 3:
        raise InputError(
            "Too few subjects: cross-validation needs three (to train, validate and score), "
            f"and has {subjects}. Add subjects; a holdout search needs four in all."
        )
    if protocol != "loso":
        return asked or min(default, subjects)
    if asked:
        raise InputError("--protocol loso makes one fold per subject. Leave out --folds.")
    return subjects


def _deal(
    dataset: Dataset,
    subjects: Sequence[str],
    options: StudyChoices,
    asked: int | None,
    default: int = DEFAULT_FOLDS,
    limit: int | None = None,
) -> tuple[list[Split], str]:
    """Folds that score each of `subjects` once, and a remark on their groups if they have any."""
    seed = options.split_seed
    validation = options.validation_subjects
    column = options.fold_by
    if column is None:
        count = _count(len(subjects), options.protocol, asked, default)
        return kfold(subjects, count, seed, limit, validation), ""
    group_of = groups_to_fold(dataset, column, subjects, options.protocol, asked)
    groups = len(set(group_of.values()))
    count = asked or groups
    remark = f", one {column} left out at a time" if count == groups else f", folded by {column}"
    return grouped_kfold(group_of, count, seed, limit, validation), remark


def _cross_validation(
    dataset: Dataset, options: StudyChoices, side: Side, limit: int | None = None
) -> Folds:
    total = len(dataset.subjects)
    splits, remark = _deal(dataset, dataset.subjects, options, options.folds, limit=limit)
    count = len(splits)
    if options.protocol == "nested":
        protocol = "nested"
        text = f"{count}-fold nested cross-validation over {total} subjects{remark}"
    else:
        # Both spellings of one fold per subject are the same benchmark.
        protocol = "loso" if count == total else "kfold"
        text = f"{count}-fold cross-validation over {total} subjects{remark}"
    text += _validated(options.validation_subjects)
    return make_folds(dataset, protocol, side, splits, text, limit, fold_by=options.fold_by)


def _locked(dataset: Dataset, options: StudyChoices, limit: int | None = None) -> Folds:
    validation = options.validation_subjects
    split = holdout(dataset.subjects, options.split_seed, limit, validation)
    text = f"{plural(len(split.scored), 'locked subject')} of {len(dataset.subjects)}"
    if column := options.fold_by:
        text += f" (drawn without regard to {column})"
    return make_folds(dataset, "holdout", "test", [split], text + _validated(validation), limit)


def bench_folds(dataset: Dataset, options: StudyChoices, limit: int | None = None) -> Folds:
    """The test folds of a benchmark or an ablation."""
    if options.protocol != "holdout":
        return _cross_validation(dataset, options, "test", limit)
    if column := options.fold_by:
        raise InputError(
            "--protocol holdout scores a single split here, so it has no folds for --fold-by. "
            f"Leave out --protocol, or test on one group with --test-on {column}=VALUE."
        )
    return _locked(dataset, options, limit)


def search_folds(dataset: Dataset, options: SearchOptions) -> tuple[dict[str, Folds], Folds | None]:
    """The validation folds of each search by its name, and the test folds of their winners."""
    protocol = options.protocol
    if protocol in ("kfold", "loso"):
        return {"": _cross_validation(dataset, options, "validation")}, None
    test = _locked(dataset, options) if protocol == "holdout" else bench_folds(dataset, options)
    searches = {}
    for number, outer in enumerate(test.splits, 1):
        subjects = outer.train + outer.inner
        if protocol == "nested":
            name = f"outer{number}"
            place = f"of outer fold {number}"
            splits, remark = _deal(dataset, subjects, options, options.inner_folds, SEARCH_FOLDS)
        else:
            name = ""
            place = "that are not locked"
            splits, remark = _deal(dataset, subjects, options, options.folds)
        text = f"{len(splits)}-fold cross-validation over the {len(subjects)} subjects {place}"
        text += remark + _validated(options.validation_subjects)
        fold_by = options.fold_by
        searches[name] = make_folds(dataset, protocol, "validation", splits, text, fold_by=fold_by)
    return searches, test


def group_folds(
    dataset: Dataset,
    train_on: str | None,
    test_on: str | None,
    seed: int,
    limit: int | None,
    validation: int | None = None,
) -> Folds:
    """Trains on one group of subjects and tests on another. An unnamed side is everyone else."""
    everyone = set(dataset.subjects)
    if train_on:
        train = subjects_with(dataset, train_on)
    else:
        train = everyone - subjects_with(dataset, test_on or "")
    test = subjects_with(dataset, test_on) if test_on else everyone - train
    if both := train & test:
        raise InputError(
            f"Both groups hold {plural(len(both), 'subject')}, such as {min(both)}. "
            "Choose groups that share none."
        )
    if not test:
        raise InputError(f"Every subject has {train_on}, which leaves none to test on.")
    text = (
        f"trained on {train_on or 'the others'}, "
        f"tested on {plural(len(test), 'subject')} ({test_on or 'the others'})"
    )
    split = make_split(train, test, seed, limit, validation)
    return make_folds(dataset, "groups", "test", [split], text + _validated(validation), limit)


def check_apart(storage: Storage, dataset: Dataset, other: Dataset) -> None:
    """Refuses to train on one dataset and test on the other, if they may share a person."""
    if shared := Seen(marks_of(dataset, dataset.subjects), storage).among(other):
        denial = f"add {other.name!r} again, with a manifest that gives its people their own ids"
        raise InputError(
            f"{dataset.name!r} and {other.name!r} share {plural(len(shared), 'subject')}, such as "
            f"{min(shared)}, who would be trained and tested on. "
            + why_the_same(shared, "Use datasets that share no subject", denial)
        )


def transfer_folds(
    dataset: Dataset, other: Dataset, seed: int, limit: int | None, validation: int | None = None
) -> Folds:
    """Trains on one dataset, and tests on all of another."""
    count = len(other.subjects)
    text = f"trained on {dataset.name}, tested on the {plural(count, 'subject')} of {other.name}"
    split = make_split(dataset.subjects, (), seed, limit, validation)
    return make_folds(
        dataset, "transfer", "test", [split], text + _validated(validation), limit, other
    )
