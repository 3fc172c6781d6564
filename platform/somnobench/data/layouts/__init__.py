"""How labs arrange their files. A new layout is one module and one line in `LAYOUTS`."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from somnobench.data.layouts import people
from somnobench.data.layouts.base import Choices, Folder, Source, folded, list_files
from somnobench.data.layouts.cohorts import HMC, ISRUC, NSRR, SLEEP_EDF, UCDDB
from somnobench.data.layouts.folders import (
    BIDS,
    PLAIN,
    TABLES,
    TABLES_LAYOUT,
    lists_tables,
    tables_from_manifest,
)
from somnobench.data.layouts.manifests import (
    clues_in_tables,
    find_manifest,
    find_participants,
    from_manifest,
    with_participants,
)
from somnobench.data.signals.formats import READERS, is_edf
from somnobench.errors import InputError, unknown, warn

LAYOUTS = {  # in the order in which they are tried
    "tables": TABLES,
    "bids": BIDS,
    "sleep-edf": SLEEP_EDF,
    "nsrr": NSRR,
    "isruc": ISRUC,
    "hmc": HMC,
    "ucddb": UCDDB,
    "plain": PLAIN,
}
_OWN_LAYOUTS = ("plain", "bids", TABLES_LAYOUT)  # the others are cohorts whose people are known


@dataclass(frozen=True)
class Found:
    layout: str
    sources: list[Source]
    people: str  # what the subjects were taken from
    manifest: Path | None = None
    unlisted: Sequence[str] = ()  # subjects whom the table of participants lacks


def _folder(path: Path, choices: Choices) -> Folder:
    if path.is_dir():
        return Folder(path, list_files(path), choices)
    files = [file for file in sorted(path.parent.iterdir()) if not file.name.startswith(".")]
    if not is_edf(path):  # so that it does not give way to EDF recordings beside it
        files = [file for file in files if file == path or file.suffix.lower() not in READERS]
    return Folder(path.parent, files, choices)


def _listed(folder: Folder, manifest: Path, layout: str) -> Found:
    basis = f"the column {folder.choices.subject_column or 'subject'!r} of {manifest.name}"
    if layout == TABLES_LAYOUT or lists_tables(manifest):
        return Found(TABLES_LAYOUT, tables_from_manifest(folder, manifest), basis, manifest)
    return Found("plain", from_manifest(folder, manifest), basis, manifest)


def _warn_of_rest(folder: Folder, found: Found) -> None:
    used = {file for source in found.sources for file in (source.signal, source.hypnogram)}
    spare = LAYOUTS[found.layout].spare
    left = [
        file
        for file in folder.files
        if is_edf(file) and file not in used and not (spare and re.fullmatch(spare, file.name))
    ]
    if left:
        warn(
            f"{len(left)} file(s) such as {left[0]} are no part of a {found.layout} recording, "
            "and are left out."
        )


def _detect(folder: Folder, path: Path, layout: str) -> Found:
    manifest = find_manifest(folder) if layout in ("auto", "plain", TABLES_LAYOUT) else None
    names = [layout] if layout != "auto" else list(LAYOUTS)
    if manifest:
        attempts: Iterable[Found] = [_listed(folder, manifest, layout)]
    else:
        attempts = (Found(name, LAYOUTS[name].find(folder), LAYOUTS[name].people) for name in names)
    for found in attempts:
        sources = [source for source in found.sources if path in (folder.root, source.signal)]
        if sources:
            return replace(found, sources=sources)
    raise InputError(
        f"{path} holds no recordings. The {names[-1]} layout expects {LAYOUTS[names[-1]].expects}."
    )


def _described(folder: Folder, found: Found) -> Found:
    column = folder.choices.subject_column
    table = find_participants(folder, found.sources)
    if table is None and column:
        raise InputError(
            f"--subject-column needs a manifest or a participants.tsv, and {folder.root} has "
            "neither. Add one, or leave the option out."
        )
    if table is None:
        return found
    sources, unlisted = with_participants(folder, found.sources, table)
    basis = f"the column {column!r} of {table.name}" if column else found.people
    is_own = found.layout in _OWN_LAYOUTS
    return replace(found, sources=sources, people=basis, unlisted=unlisted if is_own else ())


def _search(folder: Folder, path: Path, layout: str) -> Found:
    choices = folder.choices
    if path.is_file() and path.suffix.lower() not in READERS:
        return _listed(folder, path, layout)
    found = _detect(folder, path, layout)
    if not found.manifest:
        found = _described(folder, found)
    if choices.scorer not in (None, 1) and found.layout not in ("isruc", "bids"):
        raise InputError(
            f"--scorer is for ISRUC and BIDS, and {folder.root} has the {found.layout} layout. "
            "Leave it out."
        )
    if path == folder.root and found.layout not in _OWN_LAYOUTS:
        _warn_of_rest(folder, found)
    return found


def _ids_of(source: Source) -> set[str]:
    number = source.subject.rpartition("-")[2]
    files = (source.signal.name, source.signal.stem)
    person = people.known_person(source.subject)
    ids = (source.name, source.subject, person, *files, number, number.lstrip("0"))
    return set(map(folded, ids))


def _select(sources: list[Source], ids: Sequence[str]) -> list[Source]:
    wanted = set(map(folded, ids))
    if missing := sorted(wanted.difference(*map(_ids_of, sources))):
        raise InputError(
            f"{len(missing)} of the ids match no recording: {', '.join(missing[:10])}. Add their "
            f"files, or correct the list; ids look like {sources[0].subject} or {sources[0].name}."
        )
    if not wanted:
        raise InputError("The list of ids is empty. Name at least one subject or recording.")
    return [source for source in sources if wanted & _ids_of(source)]


def _composed(name: str) -> str:
    """One spelling of accents, and no bytes that cannot be stored as text."""
    text = name.encode(errors="surrogateescape").decode(errors="backslashreplace")
    return unicodedata.normalize("NFC", text)


def _check_spellings(path: Path, sources: list[Source]) -> None:
    spellings: dict[str, str] = {}
    for source in sources:
        other = spellings.setdefault(folded(source.subject), source.subject)
        if other != source.subject:
            raise InputError(
                f"{path}: the subjects {other!r} and {source.subject!r} differ only in letter "
                "case, so one person could be on both sides of a split. Spell them alike, or "
                "clearly apart."
            )


def _suggested(folder: Folder, path: Path, found: Found) -> people.Grouping | None:
    is_own = found.layout in (*_OWN_LAYOUTS, "nsrr")  # labs export Profusion's XML too
    column = folder.choices.subject_column
    clues = [] if column else list(people.by_columns(found.sources))
    if is_own and path.is_dir() and not column:
        clues += clues_in_tables(folder, found.sources)
    if is_own:
        clues += people.by_headers(found.sources)
    root = path if found.layout == "plain" and path.is_dir() else None
    return people.suggested(
        found.sources, clues, by_names=not (found.manifest or column), root=root
    )


def _grouped(folder: Folder, path: Path, found: Found) -> Found:
    choices = folder.choices
    if choices.group_nights is False:
        return found
    unlisted = sorted({source.subject for source in found.sources}.intersection(found.unlisted))
    is_plain = found.layout == "plain" and not (found.manifest or choices.subject_column)
    if is_plain and (known := people.by_known_names(found.sources)):
        found = replace(found, sources=known.apply(found.sources), people=known.basis)
    doubts = []
    if guess := _suggested(folder, path, found):
        doubts.append(people.question(path, guess))
        found = replace(found, sources=guess.apply(found.sources), people=guess.basis)
    if unlisted:
        table = find_participants(folder, found.sources)
        doubts.append(
            f"{table} has no row for {len(unlisted)} subject(s), such as {unlisted[0]}, who could "
            "be someone else again. Add their rows, with each subject's id under participant_id, "
            "or pass --no-group-nights if all subjects are different people."
        )
    if doubts and choices.group_nights is None:
        raise InputError("\n".join(doubts))
    if unlisted:
        warn(doubts[-1])
    return found


def find_sources(path: Path, layout: str, ids: Sequence[str] | None, choices: Choices) -> Found:
    """The recordings, ordered by subject and name. `path` may also be a manifest or one file."""
    layout = {"shhs": "nsrr"}.get(layout.lower(), layout.lower())
    if layout not in ("auto", *LAYOUTS):
        raise unknown("layout", layout, ["auto", *LAYOUTS])
    if not path.exists():
        raise InputError(f"{path} does not exist. Give the folder that holds the recordings.")
    folder = _folder(path, choices)
    found = _search(folder, path, layout)
    sources = [
        replace(source, name=_composed(source.name), subject=_composed(source.subject))
        for source in found.sources
    ]
    _check_spellings(path, sources)
    if ids is not None:
        sources = _select(sources, ids)
    found = _grouped(folder, path, replace(found, sources=sources))
    if chosen := [source for source in found.sources if source.hypnogram and source.candidates]:
        warn(
            f"{len(chosen)} recording(s) are scored under two manuals. The AASM's stages are "
            f"taken, not R&K's such as {chosen[0].candidates[0].name}. A manifest can name those."
        )
    found.sources.sort(key=lambda source: (source.subject, source.name, source.signal))
    return found
