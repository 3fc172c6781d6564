"""Results as text for a terminal."""

import json
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

from somnobench.cli.output import print_table, say, say_dropped
from somnobench_dashboards import caveats, verdicts, wording
from somnobench_dashboards.wording import Row, count

if TYPE_CHECKING:
    import pandas as pd

    from somnobench.results.insights import Insights

LABELS = wording.LABELS | {"macro_gmean": "G-mean"}
_TUNED = "! was tuned on subjects that it is tested on here, which flatters it."
_MOST_VARIED = 10  # trials whose settings are listed
_SIMULATED = " (SIMULATED data)"

Cells = dict[str, object]  # one row of a table, by heading


def number(value: float | None, style: str = ".3f") -> str:
    return "-" if value is None or math.isnan(value) else format(value, style)


def span(ends: Sequence[float | None], style: str = ".3f") -> str:
    low, high = (number(end, style) for end in ends)
    return "-" if low == "-" else f"{low} to {high}"


def typed(value: object) -> str:
    """A setting's value as `--set` takes it."""
    if isinstance(value, float):
        return f"{value:.3g}"
    return value if isinstance(value, str) else json.dumps(value)


def _print_cells(
    rows: Sequence[Cells],
    title: str,
    optional: Sequence[str] = (),
    drop: Sequence[str] = (),
    elsewhere: str | None = "`somnobench report`",
) -> list[str]:
    """An optional column is left out if all its cells are empty."""
    headings = [name for name in rows[0] if name not in optional or any(row[name] for row in rows)]
    cells = [[row[name] for name in headings] for row in rows]
    return print_table(headings, cells, f"\n{title}", drop, elsewhere)


def _names(row: Row) -> Cells:
    return {
        "model": f"{row['model']} {row['size']}" if wording.has_own_size(row) else row["model"],
        "variant": f"{row['variant']} !" if row["tuned_on_test"] else row["variant"],
    }


def _leaderboard_cells(row: Row, several_studies: bool) -> Cells:
    metric = row["metric"]
    others = [name for name in wording.LABELS if name != metric]
    return {
        "#": verdicts.marked_rank(row),
        "run": row["run_id"][:8],
        "study": row["study"] if several_studies else "",
        **_names(row),
        "note": wording.marks(row),
        LABELS[metric]: number(row[metric]),
        "95% CI": span(row[f"{metric}_ci"], ".2f"),
        "seed SD": number(row["seed_sd"]) if row["seeds"] > 1 else "",
        **{LABELS[name]: number(row[name]) for name in others},
        "params": count(row["parameters"]),
    }


def _rows(table: "pd.DataFrame") -> list[Row]:
    """What `to_dict("records")` gives, in a third of the time."""
    names = list(table.columns)
    columns = [table[name].tolist() for name in names]
    return [dict(zip(names, cells, strict=True)) for cells in zip(*columns, strict=True)]


def _print_varied(trials: Sequence[Row]) -> None:
    """The settings of a search's best trial, and those in which each other departs from it."""
    if len({row["study"] for row in trials}) != 1 or len(trials) < 2:
        return
    best = trials[0]["settings"]
    cells: list[Cells] = []
    for row in trials:
        own = row["settings"].items()
        differing = [(key, value) for key, value in own if not cells or best.get(key, ...) != value]
        words = [f"{key}={typed(value)}" for key, value in differing]
        cells.append({"trial": row["entry"], "settings": " ".join(words)})
    _print_cells(cells, "Settings: all that were searched of the best, and where the others differ")
    say()


def print_leaderboard(table: "pd.DataFrame") -> None:
    several_studies = table["study"].nunique() > 1
    dropped = []
    for key, group in table.groupby("benchmark", sort=False):
        rows = _rows(group)
        first = rows[0]
        data = first["dataset"] + (_SIMULATED if first["simulated"] else "")
        title = f"{first['split'].capitalize()} scores on {data}: {wording.board_description(rows)}"
        cells = [_leaderboard_cells(row, several_studies) for row in rows]
        others = [label for name, label in wording.LABELS.items() if name != first["metric"]]
        dropped += _print_cells(
            cells,
            f"{title} [benchmark {key}]",
            optional=["study", "note", "seed SD"],
            drop=["params", *reversed(others), "seed SD", "study"],
            elsewhere=None,
        )
        _print_varied([row for row in rows if row["settings"]][:_MOST_VARIED])
        for note in verdicts.rank_legend(rows) + caveats.of_board(rows):
            say(note)
    say_dropped(list(dict.fromkeys(dropped)), "`somnobench leaderboard --json`")


def print_published(scores: "pd.DataFrame") -> None:
    """Of one public dataset. Caveats are footnotes, which no lack of room can drop."""
    rows = scores.to_dict("records")
    footnotes = list(dict.fromkeys(caveat for row in rows for caveat in row["caveats"]))
    cells: list[Cells] = [
        {
            "model": row["model"],
            **{label: number(row[name]) for name, label in wording.LABELS.items()},
            "caveats": " ".join(f"[{footnotes.index(each) + 1}]" for each in row["caveats"]),
            "source": row["source"].partition(",")[0],
        }
        for row in rows
    ]
    apart = "not measured here, on other splits, and not ranked with the above"
    _print_cells(cells, f"Published for {scores['dataset'].iloc[0]}: {apart}")
    for mark, caveat in enumerate(footnotes, 1):
        say(f"[{mark}] {caveat}")


def print_differences(table: "pd.DataFrame") -> None:
    rows = table.to_dict("records")
    if not rows:
        return
    cells: list[Cells] = [
        {
            "variant": row["variant"],
            "score": number(row["score"]),
            "difference": number(row["difference"], "+.3f"),
            "95% CI": span(row["ci"], "+.3f"),
            "p": "-" if math.isnan(row["p_value"]) else wording.p_value(row["p_value"]),
            "verdict": verdicts.of_difference(row).label,
            "to settle": verdicts.effort(row["to_settle"], row["subjects"]),
        }
        for row in rows
    ]
    first = rows[0]
    kind = f"{first['split']}, SIMULATED data" if first["simulated"] else first["split"]
    baseline = f"{first['baseline']} ({first['baseline_score']:.3f}; {kind})"
    title = f"{LABELS[first['metric']]} against {baseline}"
    dropped = _print_cells(cells, title, optional=["to settle"], drop=["to settle", "score"])
    for note in caveats.of_differences(rows):
        if note != verdicts.TO_SETTLE or "to settle" not in dropped:
            say(note)


def print_pareto(front: "pd.DataFrame", mark: str) -> None:
    cells: list[Cells] = [
        {
            "trial": row.entry,
            "validation": number(row.score),
            "params": count(row.parameters),
            "operations": count(row.operations),
            "ms per epoch": number(row.latency_ms),
        }
        for row in front.itertuples()
    ]
    _print_cells(cells, f"Pareto front{mark}")


def _print_importance(found: "Insights", mark: str) -> None:
    cells: list[Cells] = []
    for setting, share in found.importance.itertuples(index=False):
        choices = found.effects[found.effects["setting"] == setting]
        effects = [f"{row.value} {row.effect:+.3f} ({row.trials})" for row in choices.itertuples()]
        if share >= 0.005 or effects:
            cells.append(
                {
                    "setting": setting,
                    "importance": number(share, ".2f"),
                    "effect of each choice (trials)": ", ".join(effects),
                }
            )
    _print_cells(cells, f"What mattered on validation subjects{mark}")
    say(caveats.OBSERVATIONAL)


def _print_learning_curve(curve: "pd.DataFrame", mark: str) -> None:
    points = curve.sort_values(["model", "size", "variant", "train_subjects"]).to_dict("records")
    cells = [
        {
            **_names(point),
            "training subjects": point["train_subjects"],
            "test score": number(point["score"]),
            "95% CI": span(point["ci"]),
        }
        for point in points
    ]
    _print_cells(cells, f"Learning curve{mark}")
    if curve["tuned_on_test"].any():
        say(_TUNED)


def _print_audit(audit: "pd.DataFrame", mark: str) -> None:
    cells = [
        {
            **_names(row),
            "training subjects": row["train_subjects"],
            "honest score": number(row["score"]),
            "if picked on test subjects": number(row["inflation"], "+.3f"),
        }
        for row in audit.to_dict("records")
    ]
    _print_cells(cells, f"Selection audit{mark}", optional=["training subjects"])
    say(caveats.AUDIT)


def print_insights(found: "Insights", pareto: bool, simulated: bool) -> None:
    mark = _SIMULATED if simulated else ""
    if pareto and len(found.pareto):
        print_pareto(found.pareto, mark)
    if len(found.importance):
        _print_importance(found, mark)
    elif found.importance_withheld:
        say(f"\n{found.importance_withheld}")
    if len(found.learning_curve):
        _print_learning_curve(found.learning_curve, mark)
    if len(found.audit):
        _print_audit(found.audit, mark)
