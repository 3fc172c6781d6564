"""Copies all that a user's network uses, and nothing else that lies beside it.

Its imports are read from its sources. If those suggest that it reads files, it is also run. What
both miss cannot change a result, since a copy may read no file but its own.
"""

import ast
import importlib
import json
import os
import re
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from importlib.machinery import ModuleSpec, PathFinder
from importlib.metadata import Distribution, PackagePath, distribution
from importlib.util import resolve_name
from pathlib import Path

import numpy as np

from somnobench.data.signals.formats import READERS, read_header
from somnobench.errors import InputError
from somnobench.storage import Storage, digest
from somnobench.textfiles import read_text
from somnobench.training.tracing import Request, Trace, Use, trace
from somnobench.training.user_code import Files, activate, digest_of, is_stored, store, unpack
from somnobench_models.libraries import REQUIRED, distribution_of
from somnobench_models.network import Network
from somnobench_models.user_code import INDEX_FILE, Index, find_object, module_name

_NEVER_TRUE = re.compile(r"__name__ == '__main__'|(\w+\.)?TYPE_CHECKING")
# The names of whatever reads a file or imports by a computed name, such as `np.loadtxt`.
_READING = re.compile(
    r"(?i)(?<![a-z])(open|load|read|connect|exec|run_path|get_data)|file|import|fromtxt|memmap"
    r"|pretrained|^sys\.path$|^\*$"
)


MAX_BYTES = 500 << 20
_CURRENT_MARK = "somnobench-current-folder"  # a file, since no empty folder survives a copy
_REMEDY = "Copy it beside the network's file, and let `open` read it by a path from `__file__`."


@dataclass
class Imports:
    """The user's own modules that a network may import, and the libraries that they import."""

    search_path: Sequence[str]
    own_package: str = ""  # counts as the user's own even if it is installed
    modules: dict[str, Path] = field(default_factory=dict)
    libraries: dict[str, Distribution] = field(default_factory=dict)  # but not the required ones
    may_use_more: bool = False  # files or modules that only running it can show
    _followed: set[str] = field(default_factory=set)

    def follow(self, name: str) -> None:
        """Takes in the module of this name and its packages, as far as they exist."""
        parts = name.split(".")
        is_ours = parts[0] in (*sys.stdlib_module_names, *REQUIRED, "somnobench_models")
        if is_ours or name in self._followed:
            return
        self._followed.add(name)
        if parts[0] == "somnobench":
            self.libraries["somnobench"] = distribution("somnobench")
            return
        folders = self.search_path
        for depth in range(1, len(parts) + 1):
            module = ".".join(parts[:depth])
            spec = find_module(module, folders) if folders else None
            if spec is None:
                return
            if spec.origin and not self._take(module, Path(spec.origin)):
                return
            folders = list(spec.submodule_search_locations or ())

    def _take(self, name: str, file: Path) -> bool:
        """Whether the module is the user's own."""
        if name in self.modules:
            return True
        is_named = name.partition(".")[0] == self.own_package
        if not is_named and (library := distribution_of(file.resolve())):
            self.libraries[library.name] = library
            self.may_use_more = True
            return False
        self.add(name, file)
        return True

    def add(self, name: str, file: Path) -> None:
        """Takes in one of the user's own modules, with all that it imports."""
        if self.modules.get(name) == file:
            return
        if file.suffix != ".py" or not file.is_file():
            raise InputError(
                f"The network imports {file}, which is no Python source and cannot be stored with "
                "it. Install it as a library with a version: `pip install`, without -e."
            )
        self.modules[name] = file
        package = name if file.name == "__init__.py" else name.rpartition(".")[0]
        for node in nodes_of(file):
            self.may_use_more |= any(map(_READING.search, _names_in(node)))
            for imported in _imported_by(node):
                with suppress(ImportError):  # importing it will say so
                    self.follow(resolve_name(imported, package))


def find_module(name: str, folders: Sequence[str]) -> ModuleSpec | None:
    """As Python would, in `folders` and then among editable installs. It imports no package."""
    spec = PathFinder.find_spec(name.rpartition(".")[2], list(folders))
    if spec and spec.origin:
        return spec
    for finder in sys.meta_path:
        found = None if finder is PathFinder else finder.find_spec(name, None)
        if found and found.has_location:
            return found
    return spec


def nodes_of(file: Path) -> Iterator[ast.AST]:
    """Those that may run when the file is imported and used, so not its part as a script."""
    try:
        waiting: list[ast.AST] = [ast.parse(read_text(file))]
    except SyntaxError as error:
        raise InputError(f"{file}, line {error.lineno}: {error.msg}. Correct it.") from error
    while waiting:
        node = waiting.pop()
        if isinstance(node, ast.If) and _NEVER_TRUE.fullmatch(ast.unparse(node.test)):
            waiting += node.orelse
        elif _opens_to_write(node):
            continue
        else:
            yield node
            waiting += ast.iter_child_nodes(node)


def _opens_to_write(node: ast.AST) -> bool:
    match node:
        case ast.Call(
            func=ast.Name(id="open") | ast.Attribute(attr="open"),
            args=[*_, ast.Constant(value="w" | "a" | "wb" | "ab")],
        ):
            return True
    return False


def _names_in(node: ast.AST) -> list[str]:
    match node:
        case ast.Attribute(value=ast.Name(id=owner), attr=name):
            return [f"{owner}.{name}"]
        case ast.Name(id=name) | ast.Attribute(attr=name) | ast.alias(name=name):
            return [name]
        case ast.keyword(arg=str(name)):
            return [name]
    return []


def _imported_by(node: ast.AST) -> list[str]:
    """The names that may be modules. Relative ones keep their dots."""
    match node:
        case ast.Import(names=names):
            return [alias.name for alias in names]
        case ast.ImportFrom(module=module, names=names, level=level):
            start = "." * level + (f"{module}." if module else "")
            return [start + alias.name for alias in names]
        case ast.Call(
            func=ast.Name(id="import_module" | "__import__") | ast.Attribute(attr="import_module"),
            args=[ast.Constant(value=str(name)), *_],
        ):
            return [name]
    return []


def capture(storage: Storage, reference: str, uses: Sequence[Use] = ()) -> tuple[str, str]:
    """Stores what "file.py:Class" or "package.module:Class" needs for these `uses`.

    Returns its model name and the digest of its copy.
    """
    importlib.invalidate_caches()
    request = _locate(reference, list(uses) or [Use()])
    module = request.model.partition(":")[0]
    if library := _library_of(request):
        code = store(storage, _indexed({}, library))
        activate(storage, code)
        return request.model, code
    imports = Imports(request.search_path, "" if request.file else module.partition(".")[0])
    if request.file:
        imports.add(module, request.file)
    else:
        imports.follow(module)
    found = trace(request) if imports.may_use_more else Trace()
    imports.search_path = found.search_path or request.search_path
    for name, file in found.modules.items():
        imports.add(name, file)
    for name in sorted(found.imports):
        imports.follow(name)
    data = sorted(file for file in found.files - set(imports.modules.values()) if file.is_file())
    _check_data(storage, data)

    files = None if data else _sources_alone(storage, request, imports)
    if files is None or not _keeps_digest(storage, digest_of(files), imports):
        files, index = _laid_out(imports, data, found.uses_current_folder)
        if data and not _try_copy(request, _indexed(files, index), found).redirected:
            index = replace(index, origin=None)  # so the key is the same wherever the files lie
        files = _indexed(files, index)
    code = store(storage, files)
    activate(storage, code)
    return request.model, code


def _library_of(request: Request) -> Index | None:
    """For what an installed library holds, whose version stands for its code.

    Not for a `Network`, which was written for us, and is stored with its source.
    """
    top = re.split("[.:]", request.model)[0]
    spec = None if request.file else find_module(top, request.search_path)
    library = distribution_of(Path(spec.origin).resolve()) if spec and spec.origin else None
    if library is None:
        return None
    found = find_object(request.model, None, "object")
    if isinstance(found, type) and issubclass(found, Network):
        return None
    imports = Imports([], libraries={} if top in REQUIRED else {library.name: library})
    return Index({}, libraries=_versions(imports), builds=_builds(imports))


def libraries_of(folder: Path) -> dict[str, str]:
    """The versions that a copy needs. One without an index may be older than their record."""
    index = Index.of(folder)
    if (folder / INDEX_FILE).exists():
        return index.libraries
    imports = Imports([str(folder), *sys.path])
    for name, file in index.modules.items():
        imports.add(name, folder / file)
    return _versions(imports)


def _locate(reference: str, uses: list[Use]) -> Request:
    location, _, attribute = reference.rpartition(":")
    search_path = [str(Path(entry).resolve()) for entry in (*sys.path, ".")]
    if location.endswith(".py"):
        file = Path(location).expanduser().resolve()
        levels = [node.level for node in nodes_of(file) if isinstance(node, ast.ImportFrom)]
        depth = max(levels, default=0)
        is_relative = depth > 0
        while depth < len(file.parents) - 1 and (file.parents[depth] / "__init__.py").exists():
            depth += 1
        root = file.parents[min(depth, len(file.parents) - 1)]
        if not is_relative:
            # The prefix keeps a file named like an installed module (signal.py) from hiding it.
            module = "user_" + "".join(c if c.isalnum() else "_" for c in Path(location).stem)
            folders = [str(file.parent), str(root), *search_path]
            return Request(model=f"{module}:{attribute}", uses=uses, search_path=folders, file=file)
        location = module_name(file.relative_to(root).as_posix())
        search_path = [str(root), *search_path, str(file.parent)]
    top = location.partition(".")[0]
    spec = find_module(top, search_path) if top else None
    if spec is None:
        raise InputError(
            f"Cannot find the source of the module {top!r}. Install it, or give FILE.py:CLASS."
        )
    package = next(map(Path, spec.submodule_search_locations or ()), None)
    return Request(
        model=f"{location}:{attribute}", uses=uses, search_path=search_path, package=package
    )


def _source(file: Path) -> bytes:
    return read_text(file).encode()


def _sources_alone(storage: Storage, request: Request, imports: Imports) -> Files | None:
    """The copy of one file or one package, which needs no index."""
    if len({name.partition(".")[0] for name in imports.modules}) != 1:
        return None
    files = {}
    for name, file in imports.modules.items():
        ending = "/__init__.py" if file.name == "__init__.py" and not request.file else ".py"
        files[name.replace(".", "/") + ending] = _source(file)
    if request.package:
        # Stored fits may be under the digest of the whole package, which runs just the same.
        with suppress(InputError):
            top = imports.own_package
            whole = {
                f"{top}/{file.relative_to(request.package).as_posix()}": _source(file)
                for file in request.package.rglob("*.py")
            }
            if files.items() <= whole.items() and is_stored(storage, digest_of(whole)):
                return whole
    return files


def _keeps_digest(storage: Storage, code: str, imports: Imports) -> bool:
    """Whether the digest of these sources alone stands for them with the libraries of today.

    Earlier releases stored fits under it and recorded no versions, so it takes the first it meets.
    """
    today = {"libraries": _versions(imports), "builds": _builds(imports)}
    name = f"code/{code}.libraries.json"
    if storage.exists(name):
        return storage.read_record(name, 1) == today
    if imports.libraries and not is_stored(storage, code):
        return False
    storage.write_record(name, today, 1)
    return True


def _versions(imports: Imports) -> dict[str, str]:
    return {name: library.version for name, library in imports.libraries.items()}


def _builds(imports: Imports) -> dict[str, str]:
    """A library from a folder or a repository may change and keep its version."""
    return {
        name: digest(
            [each.hash.value for each in library.files or () if each.hash and _is_code(each)]
        )
        for name, library in imports.libraries.items()
        if library.read_text("direct_url.json")
    }


def _check_data(storage: Storage, data: Sequence[Path]) -> None:
    ours = {Path(storage.url).resolve(), storage.cache.resolve()}
    for file in data:
        if ours & set(file.resolve().parents) or file.name in ("mlflow.db", "optuna.db"):
            kind = "part of the workspace"
        elif _is_recording(file):
            kind = "a recording"
        else:
            continue
        raise InputError(
            f"The network reads {file}, which is {kind} and must not travel with a model. "
            "Save what the network needs from it in a file of its own."
        )
    if sum(file.stat().st_size for file in data) > MAX_BYTES:
        largest = max(data, key=lambda file: file.stat().st_size)
        raise InputError(
            f"The network reads over {MAX_BYTES >> 20} MiB of files, the largest being {largest}. "
            "Make them smaller, or install them as part of a library."
        )


def _is_recording(file: Path) -> bool:
    with suppress(InputError):
        return file.suffix.lower() in READERS and bool(read_header(file).signals)
    return False


def _laid_out(imports: Imports, data: Sequence[Path], has_current: bool) -> tuple[Files, Index]:
    """The files keep their places to each other, and to the current folder if that matters."""
    contents = {file: file.read_bytes() for file in data}
    if data and has_current:
        contents[Path.cwd() / _CURRENT_MARK] = b""
    others = list(contents)
    contents.update({file: _source(file) for file in imports.modules.values()})
    root = Path(os.path.commonpath([file.parent for file in contents]))

    def place(path: Path) -> str:
        return path.relative_to(root).as_posix()

    index = Index(
        modules={name: place(file) for name, file in imports.modules.items()},
        data=[place(file) for file in others],
        libraries=_versions(imports),
        builds=_builds(imports),
        current=place(Path.cwd()) if data and has_current else None,
        origin=str(root) if data else None,
    )
    return {place(file): content for file, content in contents.items()}, index


def _is_code(file: PackagePath) -> bool:
    """Scripts and metadata differ from one installation of the same code to the next."""
    return file.parts[0] != ".." and not file.parts[0].endswith(".dist-info")


def _indexed(files: Files, index: Index) -> Files:
    return {**files, INDEX_FILE: json.dumps(asdict(index), indent=1, sort_keys=True).encode()}


def _try_copy(request: Request, files: Files, original: Trace) -> Trace:
    """Raises unless the copy does what the original did, without the original's files."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = unpack(files, Path(scratch, digest_of(files)))
        copied = trace(request.model_copy(update={"folder": folder}))
    if escaped := copied.files - copied.redirected:
        raise InputError(
            f"{request.model} reads {min(escaped)} in a way that cannot be led to a copy. {_REMEDY}"
        )
    for step, error in copied.errors.items():
        if step not in original.errors:
            raise InputError(
                f"{request.model} fails when it is run from a copy of its files: {error}. "
                f"If a file is missing: {_REMEDY}"
            )
    if not _agree(copied, original) and _agree(trace(request), original):
        raise InputError(
            f"{request.model} answers otherwise when it is run from a copy of its files, so it "
            f"depends on one that it does not open. {_REMEDY}"
        )
    return copied


def _agree(one: Trace, other: Trace) -> bool:
    steps = one.answers.keys() & other.answers.keys()
    return all(np.allclose(one.answers[step], other.answers[step], atol=1e-6) for step in steps)
