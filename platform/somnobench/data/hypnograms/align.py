"""Lays a hypnogram, whatever its format, over the 30 s epochs of its signal."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import UTC, datetime, time, timedelta

import numpy as np

from somnobench.data.hypnograms.epochs import NAME_THE_UNIT, settle_ends, settle_step, to_epochs
from somnobench.data.hypnograms.labels import (
    DAY,
    MAX_MISMATCH,
    Hypnogram,
    check_labels,
    meanings_of,
)
from somnobench.data.signals.edf import ANONYMOUS_DATE
from somnobench.data.signals.header import MAX_SECONDS
from somnobench.errors import InputError
from somnobench_dashboards.wording import plural
from somnobench_models.stages import EPOCH_SECONDS, UNSCORED

_PLACEHOLDER = datetime.combine(ANONYMOUS_DATE, time())  # EDF writers put it for no start
_SLACK = MAX_MISMATCH * EPOCH_SECONDS
_SMALLEST_ZONE_STEP = 15 * 60


# These give each stage its onset from the signal's start, so that no length can shift them.
# Sleep-EDF's cassettes may outlast their signals; its telemetry and BIDS may also stop early.
_CASSETTE = re.compile(r"(?i)SC\d{4}\w\w-Hypnogram\.edf")
_ANY_LENGTH = re.compile(r"(?i)ST\d{4}\w\w-Hypnogram\.edf|sub-.+_events\.tsv")


@dataclass(frozen=True)
class Delay:
    seconds: float = 0  # from the signal's first sample to the hypnogram's second 0
    remark: str = ""


@dataclass(frozen=True)
class _Pair:
    """A hypnogram beside its signal."""

    hypnogram: Hypnogram
    begin: float  # of the first label, in the hypnogram's time
    end: float  # of the last
    start: datetime  # of the signal
    seconds: float  # that the signal lasts
    allow_mismatch: bool

    def fits(self, delay: float, slack: float = _SLACK) -> bool:
        return delay + self.begin >= -slack and delay + self.end <= self.seconds + slack

    def ends_with_signal(self, delay: float) -> bool:
        return abs(delay + self.end - self.seconds) < EPOCH_SECONDS

    def until(self, moment: datetime) -> float:
        return (moment - self.start).total_seconds()

    def until_time_of_day(self, moment: datetime) -> float:
        """To the time of day of `moment`: within the signal, or else as near to it as can be."""
        delay = self.until(moment) % DAY
        is_earlier = delay > max(self.seconds, DAY / 2) or delay > DAY - 60
        return delay - DAY if is_earlier else delay

    def delay_to(self, moment: datetime) -> float:
        return self.until_time_of_day(moment) if self.is_undated(moment) else self.until(moment)

    def is_undated(self, moment: datetime) -> bool:
        return ANONYMOUS_DATE in (moment.date(), self.start.date())


def _own_start(pair: _Pair, written: datetime) -> datetime:
    """The hypnogram's start on the signal's clock, which has no zone."""
    readings = [written, *pair.hypnogram.other_starts]
    nearest = min(readings, key=lambda moment: abs(pair.until(moment.replace(tzinfo=None))))
    local = nearest.replace(tzinfo=None)
    if nearest.tzinfo is None:
        return local
    # A recorder's clock shows local time, but MNE takes it for UTC, and a zone may come from there.
    for moment in (local, nearest.astimezone(UTC).replace(tzinfo=None)):
        delay = pair.delay_to(moment)
        if pair.fits(delay) or abs(delay) < _SMALLEST_ZONE_STEP:
            return moment
    if abs(pair.delay_to(local)) > DAY:
        return local  # the date is at fault
    raise InputError(
        f"{pair.hypnogram.path} starts at {nearest:%H:%M:%S} in the time zone {nearest:%z}, and "
        f"its signal at {pair.start:%H:%M:%S} in an unknown one; they do not fit. "
        "Give the times on the recorder's clock, or onsets in seconds."
    )


def _is_elapsed(pair: _Pair, own: datetime) -> bool:
    """hh:mm:ss is elapsed if it begins at 00:00:00, unless the signal speaks against that."""
    first, delay = (own - _PLACEHOLDER).total_seconds(), pair.until_time_of_day(own)
    if first:
        fits_worse_elapsed = not pair.fits(first) and first > delay
        if pair.fits(delay) or fits_worse_elapsed or first >= pair.seconds or delay == first:
            return False
    elif delay == 0 or not pair.fits(delay):
        return True
    elif pair.ends_with_signal(0) != pair.ends_with_signal(delay):
        return pair.ends_with_signal(0)
    raise InputError(
        f"{pair.hypnogram.path} has times that could be times of day, or count from the start of "
        "the signal. Head their column 'clock time' or 'elapsed'."
    )


def _by_time_of_day(pair: _Pair, own: datetime) -> Delay:
    hypnogram, first = pair.hypnogram, pair.until_time_of_day(own)
    later = [first + days * DAY for days in range(1, int(pair.seconds // DAY) + 1)]
    delays = [first, *filter(pair.fits, later)]
    if len(delays) > 1:
        days = {(pair.start + timedelta(seconds=delay)).date(): delay for delay in delays}
        delays = [delay for day, delay in days.items() if day in hypnogram.dates]
    if len(delays) != 1:
        raise InputError(
            f"{hypnogram.path} gives times of day that fit several days of its signal. "
            "Add their dates, or give onsets in seconds."
        )
    return Delay(delays[0])


def _by_date(pair: _Pair, own: datetime) -> Delay:
    delay = pair.until(own)
    overlaps = -pair.end < delay < pair.seconds - pair.begin
    if overlaps or abs(delay) < DAY / 2:
        return Delay(delay)
    if not pair.allow_mismatch:
        days = round(abs(delay) / DAY)
        raise InputError(
            f"{pair.hypnogram.path} and its signal start {days:,} day{'s' if days > 1 else ''} "
            "apart. Check that they belong together. If so, --allow-mismatch sets the date aside."
        )
    remark = "the hypnogram has another date than the signal; "
    by_time = pair.until_time_of_day(own)
    if pair.hypnogram.by_clock or pair.fits(by_time, EPOCH_SECONDS - 1):
        return Delay(_by_time_of_day(pair, own).seconds, remark + "its times of day were used")
    return Delay(0, remark + "its onsets count from the signal's start")


def _weigh(pair: _Pair, own: datetime, delay: Delay) -> Delay:
    """Decides whether rows count from a start that the file gives elsewhere, or the signal's."""
    if abs(delay.seconds) < 1 or not pair.fits(0):
        return delay
    if own == _PLACEHOLDER and pair.ends_with_signal(0):
        return Delay()
    is_from_zero = pair.begin < 1
    fits = pair.fits(delay.seconds, _SLACK if is_from_zero else EPOCH_SECONDS - 1)
    may_be_first_rows = not is_from_zero and abs(pair.begin - delay.seconds) < 1
    if fits != may_be_first_rows:
        return delay if fits else Delay()
    raise InputError(
        f"{pair.hypnogram.path}: by {pair.hypnogram.start_from} its times count from "
        f"{own:%H:%M:%S}, but they would also fit from the signal's start at "
        f"{pair.start:%H:%M:%S}. Remove that start, or give only times of day."
    )


def _with_note_on_date(pair: _Pair, delay: Delay) -> Delay:
    """A title's date only warns, since it is often changed for privacy, or is the report's."""
    days = [(day - pair.start.date()).days for day in pair.hypnogram.dates]
    is_near = any(-1 <= day <= pair.seconds // DAY + 1 for day in days)
    if not days or is_near or delay.remark or pair.start.date() == ANONYMOUS_DATE:
        return delay
    return replace(delay, remark="the hypnogram's title gives another date than the signal's")


def _without_signal_start(hypnogram: Hypnogram, seconds: float) -> Delay:
    if hypnogram.maybe_elapsed and hypnogram.start == _PLACEHOLDER:
        return Delay()
    begin, end = hypnogram.extent
    may_begin_later = hypnogram.start_from and not begin and end <= seconds - EPOCH_SECONDS
    if hypnogram.by_clock or may_begin_later:
        raise InputError(
            f"{hypnogram.path} gives times of day, but its signal has no valid start time. "
            "Correct the signal's header, or give only onsets in seconds."
        )
    return Delay()


def find_delay(
    hypnogram: Hypnogram, start: datetime | None, seconds: float, allow_mismatch: bool
) -> Delay:
    """Where the hypnogram begins in a signal that begins at `start` and lasts `seconds`."""
    if start is None:
        return _without_signal_start(hypnogram, seconds) if hypnogram.start else Delay()
    begin, end = hypnogram.extent
    pair = _Pair(hypnogram, begin, end, start.replace(tzinfo=None), seconds, allow_mismatch)
    if hypnogram.start is None:
        return _with_note_on_date(pair, Delay())
    written = hypnogram.start.replace(tzinfo=None)
    if pair.start == _PLACEHOLDER and (written - pair.start).seconds > seconds:
        return _without_signal_start(hypnogram, seconds)  # it did not really begin at midnight

    own = _own_start(pair, hypnogram.start)
    if hypnogram.maybe_elapsed and _is_elapsed(pair, own):
        return Delay()
    only_signal_is_blank = pair.start == _PLACEHOLDER and own.date() != ANONYMOUS_DATE
    is_header_only = not hypnogram.by_clock and not hypnogram.start_from
    if is_header_only and (own == _PLACEHOLDER or only_signal_is_blank):
        return Delay()
    delay = _by_time_of_day(pair, own) if pair.is_undated(own) else _by_date(pair, own)
    if hypnogram.start_from:
        delay = _weigh(pair, own, delay)
    return _with_note_on_date(pair, delay)


@dataclass(frozen=True)
class AlignedStages:
    offset: float  # seconds from the first sample to the first of the scorer's epochs
    stages: np.ndarray
    cut: int  # scored epochs that have no signal
    remarks: list[str]
    stages_from: str = ""  # what was taken as stages and as times, in words
    times_from: str = ""


def _check_limits(hypnogram: Hypnogram) -> None:
    for onset, duration, _ in hypnogram.events:
        if not (abs(onset) <= MAX_SECONDS and 0 <= duration <= MAX_SECONDS):
            raise InputError(
                f"{hypnogram.path} has a negative duration, or a time beyond the limit of "
                f"{MAX_SECONDS // DAY} days. Count from the start of the signal. {NAME_THE_UNIT}"
            )


def check_doubts(hypnogram: Hypnogram, seconds: float, start: datetime | None = None) -> None:
    """Refuses what might shift the labels, unless they end with the signal and leave no room.

    A time of day is also harmless if it is the signal's `start`, or hours away from the signal.
    """
    _, end = hypnogram.extent
    if abs(end - seconds) < EPOCH_SECONDS:
        return
    for refusal, time_of_day in hypnogram.doubts:
        if start is None or time_of_day is None:
            raise InputError(refusal)
        delay = (time_of_day - start.hour * 3600 - start.minute * 60 - start.second) % DAY
        if 1 <= delay < seconds or delay > DAY - max(end, DAY / 8):
            raise InputError(refusal)


def _excess(hypnogram: Hypnogram, delay: float, cut: int, short: int) -> int:
    """The epochs by which a hypnogram and its signal differ, beyond what is known of its kind."""
    name, is_together = hypnogram.path.name, abs(delay) < 1 and not hypnogram.counted
    if _CASSETTE.fullmatch(name) and not is_together:
        raise InputError(
            f"{hypnogram.path} starts {abs(delay):,.0f} s from its signal's date and time, and "
            "Sleep-EDF's start together. Check that the two belong together. "
            "If so, --allow-mismatch places it by the clock."
        )
    if is_together and _ANY_LENGTH.fullmatch(name):
        return 0
    return short if _CASSETTE.fullmatch(name) else max(cut, short)


def align(
    hypnogram: Hypnogram,
    labels: Mapping[str, int],
    start: datetime | None,
    seconds: float,
    allow_mismatch: bool,
) -> AlignedStages:
    """A stage for each whole epoch of a signal that begins at `start` and lasts `seconds`.

    At least one is scored. `allow_mismatch` accepts another length or date, and nothing else.
    """
    meanings = meanings_of(hypnogram, labels)
    notes = check_labels(hypnogram, meanings, labels)
    hypnogram = settle_step(hypnogram, seconds)
    _check_limits(hypnogram)
    delay = find_delay(hypnogram, start, seconds, allow_mismatch)
    hypnogram = settle_ends(hypnogram, -delay.seconds, seconds - delay.seconds)
    remarks = [delay.remark] if delay.remark else []
    begin, given = to_epochs(hypnogram, meanings, notes, seconds - delay.seconds)
    check_doubts(hypnogram, seconds - delay.seconds, start)

    onset = begin + delay.seconds
    offset = onset % EPOCH_SECONDS
    if min(offset, EPOCH_SECONDS - offset) < 1:  # a header gives its start to the second only
        offset = 0
    count = max(int((seconds - offset) / EPOCH_SECONDS + 1e-6), 0)
    first = round((onset - offset) / EPOCH_SECONDS)
    places = first + np.arange(len(given))
    inside = (places >= 0) & (places < count)
    stages = np.full(count, UNSCORED, np.int8)
    stages[places[inside]] = given[inside]

    cut = int((given[~inside] != UNSCORED).sum())
    short = max(count - first - len(places), 0)
    facts = (
        f"{hypnogram.path} covers {plural(len(places), 'epoch')} from {onset:g} s, "
        f"but its signal has {count:,}"
    )
    if (stages == UNSCORED).all():
        raise InputError(
            f"{facts}, so no scored epoch is left. Check that the two belong together, "
            "and that their clocks agree."
        )
    if cut * EPOCH_SECONDS > DAY and hypnogram.start is None:
        raise InputError(f"{facts}. Its times may not be seconds. {NAME_THE_UNIT}")
    if not allow_mismatch and _excess(hypnogram, delay.seconds, cut, short) > MAX_MISMATCH:
        raise InputError(
            f"{facts}. Check that the two belong together. "
            "If so, --allow-mismatch keeps the epochs that both cover."
        )

    if cut:
        remarks.append(
            f"{cut} scored epoch(s) of the hypnogram lie outside the signal, and were cut"
        )
    if short:
        remarks.append(f"the hypnogram ends {short} epoch(s) before the signal; those are unscored")
    times_from = hypnogram.times_from
    if hypnogram.start and start:
        times_from += ", placed by the time of day"
    return AlignedStages(offset, stages, cut, remarks, hypnogram.stages_from, times_from)
