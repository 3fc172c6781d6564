"""Which entries can be set side by side, and what the statistics need of each."""

from collections.abc import Iterable

from somnobench.evaluation.metrics import METRICS, pseudovalues
from somnobench.evaluation.verdicts import Run
from somnobench.records.run import Benchmark, Entry
from somnobench_models.versions import results_version, todays_edition


def board_of(entry: Entry) -> Benchmark:
    """The benchmark that an entry is ranked on. Only entries with the same `key` are compared.

    A nested search is tested on the very folds of a plain cross-validation, and so joins it.
    """
    benchmark = entry.benchmark
    if benchmark.protocol != "nested" or benchmark.side != "test":
        return benchmark
    one_subject_each = len(entry.fits) == entry.seeds * len(entry.subjects)
    return benchmark.model_copy(update={"protocol": "loso" if one_subject_each else "kfold"})


def description_of(entry: Entry) -> str:
    """Of the board that it is ranked on."""
    apart = f"; ranked apart, as tuned on {entry.tuned} of the test subjects" if entry.tuned else ""
    return entry.benchmark.description + apart


def is_ranked(entry: Entry) -> bool:
    """The workings of a nested search are not: each outer fold would be a board of its own."""
    inner = entry.benchmark.protocol == "nested" and entry.benchmark.side == "validation"
    return entry.complete and not inner


def run_of(entry: Entry, metric: str) -> Run:
    return Run(
        values=pseudovalues(METRICS[metric], entry.matrices()),
        folds=tuple(entry.folds),
        first_seed=entry.first_seed,
        fold_seeds=entry.fold_seeds,
    )


def outdated_note(entries: Iterable[Entry]) -> str | None:
    """Names the corrected models and counts the fits that a rerun would train, if there are any."""
    models = set()
    fits = set()
    for entry in entries:
        if not entry.outdated or not entry.finished:
            continue
        models |= {name for name, held in entry.versions.items() if held < results_version(name)}
        if entry.role != "ensemble":  # its fits are those of its members
            fits.update(entry.finished)
        for member in entry.members:
            if member.recipe["model"] in models:
                fits.update(member.fits)
    if not models:
        return None
    count = "1 fit" if len(fits) == 1 else f"{len(fits)} fits"
    note = (
        f"Outdated: {', '.join(sorted(models))} was corrected after these results were trained. "
        "They are kept as they are. The same command with another --name would train their "
        f"{count} anew, and reuse each other fit whose recipe and seeds are still the same."
    )
    if any(todays_edition(model) for model in models):
        note += " A recipe file or a run keeps its old settings: for today's, name the model."
    return note
