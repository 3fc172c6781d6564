"""Runs a user's network from a copy of its code and data, and from nothing else.

A copy is a folder that is named by its digest. Its modules can be imported only within `running`,
so two networks may each have a `layers.py`, and neither meets the one in the user's own folder.
"""

import builtins
import io
import json
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, chdir, contextmanager
from dataclasses import dataclass, field
from functools import cache
from importlib import import_module
from importlib.machinery import ModuleSpec, SourceFileLoader
from importlib.util import source_from_cache, spec_from_file_location
from pathlib import Path
from types import CodeType, FrameType
from typing import Any

import numpy as np
import torch

from somnobench_models.errors import InputError
from somnobench_models.libraries import is_installed

INDEX_FILE = "somnobench-index.json"
# What these read while a network calls them is their own business: sources, caches and metadata.
_HOUSEKEEPERS = ("linecache", "tempfile", "importlib.metadata", "torch._", "triton", "numba")
_READERS = (
    (builtins, "open"),
    (io, "open"),
    (os, "stat"),
    (os, "listdir"),
    (os, "scandir"),
    (np.lib._datasource, "open"),
)


@dataclass(frozen=True)
class Index:
    """What a copy holds. Paths are relative to it, and lie to each other as the originals did."""

    modules: dict[str, str]
    data: list[str] = field(default_factory=list)
    libraries: dict[str, str] = field(default_factory=dict)  # versions
    builds: dict[str, str] = field(default_factory=dict)  # digests of those from no package index
    current: str | None = None  # the current folder, if the network finds files from there
    origin: str | None = None  # where the originals lay, if it names them by absolute paths

    @classmethod
    def of(cls, folder: Path) -> "Index":
        """A copy of one file or one package, which needs nothing else, has no index file."""
        if (folder / INDEX_FILE).exists():
            return cls(**json.loads((folder / INDEX_FILE).read_bytes()))
        files = sorted(file.relative_to(folder).as_posix() for file in folder.rglob("*.py"))
        return cls({module_name(file): file for file in files})


def module_name(file: str) -> str:
    return file.removesuffix(".py").removesuffix("/__init__").replace("/", ".")


def called_by(is_own: Callable[[str], bool]) -> bool:
    """Whether this call serves code in a file that `is_own`, and not a library's own needs."""
    frame: FrameType | None = sys._getframe(1)
    while frame and not is_own(frame.f_code.co_filename):
        is_importing = frame.f_code.co_name == "<module>"
        if is_importing or str(frame.f_globals.get("__name__")).startswith(_HOUSEKEEPERS):
            return False
        frame = frame.f_back
    return frame is not None


def file_read(arguments: tuple[Any, ...], written: set[Path]) -> Path | None:
    """The file that an audit event of `open` reads, if any. One that it makes joins `written`."""
    name, _, flags = arguments
    if isinstance(name, int):
        return None
    path = Path(os.path.abspath(os.fsdecode(name)))  # noqa: PTH100, as links must stay
    if path.parent.name == "__pycache__" and path.name.count(".") == 2:
        path = Path(source_from_cache(str(path)))
    if flags & os.O_TRUNC or (flags & os.O_CREAT and not path.exists()):
        written.add(path)
    elif not flags & os.O_WRONLY and path.is_file():
        return path
    return None


class _Loader(SourceFileLoader):
    def get_code(self, fullname: str) -> CodeType:
        """Copies are UTF-8 whatever they declare, and get no bytecode beside them."""
        return compile(Path(self.path).read_text("utf-8"), self.path, "exec", dont_inherit=True)


class Copy:
    """One network's files, and the modules that have been imported from them."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder.resolve()
        self.index = Index.of(self.folder)
        self.names = {
            name.rsplit(".", depth)[0]
            for name in self.index.modules
            for depth in range(name.count(".") + 1)
        }
        self.redirected: set[Path] = set()  # the originals that it has asked for
        self._imported: dict[str, Any] = {}
        self._written: set[Path] = set()
        self._refusal: InputError | None = None

    def holds(self, file: str) -> bool:
        return file.startswith(f"{self.folder}{os.sep}")

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if name in self.index.modules:
            file = str(self.folder / self.index.modules[name])
            return spec_from_file_location(name, file, loader=_Loader(name, file))
        return ModuleSpec(name, None, is_package=True) if name in self.names else None

    def check_read(self, arguments: tuple[Any, ...]) -> None:
        if not called_by(self.holds):
            return
        path = file_read(arguments, self._written)
        if not path or path in self._written or self.holds(str(path.resolve())):
            return
        if not is_installed(path):
            self._refusal = InputError(
                f"The network reads {path}, which was not stored with it. Name the network as "
                "FILE.py:CLASS in a new study. If this stays, let it import or read that file as "
                "soon as it is imported itself, by a path from `__file__`."
            )
            raise self._refusal

    def _redirecting(self, reader: Callable[..., Any]) -> Callable[..., Any]:
        origin = Path(self.index.origin or "")
        files = map(Path, [*self.index.modules.values(), *self.index.data])
        copies = {origin / at: self.folder / at for file in files for at in (file, *file.parents)}

        def read(*arguments: Any, **options: Any) -> Any:
            if arguments and isinstance(arguments[0], str | Path):
                path = Path(os.path.normpath(arguments[0]))
                mode = str(options.get("mode", arguments[1] if arguments[1:] else "r"))
                if path in copies and set(mode) <= set("rbt") and called_by(self.holds):
                    if "open" in reader.__name__:
                        self.redirected.add(path)
                    return reader(str(copies[path]), *arguments[1:], **options)
            return reader(*arguments, **options)

        return read

    @contextmanager
    def in_use(self) -> Iterator[None]:
        with ExitStack() as stack:
            stack.enter_context(self._importable())
            if self.index.current is not None:
                stack.enter_context(chdir(self.folder / self.index.current))
            for owner, name in _READERS if self.index.origin else ():
                reader = getattr(owner, name)
                stack.callback(setattr, owner, name, reader)
                setattr(owner, name, self._redirecting(reader))
            self._refusal = None
            yield
        if self._refusal:  # the network has caught it
            raise self._refusal

    @contextmanager
    def _importable(self) -> Iterator[None]:
        hidden = self._take_modules()
        search_path = list(sys.path)
        sys.modules.update(self._imported)
        sys.meta_path.insert(0, self)
        try:
            yield
        finally:
            sys.meta_path.remove(self)
            sys.path[:] = search_path
            self._imported = self._take_modules()
            sys.modules.update(hidden)

    def _take_modules(self) -> dict[str, Any]:
        return {name: sys.modules.pop(name) for name in self.names if name in sys.modules}


_copies: dict[str, Copy] = {}  # by digest
_in_use: list[Copy] = []
_lock = threading.RLock()  # imports and the current folder belong to the whole process


def register(folder: Path) -> Copy:
    """Makes the copy in `folder` the one that `running` uses for its digest."""
    known = _copies.get(folder.name)
    if known is None or known.folder != folder.resolve():
        known = _copies[folder.name] = Copy(folder)
    return known


def may_load(code: str | None) -> bool:
    """Whether a copy has files or libraries that weights could come from."""
    copy = _copies.get(code or "")
    return bool(copy and (copy.index.data or copy.index.libraries))


@cache
def _watch_reads() -> None:
    def on_event(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open" and _in_use:
            _in_use[-1].check_read(arguments)

    sys.addaudithook(on_event)


@contextmanager
def running(code: str | None) -> Iterator[None]:
    """Within it, a network finds its modules and files in its copy, and may read no others.

    It does nothing for a shipped model, or for code that was never registered.
    """
    copy = _copies.get(code or "")
    if copy is None:
        yield
        return
    _watch_reads()
    with _lock, ExitStack() as stack:
        is_one_file = len(copy.index.modules) == 1 and not copy.index.data
        if torch.get_default_device().type == "meta" and not is_one_file:
            # What it reads has values, and what it imports now is kept for later.
            stack.enter_context(torch.device("cpu"))
        if _in_use[-1:] != [copy]:
            stack.enter_context(copy.in_use())
            _in_use.append(copy)
            stack.callback(_in_use.pop)
        yield


def find_object(name: str, code: str | None, kind: str) -> Any:
    """What "module:NAME" stands for, in the copy with the digest `code`."""
    module, _, attribute = name.rpartition(":")
    try:
        with running(code):
            return getattr(import_module(module), attribute)
    except InputError:
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"
        raise InputError(f"Cannot load the {kind} {name}: {cause}") from error


@contextmanager
def using(stored: str, kind: str) -> Iterator[Any]:
    """Gives the object "module:NAME@DIGEST", to be called within."""
    name, _, code = stored.partition("@")
    with running(code):
        yield find_object(name, code, kind)
