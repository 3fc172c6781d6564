"""`data pool` and `data prefix`: datasets that are made of other datasets, and copy no signal."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from somnobench.data.dataset import (
    Dataset,
    Origin,
    StoredRecording,
    channel_of,
    channels_of,
    dataset_names,
    load_dataset,
    renamed,
    save_dataset,
)
from somnobench.data.marks import FIRST_ID, link_people, plain_id, stored_datasets
from somnobench.data.recording import check_sfreq
from somnobench.data.signals.channels import identity
from somnobench.errors import InputError, warn
from somnobench.storage import Storage
from somnobench.workspace import WorkspaceLike, check_name, open_workspace
from somnobench_dashboards.wording import plural

COHORT = "cohort"
OWN_COHORT = "own_cohort"  # what a member's own column "cohort" becomes
Subjects = dict[tuple[str, str], str]  # the pool's, by cohort and id


def prefix_subjects(
    name: str, dataset: str, *, prefix: str | None = None, workspace: WorkspaceLike = None
) -> Dataset:
    """Stores `dataset` as `name`, with `prefix` before each subject's id. No signal is copied.

    The prefix is by default the dataset's name and a dash. It states that these are other people
    than those with the same ids elsewhere. Their nights, and a public cohort's people, are still
    recognised.
    """
    storage = open_workspace(workspace).storage
    original = load_dataset(storage, dataset)
    prefix = f"{dataset}-" if prefix is None else prefix
    if not re.fullmatch(r"\w[\w .+-]*", prefix):
        raise InputError(
            f"{prefix!r} cannot be a prefix. Use letters, digits and . _ + -, such as lab2-."
        )
    recordings = [_prefixed(recording, prefix) for recording in original.recordings]
    pairs = zip(original.recordings, recordings, strict=True)
    ids = {old.subject: new.subject for old, new in pairs}
    changes = {
        "name": name,
        "recordings": recordings,
        "attributes": {ids[old]: row for old, row in original.attributes.items() if old in ids},
    }
    prefixed = Dataset.model_validate(original.model_dump() | changes)
    save_dataset(storage, prefixed)
    return prefixed


def _prefixed(recording: StoredRecording, prefix: str) -> StoredRecording:
    changes: dict[str, object] = {
        "subject": prefix + recording.subject,
        "notes": {FIRST_ID: recording.person} | recording.notes,
    }
    if origin := recording.origin:
        cohort, _, subject = recording.subject.partition(":")
        changes["subject"] = f"{cohort}:{prefix}{subject}"
        changes["origin"] = origin.model_copy(update={"subject": prefix + origin.subject})
    return recording.model_copy(update=changes)


def pool_datasets(
    name: str,
    *datasets: str,
    sfreq: float | None = None,
    same_people: bool | None = None,
    workspace: WorkspaceLike = None,
) -> Dataset:
    """Stores `datasets` as one, in which a subject is called COHORT:ID and has the column `cohort`.

    Signals are read at `sfreq`, by default the lowest of their rates. The order of `datasets` does
    not matter, and a pool among them stands for its cohorts. A person who is surely in several is
    one subject. Where only their ids are equal, `same_people` must say whether they are.
    """
    check_name("dataset", name)
    storage = open_workspace(workspace).storage
    cohorts = _cohorts(storage, datasets)
    _check_alike(cohorts)
    _check_no_night_twice(cohorts)
    subjects = _subjects(storage, cohorts, same_people)
    rate = _rate(cohorts, sfreq)
    layout = _lay_out(cohorts)
    is_tables = bool(cohorts[0].features)
    pool = Dataset(
        name=name,
        channels=channels_of(layout.names) if is_tables else layout.names,
        features=layout.names if is_tables else (),
        sfreq=rate,
        recordings=tuple(
            _pooled(recording, cohort, subjects, layout.places[cohort.name], rate)
            for cohort in cohorts
            for recording in cohort.recordings
        ),
        simulated=any(cohort.simulated for cohort in cohorts),
        attributes=_attributes(cohorts, subjects),
        notes=_notes(cohorts),
    )
    save_dataset(storage, pool)
    for remark in [*layout.remarks, *_remarks(cohorts, pool)]:
        warn(remark)
    return pool


def _check_cohorts_remain(storage: Storage, pool: Dataset) -> None:
    """A pool outlives a cohort that is removed, whose name may then be given to other nights."""
    for name, cohort in pool.notes.get("cohorts", {}).items():
        exists = name in dataset_names(storage)
        if not exists or load_dataset(storage, name).fingerprint != cohort["fingerprint"]:
            raise InputError(
                f"{pool.name!r} cannot be pooled again, since its cohort {name!r} was removed. "
                "Add that again as it was, or pool the other cohorts by their own names."
            )


def _check_as_pooled(storage: Storage, pool: Dataset) -> None:
    """A pool stands for its cohorts, which lack a cut or a prefix that it was given later."""
    cohorts = [load_dataset(storage, name) for name in pool.cohorts]
    theirs = {(night.person, night.stages) for cohort in cohorts for night in cohort.recordings}
    if cohorts and theirs != {(night.person, night.stages) for night in pool.recordings}:
        raise InputError(
            f"{pool.name!r} was cut or given a prefix after it was pooled, which a new pool would "
            f"lose. Pool its cohorts by their own names: {', '.join(pool.cohorts)}."
        )


def _cohorts(storage: Storage, names: Sequence[str]) -> list[Dataset]:
    if not all(isinstance(name, str) for name in names):
        raise InputError("Name the datasets to pool, each as its own argument.")
    given_by: dict[str, str] = {}
    for name in names:
        dataset = load_dataset(storage, name)
        _check_cohorts_remain(storage, dataset)
        _check_as_pooled(storage, dataset)
        for cohort in dataset.cohorts or [name]:
            if cohort in given_by:
                raise InputError(
                    f"The recordings of {cohort!r} would be pooled twice, through "
                    f"{given_by[cohort]!r} and {name!r}. Name each cohort once."
                )
            given_by[cohort] = name
    if len(given_by) < 2:
        raise InputError("A pool needs two datasets or more: somnobench data pool NAME A B.")
    return [load_dataset(storage, name) for name in sorted(given_by)]


def _check_alike(cohorts: Sequence[Dataset]) -> None:
    tables = [cohort.name for cohort in cohorts if cohort.features]
    signals = [cohort.name for cohort in cohorts if not cohort.features]
    if tables and signals:
        raise InputError(
            f"{tables[0]!r} holds tables of features and {signals[0]!r} holds signals, which no "
            "model takes together. Pool datasets of one kind."
        )


def _marks(recording: StoredRecording) -> list[tuple[str, str]]:
    """What a night is known by, even under another name."""
    marks = [("signals", recording.signals)]
    if hypnogram := recording.telling_hypnogram:
        marks.append(("hypnogram", hypnogram))
    return marks


def _check_no_night_twice(cohorts: Sequence[Dataset]) -> None:
    seen: dict[tuple[str, str], tuple[str, str]] = {}
    for cohort in cohorts:
        for recording in cohort.recordings:
            for what, mark in _marks(recording):
                other, night = seen.setdefault((what, mark), (cohort.name, recording.name))
                if other != cohort.name:
                    raise InputError(
                        f"{night} of {other!r} and {recording.name} of {cohort.name!r} have the "
                        f"same {what}, so one person could be trained and tested on. Add one of "
                        "the two datasets again without the subjects they share (--ids)."
                    )


def _subjects(storage: Storage, cohorts: Sequence[Dataset], same_people: bool | None) -> Subjects:
    """One who is in several cohorts is named after the first."""
    people = link_people(each for each in stored_datasets(storage) if not each.cohorts)
    everyone = [(cohort.name, subject) for cohort in cohorts for subject in cohort.subjects]
    first_with: dict[str, tuple[str, str]] = {}
    unsure = []
    for member in everyone:
        first = first_with.setdefault(plain_id(member[1]), member)
        if first[0] != member[0] and not people.connected(first, member):
            unsure.append((first, member))
    if unsure and same_people is None:
        (one, subject), (other, _) = unsure[0]
        count = len({first for first, _ in unsure})
        raise InputError(
            f"{plural(count, 'id')}, such as {subject!r} of {one!r} and {other!r}, may name one "
            "person in two datasets, who would then be trained and tested on. Give --same-people "
            "if equal ids are one person, or --different-people if each dataset counts its own."
        )
    if same_people:
        for first, member in unsure:
            people.merge(first, member)
    names: dict[object, str] = {}
    return {member: names.setdefault(people[member], ":".join(member)) for member in everyone}


def _rate(cohorts: Sequence[Dataset], asked: float | None) -> float:
    """By default the lowest, so that no cohort has frequencies that another lacks."""
    if asked is None:
        return min(cohort.sfreq for cohort in cohorts)
    if cohorts[0].features:
        raise InputError("Tables of features have no rate. Leave out --sfreq.")
    check_sfreq(asked)
    return float(asked)


@dataclass(frozen=True)
class _Layout:
    names: tuple[str, ...]  # the pool's channels, or its features
    places: dict[str, tuple[int | None, ...]]  # of each of them in a cohort's files
    remarks: list[str]


def _respelt(cohorts: Sequence[Dataset]) -> dict[str, tuple[str, ...]]:
    """Each cohort's channels or features, with every channel spelt as the first to have it does."""
    spellings: dict[tuple[str, ...], str] = {}
    respelt = {}
    for cohort in cohorts:
        channels: list[str] = []
        for own in cohort.channels:
            spelling = spellings.setdefault(identity(own), own)
            is_taken = spelling in channels or spelling in cohort.channels
            channels.append(own if is_taken else spelling)
        features = renamed(cohort.features, cohort.channels, channels)
        respelt[cohort.name] = features or tuple(channels)
    return respelt


def _lay_out(cohorts: Sequence[Dataset]) -> _Layout:
    """Every channel that any cohort has; of a table's, the columns that all who have it share."""
    respelt = _respelt(cohorts)
    names = list(dict.fromkeys(name for own in respelt.values() for name in own))
    partial: set[str] = set()
    if cohorts[0].features:
        for own in map(set, respelt.values()):
            channels = set(channels_of(own))
            partial.update(name for name in set(names) - own if channel_of(name) in channels)
    kept = tuple(name for name in names if name not in partial)
    places = {}
    for cohort, inputs in respelt.items():
        place_of = {name: place for place, name in enumerate(inputs)}
        if place_of.keys().isdisjoint(kept):
            raise InputError(
                f"{cohort!r} has other columns for its channels than the rest, such as "
                f"{inputs[0]!r}. Add the datasets with the same features."
            )
        places[cohort] = tuple(place_of.get(name) for name in kept)
    remarks = []
    if partial:
        remarks.append(
            f"Left out {len(partial)} of {len(names)} columns, such as {min(partial)!r}, since "
            "another cohort has their channel without them."
        )
    return _Layout(kept, places, remarks)


def _pooled(
    recording: StoredRecording,
    cohort: Dataset,
    subjects: Subjects,
    places: tuple[int | None, ...],
    rate: float,
) -> StoredRecording:
    notes = dict(recording.notes)
    for fault in ("flat", "clipped"):  # counts by channel
        if fault in notes and not cohort.features:
            notes[fault] = [0 if place is None else notes[fault][place] for place in places]
    return StoredRecording(
        name=f"{cohort.name}:{recording.name}",
        subject=subjects[cohort.name, recording.subject],
        signals=recording.signals,
        stages=recording.stages,
        notes=notes,
        origin=Origin(cohort=cohort.name, subject=recording.subject, places=places, sfreq=rate),
    )


def _attributes(cohorts: Sequence[Dataset], subjects: Subjects) -> dict[str, dict[str, str]]:
    """Values that differ between a person's cohorts are joined, as those between nights are."""
    values: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for cohort in cohorts:
        for subject in cohort.subjects:
            row = dict(cohort.attributes.get(subject, {}))
            if COHORT in row:
                row[OWN_COHORT] = row[COHORT]
            for column, value in (row | {COHORT: cohort.name}).items():
                values[subjects[cohort.name, subject]][column].append(value)
    return {
        subject: {column: " / ".join(dict.fromkeys(seen)) for column, seen in row.items()}
        for subject, row in values.items()
    }


def _notes(cohorts: Sequence[Dataset]) -> dict[str, Any]:
    margins = {cohort.notes.get("trim_wake") for cohort in cohorts}
    return {
        "layout": "pool",
        "trim_wake": margins.pop() if len(margins) == 1 else None,
        "cohorts": {
            cohort.name: {
                "fingerprint": cohort.fingerprint,
                "sfreq": cohort.sfreq or None,
                "simulated": cohort.simulated,
                "trim_wake": cohort.notes.get("trim_wake"),
            }
            for cohort in cohorts
        },
    }


def _remarks(cohorts: Sequence[Dataset], pool: Dataset) -> list[str]:
    remarks = []
    simulated = [cohort.name for cohort in cohorts if cohort.simulated]
    if 0 < len(simulated) < len(cohorts):
        remarks.append(f"{simulated[0]!r} is simulated, so every score on the pool is marked so.")
    listed = sum(len(cohort.subjects) for cohort in cohorts)
    if listed > len(pool.subjects):
        remarks.append(
            f"The datasets' {listed} subjects are {len(pool.subjects)} people. Each is one subject "
            "of the pool, with all of their nights."
        )
    for cohort in cohorts:
        if any(COHORT in row for row in cohort.attributes.values()):
            remarks.append(f"The column {COHORT} of {cohort.name!r} is kept as {OWN_COHORT}.")
    if len({cohort.notes.get("trim_wake") for cohort in cohorts}) > 1:
        remarks.append("The cohorts' wake was trimmed differently, so their scores will differ.")
    return remarks
