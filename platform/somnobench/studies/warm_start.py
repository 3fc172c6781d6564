"""Fits a recipe to the weights that it starts from, and says what it can carry over from them."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from somnobench.data.dataset import Dataset, renamed
from somnobench.data.marks import Seen, has_foreign_key
from somnobench.data.signals.channels import identity
from somnobench.errors import InputError
from somnobench.options import RecipeChoices
from somnobench.records.study import Snapshot
from somnobench.storage import Storage
from somnobench.studies.own_code import check_parts, with_pretrained, with_stored_parts
from somnobench.studies.protocols import Folds, check_apart
from somnobench.studies.recipes import pick_channels, recipe_for_dataset
from somnobench.studies.snapshot import presets_in
from somnobench.training.lineage import refuse_seen
from somnobench.training.warm_start import (
    Start,
    fitting,
    frozen_among,
    load_start,
    modules_of,
    read_weights,
)
from somnobench_dashboards.caveats import PRETRAINED
from somnobench_dashboards.wording import listing, plural
from somnobench_models.errors import UnsuitableData
from somnobench_models.network import DirectLearner
from somnobench_models.preprocessing.any_channel import AnyChannel
from somnobench_models.recipe import PUBLISHED, Recipe, presets_of, source_named
from somnobench_models.settings import MISSING_COLUMN, View
from somnobench_models.stager import Stager

MOST_NAMED = 4


class OtherWeights(UnsuitableData):
    """The source holds no weights of the model. A search leaves that choice out."""


def check_freeze(freeze: object, has_weights: bool) -> None:
    """`freeze` is one value of that setting, or all that a space has."""
    values = freeze if isinstance(freeze, list | tuple) else [freeze]
    if not has_weights and any(value and value != "none" for value in values):
        raise InputError(
            "`freeze` keeps trained weights fixed. Name them with --set init=SOURCE, or let your "
            "network load them."
        )


def is_start_id(reference: str) -> bool:
    """Whether it names stored weights, rather than a model or a run that must be looked up."""
    return bool(re.fullmatch("[0-9a-f]{24}-[0-9a-f]{8}", reference))


def recipe_from_source(
    storage: Storage,
    recipe: Recipe,
    dataset: Dataset,
    options: RecipeChoices,
    snapshot: Snapshot | None,
    folder: Path = Path(),
    stored: dict[str, str] | None = None,
) -> Recipe:
    """As `recipe_for_dataset`, for one that may name its user's code, or have an `init`.

    The snapshot must know that. `folder` and `stored` are for `with_stored_parts`.
    """
    recipe = with_pretrained(_from_source(storage, recipe, dataset, options, snapshot), dataset)
    if recipe.freeze and not (recipe.init or recipe.pretrained):
        recipe = recipe.changed({"freeze": ()})
    recipe = with_stored_parts(storage, recipe, folder, stored)
    check_parts(storage, recipe, dataset)
    return recipe


def _from_source(
    storage: Storage,
    recipe: Recipe,
    dataset: Dataset,
    options: RecipeChoices,
    snapshot: Snapshot | None,
) -> Recipe:
    settings = dict(options.settings)
    reference = source_named(settings.get("init", recipe.init))
    if reference is None:
        adapted = recipe_for_dataset(recipe, dataset, options, snapshot)
        if not recipe.init:
            return adapted
        return adapted.changed({"freeze": settings.get("freeze"), "view.columns": ()})

    start = _start_for(storage, reference, recipe.model, snapshot)
    check_kind(start, dataset)
    if start.id != recipe.init:
        recipe = _built_like(start, recipe, settings.get("size"), snapshot)
    wanted = options.channels or settings.get("channels") or recipe.channels
    channels: Sequence[str] | None
    if start.recipe["view"].get("any_channel"):
        channels = options.channels  # it takes whichever the dataset has
    else:
        channels = match_channels(start.name, start.channels, dataset, wanted)
    options = options.changed(settings=settings | {"init": start.id}, channels=channels)
    recipe = recipe_for_dataset(recipe, dataset, options, snapshot)
    if dataset.features:
        return recipe.changed({"view.columns": _columns(start, dataset, recipe)})
    if recipe.view.sfreq is None and dataset.sfreq != start.rate:
        if start.rate % 1:
            raise InputError(
                f"{start.name} takes {start.rate:g} Hz, and only a whole rate can be resampled to "
                f"here. Add the data again with --sfreq {start.rate:g}."
            )
        return recipe.changed({"view.sfreq": round(start.rate)})
    return recipe


def _start_for(storage: Storage, reference: str, model: str, snapshot: Snapshot | None) -> Start:
    """Of an ensemble, the heaviest member of this model."""
    if is_start_id(reference):
        ids = [reference]
    else:
        assert snapshot is not None
        ids = snapshot.sources[reference].starts
    starts = [load_start(storage, each) for each in ids]
    for start in starts:
        if start.recipe["model"] == model:
            return start
    models = " and ".join(dict.fromkeys(start.recipe["model"] for start in starts))
    raise OtherWeights(
        f"{model} cannot start from {starts[0].name}, which holds weights of {models}. "
        "Name that model, or another source."
    )


def check_kind(start: Start, dataset: Dataset) -> None:
    if bool(start.features) == bool(dataset.features):
        return
    takes, holds = "signals", "tables of features"
    if start.features:
        takes, holds = holds, takes
    raise UnsuitableData(
        f"{start.name} takes {takes}, and {dataset.name!r} holds {holds}. "
        f"Give a dataset of {takes}, or another source."
    )


def network_settings(start: Start, recipe: Recipe) -> dict[str, Any]:
    """The source's `config` and `view`, by full key. Settings that came later are idle."""
    config = recipe.architecture.Config.model_construct().model_dump(mode="json")
    view = View(**start.recipe["view"]).model_dump(mode="json", exclude={"columns"})
    settings = {f"config.{key}": value for key, value in (config | start.recipe["config"]).items()}
    return settings | {f"view.{key}": value for key, value in view.items()}


def _built_like(
    start: Start, recipe: Recipe, size: str | None, snapshot: Snapshot | None
) -> Recipe:
    """Takes the source's size, network and view, wherever the recipe has only the model's own."""
    presets = presets_in(snapshot, recipe.model) or presets_of(recipe.model, recipe.code)
    their_size = start.recipe["size"]
    is_as_published = recipe.size == PUBLISHED and recipe.config == presets.recipe.config
    if size is None:
        size = their_size if is_as_published and their_size in presets.sizes else recipe.size
    elif size != their_size:
        return recipe
    recipe = recipe.changed({"size": size}, presets)
    own = recipe.settings()
    usual = presets.recipe.changed({"size": size}, presets).settings()
    theirs = network_settings(start, recipe)
    unchosen = [key for key in theirs if key in own and own[key] == usual[key]]
    return recipe.changed({key: theirs[key] for key in unchosen})


def match_channels(
    source: str, theirs: Sequence[str], dataset: Dataset, wanted: Sequence[str] | None
) -> tuple[str, ...]:
    """The dataset's channel for each of `theirs`.

    Of those that are `wanted`, each that the source knows keeps its place, and the others fill the
    places that are left, in their order. Another number of them stays as it is.
    """
    try:
        picked = pick_channels(dataset, wanted or theirs)
    except InputError as error:
        raise InputError(f"{source} takes {', '.join(theirs)}. {error}") from error
    if len(picked) != len(theirs):
        return picked
    places = [identity(name) for name in theirs]
    by_place = {identity(name): name for name in picked}
    if len(by_place) < len(picked) or len(set(places)) < len(places):
        return picked  # some are spelt alike, so only the order tells them apart
    others = iter(name for name in picked if identity(name) not in places)
    return tuple(by_place.get(place) or next(others) for place in places)


def features_taken(start: Start, channels: Sequence[str]) -> list[str | None]:
    """The columns that the weights take, named after `channels`. None was always missing."""
    features = renamed(start.features, start.channels, channels)
    columns = start.recipe["view"].get("columns") or range(len(features))
    return [None if column == MISSING_COLUMN else features[column] for column in columns]


def _columns(start: Start, dataset: Dataset, recipe: Recipe) -> tuple[int, ...]:
    """Where the dataset has each column that the weights take; nothing if it has just those."""
    channels = recipe.channels or ()
    if recipe.view.any_channel:
        _check_same_features(start, dataset, recipe)
        return ()
    if len(channels) != len(start.channels):
        return ()
    places = {name: place for place, name in enumerate(dataset.features_of(channels))}
    taken = features_taken(start, channels)
    lacking = [name for name in taken if name and name not in places]
    if 2 * len(lacking) > len(taken):
        raise UnsuitableData(
            f"{dataset.name!r} lacks {len(lacking)} of the {len(taken)} features that "
            f"{start.name} takes, such as {lacking[0]!r}. Add the tables with those columns."
        )
    columns = tuple(places.get(name or "", MISSING_COLUMN) for name in taken)
    return () if columns == tuple(places.values()) else columns


def _check_same_features(start: Start, dataset: Dataset, recipe: Recipe) -> None:
    """A model of any channel takes each one's measures in the order of its table."""
    theirs = AnyChannel(recipe.view, start.features).measures
    ours = AnyChannel(recipe.view, dataset.features_of(recipe.channels or ())).measures
    for kind, measures in theirs.items():
        if ours.get(kind, measures) != measures:
            raise UnsuitableData(
                f"{start.name} takes of each {kind} channel {', '.join(measures)}, in that order. "
                f"Add the tables of {dataset.name!r} with just those columns."
            )


@dataclass(frozen=True)
class Inherited:
    whole: bool = True  # whether every weight comes from the source
    notes: tuple[str, ...] = ()


def outline(dataset: Dataset, recipe: Recipe) -> Stager:
    """The model without its weights."""
    channels = recipe.channels or ()
    with torch.device("meta"):
        return Stager(recipe, channels, dataset.sfreq, dataset.features_of(channels))


@lru_cache(maxsize=16)
def _shapes(storage: Storage, start_id: str) -> dict[str, Tensor]:
    weights = read_weights(storage, load_start(storage, start_id))
    return {name: value.to("meta") for name, value in weights.items()}


def inherited(storage: Storage, dataset: Dataset, recipe: Recipe) -> Inherited:
    """Raises where the source gives the recipe nothing, or `freeze` names no part of it."""
    if recipe.init is None:
        if recipe.freeze:
            frozen_among(outline(dataset, recipe), ())
        return Inherited(notes=(PRETRAINED,) if recipe.pretrained else ())
    start = load_start(storage, recipe.init)
    stager = outline(dataset, recipe)
    parameters = dict(stager.network.named_parameters())
    frozen_among(stager, parameters)
    weights = _shapes(storage, recipe.init)
    carried = fitting(stager, weights)
    notes = [*_on_inputs(start, dataset, recipe), *_on_lineage(storage, start)]
    changed = _changed_view(start, recipe)
    if isinstance(stager.network, DirectLearner):
        _check_trees(start, stager, changed, same_input="mean" in carried)
        return Inherited(notes=tuple(notes))
    if changed:
        notes.append(f"{start.name} was trained with another {listing(changed, MOST_NAMED)}.")

    sizes = {f"network.{name}": value.numel() for name, value in parameters.items()}
    fresh = [name for name in sizes if name not in carried]
    if fresh and all(value.ndim < 2 for name, value in carried.items() if name in sizes):
        raise UnsuitableData(
            f"No layer of {start.name} fits {recipe.model} with these settings and channels. "
            "Leave out the settings that change its size."
        )
    if fresh:
        count = sum(sizes[name] for name in fresh)
        notes.append(
            f"Not carried over from {start.name}: {count:,} of {sum(sizes.values()):,} weights, "
            f"in {listing(modules_of(fresh), MOST_NAMED)}. They start at random and are trained."
        )
    own = stager.state_dict()
    if unused := modules_of([name for name in weights if name not in own]):
        notes.append(f"Weights of {start.name} in {listing(unused, MOST_NAMED)} are left behind.")
    return Inherited(whole=not fresh, notes=tuple(notes))


def _changed_view(start: Start, recipe: Recipe) -> list[str]:
    own = recipe.settings()
    theirs = network_settings(start, recipe)
    del theirs["view.sfreq"]  # which `_on_inputs` speaks of
    return [key for key in theirs if key.startswith("view.") and own[key] != theirs[key]]


def _check_trees(start: Start, stager: Stager, changed: list[str], same_input: bool) -> None:
    """Trees know their columns by number, so none may move."""
    recipe = stager.recipe
    architecture = recipe.architecture
    theirs = architecture(architecture.Config(**start.recipe["config"]), stager.signal)  # type: ignore[call-arg]
    if changed or not same_input or theirs.window != stager.network.window:
        cause = f"with another {changed[0]}" if changed else "on other inputs"
        raise UnsuitableData(
            f"The trees of {start.name} were grown {cause}, and cannot be carried over. "
            f"Give {plural(len(start.channels), 'channel')}, and leave their input as it was."
        )


def _on_inputs(start: Start, dataset: Dataset, recipe: Recipe) -> Iterator[str]:
    channels = recipe.channels or ()
    if recipe.view.any_channel:
        pass
    elif len(channels) != len(start.channels):
        yield f"{start.name} takes {', '.join(start.channels)}, and gets {', '.join(channels)}."
    else:
        for theirs, ours in zip(start.channels, channels, strict=True):
            if identity(theirs) != identity(ours):
                yield f"{ours} takes the place of {theirs}."
    if not dataset.features:
        yield from _on_rates(start, dataset.sfreq, recipe.view.sfreq or dataset.sfreq)
    elif recipe.view.columns:
        yield from _on_columns(start, dataset.features_of(channels), channels)


def _on_rates(start: Start, recorded: float, rate: float) -> Iterator[str]:
    if rate != start.rate:
        yield f"{start.name} was trained at {start.rate:g} Hz, and gets {rate:g} Hz."
    elif rate != recorded:
        yield f"Signals are resampled from {recorded:g} to the {rate:g} Hz of {start.name}."


def _on_columns(start: Start, features: Sequence[str], channels: Sequence[str]) -> Iterator[str]:
    taken = features_taken(start, channels)
    if lacking := [name for name in taken if name and name not in features]:
        yield f"{start.name} gets missing values for {listing(lacking, MOST_NAMED)}."
    if further := [name for name in features if name not in taken]:
        yield f"{start.name} has no use for {listing(further, MOST_NAMED)}."


def _on_lineage(storage: Storage, start: Start) -> Iterator[str]:
    for generation in start.lineage:
        if not generation.people:
            yield (
                f"Warning: {generation.name} does not record its subjects, and its dataset "
                f"{generation.dataset!r} is not here. Make sure that none of them is scored."
            )
        elif has_foreign_key(storage, generation.marks):
            yield (
                f"{generation.name} comes from another workspace. The nights that it has seen are "
                "recognised here, but not the ids of its subjects."
            )


def check_unseen(
    storage: Storage, recipes: Sequence[Recipe], tests: Sequence[Folds], chooses: bool = True
) -> list[str]:
    """Refuses to score subjects who are trained on, or whom the first weights have seen.

    If the study `chooses` a winner, the latter may not validate either. Otherwise that is noted.
    """
    dataset, other = tests[0].dataset, tests[0].other
    scored = {name for folds in tests for name in folds.scored}
    inner = {name for folds in tests for split in folds.splits for name in split.inner}
    if other:
        check_apart(storage, dataset, other)
    notes = []
    for init in dict.fromkeys(recipe.init for recipe in recipes if recipe.init):
        start = load_start(storage, init)
        refuse_seen(start.lineage, other or dataset, scored, storage)
        if chooses:
            remedy = "Use a dataset without them, or give --validation-subjects 0 for no winner"
            refuse_seen(start.lineage, dataset, inner, storage, "choose a winner on", remedy)
            continue
        marks = {mark for generation in start.lineage for mark in generation.marks}
        if seen := inner.intersection(Seen(marks, storage).among(dataset)):
            notes.append(
                f"Warning: {start.name} has seen {len(seen)} of the validation subjects. That "
                "flatters its validation scores, though not its test scores."
            )
    return notes
