"""A table, and its forms as CSV, LaTeX and Markdown. In each, a name stays plain text."""

import csv
import json
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple

import pandas as pd

from somnobench_dashboards.latex import Cells, latex_table
from somnobench_dashboards.wording import printable


class Column(NamedTuple):
    heading: str
    key: str
    show: Callable[[Any], str] = printable
    kind: Literal["text", "number", "interval", "run"] = "text"
    in_print: bool = True  # a sheet of paper is narrower than a screen


def number(heading: str, key: str, show: Callable[[Any], str], in_print: bool = True) -> Column:
    return Column(heading, key, show, "number", in_print)


def markdown_text(text: str) -> str:
    return re.sub(r"[\\`*_\[\]<>|~&$#]", r"\\\g<0>", printable(text))


def _spreadsheet_text(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    text = printable(value)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def _flat_columns(frame: pd.DataFrame) -> dict[str, list[object]]:
    """With a column for each end of an interval, and for each part of `to_settle`."""
    columns: dict[str, list[object]] = {}
    for name in map(str, frame.columns):
        cells = frame[name]
        if name == "ci" or name.endswith("_ci"):
            columns[f"{name}_low"] = [low for low, _ in cells]
            columns[f"{name}_high"] = [high for _, high in cells]
        elif name == "to_settle":
            for part in ("gap", "seeds", "subjects"):
                columns[f"{name}_{part}"] = [cell[part] if cell else None for cell in cells]
        elif name == "settings":
            columns[name] = [json.dumps(cell) if cell else "" for cell in cells]
        else:
            columns[name] = [_spreadsheet_text(cell) for cell in cells]
    return columns


def to_csv(frame: pd.DataFrame) -> str:
    """Unrounded. Text that a spreadsheet would run gets an apostrophe first."""
    columns = _flat_columns(frame)
    texts = (cell for cells in columns.values() for cell in cells if isinstance(cell, str))
    # Unquoted, a semicolon in a name would begin a new cell wherever that is the list separator.
    quoting = csv.QUOTE_NONNUMERIC if any(";" in text for text in texts) else csv.QUOTE_MINIMAL
    return pd.DataFrame(columns).to_csv(index=False, lineterminator="\n", quoting=quoting)


@dataclass(frozen=True)
class Table:
    """CSV holds all of `frame`, or of `exported`; the other forms show `columns`."""

    title: str
    provenance: str
    frame: pd.DataFrame
    columns: Sequence[Column]
    notes: Sequence[str] = ()
    exported: pd.DataFrame | None = None

    @cached_property
    def rows(self) -> list[dict[str, Any]]:
        return self.frame.to_dict("records")

    def csv(self) -> str:
        return to_csv(self.frame if self.exported is None else self.exported)

    def latex(self) -> str:
        columns = [
            Cells(
                each.heading, [each.show(row[each.key]) for row in self.rows], each.kind == "text"
            )
            for each in self.columns
            if each.in_print
        ]
        return latex_table(" ".join([f"{self.provenance}: {self.title}.", *self.notes]), columns)

    def markdown(self) -> str:
        lines = [
            [markdown_text(column.heading) for column in self.columns],
            ["---" if column.kind == "text" else "--:" for column in self.columns],
        ]
        for row in self.rows:
            lines.append([markdown_text(column.show(row[column.key])) for column in self.columns])
        grid = "\n".join(f"| {' | '.join(cells)} |" for cells in lines)
        heading = f"**{markdown_text(f'{self.provenance}: {self.title}')}**"
        return "\n\n".join([heading, grid, *map(markdown_text, self.notes)]) + "\n"
