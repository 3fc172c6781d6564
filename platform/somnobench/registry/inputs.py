"""Finds and reads the nights that `predict` is given: recordings, or tables of features."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime, time
from itertools import count
from os import PathLike
from pathlib import Path
from typing import Protocol, get_args

import numpy as np

from somnobench.data.dataset import channel_of, channels_of, renamed
from somnobench.data.hypnograms.labels import DAY
from somnobench.data.hypnograms.times import Time, read_time
from somnobench.data.recording import read_signals
from somnobench.data.signals.channels import default_channels, identity
from somnobench.data.signals.formats import READERS, read_header, recordings_among
from somnobench.data.signals.header import Header
from somnobench.data.tables.cells import is_table, listed, read_cells, read_headings, table_name
from somnobench.data.tables.night import take_features
from somnobench.errors import InputError, warn
from somnobench.registry.card import Card
from somnobench_models.preprocessing.any_channel import AnyChannel
from somnobench_models.preprocessing.electrodes import kind_of
from somnobench_models.preprocessing.signal import median_and_range
from somnobench_models.settings import ChannelKind, View
from somnobench_models.stages import EPOCH_SECONDS

AMPLITUDE_FACTOR = 4  # people differ by about two; wrong units by a thousand


Moment = str | time | float | None


@dataclass(frozen=True)
class Night:
    values: np.ndarray  # as the model takes them, with NaN in gaps
    start: datetime | None = None
    onset: float = 0  # of the first epoch, in seconds
    names: tuple[str, ...] = ()  # its channels or columns, for a model that takes any


class RecordingReader:
    """Files of signals. `channels` are their names for those of the model."""

    expects = "recording"

    def __init__(self, card: Card, channels: Sequence[str]) -> None:
        self.card = card
        self.channels = channels

    def name(self, path: Path) -> str:
        return path.stem

    def nights_among(self, files: Sequence[Path]) -> list[Path]:
        return recordings_among(files)

    def read(self, path: Path, header: Header | None = None) -> Night:
        if is_table(path):
            raise InputError(
                f"{path} is a table, and the model was trained on signals. Give it a recording, "
                "or promote a model from a dataset of tables."
            )
        recording = read_signals(header or path, self.channels, self.card.sfreq)
        _, amplitudes = median_and_range(recording.signals)
        for channel, found, usual in zip(
            self.channels, amplitudes, self.card.amplitude, strict=True
        ):
            if not usual / AMPLITUDE_FACTOR <= found <= usual * AMPLITUDE_FACTOR:
                warn(
                    f"{path}: the amplitude of {channel} (interquartile range {found:.3g}) is far "
                    f"from that of the training data ({usual:.3g}). Check its unit and its "
                    "electrodes before you trust these stages."
                )
        recording.signals[~recording.recorded] = np.nan
        return Night(recording.signals, recording.start)


class TableReader:
    """Tables of features. `channels` are their names for those of the model."""

    expects = "table with the model's features"

    def __init__(self, card: Card, channels: Sequence[str]) -> None:
        self.card = card
        self.channels = channels

    def name(self, path: Path) -> str:
        return table_name(path)

    def nights_among(self, files: Sequence[Path]) -> list[Path]:
        """Manifests, hypnograms and predictions may be CSV too, but have none of the features."""
        return [file for file in files if is_table(file) and self._has_features(file)]

    def _has_features(self, path: Path) -> bool:
        try:
            headings = read_headings(path)
        except InputError:
            return True  # so that reading it reports the fault
        return not set(headings).isdisjoint(self._columns(headings))

    def read(self, path: Path, header: Header | None = None) -> Night:
        if path.suffix.lower() in READERS:
            raise InputError(
                f"{path} is a recording, and the model was trained on tables of features. "
                f"Give it a table with the columns {listed(self.card.features)}."
            )
        cells = read_cells(path)
        columns = self._columns(list(cells.columns))
        remedy = (
            "Add them, with empty cells if need be. If the table calls their channels "
            "otherwise, name those with --channels."
        )
        night = take_features(cells, columns, remedy)
        for remark in (*night.remarks, *self._unusual(columns, night.values)):
            warn(f"{path}: {remark}.")
        return Night(night.values, onset=night.timeline.onset or 0)

    def _columns(self, headings: Sequence[str]) -> tuple[str, ...]:
        """The model's features, with their channels spelt as in a table that has `headings`."""
        present = channels_of(headings)
        aliases = {identity(channel): channel for channel in present}
        spelt = [
            channel if channel in present else aliases.get(identity(channel), channel)
            for channel in self.channels
        ]
        return renamed(self.card.features, self.card.channels, spelt)

    def _unusual(self, columns: Sequence[str], values: np.ndarray) -> list[str]:
        """A remark on the columns that lie outside of the training data's range, if any do."""
        strays = []
        for feature, name, column in zip(self.card.features, columns, values.T, strict=True):
            low, high = self.card.ranges.get(feature, (-np.inf, np.inf))
            outside = np.count_nonzero((column < low) | (column > high))
            if 2 * outside > np.count_nonzero(~np.isnan(column)):
                strays.append(name)
        if not strays:
            return []
        return [
            f"most values of {listed(strays)} lie outside the range of the training data. "
            "Check that they were computed in the same way and unit before you trust these stages"
        ]


class Reader(Protocol):
    expects: str

    def name(self, path: Path) -> str: ...

    def nights_among(self, files: Sequence[Path]) -> list[Path]: ...

    def read(self, path: Path, header: Header | None = None) -> Night:
        """A `header` is that of a recording in memory, which `path` then only names."""


def reader_for(card: Card, channels: Sequence[str] | None) -> Reader:
    if channels and len(channels) != len(card.channels):
        raise InputError(
            f"--channels must name one channel for each of the model's: {', '.join(card.channels)}."
        )
    reader = TableReader if card.features else RecordingReader
    return reader(card, channels or card.channels)


def existing(paths: Sequence[str | PathLike[str]]) -> list[Path]:
    expanded = [Path(path).expanduser() for path in paths]
    for path in expanded:
        if not path.exists():
            raise InputError(f"{path} does not exist. Check the path.")
    return expanded


def find_nights(paths: Sequence[Path], reader: Reader) -> dict[str, Path]:
    """Each file that is named or lies in a named folder, by the name of its night."""
    files: dict[str, Path] = {}
    for path in paths:
        for file in _in_folder(path, reader) if path.is_dir() else [path]:
            namesake = files.setdefault(reader.name(file), file)
            if not namesake.samefile(file):
                raise InputError(
                    f"{file} and {namesake} have the same name. Stage them in separate calls."
                )
    return files


def _in_folder(folder: Path, reader: Reader) -> list[Path]:
    visible = [file for file in sorted(folder.iterdir()) if not file.name.startswith(".")]
    found = reader.nights_among(visible)
    if not found:
        raise InputError(f"{folder} holds no {reader.expects}. Check the path.")
    return found


def _read(given: Moment, flag: str) -> Time | None:
    if given is None:
        return None
    if not isinstance(given, str | time):
        return Time(float(given))
    text = re.sub(r"^(\d\d?:\d\d)(?![:\d])", r"\1:00", str(given).strip())
    found = read_time(text)
    # A bare 2230 or 22.30 may be meant as a time of day.
    if not found or found.day or not (found.seconds < DAY if found.is_clock else "s" in text):
        raise InputError(
            f"{flag} is {given!r}. Give a time of day, as in 22:30, or the seconds since the "
            "recording began, as in 1800s."
        )
    return found


def _onsets(moment: Time, night: Night, path: Path, flag: str) -> np.ndarray:
    """Where a moment may lie, rising: for a time of day, from the day before the recording on."""
    if not moment.is_clock:
        return np.array([moment.seconds])
    if night.start is None:
        raise InputError(
            f"{path} has no time of day for its start. Give {flag} in seconds, as in 1800s."
        )
    began = (night.start - datetime.combine(night.start, time(), night.start.tzinfo)).seconds
    days = np.arange(-1, len(night.values) * EPOCH_SECONDS / DAY + 2)
    return night.onset + (moment.seconds - began) % DAY + DAY * days


@dataclass(frozen=True)
class Lights:
    off: Time | None
    on: Time | None

    @classmethod
    def of(cls, off: Moment, on: Moment) -> "Lights":
        return cls(_read(off, "--lights-off"), _read(on, "--lights-on"))

    def cut(self, night: Night, path: Path) -> Night:
        """The epochs whose middles lie between the two. They keep their onsets."""
        off = first = night.onset
        on = end = first + len(night.values) * EPOCH_SECONDS
        if self.off:
            onsets = _onsets(self.off, night, path, "--lights-off")
            onsets = onsets[onsets < end]
            if np.count_nonzero(onsets >= first) > 1:
                raise InputError(
                    f"{path} passes the time of --lights-off on several days. Give it in seconds, "
                    f"as in {onsets[1]:.0f}s."
                )
            off = max(onsets, default=end)
        if self.on:
            onsets = _onsets(self.on, night, path, "--lights-on")
            on = min(onsets[onsets > off], default=off)
        middles = first + EPOCH_SECONDS * (np.arange(len(night.values)) + 0.5)
        rows = np.flatnonzero((off <= middles) & (middles < on))
        if not len(rows):
            raise InputError(
                f"{path} has no epoch between lights off and lights on. Check both times: it lasts "
                f"{end - first:.0f} s{f' from {night.start:%H:%M:%S}' if night.start else ''}."
            )
        if (missed := max(0, first - off) + max(0, on - end)) > EPOCH_SECONDS:
            warn(f"{path} lacks {missed / 60:.0f} min of the time between lights off and on.")
        return replace(night, values=night.values[rows], onset=first + EPOCH_SECONDS * int(rows[0]))


class AnyChannelReader:
    """`wanted` are the file's channels that may vote, by default all. KIND=NAME states a kind."""

    def __init__(self, card: Card, wanted: Sequence[str] | None) -> None:
        self.card = card
        self.wanted = dict(map(_name_and_channel, wanted or (), count(1)))
        self.plain = (TableReader if card.features else RecordingReader)(card, card.channels)
        self.expects = self.plain.expects
        self.takers = []
        for recipe, channels in card.recipes_and_channels:
            if kinds := recipe["view"].get("any_channel"):
                features = [name for name in card.features if channel_of(name) in channels]
                self.takers.append(AnyChannel(View(any_channel=kinds), features))

    def name(self, path: Path) -> str:
        return self.plain.name(path)

    def nights_among(self, files: Sequence[Path]) -> list[Path]:
        if not self.card.features:
            return self.plain.nights_among(files)
        return [file for file in files if is_table(file) and self._has_measures(file)]

    def _has_measures(self, path: Path) -> bool:
        measures = {name.rpartition(":")[2] for name in self.card.features}
        try:
            headings = read_headings(path)
        except InputError:
            return True  # so that reading it reports the fault
        return any(":" in name and name.rpartition(":")[2] in measures for name in headings)

    def read(self, path: Path, header: Header | None = None) -> Night:
        is_other_kind = path.suffix.lower() in READERS if self.card.features else is_table(path)
        if is_other_kind:
            return self.plain.read(path)  # which says what is wrong
        if self.card.features:
            return self._read_table(path)
        own = self._channels(default_channels(header or read_header(path)))
        names = self._taken(list(own), self.card.required_channels, path)
        amplitude = [self._usual_amplitude(name) for name in names]
        card = self.card.model_copy(update={"channels": names, "amplitude": amplitude})
        night = RecordingReader(card, [own[name] for name in names]).read(path, header)
        return replace(night, names=names)

    def _read_table(self, path: Path) -> Night:
        headings = read_headings(path)
        own = self._channels(channels_of(headings))
        offered = []
        for name, channel in own.items():
            columns = [each for each in headings if identity(channel_of(each)) == identity(channel)]
            offered += [name + column.removeprefix(channel_of(column)) for column in columns]
        required = self.card.required_channels
        needed = [name for name in self.card.features if channel_of(name) in required]
        features = self._taken(offered, needed, path)
        channels = channels_of(features)
        card = self.card.model_copy(update={"channels": channels, "features": features})
        night = TableReader(card, [own[name] for name in channels]).read(path)
        return replace(night, names=features)

    def _channels(self, in_file: Sequence[str]) -> dict[str, str]:
        """The file's channels, by the name that the model is told."""
        channels = {name: name for name in self.card.required_channels}
        required = set(map(identity, channels))
        for name, channel in (self.wanted or {name: name for name in in_file}).items():
            if identity(channel) not in required:
                channels[name] = channel
        return channels

    def _taken(self, offered: Sequence[str], needed: Sequence[str], path: Path) -> tuple[str, ...]:
        """The signals or columns that some member takes, once it is known that each has enough."""
        taken = list(needed)
        for taker in self.takers:
            try:
                taker.readings_of(offered, "the choice of --channels" if self.wanted else "it")
            except InputError as error:
                raise InputError(
                    f"{path}: {error} If a name does not tell, give --channels EEG=NAME,EOG=NAME."
                ) from None
            taken += [name for each in taker.usable(offered) for name in taker.inputs_of(each)]
        return tuple(dict.fromkeys(taken))

    def _usual_amplitude(self, name: str) -> float:
        usual = dict(zip(self.card.channels, self.card.amplitude, strict=True))
        if name in usual:
            return usual[name]
        return float(np.median([usual[each] for each in usual if kind_of(each) == kind_of(name)]))


def _name_and_channel(text: str, number: int) -> tuple[str, str]:
    """An item of --channels > what the model is told, and what the file calls it."""
    kind, equals, channel = text.partition("=")
    if equals and kind.strip().upper() in get_args(ChannelKind):
        return f"{kind.strip().upper()} #{number}", channel.strip()
    if not kind_of(text):
        raise InputError(
            f"--channels: the name {text!r} does not tell its kind. State it, as in EEG={text}."
        )
    return text, text
