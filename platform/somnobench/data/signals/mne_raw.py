"""BrainVision, EEGLAB and FIF recordings, through MNE."""

import re
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path

import mne

from somnobench.data.signals.header import (
    MNE_LOCK,
    Annotation,
    Header,
    Samples,
    Signal,
    damaged,
    exact_rate,
    reading,
)

FORMS = {".vhdr": "BrainVision", ".set": "EEGLAB", ".fif": "FIF"}
_MAX_FIF_TAGS = 2_000_000  # a second of signal is one tag, as a rule
_JOIN = re.compile(r"New Segment/.*|(BAD |EDGE )?boundary")
_TRIGGER = re.compile(r"(Stimulus/|Response/)?[SR][ \d]{2}\d")  # "S  2" is no stage 2


@dataclass(frozen=True, kw_only=True)
class MneHeader(Header):
    notes: tuple[Annotation, ...]
    held: "mne.io.BaseRaw | None" = None  # a recording that is in memory, and has no file

    def read(self, signal: Signal) -> Samples:
        with _opened(self.path, self.held) as raw:
            return Samples.of(raw.get_data(picks=[signal.index])[0])

    def annotations(self) -> list[Annotation]:
        return list(self.notes)


def _check_fif(path: Path) -> None:
    """Each tag says where the next is, and MNE would follow a circle until the memory is full."""
    place = 0
    seen: set[int] = set()
    with path.open("rb") as file:
        while place >= 0 and len(tag := file.read(16)) == 16:
            if place in seen or len(seen) > _MAX_FIF_TAGS:
                raise damaged(path, "its tags never end")
            seen.add(place)
            size, following = struct.unpack(">8xii", tag)
            place = following or place + 16 + size
            file.seek(max(place, 0))


@contextmanager
def _opened(path: Path, held: "mne.io.BaseRaw | None" = None) -> Iterator["mne.io.BaseRaw"]:
    if held is not None:
        yield held
        return
    with reading(path, FORMS[path.suffix.lower()]), MNE_LOCK, mne.use_log_level("error"):
        if path.suffix.lower() == ".fif":
            _check_fif(path)
        yield mne.io.read_raw(path)


def holds_only_annotations(path: Path) -> bool:
    """Whether it has the name under which MNE saves annotations without their signal."""
    return path.name.lower().endswith(("-annot.fif", "_annot.fif"))


def read_annotations(path: Path) -> tuple[list[Annotation], datetime | None]:
    """The annotations in such a file, and the time from which they count, if it gives one."""
    with reading(path, "FIF"), MNE_LOCK, mne.use_log_level("error"):
        _check_fif(path)
        saved = mne.read_annotations(path)
    notes = [
        (float(note["onset"]), float(note["duration"]), str(note["description"])) for note in saved
    ]
    return notes, saved.orig_time and saved.orig_time.replace(tzinfo=None)


def _annotations(raw: "mne.io.BaseRaw") -> list[Annotation]:
    """Counted from the first sample. A marker that is one sample long has no duration."""
    return [
        (
            float(note["onset"] - raw.first_time),
            float(note["duration"]) if note["duration"] * raw.info["sfreq"] > 1.5 else 0,
            str(note["description"]),
        )
        for note in raw.annotations
    ]


def read_header(path: Path, held: "mne.io.BaseRaw | None" = None) -> MneHeader:
    """Of the file or, if `held` is given, of that recording, which messages then call `path`."""
    with _opened(path, held) as raw:
        rate = exact_rate(path, raw.info["sfreq"])
        seconds = float(int(raw.n_times) / rate)
        kinds = raw.get_channel_types()
        signals = []
        for index, channel in enumerate(raw.info["chs"]):
            in_volts = channel["unit"] == mne.io.constants.FIFF.FIFF_UNIT_V
            unit = "V" if in_volts and kinds[index] != "stim" else "other"
            signals.append(Signal(channel["ch_name"], unit, rate, index))
        notes = _annotations(raw)
        start = raw.info["meas_date"]
        if start:
            start = start.replace(tzinfo=None) + timedelta(seconds=raw.first_time)
        parts = [Path(file) for file in raw.filenames if file]

    remarks = []
    if any(_JOIN.fullmatch(text) and 1 < onset < seconds - 1 for onset, _, text in notes):
        start = None
        remarks.append("it was paused or cut, so onsets count its samples and not the clock")
    notes = [
        (onset, length, text)
        for onset, length, text in notes
        if not _JOIN.fullmatch(text) and not _TRIGGER.fullmatch(text)
    ]
    if path.suffix.lower() == ".vhdr":  # MNE puts a marker's type before its text
        notes = [(onset, length, text.partition("/")[2] or text) for onset, length, text in notes]
        parts.append(path.with_suffix(".vmrk"))
    return MneHeader(
        path=path,
        signals=tuple(signals),
        record_seconds=seconds,
        start=start,
        parts=tuple(parts),
        remarks=tuple(remarks),
        notes=tuple(notes),
        held=held,
    )
