"""Opens a hypnogram by what it holds: annotations, XML, an array, or a table."""

import json
import re
from collections.abc import Container, Mapping
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from somnobench.data.hypnograms.epochs import SHORT_STEPS, wrong_epoch_length
from somnobench.data.hypnograms.headings import names_model, scored_by_model
from somnobench.data.hypnograms.labels import (
    RK_CODES,
    Event,
    Hypnogram,
    Times,
    holds_stages,
    in_sequence,
    names_stage,
    plain_label,
    stage_named,
)
from somnobench.data.hypnograms.table import parse_text
from somnobench.data.hypnograms.times import read_time
from somnobench.data.signals import edf, mne_raw
from somnobench.data.signals.header import Annotation, Header, reading
from somnobench.errors import InputError
from somnobench.textfiles import ANY_CODE_PAGE, MAX_ROWS, column_key, decode_table, read_bytes
from somnobench_models.stages import EPOCH_SECONDS, UNSCORED

_MAX_LABEL_BYTES = 200
_UNITS = {"s": 1, "min": 60}


_COMPUMEDICS = RK_CODES | {str(code): UNSCORED for code in range(6, 100)}


MAX_HYPNOGRAM_BYTES = 32 << 20


_USUAL_CODES = {"-1": UNSCORED, "0": 0, "1": 1, "2": 2, "3": 3, "4": 4}


def _not_a_list(path: Path) -> InputError:
    return InputError(
        f"{path} is not one list of at most {MAX_ROWS:,} labels. Save a label for each epoch."
    )


def _listed(path: Path, values: object, seconds: float = 0) -> Hypnogram:
    if not isinstance(values, list) or len(values) > MAX_ROWS:
        raise _not_a_list(path)
    if any(isinstance(value, list | dict) for value in values):
        raise _not_a_list(path)
    labels = ("?" if value is None else value for value in values)
    return in_sequence(path, labels, "a list of labels", seconds, {})


def read_npy(path: Path) -> Hypnogram:
    with reading(path, "a NumPy array", "Save its labels as numbers or text."):
        array = np.load(path, mmap_mode="r", allow_pickle=False).squeeze()
    is_list = array.ndim == 1 and array.size <= MAX_ROWS and array.dtype.kind in "iufUS"
    if not is_list or array.dtype.itemsize > _MAX_LABEL_BYTES:
        raise _not_a_list(path)
    labels = np.char.decode(array, "latin-1") if array.dtype.kind == "S" else array
    return _listed(path, labels.tolist())


def _yasa(path: Path, saved: dict[str, object], chosen: str | None) -> Hypnogram:
    scorer = str(saved.get("scorer") or "values")
    if (names_model(scorer) or saved.get("proba")) and not chosen:
        raise scored_by_model(path, scorer, "its name" if names_model(scorer) else "'proba'")
    step = re.fullmatch(r"(\d{0,4})(s|min)", str(saved["freq"]).lower())
    start = read_time(str(saved["start"])) if saved.get("start") else None
    if not step or (saved.get("start") and not (start and start.is_clock)):
        raise InputError(f"{path}: 'freq' or 'start' is not as YASA writes it. Save it again.")
    seconds = int(step[1] or 1) * _UNITS[step[2]]
    return replace(
        _listed(path, saved["values"], seconds),
        start=start.readings()[0] if start else None,
        stages_from="'values' (YASA export)",
    )


def parse_json(path: Path, text: str, scorer: str | None) -> Hypnogram | None:
    """None if `text` only looks like JSON, as a title in brackets does."""
    try:
        saved = json.loads(text)
    except (ValueError, RecursionError) as error:
        if text.startswith("{") or path.suffix.lower() == ".json":
            raise InputError(f"{path} is not valid JSON: {error}. Save it again.") from error
        return None
    if isinstance(saved, dict) and {"values", "freq"} <= saved.keys():
        return _yasa(path, saved, scorer)
    return _listed(path, saved)


def _text(element: Element, child: str) -> str:
    return element.findtext(f".//{{*}}{child}", "").strip()


def _start(root: Element, child: str) -> datetime | None:
    text = _text(root, child)
    time = read_time(text)
    if text and not (time and time.is_clock):
        raise ValueError(f"its {child} {text[:40]!r} is no date and time")
    return time.readings()[0] if time else None


def _choose(path: Path, scorings: Mapping[str, list[Event]], chosen: str | None) -> str:
    """The scorer whom the user named, or the only person who scored."""
    names = [name for name, events in scorings.items() if _count_scored(events)]
    if not names:
        raise InputError(f"{path} holds no scored epoch. Export it with its stages.")
    people = [name for name in names if not names_model(name)]
    if chosen:
        found = [name for name in names if column_key(name) == column_key(chosen)]
    elif not people:
        raise scored_by_model(path, names[0], "its name")
    else:
        found = people
    if len(found) != 1:
        raise InputError(
            f"{path} holds the stages of {' and '.join(map(repr, names))}. "
            "Choose with --stage-column."
        )
    return found[0]


def _count_scored(events: list[Event]) -> int:
    return sum(stage_named(event.label) != UNSCORED for event in events)


def _philips(path: Path, root: Element, chosen: str | None) -> Hypnogram:
    def changes(rules: Element) -> list[Event]:
        stages = rules.iterfind("{*}Stage")
        return [Event(float(stage.get("Start", "")), 0, stage.get("Type", "")) for stage in stages]

    scorings = {}
    for name in ("UserStaging", "MachineStaging"):
        # Beside the stages by AASM's rules, there may be unscored lists for other rules.
        lists = map(changes, root.iterfind(f".//{{*}}{name}/*"))
        scorings[name] = max(lists, key=_count_scored, default=[])
    name = _choose(path, scorings, chosen)
    events = scorings[name]
    sessions = root.findall(".//{*}Session")
    if len(sessions) == 1 and (duration := sessions[0].findtext("{*}Duration")):
        last = events[-1]
        events[-1] = last._replace(duration=max(float(duration) - last.onset, 0))
    origin, start = f"{name} (Philips export)", _start(root, "RecordingStart")
    return Hypnogram(path, events, origin, "the changes of stage", start, marks="changes")


def _wonambi(path: Path, root: Element, chosen: str | None) -> Hypnogram:
    def event(epoch: Element) -> Event:
        onset, end = float(_text(epoch, "epoch_start")), float(_text(epoch, "epoch_end"))
        return Event(onset, end - onset, _text(epoch, "stage"))

    scorings = {
        rater.get("name", ""): list(map(event, rater.iterfind("stages/epoch")))
        for rater in root.iterfind("rater")
    }
    events = scorings[_choose(path, scorings, chosen)]
    origin = "the rater's epochs (Wonambi export)"  # a rater's name is a person's
    return Hypnogram(path, events, origin, "each epoch's start and end", _start(root, "start_time"))


def _compumedics(path: Path, root: Element) -> Hypnogram:
    length = float(_text(root, "EpochLength") or EPOCH_SECONDS)
    if length not in (*SHORT_STEPS, EPOCH_SECONDS):
        raise wrong_epoch_length(path, length)
    events = [
        Event(
            onset=float(_text(event, "Start")),
            duration=float(_text(event, "Duration")),
            label=_text(event, "EventConcept").rpartition("|")[2].strip(),
        )
        for event in root.iterfind(".//{*}ScoredEvent")
        if _text(event, "EventType").casefold().startswith("stages")
    ]
    if events:
        origin = "the stage events of NSRR's XML"
        return Hypnogram(path, events, origin, "each event's start and length", codes=_COMPUMEDICS)
    listed = [(s.text or "").strip() for s in root.iterfind(".//{*}SleepStages/{*}SleepStage")]
    if not listed:
        raise InputError(
            f"{path} holds no sleep stages in the XML of NSRR, Profusion, Philips or Wonambi. "
            "Export it with its stages."
        )
    return in_sequence(path, listed, "the list of stages in Profusion's XML", length, _COMPUMEDICS)


def parse_xml(path: Path, text: str, scorer: str | None) -> Hypnogram:
    if re.search("<!(DOCTYPE|ENTITY)", text):
        raise InputError(
            f"{path} declares XML entities or a DTD, which can expand without limit. Remove them."
        )
    with reading(path, "an XML hypnogram", "Export it again."):
        root = ElementTree.fromstring(text)
        if root.find(".//{*}StagingData") is not None:
            return _philips(path, root, scorer)
        if root.find("rater") is not None:
            return _wonambi(path, root, scorer)
        return _compumedics(path, root)


def _annotated(path: Path, notes: list[Annotation], start: datetime | None) -> Hypnogram:
    return Hypnogram(path, notes, "annotations", "each annotation's onset", start, mixed=True)


def annotations_of(header: Header) -> Hypnogram:
    return _annotated(header.path, header.annotations(), header.start)


def _count_labels(text: str, labels: Container[str]) -> int:
    """The rows of a sheet that hold a stage's name or code."""
    rows = [set(line.split("\t")) for line in text.split("\n")]
    cells = set().union(*rows)
    stages = {c for c in cells if names_stage(c) or plain_label(c) in labels} | set("0123456789")
    return sum(not row.isdisjoint(stages) for row in rows)


def read_hypnogram(
    path: Path, labels: Container[str], stage_column: str | None, times: Times | None = None
) -> Hypnogram:
    """`labels` are the user's own. `stage_column` names a column, or one of several scorers."""
    if path.suffix.lower() in edf.SIGNAL_SUFFIXES:
        return annotations_of(edf.read_header(path))
    if mne_raw.holds_only_annotations(path):
        return _annotated(path, *mne_raw.read_annotations(path))
    if path.suffix.lower() == ".npy":
        return read_npy(path)
    data = read_bytes(path, MAX_HYPNOGRAM_BYTES)
    if data.startswith(b"0       ") and b"EDF Annotations" in data[:4096]:
        return annotations_of(edf.read_header(path))
    text = decode_table(data, path, lambda sheet: _count_labels(sheet, labels), ANY_CODE_PAGE)
    content = text.lstrip()
    if content.startswith("<"):
        return parse_xml(path, content, stage_column)
    if content.startswith(("[", "{")) and (listed := parse_json(path, content, stage_column)):
        return listed
    return parse_text(path, text, labels, stage_column, times)


def embedded_hypnogram(header: Header, labels: Mapping[str, int]) -> Hypnogram | None:
    stored = header.epoch_codes()
    if stored is None:
        annotated = annotations_of(header)
        return annotated if holds_stages(annotated, labels) else None
    codes = [f"{code:g}" for code in stored.codes]
    origin = f"the entry {stored.entry!r}"
    # Another code shows that the numbering is a lab's own, so that none of it can be assumed.
    known = _USUAL_CODES if set(codes) <= _USUAL_CODES.keys() else {}
    if known and not labels:
        origin += ", with 0 to 4 as W, N1, N2, N3 and REM"
    return in_sequence(header.path, codes, origin, EPOCH_SECONDS, known)
