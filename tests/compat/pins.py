"""The fit keys and the defaults that must not change, as today's code gives them.

`python -m tests.compat.pins` adds the pins of new models, variants and settings to pins.yaml.
It never alters a pin that is there.
"""

from pathlib import Path

import yaml

from somnobench.records.migrations import first_release
from somnobench.training.spec import FitSpec
from somnobench_models import Phase, View
from somnobench_models.architectures import ARCHITECTURES
from somnobench_models.recipe import parse_recipe, published_recipe, variants_of

FILE = Path(__file__).with_name("pins.yaml")
HEADER = """\
# Written by pins.py. Only a pin under `named` may change, with a deliberate edit of that recipe:
# delete it, and run `python -m tests.compat.pins`.
"""
SOURCE = {"dataset": "lab", "fingerprint": "0123456789abcdef01234567", "channels": ["C3", "C4"]}
SPLIT = {"train": ["a", "b"], "inner": ["c"], "scored": ["d"]}
# All else that goes into a key, tried on a model with an encoder phase.
OPTIONS_MODEL = "deepsleepnet"
OPTIONS = {
    "seed": 3,
    "precision": "bfloat16",
    "metric": "kappa",
    "transfer": SOURCE | {"fingerprint": "76543210fedcba9876543210"},
    "audit": True,
    "final": True,
}


def spec_of(recipe, **options):
    return FitSpec.model_validate({"recipe": recipe, "source": SOURCE, "split": SPLIT, **options})


def keys_of(recipe, **options):
    """The fit's key, and those under which its leading encoder phases are shared.

    They are those of the first results version, so that correcting a model changes no pin.
    """
    spec = spec_of(recipe, version=1, **options)
    keys = {"fit": spec.key}
    for name, phase in spec.recipe.active_phases.items():
        if phase.scope != "encoder":
            break
        keys[name] = spec.phase_key(name)
    return keys


def named_keys(model):
    """The keys of each recipe that a user can ask for by name."""
    published = published_recipe(model)
    keys = {"published": keys_of(published)}
    for size in published.architecture.sizes:
        keys[f"size={size}"] = keys_of(published.changed({"size": size}))
    for variant in variants_of(model):
        keys[f"variant={variant}"] = keys_of(published.changed({"variant": variant}))
    return keys


def option_keys():
    recipe = parse_recipe(first_release()[OPTIONS_MODEL]["recipe"])
    return {name: keys_of(recipe, **{name: value}) for name, value in OPTIONS.items()}


def stored_recipes(model):
    """Recipes as studies store them, with their keys. These outlive any change of a preset."""
    published = published_recipe(model)
    recipes = {"published": published, "small": published.changed({"size": "small"})}
    return {
        size: {"keys": keys_of(recipe), "recipe": recipe.model_dump(mode="json")}
        for size, recipe in recipes.items()
    }


def defaults():
    """By the settings' owner: View, Phase, or a model."""
    classes = {"View": View, "Phase": Phase}
    for model in ARCHITECTURES:
        classes[model] = published_recipe(model).architecture.Config
    return {owner: settings().model_dump(mode="json") for owner, settings in classes.items()}


def pinned():
    return yaml.safe_load(FILE.read_text())


def add_missing_pins():
    pins = pinned() if FILE.exists() else {}
    today = {
        "defaults": defaults(),
        "named": {model: named_keys(model) for model in ARCHITECTURES},
        "options": {OPTIONS_MODEL: option_keys()},
        "stored": {model: stored_recipes(model) for model in ARCHITECTURES},
    }
    for section, owners in today.items():
        for owner, values in owners.items():
            kept = pins.setdefault(section, {}).setdefault(owner, {})
            for name, value in values.items():
                kept.setdefault(name, value)
    text = yaml.safe_dump(pins, sort_keys=False, default_flow_style=None, width=80)
    FILE.write_text(HEADER + text)


if __name__ == "__main__":
    add_missing_pins()
