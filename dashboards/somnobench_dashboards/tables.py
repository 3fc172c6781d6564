"""The tables of results: which columns each shows, and what must be said beside it."""

from collections.abc import Sequence

import pandas as pd

from somnobench_dashboards import caveats, verdicts, wording
from somnobench_dashboards.export import Column, Table, number, to_csv
from somnobench_dashboards.wording import (
    COSTS,
    LABELS,
    STAGES,
    Row,
    capital,
    count,
    score,
    signed,
    span,
)

_COLUMNS_WHEN_EMPTY = [
    "rank",
    "run_id",
    "study",
    "model",
    "variant",
    "split",
    "macro_f1",
    "kappa",
    "accuracy",
    "macro_f1_ci",
    "dataset",
    "simulated",
    "benchmark",
]
_NOTHING = "No run is complete yet.\n"


def benchmarks(board: pd.DataFrame) -> dict[str, pd.DataFrame]:
    return dict(iter(board.groupby("benchmark", sort=False))) if len(board) else {}


def _name_columns(rows: Sequence[Row]) -> list[Column]:
    columns = []
    if len({row["study"] for row in rows}) > 1:
        columns.append(Column("Study", "study"))
    columns.append(Column("Model", "model"))
    if any(map(wording.has_own_size, rows)):
        columns.append(Column("Size", "size"))
    columns.append(Column("Variant", "variant"))
    if any(map(wording.marks, rows)):
        columns.append(Column("Note", "note"))
    return columns


def _score_columns(metric: str, several_seeds: bool, by_stage: bool) -> list[Column]:
    columns = [
        number(capital(LABELS[metric]), metric, score),
        Column("95% CI", f"{metric}_ci", span, "interval"),
    ]
    if several_seeds:
        columns.append(number("Seed SD", "seed_sd", score))
    columns += [number(capital(LABELS[name]), name, score) for name in LABELS if name != metric]
    if by_stage:
        columns += [number(stage, f"f1_{stage}", lambda f1: score(f1, ".2f")) for stage in STAGES]
    return columns


def leaderboard_table(runs: pd.DataFrame, by_stage: bool = True) -> Table:
    """Of one benchmark."""
    rows = runs.to_dict("records")
    first = rows[0]
    ranks = {row["rank"]: verdicts.marked_rank(row) for row in rows}
    columns = [
        number("#", "rank", lambda rank: ranks[rank]),
        *_name_columns(rows),
        *_score_columns(first["metric"], runs["seeds"].max() > 1, by_stage),
        number("Params", "parameters", count),
        number("Ops", "operations", count, in_print=False),
        number("ms", "latency_ms", lambda value: count(float(f"{value:.2g}")), in_print=False),
        number("Training", "seconds", wording.duration, in_print=False),
        Column("Run", "run_id", lambda run: run[:8], "run", in_print=False),
    ]
    notes = ["W to REM are each stage's F1."] if by_stage else []
    if not first["too_few_subjects"]:
        notes.append("Intervals are over subjects.")
    return Table(
        title=wording.board_description(rows),
        provenance=wording.provenance_of(first),
        frame=runs.assign(note=[wording.marks(row) for row in rows]),
        columns=columns,
        notes=notes + verdicts.rank_legend(rows) + caveats.of_board(rows),
    )


def export_leaderboard(table: pd.DataFrame, form: str) -> str:
    """The leaderboard as "csv", or as "latex" or "markdown" with a table for each benchmark."""
    if form == "csv":
        return to_csv(table if len(table) else pd.DataFrame(columns=_COLUMNS_WHEN_EMPTY))
    boards = [leaderboard_table(runs) for runs in benchmarks(table).values()]
    if form == "latex":
        return "\n".join(board.latex() for board in boards) or f"% {_NOTHING}"
    return "\n".join(board.markdown() for board in boards) or _NOTHING


def published_table(scores: pd.DataFrame) -> Table:
    """Of one public dataset."""
    frame = scores.drop(columns=["f1", "confusion"]).assign(
        channels=scores["channels"].fillna(wording.MISSING),
        caveats=scores["caveats"].str.join("; "),
        measured=False,
    )
    columns = [
        Column("Model", "model"),
        Column("Channels", "channels", in_print=False),
        *(number(capital(label), name, score) for name, label in LABELS.items()),
        Column("Caveats", "caveats"),
        Column("Source", "source"),
    ]
    title = "as their papers report them, on other splits, and not ranked with ours"
    provenance = f"Published scores on {scores['dataset'].iloc[0]} (not measured here)"
    return Table(title, provenance, frame, columns)


def differences_table(frame: pd.DataFrame, provenance: str) -> Table:
    rows = frame.to_dict("records")
    first = rows[0]
    label = LABELS[first["metric"]]
    columns = [
        Column("Variant", "variant"),
        number(capital(label), "score", score),
        number("Difference", "difference", signed),
        number("95% CI", "ci", lambda ends: span(ends, "+.3f")),
        number("p", "p_value", wording.p_value),
        Column("Verdict", "standing"),
    ]
    if any(row["to_settle"] for row in rows):
        subjects = first["subjects"]
        columns.append(Column("To settle", "to_settle", lambda s: verdicts.effort(s, subjects)))
    title = f"difference in {label} from {first['baseline']} ({score(first['baseline_score'])})"
    shown = frame.assign(standing=[verdicts.of_difference(row).label for row in rows])
    return Table(title, provenance, shown, columns, caveats.of_differences(rows), exported=frame)


def pareto_table(front: pd.DataFrame, metric: str, provenance: str) -> Table:
    columns = [
        Column("Trial", "entry"),
        Column("Model", "model"),
        number(capital(LABELS[metric]), "score", score),
        *(number(label, name, count) for name, label in COSTS.items()),
        Column("Settings", "params", in_print=False),
    ]
    frame = front.assign(params=front["params"].map(wording.settings))
    return Table("the Pareto front", provenance, frame, columns)


def learning_table(curve: pd.DataFrame, provenance: str) -> Table:
    columns = [
        Column("Model", "model"),
        Column("Variant", "variant"),
        number("Training subjects", "train_subjects", str),
        number(capital(LABELS[curve["metric"].iloc[0]]), "score", score),
        number("95% CI", "ci", span),
    ]
    frame = curve.sort_values(["model", "variant", "train_subjects"])
    return Table("learning curve", provenance, frame, columns)


def audit_table(audit: pd.DataFrame, provenance: str) -> Table:
    columns = [Column("Model", "model"), Column("Variant", "variant")]
    if audit["train_subjects"].notna().any():
        columns.append(number("Training subjects", "train_subjects", str))
    columns += [
        number(capital(LABELS[audit["metric"].iloc[0]]), "score", score),
        number("Gain if picked on test subjects", "inflation", signed),
    ]
    return Table("selection audit", provenance, audit, columns, [caveats.AUDIT])


def failures_table(failures: pd.DataFrame, study: str) -> Table:
    columns = [Column("Trial", "entry"), Column("Model", "model"), Column("Cause", "error")]
    return Table(wording.plural(len(failures), "failed trial"), f"Study {study}", failures, columns)
