"""Timed labels from any table, and from the text exports of scoring programs."""

import re
from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from somnobench.data.hypnograms.columns import (
    convert_samples,
    correct_role,
    counts,
    doubts_about,
    find_stages,
    is_remlogic,
    name_by_content,
    name_lengths,
)
from somnobench.data.hypnograms.headings import TIMES, Role, meaning_of, says_onset
from somnobench.data.hypnograms.labels import (
    DAY,
    RK_CODES,
    Doubt,
    Event,
    Hypnogram,
    Marks,
    Times,
    is_label,
)
from somnobench.data.hypnograms.sheet import Column, Sheet, read_sheet
from somnobench.data.hypnograms.time_column import (
    Timing,
    Title,
    every_time,
    read_lengths,
    read_timing,
    read_title,
)
from somnobench.data.signals.edf import ANONYMOUS_DATE
from somnobench.data.signals.header import MAX_SECONDS
from somnobench.errors import InputError
from somnobench_models.stages import EPOCH_SECONDS, UNSCORED

_NOTHING = "(?!)"  # a pattern that never matches
_COMMENT = "# ."  # stands for a skipped line, which must not look like an empty one


_EARLY = 3600  # seconds by which the first row may come before the start in its title


@dataclass(frozen=True)
class Program:
    name: str = ""
    signature: str = _NOTHING  # a pattern that the file's name or one of its first lines shows
    skip: str = _NOTHING  # the lines that are neither title nor stages
    rewrite: Callable[[Path, str], str] = lambda path, text: text
    headings: Mapping[int, str] = field(default_factory=dict)  # by number, if the file has none
    stage_column: str | None = None
    codes: Mapping[str, int] = field(default_factory=dict)
    marks: Marks | None = None
    by_clock: bool = False  # hh:mm:ss is always a time of day
    from_start: bool = False  # onsets surely count from the title's start


def _refuse_pauses(path: Path, text: str) -> str:
    if pause := re.search(r"(?i)recording resumed", text):
        line = text.count("\n", 0, pause.start()) + 1
        raise InputError(
            f"{path}, line {line}: the recording was paused, so later times of day may not fit "
            "the signal. If the signal keeps the pause as a gap, remove the line."
        )
    return text


def _luna_epochs_to_seconds(path: Path, text: str) -> str:
    def seconds(span: re.Match[str]) -> str:
        first, last = int(span["first"]), int(span["last"] or span["first"])
        return f"{(first - 1) * EPOCH_SECONDS}{span['gap']}{last * EPOCH_SECONDS}"

    span = r"\be:(?P<first>\d{1,6})(?P<gap>[\t ,;]+)(?:e:(?P<last>\d{1,6})|\.(?!\.))"
    text = re.sub(span, seconds, text)
    return text if re.search("[\t,]", text) else re.sub(r"(?m)(?<!#) +(?![ap]m\b)", "\t", text)


PROGRAMS = (
    Program("DOMINO", r"^\W*Signal ID:", codes={"a": UNSCORED}, marks="onsets", by_clock=True),
    Program(
        "Elan",
        r"^\W*time_base\b",
        skip=r"\W*(sampling_period|epoch_nb|epoch_list)",
        codes=RK_CODES | {"-1": UNSCORED, "-2": UNSCORED},
    ),
    Program(
        "Luna",
        r"\.e?annot$|^\W*class\W+instance\W",
        rewrite=_luna_epochs_to_seconds,
        headings={
            3: "class start stop",
            4: "class instance start stop",
            5: "class instance channel start stop",
            6: "class instance channel start stop meta",
        },
        codes={"l": UNSCORED},  # lights on
        by_clock=True,
    ),
    Program("Noxturnal", r"^[^\w[]*\[\]\W+\[\]", skip=r'"?\[\]'),  # a row of units
    Program("RemLogic", r"^\W*RemLogic", marks="onsets", by_clock=True),
    Program("MNE", r"^\W*MNE-Annotations", from_start=True),
    Program(
        "Snooz",
        r"^\W*group\W+name\W+start_sec\W+duration_sec",
        skip=r"(?!\W*(group|stage)\W).*\w",  # the other groups of events
        stage_column="name",
    ),
    Program(
        "Twin",
        r"\d:\d\d:\d\d\S*( [ap]m)?\W+Stage - ",
        skip=r"\W*\d(?!.*Stage - ).*\d:\d\d",  # the technician's notes
        rewrite=_refuse_pauses,
        marks="onsets",
    ),
    Program("Visbrain", r"^\W*\*(Duration_sec|Datafile)", skip=r"\W*\*", marks="ends"),
    Program("Wisconsin", r"^wsc-.*\.stg\.txt$", codes=RK_CODES | {"6": UNSCORED, "7": UNSCORED}),
)


def recognise(path: Path, text: str) -> tuple[Program, str]:
    """The program that wrote `text`, and the text as a table. Lines keep their numbers."""
    head = [path.name, *(line[:200] for line in text[:100_000].split("\n"))]
    for program in PROGRAMS:
        if any(map(re.compile(program.signature, re.IGNORECASE).search, head)):
            skip = re.compile(program.skip, re.IGNORECASE)
            lines = program.rewrite(path, text).split("\n")
            kept = [_COMMENT if skip.match(line[:200]) else line for line in lines]
            return program, "\n".join(kept)
    return Program(), text


# Timed labels from any table. Rows count as consecutive epochs from the signal's start only if
# nothing in the file says otherwise.


def _find(sheet: Sheet, *roles: Role) -> Column | None:
    """The first column with the first of `roles` that any column has."""
    return next((c for role in roles for c in sheet.columns if c.role is role), None)


def _events(onsets: np.ndarray, lengths: np.ndarray, stages: Column) -> list[Event]:
    return list(map(Event, onsets.tolist(), lengths.tolist(), stages.cells))


def _name_columns(
    sheet: Sheet, program: Program, labels: Container[str], chosen: str | None
) -> Column:
    """Settles each column's role, and returns that of the stages."""
    has_header = sheet.columns[0].heading is not None
    if not has_header and (headings := program.headings.get(len(sheet.columns))):
        for column, heading in zip(sheet.columns, headings.split(), strict=True):
            column.heading, column.role = heading, meaning_of(heading).role
        has_header = True
    stages = find_stages(sheet, labels, chosen)
    for column in sheet.columns:
        correct_role(column)
    is_foreign = all(column.role is Role.UNKNOWN for column in sheet.columns)
    if stages.role is not Role.EVENT:
        stages.role = Role.STAGE
    if not has_header or is_foreign:
        name_by_content(sheet.columns, stages)
    elif (onsets := _find(sheet, *TIMES)) and not _find(sheet, Role.DURATION, Role.END):
        name_lengths(sheet.columns, onsets)
    return stages


def _numbers(sheet: Sheet) -> Column | None:
    """The column that numbers the epochs, if there is one."""
    if epochs := _find(sheet, Role.EPOCH):
        return epochs
    return next((c for c in sheet.columns if c.role is Role.INDEX and counts(c)), None)


def _places(path: Path, numbers: Column) -> tuple[np.ndarray, list[Doubt]]:
    """Each row's epoch, from 0, and any doubt about that."""
    every_time(path, numbers)
    first = numbers.values.min()
    refusal = (
        f"{path}: {numbers.name} begins at {first:g}, and as an index of epochs it may count "
        "from 0 or from 1. Add a column 'onset' in seconds."
    )
    if first not in (0, 1):
        raise InputError(refusal)
    is_doubtful = first == 1 and numbers.role is Role.INDEX  # R's first row, or pandas' second
    return numbers.values - first, [Doubt(refusal)] if is_doubtful else []


def _counted(sheet: Sheet, stages: Column, title: Title) -> Hypnogram:
    """Rows without times: they are numbered, or follow one another."""
    path = sheet.path
    numbers, durations = _numbers(sheet), _find(sheet, Role.DURATION)
    if numbers:
        places, doubts = _places(path, numbers)
        times_from = f"the epoch numbers in {numbers.name}"
    else:
        places, doubts = np.arange(len(stages.cells), dtype=float), list(sheet.doubts)
        times_from = "the order of the rows"
    for column in sheet.columns:
        if column.role in (Role.UNKNOWN, Role.INDEX, Role.DATE) and column is not numbers:
            doubts += doubts_about(path, column, stages)

    onsets = places * (title.step or EPOCH_SECONDS)
    lengths = read_lengths(path, durations, None) if durations else np.full(len(places), title.step)
    if durations and (np.diff(places) == 1).all():
        onsets, times_from = np.cumsum(lengths) - lengths, f"the durations in {durations.name}"
    elif durations and numbers and numbers.role is Role.INDEX and (lengths != EPOCH_SECONDS).any():
        raise InputError(
            f"{path}: the index in {numbers.name} has gaps of unknown length. "
            "Add a column 'onset' in seconds."
        )
    return Hypnogram(
        path,
        _events(onsets, lengths, stages),
        counted=not durations,
        times_from=times_from,
        doubts=tuple(doubts),
    )


def _marks(times: Column, lengths: Column | None, program: Program) -> Marks:
    if times.role is Role.END:
        return "ends"
    if lengths and lengths.role is Role.END:
        return "changes" if "..." in lengths.cells else "onsets"  # Luna's "until the next"
    are_onsets = says_onset(times.heading) if times.heading else lengths is not None
    return program.marks or ("onsets" if are_onsets else "onsets or ends")


def _doubts_of_elapsed(hypnogram: Hypnogram, sheet: Sheet, times: Column) -> tuple[Doubt, ...]:
    first, _, _ = hypnogram.events[0]
    elapsed = [column for column in sheet.columns if column.role in TIMES and not column.is_clock]
    refusals = [
        f"{sheet.path}: {times.name} and {other.name} give different times. Keep the one that "
        "counts from the start of the signal."
        for other in elapsed
        if abs(other.values[0] * other.unit - first) >= 1
    ]
    return tuple(map(Doubt, refusals))


def _with_second_clock(hypnogram: Hypnogram, sheet: Sheet) -> Hypnogram:
    """Beside elapsed times, a column of times of day says from when they count."""
    roles = (Role.ONSET, Role.TIME, Role.CLOCK)
    clock = next((c for c in sheet.columns if c.role in roles and c.is_clock), None)
    onset, _, _ = hypnogram.events[0]
    if not clock or abs(onset) > MAX_SECONDS:
        return hypnogram
    dates = _find(sheet, Role.DATE)
    first = read_timing(sheet.path, clock.first_row(), dates.first_row() if dates else None)
    start, *others = (moment - timedelta(seconds=onset) for moment in first.starts)
    if not first.is_dated:
        start = datetime.combine(ANONYMOUS_DATE, start.timetz())
    return replace(hypnogram, start=start, other_starts=tuple(others), start_from=clock.name)


def _with_clock(hypnogram: Hypnogram, timing: Timing, title: Title, is_sure: bool) -> Hypnogram:
    """For rows with hh:mm:ss, which `is_sure` to be a time of day, or else may be elapsed."""
    starts, is_dated = timing.starts, timing.is_dated
    if not is_dated and title.start and title.start.day:  # the title gives the rows' day
        apart = starts[0].replace(tzinfo=None) - title.start.on().replace(tzinfo=None)
        later = timedelta(seconds=(apart.total_seconds() + _EARLY) % DAY - _EARLY)
        starts, is_dated = tuple(start + later for start in title.start.readings()), True
    return replace(
        hypnogram,
        start=starts[0],
        other_starts=starts[1:],
        by_clock=True,
        maybe_elapsed=not is_sure and not is_dated,
    )


def _timed(
    sheet: Sheet, stages: Column, times: Column, title: Title, program: Program
) -> Hypnogram:
    timing = read_timing(sheet.path, times, _find(sheet, Role.DATE))
    given = _find(sheet, Role.DURATION, Role.END)
    if given is times:
        given = None
    lengths = read_lengths(sheet.path, given, times) if given else np.zeros(len(stages.cells))
    hypnogram = Hypnogram(
        sheet.path,
        _events(timing.seconds, lengths, stages),
        marks=_marks(times, given, program),
        mixed=bool(lengths.any()),
        times_from=f"{times.name} and {given.name}" if given else times.name,
    )
    if timing.starts:
        is_sure = times.role is Role.CLOCK or program.by_clock or is_remlogic(stages)
        return _with_clock(hypnogram, timing, title, is_sure)
    hypnogram = replace(hypnogram, doubts=_doubts_of_elapsed(hypnogram, sheet, times))
    return _with_second_clock(hypnogram, sheet)


def _as_told(hypnogram: Hypnogram, word: Times | None) -> Hypnogram:
    if not word or hypnogram.marks != "onsets or ends":
        return hypnogram
    if word == "ends" and not hypnogram.by_clock and hypnogram.extent[0] == 0:
        raise InputError(
            f"{hypnogram.path}: the times in {hypnogram.times_from} begin at 0, where no stage "
            "ends. Leave out --times ends, or head this file's column 'onset'."
        )
    return replace(hypnogram, marks=word)


def _with_title(hypnogram: Hypnogram, title: Title, program: Program) -> Hypnogram:
    """Adds what the title says about rows that have no time of day."""
    begin, _ = hypnogram.extent
    if 0 <= begin < 1:  # so they may count from a start of their own
        if title.shifts:
            raise InputError(title.shifts[0])
        hypnogram = replace(hypnogram, doubts=(*title.doubts, *hypnogram.doubts))
    if not title.start:
        return hypnogram
    start, *others = title.start.readings()
    return replace(
        hypnogram,
        start=start,
        other_starts=tuple(others),
        start_from="" if program.from_start else title.start_from,
    )


def _time_column(sheet: Sheet) -> Column | None:
    """Elapsed times where there are any, since they need no clock."""
    found = [column for role in TIMES for column in sheet.columns if column.role is role]
    elapsed = [c for c in found if c.times[0] and (c.role is Role.ELAPSED or not c.is_clock)]
    ends = _find(sheet, Role.END)
    return next(iter(elapsed + found), ends)


def parse_text(
    path: Path, text: str, labels: Container[str], stage_column: str | None, word: Times | None
) -> Hypnogram:
    """`word` is the user's on times that may be onsets or ends."""
    program, text = recognise(path, text)
    stage_column = stage_column or program.stage_column
    sheet = read_sheet(path, text, labels, stage_column)
    title = read_title(sheet)
    convert_samples(path, sheet.columns, title.rate)
    stages = _name_columns(sheet, program, labels, stage_column)
    if not stages.cells:
        return Hypnogram(path, [])
    if times := _time_column(sheet):
        hypnogram = _as_told(_timed(sheet, stages, times, title, program), word)
    else:
        hypnogram = _counted(sheet, stages, title)
    if hypnogram.start is None:
        hypnogram = _with_title(hypnogram, title, program)

    are_labels = (is_label(cell, labels) for cell in set(stages.cells) if cell)
    has_notes = stages.role is Role.EVENT and not all(are_labels)
    stages_from = stages.name if stages.heading or len(sheet.columns) > 1 else "a list of labels"
    return replace(
        hypnogram,
        mixed=hypnogram.mixed or bool(times and has_notes),
        codes=program.codes,
        dates=tuple(title.dates),
        stages_from=f"{stages_from} ({program.name} export)" if program.name else stages_from,
    )
