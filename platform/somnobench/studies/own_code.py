"""What a recipe takes from its user's code, besides the network: parts of training, and weights."""

from functools import lru_cache
from pathlib import Path

import torch

from somnobench.data.dataset import Dataset
from somnobench.errors import InputError
from somnobench.storage import Storage, digest
from somnobench.training.augment import own_augmentation
from somnobench.training.capture import capture
from somnobench.training.nights import epoch_shape
from somnobench.training.trainer import optimizer_for, rate_factor
from somnobench.training.user_code import activate
from somnobench.training.warm_start import loaded_weights
from somnobench_models.losses import stage_loss
from somnobench_models.recipe import Recipe
from somnobench_models.settings import Phase
from somnobench_models.stager import pack
from somnobench_models.stages import N_STAGES
from somnobench_models.user_code import may_load

_EPOCHS = 7
_CONTRACTS = {
    "loss": "take logits (epochs, 5) and labels (epochs), and give their mean loss",
    "optimizer": "take groups of parameters and `lr`, and step without a closure",
    "schedule": "take the share of the training that is done, and give the factor of `lr`",
    "augment": "take a batch of epochs, and give one of the same shape",
}


def with_stored_parts(
    storage: Storage, recipe: Recipe, folder: Path = Path(), stored: dict[str, str] | None = None
) -> Recipe:
    """With the stored copy of each loss, optimiser, schedule or augmentation that it names.

    Files lie in `folder`, or else in the current one. `stored` remembers those that were copied.
    """
    stored = {} if stored is None else stored
    changes = {}
    for name, phase in recipe.phases.items():
        for setting, reference in phase.own_code.items():
            if _is_stored(reference):
                continue
            if reference not in stored:
                is_there = (folder / reference.rpartition(":")[0]).is_file()
                source = str(folder / reference) if is_there else reference
                stored[reference] = "@".join(capture(storage, source))
            changes[f"phases.{name}.{setting}"] = stored[reference]
    return recipe.changed(changes) if changes else recipe


def _is_stored(reference: str) -> bool:
    return "@" in reference.rpartition(":")[2]


def check_parts(storage: Storage, recipe: Recipe, dataset: Dataset) -> None:
    """Tries each on a few made-up epochs, so that a mistake costs no fit."""
    inputs = dataset.inputs_of(recipe.channels or ())
    for phase in recipe.active_phases.values():
        for setting, reference in phase.own_code.items():
            activate(storage, reference.partition("@")[2])
            shape = epoch_shape(dataset, recipe.view, inputs, dataset.sfreq)
            try:
                with torch.random.fork_rng([]):
                    _try(setting, phase, shape)
            except InputError:
                raise
            except Exception as error:
                raise InputError(
                    f"{setting}={reference.partition('@')[0]} must {_CONTRACTS[setting]}. "
                    f"{type(error).__name__}: {error}"
                ) from error


def _try(setting: str, phase: Phase, shape: tuple[int, ...]) -> None:
    logits = torch.randn(_EPOCHS, N_STAGES, requires_grad=True)
    if setting == "loss":
        stage_loss(logits, torch.arange(_EPOCHS) % N_STAGES, torch.ones(N_STAGES), phase).backward()
    elif setting == "optimizer":
        logits.sum().backward()
        optimizer_for([{"params": [logits], "weight_decay": phase.weight_decay}], phase).step()
    elif setting == "schedule":
        rate_factor(phase, 0.5)
    else:
        epochs = torch.randn(_EPOCHS, *shape)
        changed = own_augmentation(epochs, phase.augment)
        if changed.shape != epochs.shape:
            raise ValueError(f"it turned {tuple(epochs.shape)} into {tuple(changed.shape)}.")


def with_pretrained(recipe: Recipe, dataset: Dataset) -> Recipe:
    """With the digest of the weights that its network loads by itself, if any."""
    if not may_load(recipe.code):
        return recipe
    channels = recipe.channels or ()
    network = recipe.model_copy(update={"pretrained": None, "freeze": (), "tuned_on": ()})
    found = _digest(network.model_dump_json(), dataset.sfreq, dataset.features_of(channels))
    return recipe.model_copy(update={"pretrained": found})


@lru_cache(maxsize=256)
def _digest(text: str, sfreq: float, features: tuple[str, ...]) -> str | None:
    recipe = Recipe.model_validate_json(text)
    try:
        weights = loaded_weights(recipe, recipe.channels or (), sfreq, features)
    except Exception:  # whoever builds it next says what is wrong
        return None
    return digest(pack(weights)) if weights else None
