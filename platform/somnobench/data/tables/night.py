"""One night's table as a matrix of features with a row for every epoch, and its stages."""

from collections.abc import Container, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from somnobench.data.hypnograms.align import AlignedStages, align, check_doubts
from somnobench.data.hypnograms.epochs import onsets_or_ends, settle_ends
from somnobench.data.hypnograms.formats import read_hypnogram
from somnobench.data.hypnograms.headings import TIMES, Role, meaning_of, says_onset
from somnobench.data.hypnograms.labels import DAY, Hypnogram, HypnogramOptions
from somnobench.data.hypnograms.sheet import Column
from somnobench.data.hypnograms.time_column import read_timing
from somnobench.data.hypnograms.times import read_time
from somnobench.data.tables.cells import Cells, is_feature, listed, role_of
from somnobench.errors import InputError
from somnobench_dashboards.wording import plural
from somnobench_models.stages import EPOCH_SECONDS, UNSCORED

MAX_EPOCHS = 10 * DAY // EPOCH_SECONDS
_JITTER = 0.2  # epochs; exports round their times
_OTHER_EPOCHS = (2, 4, 5, 6, 10, 15, 20, 60)  # seconds


@dataclass(frozen=True)
class Timeline:
    places: np.ndarray  # each row's epoch, counted from the first row's
    column: str | None = None  # which says so; None where rows just follow each other
    onset: float | None = None  # of the first row, where a column gives seconds

    @property
    def epochs(self) -> int:
        """From the first row to the last, with those that have no row."""
        return int(self.places[-1]) + 1

    @property
    def recorded(self) -> np.ndarray:
        """For each epoch, whether it has a row."""
        return np.isin(np.arange(self.epochs), self.places)

    def spread(self, rows: np.ndarray, filler: float) -> np.ndarray:
        """`rows` at their places, with `filler` in the gaps."""
        spread = np.full((self.epochs, *rows.shape[1:]), filler, rows.dtype)
        spread[self.places] = rows
        return spread


def find_timeline(cells: Cells, features: Container[str]) -> Timeline:
    """The places that the best witness gives, unless only a lesser one shows gaps."""
    roles = {n: role_of(n) for n in cells.columns if not is_feature(n) and n not in features}
    for name in (name for name in roles if roles[name] is Role.DURATION):
        seconds = _values(cells, name)[0] * meaning_of(name).unit
        if len(known := seconds[np.isfinite(seconds)]):
            _check_length(cells, name, float(np.median(known)))
    names = [name for role in (*TIMES, Role.EPOCH) for name in roles if roles[name] is role]
    # Beside an epoch or a time, an index may be left over from sorting or joining.
    names = names or [name for name in roles if roles[name] is Role.INDEX]
    readings = [_read(cells, name, roles[name] in TIMES) for name in names]
    consecutive = Timeline(np.arange(cells.rows))
    timeline = max(filter(None, readings), key=lambda line: line.epochs, default=consecutive)
    if timeline.epochs > MAX_EPOCHS:
        raise InputError(
            f"{cells.path} spans {timeline.epochs:,} epochs, more than the limit of "
            f"{MAX_EPOCHS:,}. A table holds one night, with a row for each {EPOCH_SECONDS} s."
        )
    return timeline


def _check_length(cells: Cells, name: str, seconds: float) -> None:
    if round(seconds, 1) in _OTHER_EPOCHS:
        raise InputError(
            f"{cells.path} has epochs of {seconds:g} s, by its column {name!r}. "
            f"Compute the features for epochs of {EPOCH_SECONDS} s."
        )


def _values(cells: Cells, name: str) -> tuple[np.ndarray, bool]:
    """The column's numbers, or else its times as seconds, and whether those are a clock's."""
    with suppress(InputError):
        return cells.numbers(name), False
    texts = [str(cell).strip() for cell in cells.columns[name].to_pylist()]
    if not any(map(read_time, texts)):  # beside a date in unknown words, the time of day will do
        texts = [text.rpartition(" ")[2] for text in texts]
    column = Column(0, name, texts, lines=list(range(2, cells.rows + 2)))
    if not any(column.times) or role_of(name) is Role.DURATION:
        return column.values, False
    return read_timing(cells.path, column, None).seconds, column.is_clock or ":" in texts[0]


def _read(cells: Cells, name: str, is_time: bool) -> Timeline | None:
    """None where the column says nothing about order, as one with the night's id does not."""
    values, is_clock = _values(cells, name)
    steps = np.diff(values)
    if not np.nan_to_num(steps).any():
        return None
    if not (steps > 0).all():
        raise InputError(
            f"{cells.path}: the column {name!r} does not rise in row {np.argmin(steps > 0) + 2}. "
            "A table holds one night, with each epoch once and in order. Sort or split it."
        )

    step = float(np.quantile(steps, 0.5, method="lower"))
    if is_clock or (is_time and meaning_of(name).unit != 60):
        _check_length(cells, name, step)
    if not is_time and steps.min() == 1:
        step = 1
    epochs = steps / step
    if (uneven := (np.abs(epochs - epochs.round()) > _JITTER) | (epochs < 0.5)).any():
        raise InputError(
            f"{cells.path}: by the column {name!r}, row {uneven.argmax() + 2} does not begin a "
            "whole number of epochs after the one before. Correct it, or split the table there."
        )
    places = np.append(0, epochs.round().clip(max=MAX_EPOCHS).cumsum()).astype(int)
    counts_seconds = not is_clock and abs(step - EPOCH_SECONDS) < 1
    is_onset = counts_seconds and 0 <= values[0] < MAX_EPOCHS * EPOCH_SECONDS
    return Timeline(places, name, float(values[0]) if is_onset else None)


@dataclass(frozen=True)
class TableNight:
    values: np.ndarray  # epochs x features in float32; NaN where one is missing, and in gaps
    timeline: Timeline
    remarks: tuple[str, ...]


def take_features(cells: Cells, features: Sequence[str], remedy: str) -> TableNight:
    """The columns of these names, in this order. `remedy` is for a table that lacks some."""
    missing = [name for name in features if name not in cells.columns]
    if missing:
        raise InputError(
            f"{cells.path} lacks {len(missing)} of the {len(features)} features: "
            f"{listed(missing)}. {remedy}"
        )
    filled = cells.filled_rows()
    # Among features alone, any empty row may be an epoch. Only an epoch or a time tells otherwise.
    if 0 < len(filled) < cells.rows and not all(map(is_feature, cells.columns)):
        is_placed = find_timeline(cells.take(filled), features).column
        cells = cells.take(filled if is_placed else np.arange(filled[-1] + 1))
    with np.errstate(over="ignore"):  # what float32 cannot hold is infinite, and so missing
        rows = np.stack([cells.numbers(name) for name in features], 1).astype(np.float32)
    present = np.isfinite(rows)
    if not present.any():
        raise InputError(f"{cells.path} has no value in any feature. Is it the right file?")
    rows[~present] = np.nan

    timeline = find_timeline(cells, features)
    remarks = []
    empty = [features[place] for place in np.flatnonzero(~present.any(0)).tolist()]
    if empty:
        remarks.append(f"every value of {listed(empty)} is missing")
    if timeline.epochs > cells.rows:
        remarks.append(
            f"the column {timeline.column!r} skips {timeline.epochs - cells.rows} epoch(s), "
            "which are kept as a gap without stages"
        )
    return TableNight(timeline.spread(rows, np.nan), timeline, tuple(remarks))


def stages_of(
    table: Path, night: TableNight, path: Path, options: HypnogramOptions
) -> AlignedStages:
    """A stage for each of the night's epochs, from the hypnogram at `path`.

    The hypnogram has a stage for each row or, where the table has gaps, for each epoch. Twice as
    many labels are not taken for 15 s each, as beside a signal: half the table may be missing.
    """
    hypnogram = read_hypnogram(path, options.labels, options.stage_column, options.times)
    timeline = night.timeline
    rows = len(timeline.places)
    if len(hypnogram.events) != rows:
        check_doubts(hypnogram, timeline.epochs * EPOCH_SECONDS)
    first = _first_epoch(table, timeline, hypnogram, options)
    aligned = _whole(hypnogram, options, first, timeline)
    stages = aligned.stages
    remarks = []
    if hypnogram.counted and len(stages) == rows:
        stages = timeline.spread(stages, UNSCORED)
    elif not _covers(stages, night, hypnogram.counted):
        facts = f"{table} has {plural(rows, 'row')}"
        if timeline.epochs > rows:
            facts += f" over {plural(timeline.epochs, 'epoch')}"
        facts += f", but {path} has {plural(len(stages), 'epoch')}"
        if not options.allow_mismatch:
            raise InputError(
                f"{facts}. Their lengths must be the same: check that the two belong together. "
                "If they begin together, --allow-mismatch keeps the epochs that both cover."
            )
        remarks.append("the hypnogram and the table differ in length; both are read from the start")

    fitted = np.full(timeline.epochs, UNSCORED, np.int8)
    fitted[: len(stages)] = stages[: timeline.epochs]
    fitted[~timeline.recorded] = UNSCORED
    if (fitted == UNSCORED).all():
        raise InputError(f"{path} scores no row of {table}. Check that the two belong together.")
    cut = int((stages[timeline.epochs :] != UNSCORED).sum())
    return replace(aligned, stages=fitted, cut=cut, remarks=remarks)


def _first_epoch(
    table: Path, line: Timeline, hypnogram: Hypnogram, options: HypnogramOptions
) -> int:
    """The hypnogram's epoch in the table's first row, whose own time may be an end too."""
    first = 0 if hypnogram.counted else int(round(line.onset or 0) // EPOCH_SECONDS)
    if not first or says_onset(line.column or ""):
        return first
    begin, end = np.round(np.divide(hypnogram.extent, EPOCH_SECONDS))
    if not options.times and begin < first and end != first + line.epochs:
        raise onsets_or_ends(table, f"column {line.column!r}")
    return first - (options.times == "ends")


def _whole(
    hypnogram: Hypnogram, options: HypnogramOptions, first: int, line: Timeline
) -> AlignedStages:
    """All of the hypnogram from the table's first row on, however long the table is."""
    events, last = hypnogram.events, (first + line.epochs) * EPOCH_SECONDS
    is_timed = hypnogram.counted or any(length for _, length, _ in events)
    lists_changes = not is_timed and hypnogram.extent[1] > len(events) * EPOCH_SECONDS
    # Times of day begin with the table, so the first end among them lies an epoch or more into it.
    begin = -EPOCH_SECONDS if hypnogram.by_clock and lists_changes else 0
    settled = settle_ends(hypnogram, begin, last)
    shift = settled.extent[0] if hypnogram.by_clock else 0
    end = settled.extent[1] - shift
    if lists_changes and settled.events is events:  # its last stage lasts as long as the table
        end = max(end, last)
    shifted = [(onset - shift, length, label) for onset, length, label in settled.events]
    unanchored = replace(settled, events=shifted, start=None, doubts=())
    aligned = align(unanchored, options.labels, None, min(end, MAX_EPOCHS * EPOCH_SECONDS), True)
    return replace(aligned, stages=aligned.stages[first:])


def _covers(stages: np.ndarray, night: TableNight, counted: bool) -> bool:
    """Whether the hypnogram ends where the table does."""
    epochs = night.timeline.epochs
    if len(stages) <= epochs:  # spreadsheets leave empty rows at the end
        return bool(np.isnan(night.values[len(stages) :]).all())
    # One that gives times may run on unscored, as Sleep-EDF's do.
    return not counted and bool((stages[epochs:] == UNSCORED).all())
