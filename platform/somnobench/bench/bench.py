"""`bench` and `ablate`: fixed recipes on the same folds and seeds."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from somnobench.bench.external import PREFIX, External, external_run, folder_of, read_external
from somnobench.data.dataset import Dataset, check_same_kind, load_dataset, transferred_inputs
from somnobench.errors import InputError
from somnobench.execution.detach import detach
from somnobench.execution.driver import run_study
from somnobench.options import (
    AblateOptions,
    AdaptOptions,
    BenchOptions,
    StudyOptions,
    with_keywords,
)
from somnobench.records.run import Run
from somnobench.records.study import Snapshot, Study
from somnobench.registry.sources import pin_sources
from somnobench.storage import Storage, digest
from somnobench.studies.dry_run import preview
from somnobench.studies.plan import Plan
from somnobench.studies.protocols import Folds, bench_folds, group_folds, transfer_folds
from somnobench.studies.recipes import (
    YAML_SUFFIXES,
    as_run,
    check_everyone_has,
    drawn_channels,
    find_recipe,
    is_recipe,
    parameters_on,
    pick_channels,
    use_on,
)
from somnobench.studies.request import Request, find_request
from somnobench.studies.result import StudyResult, results_of
from somnobench.studies.runs import make_run, make_specs, source_of
from somnobench.studies.snapshot import presets_in, with_its_size
from somnobench.studies.warm_start import check_freeze, check_unseen, inherited, recipe_from_source
from somnobench.training.spec import FitSpec
from somnobench.workspace import Workspace, WorkspaceLike, open_workspace
from somnobench_models.preprocessing.any_channel import AnyChannel
from somnobench_models.recipe import Changes, Recipe


@dataclass(frozen=True)
class NamedRecipe:
    name: str
    variant: str
    recipe: Recipe
    test_channels: tuple[str, ...] = ()  # in the other dataset of a transfer


@dataclass(kw_only=True)
class BenchRequest(Request):
    named_recipes: list[NamedRecipe]
    tests: list[Folds]  # one for each point of a learning curve
    externals: list[External] = field(default_factory=list)


class BenchPlan(Plan):
    def __init__(self, storage: Storage, study: Study, request: BenchRequest) -> None:
        super().__init__(storage, study)
        self.dataset = request.dataset
        for folds in request.tests:
            self.enter(request.named_recipes, folds)
            for external in request.externals:
                self._enter_external(external, folds)
        if study.kind == "ablate":
            study.baseline = request.named_recipes[0].name

    def enter(self, named_recipes: list[NamedRecipe], folds: Folds) -> None:
        for named in named_recipes:
            name = self.name_of(named, folds)
            run = make_run(self.storage, self.study, name, named.variant, named.recipe, folds)
            self.schedule(run, self.specs_of(named, folds))

    def _enter_external(self, external: External, folds: Folds) -> None:
        name = self.name_of(external, folds)
        if not self.is_intact(name):
            run = self.runs[name] = external_run(self.storage, self.study, name, external, folds)
            run.state = "finished"
            run.started = run.ended = time.time()
            self.save(run)

    def name_of(self, named: NamedRecipe | External, folds: Folds) -> str:
        return f"{named.name}-{folds.limit}-subjects" if folds.limit else named.name

    def specs_of(self, named: NamedRecipe, folds: Folds) -> list[FitSpec]:
        return make_specs(
            self.study,
            self.dataset,
            named.recipe,
            folds,
            audit=self.study.definition.audit_selection,
            final=len(folds.splits) == 1,
            transfer=folds.other and source_of(folds.other, named.test_channels),
        )

    def conclude(self) -> None:
        """Inner validation subjects choose the winner, since the scores are of test subjects.

        Without them there is no winner, unless there is nothing to choose between.
        """

        def merit(run: Run) -> tuple[int, float]:
            return run.train_subjects or 0, run.validation[run.metric]

        complete = [run for run in self.runs.values() if run.complete and run.role != "external"]
        if len(complete) == 1:
            self.study.winner = complete[0].id
        elif complete and all(run.validation for run in complete):
            self.study.winner = max(complete, key=merit).id
        else:
            self.study.winner = None


@with_keywords(BenchOptions)
def bench(
    *models: str | Path, data: str, workspace: WorkspaceLike = None, **given: Any
) -> StudyResult:
    """Scores each model: a name, a recipe file, a run, a study, or your own "file.py:NAME".

    "stages:FOLDER" scores the hypnograms in that folder, which something else has made.
    """
    if not models or not all(isinstance(model, str | Path) for model in models):
        raise InputError(
            "Name at least one model, each as its own argument. `somnobench models` lists them."
        )
    options = BenchOptions.of(given)
    home = open_workspace(workspace)
    arguments = list(dict.fromkeys(as_run(home.storage, str(model)) for model in models))
    folders = [reference for reference in arguments if reference.startswith(PREFIX)]
    references = [reference for reference in arguments if reference not in folders]
    if not folders and (options.labels or options.stage_column):
        raise InputError("--labels and --stage-column are for stages:FOLDER. Leave them out.")
    dataset = load_dataset(home.storage, data)
    tests = tested_folds(home.storage, dataset, options)
    other = tests[0].other

    def build(stored: Study | None) -> BenchRequest:
        snapshot = stored.snapshot if stored else Snapshot()
        named_recipes: list[NamedRecipe] = []
        recipes, notes = _recipes_for_dataset(home, references, dataset, options, snapshot)
        if not stored:  # one that has begun goes on, and its runs are flagged
            notes += check_unseen(home.storage, recipes, tests, chooses=len(recipes) > 1)
        for reference, recipe in zip(references, recipes, strict=True):
            named_variant = str(options.settings.get("variant", "full"))
            named = NamedRecipe(
                name=_unused_name(reference, named_recipes),
                variant=_label(reference) if is_recipe(reference) else named_variant,
                recipe=recipe,
                test_channels=tested_channels(recipe, dataset, other, options.test_channels),
            )
            named_recipes.append(named)
        externals: list[External] = []
        for folder in folders:
            name = _unused_name(folder_of(folder).resolve().name, [*named_recipes, *externals])
            externals.append(read_external(name, folder, tests[0], options))
        digests = _digests(named_recipes) | {each.name: each.digest[:8] for each in externals}
        found = {"test_data": other and other.fingerprint, "models": digests}
        return BenchRequest(
            kind="bench",
            arguments=arguments,
            stem=next(iter(digests)) if len(digests) == 1 else "bench",
            dataset=dataset,
            options=options,
            snapshot=snapshot,
            found=found,
            notes=list(dict.fromkeys(notes)),
            named_recipes=named_recipes,
            tests=tests,
            externals=externals,
        )

    return _run(home, find_request(home.storage, "bench", dataset, options, build))


@with_keywords(AblateOptions)
def ablate(
    model: str | Path, *, data: str, workspace: WorkspaceLike = None, **given: Any
) -> StudyResult:
    """Scores a model's published variants.

    Of a recipe file, a run or a search's best trial, it takes out each toggle or slot in turn.
    """
    options = AblateOptions.of(given)
    home = open_workspace(workspace)
    reference = as_run(home.storage, str(model))
    dataset = load_dataset(home.storage, data)

    def build(stored: Study | None) -> BenchRequest:
        snapshot = stored.snapshot if stored else Snapshot()
        (full,), notes = _recipes_for_dataset(home, [reference], dataset, options, snapshot)
        tests = [bench_folds(dataset, options)]
        if not stored:
            notes += check_unseen(home.storage, [full], tests)
        named_recipes: list[NamedRecipe] = []
        for variant, settings in _variants(reference, full, snapshot):
            try:
                recipe = full.changed(settings, presets_in(snapshot, full.model))
                recipe = recipe.capped(options.passes)
                parameters_on(dataset, recipe)
                carried = inherited(home.storage, dataset, recipe)
            except InputError as error:
                notes.append(f"Left out the variant {variant}: {error}")
                continue
            if same := [each.variant for each in named_recipes if each.recipe == recipe]:
                cause = f"under these settings it is the same as {same[0]}."
                notes.append(f"Left out the variant {variant}: {cause}")
            else:
                named_recipes.append(NamedRecipe(_slug(variant), variant, recipe))
                notes += [f"{variant}: {note}" for note in carried.notes if note not in notes]
        if len(named_recipes) < 2:
            raise InputError(
                f"{reference} has no toggle to turn off. "
                "Use `bench` with --set to compare its settings."
            )
        return BenchRequest(
            kind="ablate",
            arguments=[reference],
            stem=f"ablate-{_label(reference)}",
            dataset=dataset,
            options=options,
            snapshot=snapshot,
            found={"models": _digests(named_recipes)},
            notes=notes,
            named_recipes=named_recipes,
            tests=tests,
        )

    return _run(home, find_request(home.storage, "ablate", dataset, options, build))


def tested_folds(storage: Storage, dataset: Dataset, options: AdaptOptions) -> list[Folds]:
    """One for each point of a learning curve."""
    limits: Sequence[int | None] = options.train_subjects or [None]
    seed, validation = options.split_seed, options.validation_subjects
    if options.test_data:
        other = load_dataset(storage, options.test_data)
        return [transfer_folds(dataset, other, seed, limit, validation) for limit in limits]
    if options.train_on or options.test_on:
        return [
            group_folds(dataset, options.train_on, options.test_on, seed, limit, validation)
            for limit in limits
        ]
    return [bench_folds(dataset, options, limit) for limit in limits]


def tested_channels(
    recipe: Recipe, dataset: Dataset, other: Dataset | None, named: Sequence[str] | None
) -> tuple[str, ...]:
    """The channels of the `other` dataset on which the recipe is tested."""
    if other is None:
        return ()
    channels = recipe.channels or ()
    if recipe.view.any_channel:
        check_same_kind(dataset, other)
        taker = AnyChannel(recipe.view, dataset.features_of(channels))
        return drawn_channels(other, pick_channels(other, named, "--test-channels"), taker)
    if named and len(named) != len(channels):
        raise InputError(
            f"--test-channels must name one channel for each of {', '.join(channels)}."
        )
    scored = pick_channels(other, named or channels, "--test-channels")
    check_everyone_has(other, scored)
    transferred_inputs(dataset, channels, other, scored)  # refuses before any training
    return scored


def preview_bench(request: BenchRequest) -> str:
    recipes = [named.recipe for named in request.named_recipes]
    if not recipes:
        return "Every scored epoch has a stage, and nothing needs training."
    splits = sum(len(folds.splits) for folds in request.tests)
    fits = len(recipes) * splits * request.options.seeds
    return preview(request, request.tests, recipes, fits)


def _run(home: Workspace, request: BenchRequest) -> StudyResult:
    if request.options.dry_run:
        return StudyResult(request.name, preview=preview_bench(request))
    if request.options.detach:
        return StudyResult(request.name, preview=detach(home, request))
    study = run_study(home, request, lambda study: BenchPlan(home.storage, study, request))
    return StudyResult(study.name, results_of(home, study.name))


def _recipes_for_dataset(
    home: Workspace,
    references: list[str],
    dataset: Dataset,
    options: StudyOptions,
    snapshot: Snapshot,
) -> tuple[list[Recipe], list[str]]:
    """The recipes under the study's options, once they are known to take this dataset.

    Also notes on the weights that they start from.
    """
    use = use_on(dataset, options.settings, options.channels)
    found = [find_recipe(home, reference, snapshot, use) for reference in references]
    sources = [options.settings.get("init", recipe.init) for recipe in found]
    notes = pin_sources(home, snapshot, sources)
    recipes = []
    stored: dict[str, str] = {}
    for reference, base in zip(references, found, strict=True):
        own = options.changed(settings=with_its_size(base, options.settings, snapshot))
        if own.settings != options.settings:
            notes.append(f"{reference} has no size {options.settings['size']}, and stays as it is.")
        recipe = recipe_from_source(home.storage, base, dataset, own, snapshot, stored=stored)
        parameters_on(dataset, recipe)
        own_freeze = () if base.init else base.freeze  # `--set init=none` lifts that of a run
        check_freeze(own.settings.get("freeze", own_freeze), bool(recipe.init or recipe.pretrained))
        recipes.append(recipe)
        notes += inherited(home.storage, dataset, recipe).notes
    return recipes, notes


def _variants(reference: str, full: Recipe, snapshot: Snapshot) -> list[tuple[str, Changes]]:
    """The full model comes first."""
    presets = presets_in(snapshot, full.model)
    published = presets.variants if presets else full.architecture.variants
    variants = published if published and not is_recipe(reference) else full.toggles_off()
    return sorted(variants.items(), key=lambda item: bool(item[1]))


def _digests(named_recipes: list[NamedRecipe]) -> dict[str, str]:
    return {each.name: digest(each.recipe.content())[:8] for each in named_recipes}


def _label(reference: str) -> str:
    if reference.lower().endswith(YAML_SUFFIXES):
        return Path(reference).stem
    return reference.rpartition(":")[2]


def _slug(text: str) -> str:
    return "".join(letter if letter.isalnum() or letter in "_+" else "-" for letter in text)


def _unused_name(reference: str, earlier: Sequence[NamedRecipe | External]) -> str:
    name = _slug(_label(reference))
    if any(name.lower() == named.name.lower() for named in earlier):
        return f"{name}-{len(earlier) + 1}"
    return name
