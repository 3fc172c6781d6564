"""What a study or a registered model names in the storage, and what a removal takes."""

import re
from collections.abc import Callable, Collection, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

from rich import filesize

from somnobench.errors import DamagedFile, InputError
from somnobench.records.run import Run, load_runs
from somnobench.records.study import Study, load_study
from somnobench.registry.versions import registered_models, version_card, version_uri, versions_of
from somnobench.storage import Storage
from somnobench.tracking.client import mlflow_client, reaching
from somnobench.tracking.erasing import may_hold_anything
from somnobench.training import stored
from somnobench.training.user_code import activate
from somnobench.workspace import Workspace
from somnobench_dashboards.wording import plural

_DIGEST = re.compile(r"(?<![0-9a-f])[0-9a-f]{24}(?![0-9a-f])")
_READERS = 16
T = TypeVar("T")


@dataclass(frozen=True)
class Removal:
    """What went; or after a dry run, what would."""

    kind: str  # "study" or "dataset"
    name: str
    done: bool  # False after a dry run
    studies: tuple[str, ...]  # that go
    bytes: int  # without what MLflow and Optuna hold in their databases, or on a server
    goes: tuple[str, ...]  # in words, as is the next
    stays: tuple[str, ...]


@dataclass(frozen=True)
class Files:
    """Files or folders of one kind."""

    storage: Storage
    sizes: dict[str, int]  # in bytes, by name

    @property
    def bytes(self) -> int:
        return sum(self.sizes.values())

    @property
    def size(self) -> str:
        return filesize.decimal(self.bytes)

    def counted(self, noun: str) -> str:
        return f"{plural(len(self.sizes), noun)} ({self.size})"

    def __bool__(self) -> bool:
        return bool(self.sizes)

    def __add__(self, other: "Files") -> "Files":
        return Files(self.storage, self.sizes | other.sizes)

    def delete(self) -> None:
        for name in self.sizes:
            # A fit's record goes first, so that it is there whole or not at all.
            if name.startswith(("fits/", "blends/")):
                self.storage.delete(f"{name}/fit.json")
            self.storage.delete(name)


def digest_in(name: str) -> str:
    """What a stored file or folder is named after."""
    return name.rpartition("/")[2].removeprefix("blend-")[:24]


def files_of(storage: Storage, folder: str, digests: Collection[str]) -> Files:
    """What lies in `folder` and is named after one of `digests`."""
    sizes = {f"{folder}/{name}": size for name, size in storage.sizes(folder).items()}
    return Files(storage, {name: sizes[name] for name in sizes if digest_in(name) in digests})


def local(folder: Path) -> Storage:
    return Storage(str(folder.absolute()), folder)


# What a study or a registered model names in the storage. Fits, blends, starting weights and users'
# code are all stored under digests. So every digest in a study's records counts as needed. That
# errs towards keeping, holds for any field of any release, and still works on a record that is
# damaged.


def digests_in(text: str) -> set[str]:
    return set(_DIGEST.findall(text))


def read_text(storage: Storage, file: str) -> str:
    """Empty if it is not there."""
    try:
        return storage.read(file).decode(errors="replace")
    except FileNotFoundError:
        return ""


def each_of(storage: Storage, read: Callable[[str], T], names: Iterable[str]) -> list[T]:
    """S3 answers slowly, but many at once."""
    with ThreadPoolExecutor(_READERS if storage.is_remote else 1) as pool:
        return list(pool.map(read, names))


def _digests_of(storage: Storage, files: Iterable[str]) -> set[str]:
    return set().union(*each_of(storage, lambda file: digests_in(read_text(storage, file)), files))


def _agree(first: object, second: object) -> bool:
    """Of two recipes. One that a later release has written has further settings."""
    if isinstance(first, dict) and isinstance(second, dict):
        return all(_agree(first[key], second[key]) for key in first.keys() & second.keys())
    return first == second


@dataclass
class StoredStudy:
    """A study's folder, in whatever state."""

    storage: Storage
    name: str

    @cached_property
    def record(self) -> Study | None:
        if self.storage.exists(f"studies/{self.name}/study.json"):
            with suppress(DamagedFile):
                return load_study(self.storage, self.name)
        return None

    @cached_property
    def runs(self) -> list[Run]:
        with suppress(DamagedFile):
            return load_runs(self.storage, self.name)
        return []

    def field(self, key: str) -> str:
        """A text of its record, or of what is left of that."""
        if self.record:
            return getattr(self.record, key)
        text = read_text(self.storage, f"studies/{self.name}/study.json")
        found = re.search(f'"{key}": "([^"]*)"', text)
        return found[1] if found else ""

    @cached_property
    def digests(self) -> set[str]:
        folder = f"studies/{self.name}"
        runs = [f"{folder}/entries/{file}" for file in self.storage.names(f"{folder}/entries")]
        return _digests_of(self.storage, [f"{folder}/study.json", *runs])

    def may_have_promoted(self, spec: dict[str, Any]) -> bool:
        """`promote` trains final fits that no run names."""
        if spec["source"]["fingerprint"] not in self.digests:
            return False
        recipes = [run.recipe for run in self.runs if run.recipe]
        recipes += [member.recipe for run in self.runs for member in run.members]
        return any(_agree(recipe, spec["recipe"]) for recipe in recipes)


@dataclass
class Registered:
    """What the registered versions rest on."""

    digests: dict[str, set[str]] = field(default_factory=dict)  # by models:/NAME/VERSION
    locations: list[str] = field(default_factory=list)  # of their files


def registered(workspace: Workspace) -> Registered:
    """Reading a card also makes a version's files again, if they are lost and still can be."""
    found = Registered()
    if not may_hold_anything(workspace.tracking_uri):
        return found
    with reaching("MLflow", workspace.tracking_uri):
        client = mlflow_client(workspace)
        for name in registered_models(client):
            for version in versions_of(client, name):
                found.locations.append(client.get_model_version_download_uri(name, version.version))
                if "fit" not in version.tags:
                    continue
                text = str(version.tags)
                with suppress(InputError):
                    text += str(version_card(workspace, version))
                found.digests[version_uri(version)] = digests_in(text)
    return found


class StorageIndex:
    """The storage as it is now: its studies, and how its fits depend on each other."""

    def __init__(self, storage: Storage) -> None:
        self.storage = storage
        self.studies = {name: StoredStudy(storage, name) for name in storage.names("studies")}

    def fit_record(self, folder: str) -> dict[str, Any] | None:
        with suppress(FileNotFoundError, DamagedFile):
            return self.storage.read_record(f"{folder}/fit.json", stored.FORMAT)
        return None

    @cached_property
    def _unnamed_final_fits(self) -> dict[str, dict[str, Any]]:
        """Their specs, by key."""
        named = set().union(*(study.digests for study in self.studies.values()))
        folders = [f"fits/{key}" for key in self.storage.names("fits") if key not in named]
        records = each_of(self.storage, self.fit_record, folders)
        return {fit["key"]: fit["spec"] for fit in records if fit and fit["spec"]["final"]}

    @cached_property
    def _pointers(self) -> dict[str, list[str]]:
        """The records that name further digests: a blend its fits, and weights their code."""
        files: dict[str, list[str]] = {}
        for name in self.storage.names("blends"):
            files[name.removeprefix(stored.BLEND_PREFIX)] = [f"blends/{name}/fit.json"]
        for name in self.storage.names("starts"):
            if name.endswith(".json"):
                files.setdefault(name.partition("-")[0], []).append(f"starts/{name}")
        return files

    def reached_from(self, digests: set[str]) -> set[str]:
        """Starting weights name those that they began from, and so on."""
        reached = set(digests)
        new = digests
        while new:
            files = [file for digest in new for file in self._pointers.get(digest, ())]
            new = _digests_of(self.storage, files) - reached
            reached |= new
        return reached

    def needs_of(self, name: str) -> set[str]:
        study = self.studies[name]
        finals = self._unnamed_final_fits.items()
        promoted = {key for key, spec in finals if study.may_have_promoted(spec)}
        return self.reached_from(study.digests | promoted)

    @cached_property
    def _fits(self) -> set[str]:
        return set(self.storage.names("fits"))

    def phases_of(self, digests: set[str]) -> set[str]:
        """The stored phases that these fits went through."""
        phases = set(self.storage.names("phases"))
        if not phases:
            return set()
        keys = each_of(self.storage, self._phase_keys, digests & self._fits)
        return phases & set().union(*keys)

    def _phase_keys(self, key: str) -> set[str]:
        # A phase can always be trained again, so a fit that cannot be read, or a user's network
        # that can no longer be imported, does not stop a removal.
        with suppress(Exception):
            spec = stored.load_fit(self.storage, key).spec
            activate(self.storage, spec.recipe.code)
            return set(map(spec.phase_key, spec.recipe.active_phases))
        return set()
