"""Tables that say which files make a recording, and whose it is: manifests, `participants.tsv`."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from pathlib import Path

from somnobench.data.layouts import people
from somnobench.data.layouts.base import Folder, Source, bare_id, folded
from somnobench.data.layouts.pairing import listed_source, same_stem
from somnobench.data.layouts.people import names_person
from somnobench.data.signals.formats import READERS
from somnobench.errors import InputError, warn
from somnobench.textfiles import column_key, read_records, read_table, table_text

UNDECIDED = " OR "  # between the hypnograms that a draft leaves to the user's choice
_USUAL = re.compile(r"(?i)manifest\.[ct]sv")
_SUFFIXES = r"[ct]sv(\.gz)?|tab|txt|xls[xm]?|ods|numbers|json|ya?ml"  # some only to be refused


_TABLE = r"\.(tsv|csv|txt|xls[xm]?|ods)"
_ABOUT_PEOPLE = re.compile(
    r"(?i)manifest|participants|subjects|patients|demographics|recordings|nights"
)
_ID = "participant_id"
_MOST_BYTES = 1 << 20  # a larger table has no row for each recording

Rows = Sequence[dict[str, str]]


def _is_manifest(file: Path, folder: Folder) -> bool:
    """False for a list of checksums, or of something other than people and recordings."""
    with suppress(InputError):  # reading it as one says what is wrong
        text = folded(table_text(file))
        if text.strip() and not any(map(names_person, re.split(r'[\n\t,;|":]', text[:10_000]))):
            signals = (each for each in folder.files if each.suffix.lower() in READERS)
            is_about_them = any(folded(signal.stem) in text for signal in signals)
            return is_about_them and not re.search(r"\b[0-9a-f]{32}", text)
    return True


def find_manifest(folder: Folder) -> Path | None:
    """The table in the folder itself that is named like one. Of several, manifest.csv or .tsv."""
    named = [
        file
        for file, _ in folder.matching(rf".*mani?fi?est(o?|.*\.({_SUFFIXES}))")
        if file.parent == folder.root
        and (_USUAL.fullmatch(file.name) or _is_manifest(file, folder))
    ]
    usual = [file for file in named if _USUAL.fullmatch(file.name)]
    if len(named) > 1:
        listed = ", ".join(file.name for file in named)
        several = f"{folder.root} has several manifests: {listed}."
        if not usual:
            raise InputError(f"{several} Give the right one in place of the folder.")
        warn(f"{several} {usual[0].name} is used. For another, give it in place of the folder.")
    return next(iter(usual or named), None)


def _spellings(parent: Path) -> dict[str, list[Path]]:
    found = defaultdict(list)
    with suppress(OSError, ValueError):  # reading the signal says what is wrong with its path
        for file in parent.iterdir():
            found[folded(file.name)].append(file)
    return found


def _hypnogram_column(
    manifest: Path, rows: list[dict[str, str]], locate: Callable[[str], Path]
) -> str:
    """Its heading, or "" where the manifest has none."""
    for heading in rows[0]:
        if column_key(heading) == "hypnogram":
            return heading
    for heading in rows[0]:
        paths = (locate(row[heading]) for row in rows)
        if any(map(os.path.isfile, paths)):  # Path.is_file raises on a long note
            raise InputError(
                f"{manifest} has no column 'hypnogram', but {heading!r} names files. If they are "
                "the hypnograms, head it 'hypnogram'; otherwise add an empty column of that name."
            )
    return ""


def _names(listed: list[tuple[str, Path]]) -> list[str]:
    """Each file's stem. Namesakes are numbered, as their folders may be named after the patient."""
    distinct = sorted(set(listed))
    namesakes = Counter(signal.stem for _, signal in distinct)
    own_namesakes = defaultdict(list)
    for subject, signal in distinct:
        own_namesakes[subject, signal.stem].append(signal)
    names = []
    for subject, signal in listed:
        stem = signal.stem
        number = own_namesakes[subject, stem].index(signal) + 1
        names.append(stem if namesakes[stem] == 1 else f"{subject}/{stem}-{number}")
    return names


def from_manifest(folder: Folder, manifest: Path, files: str = "signal") -> list[Source]:
    """`files` heads the column of recordings. Paths are found in any letter case."""
    subject_column = folder.choices.subject_column or "subject"
    if column_key(subject_column) in (files, "hypnogram"):
        raise InputError(
            f"{manifest}: {subject_column!r} is a column of files. "
            "Give --subject-column that of people."
        )
    rows = read_records(manifest, required=(subject_column, files))
    spellings = cache(_spellings)

    def locate(cell: str) -> Path:
        path = manifest.parent
        for part in Path(cell.replace("\\", "/")).parts:
            alike = spellings(path).get(folded(part), [])
            path = alike[0] if len(alike) == 1 else path / part
        return path

    listed = [(row.pop(subject_column), locate(row.pop(files))) for row in rows]
    column = _hypnogram_column(manifest, rows, locate)
    given = [row.pop(column, "") for row in rows]
    signals = [signal for _, signal in listed]
    unpaired = {signal.parent for signal, cell in zip(signals, given, strict=True) if not cell}
    near = [file for parent in unpaired for alike in spellings(parent).values() for file in alike]
    beside = same_stem(signals, near)

    sources = []
    for name, (subject, signal), cell, row in zip(_names(listed), listed, given, rows, strict=True):
        if cell:
            source = Source(name, subject, signal, locate(cell))
        else:
            source = listed_source(name, subject, signal, beside[signal], folder.choices.labels)
        if UNDECIDED in cell and not os.path.isfile(locate(cell)):  # noqa: PTH113
            problem = f"{manifest} leaves the hypnogram of {signal.name} open: {cell}. Keep one."
            source = replace(source, problem=problem)
        sources.append(replace(source, attributes=row))
    return sources


def _keys(source: Source, root: Path) -> list[str]:
    """What a table may call the recording, and then what it may call its person."""
    path = source.signal.relative_to(root) if root in source.signal.parents else source.signal
    parts = re.split(r"[-_ ./]", source.name)
    beginnings = ["-".join(parts[:count]) for count in range(len(parts), 0, -1)]
    names = [str(path), path.name, path.stem, source.subject, *beginnings, path.parts[0]]
    return [bare_id(name) for name in names if name]


def _rows_of(sources: Sequence[Source], root: Path, rows: Rows, column: str) -> Rows:
    """Each source's row, or an empty one."""
    by_key = {bare_id(row.get(column, "")): row for row in rows}
    return [
        next((by_key[key] for key in _keys(source, root) if key in by_key), {})
        for source in sources
    ]


def _read(table: Path, sources: Sequence[Source], root: Path) -> tuple[Rows, str | None]:
    """Its rows, and the column that names the most recordings, each of them once."""
    found = read_table(table, lambda cells: any(map(people.names_person, cells)))
    rows = [dict(zip(found.headings, row.cells, strict=False)) for row in found.rows]
    known = {key for source in sources for key in _keys(source, root)} if found.headings else set()
    matches = {}
    for heading in filter(None, found.headings):
        uses = Counter(bare_id(row.get(heading, "")) for row in rows)
        matches[heading] = sum(uses[key] == 1 for key in known)
        if column_key(heading) == column_key(_ID) and matches[heading] and len(uses) == len(rows):
            return rows, heading
    best = max(matches, key=matches.__getitem__, default="")
    return rows, best if matches.get(best) else None


def find_participants(folder: Folder, sources: Sequence[Source]) -> Path | None:
    """The table above all of the recordings, which may lie below the folder that was named."""
    above_all = [
        file
        for file, _ in folder.matching(f"participants{_TABLE}")
        if all(file.parent in source.signal.parents for source in sources)
    ]
    return min(above_all, key=lambda file: (len(file.parts), file.suffix != ".tsv"), default=None)


def with_participants(
    folder: Folder, sources: Sequence[Source], table: Path
) -> tuple[list[Source], list[str]]:
    """The sources with the table's columns, and the subjects for whom it has no row."""
    ids = _read(table, sources, table.parent)[1]
    column = folder.choices.subject_column
    if ids is None and not column:
        return list(sources), [source.subject for source in sources]
    ids = ids or _ID
    if column and column_key(column) == column_key(ids):
        column = ids
    rows = read_records(table, [ids, column] if column else [ids])
    described, unlisted = [], []
    for source, row in zip(sources, _rows_of(sources, table.parent, rows, ids), strict=True):
        subject = row.get(column, "n/a") if column else source.subject
        if subject == "n/a":
            cause = f"{table.name} gives no {column} for {source.subject}"
            subject = source.subject
            source = replace(source, problem=f"{source.signal}: {cause}. Add it.")
        elif not row:
            unlisted.append(subject)
        attributes = {key: row[key] for key in row if key not in (ids, column)}
        described.append(replace(source, subject=subject, attributes=attributes))
    return described, unlisted


def clues_in_tables(folder: Folder, sources: Sequence[Source]) -> Iterator[people.Clue]:
    """What any table in the folder, whatever its name, says of the recordings' people."""
    used = {file for source in sources for file in (source.signal, source.hypnogram)}
    by_file = defaultdict(list)
    for source in sources:
        by_file[folded(source.signal.name)].append(source)
    for table, _ in folder.matching(f".*{_TABLE}"):
        if table in used or not (table.parent == folder.root or _ABOUT_PEOPLE.search(table.name)):
            continue
        with suppress(InputError, OSError):  # it is something else
            if table.stat().st_size > _MOST_BYTES:
                continue
            rows, ids = _read(table, sources, table.parent)
            if ids:
                own = zip(sources, _rows_of(sources, table.parent, rows, ids), strict=True)
                described = [replace(source, attributes=row) for source, row in own]
                yield from people.by_columns(described, table.name)
            marks = [
                (source.subject, str(line))
                for line, row in enumerate(rows)
                for file in re.split(r"\s*[,;/\\]\s*", folded(",".join(row.values())))
                for source in by_file[file]
                if len(by_file[file]) == 1
            ]
            yield people.Clue(f"the files that share a row of {table.name}", marks)
