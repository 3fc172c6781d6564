"""Runs a user's network on noise, and notes which files it reads and which modules it imports.

That happens in a process of its own, which has imported none of the user's modules, and which the
network may crash. As a script, it carries out the request in the folder that it is given.
"""

import json
import os
import random
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from importlib.util import module_from_spec, resolve_name, spec_from_file_location
from pathlib import Path
from types import FrameType
from typing import Any

import numpy as np
import safetensors.torch
import torch
from pydantic import BaseModel

from somnobench_models.battery import predict_noise, train_on_noise
from somnobench_models.libraries import is_installed
from somnobench_models.recipe import Recipe, published_recipe
from somnobench_models.stager import Stager
from somnobench_models.user_code import Copy, called_by, file_read, register, running

MOST_SECONDS = 300
_STDLIB = sysconfig.get_path("stdlib")


class Use(BaseModel):
    """One way in which a study builds a network."""

    settings: dict[str, Any] = {}
    channels: tuple[str, ...] = ("EEG Fpz-Cz", "EEG Pz-Oz", "EOG horizontal")
    sfreq: float = 100
    features: tuple[str, ...] = ()


class Request(BaseModel):
    model: str  # "module:Class"
    uses: list[Use]
    search_path: list[str]
    file: Path | None = None  # of a module that is named by its file
    package: Path | None = None  # the folder of one that is named by its package
    folder: Path | None = None  # a copy to run, in place of the originals


class Trace(BaseModel):
    """What the network did, up to its end or its crash."""

    files: set[Path] = set()
    modules: dict[str, Path] = {}  # those of the files that it imported
    imports: set[str] = set()  # the names that it asked for
    search_path: list[str] = []  # as it left it
    uses_current_folder: bool = False
    redirected: set[Path] = set()  # of a copy: the originals that it was given copies of
    answers: dict[str, list[float]] = {}  # by step, as are the errors
    errors: dict[str, str] = {}


def trace(request: Request) -> Trace:
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "request.json").write_text(request.model_dump_json(), "utf-8")
        with suppress(subprocess.TimeoutExpired):
            subprocess.run(
                [sys.executable, "-B", "-P", __file__, scratch],
                stdin=subprocess.DEVNULL,
                capture_output=True,
                timeout=MOST_SECONDS,
            )
        result = Path(scratch, "trace.json")
        return Trace.model_validate_json(result.read_bytes()) if result.exists() else Trace()


class _Tracer:
    def __init__(self, request: Request, result: Path) -> None:
        self.request = request
        self.result = result
        self.found = Trace()
        self.copy: Copy | None = register(request.folder) if request.folder else None
        self.code = request.folder.name if request.folder else None
        self.is_own = self.copy.holds if self.copy else cache(self._is_original)
        self.is_busy = False  # with files of its own

    def _is_original(self, name: str) -> bool:
        file = Path(name)
        if self.request.package in file.parents or file == self.request.file:
            return True
        return file.is_file() and not is_installed(file)

    def _note(self, name: object, file: Path) -> None:
        if not self._is_original(str(file)) or (self.copy and self.copy.holds(str(file))):
            return
        self.found.files.add(file)
        if isinstance(name, str | Path) and not Path(name).is_absolute():
            self.found.uses_current_folder = True

    def on_event(self, event: str, arguments: tuple[Any, ...]) -> None:
        if event != "open" or self.is_busy or not called_by(self.is_own):
            return
        self.is_busy = True
        try:
            if file := file_read(arguments, set()):
                self._note(arguments[0], file)
        finally:
            self.is_busy = False

    def on_call(self, frame: FrameType, event: str, argument: object) -> None:
        """Sees what `open` does not: a path that a library hands to compiled code."""
        if self.is_busy or not (event == "call" or argument is os.getcwd):
            return
        self.is_busy = True
        try:
            if event == "c_call":
                self.found.uses_current_folder |= self._is_own_through_stdlib(frame)
            elif event == "call" and frame.f_back and self.is_own(frame.f_back.f_code.co_filename):
                self._note_call(frame)
        finally:
            self.is_busy = False

    def _is_own_through_stdlib(self, frame: FrameType) -> bool:
        while _is_stdlib(frame) and frame.f_back and "importlib" not in frame.f_code.co_filename:
            frame = frame.f_back
        return self.is_own(frame.f_code.co_filename)

    def _note_call(self, frame: FrameType) -> None:
        given = dict(frame.f_locals)
        if _is_stdlib(frame):
            if frame.f_code.co_name in ("import_module", "_find_and_load"):
                self.found.imports.add(resolve_name(given["name"], given.get("package")))
        elif not self.is_own(frame.f_code.co_filename):
            values = [*given.values(), *given.get("args", ()), *given.get("kwargs", {}).values()]
            for name in values:
                if isinstance(name, str | Path) and Path(name).suffix and os.path.isfile(name):  # noqa: PTH113
                    self._note(name, Path(os.path.abspath(name)))  # noqa: PTH100

    def attempt(self, step: str, action: Callable[[], Any]) -> Any:
        """A step that fails tells what it has read so far, and the study will report its error."""
        random.seed(0)
        np.random.seed(0)
        torch.manual_seed(0)
        outcome = None
        try:
            with running(self.code):
                outcome = action()
        except Exception as error:
            self.found.errors[step] = f"{type(error).__name__}: {error}"
        if isinstance(outcome, np.ndarray):
            self.found.answers[step] = np.nan_to_num(outcome).ravel().tolist()
        self._save()
        return outcome

    def _save(self) -> None:
        found = self.found
        for name, module in list(sys.modules.items()):
            file = getattr(module, "__dict__", {}).get("__file__")
            if isinstance(file, str) and file.endswith((".py", ".so", ".pyd")):
                path = Path(os.path.normpath(file))
                if path in found.files:
                    found.modules[name] = path
        found.search_path = [os.path.abspath(entry) for entry in sys.path]  # noqa: PTH100
        found.redirected = self.copy.redirected if self.copy else set()
        scratch = self.result.with_suffix(".partial")
        scratch.write_text(found.model_dump_json(), "utf-8")
        scratch.replace(self.result)

    def import_network(self) -> Recipe:
        model, file = self.request.model, self.request.file
        if file and not self.copy:
            spec = spec_from_file_location(model.partition(":")[0], file)
            assert spec and spec.loader
            sys.modules[spec.name] = module_from_spec(spec)
            spec.loader.exec_module(sys.modules[spec.name])
        return published_recipe(model, self.code)

    def run(self) -> None:
        base = self.attempt("import", self.import_network)
        builds = _builds(base, self.request.uses) if base else []
        # All predict before any trains, since a network that is at fault mostly dies in training.
        for action in (predict_noise, train_on_noise):
            for number, build in enumerate(builds):
                self.attempt(f"{action.__name__} {number}", lambda: action(Stager(*build)))  # noqa: B023


def _is_stdlib(frame: FrameType) -> bool:
    return str(frame.f_globals.get("__name__")).partition(".")[0] in sys.stdlib_module_names


def _builds(base: Recipe, uses: Sequence[Use]) -> list[tuple[Any, ...]]:
    """What to give `Stager`: for each use, and for the first one's variants and toggles."""
    toggles = [key for key, value in base.config.items() if isinstance(value, bool)]
    changes: list[dict[str, Any]] = [{key: state} for key in toggles for state in (True, False)]
    changes += [{"variant": name} for name in base.architecture.variants]
    builds = {}
    for use, change in [*((use, {}) for use in uses), *((uses[0], each) for each in changes)]:
        with suppress(Exception):  # the study reports settings that are wrong
            recipe = base.changed(use.settings).changed(change)
            scopes = [(each.scope, each.contrastive) for each in recipe.active_phases.values()]
            built = json.dumps([recipe.config, repr(recipe.view), scopes, use.channels])
            builds[built] = (recipe, use.channels, use.sfreq, use.features)
    return list(builds.values())


def _safe_open(filename: str, *arguments: Any, **options: Any) -> Any:
    """The original is compiled, so that no call or event shows which file it is given."""
    sys.audit("open", filename, "r", os.O_RDONLY)
    return _compiled_safe_open(filename, *arguments, **options)


_compiled_safe_open = safetensors.safe_open


def _main(folder: Path) -> None:
    request = Request.model_validate_json((folder / "request.json").read_bytes())
    # Python's own modules come first, whatever lies beside the network.
    own = [entry for entry in sys.path if entry.startswith(_STDLIB) and "-packages" not in entry]
    sys.path[:] = [*own, *request.search_path]
    if request.folder:
        os.chdir(folder)
    safetensors.safe_open = _safe_open  # type: ignore[assignment, misc]
    tracer = _Tracer(request, folder / "trace.json")
    sys.addaudithook(tracer.on_event)
    sys.setprofile(tracer.on_call)
    tracer.run()
    os._exit(0)  # without waiting for threads that the network began


if __name__ == "__main__":
    _main(Path(sys.argv[1]))
