"""Resampling, filtering and scaling of one recording, held as (epochs, channels, samples)."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy  # its subpackages take a second to load, and load on first use

from somnobench_models.stages import EPOCH_SECONDS

CLIP = 20  # interquartile ranges
NOTCH_REACH = 1  # Hz on each side
WHITENING_FLOOR = 1e-4  # of the strongest frequency; it keeps an empty band from being blown up


def over_night(signals: np.ndarray, operation: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Applies `operation` to the joined night (channels, time), so that epochs have no edges."""
    epochs, channels, _ = signals.shape
    night = operation(signals.transpose(1, 0, 2).reshape(channels, -1))
    return night.reshape(channels, epochs, -1).transpose(1, 0, 2)


def resample(signals: np.ndarray, sfreq: float) -> np.ndarray:
    have, want = signals.shape[-1], round(EPOCH_SECONDS * sfreq)
    if have == want:
        return signals
    change_rate = partial(scipy.signal.resample_poly, up=want, down=have, axis=-1, padtype="mean")
    return over_night(signals, change_rate)


def _butterworth(
    signals: np.ndarray, sfreq: float, kind: str, edges: float | tuple[float, float], order: int
) -> np.ndarray:
    """Forwards and backwards, so that no wave is shifted."""
    sections = scipy.signal.butter(order, edges, kind, fs=sfreq, output="sos")
    return over_night(signals, lambda night: scipy.signal.sosfiltfilt(sections, night))


def lowpass(signals: np.ndarray, sfreq: float, cutoff: float) -> np.ndarray:
    return _butterworth(signals, sfreq, "lowpass", cutoff, order=5)


def highpass(signals: np.ndarray, sfreq: float, cutoff: float) -> np.ndarray:
    return _butterworth(signals, sfreq, "highpass", cutoff, order=4)


def notch(signals: np.ndarray, sfreq: float, centre: float) -> np.ndarray:
    """Takes out as much of its band as the rate holds: 50 Hz is the very edge of 100 Hz."""
    low, high = max(centre - NOTCH_REACH, centre / 2), centre + NOTCH_REACH
    if high < sfreq / 2:
        return _butterworth(signals, sfreq, "bandstop", (low, high), order=4)
    return lowpass(signals, sfreq, low) if low < sfreq / 2 else signals


def _live(channel: np.ndarray) -> np.ndarray:
    """Its epochs that are not flat, or else all."""
    live = channel[channel.std(-1) > 1e-3 * channel.std()]
    return live if len(live) else channel


def median_and_range(signals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each channel's median and interquartile range, over its epochs that are not flat."""
    quartiles = []
    for channel in signals.transpose(1, 0, 2):
        quartiles.append(np.percentile(_live(channel), [25, 50, 75]))
    low, median, high = np.array(quartiles, np.float32).T
    return median, high - low


def scale_recording(signals: np.ndarray) -> np.ndarray:
    median, spread = median_and_range(signals)
    divisor = np.where(spread > 0, spread, 1)
    scaled = (signals - median[:, None]) / divisor[:, None]
    return scaled.clip(-CLIP, CLIP)


def whiten(signals: np.ndarray, sfreq: float) -> np.ndarray:
    """Filters each channel so that its median spectrum, over epochs that are not flat, is flat."""
    whitened = []
    for channel in signals.transpose(1, 0, 2):
        _, power = scipy.signal.welch(_live(channel), nperseg=2 * round(sfreq), noverlap=0)
        usual = np.median(power, 0)
        gain = (usual + WHITENING_FLOOR * usual.max() + 1e-30) ** -0.5
        gain[0] = 0
        kernel = np.fft.fftshift(np.fft.irfft(gain)) * scipy.signal.get_window(
            "hann", 2 * round(sfreq)
        )
        centred = (channel - channel.mean()).ravel()
        filtered = scipy.signal.oaconvolve(centred, kernel[1:].astype(channel.dtype), "same")
        whitened.append(filtered.reshape(channel.shape))
    return np.stack(whitened, 1)


def scale_epochs(signals: np.ndarray) -> np.ndarray:
    centred = signals - signals.mean(-1, keepdims=True)
    # The floor keeps rounding noise in a flat epoch from being blown up to unit size.
    floor = np.maximum(1e-3 * centred.std((0, 2), keepdims=True), 1e-12)
    return centred / np.maximum(centred.std(-1, keepdims=True), floor)
