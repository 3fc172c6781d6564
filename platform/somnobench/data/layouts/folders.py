"""The layouts of a lab's own folder: plain, BIDS, and tables of features."""

import re
from collections import Counter, defaultdict
from dataclasses import replace
from pathlib import Path

from somnobench.data.layouts import manifests
from somnobench.data.layouts.base import IN_MANIFEST, Folder, Layout, Source, folded, paired
from somnobench.data.layouts.cohorts import public_name
from somnobench.data.layouts.pairing import (
    has_own_stages,
    is_named_for_model,
    lists_events,
    may_hold_stages,
    pair,
    with_hypnogram,
)
from somnobench.data.signals.formats import is_edf, one_format_each, recordings_among
from somnobench.errors import warn
from somnobench.textfiles import column_key, read_table

_NOT_RAW = {"derivatives", "sourcedata", "code"}
_SIGNAL = r"sub-[^_]+(_.+)?_(eeg|psg)\.([eb]df|vhdr|set|fif)"
_SCORING = r"sub-.+_(events|[a-z]*(hypno|stag|scor|annot)[a-z]*)\.(tsv|csv|txt|xls[xm])"
_OTHER_NIGHT = re.compile(r"(sub|ses|run)-|task-(?!.*(scor|stag|hypno))")


TABLES_LAYOUT = "tables"
_INNER_SUFFIX = re.compile(r"(?i)\.[ct]sv(?=(-\d+)?$)")  # of night.csv.gz; namesakes are numbered


def _nested_names(root: Path, signals: list[Path]) -> list[str]:
    """The files' stems or, where those do not tell them apart, their folders, or both."""
    paths = [signal.relative_to(root).with_suffix("") for signal in signals]
    stems = {folded(path.name) for path in paths}
    if len(stems) == len(paths):
        return [path.name for path in paths]
    return [(path.parent if len(stems) == 1 else path).as_posix() for path in paths]


def _find_plain(folder: Folder) -> list[Source]:
    deeper = [file for file in folder.files if file.parent != folder.root]
    signals = recordings_among(file for file in folder.files if file.parent == folder.root)
    if not signals:
        signals = recordings_among(deeper)
        return pair(folder, dict(zip(signals, _nested_names(folder.root, signals), strict=True)))
    sources = pair(folder, {signal: signal.stem for signal in signals})
    hypnograms = {source.hypnogram for source in sources}
    if left := [file for file in deeper if is_edf(file) and file not in hypnograms]:
        warn(
            f"{len(left)} signal file(s) in subfolders of {folder.root} are left out. "
            "A manifest.csv can list them."
        )
    return sources


PLAIN = Layout(
    _find_plain,
    expects=(
        "EDF, BDF, BrainVision, EEGLAB, FIF, WFDB, .npz or Dreem's .h5 files, "
        "or a manifest.csv with the columns subject,signal,hypnogram"
    ),
    public=public_name,
)


def _entities(file: Path) -> frozenset[str]:
    return frozenset(folded(file.stem).split("_")[:-1])


def _shelf(file: Path) -> tuple[Path, str]:
    """A signal's stages lie in its folder, and are named after its subject."""
    return file.parent, folded(file.name).partition("_")[0]


def _inherited(signal: Path, files: list[Path]) -> list[Path]:
    """BIDS's inheritance: an events file may leave out entities, and the most specific counts."""
    events = [file for file in files if file.name.lower().endswith("_events.tsv")]
    fitting = [_entities(file) for file in events if _entities(file) <= _entities(signal)]
    return [file for file in events if fitting and _entities(file) == max(fitting, key=len)]


def _scorings(folder: Folder, signal: Path, files: list[Path]) -> list[Path]:
    """Those of `files` that hold stages of the same night, such as `acq-scoring_events.tsv`."""
    scorings = []
    for file in files:
        own = _entities(file) - _entities(signal)
        is_same_night = not any(map(_OTHER_NIGHT.match, own))
        is_by_model = is_named_for_model(file, signal)
        if (
            is_same_night
            and not is_by_model
            and may_hold_stages(file, signal, folder.choices.labels)
        ):
            scorings.append(file)
    scorer = folder.choices.scorer
    numbered = [file for file in scorings if re.search(rf"(?i)scor[a-z]+0*{scorer}_", file.name)]
    return numbered or (scorings if scorer in (None, 1) else [])


def _pair(folder: Folder, signal: Path, own: list[Path], unclaimed: list[Path]) -> Source:
    name = signal.stem.rpartition("_")[0]
    subject = name.partition("_")[0]
    labels = folder.choices.labels
    scorings = _scorings(folder, signal, unclaimed)
    if folder.choices.scorer not in (None, 1):
        expected = f"one such as {subject}_acq-scoring{folder.choices.scorer}_events.tsv"
        return paired(name, subject, signal, scorings, expected)
    own = [file for file in own if not lists_events(file, signal, labels)]
    if not scorings or any(may_hold_stages(file, signal, labels) for file in own):
        return paired(name, subject, signal, own)
    return with_hypnogram(name, subject, signal, [] if has_own_stages(signal, labels) else scorings)


def _refuse_shared(sources: list[Source], inherited: set[Path]) -> list[Source]:
    """Two devices seldom start together, so a scoring of its own cannot be trusted for both."""
    uses = Counter(source.hypnogram for source in sources)
    checked = []
    for source in sources:
        aligned = source.hypnogram
        if aligned and aligned not in inherited and uses[aligned] > 1:
            problem = (
                f"{source.signal} is one of several recordings that {aligned.name} could belong "
                f"to. Say which {IN_MANIFEST}."
            )
            source = replace(source, problem=problem)
        checked.append(source)
    return checked


def _find_bids(folder: Folder) -> list[Source]:
    signals = one_format_each(
        file
        for file, _ in folder.matching(_SIGNAL)
        if _NOT_RAW.isdisjoint(file.relative_to(folder.root).parts)
    )
    if not signals:
        return []
    beside = defaultdict(list)
    for file, _ in folder.matching(_SCORING):
        beside[_shelf(file)].append(file)
    events = {signal: _inherited(signal, beside[_shelf(signal)]) for signal in signals}
    inherited = {file for own in events.values() for file in own}
    sources = []
    for signal in signals:
        unclaimed = [file for file in beside[_shelf(signal)] if file not in inherited]
        sources.append(_pair(folder, signal, events[signal], unclaimed))
    return _refuse_shared(sources, inherited)


BIDS = Layout(
    _find_bids,
    expects="files such as sub-01/eeg/sub-01_task-sleep_eeg.edf and sub-01_task-sleep_events.tsv",
    people="the sub- label of BIDS, whatever the session",
)


def lists_tables(manifest: Path) -> bool:
    """Whether the manifest has a column of features, and none of signals."""

    def files_in(cells: list[str]) -> set[str]:
        return {"signal", "features"} & set(map(column_key, cells))

    table = read_table(manifest, lambda cells: bool(files_in(cells)))
    return files_in(table.headings) == {"features"}


def tables_from_manifest(folder: Folder, manifest: Path) -> list[Source]:
    sources = manifests.from_manifest(folder, manifest, files="features")
    return [replace(source, name=_INNER_SUFFIX.sub("", source.name)) for source in sources]


TABLES = Layout(
    find=lambda folder: [],  # only a manifest lists tables
    expects="a manifest.csv with the columns subject,features,hypnogram",
)
