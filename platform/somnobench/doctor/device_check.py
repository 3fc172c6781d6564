"""Real training steps of a model on a device, held to the same steps on a CPU in float32.

Both sides begin with the same weights and take the same made-up batch, through the trainer itself.
"""

import copy
import math
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from somnobench.training.cost import Usage, metering
from somnobench.training.nights import Night, Nights
from somnobench.training.probe import made_up_signals
from somnobench.training.spec import Precision
from somnobench.training.trainer import Trainer
from somnobench_models.architectures import ARCHITECTURES
from somnobench_models.battery import CHANNELS
from somnobench_models.blocks.kernels import plain_kernels
from somnobench_models.network import DirectLearner, Window
from somnobench_models.precision import without_tf32
from somnobench_models.preprocessing.views import compute_view
from somnobench_models.recipe import published_recipe
from somnobench_models.settings import Phase
from somnobench_models.stager import Stager
from somnobench_models.stages import N_STAGES

MODELS = (*ARCHITECTURES, "nas")
SFREQ = 100
MICROVOLTS = 30
COMPARED_EPOCHS = 32  # in the batch that is compared, unless two windows hold more
WHOLE_NIGHT = 60  # epochs, for a network that takes a night at once
TIMED_SECONDS = 0.2  # the least, for each phase
SCALE_HALVINGS = 24  # that float16 may need before its gradients stop overflowing


class Errors(NamedTuple):
    """Distances from the reference, as shares of its size."""

    loss: float
    gradient: float
    step: float  # the length of the optimiser's step
    prediction: float


# benchmarks/tolerances.py measures what a CPU's rounding alone does. These leave room for a GPU's
# other algorithms, and in 16 bits catch only gross faults: hence each device's check in float32.
TOLERANCES: dict[Precision, Errors] = {
    "float32": Errors(loss=0.001, gradient=0.03, step=0.03, prediction=0.001),
    "float16": Errors(loss=0.005, gradient=0.4, step=0.1, prediction=0.001),
    "bfloat16": Errors(loss=0.02, gradient=0.6, step=0.2, prediction=0.001),
}


@dataclass(frozen=True)
class Outcome:
    """Of one training step in each phase, and of staging a night with the first weights."""

    losses: list[float]
    gradients: list[np.ndarray]
    steps: list[float]
    probabilities: np.ndarray

    def errors_from(self, reference: "Outcome") -> Errors:
        return Errors(
            loss=_worst(self.losses, reference.losses),
            gradient=_worst(self.gradients, reference.gradients),
            step=_worst(self.steps, reference.steps),
            prediction=_worst([self.probabilities], [reference.probabilities]),
        )


def excess(errors: Errors, precision: Precision) -> str | None:
    """The errors that rounding cannot explain, as a sentence."""
    limits = zip(Errors._fields, errors, TOLERANCES[precision], strict=True)
    beyond = [
        f"the {name} by {100 * error:.3g}% (limit {100 * limit:g}%)"
        for name, error, limit in limits
        if error > limit
    ]
    return f"In {precision} it differs from the CPU: {', '.join(beyond)}." if beyond else None


def _worst(found: Sequence[Any], expected: Sequence[Any]) -> float:
    shares = [
        np.linalg.norm(np.subtract(one, other)) / max(float(np.linalg.norm(other)), 1e-12)
        for one, other in zip(found, expected, strict=True)
    ]
    return float(np.max(shares)) if np.isfinite(shares).all() else math.inf


class _SameChance(TorchFunctionMode):
    """Devices draw different random numbers. So noise is drawn by NumPy, and nothing is dropped."""

    def __init__(self) -> None:
        super().__init__()
        self.random = np.random.default_rng(0)

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: object,
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
    ) -> Any:
        if func is functional.dropout:
            return args[0]
        if func is torch.randn_like:
            noise = self.random.standard_normal(args[0].shape, np.float32)
            return torch.from_numpy(noise).to(args[0])
        if func is functional.scaled_dot_product_attention:
            args = args[:4]  # the fifth is its rate of dropout
        return func(*args, **(kwargs or {}))


def _flat(tensors: Sequence[Tensor]) -> np.ndarray:
    parts = [tensor.detach().float().flatten().cpu() for tensor in tensors]
    return torch.cat([torch.zeros(0), *parts]).numpy()


class DeviceCheck:
    """A built-in model with made-up nights to train it on."""

    def __init__(self, model: str, size: str = "small") -> None:
        recipe = published_recipe(model)
        if size in recipe.architecture.sizes:
            recipe = recipe.changed({"size": size})
        self.phases = list(recipe.active_phases.values())
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            self.stager = Stager(recipe, CHANNELS, SFREQ)
        signals = made_up_signals([MICROVOLTS] * len(CHANNELS), SFREQ)
        if taker := self.stager.any_channel:
            self.view = next(iter(taker.views_of(signals, CHANNELS, SFREQ)))
        else:
            self.view = compute_view(recipe.view, signals, SFREQ)
        if recipe.view.standardize:
            pooled = [axis + 1 for axis, size in enumerate(self.stager.mean.shape) if size == 1]
            deviation, mean = torch.std_mean(torch.tensor(self.view), [0, *pooled], keepdim=True)
            self.stager.mean.copy_(mean[0])
            self.stager.deviation.copy_(deviation[0].where(deviation[0] > 1e-6, 1))

    def reference(self) -> Outcome:
        """On this CPU, in float32, with PyTorch's own kernels."""
        with plain_kernels(), torch.random.fork_rng(devices=[]):
            return self.outcome(torch.device("cpu"), "float32")

    def outcome(self, device: torch.device, precision: Precision) -> Outcome:
        with without_tf32():  # in any precision, since that rounding would hide a fault of its size
            stager = copy.deepcopy(self.stager).to(device)
            probabilities, _ = stager.label_night(stager.encode_night(self.view))
            outcome = Outcome(losses=[], gradients=[], steps=[], probabilities=probabilities)
            for phase in self.phases:
                self._step(phase, device, precision, outcome)
        return outcome

    def _step(self, phase: Phase, device: torch.device, precision: Precision, to: Outcome) -> None:
        window = self._window(phase)
        batch = max(2, COMPARED_EPOCHS // (window.length or WHOLE_NIGHT))
        with self.trainer(phase, batch, 1, device, precision) as trainer:
            for module in trainer.stager.modules():
                if isinstance(module, nn.Dropout):
                    module.p = 0
            weights = list(trainer.network.parameters())
            before = _flat(weights)
            # A step whose scaled gradients overflow is skipped, and the scale is halved.
            for _ in range(SCALE_HALVINGS):
                scale = trainer.scaler.get_scale()
                with _SameChance():
                    loss = trainer.run_pass(0, seed=0)
                if trainer.scaler.get_scale() >= scale:
                    break
        groups = trainer.optimizer.param_groups if trainer.optimizer else []
        trained = [each for group in groups for each in group["params"]]
        gradients = [torch.zeros_like(each) if each.grad is None else each.grad for each in trained]
        to.losses.append(loss)
        to.gradients.append(_flat(gradients))
        to.steps.append(float(np.linalg.norm(_flat(weights) - before)))

    def usage(self, device: torch.device, precision: Precision) -> Usage:
        """Of each phase as a fit runs it: with its own batch, dropout and validation."""
        with metering(device) as meter:
            for phase in self.phases:
                with self.trainer(phase, phase.batch, 2, device, precision) as trainer:
                    trainer.run_pass(0, seed=0)  # the first also loads and chooses kernels
                    enough = meter.seconds + TIMED_SECONDS
                    while meter.seconds < enough:
                        began = time.perf_counter()
                        trainer.run_pass(0, seed=1)
                        meter.add_pass(trainer.epochs, time.perf_counter() - began)
                    trainer.label(trainer.data.nights[0])
            return meter.usage()

    def _window(self, phase: Phase) -> Window:
        return Window() if phase.scope == "encoder" else self.stager.window

    @contextmanager
    def trainer(
        self, phase: Phase, batch: int, steps: int, device: torch.device, precision: Precision
    ) -> Iterator[Trainer]:
        """For a copy of the first weights, and passes of at most so many steps."""
        windows = batch * steps
        if isinstance(self.stager.network, DirectLearner):  # it takes all its windows at once
            windows = 10 * len(self.view)
        phase = phase.model_copy(update={"batch": batch, "max_windows": windows, "share": 1})
        nights = self._nights(self._window(phase), windows)
        stager = copy.deepcopy(self.stager).to(device)
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
            yield Trainer(stager, phase, nights, nights.of([]), precision, Path(scratch))

    def _nights(self, window: Window, windows: int) -> Nights:
        """Enough for so many windows. They repeat the epochs of `view`, each with its own stage."""
        if window.length is None:
            length, count = WHOLE_NIGHT, windows
        else:
            each_needs = window.length if window.target is None else 1
            length, count = max(len(self.view), each_needs * math.ceil(windows / 2)), 2
        rows = np.random.default_rng(0).integers(len(self.view), size=length * count)
        starts = range(0, len(rows), length)
        nights = tuple(Night(str(start), str(start), start, start + length) for start in starts)
        return Nights(self.view[rows], (rows % N_STAGES).astype(np.int8), nights)
