"""Whom a recipe that a search found was tuned on."""

from contextlib import suppress
from functools import lru_cache
from typing import Any

from somnobench.data.dataset import load_dataset
from somnobench.data.marks import marks_of
from somnobench.errors import InputError
from somnobench.records.run import Entry, load_entry
from somnobench.storage import Storage


@lru_cache(maxsize=4)  # all trials of a search ask for the same
def _marks(storage: Storage, name: str, fingerprint: str, subjects: tuple[str, ...]) -> set[str]:
    return marks_of(load_dataset(storage, name), subjects)


def searched_marks(storage: Storage, trial: Entry) -> set[str]:
    """Of the subjects by whom the trial was ranked. Without their dataset, these are their ids."""
    benchmark = trial.benchmark
    with suppress(InputError):
        return _marks(storage, benchmark.dataset, benchmark.fingerprint, tuple(trial.subjects))
    return set(trial.subjects)


def traced_recipe(storage: Storage, entry: Entry) -> dict[str, Any]:
    """The entry's recipe. If a search found it, `tuned_on` has the marks of all who chose it."""
    assert entry.recipe
    trial = load_entry(storage, entry.study, entry.origin) if entry.origin else entry
    if not trial.trial or trial.variant == "published":
        return entry.recipe
    tuned_on = {*entry.recipe["tuned_on"], *searched_marks(storage, trial)}
    return entry.recipe | {"tuned_on": sorted(tuned_on)}
