"""One night as epochs in microvolts, with its stages."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from somnobench.data.hypnograms.align import AlignedStages, align
from somnobench.data.hypnograms.epochs import settle_step
from somnobench.data.hypnograms.formats import embedded_hypnogram, read_hypnogram
from somnobench.data.hypnograms.labels import (
    Hypnogram,
    HypnogramOptions,
    Labels,
    Times,
    parse_labels,
)
from somnobench.data.signals.channels import (
    Epochs,
    Terms,
    cut_epochs,
    default_channels,
    find_channels,
    spelled_out,
)
from somnobench.data.signals.formats import read_header
from somnobench.data.signals.header import MAX_HERTZ, MAX_SAMPLES, Header
from somnobench.errors import InputError, warn
from somnobench_models.stages import EPOCH_SECONDS, UNSCORED

_FAINT_MICROVOLTS = 0.05  # no electrode is this quiet all night


@dataclass(frozen=True, eq=False)
class Recording:
    signals: np.ndarray  # epochs x channels x samples, float32; voltages in microvolts
    stages: np.ndarray  # int8 per epoch, -1 where unscored
    channels: tuple[str, ...]
    sfreq: float
    start: datetime | None  # of the first epoch
    recorded: np.ndarray  # per epoch: False where a gap touches it. Gaps hold zeros.
    offset: float  # seconds from the first sample to the first epoch, which follows the hypnogram's
    flat: np.ndarray  # epochs x channels: every sample is the same
    clipped: np.ndarray  # epochs x channels: 1% of the samples or more are at the range's limits
    cut: int  # scored epochs of the hypnogram that have no signal
    source: str  # a digest of the samples as stored, whatever the header and the hypnogram say
    remarks: tuple[str, ...]  # what was odd about the files
    stages_from: str = ""  # these three say, in words, what was taken from the files
    times_from: str = ""
    channels_from: str = ""


def check_sfreq(sfreq: float) -> None:
    samples = sfreq * EPOCH_SECONDS
    if not 1 / EPOCH_SECONDS <= sfreq <= MAX_HERTZ or abs(samples - round(samples)) > 1e-6:
        raise InputError(
            f"Cannot sample at {sfreq:g} Hz. Give a rate up to {MAX_HERTZ:,} Hz "
            f"with a whole number of samples in {EPOCH_SECONDS} s."
        )


def _check_size(header: Header, seconds: float, terms: list[Terms], sfreq: float) -> None:
    if seconds < EPOCH_SECONDS - 1e-6:
        raise InputError(
            f"{header.path} lasts {seconds:g} s, less than one {EPOCH_SECONDS} s epoch. "
            "Give a longer one."
        )
    fastest = max(float(signal.rate) for term in terms for _, signal in term)
    if seconds * max(sfreq * len(terms), fastest) > MAX_SAMPLES:
        raise InputError(
            f"{header.path} would exceed the limit of {MAX_SAMPLES:,} samples. "
            "Choose fewer --channels or a lower --sfreq, or split the file."
        )


def _score(
    header: Header,
    hypnogram: Hypnogram | None,
    options: HypnogramOptions,
    first_onset: float,
    seconds: float,
) -> AlignedStages:
    epochs = int(seconds / EPOCH_SECONDS + 1e-6)
    if hypnogram is None:
        return AlignedStages(0, np.full(epochs, UNSCORED, np.int8), 0, [])
    has_gaps = seconds > header.records * header.record_seconds + 1
    is_counted_across = has_gaps and hypnogram.counted
    if is_counted_across and settle_step(hypnogram, seconds).extent[1] < epochs * EPOCH_SECONDS:
        raise InputError(
            f"{hypnogram.path} is shorter than its signal, which has gaps, so its later labels "
            "could be shifted. Give each stage its onset, or add a ? for each epoch of the gaps."
        )
    if hypnogram.path == header.path and not hypnogram.counted:
        # Its own annotations: the same clock, even if it is malformed, and surely the same night.
        events = [(onset - first_onset, length, text) for onset, length, text in hypnogram.events]
        own = replace(hypnogram, events=events, start=None)
        return align(own, options.labels, None, seconds, allow_mismatch=True)
    start = header.start and header.start + timedelta(seconds=first_onset)
    return align(hypnogram, options.labels, start, seconds, options.allow_mismatch)


def _signal_remarks(names: list[str], terms: list[Terms], epochs: Epochs) -> list[str]:
    blank, faint = [], []
    for channel, (name, term) in enumerate(zip(names, terms, strict=True)):
        is_live_voltage = term[0][1].microvolts and not epochs.flat[epochs.recorded, channel].all()
        if not all(signal.unit for _, signal in term):
            blank.append(name)
        elif is_live_voltage and np.ptp(epochs.signals[:, channel]) < _FAINT_MICROVOLTS:
            faint.append(name)
    remarks = []
    if blank:
        kept = "the values are kept as if they were microvolts"
        remarks.append(f"the unit of {', '.join(blank)} is blank; {kept}")
    if faint:
        doubt = "so the values are probably in another unit"
        remarks.append(f"{', '.join(faint)} spans less than {_FAINT_MICROVOLTS} uV, {doubt}")
    if gaps := (~epochs.recorded).sum():
        remarks.append(f"gaps in the recording touch {gaps} epoch(s), which are unscored")
    return remarks


def load(
    header: Header,
    hypnogram: Hypnogram | None,
    channels: Sequence[str] | None,
    sfreq: float,
    options: HypnogramOptions,
) -> Recording:
    """Does the work of `read_recording`, and leaves the warning about `remarks` to the caller."""
    check_sfreq(sfreq)
    if not header.signals:
        raise InputError(
            f"{header.path} holds annotations but no signals. Give the recording itself."
        )
    if channels is None:
        channels = default_channels(header)
    names = [channels] if isinstance(channels, str) else list(channels)
    terms = find_channels(header, names)
    onsets = header.onsets()
    seconds = onsets[-1] - onsets[0] + header.record_seconds
    _check_size(header, seconds, terms, sfreq)
    aligned = _score(header, hypnogram, options, onsets[0], seconds)
    if not len(aligned.stages):
        raise InputError(
            f"{header.path} holds no whole epoch of its hypnogram. "
            "Check that the two belong together."
        )
    from_first_epoch = onsets - onsets[0] - aligned.offset
    epochs = cut_epochs(header, from_first_epoch, terms, len(aligned.stages), sfreq)
    return Recording(
        signals=epochs.signals,
        stages=np.where(epochs.recorded, aligned.stages, np.int8(UNSCORED)),
        channels=tuple(names),
        sfreq=float(sfreq),
        start=header.start and header.start + timedelta(seconds=onsets[0] + aligned.offset),
        recorded=epochs.recorded,
        offset=float(aligned.offset),
        flat=epochs.flat,
        clipped=epochs.clipped,
        cut=aligned.cut,
        source=epochs.source,
        remarks=(*header.remarks, *aligned.remarks, *_signal_remarks(names, terms, epochs)),
        stages_from=aligned.stages_from,
        times_from=aligned.times_from,
        channels_from=", ".join(map(spelled_out, names, terms)),
    )


def find_hypnogram(
    header: Header, path: Path | None, options: HypnogramOptions
) -> Hypnogram | None:
    """The hypnogram at `path`, or else the one inside the recording, if there is one."""
    if path is None or path in (header.path, *header.parts):
        embedded = embedded_hypnogram(header, options.labels)
        if embedded or path is None:
            return embedded
    return read_hypnogram(path, options.labels, options.stage_column, options.times)


def _told(path: Path, recording: Recording) -> Recording:
    for remark in recording.remarks:
        warn(f"{path}: {remark}.")
    return recording


def read_recording(
    path: str | Path,
    hypnogram: str | Path | None = None,
    channels: Sequence[str] | None = None,
    sfreq: float = 100,
    *,
    labels: Labels | None = None,
    stage_column: str | None = None,
    times: Times | None = None,
    allow_mismatch: bool = False,
) -> Recording:
    """Every whole epoch of a recording in any format that `add_dataset` reads, untrimmed.

    Without `hypnogram`, the recording's own stages count, or all are -1. Without `channels`, the
    EEG, EOG and EMG channels are read. The keyword options are those of `add_dataset`.
    """
    header = read_header(Path(path).expanduser())
    options = HypnogramOptions(parse_labels(labels), stage_column, times, allow_mismatch)
    found = find_hypnogram(header, Path(hypnogram).expanduser() if hypnogram else None, options)
    return _told(header.path, load(header, found, channels, sfreq, options))


def read_signals(
    source: str | Path | Header, channels: Sequence[str] | None = None, sfreq: float = 100
) -> Recording:
    """As `read_recording`, but blind to labels: epochs count from the first sample, unscored."""
    header = source if isinstance(source, Header) else read_header(Path(source).expanduser())
    return _told(header.path, load(header, None, channels, sfreq, HypnogramOptions()))
