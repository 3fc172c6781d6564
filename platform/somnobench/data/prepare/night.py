"""Prepares and stores one recording or table, or finds that an earlier call did."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from itertools import combinations, compress
from pathlib import Path

import numpy as np

from somnobench.data.dataset import StoredRecording, channel_of, channels_of, store_recording
from somnobench.data.hypnograms.labels import HypnogramOptions
from somnobench.data.layouts.base import IN_MANIFEST, Source
from somnobench.data.recording import Recording, find_hypnogram, load
from somnobench.data.signals.channels import identity
from somnobench.data.signals.header import Header
from somnobench.data.tables.cells import (
    Cells,
    is_feature,
    is_named_like_label,
    listed,
    read_cells,
    read_headings,
    reproduces_stages,
    rises_evenly,
)
from somnobench.data.tables.night import TableNight, stages_of, take_features
from somnobench.errors import DamagedFile, InputError, unknown, warn
from somnobench.storage import Storage, digest
from somnobench_models.stages import EPOCH_SECONDS, UNSCORED

_BITS = 1024
_MOST_FLIPPED = 4  # by rounding; two nights differ in half of their bits

Pair = tuple[int, int]


VERSION = 4  # raise it when the same files and settings would give another result


def sketch(signals: np.ndarray) -> str | None:
    """Of fixed pairs of samples, which is the greater: no gain or offset changes that.

    None for a night that is mostly flat, and so resembles any other such night.
    """
    epochs, channels, samples = signals.shape
    draw = np.random.RandomState(0).randint  # whose numbers never change
    channel = draw(channels, size=_BITS)
    pairs = signals[draw(epochs, size=(2, _BITS)), channel, draw(samples, size=(2, _BITS))]
    bits = pairs[0] > pairs[1]
    return np.packbits(bits).tobytes().hex() if bits.mean() > 0.1 else None


def _equal(marks: Sequence[object]) -> Iterator[Pair]:
    first: dict[object, int] = {}
    for place, mark in enumerate(marks):
        if mark and first.setdefault(mark, place) != place:
            yield first[mark], place


def _same_signal(nights: Sequence[StoredRecording]) -> set[Pair]:
    by_length = defaultdict(list)
    for place, night in enumerate(nights):
        if own := night.notes.get("sketch"):
            by_length[len(night.stages) + night.notes["trimmed"]].append((place, int(own, 16)))
    pairs = {
        (one, other)
        for sketches in by_length.values()
        for (one, bits), (other, other_bits) in combinations(sketches, 2)
        if (bits ^ other_bits).bit_count() <= _MOST_FLIPPED
    }
    # A flat night has no source.
    pairs.update(_equal([night.notes["source"] for night in nights]))
    pairs.update(_equal([night.notes["source"] and night.signals for night in nights]))
    return pairs


def refuse_copies(
    sources: Sequence[Source], nights: Sequence[StoredRecording], *, are_different_people: bool
) -> None:
    """One subject may have one hypnogram twice: two devices recorded the night."""

    def listed(pairs: set[Pair]) -> str:
        files = [f"{source.signal} ({source.subject})" for source in sources]
        originals = {copy: original for original, copy in sorted(pairs, reverse=True)}
        return "".join(f"\n  {files[originals[c]]} and {files[c]}" for c in sorted(originals))

    if pairs := _same_signal(nights):
        raise InputError(
            "The same signal appears twice, perhaps with another gain, which would leak across "
            f"folds or count double. Remove one file of each pair:{listed(pairs)}"
        )
    alike = _equal([night.telling_hypnogram for night in nights])
    if pairs := {pair for pair in alike if nights[pair[0]].subject != nights[pair[1]].subject}:
        found = f"Two subjects have the same hypnogram, which no two nights have:{listed(pairs)}"
        if not are_different_people:
            raise InputError(
                f"{found}\nIf each line is one night, remove one of its files, or give both one "
                "subject in a manifest.csv. If they are different people, correct the hypnogram, "
                "or pass --no-group-nights to keep it."
            )
        warn(found)


class BadFile(InputError):
    """The fault lies with one recording's files, so the others can go on."""


@dataclass(frozen=True)
class Settings:
    channels: tuple[str, ...]
    sfreq: float
    trim_wake: float | None
    aligned: HypnogramOptions


def around_sleep(stages: np.ndarray, minutes: float | None) -> slice:
    """The sleep period with a margin of scored epochs on each side; without sleep, the night."""
    scored = np.flatnonzero(stages != UNSCORED)
    asleep = np.flatnonzero(stages[scored] > 0)
    if minutes is None or not len(asleep):
        return slice(0, len(stages))
    margin = round(minutes * 60 / EPOCH_SECONDS)
    first = max(int(asleep[0]) - margin, 0)
    last = min(int(asleep[-1]) + margin, len(scored) - 1)
    return slice(int(scored[first]), int(scored[last]) + 1)


def _read(source: Source, header: Header, settings: Settings) -> Recording:
    hypnogram = find_hypnogram(header, source.hypnogram, settings.aligned)
    if hypnogram is None:
        is_bids = source.signal.stem.startswith(f"{source.name}_")
        example = f"{source.name}_events.tsv" if is_bids else f"{source.signal.stem}.txt"
        raise InputError(
            f"{source.signal} has no hypnogram, beside it or inside it. "
            f"Add one such as {example}, or name it {IN_MANIFEST}."
        )
    night = load(header, hypnogram, settings.channels, settings.sfreq, settings.aligned)
    if (night.stages == UNSCORED).all():
        raise InputError(
            f"{hypnogram.path} scores no epoch of the signal. Check that the two belong together."
        )
    return night


def _stamp(path: Path | None) -> list[object]:
    with suppress(OSError):  # reading the file says what is wrong with it
        if path:
            status = path.stat()
            return [str(path), status.st_size, status.st_mtime_ns, status.st_ctime_ns]
    return [str(path)]


def _store(
    storage: Storage, source: Source, night: Recording, trim_wake: float | None
) -> StoredRecording:
    kept = around_sleep(night.stages, trim_wake)
    remarks = list(night.remarks)
    is_dead = night.flat[night.recorded].all(0)
    if is_dead.any():
        remarks.append(f"{', '.join(compress(night.channels, is_dead))} is flat throughout")
    return store_recording(
        storage,
        source.name,
        source.subject,
        night.signals[kept],
        night.stages[kept],
        onset=night.offset + kept.start * EPOCH_SECONDS,
        trimmed=len(night.stages) - (kept.stop - kept.start),
        cut=night.cut,
        gaps=int((~night.recorded[kept]).sum()),
        flat=night.flat[kept].sum(0).tolist(),
        clipped=night.clipped[kept].sum(0).tolist(),
        source=None if is_dead.all() else night.source,  # flat lines are alike, and leak nothing
        sketch=sketch(night.signals),
        remarks=remarks,
        stages_from=night.stages_from,
        times_from=night.times_from,
        channels_from=night.channels_from,
    )


def prepare_night(
    storage: Storage, source: Source, header: Header, settings: Settings
) -> StoredRecording:
    """Raises `BadFile` for what is wrong with the recording, and other errors for the storage."""
    stamps = [_stamp(file) for file in (source.signal, source.hypnogram, *header.parts)]
    inputs = [VERSION, source.name, source.subject, stamps, asdict(settings)]
    receipt = f"prepared/{digest(inputs)}.json"
    with suppress(FileNotFoundError, DamagedFile):
        earlier = StoredRecording(**storage.read_record(receipt, VERSION))
        if digest(storage.read(f"signals/{earlier.signals}.npy")) == earlier.signals:
            return earlier
    try:
        night = _read(source, header, settings)
    except InputError as error:
        raise BadFile(str(error)) from error
    stored = _store(storage, source, night, settings.trim_wake)
    storage.write_record(receipt, stored.model_dump(mode="json"), VERSION)
    return stored


@dataclass(frozen=True)
class TableSettings:
    features: tuple[str, ...]
    selected: bool  # whether the user chose them, so that other columns are of no concern
    trim_wake: float | None
    aligned: HypnogramOptions


def choose_features(tables: Iterable[Path], channels: Sequence[str] | None) -> tuple[str, ...]:
    """The features that half of the tables have or more, in the order of the first to have them.

    With `channels`, only those of these channels, or of exactly these names.
    """
    counts: Counter[str] = Counter()
    readable = 0
    for path in tables:
        with suppress(InputError):  # preparing the table reports it
            counts.update(read_headings(path))
            readable += 1
    features = [name for name in counts if is_feature(name)]
    usual = [name for name in features if 2 * counts[name] >= readable]
    if channels is None or not features:
        return tuple(usual)
    chosen: list[str] = []
    for asked in [channels] if isinstance(channels, str) else channels:
        found = _answering_to(asked, usual) or _answering_to(asked, features)
        if not found:
            raise unknown("channel", asked, channels_of(features))
        chosen += found
    return tuple(dict.fromkeys(chosen))


def _answering_to(asked: str, features: list[str]) -> list[str]:
    exact = [name for name in features if asked in (name, channel_of(name))]
    return exact or [name for name in features if identity(channel_of(name)) == identity(asked)]


def prepare_table(storage: Storage, source: Source, settings: TableSettings) -> StoredRecording:
    """Raises `BadFile` for what is wrong with the night's files, as `prepare_night` does."""
    try:
        cells = read_cells(source.signal)
        night = _features(cells, settings)
        if source.hypnogram is None:
            raise InputError(f"{cells.path} has no hypnogram. Name one in the manifest.")
        aligned = stages_of(cells.path, night, source.hypnogram, settings.aligned)
        for name, column in zip(settings.features, night.values.T, strict=True):
            if reproduces_stages(column, aligned.stages):
                raise _label_error(cells, name, f"reproduces the stages of {source.hypnogram.name}")
    except InputError as error:
        raise BadFile(str(error)) from error

    # Rows at the end with neither a value nor a stage are a spreadsheet's, not epochs.
    is_blank = np.isnan(night.values).all(1) & (aligned.stages == UNSCORED)
    stages = aligned.stages[: np.flatnonzero(~is_blank)[-1] + 1]
    kept = around_sleep(stages, settings.trim_wake)
    values = night.values[kept]
    recorded = night.timeline.recorded[kept]
    # Constant tables are alike, and leak nothing.
    varies = (np.fmax.reduce(night.values) > np.fmin.reduce(night.values)).any()
    return store_recording(
        storage,
        source.name,
        source.subject,
        values,
        stages[kept],
        onset=(night.timeline.onset or 0) + kept.start * EPOCH_SECONDS,
        trimmed=len(stages) - len(values),
        cut=aligned.cut,
        gaps=int((~recorded).sum()),
        missing=int(np.isnan(values[recorded]).sum()),
        source=digest(night.values.tobytes()) if varies else None,
        hypnogram=source.hypnogram.name,
        stages_from=aligned.stages_from,
        times_from=aligned.times_from,
        remarks=[*night.remarks, *aligned.remarks, *_on_columns(cells, night, settings)],
    )


def _features(cells: Cells, settings: TableSettings) -> TableNight:
    if not settings.features:
        raise InputError(
            f"{cells.path} has no feature that most tables have; its columns are "
            f"{listed(list(cells.columns))}. Give all tables the same columns of features."
        )
    for name in settings.features if settings.selected else cells.columns:
        if is_named_like_label(name, cells.columns):
            raise _label_error(cells, name, "is named like the label")
    remedy = "Add them, with empty cells if need be, or leave them out with --channels."
    return take_features(cells, settings.features, remedy)


def _label_error(cells: Cells, name: str, cause: str) -> InputError:
    return InputError(
        f"{cells.path}: the column {name!r} {cause}, so a model would read the answer from it. "
        "Remove it, or choose the other columns with --channels."
    )


def _on_columns(cells: Cells, night: TableNight, settings: TableSettings) -> list[str]:
    """Remarks on the columns that are used or left out against what the user may expect."""
    remarks = [
        f"the column {name!r} rises like a clock, and is used as a feature"
        for name, column in zip(settings.features, night.values.T, strict=True)
        if rises_evenly(column)
    ]
    if settings.selected:
        return remarks
    used = set(settings.features)
    others = [name for name in cells.columns if name not in used]
    if places := [name for name in others if not is_feature(name)]:
        remarks.append(f"no feature is made of what places or describes a row: {listed(places)}")
    if rare := [name for name in others if is_feature(name)]:
        remarks.append(f"most tables lack {listed(rare)}, so the dataset goes without")
    return remarks
