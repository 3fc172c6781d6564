"""Carries the copy of a user's network through storage, to workers and into registered models."""

from base64 import b64decode, b64encode
from collections.abc import Mapping
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

from somnobench.errors import InputError
from somnobench.storage import Storage, digest, replacing
from somnobench_models.checksums import STAGER_FOLDER, USER_CODE_FOLDER
from somnobench_models.recipe import Recipe
from somnobench_models.user_code import INDEX_FILE, Index, register

FORMAT = 2  # of a copy with an index, whose files are in Base64; 1 holds only sources, as text
Files = Mapping[str, bytes]  # by their path in the copy


def _record(files: Files) -> dict[str, str]:
    is_indexed = INDEX_FILE in files
    return {
        name: (b64encode(data) if is_indexed else data).decode() for name, data in files.items()
    }


def digest_of(files: Files) -> str:
    return digest(_record(files))


def is_stored(storage: Storage, code: str) -> bool:
    return storage.exists(f"code/{code}.json")


def store(storage: Storage, files: Files) -> str:
    """Returns the digest of the copy, which is the `code` of its recipes."""
    record = _record(files)
    code = digest(record)
    storage.write_record(f"code/{code}.json", record, FORMAT if INDEX_FILE in files else 1)
    return code


def load(storage: Storage, code: str) -> Files:
    try:
        record = storage.read_record(f"code/{code}.json", FORMAT)
    except FileNotFoundError as error:
        raise InputError(
            f"The source of this model ({code}) is not in {storage.describe('code')}. "
            "Name the model as FILE.py:CLASS, and leave `code` out of the recipe."
        ) from error
    is_indexed = INDEX_FILE in record
    return {name: b64decode(text) if is_indexed else text.encode() for name, text in record.items()}


def unpack(files: Files, folder: Path) -> Path:
    for name, data in files.items():
        file = folder / name
        if not file.is_file() or file.read_bytes() != data:
            with replacing(file) as scratch:
                scratch.write_bytes(data)
    return folder


def activate(storage: Storage, *codes: str | None) -> None:
    """Lets this process run stored code. Its libraries must be those in its key."""
    for code in filter(None, codes):
        _activate(storage, code)


def _activate(storage: Storage, code: str) -> None:
    copy = register(unpack(load(storage, code), storage.cache / "code" / code))
    for library, wanted in copy.index.libraries.items():
        try:
            found = version(library)
        except PackageNotFoundError:
            found = "none"
        if found != wanted:
            raise InputError(
                f"This network was stored with {library} {wanted}, and this machine has {found}. "
                f"Install {library}=={wanted}, or name the network as FILE.py:CLASS in a new study."
            )


def restore(storage: Storage, recipe: Recipe, folder: Path) -> None:
    """Stores the copies that the registered model in `folder` carries, where they are lacking."""
    for code in recipe.codes:
        if not is_stored(storage, code):
            _restore(storage, recipe.model, code, folder)


def _restore(storage: Storage, model: str, code: str, folder: Path) -> None:
    place = folder / STAGER_FOLDER / USER_CODE_FOLDER / code
    if place.is_dir():
        index = Index.of(place)
        names = [*index.modules.values(), *index.data, INDEX_FILE]
        paths = [place / name for name in names if (place / name).exists()]
    else:  # a model without checksums has it beside our own package
        place = folder / "code"
        top = model.partition(":")[0].partition(".")[0]
        paths = [*place.glob(f"{top}.py"), *place.glob(f"{top}/**/*.py")]
    files = {path.relative_to(place).as_posix(): path.read_bytes() for path in paths}
    if digest_of(files) != code:
        raise InputError(f"The source of {model} has changed within its model. Promote it again.")
    store(storage, files)
