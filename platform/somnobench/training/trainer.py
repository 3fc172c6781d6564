"""The one trainer: it runs a pass of any phase of any model."""

import math
import tempfile
from collections import defaultdict
from contextlib import ExitStack, nullcontext
from dataclasses import replace
from pathlib import Path
from random import seed as seed_python
from typing import Any

import numpy as np
import torch
from torch import Tensor

from somnobench.training import watchdog
from somnobench.training.augment import augment, own_augmentation
from somnobench.training.contrastive import Contrast, contrastive_loss
from somnobench.training.device import autocast, gatherer, one_ahead, to_device
from somnobench.training.nights import Night, Nights, Readings
from somnobench.training.sampling import Batch, draw_spans, make_batch, split_batches
from somnobench.training.spec import Precision
from somnobench.training.torch_fixes import (
    Float32WeightGradients,
    keep_in_float32,
    needs_float32,
    onednn_products,
)
from somnobench.training.view_cache import MOST_HELD_BYTES, spooled
from somnobench_models.losses import class_weights, loss_divisor, stage_loss
from somnobench_models.network import DirectLearner, Network, Window
from somnobench_models.precision import without_tf32
from somnobench_models.preprocessing.any_channel import vote
from somnobench_models.recipe import is_users
from somnobench_models.settings import Phase
from somnobench_models.stager import Stager
from somnobench_models.stages import N_STAGES
from somnobench_models.user_code import using

ONE_CYCLE_WARMUP = 0.2


def rate_factor(phase: Phase, progress: float) -> float:
    """The factor of the phase's rate when the share `progress` of it is done."""
    if "schedule" in phase.own_code:
        with using(phase.schedule, "schedule") as schedule:
            return float(schedule(progress))
    warmup = phase.warmup or (ONE_CYCLE_WARMUP if phase.schedule == "one-cycle" else 0)
    if progress < warmup:
        return progress / warmup
    if phase.schedule == "steps":
        reached = [factor for share, factor in sorted(phase.steps) if progress >= share]
        return reached[-1] if reached else 1
    if phase.schedule == "constant":
        return 1
    return (1 + math.cos(math.pi * (progress - warmup) / (1 - warmup))) / 2


def is_trained(name: str, phase: Phase) -> bool:
    """Whether the phase trains the parameter of this name."""
    if name.startswith("encoder."):
        return not phase.frozen_encoder
    if name.startswith("epoch_head."):
        return phase.scope == "encoder"
    return phase.scope != "encoder"


def make_optimizer(network: Network, phase: Phase) -> torch.optim.Optimizer:
    """Covers the parameters that the phase trains. Groups marked "scheduled" follow the rate."""
    regularized = {id(parameter) for parameter in network.regularized()}
    members = defaultdict(list)
    for name, parameter in network.named_parameters():
        if parameter.requires_grad and is_trained(name, phase):
            own_rate = name.startswith("encoder.") and phase.encoder_lr is not None
            has_l2 = id(parameter) in regularized
            members[own_rate, has_l2].append(parameter)
    groups = [
        {
            "params": parameters,
            "lr": phase.encoder_lr if own_rate else phase.lr,
            "weight_decay": phase.weight_decay + (phase.l2 if has_l2 else 0),
            "scheduled": not own_rate,
        }
        for (own_rate, has_l2), parameters in members.items()
    ]
    return optimizer_for(groups, phase)


def optimizer_for(groups: list[dict[str, Any]], phase: Phase) -> torch.optim.Optimizer:
    if "optimizer" in phase.own_code:
        with using(phase.optimizer, "optimizer") as optimizer:
            return optimizer(groups, lr=phase.lr)
    if phase.optimizer == "sgd":
        return torch.optim.SGD(groups, momentum=phase.momentum, fused=True)
    kind = torch.optim.AdamW if phase.optimizer == "adamw" else torch.optim.Adam
    amsgrad = phase.optimizer == "amsgrad"
    return kind(groups, betas=(phase.momentum, 0.999), amsgrad=amsgrad, fused=True)


def start_at_rest(optimizer: torch.optim.Optimizer) -> None:
    """Fused SGD leaves its momentum uninitialised if its first step is skipped for an overflow."""
    for group in optimizer.param_groups:
        for parameter in group["params"]:
            optimizer.state[parameter]["momentum_buffer"] = torch.zeros_like(parameter)


class RecurrentState:
    """Hands each window the state in which the batch before left its night, or else zeros.

    Gradients stop at a window's start. It lasts for one pass, so no checkpoint needs to hold it.
    """

    def __init__(self, window: Window, device: torch.device) -> None:
        self.window = window
        self.device = device
        self.spans = np.zeros((0, 3), np.int64)
        self.state = torch.zeros(0, window.state, device=device)

    def state_for(self, spans: np.ndarray) -> Tensor:
        """The spans of a batch > the state at their starts (windows, state)."""
        if not self.window.state or not len(self.spans):
            return self.state.new_zeros(len(spans), self.window.state)
        first, night = spans[:, 0, None], spans[:, 1, None]
        earlier_first, earlier_night = self.spans[:, 0], self.spans[:, 1]
        follows = (first - earlier_first == self.window.length) & (night == earlier_night)
        earlier = to_device(follows.argmax(1), self.device)
        continues = to_device(follows.any(1, keepdims=True), self.device)
        return torch.where(continues, self.state[earlier], 0)

    def keep(self, spans: np.ndarray, state: Tensor) -> None:
        """Notes the state at the ends of a batch's windows."""
        self.spans = spans
        self.state = state.detach().float()


class Diverged(ArithmeticError):
    """The loss or the predictions are not finite."""


def _epochs_in(spans: np.ndarray, window: Window) -> int:
    """Neither padding counts, nor the context of a window's one target."""
    if window.target is not None:
        return len(spans)
    first, start, stop = spans.T
    end = np.minimum(first + window.length, stop) if window.length else stop
    return int((end - np.maximum(first, start)).sum())


class Trainer:
    """Trains `stager` on `train`, and labels nights of `train` or `inner`. It sees no others."""

    def __init__(
        self,
        stager: Stager,
        phase: Phase,
        train: Nights,
        inner: Nights,
        precision: Precision,
        scratch: Path,
    ) -> None:
        self.stager = stager
        self.network = stager.network
        self.phase = phase
        self.precision = precision
        self.scratch = scratch
        self.device = stager.mean.device
        if needs_float32(self.device, precision):
            keep_in_float32(self.network, self.device)
        in_16_bits_on_cpu = precision != "float32" and self.device.type == "cpu"
        self.guards_convolutions = in_16_bits_on_cpu and is_users(stager.recipe.model)
        self.window = Window() if phase.scope == "encoder" else stager.window
        self.has_features = phase.frozen_encoder and not self.network.encodes_windows
        if self.has_features:
            nights = [each for night in train.nights + inner.nights for each in night.readings()]
            encoded = self._encode_once(train.inputs, nights, scratch)
            train = replace(train, inputs=encoded)
        self.data = train
        self.gather = gatherer(train.inputs, self.device)

        labels = train.labels[train.rows()]
        counts = np.bincount(labels[labels >= 0], minlength=N_STAGES)
        self.class_weights = class_weights(phase.class_weights, counts)
        self.weights = to_device(self.class_weights, self.device)
        has_gradients = not isinstance(self.network, DirectLearner)
        self.optimizer = make_optimizer(self.network, phase) if has_gradients else None
        self.contrast = Contrast(stager) if phase.contrastive else None
        if self.contrast and self.optimizer:
            self.optimizer.add_param_group(self.contrast.parameter_group(phase))
        if precision == "float16" and self.optimizer and phase.optimizer == "sgd":
            start_at_rest(self.optimizer)
        self.scaler = torch.amp.GradScaler(self.device.type, enabled=precision == "float16")
        self.micro_batches = 1
        self.may_split = True  # a step that runs out of memory
        self.epochs = 0  # that the last pass learnt from

    def _encode_once(
        self, inputs: np.ndarray | Readings, nights: list[Night], scratch: Path
    ) -> np.ndarray:
        """The frozen encoder's features, in a nameless file, so that they take no memory."""
        epoch_shape = self.stager.encode_night(inputs[:1]).shape[1:]
        epoch_bytes = np.float32().itemsize * math.prod(epoch_shape)
        with tempfile.TemporaryFile(dir=scratch) as file:
            file.truncate(epoch_bytes * len(inputs))
            for night in nights:
                with autocast(self.device, self.precision):
                    features = self.stager.encode_night(inputs[night.start : night.stop])
                file.seek(epoch_bytes * night.start)
                file.write(features.float().cpu().contiguous().numpy().data)
                watchdog.step()
            file.flush()
            return np.asarray(np.memmap(file, np.float32, "r", shape=(len(inputs), *epoch_shape)))

    def label(self, night: Night) -> np.ndarray:
        """The stages that the present weights give a night."""
        watchdog.step()
        with autocast(self.device, self.precision):
            if self.contrast:
                return self.contrast.nearest_stages(self._encoded(night))
            encoded = map(self._encoded, night.readings())
            _, stages = vote([self.stager.label_night(each, self.phase.scope) for each in encoded])
        return stages

    def _encoded(self, night: Night) -> Tensor:
        if self.has_features or self.device.type == "cuda":  # there, the view may lie already
            inputs = self.gather(np.arange(night.start, night.stop))
            return inputs if self.has_features else self.stager.encode_night(inputs)
        return self.stager.encode_night(self.data.inputs[night.start : night.stop])

    def run_pass(self, index: int, seed: int) -> float:
        """Trains the pass of this index, and returns its mean loss. `seed` decides all chance."""
        with ExitStack() as stack:
            if self.precision == "float32":
                stack.enter_context(without_tf32())
                if not is_users(self.stager.recipe.model):
                    stack.enter_context(onednn_products())
            return self._run_pass(index, seed)

    def _run_pass(self, index: int, seed: int) -> float:
        random = np.random.default_rng(seed)
        torch.manual_seed(seed)
        if self.stager.recipe.codes:  # a user's code may draw from any of them
            seed_python(seed)
            np.random.seed(seed)
        spans = draw_spans(self.data, self.window, self.phase, random)
        self.epochs = _epochs_in(spans, self.window)
        self.stager.train()
        self.network.encoder.train(not self.phase.frozen_encoder)
        if self.optimizer is None:
            with watchdog.unwatched():
                features, labels = self._all_windows(spans)
                loss = self.network.learn(features, labels, self.weights, self.phase, seed)
        else:
            batches = split_batches(spans, self.network.windows_in(self.phase.batch))
            if self.contrast and self.phase.augments:  # each epoch twice, augmented differently
                batches = [spans.repeat(2, 0) for spans in batches]
            loss = self._descend(self.optimizer, batches, index, random)
        if not math.isfinite(loss):
            raise Diverged(f"the loss is not finite in pass {index + 1}; try a lower rate")
        if self.contrast:
            with autocast(self.device, self.precision):
                self.contrast.find_centres(self.stager, self.data)
        return loss

    def _all_windows(self, spans: np.ndarray) -> tuple[Tensor, Tensor]:
        """The features and labels that a direct learner takes. Many are mapped from a file."""
        length = self.window.length  # whole nights stay together, to be padded to one length
        most = length and max(2, MOST_HELD_BYTES // (self.data.inputs[:1].nbytes * length))
        if not most or len(spans) <= most:
            batch, x = self._load(spans)
            return self._features(x), torch.from_numpy(batch.labels[:, 0])
        parts = split_batches(spans, most)
        labels = [make_batch(self.data, self.window, part).labels[:, 0].copy() for part in parts]
        features = (self._features(self._load(part)[1]) for part in parts)
        return spooled(features, self.scratch), torch.from_numpy(np.concatenate(labels))

    def _load(self, spans: np.ndarray) -> tuple[Batch, Tensor]:
        batch = make_batch(self.data, self.window, spans)
        return batch, self.gather(batch.rows)

    def _features(self, x: Tensor) -> Tensor:
        """(windows, length, *view) > (windows, length, *features)"""
        if self.has_features:
            return x
        return self.stager.encode(x.flatten(0, 1)).unflatten(0, x.shape[:2])

    def _descend(
        self,
        optimizer: torch.optim.Optimizer,
        batches: list[np.ndarray],
        index: int,
        random: np.random.Generator,
    ) -> float:
        phase = self.phase
        groups = optimizer.param_groups
        parameters = [parameter for group in groups for parameter in group["params"]]
        scheduled = [group for group in groups if group["scheduled"]]
        on_gpu = self.device.type == "cuda"
        loaded = one_ahead(self._load, batches) if on_gpu else map(self._load, batches)
        total = torch.zeros((), device=self.device)
        carried = RecurrentState(self.window, self.device)
        for step, (batch, x) in enumerate(loaded):
            progress = (index + (step + 0.5) / len(batches)) / phase.passes
            for group in scheduled:
                group["lr"] = phase.lr * rate_factor(phase, progress)
            if phase.augments and not phase.frozen_encoder:
                x = augment(x, phase, random, scaled=self.stager.recipe.view.scale != "none")
            if "augment" in phase.own_code and not self.has_features:
                x = own_augmentation(x.flatten(0, 1), phase.augment).unflatten(0, x.shape[:2])
            loss, state = self._gradients(optimizer, batch, x, carried.state_for(batches[step]))
            carried.keep(batches[step], state)
            total += loss
            if phase.clip:
                self.scaler.unscale_(optimizer)
                torch.nn.utils.clip_grad_norm_(parameters, phase.clip, foreach=True)
            self.scaler.step(optimizer)
            self.scaler.update()
            watchdog.step()
        return float(total) / len(batches)  # the only wait for the device in a pass

    def _gradients(
        self, optimizer: torch.optim.Optimizer, batch: Batch, x: Tensor, state: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Backpropagates a batch, in more and smaller parts each time that memory runs out.

        Gives its loss, and the state in which its windows end.
        """
        divisor = loss_divisor(batch.labels, self.class_weights, self.phase)
        mask = to_device(batch.mask, self.device)
        labels = to_device(batch.labels, self.device)
        most_parts = max(1, len(x) // 2)  # batch norm needs two windows
        while True:
            optimizer.zero_grad()
            parts = min(self.micro_batches, most_parts)
            pieces = [tensor.tensor_split(parts) for tensor in (x, mask, labels, state)]
            try:
                done = [self._backward(divisor, *part) for part in zip(*pieces, strict=True)]
                losses, ends = zip(*done, strict=True)
                return torch.stack(losses).sum(), torch.cat(ends)
            except torch.OutOfMemoryError:
                if self.micro_batches >= most_parts or not self.may_split:
                    raise
            self.micro_batches *= 2
            torch.cuda.empty_cache()

    def _backward(
        self, divisor: float, x: Tensor, mask: Tensor, labels: Tensor, state: Tensor
    ) -> tuple[Tensor, Tensor]:
        if self.contrast:
            with autocast(self.device, self.precision):
                points = self.contrast(self._features(x)[:, 0])
            total = contrastive_loss(points, labels[:, 0], self.weights, self.phase.temperature)
        elif self.phase.scope == "encoder":
            with autocast(self.device, self.precision):
                scores = self.network.epoch_head(self._features(x)[:, 0])
            total = stage_loss(scores, labels[:, 0], self.weights, self.phase)
        else:
            with autocast(self.device, self.precision):
                if self.window.state:
                    scores, state = self.network.forward_from(self._features(x), mask, state)
                else:
                    scores = self.network(self._features(x), mask)
            total = self.network.loss(scores.float(), labels, mask, self.weights, self.phase)
        loss = total / divisor
        with Float32WeightGradients() if self.guards_convolutions else nullcontext():
            self.scaler.scale(loss).backward()
        return loss.detach(), state.detach()
