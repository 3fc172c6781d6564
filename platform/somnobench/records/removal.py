"""The record of a removal that has begun. It goes last, so that the same command can finish it."""

import shlex

from pydantic import BaseModel

from somnobench.errors import DamagedFile, InputError
from somnobench.storage import Storage, parse_record

FORMAT = 1
FILE_NAME = "removal.json"


class Tombstone(BaseModel):
    """What is still needed of a study once its own records are gone."""

    name: str
    id: str  # empty if its record was too damaged to tell, as are the next two
    kind: str
    dataset: str
    digests: list[str]  # of all that it named in the storage
    copied: bool = False  # so its runs in stores outside the workspace are the original's


def tombstone_file(study: str) -> str:
    return f"studies/{study}/{FILE_NAME}"


def save_tombstone(storage: Storage, tombstone: Tombstone) -> None:
    storage.write_record(tombstone_file(tombstone.name), tombstone.model_dump(), FORMAT)


def load_tombstone(storage: Storage, study: str) -> Tombstone | None:
    file = tombstone_file(study)
    try:
        return parse_record(Tombstone, storage.read_record(file, FORMAT), storage.describe(file))
    except (FileNotFoundError, DamagedFile):
        return None


def unfinished_removal(study: str) -> str:
    return (
        f"The removal of the study {study!r} has not ended. "
        f"Finish it with `somnobench remove {shlex.quote(study)}`."
    )


def check_not_removed(storage: Storage, study: str) -> None:
    """A new study of that name would take what is left of the old one for its own."""
    if storage.exists(tombstone_file(study)):
        raise InputError(unfinished_removal(study))


class Remains(BaseModel):
    """What is still needed of a dataset once its own record is gone."""

    fingerprint: str  # empty if its record was damaged
    signals: list[str]


def remains_file(dataset: str) -> str:
    return f"removals/{dataset}.json"


def being_removed(storage: Storage) -> list[str]:
    return [file.removesuffix(".json") for file in storage.names("removals")]


def save_remains(storage: Storage, dataset: str, remains: Remains) -> None:
    storage.write_record(remains_file(dataset), remains.model_dump(), FORMAT)


def load_remains(storage: Storage, dataset: str) -> Remains | None:
    file = remains_file(dataset)
    try:
        return parse_record(Remains, storage.read_record(file, FORMAT), storage.describe(file))
    except (FileNotFoundError, DamagedFile):
        return None


def unfinished_removals(storage: Storage) -> list[str]:
    return [
        f"The removal of the dataset {name!r} has not ended, so signals of it may be left. "
        f"Finish it with `somnobench data remove {shlex.quote(name)}`."
        for name in being_removed(storage)
    ]
