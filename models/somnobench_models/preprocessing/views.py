"""From a night, as signals or as a table of features, to an input view."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from somnobench_models.errors import UnsuitableData
from somnobench_models.preprocessing.context import with_context
from somnobench_models.preprocessing.electrodes import is_eeg
from somnobench_models.preprocessing.signal import (
    highpass,
    lowpass,
    notch,
    resample,
    scale_epochs,
    scale_recording,
    whiten,
)
from somnobench_models.preprocessing.spectra import (
    band_entropy,
    band_streams,
    spectral_features,
    spectrogram,
)
from somnobench_models.settings import MISSING_COLUMN, View
from somnobench_models.stages import EPOCH_SECONDS


class Kind(NamedTuple):
    # (epochs, channels, samples), rate > (epochs, channels, ...)
    compute: Callable[[np.ndarray, float], np.ndarray]
    time_axis: int | None = None  # of one epoch's array; standardisation pools over it


KINDS = {
    "raw": Kind(lambda signals, sfreq: signals, time_axis=1),
    "entropy": Kind(band_entropy),
    "bands": Kind(band_streams),
    "log-bands": Kind(partial(band_streams, logged=True)),
    "spectrogram": Kind(spectrogram, time_axis=1),
    "features": Kind(spectral_features),
}


def check_takes_tables(view: View, who: str = "This model") -> None:
    """Raises UnsuitableData if only a signal can give this view."""
    if view.kind != "features":
        raise UnsuitableData(
            f"{who} needs a signal, and this dataset holds tables of features. "
            "features-gbt, features-net and nas with front=features take those."
        )
    for name in ("sfreq", "reference", "notch", "highpass", "lowpass", "scale"):
        if getattr(view, name) != View.model_fields[name].default:
            raise UnsuitableData(
                f"{who} needs a signal for view.{name}, and this dataset holds tables of "
                "features. Leave that setting out."
            )


def compute_view(
    view: View, night: np.ndarray, sfreq: float, channels: Sequence[str] = ()
) -> np.ndarray:
    """One night > its view (epochs, channels, ...) in float32.

    A night is signals (epochs, channels, samples) in microvolts, or a table (epochs, features).
    A table counts as one channel, and each value of it that is not finite is missing: NaN.
    Features with context count as one channel too. Only a reference needs the `channels`.
    """
    if night.ndim == 2:
        check_takes_tables(view)
        if view.columns:
            night = np.where(np.equal(view.columns, MISSING_COLUMN), np.nan, night[:, view.columns])
        values = np.where(np.isfinite(night), night, np.nan)[:, None]
    else:
        values = _of_signals(view, _referenced(view, night, channels), sfreq)
    if view.adds_context:
        values = with_context(view, values.reshape(len(values), -1))[:, None]
    return np.ascontiguousarray(values, np.float32)


def referenced_channels(view: View, channels: Sequence[str]) -> list[int]:
    """The places of those that `view.reference` is subtracted from. Raises if there are too few."""
    own = channels[:-1] if view.drops_reference else channels
    places = [place for place, name in enumerate(own) if is_eeg(name)]
    if len(places) < (1 if view.drops_reference else 2):
        needed = "another EEG channel" if view.drops_reference else "two EEG channels"
        raise UnsuitableData(
            f"view.reference={view.reference} needs {needed} among {', '.join(channels)}. "
            "EEG is known by its name, as in EEG 1 or C4."
        )
    return places


def _referenced(view: View, signals: np.ndarray, channels: Sequence[str]) -> np.ndarray:
    if not view.reference:
        return signals
    places = referenced_channels(view, channels)
    reference = signals[:, [-1] if view.drops_reference else places].mean(1, keepdims=True)
    signals = np.array(signals[:, :-1] if view.drops_reference else signals)
    signals[:, places] -= reference
    return signals


def _of_signals(view: View, signals: np.ndarray, sfreq: float) -> np.ndarray:
    rate = view.sfreq or sfreq
    if view.notch:  # before resampling can fold the mains into a lower band
        signals = notch(signals, signals.shape[-1] / EPOCH_SECONDS, view.notch)
    signals = resample(signals, rate)
    if view.highpass:
        if view.highpass >= rate / 2:
            raise UnsuitableData(f"view.highpass must be below {rate / 2:g} Hz, half of the rate.")
        signals = highpass(signals, rate, view.highpass)
    if view.lowpass and view.lowpass < rate / 2:
        signals = lowpass(signals, rate, view.lowpass)
    if view.scale == "recording":
        signals = scale_recording(signals)
    elif view.scale == "spectrum":
        signals = scale_recording(whiten(signals, rate))
    elif view.scale == "epoch":
        signals = scale_epochs(signals)
    return KINDS[view.kind].compute(signals, rate)


@cache
def view_shape(view: View, channels: int, sfreq: float, features: int = 0) -> tuple[int, ...]:
    """The shape of one epoch of the view: of signals, or of a table with so many `features`."""
    if not features:
        channels -= view.drops_reference
        view = view.model_copy(update={"reference": None})
    epoch = (features,) if features else (channels, round(EPOCH_SECONDS * sfreq))
    return compute_view(view, np.zeros((1, *epoch), np.float32), sfreq).shape[1:]
