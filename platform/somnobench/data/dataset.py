"""Prepared recordings in storage: immutable, and named by a fingerprint of their content."""

import io
from collections.abc import Collection, Iterable, Sequence
from functools import cached_property
from itertools import groupby, islice
from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from somnobench.errors import DamagedFile, InputError, unknown
from somnobench.storage import Storage, digest, parse_record
from somnobench.workspace import check_name
from somnobench_dashboards.wording import plural
from somnobench_models.stages import UNSCORED

FORMAT = 3  # 1 has no `features`, and 2 no pools
# What a model or a paper may show of a fingerprint. With all of it, the ids of a split could be
# guessed from the key of a fit or of a benchmark.
PUBLIC_FINGERPRINT = 6
_TELLING_CHANGES = 20  # of stage; two nights with so many are never scored alike by chance


def channel_of(feature: str) -> str:
    """The channel of a column "CHANNEL:FEATURE". A plain name is a channel of its own."""
    return feature.rpartition(":")[0] or feature


def channels_of(features: Iterable[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(map(channel_of, features)))


def renamed(
    features: Iterable[str], channels: Sequence[str], others: Sequence[str]
) -> tuple[str, ...]:
    """What `features` are called where each of `channels` has the name that `others` gives it."""
    names = dict(zip(channels, others, strict=True))
    return tuple(
        names[channel_of(feature)] + feature.removeprefix(channel_of(feature))
        for feature in features
    )


class Origin(BaseModel):
    """Where a pool's recording comes from, and how its stored file is laid out for the pool."""

    model_config = ConfigDict(frozen=True)

    cohort: str  # the dataset that it was added as
    subject: str  # its subject's id there
    # For each channel or feature of the pool: its place in the file, or None if the file lacks it.
    places: tuple[int | None, ...]
    sfreq: float  # the pool's; 0 for tables

    def arrange(self, stored: np.ndarray) -> np.ndarray:
        """The night as the pool has it. What its cohort did not record is NaN."""
        present = [index for index, place in enumerate(self.places) if place is not None]
        values = stored[:, [place for place in self.places if place is not None]]
        if self.sfreq:
            from somnobench_models.preprocessing.signal import resample  # SciPy is slow to import

            values = resample(values, self.sfreq)
        night = np.full((len(values), len(self.places), *values.shape[2:]), np.nan, np.float32)
        night[:, present] = values
        return night


class StoredRecording(BaseModel):
    """One night. `stages` has a character per epoch: the stage's code, or "?" if it is unscored."""

    model_config = ConfigDict(frozen=True)

    name: str
    subject: str
    signals: str  # the digest of its file of signals, or of features
    stages: str
    notes: dict[str, Any] = {}  # what preparation saw; not part of the fingerprint
    origin: Origin | None = None  # in a pool

    @property
    def person(self) -> str:
        """The subject's id in their own cohort, by which a leak between datasets is known."""
        return self.origin.subject if self.origin else self.subject

    @property
    def content(self) -> str:
        """Names what `load_signals` gives."""
        if self.origin is None:
            return self.signals
        return digest([self.signals, self.origin.places, self.origin.sfreq])

    @property
    def own_name(self) -> str:
        """Its name in its own cohort."""
        return self.name.removeprefix(f"{self.origin.cohort}:") if self.origin else self.name

    @property
    def telling_hypnogram(self) -> str:
        """What outlasts other channels and trimming. Empty if another night may share it."""
        sleep = self.stages.replace("?", "").strip("0")
        has_enough_bouts = any(islice(groupby(sleep), _TELLING_CHANGES, None))
        return sleep if has_enough_bouts else ""

    @property
    def scored(self) -> int:
        return len(self.stages) - self.stages.count("?")

    def labels(self) -> np.ndarray:
        codes = np.frombuffer(self.stages.encode(), np.int8)
        return np.where(codes == ord("?"), UNSCORED, codes - ord("0"))


class Dataset(BaseModel):
    """Nights of signals or, where it has `features`, tables with those columns."""

    model_config = ConfigDict(frozen=True)

    name: str
    channels: tuple[str, ...]
    sfreq: float  # 0 for tables
    recordings: tuple[StoredRecording, ...] = Field(repr=False)
    simulated: bool = False
    public: str | None = None  # the name in papers, if it is exactly such a set: "Sleep-EDF-20"
    attributes: dict[str, dict[str, str]] = {}  # by subject: age, diagnosis
    notes: dict[str, Any] = {}  # how it was prepared; not part of the fingerprint
    features: tuple[str, ...] = ()

    @cached_property
    def subjects(self) -> tuple[str, ...]:
        return tuple(sorted({recording.subject for recording in self.recordings}))

    @cached_property
    def fingerprint(self) -> str:
        nights = [(night.subject, night.content, night.stages) for night in self.recordings]
        content = [self.channels, self.sfreq, self.simulated, nights]
        return digest([*content, self.features] if self.features else content)

    @cached_property
    def cohorts(self) -> tuple[str, ...]:
        """The datasets that a pool was made of. Other datasets have none."""
        origins = (recording.origin for recording in self.recordings)
        return tuple(dict.fromkeys(origin.cohort for origin in origins if origin))

    def channels_in(self, recording: StoredRecording) -> tuple[str, ...]:
        """Those that it has. Only in a pool can a recording lack some."""
        if recording.origin is None:
            return self.channels
        places = zip(self.features or self.channels, recording.origin.places, strict=True)
        present = [name for name, place in places if place is not None]
        return channels_of(present) if self.features else tuple(present)

    @cached_property
    def montages(self) -> dict[str, tuple[str, ...]]:
        """The channels of each cohort of a pool, or else the dataset's under its own name."""
        examples = {night.origin.cohort: night for night in self.recordings if night.origin}
        montages = {cohort: self.channels_in(night) for cohort, night in examples.items()}
        return montages or {self.name: self.channels}

    @property
    def shared_channels(self) -> tuple[str, ...]:
        """Those that every recording has."""
        montages = [set(montage) for montage in self.montages.values()]
        return tuple(name for name in self.channels if all(name in each for each in montages))

    def features_of(self, channels: Sequence[str]) -> tuple[str, ...]:
        """The columns that a model of these channels takes, in its order. Signals have none."""
        order = {channel: place for place, channel in enumerate(channels)}
        taken = [feature for feature in self.features if channel_of(feature) in order]
        return tuple(sorted(taken, key=lambda feature: order[channel_of(feature)]))

    def inputs_of(self, channels: Sequence[str]) -> tuple[str, ...]:
        """What a model of these channels is given: their features, or else their signals."""
        return self.features_of(channels) or tuple(channels)

    def positions(self, inputs: Sequence[str]) -> list[int]:
        """Where these channels, or in a table these features, lie on a night's second axis."""
        places = {name: place for place, name in enumerate(self.features or self.channels)}
        return [places[name] for name in inputs]


def check_same_kind(dataset: Dataset, other: Dataset) -> None:
    if bool(dataset.features) != bool(other.features):
        tables, signals = (dataset, other) if dataset.features else (other, dataset)
        raise InputError(
            f"{tables.name!r} holds tables of features and {signals.name!r} holds signals, so a "
            "model of one cannot be tested on the other. Give two datasets of one kind."
        )


def transferred_inputs(
    dataset: Dataset, channels: Sequence[str], other: Dataset, other_channels: Sequence[str]
) -> tuple[str, ...]:
    """What a model of `dataset` is given in `other`, where its channels have other names."""
    check_same_kind(dataset, other)
    if not other.features:
        return tuple(other_channels)
    features = renamed(dataset.features_of(channels), channels, other_channels)
    lacking = [name for name in features if name not in other.features]
    if lacking:
        raise InputError(
            f"{other.name!r} lacks {len(lacking)} of the {len(features)} features that a model of "
            f"{dataset.name!r} takes, such as {lacking[0]!r}. Add both with the same columns."
        )
    return features


def store_recording(
    storage: Storage,
    name: str,
    subject: str,
    signals: np.ndarray,
    stages: Sequence[int] | np.ndarray,
    **notes: Any,
) -> StoredRecording:
    """Stores what `load_signals` gives back, under its digest."""
    buffer = io.BytesIO()
    np.save(buffer, np.ascontiguousarray(signals, "<f4"))
    data = buffer.getvalue()
    key = digest(data)
    storage.write(f"signals/{key}.npy", data)
    text = "".join("01234?"[stage] for stage in stages)
    return StoredRecording(name=name, subject=subject, signals=key, stages=text, notes=notes)


def load_signals(storage: Storage, recording: StoredRecording) -> np.ndarray:
    """Epochs x channels x samples in microvolts, or epochs x features; checked by their digest."""
    name = f"signals/{recording.signals}.npy"
    try:
        path = storage.local(name)
        data = path.read_bytes()
        if digest(data) == recording.signals:
            stored = np.load(io.BytesIO(data))
            return recording.origin.arrange(stored) if recording.origin else stored
        if storage.is_remote:
            path.unlink()  # the copy may be at fault, so the next try fetches it again
    except FileNotFoundError:
        pass
    raise DamagedFile(
        f"{storage.describe(name)}, the signal of {recording.name}, is missing or damaged. "
        "Run the same `somnobench data add` again to restore it."
    )


def save_dataset(storage: Storage, dataset: Dataset) -> None:
    """Makes the dataset appear. Its recordings must be stored already."""
    name = check_name("dataset", dataset.name)
    exists = name in dataset_names(storage)
    if exists and load_dataset(storage, name).fingerprint != dataset.fingerprint:
        raise InputError(
            f"A dataset named {name!r} exists with other content. "
            "Datasets never change: pick a new name."
        )
    unused = {} if dataset.cohorts else {"recordings": {"__all__": {"origin"}}}
    record = dataset.model_dump(mode="json", exclude=unused)
    if not dataset.features:
        del record["features"]
    storage.write_record(f"datasets/{name}.json", record, FORMAT)


def dataset_names(storage: Storage) -> list[str]:
    return [file.removesuffix(".json") for file in storage.names("datasets")]


def load_dataset(storage: Storage, name: str) -> Dataset:
    names = dataset_names(storage)
    if name not in names:
        raise InputError(
            f"{unknown('dataset', name, names)} Add one with `somnobench data add NAME PATH`."
        )
    file = f"datasets/{name}.json"
    return parse_record(Dataset, storage.read_record(file, FORMAT), storage.describe(file))


def _replaced(dataset: Dataset, **changes: Any) -> Dataset:
    """`model_copy` would keep the cached fingerprint."""
    fields = {name: getattr(dataset, name) for name in Dataset.model_fields}
    return Dataset(**(fields | changes))


def of_subjects(dataset: Dataset, subjects: Collection[str]) -> Dataset:
    kept = tuple(night for night in dataset.recordings if night.subject in subjects)
    if len(kept) == len(dataset.recordings):
        return dataset
    return _replaced(dataset, recordings=kept, public=None)


def _cut(night: StoredRecording, epochs: int) -> StoredRecording:
    more = epochs - night.notes.get("dropped_last", 0)
    if more <= 0:
        return night
    scored_part = night.stages.rstrip("?")  # a signal can outlast its hypnogram
    stages = scored_part[:-more].ljust(len(night.stages), "?")
    if not stages.strip("?"):
        raise InputError(
            f"Without its last {plural(epochs, 'epoch')}, {night.name} has no scored epoch. "
            "Leave that night out of the dataset."
        )
    notes = night.notes | {"dropped_last": epochs}
    return night.model_copy(update={"stages": stages, "notes": notes})


def without_last(dataset: Dataset, epochs: int) -> Dataset:
    """With the end of each night unscored. Cutting it again changes nothing."""
    return _replaced(dataset, recordings=tuple(_cut(night, epochs) for night in dataset.recordings))
