"""A study as the user asked for it, and the stored study that it continues."""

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
from somnobench.records.study import Definition, Kit, Study, StudyKind, load_study, study_names
from somnobench.storage import Storage, digest
from somnobench.studies.options import DEFAULTS, StudyOptions, command_line
from somnobench.training.fit import library_versions
from somnobench.workspace import check_name

_DEFINING_OPTIONS = (
    "protocol",
    "folds",
    "seeds",
    "split_seed",
    "passes",
    "metric",
    "channels",
    "precision",
    "settings",
)
# These are stated only where they are not at their default, so that older studies keep their names.
_LATER_OPTIONS = ("seed", "fold_by", "validation_subjects")


@dataclass(kw_only=True)
class Request:
    kind: StudyKind
    words: list[str]  # its models or its space, as typed
    stem: str  # of its default name
    dataset: Dataset
    options: StudyOptions
    kit: Kit
    own: dict[str, Any] = field(default_factory=dict)  # the options of this kind of study
    particulars: dict[str, Any] = field(default_factory=dict)  # the rest of its definition
    trials: int | None = None
    minutes: float | None = None
    ensemble: int = 1
    notes: list[str] = field(default_factory=list)

    @cached_property
    def definition(self) -> Definition:
        common = _common_fields(self.kind, self.dataset, self.options)
        return Definition(**common, **_plain(self.particulars))

    @property
    def name(self) -> str:
        """By default the same command has the same name, and so resumes."""
        if (given := self.options["name"]) is not None:
            return check_name("study", given)
        words = f"{self.stem[:30]}-{self.dataset.name[:30]}"
        stem = "".join(letter if letter.isalnum() else "-" for letter in words).strip("-")
        return stem + _name_suffix(self.definition, self.dataset.name)

    @property
    def command(self) -> str:
        words = [self.kind, *self.words, "--data", self.dataset.name]
        given = {**self.own, **self.options, "name": self.name}
        usual = {**DEFAULTS, "protocol": "holdout" if self.kind == "search" else "kfold"}
        return command_line(words, given, usual)

    def draft(self, precision: str) -> Study:
        return Study(
            name=self.name,
            id=uuid.uuid4().hex,
            kind=self.kind,
            dataset=self.dataset.name,
            definition=self.definition,
            kit=self.kit,
            precision=precision,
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


AnyRequest = TypeVar("AnyRequest", bound=Request)


def as_begun(
    storage: Storage,
    kind: StudyKind,
    dataset: Dataset,
    options: StudyOptions,
    build: Callable[[Study | None], AnyRequest],
) -> AnyRequest:
    """Reads a command as it was read when its study began, whatever has been upgraded since.

    `build` makes the request with the kit of a stored study, or for None with today's.
    """
    for study in _possible_studies(storage, kind, dataset, options):
        with suppress(InputError):  # the command may name what that study's release lacked
            request = build(study)
            same = options["name"] or request.definition.stated() == study.definition.stated()
            if same and request.name == study.name:
                return request
    return build(None)


def _possible_studies(
    storage: Storage, kind: StudyKind, dataset: Dataset, options: StudyOptions
) -> Iterator[Study]:
    """Those that the command may have begun, as far as that can be told without building it."""
    names = study_names(storage)
    if options["name"] is not None:
        if options["name"] in names:
            yield load_study(storage, options["name"])
        return
    common = _common_fields(kind, dataset, options)
    for name in names:
        try:
            study = load_study(storage, name)
        except InputError:  # one study that does not open must not block the others
            continue
        stated = study.definition.stated()
        named_by_default = name.endswith(_name_suffix(study.definition, dataset.name))
        if named_by_default and all(stated.get(key) == common[key] for key in common):
            yield study


def _common_fields(kind: StudyKind, dataset: Dataset, options: StudyOptions) -> dict[str, Any]:
    fields: dict[str, Any] = {name: options.get(name) for name in _DEFINING_OPTIONS}
    fields.update(kind=kind, fingerprint=dataset.fingerprint, results_version=1)
    for name in _LATER_OPTIONS:
        if options.get(name) != DEFAULTS.get(name):
            fields[name] = options.get(name)
    return _plain(fields)


def _plain(fields: dict[str, Any]) -> dict[str, Any]:
    """As they will be once they have been stored."""
    return json.loads(json.dumps(fields, default=str))


def _name_suffix(definition: Definition, dataset: str) -> str:
    return "-" + digest([definition.stated(), dataset])[:4]


def _differences(before: Any, after: Any, place: str = "") -> Iterator[str]:
    if isinstance(before, dict) and isinstance(after, dict):
        for key in {**before, **after}:
            inside = f"{place}.{key}" if place else key
            yield from _differences(before.get(key), after.get(key), inside)
    elif before != after:
        label = "the dataset's fingerprint" if place == "fingerprint" else place
        yield f"{label} was {json.dumps(before)[:80]} and is now {json.dumps(after)[:80]}"
