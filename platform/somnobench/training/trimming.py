"""Which epochs of a dataset's recordings are their nights, for a model that trims wake."""

from collections.abc import Callable, Collection, Sequence
from functools import cached_property, lru_cache

import numpy as np

from somnobench.data.dataset import Dataset, channel_of, load_signals
from somnobench.storage import Storage, digest
from somnobench.training.view_cache import cached_view, mark_view
from somnobench_models.preprocessing.any_channel import AnyChannel
from somnobench_models.preprocessing.spectra import N_FEATURES
from somnobench_models.screening import epoch_features, has_signal
from somnobench_models.settings import View
from somnobench_models.sleep_detector import Sleep, SleepDetector, around
from somnobench_models.versions import RESULTS_VERSION

DETECTOR_NIGHTS = 40


class Recordings:
    """Some inputs of a dataset, as the sleep detector sees them. Each is known by its index.

    Their features are computed when asked for. `cached` keeps those of all in the view cache.
    """

    def __init__(
        self,
        storage: Storage,
        dataset: Dataset,
        kinds: Sequence[str],
        inputs: Sequence[str],
        sfreq: float,
        cached: bool = True,
    ) -> None:
        self.storage = storage
        self.dataset = dataset
        self.view = View.model_validate({"any_channel": kinds})
        self.inputs = list(inputs)
        self.sfreq = sfreq
        self.cached = cached
        self.lengths = [len(recording.stages) for recording in dataset.recordings]
        self.starts = np.cumsum([0, *self.lengths])

    @cached_property
    def key(self) -> str:
        content = [recording.content for recording in self.dataset.recordings]
        return digest([RESULTS_VERSION, "epochs", content, self.inputs, self.sfreq])

    @property
    def epoch_shape(self) -> tuple[int, int]:
        return len(self.inputs), 1 if self.dataset.features else N_FEATURES

    def signals(self, index: int) -> np.ndarray:
        night = load_signals(self.storage, self.dataset.recordings[index])
        return night[:, self.dataset.positions(self.inputs)]

    def _compute(self, index: int) -> np.ndarray:
        return np.ascontiguousarray(epoch_features(self.signals(index), self.inputs, self.sfreq))

    @cached_property
    def all_features(self) -> np.ndarray:
        mark_view(self.storage.cache, self.key, self.dataset.fingerprint)
        label = f"features of {self.dataset.name}"
        return cached_view(
            self.storage.cache, self.key, self.lengths, self.epoch_shape, self._compute, label
        )

    def features(self, index: int) -> np.ndarray:
        if not self.cached:
            return self._compute(index)
        return self.all_features[self.starts[index] : self.starts[index + 1]]

    def readings(self, index: int) -> list[list[str]]:
        """Each way in which a recording's inputs fill those of the network."""
        if not self.view.any_channel:
            return [self.inputs]
        present = self.dataset.channels_in(self.dataset.recordings[index])
        is_table = bool(self.dataset.features)
        own = [name for name in self.inputs if (channel_of(name) if is_table else name) in present]
        return AnyChannel(self.view, self.inputs if is_table else ()).inputs_by_reading(own)

    def live(self, index: int) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each reading, which epochs have a signal, and their features."""
        features = self.features(index)
        found = []
        for names in self.readings(index):
            own = features[:, [self.inputs.index(name) for name in names]]
            live = has_signal(own, names, self.view)
            found.append((live, own[live]))
        return found

    @cached_property
    def trained(self) -> list[np.ndarray]:
        """Of each recording, the rows that training takes: with a signal, and near sleep."""
        taken = []
        for index, recording in enumerate(self.dataset.recordings):
            live = np.any([live for live, _ in self.live(index)], 0)
            night = live & around(recording.labels() > 0)
            choices = (night, live, np.ones(len(live), bool))
            taken.append(np.flatnonzero(next(each for each in choices if each.any())))
        return taken

    def detector(self, subjects: Collection[str], trims: bool = True) -> SleepDetector | None:
        """It learns from these subjects alone. `trims` is as for `SleepDetector.train`."""
        recordings = self.dataset.recordings
        own = [index for index, each in enumerate(recordings) if each.subject in subjects]
        places = np.linspace(0, len(own) - 1, min(len(own), DETECTOR_NIGHTS)).round().astype(int)
        nights = []
        for turn, place in enumerate(places):
            readings = self.live(own[place])
            live, features = readings[turn % len(readings)]
            nights.append((features, recordings[own[place]].labels()[live]))
        return SleepDetector.train(nights, trims)


Found = list[tuple[np.ndarray, Sleep | None]]  # for each reading: its live epochs, and their sleep


@lru_cache(maxsize=16)
def sleep_finder(
    trained: Recordings, subjects: tuple[str, ...], scored: Recordings
) -> Callable[[int], Found]:
    """Finds the sleep in a recording of `scored`, without its labels. Fits of a split share it."""
    detector = trained.detector(subjects)

    @lru_cache(maxsize=256)
    def find(index: int) -> Found:
        return [
            (live, detector.find(features) if detector and live.any() else None)
            for live, features in scored.live(index)
        ]

    return find


_opened: dict[tuple[object, ...], Recordings] = {}


def open_recordings(
    storage: Storage, dataset: Dataset, view: View, inputs: Sequence[str], sfreq: float
) -> Recordings:
    """The same object for the fits of a process, as long as they come close together."""
    key = (storage, dataset.name, dataset.fingerprint, view.any_channel, tuple(inputs), sfreq)
    recordings = _opened.pop(key, None)
    _opened[key] = recordings or Recordings(storage, dataset, view.any_channel, inputs, sfreq)
    if len(_opened) > 8:
        del _opened[next(iter(_opened))]
    return _opened[key]
