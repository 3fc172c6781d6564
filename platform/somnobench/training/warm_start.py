"""Trained weights that a fit starts from: their stored copy, loading them, and freezing parts."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import safetensors.torch
import torch
from pydantic import BaseModel
from torch import Tensor, nn

from somnobench.errors import DamagedFile, InputError, unknown
from somnobench.storage import Storage, digest, parse_record
from somnobench.training.device import to_device
from somnobench.training.lineage import Generation
from somnobench.training.nights import Nights
from somnobench.training.sampling import draw_spans, make_batch, split_batches
from somnobench.training.trainer import is_trained
from somnobench_models.blocks.crf import CRF
from somnobench_models.network import DirectLearner, Window
from somnobench_models.precision import without_tf32
from somnobench_models.recipe import Recipe
from somnobench_models.settings import Phase
from somnobench_models.stager import Stager
from somnobench_models.stages import N_STAGES

FORMAT = 1


ALL = "all"
WEIGHTS = "weights"  # all but the statistics of normalisation
NORMALISATION = "normalisation"  # the input's mean and deviation, and those of batch norm
BODY = "body"  # the weights outside the head
HEAD = "head"


RENEWAL_EPOCHS = 4000  # from which the statistics of batch norm are estimated
FAR_SHIFT = 2  # of an input's mean, in the source's deviations
FAR_GAIN = 3  # the ratio of its deviations


class Start(BaseModel):
    """One model's weights, with what they were built for and where they came from."""

    weights: str  # the digest of their file
    recipe: dict[str, Any]
    channels: tuple[str, ...]
    sfreq: float  # 0 for tables
    features: tuple[str, ...] = ()
    lineage: tuple[Generation, ...]  # oldest first; the last made these weights

    @property
    def id(self) -> str:
        """What a recipe's `init` holds. Only the part before the dash goes into keys."""
        return f"{self.weights}-{digest(self.model_dump(mode='json'))[:8]}"

    @property
    def name(self) -> str:
        return self.lineage[-1].name

    @property
    def rate(self) -> float:
        """At which the network takes signals."""
        return self.recipe["view"]["sfreq"] or self.sfreq


def _record_file(start_id: str) -> str:
    return f"starts/{start_id}.json"


def _weights_file(start: Start) -> str:
    return f"starts/{start.weights}.safetensors"


def save_start(storage: Storage, start: Start, weights: bytes) -> None:
    storage.write(_weights_file(start), weights)
    storage.write_record(_record_file(start.id), start.model_dump(mode="json"), FORMAT)


def find_start(storage: Storage, init: str) -> Start | None:
    """Any stored copy of these weights. A registered model's `init` ends before the dash."""
    weights = init.partition("-")[0]
    files = (name for name in storage.names("starts") if name.startswith(f"{weights}-"))
    file = next(files, None)
    return load_start(storage, file.removesuffix(".json")) if file else None


def load_start(storage: Storage, start_id: str) -> Start:
    file = _record_file(start_id)
    try:
        return parse_record(Start, storage.read_record(file, FORMAT), storage.describe(file))
    except FileNotFoundError as error:
        raise InputError(
            f"The weights that this recipe starts from are not at {storage.describe(file)}. "
            "Name their model with --set init=SOURCE, and give a new --name."
        ) from error


def read_weights(storage: Storage, start: Start) -> dict[str, Tensor]:
    try:
        data = storage.read(_weights_file(start))
    except FileNotFoundError:
        data = b""
    if digest(data) != start.weights:
        raise DamagedFile(
            f"{storage.describe(_weights_file(start))}, the copy of {start.name}, is missing or "
            f"damaged. A --dry-run from {start.name} under a new --name copies it again."
        )
    return safetensors.torch.load(data)


def batch_norms(module: nn.Module) -> dict[str, nn.modules.batchnorm._BatchNorm]:
    kind = nn.modules.batchnorm._BatchNorm
    return {name: each for name, each in module.named_modules() if isinstance(each, kind)}


def has_normalisation(stager: Stager) -> bool:
    return stager.recipe.view.standardize or bool(batch_norms(stager))


def keeps_normalisation(parts: Collection[str]) -> bool:
    return ALL in parts or NORMALISATION in parts


def freezes_every_weight(parts: Collection[str]) -> bool:
    return ALL in parts or WEIGHTS in parts


def _gives_stages(module: nn.Module) -> bool:
    layers = (
        each for each in module.modules() if isinstance(each, nn.Linear | nn.Conv1d | nn.Conv2d)
    )
    return any(layer.weight.shape[0] == N_STAGES for layer in layers)


def parts_of(stager: Stager) -> tuple[str, nn.Module]:
    """The module whose children users name, and what its names begin with in the network."""
    name = stager.network.wrapped_module
    return name and f"{name}.", stager.network.get_submodule(name)


def head_of(stager: Stager) -> list[str]:
    """The network's modules that turn its last features into stages."""
    if stager.recipe.scope == "encoder":
        return ["epoch_head"]
    prefix, root = parts_of(stager)
    children = dict(root.named_children())
    children.pop("epoch_head", None)
    outputs = [name for name, child in children.items() if _gives_stages(child)]
    head = [HEAD] if HEAD in children else outputs[-1:]
    head += [name for name, child in children.items() if isinstance(child, CRF)]
    return [prefix + name for name in head]


def lies_in(name: str, modules: Collection[str]) -> bool:
    return any(name == module or name.startswith(f"{module}.") for module in modules)


def frozen_among(stager: Stager, names: Collection[str]) -> set[str]:
    """Those of the network's parameters or modules that the recipe's `freeze` covers."""
    prefix, root = parts_of(stager)
    modules = [name for name, _ in root.named_modules() if name]
    head = head_of(stager)
    frozen: set[str] = set()
    for part in stager.recipe.freeze:
        if part in (ALL, WEIGHTS):
            frozen.update(names)
        elif part == BODY:
            frozen.update(name for name in names if not lies_in(name, head))
        elif part == HEAD or part in modules:
            within = head if part == HEAD else [prefix + part]
            frozen.update(name for name in names if lies_in(name, within))
        elif part != NORMALISATION:
            outermost = [name for name in modules if "." not in name]
            known = dict.fromkeys([ALL, WEIGHTS, NORMALISATION, BODY, HEAD, *outermost])
            raise unknown(f"part of {stager.recipe.model}", part, known)
    return frozen


def fitting(stager: Stager, weights: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Those of `weights` that the model has a place for, of the same name and shape."""
    own = stager.state_dict()
    grows = isinstance(stager.network, DirectLearner)  # so its state has no fixed shape
    return {
        name: value
        for name, value in weights.items()
        if name in own and (own[name].shape == value.shape or (grows and value.ndim == 1))
    }


def modules_of(names: Sequence[str]) -> list[str]:
    """The network's outermost modules in which these tensors of a stager lie."""
    inside = [name.removeprefix("network.") for name in names if name.startswith("network.")]
    return list(dict.fromkeys(name.partition(".")[0] for name in inside))


def warm_start(storage: Storage, start: Start, stager: Stager, train: Nights, seed: int) -> None:
    """`stager` comes with the input scaling of `train`. What does not fit it stays as it is."""
    keeps = keeps_normalisation(stager.recipe.freeze)
    carried = fitting(stager, read_weights(storage, start))
    if not keeps and "mean" in carried:
        carried |= _input_scaling(stager, carried["mean"], carried["deviation"])
    stager.load_state_dict(carried, strict=False)
    if not keeps:
        _renew_batch_norms(stager, train, seed)
    freeze(stager, carried)


def _input_scaling(stager: Stager, mean: Tensor, deviation: Tensor) -> dict[str, Tensor]:
    """The stager's own, or the source's `mean` and `deviation` where training can do the rest.

    A few subjects give noisy statistics, so a fit that trains renews only inputs that are far off.
    """
    own_mean, own_deviation = stager.mean.cpu(), stager.deviation.cpu()
    if freezes_every_weight(stager.recipe.freeze):
        return {"mean": own_mean, "deviation": own_deviation}
    shift = (own_mean - mean).abs() / deviation
    gain = torch.maximum(own_deviation / deviation, deviation / own_deviation)
    is_far = (shift > FAR_SHIFT) | (gain > FAR_GAIN)
    return {
        "mean": torch.where(is_far, own_mean, mean),
        "deviation": torch.where(is_far, own_deviation, deviation),
    }


def loaded_weights(
    recipe: Recipe, channels: Sequence[str], sfreq: float, features: Sequence[str]
) -> dict[str, Tensor]:
    """The tensors that a user's own code loads: those of each layer that no seed changes.

    Layers that merely begin at a constant or the identity, or at a few numbers such as the edges of
    filters, are not among them.
    """
    states = []
    for seed in (1, 2):
        with torch.random.fork_rng([]):
            torch.manual_seed(seed)
            stager = Stager(recipe, channels, sfreq, features)
            if torch.initial_seed() != seed:  # it seeds itself, so that all of it would count
                return {}
        states.append(stager.state_dict())
    first, second = states
    same = {name: value for name, value in first.items() if torch.equal(value, second[name])}
    varied = [name for name, _ in stager.named_parameters() if name in same and _varies(same[name])]
    if not any(same[name].squeeze().ndim > 1 for name in varied):
        return {}
    layers = {name.rpartition(".")[0] for name in varied}
    return {name: value for name, value in same.items() if name.rpartition(".")[0] in layers}


def _varies(values: Tensor) -> bool:
    return len(values.flatten()[:1000].unique()) > 2


def freeze(stager: Stager, carried: Collection[str]) -> None:
    """Weights that were not carried over are random, and so are trained wherever they lie."""
    parameters = dict(stager.network.named_parameters())
    for name in frozen_among(stager, parameters):
        if f"network.{name}" in carried:
            parameters[name].requires_grad_(False)
    norms = batch_norms(stager.network)
    fixed = norms if keeps_normalisation(stager.recipe.freeze) else frozen_among(stager, norms)
    for name in fixed:
        if f"network.{name}.running_mean" in carried:
            norms[name].register_forward_pre_hook(_use_stored_statistics)


def _use_stored_statistics(norm: nn.Module, _inputs: object) -> None:
    norm.eval()


@torch.no_grad()
@without_tf32()
def _renew_batch_norms(stager: Stager, train: Nights, seed: int) -> None:
    """Averages their statistics over batches like those of training, but without dropout."""
    norms = [norm for norm in batch_norms(stager).values() if norm.track_running_stats]
    if not norms:
        return
    phase = list(stager.recipe.active_phases.values())[-1]
    window = Window() if phase.scope == "encoder" else replace(stager.window, state=0)
    spans = draw_spans(train, window, phase, np.random.default_rng(seed))
    length = window.length or max(night.stop - night.start for night in train.nights)
    spans = spans[: max(2, RENEWAL_EPOCHS // length)]

    stager.eval()
    size = stager.network.windows_in(phase.batch)
    momenta = [norm.momentum for norm in norms]
    for count, spans_of_batch in enumerate(split_batches(spans, max(2, size)), 1):
        for norm in norms:
            norm.train()
            norm.momentum = 1 / count  # a plain mean, in which the old statistics have no part
        batch = make_batch(train, window, spans_of_batch)
        x = to_device(train.inputs[batch.rows], stager.mean.device)
        features = stager.encode(x.flatten(0, 1))
        if phase.scope == "encoder":
            stager.network.epoch_head(features)
        else:
            mask = to_device(batch.mask, stager.mean.device)
            stager.network(features.unflatten(0, x.shape[:2]), mask)
    for norm, momentum in zip(norms, momenta, strict=True):
        norm.momentum = momentum


def as_frozen(stager: Stager, phase: Phase) -> Phase | None:
    """The phase as `freeze` leaves it, or None if that leaves it nothing to train."""
    parts = stager.recipe.freeze
    if not parts:
        return phase
    if isinstance(stager.network, DirectLearner):
        return None if freezes_every_weight(parts) else phase
    free = [name for name, value in stager.network.named_parameters() if value.requires_grad]
    if not any(is_trained(name, phase) for name in free):
        return None
    encoder_is_fixed = not any(name.startswith("encoder.") for name in free)
    has_weights = any(True for _ in stager.network.encoder.parameters())
    if phase.scope == "network" and has_weights and encoder_is_fixed:
        return phase.model_copy(update={"encoder_lr": 0})  # so each night is encoded only once
    return phase
