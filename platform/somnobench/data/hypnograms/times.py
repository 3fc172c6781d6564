"""Times as people and programs write them: seconds, hh:mm:ss, dates and time zones."""

import re
import unicodedata
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta, timezone
from functools import lru_cache

from somnobench.data.hypnograms.labels import DAY
from somnobench.data.signals.edf import ANONYMOUS_DATE

_NUMBER = re.compile(r"(?i)([-+]?(?:\d+[.,]?\d*|\.\d+)(?:e[-+]?\d{1,2})?)\s*(s|sec)?")
# Thousands separators, where they cannot be decimal marks.
_GROUPED = re.compile(r"\d{1,3}(?:([ '])\d{3}(?:[.,]\d+)?|([.,])\d{3}(?!\2)[.,]\d+)")
_THOUSANDS_OR_DECIMALS = re.compile(r"[1-9]\d{0,2},\d{3}")
_CLOCK = re.compile(
    r"(?i)(?:(?P<day>.+?)[ T,_+-]+)??"
    r"(?P<hour>\d{1,3})[:.](?P<minute>[0-5]\d)[:.](?P<second>[0-6]\d(?:[.,]\d+)?)"
    r"\s*(?:(?P<half>[ap])\.?m\.?)?"
    r"\s*(?P<zone>z|utc|(?P<zone_hours>[+-][01]\d):?(?P<zone_minutes>[0-5]\d)?)?"
)
# Before hh:mm:ss, these say that it is elapsed time: pandas' "0 days", and Luna's "0+".
_DAYS_ELAPSED = re.compile(r"(?i)0|(\d{1,3}) days?")
_WEEKDAY = re.compile(r"(?i)\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*")
_IN_DIGITS = ("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", "%y %m %d", "%Y%m%d")
_WITH_NAMES = ("%d %b %Y", "%d %B %Y", "%d %b %y", "%b %d %Y", "%B %d %Y")
_UNIX_START = date(1970, 1, 1)  # MNE dates its onsets from here when it knows no start
_NO_DATE = re.compile(r"1899|1900")  # what spreadsheets and strptime put before a time of day
_UNIX_SECONDS = (3e8, 4e9)  # the years 1979 to 2096


@dataclass(frozen=True)
class Time:
    seconds: float  # since midnight, if `is_clock`
    is_clock: bool = False
    day: str = ""  # the date as written
    zone: timezone | None = None

    def on(self, day: date = ANONYMOUS_DATE) -> datetime:
        return datetime.combine(day, time(), self.zone) + timedelta(seconds=self.seconds)

    def readings(self) -> list[datetime]:
        """The moments that this may be, as day and month can stand in either order."""
        return [self.on(day) for day in read_date(self.day).values()] or [self.on()]


@lru_cache(256)
def read_date(text: str) -> dict[str, date]:
    """Each date that `text` can be, by the order of day, month and year that gives it."""
    parts = " ".join(re.findall(r"\d+|[^\W\d_]+", _WEEKDAY.sub("", text[:80])))
    if parts.count(" ") != 2 and not re.fullmatch(r"\d{8}", parts):
        return {}
    found = {}
    for order in _IN_DIGITS + _WITH_NAMES:
        with suppress(ValueError):
            found[order] = datetime.strptime(parts, order).date()
    return {order: day for order, day in found.items() if 1900 < day.year < 2300}


def _zone(clock: re.Match[str]) -> timezone | None:
    if not clock["zone_hours"]:
        return UTC if clock["zone"] else None
    offset = timedelta(hours=abs(int(clock["zone_hours"])), minutes=int(clock["zone_minutes"] or 0))
    return timezone(-offset if clock["zone_hours"].startswith("-") else offset)


def _read_clock(clock: re.Match[str]) -> Time | None:
    hour = int(clock["hour"])
    if clock["half"]:
        hour = hour % 12 + (12 if clock["half"].lower() == "p" else 0)
    seconds = hour * 3600 + int(clock["minute"]) * 60 + float(clock["second"].replace(",", "."))
    day = _WEEKDAY.sub("", clock["day"] or "").strip(" ,.")
    if elapsed := _DAYS_ELAPSED.fullmatch(day):
        return Time(int(elapsed[1] or 0) * DAY + seconds)
    if not day or _NO_DATE.search(day):
        return Time(seconds, is_clock=True, zone=_zone(clock))
    dates = list(read_date(day).values())
    if not dates:
        return None
    if dates[0].year == _UNIX_START.year:
        return Time((dates[0] - _UNIX_START).days * DAY + seconds)
    return Time(seconds, is_clock=True, day=day, zone=_zone(clock))


def read_time(text: str) -> Time | None:
    """The number or time of day in `text`, or None if it is not clearly one."""
    if len(text) > 60:
        return None
    text = unicodedata.normalize("NFKC", text)
    if grouped := _GROUPED.fullmatch(text):
        text = text.replace(grouped[1] or grouped[2], "")
    if number := _NUMBER.fullmatch(text):
        is_unclear = _THOUSANDS_OR_DECIMALS.fullmatch(text)
        return None if is_unclear else Time(float(number[1].replace(",", ".")))
    clock = _CLOCK.fullmatch(text)
    return _read_clock(clock) if clock else None


def from_unix(seconds: float) -> Time | None:
    """The moment that `seconds` are as a Unix time stamp, if they can be one."""
    if not _UNIX_SECONDS[0] < seconds < _UNIX_SECONDS[1]:
        return None
    day = _UNIX_START + timedelta(days=seconds // DAY)
    return Time(seconds % DAY, is_clock=True, day=day.isoformat(), zone=UTC)
