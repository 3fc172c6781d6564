"""Figures that are stored with complete runs and with studies, written as SVG text to be quick."""

from collections.abc import Iterable, Sequence
from html import escape
from textwrap import wrap
from typing import NamedTuple

import numpy as np

from somnobench_dashboards.palette import BLUE, GRID, INK, MUTED, shade
from somnobench_dashboards.wording import STAGES, printable, score

_MOST_NAMED = 40  # subjects; more names than this would overlap
_LONGEST_NAME = 36
_NOTE_LETTERS = 100  # in a line


class Interval(NamedTuple):
    """The ends may be NaN."""

    name: str
    value: float
    low: float
    high: float


def _text(
    x: float, y: float, text: str, anchor: str = "middle", fill: str = INK, more: str = ""
) -> str:
    place = f'x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}"'
    return f'<text {place} fill="{fill}" {more}>{escape(printable(text))}</text>'


def _svg(height: int, title: str, provenance: str, parts: Iterable[str]) -> bytes:
    size = f'width="640" height="{height}" viewBox="0 0 640 {height}"'
    font = 'font-family="Inter, Helvetica, Arial, sans-serif" font-size="13"'
    lines = [
        f'<svg xmlns="http://www.w3.org/2000/svg" {size} {font}>',
        '<rect width="100%" height="100%" fill="white"/>',
        _text(20, 28, title, "start", more='font-size="16" font-weight="600"'),
        _text(20, 48, provenance, "start", MUTED),
        *parts,
        "</svg>",
    ]
    return "\n".join(lines).encode()


def confusion_svg(matrix: np.ndarray, provenance: str) -> bytes:
    """Rows are the scored stages, and columns the predicted ones."""
    left, top, width, height = 130, 105, 90, 62
    shares = matrix / np.maximum(matrix.sum(1, keepdims=True), 1)
    parts = [
        _text(left + 2.5 * width, top - 30, "Predicted", fill=MUTED),
        _text(20, top + 160, "Scored", "start", MUTED),
    ]
    for index, stage in enumerate(STAGES):
        parts.append(_text(left + (index + 0.5) * width, top - 9, stage))
        parts.append(_text(left - 10, top + (index + 0.5) * height + 5, stage, "end"))
    for (row, column), share in np.ndenumerate(shares):
        x, y = left + column * width, top + row * height
        fill, ink = shade(share)
        box = f'x="{x}" y="{y}" width="{width}" height="{height}"'
        percent = f"{share:.0%}" if matrix[row].any() else ""
        epochs = f"{matrix[row, column]:,.0f}"
        parts += [
            f'<rect {box} fill="{fill}" stroke="white" stroke-width="2"/>',
            _text(x + width / 2, y + 29, percent, fill=ink, more='font-size="16"'),
            _text(x + width / 2, y + 46, epochs, fill=ink, more='font-size="11"'),
        ]
    return _svg(435, "Confusion matrix: share of each scored stage, and epochs", provenance, parts)


def subjects_svg(subjects: Sequence[str], scores: np.ndarray, label: str, provenance: str) -> bytes:
    """From the worst subject to the best."""
    lowest = min(0, np.floor(scores.min() * 5) / 5)
    step = 560 / len(scores)
    radius = np.clip(step, 2, 5)

    def level(value: float) -> float:
        return 310 - 240 * (value - lowest) / (1 - lowest)

    parts = []
    for tick in np.arange(round(lowest * 5), 6) / 5:
        parts.append(f'<path d="M60 {level(tick):.0f}H620" stroke="{GRID}"/>')
        parts.append(_text(52, level(tick) + 4, score(tick, ".1f"), "end", MUTED))
    for place, index in enumerate(scores.argsort()):
        x, y = 60 + (place + 0.5) * step, level(scores[index])
        parts.append(f'<circle cx="{x:.1f}" cy="{y:.1f}" r="{radius:.0f}" fill="{BLUE}"/>')
        if len(scores) <= _MOST_NAMED:
            slanted = f'font-size="11" transform="rotate(-60 {x:.0f} 324)"'
            parts.append(_text(x, 324, subjects[index], "end", MUTED, slanted))
    return _svg(400, f"{label} of each subject", provenance, parts)


def _ticks(low: float, high: float) -> np.ndarray:
    """A few round numbers that reach past both ends."""
    rough = max(high - low, 0.01) / 4
    unit = 10 ** np.floor(np.log10(rough))
    step = next(unit * factor for factor in (1, 2, 5, 10) if unit * factor >= rough)
    first = np.floor(low / step)
    last = max(np.ceil(high / step), first + 1)
    return np.arange(first, last + 1) * step


def intervals_svg(
    rows: Sequence[Interval], title: str, provenance: str, zero: bool, notes: Sequence[str] = ()
) -> bytes:
    """A forest plot. `zero` marks the line of no difference."""
    ends = [end for row in rows for end in (row.value, row.low, row.high)]
    if zero:
        ends.append(0)
    ticks = _ticks(np.nanmin(ends), np.nanmax(ends))
    left, right, top, spacing = 270, 610, 66, 24
    bottom = top + spacing * len(rows)

    def place(value: float) -> float:
        return left + (right - left) * (value - ticks[0]) / (ticks[-1] - ticks[0])

    parts = []
    for tick in ticks:
        colour = MUTED if zero and tick == 0 else GRID
        parts.append(f'<path d="M{place(tick):.1f} {top}V{bottom}" stroke="{colour}"/>')
        parts.append(_text(place(tick), bottom + 18, score(tick, "z.3g"), fill=MUTED))
    for index, row in enumerate(rows):
        y = top + spacing * (index + 0.5)
        name = row.name if len(row.name) <= _LONGEST_NAME else f"…{row.name[1 - _LONGEST_NAME :]}"
        parts.append(_text(left - 12, y + 4, name, "end"))
        if not np.isnan(row.low):
            line = f"M{place(row.low):.1f} {y}H{place(row.high):.1f}"
            parts.append(f'<path d="{line}" stroke="{BLUE}" stroke-width="2"/>')
        parts.append(f'<circle cx="{place(row.value):.1f}" cy="{y}" r="4" fill="{BLUE}"/>')
    lines = wrap(" ".join(notes), _NOTE_LETTERS)
    for index, line in enumerate(lines):
        parts.append(_text(20, bottom + 44 + 15 * index, line, "start", MUTED, 'font-size="11"'))
    return _svg(bottom + 38 + 15 * len(lines), title, provenance, parts)
