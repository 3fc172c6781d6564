"""`predict`: stages new nights with a registered model."""

import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from somnobench.data.signals.formats import recordings_among
from somnobench.errors import InputError, unknown
from somnobench.evaluation.sleep_measures import MINUTES, sleep_measures
from somnobench.registry.inputs import (
    AnyChannelReader,
    Lights,
    Moment,
    Night,
    Reader,
    existing,
    find_nights,
    reader_for,
)
from somnobench.registry.integrity import check_answers, checked_card
from somnobench.registry.runner import ModelFailed, Stage, fresh_model
from somnobench.registry.versions import fetch_model
from somnobench.storage import replacing
from somnobench.workspace import WorkspaceLike, open_workspace
from somnobench_models.checksums import has_screening
from somnobench_models.stages import EPOCH_SECONDS, STAGES

if TYPE_CHECKING:
    import mne

_EDF_YEARS = range(1985, 2085)
_ROWS = ("N3", "N2", "N1", "REM", "W")


def sleep_summary(stages: pd.Series) -> dict[str, float]:
    """In minutes, but for the efficiency. Epochs with `?` are neither sleep nor wake.

    Latency counts from the first epoch, and REM latency from sleep onset. Wake after sleep
    onset ends at the last epoch of sleep.
    """
    codes = pd.Index(STAGES).get_indexer(stages)
    measures = sleep_measures(codes)
    same = ("total_sleep_time", "efficiency", "sleep_latency", "rem_latency")
    return {
        "recorded": np.count_nonzero(codes >= 0) * MINUTES,
        "no_signal": np.count_nonzero(codes < 0) * MINUTES,
        **{name: measures[name] for name in same},
        "wake_after_sleep_onset": measures["wake_in_sleep_period"],
    }


def _write_edf(night: pd.DataFrame, path: Path, start: datetime | None, title: str) -> None:
    import edfio

    texts = "Sleep stage " + night["stage"].replace("REM", "R")
    annotations = [
        edfio.EdfAnnotation(float(onset), EPOCH_SECONDS, text)
        for onset, text in zip(night["onset"], texts, strict=True)
    ]
    date = start.date() if start and start.year in _EDF_YEARS else None
    edf = edfio.Edf(
        [],
        recording=edfio.Recording(startdate=date),
        starttime=start.time() if start else None,
        annotations=annotations,
    )
    edf.write(path)


def _write_png(night: pd.DataFrame, path: Path, start: datetime | None, title: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 3), layout="constrained")
    axes = figure.subplots()
    levels = night["stage"].map({name: row for row, name in enumerate(_ROWS)}).to_numpy(float)
    hours = (night["onset"].iloc[0] + np.arange(len(night) + 1) * EPOCH_SECONDS) / 3600
    axes.stairs(levels, hours, baseline=None, color="#0072B2")
    rem = np.flatnonzero(night["stage"] == "REM")
    axes.hlines(levels[rem], hours[rem], hours[rem + 1], color="#D55E00", linewidth=5)
    axes.set(
        yticks=range(len(_ROWS)),
        yticklabels=_ROWS,
        ylim=(-0.4, 4.4),
        xlim=(hours[0], hours[-1]),
        xlabel="hours",
    )
    axes.set_title(title, loc="left", parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, format="png", dpi=130)


def _write_csv(night: pd.DataFrame, path: Path, start: datetime | None, title: str) -> None:
    night.to_csv(path, index=False)


WRITERS = {"csv": _write_csv, "edf": _write_edf, "png": _write_png}


def write_night(
    night: pd.DataFrame, path: Path, start: datetime | None = None, title: str = ""
) -> None:
    with replacing(path) as scratch:
        WRITERS[path.suffix[1:].lower()](night, scratch, start, title)


@dataclass(frozen=True)
class Prediction:
    epochs: pd.DataFrame  # recording, onset, duration, stage, p_W to p_REM, confidence
    summary: pd.DataFrame  # a row per recording
    files: tuple[Path, ...]
    calibration: str = ""  # what `confidence` is, in words


def _targets(names: Sequence[str], output: Path | None, kind: str | None) -> dict[str, Path]:
    """Where each night's result goes. Several may share one CSV file."""
    if kind not in (None, *WRITERS):
        raise unknown("format", str(kind), WRITERS)
    if output is None:
        return {}
    suffix = output.suffix[1:].lower()
    if output.is_dir() or not suffix:
        return {name: output / f"{name}-predicted.{kind or 'csv'}" for name in names}
    if suffix not in WRITERS or kind not in (None, suffix):
        raise InputError(
            f"Cannot write {kind or 'stages'} to {output}. "
            "End it in .csv, .edf or .png, or give a folder."
        )
    if len(names) > 1 and suffix != "csv":
        raise InputError(
            f"{output} can hold one night, and there are {len(names)}. "
            f"Give a folder and --format {suffix}."
        )
    return dict.fromkeys(names, output)


def _protect_data(targets: dict[str, Path], reader: Reader) -> None:
    for target in set(targets.values()):
        is_written = target.exists() and target.stat().st_size > 0
        if is_written and (recordings_among([target]) or reader.nights_among([target])):
            raise InputError(
                f"{target} holds a night's data, and would be overwritten. Give another -o."
            )


def _staged(stage: Stage, night: Night) -> pd.DataFrame:
    table = stage(night.values, night.names)
    table["onset"] += int(night.onset) if night.onset % 1 == 0 else night.onset
    return table


def predict(
    model: str,
    *nights: "str | Path | mne.io.BaseRaw | np.ndarray | pd.DataFrame",
    output: str | Path | None = None,
    format: str | None = None,
    channels: Sequence[str] | None = None,
    sfreq: float | None = None,
    lights_off: Moment = None,
    lights_on: Moment = None,
    workspace: WorkspaceLike = None,
) -> Prediction:
    """Stages every whole epoch of each file, or of each in a folder, in the model's own process.

    The files are recordings, or tables for a model that was trained on tables. `channels` names
    their channels for the model's, where aliases do not find them. `lights_off` and `lights_on`
    limit what is staged: each is a time of day, or the seconds since a file began. A file that
    cannot be read does not stop the others: they are written, and one error lists the bad ones.

    A night may also be an MNE `Raw`, or an array in microvolts of (epochs, channels, samples), or
    of (channels, samples) at `sfreq`. A table may be a DataFrame, or an array (epochs, features).
    """
    lights = Lights.of(lights_off, lights_on)
    if not nights:
        raise InputError("Name at least one recording or folder.")
    given = existing([night for night in nights if isinstance(night, str | PathLike)])
    held = [night for night in nights if not isinstance(night, str | PathLike)]
    staged: dict[str, pd.DataFrame] = {}
    problems = []
    home = open_workspace(workspace)
    with tempfile.TemporaryDirectory() as scratch:
        folder = fetch_model(home, model, Path(scratch))
        card = checked_card(home.storage, folder, model)
        reader = (
            AnyChannelReader(card, channels) if card.any_channel else reader_for(card, channels)
        )
        files = find_nights(given, reader)
        headers = {}
        for number, each in enumerate(held, 1):
            from somnobench.registry.in_memory import as_source

            name = f"input-{number}"
            files[name], headers[name] = as_source(each, name, card, channels, sfreq, Path(scratch))
        targets = _targets(list(files), Path(output).expanduser() if output else None, format)
        _protect_data(targets, reader)
        written = tuple(dict.fromkeys(targets.values()))
        is_joined = len(files) > 1 and len(written) == 1
        credit = f"{model} (trained on simulated data)" if card.simulated else model

        with fresh_model(folder) as stage:
            check_answers(home.storage, folder, card, model, stage)
            if not has_screening(folder):
                from somnobench.registry.screening import OutsideScreening  # slow to import

                stage = OutsideScreening(home.storage, card, model, stage)
            for name, path in files.items():
                try:
                    night = lights.cut(reader.read(path, headers.get(name)), path)
                    staged[name] = _staged(stage, night)
                except InputError as error:
                    problems.append(str(error))
                    continue
                except ModelFailed as error:
                    raise InputError(
                        f"{model} failed on {path}: {error}. Check its requirements.txt."
                    ) from error
                if targets and not is_joined:
                    title = f"{name}, staged by {credit}"
                    write_night(staged[name], targets[name], night.start, title)

    if not staged:
        raise InputError("\n".join(problems))
    epochs = pd.concat(staged, names=["recording"]).reset_index(level=0).reset_index(drop=True)
    if is_joined:
        write_night(epochs, written[0])
    if problems:
        raise InputError("\n".join([*problems, f"The other {len(staged)} were staged."]))
    rows = [
        {"recording": name, "simulated": card.simulated, **sleep_summary(table["stage"])}
        for name, table in staged.items()
    ]
    summary = pd.DataFrame(rows).assign(calibrated=card.calibration is not None)
    return Prediction(epochs, summary, written, card.on_confidence)
