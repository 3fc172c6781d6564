"""The checks that every network must pass, ours and yours. They need no test framework."""

import tempfile
from collections.abc import Callable, Mapping, Sequence
from fnmatch import fnmatch
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from somnobench_models.errors import InputError, UnsuitableData
from somnobench_models.losses import stage_loss
from somnobench_models.network import DirectLearner
from somnobench_models.preprocessing.views import compute_view
from somnobench_models.recipe import Recipe, published_recipe, variants_of
from somnobench_models.stager import Stager
from somnobench_models.stages import EPOCH_SECONDS, N_STAGES, UNSCORED

RATES = (100, 125, 200)
CHANNELS = ("EEG Fpz-Cz", "EEG Pz-Oz", "EOG horizontal")
_NIGHT = 7  # epochs: shorter than most windows, so that it is padded


class _Batch(NamedTuple):
    x: Tensor  # (windows, length, *signal.shape)
    mask: Tensor
    labels: Tensor


def check_network(
    network: str | Callable[..., torch.nn.Module],
    settings: Mapping[str, Any] | None = None,
    channels: Sequence[str] = CHANNELS,
) -> None:
    """Raises AssertionError, naming the variant and the rule, unless `network` keeps the contract.

    `network` is a class, a model's name or "module:Class". Each variant is checked at the small
    preset, if there is one, with `settings` applied.
    """
    name = network if isinstance(network, str) else f"{network.__module__}:{network.__qualname__}"
    full = published_recipe(name)
    if "small" in full.architecture.sizes:
        full = full.changed({"size": "small"})
    full = full.changed(settings or {})
    seen = []
    for variant in variants_of(name):
        recipe = full.changed({"variant": variant})
        # Variants that differ in sampling or loss alone have the same network.
        built = (recipe.config, recipe.view, recipe.scope)
        if built not in seen:
            seen.append(built)
            check_recipe(recipe, channels, f"{name} ({variant})")
    for check in (_toggles_matter, _encoder_is_shared):
        _run(check, full, channels, name)


def check_recipe(
    recipe: Recipe, channels: Sequence[str] = CHANNELS, title: str | None = None
) -> None:
    """The checks that concern a single recipe."""
    for check in (_shapes, _flat_input, _gradients, _independence, _save_and_load, _meta_device):
        _run(check, recipe, channels, title or recipe.model)


def _run(
    check: Callable[[Recipe, Sequence[str]], None],
    recipe: Recipe,
    channels: Sequence[str],
    title: str,
) -> None:
    try:
        with torch.random.fork_rng(devices=[]):
            check(recipe, channels)
    except InputError:
        raise
    except Exception as error:
        rule = " ".join(str(check.__doc__).split())
        raise AssertionError(f"{title} breaks the rule: {rule} {error}") from error


def _require(condition: object, message: str) -> None:
    if not condition:
        raise AssertionError(message)


def _signals(stager: Stager, epochs: int) -> np.ndarray:
    random = np.random.default_rng(0)
    shape = (epochs, len(stager.channels), round(EPOCH_SECONDS * stager.sfreq))
    noise = random.standard_normal(shape)
    amplitudes = random.uniform(5, 50, (epochs, 1, 1))
    return (noise * amplitudes).astype(np.float32)


def _view(stager: Stager, signals: np.ndarray) -> np.ndarray:
    if stager.any_channel:
        return next(iter(stager.any_channel.views_of(signals, stager.channels, stager.sfreq)))
    return compute_view(stager.recipe.view, signals, stager.sfreq, stager.channels)


def _batch(stager: Stager, signals: np.ndarray) -> _Batch:
    return _windows(stager, torch.tensor(_view(stager, signals)))


def _windows(stager: Stager, view: Tensor) -> _Batch:
    """Three windows, with their mask and labels. The last is padded where windows can be."""
    window = stager.network.window
    length = window.length or _NIGHT
    rows = torch.arange(length) + 2 * torch.arange(3).unsqueeze(1)
    mask = torch.ones(rows.shape, dtype=torch.bool)
    labels = rows % N_STAGES
    if window.target is None:
        mask[-1, (length + 1) // 2 :] = False
        labels = labels.where(mask, UNSCORED)
    else:
        labels = labels[:, window.target, None]
    return _Batch(view[rows % len(view)], mask, labels)


def _encode(stager: Stager, x: Tensor) -> Tensor:
    return stager.encode(x.flatten(0, 1)).unflatten(0, x.shape[:2])


def _loss(stager: Stager, batch: _Batch) -> Tensor:
    """The sum of the losses of all phases."""
    x, mask, labels = batch
    network = stager.train().network
    features = _encode(stager, x)
    weights = torch.ones(N_STAGES, device=x.device)
    losses = []
    for phase in stager.recipe.active_phases.values():
        if phase.contrastive:  # its head and its loss are the trainer's
            summary = network.summarize(features[:, 0])
            _require(summary.shape[:-1] == (len(x),), f"Got the summary {tuple(summary.shape)}.")
            losses.append(summary.square().mean())
        elif phase.scope == "encoder":
            scores = network.epoch_head(features[:, 0])
            losses.append(stage_loss(scores, labels[:, 0], weights, phase))
        else:
            scores = network(features, mask)
            shape = tuple(scores.shape)
            _require(shape == (*labels.shape, N_STAGES), f"Got the scores {shape}.")
            losses.append(network.loss(scores, labels, mask, weights, phase))
    return torch.stack(losses).sum()


def predict_noise(stager: Stager) -> np.ndarray:
    """The probabilities for a short night whose view is noise."""
    view = torch.randn(_NIGHT, *stager.signal.shape).numpy()
    return stager.label_night(stager.encode_night(view))[0]


def train_on_noise(stager: Stager) -> None:
    """Runs all of a training step that is the network's own."""
    _loss(stager, _windows(stager, torch.randn(_NIGHT, *stager.signal.shape)))
    list(stager.network.regularized())


def _gradients_by_name(module: torch.nn.Module) -> dict[str, Tensor]:
    parameters = module.named_parameters()
    return {name: parameter.grad for name, parameter in parameters if parameter.grad is not None}


def _build(recipe: Recipe, channels: Sequence[str], sfreq: float | None = None) -> Stager:
    """Built under one seed, at the first rate that it takes unless one is given."""
    rates = [sfreq] if sfreq else list(RATES)
    while True:
        torch.manual_seed(0)
        try:
            return Stager(recipe, channels, rates.pop(0))
        except UnsuitableData:
            if not rates:
                raise


def _warm(recipe: Recipe, channels: Sequence[str]) -> Stager:
    """A model whose statistics have seen data. Before that, its input may hardly matter to it."""
    stager = _build(recipe, channels)
    batch = _batch(stager, _signals(stager, _NIGHT))
    if isinstance(stager.network, DirectLearner):
        phase = next(iter(recipe.active_phases.values()))
        features = _encode(stager, batch.x).repeat_interleave(50, 0)
        labels = batch.labels[:, 0].repeat_interleave(50)
        stager.network.learn(features, labels, torch.ones(N_STAGES), phase, 0)
        return stager.eval()
    for module in stager.modules():
        if isinstance(module, torch.nn.modules.batchnorm._BatchNorm):
            module.momentum = 0.9
    with torch.no_grad():
        _loss(stager, batch)
    return stager.eval()


def _shapes(recipe: Recipe, channels: Sequence[str]) -> None:
    """At 100, 125 and 200 Hz, each epoch gets five probabilities and a stage, or UnsuitableData is
    raised."""
    _build(recipe, channels)
    # Resampled only if the network's own view says so, not by a preset.
    own_rate = recipe.changed({"view.sfreq": recipe.architecture.view.sfreq})
    for sfreq in RATES:
        try:
            stager = _build(own_rate, channels, sfreq)
        except UnsuitableData:
            continue
        for epochs in (1, 3) if sfreq == RATES[0] else (2,):
            probabilities, stages = stager.stage(_signals(stager, epochs))
            shapes = probabilities.shape, stages.shape
            expected = (epochs, N_STAGES), (epochs,)
            _require(shapes == expected, f"{epochs} epochs at {sfreq} Hz gave {shapes}.")
            sums = probabilities.sum(1)
            _require(np.allclose(sums, 1, atol=1e-4), f"At {sfreq} Hz they do not sum to 1.")


def _flat_input(recipe: Recipe, channels: Sequence[str]) -> None:
    """A flat signal gives finite probabilities, a finite loss and finite gradients."""
    stager = _build(recipe, channels)
    flat = np.zeros_like(_signals(stager, 2))
    probabilities, _ = stager.stage(flat)
    _require(np.isfinite(probabilities).all(), "The probabilities are not finite.")
    if isinstance(stager.network, DirectLearner):
        return
    loss = _loss(stager, _batch(stager, flat))
    _require(loss.isfinite(), f"The loss is {loss.item()}.")
    loss.backward()
    gradients = _gradients_by_name(stager)
    broken = [name for name, gradient in gradients.items() if not gradient.isfinite().all()]
    _require(not broken, f"Not finite: {', '.join(broken)}.")


def _should_learn(stager: Stager, name: str) -> bool:
    """Whether some phase of the recipe is to train the parameter of this name."""
    if any(fnmatch(name, pattern) for pattern in stager.network.without_gradient):
        return False
    if name.startswith("encoder."):
        return True
    scope = "encoder" if name.startswith("epoch_head.") else "network"
    phases = stager.recipe.active_phases.values()
    return any(phase.scope == scope and not phase.contrastive for phase in phases)


def _gradients(recipe: Recipe, channels: Sequence[str]) -> None:
    """Gradients reach each parameter that `without_gradient` does not name."""
    stager = _build(recipe, channels)
    if isinstance(stager.network, DirectLearner):
        return
    waiting = [
        name
        for name, parameter in stager.network.named_parameters()
        if parameter.requires_grad and _should_learn(stager, name)
    ]
    # A narrow ReLU layer can start dead by chance, so each parameter gets several starts.
    for seed in range(1, 6):
        _loss(stager, _batch(stager, _signals(stager, _NIGHT))).backward()
        gradients = _gradients_by_name(stager.network)
        reached = {name for name, gradient in gradients.items() if gradient.any()}
        waiting = [name for name in waiting if name not in reached]
        if not waiting:
            return
        torch.manual_seed(seed)
        stager = Stager(recipe, channels, stager.sfreq)
    raise AssertionError(f"None reached {', '.join(waiting)}.")


def _require_close(found: Tensor, expected: Tensor, message: str) -> None:
    tolerance = 1e-4 * max(1, expected.abs().max().item())
    _require((found - expected).abs().max() <= tolerance, message)


@torch.no_grad()
def _independence(recipe: Recipe, channels: Sequence[str]) -> None:
    """In evaluation, an epoch's output depends neither on its batch nor on padding."""
    stager = _warm(recipe, channels)
    network = stager.network
    x, mask, _ = _batch(stager, _signals(stager, _NIGHT))
    features = _encode(stager, x)
    real = int(mask[-1].sum())  # the epochs of the last window, before its padding
    scores = network(features, mask)[-1, :real]

    epoch_alone = stager.encode(x[-1, :1])[0]
    _require_close(epoch_alone, features[-1, 0], "The encoder's features change with the batch.")

    window_alone = network(features[-1:], mask[-1:])[0, :real]
    _require_close(window_alone, scores, "The scores change with the batch.")

    other_padding = features[:1, real:] * 3 + 1
    refilled = network(torch.cat([features[-1:, :real], other_padding], 1), mask[-1:])[0, :real]
    _require_close(refilled, scores, "The scores change with what the padding holds.")

    if network.window.length is None:
        unpadded = network(features[-1:, :real], mask[-1:, :real])[0]
        _require_close(unpadded, scores, "Padding changes the scores.")


def _save_and_load(recipe: Recipe, channels: Sequence[str]) -> None:
    """Saving and loading changes no prediction."""
    stager = _warm(recipe, channels)
    with tempfile.TemporaryDirectory() as folder:
        for name, content in stager.files().items():
            (Path(folder) / name).write_bytes(content)
        signals = _signals(stager, 3)
        found = Stager.load(Path(folder)).stage(signals)
    expected = stager.stage(signals)
    _require(all(map(np.array_equal, expected, found)), "Something is missing from the state_dict.")


def _meta_device(recipe: Recipe, channels: Sequence[str]) -> None:
    """No tensor is tied to the CPU: the network can be built on the meta device, and trained after
    a move to it."""
    with torch.device("meta"):
        _build(recipe, channels)
    stager = _build(recipe, channels)
    if not isinstance(stager.network, DirectLearner):
        batch = _batch(stager, _signals(stager, 1))
        moved = _Batch._make(tensor.to("meta") for tensor in batch)
        _loss(stager.to("meta"), moved).backward()


def _toggles_matter(recipe: Recipe, channels: Sequence[str]) -> None:
    """Each toggle changes the computation."""

    def outcome(candidate: Recipe) -> tuple[list[list[float]], int]:
        """A part that starts as the identity shows only in the gradients."""
        stager = _warm(candidate, channels)
        signals = _signals(stager, _NIGHT)
        if not isinstance(stager.network, DirectLearner):
            _loss(stager, _batch(stager, signals)).backward()
        probabilities, _ = stager.stage(signals)
        learning = sum(gradient.numel() for gradient in _gradients_by_name(stager).values())
        return probabilities.tolist(), learning

    toggles = {key: value for key, value in recipe.config.items() if isinstance(value, bool)}
    full = outcome(recipe)
    for key, value in toggles.items():
        try:
            changed = outcome(recipe.changed({f"config.{key}": not value}))
        except InputError:  # refusing the setting is a change too
            continue
        _require(changed != full, f"{key} changes nothing.")


def _other_values(recipe: Recipe, key: str) -> list[object]:
    """Values to try for a setting of the config. Its type may refuse some."""
    value = recipe.config[key]
    schema = recipe.architecture.Config.model_json_schema()["properties"][key]
    choices = schema.get("enum", [])
    if isinstance(value, bool):
        return [not value, *choices]
    if isinstance(value, int | float):
        return [2 * value, value + 0.1, *choices]
    return choices


def _encoder_is_shared(recipe: Recipe, channels: Sequence[str]) -> None:
    """Under one seed, the settings in `after_encoder` leave the encoder and the epoch head as they
    are."""

    def outcome(candidate: Recipe) -> list[Tensor]:
        stager = _build(candidate, channels)
        network = stager.network
        epochs = _batch(stager, _signals(stager, 2)).x[:, 0]
        torch.manual_seed(0)
        features = stager.train().encode(epochs)
        state = [
            value
            for name, value in network.state_dict().items()
            if name.startswith(("encoder.", "epoch_head."))
        ]
        scores = network.epoch_head(features) if network.epoch_head else network.summarize(features)
        return [*state, features, scores]

    for key in sorted(recipe.architecture.after_encoder):
        _require(key in recipe.config, f"{key} is not a setting.")
        expected = outcome(recipe)
        for other in _other_values(recipe, key):
            try:
                found = outcome(recipe.changed({f"config.{key}": other}))
            except InputError:
                continue
            same = len(found) == len(expected) and all(map(torch.equal, found, expected))
            _require(same, f"{key} changes them.")
