"""Figures that show how a search went. All of their scores are validation scores."""

import numpy as np
import pandas as pd

from somnobench_dashboards import wording
from somnobench_dashboards.content import StudyTables
from somnobench_dashboards.figure import ZERO_LINE, Figure, Spec, axis, label, named_rows, rows_height, scatter, series
from somnobench_dashboards.palette import BLUE, GREY, INK, ORANGE, SKY, VERMILION
from somnobench_dashboards.wording import COSTS, LABELS, count, score, signed

MOST_ROWS = 14
OBSERVATIONAL = "Observational: the sampler chose these settings together. Run ablate for a controlled test."


def _dots(trials: pd.DataFrame, colour: str, symbol: str = "circle") -> Spec:
    return {"color": colour, "symbol": symbol, "size": 9 if len(trials) < 100 else 5}


def _hover(trials: pd.DataFrame, column: str = "score") -> list[str]:
    return [f"{r['entry']}, {r['model']}: {score(r[column])}" for r in trials.to_dict("records")]


def progress(study: StudyTables, source: str) -> Figure:
    trials = study.trials.sort_values("clock")
    size, unit = next(
        (u for u in ((3600, "Hours"), (60, "Minutes")) if trials["clock"].max() > 3 * u[0]), (1, "Seconds")
    )
    trials = trials.assign(time=trials["clock"] / size)
    complete, pruned, failed = (trials[trials["state"] == state] for state in ("finished", "pruned", "failed"))
    data = [
        scatter(
            pruned["time"],
            pruned["first_fold"],
            _hover(pruned, "first_fold"),
            "Pruned: first fold alone",
            marker=_dots(trials, GREY, "circle-open"),
        ),
        scatter(complete["time"], complete["score"], _hover(complete), "Complete", marker=_dots(trials, BLUE)),
        scatter(
            failed["time"],
            np.zeros(len(failed)),
            [f"{r.entry}: {r.error}" for r in failed.itertuples()],
            "Failed",
            marker=_dots(trials, VERMILION, "x"),
            yaxis="y2",
        ),
    ]
    for index, (_, rows) in enumerate(complete.groupby("search")):  # a nested study has a search in each outer fold
        times, best = [*rows["time"], trials["time"].max()], [*rows["score"].cummax(), rows["score"].max()]
        line = {"color": ORANGE, "shape": "hv", "width": 2}
        data.insert(0, scatter(times, best, name="Best so far" * (not index), mode="lines", line=line))
    layout = {
        "xaxis": axis(f"{unit} since the start", rangemode="tozero", anchor="y2" if len(failed) else "y"),
        "yaxis": axis(f"Validation {LABELS[study.metric]}", domain=[0.08 * bool(len(failed)), 1]),
        "yaxis2": {"domain": [0, 0.07], "visible": False, "fixedrange": True},
    }
    return Figure("Progress", source, [trace for trace in data if len(trace["x"])], layout, 340, wide=True)


def _largest(table: pd.DataFrame, column: str) -> tuple[pd.DataFrame, str]:
    kept = table.loc[table[column].abs().nlargest(MOST_ROWS).index].sort_values(column, ascending=False)
    return kept, f"The largest {len(kept)} of {len(table)}. " * (len(kept) < len(table))


def _bars(values: pd.Series, hover: list[str]) -> Spec:
    colours = [BLUE if value >= 0 else VERMILION for value in values]
    bars = {"type": "bar", "orientation": "h", "x": values, "y": np.arange(len(values)), "marker": {"color": colours}}
    return bars | {"width": 0.6, "hovertext": [label(text) for text in hover], "hoverinfo": "text"}


def importance(table: pd.DataFrame, source: str, height: int) -> Figure:
    kept, cut = _largest(table, "importance")
    data = [_bars(kept["importance"], [f"{r.setting}: {r.importance:.0%}" for r in kept.itertuples()])]
    layout = {"xaxis": axis("Share of importance", tickformat=".0%"), "yaxis": named_rows(list(kept["setting"]))}
    note = f"{cut}How much each setting sets the best trials apart on the first fold (PED-ANOVA)."
    return Figure("Importance of settings", source, data, layout, height, note)


def effects(table: pd.DataFrame, metric: str, source: str, height: int) -> Figure:
    kept, cut = _largest(table, "effect")
    names = [f"{r.setting} = {r.value} ({r.trials})" for r in kept.itertuples()]
    data = [_bars(kept["effect"], [f"{n}: {signed(e)}" for n, e in zip(names, kept["effect"], strict=True)])]
    layout = {"xaxis": axis(f"First-fold {LABELS[metric]}, against the rest", **ZERO_LINE), "yaxis": named_rows(names)}
    return Figure("Effect of each choice (trials)", source, data, layout, height, cut + OBSERVATIONAL)


def pareto(study: StudyTables, cost: str, source: str) -> Figure:
    front, complete = study.pareto.sort_values(cost), study.trials[study.trials["state"] == "finished"]
    others = complete[~complete["entry"].isin(front["entry"])]

    def dots(rows: pd.DataFrame, name: str, marker: Spec, **more: object) -> Spec:
        hover = [f"{text}, {count(value)}" for text, value in zip(_hover(rows), rows[cost], strict=True)]
        return scatter(rows[cost], rows["score"], hover, name, marker=marker) | more

    # With several costs the front is a surface, and no line in one of its views is true to it.
    joined = (
        {"mode": "lines+markers", "line": {"color": INK, "shape": "hv", "width": 1}} if len(study.costs) == 1 else {}
    )
    data = [
        dots(others, "Beaten", _dots(complete, SKY)),
        dots(front, "On the front", {"color": ORANGE, "symbol": "diamond", "size": 12}, **joined),
    ]
    spread = complete[cost].min() > 0 and complete[cost].max() > 10 * complete[cost].min()
    layout = {
        "xaxis": axis(COSTS[cost], **({"type": "log", "dtick": "D2", "tickformat": "~s"} if spread else {})),
        "yaxis": axis(f"Validation {LABELS[study.metric]}"),
    }
    note = "No other complete trial is both better and cheaper than one on the front."
    return Figure("Score against cost", source, data, layout, 320, note, wide=len(study.costs) != 2)


def training(curves: pd.DataFrame, column: str, title: str, source: str) -> Figure:
    data = []
    for index, (entry, rows) in enumerate(curves.groupby("entry", sort=False)):
        passes = np.arange(1, len(rows) + 1)
        hover = [f"{entry}, {phase}: {score(value)}" for phase, value in zip(rows["phase"], rows[column], strict=True)]
        data.append(scatter(passes, rows[column], hover, str(entry), "lines+markers", **series(index)))
    whole = {"dtick": 1} if curves["entry"].value_counts().max() <= 10 else {}
    note = "The best trials, on their first fold. The passes of all phases follow one another."
    return Figure(title, source, data, {"xaxis": axis("Pass", **whole), "yaxis": axis(title)}, 320, note)


def search_figures(study: StudyTables) -> list[Figure]:
    source = wording.provenance("validation", study.dataset, study.simulated)
    figures = [progress(study, source)]
    height = rows_height(min(MOST_ROWS, max(len(study.importance), len(study.effects))))
    if len(study.importance):
        figures += [importance(study.importance, source, height)]
    if len(study.effects):
        figures += [effects(study.effects, study.metric, source, height)]
    if len(study.curves):
        figures += [training(study.curves, "loss", "Training loss", source)]
        figures += [training(study.curves, "score", f"Inner validation {LABELS[study.metric]}", source)]
    if len(study.pareto):
        figures += [pareto(study, cost, source) for cost in study.costs]
    return figures
