"""Of a recipe that a search found: what was searched, and whom it was tuned on."""

from contextlib import suppress
from functools import lru_cache
from typing import Any

from somnobench.data.dataset import load_dataset
from somnobench.data.marks import marks_of
from somnobench.errors import InputError
from somnobench.records.run import Run, load_run
from somnobench.storage import Storage


@lru_cache(maxsize=4)  # all trials of a search ask for the same
def _marks(storage: Storage, name: str, fingerprint: str, subjects: tuple[str, ...]) -> set[str]:
    return marks_of(load_dataset(storage, name), subjects)


def searched_marks(storage: Storage, trial: Run) -> set[str]:
    """Of the subjects by whom the trial was ranked. Without their dataset, these are their ids."""
    benchmark = trial.benchmark
    with suppress(InputError):
        return _marks(storage, benchmark.dataset, benchmark.fingerprint, tuple(trial.subjects))
    return set(trial.subjects)


def traced_recipe(storage: Storage, run: Run) -> dict[str, Any]:
    """The run's recipe. If a search found it, `tuned_on` has the marks of all who chose it."""
    assert run.recipe
    trial = load_run(storage, run.study, run.origin) if run.origin else run
    if not trial.trial or trial.variant == "published":
        return run.recipe
    tuned_on = {*run.recipe["tuned_on"], *searched_marks(storage, trial)}
    return run.recipe | {"tuned_on": sorted(tuned_on)}


def trained_params(run: Run) -> dict[str, Any]:
    """A trial's sample as it was trained: `--passes` may have capped the passes that were drawn."""
    assert run.trial
    params = dict(run.trial.params)
    for name, value in params.items():
        *path, last = name.rpartition("/")[2].split(".")
        if last == "passes" and run.recipe and "passes" not in run.recipe["config"]:
            phases = run.recipe["phases"]
            named = [phases[path[-1]]] if path and path[-1] in phases else phases.values()
            params[name] = min(value, max(phase["passes"] for phase in named))
    return params


def searched_settings(run: Run) -> dict[str, Any]:
    """By the settings' own names. Empty for a run that is no trial."""
    params = trained_params(run) if run.trial else {}
    return {name.rpartition("/")[2]: value for name, value in params.items()}
