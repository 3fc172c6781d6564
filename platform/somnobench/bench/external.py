"""`stages:FOLDER`: hypnograms that something else made, as a run on a benchmark's subjects."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from somnobench.data.dataset import StoredRecording
from somnobench.data.hypnograms.labels import HypnogramOptions, parse_labels
from somnobench.data.other_stages import read_other_stages
from somnobench.evaluation.splits import Split
from somnobench.options import BenchOptions
from somnobench.records.run import Run
from somnobench.records.study import Study
from somnobench.storage import Storage, digest
from somnobench.studies.protocols import Folds
from somnobench.studies.runs import new_run, seeds_of, source_of, summarise
from somnobench.training.predictions import record
from somnobench.training.spec import FitSpec
from somnobench.training.stored import BLEND_PREFIX, PREDICTIONS_FILE, PROBABILITIES, Fit, save_fit
from somnobench_models.recipe import Recipe
from somnobench_models.settings import Phase, View
from somnobench_models.stages import N_STAGES

PREFIX = "stages:"
_NOT_TRAINED = Recipe(model="stages", view=View(), config={}, phases={"main": Phase()})


@dataclass(frozen=True)
class External:
    name: str
    stages: Mapping[str, np.ndarray]  # by night

    @cached_property
    def digest(self) -> str:
        return digest({night: digest(own.tobytes()) for night, own in self.stages.items()})


def folder_of(reference: str) -> Path:
    return Path(reference.removeprefix(PREFIX)).expanduser()


def read_external(name: str, reference: str, folds: Folds, options: BenchOptions) -> External:
    nights = (folds.other or folds.dataset).recordings
    scored = folds.scored
    wanted = [night for night in nights if night.subject in scored]
    how = HypnogramOptions(parse_labels(options.labels), options.stage_column)
    return External(name, read_other_stages(folder_of(reference), nights, wanted, how))


def external_run(
    storage: Storage, study: Study, name: str, external: External, folds: Folds
) -> Run:
    """Its predictions are stored by fold and seed, as any run's are. So it pairs with those, and
    adds no noise of training to a verdict."""
    seeds = seeds_of(study)
    fits = [_stored(storage, external, folds, split, n) for split in folds.splits for n in seeds]
    run = new_run(
        study,
        name,
        folds,
        model=external.name,
        variant="full",
        role="external",
        recipe=None,
        fits=[fit.key for fit in fits],
        finished=[fit.key for fit in fits],
        seeds=len(seeds),
        first_seed=seeds[0],
        fold_seeds=True,
    )
    summarise(run, fits, held_out=False)
    return run


def _stored(storage: Storage, external: External, folds: Folds, split: Split, seed: int) -> Fit:
    tested = folds.other or folds.dataset
    subjects = set(split.scored or tested.subjects)
    nights = [night for night in tested.recordings if night.subject in subjects]
    recorded = record(_tables(nights, external))
    spec = FitSpec(
        recipe=_NOT_TRAINED,
        source=source_of(folds.dataset, None),
        split=split.model_copy(update={"inner": ()}),  # nobody validates it
        seed=seed,
        transfer=source_of(tested, None) if folds.other else None,
    )
    fit = Fit(
        key=BLEND_PREFIX + digest([external.digest, tested.fingerprint, spec.model_dump()]),
        spec=spec,
        phases={},
        scored=recorded.scored,
        weights="",
        cost={},
        seconds=0,
        device="",
        node="",
        versions={},
    )
    return save_fit(storage, fit, {PREDICTIONS_FILE: recorded.file})


def _tables(nights: Sequence[StoredRecording], external: External) -> Iterator[pd.DataFrame]:
    for night in nights:
        stages = external.stages[night.name]
        table = pd.DataFrame(
            {
                "recording": night.name,
                "subject": night.subject,
                "epoch": np.arange(len(stages), dtype=np.int32),
                "label": night.labels(),
                "stage": stages,
            }
        )
        table[PROBABILITIES] = (stages[:, None] == np.arange(N_STAGES)).astype(np.float32)
        yield table
