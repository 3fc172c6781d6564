"""Reads a table's column of times, and what the lines above the table say about them."""

import re
from dataclasses import dataclass, field, replace
from datetime import date, datetime, timedelta
from pathlib import Path

import numpy as np

from somnobench.data.hypnograms.headings import Role
from somnobench.data.hypnograms.labels import DAY, Doubt
from somnobench.data.hypnograms.sheet import Column, Sheet
from somnobench.data.hypnograms.times import Time, from_unix, read_date, read_time
from somnobench.errors import InputError
from somnobench_models.stages import EPOCH_SECONDS

_NO_LENGTH = ("", "n/a", "na", "nan", "-", ".", "...")
_HOUR = 3600


_DATE = r"\d{1,4}[./-]\d\d?[./-]\d{2,4}|\d\d?[ -][a-z]{3,9}[ -]\d{2,4}|[a-z]{3,9} \d\d?,? \d{4}"
_HALF = r" ?[ap]\.?m\b\.?"
_CLOCK = rf"\d\d?(?:[:.]\d\d[:.]\d\d(?:[.,]\d+)?|[:h]\d\d|\.\d\d(?={_HALF}))(?!\d)(?:{_HALF})?"
_ZONE = r"z\b| utc\b|[+-]\d\d:?\d\d(?![:\d])"
_STAMP = re.compile(rf"(?i)(?<![\w.:])(?:(?:(?:{_DATE})[ ,T]+)?{_CLOCK}(?:{_ZONE})?|{_DATE})")
_PACKED_STAMP = re.compile(r"(?<!\d)(20\d\d)(\d\d)(\d\d)[_T -]?(\d\d)(\d\d)(\d\d)(?!\d)")
_START = re.compile(r"(?i)start|begin|onset|orig_time|record|first epoch|^\W*(date|time|from)\W*$")
_OF_NO_ACCOUNT = re.compile(
    r"(?i)export|creat|print|modif|saved|generat|scored (on|by)|birth|\bdob\b|version"
    r"|\bend|stop|lights?.?on|duration|length|total|latency|sleep.?onset"
)
_SHIFT = re.compile(
    r"(?i)(?:offset|delay|shift|start|begin|onset|skip|(?:first|from).?epoch)\D{0,20}?(\d[\d.]*)"
)
_AMOUNT = re.compile(r"(?i)\d ?(s|secs?|seconds?|mins?|minutes?)\b")
_STEP = re.compile(
    r"(?i)(?:epoch.?(?:length|duration|size)|time_base)\W*(?:s|secs?|seconds)?\W*"
    r"(\d{1,3}(?:\.\d+)?)\s*(?:s|secs?|seconds)?\W*$"
    r"|^\W*rate\W+(\d{1,3}) ?s\b"
    r"|\b(\d{1,3})[ -]?(?:s|sec|second)[ -]epochs\b"
)
_RATE = re.compile(
    r"(?i)(?:sampl\w*.?(?:rate|freq\w*)|\b(?:sfreq|srate|fs)\b)(?:\W*hz)?\W*(\d+\.?\d*) ?(k?)"
)


@dataclass(frozen=True)
class Timing:
    seconds: np.ndarray  # from the first row if there are `starts`, or else from the signal's start
    starts: tuple[datetime, ...] = ()  # the first row's time, in each reading of its date
    is_dated: bool = False


def _unclear(path: Path, column: Column, row: int) -> InputError:
    return InputError(
        f"{path}, line {column.lines[row]}: {column.cells[row][:40]!r} is not a clear time for "
        f"{column.name}. Write seconds, such as 1230.5, or hh:mm:ss, alike in every row."
    )


def every_time(path: Path, column: Column) -> list[Time]:
    if None in column.times:
        raise _unclear(path, column, column.times.index(None))
    return [time for time in column.times if time]


def _refuse_clock_change(path: Path, column: Column) -> None:
    """Summer time begins and ends with a jump of one hour, at a full hour of the night."""
    steps = np.diff(column.values) - EPOCH_SECONDS
    later = column.values[1:]
    jumps = (np.abs(steps) == _HOUR) & (later % _HOUR < EPOCH_SECONDS) & (later < 5 * _HOUR)
    if jumps.any() and (steps == 0).mean() > 0.5:
        raise InputError(
            f"{path}, line {column.lines[jumps.argmax() + 1]}: the clock jumps by an hour, as for "
            "summer time. Give onsets in seconds, or times with their zone."
        )


def _dated(path: Path, column: Column, times: list[Time]) -> Timing:
    """Reads day and month in the order that keeps the rows closest together."""
    days = {time.day: read_date(time.day) for time in times}
    first = times[0]
    for row, time in enumerate(times):
        if not days[time.day] or (time.zone is None) != (first.zone is None):
            raise _unclear(path, column, row)
    orders = [order for order in days[first.day] if all(order in each for each in days.values())]
    if not orders:
        raise InputError(f"{path}: {column.name} writes its dates in several ways. Keep to one.")

    def span(order: str) -> int:
        dates = [readings[order] for readings in days.values()]
        return (max(dates) - min(dates)).days

    shortest = min(map(span, orders))
    orders = [order for order in orders if span(order) == shortest]
    moments = [time.on(days[time.day][orders[0]]) for time in times]
    seconds = np.array([(moment - moments[0]).total_seconds() for moment in moments])
    first_days = [days[first.day][order] for order in orders]
    if not shortest:  # the study's date may stand in every row, also after midnight
        if (np.diff(seconds) < -DAY / 2).any():
            seconds = np.unwrap(seconds, period=DAY)
        elif first.seconds < DAY / 2 and first.day not in column.cells[0]:  # a column of its own
            first_days += [day + timedelta(days=1) for day in first_days]
    return Timing(seconds, tuple(map(first.on, first_days)), is_dated=True)


def read_timing(path: Path, column: Column, dates: Column | None) -> Timing:
    """The times in `column`, on the days in `dates` if they name none themselves."""
    times = every_time(path, column)
    if column.role is Role.ELAPSED and not times[0].day:
        units = [1 if time.is_clock else column.unit for time in times]
        return Timing(column.values * units)
    for row, time in enumerate(times):
        if time.is_clock != column.is_clock:
            raise _unclear(path, column, row)
    if not column.is_clock:
        seconds = column.values * column.unit
        if stamp := from_unix(seconds[0]):
            return Timing(seconds - seconds[0], tuple(stamp.readings()), is_dated=True)
        return Timing(seconds)

    if not times[0].zone:
        _refuse_clock_change(path, column)
    if dates and not times[0].day and read_date(dates.cells[0]):
        times = [replace(time, day=day) for time, day in zip(times, dates.cells, strict=True)]
    if times[0].day:
        return _dated(path, column, times)
    first = replace(times[0], seconds=times[0].seconds % DAY)
    return Timing(np.unwrap(column.values, period=DAY) - column.values[0], (first.on(),))


def read_lengths(path: Path, column: Column, onsets: Column | None) -> np.ndarray:
    """Seconds from a column of durations, or of the ends that go with `onsets`; 0 for none."""
    lengths = np.zeros(len(column.cells))
    for row, (cell, time) in enumerate(zip(column.cells, column.times, strict=True)):
        if cell.lower() in _NO_LENGTH:
            continue
        if time is None:
            raise _unclear(path, column, row)
        seconds = time.seconds if time.is_clock else time.seconds * column.unit
        onset = onsets.times[row] if onsets and column.role is Role.END else None
        if not onsets or not onset or cell.startswith("+"):  # Luna's "+30" is a duration
            lengths[row] = seconds
        elif time.is_clock != onset.is_clock:
            raise _unclear(path, column, row)
        elif time.is_clock:
            lengths[row] = (seconds - onset.seconds) % DAY
        else:
            lengths[row] = seconds - onset.seconds * onsets.unit
    return lengths


@dataclass
class Title:
    start: Time | None = None
    start_from: str = ""  # the line, as a message names it
    dates: list[date] = field(default_factory=list)
    step: float = 0  # the seconds that a label lasts
    rate: float = 0  # in hertz, of positions in samples
    doubts: list[Doubt] = field(default_factory=list)  # times that might be the first row's
    shifts: list[str] = field(default_factory=list)  # refusals, if the rows count from 0


def _read_stamps(title: Title, text: str, place: str, advice: str) -> None:
    position = 0
    for stamp in _STAMP.finditer(text):
        key, position = text[position : stamp.start()], stamp.end()
        if _OF_NO_ACCOUNT.search(key):
            continue
        time, dates = read_time(stamp[0]), read_date(stamp[0])
        if dates and (not time or "date" in key.casefold()):  # 09.03.24 could be either
            title.dates += dates.values()
        elif time and time.is_clock and _START.search(key) and title.start in (None, time):
            title.start, title.start_from = time, place
        else:
            time = time or read_time(f"{stamp[0]}:00")
            title.doubts.append(Doubt(advice, time.seconds if time and time.is_clock else None))


def read_title(sheet: Sheet) -> Title:
    title = Title()
    for line, whole in sheet.title.items():
        text = whole[:500].strip('",;\t ')
        place = f"line {line} ({text[:60]!r})"
        advice = (
            f"{sheet.path}, {place} may say when the stages begin. If so, make it "
            "'Start time: hh:mm:ss', or give each stage its onset; otherwise remove it."
        )
        if step := _STEP.search(text):
            title.step = float(next(filter(None, step.groups())))
        if rate := _RATE.search(text):
            title.rate = float(rate[1]) * (1000 if rate[2] else 1)
        unpacked = _PACKED_STAMP.sub(r" \1-\2-\3 \4:\5:\6 ", text)
        if _STAMP.search(unpacked):
            _read_stamps(title, unpacked, place, advice)
        elif step or _OF_NO_ACCOUNT.search(text):
            continue
        elif shift := _SHIFT.search(text):
            is_first_epoch = shift[1] == "1" and "epoch" in text.casefold()
            if shift[1].strip("0.") and not is_first_epoch:
                title.shifts.append(advice)
        elif _AMOUNT.search(text):
            title.doubts.append(Doubt(advice))
    return title
