"""The report's part on how a run agrees with the scorer."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from somnobench_dashboards import measures, wording
from somnobench_dashboards.content import AgreementTables
from somnobench_dashboards.export import Column, Table, number
from somnobench_dashboards.figure import ZERO_LINE, Figure, Spec, axis, scatter, series, whiskers
from somnobench_dashboards.measures import amount, amounts, factor, marked_name, measure_name, unit
from somnobench_dashboards.palette import BLUE, GREY, INK, VERMILION
from somnobench_dashboards.wording import Row, capital, plural, score

MOST_DOTS = 300  # in a plot, and
MOST_ROWS = 200  # in the table of nights, so that a large cohort's report stays small
REACH = 1.96
_LINES = {"bias": INK, "lower": VERMILION, "upper": VERMILION}
_IN_THE_TABLE = {
    "total_sleep_time": "Sleep",
    "efficiency": "Efficiency %",
    "sleep_latency": "Latency",
    "rem_latency": "REM latency",
    "wake_after_sleep_onset": "WASO",
}


def agreement_items(row: Row, found: AgreementTables) -> list[Figure | Table]:
    source = f"{wording.run_name(row)} · {wording.provenance_of(row)}"
    # A CSV has no caption, so its rows must say what their scores are.
    marks = {"split": row["split"], "simulated": row["simulated"]}
    found = replace(
        found, measures=found.measures.assign(**marks), nights=found.nights.assign(**marks)
    )
    records = measures.distinct(found.measures.to_dict("records"))
    plotted = [each for each in records if each["meaningful"] and each["nights"]]
    return [
        _measures_table(found, source),
        *(
            [_reliability(found, source), _review(found.review, source)]
            if found.reliability
            else []
        ),
        *(bland_altman_plot(measure, found.nights, source) for measure in plotted),
        _nights_table(found, source),
    ]


def _measures_table(found: AgreementTables, source: str) -> Table:
    records = measures.distinct(found.measures.to_dict("records"))
    shown = pd.DataFrame(map(_in_units, records))
    signed = partial(score, style="+z.1f")
    columns = [
        Column("Measure", "name"),
        number("Nights", "nights", "{:,}".format),
        *(number(capital(who), who, partial(score, style=".1f")) for who in ("scorer", "model")),
    ]
    for key, heading in (("bias", "Bias"), ("lower", "Lower limit"), ("upper", "Upper limit")):
        columns.append(number(heading, key, signed))
        columns.append(number("95% CI", f"{key}_ci", partial(wording.span, style="+z.1f")))
    columns.append(number("p of slope", "p_value", wording.p_value))
    notes = measures.remarks(records, found.notes)
    title = "bias and limits of agreement, in minutes"
    return Table(title, source, shown, columns, notes, exported=found.measures)


def _in_units(row: Row) -> Row:
    keys = ["scorer", "model", *_LINES, *(f"{key}_ci" for key in _LINES)]
    scaled = {key: np.multiply(row[key], factor(row["measure"])).tolist() for key in keys}
    return {**row, **scaled, "name": capital(marked_name(row))}


def _thinned(differences: np.ndarray) -> np.ndarray:
    """Places that keep the shape of the distribution, and both of its extremes."""
    ranks = np.linspace(0, len(differences) - 1, min(len(differences), MOST_DOTS))
    return np.argsort(differences, kind="stable")[ranks.round().astype(int)]


def _band(ends: tuple[float, float], scale: int, colour: str) -> Spec:
    low, high = ends
    place = {"xref": "paper", "x0": 0, "x1": 1, "y0": low * scale, "y1": high * scale}
    look = {"fillcolor": colour, "opacity": 0.09, "line": {"width": 0}, "layer": "below"}
    return {"type": "rect", **place, **look}


def bland_altman_plot(row: Row, nights: pd.DataFrame, source: str) -> Figure:
    measure = row["measure"]
    scale = factor(measure)
    paired = nights.dropna(subset=[f"scorer_{measure}", f"model_{measure}"])
    scorer = paired[f"scorer_{measure}"].to_numpy() * scale
    differences = paired[f"model_{measure}"].to_numpy() * scale - scorer
    shown = _thinned(differences)
    dots = {"color": BLUE, "size": 7 if len(shown) < 100 else 5, "opacity": 0.7}
    names = paired["recording"].iloc[shown]
    data = [scatter(scorer[shown].round(1), differences[shown].round(1), names, marker=dots)]

    ends = np.array([scorer.min(), scorer.max()])
    legend = {"bias": "Bias", "lower": "Limits of agreement", "upper": ""}
    bands = []
    for key, colour in _LINES.items():
        line = {"color": colour, "width": 1.5, "dash": "solid" if key == "bias" else "dash"}
        level = np.full(2, row[key] * scale)
        data.append(scatter(ends, level, name=legend[key], mode="lines", line=line))
        if not np.isnan(row[f"{key}_ci"][0]):
            bands.append(_band(row[f"{key}_ci"], scale, colour))
    note = (
        f"Bias {amount(row, 'bias')} {unit(measure)} (95% CI {amounts(row, 'bias_ci')}), "
        f"limits {amount(row, 'lower')} to {amount(row, 'upper')}."
    )
    if bands:
        note += " Bands are 95% intervals."
    if row["proportional"]:
        trend = row["intercept"] * scale + row["slope"] * ends
        dotted = {"color": INK, "width": 2, "dash": "dot"}
        data.append(scatter(ends, trend, name="Proportional bias", mode="lines", line=dotted))
        about = REACH * row["residual_sd"] * scale
        note += f" The bias is {measures.bias_line(row)}, with limits {about:.1f} on each side."
    if len(shown) < len(paired):
        note += f" {len(shown)} of {len(paired):,} nights are drawn, the extremes among them."
    zero = ZERO_LINE | {"zerolinecolor": GREY}
    layout = {
        "xaxis": axis(f"Scorer ({unit(measure)})"),
        "yaxis": axis(f"Model minus scorer ({unit(measure)})", **zero),
        "shapes": bands,
    }
    name = measure_name(measure)
    title = f"Minutes of {name}" if measure.startswith("minutes_") else capital(name)
    return Figure(title, source, data, layout, height=280, note=note)


def _reliability(found: AgreementTables, source: str) -> Figure:
    dotted = {"color": GREY, "dash": "dot", "width": 1.5}
    data = [scatter([0, 1], [0, 1], mode="lines", line=dotted)]
    for index, (name, bins) in enumerate(found.reliability.items()):
        hover = [
            f"{row.confidence:.0%} sure, {row.accuracy:.0%} right, {plural(row.epochs, 'epoch')}"
            for row in bins.itertuples()
        ]
        look = series(index)
        look["marker"]["size"] = 5 + 16 * np.sqrt(bins["epochs"] / bins["epochs"].sum())
        data.append(
            scatter(bins["confidence"], bins["accuracy"], hover, name, "lines+markers", **look)
        )
    unit_range = {"range": [-0.02, 1.06], "tickformat": ".0%"}
    layout = {"xaxis": axis("Confidence", **unit_range), "yaxis": axis("Right", **unit_range)}
    return Figure("Reliability of the confidence", source, data, layout, note=found.calibration)


def _review(review: pd.DataFrame, source: str) -> Figure:
    shares = review["share"]
    hover = [
        f"Reviewing {row.share:.0%}, up to a confidence of {row.threshold:.2f}: {row.accuracy:.1%}"
        for row in review.itertuples()
    ]
    bars = whiskers(review["accuracy"], review["accuracy_ci"], BLUE, 1.5)
    first = {"error_y": bars, **series(0)}
    dotted = {"color": GREY, "dash": "dot", "width": 2}
    data = [
        scatter(shares, review["accuracy"], hover, "Least sure first", "lines+markers", **first),
        scatter(shares, review["accuracy_at_random"], name="At random", mode="lines", line=dotted),
    ]
    layout = {
        "xaxis": axis("Epochs reviewed", tickformat=".0%", tickvals=shares),
        "yaxis": axis("Accuracy", tickformat=".0%"),
    }
    steps = [f"{row.accuracy:.1%} at {row.share:.0%}" for row in review.itertuples()]
    note = f"Accuracy if each reviewed epoch gets the scorer's stage: {wording.listing(steps)}."
    return Figure("Accuracy after review", source, data, layout, note=note)


def _pair(values: list[float]) -> str:
    return " / ".join(score(value, ".0f") for value in values)


def _nights_table(found: AgreementTables, source: str) -> Table:
    frame = found.nights.nsmallest(MOST_ROWS, "accuracy").round(4)
    columns = [Column("Night", "recording"), number("Accuracy", "accuracy", score)]
    shown = frame[["recording", "accuracy"]].copy()
    for row in found.measures.to_dict("records"):
        measure = row["measure"]
        if measure in _IN_THE_TABLE or measure.startswith("minutes_"):
            both = frame[[f"scorer_{measure}", f"model_{measure}"]] * factor(measure)
            shown[measure] = both.to_numpy().round(1).tolist()
            heading = _IN_THE_TABLE.get(measure, measure_name(measure))
            columns.append(number(heading + ("" if row["meaningful"] else "*"), measure, _pair))
    notes = ["Scorer / model, in minutes."]
    if not found.measures["meaningful"].all():
        notes.append("* Decided by where the nights were cut.")
    if len(frame) < len(found.nights):
        notes.append(
            f"These are the worst {len(frame)} of {plural(len(found.nights), 'night')}. "
            "`somnobench agreement RUN --csv` lists all."
        )
    return Table("each night, worst first", source, shown, columns, notes, exported=frame)
