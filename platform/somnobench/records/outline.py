"""The stored outline of a reproduction: the paper's tables, and the runs that fill them."""

from typing import Literal

from pydantic import BaseModel

from somnobench.records.migrations import FORMAT, outline_file, read_outline
from somnobench.storage import Storage, parse_record

# "scores" and "confusion" have one row. The others of a "comparison" are paired with its first.
TableKind = Literal["scores", "confusion", "comparison", "series"]


class OutlineRow(BaseModel):
    label: str
    run: str
    published: dict[str, float] = {}  # by measure


class OutlineTable(BaseModel):
    title: str
    kind: TableKind
    note: str = ""
    rows: list[OutlineRow]


class Outline(BaseModel):
    title: str
    doi: str
    # How this study departs from the paper. After any of `changes` it is no reproduction.
    changes: list[str] = []
    departures: list[str] = []
    left_out: list[str] = []
    tables: list[OutlineTable] = []


def save_outline(storage: Storage, study: str, outline: Outline) -> None:
    storage.write_record(outline_file(study), outline.model_dump(mode="json"), FORMAT)


def load_outline(storage: Storage, study: str) -> Outline | None:
    """None for a study of another kind."""
    file = outline_file(study)
    if not storage.exists(file):
        return None
    return parse_record(Outline, read_outline(storage, study), storage.describe(file))
