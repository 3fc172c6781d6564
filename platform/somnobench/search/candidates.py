"""A search space fitted to a dataset: the recipe of each sample, and those that are tried first."""

import math
import random
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from optuna.distributions import IntDistribution
from optuna.pruners import BasePruner
from optuna.samplers import BaseSampler

from somnobench.data.dataset import Dataset
from somnobench.errors import InputError, unknown
from somnobench.options import RecipeChoices, SearchOptions
from somnobench.records.run import Source, load_runs
from somnobench.records.searched import searched_marks
from somnobench.records.study import Snapshot, load_study
from somnobench.search.space import Dimension, Label, Params, Space, label_of, overridden
from somnobench.storage import Storage, digest
from somnobench.studies.protocols import Folds
from somnobench.studies.recipes import architecture_recipe, parameters_on, stored_recipe, use_on
from somnobench.studies.request import Request
from somnobench.studies.snapshot import presets_in, with_its_size
from somnobench.studies.warm_start import OtherWeights, inherited, recipe_from_source
from somnobench.training.lineage import refuse_seen
from somnobench.training.tracing import Use
from somnobench.training.warm_start import load_start
from somnobench_models.errors import UnsuitableData
from somnobench_models.recipe import Recipe, presets_of

_MIXES = 30
_FEW_VALUES = 16


STARTS = 5  # how many recipes --start-from takes
SAMPLED_SHARE = 1 / 3  # of a budget, which the initial trials leave to the sampler


def _telling(dimension: Dimension) -> list[Label]:
    """The values that may each lead a user's network to other files."""
    span = dimension.range
    if isinstance(span, IntDistribution) and span.high - span.low < _FEW_VALUES * span.step:
        return list(range(span.low, span.high + 1, span.step))
    return dimension.extremes


class Candidates:
    """Creating one tries every choice and both ends of every range, so that mistakes show early."""

    def __init__(
        self,
        space: Space,
        dataset: Dataset,
        storage: Storage,
        options: RecipeChoices,
        snapshot: Snapshot | None = None,
    ) -> None:
        self.space = space
        self.dataset = dataset
        self.storage = storage
        self.options = options
        self.snapshot = snapshot
        self.settings: Mapping[str, Any] = options.settings
        self.bases: dict[str, Recipe] = {}  # by the name that the space gives the model
        self.own_parts: dict[str, str] = {}  # the stored copies of losses and the like
        self.has_weights = False  # whether any candidate starts from trained ones
        self.left_out: list[str] = []
        self.unsuitable: dict[str, list[Label]] = {}  # the choices left out, by dimension
        self.centres = snapshot.centres if snapshot else {}
        self.on_sources: dict[str, None] = {}  # notes on the weights that trials start from
        self._unseen_by: set[str] = set()  # those of them that have been checked

        self.fixed: dict[str, Any] = {}  # the dimensions that --set covers
        for dimension in space.dimensions:
            if values := self._given_values(dimension):
                self.fixed[dimension.name] = values[0]
        self.space = space.pinned(self.fixed)
        dimensions = list(self.space.dimensions)
        for index, dimension in enumerate(dimensions):
            dimensions[index] = self._feasible(dimension)
            self.space = replace(self.space, dimensions=tuple(dimensions))

    def recipe(self, params: Mapping[str, Label]) -> Recipe:
        settings = overridden(self.space.settings_for(params), self.settings)
        base = self._base(str(settings.pop("model")))
        return self.for_dataset(base, settings)

    def for_dataset(self, base: Recipe, settings: Mapping[str, Any]) -> Recipe:
        """Refuses weights that have seen any of the subjects, since a search scores them all."""
        options = self.options.changed(settings=self._sized(base, settings))
        folder = self.space.path.parent
        recipe = recipe_from_source(
            self.storage, base, self.dataset, options, self.snapshot, folder, self.own_parts
        )
        self.has_weights |= bool(recipe.init or recipe.pretrained)
        if recipe.init and recipe.init not in self._unseen_by:
            lineage = load_start(self.storage, recipe.init).lineage
            refuse_seen(lineage, self.dataset, self.dataset.subjects, self.storage)
            self._unseen_by.add(recipe.init)
        return recipe

    def _sized(self, base: Recipe, settings: Mapping[str, Any]) -> Mapping[str, Any]:
        """Among several models, one that lacks a size stays as it is."""
        is_one_model = "model" in self.space.content
        return settings if is_one_model else with_its_size(base, settings, self.snapshot)

    def parameters(self, recipe: Recipe) -> int:
        return parameters_on(self.dataset, recipe)

    def check(self, recipe: Recipe, max_params: int | None) -> None:
        """Raises for a recipe that cannot be built, or is too large."""
        count = self.parameters(recipe)
        inherited(self.storage, self.dataset, recipe)
        if max_params and count > max_params:
            raise InputError(
                f"it has {count:,} parameters, and --max-params is {max_params:,}. Raise the limit."
            )

    def locate(self, recipe: Recipe) -> Params:
        """Where a recipe lies in the space, as far as it does, so that samplers learn from it."""
        values = recipe.settings()
        names = {base.model: name for name, base in self.bases.items()}
        values.update(size=recipe.size, model=names.get(recipe.model), variant=None)
        params: Params = {}
        for dimension in self.space.dimensions:
            if not dimension.applies(params):
                continue
            with suppress(InputError):  # a recipe of another model lacks the setting
                key = dimension.setting
                label = label_of(values[key if key in values else recipe.resolve(key)[0]])
                if dimension.holds(label):
                    params[dimension.name] = dimension.own(label)
        return params

    @cached_property
    def unsampled(self) -> list[Params]:
        """Where each model of the space lies when nothing else is sampled."""
        for dimension in self.space.dimensions:
            if dimension.name == "model":
                return [self.locate(self.recipe({"model": name})) for name in dimension.extremes]
        return [self.locate(self.recipe({}))]

    def _base(self, model: str) -> Recipe:
        if model not in self.bases and model in self.centres:
            self.bases[model] = stored_recipe(self.storage, self.centres[model], model)
        if model not in self.bases:
            folder, uses = self.space.path.parent, self._uses(model)
            self.bases[model] = architecture_recipe(
                self.storage, model, folder, self.snapshot, uses
            )
        return self.bases[model]

    def _uses(self, model: str) -> Iterator[Use]:
        """Each choice and both ends of each range, and some mixes of them."""
        samples: list[Params] = [{"model": model}]
        for dimension in self.space.dimensions:
            for context in self._contexts(dimension):
                samples += [context | {dimension.name: label} for label in _telling(dimension)]
        draws = random.Random(0)
        for _ in range(_MIXES):
            samples.append(self.space.sample(lambda dimension: draws.choice(_telling(dimension))))
        for params in samples:
            settings = overridden(self.space.settings_for(params), self.settings)
            if str(settings["model"]) == model:
                yield use_on(self.dataset, settings, self.options.channels)

    def _given_values(self, dimension: Dimension) -> list[Any]:
        """What `--set` gives, under any name or through a variant, if it covers all `dimension`."""
        if dimension.setting in self.settings:
            return [self.settings[dimension.setting]]
        values = []
        try:
            for context in self._contexts(dimension):
                settings = overridden(self.space.settings_for(context), self.settings)
                base = self._base(str(settings["model"]))
                given = self._by_full_key(base)
                values += [given[key] for key in base.resolve(dimension.setting)]
        except (InputError, KeyError):  # mistakes are reported when the choices are tried
            return []
        return values

    def _by_full_key(self, base: Recipe) -> dict[str, Any]:
        """The settings of `base` that `--set` changes."""
        given = {}
        if "variant" in self.settings:
            presets = presets_in(self.snapshot, base.model) or presets_of(base.model, base.code)
            given.update(presets.ablation().get(self.settings["variant"], {}))
        for key, value in self.settings.items():
            if key not in ("model", "size", "variant"):
                given[key] = value
        return {full: value for key, value in given.items() for full in base.resolve(key)}

    def _contexts(self, dimension: Dimension) -> Iterator[Params]:
        """The least that must be sampled for `dimension` to apply, for each model that it fits."""
        by_name = {other.name: other for other in self.space.dimensions}
        context: Params = {}
        waiting = [dimension]
        while waiting:
            for name, labels in waiting.pop().when.items():
                possible = [label for label in labels if label in by_name[name].extremes]
                if not possible:
                    return
                context.setdefault(name, possible[0])
                waiting.append(by_name[name])
        for name in self.unsuitable.keys() - {"model"}:  # the model's own value may be among those
            if not by_name[name].when:
                context.setdefault(name, by_name[name].extremes[0])
        if "model" not in by_name or dimension.name == "model":
            yield context
            return
        for model in by_name["model"].extremes:
            if "model" not in dimension.when or model in dimension.when["model"]:
                yield context | {"model": model}

    def _feasible(self, dimension: Dimension) -> Dimension:
        """Without the choices that this dataset cannot feed."""
        unsuitable: dict[Label, UnsuitableData] = {}
        for label in dimension.extremes:
            samples = [context | {dimension.name: label} for context in self._contexts(dimension)]
            problems = [problem for params in samples if (problem := self._try(params))]
            if problems and len(problems) == len(samples):
                unsuitable[label] = problems[0]
        if len(unsuitable) == len(set(dimension.extremes)):
            raise next(iter(unsuitable.values()))
        if not dimension.choices:
            return dimension
        choices = dict(dimension.choices)
        if unsuitable:
            labels = self.unsuitable[dimension.name] = list(unsuitable)
            by_cause = defaultdict(list)
            for label, error in unsuitable.items():
                by_cause[str(error)].append(str(label))
            for cause, named in by_cause.items():
                self.left_out.append(f"Left out {dimension.name}={', '.join(named)}: {cause}")
            choices = {label: choice for label, choice in choices.items() if label not in labels}
        return replace(dimension, choices=choices)

    def _try(self, params: Params) -> UnsuitableData | None:
        try:
            recipe = self.recipe(params)
        except OtherWeights as error:
            return error
        except InputError as error:
            raise InputError(f"{self.space.path}: {error}") from error
        try:
            self.parameters(recipe)
        except UnsuitableData as error:
            return error
        except InputError:
            return None  # it comes from the mix with the defaults, which a sample need not have
        return self._try_source(recipe)

    def _try_source(self, recipe: Recipe) -> UnsuitableData | None:
        try:
            notes = inherited(self.storage, self.dataset, recipe).notes
        except UnsuitableData as error:
            return error
        except InputError as error:
            raise InputError(f"{self.space.path}: {error}") from error
        self.on_sources.update(dict.fromkeys(notes))
        return None


@dataclass(frozen=True)
class InitialTrial:
    recipe: Recipe
    params: Params  # as far as it lies in the space
    source: Source = "portfolio"
    is_spared: bool = False  # by the pruner


def most_initial_trials(trials: int | None) -> float:
    return max(1, trials - math.ceil(trials * SAMPLED_SHARE)) if trials else math.inf


def best_recipes(storage: Storage, name: str) -> list[dict[str, Any]]:
    """The best candidates of an earlier search, by validation score.

    Each counts as tuned on every subject that the search saw.
    """
    if load_study(storage, name).kind != "search":
        raise InputError(f"--start-from takes a search, and {name!r} is not one.")
    runs = [run for run in load_runs(storage, name) if run.trial and run.complete]
    if not runs:
        raise InputError(f"The search {name!r} has no finished trial to start from. Resume it.")
    runs.sort(key=lambda run: run.validation[run.metric], reverse=True)
    seen: set[str] = set()
    distinct: dict[str, dict[str, Any]] = {}
    for run in runs:
        assert run.recipe
        seen.update(searched_marks(storage, run), run.recipe["tuned_on"])
        distinct.setdefault(digest(run.recipe), run.recipe)
    best = list(distinct.values())[:STARTS]
    return [recipe | {"tuned_on": sorted(seen)} for recipe in best]


def find_initial_trials(
    candidates: Candidates, starts: list[dict[str, Any]], max_params: int | None
) -> list[InitialTrial]:
    """In the order of their trials. Those that cannot run are named in `candidates.left_out`."""
    space = candidates.space
    initial_trials = []
    centres: list[dict[str, Any]] = [{}] if space.content.get("model") in candidates.centres else []
    if space.published:  # it runs whatever its size
        recipe = candidates.recipe({})
        initial_trials.append(
            InitialTrial(recipe, candidates.locate(recipe), "published", is_spared=True)
        )
    for source, items, make in (
        ("--start-from", starts, _earlier_winner),
        ("the portfolio", [*centres, *space.portfolio], portfolio_item),
    ):
        for number, item in enumerate(items, 1):
            try:
                initial_trial = make(candidates, item)
                candidates.check(initial_trial.recipe, max_params)
            except Unsuitable:
                continue
            except InputError as error:
                candidates.left_out.append(f"Left out recipe {number} of {source}: {error}")
                continue
            content = initial_trial.recipe.content()
            if all(content != earlier.recipe.content() for earlier in initial_trials):
                initial_trials.append(initial_trial)
    return _sparing_each_input(initial_trials)


def _sparing_each_input(initial_trials: list[InitialTrial]) -> list[InitialTrial]:
    """Where some take features and some learn from the signal, the first of each kind finishes.

    So a search can say what learning from the signal brings, and its ensemble has both.
    """
    firsts: dict[bool, int] = {}
    for number, initial_trial in enumerate(initial_trials):
        firsts.setdefault(initial_trial.recipe.view.kind == "features", number)
    spared = firsts.values() if len(firsts) > 1 else ()
    return [
        replace(each, is_spared=True) if number in spared else each
        for number, each in enumerate(initial_trials)
    ]


class Unsuitable(InputError):
    """A sample with a choice that the dataset cannot feed, as has been said already."""


def _earlier_winner(candidates: Candidates, stored: dict[str, Any]) -> InitialTrial:
    """It takes this study's channels and settings."""
    recipe = stored_recipe(candidates.storage, stored | {"channels": None}, "that search")
    settings = dict(candidates.settings)
    settings.pop("model", None)
    if channels := candidates.space.settings.get("channels"):
        settings.setdefault("channels", channels)
    recipe = candidates.for_dataset(recipe, settings)
    return InitialTrial(recipe, candidates.locate(recipe), "start")


def portfolio_item(candidates: Candidates, item: dict[str, Any]) -> InitialTrial:
    """The dimensions that it leaves out keep the model's own values."""
    model = {"model": item["model"]} if "model" in item else {}
    own = next((place for place in candidates.unsampled if model.items() <= place.items()), {})
    params: Params = {}
    unused = set(item)
    offered = []
    for dimension in candidates.space.dimensions:
        if not dimension.applies(own | params):
            continue
        offered.append(dimension.setting)
        key = dimension.name if dimension.name in item else dimension.setting
        unused.discard(key)
        if dimension.name in candidates.fixed:
            params[dimension.name] = dimension.extremes[0]
        elif key in item:
            label = label_of(item[key])
            if label in candidates.unsuitable.get(dimension.name, ()):
                raise Unsuitable(key)
            if not dimension.holds(label):
                raise InputError(f"{key}={item[key]} is not in the space.")
            params[dimension.name] = dimension.own(label)
    if unused:
        raise unknown("searched setting", min(map(str, unused)), offered)
    recipe = candidates.recipe(params)
    is_centre = not item and candidates.space.content.get("model") in candidates.centres
    return InitialTrial(
        recipe, candidates.locate(recipe) | params, "start" if is_centre else "portfolio"
    )


@dataclass(kw_only=True)
class SearchRequest(Request):
    options: SearchOptions
    candidates: Candidates
    initial_trials: list[InitialTrial]  # the first trials
    floor: Recipe | None
    searches: dict[str, Folds]  # validation folds by name; only a nested study has several
    test: Folds | None
    sampler: BaseSampler | None = None  # if it is none of ours, as is the next
    pruner: BasePruner | None = None
    made: float = field(default_factory=time.monotonic)

    @property
    def tuned_on(self) -> tuple[str, ...]:
        """The marks of those who chose the recipes that it starts from, and so sway each sample."""
        recipes = [*self.snapshot.starts, *self.snapshot.centres.values()]
        return tuple(sorted({mark for recipe in recipes for mark in recipe["tuned_on"]}))


def run_name_in(search: str, name: str) -> str:
    return f"{search}-{name}" if search else name
