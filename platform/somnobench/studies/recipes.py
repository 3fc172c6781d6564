"""From what a user names as MODEL to a recipe that suits the data."""

import inspect
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd
import torch
import yaml
from pydantic import ValidationError

from somnobench.data.dataset import Dataset
from somnobench.data.signals.channels import identity
from somnobench.errors import InputError, unknown
from somnobench.options import RecipeChoices
from somnobench.records.run import Run, best_trial, load_runs, require_model
from somnobench.records.searched import traced_recipe
from somnobench.records.study import Snapshot, load_study, study_names
from somnobench.storage import Storage, from_newer_release, replacing
from somnobench.studies.own_code import with_stored_parts
from somnobench.studies.snapshot import for_its_passes, presets_in
from somnobench.textfiles import read_yaml
from somnobench.tracking.runs import find_run
from somnobench.training.capture import capture
from somnobench.training.tracing import Use
from somnobench.training.user_code import activate
from somnobench.workspace import Workspace
from somnobench_models.architectures import BUILT_IN
from somnobench_models.errors import UnsuitableData
from somnobench_models.preprocessing.any_channel import AnyChannel
from somnobench_models.recipe import (
    Recipe,
    canonical,
    is_users,
    parse_recipe,
    published_recipe,
    variants_of,
)
from somnobench_models.settings import View
from somnobench_models.stager import Stager

_MOST_NAMED = 12
_REMEDY = "Train on whichever channels each cohort has, with --set view.any_channel=EEG"


YAML_SUFFIXES = (".yaml", ".yml")


_CHANNELS = ("C3-A2", "C4-A1", "F3-A2", "F4-A1", "O1-A2", "O2-A1", "ROC-A1", "LOC-A2", "EMG chin")
_RATE = 100


def default_channels(dataset: Dataset, view: View) -> tuple[str, ...]:
    """Those that a recipe takes if none is named."""
    if view.any_channel:
        return dataset.channels
    if not dataset.shared_channels:
        raise UnsuitableData(f"The cohorts of {dataset.name!r} share no channel. {_REMEDY}.")
    return dataset.shared_channels


def check_everyone_has(dataset: Dataset, channels: Sequence[str]) -> None:
    for cohort, montage in dataset.montages.items():
        if lacking := [name for name in channels if name not in montage]:
            shared = ", ".join(dataset.shared_channels)
            choice = f"; or choose among those that all have: {shared}" if shared else ""
            raise InputError(
                f"The cohort {cohort!r} of {dataset.name!r} has no channel {lacking[0]!r}. "
                f"{_REMEDY}{choice}."
            )


def drawn_channels(dataset: Dataset, channels: Sequence[str], taker: AnyChannel) -> tuple[str, ...]:
    """Those of `channels` that `taker` can use, once it is known that each cohort has enough."""
    usable = taker.usable(dataset.inputs_of(channels))
    for cohort, montage in dataset.montages.items():
        offered = ", ".join([name for name in montage if name in channels][:_MOST_NAMED])
        owner = f"{cohort!r}, taken with {offered or 'no channel'},"
        taker.readings([name for name in usable if name in montage], owner)
    return tuple(usable)


def usable_channels(dataset: Dataset, channels: Sequence[str], view: View) -> tuple[str, ...]:
    """`channels`, or those of them that a recipe with this view draws from."""
    if not view.any_channel:
        check_everyone_has(dataset, channels)
        return tuple(channels)
    features = dataset.features_of(channels) or dataset.features
    return drawn_channels(dataset, channels, AnyChannel(view, features))


def is_enough(dataset: Dataset, channels: Sequence[str] | None, view: View) -> bool:
    """Whether the dataset has all of `channels`, and they fill the inputs in each cohort."""
    if not channels or not set(channels) <= set(dataset.channels):
        return False
    try:
        usable_channels(dataset, channels, view)
    except InputError:
        return False
    return True


def is_recipe(reference: str) -> bool:
    """Whether `reference` is a recipe file or a run, rather than an architecture."""
    if reference.lower().endswith(YAML_SUFFIXES):
        return True
    if is_users(reference):
        return False
    return "/" in reference or bool(re.fullmatch("[0-9a-f]{6,32}", reference))


def as_run(storage: Storage, reference: str) -> str:
    """A study stands for its best trial, or else its winner. Any other reference stays as it is."""
    if canonical(reference) in BUILT_IN or reference not in study_names(storage):
        return reference
    study = load_study(storage, reference)
    if study.definition.protocol == "nested":
        raise InputError(
            f"{reference} is a nested search: each fold found its own recipe. "
            f"Name a run, such as {reference}/outer1-trial-0, or run a holdout search."
        )
    best = best_trial(load_runs(storage, reference), study.definition.max_params)
    chosen = best.id if best else study.winner
    if chosen is None:
        raise InputError(f"The study {reference!r} has no winner. Name one of its runs.")
    return f"{reference}/{chosen}"


def use_on(dataset: Dataset, settings: Mapping[str, Any], channels: Sequence[str] | None) -> Use:
    """How a study with these settings and `--channels` builds a user's network."""
    wanted = channels or settings.get("channels") or dataset.shared_channels
    picked = dataset.channels
    with suppress(InputError, TypeError):  # `recipe_for_dataset` reports them
        picked = pick_channels(dataset, wanted)
    own = {key: value for key, value in settings.items() if key not in ("model", "init", "freeze")}
    features = dataset.features_of(picked)
    return Use(settings=own, channels=picked, sfreq=dataset.sfreq, features=features)


def architecture_recipe(
    storage: Storage,
    model: str,
    folder: Path = Path(),
    snapshot: Snapshot | None = None,
    uses: Iterable[Use] = (),
) -> Recipe:
    """The published recipe of our model, or of a user's "file.py:Class" or "module:Class".

    A user's network is stored with all that it needs for these `uses`.
    """
    if model.startswith("stages:"):
        raise InputError(f"{model} holds no model to train. Only `bench` ranks such hypnograms.")
    if model.endswith(".py"):
        raise InputError(f"Name the network's class or function too: {model}:NAME.")
    if presets := presets_in(snapshot, model):
        return presets.recipe
    source = str(folder / model) if ".py:" in model else model
    return published_recipe(*capture(storage, source, list(uses)))


def stored_recipe(storage: Storage, recipe: Mapping[str, Any], run: str) -> Recipe:
    """The recipe that was stored with `run`. This also loads the source of a user's network."""
    activate(storage, recipe["code"])
    try:
        return parse_recipe(recipe)
    except InputError as error:
        if not isinstance(error.__cause__, ValidationError):
            raise
        raise from_newer_release(f"The recipe of {run}", error.__cause__) from error


def run_recipe(storage: Storage, run: Run) -> Recipe:
    require_model(run, "used as a recipe")
    if run.members:
        names = ", ".join(f"{run.study}/{member.run}" for member in run.members)
        raise InputError(f"{run.name} is an ensemble, not one recipe. Name one of: {names}.")
    if run.recipe is None:
        raise InputError(
            f"{run.name} is a nested search: each fold found its own recipe. "
            "Run a holdout search for one."
        )
    return stored_recipe(storage, traced_recipe(storage, run), run.name)


def find_recipe(
    workspace: Workspace, reference: str, snapshot: Snapshot | None = None, use: Use | None = None
) -> Recipe:
    if not is_recipe(reference):
        return architecture_recipe(
            workspace.storage, reference, snapshot=snapshot, uses=[use or Use()]
        )
    if reference.lower().endswith(YAML_SUFFIXES):
        return read_recipe(workspace.storage, Path(reference), snapshot, use)
    return run_recipe(workspace.storage, find_run(workspace, reference).run)


def read_recipe(
    storage: Storage, path: Path, snapshot: Snapshot | None = None, use: Use | None = None
) -> Recipe:
    """What the file leaves out comes from the model's published recipe."""
    written = read_yaml(path)
    try:
        if strangers := written.keys() - Recipe.model_fields.keys():
            raise unknown("key", min(map(str, strangers)), Recipe.model_fields)
        model = written.pop("model", None)
        if not isinstance(model, str):
            raise InputError("It names no model. Add a line such as 'model: ctcnet'.")
        code = written.pop("code", None)
        activate(storage, code)
        if code:
            base = published_recipe(model, code)
        else:
            uses = [_with_written(use or Use(), written)]
            base = architecture_recipe(storage, model, path.parent, snapshot, uses)
        sized = base.changed({"size": written.get("size", base.size)}, presets_in(snapshot, model))
        # A file that we wrote names every setting of its day. Later ones must stay idle in it.
        is_ours = {"format", "tuned_on"} <= written.keys()
        defaults = sized.without_later_settings() if is_ours else sized.model_dump()
        return with_stored_parts(storage, parse_recipe(_merged(defaults, written)), path.parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _with_written(use: Use, written: Mapping[str, Any]) -> Use:
    """With those settings of a recipe file that shape the network."""
    settings = {"size": written["size"]} if "size" in written else {}
    for part in ("view", "config"):
        if isinstance(written.get(part), dict):
            settings.update({f"{part}.{key}": value for key, value in written[part].items()})
    return use.model_copy(update={"settings": settings | use.settings})


def _merged(base: Any, changes: Any) -> Any:
    if not (isinstance(base, dict) and isinstance(changes, dict)):
        return changes
    return base | {key: _merged(base.get(key), value) for key, value in changes.items()}


def write_recipe(recipe: Recipe, run: str, path: Path) -> Path:
    head = f"# {run}. What is left out is the model's default; the run keeps every value.\n"
    text = yaml.safe_dump(recipe.brief(), sort_keys=False, default_flow_style=None, width=100)
    with replacing(path) as scratch:
        scratch.write_text(head + text, "utf-8")
    return path


def pick_channels(
    dataset: Dataset, wanted: Sequence[str] | None, flag: str = "--channels"
) -> tuple[str, ...]:
    """The dataset's own names for `wanted`, which may be aliases."""
    by_key = {identity(name): name for name in dataset.channels}
    picked = []
    for name in wanted or dataset.channels:
        found = name if name in dataset.channels else by_key.get(identity(name))
        if found is None:
            raise InputError(
                f"The dataset {dataset.name!r} has no channel {name!r}. "
                f"It has: {', '.join(dataset.channels)}. Choose among them with {flag}."
            )
        if found in picked:
            raise InputError(f"The channel {found!r} is named twice. Name it once.")
        picked.append(found)
    return tuple(picked)


def recipe_for_dataset(
    recipe: Recipe, dataset: Dataset, options: RecipeChoices, snapshot: Snapshot | None = None
) -> Recipe:
    """The recipe under a study's `--set`, `--passes` and `--channels`, with its channels named."""
    if recipe.view.any_channel and not is_enough(dataset, recipe.channels, recipe.view):
        recipe = recipe.changed({"channels": None})  # it was made for another montage
    recipe = for_its_passes(recipe, options, snapshot)
    recipe = recipe.changed(options.settings, presets_in(snapshot, recipe.model))
    recipe = recipe.capped(options.passes)
    wanted = options.channels or recipe.channels or default_channels(dataset, recipe.view)
    channels = usable_channels(dataset, pick_channels(dataset, wanted), recipe.view)
    if recipe.view.drops_reference:
        (last,) = pick_channels(dataset, [str(recipe.view.reference)], "view.reference")
        check_everyone_has(dataset, [last])
        channels = (*(name for name in channels if name != last), last)
    return recipe.changed({"channels": channels})


def parameters_on(dataset: Dataset, recipe: Recipe) -> int:
    """`count_parameters` for a recipe that was adapted to `dataset`."""
    channels = recipe.channels or ()
    return count_parameters(recipe, channels, dataset.sfreq, dataset.features_of(channels))


def count_parameters(
    recipe: Recipe, channels: Sequence[str], sfreq: float, features: Sequence[str] = ()
) -> int:
    """Builds the network without weights, and so also finds out whether it takes this input."""
    try:
        with torch.device("meta"):
            return Stager(recipe, channels, sfreq, features).count_parameters()
    except UnsuitableData as error:
        if features:
            raise
        raise UnsuitableData(
            f"{recipe.model} cannot run on {', '.join(channels)} at {sfreq:g} Hz. {error}"
        ) from error
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"Cannot build {recipe.model} with these settings: {type(error).__name__}: {error}"
        ) from error


def models() -> pd.DataFrame:
    """Parameters are counted at 100 Hz, for the fewest channels that each model takes."""
    return pd.DataFrame([_row(name) for name in BUILT_IN])


def _row(name: str) -> dict[str, object]:
    recipe = published_recipe(name)
    small = recipe.changed({"size": "small"})
    architecture = recipe.architecture
    channels = recipe.view.any_channel or _CHANNELS[: architecture.min_channels]
    docstring = architecture.__doc__ or ""
    return {
        "name": name,
        "parameters": count_parameters(recipe, channels, _RATE),
        "small_parameters": count_parameters(small, channels, _RATE),
        "input": architecture.needs,
        "variants": list(variants_of(name)),
        "toggles": [key for key, value in recipe.config.items() if isinstance(value, bool)],
        "description": docstring.split("\n")[0],
        "settings": recipe.settings(),
        "small_settings": small.settings(),
        "changes": variants_of(name),
        "help": inspect.cleandoc(architecture.Config.__doc__ or ""),
    }
