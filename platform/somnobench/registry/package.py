"""Turns final fits into an MLflow model that stands alone, and checks the result."""

import math
import shutil
import tempfile
import warnings
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

import somnobench_models
from somnobench.data.dataset import PUBLIC_FINGERPRINT, load_dataset
from somnobench.errors import InputError
from somnobench.evaluation.metrics import METRICS, all_scores, interval
from somnobench.records.run import Run
from somnobench.registry.card import (
    DATA_FILE,
    TEXT_FILE,
    Card,
    CardMember,
    anonymous_description,
    anonymous_recipe,
)
from somnobench.registry.final_fits import lineage_of
from somnobench.registry.runner import ModelFailed, fresh_model
from somnobench.registry.screening import learn_screening
from somnobench.results.confidence import calibrate_final
from somnobench.storage import Storage, digest
from somnobench.tracking.client import import_mlflow
from somnobench.tracking.runs import ListedRun
from somnobench.training import user_code
from somnobench.training.capture import libraries_of
from somnobench.training.probe import made_up_signals, made_up_table, usual_ranges
from somnobench.training.stored import PROBABILITIES, Fit, load_fit, read_file, read_probe
from somnobench_dashboards.wording import absent_stages
from somnobench_models.checksums import (
    PROBE_FILE,
    SCREENING_FILE,
    USER_CODE_FOLDER,
    write_checksums,
)
from somnobench_models.confidence import CALIBRATION_FILE
from somnobench_models.ensemble_stager import (
    ENSEMBLE_FILE,
    EnsembleStager,
    describe_ensemble,
    member_folder,
)
from somnobench_models.libraries import REQUIRED
from somnobench_models.stager import DESCRIPTION_FILE, WEIGHTS_FILE
from somnobench_models.stages import EPOCH_SECONDS, N_STAGES

if TYPE_CHECKING:
    from mlflow.models import ModelSignature
    from mlflow.types import Schema


TOLERANCE = 1e-4
EXAMPLE_EPOCHS = 2
_ADVICE = "Nothing was registered. If any code changed since the fit, run the study again."


def make_card(storage: Storage, listed: ListedRun, fits: Sequence[Fit]) -> Card:
    """`fits` is the run's final fit, or one for each member of its ensemble."""
    run = listed.run
    dataset = load_dataset(storage, listed.study.dataset)
    first = fits[0]
    channels = first.spec.source.channels
    key = first.key
    members = _members(run, fits)
    shifts = []
    if members:
        needed = {channel for member in members for channel in member.channels}
        channels = tuple(channel for channel in dataset.channels if channel in needed)
        shifts = run.shifts or [0.0] * N_STAGES
        key = digest([[(member.fit, member.weight) for member in members], shifts])

    subjects: set[str] = set()
    amplitudes: dict[str, float] = {}
    ranges: dict[str, tuple[float, float]] = {}
    for fit in fits:
        subjects.update(fit.spec.split.train, fit.spec.split.inner)
        if dataset.features:
            ranges.update(usual_ranges(storage, dataset, fit.spec))
        else:
            amplitudes.update(zip(fit.spec.source.channels, fit.amplitude, strict=True))

    return Card(
        run=run.name,
        run_id=listed.run_id,
        fit=key,
        model=run.model,
        recipe={} if members else _recipe(first),
        dataset=run.benchmark.dataset,
        fingerprint=run.benchmark.fingerprint[:PUBLIC_FINGERPRINT],
        simulated=run.benchmark.simulated,
        protocol=run.benchmark.protocol,
        trained_on=len(subjects),
        estimate=_estimate(run, fits),
        scores=_scores(run),
        tuned_on_test=run.tuned,
        channels=channels,
        sfreq=dataset.sfreq,
        amplitude=[] if dataset.features else [amplitudes[channel] for channel in channels],
        versions=first.versions,
        features=dataset.features_of(channels),
        ranges=ranges,
        members=members,
        shifts=shifts,
        lineage=list(lineage_of(storage, run, fits)),
        calibration=calibrate_final(storage, run, fits),
        cost={name: sum(fit.cost[name] for fit in fits) for name in first.cost},
    )


def _recipe(fit: Fit) -> dict[str, Any]:
    return anonymous_recipe(fit.spec.recipe.model_dump(mode="json", exclude={"tuned_on"}))


def _members(run: Run, fits: Sequence[Fit]) -> list[CardMember]:
    if not run.members:
        return []
    return [
        CardMember(
            run=f"{run.study}/{member.run}",
            fit=fit.key,
            model=fit.spec.recipe.model,
            recipe=_recipe(fit),
            weight=member.weight,
            channels=fit.spec.source.channels,
            cost=fit.cost,
        )
        for member, fit in zip(run.members, fits, strict=True)
    ]


def _scores(run: Run) -> dict[str, tuple[float, float | None, float | None]]:
    matrices = run.matrices()
    scores: dict[str, tuple[float, float | None, float | None]] = {}
    for name, metric in METRICS.items():
        value, low, high = interval(metric, matrices)
        scores[name] = (value, None, None) if math.isnan(low) else (value, low, high)
    return scores


def _estimate(run: Run, fits: Sequence[Fit]) -> str:
    """What the scores are, and which weights they are for."""
    benchmark = run.benchmark
    scored = {key for member in run.members for key in member.fits} or set(run.fits)
    are_scored = all(fit.key in scored for fit in fits)
    has_one_split = len(run.fits) == run.seeds
    if are_scored and run.seeds == 1:
        kind = "Test scores of these very weights"
    elif are_scored:
        kind = f"Test scores of {run.seeds} seeds, of which these weights are the first"
    elif has_one_split and benchmark.side == "test":
        kind = "Test scores of earlier weights, not of these, which were trained afterwards"
    else:
        what = "ensemble" if run.members else "recipe"
        kind = f"The cross-validation estimate for the {what}, not a test of these weights"

    sentences = [f"{kind}: {benchmark.description}."]
    if benchmark.side == "validation" and run.members:
        sentences.append(
            "These are validation scores, each fold's from members that were chosen without it."
        )
    elif benchmark.side == "validation":
        sentences.append("These are validation scores, on which the search chose.")
    if absent := absent_stages(all_scores(run.matrices().sum((0, 1)))):
        sentences.append(absent)
    return " ".join(sentences)


def package(storage: Storage, card: Card, folder: Path) -> None:
    """Writes the model that `card` describes into `folder`."""
    mlflow = import_mlflow()
    libraries = {name: version(name) for name in REQUIRED}
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        stager = Path(scratch) / "stager"
        _write_stager(storage, card, stager)
        _write_screenings(storage, card, stager)
        for recipe, _ in card.recipes_and_channels:  # a loss's libraries serve only training
            if recipe["code"]:
                libraries.update(libraries_of(stager / USER_CODE_FOLDER / recipe["code"]))
        mlflow.pyfunc.save_model(
            str(folder),
            python_model=str(Path(__file__).with_name("entry_point.py")),
            artifacts={"stager": str(stager)},
            code_paths=[str(Path(somnobench_models.__file__).parent)],
            signature=_signature(card),
            input_example=_example(card),
            pip_requirements=[
                f"{name}=={number.partition('+')[0]}" for name, number in libraries.items()
            ],
        )
    for compiled in list(folder.rglob("__pycache__")):
        shutil.rmtree(compiled)
    (folder / DATA_FILE).write_text(card.model_dump_json(indent=1), "utf-8")
    (folder / TEXT_FILE).write_text(card.text(), "utf-8")
    write_checksums(folder)


def _write_stager(storage: Storage, card: Card, folder: Path) -> None:
    """Writes what `load_checked` opens."""
    for index, key in enumerate(card.fits):
        fit = load_fit(storage, key)
        place = member_folder(folder, index) if card.members else folder
        place.mkdir(parents=True)
        description = anonymous_description(read_file(storage, fit, DESCRIPTION_FILE))
        (place / DESCRIPTION_FILE).write_bytes(description)
        (place / WEIGHTS_FILE).write_bytes(read_file(storage, fit, WEIGHTS_FILE))
        for code in fit.spec.recipe.codes:
            user_code.activate(storage, code)
            user_code.unpack(user_code.load(storage, code), folder / USER_CODE_FOLDER / code)
        if fit.spec.recipe.code:
            (place / PROBE_FILE).write_bytes(read_file(storage, fit, PROBE_FILE))
    if card.members:
        weights = [member.weight for member in card.members]
        text = describe_ensemble(weights, card.shifts, card.channels, card.features)
        (folder / ENSEMBLE_FILE).write_text(text, "utf-8")
    if card.calibration:
        (folder / CALIBRATION_FILE).write_text(card.calibration.model_dump_json(), "utf-8")


def _write_screenings(storage: Storage, card: Card, folder: Path) -> None:
    dataset = load_dataset(storage, card.dataset)
    for index, key in enumerate(card.fits):
        fit = load_fit(storage, key)
        spec = fit.spec
        screening = learn_screening(
            storage,
            dataset,
            spec.split.train,
            spec.recipe.view,
            spec.source.channels,
            fit.amplitude,
        )
        place = member_folder(folder, index) if card.members else folder
        (place / SCREENING_FILE).write_text(screening.model_dump_json(), "utf-8")


def _example(card: Card) -> np.ndarray | pd.DataFrame:
    """Seeded noise of the usual size, never a patient's. JSON has no way to write a gap."""
    if not card.features:
        return made_up_signals(card.amplitude, card.sfreq)[:EXAMPLE_EPOCHS]
    table = pd.DataFrame(made_up_table(card.features, card.ranges), columns=list(card.features))
    return table.fillna(table.mean()).head(EXAMPLE_EPOCHS)


def _columns(card: Card) -> "Schema | None":
    """The inputs of a model of tables, unless MLflow would then refuse a table that it takes.

    It drops the columns of a channel that it was not told, and takes no whole numbers for doubles.
    """
    has_counts = any(end.is_integer() for ends in card.ranges.values() for end in ends)
    if card.any_channel or has_counts:
        return None
    types = import_mlflow().types
    # An array's columns come as 0, 1, ..., of which MLflow takes 0 only in first place. One
    # more is let through, so that the model refuses an array that is too wide.
    names = [0, *card.features, *range(1, len(card.features) + 1)]
    return types.Schema([types.ColSpec("double", name, required=False) for name in names])


def _signature(card: Card) -> "ModelSignature":
    mlflow = import_mlflow()
    types = mlflow.types
    columns = {"onset": "long", "duration": "long", "stage": "string"}
    columns.update(dict.fromkeys([*PROBABILITIES, "confidence"], "float"))
    outputs = types.Schema([types.ColSpec(kind, name) for name, kind in columns.items()])
    options = [types.ParamSpec("screen", "boolean", True)]
    if card.any_channel:
        options.append(types.ParamSpec("channels", "string", [], shape=(-1,)))
    params = types.ParamSchema(options)
    if card.features:
        return mlflow.models.ModelSignature(_columns(card), outputs, params)
    channels = -1 if card.any_channel else len(card.channels)
    shape = (-1, channels, round(EPOCH_SECONDS * card.sfreq))
    inputs = types.Schema([types.TensorSpec(np.dtype("float32"), shape)])
    return mlflow.models.ModelSignature(inputs, outputs, params)


def verify(storage: Storage, card: Card, folder: Path) -> None:
    """Raises unless the package, loaded afresh, gives what its final fits gave."""
    if card.members:
        night, expected = _ensemble_probe(storage, card)
    else:
        night, expected = read_probe(storage, load_fit(storage, card.fit))
    try:
        with fresh_model(folder) as stage:
            stage(night)
            found = stage(night, screen=False)[PROBABILITIES].to_numpy()
    except ModelFailed as error:
        raise InputError(f"The packaged model does not run: {error}. {_ADVICE}") from error
    _check_same(found, expected, "the packaged model")


def _ensemble_probe(storage: Storage, card: Card) -> tuple[np.ndarray, np.ndarray]:
    """A made-up night, and its probabilities from members that each reproduce their own probe."""
    with tempfile.TemporaryDirectory() as scratch:
        _write_stager(storage, card, Path(scratch))
        ensemble = EnsembleStager.load(Path(scratch))
    for member, stager in zip(card.members, ensemble.members, strict=True):
        night, expected = read_probe(storage, load_fit(storage, member.fit))
        found, _ = stager.stage(night)
        _check_same(found, expected, f"the member {member.run}")
    if card.features:
        night = made_up_table(card.features, card.ranges)
    else:
        night = made_up_signals(card.amplitude, card.sfreq)
    probabilities, _ = ensemble.stage(night)
    return night, probabilities


def _check_same(found: np.ndarray, expected: np.ndarray, whose: str) -> None:
    gap = np.abs(found - expected).max()
    if not gap <= TOLERANCE:  # also where it is NaN
        raise InputError(
            f"The probabilities of {whose} differ from the final fit's by {gap:.2g}. {_ADVICE}"
        )
