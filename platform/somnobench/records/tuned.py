"""Which of a run's test subjects had a say in its settings or its weights."""

from collections.abc import Collection, Iterable
from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple, Self

from somnobench.data.dataset import Dataset, load_dataset
from somnobench.data.marks import Seen, defaults_tuned_on, marks_of, stored_datasets
from somnobench.errors import InputError
from somnobench.storage import Storage
from somnobench.training.lineage import Generation

if TYPE_CHECKING:
    from somnobench.records.run import Entry

_START_FORMAT = 1  # as in training.starts, whose import would cost a leaderboard that of torch


class Sources(NamedTuple):
    """Where a run's settings and first weights come from."""

    tuned_on: frozenset[str]  # marks
    ours: frozenset[str]  # those who chose the shipped defaults
    starts: frozenset[str]

    @classmethod
    def of(
        cls,
        tuned_on: Iterable[str],
        models: Collection[str],
        variant: str = "",
        starts: Iterable[str | None] = (),
    ) -> Self:
        ours = defaults_tuned_on(models, variant)
        return cls(frozenset(tuned_on), frozenset(ours), frozenset(filter(None, starts)))


def seen_subjects(
    storage: Storage, sources: Sources, dataset: Dataset, other: Dataset | None
) -> set[str]:
    """Of the dataset that is tested on, which in a transfer is the `other`.

    A new study is refused if its weights would have seen any. One that is stored may have them.
    """
    trained_on = marks_of(dataset, dataset.subjects) if other else set()
    ancestors = {
        mark
        for start in sources.starts
        for generation in storage.read_record(f"starts/{start}.json", _START_FORMAT)["lineage"]
        for mark in Generation(**generation).marks
    }
    groups = [Seen(marks, storage) for marks in (sources.tuned_on, trained_on, ancestors)]
    return {name for seen in (*groups, Seen(sources.ours)) for name in seen.among(other or dataset)}


def recount(storage: Storage, entry: "Entry", test_data: str | None) -> int:
    """`tuned` for an entry that was stored when subjects were matched by their ids alone.

    `test_data` is the fingerprint of the dataset that a transfer was tested on.
    """
    recipes = [entry.recipe] if entry.recipe else [member.recipe for member in entry.members]
    tuned_on = [mark for recipe in recipes for mark in recipe.get("tuned_on", ())]
    starts = [recipe.get("init") for recipe in recipes]
    sources = Sources.of(tuned_on, entry.versions, entry.variant, starts)
    if not (any(sources) or test_data):
        return entry.tuned
    benchmark = entry.benchmark
    try:
        seen = _seen_in(storage, sources, benchmark.dataset, benchmark.fingerprint, test_data)
    except (InputError, FileNotFoundError):  # whoever needs that file says so
        return entry.tuned
    return max(entry.tuned, len(seen.intersection(entry.subjects)))


@lru_cache(maxsize=64)  # the runs of a study ask for the same
def _seen_in(
    storage: Storage, sources: Sources, name: str, fingerprint: str, test_data: str | None
) -> set[str]:
    dataset, other = load_dataset(storage, name), None
    if test_data:
        found = (each for each in stored_datasets(storage) if each.fingerprint == test_data)
        if (other := next(found, None)) is None:
            return set()
    # The tested dataset's own ids were counted at the time.
    sources = sources._replace(tuned_on=sources.tuned_on.difference((other or dataset).subjects))
    return seen_subjects(storage, sources, dataset, other)
