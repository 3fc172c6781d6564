"""Blends: the predictions of several fits on one split, combined and stored as those of one fit."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from somnobench.evaluation.metrics import METRICS, OBJECTIVES, confusion
from somnobench.storage import Storage, digest
from somnobench.training.phases import PhaseResult
from somnobench.training.predictions import (
    SAMPLE_FILE,
    Sample,
    prediction_parts,
    read_columns,
    read_sample,
    record,
)
from somnobench.training.spec import FitSpec
from somnobench.training.stored import BLEND_PREFIX, PREDICTIONS_FILE, PROBABILITIES, Fit, save_fit
from somnobench_models.ensemble import combine


@dataclass(frozen=True)
class BlendSpec:
    members: tuple[FitSpec, ...]  # heaviest first
    weights: tuple[float, ...]
    shifts: tuple[float, ...]

    @property
    def key(self) -> str:
        return blend_key([member.key for member in self.members], self.weights, self.shifts)


def blend_key(keys: Sequence[str], weights: Sequence[float], shifts: Sequence[float]) -> str:
    return BLEND_PREFIX + digest([keys, weights, shifts])


def save_blend(storage: Storage, spec: BlendSpec, fits: Sequence[Fit]) -> Fit:
    """`fits` are those of the members. A blend costs what all of them cost together."""
    of_members = (read_columns(storage, fit, PROBABILITIES) for fit in fits)
    probabilities = combine(of_members, spec.weights, spec.shifts)
    heaviest = fits[0]
    recorded = record(_answered_by(probabilities, prediction_parts(storage, heaviest)))
    blend = Fit(
        key=spec.key,
        spec=heaviest.spec,
        phases={},
        scored=recorded.scored,
        weights=digest([fit.weights for fit in fits]),
        cost={name: sum(fit.cost[name] for fit in fits) for name in heaviest.cost},
        seconds=sum(fit.seconds for fit in fits),
        device=heaviest.device,
        node=heaviest.node,
        versions=heaviest.versions,
        members=[fit.key for fit in fits],
    )
    files = {PREDICTIONS_FILE: recorded.file}
    samples = [sample for fit in fits if (sample := read_sample(storage, fit))]
    if len(samples) == len(fits):
        mixed = combine([sample.probabilities for sample in samples], spec.weights, spec.shifts)
        sample = samples[0]._replace(probabilities=mixed)
        files[SAMPLE_FILE] = sample.file()
        blend.phases["blend"] = _inner_scores(sample, fits, spec.weights)
    return save_fit(storage, blend, files)


def _answered_by(
    probabilities: np.ndarray, parts: Iterable[pd.DataFrame]
) -> Iterator[pd.DataFrame]:
    """A member's predictions, with these probabilities in place of its own."""
    start = 0
    for part in parts:
        own = probabilities[start : start + len(part)]
        part[PROBABILITIES] = own
        part["stage"] = own.argmax(1).astype("int8")
        start += len(part)
        yield part


def _inner_scores(sample: Sample, fits: Sequence[Fit], weights: Sequence[float]) -> PhaseResult:
    """The blend's scores on the sample, less what its members gained by picking passes there."""
    matrix = confusion(sample.labels, sample.probabilities.argmax(1))
    results = [fit.last_phase for fit in fits]
    held_out = {}
    for name in OBJECTIVES:
        metric = METRICS[name]
        gains = [metric(np.array(each.inner)) - each.unpicked_score(name) for each in results]
        held_out[name] = float(metric(matrix) - np.average(gains, weights=weights))
    return PhaseResult(inner=matrix.tolist(), held_out=held_out)
