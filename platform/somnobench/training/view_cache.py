"""The file of an input view in a machine's cache, built or checked by all who wait for it.

The recordings are cut into pieces. Each thread of each process takes the next piece that nobody
holds, writes it in its place, and leaves a mark with its checksum. Once all are marked, a seal
replaces the marks. So an interrupted build goes on, and a dead worker's piece is taken over.
"""

import json
import math
import os
import shutil
import tempfile
import time
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import asdict, dataclass
from itertools import accumulate
from pathlib import Path
from threading import Event

import numpy as np
import torch
from filelock import FileLock, Timeout
from torch import Tensor

from somnobench.errors import StorageError
from somnobench.storage import replacing

_SEPARATOR = ".of-"


MOST_PIECES = 128
LEAST_PIECE_EPOCHS = 500
# A file that nothing has written to is trusted for this long. Then it is read and checked again.
TRUST_SECONDS = 24 * 3600
_BLOCK_BYTES = 1 << 22


MOST_HELD_BYTES = 1 << 26  # of a direct learner's windows; more than that go through a file


def mark_view(cache: Path, key: str, fingerprint: str) -> None:
    mark = cache / "views" / f"{key}{_SEPARATOR}{fingerprint}"
    with suppress(OSError):  # a view with no mark is removed with any dataset
        if not mark.exists():
            mark.parent.mkdir(parents=True, exist_ok=True)
            mark.touch()


def owner_in(file_name: str) -> str:
    """The fingerprint that a mark names. Empty for any other file."""
    return file_name.partition(_SEPARATOR)[2]


@dataclass(frozen=True)
class ViewProgress:
    key: str
    label: str
    checking: bool  # it was built before, and only damaged pieces are made again
    done: int  # recordings, by whichever process
    total: int


@dataclass(frozen=True)
class Builder:
    """How a process takes part in building views."""

    threads: int = 1
    report: Callable[[ViewProgress], None] | None = None  # called from any of the threads


_builder: ContextVar[Builder | None] = ContextVar("builder", default=None)


@contextmanager
def building_with(builder: Builder) -> Iterator[None]:
    token = _builder.set(builder)
    try:
        yield
    finally:
        _builder.reset(token)


@dataclass(frozen=True)
class _Seal:
    modified: int  # the file's time, in nanoseconds
    checked: float
    checksums: list[int]  # by piece


def view_bytes(epochs: int, epoch_shape: Sequence[int]) -> int:
    return epochs * math.prod(epoch_shape) * np.float32().itemsize


def cached_view(
    cache: Path,
    key: str,
    lengths: Sequence[int],
    epoch_shape: Sequence[int],
    compute: Callable[[int], np.ndarray],
    label: str,
) -> np.ndarray:
    """The views of all recordings end to end, memory-mapped.

    `lengths` are their counts of epochs, and `compute` gives the view of the recording of an index.
    """
    file = _ViewFile(cache / "views" / f"{key}.f32", lengths, epoch_shape, compute, label)
    if not file.is_sealed():
        file.complete(_builder.get() or Builder())
    return np.asarray(np.memmap(file.path, np.float32, "r", shape=(sum(lengths), *epoch_shape)))


def _cut(lengths: Sequence[int]) -> list[range]:
    """The recordings of each piece."""
    least = max(LEAST_PIECE_EPOCHS, sum(lengths) / MOST_PIECES)
    pieces = []
    first = epochs = 0
    for stop, length in enumerate(lengths, 1):
        epochs += length
        if epochs >= least or stop == len(lengths):
            pieces.append(range(first, stop))
            first, epochs = stop, 0
    return pieces


class _ViewFile:
    def __init__(
        self,
        path: Path,
        lengths: Sequence[int],
        epoch_shape: Sequence[int],
        compute: Callable[[int], np.ndarray],
        label: str,
    ) -> None:
        self.path = path
        self.compute = compute
        self.label = label
        self.pieces = _cut(lengths)
        self.offsets = [0, *accumulate(view_bytes(length, epoch_shape) for length in lengths)]
        self.folder = path.with_suffix(".pieces")  # of locks and marks
        self.seal: _Seal | None = None  # the one that no longer holds

    def _read_seal(self) -> _Seal | None:
        with suppress(FileNotFoundError, ValueError, TypeError):
            seal = _Seal(**json.loads(self.path.with_suffix(".seal").read_bytes()))
            if len(seal.checksums) == len(self.pieces):
                return seal
        return None

    def _has_its_size(self) -> bool:
        return self.path.exists() and self.path.stat().st_size == self.offsets[-1]

    def is_sealed(self) -> bool:
        seal = self._read_seal()
        if seal is None or not self._has_its_size():
            return False
        is_recent = abs(time.time() - seal.checked) < TRUST_SECONDS
        return is_recent and seal.modified == self.path.stat().st_mtime_ns

    def complete(self, builder: Builder) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        with FileLock(self.path.with_suffix(".lock")):
            if self.is_sealed():
                return
            if not self._has_its_size():
                self._allocate()
            self.seal = self._read_seal()
        threads = min(builder.threads, len(self.pieces))
        stopped = Event()
        with ThreadPoolExecutor(threads) as pool:
            others = [pool.submit(self._help, builder, stopped) for _ in range(threads - 1)]
            try:
                self._help(builder, stopped)
            except BaseException:
                stopped.set()
                raise
        for other in others:
            other.result()
        for index in range(len(self.pieces)):
            self._finish_piece(index, builder, wait=True)
        with FileLock(self.path.with_suffix(".lock")):
            if not self.is_sealed():
                self._write_seal()

    def _allocate(self) -> None:
        size = self.offsets[-1]
        free = shutil.disk_usage(self.folder).free
        if size > free:
            raise StorageError(
                f"The {self.label} needs {size / 1e6:,.1f} MB in {self.path.parent}, which has "
                f"{free / 1e6:,.1f} MB free. Free some space there, or set SOMNOBENCH_CACHE "
                "to a folder on a larger disk. Then run the command again."
            )
        self._delete_marks()
        self.path.with_suffix(".seal").unlink(missing_ok=True)
        with replacing(self.path, private=True) as scratch, scratch.open("wb") as file:
            file.truncate(size)

    def _help(self, builder: Builder, stopped: Event) -> None:
        """Does each piece that nobody else is at."""
        for index in range(len(self.pieces)):
            if stopped.is_set():
                return
            try:
                self._finish_piece(index, builder, wait=False)
            except Timeout:
                continue
            except Exception:
                stopped.set()
                raise

    def _mark(self, index: int) -> Path:
        """It names the seal that it will replace, so that none counts in a later check."""
        return self.folder / f"{index}.after-{self.seal.checked if self.seal else 0}.done"

    def _is_done(self, index: int) -> bool:
        # In this order, because marks are deleted only after the seal is written.
        return self._mark(index).exists() or self.is_sealed()

    def _finish_piece(self, index: int, builder: Builder, wait: bool) -> None:
        if self._is_done(index):
            return
        with FileLock(self.folder / f"{index}.lock", blocking=wait):
            if self._is_done(index):
                return
            piece = self.pieces[index]
            if self.seal and self.seal.checksums[index] == self._checksum(piece):
                checksum = self.seal.checksums[index]
            else:
                checksum = self._write(piece)
            with replacing(self._mark(index)) as scratch:
                scratch.write_text(str(checksum))
        if builder.report:
            builder.report(self._progress())

    def _checksum(self, piece: range) -> int:
        checksum = 0
        stop = self.offsets[piece.stop]
        with self.path.open("rb") as file:
            file.seek(self.offsets[piece.start])
            while block := file.read(min(_BLOCK_BYTES, stop - file.tell())):
                checksum = zlib.crc32(block, checksum)
        return checksum

    def _write(self, piece: range) -> int:
        """Returns the checksum."""
        checksum = 0
        with self.path.open("r+b") as file:
            file.seek(self.offsets[piece.start])
            for index in piece:
                values = self.compute(index).data
                room = self.offsets[index + 1] - self.offsets[index]
                if values.nbytes != room:
                    raise ValueError(f"a night of the {self.label} has the shape {values.shape}")
                file.write(values)
                checksum = zlib.crc32(values, checksum)
            file.flush()
            os.fsync(file.fileno())  # or a power cut could leave a mark without its data
        return checksum

    def _progress(self) -> ViewProgress:
        total = len(self.offsets) - 1
        marks = set(self.folder.iterdir())
        pieces = enumerate(self.pieces)
        done = sum(len(piece) for index, piece in pieces if self._mark(index) in marks)
        return ViewProgress(
            key=self.path.stem,
            label=self.label,
            checking=self.seal is not None,
            done=total if self.is_sealed() else done,
            total=total,
        )

    def _write_seal(self) -> None:
        checksums = [int(self._mark(index).read_text()) for index in range(len(self.pieces))]
        seal = _Seal(self.path.stat().st_mtime_ns, time.time(), checksums)
        with replacing(self.path.with_suffix(".seal")) as scratch:
            scratch.write_text(json.dumps(asdict(seal)))
        self._delete_marks()

    def _delete_marks(self) -> None:
        for mark in self.folder.glob("*.done"):
            mark.unlink()


def spooled(parts: Iterable[Tensor], folder: Path) -> Tensor:
    """The parts end to end, on the CPU. Writing to it changes only the writer's pages."""
    rows = 0
    with tempfile.TemporaryFile(dir=folder) as file:
        for part in parts:
            values = part.detach().float().cpu().contiguous().numpy()
            file.write(values.data)
            rows += len(values)
        file.flush()
        return torch.from_numpy(np.memmap(file, np.float32, "c", shape=(rows, *values.shape[1:])))
