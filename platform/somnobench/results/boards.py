"""Which runs can be set side by side, and what the statistics need of each."""

from somnobench.evaluation.metrics import METRICS, pseudovalues
from somnobench.evaluation.verdicts import RunScores
from somnobench.records.run import Benchmark, Run


def board_of(run: Run) -> Benchmark:
    """The benchmark that a run is ranked on. Only runs with the same `key` are compared.

    A nested search is tested on the very folds of a plain cross-validation, and so joins it.
    """
    benchmark = run.benchmark
    if benchmark.protocol != "nested" or benchmark.side != "test":
        return benchmark
    one_subject_each = len(run.fits) == run.seeds * len(run.subjects)
    return benchmark.model_copy(update={"protocol": "loso" if one_subject_each else "kfold"})


def description_of(run: Run) -> str:
    """Of the board that it is ranked on."""
    apart = f"; ranked apart, as tuned on {run.tuned} of the test subjects" if run.tuned else ""
    return run.benchmark.description + apart


def is_ranked(run: Run) -> bool:
    """The workings of a nested search are not: each outer fold would be a board of its own."""
    inner = run.benchmark.protocol == "nested" and run.benchmark.side == "validation"
    return run.complete and not inner


def scores_of(run: Run, metric: str) -> RunScores:
    return RunScores(
        values=pseudovalues(METRICS[metric], run.matrices()),
        folds=tuple(run.folds),
        first_seed=run.first_seed,
        fold_seeds=run.fold_seeds,
    )
