"""The figures that a sleep report gives for a night, in five stages or in fewer."""

from dataclasses import dataclass

import numpy as np

from somnobench.errors import InputError
from somnobench_models.stages import EPOCH_SECONDS, STAGES

MINUTES = EPOCH_SECONDS / 60  # of an epoch
# They count the wake before or after the sleep period, and so depend on where the night was cut.
AT_THE_EDGES = ("efficiency", "sleep_latency", "waso_with_final_wake", "minutes_W")


@dataclass(frozen=True)
class StageSet:
    names: tuple[str, ...]
    codes: tuple[int, ...]  # where each of the five stages goes

    @property
    def membership(self) -> np.ndarray:
        """(5, merged stages): a product with it sums probabilities or counts."""
        return np.eye(len(self.names), dtype=np.int8)[list(self.codes)]

    def merge(self, stages: np.ndarray) -> np.ndarray:
        """Unscored epochs stay -1."""
        return np.array([*self.codes, -1], np.int8)[stages]


STAGE_SETS = {
    5: StageSet(tuple(STAGES), (0, 1, 2, 3, 4)),
    4: StageSet(("W", "light", "deep", "REM"), (0, 1, 1, 2, 3)),
    3: StageSet(("W", "NREM", "REM"), (0, 1, 1, 1, 2)),
    2: StageSet(("W", "sleep"), (0, 1, 1, 1, 1)),
}


def stage_set(count: int) -> StageSet:
    if count not in STAGE_SETS:
        raise InputError(
            f"--stages takes 5, 4 (W, light, deep, REM), 3 (W, NREM, REM) or 2 (W, sleep), "
            f"not {count!r}."
        )
    return STAGE_SETS[count]


def sleep_measures(stages: np.ndarray, kinds: StageSet = STAGE_SETS[5]) -> dict[str, float]:
    """Of a night's codes in `kinds`: minutes, but for the efficiency, which is a fraction.

    An epoch of -1 is neither sleep nor wake, but its time passes in a latency. A latency to what
    never comes is NaN, as is the wake after a sleep onset that never comes. That wake ends at the
    last epoch of sleep.
    """
    counts = np.bincount(stages[stages >= 0], minlength=len(kinds.names))
    asleep = np.flatnonzero(stages > 0)
    onset = after_onset = within = np.nan
    if len(asleep):
        onset = int(asleep[0])
        after_onset = int(np.sum(stages[asleep[0] :] == 0))
        within = int(np.sum(stages[asleep[0] : asleep[-1]] == 0))

    measures = {
        "total_sleep_time": len(asleep) * MINUTES,
        "efficiency": len(asleep) / counts.sum() if counts.any() else np.nan,
        "sleep_latency": onset * MINUTES,
    }
    if "REM" in kinds.names:
        rem = np.flatnonzero(stages == kinds.names.index("REM"))
        measures["rem_latency"] = (rem[0] - onset) * MINUTES if len(rem) else np.nan
    measures["wake_after_sleep_onset"] = measures["wake_in_sleep_period"] = within * MINUTES
    measures["waso_with_final_wake"] = after_onset * MINUTES
    for name, count in zip(kinds.names, counts, strict=True):
        if name != "sleep":  # that is the total sleep time
            measures[f"minutes_{name}"] = count * MINUTES
    return measures
