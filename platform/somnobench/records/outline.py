"""The stored outline of a reproduction: the paper's tables, and the entries that fill them."""

from typing import Literal

from pydantic import BaseModel

from somnobench.storage import Storage, parse_record

FORMAT = 1
# "scores" and "confusion" have one row. The others of a "comparison" are paired with its first.
TableKind = Literal["scores", "confusion", "comparison", "series"]


class OutlineRow(BaseModel):
    label: str
    entry: str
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


def _file(study: str) -> str:
    return f"studies/{study}/outline.json"


def save_outline(storage: Storage, study: str, outline: Outline) -> None:
    storage.write_record(_file(study), outline.model_dump(mode="json"), FORMAT)


def load_outline(storage: Storage, study: str) -> Outline | None:
    """None for a study of another kind."""
    file = _file(study)
    if not storage.exists(file):
        return None
    return parse_record(Outline, storage.read_record(file, FORMAT), storage.describe(file))
