"""Hands the nights that `predict` is given as objects to the readers that files go through."""

from collections.abc import Sequence
from pathlib import Path

import mne
import numpy as np
import pandas as pd

from somnobench.data.signals import mne_raw
from somnobench.data.signals.header import Header
from somnobench.errors import InputError
from somnobench.registry.card import Card
from somnobench_models.stages import EPOCH_SECONDS


def as_source(
    night: object,
    name: str,
    card: Card,
    channels: Sequence[str] | None,
    sfreq: float | None,
    scratch: Path,
) -> tuple[Path, Header | None]:
    """What a reader takes. An array has the model's channels or columns, or else `channels`."""
    if not isinstance(night, mne.io.BaseRaw | np.ndarray | pd.DataFrame):
        raise InputError(
            f"Cannot stage a {type(night).__name__}. Give a path, an MNE Raw, a NumPy array or, to "
            "a model of tables, a DataFrame."
        )
    if card.features:
        path = scratch / f"{name}.csv"
        _as_table(night, card).to_csv(path, index=False)
        return path, None
    if isinstance(night, pd.DataFrame):
        raise InputError("The model was trained on signals, not tables. Give a Raw or an array.")
    if isinstance(night, np.ndarray):
        names = [name.rpartition("=")[2].strip() for name in channels or card.channels]
        night = _as_raw(night, names, sfreq)
    return Path(name), mne_raw.read_header(Path(name), night)


def _as_table(night: object, card: Card) -> pd.DataFrame:
    if isinstance(night, pd.DataFrame):
        return night
    if isinstance(night, np.ndarray) and night.shape[1:] == (len(card.features),):
        return pd.DataFrame(night, columns=list(card.features))
    raise InputError(
        "The model was trained on tables. Give a DataFrame, or an array of (epochs, "
        f"{len(card.features)}) with the columns of its card."
    )


def _as_raw(night: np.ndarray, names: list[str], sfreq: float | None) -> "mne.io.BaseRaw":
    if night.ndim not in (2, 3) or night.shape[-2] != len(names):
        raise InputError(
            f"Expected (channels, samples) or (epochs, channels, samples) with {', '.join(names)}, "
            f"and got the shape {night.shape}."
        )
    if night.ndim == 3:
        rate = night.shape[-1] / EPOCH_SECONDS
        if sfreq not in (None, rate):
            raise InputError(
                f"Epochs of {night.shape[-1]} samples at {sfreq:g} Hz are not {EPOCH_SECONDS} s."
            )
        night, sfreq = np.hstack(list(night)), rate
    if sfreq is None:
        raise InputError("An array of (channels, samples) does not tell its rate. Give sfreq=HZ.")
    volts = night.astype(float) / 1e6
    return mne.io.RawArray(volts, mne.create_info(names, sfreq, "eeg"), verbose="error")
