"""The one training function."""

import os
import platform
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from importlib.metadata import PackageNotFoundError, version

import numpy as np
import pandas as pd
import torch

from somnobench import __version__
from somnobench.data.dataset import Dataset, load_dataset, transferred_inputs
from somnobench.errors import DamagedFile, InputError
from somnobench.evaluation.metrics import confusion
from somnobench.storage import Storage, digest
from somnobench.training import watchdog
from somnobench.training.cost import Meter, measure_cost, metering, shared_cost
from somnobench.training.device import pick_device
from somnobench.training.lineage import refuse_seen
from somnobench.training.nights import (
    Night,
    Nights,
    lay_out,
    mean_and_deviation,
    open_view,
    view_of,
)
from somnobench.training.phases import Matrix, run_phase
from somnobench.training.predictions import PART_EPOCHS, SAMPLE_FILE, record, sample_of, some_nights
from somnobench.training.probe import (
    made_up_signals,
    made_up_table,
    probe_file,
    usual_amplitude,
    usual_ranges,
)
from somnobench.training.rungs import Pause, Paused, rungs_of
from somnobench.training.spec import FitSpec, Source, derive_seed
from somnobench.training.stored import (
    PREDICTIONS_FILE,
    PROBABILITIES,
    PROBE_FILE,
    Fit,
    find_fit,
    save_fit,
)
from somnobench.training.trainer import Diverged
from somnobench.training.trimming import Found, Recordings, open_recordings, sleep_finder
from somnobench.training.user_code import activate
from somnobench.training.warm_start import freeze, load_start, loaded_weights, warm_start
from somnobench_models.preprocessing.any_channel import AnyChannel, Staged, vote
from somnobench_models.screening import stage_screened
from somnobench_models.stager import WEIGHTS_FILE, Stager
from somnobench_models.user_code import running

_LIBRARIES = ("torch", "numpy", "scipy", "lightgbm", "mne", "ray", "optuna", "mlflow")


@dataclass(frozen=True)
class Scored:
    """Whole recordings, and how a model stages one. Always in float32, as it will predict."""

    data: Nights
    stage: Callable[[Stager, Night], Staged]

    def of(self, subjects: Iterable[str]) -> "Scored":
        return replace(self, data=self.data.of(subjects))

    def predict_in_parts(self, stager: Stager) -> Iterator[pd.DataFrame]:
        return (replace(self, data=part).predict(stager) for part in self.data.parts(PART_EPOCHS))

    def predict(self, stager: Stager) -> pd.DataFrame:
        nights = self.data.nights
        if not nights:
            return pd.DataFrame(
                columns=["recording", "subject", "epoch", "label", "stage", *PROBABILITIES]
            )
        lengths = np.array([night.stop - night.start for night in nights])
        # Allocated at once: results kept night by night would lie between the activations, and
        # fragment the heap.
        probabilities = np.empty((lengths.sum(), len(PROBABILITIES)), np.float32)
        stages = np.empty(lengths.sum(), np.int8)
        for night, stop, length in zip(nights, lengths.cumsum(), lengths, strict=True):
            rows = slice(stop - length, stop)
            probabilities[rows], stages[rows] = self.stage(stager, night)
            watchdog.step()

        names = pd.DataFrame(
            [(night.name, night.subject) for night in nights], columns=["recording", "subject"]
        )
        table = names.take(names.index.repeat(lengths)).reset_index(drop=True)
        table["epoch"] = np.concatenate([np.arange(length, dtype=np.int32) for length in lengths])
        table["label"] = self.data.labels[self.data.rows()]
        table["stage"] = stages
        table[PROBABILITIES] = probabilities
        return table


def _stage_view(stager: Stager, view: np.ndarray, night: Night) -> Staged:
    probabilities, stages = stager.stage_view(view)
    if not np.isfinite(probabilities).all():
        raise Diverged(f"the predictions for {night.name} are not finite; try a lower rate")
    return probabilities, stages


def as_stored(data: Nights) -> Scored:
    """The network is given each recording as it is."""

    def stage(stager: Stager, night: Night) -> Staged:
        views = (data.inputs[each.start : each.stop] for each in night.readings())
        return vote([_stage_view(stager, view, night) for view in views])

    return Scored(data, stage)


def as_screened(recordings: Recordings, trimmed: Nights, find: Callable[[int], Found]) -> Scored:
    """The network is given what `find` takes for the night, as in a registered model.

    `trimmed` was cut by the labels. Its view is used only where it has the very same rows.
    An epoch without a signal must be scored too, and gets the answer of the nearest with one.
    """
    whole = lay_out(recordings.dataset, recordings.all_features)
    indices = {night: index for index, night in enumerate(whole.nights)}

    def stage_reading(stager: Stager, night: Night, reading: int) -> Staged:
        index = indices[night]
        view = stager.recipe.view

        def stage_rows(rows: np.ndarray) -> Staged:
            if np.array_equal(rows, recordings.trained[index]):
                stored = trimmed.nights[index].readings()[reading]
                return _stage_view(stager, trimmed.inputs[stored.start : stored.stop], night)
            if not stager.any_channel:
                return _stage_view(stager, view_of(recordings, view, index, rows), night)
            names = recordings.readings(index)[reading]
            places = np.array([recordings.inputs.index(name) for name in names])
            signals = recordings.signals(index)[np.ix_(rows, places)]
            (own,) = stager.any_channel.views_of(signals, names, recordings.sfreq)
            return _stage_view(stager, own, night)

        return stage_screened(*find(index)[reading], view, stage_rows)

    def stage(stager: Stager, night: Night) -> Staged:
        readings = range(len(find(indices[night])))
        probabilities, stages = vote([stage_reading(stager, night, each) for each in readings])
        answered = np.flatnonzero(stages >= 0)
        if not len(answered):
            return np.full_like(probabilities, 1 / len(PROBABILITIES)), np.zeros_like(stages)
        between = (answered[1:] + answered[:-1]) / 2
        nearest = answered[between.searchsorted(np.arange(len(stages)))]
        return probabilities[nearest], stages[nearest]

    return Scored(whole, stage)


@cache
def library_versions() -> dict[str, str]:
    own = {"python": platform.python_version(), "somnobench": __version__}
    for name in _LIBRARIES:
        with suppress(PackageNotFoundError):  # training needs only some of them
            own[name] = version(name)
    return own


@lru_cache(maxsize=4)
def _dataset(storage: Storage, source: Source) -> Dataset:
    dataset = load_dataset(storage, source.dataset)
    if dataset.fingerprint != source.fingerprint:
        raise InputError(
            f"The dataset {source.dataset!r} is not the one that this study began with. Restore it."
        )
    return dataset


def run_fit(spec: FitSpec, storage: Storage, device: torch.device | None = None) -> Fit:
    """Returns the stored fit. If need be it trains first, from the last checkpoint if any."""
    fit = advance_fit(spec, storage, device or pick_device())
    assert isinstance(fit, Fit)
    return fit


def advance_fit(
    spec: FitSpec,
    storage: Storage,
    device: torch.device,
    pause: Pause | None = None,
    shares_gpu: bool = False,
) -> Fit | Paused:
    """`run_fit`, but with a `pause` only as far as that rung.

    If it `shares_gpu`, a lack of memory is raised at once: micro-batches would change its result.
    """
    if stored := find_fit(storage, spec.key):
        return as_paused(stored, pause.rung) if pause else stored
    activate(storage, *spec.recipe.codes)
    with metering(device) as meter, running(spec.recipe.code):
        return _train(spec, storage, device, pause, meter, shares_gpu)


def as_paused(fit: Fit, rung: int) -> Paused:
    """What a finished fit showed at that rung."""
    phase, passes, _ = rungs_of(fit.spec)[rung]
    return Paused(rung, fit.phases[phase].score_at(passes, fit.spec.metric), fit.seconds, fit.cost)


def _seconds_file(spec: FitSpec) -> str:
    return f"checkpoints/{spec.key}/seconds.json"


def _earlier_seconds(storage: Storage, spec: FitSpec) -> float:
    """That the fit had taken when it last paused."""
    with suppress(FileNotFoundError, DamagedFile):
        return storage.read_record(_seconds_file(spec), 1)["seconds"]
    return 0


def _train(
    spec: FitSpec,
    storage: Storage,
    device: torch.device,
    pause: Pause | None,
    meter: Meter,
    shares_gpu: bool,
) -> Fit | Paused:
    with watchdog.unwatched():
        dataset = _dataset(storage, spec.source)
        inputs = dataset.inputs_of(spec.source.channels)
        data = open_view(storage, dataset, spec.recipe.view, inputs, dataset.sfreq)
        own = _open_scored(storage, spec, dataset, inputs)
        scored = (
            _open_transfer(storage, spec, spec.transfer)
            if spec.transfer
            else own.of(spec.split.scored)
        )
        started = time.monotonic() - _earlier_seconds(storage, spec)  # views serve many fits
        stager = _untrained(spec, dataset, data).to(device)
        _start_from_init(storage, spec, stager, data)

    def audit() -> Matrix:
        return np.sum([_confusion(part) for part in scored.predict_in_parts(stager)], 0).tolist()

    names = list(spec.recipe.active_phases)
    rung = pause and rungs_of(spec)[pause.rung]
    phases = {}
    for name in names:
        auditor = audit if spec.audit and name == names[-1] else None
        passes = rung.passes if rung and rung.phase == name else None
        phases[name] = run_phase(
            spec, name, stager, data, storage, auditor, passes, meter, not shares_gpu
        )
        if pause and rung and passes:
            seconds = time.monotonic() - started
            storage.write_record(_seconds_file(spec), {"seconds": seconds}, 1)
            with watchdog.unwatched():
                cost = shared_cost(storage, stager.cpu()) if pause.with_cost else {}
            score = phases[name].score_at(passes, spec.metric)
            return Paused(pause.rung, score, seconds / rung.share, cost)

    recorded = record(scored.predict_in_parts(stager))
    files = {PREDICTIONS_FILE: recorded.file}
    if spec.split.inner:
        inner = replace(own, data=some_nights(own.data.of(spec.split.inner)))
        files[SAMPLE_FILE] = sample_of(inner.predict(stager)).file()
    model_files = stager.cpu().files()
    amplitude = []
    with watchdog.unwatched():
        cost = shared_cost(storage, stager) if device.type == "cuda" else measure_cost(stager)
        if spec.final:
            amplitude = usual_amplitude(storage, dataset, spec)
            if stager.features:
                night = made_up_table(stager.features, usual_ranges(storage, dataset, spec))
            else:
                night = made_up_signals(amplitude, stager.sfreq)
            files.update(model_files)
            files[PROBE_FILE] = probe_file(stager, night)
    fit = Fit(
        key=spec.key,
        spec=spec,
        phases=phases,
        scored=recorded.scored,
        weights=digest(model_files[WEIGHTS_FILE]),
        amplitude=amplitude,
        cost=cost,
        seconds=time.monotonic() - started,
        device=torch.cuda.get_device_name(device) if device.type == "cuda" else "cpu",
        node=os.environ.get("SOMNOBENCH_NODE", ""),
        versions=library_versions(),
        usage=meter.usage(),
    )
    return save_fit(storage, fit, files)


def _open_scored(
    storage: Storage, spec: FitSpec, dataset: Dataset, inputs: Sequence[str]
) -> Scored:
    """All recordings of the fit's own dataset, or of another."""
    view = spec.recipe.view
    source = _dataset(storage, spec.source)
    data = open_view(storage, dataset, view, inputs, source.sfreq)
    if not view.trim_wake:
        return as_stored(data)
    trained = open_recordings(
        storage, source, view, source.inputs_of(spec.source.channels), source.sfreq
    )
    recordings = open_recordings(storage, dataset, view, inputs, source.sfreq)
    return as_screened(recordings, data, sleep_finder(trained, spec.split.train, recordings))


def _open_transfer(storage: Storage, spec: FitSpec, transfer: Source) -> Scored:
    dataset = _dataset(storage, spec.source)
    other = _dataset(storage, transfer)
    if spec.recipe.view.any_channel:
        taker = AnyChannel(spec.recipe.view, dataset.features_of(spec.source.channels))
        inputs = tuple(name for own in transfer.channels for name in taker.inputs_of(own))
    else:
        inputs = transferred_inputs(dataset, spec.source.channels, other, transfer.channels)
    return _open_scored(storage, spec, other, inputs)


def _untrained(spec: FitSpec, dataset: Dataset, data: Nights) -> Stager:
    """The model with its first weights, and the scaling of its training subjects."""
    channels = spec.source.channels
    torch.manual_seed(derive_seed(spec.training_seed, "weights"))
    stager = Stager(spec.recipe, channels, dataset.sfreq, dataset.features_of(channels))
    if spec.recipe.view.standardize:
        mean, deviation = mean_and_deviation(data.of(spec.split.train), stager.mean.shape)
        stager.mean.copy_(torch.from_numpy(mean))
        stager.deviation.copy_(torch.from_numpy(deviation))
    return stager


def _start_from_init(storage: Storage, spec: FitSpec, stager: Stager, data: Nights) -> None:
    """A study has refused seen subjects already. This holds for a fit that is run alone too."""
    if spec.recipe.init is None:
        if spec.recipe.freeze:
            loaded = loaded_weights(stager.recipe, stager.channels, stager.sfreq, stager.features)
            freeze(stager, loaded)
        return
    start = load_start(storage, spec.recipe.init)
    scored = _dataset(storage, spec.transfer or spec.source)
    refuse_seen(start.lineage, scored, scored.subjects if spec.transfer else spec.split.scored)
    seed = derive_seed(spec.training_seed, "normalisation")
    warm_start(storage, start, stager, data.of(spec.split.train), seed)


def _confusion(predictions: pd.DataFrame) -> Matrix:
    return confusion(predictions["label"].to_numpy(), predictions["stage"].to_numpy()).tolist()
