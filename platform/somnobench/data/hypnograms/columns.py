"""Tells what a table's columns hold, and which has a scorer's stages."""

import re
from collections.abc import Container
from itertools import pairwise
from pathlib import Path
from typing import Literal

import numpy as np

from somnobench.data.hypnograms.epochs import JITTER
from somnobench.data.hypnograms.headings import (
    SAMPLES,
    TIMES,
    Role,
    meaning_of,
    names_model,
    scored_by_model,
)
from somnobench.data.hypnograms.labels import (
    DAY,
    Doubt,
    is_code,
    is_label,
    names_stage,
    plain_label,
    stage_named,
)
from somnobench.data.hypnograms.sheet import Column, Sheet
from somnobench.data.hypnograms.times import read_date
from somnobench.errors import InputError
from somnobench.textfiles import column_key
from somnobench_models.stages import EPOCH_SECONDS

_RATE = "Give the rate in a title such as 'Sampling rate: 500 Hz', or give seconds."
_EPOCH_IN_UNITS = (1, EPOCH_SECONDS, EPOCH_SECONDS / 60, EPOCH_SECONDS / 3600)


_REMLOGIC = re.compile(r"(?i)sleep-(s\d|n\d|rem|w)")
_LARGEST_CODE = 9  # of those that mark a column as stages without the user's word
_MOST_GRADES = 11  # a scorer's confidence comes in steps, and a model's takes any value
_BY_PROGRAM = re.compile(r"(?i)automatic|auto.?(scor|stag)|predict|yasa|u-?sleep|somnolyzer")
_BY_PERSON = re.compile(r"(?i)manual|visual|review|correct|edit|verif|\b(off|not?|false|none)\b")


def unknown_columns(columns: list[Column]) -> list[Column]:
    return [column for column in columns if column.role is Role.UNKNOWN]


def rises(column: Column, share: float = 0.75) -> bool:
    """Whether the column's numbers mostly grow from row to row, as times and positions do."""
    steps = np.diff(column.values)
    return not np.isnan(column.values[:1]).any() and (steps > 0).sum() >= share * len(steps)


def counts(column: Column) -> bool:
    """Whether the column holds whole numbers that mostly grow by one."""
    steps = np.diff(column.values)
    is_whole = not column.is_clock and (column.values % 1 == 0).all()
    return bool(is_whole and len(steps) and (steps > 0).all() and np.median(steps) == 1)


def _is_one_moment(column: Column) -> bool:
    return column.is_clock and len(column.cells) > 2 and len(set(column.cells)) == 1


def correct_role(column: Column) -> None:
    """Sets a heading aside where the cells say otherwise."""
    if column.role is Role.INDEX and ":" in "".join(column.cells[:1]) and all(column.times):
        column.role = Role.TIME  # pandas' index of times
    elif column.role is not Role.DURATION and column.heading and _is_one_moment(column):
        column.role = Role.UNKNOWN  # such as the recording's start, repeated in every row
    elif column.heading == "t" and counts(column) and column.values[0] == 0:
        column.role = Role.UNKNOWN  # it may number epochs as well as seconds


def _role_beside(column: Column, onsets: Column) -> Role:
    """END or DURATION, if the column's values mostly lead from each onset to the next."""
    steps, values = np.diff(onsets.values) % DAY, column.values[:-1]
    as_ends = np.abs((values - onsets.values[:-1]) % DAY - steps) < JITTER
    as_durations = np.abs(values - steps) < JITTER
    if 2 * max(as_ends.sum(), as_durations.sum()) <= len(steps):
        return Role.UNKNOWN
    if as_ends.sum() == as_durations.sum():  # in two rows, from 0
        return Role.END if column.values[-1] > onsets.values[-1] > 0 else Role.DURATION
    return Role.END if as_ends.sum() > as_durations.sum() else Role.DURATION


def name_lengths(columns: list[Column], onsets: Column) -> None:
    """Finds ends or durations under an unknown heading, or none, by their fit with the onsets."""
    for column in unknown_columns(columns):
        column.role = _role_beside(column, onsets)


def convert_samples(path: Path, columns: list[Column], rate: float) -> None:
    """Positions in samples become times by the title's `rate`, where no column gives others."""
    sampled = [column for column in columns if column.unit == SAMPLES]
    is_timed = any(column.role in TIMES for column in columns if column not in sampled)
    rising = (c for c in sampled if c.role in TIMES and c.cells and rises(c))
    if not is_timed and (onsets := next(rising, None)):
        # Lengths count samples too if some lead to the next onset, or all mark one sample.
        steps, given = np.diff(onsets.values), (c for c in columns if c.role is Role.DURATION)
        lengths = [c for c in given if (c.values[:-1] == steps).any() or (c.values <= 1).all()]
        if lengths and not rate:
            raise InputError(f"{path}: {onsets.name} counts samples of an unknown rate. {_RATE}")
        for column in (onsets, *lengths, *(c for c in sampled if c.role not in TIMES)):
            column.unit = 1 / rate if rate else SAMPLES
    for column in sampled:
        if column.unit == SAMPLES:
            column.role, column.unit = Role.UNKNOWN, 1


def _onsets_by_content(columns: list[Column]) -> Column | None:
    """The first times of day or, where there are none, the first numbers that grow."""
    clocks = [column for column in columns if column.is_clock and not _is_one_moment(column)]
    # Rows that are sorted by stage grow less often, but a first column is seldom anything else.
    growing = [c for c in columns if rises(c, share=0.25 if c.number == 1 else 0.75)]
    return next(iter(clocks + growing), None)


def name_by_content(columns: list[Column], stages: Column) -> None:
    """Gives roles to the columns of a table without a header."""
    if not stages.cells:
        return
    for column in unknown_columns(columns):
        is_before_clock = any(later.is_clock for later in columns[column.number :])
        begins_counting = list(column.values[:2]) in ([0, 1], [1, 2]) and len(columns) == 2
        if is_before_clock and len(set(column.cells)) <= 11 and all(map(read_date, column.cells)):
            column.role = Role.DATE
        elif counts(column) or begins_counting:
            column.role = Role.EPOCH
    if onsets := _onsets_by_content(unknown_columns(columns)):
        onsets.role = Role.TIME
        name_lengths(columns, onsets)
    if any(column.role in (Role.END, Role.DURATION) for column in columns):
        return
    for column in unknown_columns(columns):
        if onsets:  # onset, duration, stage is the usual order
            is_between = onsets.number + 1 == column.number == stages.number - 1
            holds_lengths = is_between and not np.isnan(column.values).all()
        else:
            lengths = column.values[:-1] if len(column.cells) > 1 else column.values
            holds_lengths = bool(((lengths > 0) & (lengths % EPOCH_SECONDS == 0)).all())
        if holds_lengths:
            column.role = Role.DURATION


def _numbers_in(column: Column) -> np.ndarray:
    """The column's numbers, also where all stand in the same words, as in epoch_007."""
    words = {re.sub(r"\d+", "", cell) for cell in set(column.cells)}
    if len(words) > 1 or not np.isnan(column.values).all():
        return column.values[~np.isnan(column.values)]
    numbers = (re.findall(r"\d{1,12}", cell) for cell in column.cells)
    return np.array([float(found[-1]) for found in numbers if found])


def _bearing(column: Column, stages: Column) -> Literal["none", "doubtful", "contrary"]:
    """What a column of unknown meaning says to counting its rows as epochs from the start."""
    distinct = set(column.cells)
    if clocks := [cell for cell in distinct if re.search(r"\d:\d\d|\d\.\d\d\.\d\d\b", cell)]:
        if len(clocks) > max(2, len(column.cells) / 4):
            return "contrary"
        return "doubtful" if len(clocks) == len(distinct) else "none"

    numbers = _numbers_in(column)
    if len(numbers) < max(3, len(column.cells) / 2):
        return "none"
    steps, sorted_steps = np.diff(numbers), np.diff(np.sort(numbers))
    step = np.median(sorted_steps)
    is_grid = step > 0 and np.isclose(sorted_steps, step, rtol=0.01).mean() > 0.75
    are_few = len(numbers) <= 8  # so few can rise by chance
    if (steps > 0).mean() < 0.9 and (are_few or not is_grid):
        are_runs = all(label != following for label, following in pairwise(stages.cells))
        return "doubtful" if are_runs else "none"  # they may be the lengths of those runs

    is_even = len(numbers) == len(column.cells) and np.allclose(steps, step, rtol=0.02)
    first = numbers[0]
    in_samples = step > 2 * EPOCH_SECONDS and step % EPOCH_SECONDS == 0
    is_one_epoch = np.isclose(step, _EPOCH_IN_UNITS, rtol=0.02).any()
    if is_even and ((is_one_epoch and first == 0) or (in_samples and first in (0, 1))):
        return "none"
    in_first_row = first == 1 or 0 <= first <= 1.02 * step
    are_serial_numbers = step == 1 and first > len(numbers)  # too large for this night's epochs
    if is_even and (in_first_row or are_serial_numbers):
        return "doubtful"
    is_sum = (steps == 0).any() and (steps >= 0).all()  # such as the minutes of sleep so far
    return "doubtful" if is_sum or not is_grid else "contrary"


def doubts_about(path: Path, column: Column, stages: Column) -> list[Doubt]:
    """Checks a column of unknown meaning before rows are counted as epochs past it."""
    place = f"in {column.name}"
    if column.heading:
        place = f"under the unknown heading {column.heading[:40]!r}"
    refusal = (
        f"{path} has what may be times or positions {place}. If they are, head the column "
        "'onset' or 'end' (in seconds), 'duration', 'clock time', 'elapsed' or 'epoch'; "
        "otherwise remove it."
    )
    if meaning_of(column.heading or "").unit == SAMPLES:
        refusal = f"{path}: {column.name} may count samples. It needs plain numbers. {_RATE}"
    bearing = _bearing(column, stages)
    if bearing == "contrary":
        raise InputError(refusal)
    time_of_day = float(column.values[0]) if _is_one_moment(column) else None
    return [Doubt(refusal, time_of_day)] if bearing == "doubtful" else []


def is_remlogic(column: Column) -> bool:
    return any(map(_REMLOGIC.fullmatch, set(column.cells)))


def _names_stages(column: Column, labels: Container[str]) -> bool:
    words = (cell for cell in set(column.cells) if not is_code(cell))
    return any(names_stage(word) or plain_label(word) in labels for word in words)


def _without_remarks(named: list[Column]) -> list[Column]:
    """Beside a column of stages, one of notes may name a stage now and then."""
    if not any(column.role is Role.STAGE for column in named):
        return named
    counts = {column: sum(map(names_stage, column.cells)) for column in named}
    most = max(counts.values())
    return [column for column in named if column.role is Role.STAGE or 2 * counts[column] >= most]


def _holds_codes(column: Column, labels: Container[str]) -> bool:
    codes = [plain_label(cell) for cell in column.cells if is_code(cell)]
    usual = [code for code in codes if abs(int(code)) <= _LARGEST_CODE or code in labels]
    return 2 * len(usual) > len(column.cells)


def _chosen(sheet: Sheet, name: str) -> Column:
    for column in sheet.columns:
        if column.heading and column_key(column.heading) == column_key(name):
            return column
    if name.isdecimal() and 0 < int(name) <= len(sheet.columns):
        return sheet.columns[int(name) - 1]
    first = [column.heading or "".join(column.cells[:1]) for column in sheet.columns[:20]]
    raise InputError(
        f"{sheet.path} has no column {name!r}; its first row holds "
        f"{', '.join(first) or 'nothing'}. Check --stage-column."
    )


def _candidates(columns: list[Column], labels: Container[str]) -> list[Column]:
    """The columns with the best claim to hold stages: by heading and content, then by either."""
    headed = [column for column in columns if column.role in (Role.STAGE, Role.EVENT)]
    # RemLogic repeats the stage beside every arousal; only its events say which rows are epochs.
    if remlogic := list(filter(is_remlogic, headed)):
        return remlogic[:1]
    if named := [column for column in headed if _names_stages(column, labels)]:
        return _without_remarks(named)
    others = unknown_columns(columns)
    coded = [column for column in headed if any(map(is_code, set(column.cells)))]
    if best := coded or [column for column in others if _names_stages(column, labels)] or headed:
        return best
    if len(columns) == 1:
        return others
    coded = [c for c in others if _holds_codes(c, labels) and not (c.number == 1 and rises(c))]
    varied = [column for column in coded if len(set(column.cells)) > 1]
    if any(column.heading for column in columns):  # an unknown heading says little for codes
        return [column for column in coded if column.number == len(columns) <= 3]
    return varied or coded[-1:]


def _sign_of_model(sheet: Sheet, column: Column) -> str:
    """What shows that a program scored `column`, if anything does."""
    if names_model(column.heading or ""):
        return "its heading"
    for line, text in sheet.title.items():
        is_on_scoring = re.search("(?i)scor|stag|hypno", text)
        if is_on_scoring and _BY_PROGRAM.search(text) and not _BY_PERSON.search(text):
            return f"line {line} ({text[:60]!r})"
    probabilities = 0
    for other in sheet.columns:
        key = column_key(other.heading or "")
        if key in ("scorer", "rater") and any(map(names_model, set(other.cells))):
            return other.name
        if re.fullmatch("conf(idence)?|prob(a|ability)?", key):
            shares = other.values[(other.values > 0) & (other.values < 1)]
            if len(set(shares)) > _MOST_GRADES:
                return other.name
        if names_stage(re.sub("^prob(a|ability)?", "", key)) and (other.values % 1 > 0).any():
            probabilities += 1
    return "the probabilities beside it" if probabilities > 2 else ""


def find_stages(sheet: Sheet, labels: Container[str], chosen: str | None) -> Column:
    """The column that the user chose, or the only one with a scorer's stages."""
    if chosen:
        return _chosen(sheet, chosen)
    by_people = [column for column in sheet.columns if not names_model(column.heading or "")]
    everyones = _candidates(sheet.columns, labels)
    found = _candidates(by_people, labels)
    if everyones and not set(everyones) & set(found):  # a model's column had the best claim
        found = [column for column in found if column.role is Role.STAGE] or everyones
    if not found:
        raise InputError(
            f"{sheet.path} has no column of stages. Head it 'stage', or name it with "
            "--stage-column."
        )
    first = found[0]
    if sign := _sign_of_model(sheet, first):
        raise scored_by_model(sheet.path, first.heading or str(first.number), sign)
    if first.heading and is_label(first.heading, labels) and len(found) == 1:
        raise InputError(
            f"{sheet.path}: {first.heading[:40]!r} could be a heading or the first label. "
            "Head the column 'stage'."
        )
    is_named = _names_stages(first, labels)
    readings = {tuple(map(stage_named if is_named else plain_label, c.cells)) for c in found}
    if len(readings) > 1:
        names = " or ".join(column.name for column in found[:8])
        raise InputError(
            f"{sheet.path}: the stage could be in {names}. Choose with --stage-column."
        )
    return first
