"""Finds each recording's hypnogram by what their names share, and never guesses among several."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from somnobench.data.hypnograms.formats import embedded_hypnogram, read_hypnogram
from somnobench.data.hypnograms.headings import names_model
from somnobench.data.hypnograms.labels import is_code, names_stage, plain_label
from somnobench.data.layouts.base import (
    AASM,
    IN_MANIFEST,
    RK,
    Folder,
    Source,
    closest_signals,
    folded,
    name_of,
    paired,
    tokens_of,
)
from somnobench.data.signals.formats import READERS, is_edf, read_header
from somnobench.data.signals.mne_raw import holds_only_annotations
from somnobench.errors import InputError
from somnobench.textfiles import column_key, table_text
from somnobench_models.stages import EPOCH_SECONDS

_ABOUT_STAGES = re.compile(r"(?i)(?<!by.)(?<!per.)stag|stadi|hypno")
_NOTES = re.compile(r"(?i)[-_. ](log|notes?|report|summary|sco)$")  # .sco.txt: Wisconsin's apnoeas
_EVENT = re.compile(
    r"(?i)pn(o?e|oe?|é)|arous|éveils|spindel|spindle|fuseau|k.?[ck]omplex|slow.?waves|desat|snor"
    r"|art[ei]fa[ck]t|(leg|limb).?mov|(?<![a-z])(plms?|lms?|reras?|resp(iratory)?|flow)(?![a-z])"
)
_SHORTEST_EPOCH = 20  # seconds, as Rechtschaffen and Kales allow
_MOST_CODES = 12
_FEWEST_EPOCHS = 10  # that follow one another, to rule out that they are events


_USUAL = re.compile(r"\.(txt|csv|tsv|xml|hyp|eannot|edf|bdf|rec)")
_NEVER = re.compile(r"\.(pdf|png|jpg|md|md5|sha256|log|bak|zip|gz|mat)")
_PART_OF_RECORDING = re.compile(r"\.(eeg|vmrk|fdt|dat|arousal|st|xws)")  # in formats other than EDF
_STEM_END = re.compile(r"\.|[-_ ](?=(hypnogram|stages|events)\.)")


def _text(file: Path) -> str:
    with suppress(InputError):  # reading it as a hypnogram says what is wrong
        return table_text(file)
    return ""


def _own_name(file: Path, signal: Path) -> str:
    """What the file's name adds to its recording's."""
    shared = set(tokens_of(signal.stem))
    return " ".join(token for token in tokens_of(file.stem) if token not in shared)


def is_prediction(file: Path) -> bool:
    """Whether it has the columns of `predict`: a model's stages must not pass for a scorer's."""
    return not is_edf(file) and "pwpn1pn2pn3prem" in column_key(_text(file)[:1000])


def is_named_for_model(hypnogram: Path, signal: Path) -> bool:
    own_words = set(_own_name(hypnogram, signal).split())
    return any(map(names_model, own_words - {"ml"}))  # which may be a scorer's initials


def has_own_stages(file: Path, labels: Mapping[str, int]) -> bool:
    with suppress(InputError):
        return embedded_hypnogram(read_header(file), labels) is not None
    return True  # so that reading it says what is wrong


def _is_stage(text: str, labels: Mapping[str, int]) -> bool:
    return names_stage(text) or plain_label(text) in labels


def _stage_times(file: Path, labels: Mapping[str, int]) -> np.ndarray:
    """The onsets and durations of what can be read as stages or their codes, in two rows."""
    events: Sequence[tuple[float, float, str]] = []
    with suppress(InputError):
        events = read_hypnogram(file, labels, None).events
    staged = [event for event in events if _is_stage(event[2], labels)]
    staged = staged or [event for event in events if is_code(event[2])]
    are_codes = len({label for _, _, label in staged}) <= _MOST_CODES
    return np.array(sorted(event[:2] for event in staged if are_codes)).reshape(-1, 2).T


def _lie_on_epochs(steps: np.ndarray, lengths: np.ndarray) -> bool:
    if (lengths <= 1).all() and np.ptp(lengths) == 0:  # so a stage lasts until the next
        return bool(np.ptp(steps) == 0 or np.mean(steps.round() % 10 == 0) > 0.8)
    return bool(np.mean((lengths >= _SHORTEST_EPOCH) & (lengths % 10 == 0)) > 0.5)


def lists_events(file: Path, signal: Path, labels: Mapping[str, int]) -> bool:
    """Whether it lists apnoeas, spindles or the like, even with the stage in which each fell."""
    text = "" if is_edf(file) else _text(file).strip()
    if not text or text.startswith("<"):  # XML keeps its events and its stages apart
        return bool(_EVENT.search(text)) and not _ABOUT_STAGES.search(text)
    name = _own_name(file, signal)
    is_named_so = bool(_EVENT.search(name)) and not _ABOUT_STAGES.search(name)
    if not (is_named_so or re.search(r"[\t,; ]", text)):  # a label a line
        return False
    onsets, lengths = _stage_times(file, labels)
    steps = np.diff(onsets).round(1)
    gaps = steps - np.where(lengths, lengths, EPOCH_SECONDS)[:-1]
    adjoining = np.mean(abs(gaps) < 1) if len(gaps) else 1
    lines = text.split("\n")
    staged = [line for line in lines if any(map(names_stage, re.split(r"[\t,; ]+", line)))]
    if adjoining > 0.9 and min(len(staged), len(onsets)) >= _FEWEST_EPOCHS:
        return False
    rows = staged or lines[len(lines) // 2 :]
    if lines[1:] and sum(bool(_EVENT.search(row)) for row in rows) > 0.9 * len(rows):
        return True
    if not len(onsets):
        return is_named_so or bool(_EVENT.search(lines[0]) and not _ABOUT_STAGES.search(lines[0]))
    return is_named_so or not (adjoining > 0.5 or _lie_on_epochs(steps, lengths))


def may_hold_stages(file: Path, signal: Path, labels: Mapping[str, int]) -> bool:
    """False only for what is plainly something else, such as a list of apnoeas or a log."""
    if is_edf(file):
        return has_own_stages(file, labels)
    if lists_events(file, signal, labels):
        return False
    if _ABOUT_STAGES.search(file.name) or file.suffix.lower() in (".npy", ".fif"):
        return True
    if file.suffix.lower() == ".json":  # most describe a recording
        return bool(_stage_times(file, labels).size)
    text = _text(file)
    if not text or "\0" in text or _NOTES.search(file.stem):
        return False
    words = set(re.findall(r"[^\W\d]\w*", text))
    if not words:  # codes, unless they are times
        return not re.search(r"\d\.\d*[1-9]", text) or bool(_stage_times(file, labels).size)
    if _ABOUT_STAGES.search(text) or re.search("(?i)scor", file.name + text):
        return True
    cells = words.union(re.split(r"[\n\t,;]", text))
    return any(_is_stage(cell, labels) for cell in cells)


def is_sidecar(file: Path) -> bool:
    """Whether it is JSON that describes a recording, and lists no stages."""
    words = re.findall(r"\w+", _text(file)) if file.suffix.lower() == ".json" else None
    return words is not None and sum(map(names_stage, words)) < _FEWEST_EPOCHS


def _stem(signal: Path) -> str:
    return folded(signal.with_suffix("").stem if signal.suffix.lower() == ".gz" else signal.stem)


def same_stem(signals: Sequence[Path], files: Iterable[Path]) -> dict[Path, list[Path]]:
    """For each X.edf, the files X.*, X-Hypnogram.*, X_stages.* and X_events.* beside it."""
    stems = {(signal.parent, _stem(signal)) for signal in signals}
    owned = defaultdict(list)
    for file in sorted(set(files) - set(signals)):
        name = folded(file.name)
        # night.2.txt belongs to night.2.edf rather than to night.edf.
        ends = [found.start() for found in _STEM_END.finditer(name)]
        owners = [(file.parent, name[:end]) for end in ends if (file.parent, name[:end]) in stems]
        if owners and could_be_hypnogram(file) and not is_prediction(file):
            owned[owners[-1]].append(file)
    found = {}
    for signal in signals:
        own = owned[signal.parent, _stem(signal)]
        if not is_edf(signal):
            own = [file for file in own if not _PART_OF_RECORDING.fullmatch(file.suffix.lower())]
        found[signal] = own
    return found


def could_be_hypnogram(file: Path) -> bool:
    if holds_only_annotations(file):
        return True
    is_other_format = file.suffix.lower() in READERS and not is_edf(file)
    return not (is_other_format or _NEVER.fullmatch(file.suffix.lower()) or file.is_dir())


def _loose_files(folder: Folder, taken: set[Path]) -> list[Path]:
    return [
        file
        for file in folder.files
        if file not in taken
        and could_be_hypnogram(file)
        and not _PART_OF_RECORDING.fullmatch(file.suffix.lower())
        and not re.match(
            r"(?i)readme|licen[cs]e|records$|participants\.|.*manifest|.*_description\.", file.name
        )
    ]


def _is_hypnogram_only(file: Path, signal: Path, labels: Mapping[str, int]) -> bool:
    with suppress(InputError):
        if is_edf(file) and read_header(file).signals:
            return False
    return may_hold_stages(file, signal, labels) and not is_prediction(file)


def _doubt(root: Path, signal: Path, hypnogram: Path, owners: list[Path]) -> str | None:
    """`owners` is empty for a hypnogram that has the signal's own stem."""
    if is_named_for_model(hypnogram, signal):
        return f"{hypnogram.name} is named like a model's stages"
    if len(owners) > 1:
        return f"{hypnogram.name} could belong to {owners[0].name} or to {owners[1].name}"
    if owners and len(name_of(hypnogram, root).numbers) > len(name_of(signal, root).numbers):
        return f"the name of {hypnogram.name} has a further number, and could be another night's"
    return None


def _usual(files: Sequence[Path]) -> list[Path]:
    """A workbook or a JSON file beside such a hypnogram is most often a copy of it."""
    return [file for file in files if _USUAL.fullmatch(file.suffix.lower())] or list(files)


def _candidates(
    signal: Path, beside: Sequence[Path], loose: Sequence[Path], labels: Mapping[str, int]
) -> list[Path]:
    """Files with the signal's stem come first, then its own stages, and then `loose` files."""
    own = [file for file in beside if may_hold_stages(file, signal, labels)]
    if own:  # which may be R&K's
        loose = [file for file in loose if AASM.search(file.name)]
    elif signal.suffix.lower() in READERS and has_own_stages(signal, labels):
        return []
    found = own + [file for file in loose if _is_hypnogram_only(file, signal, labels)]
    # Reading what is left says why it is no hypnogram.
    return found or [
        file for file in beside if not (is_sidecar(file) or lists_events(file, signal, labels))
    ]


def with_hypnogram(name: str, subject: str, signal: Path, files: Sequence[Path]) -> Source:
    """As `paired`, but R&K's stages give way to the AASM's, and remain as its `candidates`."""
    are_apart = len({file.parent for file in files}) > 1
    names = {file: f"{file.parent.name if are_apart else ''}/{file.name}" for file in files}
    older = [file for file, own in names.items() if RK.search(own) and not AASM.search(own)]
    current = _usual([file for file in files if file not in older])
    if older and len(current) == 1 and AASM.search(names[current[0]]):
        return Source(name, subject, signal, current[0], candidates=tuple(older))
    return paired(name, subject, signal, current + _usual(older))


def listed_source(
    name: str, subject: str, signal: Path, beside: Sequence[Path], labels: Mapping[str, int]
) -> Source:
    """For a recording that a manifest lists without its hypnogram."""
    return with_hypnogram(name, subject, signal, _candidates(signal, beside, [], labels))


def pair(folder: Folder, names: Mapping[Path, str]) -> list[Source]:
    """A source for each recording in `names`."""
    signals = list(names)
    beside = same_stem(signals, folder.files)
    taken = {*signals, *(file for own in beside.values() for file in own)}
    owners = closest_signals(folder.root, signals, _loose_files(folder, taken))
    loose = defaultdict(list)
    for file, closest in owners.items():
        for signal in closest:
            loose[signal].append(file)

    sources = []
    for signal, name in names.items():
        files = _candidates(signal, beside[signal], loose[signal], folder.choices.labels)
        files = [file for file in files if not is_named_for_model(file, signal)] or files
        source = with_hypnogram(name, name, signal, files)
        chosen = source.hypnogram
        if chosen and (doubt := _doubt(folder.root, signal, chosen, owners.get(chosen, []))):
            problem = f"{signal} has no sure hypnogram: {doubt}. Name one {IN_MANIFEST}."
            source = Source(name, name, signal, problem=problem, candidates=(chosen,))
        sources.append(source)
    return sources
