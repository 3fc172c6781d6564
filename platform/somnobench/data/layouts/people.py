"""Keeps one person from becoming several subjects, who would then be on both sides of a split.

Nights are grouped where a cohort's naming is known. Where names, tables or headers only suggest
that two are one person's, the user must confirm or deny it.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from somnobench.data.layouts.base import Source, bare_id, folded
from somnobench.data.signals.formats import is_edf
from somnobench.errors import InputError
from somnobench.textfiles import column_key, read_text

_NSRR = "abc|bestair|ccshs|cfs|chat|heartbeat|homepap|mesa|mros|numom2b|shhs|sof|wsc"
_COHORTS = {  # a name's groups make its person
    "Sleep-EDF": r"(S[CT]\d{3})\d(?:[A-Z]\w)?(?:-PSG)?",
    "NSRR": rf"({_NSRR})\d?-(?:.+-)?([a-z]{{0,2}}\d{{4,}})(?:-nsrr)?",
    "MIT-BIH": r"(slp\d\d)[a-z]?",
}
_OCCASION = re.compile(  # what says which of a person's nights it is
    r"""(?ix)
      (?:(?:first|second|third|1st|2nd|3rd)[-_ ]?)?
      (?:night|nacht|nuit|noche|notte|noite|evening|visit|session)
      (?:[-_ ]?(?:\d+|(?:[a-d]|one|two)(?![a-z])))?
    | (?<![a-z]) (?:ses|sess|day|week|month|run|part|nap|wave) [-_ ]?0?\d\d? (?!\d)
    | (?<![a-z]) (?:pre|post|before|after|baseline|follow[-_ ]?up|retest|adaptation|recovery|nap
      |habituation|screening|deprivation|placebo|drug|verum|sham|stim|repeat|copy
      |(?:mon|tues|wednes|thurs|fri|satur|sun)day) (?![a-z])
    | (?<!\d) (?:19|20)\d\d [-_.]?(?:0\d|1[0-2]) [-_.]?[0-3]\d  # a date, perhaps with a time
      (?:[-_ T]\d\d(?:[-_.]?\d\d){1,2})? (?!\d)
    | (?<!\d) [0-3]?\d (?:[-_.][0-3]\d[-_.]|[-_ ]?[adfjmnos][aceopu][b-y][-_ ]?)(?:19|20)\d\d (?!\d)
    """
)
_TAKE = r"(?:[nvtdre]|tp|psg|eeg|rec|trial|scan|test)_?\d\d?"
_ENDINGS = (  # what may follow a person's id, or stand before it; the first group is the id
    rf"(.*\d)_?(?:{_TAKE}|s\d)",  # p01_n2
    r"(.*\d)(?:_?[a-z]|(?:_[a-z]+)+)",  # p01b, p01_caffeine
    rf"(.+?)_(?:{_TAKE}|[a-d]|i{{1,3}}|home|lab|clinic|bl|fu|first|second|third|one|two"
    r"|mon|tue|wed|thu|fri|sat|sun|jan|feb|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug|sep|oct|nov"
    r"|dec|20[0-3]\d|[012]\d[01]\d[0-3]\d)",  # anna_home, p01_2024
    r"(.+)_\d\d?",  # p01_2, anna_2
    r"(\d{3,})_\d+",  # a patient's number and a study's
    r"(\D+?)_?(?P<count>0?\d\d?)",  # anna2
    r"(?-i:(\D+[a-z])(?:[A-D]|I{1,3}))",  # annaB
    r"(?:[nvt]|psg|rec)\d_(.*\d)",  # n2_p01
)
_FILE_WORD = re.compile(r"(?i)psg|eeg|raw|edf|signals?|recordings?|data|sleep|scored|export(ed)?")
_PERSON = (
    r"person|pat(ient)?|sub(j|ject)?|participant|individual|volunteer|sleeper|user|proband"
    r"|teilnehmer|sujeto?|soggetto|pa[cz]iente"
)
_NOBODY = re.compile(  # words that many people share
    r"(?i)(site|cent(er|re)|cohort|group)([a-z]|\d*)|(19|20)\d\d|(bed|room|grp)\d+"
    r"|(study|batch|exp(eriment)?|lab|set|fold|year|dod[ho]?)\d*"
    rf"|({_PERSON}|control|ctrl|healthy|case|rec(ord)?|train(ing)?|test)s?"
    r"|pilot|excerpt|sample|example|file|sim|val(id(ation)?)?|id"
)
_CONTROLS = r"[chkn]|h[cv]|nc|c(on|tl|tr|trl|ontrols?)|kon(trolle)?|healthy|normal|t[ée]moin"
_GROUP = re.compile(  # before a number, these count the people of a group and not someone's nights
    rf"(?i){_CONTROLS}|[fmps]|pt|vp|pd|ad|mci|mdd|adhd|ptsd|osas?|sdb|i?rbd|plmd?|rls|nfle|brux"
    r"|apno?ea|ins(omnia)?|narco(lepsy)?|mild|moderate|severe"
    r"|young|old(er)?|elderly|adult|child|infant|(fe)?male"
)
_PERSON_COLUMN = re.compile(
    r"pid|nsrrid|pseudonym|same(person|subject)?as|(orig(inal)?|real|true|unique|u|gu)?id"
    rf"|(orig(inal)?|real|true|unique|source|study|id|code|no|num)?({_PERSON})"
    r"((en)?(id|uid|identifier|code|key|no|nr|num|number|nummer))?"
)
_PRIVATE_COLUMN = re.compile(  # it names a person too, and must not become a stored id
    r"mrn|ssn|(nhs|hospital|medicalrecord)(no|nr|number)|e?mail(address)?"
    r"|(patient|subject|participant|full)name"
)
_NAME_OR_BIRTH = re.compile(  # two such columns together name a person
    r"(first|last|sur|given|family|vor|nach)?name|(pr[eé])?nom"
    r"|dob|born|(dateof)?birth(date|day)?|geburtsdatum|(datede)?naissance"
)
_NO_ID = {"", "n/a", "na", "nan", "none", "-", "yes", "no", "y", "n", "true", "false"}
_PLACEHOLDER = re.compile(  # what recorders and anonymisers leave in an EDF header
    r"""(?x) (?: x+ | 0+ | [mf] | (?:fe)?male (?:\ ?\d+)? | \d+\ ?y(?:rs?|ears)? | age\ \d+
      | (?:pseud|an)on\w* | de\ ?identified | removed | redacted | hidden | unknown | unbekannt
      | inconnu | none | null | n\ ?a | no | not | available | specified | default | dummy | demo
      | test | new | patient | subject | participant | control | healthy | id | code
      | (?:no|first|last|sur|vor|nach)?name | first | last | (?:john\ |jane\ )doe )
      (?:\ |$)"""
)
_MOST_NIGHTS = 3  # more files named like `AB_01` than this are a group's, and no person's
_FORTNIGHT = 14  # as many as a person may have whose files are named like `anna7`, beside `ben7`
_MOST_SHOWN = 3


@dataclass(frozen=True)
class Clue:
    """Subjects who share a mark may be one person."""

    basis: str
    marks: Sequence[tuple[str, str]]  # each with its subject
    are_ids: bool = False  # other marks may identify a patient, and are neither shown nor stored
    column: str | None = None  # one that --subject-column can name


@dataclass(frozen=True)
class Grouping:
    """A person for each subject, and what that rests on."""

    people: dict[str, str]
    basis: str
    column: str | None = None

    def apply(self, sources: Sequence[Source]) -> list[Source]:
        return [replace(source, subject=self.people[source.subject]) for source in sources]


def _join(sources: Sequence[Source], clues: Sequence[Clue]) -> Grouping | None:
    """Subjects are one person if any clue says so. The first that does names the people."""
    groups = {source.subject: [source.subject] for source in sources}
    telling: list[Clue] = []
    for clue in clues:
        marked = dict(clue.marks)
        first = {folded(each): each for each in groups if clue.are_ids and each not in marked}
        for subject, mark in clue.marks:
            group, own = groups[first.setdefault(folded(mark), subject)], groups[subject]
            if own is not group:
                group += own
                groups |= dict.fromkeys(own, group)
                telling.append(clue)
    if not telling:
        return None
    ids = dict(telling[0].marks if telling[0].are_ids else ())
    spellings = {folded(person): person for person in ids.values()}
    ids = {subject: spellings[folded(person)] for subject, person in ids.items()}
    return Grouping(
        {subject: ids.get(group[0], group[0]) for subject, group in groups.items()},
        " and ".join(dict.fromkeys(clue.basis for clue in telling)),
        telling[0].column if telling[0] is telling[-1] else None,
    )


def _cohort_and_person(name: str) -> tuple[str, str] | None:
    for cohort, pattern in _COHORTS.items():
        if found := re.fullmatch(pattern, name.rpartition("/")[2], re.IGNORECASE):
            return cohort, "-".join(found.groups())
    return None


def known_person(name: str) -> str:
    """The person behind a name of a known cohort's form, and else the name itself."""
    found = _cohort_and_person(name)
    return found[1] if found else name


def _is_nch(sources: Sequence[Source]) -> bool:
    """PATIENT_STUDY names, with NCH's own table of annotations, and one study for most patients."""
    if not all(re.fullmatch(r"[1-9]\d*_[1-9]\d*", source.subject) for source in sources):
        return False
    patients = {source.subject.partition("_")[0] for source in sources}
    table = sources[0].hypnogram
    with suppress(InputError):
        if table and 2 * len(patients) > len(sources):
            return read_text(table).startswith("onset\tduration\tdescription\n")
    return False


def by_known_names(sources: Sequence[Source]) -> Grouping | None:
    subjects = [source.subject for source in sources]
    cohorts = {found[0] for found in map(_cohort_and_person, subjects) if found}
    people = {subject: known_person(subject) for subject in subjects}
    if _is_nch(sources):
        cohorts = {"NCH"}
        people = {subject: subject.partition("_")[0] for subject in subjects}
    basis = f"the person's id in names of {' and '.join(sorted(cohorts))}"
    grouping = _join(sources, [Clue(basis, list(people.items()), are_ids=True)])
    return (grouping or Grouping(people, basis)) if cohorts else None


def _words(name: str) -> list[str]:
    return [word for word in re.split(r"[\W_]+", name) if word and not _FILE_WORD.fullmatch(word)]


def _is_somebody(name: str) -> bool:
    return not all(map(_NOBODY.fullmatch, _words(name)))


def _is_nameless(name: str) -> bool:
    return bool(_OCCASION.search(name)) and not _is_somebody(_OCCASION.sub("_", name))


def _without_occasion(name: str) -> str:
    return "_".join(_words(name if _is_nameless(name) else _OCCASION.sub("_", name)))


def _personal_stems(lengths: Mapping[str, int], may_be_cohort: bool) -> set[str]:
    """Of series such as anna1, anna2 and hc1, hc2, those that number one person's nights."""
    last_words = {stem: stem.rpartition("_")[2] for stem in lengths}
    groups = {stem for stem, word in last_words.items() if _GROUP.fullmatch(word)}
    stems = {stem for stem, word in last_words.items() if _is_somebody(word)} - groups
    has_controls = any(
        re.fullmatch(_CONTROLS, word) and lengths[stem] > 1 for stem, word in last_words.items()
    )
    if len(stems) == 1 and (has_controls or may_be_cohort):
        return set()  # a diagnosis, or the cohort's own name
    are_names = len(stems) > 1 and min(map(len, stems)) > 2
    most = max(_FORTNIGHT if are_names else _MOST_NIGHTS, len(stems))
    if any(lengths[stem] > most for stem in stems):
        return set()
    initials = {stem for stem in groups if len(stem) < 3 and lengths[stem] <= most}
    return stems | initials if len(stems) > len(groups) else stems


def _by_names(names: Mapping[str, str]) -> Clue:
    """`names` has a spelling of each subject."""
    people, stems = {}, {}
    lengths: Counter[str] = Counter()
    for subject, name in names.items():
        people[subject] = _without_occasion(name) or name
        endings = (re.fullmatch(each, people[subject], re.IGNORECASE) for each in _ENDINGS)
        if _OCCASION.search(name) or not (found := next(filter(None, endings), None)):
            continue
        if not re.search(r"\d", person := found[1]):
            stems[subject] = person
            lengths |= {folded(person): int(found.groupdict().get("count", 0))}
        elif _is_somebody(person):  # `p01_1` and `p01_2` always suggest a person
            people[subject] = person
    lengths |= Counter(map(folded, stems.values()))
    is_one_series = len(lengths) == 1 and len(stems) == len(names)
    # Few count their nights from 0 or 01, or go by two letters.
    is_coded = any(re.search(r"(?<!\d)0|^\D{1,2}[\W_]?\d", people[each]) for each in stems)
    personal = _personal_stems(lengths, is_one_series and is_coded)
    people |= {subject: stem for subject, stem in stems.items() if folded(stem) in personal}
    return Clue("what the names share", list(people.items()), are_ids=True)


def _guesses(sources: Sequence[Source], root: Path | None) -> Iterator[Clue]:
    """By names, then by namesakes in several folders, and then by the recordings in one folder."""
    subjects = [source.subject for source in sources]
    yield _by_names({subject: subject for subject in subjects})
    yield _by_names({subject: re.sub(r"^(\d+)(\D+)$", r"\2_\1", subject) for subject in subjects})
    if root is None:
        return
    stems, folders = {}, {}
    for source in sources:
        stem = source.signal.stem
        is_id = _is_somebody(_OCCASION.sub("_", stem)) and len(stem) > 1
        stems[source.subject] = stem if is_id else source.subject
        top = source.signal.relative_to(root).parts[0]
        folders[source.subject] = top if _is_somebody(top) else source.subject
    for basis, people in (("the files' names", stems), ("the folders' names", folders)):
        if len(set(people.values())) > 1:
            yield Clue(basis, list(people.items()), are_ids=True)


def _by_nobody(sources: Sequence[Source], root: Path | None) -> Clue:
    """`night1` and `night2` may all be one person's, unless their folders say whose they are."""
    marks = []
    for source in sources:
        folder = str(source.signal.parent.relative_to(root)) if root else ""
        if _is_nameless(source.subject) and not _is_somebody(_OCCASION.sub("_", folder)):
            marks.append((source.subject, ""))
    return Clue("names that give a night or a date, and no person", marks)


def names_person(heading: str) -> bool:
    key = column_key(heading)
    return any(each.fullmatch(key) for each in (_PERSON_COLUMN, _PRIVATE_COLUMN, _NAME_OR_BIRTH))


def by_columns(sources: Sequence[Source], table: str | None = None) -> Iterator[Clue]:
    """By each attribute that names a person. `table` is given if --subject-column cannot see it."""
    columns = dict.fromkeys(key for source in sources for key in source.attributes)
    where = f" of {table}" if table else ""
    parts = [column for column in columns if _NAME_OR_BIRTH.fullmatch(column_key(column))]
    if parts[1:]:
        rows = [(each.subject, [each.attributes.get(key, "") for key in parts]) for each in sources]
        marks = [(subject, str(row)) for subject, row in rows if _NO_ID.isdisjoint(row)]
        yield Clue(f"the columns {' and '.join(map(repr, parts))}{where}", marks)
    for column in [column for column in columns if names_person(column) and column not in parts]:
        cells = [(source.subject, source.attributes.get(column, "")) for source in sources]
        if column_key(column) == "patient" and {cell for _, cell in cells} == {"0", "1"}:
            continue  # it says who is one
        marks = [
            (subject, cell)
            for subject, cell in cells
            if folded(cell) not in _NO_ID and (cell.isdecimal() or _is_somebody(cell))
        ]
        basis = f"the column {column!r}{where}"
        are_ids = not (table or _PRIVATE_COLUMN.fullmatch(column_key(column)))
        yield Clue(basis, marks, are_ids, column if are_ids and marks == cells else None)


def _patient(signal: Path) -> tuple[str, str, str]:
    """The code, birth date and name in an EDF header, each empty if it is a placeholder."""
    field = ""
    with suppress(OSError, ValueError), signal.open("rb") as file:  # reading the signal reports it
        field = file.read(88)[8:].decode("latin-1").replace("\0", " ").strip().casefold()
    plus = re.fullmatch(r"(\S+) +[mfx] +(x|\d\d-\w{3}-\d{4}) +(\S+).*", field)
    code, born, name = plus.groups() if plus else (field, "", "")
    code, name = (_without_occasion(text).replace("_", " ") for text in (code, name))
    is_date = bool(re.match(r"(?!01)\d\d-\w{3}-(19(?!00)|20)", born))  # anonymisers give the 1st
    return (
        code if _PLACEHOLDER.sub("", code) else "",
        born if is_date else "",
        " ".join(sorted(name.split())) if _PLACEHOLDER.sub("", name) else "",
    )


def by_headers(sources: Sequence[Source]) -> list[Clue]:
    edfs = [
        each for each in sources if is_edf(each.signal) and not _cohort_and_person(each.subject)
    ]
    patients = [(source.subject, *_patient(source.signal)) for source in edfs]
    if len({source.subject for source in edfs}) > 2:  # what all share is the lab's
        subjects, *fields = zip(*patients, strict=True)
        own = [field if len(set(field)) > 1 else [""] * len(field) for field in fields]
        patients = list(zip(subjects, *own, strict=True))
    # Birth dates tell namesakes apart, and count alone only where there is nothing else.
    births = {name: born for _, _, born, name in patients if born and name}
    codes = [(subject, code) for subject, code, _, _ in patients if code]
    names = [
        (subject, f"{name} {born or births.get(name)}")
        for subject, code, born, name in patients
        if name or (born and not code)
    ]
    return [Clue("the patient in the EDF headers", marks) for marks in (codes, names)]


def suggested(
    sources: Sequence[Source], stated: Sequence[Clue], *, by_names: bool, root: Path | None = None
) -> Grouping | None:
    """All that suggests several subjects to be one person. With `root`, folders count."""
    clues = [clue for clue in stated if _join(sources, [clue])]
    placed = {subject for clue in clues for subject, _ in clue.marks}
    if by_names:
        unknown = [source for source in sources if not _cohort_and_person(source.subject)]
        likeliest = [clue for clue in _guesses(unknown, root) if _join(unknown, [clue])][:1]
        unplaced = [source for source in unknown if source.subject not in placed]
        clues = [*likeliest, _by_nobody(unplaced, root), *clues]
    spellings = [(source.subject, bare_id(source.subject)) for source in sources]
    clues.append(Clue("ids that differ only in zeros or punctuation", spellings))
    # People are named by a column if there is one, and else by what their names share.
    return _join(sources, sorted(clues, key=lambda clue: clue.column is None))


def question(path: Path, grouping: Grouping) -> str:
    subjects = defaultdict(list)
    for subject, person in grouping.people.items():
        subjects[person].append(subject)
    lines = [f"\n  {person}: {', '.join(own[:6])}" for person, own in subjects.items() if own[1:]]
    if len(lines) > _MOST_SHOWN:
        lines[_MOST_SHOWN:] = [f"\n  and {len(lines) - _MOST_SHOWN} more"]
    confirm = f"--subject-column {grouping.column!r}" if grouping.column else "--group-nights"
    return (
        f"{path}: going by {grouping.basis}, one person would count as several subjects, and could "
        f"be on both sides of a split:{''.join(lines)}\n"
        f"If each line is one person, pass {confirm}. If they are different people, pass "
        "--no-group-nights. To group them otherwise, correct the manifest.csv that "
        "`somnobench data draft FOLDER` writes."
    )
