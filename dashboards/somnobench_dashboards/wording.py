"""How scores and runs are put into words, alike in the terminal, pages, figures and exports."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

Row = Mapping[str, Any]
STAGES = ("W", "N1", "N2", "N3", "REM")
LABELS = {"macro_f1": "macro-F1", "kappa": "kappa", "accuracy": "accuracy"}
COSTS = {
    "parameters": "Parameters",
    "operations": "Operations per epoch",
    "latency_ms": "CPU ms per epoch",
}
MISSING = "n/a"


def printable(text: object) -> str:
    """One line. Line breaks and control characters in a name would break a table or an SVG."""
    return "".join(c if c.isprintable() else " " for c in str(text))


def capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def plural(number: int, noun: str) -> str:
    if number == 1:
        return f"1 {noun}"
    if noun.endswith("y") and noun[-2] not in "aeou":
        return f"{number:,} {noun[:-1]}ies"
    return f"{number:,} {noun}{'es' if noun.endswith('ss') else 's'}"


def listing(items: Sequence[str], most: int = 6) -> str:
    if len(items) > most:
        items = [*items[: most - 1], f"{len(items) - most + 1:,} more"]
    if len(items) < 2:
        return "".join(items)
    return f"{', '.join(items[:-1])} and {items[-1]}"


def score(value: float | None, style: str = "z.3f") -> str:
    return MISSING if value is None or math.isnan(value) else format(value, style)


def signed(value: float) -> str:
    return score(value, "+.3f")


def span(ends: Sequence[float], style: str = ".3f") -> str:
    low, high = ends
    return MISSING if math.isnan(low) else f"{low:{style}} to {high:{style}}"


def p_value(value: float) -> str:
    return "<0.001" if value < 0.001 else score(value)


def count(value: float) -> str:
    rounded = float(f"{value:.3g}")
    for size, unit in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if rounded >= size:
            return f"{rounded / size:g}{unit}"
    return score(rounded, "g")


def duration(seconds: float) -> str:
    for size, unit in ((3600, "h"), (60, "min")):
        if seconds >= size:
            return f"{seconds / size:.1f} {unit}"
    return f"{seconds:.1f} s"


def rough_duration(seconds: float) -> str:
    """For a forecast."""
    if seconds < 90:
        return f"{seconds:.0f} s"
    if seconds < 90 * 60:
        return f"{seconds / 60:.0f} min"
    return f"{seconds / 3600:.1f} h"


def settings(values: Row) -> str:
    """A sampled setting's name begins with the choices that led to it, which are listed anyway."""
    pairs = []
    for name, value in values.items():
        shown = f"{value:.3g}" if isinstance(value, float) else value
        pairs.append(f"{name.rpartition('/')[2]}={shown}")
    return ", ".join(pairs)


def has_own_size(row: Row) -> bool:
    """A smaller preset is named, so that its score is not taken for that of the published size."""
    return row["size"] not in ("", "published")


def model_name(row: Row) -> str:
    return f"{row['model']} ({row['size']})" if has_own_size(row) else row["model"]


def run_name(row: Row) -> str:
    if row["variant"] == "full":
        return model_name(row)
    if row["model"] == "ensemble":
        return row["variant"]
    return f"{model_name(row)} {row['variant']}"


def run_names(rows: Sequence[Row]) -> list[str]:
    """As short as tells them apart.

    "full" shows only beside other variants, and the study only beside a namesake.
    """
    models = Counter(map(model_name, rows))
    names = [
        f"{model_name(row)} {row['variant']}" if models[model_name(row)] > 1 else run_name(row)
        for row in rows
    ]
    uses = Counter(names)
    return [
        f"{name} [{row['study']}]" if uses[name] > 1 else name
        for name, row in zip(names, rows, strict=True)
    ]


def marks(row: Row) -> str:
    """What sets a leaderboard row apart from a plain recipe's, if its variant does not say it."""
    found = []
    if row["role"] == "floor":
        found.append("floor")
    if row["role"] == "ensemble":
        found.append(f"ensemble of {row['members']}")
    if row["role"] == "external":
        found.append("made elsewhere")
    if row.get("pretrained"):
        found.append("pretrained")
    if row["protocol"] == "nested":
        found.append("nested")
    if row["outdated"]:
        found.append("outdated")
    return ", ".join(mark for mark in found if mark != row["variant"])


def board_description(rows: Sequence[Row]) -> str:
    """Where a nested search is ranked with plain runs, it is their protocol that all share."""
    plain = (row for row in rows if row["protocol"] != "nested")
    return next(plain, rows[0])["description"]


def provenance(split: str, dataset: str, simulated: bool, protocol: str = "") -> str:
    """What every table and figure says of its scores."""
    dataset = f"a transfer from {dataset}" if protocol == "transfer" else dataset
    return f"{capital(split)} scores on {dataset} ({'SIMULATED' if simulated else 'real'} data)"


def provenance_of(row: Row) -> str:
    return provenance(row["split"], row["dataset"], row["simulated"], row["protocol"])


def only_stages(scores: Row) -> str:
    """Those that the scored subjects have, if they lack any; or else nothing."""
    present = [stage for stage in STAGES if not math.isnan(scores[f"f1_{stage}"])]
    return listing(present) if len(present) < len(STAGES) else ""


def absent_stages(scores: Row) -> str:
    """The caveat for scores whose subjects lack a stage, or nothing."""
    absent = " or ".join(stage for stage in STAGES if math.isnan(scores[f"f1_{stage}"]))
    if not absent:
        return ""
    return f"The scored subjects have no epoch of {absent}, so macro-F1 averages the other stages."
