"""A run's stored predictions as calibrated confidences, and what reviewing by them gains."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from somnobench.evaluation.calibration import (
    Calibration,
    calibration_error,
    helpful_temperature,
    least_sure,
    reliability,
)
from somnobench.evaluation.metrics import accuracy, interval, kappa
from somnobench.evaluation.sleep_measures import MINUTES, StageSet, sleep_measures
from somnobench.records.run import Run, load_run, load_runs
from somnobench.storage import Storage
from somnobench.training.blend import blend_key
from somnobench.training.predictions import (
    Sample,
    evenly,
    in_whole_nights,
    prediction_parts,
    read_sample,
    sample_of,
)
from somnobench.training.stored import PROBABILITIES, Fit, find_fit, load_fit, read_predictions
from somnobench_dashboards.wording import plural
from somnobench_models.confidence import confidence, tempered
from somnobench_models.recipe import Recipe

MOST_LENDERS = 10


SHARES = (0.0, 0.05, 0.1, 0.2)


def calibrate_scored(storage: Storage, run: Run, fit: Fit) -> Calibration | None:
    """For a fit, or a blend, among `run.fits`. None if too few validation subjects can serve."""
    if own := _own(storage, fit):
        return own
    return _borrowed(storage, _choosers(storage, run, fit), fit.spec.split.scored)


def calibrate_final(storage: Storage, run: Run, fits: Sequence[Fit]) -> Calibration | None:
    """For the final fit of `run`, or for its ensemble of `fits`."""
    if not run.members and (own := _own(storage, fits[0])):
        return own
    lender = load_run(storage, run.study, run.origin) if run.origin else run
    return _borrowed(storage, [lender], fits[0].spec.split.scored)


def _calibration(
    samples: Sequence[Sample], source: Literal["own", "borrowed"]
) -> Calibration | None:
    if not samples:
        return None
    temperature = helpful_temperature(*map(np.concatenate, zip(*samples, strict=True)))
    return Calibration(temperature=temperature, source=source) if temperature else None


def _own(storage: Storage, fit: Fit) -> Calibration | None:
    sample = read_sample(storage, fit)
    return _calibration([sample] if sample else [], "own")


def _choosers(storage: Storage, run: Run, fit: Fit) -> list[Run]:
    """The runs on validation subjects by which a search chose what `fit` trains."""
    if run.origin:
        return [load_run(storage, run.study, run.origin)]
    if run.benchmark.protocol != "nested" or run.benchmark.side != "test":
        return []
    rivals = load_runs(storage, run.study)
    return [rival for rival in rivals if rival.benchmark.side == "validation" and _is(rival, fit)]


def _is(run: Run, fit: Fit) -> bool:
    """Whether `fit` is of the run's recipe, or blends as its ensemble does."""
    if run.members:
        weights = [member.weight for member in run.members]
        return blend_key(fit.members, weights, run.shifts) == fit.key
    if fit.members or run.recipe is None:
        return False
    chosen_on = {"tuned_on": tuple(run.recipe["tuned_on"])}  # a winner's fit lists further subjects
    return Recipe(**run.recipe) == fit.spec.recipe.model_copy(update=chosen_on)


def _borrowed(
    storage: Storage, lenders: Sequence[Run], scored: Sequence[str]
) -> Calibration | None:
    samples = [sample for lender in lenders for sample in _lent(storage, lender, set(scored))]
    return _calibration(samples, "borrowed")


def _lent(storage: Storage, lender: Run, barred: set[str]) -> Iterator[Sample]:
    """What the run's fits predicted for validation subjects, if none of `barred` had a part."""
    if not lender.complete:
        return
    is_validation = lender.benchmark.side == "validation"
    for place in evenly(len(lender.fits), MOST_LENDERS):
        fit = find_fit(storage, lender.fits[place])
        if fit is None:
            continue
        split = fit.spec.split
        if not barred.isdisjoint(split.train + split.inner):
            continue
        if is_validation and barred.isdisjoint(split.scored):
            yield sample_of(read_predictions(storage, fit))
        elif sample := read_sample(storage, fit):
            yield sample


class Epochs(NamedTuple):
    """Scored epochs, in merged stages."""

    night: np.ndarray  # a row of `Staged.nights`
    label: np.ndarray
    stage: np.ndarray
    raw: np.ndarray  # the probability of the stage
    confidence: np.ndarray  # the same after calibration

    def counts(self, nights: int, stages: int) -> np.ndarray:
        """(nights, stages, stages): each night's confusion matrix."""
        cells = (self.night.astype(np.int64) * stages + self.label) * stages + self.stage
        return np.bincount(cells, minlength=nights * stages**2).reshape(nights, stages, stages)


@dataclass(frozen=True)
class Staged:
    """Nights are in one order throughout. Lists have an item for each seed."""

    kinds: StageSet
    nights: pd.DataFrame  # recording, subject, scored_minutes, unscored_minutes
    scorer: pd.DataFrame  # a column for each measure
    models: list[pd.DataFrame]
    epochs: list[Epochs]
    calibrations: list[Calibration | None]  # of each fit

    def by_subject(self, counts: np.ndarray) -> np.ndarray:
        """(seeds, nights, ...) > (seeds, subjects, ...), with the subjects in sorted order."""
        subjects, owners = np.unique(self.nights["subject"], return_inverse=True)
        sums = np.zeros((len(counts), len(subjects), *counts.shape[2:]), counts.dtype)
        np.add.at(sums.swapaxes(0, 1), owners, counts.swapaxes(0, 1))
        return sums

    def counts(self, epochs: list[Epochs]) -> np.ndarray:
        """(seeds, nights, stages, stages)"""
        return np.stack([seed.counts(len(self.nights), len(self.kinds.names)) for seed in epochs])


def read_staged(storage: Storage, run: Run, kinds: StageSet) -> Staged:
    places: dict[tuple[str, str], int] = {}
    nights = []
    scorer = []
    models: list[dict[int, dict[str, float]]] = [{} for _ in range(run.seeds)]
    parts: list[list[Epochs]] = [[] for _ in range(run.seeds)]
    fits = [load_fit(storage, key) for key in run.fits]
    calibrations = [calibrate_scored(storage, run, fit) for fit in fits]
    for index, table in _tables(storage, fits):
        seed = index % run.seeds
        calibration = calibrations[index]
        epochs = _epochs(table, kinds, calibration)

        starts = np.flatnonzero(table["epoch"] == 0)
        names = table[["subject", "recording"]].iloc[starts].itertuples(index=False, name=None)
        for name, start, stop in zip(names, starts, [*starts[1:], len(table)], strict=True):
            scored = start + np.flatnonzero(epochs.label[start:stop] >= 0)
            if not len(scored):
                continue
            night = slice(scored[0], scored[-1] + 1)
            labels = epochs.label[night]
            if name not in places:
                places[name] = len(places)
                nights.append(_described(name, labels))
                scorer.append(sleep_measures(labels, kinds))
            # What the scorer left out, the model is not asked about.
            stages = np.where(labels >= 0, epochs.stage[night], -1)
            models[seed][places[name]] = sleep_measures(stages, kinds)
            epochs.night[night] = places[name]
        is_scored = epochs.label >= 0
        parts[seed].append(Epochs(*(column[is_scored] for column in epochs)))

    return Staged(
        kinds=kinds,
        nights=pd.DataFrame(nights),
        scorer=pd.DataFrame(scorer),
        models=[pd.DataFrame([own[place] for place in places.values()]) for own in models],
        epochs=[Epochs(*map(np.concatenate, zip(*own, strict=True))) for own in parts],
        calibrations=calibrations,
    )


def _tables(storage: Storage, fits: list[Fit]) -> Iterator[tuple[int, pd.DataFrame]]:
    """Some nights at a time, with the place of their fit."""
    for index, fit in enumerate(fits):
        for table in in_whole_nights(prediction_parts(storage, fit)):
            yield index, table


def _described(name: tuple[str, str], labels: np.ndarray) -> dict[str, object]:
    subject, recording = name
    return {
        "recording": recording,
        "subject": subject,
        "scored_minutes": np.count_nonzero(labels >= 0) * MINUTES,
        "unscored_minutes": np.count_nonzero(labels < 0) * MINUTES,
    }


def _epochs(table: pd.DataFrame, kinds: StageSet, calibration: Calibration | None) -> Epochs:
    """The table's, with `night` left to fill. A merged stage has its parts' probabilities."""
    probabilities = table[PROBABILITIES].to_numpy(np.float32)
    stages = kinds.merge(table["stage"].to_numpy())
    calibrated = tempered(probabilities, calibration.temperature if calibration else None)
    return Epochs(
        night=np.zeros(len(table), np.int32),
        label=kinds.merge(table["label"].to_numpy()),
        stage=stages,
        raw=confidence(probabilities @ kinds.membership, stages),
        confidence=confidence(calibrated @ kinds.membership, stages),
    )


@dataclass(frozen=True)
class Confidence:
    calibrated: bool  # whether every fit is
    basis: str  # what it was calibrated on, in words
    temperatures: list[float]  # of each fit; 1 where no other was shown to help
    error_before: float  # the expected calibration error
    error: float
    reliability_before: pd.DataFrame  # a row per bin: confidence, accuracy, epochs
    reliability: pd.DataFrame
    review: pd.DataFrame  # a row for each share of the epochs that is reviewed

    @property
    def rescaled(self) -> bool:
        """Whether any fit's confidence is other than its own probability."""
        return any(temperature != 1 for temperature in self.temperatures)

    @property
    def summary(self) -> str:
        before = f", from {self.error_before:.3f} before" if self.rescaled else ""
        return f"{self.basis} Calibration error: {self.error:.3f}{before}."


def judge_confidence(staged: Staged) -> Confidence:
    right = np.concatenate([seed.label == seed.stage for seed in staged.epochs])
    before = reliability(np.concatenate([seed.raw for seed in staged.epochs]), right)
    after = reliability(np.concatenate([seed.confidence for seed in staged.epochs]), right)
    return Confidence(
        calibrated=all(staged.calibrations),
        basis=_basis(staged),
        temperatures=[each.temperature if each else 1.0 for each in staged.calibrations],
        error_before=calibration_error(before),
        error=calibration_error(after),
        reliability_before=before,
        reliability=after,
        review=pd.DataFrame([_reviewed(staged, share) for share in SHARES]),
    )


def _basis(staged: Staged) -> str:
    sources = [each.source for each in staged.calibrations if each]
    lacking = len(staged.calibrations) - len(sources)
    if lacking:
        which = f"{lacking} of the run's {len(staged.calibrations)} fits" if sources else "this run"
        return (
            f"NOT calibrated for {which}: the confidence is the model's own probability. "
            "Calibration takes the stored predictions of two or more validation subjects."
        )
    on = "each fit's inner validation subjects"
    if "borrowed" in sources:
        on = "the search's validation folds, which earlier fits of the same recipes predicted"
    kept = sum(each.temperature != 1 for each in staged.calibrations if each)
    tried = f"Calibration was tried on {on}, and on no scored subject."
    if not kept:
        return f"{tried} It did not clearly help, so the confidence is the model's own probability."
    return f"{tried} It is kept where it helped: in {kept} of {plural(len(sources), 'fit')}."


def _reviewed(staged: Staged, share: float) -> dict[str, object]:
    """The scores once the least sure epochs of all nights together have the scorer's stage."""
    corrected = []
    thresholds = []
    for seed in staged.epochs:
        marked = least_sure(seed.confidence, share)
        corrected.append(seed._replace(stage=np.where(marked, seed.label, seed.stage)))
        thresholds.append(seed.confidence[marked].max(initial=0))
    matrices = staged.by_subject(staged.counts(corrected))
    after = interval(accuracy, matrices)
    epochs = len(staged.epochs[0].label)
    reviewed = round(share * epochs) / epochs
    wrong = float(np.mean([np.mean(seed.label != seed.stage) for seed in staged.epochs]))
    return {
        "share": share,
        "threshold": float(np.mean(thresholds)),
        "accuracy": after.value,
        "accuracy_ci": (after.low, after.high),
        "kappa": interval(kappa, matrices).value,
        "accuracy_of_rest": 1 - (1 - after.value) / (1 - reviewed),
        "accuracy_at_random": 1 - wrong * (1 - reviewed),
    }
