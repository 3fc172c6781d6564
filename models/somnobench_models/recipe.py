"""A recipe: plain data that fully describes one model."""

from collections.abc import Collection, Mapping
from functools import cache
from typing import Any, Literal, Self

from pydantic import NonNegativeInt, ValidationError, field_validator, model_validator

from somnobench_models.architectures import find_architecture
from somnobench_models.errors import InputError, explain, unknown
from somnobench_models.network import Network
from somnobench_models.settings import Phase, Settings, View
from somnobench_models.user_code import running
from somnobench_models.versions import (
    KEYED_CONFIGS,
    KEYED_SETTINGS,
    results_version,
    todays_edition,
)

PUBLISHED = "published"
CONTRASTIVE = "contrastive"  # a phase that any recipe gains once a setting names it
Changes = dict[str, Any]  # values by the key of their setting


class Recipe(Settings):
    format: Literal[1] = 1
    model: str
    code: str | None = None  # the digest of the copy of a user's network
    channels: tuple[str, ...] | None = None  # None takes all that the dataset has
    view: View
    config: dict[str, Any]
    phases: dict[str, Phase]
    # The trained weights to start from: as a user names them, and in a study their stored copy.
    init: str | None = None
    freeze: tuple[str, ...] = ()  # the parts of those weights that stay fixed
    pretrained: str | None = None  # the digest of the weights that a user's own code loads
    # Where the recipe came from. None of these changes what is trained.
    size: str = PUBLISHED
    tuned_on: tuple[str, ...] = ()  # the marks of the subjects on whom a search chose it
    edition: NonNegativeInt = 0  # how often the model's shipped recipe had been corrected by then

    @field_validator("init", mode="before")
    @classmethod
    def _source(cls, value: object) -> str | None:
        return source_named(value)

    @field_validator("freeze", mode="before")
    @classmethod
    def _parts(cls, value: object) -> object:
        """Takes a list, or names with commas. Their order means nothing."""
        if isinstance(value, str) or value is None:
            value = (value or "").split(",")
        if not isinstance(value, list | tuple):
            return value
        return sorted({str(part).strip() for part in value} - {"", "none"})

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.active_phases:
            raise ValueError("at least one phase must be enabled")
        if list(self.active_phases.values())[-1].contrastive:
            raise ValueError("a contrastive phase trains no classifier, so another must follow it")
        augments = any(phase.augments for phase in self.active_phases.values())
        if augments and self.view.kind != "raw":
            raise ValueError(
                f"augmentation needs the raw view, and this model takes {self.view.kind!r}"
            )
        return self

    @property
    def architecture(self) -> type[Network]:
        return find_architecture(self.model, self.code)

    @property
    def codes(self) -> list[str]:
        """The digests of all copies of a user's code that it needs."""
        named = [name for phase in self.phases.values() for name in phase.own_code.values()]
        digests = [self.code, *(name.partition("@")[2] for name in named)]
        return list(dict.fromkeys(filter(None, digests)))

    @property
    def results_version(self) -> int:
        """That of the fits which today's code trains from it."""
        return results_version(self.model, self.edition)

    @property
    def active_phases(self) -> dict[str, Phase]:
        return {name: phase for name, phase in self.phases.items() if phase.enabled}

    @property
    def scope(self) -> str:
        """What predicts: the whole network, or the encoder if the last phase trained only that."""
        return list(self.active_phases.values())[-1].scope

    def content(self) -> dict[str, Any]:
        """All that decides what is trained, and so what keys are made of.

        A setting that is not among `keyed_settings` counts only away from its default,
        so that adding one changes no key. Phases are a list, because their order matters.
        """
        keyed = keyed_settings(self.model)
        data = self.model_dump(mode="json", exclude={"size", "tuned_on", "edition"})
        content = _without_idle(data, Recipe, keyed["recipe"])
        content["view"] = _without_idle(data["view"], View, keyed["view"])
        content["phases"] = [
            [name, _without_idle(data["phases"][name], Phase, keyed["phase"])]
            for name in self.active_phases
        ]
        if self.init:  # the digest of the weights, without that of their lineage
            content["init"] = self.init.partition("-")[0]
        if self.pretrained and not self.architecture.wrapped_module:
            del content["pretrained"]  # the stored keys of a `Network` have its files alone
        if not is_users(self.model):  # a user's own settings come with the digest of their source
            config = self.architecture.Config
            content["config"] = _without_idle(data["config"], config, keyed["config"])
        return content

    def without_later_settings(self) -> dict[str, Any]:
        """As plain data, with `keyed_settings` alone."""
        keyed = keyed_settings(self.model)
        data = self.model_dump(exclude={"edition"})
        data["view"] = self.view.model_dump(include=keyed["view"])
        for name, phase in self.phases.items():
            data["phases"][name] = phase.model_dump(include=keyed["phase"])
        if not is_users(self.model):
            data["config"] = {key: self.config[key] for key in keyed["config"]}
        return data

    def brief(self) -> dict[str, Any]:
        """As a recipe file has it: only what differs from the model's own recipe at this size.

        All of it, where that could not say the same: for other phases, or an earlier edition.
        """
        data = self.model_dump(mode="json")
        usual = published_recipe(self.model, self.code)
        if self.size != usual.size and self.size not in usual.architecture.sizes:
            return data
        usual = usual.changed({"size": self.size})
        if list(usual.phases) != list(self.phases) or usual.edition != self.edition:
            return data
        named = {"model": self.model, "code": self.code, "size": self.size}
        kept = {key: value for key, value in named.items() if value not in (None, PUBLISHED)}
        return kept | _differing(data, usual.model_dump(mode="json"))

    def settings(self) -> dict[str, Any]:
        """Every setting under its full key, such as "config.width" or "phases.main.lr"."""
        data = self.model_dump(mode="json")
        groups = {"view": data["view"], "config": data["config"]}
        for name, phase in data["phases"].items():
            groups[f"phases.{name}"] = phase
        flat = {key: data[key] for key in ("channels", "init", "freeze")}
        for prefix, group in groups.items():
            for key, value in group.items():
                flat[f"{prefix}.{key}"] = value
        return flat

    def resolve(self, key: str) -> list[str]:
        """The full keys that `key` stands for: itself, a field of the config, or of every phase."""
        known = self.settings()
        if key in known:
            return [key]
        if f"config.{key}" in known:
            return [f"config.{key}"]
        if key in Phase.model_fields:
            return [f"phases.{name}.{key}" for name in self.phases]
        of_view = [f"view.{name}" for name in View.model_fields]
        names = ["size", "variant", "init", "freeze", *self.config, *of_view, *Phase.model_fields]
        if "." in key:
            names += known
        raise unknown(f"{self.model} setting", key, names)

    def changed(self, settings: Mapping[str, Any], presets: "Presets | None" = None) -> "Recipe":
        """A copy with `settings` applied: `size`, then `variant`, then the others in their order.

        Sizes and variants mean what they do in `presets`, by default today's.
        """
        others = dict(settings)
        size = str(others.pop("size", self.size))
        variant = others.pop("variant", None)
        layers = []
        if size != self.size or variant is not None:
            presets = presets or presets_of(self.model, self.code)
            if size != self.size:
                if size not in presets.sizes:
                    raise unknown(f"{self.model} size", size, [self.size, *presets.sizes])
                layers.append(presets.sizes[size])
            if variant is not None:
                variants = presets.ablation()
                if str(variant) not in variants:
                    raise unknown(f"{self.model} variant", str(variant), variants)
                layers.append(variants[str(variant)])

        data = self.model_dump()
        data["size"] = size
        for layer in layers:
            self._apply(layer, data)
        names_contrastive = any(str(key).startswith(f"phases.{CONTRASTIVE}.") for key in others)
        if names_contrastive and CONTRASTIVE not in self.phases:
            # After the presets, whose batches and rates are meant for the model's own phases.
            added = _contrastive_phase(others.get("view.kind", data["view"]["kind"]))
            data["phases"] = {CONTRASTIVE: added.model_dump(), **data["phases"]}
            extended = self.model_copy(update={"phases": {CONTRASTIVE: added, **self.phases}})
            extended._apply(others, data)
        else:
            self._apply(others, data)
        return parse_recipe(data)

    def _apply(self, changes: Changes, data: dict[str, Any]) -> None:
        for key, value in changes.items():
            for full_key in self.resolve(str(key)):
                _put(data, full_key, value)

    def capped(self, passes: int | None) -> "Recipe":
        """A copy in which no phase has more than `passes`."""
        if passes is None:
            return self
        caps = {
            f"phases.{name}.passes": min(phase.passes, passes)
            for name, phase in self.phases.items()
        }
        return self.changed(caps)

    def toggles_off(self) -> dict[str, Changes]:
        """The full model, and the settings that take out each toggle or other part in turn."""
        variants: dict[str, Changes] = {"full": {}}
        for key, value in self.config.items():
            if value is True:
                variants[f"no-{key}"] = {key: False}
        with running(self.code):
            return variants | self.architecture.simpler(self.config, self.view)


class Presets(Settings):
    """What a release ships for one model. A study keeps a copy, so that no upgrade changes it."""

    recipe: Recipe
    sizes: dict[str, Changes]
    variants: dict[str, Changes]  # the published ablation, if there is one

    def ablation(self) -> dict[str, Changes]:
        """The published ablation, or where there is none, each toggle off in turn."""
        return self.variants or self.recipe.toggles_off()


def _contrastive_phase(view_kind: str) -> Phase:
    distort = 0.5 if view_kind == "raw" else 0
    return Phase(scope="encoder", contrastive=True, schedule="one-cycle", lr=3e-3, distort=distort)


def source_named(value: object) -> str | None:
    """What a value of `init` names, if anything."""
    return None if value in (None, False, "", "none") else str(value)


def is_users(model: str) -> bool:
    return ":" in model


@cache
def keyed_settings(model: str) -> dict[str, set[str]]:
    """The names of the settings that always count in a key, for each part of a recipe."""
    parts = KEYED_SETTINGS | {"config": KEYED_CONFIGS.get(model, "")}
    return {part: set(names.split()) for part, names in parts.items()}


@cache
def _defaults(kind: type[Settings]) -> dict[str, Any]:
    return kind.model_construct().model_dump(mode="json")


def _without_idle(
    values: dict[str, Any], kind: type[Settings], always: Collection[str]
) -> dict[str, Any]:
    defaults = _defaults(kind)
    return {
        key: value
        for key, value in values.items()
        if key in always or key not in defaults or value != defaults[key]
    }


def _differing(values: dict[str, Any], usual: dict[str, Any]) -> dict[str, Any]:
    return {
        key: _differing(value, usual[key]) if _have_same_keys(value, usual.get(key)) else value
        for key, value in values.items()
        if value != usual.get(key)
    }


def _have_same_keys(one: object, other: object) -> bool:
    return isinstance(one, dict) and isinstance(other, dict) and one.keys() == other.keys()


def _put(data: dict[str, Any], full_key: str, value: Any) -> None:
    *path, last = full_key.split(".")
    for part in path:
        data = data[part]
    data[last] = value


def parse_recipe(data: Mapping[str, Any]) -> Recipe:
    """Checks plain data against its architecture, and fills in the defaults."""
    try:
        recipe = Recipe(**data)
        with running(recipe.code):
            config = recipe.architecture.Config(**recipe.config)
    except ValidationError as error:
        model = data.get("model", "a recipe")
        raise InputError(f"Bad settings for {model}: {explain(error)}.") from error
    return recipe.model_copy(update={"config": config.model_dump(mode="json")})


def canonical(model: str) -> str:
    return model if is_users(model) else model.lower()  # papers write CTCNet and BiTS-SleepNet


def published_recipe(model: str, code: str | None = None) -> Recipe:
    model = canonical(model)
    architecture = find_architecture(model, code)
    data = {
        "model": model,
        "code": code,
        "view": architecture.view,
        "config": architecture.default_config,
        "phases": architecture.phases,
        "edition": todays_edition(model),
    }
    return parse_recipe(data)


def presets_of(model: str, code: str | None = None) -> Presets:
    recipe = published_recipe(model, code)
    architecture = recipe.architecture
    return Presets(recipe=recipe, sizes=architecture.sizes, variants=architecture.variants)


def variants_of(model: str) -> dict[str, Changes]:
    return presets_of(model).ablation()
