"""`data add`: from a folder of recordings to a dataset, or to the draft of its manifest."""

import csv
import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import joblib

from somnobench.data import simulate
from somnobench.data.dataset import (
    Dataset,
    StoredRecording,
    channels_of,
    save_dataset,
    without_last,
)
from somnobench.data.hypnograms.labels import HypnogramOptions, Labels, Times, parse_labels
from somnobench.data.layouts import LAYOUTS, find_sources
from somnobench.data.layouts.base import Choices, Layout, Source
from somnobench.data.layouts.folders import TABLES_LAYOUT
from somnobench.data.layouts.manifests import UNDECIDED
from somnobench.data.prepare.batch import Batch, choose_channels, choose_sfreq
from somnobench.data.prepare.night import (
    Settings,
    TableSettings,
    choose_features,
    prepare_night,
    prepare_table,
    refuse_copies,
)
from somnobench.data.recording import check_sfreq
from somnobench.data.signals.header import MAX_SECONDS
from somnobench.errors import InputError, unknown, warn
from somnobench.storage import Storage, replacing
from somnobench.textfiles import column_key, read_table
from somnobench.uses import using
from somnobench.workspace import WorkspaceLike, check_name, open_workspace
from somnobench_dashboards.wording import plural

_USUAL = re.compile(  # headings of groups and of clinical measures
    r"""(?x)
    (?:patient|subject|study|recording|primary|main|sleep|treatment|age)?
    (?: (?:site|cent(?:er|re)|zentrum|group|gruppe|groupe|grupo|cohort|kohorte|arm|device)
        (?:name|id|code|label)?
      | (?:age|alter|[âa]ge|edad|età|leeftijd)(?:in)?(?:y|yrs?|years|months|jahre|ans)?
      | (?:sexe?|sexo|gender|geschlecht|geslacht)(?:mf|fm|[mf]\d(?:[mf]\d)?)?
      | diagnos(?:is|es|e|tic|i)|diagnóstico|dx|disorder|disease|pathology|condition|severity
      | treatment|medication|split|handedness|hand|ethnicity|race
      | (?:bmi|imc)(?:kgm[2²])?|ahi(?:h|eventsh)?|iah|odi|rdi|plmi|ess|isi|psqi )
    """
)
# A household or a day's patients share these, so that they can pass for groups.
_PERSONAL_HEADING = re.compile(
    r"name|naam|^(pr[eé]|cog)?nom|apellido|initial|family|birth|geb|naiss|dob|dat(e|um)|fecha"
    r"|post|zip|plz|add?ress|street|stra(ss|ß)e|city|town|mail|phone|mrn|nhs|ssn|insurance"
    r"|(hospital|record|patient|case)(number|no|nr|id)"
)
_DATE_OR_MAIL = re.compile(r"\d+[-/.](\d\d?|[^\W\d]{3,9})[-/.]\d+|\w@\w")
_LONG_CODE = re.compile(r"\d[- ]?\d[- ]?\d[- ]?\d|\d[A-Z]? ?\d[A-Z]{2}\b")  # also a postcode
_FEWEST_PER_GROUP = 3  # subjects, on average
_BLANK = re.compile(r"(?i)|n/?a|nan|#n/a|#[a-z/0]+[!?]")  # the last are a spreadsheet's errors


_MOST_WAYS = 5  # of reading one thing, in a report


_ID_HEADINGS = ("id", "ids", "nsrrid", "subject", "participantid")


# Which columns of a manifest or a table of participants are stored with the subjects. Any column
# may identify a patient, so one is kept only if it can serve as a group, or is asked for.


def _is_group(column: str, holders: Mapping[str, Collection[str]]) -> bool:
    """`holders` are the subjects who have each value: a person's own nights share everything."""
    key = column_key(column)
    if any(map(_DATE_OR_MAIL.search, holders)):
        return False
    if _USUAL.fullmatch(key):
        return True
    if _PERSONAL_HEADING.search(key) or any(map(_LONG_CODE.search, holders)):
        return False
    sizes = list(map(len, holders.values()))
    return len(sizes) > 1 and min(sizes) > 1 and sum(sizes) >= _FEWEST_PER_GROUP * len(sizes)


def choose_columns(sources: Sequence[Source], asked: Sequence[str] | None) -> set[str]:
    """The columns to store. The user is told of the others."""
    columns = list(dict.fromkeys(column for source in sources for column in source.attributes))
    spelling = {column_key(column): column for column in columns}
    kept = set()
    for name in [asked] if isinstance(asked, str) else asked or ():
        if column_key(name) not in spelling:
            raise unknown("subject column", name, columns)
        kept.add(spelling[column_key(name)])
    holders: dict[str, dict[str, set[str]]] = defaultdict(lambda: defaultdict(set))
    for source in sources:
        for column, value in source.attributes.items():
            if not _BLANK.fullmatch(value):
                holders[column][value].add(source.subject)
    kept.update(column for column, own in holders.items() if _is_group(column, own))
    if left := [column for column in holders if column not in kept]:
        warn(
            f"The column(s) {', '.join(left)} could identify a patient, and are not kept. "
            "To store one all the same, name it with --keep-columns."
        )
    return kept


def attributes(sources: Sequence[Source], columns: Collection[str]) -> dict[str, dict[str, str]]:
    """Each subject's values in `columns`. Those that differ between nights are joined."""
    values: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for source in sources:
        for column, value in source.attributes.items():
            if column in columns and not _BLANK.fullmatch(value):
                values[source.subject][column].append(unicodedata.normalize("NFKC", value))
    return {
        subject: {column: " / ".join(dict.fromkeys(seen)) for column, seen in own.items()}
        for subject, own in values.items()
    }


def warn_of_remarks(recordings: Sequence[StoredRecording]) -> None:
    """One warning for each kind of remark, however many recordings share it."""
    kinds = defaultdict(list)
    for recording in recordings:
        for remark in recording.notes["remarks"]:
            kinds[re.sub(r"\b\d+ ", "", remark)].append(f"{recording.name}: {remark}.")
    for first, *others in kinds.values():
        warn(f"{first} Likewise in {len(others)} more recording(s)." if others else first)


def _files(source: Source) -> str:
    if source.hypnogram is None:
        return source.signal.name
    return f"{source.hypnogram.name} for {source.signal.name}"


def _ways(note: str, recordings: Sequence[StoredRecording], examples: Sequence[str]) -> list[str]:
    """Each way in which something was read, commonest first, with a count and an example."""
    ways = defaultdict(list)
    for recording, example in zip(recordings, examples, strict=True):
        if way := recording.notes.get(note):
            ways[way].append(example)
    lines = []
    for way, own in sorted(ways.items(), key=lambda item: -len(item[1])):
        if len(ways) > 1:
            lines.append(f"{way} ({len(own)} of {len(recordings)}, such as {own[0]})")
        else:
            lines.append(f"{way} (such as {own[0]})" if note == "stages_from" else way)
    if len(lines) > _MOST_WAYS:
        lines[_MOST_WAYS:] = [f"and {plural(len(lines) - _MOST_WAYS, 'more way')}"]
    return lines


def taken(
    sources: Sequence[Source], recordings: Sequence[StoredRecording], people: str
) -> dict[str, list[str]]:
    """What was taken as stages, times, person and channels, in words."""
    names = [recording.name for recording in recordings]
    nights = defaultdict(list)
    for recording in recordings:
        nights[recording.subject].append(recording.name)
    subject = max(nights, key=lambda each: len(nights[each]))
    if len(nights[subject]) > 1:
        people += f" (such as {subject} for {' and '.join(nights[subject][:2])})"
    else:
        people += f" (such as {subject}); nobody has two recordings"
    return {
        "stages": _ways("stages_from", recordings, list(map(_files, sources))),
        "times": _ways("times_from", recordings, names),
        "person": [people],
        "channels": _ways("channels_from", recordings, names),
    }


class _DryStorage(Storage):
    """Reads what is there, and keeps nothing."""

    def write(self, name: str, data: bytes) -> None:
        pass


@dataclass(frozen=True)
class _Request:
    """The user's options, with the layout's defaults filled in."""

    channels: Sequence[str] | None
    sfreq: float | None
    trim_wake: float | None
    aligned: HypnogramOptions


@dataclass(frozen=True)
class _Content:
    """What all of the prepared recordings hold."""

    channels: tuple[str, ...] = ()
    sfreq: float = 0.0
    features: tuple[str, ...] = ()
    simulated: bool = False


def _check_options(
    sfreq: float | None, trim_wake: object, drop_last: int, jobs: int | None
) -> None:
    if sfreq is not None:
        check_sfreq(sfreq)
    is_minutes = isinstance(trim_wake, int | float) and 0 <= trim_wake < MAX_SECONDS
    if trim_wake not in ("auto", None) and not is_minutes:
        raise InputError(f"--trim-wake takes minutes, 0 or more, or none; not {trim_wake!r}.")
    if not isinstance(drop_last, int) or drop_last < 0:
        raise InputError(f"--drop-last takes a number of epochs, 0 or more, not {drop_last!r}.")
    if jobs is not None and jobs < 1:
        raise InputError(f"--jobs must be 1 or more, not {jobs}.")


def _read_ids(ids: Sequence[str] | str | Path | None) -> list[str] | None:
    if not isinstance(ids, str | Path):
        return None if ids is None else list(map(str, ids))
    table = read_table(Path(ids).expanduser(), lambda cells: column_key(cells[0]) in _ID_HEADINGS)
    return table.column(0)


def _prepare_tables(storage: Storage, batch: Batch, request: _Request, path: Path) -> _Content:
    if request.sfreq is not None:
        raise InputError(f"{path} holds tables of features, not signals. Leave --sfreq out.")
    files = [source.signal for source in batch.usable().values()]
    settings = TableSettings(
        features=choose_features(files, request.channels),
        selected=request.channels is not None,
        trim_wake=request.trim_wake,
        aligned=request.aligned,
    )
    batch.prepare(lambda _, source: prepare_table(storage, source, settings))
    return _Content(channels_of(settings.features), features=settings.features)


def _prepare_signals(storage: Storage, batch: Batch, request: _Request, layout: Layout) -> _Content:
    headers = batch.read_headers()
    if not headers:
        return _Content()
    channels = choose_channels(list(headers.values()), request.channels, layout.channels)
    settings = Settings(
        channels=channels,
        sfreq=float(request.sfreq or choose_sfreq(list(headers.values()), channels)),
        trim_wake=request.trim_wake,
        aligned=request.aligned,
    )
    batch.check_units(headers, channels)
    batch.prepare(lambda place, source: prepare_night(storage, source, headers[place], settings))
    equipment = {headers[place].equipment for place in batch.prepared}
    return _Content(channels, settings.sfreq, simulated=simulate.EQUIPMENT in equipment)


def add_dataset(
    name: str,
    path: str | Path,
    *,
    layout: str = "auto",
    channels: Sequence[str] | None = None,
    trim_wake: float | Literal["auto"] | None = "auto",
    drop_last: int = 0,
    labels: Labels | None = None,
    skip_bad: bool = False,
    sfreq: float | None = None,
    simulated: bool = False,
    ids: Sequence[str] | str | Path | None = None,
    scorer: int | None = None,
    stage_column: str | None = None,
    subject_column: str | None = None,
    group_nights: bool | None = None,
    keep_columns: Sequence[str] | None = None,
    times: Times | None = None,
    allow_mismatch: bool = False,
    dry_run: bool = False,
    jobs: int | None = None,
    workspace: WorkspaceLike = None,
) -> Dataset:
    """Prepares the recordings under `path` as the dataset `name`, whole or not at all.

    `trim_wake` is the minutes of wake to keep around sleep: None keeps all, "auto" follows the
    layout. `drop_last` leaves that many epochs at the end of each night unscored.
    `ids` selects subjects or recordings, as a list or a file with one a line. Where the files
    suggest that one person has several nights, `group_nights` must confirm or deny it.
    Of a manifest's other columns, only groups and those in `keep_columns` are stored.
    `times` says whether a column such as `time` holds "onsets" or "ends".
    `dry_run` reads everything and stores nothing. `notes["taken"]` of the result says how the
    files were read. The same call again resumes an interrupted run and restores damaged signals.
    """
    check_name("dataset", name)
    _check_options(sfreq, trim_wake, drop_last, jobs)
    home = open_workspace(workspace)
    storage = _DryStorage(home.storage.url, home.storage.cache) if dry_run else home.storage
    path = Path(os.path.normpath(Path(path).expanduser().absolute()))
    choices = Choices(scorer, subject_column, group_nights, parse_labels(labels))
    found = find_sources(path, layout, _read_ids(ids), choices)
    columns = choose_columns(found.sources, keep_columns)
    defaults = LAYOUTS[found.layout]
    codes = {**parse_labels(defaults.labels), **choices.labels}
    request = _Request(
        channels=channels,
        sfreq=sfreq,
        trim_wake=defaults.trim_wake if trim_wake == "auto" else trim_wake,
        aligned=HypnogramOptions(codes, stage_column, times, allow_mismatch),
    )

    batch = Batch(found.sources, jobs or min(joblib.cpu_count(), 4))
    # It may take up signals that another dataset holds, which must not be removed meanwhile.
    with nullcontext() if dry_run else using(home, "data add", "signals"):
        if found.layout == TABLES_LAYOUT:
            content = _prepare_tables(storage, batch, request, path)
        else:
            content = _prepare_signals(storage, batch, request, defaults)
        batch.refuse_bad(skip_bad)

        recordings = tuple(batch.prepared.values())
        sources = [found.sources[place] for place in batch.prepared]
        refuse_copies(sources, recordings, are_different_people=group_nights is False)
        simulated = simulated or content.simulated
        is_altered = labels or scorer not in (None, 1) or request.trim_wake != defaults.trim_wake
        # Only the names of skipped files are kept: a cause can quote a line that names the patient.
        skipped = [found.sources[place].signal.name for place in sorted(batch.bad)]
        dataset = Dataset(
            name=name,
            channels=content.channels,
            sfreq=content.sfreq,
            features=content.features,
            recordings=recordings,
            simulated=simulated,
            public=None if simulated or is_altered else defaults.public(recordings),
            attributes=attributes(sources, columns),
            notes={
                "layout": found.layout,
                "trim_wake": request.trim_wake,
                "skipped": skipped,
                "taken": taken(sources, recordings, found.people),
            },
        )
        dataset = without_last(dataset, drop_last)
        save_dataset(storage, dataset)
    if skipped:
        warn(
            f"Skipped {len(skipped)} of {plural(len(found.sources), 'recording')}:{batch.problems}"
        )
    warn_of_remarks(recordings)
    return dataset


def draft_manifest(folder: str | Path, output: str | Path | None = None) -> Path:
    """Writes a manifest, by default `folder`/manifest.csv, and returns its path.

    Nights that seem to be one person's are given one subject. Where several files could be a
    recording's hypnogram, its cell lists them all, and is refused until one is left.
    """
    folder = Path(os.path.normpath(Path(folder).expanduser().absolute()))
    if not folder.is_dir():
        raise InputError(f"{folder} is no folder. Give the one that holds the recordings.")
    target = Path(output).expanduser().absolute() if output else folder / "manifest.csv"
    if target.exists():
        raise InputError(
            f"{target} exists, and would be overwritten. Remove it, or give another -o."
        )
    found = find_sources(folder, "auto", None, Choices(group_nights=True))

    def cell(file: Path) -> str:
        return Path(os.path.relpath(file, target.parent)).as_posix()

    rows = []
    for source in found.sources:
        hypnograms = [source.hypnogram] if source.hypnogram else source.candidates
        row = {
            "subject": source.subject,
            "features" if found.layout == TABLES_LAYOUT else "signal": cell(source.signal),
            "hypnogram": UNDECIDED.join(map(cell, hypnograms)),
        }
        if source.problem and len(hypnograms) == 1:
            row["hypnogram"] += f"{UNDECIDED}another"
        rows.append(row | {key: text for key, text in source.attributes.items() if key not in row})
    headings = list(dict.fromkeys(heading for row in rows for heading in row))
    # With a byte order mark, spreadsheets open it as UTF-8.
    with replacing(target) as scratch, scratch.open("w", encoding="utf-8-sig", newline="") as file:
        writer = csv.DictWriter(file, headings)
        writer.writeheader()
        writer.writerows(rows)
    return target
