"""What a layout is: a way to find recordings in a folder, and the defaults that go with them."""

import os
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from somnobench.data.dataset import StoredRecording

IN_MANIFEST = "in a manifest.csv, which `somnobench data draft FOLDER` writes for you to correct"


# The manuals of scoring, as names give them.
AASM = re.compile(r"(?i:aasm)")
RK = re.compile(
    r"(?i:rechtschaffen(\W?(and)?.?kales)?|r ?& ?k|(?<![a-z])r([-_ +nu]|.?and.?)?k(?![a-z]))"
    r"|(?<=[a-z])Rn?K(?![a-z])"
)
_OF_NO_NIGHT = re.compile(
    r"(?i)(scorer|rater|expert)[-_ ]?\d(?!\d)|(?<!\d)30s(ec)?(?![a-z])"
    r"|(?<=aasm)[-_ ]?(2007|v\d(\.\d)?)|(?<=k)[-_ ]?1968"  # a manual's edition
)
_ROLE = re.compile(  # words that say what a file or a folder holds, and not whose night it is
    r"(psg|eeg|edf|signal|recording|raw|data|file|txt|csv|xml|hyp|label|annot(ation)?|event)s?"
    r"|sleep|stg|profile|manual|expert|(sleep)?(hypno|stag|scor)\w*"
)


@dataclass(frozen=True)
class Source:
    """The files of one recording. Without `hypnogram`, its stages are inside `signal`."""

    name: str
    subject: str
    signal: Path
    hypnogram: Path | None = None
    attributes: Mapping[str, str] = field(default_factory=dict)
    problem: str | None = None  # why it cannot be used; reported together with the other bad files
    candidates: tuple[Path, ...] = ()  # the files that could be its hypnogram, where that is open


@dataclass(frozen=True)
class Choices:
    """The user's options that bear on what is found."""

    scorer: int | None = None
    subject_column: str | None = None
    group_nights: bool | None = None  # None: stop where names or columns suggest it
    labels: Mapping[str, int] = field(default_factory=dict)


@dataclass(frozen=True)
class Folder:
    root: Path
    files: Sequence[Path]
    choices: Choices

    def matching(self, pattern: str) -> list[tuple[Path, re.Match[str]]]:
        """The files whose whole name matches, in any letter case."""
        return [
            (file, found)
            for file in self.files
            if (found := re.fullmatch(pattern, file.name, re.IGNORECASE))
        ]

    def by_id(self, pattern: str) -> dict[str, list[Path]]:
        """The files that match, by the pattern's first group in capitals. Other ids have none."""
        files = defaultdict(list)
        for file, found in self.matching(pattern):
            files[found[1].upper()].append(file)
        return files


@dataclass(frozen=True)
class Layout:
    find: Callable[[Folder], list[Source]]  # empty where the folder is not of this layout
    expects: str
    people: str = "each recording's name"  # what its subjects are taken from
    spare: str | None = None  # the names of its EDF files that are neither night nor hypnogram
    channels: tuple[str, ...] = ()
    trim_wake: float | None = None
    labels: str | None = None
    public: Callable[[Sequence[StoredRecording]], str | None] = lambda recordings: None


def list_files(root: Path) -> list[Path]:
    """Every file below `root` that is not hidden, sorted. Links are followed, each folder once."""
    files, seen = [], set()
    for folder, folders, names in os.walk(root, followlinks=True):
        if (real := Path(folder).resolve()) in seen:
            folders.clear()
            continue
        seen.add(real)
        folders[:] = sorted(name for name in folders if not name.startswith((".", "__MACOSX")))
        files += [Path(folder, name) for name in names if not name.startswith((".", "~$"))]
    return sorted(files)


def folded(name: str) -> str:
    """`name` without what file systems and typists change: letter case and the form of accents."""
    return unicodedata.normalize("NFC", name).casefold()


def paired(
    name: str, subject: str, signal: Path, hypnograms: Sequence[Path], expected: str | None = None
) -> Source:
    """A source that needs one of `hypnograms`. With none `expected`, it may hold its stages."""
    if len(hypnograms) == 1:
        return Source(name, subject, signal, hypnograms[0])
    if hypnograms:
        listed = ", ".join(file.name for file in hypnograms)
        problem = f"{signal} has several hypnograms: {listed}. Keep one, or choose {IN_MANIFEST}."
        return Source(name, subject, signal, problem=problem, candidates=tuple(hypnograms))
    if expected:
        return Source(name, subject, signal, problem=f"{signal} has no hypnogram. Add {expected}.")
    return Source(name, subject, signal)


@dataclass(frozen=True)
class Name:
    """What tells a night from the others: the folders, numbers and words of its path."""

    folders: tuple[str, ...]
    numbers: tuple[int, ...]
    words: frozenset[str]

    def fits(self, other: "Name") -> bool:
        """Whether `other` could be named after this recording."""
        if not other.numbers and not other.words:  # such as "hypnogram.txt"
            return True
        if not self.numbers and not self.words:
            return False
        if self.numbers == other.numbers:
            return self.words <= other.words or other.words <= self.words
        return self.words <= other.words and other.numbers[: len(self.numbers)] == self.numbers

    def likeness(self, other: "Name") -> tuple[int, int, bool]:
        """Sorts by shared numbers, then by shared words, then by whether nothing else is left."""
        numbers = min(len(self.numbers), len(other.numbers))
        return numbers, len(self.words & other.words), self == other


def tokens_of(text: str) -> list[str]:
    return re.findall(r"\d+|[^\W\d_]+", folded(text))


def bare_id(name: str) -> str:
    """What is left of an id when a spreadsheet has dropped its zeros, or a typist its `sub-`."""
    tokens = tokens_of(re.sub(r"(?i)^sub(ject)?(-|[_ ]?(?=\d))", "", name))
    return "-".join(token.lstrip("0") or "0" for token in tokens) or name


def _is_role(folder: str) -> bool:
    return all(map(_ROLE.fullmatch, tokens_of(RK.sub("_", AASM.sub("_", folder)))))


def name_of(file: Path, root: Path) -> Name:
    tokens = tokens_of(_OF_NO_NIGHT.sub("_", file.stem))
    folders = file.parent.relative_to(root).parts
    return Name(
        folders=tuple(name for name in folders if not _is_role(name)),
        numbers=tuple(int(token) for token in tokens if token.isdecimal()),
        words=frozenset(word for word in tokens if word.isalpha() and not _ROLE.fullmatch(word)),
    )


class _Index:
    """The names of one folder's recordings, by their numbers and a word, or "" for none."""

    def __init__(self, names: Sequence[Name]) -> None:
        self.names = names
        self.uses = Counter(word for name in names for word in name.words)
        self.by_any_word: dict[tuple[tuple[int, ...], str], list[int]] = defaultdict(list)
        self.by_rarest_word: dict[tuple[tuple[int, ...], str], list[int]] = defaultdict(list)
        for place, name in enumerate(names):
            self.by_rarest_word[name.numbers, self._rarest(name)].append(place)
            for word in ("", *name.words):
                self.by_any_word[name.numbers, word].append(place)

    def _rarest(self, name: Name) -> str:
        return min(name.words, key=self.uses.__getitem__, default="")

    def fitting(self, other: Name) -> list[int]:
        """The places of the names that fit `other`, in order."""
        if not other.numbers and not other.words:
            return list(range(len(self.names)))
        # A name that fits has all the words of the other, or else none that the other lacks.
        places = set(self.by_any_word.get((other.numbers, self._rarest(other)), ()))
        for count in range(len(other.numbers) + 1):
            for word in ("", *other.words):
                places.update(self.by_rarest_word.get((other.numbers[:count], word), ()))
        return [place for place in sorted(places) if self.names[place].fits(other)]


def closest_signals(
    root: Path, signals: Sequence[Path], files: Iterable[Path]
) -> dict[Path, list[Path]]:
    """For each file, the recordings whose names are closest to its own."""
    names = {signal: name_of(signal, root) for signal in signals}
    by_folders = defaultdict(list)
    for signal, name in names.items():
        by_folders[name.folders].append(signal)
    indices = {
        folders: _Index([names[signal] for signal in own]) for folders, own in by_folders.items()
    }
    found = {}
    for file in files:
        name = name_of(file, root)
        places = indices[name.folders].fitting(name) if name.folders in indices else []
        fitting = [by_folders[name.folders][place] for place in places]
        shared = {signal: names[signal].likeness(name) for signal in fitting}
        closest = max(shared.values(), default=None)
        found[file] = [signal for signal, closeness in shared.items() if closeness == closest]
    return found
