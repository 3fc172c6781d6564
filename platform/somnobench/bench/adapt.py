"""`adapt`: what to do with a trained model and nights of your own."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from somnobench.bench.adapt_methods import Methods
from somnobench.bench.bench import (
    BenchPlan,
    BenchRequest,
    NamedRecipe,
    preview_bench,
    tested_channels,
    tested_folds,
)
from somnobench.data.dataset import load_dataset
from somnobench.errors import InputError
from somnobench.execution.detach import detach
from somnobench.execution.driver import run_study
from somnobench.options import AdaptOptions, with_keywords
from somnobench.records.run import Member, load_runs
from somnobench.records.study import PinnedSource, Snapshot, Study
from somnobench.records.tuned import Sources
from somnobench.registry.sources import pin_sources
from somnobench.results.answer import UNCHANGED, answer, methods_table
from somnobench.storage import Storage, digest
from somnobench.studies.protocols import Folds
from somnobench.studies.request import find_request
from somnobench.studies.result import StudyResult, results_of
from somnobench.studies.runs import count_tuned, new_run
from somnobench.studies.warm_start import check_unseen, is_start_id
from somnobench.training.blend import BlendSpec
from somnobench.workspace import WorkspaceLike, open_workspace
from somnobench_models.recipe import source_named


@dataclass(kw_only=True)
class AdaptRequest(BenchRequest):
    """For an ensemble, each method has a recipe for each member, all with the method's name."""

    source: PinnedSource


class AdaptPlan(BenchPlan):
    def __init__(self, storage: Storage, study: Study, request: AdaptRequest) -> None:
        self.source = request.source
        super().__init__(storage, study, request)
        first = request.named_recipes[0]
        if first.name == UNCHANGED:
            study.baseline = self.name_of(first, request.tests[-1])

    def enter(self, named_recipes: list[NamedRecipe], folds: Folds) -> None:
        if not self.source.weights:
            return super().enter(named_recipes, folds)
        for method in dict.fromkeys(named.name for named in named_recipes):
            self._enter_blend([each for each in named_recipes if each.name == method], folds)

    def _enter_blend(self, named_recipes: list[NamedRecipe], folds: Folds) -> None:
        """The members keep the weights that they have in the source."""
        name = self.name_of(named_recipes[0], folds)
        weights = tuple(self.source.weights)
        by_member = [self.specs_of(named, folds) for named in named_recipes]
        members = [
            Member(
                run=f"{name}#{place + 1}",
                recipe=named.recipe.model_dump(mode="json"),
                weight=weights[place],
                fits=[spec.key for spec in by_member[place]],
            )
            for place, named in enumerate(named_recipes)
        ]
        recipes = [named.recipe for named in named_recipes]
        sources = Sources.of(
            tuned_on=[mark for recipe in recipes for mark in recipe.tuned_on],
            models=[recipe.model for recipe in recipes],
            variant=named_recipes[0].variant,
            starts=[recipe.init for recipe in recipes],
        )
        run = new_run(
            self.study,
            name,
            folds,
            model="ensemble",
            variant=named_recipes[0].variant,
            role="ensemble",
            recipe=None,
            members=members,
            shifts=self.source.shifts,
            tuned=count_tuned(self.storage, folds, sources),
        )
        shifts = tuple(self.source.shifts)
        blends = [BlendSpec(specs, weights, shifts) for specs in zip(*by_member, strict=True)]
        self.schedule(run, blends)


@dataclass(frozen=True)
class Adaptation(StudyResult):
    """Its `summary` says what to do."""

    # A row for each method and number of training subjects, with its paired verdicts.
    ways: pd.DataFrame = field(default_factory=pd.DataFrame)
    winner: str | None = None  # the run that `promote` takes


@with_keywords(AdaptOptions)
def adapt(
    source: str | Path, *, data: str, workspace: WorkspaceLike = None, **given: Any
) -> Adaptation:
    """Scores each method to adapt a registered model, or a run with a final fit, on the same folds.

    The options are those of `bench`.
    """
    reference = source_named(source)
    if reference is None or is_start_id(reference):
        raise InputError("Name a source: models:/NAME@ALIAS, or a study or run with a final fit.")
    options = AdaptOptions.of(given)
    home = open_workspace(workspace)
    storage = home.storage
    dataset = load_dataset(storage, data)
    tests = tested_folds(storage, dataset, options)
    other = tests[0].other

    def build(stored: Study | None) -> AdaptRequest:
        snapshot = stored.snapshot if stored else Snapshot()
        notes = pin_sources(home, snapshot, [reference])
        pinned = snapshot.sources[reference]
        if pinned.weights and (options.audit_selection or options.test_channels):
            raise InputError(
                f"{pinned.name} is an ensemble. Leave out --audit-selection and --test-channels."
            )
        methods = Methods(storage, pinned, dataset, options, snapshot)
        if not stored:  # one that has begun goes on, and its runs are flagged
            notes += check_unseen(storage, methods.models[:1], tests)
        named_recipes = [
            NamedRecipe(
                method.name,
                method.name,
                recipe,
                tested_channels(recipe, dataset, other, options.test_channels),
            )
            for method in methods.all
            for recipe in method.recipes
        ]
        digests = {
            method.name: digest([recipe.content() for recipe in method.recipes])[:8]
            for method in methods.all
        }
        found = {"test_data": other and other.fingerprint, "models": digests}
        return AdaptRequest(
            kind="adapt",
            arguments=[reference],
            stem=f"adapt-{_label(reference)}",
            dataset=dataset,
            options=options,
            snapshot=snapshot,
            found=found,
            notes=list(dict.fromkeys(notes + methods.notes)),
            named_recipes=named_recipes,
            tests=tests,
            source=pinned,
        )

    request = find_request(storage, "adapt", dataset, options, build)
    if options.dry_run:
        return Adaptation(request.name, preview=preview_bench(request))
    if request.options.detach:
        return Adaptation(request.name, preview=detach(home, request))
    study = run_study(home, request, lambda study: AdaptPlan(storage, study, request))
    table = methods_table(study, load_runs(storage, study.name))
    return Adaptation(
        name=study.name,
        leaderboard=results_of(home, study.name),
        summary=tuple(answer(table)),
        ways=table,
        winner=study.winner,
    )


def _label(reference: str) -> str:
    """A registered model's name, a study's, or a folder's."""
    if Path(reference).is_dir():
        return Path(reference).resolve().name
    return re.split("[@/]", reference.removeprefix("models:/"))[0]
