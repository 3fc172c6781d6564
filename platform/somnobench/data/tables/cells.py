"""The cells of a table of features, from text, a workbook or Parquet, and what each column is."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from itertools import chain, islice, pairwise
from pathlib import Path
from statistics import median_high, mode

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from somnobench.data.hypnograms.headings import Role, meaning_of
from somnobench.data.signals.header import reading
from somnobench.errors import InputError
from somnobench.textfiles import WORKBOOKS, Row, column_key, decode_table, read_bytes, split_rows
from somnobench_models.stages import N_STAGES, UNSCORED

TABLE_SUFFIXES = (".csv", ".tsv", ".csv.gz", ".tsv.gz", ".parquet", ".pq", *WORKBOOKS)
MAX_BYTES = 128 << 20  # after decompression
MAX_CELLS = 16_000_000
MAX_COLUMNS = 10_000
_HEAD_ROWS = 30
_BLOCK = 100_000  # cells that are held as Python's strings at a time
_MISSING = pa.array(["", "na", "n/a", "#n/a", "<na>", "null", "none", "#div/0!", "#num!"])
_NUMBER = re.compile(r"(?i)[-+]?\d*[.,]?\d+(e[-+]?\d+)?")


_NUMBERING = "(id|idx|index|no|nr|num|number)"
_DESCRIPTION = re.compile(
    f"(subject|subj|participant|patient|recording|record|night|session|visit|file)({_NUMBERING}|name)?"
    "|nsrrid|(remark|note|comment)s?"
)
_ROW_NUMBER = re.compile(f"(row)?id|(window|segment){_NUMBERING}?")
# Headings of times in a hypnogram, which among features may be measures: a line's length, a body's
# position, the time since the start.
_MAY_MEASURE = re.compile(
    "n|tmin|page|clock|minute|second|(to|fin|dur(?!a)|recording|stage|event|segment|rel).*"
    "|(local|absolute).*|.*(length|pos|points|latency|since|from|after|ofday|hr).*"
)
_LABEL_WORDS = {"stage", "stages", "staging", "label", "labels", "hypno", "hypnogram"}
_LABEL = re.compile(
    "(true|predicted|manual)?(sleep)?(stage|label|class|target|annotation|score|scoring|state)s?"
    f"({_NUMBERING}|code|name)?|y(true|pred)|groundtruth|truth|hyp|p(w|n1|n2|n3|rem)"
)
_MAX_CODES = 16  # a coding of stages has no more values: R&K's has eight
_MIN_EVIDENCE = 10  # epochs; fewer can agree by chance
_MIN_REPEATS = 3  # epochs for each value
_LAGS = (0, -1, 1, -2, 2)


@dataclass(frozen=True)
class Cells:
    """A table as it was written: each column holds text, or the type that Parquet gave it."""

    path: Path
    columns: dict[str, pa.Array]
    rows: int
    decimal: str = "."

    def numbers(self, name: str) -> np.ndarray:
        """A column as float64, with NaN for its empty cells."""
        column = self.columns[name]
        with suppress(pa.ArrowException):
            return self._as_numbers(column)
        with suppress(pa.ArrowException):
            for row in range(self.rows):  # up to the first that fails
                self._as_numbers(column.slice(row, 1))
        raise InputError(
            f"{self.path}: the column {name!r} holds {str(column[row].as_py())[:40]!r} in row "
            f"{row + 1}, which is not a number. Write a plain number or leave the cell empty. "
            "If the column is a label or a note, remove it."
        )

    def filled_rows(self) -> np.ndarray:
        """Those that hold anything but what was jotted beside the table."""
        headed = [name for name in self.columns if not re.fullmatch(r"Unnamed:[1-9]\d*", name)]
        return np.flatnonzero(np.any([self.columns[name].is_valid() for name in headed], axis=0))

    def take(self, rows: np.ndarray) -> "Cells":
        columns = {name: column.take(rows) for name, column in self.columns.items()}
        return replace(self, columns=columns, rows=len(rows))

    def _as_numbers(self, column: pa.Array) -> np.ndarray:
        if pa.types.is_temporal(column.type):
            raise pa.ArrowTypeError("a time is no number")
        if self.decimal == ",":
            column = pc.replace_substring(column, ",", ".")
        try:
            return np.asarray(column.cast(pa.float64(), safe=False))
        except pa.ArrowInvalid:  # few tables need the slower way
            text = pc.utf8_lower(pc.utf8_trim_whitespace(column.cast(pa.string())))
            for spelling, number in (("true", "1"), ("false", "0"), ("\N{MINUS SIGN}", "-")):
                text = pc.replace_substring(text, spelling, number)
            text = pc.if_else(pc.is_in(text, _MISSING), None, text)
            return np.asarray(text.cast(pa.float64()))


def is_table(path: Path) -> bool:
    return path.name.lower().endswith(TABLE_SUFFIXES)


def table_name(path: Path) -> str:
    """The file's name without its suffix, which is ".csv.gz" as a whole."""
    return Path(path.stem).stem if is_table(path) and path.suffix.lower() == ".gz" else path.stem


def read_cells(path: Path) -> Cells:
    """Opens a table by what it holds, whatever its suffix."""
    data = read_bytes(path, MAX_BYTES)
    if data.startswith(b"PAR1"):
        with _parquet(path, data) as file:
            table = file.read(use_threads=False)
        names, columns, decimal = _names(path, table.column_names), table.columns, "."
    else:
        names, rows = _header_and_rows(path, text := _text(path, data))
        cells = _row_by_row(path, rows, len(names))
        firsts = np.arange(0, len(cells), len(names))
        columns = [cells.take(firsts + place) for place in range(len(names))]
        decimal = _decimal_mark(path, cells, has_semicolons=text.count(";") > len(firsts))
    if not columns or not len(columns[0]):
        raise InputError(f"{path} has a header but no rows. Add a row for each epoch.")
    return Cells(path, dict(zip(names, columns, strict=True)), len(columns[0]), decimal)


def read_headings(path: Path) -> list[str]:
    """The names of the columns that `read_cells` gives, without the cost of their cells."""
    data = read_bytes(path, MAX_BYTES)
    if data.startswith(b"PAR1"):
        with _parquet(path, data) as file:
            return _names(path, file.schema_arrow.names)
    return _header_and_rows(path, _text(path, data))[0]


def _too_large(path: Path) -> InputError:
    return InputError(
        f"{path} unpacks to more than the limit of {MAX_BYTES >> 20} MiB, {MAX_CELLS:,} cells or "
        f"{MAX_COLUMNS:,} columns. A table holds one night, with a row for each epoch."
    )


def _names(path: Path, headings: Sequence[str]) -> list[str]:
    """Headings without stray spaces. A blank one gets the name that pandas would give it."""
    if len(headings) > MAX_COLUMNS:
        raise _too_large(path)
    names = []
    for place, heading in enumerate(headings):
        name = " ".join(unicodedata.normalize("NFC", heading).replace("\u200b", "").split())
        names.append(re.sub(" ?: ?", ":", name) or f"Unnamed:{place}")
    repeated = [name for name, times in Counter(names).items() if times > 1]
    if repeated:
        raise InputError(f"{path} has the column {repeated[0]!r} twice. Rename or remove one.")
    return names


@contextmanager
def _parquet(path: Path, data: bytes) -> Iterator[pyarrow.parquet.ParquetFile]:
    with reading(path, "Parquet", "Write or copy it again."):
        about = pyarrow.parquet.read_metadata(pa.BufferReader(data))
        groups = map(about.row_group, range(about.num_row_groups))
        chunks = [group.column(place) for group in groups for place in range(about.num_columns)]
        size = sum(chunk.total_uncompressed_size for chunk in chunks)
        if size > MAX_BYTES or sum(chunk.num_values for chunk in chunks) > MAX_CELLS:
            raise _too_large(path)
        # Text stays a dictionary: a long note in every row would unpack without bound.
        yield pyarrow.parquet.ParquetFile(pa.BufferReader(data), read_dictionary=about.schema.names)


def _text(path: Path, data: bytes) -> str:
    if data.startswith((b"0       ", b"\xffBIOSEMI")):
        raise InputError(
            f"{path} is a recording of signals, not a table of features. "
            "In a manifest, head the column of recordings 'signal'."
        )
    return decode_table(data, path, lambda sheet: len(re.findall(r"(?m)\d\t*$", sheet)))


def _holds_values(cells: list[str]) -> bool:
    """Whether a row is data. Rising numbers, such as 0, 1, 2 or frequencies, may be headings."""
    values = [float(cell.replace(",", ".")) for cell in cells if _NUMBER.fullmatch(cell)]
    rising = all(first < second for first, second in pairwise(values))
    return 2 * len(values) > len(cells) and not rising


def _header_and_rows(path: Path, text: str) -> tuple[list[str], Iterator[Row]]:
    """The header is the first row that is as wide as most. Titles may stand above it."""
    rows = split_rows(text, str(path))
    head = list(islice(rows, _HEAD_ROWS))
    filled = [row for row in head if row.cells]
    if not filled:
        raise InputError(f"{path} is empty. It needs a header, and a row for each epoch.")
    width = mode(row.width for row in filled)
    usual = median_high(len(row.cells) for row in filled)
    for row in filled:
        is_title = 2 * len(row.cells) < usual or len(row.cells) == 1 < usual
        if row.width != width or is_title:
            continue
        if _holds_values(row.cells):
            break
        names = _names(path, row.cells + [""] * (width - len(row.cells)))
        return names, chain(head[head.index(row) + 1 :], rows)
    raise InputError(
        f"{path} has no header that names each of its {width} columns. Add or complete it."
    )


def _row_by_row(path: Path, rows: Iterator[Row], width: int) -> pa.Array:
    """All cells, with null for the empty ones. A row of empty cells is an epoch too."""
    blocks, line = [pa.array([], pa.string())], 0
    while block := list(islice(rows, 1 + _BLOCK // width)):
        cells: list[str] = []
        for row in block:
            if width == 1 and line:  # where an empty line is an empty cell
                cells += [""] * (row.line - line - 1)
            line = row.line
            if len(row.cells) <= width <= row.width:
                cells += row.cells + [""] * (width - len(row.cells))
            elif row.cells or row.width > 1:
                raise InputError(
                    f"{path} is not an even table: line {row.line} has {row.width} cells, "
                    f"not {width}. Give every row a cell for each column."
                )
        blocks.append(pa.array(cells, pa.string()))
        if sum(map(len, blocks)) > MAX_CELLS:
            raise _too_large(path)
    joined = pa.concat_arrays(blocks)
    return pc.if_else(pc.equal(joined, ""), None, joined)


def _decimal_mark(path: Path, cells: pa.Array, has_semicolons: bool) -> str:
    """A point, or a comma where no number has a point. Separators of thousands are refused."""

    def numbers_with(mark: str) -> list[str]:
        marked = cells.filter(pc.match_substring(cells, mark)).unique().to_pylist()
        return list(filter(_NUMBER.fullmatch, marked))

    with_comma = numbers_with(",")
    if not with_comma:
        return "."
    could_be_thousands = all(re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", cell) for cell in with_comma)
    if numbers_with(".") or (could_be_thousands and not has_semicolons):
        raise InputError(
            f"{path}: the comma in {with_comma[0]!r} could be decimal, or separate thousands. "
            "Write all numbers with a decimal point, and with no separator of thousands."
        )
    return ","


def role_of(name: str) -> Role:
    """How a column places or describes its row, by the headings that hypnograms have too."""
    key = column_key(name)
    if _ROW_NUMBER.fullmatch(key):
        return Role.INDEX if key in ("id", "rowid") else Role.EPOCH
    role = meaning_of(name).role
    is_measure = not key or _MAY_MEASURE.fullmatch(key)
    return Role.UNKNOWN if is_measure or role in (Role.STAGE, Role.EVENT) else role


def is_feature(name: str) -> bool:
    """Whether a column is meant for a model, as those that place or describe a row are not."""
    key = column_key(name)
    if re.fullmatch(r"unnamed\d+", key):
        return False
    return ":" in name or (role_of(name) is Role.UNKNOWN and not _DESCRIPTION.fullmatch(key))


def is_named_like_label(name: str, others: Iterable[str]) -> bool:
    feature = name.rpartition(":")[2]
    if name.casefold() == "y":  # unless it is an axis
        return "x" not in map(str.casefold, others)
    words = re.findall("[A-Z]?[a-z]+|[A-Z]+", feature)
    if _LABEL_WORDS.intersection(map(str.casefold, words)):
        return True
    return bool(_LABEL.fullmatch(column_key(feature)))


def reproduces_stages(values: np.ndarray, stages: np.ndarray) -> bool:
    """Whether a column is the hypnogram under some coding, also if shifted by an epoch or two."""
    if len(np.unique(values[: 2 * _MAX_CODES])) > _MAX_CODES:  # most columns end here, quickly
        return False
    distinct, codes = np.unique(values, return_inverse=True)
    # Values that hardly repeat would each have their stage by chance.
    if not 1 < len(distinct) <= min(_MAX_CODES, len(values) / _MIN_REPEATS):
        return False
    for lag in _LAGS:
        epochs = np.arange(max(lag, 0), len(stages) + min(lag, 0))
        epochs = epochs[stages[epochs] != UNSCORED]
        counts = np.zeros((len(distinct), N_STAGES), int)
        np.add.at(counts, (codes[epochs - lag], stages[epochs]), 1)
        if _is_coding(counts):
            return True
    return False


def _is_coding(counts: np.ndarray) -> bool:
    """`counts` has the epochs of each value (rows) in each stage (columns)."""
    total = counts.sum()
    # The stage gives the value: also where stages are merged, as in a column for "asleep".
    unusual_values = total - counts.sum(1).max()
    if counts.max(0).sum() == total and unusual_values >= _MIN_EVIDENCE:
        return True
    # The value gives the stage, but for a few corrections: also where N3 has two codes.
    unusual_stages = total - counts.sum(0).max()
    wrong = total - counts.max(1).sum()
    tells_apart = len(set(counts.argmax(1)[counts.any(1)]))
    return tells_apart >= 3 and unusual_stages >= _MIN_EVIDENCE and wrong <= 0.05 * unusual_stages


def rises_evenly(values: np.ndarray) -> bool:
    """Whether a column is a clock, whatever its name."""
    steps = np.diff(values[np.isfinite(values)])
    if len(steps) < _MIN_EVIDENCE or steps.min() <= 0:
        return False
    return bool(np.isclose(steps, np.median(steps), rtol=0.1).mean() > 0.9)


def listed(names: Sequence[str], most: int = 8) -> str:
    """Names for a message, where there may be thousands."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(repr, names[:most])) + more
