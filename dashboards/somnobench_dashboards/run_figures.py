"""Figures that show where one run goes wrong."""

import numpy as np
import pandas as pd

from somnobench_dashboards import wording
from somnobench_dashboards.content import Night, RunTables
from somnobench_dashboards.figure import Figure, Spec, axis, label, named_rows, scatter
from somnobench_dashboards.palette import BLUE, GREY, INK, MUTED, VERMILION, shade
from somnobench_dashboards.wording import LABELS, STAGES, Row, capital, plural, score

EPOCHS_PER_HOUR = 120
MOST_NAMED = 30  # subjects; more names than this would overlap
# The row of each stage's code, as hypnograms are drawn. Unscored, -1, picks the last.
_DEPTH = np.array([0, 2, 3, 4, 1, np.nan])


def _cell(row: int, column: int, fill: str) -> Spec:
    return {
        "type": "rect",
        "x0": column - 0.5,
        "x1": column + 0.5,
        "y0": row - 0.5,
        "y1": row + 0.5,
        "layer": "below",
        "fillcolor": fill,
        "opacity": 1,
        "line": {"color": "white", "width": 2},
    }


def confusion(matrix: np.ndarray, provenance: str) -> Figure:
    """Rectangles, since Plotly would export a heat map as a bitmap."""
    shares = matrix / np.maximum(matrix.sum(1, keepdims=True), 1)
    cells, texts, inks = [], [], []
    for (row, column), share in np.ndenumerate(shares):
        fill, ink = shade(share)
        epochs = f'<span style="font-size:10px">{matrix[row, column]:,.0f}</span>'
        cells.append(_cell(row, column, fill))
        texts.append(f"{share:.0%}<br>{epochs}" if matrix[row].any() else "")
        inks.append(ink)
    rows, columns = np.indices(matrix.shape).reshape(2, -1)
    data = [scatter(columns, rows, mode="text", text=texts, textfont={"color": inks, "size": 13})]
    layout = {
        "xaxis": axis("Predicted", **named_rows(STAGES, range=[-0.5, 4.5])),
        "yaxis": axis("Scored", **named_rows(STAGES)),
        "shapes": cells,
    }
    note = "Share of each scored stage, and epochs."
    return Figure("Confusion matrix", provenance, data, layout, height=340, note=note)


def calibration(bins: pd.DataFrame, provenance: str) -> Figure:
    sure, right = bins["confidence"], bins["accuracy"]
    share = bins["epochs"] / bins["epochs"].sum()
    error = (share * (right - sure).abs()).sum()
    hover = [
        f"{row.confidence:.0%} sure, {row.accuracy:.0%} right, {plural(row.epochs, 'epoch')}"
        for row in bins.itertuples()
    ]
    dotted = {"color": GREY, "dash": "dot", "width": 1.5}
    dots = {"size": 5 + 24 * np.sqrt(share), "color": BLUE, "opacity": 1}
    data = [
        scatter([0, 1], [0, 1], name="Calibrated", mode="lines", line=dotted),
        scatter(sure, right, hover, "This run", "lines+markers", line={"color": BLUE}, marker=dots),
    ]
    unit = {"range": [-0.02, 1.06], "tickformat": ".0%"}
    layout = {
        "xaxis": axis("Probability given to the predicted stage", **unit),
        "yaxis": axis("Right", **unit),
    }
    note = (
        f"Expected calibration error {error:.3f}. Below the line it is too sure. "
        "Larger dots hold more epochs."
    )
    return Figure("Calibration", provenance, data, layout, height=340, note=note)


def subjects(table: pd.DataFrame, row: Row, provenance: str) -> Figure:
    metric = row["metric"]
    table = table.sort_values(metric)
    places = np.arange(1, len(table) + 1)
    hover = [
        f"{subject['subject']}: {score(subject[metric])}, {subject['epochs']:,} epochs"
        for subject in table.to_dict("records")
    ]
    few = len(table) <= MOST_NAMED
    dots = {"color": BLUE, "size": 10 if few else 5}
    ends, pooled = [0.5, len(table) + 0.5], [row[metric], row[metric]]
    dotted = {"color": MUTED, "dash": "dot"}
    data = [
        scatter(places, table[metric], hover, "Subject", marker=dots),
        scatter(ends, pooled, name="All epochs pooled", mode="lines", line=dotted),
    ]
    across = axis("Subjects, from worst to best", showgrid=False)
    if few:
        across.update(tickvals=places, ticktext=[label(name, 18) for name in table["subject"]])
    lowest = min(0, table[metric].min() - 0.05)
    layout = {"xaxis": across, "yaxis": axis(capital(LABELS[metric]), range=[lowest, 1.04])}
    return Figure("Score of each subject", provenance, data, layout, height=280, wide=True)


def _steps(codes: np.ndarray, name: str, colour: str, on: str) -> Spec:
    """A point at each change of stage alone keeps a night small. Unscored epochs leave a gap."""
    starts = np.flatnonzero(np.diff(codes, prepend=-2))
    ends = np.append(starts[1:], len(codes))
    hours = np.column_stack([starts, ends]).ravel() / EPOCHS_PER_HOUR
    depths = _DEPTH[codes[starts]].repeat(2)
    line = {"color": colour, "width": 1.4, "simplify": False}
    return scatter(hours, depths, name=name, mode="lines", line=line, yaxis=on)


def _errors(night: Night, on: str) -> Spec:
    wrong = (night.labels >= 0) & (night.labels != night.stages)
    starts, ends = np.flatnonzero(np.diff(wrong, prepend=False, append=False)).reshape(-1, 2).T
    breaks = np.full(len(starts), np.nan)
    hours = np.column_stack([starts, ends, breaks]).ravel() / EPOCHS_PER_HOUR
    line = {"color": VERMILION, "width": 8}
    level = np.zeros(len(hours))
    return scatter(hours, level, name="They differ", mode="lines", line=line, yaxis=on)


def hypnogram(night: Night, metric: str, provenance: str) -> Figure:
    data = [
        _steps(night.labels, "Scored", INK, on="y3"),
        _steps(night.stages, "Predicted", BLUE, on="y"),
        _errors(night, on="y2"),
    ]
    small = {"size": 10, "color": MUTED}
    stages = named_rows(["W", "REM", "N1", "N2", "N3"], showgrid=True, tickfont=small)
    layout = {
        "xaxis": axis("Hours", showgrid=False, range=[0, len(night.labels) / EPOCHS_PER_HOUR]),
        "yaxis": stages | {"domain": [0, 0.44]},
        "yaxis2": {"domain": [0.45, 0.55], "visible": False, "fixedrange": True},
        "yaxis3": stages | {"domain": [0.56, 1]},
    }
    result = f"{LABELS[metric]} {score(night.score)}"
    title = f"{capital(night.title)} night: {night.recording}, {result}"
    return Figure(title, provenance, data, layout, height=260, wide=True)


def run_figures(row: Row, run: RunTables) -> list[Figure]:
    source = f"{wording.run_name(row)} · {wording.provenance_of(row)}"
    one_seed = f"{source}, first seed" if row["seeds"] > 1 else source
    return [
        confusion(run.confusion, source),
        *([] if row["role"] == "external" else [calibration(run.calibration, source)]),
        subjects(run.subjects, row, source),
        *(hypnogram(night, row["metric"], one_seed) for night in run.nights),
    ]
