"""Makes the run and the fits that put one recipe on one benchmark, and fills in its scores."""

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from somnobench.data.dataset import Dataset
from somnobench.evaluation.metrics import METRICS, OBJECTIVES
from somnobench.evaluation.splits import Split
from somnobench.records.run import Counts, Entry
from somnobench.records.study import Study
from somnobench.records.tuned import Sources, seen_subjects
from somnobench.storage import Storage
from somnobench.studies.protocols import Folds
from somnobench.training.spec import FitSpec, Source
from somnobench.training.stored import Fit, is_stored
from somnobench_models.recipe import Recipe
from somnobench_models.stages import N_STAGES

HELD_OUT = "/held-out"  # ends the key of inner validation scores that were not maximised


def source_of(dataset: Dataset, channels: Sequence[str] | None) -> Source:
    return Source(
        dataset=dataset.name,
        fingerprint=dataset.fingerprint,
        channels=tuple(channels or dataset.channels),
    )


def make_spec(
    study: Study, dataset: Dataset, recipe: Recipe, split: Split, fold: int, **fields: Any
) -> FitSpec:
    """`fields` hold its seed, and whatever else is not the default."""
    given = {
        "recipe": recipe,
        "source": source_of(dataset, recipe.channels),
        "split": split,
        "fold": fold if study.kit.fold_seeds else 0,
        "precision": study.precision,
        "metric": study.definition.metric,
    }
    return FitSpec.model_validate(given | fields)


def seeds_of(study: Study) -> range:
    first = study.definition.seed
    return range(first, first + study.definition.seeds)


def make_specs(
    storage: Storage, study: Study, dataset: Dataset, recipe: Recipe, folds: Folds, **fields: Any
) -> list[FitSpec]:
    """Fold by fold, with each fold's seeds together."""
    specs = [
        make_spec(study, dataset, recipe, split, fold, seed=seed, **fields)
        for fold, split in enumerate(folds.splits)
        for seed in seeds_of(study)
    ]
    # The first release gave all folds one seed. Where it left a whole set, none is trained again.
    with_one_seed = [spec.replaced(fold=0) for spec in specs]
    if not all(is_stored(storage, spec.key) for spec in reversed(with_one_seed)):
        return specs
    already_begun = any(is_stored(storage, spec.key) for spec in specs if spec.fold)
    return specs if already_begun else with_one_seed


def new_entry(study: Study, name: str, folds: Folds, **fields: Any) -> Entry:
    return Entry(
        id=name,
        study=study.name,
        benchmark=folds.benchmark,
        metric=study.definition.metric,
        train_subjects=folds.limit,
        **fields,
    )


def make_entry(
    storage: Storage,
    study: Study,
    name: str,
    variant: str,
    recipe: Recipe,
    folds: Folds,
    **fields: Any,
) -> Entry:
    definition = study.definition
    changed = bool(definition.passes or definition.settings.keys() - {"size", "variant"})
    names_a_recipe = study.kind != "search" or variant == "published"
    sources = Sources.of(recipe.tuned_on, [recipe.model], variant, [recipe.init])
    return new_entry(
        study,
        name,
        folds,
        model=recipe.model.rpartition(":")[2],
        variant=variant,
        recipe=recipe.model_dump(mode="json"),
        modified=changed and names_a_recipe,
        tuned=count_tuned(storage, folds, sources),
        **fields,
    )


def count_tuned(storage: Storage, folds: Folds, sources: Sources) -> int:
    """How many test subjects had a say in a run's settings: in a search, or in our defaults."""
    if folds.benchmark.side != "test":
        return 0
    return len(folds.scored & seen_subjects(storage, sources, folds.dataset, folds.other))


def summarise(entry: Entry, fits: Sequence[Fit], held_out: bool) -> None:
    """`fits` are in the order of `entry.fits`."""
    by_seed = [fits[seed :: entry.seeds] for seed in range(entry.seeds)]
    fold_of = {subject: fold for fold, fit in enumerate(by_seed[0]) for subject in fit.scored}
    entry.subjects = sorted(map(sys.intern, fold_of))
    entry.folds = [fold_of[subject] for subject in entry.subjects]
    matrices = [
        [folds[fold_of[subject]].scored[subject] for subject in entry.subjects] for folds in by_seed
    ]
    entry.confusions = Counts(np.reshape(matrices, (entry.seeds, len(entry.subjects), N_STAGES**2)))
    if not entry.cost:  # an ensemble has that of its members
        for name in fits[0].cost:
            entry.cost[name] = float(np.median([fit.cost[name] for fit in fits]))
    pooled = entry.matrices().sum(1)
    if not entry.validation:  # a search's test entries have that of their origin
        entry.validation_key = entry.benchmark.key
        if entry.benchmark.side == "validation":
            entry.validation = _mean_scores(pooled)
        elif not fits[0].spec.split.inner:
            entry.validation_key = ""  # only test subjects were scored, and they choose nothing
        elif held_out:
            entry.validation = {name: _unpicked_score(fits, name) for name in OBJECTIVES}
            entry.validation_key += HELD_OUT
        else:
            inner = [[fit.last_phase.inner for fit in folds] for folds in by_seed]
            entry.validation = _mean_scores(np.sum(inner, 1))
    if fits[0].spec.audit:
        metric = METRICS[entry.metric]
        best_passes = [
            [max(np.array(fit.last_phase.audit), key=metric) for fit in folds] for folds in by_seed
        ]
        entry.audit = float(metric(np.sum(best_passes, 1)).mean() - metric(pooled).mean())


def _mean_scores(by_seed: np.ndarray) -> dict[str, float]:
    return {name: float(METRICS[name](by_seed).mean()) for name in OBJECTIVES}


def _unpicked_score(fits: Sequence[Fit], metric: str) -> float:
    return float(np.mean([fit.last_phase.unpicked_score(metric) for fit in fits]))
