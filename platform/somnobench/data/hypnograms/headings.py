"""What a heading says about its column: stages or times, and a scorer's or a model's."""

import re
from dataclasses import dataclass
from enum import Enum, auto
from functools import lru_cache
from pathlib import Path

from somnobench.errors import InputError
from somnobench.textfiles import column_key
from somnobench_models.stages import EPOCH_SECONDS


class Role(Enum):
    ONSET = auto()
    TIME = auto()  # of the stage's beginning or of its end
    ELAPSED = auto()  # likewise, and never a time of day
    CLOCK = auto()  # likewise, and always a time of day
    END = auto()
    DURATION = auto()
    DATE = auto()
    EPOCH = auto()
    INDEX = auto()  # numbers the rows, perhaps before some were dropped
    STAGE = auto()
    EVENT = auto()  # stages, perhaps among other events
    UNKNOWN = auto()


TIMES = (Role.ONSET, Role.ELAPSED, Role.TIME, Role.CLOCK)
SAMPLES = 0  # as a unit: its seconds depend on a rate
_OF = r"(recording|epoch|stage|event|segment)?"
_BEGIN = r"(onset|start|begin)"
_NUMBER = r"no|nr|num|number|index|idx"
_SINCE = rf"(from|since|after)(the)?(recording)?{_BEGIN}(ofrecording)?"
_ROLES = {
    Role.ONSET: rf"{_OF}(time|t)?{_BEGIN}(time)?|from",
    Role.TIME: rf"{_OF}time(stamp)?|t",
    Role.ELAPSED: rf"elapsed(time(stamp)?|{_BEGIN})?|timeelapsed|rel(ative)?(time|{_BEGIN})"
    rf"|(time|seconds|minutes|secs?){_SINCE}|(?=sec|minute|hours)",
    Role.CLOCK: rf"clock{_BEGIN}?(time(stamp)?)?|timeofday"
    rf"|(epoch|clock|{_BEGIN})?date(and)?time|(local|absolute)time|uhrzeit",
    Role.END: rf"{_OF}(time)?(end|stop)(time)?|until|to|ende|fin",
    Role.DURATION: rf"{_OF}(duration|dur|length)",
    Role.DATE: rf"{_OF}{_BEGIN}?date",
    Role.EPOCH: rf"(epoch|page)(s|id|{_NUMBER})?|[ni]epoch",
    Role.INDEX: rf"(unnamed0\d*|(index)?level0|(row)?({_NUMBER})|row(name)?s?|n)?",
    Role.STAGE: r"\w{0,12}(stages?|staging)\w{0,12}"
    r"|labels?|score|scoring|state|hypno(gram)?",
    Role.EVENT: r"trialtype|description|annotation|event|value|class|comment",
}
_UNITS = {
    r"s|secs?|seconds?|hhmmss(x+|ms)?|utc": 1,
    r"ms|msecs?|milliseconds?": 0.001,
    r"mins?|minutes?": 60,
    r"h|hrs?|hours?": 3600,
    r"samples?|(data)?points?|pts": SAMPLES,
}
_POSITION = (
    rf"(marker|sample)?(position|pos|latency)(in)?(samples?)?|(beg|first)?sample({_NUMBER})?"
)
_WITH_UNIT = (*TIMES, Role.END, Role.DURATION)
_BY_MODEL = (
    r"ai|ml|auto(mat\w*|scor\w*)?|preds?|predict\w*|model|machine"
    r"|algo(rithm)?|computer|classifier|estimated|inferred|cnn|yasa|usleep|cast|pops|somnolyzer"
)


@dataclass(frozen=True)
class Meaning:
    role: Role
    unit: float = 1  # seconds


@lru_cache(1024)
def meaning_of(heading: str) -> Meaning:
    key = column_key(heading[:80])
    if key[:1].isdecimal():
        return Meaning(Role.UNKNOWN)
    if re.fullmatch(rf"({_ROLES[Role.DURATION]})(in)?epochs", key):
        return Meaning(Role.DURATION, EPOCH_SECONDS)
    if re.fullmatch(_POSITION, key):
        return Meaning(Role.ONSET, SAMPLES)
    for role, pattern in _ROLES.items():
        if re.fullmatch(pattern, key):
            return Meaning(role, 60 if "minute" in key else 1)
        for unit, seconds in _UNITS.items() if role in _WITH_UNIT else ():
            if re.fullmatch(rf"({pattern})(in)?({unit})", key):
                return Meaning(role, seconds)
    return Meaning(Role.UNKNOWN)


def says_onset(heading: str) -> bool:
    """Whether the heading rules out that its times are ends."""
    key = re.sub(_SINCE, "", column_key(heading))
    return bool(re.search(f"{_BEGIN}|^from|^beg|^first|position|latency", key))


def names_model(name: str) -> bool:
    """Whether the name of a column, a file or a scorer is a program's, such as stage_ai."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?i:stages?|staging|labels?|scoring)", " ", name)
    words = re.findall(r"[a-z]+", spaced.casefold().replace("u-sleep", "usleep"))
    return any(re.fullmatch(f"({_BY_MODEL})(sleep)?", word) for word in words)


class ScoredByModel(InputError):
    column = ""  # that holds its stages


def scored_by_model(path: Path, name: str, sign: str) -> ScoredByModel:
    error = ScoredByModel(
        f"{path}: {name!r} holds a model's stages, to judge by {sign}, and no scorer's were "
        f"found. To use them all the same, name them with --stage-column {name!r}."
    )
    error.column = name
    return error
