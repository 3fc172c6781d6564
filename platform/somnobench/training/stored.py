"""Finished fits in storage. Their record is written last, so a fit is there whole or not at all."""

import io
from collections.abc import Sequence
from functools import cache
from statistics import median_high

import numpy as np
import pandas as pd
from pydantic import BaseModel

from somnobench.data.dataset import load_dataset
from somnobench.errors import DamagedFile
from somnobench.evaluation.splits import Split
from somnobench.storage import Storage, digest, parse_record
from somnobench.training.cost import Usage
from somnobench.training.phases import Matrix, PhaseResult
from somnobench.training.spec import FitSpec
from somnobench.training.warm_start import load_start
from somnobench_models.stages import STAGES

FORMAT = 2  # 1 has no `spec.version`, which was 1 for every model
PREDICTIONS_FILE = "predictions.parquet"
PROBE_FILE = "probe.npz"
PROBABILITIES = [f"p_{stage}" for stage in STAGES]
BLEND_PREFIX = "blend-"  # of the keys of records that combine fits, and were not trained


class Fit(BaseModel):
    """A trained fit; or a blend of fits, which has no curve and its heaviest member's `spec`."""

    key: str
    spec: FitSpec
    phases: dict[str, PhaseResult]
    scored: dict[str, Matrix]  # by subject; recomputable from the predictions
    weights: str  # the digest of the picked weights, which only a final fit keeps
    # Of a final fit: the typical interquartile range of each channel in the training data.
    amplitude: list[float] = []
    cost: dict[str, float]
    seconds: float
    device: str
    node: str
    versions: dict[str, str]
    usage: Usage | None = None  # None for a blend, and for a fit of the first release
    files: dict[str, str] = {}  # digests by name
    members: list[str] = []  # of a blend: the keys of its fits

    @property
    def last_phase(self) -> PhaseResult:
        return list(self.phases.values())[-1]

    def pooled(self) -> np.ndarray:
        """The confusion of all scored subjects together."""
        return np.sum(list(self.scored.values()), 0)


def _path(key: str, name: str) -> str:
    folder = "blends" if key.startswith(BLEND_PREFIX) else "fits"
    return f"{folder}/{key}/{name}"


def is_stored(storage: Storage, key: str) -> bool:
    """A quick look, which does not check the files as `find_fit` does."""
    return storage.exists(_path(key, "fit.json"))


def save_fit(storage: Storage, fit: Fit, files: dict[str, bytes]) -> Fit:
    """Returns the fit that is stored under its key, which is this one unless another came first.

    A worker that was cut off may finish a fit that has since been trained and recorded elsewhere.
    """
    if is_stored(storage, fit.key) and (first := find_fit(storage, fit.key)):
        storage.delete(f"checkpoints/{fit.key}")
        return first
    digests = {name: digest(data) for name, data in files.items()}
    fit = fit.model_copy(update={"files": digests})
    for name, data in files.items():
        storage.write(_path(fit.key, name), data)
    storage.write_record(_path(fit.key, "fit.json"), fit.model_dump(mode="json"), FORMAT)
    storage.delete(f"checkpoints/{fit.key}")
    return fit


def load_fit(storage: Storage, key: str) -> Fit:
    path = _path(key, "fit.json")
    try:
        fields = storage.read_record(path, FORMAT)
    except (FileNotFoundError, DamagedFile) as error:
        raise _damaged(storage, path) from error
    fields["spec"].setdefault("version", 1)
    return parse_record(Fit, fields, storage.describe(path))


def read_file(storage: Storage, fit: Fit, name: str) -> bytes:
    path = _path(fit.key, name)
    try:
        data = storage.read(path)
    except FileNotFoundError:
        data = b""
    if digest(data) != fit.files[name]:
        raise _damaged(storage, path)
    return data


def _damaged(storage: Storage, path: str) -> DamagedFile:
    return DamagedFile(
        f"{storage.describe(path)} is missing or damaged. "
        "Run its study's command again to redo the fit."
    )


def find_fit(storage: Storage, key: str) -> Fit | None:
    """The stored fit, if all of its files are intact."""
    try:
        fit = load_fit(storage, key)
        for name in fit.files:
            read_file(storage, fit, name)
    except DamagedFile:
        return None
    return fit


def read_predictions(storage: Storage, fit: Fit) -> pd.DataFrame:
    """A row per epoch: recording, subject, epoch, label (-1 if unscored), stage, probabilities."""
    return pd.read_parquet(io.BytesIO(read_file(storage, fit, PREDICTIONS_FILE)))


def read_probe(storage: Storage, fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """A final fit's probe (noise, not a patient's), and the probabilities that it gave for it."""
    probe = np.load(io.BytesIO(read_file(storage, fit, PROBE_FILE)))
    return probe["signals"], probe["probabilities"]


def refit_spec(spec: FitSpec, advisers: Sequence[Fit], whole_cycles: bool = True) -> FitSpec:
    """Each phase keeps its schedule, and ends at the median pass that `advisers` picked.

    A one-cycle phase runs to its end instead. A pass within the cycle was picked for its luck at a
    high rate, which another fit does not repeat.
    """
    stop_after = {
        name: phase.passes
        if whole_cycles and phase.schedule == "one-cycle" and not phase.patience
        else 1 + median_high(fit.phases[name].picked for fit in advisers)
        for name, phase in spec.recipe.active_phases.items()
    }
    everyone = sorted(spec.split.train + spec.split.inner)
    split = Split(train=tuple(everyone), inner=(), scored=spec.split.scored)
    return spec.replaced(split=split, stop_after=stop_after, audit=False)


def await_fit(storage: Storage, key: str) -> Fit:
    """A fit that a worker has reported, once all of its files can be seen."""
    folder = f"fits/{key}"
    fit = storage.patiently(f"{folder}/fit.json", lambda: load_fit(storage, key))
    if not storage.is_remote:
        for name in fit.files:
            storage.appears(f"{folder}/{name}")
    return fit


def await_inputs(storage: Storage, spec: FitSpec) -> None:
    """What never appears is left for the fit to name."""
    if storage.is_remote:
        return
    for code in spec.recipe.codes:
        storage.appears(f"code/{code}.json")
    if spec.recipe.init and storage.appears(f"starts/{spec.recipe.init}.json"):
        storage.appears(f"starts/{load_start(storage, spec.recipe.init).weights}.safetensors")
    for source in (spec.source, spec.transfer):
        if source:
            _await_dataset(storage, source.dataset)


@cache
def _await_dataset(storage: Storage, name: str) -> None:
    if not storage.appears(f"datasets/{name}.json"):
        return
    for recording in load_dataset(storage, name).recordings:
        if not storage.appears(f"signals/{recording.signals}.npy"):
            return
