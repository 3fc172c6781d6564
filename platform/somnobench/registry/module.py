"""`load_module`: a registered model's network, as a plain `nn.Module`."""

import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from somnobench.errors import InputError
from somnobench.registry.integrity import checked_card
from somnobench.registry.versions import fetch_model
from somnobench.training.user_code import activate, restore
from somnobench.workspace import WorkspaceLike, open_workspace
from somnobench_models.checksums import STAGER_FOLDER
from somnobench_models.ensemble_stager import member_folder
from somnobench_models.network import DirectLearner
from somnobench_models.plain import Plain
from somnobench_models.preprocessing.views import compute_view
from somnobench_models.recipe import Recipe
from somnobench_models.settings import View
from somnobench_models.stager import Stager
from somnobench_models.user_code import running


@dataclass(frozen=True)
class LoadedModule:
    module: nn.Module  # in evaluation mode; it gives the logits of W, N1, N2, N3 and REM
    input_shape: tuple[int | None, ...]  # None stands for the batch, and for a whole night's epochs
    channels: tuple[str, ...]  # that `prepare` takes, in order; of a model of tables, its columns
    sfreq: float  # at which `prepare` takes them
    view: View  # what `prepare` does to them
    # A night (epochs, channels, samples) in microvolts > each epoch as the module takes it.
    prepare: Callable[[np.ndarray], Tensor] = field(repr=False)


class _Windows(nn.Module):
    """(batch, epochs, *view) > (batch, epochs, 5), or (batch, 1, 5) for a window's one target."""

    def __init__(self, stager: Stager) -> None:
        super().__init__()
        self.network = stager.network
        self.code = stager.recipe.code
        self.is_encoder_alone = stager.recipe.scope == "encoder"

    def forward(self, x: Tensor) -> Tensor:
        with running(self.code):
            features = self.network.encoder(x.flatten(0, 1))
            if self.is_encoder_alone:
                return self.network.epoch_head(features).unflatten(0, x.shape[:2])
            mask = torch.ones(x.shape[:2], dtype=torch.bool, device=x.device)
            return self.network(features.unflatten(0, x.shape[:2]), mask)


def _prepare(stager: Stager, inputs: tuple[str, ...], night: np.ndarray) -> Tensor:
    night = np.asarray(night, np.float32)
    if night.ndim != (2 if stager.features else 3) or night.shape[1] != len(inputs):
        raise InputError(f"Expected each epoch with {', '.join(inputs)}, got {night.shape}.")
    if stager.any_channel:
        view = next(stager.any_channel.views_of(night, inputs, stager.sfreq))
    else:
        view = compute_view(stager.recipe.view, night, stager.sfreq, inputs)
    return (torch.tensor(view) - stager.mean) / stager.deviation


def load_module(
    model: str, *, member: int | None = None, workspace: WorkspaceLike = None
) -> LoadedModule:
    """The trained network of models:/NAME@ALIAS, and what its input must be.

    A plain module comes back as itself. Of an ensemble, `member` counts from 1. Unlike `predict`,
    the module neither leaves out epochs without a signal, nor decodes a whole night.
    """
    home = open_workspace(workspace)
    with tempfile.TemporaryDirectory() as scratch:
        folder = fetch_model(home, model, Path(scratch))
        card = checked_card(home.storage, folder, model)
        recipes = [recipe for recipe, _ in card.recipes_and_channels]
        member = 1 if member is None and len(recipes) == 1 else member
        if member not in range(1, len(recipes) + 1):
            names = ", ".join(f"{at} ({each['model']})" for at, each in enumerate(recipes, 1))
            raise InputError(f"{model} has the members {names}. Choose one with member=NUMBER.")
        assert member
        recipe = Recipe(**recipes[member - 1])
        restore(home.storage, recipe, folder)
        activate(home.storage, recipe.code)
        root = folder / STAGER_FOLDER
        with torch.random.fork_rng([]):
            stager = Stager.load(member_folder(root, member - 1) if card.members else root)

    network = stager.network
    if isinstance(network, DirectLearner):
        raise InputError(f"{recipe.model} is boosted trees, and has no nn.Module. Use `predict`.")
    is_plain = isinstance(network, Plain)
    epochs = () if is_plain and not network.takes_sequences else (stager.window.length,)
    inputs = stager.features or stager.channels
    inputs = tuple(stager.readings(inputs)[0])
    return LoadedModule(
        module=network.module if is_plain else _Windows(stager).eval(),
        input_shape=(None, *epochs, *stager.signal.shape),
        channels=inputs,
        sfreq=stager.sfreq,
        view=recipe.view,
        prepare=partial(_prepare, stager, inputs),
    )
