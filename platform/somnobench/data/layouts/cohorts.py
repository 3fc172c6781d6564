"""The layouts of the public cohorts."""

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from somnobench.data.dataset import StoredRecording
from somnobench.data.layouts.base import Folder, Layout, Source, paired

_ALL = [
    f"SC4{subject:02}{night}"
    for subject in range(83)
    for night in (1, 2)
    if subject not in (39, 68, 69, 78, 79) and (subject, night) not in ((13, 2), (36, 1), (52, 1))
]
NIGHTS = {"Sleep-EDF-20": [night for night in _ALL if night < "SC420"], "Sleep-EDF-78": _ALL}
_PUBLISHED_EPOCHS = {"Sleep-EDF-20": 42_308, "Sleep-EDF-78": 195_479}


_GROUP = re.compile(r"(?i)(?:.*[-_ ])?(?:(?:sub)?group|isruc|s)[-_ ]?(i{1,3}|[123])")
_NIGHTS = {
    "ISRUC-S1": {f"S1-{subject:03}" for subject in range(1, 101)},
    "ISRUC-S2": {f"S2-{subject:03}-{night}" for subject in range(1, 9) for night in (1, 2)},
    "ISRUC-S3": {f"S3-{subject:03}" for subject in range(1, 11)},
}


_SHHS_SIZES = (329, 5_793, 2_651, 5_793 + 2_651)  # the papers' subset, each visit, and both


def _find_sleep_edf(folder: Folder) -> list[Source]:
    hypnograms = folder.by_id(r"(S[CT]\d{4})\w\w-Hypnogram\.edf")
    sources = []
    for signal, found in folder.matching(r"(S[CT]\d{4})\w\w-PSG\.edf"):
        night = found[1].upper()
        own = hypnograms[night]
        sources.append(paired(night, night[:5], signal, own, f"{night}??-Hypnogram.edf"))
    return sources


def public_name(recordings: Sequence[StoredRecording]) -> str | None:
    """Also for nights that a paper's script has prepared, which are named like SC4001E0."""
    if any(recording.subject != recording.name[:5] for recording in recordings):
        return None
    names = sorted(recording.name[:6] for recording in recordings)
    epochs = sum(recording.scored for recording in recordings)
    for public, published in _PUBLISHED_EPOCHS.items():
        if names == NIGHTS[public] and epochs == published:
            return public
    return None


SLEEP_EDF = Layout(
    _find_sleep_edf,
    expects="files such as SC4001E0-PSG.edf and SC4001EC-Hypnogram.edf",
    people="the first five characters of Sleep-EDF's names",
    channels=("EEG Fpz-Cz",),
    trim_wake=30,
    public=public_name,
)


def _group(signal: Path) -> str | None:
    for parent in signal.parents[:4]:
        if found := _GROUP.fullmatch(parent.name):
            return f"S{found[1] if found[1].isdigit() else len(found[1])}"
    return None


def _name_and_subject(root: Path, signal: Path, group: str | None) -> tuple[str, str]:
    number = signal.stem
    has_own_folder = signal.parent.name == number
    home = signal.parent.parent if has_own_folder else signal.parent
    is_below_root = root in home.parents
    if has_own_folder and home.name.isdecimal() and (group == "S2" or is_below_root):
        subject = f"{group or 'S2'}-{int(home.name):03}"  # and the number is the night's
        return f"{subject}-{number}", subject
    cohort = group or (home.name if is_below_root else "isruc")
    subject = f"{cohort}-{int(number):03}"
    return subject, subject


def _find_isruc(folder: Folder) -> list[Source]:
    scorings = defaultdict(list)
    for file, _ in folder.matching(r"\d+_\d\.(txt|xlsx)"):
        scorings[file.with_suffix("")].append(file)
    scorer = 1 if folder.choices.scorer is None else folder.choices.scorer
    sources = []
    for signal, _ in folder.matching(r"\d+\.(?:rec|edf)"):
        group = _group(signal)
        if not scorings or (signal.suffix.lower() != ".rec" and not group):
            continue
        name, subject = _name_and_subject(folder.root, signal, group)
        wanted = signal.with_name(f"{signal.stem}_{scorer}")
        own = scorings.get(wanted, [])
        own = [file for file in own if file.suffix.lower() == ".txt"] or own  # both say the same
        sources.append(paired(name, subject, signal, own, f"{wanted.name}.txt beside it"))
    return sources


def _public_isruc(recordings: Sequence[StoredRecording]) -> str | None:
    if any(recording.scored <= 600 for recording in recordings):  # no whole night
        return None
    names = {recording.name for recording in recordings}
    return next((public for public, nights in _NIGHTS.items() if names == nights), None)


ISRUC = Layout(
    _find_isruc,
    expects="files such as 1/1.rec and 1/1_1.txt",
    people="ISRUC's subgroup and number",
    channels=("F3-A2", "C3-A2", "F4-A1", "C4-A1", "O1-A2", "O2-A1", "ROC-A1", "LOC-A2", "EMG chin"),
    labels="0=W,1=N1,2=N2,3=N3,5=REM",
    public=_public_isruc,
)


def _find_nsrr(folder: Folder) -> list[Source]:
    forms: dict[str, dict[str, list[Path]]] = defaultdict(lambda: defaultdict(list))
    for file, found in folder.matching(r"(.+)-(nsrr|profusion)\.xml"):
        forms[found[1].lower()][found[2].lower()].append(file)
    if not forms:
        return []
    sources = []
    for signal, found in folder.matching(r"(.+)\.edf"):
        name = found[1].lower()
        # shhs1-200001, mesa-sleep-0001 and mros-visit1-aa0001 end in the person's id.
        parts = re.fullmatch(r"([a-z]+)\d?-(?:.+-)?([a-z]{0,2}\d{4,})", name)
        subject = f"{parts[1]}-{parts[2]}" if parts else name
        own = forms[name]["nsrr"] or forms[name]["profusion"]
        expected = f"{name}-nsrr.xml or {name}-profusion.xml"
        sources.append(paired(name, subject, signal, own, expected))
    return sources


def _public_nsrr(recordings: Sequence[StoredRecording]) -> str | None:
    is_shhs = all(re.fullmatch(r"shhs[12]-2\d{5}", recording.name) for recording in recordings)
    epochs = sum(recording.scored for recording in recordings)
    is_other_subset = len(recordings) == 329 and epochs != 324_854
    return "SHHS" if is_shhs and len(recordings) in _SHHS_SIZES and not is_other_subset else None


NSRR = Layout(
    _find_nsrr,
    expects="files such as shhs1-200001.edf and shhs1-200001-nsrr.xml or -profusion.xml",
    people="the id that ends NSRR's names, whatever the visit",
    channels=("C4-A1",),
    trim_wake=30,
    public=_public_nsrr,
)


def _find_hmc(folder: Folder) -> list[Source]:
    scorings = folder.by_id(r"(SN\d+)_sleepscoring\.(edf|txt)")
    if not scorings:
        return []
    sources = []
    for signal, _ in folder.matching(r"SN\d+\.edf"):
        name = signal.stem.upper()
        own = scorings[name]
        as_edf = [file for file in own if file.suffix.lower() == ".edf"]  # both say the same
        sources.append(paired(name, name, signal, as_edf or own, f"{name}_sleepscoring.edf"))
    return sources


HMC = Layout(_find_hmc, expects="files such as SN001.edf and SN001_sleepscoring.edf")


def _find_ucddb(folder: Folder) -> list[Source]:
    scorings = folder.by_id(r"(ucddb\d+)_stage\.txt")
    if not scorings:
        return []
    sources = []
    for signal, _ in folder.matching(r"ucddb\d+\.(rec|edf)"):
        name = signal.stem.lower()
        own = scorings[name.upper()]
        sources.append(paired(name, name, signal, own, f"{name}_stage.txt"))
    return sources


UCDDB = Layout(
    _find_ucddb,
    expects="files such as ucddb002.rec and ucddb002_stage.txt",
    spare=r"ucddb\d+_lifecard\.edf",  # a Holter ECG
    channels=("C3A2", "C4A1", "Lefteye", "RightEye", "EMG"),
    labels="0=W,1=REM,2=N1,3=N2,4=N3,5=N3,6=?,7=?,8=?",
)
