"""What commands print, fitted to the width of the terminal, or to 80 columns without one."""

import json
import os
import re
import shlex
import shutil
import sys
import textwrap
from collections.abc import Iterable, Sequence
from itertools import pairwise, zip_longest
from typing import Any, NamedTuple

from rich.cells import cell_len, chop_cells

from somnobench.errors import redact
from somnobench_dashboards.plain import plain
from somnobench_dashboards.wording import listing, printable

WIDTH = 80
_GAP = "  "
# A command is one word, so that it can be copied: it lies in backticks, or ends its line.
_WORD = re.compile(r"\s*(?:\S*`[^`]*`\S*|somnobench .*|\S+)")


class Fitted(NamedTuple):
    lines: list[str]
    dropped: list[str]  # headings


def room() -> int:
    """The columns that output may take. COLUMNS sets them for a pipe too."""
    if sys.stdout.isatty() or "COLUMNS" in os.environ:
        return shutil.get_terminal_size((WIDTH, 24)).columns
    return WIDTH


def _width(text: str) -> int:
    return len(text) if text.isascii() else cell_len(text)


def fill(text: str, width: int) -> str:
    """Breaks long lines between words, and never within a command."""
    return "\n".join(part for line in text.split("\n") for part in _broken(line, width))


def _broken(line: str, width: int) -> list[str]:
    indent = " " * (len(line) - len(line.lstrip(" -")))
    parts = [""]
    for word in _WORD.findall(line):
        is_labelled = parts[-1].endswith(":") and word.startswith(" somnobench ")
        if parts[-1] and not is_labelled and _width(parts[-1] + word) > width:
            parts.append(indent + word.lstrip())
        else:
            parts[-1] += word
    return parts


def folded(text: str, width: int) -> list[str]:
    """Lines of at most `width`, even if a word must be cut."""
    if _width(text) <= width:
        return [text]
    lines = textwrap.wrap(text, width, break_on_hyphens=False)
    return [piece for line in lines for piece in chop_cells(line, width)]


def _whole(widths: Sequence[int]) -> int:
    return sum(widths) + len(_GAP) * (len(widths) - 1)


def _kept(headings: Sequence[str], widths: list[int], drop: Sequence[str], width: int) -> list[int]:
    """The places of the columns that must stay, and of the most useful others that fit."""
    kept = [place for place, heading in enumerate(headings) if heading not in drop]
    for optional in reversed(drop):
        more = kept + [place for place, heading in enumerate(headings) if heading == optional]
        if _whole([widths[place] for place in more]) <= width:
            kept = more
    return sorted(kept)


def _narrowed(widths: list[int], width: int) -> list[int]:
    """The widest give way first, so that names wrap and numbers do not."""
    widths = list(widths)
    while _whole(widths) > width and max(widths) > 2:
        widths[widths.index(max(widths))] -= 1
    return widths


def _padded(cell: str, width: int) -> str:
    return cell + " " * (width - _width(cell))


def _line(cells: Sequence[str], widths: list[int]) -> str:
    return _GAP.join(map(_padded, cells, widths)).rstrip()


def _row_lines(cells: Sequence[str], widths: list[int], whole: int) -> list[str]:
    line = _GAP.join(map(_padded, cells, widths))
    if _width(line) == whole:
        return [line.rstrip()]
    return [
        _line(parts, widths) for parts in zip_longest(*map(folded, cells, widths), fillvalue="")
    ]


def _on_one_line(cells: Sequence[str]) -> Sequence[str]:
    return cells if "".join(cells).isprintable() else list(map(printable, cells))


def fit_table(
    headings: Sequence[str],
    rows: Sequence[Sequence[str]],
    drop: Sequence[str],
    width: int,
    rule: str = "─",
) -> Fitted:
    """`drop` names the columns that may go, least useful first. Only after them do cells wrap.

    Rich's tables would take a millisecond or two for each row, and a leaderboard has thousands.
    """
    table = [_on_one_line(cells) for cells in (headings, *rows)]
    needed = [max(map(_width, column)) for column in zip(*table, strict=True)]
    kept = _kept(headings, needed, drop, width)
    widths = _narrowed([needed[place] for place in kept], width)
    whole = _whole(widths)
    head, *body = (_row_lines([cells[place] for place in kept], widths, whole) for cells in table)
    dropped = [heading for place, heading in enumerate(headings) if place not in kept]
    lines = [*head, rule * whole, *(line for row in body for line in row)]
    return Fitted(lines, list(dict.fromkeys(dropped)))


def say(text: str = "") -> None:
    """Users' names are never read as markup. In a terminal, sentences wrap and commands do not."""
    print(fill(text, room()) if sys.stdout.isatty() else text, flush=True)


def next_command(words: str) -> None:
    """Suggests what to type next, with the flags that chose this workspace and its stores."""
    flags = ("--workspace", "--storage", "--tracking-uri", "--optuna-storage")
    typed = []
    for word in sys.argv[1:]:
        typed += word.split("=", 1) if word.startswith(flags) else [word]
    command = ["somnobench"]
    for flag, value in pairwise(typed):
        if flag in flags:
            command += [flag, value]
    say(redact(f"Next: {shlex.join(command)} {words}"))


def print_table(
    headings: Sequence[str],
    rows: Iterable[Sequence[object]],
    title: str | None = None,
    drop: Sequence[str] = (),
    elsewhere: str | None = "--json",
) -> list[str]:
    """`drop` names the columns that may go for room, least useful first. Returns those that went.

    `elsewhere` is where the user finds them; with None, the caller says that.
    """
    width = room()
    rule = "─" if (sys.stdout.encoding or "utf").lower().startswith("utf") else "-"
    table = fit_table(headings, [list(map(str, row)) for row in rows], drop, width, rule)
    lines = [part for line in title.split("\n") for part in folded(line, width)] if title else []
    lines += table.lines
    print("\n".join(lines), flush=True)
    if elsewhere:
        say_dropped(table.dropped, elsewhere)
    return table.dropped


def say_dropped(headings: Sequence[str], elsewhere: str) -> None:
    if headings:
        say(fill(f"No room for {listing(headings, len(headings))}: see {elsewhere}.", room()))


def print_json(value: Any) -> None:
    """Strict JSON: what is not a number becomes null."""
    print(json.dumps(plain(value), indent=2), flush=True)
