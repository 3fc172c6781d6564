"""Hyperparameter and architecture search for sleep staging.

The names in `__all__` are the public interface. They load on first use, because torch, Ray and MLflow take seconds.
"""

from importlib import import_module
from typing import Any

_HOMES = {
    "InputError": "errors",
    "SomnobenchWarning": "errors",
    "Workspace": "workspace",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'somnobench' has no attribute {name!r}")
    return getattr(import_module(f"somnobench.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
