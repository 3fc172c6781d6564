"""`adapt`: what to do with a trained model and nights of your own."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Unpack

import pandas as pd

from somnobench.bench.adapt_methods import Ways
from somnobench.bench.bench import (
    BenchPlan,
    BenchRequest,
    Contender,
    Scoring,
    bench_options,
    preview_bench,
)
from somnobench.data.dataset import load_dataset
from somnobench.errors import InputError
from somnobench.execution.driver import run_study
from somnobench.records.run import Member, load_entries
from somnobench.records.study import Pinned, Study
from somnobench.records.tuned import Sources
from somnobench.registry.sources import pin_sources
from somnobench.results.answer import UNCHANGED, answer, ways_table
from somnobench.storage import Storage, digest
from somnobench.studies.options import StudyOptions
from somnobench.studies.protocols import Folds
from somnobench.studies.request import as_begun
from somnobench.studies.result import StudyResult, results_of
from somnobench.studies.runs import count_tuned, new_entry
from somnobench.studies.snapshot import todays_kit
from somnobench.studies.warm_start import check_unseen, is_start_id
from somnobench.training.blend import BlendSpec
from somnobench.workspace import WorkspaceLike, open_workspace
from somnobench_models.recipe import source_named


@dataclass(kw_only=True)
class AdaptRequest(BenchRequest):
    """For an ensemble, each way has a contender for each member, all with the way's name."""

    source: Pinned


class AdaptPlan(BenchPlan):
    def __init__(self, storage: Storage, study: Study, request: AdaptRequest) -> None:
        self.source = request.source
        super().__init__(storage, study, request)
        first = request.contenders[0]
        if first.name == UNCHANGED:
            study.baseline = self.entry_name(first, request.tests[-1])

    def enter(self, contenders: list[Contender], folds: Folds) -> None:
        if not self.source.weights:
            return super().enter(contenders, folds)
        for way in dict.fromkeys(contender.name for contender in contenders):
            self._enter_blend([each for each in contenders if each.name == way], folds)

    def _enter_blend(self, contenders: list[Contender], folds: Folds) -> None:
        """The members keep the weights that they have in the source."""
        name = self.entry_name(contenders[0], folds)
        weights = tuple(self.source.weights)
        by_member = [self.specs_of(contender, folds) for contender in contenders]
        members = [
            Member(
                entry=f"{name}#{place + 1}",
                recipe=contender.recipe.model_dump(mode="json"),
                weight=weights[place],
                fits=[spec.key for spec in by_member[place]],
            )
            for place, contender in enumerate(contenders)
        ]
        recipes = [contender.recipe for contender in contenders]
        sources = Sources.of(
            tuned_on=[mark for recipe in recipes for mark in recipe.tuned_on],
            models=[recipe.model for recipe in recipes],
            variant=contenders[0].variant,
            starts=[recipe.init for recipe in recipes],
        )
        entry = new_entry(
            self.study,
            name,
            folds,
            model="ensemble",
            variant=contenders[0].variant,
            role="ensemble",
            recipe=None,
            members=members,
            shifts=self.source.shifts,
            tuned=count_tuned(self.storage, folds, sources),
        )
        shifts = tuple(self.source.shifts)
        blends = [BlendSpec(specs, weights, shifts) for specs in zip(*by_member, strict=True)]
        self.schedule(entry, blends)


@dataclass(frozen=True)
class Adaptation(StudyResult):
    """Its `summary` says what to do."""

    # A row for each way and number of training subjects, with its paired verdicts.
    ways: pd.DataFrame = field(default_factory=pd.DataFrame)
    winner: str | None = None  # the entry that `promote` takes


def adapt(
    source: str | Path,
    *,
    data: str,
    train_subjects: Sequence[int] = (),
    train_on: str | None = None,
    test_on: str | None = None,
    test_data: str | None = None,
    test_channels: Sequence[str] | None = None,
    audit_selection: bool = False,
    workspace: WorkspaceLike = None,
    **options: Unpack[StudyOptions],
) -> Adaptation:
    """Scores each way to adapt a registered model, or a run with a final fit, on the same folds.

    The options are those of `bench`.
    """
    reference = source_named(source)
    if reference is None or is_start_id(reference):
        raise InputError("Name a source: models:/NAME@ALIAS, or a study or run with a final fit.")
    options = bench_options(options)
    home = open_workspace(workspace)
    storage = home.storage
    dataset = load_dataset(storage, data)
    scoring = Scoring(train_subjects, train_on, test_on, test_data, test_channels, audit_selection)
    tests = scoring.tests(storage, dataset, options)
    other = tests[0].other

    def build(stored: Study | None) -> AdaptRequest:
        kit = stored.kit if stored else todays_kit()
        notes = pin_sources(home, kit, [reference])
        pinned = kit.sources[reference]
        if pinned.weights and (audit_selection or test_channels):
            raise InputError(
                f"{pinned.name} is an ensemble. Leave out --audit-selection and --test-channels."
            )
        ways = Ways(storage, pinned, dataset, options, kit)
        if not stored:  # one that has begun goes on, and its runs are flagged
            notes += check_unseen(storage, ways.models[:1], tests)
        contenders = [
            Contender(way.name, way.name, recipe, scoring.channels_for(recipe, dataset, other))
            for way in ways.all
            for recipe in way.recipes
        ]
        digests = {
            way.name: digest([recipe.content() for recipe in way.recipes])[:8] for way in ways.all
        }
        found = {"test_data": other and other.fingerprint, "models": digests}
        return AdaptRequest(
            kind="adapt",
            words=[reference],
            stem=f"adapt-{_label(reference)}",
            dataset=dataset,
            options=options,
            kit=kit,
            own=scoring.stated(),
            particulars=scoring.stated() | found,
            notes=list(dict.fromkeys(notes + ways.notes)),
            contenders=contenders,
            tests=tests,
            source=pinned,
        )

    request = as_begun(storage, "adapt", dataset, options, build)
    if options["dry_run"]:
        return Adaptation(request.name, preview=preview_bench(request))
    study = run_study(home, request, lambda study: AdaptPlan(storage, study, request))
    table = ways_table(study, load_entries(storage, study.name))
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
