"""Downloads the public datasets that need no application, and says how to get the others."""

import re
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from http.client import HTTPException
from pathlib import Path, PurePosixPath
from typing import Literal
from urllib.error import HTTPError
from urllib.request import Request, urlopen

import pooch
from filelock import FileLock
from rich.progress import Progress

from somnobench.data.dataset import Dataset
from somnobench.data.layouts.cohorts import NIGHTS
from somnobench.data.prepare.add import add_dataset
from somnobench.data.prepare.batch import progress_bar
from somnobench.errors import InputError, StorageError, redact, unknown
from somnobench.storage import FULL
from somnobench.textfiles import read_text
from somnobench.workspace import WorkspaceLike, check_name, open_workspace

PAUSES = (0, 1, 2, 4, 8, 16)  # seconds before each attempt since the last that made progress
MAX_FILE_BYTES = 1 << 30
_TIMEOUT = 60  # seconds
_WRONG_CHECKSUM = "its checksum is wrong"
_NOTHING_LEFT = 416  # the status for a range that begins at the end of the file
_MAY_PASS = (408, 429)  # statuses below 500 that are worth another attempt


PHYSIONET = "https://physionet.org/files"
_LISTING = "SHA256SUMS.txt"


@contextmanager
def writing(folder: Path) -> Iterator[None]:
    """Keeps the disk's failures apart from the connection's, which are OSErrors too."""
    try:
        yield
    except OSError as error:
        is_full = error.errno in FULL
        cause = f"the disk is full ({error.strerror})" if is_full else error.strerror
        remedy = "Free some space" if is_full else "Mend that"
        raise StorageError(
            f"Cannot write to {folder}: {cause}. {remedy} or choose another --folder, "
            "then run the command again."
        ) from error


def is_intact(file: Path, sha256: str) -> bool:
    return file.is_file() and pooch.file_hash(str(file)) == sha256


def _size(file: Path) -> int:
    return file.stat().st_size if file.exists() else 0


def _append(partial: Path, chunk: bytes) -> None:
    with writing(partial.parent), partial.open("ab") as file:
        file.write(chunk)


def _continue(url: str, partial: Path, bar: Progress) -> None:
    """Appends what `partial` lacks. pooch's downloader would start again from the first byte."""
    size = _size(partial)
    request = Request(url, headers={"Range": f"bytes={size}-"} if size else {})
    with urlopen(request, timeout=_TIMEOUT) as response:
        if response.status != 206:  # the server sends the whole file
            size = 0
            with writing(partial.parent):
                partial.write_bytes(b"")
        length = response.headers.get("Content-Length", "")
        total = size + int(length) if length.isdecimal() else None
        task = bar.add_task(partial.stem, total=total, completed=size)
        try:
            while chunk := response.read1(1 << 20):
                size += len(chunk)
                if size > MAX_FILE_BYTES:
                    limit = MAX_FILE_BYTES >> 30
                    raise InputError(f"{redact(url)} exceeds {limit} GiB. Check --mirror.")
                _append(partial, chunk)
                bar.update(task, completed=size)
        finally:
            bar.remove_task(task)
    if total and size < total:
        raise ConnectionError("the connection closed early")


def _gave_up(url: str, cause: str) -> InputError:
    return InputError(
        f"Cannot download {redact(url)}: {cause}. Check the connection or give a --mirror, "
        "then run the command again: it continues where it stopped."
    )


def _attempt(url: str, partial: Path, sha256: str | None, bar: Progress) -> str:
    """Why `partial` is not yet the whole file, or nothing if it is."""
    if not sha256:  # nothing could tell whether two halves belong together
        partial.unlink(missing_ok=True)
    try:
        _continue(url, partial, bar)
    except HTTPError as error:
        cause = f"the server answered {error.code} {error.reason}"
        if error.code >= 500 or error.code in _MAY_PASS:
            return cause
        if error.code != _NOTHING_LEFT or not partial.exists():
            raise _gave_up(url, cause) from error
    except (OSError, HTTPException) as error:
        return str(getattr(error, "reason", error)) or type(error).__name__
    if sha256 and not is_intact(partial, sha256):
        partial.unlink(missing_ok=True)
        return _WRONG_CHECKSUM
    return ""


def download(url: str, target: Path, sha256: str | None, bar: Progress) -> None:
    """Tries for as long as attempts get further into the file, and six times when they do not.

    `target` appears only whole. A later call continues what an earlier one left.
    """
    partial = target.with_name(f"{target.name}.part")
    furthest, stalled, wrong = _size(partial), 0, 0
    while max(stalled, wrong) < len(PAUSES):
        time.sleep(PAUSES[stalled])
        cause = _attempt(url, partial, sha256, bar)
        if not cause:
            with writing(target.parent):
                partial.replace(target)
            return
        if cause == _WRONG_CHECKSUM:
            furthest, wrong = 0, wrong + 1
        elif sha256 and _size(partial) > furthest:
            furthest, stalled = _size(partial), 0
        else:
            stalled += 1
    raise _gave_up(url, cause)


@dataclass(frozen=True)
class Cohort:
    project: str  # its folder at PhysioNet, which holds the list of checksums
    layout: str  # also names the folder of downloads
    hypnogram: str  # patterns for paths in that list; the group is the night's name
    signal: str
    nights: Sequence[str] = ()  # by default, all that the list has


@dataclass(frozen=True)
class Listed:
    night: str
    path: str
    sha256: str

    @property
    def name(self) -> str:
        return PurePosixPath(self.path).name


_CASSETTE = Cohort(
    "sleep-edfx/1.0.0",
    layout="sleep-edf",
    hypnogram=r"sleep-cassette/(SC\d{4})\w\w-Hypnogram\.edf",
    signal=r"sleep-cassette/(SC\d{4})\w\w-PSG\.edf",
)

COHORTS = {
    "sleep-edf-20": replace(_CASSETTE, nights=NIGHTS["Sleep-EDF-20"]),
    "sleep-edf-78": replace(_CASSETTE, nights=NIGHTS["Sleep-EDF-78"]),
    "sleep-edf-telemetry": replace(
        _CASSETTE,
        hypnogram=r"sleep-telemetry/(ST\d{4})\w\w-Hypnogram\.edf",
        signal=r"sleep-telemetry/(ST\d{4})\w\w-PSG\.edf",
    ),
    "hmc": Cohort(
        "hmc-sleep-staging/1.1",
        layout="hmc",
        hypnogram=r"recordings/(SN\d{3})_sleepscoring\.edf",
        signal=r"recordings/(SN\d{3})\.edf",
    ),
    "ucddb": Cohort(
        "ucddb/1.0.0",
        layout="ucddb",
        hypnogram=r"(ucddb\d{3})_stage\.txt",
        signal=r"(ucddb\d{3})\.rec",
    ),
}

_ELSEWHERE = {
    "shhs": "SHHS is given out on request. Apply at https://sleepdata.org/datasets/shhs, download "
    "its polysomnography folder, and run `somnobench data add shhs FOLDER`; add `--ids FILE` for "
    "a subset.",
    "isruc": "ISRUC-Sleep comes as one RAR archive per subject, without checksums. Download a "
    "subgroup from https://sleeptight.isr.uc.pt/, unpack it into a folder named subgroupI, "
    "subgroupII or subgroupIII, and run `somnobench data add isruc FOLDER`.",
}


def _wanted(cohort: Cohort, listing: Path, url: str) -> list[Listed]:
    """The hypnogram and the signal of each night, from a list of checksums."""
    lines = re.findall(r"(?m)^([0-9a-f]{64})\s+\*?(?:\./)?(\S+)\s*$", read_text(listing))

    def by_night(pattern: str) -> dict[str, Listed]:
        matches = ((re.fullmatch(pattern, path, re.ASCII), sha256) for sha256, path in lines)
        return {found[1]: Listed(found[1], found[0], sha256) for found, sha256 in matches if found}

    kinds = {"hypnogram": by_night(cohort.hypnogram), "signal": by_night(cohort.signal)}
    nights = cohort.nights or sorted({night for files in kinds.values() for night in files})
    if not nights:
        raise InputError(f"{url} lists none of the cohort's files. Check --mirror.")
    wanted = []
    for night in nights:
        for kind, files in kinds.items():
            if night not in files:
                raise InputError(f"{url} lists no {kind} for {night}. Check --mirror.")
            wanted.append(files[night])
    return wanted


def _download_cohort(cohort: Cohort, base: str, folder: Path, bar: Progress) -> list[Listed]:
    """Completes `folder`. If it is complete by the checksums it holds, no server is asked."""
    listing, url = folder / _LISTING, f"{base}/{_LISTING}"
    try:
        known = _wanted(cohort, listing, url)
    except InputError:  # there is no list yet, or another cohort's
        known = []
    checking = bar.track(known, description="Checking") if known else []
    intact = {file for file in checking if is_intact(folder / file.name, file.sha256)}
    if known and intact == set(known):
        return known

    download(url, listing, None, bar)
    wanted = _wanted(cohort, listing, url)
    for file in bar.track(wanted, description="Downloading"):
        if file not in intact and not is_intact(folder / file.name, file.sha256):
            download(f"{base}/{file.path}", folder / file.name, file.sha256, bar)
    return wanted


def fetch_dataset(
    source: str,
    *,
    name: str | None = None,
    folder: str | Path | None = None,
    mirror: str | None = None,
    channels: Sequence[str] | None = None,
    trim_wake: float | Literal["auto"] | None = "auto",
    workspace: WorkspaceLike = None,
) -> Dataset:
    """Downloads a public cohort into `folder`, checks every file, and prepares the dataset.

    `source` is "sleep-edf-20", "sleep-edf-78", "sleep-edf-telemetry", "hmc" or "ucddb".
    """
    source = source.lower()
    if advice := _ELSEWHERE.get(re.split(r"[-_\d]", source)[0]):
        raise InputError(advice)
    if source not in COHORTS:
        raise unknown("public dataset", source, [*COHORTS, *_ELSEWHERE])
    cohort = COHORTS[source]
    name = check_name("dataset", name or source)
    base = (mirror or f"{PHYSIONET}/{cohort.project}").rstrip("/")
    if not re.fullmatch(r"https?://[\w.-]+(:\d+)?(/[!-~]*)?", base, re.ASCII):
        raise InputError(
            "--mirror takes an http:// or https:// address without a password, "
            f"not {redact(base)!r}."
        )
    workspace = open_workspace(workspace)
    folder = Path(folder or workspace.storage.cache / "downloads" / cohort.layout).expanduser()
    lock = FileLock(folder / ".lock")
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    try:
        with progress_bar() as bar:
            files = _download_cohort(cohort, base, folder, bar)
    finally:
        lock.release()
    return add_dataset(
        name,
        folder,
        layout=cohort.layout,
        ids=sorted({file.night for file in files}),
        channels=channels,
        trim_wake=trim_wake,
        workspace=workspace,
    )
