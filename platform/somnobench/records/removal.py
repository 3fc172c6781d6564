"""The record of a removal that has begun. It goes last, so that the same command can finish it."""

import shlex
from typing import ClassVar, Self

from pydantic import BaseModel

from somnobench.errors import DamagedFile, InputError
from somnobench.storage import Storage, parse_record

FORMAT = 1
FILE_NAME = "removal.json"


class PendingRemoval(BaseModel):
    """What is still needed of a study or a dataset once its own records are gone."""

    PATH: ClassVar[str]

    @classmethod
    def file(cls, name: str) -> str:
        return cls.PATH.format(name)

    @classmethod
    def load(cls, storage: Storage, name: str) -> Self | None:
        file = cls.file(name)
        try:
            return parse_record(cls, storage.read_record(file, FORMAT), storage.describe(file))
        except (FileNotFoundError, DamagedFile):
            return None

    def save(self, storage: Storage, name: str) -> None:
        storage.write_record(self.file(name), self.model_dump(), FORMAT)


class StudyRemoval(PendingRemoval):
    PATH = "studies/{}/" + FILE_NAME

    name: str
    id: str  # empty if its record was too damaged to tell, as are the next two
    kind: str
    dataset: str
    digests: list[str]  # of all that it named in the storage
    copied: bool = False  # so its runs in stores outside the workspace are the original's


class DatasetRemoval(PendingRemoval):
    PATH = "removals/{}.json"

    fingerprint: str  # empty if its record was damaged
    signals: list[str]


def unfinished_removal(study: str) -> str:
    return (
        f"The removal of the study {study!r} has not ended. "
        f"Finish it with `somnobench remove {shlex.quote(study)}`."
    )


def check_not_removed(storage: Storage, study: str) -> None:
    """A new study of that name would take what is left of the old one for its own."""
    if storage.exists(StudyRemoval.file(study)):
        raise InputError(unfinished_removal(study))


def being_removed(storage: Storage) -> list[str]:
    """The names of datasets."""
    return [file.removesuffix(".json") for file in storage.names("removals")]


def unfinished_removals(storage: Storage) -> list[str]:
    return [
        f"The removal of the dataset {name!r} has not ended, so signals of it may be left. "
        f"Finish it with `somnobench data remove {shlex.quote(name)}`."
        for name in being_removed(storage)
    ]
