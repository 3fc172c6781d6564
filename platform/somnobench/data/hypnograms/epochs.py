"""Turns timed labels into a stage for each 30 s epoch, counted from the first label."""

from bisect import bisect_right
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from somnobench.data.hypnograms.labels import (
    DAY,
    MAX_MISMATCH,
    Event,
    Hypnogram,
    Marks,
    Meanings,
    is_event,
    is_scored,
    plain_label,
    unknown_labels,
)
from somnobench.errors import InputError
from somnobench_dashboards.wording import plural
from somnobench_models.stages import EPOCH_SECONDS, UNSCORED

SHORT_STEPS = (1, 2, 3, 5, 6, 10, 15)  # seconds that labels may last, if they agree in each epoch
NAME_THE_UNIT = "Name any other unit in the heading, as in 'onset (ms)' or 'onset (samples)'."
JITTER = 0.6  # seconds; exports round their times

Staged = tuple[float, np.ndarray]  # the onset of the first epoch, and each epoch's stage


# Other lengths of labels, with the share by which they may miss the signal's length. A hypnogram
# often covers only part of its signal, but seldom runs far beyond it.
_OTHER_STEPS = {**dict.fromkeys((*SHORT_STEPS, 4, 20), 0.1), 60: 0.02}
_TELLING_CHANGES = 8  # so many changes of stage do not keep to a pattern by chance


def wrong_epoch_length(path: Path, seconds: float) -> InputError:
    units = f" Its times may not be seconds. {NAME_THE_UNIT}"
    return InputError(
        f"{path} has epochs of {seconds:g} s, and Somnobench works with epochs of "
        f"{EPOCH_SECONDS} s. Export or score it in {EPOCH_SECONDS} s epochs."
        + ("" if 1 <= seconds <= 120 else units)
    )


def _off_grid(seconds: float) -> bool:
    return abs(seconds - round(seconds / EPOCH_SECONDS) * EPOCH_SECONDS) > JITTER


def _whole_epochs(seconds: float) -> int:
    return int((seconds + JITTER) // EPOCH_SECONDS)


def regular_step(events: list[Event]) -> float:
    """The seconds from label to label, where most are that far apart and some repeat; else 0."""
    steps = np.diff([event.onset for event in events])
    labels = np.array([event.label for event in events], object)
    repeats = (labels[1:] == labels[:-1]) & (steps > 0)
    if not repeats.any():
        return 0
    step = steps[steps > 0].min()
    is_usual = np.abs(steps - step) < min(JITTER, step / 4)
    return float(np.median(steps[is_usual])) if is_usual.mean() > 0.5 else 0


def _join_short_labels(
    path: Path, events: list[Event], meanings: Meanings, step: int
) -> list[Event]:
    """One event for each epoch, from labels of `step` seconds that agree within it."""
    runs: list[Event] = []
    latest: dict[int | str, int] = {}  # each stage's or note's last run
    for onset, duration, label in events:
        stage = meanings[label]
        kind = label if stage is None else stage
        run = runs[latest[kind]] if kind in latest else None
        end = onset + (duration or step)
        if run and abs(run.onset + run.duration - onset) < step / 4:
            runs[latest[kind]] = run._replace(duration=end - run.onset)
        else:
            latest[kind] = len(runs)
            runs.append(Event(onset, end - onset, label))

    scored = [run for run in runs if is_scored(meanings[run.label])]
    ends = [run.onset + run.duration for run in scored[:-1]]
    for edge in sorted([run.onset for run in scored] + ends):
        if _off_grid(edge - scored[0].onset):
            raise InputError(
                f"{path} has epochs of {step} s, and its stage changes at {edge:g} s, within an "
                f"epoch of {EPOCH_SECONDS} s. Shorter labels must agree within each such epoch: "
                f"export or score it in {EPOCH_SECONDS} s epochs."
            )
    return [
        Event(run.onset + index * EPOCH_SECONDS, EPOCH_SECONDS, run.label)
        for run in runs
        if not _off_grid(run.onset - scored[0].onset)
        for index in range(_whole_epochs(run.duration))
    ]


def _without_short_labels(path: Path, events: list[Event], meanings: Meanings) -> list[Event]:
    scored = [event for event in events if is_scored(meanings[event.label])]
    step = regular_step(scored)
    longest = max(event.duration for event in scored)
    if round(step, 1) in SHORT_STEPS and longest < step + JITTER:
        return _join_short_labels(path, events, meanings, round(step))
    closest = min(np.diff([event.onset for event in scored]), default=0)
    if 0 < longest <= 1 and closest > EPOCH_SECONDS - JITTER:
        # Markers that last a sample or a second only say when a stage begins.
        return [event._replace(duration=0) if event.duration <= 1 else event for event in events]
    return events


def _without_notes(scored: list[Event]) -> list[Event]:
    """Where most stages have a duration, a word such as "awake" that has none is a note.

    It is a stage if it begins an epoch that would otherwise have none.
    """
    spans = [event for event in scored if event.duration]
    if 2 * len(spans) < len(scored):
        return scored

    def fills_hole(onset: float) -> bool:
        span = spans[max(bisect_right(spans, onset, key=lambda span: span.onset) - 1, 0)]
        is_within = -1 < onset - span.onset < span.duration - 1
        return not is_within and not _off_grid(onset - span.onset)

    return [event for event in scored if event.duration or fills_hole(event.onset)]


def _lists_changes(path: Path, events: list[Event]) -> bool:
    """Whether stages without durations each last until the next, and not just one epoch."""
    steps = np.diff([event.onset for event in events])
    step = regular_step(events)
    if step and abs(step - EPOCH_SECONDS) > JITTER:
        raise wrong_epoch_length(path, step)
    labels = np.array([event.label for event in events], object)
    repeats = (labels[1:] == labels[:-1]) & (steps > 0)
    skips = (steps > 1.5 * EPOCH_SECONDS).sum()
    # A list of changes may restate a stage now and then, but not epoch after epoch.
    runs = (repeats & (steps < 1.5 * EPOCH_SECONDS)).sum()
    if skips and not runs and repeats.mean() < 0.5:
        return True
    if skips and runs <= skips:
        raise InputError(
            f"{path} could list changes of stage, or single epochs with some left out. "
            "Give each stage a duration."
        )
    return False


def _check_grid(path: Path, events: list[Event], lengths: list[float]) -> None:
    """Every stage must begin with an epoch and, but for the last, end with one."""
    inner = lengths[:-1] or lengths  # the last stage may stop with the recorder
    repeats = any(a.label == b.label and a.onset < b.onset for a, b in pairwise(events))
    are_equal = len(lengths) > 2 and np.ptp(inner) < JITTER
    if are_equal and repeats and abs(lengths[0] - EPOCH_SECONDS) > JITTER:
        raise wrong_epoch_length(path, lengths[0])
    onsets = [event.onset - events[0].onset for event in events]
    if len(events) > 2 and any(map(_off_grid, inner + onsets)):
        common = np.gcd.reduce(np.round(inner + onsets).astype(int))
        if common in (4, 20, 40):
            raise wrong_epoch_length(path, int(common))
    for event, onset in zip(events, onsets, strict=True):
        if _off_grid(onset):
            raise InputError(
                f"{path}: the stage at {event.onset:g} s does not begin a whole number of "
                f"{EPOCH_SECONDS} s epochs after the first. Correct its onset, or split the "
                "recording there."
            )
    for event, length in zip(events, inner, strict=False):
        if _off_grid(length):
            raise InputError(
                f"{path}: the stage at {event.onset:g} s lasts {length:g} s, which is no whole "
                f"number of {EPOCH_SECONDS} s epochs. Give durations in seconds, for such epochs."
            )


def _lengths(hypnogram: Hypnogram, events: list[Event], end: float) -> list[float]:
    """How long each stage lasts: as the file says, one epoch, or until the next stage or `end`."""
    has_durations = any(event.duration for event in events)
    if hypnogram.marks == "changes" or (
        not has_durations and _lists_changes(hypnogram.path, events)
    ):
        rest = max(_whole_epochs(end - events[-1].onset), 1) * EPOCH_SECONDS
        until_next = [later.onset - event.onset for event, later in pairwise(events)] + [rest]
    else:
        until_next = [EPOCH_SECONDS] * len(events)
    pairs = zip(events, until_next, strict=True)
    return [event.duration or length or EPOCH_SECONDS for event, length in pairs]


def _is_one_per_epoch(hypnogram: Hypnogram, meanings: Meanings) -> bool:
    """The commonest kind, which needs no weighing: every label a stage, and each the next."""
    onsets, durations, _ = zip(*hypnogram.events, strict=True)
    are_stages = None not in meanings.values() and hypnogram.marks != "changes"
    follow = (np.diff(onsets) == EPOCH_SECONDS).all()
    return bool(are_stages and follow and set(durations) in ({0}, {EPOCH_SECONDS}))


def _fills_epochs(event: Event, anchor: float, has_durations: bool) -> bool:
    """Whether `event` lies as a stage would, on the grid of the stage at `anchor`."""
    is_whole = not _off_grid(event.onset - anchor) and not _off_grid(event.duration)
    return is_whole and (event.duration > 1 or not has_durations)


def _paint(path: Path, events: list[Event], spans: list[slice], meanings: Meanings) -> np.ndarray:
    stages = np.full(max(span.stop for span in spans), UNSCORED, np.int8)
    for event, span in zip(events, spans, strict=True):
        stage = meanings[event.label]
        if stage == UNSCORED:
            continue
        if ((stages[span] != UNSCORED) & (stages[span] != stage)).any():
            raise InputError(
                f"{path} gives two stages for the time from {event.onset:g} s. "
                "Keep one scorer's stages."
            )
        stages[span] = stage
    return stages


def to_epochs(hypnogram: Hypnogram, meanings: Meanings, notes: set[str], end: float) -> Staged:
    """`notes` are the labels that name no stage, and `end` is the signal's, in the events' time."""
    path = hypnogram.path
    if _is_one_per_epoch(hypnogram, meanings):
        listed = [meanings[label] for _, _, label in hypnogram.events]
        return hypnogram.extent[0], np.array(listed, np.int8)
    events = _without_short_labels(path, sorted(map(Event._make, hypnogram.events)), meanings)
    scored = [event for event in events if is_scored(meanings[event.label])]
    if not scored:
        raise InputError(f"{path} scores no whole epoch of {EPOCH_SECONDS} s. Check its times.")
    if hypnogram.mixed and hypnogram.marks != "changes":
        scored = _without_notes(scored)
    anchor = scored[0].onset
    has_durations = any(event.duration for event in scored) and hypnogram.marks != "changes"

    def is_among_stages(event: Event) -> bool:
        # Among notes, a movement may be one too. The time before the first stage may be any.
        is_no_note = not hypnogram.mixed and event.onset >= anchor
        return is_no_note or _fills_epochs(event, anchor, has_durations)

    unscored = [event for event in events if meanings[event.label] == UNSCORED]
    kept = sorted(scored + list(filter(is_among_stages, unscored)))
    lengths = _lengths(hypnogram, kept, end)
    _check_grid(path, kept, lengths)

    def index_of(event: Event) -> int:
        return round((event.onset - kept[0].onset) / EPOCH_SECONDS)

    spans = [
        slice(index_of(event), index_of(event) + _whole_epochs(length))
        for event, length in zip(kept, lengths, strict=True)
    ]
    stages = _paint(path, kept, spans, meanings)

    # A note that fills an epoch without a label of its own may be a stage under another name.
    labelled = np.zeros(len(stages), bool)
    for span in spans:
        labelled[span if has_durations else slice(span.start, span.start + 1)] = True
    taken = set(np.flatnonzero(labelled).tolist())
    unusual = [event for event in events if event.label in notes and not is_event(event.label)]
    suspects = {
        event.label
        for event in unusual
        if _fills_epochs(event, anchor, has_durations) and index_of(event) not in taken
    }
    if suspects:
        raise unknown_labels(hypnogram, suspects)
    return kept[0].onset, stages


def _step_of_counted(hypnogram: Hypnogram, seconds: float) -> int:
    _, end = hypnogram.extent
    count, epochs = round(end / EPOCH_SECONDS), int(seconds / EPOCH_SECONDS)
    if abs(count - epochs) <= MAX_MISMATCH or not count:
        return EPOCH_SECONDS
    events = sorted(map(Event._make, hypnogram.events))
    changes = [
        round(event.onset / EPOCH_SECONDS)
        for before, event in pairwise(events)
        if plain_label(before.label) != plain_label(event.label)
    ]
    is_telling = len(changes) >= _TELLING_CHANGES and count > epochs
    block = int(np.gcd.reduce(changes)) if is_telling else 0  # labels to an epoch
    if block and EPOCH_SECONDS / block in SHORT_STEPS:
        step = EPOCH_SECONDS // block
        if count * step < 1.5 * seconds:
            return step

    labels = plural(count, "label")
    facts = f"{hypnogram.path} has {labels}, but its signal has {plural(epochs, 'epoch')}."
    advice = f"If they do last {EPOCH_SECONDS} s, give each stage its onset."
    step = min(_OTHER_STEPS, key=lambda step: abs(count * step - seconds))
    fits = abs(count * step / max(seconds, 1) - 1) < _OTHER_STEPS[step]
    if fits and step in SHORT_STEPS:
        return step
    if fits and (step < EPOCH_SECONDS or not hypnogram.start):
        raise InputError(
            f"{facts} That would fit epochs of {step} s, and only {EPOCH_SECONDS} s will do. "
            f"{advice}"
        )
    has_only_long_runs = is_telling and np.diff(changes).min() >= 3
    if count > 2 * epochs and (end > DAY or has_only_long_runs):
        raise InputError(
            f"{facts} They seem to last less than {EPOCH_SECONDS} s each, and no length fits. "
            "Give each its onset and duration."
        )
    return EPOCH_SECONDS


def settle_step(hypnogram: Hypnogram, seconds: float) -> Hypnogram:
    """Gives labels that are only counted the length at which they span a signal of `seconds`."""
    if not hypnogram.counted or any(duration for _, duration, _ in hypnogram.events):
        return hypnogram
    step = _step_of_counted(hypnogram, seconds)
    if step == EPOCH_SECONDS:
        return hypnogram
    scale = step / EPOCH_SECONDS
    return replace(
        hypnogram,
        events=[Event(onset * scale, step, label) for onset, _, label in hypnogram.events],
        times_from=f"{hypnogram.times_from}, {step} s each",
    )


def onsets_or_ends(path: Path, column: str) -> InputError:
    return InputError(
        f"{path}: the times in {column} could be where stages begin or where they end. "
        "Say which with --times onsets or --times ends."
    )


def _only_reading(hypnogram: Hypnogram, events: list[Event], begin: float, end: float) -> Marks:
    """What times under a heading such as "time" are, if the other reading is ruled out."""
    times, lengths = np.array([event[:2] for event in events]).T
    gaps = np.diff(times)
    follow, precede = ((abs(gaps - own) < JITTER).sum() for own in (lengths[:-1], lengths[1:]))
    if lengths.any() and follow != precede:  # durations lead to the next time, or from the last
        return "onsets" if follow > precede else "ends"
    if times[0] < begin + JITTER or (times[0] == 0 and not hypnogram.by_clock):
        return "onsets"  # no stage ends before the night begins

    step = regular_step(events)  # 0 for a list of changes, whose first may last any time

    def meets(margin: float) -> bool:
        """Whether the labels reach an edge of the signal, but for less than one of them."""
        return -JITTER < margin < min(step or EPOCH_SECONDS, EPOCH_SECONDS) - JITTER

    before, after = times[0] - begin, end - times[-1]
    first, last = lengths[0] or step, lengths[-1] or step
    as_onsets = meets(before) or (last and meets(after - last))
    as_ends = meets(after) or (meets(before - first) if first else not meets(before))
    if as_onsets and not as_ends:
        return "onsets"
    raise onsets_or_ends(hypnogram.path, hypnogram.times_from)


def settle_ends(hypnogram: Hypnogram, begin: float, end: float) -> Hypnogram:
    """Turns ends into onsets. The signal lasts from `begin` to `end`, in the events' time."""
    if hypnogram.marks not in ("ends", "onsets or ends"):
        return hypnogram
    events = sorted(map(Event._make, hypnogram.events))
    if hypnogram.marks != "ends" and _only_reading(hypnogram, events, begin, end) == "onsets":
        return replace(hypnogram, marks="onsets")
    step = regular_step(events)
    if step > EPOCH_SECONDS + JITTER:
        raise wrong_epoch_length(hypnogram.path, step)
    previous_ends = [begin, *(event.onset for event in events[:-1])]
    spans = []
    for (stop, duration, label), previous in zip(events, previous_ends, strict=True):
        length = duration or step or stop - previous
        if length > 0:
            spans.append(Event(stop - length, length, label))
    if not spans:
        raise InputError(f"{hypnogram.path}: its stages end before the signal begins. Check them.")
    return replace(
        hypnogram, events=spans, marks="onsets", times_from=f"{hypnogram.times_from}, as ends"
    )
