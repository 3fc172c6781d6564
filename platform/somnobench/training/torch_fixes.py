"""Works around four faults and costs of torch."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence
from torch.optim import SGD, Adam, Optimizer
from torch.utils import flop_counter
from torch.utils._python_dispatch import TorchDispatchMode

from somnobench.training.device import cpu_has_bfloat16
from somnobench.training.spec import Precision

_SKIPPED_METHODS = (
    (Optimizer, "add_param_group"),
    (Optimizer, "zero_grad"),
    (Optimizer, "state_dict"),
    (Optimizer, "load_state_dict"),
    (getattr(flop_counter, "_FlopCounterMode", None), "__torch_dispatch__"),
)


# Keeps a CPU from computing the weight gradients of convolutions in 16 bits. oneDNN gets them wrong
# in bfloat16 for some padded convolutions of 1, 2 or 3 axes, plain or transposed, and can write
# outside its memory. Most have an axis that is shorter than the kernel, but not all. The shipped
# networks avoid those shapes. A user's network may have any.


class Float32WeightGradients(TorchDispatchMode):
    """Wraps a backward pass, and so meets each convolution, however the network has called it."""

    def __torch_dispatch__(
        self,
        func: Callable[..., Any],
        types: object,
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
    ) -> Any:
        if func is not torch.ops.aten.convolution_backward.default:
            return func(*args, **(kwargs or {}))
        gradient, x, weight, *geometry, (for_x, for_weight, for_bias) = args
        if weight.dtype.itemsize > 2 or not for_weight:
            return func(*args)
        of_x = func(gradient, x, weight, *geometry, [True, False, False])[0] if for_x else None
        wide = (gradient.float(), x.float(), weight.float())
        _, of_weight, of_bias = func(*wide, *geometry, [False, True, for_bias])
        return of_x, of_weight.to(weight.dtype), of_bias.to(weight.dtype) if for_bias else None


# Keeps PyTorch's recurrent layers out of autocast. On a GPU, autocast runs cuDNN's recurrent
# kernels in float16 even when it was asked for bfloat16. Only a fit in float16 scales its loss, so
# in any other, small gradients would vanish there. On a CPU, oneDNN's LSTM raises when it is given
# a precision that the CPU lacks.


def needs_float32(device: torch.device, precision: Precision) -> bool:
    if device.type == "cuda":
        return precision == "bfloat16"
    return precision == "float16" or (precision == "bfloat16" and not cpu_has_bfloat16())


def keep_in_float32(network: nn.Module, device: torch.device) -> None:
    """From now on its LSTMs, GRUs and RNNs compute in float32. It may be called again."""
    for layer in network.modules():
        if isinstance(layer, nn.RNNBase):
            pause = _Pause(device.type)
            layer.register_forward_pre_hook(pause.begin, with_kwargs=True)
            # First, so that pauses end in the reverse of the order in which they began.
            layer.register_forward_hook(pause.end, prepend=True, always_call=True)


class _Pause:
    """Autocast is off from a layer's call until its return, or its error."""

    def __init__(self, device_type: str) -> None:
        self.device_type = device_type
        self.was_on = False

    def begin(
        self, _layer: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> tuple[tuple[Any, ...], dict[str, Any]]:
        self.was_on = torch.is_autocast_enabled(self.device_type)
        torch.set_autocast_enabled(self.device_type, False)
        return _widened(args), {name: _widened(value) for name, value in kwargs.items()}

    def end(self, *_: object) -> None:
        torch.set_autocast_enabled(self.device_type, self.was_on)


def _widened(value: Any) -> Any:
    if isinstance(value, Tensor | PackedSequence):
        return value.float()
    if isinstance(value, tuple | list):
        return tuple(map(_widened, value))
    return value


# Spares a worker the import of torch's compiler, which is a third of its start. Torch wraps its
# optimisers and its counter of operations so that the compiler skips them, and the wrappers import
# the compiler. Our trainer is never compiled. A network that uses `torch.compile` imports it as
# usual.


def spare_the_compiler() -> None:
    """For a process that does nothing but train. What another torch lacks is left alone."""
    for owner, name in _SKIPPED_METHODS:
        if plain := _inside(owner, name, wrapper="inner"):
            setattr(owner, name, plain)
    for optimizer in (SGD, Adam):  # AdamW is an Adam
        if plain := _inside(optimizer, "step", wrapper="_use_grad"):
            optimizer.step = torch.no_grad()(plain)  # type: ignore[method-assign]


def _inside(owner: object, name: str, wrapper: str) -> Any:
    """The plain method, if a function named `wrapper` is wrapped around it."""
    method = getattr(owner, name, None)
    code = getattr(method, "__code__", None)
    return getattr(method, "__wrapped__", None) if code and code.co_name == wrapper else None


@contextmanager
def onednn_products() -> Iterator[None]:
    """Sends float32 products to oneDNN, which on AMD's AVX-512 is twice as fast as MKL.

    PyTorch does so only if they may be rounded to bfloat16. oneDNN rounds only with AMX, so there
    this does nothing. It is not for a user's network, since `get_float32_matmul_precision` raises
    in here.
    """
    backends: Any = torch.backends
    products, features = backends.mkldnn.matmul, torch.cpu.get_capabilities()
    before = products.fp32_precision
    if features.get("avx512_bf16") and not features.get("amx_bf16"):
        products.fp32_precision = "bf16"
    try:
        yield
    finally:
        products.fp32_precision = before
