"""`show`: what a run's network is made of, and how its recipe departs from the model's own."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd
import torch
from torch import Tensor, nn

from somnobench.data.dataset import load_dataset
from somnobench.errors import InputError, unknown
from somnobench.records.run import Run
from somnobench.records.study import study_names
from somnobench.studies.recipes import as_run, is_recipe, run_recipe
from somnobench.studies.snapshot import presets_in
from somnobench.tracking.runs import find_run
from somnobench.training.warm_start import parts_of
from somnobench.workspace import WorkspaceLike, open_workspace
from somnobench_models.recipe import Recipe, presets_of
from somnobench_models.stager import Stager
from somnobench_models.user_code import running

_WHOLE_NIGHT = 4  # the epochs that stand for one


@dataclass(frozen=True)
class Shown:
    run: str  # STUDY/RUN
    model: str
    size: str
    parameters: int
    channels: list[str]
    input: list[int]  # the shape of one epoch of its view
    context: int | None  # the epochs that it sees at once; None is the whole night
    slots: dict[str, Any]  # of `nas`, its choices; of another model, its toggles
    layers: pd.DataFrame  # name, kind, shape (of what it gives for one epoch), parameters
    settings: dict[str, Any]  # those that differ from `defaults`
    defaults: dict[str, Any]  # the model's own values of those, at this size


def slots_of(recipe: Recipe) -> dict[str, Any]:
    config = recipe.config
    toggles = [key for key, value in config.items() if isinstance(value, bool)]
    slots = recipe.architecture.slots_in(config) or toggles
    return {slot: config[slot] for slot in slots}


def outline(recipe: Recipe) -> str:
    """The architecture in a few words."""
    sizes = {key: recipe.config[key] for key in ("width", "context") if key in recipe.config}
    return ", ".join([recipe.model, *map(_in_words, (slots_of(recipe) | sizes).items())])


def _in_words(setting: tuple[str, Any]) -> str:
    key, value = setting
    return f"{key}={str(value).lower() if isinstance(value, bool) else value}"


def _parts(module: nn.Module, prefix: str = "") -> Iterator[tuple[str, nn.Module]]:
    """A network's own modules, with the encoder and lists opened by one level."""
    for name, part in module.named_children():
        is_list = isinstance(part, nn.ModuleList | nn.ModuleDict)
        if is_list or (name == "encoder" and not prefix and type(part) is nn.Sequential):
            yield from _parts(part, f"{prefix}{name}.")
        elif not isinstance(part, nn.Identity):
            yield prefix + name, part


def _layers(stager: Stager) -> pd.DataFrame:
    """In the order in which they run. Those that only train or decode come last, with no shape."""
    parts = dict(_parts(parts_of(stager)[1]))
    epochs = stager.window.length or _WHOLE_NIGHT
    shapes: dict[str, list[int]] = {}

    def note(name: str, module: nn.Module, inputs: object, output: object) -> None:
        if isinstance(output, Tensor):
            shape = list(output.shape[1:])
            is_window = len(output) == 1 and shape[:1] == [epochs] and len(shape) > 1
            shapes.setdefault(name, shape[1:] if is_window else shape)

    for name, part in parts.items():
        part.register_forward_hook(partial(note, name))
    with torch.no_grad(), running(stager.recipe.code):
        features = stager.eval().encode(torch.zeros(epochs, *stager.signal.shape))
        stager.network(features.unsqueeze(0), torch.ones(1, epochs, dtype=torch.bool))
    rows = [
        (name, type(parts[name]).__name__.lstrip("_"), shapes.get(name), _count(parts[name]))
        for name in {**shapes, **parts}
    ]
    return pd.DataFrame(rows, columns=["name", "kind", "shape", "parameters"])


def _count(module: nn.Module) -> int:
    return sum(parameter.numel() for parameter in module.parameters())


def _parameters(run: Run, stager: Stager) -> int:
    """Those of trees are known only once they are trained."""
    return round(run.cost.get("parameters", stager.count_parameters()))


def show(target: str, *, workspace: WorkspaceLike = None) -> Shown:
    """Of a run, or of a study: a search's best single trial, or else its winner."""
    home = open_workspace(workspace)
    storage = home.storage
    reference = as_run(storage, target)
    if not is_recipe(reference):
        hint = unknown("study", target, study_names(storage))
        raise InputError(f"{hint} `show` takes a study or a run.")
    _, _, study, run = find_run(home, reference)
    recipe = run_recipe(storage, run)
    dataset = load_dataset(storage, study.dataset)
    channels = recipe.channels or dataset.channels
    with torch.random.fork_rng([]):
        stager = Stager(recipe, channels, dataset.sfreq, dataset.features_of(channels))

    presets = presets_in(study.snapshot, recipe.model) or presets_of(recipe.model, recipe.code)
    own = presets.recipe.changed({"size": recipe.size}, presets).settings()
    changed = {key: value for key, value in recipe.settings().items() if value != own.get(key)}
    changed.pop("channels", None)
    return Shown(
        run=run.name,
        model=run.model,
        size=recipe.size,
        parameters=_parameters(run, stager),
        channels=list(channels),
        input=list(stager.signal.shape),
        context=stager.window.length,
        slots=slots_of(recipe),
        layers=_layers(stager),
        settings=changed,
        defaults={key: own.get(key) for key in changed},
    )
