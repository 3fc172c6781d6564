"""A fit's predictions in storage: those of its scored epochs, and a sample to calibrate on.

They are written and read in parts, so that nothing holds a whole cohort's as one table.
"""

import io
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import BinaryIO, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from somnobench.storage import Storage
from somnobench.training.nights import Nights
from somnobench.training.phases import Matrix
from somnobench.training.stored import PREDICTIONS_FILE, PROBABILITIES, Fit, read_file
from somnobench_models.stages import N_STAGES

PART_EPOCHS = 100_000
EPOCH_BYTES = 22  # about what an epoch takes in a file of predictions


SAMPLE_FILE = "inner.npy"
MOST_NIGHTS = 40  # so that the sample costs no more to predict in a large cohort
MOST_EPOCHS = 4000


@dataclass(frozen=True)
class Recorded:
    """What a fit keeps of its predictions."""

    file: bytes
    scored: dict[str, Matrix]  # by subject


def prediction_batches(
    storage: Storage, fit: Fit, columns: Sequence[str] | None = None
) -> Iterator[pa.RecordBatch]:
    """The rows of `read_predictions` in their order. A night may lie in two batches."""
    file = parquet.ParquetFile(pa.BufferReader(read_file(storage, fit, PREDICTIONS_FILE)))
    yield from file.iter_batches(PART_EPOCHS, columns=columns, use_threads=False)


def prediction_parts(
    storage: Storage, fit: Fit, columns: Sequence[str] | None = None
) -> Iterator[pd.DataFrame]:
    return (batch.to_pandas() for batch in prediction_batches(storage, fit, columns))


def in_whole_nights(parts: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    """The same rows, cut only where a night begins."""
    waiting = None
    for part in parts:
        if waiting is None:
            waiting = part
            continue
        starts = np.flatnonzero(part["epoch"] == 0)
        cut = starts[0] if len(starts) else len(part)
        waiting = pd.concat([waiting, part[:cut]], ignore_index=True)
        if len(starts):
            yield waiting
            waiting = part[cut:].reset_index(drop=True)
    if waiting is not None:
        yield waiting


def read_columns(storage: Storage, fit: Fit, columns: Sequence[str]) -> np.ndarray:
    """(epochs, columns), for numbers. It leaves out the names, which take most of the memory."""
    return np.concatenate([part.to_numpy() for part in prediction_parts(storage, fit, columns)])


def write_tables(tables: Iterable[pa.Table], file: BinaryIO) -> None:
    """As one Parquet table."""
    with ExitStack() as stack:
        writer = None
        for table in tables:
            if writer is None:
                repetitive = [name for name in table.column_names if name not in PROBABILITIES]
                writer = parquet.ParquetWriter(file, table.schema, use_dictionary=repetitive)
                stack.enter_context(writer)
            writer.write_table(table.cast(writer.schema))


def write_parts(parts: Iterable[pd.DataFrame], file: BinaryIO) -> None:
    write_tables((pa.Table.from_pandas(part, preserve_index=False) for part in parts), file)


class Tally:
    """Adds up a confusion matrix for each group of rows, part by part."""

    def __init__(self, *columns: str) -> None:
        self.columns = list(columns)
        self.matrices: dict[tuple[str, ...], np.ndarray] = defaultdict(
            lambda: np.zeros((N_STAGES, N_STAGES), np.int64)
        )

    def add(self, part: pd.DataFrame) -> None:
        groups = part.groupby(self.columns, sort=False, observed=True).ngroup().to_numpy()
        _, first_rows = np.unique(groups, return_index=True)
        labels = part["label"].to_numpy(np.int64)
        cells = (groups * N_STAGES + labels) * N_STAGES + part["stage"].to_numpy(np.int64)
        counts = np.bincount(cells[labels >= 0], minlength=len(first_rows) * N_STAGES**2)
        names = part[self.columns].iloc[first_rows].itertuples(index=False, name=None)
        for name, matrix in zip(names, counts.reshape(-1, N_STAGES, N_STAGES), strict=True):
            self.matrices[name] += matrix


def record(parts: Iterable[pd.DataFrame]) -> Recorded:
    tally = Tally("subject")

    def counted(part: pd.DataFrame) -> pd.DataFrame:
        tally.add(part)
        return part

    buffer = io.BytesIO()
    write_parts(map(counted, parts), buffer)
    scored = {str(name[0]): tally.matrices[name].tolist() for name in sorted(tally.matrices)}
    return Recorded(buffer.getvalue(), scored)


class Sample(NamedTuple):
    probabilities: np.ndarray  # (epochs, 5)
    labels: np.ndarray
    subjects: np.ndarray  # the id of each epoch's

    def file(self) -> bytes:
        """Three arrays in a row: the epochs, their subjects' numbers, and those numbers' ids."""
        ids, numbers = np.unique(self.subjects, return_inverse=True)
        buffer = io.BytesIO()
        np.save(buffer, np.column_stack([self.probabilities, self.labels]).astype("<f4"))
        np.save(buffer, numbers.astype("<u2"))
        np.save(buffer, ids)
        return buffer.getvalue()


def evenly(count: int, most: int) -> np.ndarray:
    """At most `most` of `count` places, spread from the first to the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def some_nights(inner: Nights) -> Nights:
    places = evenly(len(inner.nights), MOST_NIGHTS)
    return replace(inner, nights=tuple(inner.nights[place] for place in places))


def sample_of(predictions: pd.DataFrame) -> Sample:
    """The labels alone decide which epochs it holds, so the fits of one split hold the same."""
    scored = np.flatnonzero(predictions["label"] >= 0)
    rows = predictions.iloc[scored[evenly(len(scored), MOST_EPOCHS)]]
    return Sample(
        rows[PROBABILITIES].to_numpy(np.float32),
        rows["label"].to_numpy(np.int64),
        np.array(rows["subject"].tolist(), str),
    )


def read_sample(storage: Storage, fit: Fit) -> Sample | None:
    """None for a fit without inner subjects, and for one of a release that kept no sample."""
    if SAMPLE_FILE not in fit.files:
        return None
    data = read_file(storage, fit, SAMPLE_FILE)
    buffer = io.BytesIO(data)
    columns = np.load(buffer)
    if buffer.tell() < len(data):
        numbers, ids = np.load(buffer), np.load(buffer)
    else:  # an older file has the epochs alone, night after night: equal parts stand for subjects
        ids = np.array(fit.spec.split.inner)
        numbers = np.linspace(0, len(ids), len(columns), endpoint=False).astype(int)
    return Sample(columns[:, :-1], columns[:, -1].astype(np.int64), ids[numbers])
