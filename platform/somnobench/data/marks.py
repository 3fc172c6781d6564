"""How a subject is recognised in another dataset, by a recipe or by weights that have seen them.

A subject leaves marks: a digest of each night's signals and of its hypnogram, their name in a
public cohort, and their id. All but the id are certain, and outlast a prefix or a pool.

| mark | is |
|---|---|
| #DIGEST | a night. It tells nothing to one who lacks that night. |
| @KEY-DIGEST | an id or a name, under a secret key that stays in the workspace |
| @DIGEST | an id without a key, which can be guessed. It is read, and never written. |
| any other | an id or a name as it is |
"""

import hmac
import json
import re
import secrets
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

from somnobench.data.dataset import Dataset, StoredRecording, dataset_names, load_dataset
from somnobench.errors import skip_unreadable
from somnobench.storage import Storage, digest

if TYPE_CHECKING:
    from scipy.cluster.hierarchy import DisjointSet


FIRST_ID = "first_id"  # a recording's note of its subject's id before any prefix
SLEEP_EDF_NIGHTS = Path(__file__).with_name("sleep_edf_nights.json")
_NSRR = "abc|bestair|ccshs|cfs|chat|heartbeat|homepap|mesa|mros|numom2b|shhs|sof|wsc"
_SPELLINGS = {  # a word of a name, in small letters, and the person whom it stands for
    r"(sc4\d\d|st7\d\d)(?:[12](?:[a-z][a-z0-9])?)?": r"sleep-edf/\1",
    r"cassette(\d\d)": r"sleep-edf/sc4\1",  # as its BIDS copy has them
    r"telemetry(\d\d)": r"sleep-edf/st7\1",
    r"ucddb(\d{3})": r"ucddb/\1",
    rf"({_NSRR})\d?-(?:[a-z]+\d?-)*([a-z]{{0,2}}\d{{4,}})": r"\1/\2",
}
_WORDS = {re.compile(rf"(?<![a-z0-9]){word}(?![a-z0-9])"): to for word, to in _SPELLINGS.items()}


NIGHT = "#"
HIDDEN = "@"
_NIGHT = re.compile(NIGHT + "[0-9a-f]{24}")
_HIDDEN = re.compile(HIDDEN + "(?:([0-9a-f]{8})-)?([0-9a-f]{24})")

# Why a subject is taken for one who was seen, as the end of a sentence.
SAME_SIGNALS = "the signals are the same"
SAME_HYPNOGRAM = "the hypnograms are the same"
SAME_NAME = "it is the same person of a public cohort"
LINKED = "another dataset in this workspace holds both nights as one subject's"
SAME_ID = "the ids are the same"  # the only one that is not certain


def person_named(name: str) -> str | None:
    """Such as "sleep-edf/sc400" for SC400, lab-SC400, SC4001E0 and sub-cassette00."""
    for word, person in _WORDS.items():
        if found := word.search(name.lower()):
            return found.expand(person)
    return None


@cache
def _sleep_edf() -> dict[str, str]:
    """The person behind the digest of each cassette night's hypnogram."""
    nights = json.loads(SLEEP_EDF_NIGHTS.read_bytes())
    return {mark: str(person_named(night)) for night, mark in nights.items()}


def known_person(night: StoredRecording) -> str | None:
    """By its hypnogram, its subject's id or its own name."""
    names = (night.notes.get(FIRST_ID, night.person), night.own_name)
    by_name = next(filter(None, map(person_named, names)), None)
    return _sleep_edf().get(digest(night.telling_hypnogram), by_name)


_PAPERS_SPACES = [
    f"space:{name}" for name in ("ctcnet", "ccrrsleepnet", "stgcn", "3dsleepnet", "bits-sleepnet")
]


def defaults_tuned_on(models: Collection[str], variant: str = "") -> set[str]:
    """Who chose the defaults of these models, or the rates of the way of `adapt` named `variant`.

    For a search's winner, `variant` is "space:" and what was searched.
    It is no part of a recipe, so it holds whatever a user sets, and no registered model names them.
    """
    people = sorted(set(_sleep_edf().values()))
    tuned_on: set[str] = set()
    if {"features-gbt", "features-net", "nas"} & set(models):  # and the spaces of those
        tuned_on.update(people[:26])
    if variant in _PAPERS_SPACES:  # their portfolios
        tuned_on.update(people[:8])
    if variant in ("head", "fine-tuned") and any(model != "features-gbt" for model in models):
        tuned_on.update(people[::2])  # as benchmarks/adapting.py splits them
    return tuned_on


def _certain(night: StoredRecording) -> dict[str, str]:
    """Its marks, each with the reason that it gives."""
    marks = {NIGHT + night.signals: SAME_SIGNALS}
    if hypnogram := night.telling_hypnogram:
        marks[NIGHT + digest(hypnogram)] = SAME_HYPNOGRAM
    if person := known_person(night):
        marks[person] = SAME_NAME
    return marks


def _with_name(night: StoredRecording) -> str:
    """A mark that is read, and never written: one who has the hypnogram can guess the name."""
    return NIGHT + digest([night.own_name, night.telling_hypnogram])


def plain_id(subject: str) -> str:
    """Without what tells no two people apart: letter case, the form of accents, and BIDS's sub-."""
    return unicodedata.normalize("NFC", subject).casefold().removeprefix("sub-")


def _ids(night: StoredRecording) -> set[str]:
    return {night.person, plain_id(night.person)}


def marks_of(dataset: Dataset, subjects: Collection[str]) -> set[str]:
    """They name the subjects. Only their `anonymous` form may go into a model."""
    wanted = set(subjects)
    nights = [night for night in dataset.recordings if night.subject in wanted]
    return {mark for night in nights for mark in (*_certain(night), *_ids(night))}


def _is_plain(mark: str) -> bool:
    return not (_NIGHT.fullmatch(mark) or _HIDDEN.fullmatch(mark))


def _with_own_ids(marks: Iterable[str]) -> set[str]:
    """A pool calls a subject COHORT:ID."""
    return {each for mark in marks for each in (mark, mark.partition(":")[2]) if each}


def _unkeyed(name: str) -> str:
    return digest(["person", name])


def _keys(storage: Storage) -> dict[str, bytes]:
    """By name. There are several only if two commands made the first one together."""
    return {name: storage.read(f"keys/{name}") for name in storage.names("keys")}


def _keyed(name: str, key: bytes, unkeyed: str) -> str:
    return f"{HIDDEN}{name}-{hmac.digest(key, unkeyed.encode(), 'sha256').hex()[:24]}"


def anonymous(storage: Storage, marks: Iterable[str]) -> set[str]:
    """The same marks in a form from which nothing can be guessed without the workspace's key."""
    if not storage.names("keys"):
        storage.write(f"keys/{secrets.token_hex(4)}", secrets.token_bytes(32))
    name, key = min(_keys(storage).items())
    hidden = set()
    for mark in _with_own_ids(marks):
        found = _HIDDEN.fullmatch(mark)
        if _NIGHT.fullmatch(mark) or (found and found[1]):
            hidden.add(mark)
        else:
            hidden.add(_keyed(name, key, found[2] if found else _unkeyed(mark)))
    return hidden


def has_foreign_key(storage: Storage, marks: Iterable[str]) -> bool:
    """Whether some of the ids can be recognised only in another workspace."""
    used = {found[1] for mark in marks if (found := _HIDDEN.fullmatch(mark)) and found[1]}
    return not used.issubset(storage.names("keys"))


def stored_datasets(storage: Storage) -> Iterator[Dataset]:
    for name in dataset_names(storage):
        with skip_unreadable("dataset", name):
            yield load_dataset(storage, name)


def without_names(storage: Storage, marks: Iterable[str]) -> set[str]:
    """Replaces the marks that hold a night's name, as far as the workspace has those nights."""
    renewed = {
        _with_name(night): NIGHT + digest(night.telling_hypnogram)
        for dataset in stored_datasets(storage)
        for night in dataset.recordings
    }
    return {renewed.get(mark, mark) for mark in marks}


def link_people(datasets: Iterable[Dataset]) -> "DisjointSet":
    """Joins each (dataset, subject) with their certain marks, and so with all who share one."""
    from scipy.cluster.hierarchy import DisjointSet  # SciPy is slow to import

    people = DisjointSet()
    for dataset in datasets:
        for night in dataset.recordings:
            people.add((dataset.name, night.subject))
            for mark in _certain(night):
                people.add(mark)
                people.merge((dataset.name, night.subject), mark)
    return people


class Seen:
    """The people who left `marks`. Without the storage, only nights and plain names are matched."""

    def __init__(self, marks: Iterable[str], storage: Storage | None = None) -> None:
        self.marks = _with_own_ids(marks)
        self.storage = storage
        self.hides_ids = any(map(_HIDDEN.fullmatch, self.marks))
        self.keys = _keys(storage) if storage and self.hides_ids else {}

    def _has(self, mark: str) -> bool:
        if mark in self.marks:
            return True
        if not self.hides_ids or not _is_plain(mark):
            return False
        unkeyed = _unkeyed(mark)
        keyed = (_keyed(name, key, unkeyed) for name, key in self.keys.items())
        return not self.marks.isdisjoint([HIDDEN + unkeyed, *keyed])

    def _by_certain_marks(self, dataset: Dataset) -> dict[str, str]:
        found: dict[str, str] = {}
        for night in dataset.recordings:
            for mark, reason in (_certain(night) | {_with_name(night): SAME_HYPNOGRAM}).items():
                if self._has(mark):
                    found.setdefault(night.subject, reason)
        return found

    def _by_id(self, nights: Iterable[StoredRecording]) -> set[str]:
        return {night.subject for night in nights if any(map(self._has, _ids(night)))}

    def _through(self, others: Sequence[Dataset], dataset: Dataset) -> set[str]:
        """Where ids are all that was recorded, they stand for the nights that have them here."""
        has_nights = any(map(_NIGHT.fullmatch, self.marks))
        people = link_people([dataset, *others])
        seen: set[object] = set()
        for other in others:
            subjects = set(self._by_certain_marks(other))
            if not has_nights:
                subjects |= self._by_id(other.recordings)
            seen.update(people[other.name, subject] for subject in subjects)
        return {subject for subject in dataset.subjects if people[dataset.name, subject] in seen}

    def among(self, dataset: Dataset) -> dict[str, str]:
        """The dataset's subjects who are these people, or may be, each with the reason."""
        if not self.marks:
            return {}
        found = self._by_certain_marks(dataset)
        if self.storage:
            others = [each for each in stored_datasets(self.storage) if each.name != dataset.name]
            found = dict.fromkeys(self._through(others, dataset), LINKED) | found
        # In a pool, an id that is known to be one subject's says nothing of another with that id.
        taken = {plain_id(night.person) for night in dataset.recordings if night.subject in found}
        rest = [night for night in dataset.recordings if plain_id(night.person) not in taken]
        return dict.fromkeys(self._by_id(rest), SAME_ID) | found


def why_the_same(seen: dict[str, str], remedy: str, denial: str) -> str:
    """The end of a refusal of these subjects. Only equal ids can be denied."""
    if certain := [subject for subject in sorted(seen) if seen[subject] != SAME_ID]:
        return f"For {certain[0]}, {seen[certain[0]]}. {remedy}."
    return (
        f"Only the ids tell so. If they are the same people: {remedy[0].lower()}{remedy[1:]}. "
        f"If two labs gave the same ids to different people, {denial}."
    )
