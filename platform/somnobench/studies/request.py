"""A study as the user asked for it, and the stored study that it continues."""

import getpass
import json
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

from somnobench.data.dataset import Dataset
from somnobench.errors import InputError
from somnobench.options import StudyChoices, StudyOptions
from somnobench.records.study import Definition, Snapshot, Study, StudyKind, load_study, study_names
from somnobench.storage import Storage
from somnobench.training.fit import library_versions
from somnobench.workspace import check_name


@dataclass(kw_only=True)
class Request:
    kind: StudyKind
    arguments: list[str]  # its models or its space, as typed
    stem: str  # of its default name
    dataset: Dataset
    options: StudyOptions
    snapshot: Snapshot
    found: dict[str, Any] = field(default_factory=dict)  # what its definition adds to the options
    trials: int | None = None
    minutes: float | None = None
    ensemble: int = 1
    notes: list[str] = field(default_factory=list)

    @cached_property
    def definition(self) -> Definition:
        return _definition(self.kind, self.dataset, self.options, **self.found)

    @property
    def name(self) -> str:
        """By default the same command has the same name, and so resumes."""
        if self.options.name is not None:
            return check_name("study", self.options.name)
        words = f"{self.stem[:30]}-{self.dataset.name[:30]}"
        stem = "".join(letter if letter.isalnum() else "-" for letter in words).strip("-")
        return stem + self.definition.name_suffix(self.dataset.name)

    @property
    def command(self) -> str:
        words = [self.kind, *self.arguments, "--data", self.dataset.name]
        return self.options.changed(name=self.name).command(*words)

    def draft(self, precision: str, cpu_precision: str | None = None) -> Study:
        return Study(
            name=self.name,
            id=uuid.uuid4().hex,
            kind=self.kind,
            dataset=self.dataset.name,
            definition=self.definition,
            arguments=self.arguments,
            snapshot=self.snapshot,
            precision=precision,
            cpu_precision=cpu_precision,
            owner=_account(),
            command=self.command,
            versions=library_versions(),
            created=time.time(),
            trials=self.trials,
            ensemble=self.ensemble,
        )

    def stored(self, storage: Storage) -> Study | None:
        """The study of this name, if there is one. Refuses one that is defined otherwise."""
        if self.name not in study_names(storage):
            return None
        study = load_study(storage, self.name)
        changes = list(_differences(study.definition.model_dump(), self.definition.model_dump()))
        if changes:
            raise InputError(
                f"The study {study.name!r} cannot be resumed, because {'; '.join(changes[:4])}. "
                f"Give another --name (stored fits are reused), or resume it with: {study.command}"
            )
        return study


def _account() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):  # a container may run under a number that has no name
        return "unknown"


AnyRequest = TypeVar("AnyRequest", bound=Request)


def find_request(
    storage: Storage,
    kind: StudyKind,
    dataset: Dataset,
    options: StudyOptions,
    build: Callable[[Study | None], AnyRequest],
) -> AnyRequest:
    """Reads a command as it was read when its study began, whatever has been upgraded since.

    `build` makes the request with the snapshot of a stored study, or for None with today's.
    """
    for study in _possible_studies(storage, kind, dataset, options):
        with suppress(InputError):  # the command may name what that study's release lacked
            request = build(study)
            same = options.name or request.definition == study.definition
            if same and request.name == study.name:
                return request
    return build(None)


def _possible_studies(
    storage: Storage, kind: StudyKind, dataset: Dataset, options: StudyOptions
) -> Iterator[Study]:
    """Those that the command may have begun, as far as that can be told without building it."""
    names = study_names(storage)
    if options.name is not None:
        if options.name in names:
            yield load_study(storage, options.name)
        return
    shared = {"kind", "fingerprint", *StudyChoices.model_fields}
    asked = _definition(kind, dataset, options).model_dump(include=shared)
    for name in names:
        try:
            study = load_study(storage, name)
        except InputError:  # one study that does not open must not block the others
            continue
        named_by_default = name.endswith(study.definition.name_suffix(dataset.name))
        if named_by_default and study.definition.model_dump(include=shared) == asked:
            yield study


def _definition(
    kind: StudyKind, dataset: Dataset, options: StudyOptions, **found: Any
) -> Definition:
    """With its values as they will be once they have been stored."""
    fields = {**dict(options), "kind": kind, "fingerprint": dataset.fingerprint, **found}
    return Definition.model_validate_json(json.dumps(fields, default=str))


def _differences(before: Any, after: Any, place: str = "") -> Iterator[str]:
    if isinstance(before, dict) and isinstance(after, dict):
        for key in {**before, **after}:
            inside = f"{place}.{key}" if place else key
            yield from _differences(before.get(key), after.get(key), inside)
    elif before != after:
        label = "the dataset's fingerprint" if place == "fingerprint" else place
        yield f"{label} was {json.dumps(before)[:80]} and is now {json.dumps(after)[:80]}"
