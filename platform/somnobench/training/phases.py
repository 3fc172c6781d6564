"""Runs a phase pass by pass: picks its checkpoint, stops it early, and resumes it after a crash."""

import io
import math
import os
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from pydantic import BaseModel

from somnobench.evaluation.metrics import METRICS, OBJECTIVES, Metric, confusion
from somnobench.storage import Storage, digest
from somnobench.training.cost import Meter
from somnobench.training.nights import Night, Nights
from somnobench.training.spec import FitSpec, derive_seed
from somnobench.training.trainer import Trainer
from somnobench.training.warm_start import as_frozen
from somnobench_models.preprocessing.any_channel import vote
from somnobench_models.settings import Phase
from somnobench_models.stager import Stager
from somnobench_models.stages import N_STAGES

MOST_GROUPS = 5
BLOCK_EPOCHS = 20


Matrix = list[list[int]]
Audit = Callable[[], Matrix]
_ENCODER_WEIGHTS = ("network.encoder.", "network.epoch_head.")


# Scores the inner validation subjects in groups, so that some can judge a pass that others picked.
# The score of the best pass is a maximum, and flatters a noisy learner more than a steady one.


def group_confusions(inner: Nights, label: Callable[[Night], np.ndarray]) -> np.ndarray:
    """(groups, 5, 5). A lone subject makes two groups, of alternate blocks of epochs."""
    subjects = sorted({night.subject for night in inner.nights})
    count = max(2, min(MOST_GROUPS, len(subjects)))
    group_of = {subject: place % count for place, subject in enumerate(subjects)}
    matrices = np.zeros((count, N_STAGES, N_STAGES), np.int64)
    for night in inner.nights:
        labels = inner.labels[night.start : night.stop]
        stages = label(night)
        if len(subjects) > 1:
            matrices[group_of[night.subject]] += confusion(labels, stages)
            continue
        even = np.arange(len(labels)) // BLOCK_EPOCHS % 2 == 0
        matrices[0] += confusion(labels[even], stages[even])
        matrices[1] += confusion(labels[~even], stages[~even])
    return matrices


def held_out_confusion(matrices: np.ndarray, metric: Metric) -> np.ndarray:
    """(passes, groups, 5, 5) > the sum of each group's confusion at the others' best pass."""
    passes, groups = matrices.shape[:2]
    others = matrices.sum(1, keepdims=True) - matrices
    latest_first = metric(others)[::-1]  # a tie goes to the later pass
    picked = passes - 1 - latest_first.argmax(0)
    return matrices[picked, np.arange(groups)].sum(0)


class PhaseResult(BaseModel):
    # For each pass: the training loss, and the scores of the inner validation subjects.
    curve: list[dict[str, float]] = []
    picked: int = 0  # the index of the pass whose weights are kept
    inner: Matrix = []  # the confusion of the inner validation subjects at that pass
    held_out: dict[str, float] = {}  # their scores at passes that others of them picked
    audit: list[Matrix] = []
    micro_batches: int = 1
    resumed_at: int = 0
    shared: bool = False  # taken from another fit

    def score_at(self, passes: int, metric: str) -> float:
        """The best of so many passes. A phase whose weights are all frozen has had none."""
        return max(point[metric] for point in self.curve[:passes] or [self.held_out or {metric: 0}])

    def unpicked_score(self, metric: str) -> float:
        """An inner validation score that was not itself maximised.

        Fits of the first release lack `held_out`, and give that of their last pass.
        """
        return (self.held_out or self.curve[-1])[metric]


def _save(storage: Storage, name: str, state: dict[str, Any]) -> None:
    buffer = io.BytesIO()
    torch.save(state, buffer)
    data = buffer.getvalue()
    storage.write(name, digest(data).encode() + b"\n" + data)


def _restore(storage: Storage, name: str) -> dict[str, Any] | None:
    """None if the file is missing or damaged: the work is then done again."""
    try:
        checksum, _, data = storage.read(name).partition(b"\n")
    except FileNotFoundError:
        return None
    if digest(data).encode() != checksum:
        return None
    return torch.load(io.BytesIO(data), "cpu", weights_only=True)


def run_phase(
    spec: FitSpec,
    name: str,
    stager: Stager,
    data: Nights,
    storage: Storage,
    audit: Audit | None,
    pause_after: int | None = None,
    meter: Meter | None = None,
    may_split: bool = True,
) -> PhaseResult:
    """Leaves `stager` with the picked weights.

    An encoder phase is stored, for the other fits that begin with it. With `pause_after`, it
    may instead leave a checkpoint after so many passes, from which the next call goes on.
    """
    shareable = spec.trains_only_encoder(name)
    is_last = name == list(spec.recipe.active_phases)[-1]
    phase = as_frozen(stager, spec.recipe.phases[name])
    if phase is None:
        return _untrained(stager, data.of(spec.split.inner), audit) if is_last else PhaseResult()
    file = f"phases/{spec.phase_key(name)}" if shareable else f"checkpoints/{spec.key}/{name}.done"
    if stored := _restore(storage, file):
        stager.load_state_dict(stored["weights"], strict=not shareable)
        return PhaseResult(**stored["result"] | {"shared": shareable})

    run = _PhaseState(spec, name, phase, stager, data, storage)
    run.trainer.may_split = may_split
    result = run.train(audit, pause_after, meter)
    if run.has_ended and (shareable or not is_last):
        weights = stager.state_dict()
        if shareable:
            weights = {key: weights[key] for key in weights if key.startswith(_ENCODER_WEIGHTS)}
        _save(storage, file, {"weights": weights, "result": result.model_dump()})
    return result


def _untrained(stager: Stager, inner: Nights, audit: Audit | None) -> PhaseResult:
    """The scores of weights that are all frozen. No pass is picked, so none flatters them."""

    def label(night: Night) -> np.ndarray:
        views = (inner.inputs[each.start : each.stop] for each in night.readings())
        _, stages = vote([stager.label_night(stager.encode_night(view)) for view in views])
        return stages

    result = PhaseResult(audit=[audit()] if audit else [])
    if inner.nights:
        matrix = group_confusions(inner, label).sum(0)
        result.inner = matrix.tolist()
        result.held_out = _scores(matrix)
    return result


def _scores(matrix: np.ndarray) -> dict[str, float]:
    return {metric: float(METRICS[metric](matrix)) for metric in OBJECTIVES}


class _PhaseState:
    """One phase in training, with all that a checkpoint must hold."""

    def __init__(
        self, spec: FitSpec, name: str, phase: Phase, stager: Stager, data: Nights, storage: Storage
    ) -> None:
        self.spec = spec
        self.name = name
        self.stager = stager
        self.storage = storage
        self.file = f"checkpoints/{spec.key}/{name}"
        self.phase = phase
        self.inner = data.of(spec.split.inner)
        self.picks = bool(self.inner.nights)  # a refit has no subjects to pick a pass with
        train = data.of(spec.split.train)
        self.trainer = Trainer(stager, self.phase, train, self.inner, spec.precision, storage.cache)
        self.result = PhaseResult()
        self.best: dict[str, torch.Tensor] = {}  # the weights of the picked pass
        self.groups: list[list[Matrix]] = []  # by pass, then by group of inner subjects

    @property
    def has_ended(self) -> bool:
        passes = self.spec.stop_after.get(self.name, self.phase.passes)
        return len(self.result.curve) >= passes or (self.picks and self._out_of_patience())

    def train(
        self, audit: Audit | None, pause_after: int | None, meter: Meter | None
    ) -> PhaseResult:
        self._resume()
        result = self.result
        interval = float(os.environ.get("SOMNOBENCH_CHECKPOINT_SECONDS", 60))
        saved_at = time.monotonic()
        while not self.has_ended and len(result.curve) < (pause_after or math.inf):
            self._run_pass(len(result.curve), meter)
            if audit:
                result.audit.append(audit())
            if len(result.curve) == pause_after or time.monotonic() - saved_at >= interval:
                self._checkpoint()
                saved_at = time.monotonic()
        if not self.has_ended:
            return result
        self.stager.load_state_dict(self.best)
        if self.phase.checkpoint == "best" and self.groups:  # a refit has none
            metric = METRICS[self.spec.metric]
            result.held_out = _scores(held_out_confusion(np.array(self.groups), metric))
        return result

    def _objective(self) -> list[float]:
        return [point[self.spec.metric] for point in self.result.curve]

    def _out_of_patience(self) -> bool:
        scores = self._objective()
        if not scores or not self.phase.patience:
            return False
        passes_since_best = len(scores) - 1 - int(np.argmax(scores))
        return passes_since_best >= self.phase.patience

    def _run_pass(self, index: int, meter: Meter | None) -> None:
        result = self.result
        began = time.perf_counter()
        loss = self.trainer.run_pass(index, derive_seed(self.spec.training_seed, self.name, index))
        if meter:
            meter.add_pass(self.trainer.epochs, time.perf_counter() - began)
        result.micro_batches = self.trainer.micro_batches
        if not self.picks:
            result.curve.append({"loss": loss})
            self._pick(index)
            return
        best_so_far = max(self._objective(), default=-np.inf)
        groups = group_confusions(self.inner, self.trainer.label)
        matrix = groups.sum(0)
        scores = _scores(matrix)
        self.groups.append(groups.tolist())
        result.curve.append({"loss": loss, **scores})
        # A tie goes to the later pass, which has trained longer.
        if self.phase.checkpoint == "last" or scores[self.spec.metric] >= best_so_far:
            result.inner = matrix.tolist()
            self._pick(index)

    def _pick(self, index: int) -> None:
        self.result.picked = index
        weights = self.stager.state_dict()
        self.best = {key: value.detach().clone() for key, value in weights.items()}

    def _stateful(self) -> dict[str, Any]:
        parts: dict[str, Any] = {"stager": self.stager, "scaler": self.trainer.scaler}
        if self.trainer.optimizer is not None:
            parts["optimizer"] = self.trainer.optimizer
        if self.trainer.contrast is not None:
            parts["contrast"] = self.trainer.contrast
        return parts

    def _checkpoint(self) -> None:
        state = {key: part.state_dict() for key, part in self._stateful().items()}
        state.update(best=self.best, result=self.result.model_dump(), groups=self.groups)
        _save(self.storage, self.file, state)

    def _resume(self) -> None:
        stored = _restore(self.storage, self.file)
        if stored is None or stored.keys() != {*self._stateful(), "best", "result", "groups"}:
            return  # checkpoints are disposable, so one of another shape is not migrated
        for key, part in self._stateful().items():
            part.load_state_dict(stored[key])
        self.best = stored["best"]
        self.groups = stored["groups"]
        self.result = PhaseResult(**stored["result"])
        self.result.resumed_at = len(self.result.curve)
        self.trainer.micro_batches = self.result.micro_batches
