"""`--dry-run`: the folds, the number of fits, their disk, and their time as measured briefly."""

import math
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import joblib
import numpy as np
import torch
from rich import filesize

from somnobench.data.dataset import Dataset
from somnobench.errors import InputError
from somnobench.evaluation.splits import Split
from somnobench.options import (
    StudyOptions,
)
from somnobench.storage import digest
from somnobench.studies.protocols import Folds
from somnobench.studies.request import Request
from somnobench.studies.runs import gains_from_gpu
from somnobench.training.device import as_worker, best_precision, pick_device
from somnobench.training.nights import Night, Nights, epoch_shape, lay_out, view_key
from somnobench.training.predictions import EPOCH_BYTES, MOST_EPOCHS
from somnobench.training.sampling import draw_spans
from somnobench.training.spec import Precision
from somnobench.training.trainer import Trainer
from somnobench.training.view_cache import MOST_HELD_BYTES, view_bytes
from somnobench.training.warm_start import freezes_every_weight
from somnobench_dashboards.wording import plural, rough_duration
from somnobench_models.network import DirectLearner
from somnobench_models.preprocessing.spectra import N_FEATURES
from somnobench_models.recipe import Recipe
from somnobench_models.stager import Stager
from somnobench_models.stages import EPOCH_SECONDS
from somnobench_models.user_code import running

# Bytes, as real studies have shown them.
_FIT = 9_000  # its record, and the headers of its predictions
_SAMPLED_EPOCH = 24
_NAMED_SUBJECT = 16  # in the split of each fit
_SCORED_SUBJECT = 110  # its counts, in the fit and again in the run
_RUN = 40_000  # in MLflow: its figures, and its rows of the database
_RUN_SUBJECT = 400  # its scores, and its point in a figure

_PROBE_EPOCHS = 40  # of the made-up night that is kept with final weights
_CHECKPOINT_COPIES = 4  # of the weights: the present, the best, and the optimiser's two


_EPOCHS = 40  # in each of the two nights of noise that are timed
_FEATURE_EPOCHS = 1000  # these are so cheap that fewer would time a step's overhead alone
_DIRECT_EPOCHS = 6000  # at most. Much of a pass of trees costs the same for any number of epochs


@dataclass(frozen=True)
class PlannedRuns:
    """So many runs of a recipe on some folds. With several seeds, each counts."""

    recipe: Recipe
    folds: Folds
    count: float = 1
    in_mlflow: bool = True  # the members of a tested ensemble are not


@dataclass
class Disk:
    """In bytes."""

    views: float = 0  # on each node
    view_count: int = 0
    signals: float = 0  # which each node fetches from a remote storage
    scratch: float = 0  # of one running fit, in its node's cache
    fits: float = 0
    checkpoints: float = 0
    mlflow: float = 0

    def lines(self) -> Iterator[str]:
        def size(count: float) -> str:
            return filesize.decimal(round(count))

        yield "Disk, roughly:"
        yield f"  {size(self.views)} on each node, for {plural(self.view_count, 'input view')}"
        yield f"  {size(self.signals)} more there if the storage is on S3, for the recordings"
        if self.scratch:
            yield f"  {size(self.scratch)} more there for each running fit, for its features"
        yield f"  {size(self.fits)} in the storage, for predictions and final weights"
        yield f"  {size(self.checkpoints)} in the storage, for checkpoints and shared phases"
        yield f"  {size(self.mlflow)} for MLflow's copies"


def disk_needs(
    dataset: Dataset, runs: Sequence[PlannedRuns], slots: int, other_views: Sequence[Recipe] = ()
) -> Disk:
    """`other_views` are recipes that may be tried too, and are counted only for their views."""
    tested = {each.folds.other.name: each.folds.other for each in runs if each.folds.other}
    datasets = [dataset, *tested.values()]
    views = _views(dataset, [*(each.recipe for each in runs), *other_views])
    disk = Disk(
        views=sum(view_bytes(_epochs(each), shape) for each in datasets for shape in views),
        view_count=len(views) * len(datasets),
        signals=sum(map(_signal_bytes, datasets)),
    )
    largest = 0.0
    fits = 0.0
    for each in runs:
        channels = each.recipe.channels or dataset.channels
        stager = Stager(each.recipe, channels, dataset.sfreq, dataset.features_of(channels))
        weights = sum(value.nbytes for value in stager.state_dict().values())
        own_fits = each.count * len(each.folds.splits)
        _add_records(disk, dataset, each)
        if len(each.folds.splits) == 1:  # only then are they kept
            probe = view_bytes(_PROBE_EPOCHS, [_values(dataset, channels)])
            disk.fits += own_fits * (weights + probe)
        disk.checkpoints += own_fits * _shared_bytes(stager)
        disk.scratch = max(disk.scratch, _scratch_bytes(stager, _epochs(dataset)))
        earlier_phases = len(each.recipe.active_phases) - 1
        largest = max(largest, weights * (_CHECKPOINT_COPIES + earlier_phases))
        fits += own_fits
    disk.checkpoints += min(slots, fits) * largest
    return disk


def _epochs(dataset: Dataset) -> int:
    return sum(len(recording.stages) for recording in dataset.recordings)


def _values(dataset: Dataset, channels: Sequence[str]) -> int:
    """In one epoch of these channels, as it is stored."""
    samples_of_each = 1 if dataset.features else round(EPOCH_SECONDS * dataset.sfreq)
    return len(dataset.inputs_of(channels)) * samples_of_each


def _signal_bytes(dataset: Dataset) -> int:
    return view_bytes(_epochs(dataset), [_values(dataset, dataset.channels)])


def _views(dataset: Dataset, recipes: Sequence[Recipe]) -> list[tuple[int, ...]]:
    """The shape of an epoch in each view that has a file of its own."""
    shapes = {}
    distinct = {(recipe.view, recipe.channels or dataset.channels) for recipe in recipes}
    for view, channels in distinct:
        arguments = (dataset, view, dataset.inputs_of(channels), dataset.sfreq)
        try:
            shapes[view_key(*arguments)] = epoch_shape(*arguments)
        except InputError:  # a search would draw another
            continue
        if view.trim_wake:
            recordings = (view.any_channel, channels)
            shapes[str(recordings)] = (len(arguments[2]), 1 if dataset.features else N_FEATURES)
    return list(shapes.values())


def _add_records(disk: Disk, dataset: Dataset, runs: PlannedRuns) -> None:
    source = runs.folds.other or dataset
    scored = runs.folds.scored
    nights = [night for night in source.recordings if night.subject in scored]
    predictions = EPOCH_BYTES * sum(len(night.stages) for night in nights)
    subject_epochs = _epochs(dataset) / len(dataset.subjects)
    of_splits = 0.0
    of_samples = 0.0
    for split in runs.folds.splits:
        of_splits += _NAMED_SUBJECT * (len(split.train) + len(split.inner) + len(split.scored))
        sampled = min(MOST_EPOCHS, len(split.inner) * subject_epochs)
        of_samples += _FIT + _SAMPLED_EPOCH * sampled
    records = of_splits + of_samples + 2 * _SCORED_SUBJECT * len(scored)
    disk.fits += runs.count * (predictions + records)
    if runs.in_mlflow:
        disk.mlflow += runs.count * (predictions + of_splits + _RUN + _RUN_SUBJECT * len(scored))


def _shared_bytes(stager: Stager) -> int:
    """Of the leading encoder phases, which are kept for other fits."""
    scopes = [phase.scope for phase in stager.recipe.active_phases.values()]
    leading = next((place for place, scope in enumerate(scopes) if scope != "encoder"), len(scopes))
    return leading * sum(value.nbytes for value in stager.network.encoder.state_dict().values())


def _scratch_bytes(stager: Stager, epochs: int) -> int:
    """A frozen encoder's features, or a direct learner's windows."""
    network = stager.network
    sizes = [0]
    for phase in stager.recipe.active_phases.values():
        if phase.frozen_encoder and not network.encodes_windows:
            encoded = stager.encode_night(np.zeros((1, *stager.signal.shape), np.float32))
            sizes.append(view_bytes(epochs, encoded.shape[1:]))
        elif isinstance(network, DirectLearner):
            windows = min(math.ceil(phase.share * epochs), phase.max_windows or epochs)
            size = view_bytes(windows * (network.window.length or 1), stager.signal.shape)
            sizes.append(size if size > MOST_HELD_BYTES else 0)
    return max(sizes)


def _timed(action: Callable[..., object], *arguments: object) -> float:
    start = time.perf_counter()
    action(*arguments)
    return time.perf_counter() - start


def _work(data: Nights, trainer: Trainer) -> int:
    """The epochs that one pass pushes through the network."""
    window = trainer.window
    spans = draw_spans(data, window, trainer.phase, np.random.default_rng(0))
    return len(spans) * window.length if window.length else int((spans[:, 2] - spans[:, 1]).sum())


def _readings(stager: Stager, dataset: Dataset) -> float:
    """How many choices of channels a night is staged through, on average over the cohorts."""
    if stager.any_channel is None:
        return 1
    montages = [set(stager.channels).intersection(own) for own in dataset.montages.values()]
    return float(np.mean([len(stager.any_channel.readings(list(own))) for own in montages]))


class Pace(NamedTuple):
    """Seconds for each epoch."""

    training: float
    labelling: float


def _pace(trainer: Trainer, noise: Nights) -> Pace:
    once = {"sampling": "natural", "share": 1, "stride": None}  # other ways repeat the epochs
    brief = {"batch": min(trainer.phase.batch, 32), **once}
    trainer.phase = trainer.phase.model_copy(update=brief)
    if not isinstance(trainer.network, DirectLearner):
        trainer.run_pass(0, 0)  # the first pass also picks kernels
    training = _timed(trainer.run_pass, 0, 0) / _work(noise, trainer)
    night = noise.nights[0]
    labelling = min(_timed(trainer.label, night) for _ in range(2)) / (night.stop - night.start)
    return Pace(training, labelling)


def estimate_seconds(
    recipe: Recipe,
    dataset: Dataset,
    split: Split,
    precision: Precision,
    paces: dict[str, Pace] | None = None,
) -> float:
    """For one fit on this machine, if no phase stops early.

    `paces` keeps what was timed, for later recipes that train the same network another way.
    """
    paces = {} if paces is None else paces
    channels = recipe.channels or dataset.channels
    stager = Stager(recipe, channels, dataset.sfreq, dataset.features_of(channels))
    stager.to(pick_device())
    epochs = _FEATURE_EPOCHS if recipe.view.kind == "features" else _EPOCHS
    is_direct = isinstance(stager.network, DirectLearner)
    if is_direct and recipe.view.kind == "features":
        train = set(split.train)
        trained = sum(night.scored for night in dataset.recordings if night.subject in train)
        epochs = min(_DIRECT_EPOCHS, max(_EPOCHS, trained // 2))
    shape = (2 * epochs, *stager.signal.shape)
    inputs = np.random.default_rng(0).standard_normal(shape, np.float32)
    labels = np.arange(len(inputs), dtype=np.int8) % 5
    nights = (Night("a", "a", 0, epochs), Night("b", "b", epochs, 2 * epochs))
    noise = Nights(inputs, labels, nights)
    real = lay_out(dataset, inputs)
    readings = _readings(stager, dataset)
    inner_epochs = readings * sum(night.stop - night.start for night in real.of(split.inner).nights)
    all_epochs = readings * len(real.of(split.train).rows()) + inner_epochs

    stager.encode_night(inputs[:2])
    if freezes_every_weight(recipe.freeze):
        return _timed(stager.encode_night, inputs) / len(inputs) * all_epochs
    seconds = 0.0
    network = [recipe.model, recipe.code, recipe.config, stager.signal.shape]
    for name, phase in recipe.active_phases.items():
        if phase.frozen_encoder:
            seconds += _timed(stager.encode_night, inputs) / len(inputs) * all_epochs
        with tempfile.TemporaryDirectory() as scratch:
            trainer = Trainer(stager, phase, noise, noise.of(()), precision, Path(scratch))
            trained_epochs = _work(real.of(split.train), trainer)
            timed = digest([network, name])
            if timed not in paces:
                paces[timed] = _pace(trainer, noise)
        pace = paces[timed]
        seconds += phase.passes * (pace.training * trained_epochs + pace.labelling * inner_epochs)
    return seconds


def _describe(folds: Folds) -> Iterator[str]:
    yield f"{folds.benchmark.side.capitalize()}: {folds.benchmark.description}"
    for number, split in enumerate(folds.splits, 1):
        scored = split.scored or sorted(folds.scored)
        names = ", ".join(scored[:8]) + (", ..." if len(scored) > 8 else "")
        sizes = f"trains on {len(split.train)}, validates on {len(split.inner)}"
        yield f"  fold {number}: {sizes}, scores {names}"


def _slots(options: StudyOptions, device: torch.device, recipes: Sequence[Recipe]) -> int:
    """At the least: a network is timed with the GPU to itself, though small ones may share it."""
    room = joblib.cpu_count() // options.cpus_per_trial
    if device.type == "cuda" and options.gpus_per_trial != 0 and any(map(gains_from_gpu, recipes)):
        room = min(room, int(torch.cuda.device_count() / (options.gpus_per_trial or 1)))
    return options.parallel or max(1, room)


def _precision(options: StudyOptions) -> Precision:
    asked = options.precision
    return best_precision(pick_device()) if asked == "auto" else asked


def _seconds(
    request: Request, recipe: Recipe, folds: Folds, paces: dict[str, Pace] | None = None
) -> float:
    """Of one fit, with the threads that a worker has."""
    with as_worker(request.options.cpus_per_trial), running(recipe.code):
        return estimate_seconds(
            recipe, request.dataset, folds.splits[0], _precision(request.options), paces
        )


def _text(
    request: Request,
    description: Sequence[str],
    fits: int,
    per_fit: float,
    runs: Sequence[PlannedRuns],
    drawn: Sequence[Recipe] = (),
) -> str:
    device = pick_device()
    slots = _slots(request.options, device, [each.recipe for each in runs])
    machine = f"{device.type}, {_precision(request.options)}"
    lines = [
        f"{request.name}: nothing is trained or stored in a dry run.",
        *request.notes,
        *description,
        f"Fits: {fits}" + (", if none is pruned." if request.kind == "search" else "."),
        f"Time: about {rough_duration(per_fit)} per fit on this machine ({machine}), "
        f"so about {rough_duration(per_fit * math.ceil(fits / slots))} with {slots} at a time. "
        "Early stopping saves time.",
        *disk_needs(request.dataset, runs, slots, drawn).lines(),
    ]
    return "\n".join(lines)


def preview(
    request: Request,
    folds: Sequence[Folds],
    recipes: Sequence[Recipe],
    fits: int,
    runs: Sequence[PlannedRuns] = (),
    drawn: Sequence[Recipe] = (),
) -> str:
    """By default each recipe runs on each of `folds`. `drawn` are recipes that a search may try."""
    seeds = request.options.seeds
    runs = runs or [PlannedRuns(recipe, each, seeds) for recipe in recipes for each in folds]
    per_fit = float(np.mean([_seconds(request, recipe, folds[0]) for recipe in recipes]))
    description = [line for each in folds for line in _describe(each)]
    return _text(request, description, fits, per_fit, runs, drawn)


def preview_runs(request: Request, runs: Sequence[tuple[Recipe, Folds]]) -> str:
    """Of a study whose recipes each have folds of their own."""
    counts = [len(folds.splits) * request.options.seeds for _, folds in runs]
    paces: dict[str, Pace] = {}
    seconds = [_seconds(request, recipe, folds, paces) for recipe, folds in runs]
    benchmarks = Counter(folds.benchmark.description for _, folds in runs)
    description = [f"{plural(count, 'run')}: {text}" for text, count in benchmarks.items()]
    per_fit = float(np.average(seconds, weights=counts))
    planned = [PlannedRuns(recipe, folds, request.options.seeds) for recipe, folds in runs]
    return _text(request, description, sum(counts), per_fit, planned)
