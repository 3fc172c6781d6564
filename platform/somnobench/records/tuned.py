"""Which of a run's test subjects had a say in its settings or its weights."""

from collections.abc import Collection, Iterable
from typing import NamedTuple, Self

from somnobench.data.dataset import Dataset
from somnobench.data.marks import Seen, defaults_tuned_on, marks_of
from somnobench.storage import Storage
from somnobench.training.lineage import Generation

_START_FORMAT = 1  # as in training.warm_start, whose import would cost a leaderboard that of torch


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
