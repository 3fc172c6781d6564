"""A dataset's input view: computed once per machine, then memory-mapped."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from somnobench.data.dataset import Dataset, load_signals
from somnobench.storage import Storage, digest
from somnobench.training.trimming import Recordings, open_recordings
from somnobench.training.view_cache import cached_view, mark_view
from somnobench_models.preprocessing.any_channel import AnyChannel
from somnobench_models.preprocessing.views import compute_view, referenced_channels, view_shape
from somnobench_models.settings import View
from somnobench_models.versions import RESULTS_VERSION

ROW = np.int32  # of row numbers, of which a pass holds several for each of millions of epochs
Rows = Sequence[np.ndarray | slice]  # of each recording


def channel_shape(taker: AnyChannel, sfreq: float) -> tuple[int, ...]:
    """What one epoch of one channel takes in the cache. A table's kinds may differ in width."""
    return max(taker.shapes(sfreq))[1:]


def pack_channels(views: Sequence[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    """A night's views (epochs, 1, ...), one after the other and padded to `shape`."""
    packed = np.zeros((len(views), len(views[0]), *shape), np.float32)
    for place, view in enumerate(views):
        packed[place, ..., : view.shape[-1]] = view[:, 0]
    return packed.reshape(-1, *shape)


class Readings:
    """Stands for an array of every reading of every night, end to end, which would be large.

    `packed` holds each channel of each night once, in the order of `montages`.
    """

    def __init__(
        self,
        packed: np.ndarray,
        taker: AnyChannel,
        sfreq: float,
        montages: Sequence[Sequence[str]],
        lengths: Sequence[int],
    ) -> None:
        self.packed = packed
        self.is_flat = taker.is_flat
        self.widths = [shape[-1] for shape in taker.shapes(sfreq)]
        self.counts = []  # of each night's readings
        firsts = []  # for each reading, the row of `packed` at which each of its channels begins
        night_first = 0
        for channels, length in zip(montages, lengths, strict=True):
            readings = taker.readings(channels)
            self.counts.append(len(readings))
            for reading in readings:
                firsts.append([night_first + length * channels.index(name) for name in reading])
            night_first += length * len(channels)
        self.firsts = np.array(firsts)
        self.starts = np.concatenate([[0], np.repeat(lengths, self.counts).cumsum()])

    def __len__(self) -> int:
        return int(self.starts[-1])

    def __getitem__(self, rows: slice | np.ndarray) -> np.ndarray:
        if isinstance(rows, slice):
            rows = np.arange(*rows.indices(len(self)))
        reading = self.starts.searchsorted(rows, "right") - 1
        epoch = rows - self.starts[reading]
        values = self.packed[self.firsts[reading] + epoch[..., None]]  # (*rows, inputs, ...)
        if not self.is_flat:
            return values
        parts = [values[..., [place], :width] for place, width in enumerate(self.widths)]
        return np.concatenate(parts, -1)


class Night(NamedTuple):
    name: str
    subject: str
    start: int
    stop: int
    # For a model that takes any channel, the night's rows repeat for each choice of channels.
    choices: int = 1

    def readings(self) -> list["Night"]:
        """The night through each choice of channels. Most models have just one."""
        length = self.stop - self.start
        starts = (self.start + length * choice for choice in range(self.choices))
        return [Night(self.name, self.subject, start, start + length) for start in starts]


@dataclass(frozen=True)
class Nights:
    """Recordings as stretches of the rows of `inputs` and `labels`."""

    inputs: np.ndarray | Readings
    labels: np.ndarray
    nights: tuple[Night, ...]

    def of(self, subjects: Iterable[str]) -> "Nights":
        wanted = set(subjects)
        nights = tuple(night for night in self.nights if night.subject in wanted)
        return replace(self, nights=nights)

    def parts(self, epochs: int) -> Iterator["Nights"]:
        """Runs of whole nights, of about so many epochs each. No nights make one empty part."""
        first = held = 0
        for place, night in enumerate(self.nights):
            if held >= epochs:
                yield replace(self, nights=self.nights[first:place])
                first, held = place, 0
            held += night.stop - night.start
        yield replace(self, nights=self.nights[first:])

    def rows(self) -> np.ndarray:
        rows = [np.arange(night.start, night.stop, dtype=ROW) for night in self.nights]
        return np.concatenate(rows)


def view_key(dataset: Dataset, view: View, inputs: Sequence[str], sfreq: float) -> str:
    """Names the file of `open_view` in the cache. Recipes with the same key share it."""
    content = [recording.content for recording in dataset.recordings]
    if view.trim_wake:  # which rows it has depends on the labels and on the channels' names
        content = [dataset.fingerprint]
    settings = view.model_dump(exclude={"standardize"})
    if view.reference:
        settings["referenced"] = referenced_channels(view, inputs)
    return digest([RESULTS_VERSION, content, dataset.positions(inputs), sfreq, settings])


def epoch_shape(
    dataset: Dataset, view: View, inputs: Sequence[str], sfreq: float
) -> tuple[int, ...]:
    if view.any_channel:  # the cache has each channel once; in a pool, some nights have fewer
        taker = _taker(dataset, view, inputs)
        return (len(taker.usable(inputs)), *channel_shape(taker, sfreq))
    return view_shape(view, len(inputs), sfreq, len(inputs) if dataset.features else 0)


def open_view(
    storage: Storage, dataset: Dataset, view: View, inputs: Sequence[str], sfreq: float
) -> Nights:
    """The view of `inputs`, channels or features, for a model that was built for `sfreq`.

    With `view.trim_wake`, it has only the epochs that training takes.
    """
    mark_view(storage.cache, view_key(dataset, view, inputs, sfreq), dataset.fingerprint)
    recordings = open_recordings(storage, dataset, view, inputs, sfreq)
    rows: Rows = recordings.trained if view.trim_wake else [slice(None)] * len(dataset.recordings)
    labels = [each.labels()[own] for each, own in zip(dataset.recordings, rows, strict=True)]
    if view.any_channel:
        return _open_readings(storage, dataset, view, inputs, sfreq, rows, labels)
    mapped = cached_view(
        storage.cache,
        view_key(dataset, view, inputs, sfreq),
        lengths=list(map(len, labels)),
        epoch_shape=epoch_shape(dataset, view, inputs, sfreq),
        compute=lambda index: view_of(recordings, view, index, rows[index]),
        label=f"{view.kind} view of {dataset.name}",
    )
    return lay_out(dataset, mapped, labels=labels)


def view_of(recordings: Recordings, view: View, index: int, rows: np.ndarray | slice) -> np.ndarray:
    """The view of some rows of a recording, for a model whose inputs are fixed."""
    is_plain = view.kind == "features" and not (view.sfreq or view.filters) and view.scale == "none"
    if view.trim_wake and is_plain:  # these features are at hand, so only their context is new
        features = recordings.features(index)[rows]
        if recordings.dataset.features or view.adds_context:
            return compute_view(view, features.reshape(len(features), -1), recordings.sfreq)
    return compute_view(view, recordings.signals(index)[rows], recordings.sfreq, recordings.inputs)


def _taker(dataset: Dataset, view: View, inputs: Sequence[str]) -> AnyChannel:
    return AnyChannel(view, inputs if dataset.features else ())


def _open_readings(
    storage: Storage,
    dataset: Dataset,
    view: View,
    inputs: Sequence[str],
    sfreq: float,
    rows: Rows,
    labels: Sequence[np.ndarray],
) -> Nights:
    """Each night with those of the channels that it has."""
    taker = _taker(dataset, view, inputs)
    channels = taker.usable(inputs)
    montages = []
    for recording in dataset.recordings:
        present = dataset.channels_in(recording)
        montages.append([channel for channel in channels if channel in present])
    lengths = list(map(len, labels))
    shape = channel_shape(taker, sfreq)
    names = dataset.features or dataset.channels

    def compute(index: int) -> np.ndarray:
        night = load_signals(storage, dataset.recordings[index])[rows[index]]
        views = [taker.view_of(channel, night, names, sfreq) for channel in montages[index]]
        return pack_channels(views, shape)

    packed = cached_view(
        storage.cache,
        view_key(dataset, view, inputs, sfreq),
        lengths=[length * len(own) for length, own in zip(lengths, montages, strict=True)],
        epoch_shape=shape,
        compute=compute,
        label=f"{view.kind} view of {dataset.name}",
    )
    readings = Readings(packed, taker, sfreq, montages, lengths)
    return lay_out(dataset, readings, readings.counts, labels)


def lay_out(
    dataset: Dataset,
    inputs: np.ndarray | Readings,
    choices: Sequence[int] = (),
    labels: Sequence[np.ndarray] = (),
) -> Nights:
    """The dataset's recordings, end to end; each as often as it has `choices` of channels.

    `labels` are those of each recording's rows, where these are not all of its epochs.
    """
    nights = []
    laid = []
    start = 0
    counts = choices or [1] * len(dataset.recordings)
    labels = labels or [recording.labels() for recording in dataset.recordings]
    for recording, count, own in zip(dataset.recordings, counts, labels, strict=True):
        nights.append(Night(recording.name, recording.subject, start, start + len(own), count))
        laid += [own] * count
        start += len(own) * count
    return Nights(inputs, np.concatenate(laid), tuple(nights))


def mean_and_deviation(data: Nights, shape: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """Statistics over all epochs, pooled over each axis that has size 1 in `shape`.

    Missing values do not count. Where there are no others, the mean is 0 and the deviation 1.
    """
    axes = (0, *(axis + 1 for axis, size in enumerate(shape) if size == 1))
    rows = [slice(each.start, each.stop) for night in data.nights for each in night.readings()]
    mean = _pooled_mean((data.inputs[part] for part in rows), axes).reshape(shape)
    squares = ((data.inputs[part] - mean) ** 2 for part in rows)
    deviation = np.sqrt(_pooled_mean(squares, axes)).reshape(shape)
    return mean, np.where(deviation > 1e-6 * np.abs(mean), deviation, 1)


def _pooled_mean(blocks: Iterable[np.ndarray], axes: tuple[int, ...]) -> np.ndarray:
    sums = []
    counts = []
    for block in blocks:
        sums.append(np.nansum(block, axes, np.float64))
        counts.append(np.count_nonzero(~np.isnan(block), axes))
    return np.sum(sums, 0) / np.sum(counts, 0).clip(min=1)
