"""Makes the run and the fits that put one recipe on one benchmark, and fills in its scores."""

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from somnobench.data.dataset import Dataset
from somnobench.evaluation.metrics import METRICS, OBJECTIVES
from somnobench.evaluation.splits import Split
from somnobench.records.run import Counts, Run
from somnobench.records.study import Study
from somnobench.records.tuned import Sources, seen_subjects
from somnobench.storage import Storage
from somnobench.studies.protocols import Folds
from somnobench.training.spec import FitSpec, Source
from somnobench.training.stored import Fit
from somnobench_models.network import DirectLearner
from somnobench_models.recipe import Recipe
from somnobench_models.stages import N_STAGES

HELD_OUT = "/held-out"  # ends the key of inner validation scores that were not maximised


def source_of(dataset: Dataset, channels: Sequence[str] | None) -> Source:
    return Source(
        dataset=dataset.name,
        fingerprint=dataset.fingerprint,
        channels=tuple(channels or dataset.channels),
    )


def gains_from_gpu(recipe: Recipe) -> bool:
    """Trees do not, nor do networks that take a few dozen features of each epoch."""
    return recipe.view.kind != "features" and not issubclass(recipe.architecture, DirectLearner)


def make_spec(
    study: Study, dataset: Dataset, recipe: Recipe, split: Split, fold: int, **fields: Any
) -> FitSpec:
    """`fields` hold its seed, and whatever else is not the default."""
    precision = study.precision if gains_from_gpu(recipe) else study.cpu_precision
    given = {
        "recipe": recipe,
        "source": source_of(dataset, recipe.channels),
        "split": split,
        "fold": fold if study.snapshot.fold_seeds else 0,
        "precision": precision or study.precision,
        "metric": study.definition.metric,
    }
    return FitSpec.model_validate(given | fields)


def seeds_of(study: Study) -> range:
    first = study.definition.seed
    return range(first, first + study.definition.seeds)


def make_specs(
    study: Study, dataset: Dataset, recipe: Recipe, folds: Folds, **fields: Any
) -> list[FitSpec]:
    """Fold by fold, with each fold's seeds together."""
    return [
        make_spec(study, dataset, recipe, split, fold, seed=seed, **fields)
        for fold, split in enumerate(folds.splits)
        for seed in seeds_of(study)
    ]


def new_run(study: Study, name: str, folds: Folds, **fields: Any) -> Run:
    return Run(
        id=name,
        study=study.name,
        benchmark=folds.benchmark,
        metric=study.definition.metric,
        train_subjects=folds.limit,
        **fields,
    )


def make_run(
    storage: Storage,
    study: Study,
    name: str,
    variant: str,
    recipe: Recipe,
    folds: Folds,
    **fields: Any,
) -> Run:
    definition = study.definition
    changed = bool(definition.passes or definition.settings.keys() - {"size", "variant"})
    names_a_recipe = study.kind != "search" or variant == "published"
    sources = Sources.of(recipe.tuned_on, [recipe.model], variant, [recipe.init])
    return new_run(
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


def summarise(run: Run, fits: Sequence[Fit], held_out: bool) -> None:
    """`fits` are in the order of `run.fits`."""
    by_seed = [fits[seed :: run.seeds] for seed in range(run.seeds)]
    fold_of = {subject: fold for fold, fit in enumerate(by_seed[0]) for subject in fit.scored}
    run.subjects = sorted(map(sys.intern, fold_of))
    run.folds = [fold_of[subject] for subject in run.subjects]
    matrices = [
        [folds[fold_of[subject]].scored[subject] for subject in run.subjects] for folds in by_seed
    ]
    run.confusions = Counts(np.reshape(matrices, (run.seeds, len(run.subjects), N_STAGES**2)))
    if not run.cost:  # an ensemble has that of its members
        for name in fits[0].cost:
            run.cost[name] = float(np.median([fit.cost[name] for fit in fits]))
    pooled = run.matrices().sum(1)
    if not run.validation:  # a search's test runs have that of their origin
        run.validation_key = run.benchmark.key
        if run.benchmark.side == "validation":
            run.validation = _mean_scores(pooled)
        elif not fits[0].spec.split.inner:
            run.validation_key = ""  # only test subjects were scored, and they choose nothing
        elif held_out:
            run.validation = {name: _unpicked_score(fits, name) for name in OBJECTIVES}
            run.validation_key += HELD_OUT
        else:
            inner = [[fit.last_phase.inner for fit in folds] for folds in by_seed]
            run.validation = _mean_scores(np.sum(inner, 1))
    if fits[0].spec.audit:
        metric = METRICS[run.metric]
        best_passes = [
            [max(np.array(fit.last_phase.audit), key=metric) for fit in folds] for folds in by_seed
        ]
        run.audit = float(metric(np.sum(best_passes, 1)).mean() - metric(pooled).mean())


def _mean_scores(by_seed: np.ndarray) -> dict[str, float]:
    return {name: float(METRICS[name](by_seed).mean()) for name in OBJECTIVES}


def _unpicked_score(fits: Sequence[Fit], metric: str) -> float:
    return float(np.mean([fit.last_phase.unpicked_score(metric) for fit in fits]))
