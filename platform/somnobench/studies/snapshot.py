"""The recipes, sizes and variants of the shipped models, as a study's snapshot has them."""

from collections.abc import Iterable, Mapping
from typing import Any

from somnobench.options import RecipeChoices
from somnobench.records.study import Snapshot
from somnobench.storage import digest
from somnobench_models.recipe import (
    PUBLISHED,
    Presets,
    Recipe,
    canonical,
    is_users,
    parse_recipe,
    presets_of,
)

SMALL = "small"
SHORT = "short"  # the size of a model whose published rate needs all of its published passes


def presets_in(snapshot: Snapshot | None, model: str) -> Presets | None:
    """A shipped model's recipe, sizes and variants, as the study knows them.

    Those that the snapshot lacks are today's, and it keeps them from now on. A user's network has
    none here, since its source is stored.
    """
    if is_users(model):
        return None
    model = canonical(model)
    if snapshot is None:
        return presets_of(model)
    kept = snapshot.presets
    if model not in kept:
        kept[model] = presets_of(model).model_dump(mode="json")
    stored = kept[model]
    recipe = parse_recipe(stored["recipe"])
    return Presets(recipe=recipe, sizes=stored["sizes"], variants=stored["variants"])


def with_its_size(
    recipe: Recipe, settings: Mapping[str, Any], snapshot: Snapshot | None
) -> Mapping[str, Any]:
    """`settings` without a `size` that some models have, and this one lacks."""
    presets = presets_in(snapshot, recipe.model) or presets_of(recipe.model, recipe.code)
    if settings.get("size") not in (SMALL, SHORT) or settings["size"] in presets.sizes:
        return settings
    return {key: value for key, value in settings.items() if key != "size"}


def for_its_passes(recipe: Recipe, options: RecipeChoices, snapshot: Snapshot | None) -> Recipe:
    """Where a study cuts such a model's training short, the recipe takes the size `short`.

    A size or a rate that the user has chosen stays.
    """
    presets = presets_in(snapshot, recipe.model)
    settings = options.settings
    if not presets or SHORT not in presets.sizes or recipe.size != PUBLISHED:
        return recipe
    if settings.keys() & {"size", "lr", "phases.main.lr"}:
        return recipe
    asked = recipe.changed(settings, presets).capped(options.passes).phases["main"]
    is_cut = asked.passes < recipe.phases["main"].passes
    if is_cut and asked.lr == presets.recipe.phases["main"].lr:
        return recipe.changed({"size": SHORT}, presets)
    return recipe


def changed_since(snapshot: Snapshot, models: Iterable[str]) -> list[str]:
    """Those of `models` that ship with another recipe or other sizes than the snapshot has."""
    changed = []
    for model in sorted(snapshot.presets.keys() & set(models)):
        then = presets_in(snapshot, model)
        now = presets_of(model)
        if then and (then.recipe != now.recipe or digest(then.sizes) != digest(now.sizes)):
            changed.append(model)
    return changed
