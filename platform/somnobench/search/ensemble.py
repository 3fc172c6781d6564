"""Makes a search's ensemble from the stored validation predictions of its finished runs.

The folds are dealt into groups, and each group is scored by what the other groups chose.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d

from somnobench.evaluation.metrics import METRICS, Metric, confusion
from somnobench.records.run import Member, Run
from somnobench.records.study import Study
from somnobench.storage import Storage
from somnobench.studies.protocols import Folds
from somnobench.studies.runs import new_run
from somnobench.training.blend import BlendSpec
from somnobench.training.predictions import read_columns
from somnobench.training.stored import PROBABILITIES, load_fit
from somnobench_models.stages import N_STAGES

PICKS = 12  # a member can be picked again, which raises its weight
POWERS = np.linspace(-1, 1, 21)  # of the stages' shares, by which probabilities are divided


SHORTLIST = 20  # the best runs, from which members are picked
MOST_GROUPS = 5
MOST_EPOCHS = 200_000  # an even sample of so many chooses as well as all would


@dataclass(frozen=True)
class Mix:
    weights: dict[int, float]  # by a member's place in the pool, heaviest first
    shifts: tuple[float, ...]


def choose_mix(probabilities: np.ndarray, labels: np.ndarray, metric: Metric, size: int) -> Mix:
    """At most `size` members. `probabilities` are (pool, epochs, 5), of epochs with a label."""
    weights = _pick_members(probabilities, labels, size)
    members = probabilities[list(weights)]
    mean = np.average(members, axis=0, weights=list(weights.values()))
    return Mix(weights, _fit_shifts(mean, labels, metric))


def _pick_members(probabilities: np.ndarray, labels: np.ndarray, size: int) -> dict[int, float]:
    """Greedily, as Caruana et al. (2004) do, and cut back to the best step.

    The picks go by the log-loss, with rare stages weighted up. The metric itself is noisier.
    """
    importance = np.bincount(labels)[labels] ** -0.5
    of_label = probabilities[:, np.arange(len(labels)), labels]  # (pool, epochs)
    total = np.zeros(len(labels))
    picks: list[int] = []
    losses = []
    for count in range(1, max(PICKS, size) + 1):
        is_full = len(set(picks)) == size
        allowed = np.unique(picks) if is_full else np.arange(len(of_label))
        mean_with_each = (total + of_label[allowed]) / count
        loss_with_each = -np.log(mean_with_each + 1e-4) @ importance
        picks.append(int(allowed[loss_with_each.argmin()]))
        losses.append(loss_with_each.min())
        total += of_label[picks[-1]]
    kept = picks[: int(np.argmin(np.round(losses, 6))) + 1]
    members = sorted(set(kept), key=lambda member: (-kept.count(member), member))
    return {member: kept.count(member) / len(kept) for member in members}


def _fit_shifts(mean: np.ndarray, labels: np.ndarray, metric: Metric) -> tuple[float, ...]:
    """One power for all stages. A free shift for each would fit the subjects at hand."""
    counts = np.bincount(labels, minlength=N_STAGES)
    shares = np.where(counts > 0, counts / counts.max(), 1)  # an absent stage is not shifted
    options = [-power * np.log(shares) for power in POWERS]
    scores = [metric(confusion(labels, (mean * np.exp(shifts)).argmax(1))) for shifts in options]
    smoothed = uniform_filter1d(np.array(scores), 5, mode="nearest")
    best = np.flatnonzero(smoothed >= smoothed.max() - 1e-9)
    mildest = best[np.abs(POWERS[best]).argmin()]
    return tuple((options[mildest].round(4) + 0.0).tolist())  # adding 0 turns -0.0 into 0.0


def make_ensemble(
    storage: Storage, study: Study, name: str, runs: Sequence[Run], folds: Folds
) -> tuple[Run, list[BlendSpec]]:
    """The run's members are chosen on all folds, and its blends are not."""
    pool = _Pool(storage, runs, folds)
    mix_without = {group: pool.choose(study.ensemble, without=group) for group in pool.groups}
    blends = []
    for index, group in enumerate(pool.group_of_fit):
        mix = mix_without[group]
        specs = tuple(load_fit(storage, runs[place].fits[index]).spec for place in mix.weights)
        blends.append(BlendSpec(specs, tuple(mix.weights.values()), mix.shifts))

    mix = pool.choose(study.ensemble, without=None)
    costs = [runs[place].cost for place in mix.weights]
    run = new_run(
        study,
        name,
        folds,
        model="ensemble",
        variant=f"ensemble of {len(mix.weights)}",
        role="ensemble",
        recipe=None,
        members=[_member(runs[place], weight) for place, weight in mix.weights.items()],
        pool=[run.id for run in runs],
        shifts=list(mix.shifts),
        cost={kind: sum(cost[kind] for cost in costs) for kind in costs[0]},
    )
    return run, blends


def held_out_pick(runs: Sequence[Run], folds: Folds) -> float:
    """The score of taking the best single run, on subjects that had no say in which it is."""
    groups = _group_of_subjects(runs[0], folds)
    picked = np.zeros_like(runs[0].matrices().sum(1))
    for group in np.unique(groups):
        best = _ranked(runs, groups != group)[0]
        picked += runs[best].matrices()[:, groups == group].sum(1)
    return float(METRICS[runs[0].metric](picked).mean())


def _member(run: Run, weight: float) -> Member:
    assert run.reusable_recipe
    return Member(run=run.id, recipe=run.reusable_recipe, weight=weight, fits=run.fits)


def _group_of_subjects(run: Run, folds: Folds) -> np.ndarray:
    fold_of = {name: fold for fold, split in enumerate(folds.splits) for name in split.scored}
    return np.array([fold_of[subject] % MOST_GROUPS for subject in run.subjects])


def _ranked(runs: Sequence[Run], subjects: np.ndarray) -> list[int]:
    """The places of the runs, best first on the subjects of this mask."""
    metric = METRICS[runs[0].metric]
    scores = np.array([metric(each.matrices()[:, subjects].sum(1)).mean() for each in runs])
    return np.argsort(-scores, kind="stable").tolist()


class _Pool:
    """The runs' predictions for a sample of the scored epochs, read when first needed."""

    def __init__(self, storage: Storage, runs: Sequence[Run], folds: Folds) -> None:
        first = runs[0]
        self.storage = storage
        self.runs = runs
        self.stride = math.ceil(first.matrices().sum() / MOST_EPOCHS)
        self.group_of_subject = _group_of_subjects(first, folds)
        self.group_of_fit = [index // first.seeds % MOST_GROUPS for index in range(len(first.fits))]
        self.groups = sorted(set(self.group_of_fit))
        labels = [self._read(key, ["label"])[:, 0] for key in first.fits]
        self.labels = np.concatenate(labels).astype(np.int64)
        self.group_of_epoch = np.repeat(self.group_of_fit, [len(part) for part in labels])
        self._probabilities: dict[int, np.ndarray] = {}

    def choose(self, size: int, without: int | None) -> Mix:
        """The mix that all groups but one choose. Its members are places among the runs."""
        shortlist = _ranked(self.runs, self.group_of_subject != without)[: max(SHORTLIST, size)]
        seen = self.group_of_epoch != without
        probabilities = np.stack([self._of(place)[seen] for place in shortlist])
        metric = METRICS[self.runs[0].metric]
        mix = choose_mix(probabilities, self.labels[seen], metric, size)
        weights = {shortlist[rank]: weight for rank, weight in mix.weights.items()}
        return Mix(weights, mix.shifts)

    def _of(self, place: int) -> np.ndarray:
        if place not in self._probabilities:
            parts = [self._read(key, PROBABILITIES) for key in self.runs[place].fits]
            self._probabilities[place] = np.concatenate(parts)
        return self._probabilities[place]

    def _read(self, key: str, columns: list[str]) -> np.ndarray:
        fit = load_fit(self.storage, key)
        table = read_columns(self.storage, fit, list(dict.fromkeys(["label", *columns])))
        sampled = np.flatnonzero(table[:, 0] >= 0)[:: self.stride]
        return table[sampled, -len(columns) :]
