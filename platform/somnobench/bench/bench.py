"""`bench` and `ablate`: fixed recipes on the same folds and seeds."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Unpack

from somnobench.data.dataset import Dataset, check_same_kind, load_dataset, transferred_inputs
from somnobench.errors import InputError
from somnobench.execution.driver import run_study
from somnobench.records.run import Entry
from somnobench.records.study import Kit, Study
from somnobench.registry.sources import pin_sources
from somnobench.storage import Storage, digest
from somnobench.studies.dry_run import preview
from somnobench.studies.options import DEFAULTS, StudyOptions, checked
from somnobench.studies.plan import Plan
from somnobench.studies.protocols import Folds, bench_folds, group_folds, transfer_folds
from somnobench.studies.recipes import (
    YAML_SUFFIXES,
    check_everyone_has,
    drawn_channels,
    find_recipe,
    is_recipe,
    parameters_on,
    pick_channels,
    use_on,
)
from somnobench.studies.request import Request, as_begun
from somnobench.studies.result import StudyResult, results_of
from somnobench.studies.runs import make_entry, make_specs, source_of
from somnobench.studies.snapshot import presets_in, todays_kit
from somnobench.studies.warm_start import check_freeze, check_unseen, inherited, suit
from somnobench.training.spec import FitSpec
from somnobench.workspace import Workspace, WorkspaceLike, open_workspace
from somnobench_models.preprocessing.any_channel import AnyChannel
from somnobench_models.recipe import Changes, Recipe


@dataclass(frozen=True)
class Scoring:
    train_subjects: Sequence[int]
    train_on: str | None
    test_on: str | None
    test_data: str | None
    test_channels: Sequence[str] | None
    audit_selection: bool

    def stated(self) -> dict[str, Any]:
        return asdict(self) | {"train_subjects": sorted(set(self.train_subjects)) or None}

    def tests(self, storage: Storage, dataset: Dataset, options: StudyOptions) -> list[Folds]:
        """One for each point of a learning curve."""
        by_group = self.train_on or self.test_on
        wants_folds = options["protocol"] != "kfold" or options["folds"] or options["fold_by"]
        if (self.test_data or by_group) and wants_folds:
            raise InputError(
                "--test-data, --train-on and --test-on make their own split. "
                "Leave out --protocol, --folds and --fold-by."
            )
        if (self.test_data and by_group) or (self.test_channels and not self.test_data):
            raise InputError(
                "--test-channels goes with --test-data, and --train-on and --test-on go without it."
            )

        other = load_dataset(storage, self.test_data) if self.test_data else None
        limits: Sequence[int | None] = sorted(set(self.train_subjects)) or [None]
        seed = options["split_seed"]
        validation = options["validation_subjects"]
        if other:
            return [transfer_folds(dataset, other, seed, limit, validation) for limit in limits]
        if by_group:
            return [
                group_folds(dataset, self.train_on, self.test_on, seed, limit, validation)
                for limit in limits
            ]
        return [bench_folds(dataset, options, limit) for limit in limits]

    def channels_for(
        self, recipe: Recipe, dataset: Dataset, other: Dataset | None
    ) -> tuple[str, ...]:
        """The channels of the `other` dataset on which the recipe is tested."""
        if other is None:
            return ()
        channels = recipe.channels or ()
        named = self.test_channels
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


@dataclass(frozen=True)
class Contender:
    name: str
    variant: str
    recipe: Recipe
    test_channels: tuple[str, ...] = ()  # in the other dataset of a transfer


@dataclass(kw_only=True)
class BenchRequest(Request):
    contenders: list[Contender]
    tests: list[Folds]  # one for each point of a learning curve


class BenchPlan(Plan):
    def __init__(self, storage: Storage, study: Study, request: BenchRequest) -> None:
        super().__init__(storage, study)
        self.dataset = request.dataset
        for folds in request.tests:
            self.enter(request.contenders, folds)
        if study.kind == "ablate":
            study.baseline = request.contenders[0].name

    def enter(self, contenders: list[Contender], folds: Folds) -> None:
        for contender in contenders:
            name = self.entry_name(contender, folds)
            entry = make_entry(
                self.storage, self.study, name, contender.variant, contender.recipe, folds
            )
            self.schedule(entry, self.specs_of(contender, folds))

    def entry_name(self, contender: Contender, folds: Folds) -> str:
        return f"{contender.name}-{folds.limit}-subjects" if folds.limit else contender.name

    def specs_of(self, contender: Contender, folds: Folds) -> list[FitSpec]:
        return make_specs(
            self.storage,
            self.study,
            self.dataset,
            contender.recipe,
            folds,
            audit=self.study.definition.audit_selection,
            final=len(folds.splits) == 1,
            transfer=folds.other and source_of(folds.other, contender.test_channels),
        )

    def conclude(self) -> None:
        """Inner validation subjects choose the winner, since the scores are of test subjects.

        Without them there is no winner, unless there is nothing to choose between.
        """

        def merit(entry: Entry) -> tuple[int, float]:
            return entry.train_subjects or 0, entry.validation[entry.metric]

        complete = [entry for entry in self.entries.values() if entry.complete]
        if len(complete) == 1:
            self.study.winner = complete[0].id
        elif complete and all(entry.validation for entry in complete):
            self.study.winner = max(complete, key=merit).id
        else:
            self.study.winner = None


def bench(
    *models: str | Path,
    data: str,
    train_subjects: Sequence[int] = (),
    train_on: str | None = None,
    test_on: str | None = None,
    test_data: str | None = None,
    test_channels: Sequence[str] | None = None,
    audit_selection: bool = False,
    workspace: WorkspaceLike = None,
    **options: Unpack[StudyOptions],
) -> StudyResult:
    """Scores each model: a name, a recipe file, a run, or your own "file.py:Class"."""
    if not models or not all(isinstance(model, str | Path) for model in models):
        raise InputError(
            "Name at least one model, each as its own argument. `somnobench models` lists them."
        )
    references = list(dict.fromkeys(map(str, models)))
    options = bench_options(options)
    home = open_workspace(workspace)
    dataset = load_dataset(home.storage, data)
    scoring = Scoring(train_subjects, train_on, test_on, test_data, test_channels, audit_selection)
    tests = scoring.tests(home.storage, dataset, options)
    other = tests[0].other
    own = scoring.stated()

    def build(stored: Study | None) -> BenchRequest:
        kit = stored.kit if stored else todays_kit()
        contenders: list[Contender] = []
        recipes, notes = _suited(home, references, dataset, options, kit)
        if not stored:  # one that has begun goes on, and its runs are flagged
            notes += check_unseen(home.storage, recipes, tests, chooses=len(recipes) > 1)
        for reference, recipe in zip(references, recipes, strict=True):
            named_variant = str(options["settings"].get("variant", "full"))
            contender = Contender(
                name=_unused_name(reference, contenders),
                variant=_label(reference) if is_recipe(reference) else named_variant,
                recipe=recipe,
                test_channels=scoring.channels_for(recipe, dataset, other),
            )
            contenders.append(contender)
        found = {"test_data": other and other.fingerprint, "models": _digests(contenders)}
        return BenchRequest(
            kind="bench",
            words=references,
            stem=contenders[0].name if len(contenders) == 1 else "bench",
            dataset=dataset,
            options=options,
            kit=kit,
            own=own,
            particulars=own | found,
            notes=list(dict.fromkeys(notes)),
            contenders=contenders,
            tests=tests,
        )

    return _run(home, as_begun(home.storage, "bench", dataset, options, build))


def ablate(
    model: str | Path,
    *,
    data: str,
    workspace: WorkspaceLike = None,
    **options: Unpack[StudyOptions],
) -> StudyResult:
    """Scores a model's published variants; for a recipe file or a run, each toggle off in turn."""
    reference = str(model)
    options = bench_options(options)
    home = open_workspace(workspace)
    dataset = load_dataset(home.storage, data)

    def build(stored: Study | None) -> BenchRequest:
        kit = stored.kit if stored else todays_kit()
        (full,), notes = _suited(home, [reference], dataset, options, kit)
        tests = [bench_folds(dataset, options)]
        if not stored:
            notes += check_unseen(home.storage, [full], tests)
        contenders: list[Contender] = []
        for variant, settings in _variants(reference, full, kit):
            try:
                recipe = full.changed(settings, presets_in(kit, full.model))
                recipe = recipe.capped(options["passes"])
                parameters_on(dataset, recipe)
                carried = inherited(home.storage, dataset, recipe)
            except InputError as error:
                notes.append(f"Left out the variant {variant}: {error}")
                continue
            if same := [each.variant for each in contenders if each.recipe == recipe]:
                cause = f"under these settings it is the same as {same[0]}."
                notes.append(f"Left out the variant {variant}: {cause}")
            else:
                contenders.append(Contender(_slug(variant), variant, recipe))
                notes += [f"{variant}: {note}" for note in carried.notes if note not in notes]
        if len(contenders) < 2:
            raise InputError(
                f"{reference} has no toggle to turn off. "
                "Use `bench` with --set to compare its settings."
            )
        return BenchRequest(
            kind="ablate",
            words=[reference],
            stem=f"ablate-{_label(reference)}",
            dataset=dataset,
            options=options,
            kit=kit,
            particulars={"models": _digests(contenders)},
            notes=notes,
            contenders=contenders,
            tests=tests,
        )

    return _run(home, as_begun(home.storage, "ablate", dataset, options, build))


def preview_bench(request: BenchRequest) -> str:
    recipes = [contender.recipe for contender in request.contenders]
    splits = sum(len(folds.splits) for folds in request.tests)
    fits = len(recipes) * splits * request.options["seeds"]
    return preview(request, request.tests, recipes, fits)


def _run(home: Workspace, request: BenchRequest) -> StudyResult:
    if request.options["dry_run"]:
        return StudyResult(request.name, preview=preview_bench(request))
    study = run_study(home, request, lambda study: BenchPlan(home.storage, study, request))
    return StudyResult(study.name, results_of(home, study.name))


def bench_options(options: StudyOptions) -> StudyOptions:
    options = checked(StudyOptions, DEFAULTS | options)
    if options["protocol"] == "nested":
        raise InputError(
            "--protocol nested runs a search in each fold. "
            "Use it with `search`; here, use kfold or loso."
        )
    if options["protocol"] == "holdout" and options["folds"]:
        raise InputError("--protocol holdout scores a single split here. Leave out --folds.")
    options["protocol"] = options["protocol"] or "kfold"
    return options


def _suited(
    home: Workspace, references: list[str], dataset: Dataset, options: StudyOptions, kit: Kit
) -> tuple[list[Recipe], list[str]]:
    """The recipes under the study's options, once they are known to take this dataset.

    Also notes on the weights that they start from.
    """
    use = use_on(dataset, options["settings"], options["channels"])
    found = [find_recipe(home, reference, kit, use) for reference in references]
    sources = [options["settings"].get("init", recipe.init) for recipe in found]
    for recipe, source in zip(found, sources, strict=True):
        own_freeze = () if recipe.init else recipe.freeze  # `--set init=none` lifts that of a run
        check_freeze(options["settings"].get("freeze", own_freeze), [source])
    notes = pin_sources(home, kit, sources)
    recipes = [suit(home.storage, recipe, dataset, options, kit) for recipe in found]
    for recipe in recipes:
        parameters_on(dataset, recipe)
        notes += inherited(home.storage, dataset, recipe).notes
    return recipes, notes


def _variants(reference: str, full: Recipe, kit: Kit) -> list[tuple[str, Changes]]:
    """The full model comes first."""
    presets = presets_in(kit, full.model)
    published = presets.variants if presets else full.architecture.variants
    variants = published if published and not is_recipe(reference) else full.toggles_off()
    return sorted(variants.items(), key=lambda item: bool(item[1]))


def _digests(contenders: list[Contender]) -> dict[str, str]:
    return {each.name: digest(each.recipe.content())[:8] for each in contenders}


def _label(reference: str) -> str:
    if reference.lower().endswith(YAML_SUFFIXES):
        return Path(reference).stem
    return reference.rpartition(":")[2]


def _slug(text: str) -> str:
    return "".join(letter if letter.isalnum() or letter in "_+" else "-" for letter in text)


def _unused_name(reference: str, earlier: list[Contender]) -> str:
    name = _slug(_label(reference))
    if any(name.lower() == contender.name.lower() for contender in earlier):
        return f"{name}-{len(earlier) + 1}"
    return name
