"""Figures that set runs side by side."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from somnobench_dashboards import caveats, verdicts, wording
from somnobench_dashboards.figure import (
    ZERO_LINE,
    Figure,
    Spec,
    axis,
    named_rows,
    rows_height,
    scatter,
    series,
    whiskers,
)
from somnobench_dashboards.palette import BLUE, MUTED, SKY, VERMILION
from somnobench_dashboards.wording import LABELS, capital, plural, score, signed, span

MOST_RANKED = 8
_DODGE = 1.015  # between the learning curves, so that their whiskers do not overlap
_MARKERS = {
    verdicts.BETTER: (BLUE, "triangle-right"),
    verdicts.BETTER_WEIGHTS: (BLUE, "triangle-right-open"),
    verdicts.EQUAL: (SKY, "square"),
    verdicts.EQUAL_WEIGHTS: (SKY, "square-open"),
    verdicts.FEW_FITS: (MUTED, "circle"),
    verdicts.FEW_SUBJECTS: (MUTED, "circle-open"),
    verdicts.WORSE_WEIGHTS: (VERMILION, "triangle-left-open"),
    verdicts.WORSE: (VERMILION, "triangle-left"),
}


class _Group(NamedTuple):
    """The rows that share a verdict."""

    name: str
    members: pd.Series
    colour: str
    symbol: str


def _groups(standings: Sequence[verdicts.Standing | None]) -> list[_Group]:
    return [
        _Group(capital(kind.label), pd.Series([each == kind for each in standings]), *marker)
        for kind, marker in _MARKERS.items()
    ]


def _dots_with_whiskers(
    values: pd.Series, intervals: pd.Series, hover: Sequence[str], groups: Sequence[_Group]
) -> list[Spec]:
    """A row for each value. The index counts the rows from the top."""
    traces = []
    for group in groups:
        rows = values.index[group.members]
        if len(rows):
            marker = {"color": group.colour, "symbol": group.symbol, "size": 11}
            bars = whiskers(values[rows], intervals[rows], group.colour)
            texts = [hover[row] for row in rows]
            traces.append(
                scatter(values[rows], rows, texts, group.name, marker=marker, error_x=bars)
            )
    return traces


def ranking(runs: pd.DataFrame) -> Figure:
    """The first runs of one benchmark, with their intervals."""
    top = runs.head(MOST_RANKED).reset_index(drop=True)
    first = top.iloc[0]
    metric = first["metric"]
    scores, intervals = top[metric], top[f"{metric}_ci"]
    rows = top.to_dict("records")
    names = wording.run_names(rows)
    hover = [f"{name}: {score(scores[i])} ({span(intervals[i])})" for i, name in enumerate(names)]
    standings = [verdicts.standing(row, ahead=False) if row["rank"] > 1 else None for row in rows]
    groups = [_Group("Best", top["rank"] == 1, BLUE, "diamond"), *_groups(standings)]
    across = f"{capital(first['split'])} {LABELS[metric]}"
    if not first["too_few_subjects"]:
        across += ", with 95% CI"
    # Without intervals, a narrow axis would make any gap look large.
    scale = {"range": [min(0, scores.min() - 0.05), 1.03]} if first["too_few_subjects"] else {}
    cut = len(runs) > len(top)
    return Figure(
        title=f"The first {len(top)} of {len(runs):,} runs" if cut else "The ranking",
        provenance=wording.provenance_of(first),
        data=_dots_with_whiskers(scores, intervals, hover, groups),
        layout={"xaxis": axis(across, **scale), "yaxis": named_rows(names)},
        caveats=caveats.of_scores(rows),
        height=max(240, rows_height(len(top))),
    )


def forest(differences: pd.DataFrame, provenance: str) -> Figure:
    table = differences.sort_values("difference", ascending=False, ignore_index=True)
    first, gaps = table.iloc[0], table["difference"]
    hover = [
        f"{row.variant}: {signed(row.difference)} ({span(row.ci, '+.3f')})"
        for row in table.itertuples()
    ]
    groups = _groups([verdicts.of_difference(row) for row in table.to_dict("records")])
    title = f"Difference in {LABELS[first['metric']]}, with 95% CI"
    across = axis(title, rangemode="tozero", **ZERO_LINE)
    return Figure(
        title=f"Paired differences from {first['baseline']}",
        provenance=provenance,
        data=_dots_with_whiskers(gaps, table["ci"], hover, groups),
        layout={"xaxis": across, "yaxis": named_rows(list(table["variant"]))},
        height=rows_height(len(table)),
        wide=True,
    )


def learning_curve(curve: pd.DataFrame, provenance: str) -> Figure:
    recipes = curve.sort_values("train_subjects").groupby(["model", "variant"])
    data = []
    for index, (_, rows) in enumerate(recipes):
        name, style = wording.run_name(rows.iloc[0]), series(index)
        hover = [
            f"{name}, {plural(row.train_subjects, 'subject')}: {score(row.score)} ({span(row.ci)})"
            for row in rows.itertuples()
        ]
        dodged = rows["train_subjects"] * _DODGE ** (index - (len(recipes) - 1) / 2)
        bars = whiskers(rows["score"], rows["ci"], style["line"]["color"], thickness=1.2)
        data.append(
            scatter(dodged, rows["score"], hover, name, "lines+markers", error_y=bars, **style)
        )
    layout = {
        "xaxis": axis("Training subjects", type="log", tickvals=np.unique(curve["train_subjects"])),
        "yaxis": axis(f"Test {LABELS[curve['metric'].iloc[0]]}, with 95% CI"),
    }
    return Figure("Learning curve", provenance, data, layout, height=360, wide=True)
