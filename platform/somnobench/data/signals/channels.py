"""Finds a recording's channels under any of their spellings, and cuts them into epochs."""

import hashlib
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from itertools import count, pairwise
from pathlib import Path

import numpy as np

from somnobench.data.signals.header import Header, Samples, Signal
from somnobench.errors import InputError
from somnobench_models.stages import EPOCH_SECONDS

MIN_DEFAULT_HERTZ = 25  # below this a channel is an envelope or a trend, as Sleep-EDF's EMG is

_ELECTRODE = r"(?:fp|af|fc|ft|cp|tp|po|[fctpo])(?:z|10|[1-9])|[ame][12]|loc|roc|pg[12]"
_REFERENCE = r"avg?|ave|average|car|le|cms|gnd|g2|ref[1-9]"
_DERIVATION = re.compile(
    rf"(?:e[eo]g[ _:-]*)?({_ELECTRODE})(?:[ _:/-]*(?:({_ELECTRODE}|{_REFERENCE})|ref))?"
)
_SAME_SITE = {
    "m1": "a1",
    "m2": "a2",
    "loc": "e1",
    "roc": "e2",
    "t3": "t7",
    "t4": "t8",
    "t5": "p7",
    "t6": "p8",
}
_SHHS = {"eeg": "C4-A1", "eegsec": "C3-A2", "eeg2": "C3-A2"}
_ISRUC = {"x1": "EMG chin", "24": "EMG chin"}

Terms = tuple[tuple[int, Signal], ...]  # a channel is the sum of these signals, each with its sign


CLIPPED_SHARE = 0.01


@lru_cache(4096)
def identity(name: str) -> tuple[str, ...]:
    """What all spellings of a channel share: its electrodes, or else its letters and digits."""
    name = " ".join(name.casefold().split())
    if found := _DERIVATION.fullmatch(name):
        return tuple(_SAME_SITE.get(site, site) for site in found.groups() if site)
    return (re.sub(r"[\s_()]|[:-](?=\w)", "", name),)


def _is_isruc(path: Path) -> bool:
    """Many labs number their files, so a renamed `1.rec` is known by the `1_1.txt` beside it."""
    if not path.stem.isdecimal():
        return False
    # By name, since a glob would list a folder of thousands for each of its files.
    scorings = (f"{path.stem}_{n}.{suffix}" for n in range(10) for suffix in ("txt", "TXT", "Txt"))
    return path.suffix.lower() == ".rec" or any(path.with_name(name).exists() for name in scorings)


def _montage(path: Path, keys: list[str]) -> dict[str, str]:
    """The derivations that a known cohort hides behind its labels."""
    if "eegsec" in keys or re.match(r"(?i)shhs[12]-\d", path.name):
        return _SHHS
    return _ISRUC if _ISRUC.keys() & keys and _is_isruc(path) else {}


def _names(header: Header) -> list[str]:
    """Each signal's name: its label or its hidden derivation, with #1, #2 on repeats."""
    labels = [signal.label for signal in header.signals]
    keys = ["-".join(identity(label)) for label in labels]
    montage = _montage(header.path, keys)
    names = [montage.get(key, label) for key, label in zip(keys, labels, strict=True)]
    repeats = {name: count(1) for name, times in Counter(names).items() if times > 1}
    return [f"{name}#{next(repeats[name])}" if name in repeats else name for name in names]


def _matches(header: Header, name: str) -> dict[str, Signal]:
    named = dict(zip(_names(header), header.signals, strict=True))
    exact = {own: signal for own, signal in named.items() if name.strip() in (own, signal.label)}
    return exact or {
        own: signal
        for own, signal in named.items()
        if identity(name) in (identity(own), identity(signal.label))
    }


def _derive(header: Header, name: str) -> Terms:
    if len(wanted := identity(name)) != 2:
        return ()
    sites = [(identity(signal.label), signal) for signal in header.signals]
    counts = Counter(site for site, _ in sites)
    unique = {site: signal for site, signal in sites if counts[site] == 1}
    if wanted[::-1] in unique:
        return ((-1, unique[wanted[::-1]]),)
    references = sorted({site[1:] for site in unique})  # none comes first: single electrodes
    for reference in references:
        first, second = (unique.get((site, *reference)) for site in wanted)
        if first and second:
            return ((1, first), (-1, second))
    return ()


def has_channel(header: Header, name: str) -> bool:
    return bool(_matches(header, name) or _derive(header, name))


def find_channel(header: Header, name: str) -> Terms:
    """The signals that make the channel `name`. Any but an EEG or EOG may have any unit."""
    matches = _matches(header, name)
    if len(matches) > 1:
        raise InputError(
            f"{header.path}: several channels answer to {name!r}. "
            f"Name one with --channels: {', '.join(matches)}."
        )
    terms = tuple((1, signal) for signal in matches.values()) or _derive(header, name)
    if not terms:
        raise InputError(
            f"{header.path} has no channel {name!r}. "
            f"Choose with --channels from: {', '.join(_names(header))}."
        )
    for _, signal in terms:
        if signal.microvolts is None and _is_surely_voltage(name):
            raise InputError(
                f"{header.path}: channel {signal.label!r} is named like an EEG or EOG, but is in "
                f"{signal.unit!r}, which is not a known voltage. Export it in uV, mV or V, or "
                "choose other --channels."
            )
    return terms


def _is_surely_voltage(name: str) -> bool:
    return len(identity(name)) == 2 or name.casefold().startswith(("eeg", "eog"))


def find_channels(header: Header, names: list[str]) -> list[Terms]:
    if not names:
        raise InputError(
            f"{header.path}: no channel is chosen, and only voltages are by default. "
            f"Choose with --channels from: {', '.join(_names(header))}."
        )
    found = [find_channel(header, name) for name in names]
    if len(set(found)) < len(found):
        raise InputError(f"{header.path}: the channels {names} repeat one. Name each channel once.")
    return found


def spelled_out(name: str, terms: Terms) -> str:
    """The channel for a reader, with the file's signals where it is not simply one of them."""
    formula = " ".join(f"{'minus ' if sign < 0 else ''}{signal.label}" for sign, signal in terms)
    _, signal = terms[0]
    unit = "" if signal.microvolts else f" in its own unit ({signal.unit})"
    return (name if formula == name else f"{name} (from {formula})") + unit


def lasting_name(header: Header, name: str) -> str:
    """The name to store: SHHS's "EEG" becomes "C4-A1", which other files and models understand."""
    matches = _matches(header, name)
    if len(matches) != 1:
        return name
    own, signal = matches.popitem()
    return name if own == signal.label else own


def _is_physiological(name: str) -> bool:
    label = name.casefold().partition("#")[0]
    return bool(re.match(r"e[eom]g|chin", label) or _DERIVATION.fullmatch(label))


def default_channels(header: Header) -> list[str]:
    """The EEG, EOG and EMG channels in file order or, where no label says so, all voltages."""
    named = dict(zip(_names(header), header.signals, strict=True))
    voltages = [name for name, own in named.items() if own.microvolts or _is_surely_voltage(name)]
    fast = [name for name in voltages if named[name].rate >= MIN_DEFAULT_HERTZ]
    return list(filter(_is_physiological, fast)) or voltages


@dataclass(frozen=True, eq=False)
class Epochs:
    """The fields are those of `Recording`."""

    signals: np.ndarray
    recorded: np.ndarray
    flat: np.ndarray
    clipped: np.ndarray
    source: str


@dataclass(frozen=True, eq=False)
class _Stretch:
    """Data records with no gap between them."""

    records: slice
    begin: float  # seconds after the first epoch's
    epochs: np.ndarray  # those that lie wholly inside it

    def bounds(self, signal: Signal, samples: int) -> np.ndarray:
        """The sample at which each of its epochs begins, and that at which the last ends."""
        edges = np.arange(self.epochs[0], self.epochs[-1] + 2) * EPOCH_SECONDS - self.begin
        return np.clip(np.round(edges * float(signal.rate)).astype(int), 0, samples)


def _stretches(header: Header, onsets: np.ndarray, count: int) -> list[_Stretch]:
    after_gaps = np.flatnonzero(np.diff(onsets) > header.record_seconds + 1e-3) + 1
    edges = np.arange(count + 1) * EPOCH_SECONDS
    stretches = []
    for first, last in pairwise([0, *after_gaps, header.records]):
        begin = onsets[first]
        end = begin + (last - first) * header.record_seconds
        inside = (edges[:-1] > begin - 1e-3) & (edges[1:] < end + 1e-3)
        stretches.append(_Stretch(slice(first, last), begin, np.flatnonzero(inside)))
    return stretches


def _resample(values: np.ndarray, ratio: Fraction) -> np.ndarray:
    if ratio == 1:
        return values
    from scipy.signal import resample_poly  # slow to import, and often not needed

    # The filter grows with the terms of the ratio, so both are bounded.
    small = max(min(ratio, 1 / ratio).limit_denominator(100_000), Fraction(1, 100_000))
    ratio = small if ratio < 1 else 1 / small
    return resample_poly(values, ratio.numerator, ratio.denominator, padtype="mean")


def _per_epoch(marked: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """How many samples of each epoch are marked."""
    return np.diff(np.searchsorted(np.flatnonzero(marked), bounds))


def _is_flat(values: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    values = values[: max(bounds[-1], 1)]
    begins = np.minimum(bounds[:-1], len(values) - 1)
    return np.maximum.reduceat(values, begins) == np.minimum.reduceat(values, begins)


def _is_clipped(values: np.ndarray, bounds: np.ndarray, samples: Samples) -> np.ndarray:
    at_limit = _per_epoch((values <= samples.low) | (values >= samples.high), bounds)
    return at_limit >= np.maximum(CLIPPED_SHARE * np.diff(bounds), 1)


def _add(target: np.ndarray, values: np.ndarray, place: int) -> None:
    """Adds what lies inside `target` of values that begin at `place`."""
    values = values[max(-place, 0) :]
    target = target[max(place, 0) :][: len(values)]
    target += values[: len(target)]


def _missing(header: Header, signal: Signal, samples: Samples) -> np.ndarray:
    """Which samples are no numbers. They become zeros, as a gap is."""
    missing = ~np.isfinite(samples.values)
    if missing.all():
        raise InputError(
            f"{header.path}: channel {signal.label!r} holds no numbers. Choose other --channels."
        )
    samples.values[missing] = 0
    return missing


def cut_epochs(
    header: Header, onsets: np.ndarray, channels: Sequence[Terms], count: int, sfreq: float
) -> Epochs:
    """`count` epochs. `onsets` are the data records', in seconds after the first epoch begins."""
    width = round(sfreq * EPOCH_SECONDS)
    stretches = _stretches(header, onsets, count)
    recorded = np.isin(np.arange(count), np.concatenate([each.epochs for each in stretches]))
    signals = np.zeros((len(channels), count * width), np.float32)
    flat = np.ones((count, len(channels)), bool)
    clipped = np.zeros((count, len(channels)), bool)
    source = hashlib.sha256()
    terms = [(channel, *term) for channel, own in enumerate(channels) for term in own]
    for channel, sign, signal in terms:
        samples = header.read(signal)
        source.update(samples.stored)
        missing = _missing(header, signal, samples).reshape(header.records, -1)
        records = samples.values.reshape(header.records, -1)
        for stretch in stretches:
            values = records[stretch.records].ravel()
            if len(stretch.epochs):  # inspected before resampling blurs the faults
                bounds = stretch.bounds(signal, len(values))
                recorded[stretch.epochs] &= _per_epoch(missing[stretch.records], bounds) == 0
                flat[stretch.epochs, channel] &= _is_flat(values, bounds)
                clipped[stretch.epochs, channel] |= _is_clipped(values, bounds, samples)
            values *= sign * (signal.microvolts or 1)
            values = _resample(values, Fraction(width, EPOCH_SECONDS) / signal.rate)
            _add(signals[channel], values, round(stretch.begin * sfreq))
    flat &= recorded[:, None]
    return Epochs(
        signals=np.ascontiguousarray(signals.reshape(len(channels), count, width).swapaxes(0, 1)),
        recorded=recorded,
        flat=flat,
        clipped=clipped & ~flat,
        source=source.hexdigest()[:24],
    )
