"""The storage that the driver and the workers share: a folder, or an S3 prefix."""

import errno
import hashlib
import json
import os
import random
import re
import shutil
import stat
import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache, wraps
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

from filelock import FileLock
from pyarrow import ArrowInvalid, fs
from pydantic import BaseModel, ValidationError

from somnobench.errors import DamagedFile, DiskFull, InputError, StorageError, redact
from somnobench_models.errors import explain

FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
# By default NFS may remember for a minute that a file is missing.
VISIBLE_SECONDS = 70
UNMOUNTED_SECONDS = 5  # if even the storage's own folder is missing
THROTTLED_SECONDS = 120
_THROTTLED = re.compile(
    r"AWS Error (SLOW_DOWN|THROTTLING|SERVICE_UNAVAILABLE|INTERNAL_FAILURE|REQUEST_TIMEOUT"
    r"|UNKNOWN \(HTTP status (429|50[0234])\))"
)
P = ParamSpec("P")
T = TypeVar("T")
Record = TypeVar("Record", bound=BaseModel)


# Keeps patients' data from accounts other than the owner and the group. What the group may do is
# left to the umask and to the folder's ACL, so that a lab can share.


def close_to_others(path: Path) -> None:
    """What is missing, a colleague's, or on a file system with no modes stays as it is."""
    with suppress(OSError):
        mode = stat.S_IMODE(path.stat().st_mode)
        if mode & stat.S_IRWXO:
            path.chmod(mode & ~stat.S_IRWXO)


def private_folder(path: Path) -> None:
    path.mkdir(0o770, parents=True, exist_ok=True)
    close_to_others(path)


def digest(value: Any) -> str:
    """A short, stable name for bytes or plain data."""
    data = value if isinstance(value, bytes) else json.dumps(value, sort_keys=True).encode()
    return hashlib.sha256(data).hexdigest()[:24]


@contextmanager
def replacing(path: Path, private: bool = False) -> Iterator[Path]:
    """Yields a scratch path that becomes `path` if the block succeeds. No reader sees half.

    A `private` file and its folder are closed to accounts outside the group.
    """
    if private:
        private_folder(path.parent)
    else:
        path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        yield scratch
        if private:
            close_to_others(scratch)
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def _write_whole(path: Path, data: bytes) -> None:
    """Tries twice: a worker that was given up for dead may come back and delete the folder."""
    with suppress(FileNotFoundError):
        with replacing(path, private=True) as scratch:
            scratch.write_bytes(data)
        return
    with replacing(path, private=True) as scratch:
        scratch.write_bytes(data)


@cache
def _connect(url: str) -> tuple[fs.FileSystem, str]:
    return fs.FileSystem.from_uri(url) if "://" in url else (fs.LocalFileSystem(), url)


def _outlasting_throttling(request: Callable[P, T]) -> Callable[P, T]:
    """Arrow itself gives up after six seconds."""

    @wraps(request)
    def repeated(*arguments: P.args, **options: P.kwargs) -> T:
        deadline = time.monotonic() + THROTTLED_SECONDS
        pause = 1.0
        while True:
            try:
                return request(*arguments, **options)
            except StorageError as error:
                if not _THROTTLED.search(str(error)) or time.monotonic() > deadline:
                    raise
            time.sleep(pause * random.SystemRandom().uniform(0.5, 1))  # so that workers spread out
            pause = min(2 * pause, 20)

    return repeated


@dataclass(frozen=True)
class Storage:
    """Files under `url`, named by relative paths. A write appears whole or not at all.

    `cache` is a folder on this machine, for copies of remote files and for whatever can be computed
    again.
    """

    url: str
    cache: Path

    @property
    def is_remote(self) -> bool:
        return "://" in self.url

    def describe(self, name: str) -> str:
        return f"{redact(self.url)}/{name}"

    @contextmanager
    def _at(self, name: str, action: str = "read") -> Iterator[tuple[fs.FileSystem, str]]:
        """Where `name` is. A failure in the block is the storage's, so that no trial is blamed."""
        try:
            system, root = _connect(self.url)
            yield system, f"{root}/{name}".rstrip("/")
        except (OSError, ArrowInvalid) as error:
            if isinstance(error, FileNotFoundError) and action != "write":
                raise
            number = getattr(error, "errno", None)
            cause = os.strerror(number) if number else redact(str(error))
            remedy = "Free some space" if number in FULL else "Mend the storage or its settings"
            raise (DiskFull if number in FULL else StorageError)(
                f"Cannot {action} {self.describe(name)}: {cause}. "
                f"{remedy}, then run the command again. Finished work is kept."
            ) from error

    @_outlasting_throttling
    def exists(self, name: str) -> bool:
        with self._at(name) as (system, path):
            return system.get_file_info(path).type != fs.FileType.NotFound

    def appears(self, name: str) -> bool:
        """`exists`, for what another machine may just have written."""

        def look() -> None:
            if not self.exists(name):
                raise FileNotFoundError(name)

        try:
            self.patiently(name, look)
        except FileNotFoundError:
            return False
        return True

    def patiently(self, name: str, read: Callable[[], T]) -> T:
        """Repeats `read` while it fails, for as long as a network file system may hide `name`."""
        began = time.monotonic()
        while True:
            waited = time.monotonic() - began
            try:
                return read()
            except (FileNotFoundError, StorageError):
                limit = VISIBLE_SECONDS if Path(self.url).is_dir() else UNMOUNTED_SECONDS
                if self.is_remote or waited > limit:
                    raise
            time.sleep(min(waited / 4, 1))
            # Opening a folder makes NFS ask the server about it, and forget what was missing in it.
            for folder in reversed(Path(self.url, name).parents):
                with suppress(OSError):
                    os.scandir(folder).close()

    @_outlasting_throttling
    def names(self, folder: str) -> list[str]:
        """What lies directly in `folder`, sorted."""
        with self._at(folder) as (system, path):
            found = system.get_file_info(fs.FileSelector(path, allow_not_found=True))
        return sorted(info.base_name for info in found if not info.base_name.startswith("."))

    @_outlasting_throttling
    def size(self, folder: str) -> int:
        with self._at(folder) as (system, path):
            selector = fs.FileSelector(path, allow_not_found=True, recursive=True)
            found = system.get_file_info(selector)
        return sum(info.size for info in found if info.is_file)

    @_outlasting_throttling
    def sizes(self, folder: str) -> dict[str, int]:
        """The bytes in each file or folder that lies directly in `folder`, hidden ones too."""
        with self._at(folder) as (system, path):
            selector = fs.FileSelector(path, allow_not_found=True, recursive=True)
            found = system.get_file_info(selector)
        sizes: Counter[str] = Counter()
        for info in found:
            name = info.path[len(path) :].lstrip("/").partition("/")[0]
            sizes[name] += info.size if info.is_file else 0
        return dict(sizes)

    @_outlasting_throttling
    def read(self, name: str) -> bytes:
        with self._at(name) as (system, path), system.open_input_file(path) as file:
            return file.readall()

    @_outlasting_throttling
    def write(self, name: str, data: bytes) -> None:
        with self._at(name, "write") as (system, path):
            if self.is_remote:
                with system.open_output_stream(path, compression=None) as stream:
                    stream.write(data)
            else:
                _write_whole(Path(path), data)

    @_outlasting_throttling
    def delete(self, name: str) -> None:
        """Removes a file or a folder, if it is there."""
        with self._at(name, "delete") as (system, path), suppress(FileNotFoundError):
            found = system.get_file_info(path)
            if found.is_file:
                system.delete_file(path)
            elif found.type != fs.FileType.NotFound:
                system.delete_dir(path)

    @_outlasting_throttling
    def local(self, name: str) -> Path:
        """A path on this machine for a file that never changes. A remote one is fetched once."""
        if not self.is_remote:
            return Path(self.url, name)
        copy = self.cache / "files" / digest(self.url) / name
        with (
            self._at(name, f"copy to {self.cache} the file") as (system, path),
            FileLock(f"{copy}.lock"),
        ):
            if not copy.exists():
                with (
                    replacing(copy, private=True) as scratch,
                    system.open_input_file(path) as source,
                    scratch.open("wb") as target,
                ):
                    shutil.copyfileobj(source, target, 16 << 20)
        return copy

    def write_record(self, name: str, record: dict[str, Any], version: int) -> None:
        """Stores plain data as JSON, with the version of its format and a checksum."""
        text = json.dumps(record)
        checksum = digest(text.encode())
        stored = f'{{"format": {version}, "checksum": "{checksum}", "record": {text}}}'
        self.write(name, stored.encode())

    def read_record(self, name: str, version: int) -> dict[str, Any]:
        """What `write_record` stored. Raises `FileNotFoundError`, or `DamagedFile` if changed."""
        return self.read_versioned(name, version)[0]

    def read_versioned(self, name: str, version: int) -> tuple[dict[str, Any], int]:
        """A record of this `version` or an older one, and the version that it has."""
        # S3 is asked for the size and then the bytes: a record replaced in between looks damaged.
        for _ in range(3 if self.is_remote else 1):
            data = self.read(name)
            with suppress(ValueError, KeyError, TypeError):
                stored = json.loads(data)
                if stored["format"] > version:
                    raise InputError(
                        f"{self.describe(name)} was written by a newer Somnobench. "
                        "Upgrade to open it."
                    )
                if stored["checksum"] == digest(json.dumps(stored["record"]).encode()):
                    return stored["record"], stored["format"]
        raise DamagedFile(
            f"{self.describe(name)} is damaged. Restore it from a backup, "
            "or delete it and run the command that made it again."
        )


def parse_record(kind: type[Record], fields: dict[str, Any], file: str) -> Record:
    """The checksum has vouched for `fields`, so what does not fit is from a later release."""
    try:
        return kind(**fields)
    except ValidationError as error:
        raise from_newer_release(file, error) from error


def from_newer_release(what: str, error: ValidationError) -> InputError:
    return InputError(
        f"{what} holds what this Somnobench does not know ({explain(error)[:300]}). "
        "It was written by a newer Somnobench. Upgrade to open it."
    )
