"""Finds the title, the header and the columns in a hypnogram's text."""

import re
from collections import Counter
from collections.abc import Container, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import pairwise, takewhile
from pathlib import Path

import numpy as np

from somnobench.data.hypnograms.headings import Role, meaning_of
from somnobench.data.hypnograms.labels import (
    MAX_MISMATCH,
    Doubt,
    is_code,
    is_label,
    names_stage,
    plain_label,
)
from somnobench.data.hypnograms.times import Time, read_date, read_time
from somnobench.errors import InputError
from somnobench.textfiles import Row, column_key, parse_table, rows_under

_SAMPLE = 200  # lines or cells that show a shape
_LYING_CELLS = 12  # a line with as many labels or times is a column on its side
_MAX_LYING_LINES = 4
_MAX_LYING_CHARACTERS = 2_000_000
_PADDING = '",;\t '  # what a spreadsheet leaves in an empty row
# Between spaces: a time, or words. A number belongs to the words only after "stage".
_WORD = r"(?:stage[ -]+\d\b|[^\s\d+]\S*)"
_SPACED_CELL = re.compile(rf"(?i)[-+]?\d\S*(?: [ap]m\b)?|{_WORD}(?: {_WORD})*")
_DELIMITER = re.compile(r"[\t;|]|,(?!\d)|(?<!\d),")  # but for a decimal comma
_SPACED_HEADING = re.compile(r"(?i)(?:sleep )?\S+(?: time)?(?: [(\[]\S+)?")


MAX_CELLS = 5_000_000
_LIKE_A_ROW = re.compile(r"^\d|[,;\t|]")  # a cell that another delimiter would split
_PLAIN_HEADING = re.compile(  # what no lab calls a stage
    r"(sleep)?(stages?|staging)|labels?|scor(e|ing)|state"
    r"|(hypno|patient|subject|participant|scorer|rater|study|night).*"
)


def _cells_of_line(line: str) -> list[str]:
    line = line.strip(' "').removeprefix("[").removesuffix("]").rstrip(",;\t ")
    for delimiter in "\t;,|":
        if delimiter in line:
            return [cell.strip(" '\"") for cell in line.split(delimiter)]
    if re.fullmatch(rf"(?i)[\dWRM?]{{{_LYING_CELLS},}}", line):
        return list(line)
    return re.findall(r"(?i)(?:sleep )?stage [^\s]{1,3}(?!\S)|\S+", line)


def _is_lying(cells: list[str], labels: Container[str]) -> bool:
    """Whether the cells of a line run through the night. The first may be their heading."""
    if len(cells) >= _LYING_CELLS:
        sample = cells[1:_SAMPLE]
        filled = [cell for cell in sample if is_label(cell, labels) or read_time(cell)]
        return 2 * len(filled) > len(sample)
    return len(cells) > 2 and _are_labels(cells, labels)


def _are_labels(cells: list[str], labels: Container[str]) -> bool:
    has_time = any(is_code(cell) and len(plain_label(cell).lstrip("-")) > 1 for cell in cells)
    return not has_time and all(is_label(cell, labels) for cell in cells)


def _unwrapped(lines: list[str], labels: Container[str]) -> list[str]:
    """The labels of one long line that was broken into several, as NumPy prints it; or none."""
    first, last = _cells_of_line(lines[0]), _cells_of_line(lines[-1])
    is_one_list = lines[0].count("[") == 1 and "]" not in lines[0] and "]" in lines[-1]
    if len(first) < _LYING_CELLS or not (is_one_list or len(last) < len(first) - MAX_MISMATCH):
        return []
    cells = [cell for line in lines for cell in _cells_of_line(line)]
    return cells if _are_labels(cells, labels) else []


def upright(text: str, labels: Container[str]) -> str:
    """A night on one line, such as 0,0,1,2,2 or W W N1, with a line for each epoch instead."""
    lines = [line for line in text.split("\n") if line.strip(_PADDING)]
    if not lines or len(text) > _MAX_LYING_CHARACTERS:
        return text
    if cells := _unwrapped(lines, labels):
        return "\n".join(cells)
    if len(lines) >= _LYING_CELLS:
        return text
    rows = [_cells_of_line(line) for line in lines]
    lying = [cells for cells in rows if _is_lying(cells, labels)]
    title = lines[: len(lines) - len(lying)]
    if not lying or lying != rows[len(title) :] or len({len(cells) for cells in lying}) > 1:
        return text
    width = len(lying[0])
    has_header = any(len(cells) == width for cells in rows[: len(title)])
    most_lines = _MAX_LYING_LINES if width >= _LYING_CELLS else 1
    if len(lying) > most_lines or (has_header and _names_columns(title[-1])):
        return text
    turned = ["\t".join(cell or "?" for cell in cells) for cells in zip(*lying, strict=True)]
    return "\n".join(title + turned)


def _names_columns(line: str) -> bool:
    cells = [cell for cell in _cells_of_line(line) if cell and not is_label(cell, ())]
    roles = [meaning_of(cell).role for cell in cells]
    known = [role for role in roles if role is not Role.UNKNOWN]
    return len(known) > 1 or Role.STAGE in known


def head_row_numbers(text: str) -> str:
    """R quotes its row numbers, which tells them from an index of pandas that lost its row 0."""
    return re.sub(r'\A""(?=[,;].*\n"1"[,;])', '"epoch"', text)


def uncomment_header(text: str) -> str:
    """NumPy and MNE write their header as the last comment above the rows."""
    head = [line for line in text[:100_000].split("\n") if line.strip(_PADDING)]
    comments = list(takewhile(lambda line: line.lstrip('"').startswith("#"), head))
    if not 0 < len(comments) < len(head):
        return text
    header, below = comments[-1].replace("#", "", 1), head[len(comments)]
    cells = _cells_of_line(header)
    is_header = _names_columns(header) and not any(map(read_time, cells))
    fits = len(cells) == 1 or len(_cells_of_line(below)) > 1
    if is_header and fits and not _names_columns(below):
        return text.replace(comments[-1], header, 1)
    return text


def spaces_to_tabs(text: str, labels: Container[str]) -> str:
    """Columns that only spaces keep apart, with tabs between them instead."""
    if " " not in text:
        return text
    lines = [line.strip(_PADDING).replace('"', "") for line in text.split("\n")]
    sample = [line for line in lines if line][-_SAMPLE:]

    def cells_of(line: str) -> list[str]:
        if line.startswith("#") or _DELIMITER.search(line) or is_label(line, labels):
            return []
        cells = _SPACED_CELL.findall(line)
        timed = [cell for cell in cells if read_time(cell)]
        has_label = any(is_label(cell, labels) for cell in cells)
        is_row = len(cells) > 1 and timed and (has_label or timed[0] == cells[0])
        return cells if is_row and not read_time(line) else []

    if not sample or 2 * sum(bool(cells_of(line)) for line in sample) < len(sample):
        return text
    rows = [cells_of(line) for line in lines]
    width = len(next(cells for cells in reversed(rows) if cells))
    for index, line in enumerate(lines):
        headings = _SPACED_HEADING.findall(line) if not rows[index] else []
        if len(headings) == width and not line.startswith("#"):
            rows[index] = headings
    return "\n".join("\t".join(cells) or line for cells, line in zip(rows, lines, strict=True))


@dataclass(eq=False)
class Column:
    number: int  # from 1
    heading: str | None  # None in a table without a header
    cells: list[str]
    lines: list[int]
    role: Role = Role.UNKNOWN
    unit: float = 1  # seconds

    @property
    def name(self) -> str:
        return f"column {self.heading[:40]!r}" if self.heading else f"column {self.number}"

    def first_row(self) -> "Column":
        return replace(self, cells=self.cells[:1])

    @cached_property
    def times(self) -> list[Time | None]:
        known = {cell: read_time(cell) for cell in set(self.cells)}
        if any(time and time.day for time in known.values()):  # midnight may be a bare date
            known = {cell: time or read_time(f"{cell} 00:00:00") for cell, time in known.items()}
        return [known[cell] for cell in self.cells]

    @cached_property
    def values(self) -> np.ndarray:
        """The cells as numbers or as seconds since midnight, and NaN where they are neither."""
        return np.array([time.seconds if time else np.nan for time in self.times])

    @property
    def is_clock(self) -> bool:
        return any(time.is_clock for time in self.times[:1] if time)


@dataclass(frozen=True)
class Sheet:
    path: Path
    title: dict[int, str]  # by line: what stands above the rows, and every comment
    columns: list[Column]
    doubts: list[Doubt]  # where counting rows might go wrong


def _is_value(cell: str) -> bool:
    return bool(read_time(cell) or read_date(cell))


def _usual_width(rows: Sequence[Row]) -> int:
    widths = Counter(len(row.cells) for row in reversed(rows[-_SAMPLE:]))
    return max(widths, key=lambda width: widths[width], default=1)


def _first_in_list(rows: Sequence[Row], labels: Container[str]) -> int:
    """Where a list of labels begins. A title's lines have several words, and occur once."""
    first = next((i for i, row in enumerate(rows) if is_label(row.cells[0], labels)), 0)
    seen = Counter(row.cells[0] for row in rows)
    for index, row in enumerate(rows[:first]):
        words = re.findall(r"\w+|[#\[*]", " ".join(row.cells))
        if len(words) < 2 or seen[row.cells[0]] > 1:
            return index
    return first


def _first_in_table(rows: Sequence[Row], labels: Container[str]) -> int:
    """Where the rows begin: at the first that has numbers or times where most others do."""
    sample = rows[-_SAMPLE:]
    counts = Counter(i for row in sample for i, cell in enumerate(row.cells) if _is_value(cell))
    valued = [index for index, count in counts.items() if 2 * count >= len(sample)]
    leading = min(valued, default=None)
    has_label = [
        any(is_label(cell, labels) for cell in row.cells[:leading]) for row in rows[:_SAMPLE]
    ]

    def is_data(index: int) -> bool:
        cells = rows[index].cells
        has_value = leading is None or (len(cells) > max(leading, 1) and _is_value(cells[leading]))
        return has_value and (has_label[index] or not any(has_label))

    return next(filter(is_data, range(len(has_label))), 0)


def _without_known_header(
    rows: list[Row], labels: Container[str]
) -> tuple[list[Row], Row | None, list[Row]]:
    """The title, header and rows of a table in which no heading says "stage"."""
    width = _usual_width(rows)
    first = _first_in_list(rows, labels) if width == 1 else _first_in_table(rows, labels)
    title, body = rows[:first], rows[first:]
    if width == 1 or not title or len(title[-1].cells) != width:
        return title, None, body
    cells = title[-1].cells
    is_pandas = cells == ["", *map(str, range(width - 1))]
    is_words = not any(_is_value(cell) or names_stage(cell) for cell in cells)
    if is_pandas:
        return title[:-1], Row(title[-1].line, ["", "stage"] if width == 2 else cells), body
    if is_words and not cells[0].endswith(":"):
        return title[:-1], title[-1], body
    return title, None, body


def _split(
    path: Path, text: str, labels: Container[str], stage_column: str | None
) -> tuple[list[Row], Row | None, list[Row]]:
    """The title, the header if there is one, and the rows."""

    @cache
    def heads_stages(cell: str) -> bool:
        is_data = is_label(cell, labels) or _LIKE_A_ROW.search(cell)
        return not is_data and meaning_of(cell).role in (Role.STAGE, Role.EVENT)

    def is_header(cells: list[str]) -> bool:
        if stage_column and not stage_column.isdecimal():
            return column_key(stage_column) in map(column_key, cells)
        return any(map(heads_stages, cells)) and not any(map(read_time, cells))

    table = parse_table(text, str(path), is_header)
    if not table.headings:
        return _without_known_header(table.rows, labels)
    *title, header = table.title
    if len(header.cells) > 1 or _has_row_names(table.rows, 1):
        return title, header, table.rows
    if _usual_width(table.rows) > 1:  # so a word such as "Hypnogram" was a title
        return _without_known_header([*table.title, *table.rows], labels)
    facts = list(takewhile(lambda row: ":" in " ".join(row.cells), table.rows))
    if facts and not is_label(facts[0].cells[0], labels):
        return [*title, header, *facts], None, table.rows[len(facts) :]
    return title, header, table.rows


def _has_row_names(rows: Sequence[Row], width: int) -> bool:
    """R numbers its rows in a first column, and gives that no place in the header."""
    return bool(rows) and all(
        row.cells[0] == str(number) and len(row.cells) == width + 1
        for number, row in enumerate(rows, 1)
    )


def _refuse_stages_above(path: Path, title: list[Row], header: Row | None, width: int) -> None:
    for row in title:
        is_fact = row.cells[0].endswith(":")
        if len(row.cells) == width and names_stage(row.cells[-1]) and not is_fact:
            place = "the header" if header else "the rows, without their time"
            raise InputError(
                f"{path}, line {row.line} holds a stage above {place}. Move it down, or remove it. "
                "If it is the header, name the column of stages with --stage-column."
            )


def _doubts(path: Path, title: list[Row], header: Row | None, rows: list[Row]) -> list[Doubt]:
    """Lines that were passed over, and each of which may have been an epoch."""
    if not rows:
        return []
    doubts = []
    above = header or (title[-1] if title else None)
    if above and len(above.cells) == 1 and above.line + 1 == rows[0].line:
        text = above.cells[0]
        is_like_label = re.fullmatch(r"[\w?-]+( [\w?-]+){0,2}", text)
        if is_like_label and not _PLAIN_HEADING.fullmatch(column_key(text)):
            doubts.append(
                f"{path}, line {above.line}: {text[:40]!r} could be a heading or the first "
                "epoch's label. Write 'stage' there, or say what it means with --labels."
            )
    lines = [row.line for row in rows]
    steps = [later - earlier for earlier, later in pairwise(lines)]
    spacing = min(steps, default=1)
    if header or not title:
        lines.insert(0, header.line if header else 0)
    skipped = [line + 1 for line, later in pairwise(lines) if later - line > spacing]
    if skipped:
        doubts.append(
            f"{path}, line {skipped[0]} is empty, and could stand for an epoch. "
            "Write ? for an unscored epoch, or remove the line."
        )
    return list(map(Doubt, doubts))


def read_sheet(path: Path, text: str, labels: Container[str], stage_column: str | None) -> Sheet:
    text = upright(text, labels)
    text = head_row_numbers(text)
    text = uncomment_header(text)
    text = spaces_to_tabs(text, labels)
    title, header, rows = _split(path, text, labels, stage_column)
    width = max((len(row.cells) for row in rows), default=1)
    headings: list[str | None] = [None] * width
    if header:
        if _has_row_names(rows, len(header.cells)):
            header = header._replace(cells=["", *header.cells])
        rows = rows_under(header, rows, path)
        headings = [*header.cells, *headings[len(header.cells) :]]
    if len(headings) * len(rows) > MAX_CELLS:
        raise InputError(f"{path} has more than the limit of {MAX_CELLS:,} cells. Keep fewer.")
    _refuse_stages_above(path, title, header, len(header.cells) if header else width)

    lines = [row.line for row in rows]
    columns = []
    for index, heading in enumerate(headings):
        cells = [row.cells[index] if index < len(row.cells) else "" for row in rows]
        columns.append(column := Column(index + 1, heading, cells, lines))
        if heading is not None:
            meaning = meaning_of(heading)
            column.role, column.unit = meaning.role, meaning.unit

    numbered = enumerate(text.split("\n"), 1)
    comments = [Row(n, [line]) for n, line in numbered if line.lstrip('" ').startswith("# ")]
    remarks = sorted(title + comments)
    above = [row for row in remarks if lines and row.line < lines[0]]
    if header and re.search(r"\d:\d\d", " ".join(header.cells)):  # as in "Stage from 23:50:00"
        remarks.append(header)
    return Sheet(
        path,
        title={row.line: " ".join(row.cells) for row in remarks},
        columns=columns,
        doubts=_doubts(path, above, header, rows),
    )
