"""A folder of `X.edf`, each with a hypnogram `X.*` beside it or inside it, or files that a manifest lists."""

import re
from collections import defaultdict
from pathlib import Path

from somnobench.data.edf import SIGNAL_SUFFIXES, read_header
from somnobench.data.layouts.base import Folder, Layout, Source, folded, paired
from somnobench.errors import InputError, warn
from somnobench.textfiles import column_key, read_records

_USUAL = (".txt", ".csv", ".tsv", ".xml", ".hyp", ".eannot", *SIGNAL_SUFFIXES)
_NEVER = (".json", ".pdf", ".png", ".jpg", ".md", ".md5", ".sha256", ".log", ".bak", ".zip", ".gz", ".xlsx", ".mat")


def find_manifest(folder: Folder) -> Path | None:
    return next((file for file, _ in folder.matching(r"manifest\.[ct]sv") if file.parent == folder.root), None)


def _is_recording(file: Path) -> bool:
    try:
        return file.suffix.lower() in SIGNAL_SUFFIXES and bool(read_header(file).signals)
    except InputError:
        return True  # so that it is listed among the bad files


def _hypnograms_beside(signals: list[Path], folder: Folder) -> dict[Path, list[Path]]:
    stems = {(signal.parent, folded(signal.stem)) for signal in signals}
    owned = defaultdict(list)
    for file in sorted(set(folder.files) - set(signals)):
        name = folded(file.name)
        ends = [found.start() for found in re.finditer(r"\.|[-_ ](?=(hypnogram|stages|events)\.)", name)]
        # night.2.txt belongs to night.2.edf rather than to night.edf.
        owner = next((key for end in reversed(ends) if (key := (file.parent, name[:end])) in stems), None)
        if owner and file.suffix.lower() not in _NEVER:
            owned[owner].append(file)
    found = {signal: owned[signal.parent, folded(signal.stem)] for signal in signals}
    return {
        signal: [file for file in files if file.suffix.lower() in _USUAL] or files for signal, files in found.items()
    }


def _source(name: str, subject: str, signal: Path, hypnograms: list[Path]) -> Source:
    return paired(name, subject, signal, hypnograms, "") if hypnograms else Source(name, subject, signal)


def from_manifest(folder: Folder, manifest: Path) -> list[Source]:
    subject_column = folder.subject_column or "subject"
    rows = read_records(manifest, required=(subject_column, "signal"))
    spellings = defaultdict(list)
    for file in folder.files:
        spellings[folded(str(file))].append(file)

    def locate(cell: str) -> Path:
        path = manifest.parent / cell.replace("\\", "/")
        alike = spellings[folded(str(path))]
        return alike[0] if len(alike) == 1 else path

    beside = _hypnograms_beside([locate(row["signal"]) for row in rows], folder)
    stems = [signal.stem for signal in beside]
    sources = []
    for row in rows:
        subject, signal = row.pop(subject_column), locate(row.pop("signal"))
        given = [row.pop(key) for key in list(row) if column_key(key) == "hypnogram"]
        name = signal.stem if stems.count(signal.stem) == 1 else f"{signal.parent.name}/{signal.name}"
        source = _source(name, subject, signal, [locate(cell) for cell in given if cell] or beside[signal])
        sources.append(Source(name, subject, signal, source.hypnogram, row, source.problem))
    return sources


def _find(folder: Folder) -> list[Source]:
    if manifest := find_manifest(folder):
        return from_manifest(folder, manifest)
    signals = [file for file in folder.files if file.parent == folder.root and _is_recording(file)]
    deeper = [file for file in folder.files if file.parent != folder.root and file.suffix.lower() in SIGNAL_SUFFIXES]
    if signals and deeper:
        warn(f"{len(deeper)} signal file(s) in subfolders of {folder.root} are left out. A manifest.csv can list them.")
    return [_source(file.stem, file.stem, file, found) for file, found in _hypnograms_beside(signals, folder).items()]


LAYOUT = Layout(
    _find,
    expects="EDF or BDF files directly in the folder, or a manifest.csv with the columns subject,signal,hypnogram",
    allow_mismatch=False,
)
