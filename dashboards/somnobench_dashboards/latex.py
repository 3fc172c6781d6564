"""A table for a paper. It fits the text of a plain `article`, and one of two columns if it can.

Long text wraps, and columns that still find no room go on in a further block below.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

from somnobench_dashboards.wording import printable

# In points, for \footnotesize at 10 pt.
TEXT_WIDTH = 340
COLUMN_WIDTH = 225
_GAP = 6
_WIDEST_TEXT = 85
_WIDEST_HEADING = 45  # of numbers
_LETTER_WIDTHS = {" .,:;!'|()[]ijlft-": 3.1, "mw%+=<>~&#@MW": 8.2}
_CAPITAL, _OTHER = 6.7, 4.4

_ESCAPES = {
    **{c: f"\\{c}" for c in "&%$#_{}"},
    **{c: f"{{{c}}}" for c in "[]*"},  # `\\` would take [ and * as its own
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "|": r"\textbar{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
}


class Cells(NamedTuple):
    """One column, as plain text."""

    heading: str
    texts: Sequence[str]
    is_text: bool

    def _needed(self, text: str) -> float:
        return _width(text if self.is_text else text.replace("-", "+"))

    @property
    def wraps(self) -> bool:
        return self.is_text and max(map(_width, [self.heading, *self.texts])) > _WIDEST_TEXT

    @property
    def heading_lines(self) -> list[str]:
        is_long = not self.is_text and _width(self.heading) > _WIDEST_HEADING
        words = self.heading.split()
        half = (len(words) + 1) // 2
        lines = [" ".join(words[:half]), " ".join(words[half:])] if is_long else [self.heading]
        return [line for line in lines if line] or [""]

    @property
    def width(self) -> float:
        widest = max([*map(_width, self.heading_lines), *map(self._needed, self.texts)])
        return _GAP + (_WIDEST_TEXT if self.wraps else widest)

    @property
    def alignment(self) -> str:
        return f"p{{{_WIDEST_TEXT}pt}}" if self.wraps else "l" if self.is_text else "r"

    def lines(self) -> list[str]:
        """The heading, and then each cell."""
        heading = r"\\".join(map(latex_text, self.heading_lines))
        if len(self.heading_lines) > 1:
            heading = rf"\shortstack[r]{{{heading}}}"
        if self.wraps:
            return [
                heading,
                *(
                    rf"\parbox[t]{{\linewidth}}{{\raggedright {_breakable(text)}\strut}}"
                    for text in self.texts
                ),
            ]
        cells = map(latex_text, self.texts)
        return [heading, *(cell if self.is_text else cell.replace("-", "$-$") for cell in cells)]


def latex_text(text: str) -> str:
    return re.sub("-(?=-)", "-{}", "".join(_ESCAPES.get(c, c) for c in printable(text)))


def _width(text: str) -> float:
    def of(letter: str) -> float:
        usual = _CAPITAL if letter.isupper() else _OTHER
        return next((width for kind, width in _LETTER_WIDTHS.items() if letter in kind), usual)

    return sum(map(of, text))


def _breakable(text: str) -> str:
    """A long name may break before a capital, and otherwise after every few letters."""
    words = []
    for word in text.split(" "):
        parts = re.findall(".[^A-Z]{0,9}", word) if _width(word) > _WIDEST_TEXT else [word]
        words.append(r"\allowbreak{}".join(map(latex_text, parts)))
    return " ".join(words)


def _total(columns: Sequence[Cells]) -> float:
    return sum(column.width for column in columns)


def _blocks(columns: Sequence[Cells]) -> list[list[Cells]]:
    """Each begins with the columns that name the rows."""
    naming = list(columns[: 1 if columns[0].is_text else 2])
    blocks = [list(naming)]
    for column in columns[len(naming) :]:
        if _total([*blocks[-1], column]) > TEXT_WIDTH:
            blocks.append(list(naming))
        blocks[-1].append(column)
    return blocks


def _tabular(columns: Sequence[Cells]) -> list[str]:
    head, *rows = (
        " & ".join(cells) + r" \\" for cells in zip(*map(Cells.lines, columns), strict=True)
    )
    begin = rf"\begin{{tabular}}{{{''.join(column.alignment for column in columns)}}}"
    return [begin, r"\toprule", head, r"\midrule", *rows, r"\bottomrule", r"\end{tabular}"]


def latex_table(caption: str, columns: Sequence[Cells]) -> str:
    kind = "table" if _total(columns) <= COLUMN_WIDTH else "table*"
    tabulars = ["\n".join(_tabular(block)) for block in _blocks(columns)]
    lines = [
        r"% Needs \usepackage{booktabs}",
        rf"\begin{{{kind}}}",
        r"\centering\footnotesize\setlength{\tabcolsep}{3pt}",
        rf"\caption{{{latex_text(caption)}}}",
        "\n\\par\\medskip\n".join(tabulars),
        rf"\end{{{kind}}}",
    ]
    return "\n".join(lines) + "\n"
