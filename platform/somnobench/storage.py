"""The storage that the driver and the workers share: a folder, or an S3 prefix."""

import hashlib
import json
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from filelock import FileLock
from pyarrow import fs

from somnobench.errors import DamagedFile, InputError, StorageError, redact


def digest(value: Any) -> str:
    """A short, stable name for bytes or plain data."""
    data = value if isinstance(value, bytes) else json.dumps(value, sort_keys=True).encode()
    return hashlib.sha256(data).hexdigest()[:24]


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a scratch path that becomes `path` if the block succeeds, so that no reader sees half a file."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        yield scratch
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


@cache
def _connect(url: str) -> tuple[fs.FileSystem, str]:
    return fs.FileSystem.from_uri(url) if "://" in url else (fs.LocalFileSystem(), url)


@dataclass(frozen=True)
class Storage:
    """Files under `url`, named by relative paths. A write appears whole or not at all.

    `cache` is a folder on this machine for copies of remote files and for whatever can be computed again.
    """

    url: str
    cache: Path

    @property
    def is_remote(self) -> bool:
        return "://" in self.url

    def describe(self, name: str) -> str:
        return f"{redact(self.url)}/{name}"

    def _locate(self, name: str) -> tuple[fs.FileSystem, str]:
        system, root = _connect(self.url)
        return system, f"{root}/{name}".rstrip("/")

    def exists(self, name: str) -> bool:
        system, path = self._locate(name)
        return system.get_file_info(path).type != fs.FileType.NotFound

    def names(self, folder: str) -> list[str]:
        """What lies directly in `folder`, sorted."""
        system, path = self._locate(folder)
        found = system.get_file_info(fs.FileSelector(path, allow_not_found=True))
        return sorted(info.base_name for info in found if not info.base_name.startswith("."))

    def size(self, folder: str) -> int:
        system, path = self._locate(folder)
        found = system.get_file_info(fs.FileSelector(path, allow_not_found=True, recursive=True))
        return sum(info.size for info in found if info.is_file)

    def read(self, name: str) -> bytes:
        system, path = self._locate(name)
        with system.open_input_file(path) as file:
            return file.readall()

    def write(self, name: str, data: bytes) -> None:
        system, path = self._locate(name)
        try:
            if self.is_remote:
                with system.open_output_stream(path, compression=None) as stream:
                    stream.write(data)
            else:
                with replacing(Path(path)) as scratch:
                    scratch.write_bytes(data)
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno else redact(str(error))
            raise StorageError(
                f"Cannot write {self.describe(name)}: {cause}. Free some space or mend the storage, "
                "then run the command again. Finished work is kept."
            ) from error

    def delete(self, name: str) -> None:
        """Removes a file or a folder, if it is there."""
        system, path = self._locate(name)
        with suppress(FileNotFoundError):
            (system.delete_file if system.get_file_info(path).is_file else system.delete_dir)(path)

    def local(self, name: str) -> Path:
        """A path on this machine for a file that never changes. A remote one is fetched once per machine."""
        system, path = self._locate(name)
        if not self.is_remote:
            return Path(path)
        copy = self.cache / "files" / digest(self.url) / name
        copy.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(f"{copy}.lock"):
            if not copy.exists():
                with replacing(copy) as scratch, system.open_input_file(path) as source, scratch.open("wb") as target:
                    shutil.copyfileobj(source, target, 16 << 20)
        return copy

    def write_record(self, name: str, record: dict[str, Any], version: int) -> None:
        """Stores plain data as JSON, with the version of its format and a checksum."""
        text = json.dumps(record)
        self.write(name, f'{{"format": {version}, "checksum": "{digest(text.encode())}", "record": {text}}}'.encode())

    def read_record(self, name: str, version: int) -> dict[str, Any]:
        """What `write_record` stored. Raises `FileNotFoundError`, or `DamagedFile` if it has changed since."""
        data = self.read(name)
        try:
            stored = json.loads(data)
            newer = stored["format"] > version
            intact = stored["checksum"] == digest(json.dumps(stored["record"]).encode())
        except (ValueError, KeyError, TypeError):
            newer = intact = False
        if newer:
            raise InputError(f"{self.describe(name)} was written by a newer Somnobench. Upgrade to open it.")
        if not intact:
            raise DamagedFile(
                f"{self.describe(name)} is damaged. Restore it from a backup, "
                "or delete it and run the command that made it again."
            )
        return stored["record"]
