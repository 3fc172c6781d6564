"""Reads another stager's or scorer's hypnograms of a dataset's nights."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from somnobench.data.dataset import StoredRecording
from somnobench.data.hypnograms.align import align
from somnobench.data.hypnograms.epochs import settle_step
from somnobench.data.hypnograms.formats import read_hypnogram
from somnobench.data.hypnograms.headings import ScoredByModel
from somnobench.data.hypnograms.labels import MAX_MISMATCH, Hypnogram, HypnogramOptions
from somnobench.data.layouts.base import closest_signals, list_files
from somnobench.data.layouts.pairing import could_be_hypnogram, may_hold_stages
from somnobench.errors import InputError
from somnobench_dashboards.wording import listing, plural
from somnobench_models.stages import EPOCH_SECONDS, UNSCORED

_MOST_PROBLEMS = 10


def read_other_stages(
    folder: Path,
    nights: Sequence[StoredRecording],
    wanted: Sequence[StoredRecording],
    options: HypnogramOptions,
) -> dict[str, np.ndarray]:
    """By name, a stage for each stored epoch of the `wanted` among all `nights`.

    Raises, naming them, for nights without a file and for scored epochs without a stage.
    """
    if not folder.is_dir():
        raise InputError(f"{folder} is no folder. Give stages:FOLDER, with a hypnogram a night.")
    files = _files_by_night(folder, nights, options)
    problems = []
    if lacking := [night.name for night in wanted if not files[night.name]]:
        problems.append(
            f"{folder} has no hypnogram of {listing(lacking, _MOST_PROBLEMS)}. "
            f"Name each file after its night, as in {lacking[0].rpartition(':')[2]}.txt. "
            "A file that holds no stages is passed over."
        )
    stages = {}
    for night in wanted:
        try:
            if own := files[night.name]:
                stages[night.name] = _stages(night, own, options)
        except InputError as error:
            problems.append(str(error))
    if problems:
        more = [f"And {len(problems) - _MOST_PROBLEMS} more."] * (len(problems) > _MOST_PROBLEMS)
        raise InputError("\n".join(problems[:_MOST_PROBLEMS] + more))
    return stages


def _files_by_night(
    folder: Path, nights: Sequence[StoredRecording], options: HypnogramOptions
) -> dict[str, list[Path]]:
    """As if each night's signal lay in the folder; in a pool, also in one named as its cohort."""
    uses = Counter(night.own_name for night in nights)
    signals = {}
    for night in nights:
        if uses[night.own_name] == 1:
            signals[folder / f"{night.own_name}.edf"] = night.name
        if night.origin:
            signals[folder / night.origin.cohort / f"{night.own_name}.edf"] = night.name
    files = filter(could_be_hypnogram, list_files(folder))
    found = defaultdict(list)
    for file, closest in closest_signals(folder, list(signals), files).items():
        closest = [each for each in closest if each.stem == file.stem] or closest
        if len(closest) == 1 and may_hold_stages(file, closest[0], options.labels):
            found[signals[closest[0]]].append(file)
    return found


def _read(path: Path, options: HypnogramOptions) -> Hypnogram:
    try:
        return read_hypnogram(path, options.labels, options.stage_column)
    except ScoredByModel as error:  # which is just what is wanted here
        return read_hypnogram(path, options.labels, error.column)


def _stages(night: StoredRecording, files: Sequence[Path], options: HypnogramOptions) -> np.ndarray:
    path, *others = files
    if others:
        names = listing([file.name for file in files])
        raise InputError(f"{night.name} has several hypnograms: {names}. Keep one.")
    hypnogram = _read(path, options)
    epochs = len(night.stages) + night.notes.get("trimmed", 0)  # of the whole recording
    onset = night.notes.get("onset", 0)
    is_table = "hypnogram" in night.notes
    if is_table and hypnogram.counted and epochs == len(night.stages):
        onset = 0  # a list begins with the table's first row, whatever its time
    seconds = max(epochs * EPOCH_SECONDS + onset % EPOCH_SECONDS, onset + _seconds(night))
    if hypnogram.start:  # a dataset keeps no time of day, so only the length can place it
        begin, end = settle_step(hypnogram, seconds).extent
        if hypnogram.by_clock and abs(end - begin - seconds) > EPOCH_SECONDS:
            raise InputError(
                f"{path} gives times of day, and does not cover all of {night.name}. "
                "Give its onsets in seconds from the start of the recording."
            )
        hypnogram = replace(hypnogram, start=None) if hypnogram.by_clock else hypnogram
    aligned = align(hypnogram, options.labels, None, seconds, allow_mismatch=True)
    if aligned.cut > night.notes.get("cut", 0) + MAX_MISMATCH and not is_table:
        raise InputError(
            f"{path} has {plural(aligned.cut, 'epoch')} more than {night.name}, which has "
            f"{epochs:,}. Check that the two belong together."
        )

    middles = onset + EPOCH_SECONDS * (np.arange(len(night.stages)) + 0.5)
    places = ((middles - aligned.offset) // EPOCH_SECONDS).astype(int)
    is_inside = (places >= 0) & (places < len(aligned.stages))
    stages = np.full(len(places), UNSCORED, np.int8)
    stages[is_inside] = aligned.stages[places[is_inside]]
    missing = np.flatnonzero((stages == UNSCORED) & (night.labels() != UNSCORED))
    if len(missing):
        onsets = [f"{middle - EPOCH_SECONDS / 2:.0f}" for middle in middles[missing]]
        raise InputError(
            f"{path} has no stage for {plural(len(missing), 'scored epoch')} of {night.name}, at "
            f"{listing(onsets)} s. Stage the whole recording, as all rows score the same epochs."
        )
    return stages


def _seconds(night: StoredRecording) -> float:
    return len(night.stages) * EPOCH_SECONDS
