"""Hyperparameter and architecture search for sleep staging.

The names in `__all__` are the public interface. They load on first use, because torch, Ray and
MLflow take seconds.
"""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

from somnobench.imports import collector_paused as _collector_paused

# Here, because a Ray worker can find the package metadata of its driver's folder, not its own.
__version__ = "0.2.0"
_HOMES = {
    "InputError": "errors",
    "SomnobenchWarning": "errors",
    "StudyFailed": "errors",
    "Workspace": "workspace",
    "ablate": "bench.bench",
    "adapt": "bench.adapt",
    "add_dataset": "data.prepare.add",
    "agreement": "results.agreement",
    "anonymize": "registry.anonymize",
    "bench": "bench.bench",
    "clean": "removal.clean",
    "compare": "results.compare",
    "demo": "demo",
    "describe_dataset": "data.describe",
    "differences": "results.compare",
    "doctor": "doctor.command",
    "draft_manifest": "data.prepare.add",
    "fetch_dataset": "data.prepare.fetch",
    "insights": "results.insights",
    "leaderboard": "results.leaderboard",
    "list_datasets": "data.describe",
    "list_studies": "results.overview",
    "load_module": "registry.module",
    "model_versions": "registry.versions",
    "models": "studies.recipes",
    "plot_dataset": "data.plot",
    "pool_datasets": "data.pool",
    "predict": "registry.predict",
    "prefix_subjects": "data.pool",
    "promote": "registry.promote",
    "published_scores": "results.papers",
    "read_recording": "data.recording",
    "remove_dataset": "removal.datasets",
    "remove_study": "removal.studies",
    "report": "results.report",
    "reproduce": "bench.reproduce",
    "roll_back": "registry.versions",
    "search": "search.command",
    "show": "studies.show",
    "simulate_recordings": "data.simulate",
    "spaces": "search.space",
    "status": "results.status",
    "stop": "results.status",
    "ui": "results.ui",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'somnobench' has no attribute {name!r}")
    with _collector_paused():
        return getattr(import_module(f"somnobench.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__


class _Package(ModuleType):
    """`somnobench.search` stays the function, also once the folder of that name is imported."""

    def __setattr__(self, name: str, value: object) -> None:
        if not (name in _HOMES and isinstance(value, ModuleType)):
            super().__setattr__(name, value)


sys.modules[__name__].__class__ = _Package
