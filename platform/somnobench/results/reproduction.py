"""Fills the outline of a reproduction with our scores, beside the published ones."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from somnobench.evaluation import metrics
from somnobench.evaluation.metrics import METRICS, Estimate, Metric, interval
from somnobench.records.outline import OutlineRow, OutlineTable, load_outline
from somnobench.records.run import Run, load_runs
from somnobench.results.compare import compare_runs
from somnobench.results.papers import cell_name
from somnobench.storage import Storage
from somnobench.training.stored import load_fit
from somnobench_dashboards.reproduction import DIFFERENCE, Reproduction
from somnobench_models.stages import N_STAGES, STAGES

_UNKNOWN = Estimate(np.nan, np.nan, np.nan)


def _f1(stage: int, matrix: np.ndarray) -> np.ndarray:
    return metrics.f1(matrix)[..., stage]


def _share(scored: int, predicted: int, matrix: np.ndarray) -> np.ndarray:
    epochs = matrix[..., scored, :].sum(-1)
    return matrix[..., scored, predicted] / np.maximum(epochs, 1)


def _measures(table: OutlineTable, run: Run | None) -> Iterator[tuple[str, Metric | None]]:
    """The metric is None where there is nothing to measure: no run, or no epoch of that stage."""
    present = run.matrices().sum((0, 1, 3)) > 0 if run else np.zeros(N_STAGES, bool)
    if table.kind == "confusion":
        for scored, predicted in np.ndindex(N_STAGES, N_STAGES):
            share = partial(_share, scored, predicted)
            yield cell_name(scored, predicted), share if present[scored] else None
        return
    for name in ("accuracy", "macro_f1", "kappa", "macro_gmean"):
        yield name, METRICS[name] if run else None
    for code, stage in enumerate(STAGES):
        yield f"f1_{stage}", partial(_f1, code) if present[code] else None


def _picked_on_test(storage: Storage, run: Run) -> np.ndarray | None:
    """(seeds, 5, 5), had each fold kept the pass with the best accuracy on its test subjects."""
    if run.audit is None:
        return None
    by_pass = [np.array(load_fit(storage, key).last_phase.audit) for key in run.fits]
    best = np.array([max(matrices, key=metrics.accuracy) for matrices in by_pass])
    return best.reshape(-1, run.seeds, N_STAGES, N_STAGES).sum(0)


def _figure(measure: str, ours: Estimate, published: float | None) -> dict[str, Any]:
    inside = None
    if published is not None and not np.isnan(ours.low):
        inside = bool(ours.low <= published <= ours.high)
    return {
        "measure": measure,
        "ours": ours.value,
        "ci": [ours.low, ours.high],
        "published": np.nan if published is None else published,
        "inside": inside,
        "audit": np.nan,
    }


def _difference(row: OutlineRow, first: OutlineRow, runs: Mapping[str, Run]) -> dict[str, Any]:
    """In macro-F1, paired by subject. It is what an ablation claims."""
    ours = _UNKNOWN
    if row.run != first.run and {row.run, first.run} <= runs.keys():
        run, other = runs[row.run], runs[first.run]
        if run.benchmark.key == other.benchmark.key:
            found = compare_runs(run, other, "macro_f1")
            ours = Estimate(found.difference, *found.ci)
    published = None
    if row is not first and "macro_f1" in row.published:
        published = row.published["macro_f1"] - first.published["macro_f1"]
    return _figure(DIFFERENCE, ours, published)


def _figures(
    storage: Storage, table: OutlineTable, row: OutlineRow, runs: Mapping[str, Run]
) -> Iterator[dict[str, Any]]:
    run = runs.get(row.run)
    audited = _picked_on_test(storage, run) if run else None
    for name, metric in _measures(table, run):
        ours = interval(metric, run.matrices()) if run and metric else _UNKNOWN
        figure = _figure(name, ours, row.published.get(name))
        if metric and audited is not None:
            figure["audit"] = float(metric(audited).mean())
        yield figure
    if table.kind == "comparison":
        yield _difference(row, table.rows[0], runs)


def reproduction_of(storage: Storage, study: str) -> Reproduction | None:
    """None for a study of another kind. A run that is not complete has no scores of ours."""
    outline = load_outline(storage, study)
    if outline is None:
        return None
    runs = load_runs(storage, study)
    complete = {run.id: run for run in runs if run.complete}
    figures = pd.DataFrame(
        {"table": table.title, "kind": table.kind, "row": row.label, "entry": row.run, **figure}
        for table in outline.tables
        for row in table.rows
        for figure in _figures(storage, table, row, complete)
    )
    simulated = any(run.benchmark.simulated for run in runs)
    return Reproduction(
        title=outline.title,
        doi=outline.doi,
        changes=outline.changes,
        departures=outline.departures,
        left_out=outline.left_out,
        figures=figures.assign(split="test", simulated=simulated),
        notes={table.title: table.note for table in outline.tables},
    )
