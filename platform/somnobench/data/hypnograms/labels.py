"""Timed labels, which every reader of hypnograms gives, and the stage that each label means."""

import re
import unicodedata
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date, datetime
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any, Literal, NamedTuple

from somnobench.errors import InputError
from somnobench_models.stages import EPOCH_SECONDS, STAGES, UNSCORED

Labels = str | Mapping[Any, str]  # "0=W,1=N1" or {0: "W", 1: "N1"}
IGNORED = -2  # what LABEL=ignore means: a note among the stages, which neither begins nor ends one
# Rechtschaffen and Kales' stages as most programs number them, with 5 for REM.
RK_CODES = {"0": 0, "1": 1, "2": 2, "3": 3, "4": 3, "5": 4}

_NAMES = {
    0: "w wake awake wk wakefulness s0 wach",
    1: "n1 s1 nrem1 nonrem1",
    2: "n2 s2 nrem2 nonrem2",
    3: "n3 s3 nrem3 nonrem3 n4 s4 nrem4 nonrem4 sws",
    4: "r rem",
    UNSCORED: "? m mt mvt movement movementtime bewegung art artefact artifact artefakt u uns "
    "ns unscored notscored unscorable unstaged nostage unknown unknownstage undefined na n/a nan",
}
_CODES = {name: code for code, names in _NAMES.items() for name in names.split()}
# After the word "stage", 0 to 4 are R&K's own names. 5 is REM in one lab and movement in the next.
_NUMBERED = {"0": 0, "1": 1, "2": 2, "3": 3, "4": 3, "i": 1, "ii": 2, "iii": 3, "iv": 3}
_EVENT = re.compile(
    r"lights?o(n|ff|ut)|arousal|pno?ea|desat|spo2|snor|spindle|kcomplex|(leg|limb)movement"
    r"|^(plm|lm|rera)s?$|position|supine|prone|calib|biocal|impedance|montage"
    r"|record(ing)?(start|end|stop)|(start|end|stop)(of)?record"
)
# A whole number, also as spreadsheets and NumPy write one: 2.0, 2,00 or 2.000e+00.
_CODE = re.compile(r"\+?(-?\d{1,9})(?:[.,]0*)?(?:e\+?0+)?")
# What was surely meant as a label, although it names no stage that we know.
_LIKE_A_LABEL = re.compile(
    r"(sleep)?stage(n?\d+|[^s])|(?=.*stage).*(unknown|missing|invalid|none|undefined|unscored).*"
)


DAY = 86_400
MAX_MISMATCH = 2  # epochs by which a hypnogram and its signal may differ

# What the events' times are. After an onset without a duration, the spacing tells whether the
# stage lasts one epoch or until the next; after a change it always lasts until the next.
Marks = Literal["onsets", "changes", "ends", "onsets or ends"]
Times = Literal["onsets", "ends"]  # the user's word on the last of these


Meanings = Mapping[str, int | None]  # None for a label that is no stage
_WAKE, _REM = STAGES.index("W"), STAGES.index("REM")
_RK_DIGITS = {"1": 1, "2": 2, "3": 3, "4": 3}


@lru_cache(4096)
def plain_label(text: str) -> str:
    """`text` without case, spacing or the ".0" that spreadsheets add to a code."""
    text = unicodedata.normalize("NFKC", text).casefold().strip().strip("'\"")
    if code := _CODE.fullmatch(text):
        return str(int(code[1]))
    joined = re.sub(r"[\s_:-]", "", text)
    return text if joined.isdecimal() else joined  # "0 0 1" and "23:50:00" are no codes


def is_code(text: str) -> bool:
    return bool(re.fullmatch(r"-?\d{1,9}", plain_label(text)))


@lru_cache(4096)
def stage_named(text: str) -> int | None:
    """The stage that `text` names in any lab, or None. A bare number names none."""
    label = plain_label(text).partition("|")[0].replace("stadium", "stage")
    core = re.sub(r"^(sleep)?(stage)?|sleep$", "", label)
    if "stage" in label and core in _NUMBERED:
        return _NUMBERED[core]
    return _CODES.get(core) if label else UNSCORED


def names_stage(text: str) -> bool:
    """Whether `text` names one of the five stages."""
    return stage_named(text) not in (None, UNSCORED)


def is_label(text: str, labels: Container[str]) -> bool:
    """Whether `text` is, or was meant as, an epoch's label. `labels` are the user's own."""
    label = plain_label(text)
    is_known = stage_named(text) is not None or is_code(text) or label in labels
    return bool(text) and (is_known or bool(_LIKE_A_LABEL.fullmatch(label[:80])))


def is_event(text: str) -> bool:
    """Whether `text` is one of the usual annotations that are no stage."""
    opens_with_stage = names_stage(text.partition(" ")[0])
    return bool(_EVENT.search(plain_label(text))) and not opens_with_stage


def parse_labels(labels: Labels | None) -> dict[str, int]:
    """A user's own labels, as `plain_label` spells them, with their stages."""
    if isinstance(labels, str):
        items = [item.rpartition("=") for item in re.split("[,;]", labels) if item.strip()]
        pairs = [(label, name) for label, _, name in items]
    else:
        pairs = [(str(label), str(name)) for label, name in (labels or {}).items()]
    parsed: dict[str, int] = {}
    for label, name in pairs:
        stage = IGNORED if plain_label(name) == "ignore" else stage_named(name)
        if stage is None or not label.strip() or not name.strip():
            raise InputError(
                f"--labels: cannot read '{label}={name}'. Write LABEL=STAGE, such as 0=W,5=REM, "
                f"with the stages {', '.join(STAGES)}, ? for unscored, "
                "or ignore for a note that is no stage."
            )
        if parsed.setdefault(plain_label(label), stage) != stage:
            raise InputError(f"--labels gives {label!r} two stages. Keep one.")
    return parsed


class Event(NamedTuple):
    onset: float  # seconds
    duration: float  # 0 where none was given
    label: str  # as written


class Doubt(NamedTuple):
    """Something in a file that might shift its labels. The signal may show that it does not."""

    refusal: str
    time_of_day: float | None = None  # the seconds since midnight, if it is a time


@dataclass(frozen=True)
class HypnogramOptions:
    """What the user says about the hypnograms, as in `add_dataset`."""

    labels: Mapping[str, int] = field(default_factory=dict)
    stage_column: str | None = None
    times: Times | None = None
    allow_mismatch: bool = False

    def __post_init__(self) -> None:
        if self.times not in (None, "onsets", "ends"):
            raise InputError(f"--times takes onsets or ends, not {self.times!r}.")


@dataclass(frozen=True)
class Hypnogram:
    """All that a file says about its labels and their times. `align` settles what it left open."""

    path: Path
    events: Sequence[tuple[float, float, str]]  # as in `Event`
    stages_from: str = ""  # in words, for the user
    times_from: str = ""
    start: datetime | None = None  # of second 0; on EDF's anonymous date if the file gives none
    by_clock: bool = False  # the times mean nothing without `start`
    maybe_elapsed: bool = False  # hh:mm:ss that might count from the signal's start
    counted: bool = False  # the labels are numbered, not timed
    mixed: bool = False  # notes and other events stand among the stages
    codes: Mapping[str, int] = field(default_factory=dict)  # the format's own labels
    marks: Marks = "onsets"
    other_starts: tuple[datetime, ...] = ()  # `start` as its date can also be read
    start_from: str = ""  # where `start` stood, if the rows might not count from it
    dates: tuple[date, ...] = ()  # readings of a date that a title gives without a time
    doubts: tuple[Doubt, ...] = ()

    @cached_property
    def extent(self) -> tuple[float, float]:
        """The seconds at which the first label begins and the last one ends."""
        begins = (onset for onset, _, _ in self.events)
        ends = (onset + (duration or EPOCH_SECONDS) for onset, duration, _ in self.events)
        return min(begins, default=0), max(ends, default=0)


def in_sequence(
    path: Path, labels: Iterable[object], stages_from: str, seconds: float, codes: Mapping[str, int]
) -> Hypnogram:
    """Labels that follow one another and last `seconds` each, or 0 if the file does not say."""
    step = seconds or EPOCH_SECONDS
    events = [Event(index * step, seconds, str(label)) for index, label in enumerate(labels)]
    times_from = "the order of the labels"
    return Hypnogram(path, events, stages_from, times_from, counted=True, codes=codes)


def is_scored(stage: int | None) -> bool:
    return stage not in (None, UNSCORED)


def meanings_of(hypnogram: Hypnogram, labels: Mapping[str, int]) -> Meanings:
    texts = {text for _, _, text in hypnogram.events}
    known = {**hypnogram.codes, **labels}
    codes = {plain_label(text) for text in texts if is_code(text)}
    names_wake_and_rem = {_WAKE, _REM} <= set(map(stage_named, texts))
    if names_wake_and_rem and codes <= _RK_DIGITS.keys() and not hypnogram.mixed:
        known = _RK_DIGITS | known
    meanings = {text: known.get(plain_label(text), stage_named(text)) for text in texts}
    return {text: None if stage == IGNORED else stage for text, stage in meanings.items()}


def holds_stages(hypnogram: Hypnogram, labels: Mapping[str, int]) -> bool:
    """Whether annotations were meant as a hypnogram."""
    if any(map(is_scored, meanings_of(hypnogram, labels).values())):
        return True
    return any(is_code(text) and length >= EPOCH_SECONDS for _, length, text in hypnogram.events)


def unknown_labels(hypnogram: Hypnogram, texts: set[str]) -> InputError:
    notes = "" if hypnogram.counted else " LABEL=ignore passes over a note that is no stage."
    if all(map(is_code, texts)):
        seen = sorted({int(plain_label(text)) for _, _, text in hypnogram.events if is_code(text)})
        missing = sorted({int(plain_label(text)) for text in texts})
        option = ",".join(f"{code}=STAGE" for code in missing[:20])
        return InputError(
            f"{hypnogram.path} holds the codes {', '.join(map(str, seen[:20]))}, and labs number "
            f"the stages differently. Say what they mean with --labels {option}, "
            f"where STAGE is W, N1, N2, N3, REM or ? for unscored.{notes}"
        )
    listed = ", ".join(repr(text[:40]) for text in sorted(texts)[:8])
    return InputError(
        f"{hypnogram.path} holds labels that name no known stage: {listed}. "
        f"Correct them, or say what they mean with --labels LABEL=STAGE.{notes}"
    )


def _check_stage_4(hypnogram: Hypnogram, meanings: Meanings, labels: Mapping[str, int]) -> None:
    """Stage 4 is R&K's deep sleep only beside a REM, or a wake that has a name.

    Where the stages are numbered from 0 to 4, it may be REM.
    """
    names_wake = any(stage == _WAKE and "0" not in text for text, stage in meanings.items())
    if names_wake or _REM in meanings.values():
        return
    for text in meanings:
        label = plain_label(text)
        if re.fullmatch("(sleep)?stage4(sleep)?", label) and label not in labels:
            raise InputError(
                f"{hypnogram.path} holds {text!r} and names no REM, so that could be deep sleep "
                f"or REM. Say which with --labels '{text}=N3' or --labels '{text}=REM'."
            )


def check_labels(hypnogram: Hypnogram, meanings: Meanings, labels: Mapping[str, int]) -> set[str]:
    """Refuses labels that must be stages and name none. Returns those that may be notes."""
    unknown = {text for text, stage in meanings.items() if stage is None}
    if not hypnogram.counted:  # without onsets, a line passed over may have been an epoch
        unknown = {text for text in unknown if labels.get(plain_label(text)) != IGNORED}
    meant_as_stages = unknown
    if hypnogram.mixed:
        meant_as_stages = {t for t in unknown if re.match("(sleep)?stage", plain_label(t))}
    if meant_as_stages:
        raise unknown_labels(hypnogram, meant_as_stages)
    _check_stage_4(hypnogram, meanings, labels)
    if any(map(is_scored, meanings.values())):
        return unknown
    if unknown:
        raise unknown_labels(hypnogram, set(filter(is_code, unknown)) or unknown)
    raise InputError(
        f"{hypnogram.path} holds no scored epoch. "
        "Give a hypnogram with stages, or leave the recording out."
    )
