"""A figure as the plain data that Plotly draws. Plotly's Python classes would only be slower."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from html import escape
from textwrap import wrap
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from somnobench_dashboards.palette import GREY, GRID, INK, MUTED, SERIES
from somnobench_dashboards.plain import plain
from somnobench_dashboards.wording import printable

Spec = dict[str, Any]
ZERO_LINE = {"zeroline": True, "zerolinecolor": INK, "zerolinewidth": 1}
_NOTE_LETTERS = 110  # in a line of an exported figure
_AXIS = {
    "gridcolor": GRID,
    "linecolor": GREY,
    "zeroline": False,
    "automargin": True,
    "tickfont": {"color": MUTED},
    "title": {"font": {"size": 12, "color": MUTED}, "standoff": 10},
}
TEMPLATE = {
    "layout": {
        "font": {
            "family": "Inter, system-ui, Helvetica, Arial, sans-serif",
            "size": 12,
            "color": INK,
        },
        "margin": {"l": 10, "r": 14, "t": 10, "b": 10},
        "xaxis": _AXIS,
        "yaxis": _AXIS,
        "legend": {"orientation": "h", "x": 0, "y": 1.01, "yanchor": "bottom"},
        "hovermode": "closest",
        "hoverlabel": {"bgcolor": "white", "bordercolor": GREY, "font": {"color": INK}},
    }
}


@dataclass(frozen=True)
class Figure:
    title: str
    provenance: str
    data: Sequence[Spec]
    layout: Spec
    height: int = 320
    note: str = ""
    wide: bool = False
    caveats: Sequence[str] = ()  # that the page gives elsewhere

    def spec(self) -> Spec:
        """With a heading and notes for an exported copy, which leaves the page's caption behind."""
        subtitle = f'<span style="font-size:12px">{label(self.provenance)}</span>'
        heading = f"<b>{label(self.title)}</b><br>{subtitle}"
        layout = self.layout | {"height": self.height}
        notes = [label(line) for line in wrap(" ".join([self.note, *self.caveats]), _NOTE_LETTERS)]
        spec = {"data": self.data, "layout": layout, "heading": heading, "notes": notes}
        return plain(spec, digits=6)


def label(text: object, most: int = 200) -> str:
    """Text in which Plotly finds no tags, entities or $maths$.

    A long name loses its middle, since the ends tell names apart.
    """
    text = printable(text)
    if len(text) > most:
        text = f"{text[: most // 2]}…{text[-(most // 2) :]}"
    return escape(text, quote=False).replace("$", "&#36;")


def scatter(
    x: ArrayLike,
    y: ArrayLike,
    hover: Iterable[str] = (),
    name: str = "",
    mode: str = "markers",
    **more: object,
) -> Spec:
    texts = [label(text) for text in hover]
    return {
        "type": "scatter",
        "x": x,
        "y": y,
        "mode": mode,
        "hovertext": texts,
        "hoverinfo": "text" if texts else "skip",
        "name": label(name, 44),
        "showlegend": bool(name),
        **more,
    }


def whiskers(
    values: ArrayLike, ends: Iterable[Sequence[float]], colour: str, thickness: float = 2
) -> Spec:
    middle = np.asarray(values)
    low, high = np.array(list(ends), float).reshape(-1, 2).T
    return {
        "type": "data",
        "array": high - middle,
        "arrayminus": middle - low,
        "color": colour,
        "thickness": thickness,
        "width": 0,
    }


def axis(title: str, **more: object) -> Spec:
    return {"title": {"text": label(title)}, **more}


def named_rows(names: Sequence[str], **more: object) -> Spec:
    """Rows 0, 1, ... from the top. Categories would merge equal names, and take some for dates."""
    return {
        "tickvals": list(range(len(names))),
        "ticktext": [label(name, 40) for name in names],
        "range": [len(names) - 0.5, -0.5],
        "showgrid": False,
        "fixedrange": True,
        "tickfont": {"color": INK},
        "ticklabelstandoff": 8,
        **more,
    }


def rows_height(rows: int) -> int:
    return max(170, 90 + 26 * rows)


def series(index: int) -> Spec:
    """Told apart by their marker and their dashes as well as by colour."""
    colour = SERIES[index % len(SERIES)]
    symbol = ("circle", "square", "diamond", "triangle-up", "x")[index % 5]
    dash = ("solid", "dash", "dot")[index // len(SERIES) % 3]
    return {
        "line": {"color": colour, "dash": dash, "width": 2},
        "marker": {"color": colour, "symbol": symbol, "size": 7},
    }
