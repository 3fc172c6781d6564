"""The subjects and folds that stand for a paper's, and how they depart from its own."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from somnobench.data.dataset import Dataset, dataset_names, load_dataset, of_subjects
from somnobench.data.signals.channels import identity
from somnobench.errors import InputError, unknown
from somnobench.evaluation.splits import make_split, shuffled
from somnobench.options import StudyChoices
from somnobench.results.papers import Experiment, Paper, PatientShares
from somnobench.storage import Storage
from somnobench.studies.protocols import Folds, bench_folds, make_folds, subjects_with
from somnobench.studies.recipes import pick_channels
from somnobench_dashboards.wording import listing, plural
from somnobench_models.preprocessing.electrodes import kind_of

FEWEST_SUBJECTS = 3  # of a cross-validation


class Cohort(NamedTuple):
    """The subjects who play one of the paper's datasets."""

    data: Dataset
    genuine: bool  # whether they were recognised as that very dataset


def _recognised(storage: Storage, dataset: Dataset) -> dict[str, set[str]]:
    """The subjects of the public datasets that `dataset` is, or was pooled from."""
    if dataset.public:
        return {dataset.public: set(dataset.subjects)}
    found = {}
    for cohort in set(dataset.cohorts).intersection(dataset_names(storage)):
        member = load_dataset(storage, cohort)
        # The name of a cohort that was removed may have gone to other nights.
        is_pooled = member.fingerprint == dataset.notes["cohorts"][cohort]["fingerprint"]
        if member.public and is_pooled:
            found[member.public] = {
                night.subject
                for night in dataset.recordings
                if night.origin and night.origin.cohort == cohort
            }
    return found


def _assigned(dataset: Dataset, paper: Paper, like: Sequence[str]) -> dict[str, set[str]]:
    names = {name.lower(): name for name in paper.datasets}
    groups: dict[str, set[str]] = {}
    for item in like:
        name, _, condition = (part.strip() for part in item.partition(":"))
        if name.lower() not in names:
            raise unknown(f"dataset of {paper.title}", name, paper.datasets)
        subjects = subjects_with(dataset, condition) if condition else set(dataset.subjects)
        if name.lower() in map(str.lower, groups) or any(subjects & g for g in groups.values()):
            raise InputError(
                f"--like {item} repeats a dataset or some subjects. Give each of the paper's "
                f"datasets a group of its own, such as --like {name}:diagnosis=healthy."
            )
        groups[names[name.lower()]] = subjects
    return groups


def find_cohorts(
    storage: Storage, dataset: Dataset, paper: Paper, like: Sequence[str]
) -> dict[str, Cohort]:
    """By the paper's name for each. Data that is none of them plays the paper's first."""
    recognised = _recognised(storage, dataset)
    groups = _assigned(dataset, paper, like)
    groups = groups or {name: recognised[name] for name in paper.datasets if name in recognised}
    groups = groups or {paper.datasets[0]: set(dataset.subjects)}
    return {
        name: Cohort(of_subjects(dataset, subjects), genuine=recognised.get(name) == subjects)
        for name, subjects in groups.items()
    }


def find_channels(
    dataset: Dataset, wanted: Sequence[str], named: Sequence[str] | None
) -> dict[str, str]:
    """The dataset's channel for each of the paper's that has one.

    That is the same channel, or else an unused one of its kind. What the user has `named` with
    --channels may be of any kind.
    """
    spare = list(pick_channels(dataset, named or dataset.shared_channels))
    rules = [
        lambda ours, theirs: identity(ours) == identity(theirs),
        lambda ours, theirs: kind_of(ours) == kind_of(theirs),
        lambda ours, theirs: bool(named),
    ]
    found: dict[str, str] = {}
    for fits in rules:
        for theirs in wanted:
            fitting = [ours for ours in spare if fits(ours, theirs)]
            if fitting and theirs not in found:
                found[theirs] = fitting[0]
                spare.remove(fitting[0])
    return found


def paper_folds(
    dataset: Dataset,
    part: Dataset,
    folds: int,
    validation: int | None,
    options: StudyChoices,
) -> Folds:
    """Cross-validation over `part` of `dataset`, with the paper's numbers if the user gave none."""
    count = len(part.subjects)
    if options.protocol == "kfold" and not options.fold_by:
        options = options.changed(folds=min(options.folds or folds, count))
    # The paper's number would starve the training of a much smaller cohort.
    if options.validation_subjects is None and (validation or 0) <= count / 4:
        options = options.changed(validation_subjects=validation)
    found = bench_folds(part, options)
    benchmark = found.benchmark.model_copy(update={"fingerprint": dataset.fingerprint})
    return replace(found, benchmark=benchmark)


def drawn(cohort: Dataset, experiment: Experiment, seed: int) -> Dataset:
    """As many subjects at random as the paper took."""
    return of_subjects(cohort, shuffled(cohort.subjects, seed, "drawn")[: experiment.drawn])


def disjoint_groups(cohort: Dataset, sizes: Collection[int], seed: int) -> dict[int, Dataset]:
    """By the paper's size. With fewer subjects than it had, all shrink in proportion."""
    order = shuffled(cohort.subjects, seed, "sizes")
    scale = min(1, len(order) / sum(sizes))
    groups = {}
    for size in sizes:
        count = round(size * scale)
        members, order = order[:count], order[count:]
        if len(members) >= FEWEST_SUBJECTS:
            groups[size] = of_subjects(cohort, members)
    return groups


def mixed_folds(
    dataset: Dataset,
    patients: Dataset,
    healthy: Dataset,
    shares: PatientShares,
    options: StudyChoices,
) -> dict[int, Folds]:
    """By the paper's number of patients in training. All are tested on the same other patients.

    Unless the user says otherwise, no subject is kept for validation: it could be the one patient.
    """
    seed = options.split_seed
    ill = shuffled(patients.subjects, seed, "shares")
    well = shuffled(healthy.subjects, seed, "shares")
    size = min(shares.subjects, len(well), len(ill) // 2)
    if size < 2:
        return {}
    tested, ill = ill[:size], ill[size:]
    found = {}
    for published in shares.patients:
        count = round(published * size / shares.subjects)
        train = ill[:count] + well[count:size]
        split = make_split(train, tested, seed, validation=options.validation_subjects or 0)
        text = (
            f"trained on {plural(count, 'patient')} among {plural(size, 'subject')}, "
            f"tested on {size} other patients"
        )
        found[published] = make_folds(dataset, "groups", "test", [split], text)
    return found


def of_options(options: StudyChoices) -> Iterator[str]:
    for key, value in options.settings.items():
        yield f"--set {key}={value} changes the published recipe."
    if options.passes:
        yield f"--passes {options.passes} caps the published training."


def of_data(experiment: Experiment, cohort: Cohort) -> Iterator[str]:
    data = cohort.data
    count = len(data.subjects)
    if not cohort.genuine:
        kind = "SIMULATED nights" if data.simulated else "other data"
        yield (
            f"It runs on {kind}: {plural(count, 'subject')} of {data.name} in place of the "
            f"{experiment.subjects} of {experiment.dataset}."
        )
    elif count != experiment.subjects:
        taken = plural(count, "subject")
        yield f"It takes {taken} of {experiment.dataset}, not {experiment.subjects}."
    if cohort.genuine and data.sfreq != experiment.sfreq:
        yield f"{experiment.dataset} was added at {data.sfreq:g} Hz, not {experiment.sfreq:g}."


def of_channels(wanted: Sequence[str], found: Mapping[str, str]) -> Iterator[str]:
    if lacking := [name for name in wanted if name not in found]:
        yield f"It runs without {listing(lacking, len(lacking))}."
    swaps = [
        f"{found[name]} for {name}"
        for name in wanted
        if name in found and identity(found[name]) != identity(name)
    ]
    if swaps:
        yield f"It takes {listing(swaps, len(swaps))}."


def of_folds(experiment: Experiment, folds: Folds) -> Iterator[str]:
    if len(folds.splits) != experiment.folds or folds.benchmark.fold_by:
        yield f"The paper has {experiment.folds} folds. Ours: {folds.benchmark.description}."
    ours = len(folds.splits[0].inner)
    if experiment.validation_subjects not in (None, ours):
        yield (
            f"A fold keeps {plural(ours, 'validation subject')}, "
            f"not {experiment.validation_subjects}."
        )


def that_remain(
    paper: Paper, experiments: Sequence[Experiment], options: StudyChoices
) -> Iterator[str]:
    """Those of a study that is as close to the paper as we come."""
    yield from paper.departures
    for experiment in experiments:
        yield from experiment.departures
    yield "What else we chose for the recipe is listed in docs/model-notes.md."
    if options.precision != "float32":
        yield "Where the device has it, we train in mixed precision, unless --precision is float32."
