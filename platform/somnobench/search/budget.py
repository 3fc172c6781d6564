"""What is left of a search's time, once enough is set aside to score its winner."""

import math
from collections.abc import Mapping

from somnobench.records.run import Run
from somnobench.search.candidates import SearchRequest
from somnobench.search.guided import TimeLeft
from somnobench.studies.plan import Plan

TEST_FIT = 1.2  # times as long as a fold's, since it trains on more subjects
SPARE = (
    0.04  # of the minutes: for the ensemble, the summary, and fits that take longer than thought
)


class TimeBudget:
    """That of --minutes or --gpu-hours. Only --minutes ends trials that have begun."""

    def __init__(
        self, plan: Plan, request: SearchRequest, candidates: Mapping[str, Mapping[int, Run]]
    ) -> None:
        self.plan = plan
        self.request = request
        self.candidates = candidates

    @property
    def spent(self) -> float:
        """The larger share."""
        minutes, hours = self.request.minutes, self.request.options.gpu_hours
        return max(
            self.plan.clock / 60 / minutes if minutes else 0,
            self.plan.study.gpu_hours / hours if hours else 0,
        )

    def time_left(self, fits: int) -> TimeLeft | None:
        """For a new candidate of so many fits. None if time is not the budget."""
        if not (self.request.minutes or self.request.options.gpu_hours):
            return None
        return TimeLeft(max(0, 1 - self.spent), self._seconds_left() / fits)

    def allows_another(self) -> bool:
        """Whether one as quick as the quickest that has finished would end in time."""
        quickest = min((run.seconds for run in self._finished()), default=0)
        return quickest < self._seconds_left()

    def allows(self, fits: int, fit_seconds: float, running: int) -> bool:
        """Whether one of so many `running` candidates can train these further fits.

        Until one has finished each can, or the search would have no result.
        """
        at_once = max(1, self.plan.slots // max(1, running))
        seconds = math.ceil(fits / at_once) * fit_seconds
        return seconds <= max(0, self._seconds_left()) or not self._finished()

    def _finished(self) -> list[Run]:
        return [run for runs in self.candidates.values() for run in runs.values() if run.complete]

    def _seconds_left(self) -> float:
        if not self.request.minutes:
            return math.inf
        return 60 * self.request.minutes * (1 - SPARE) - self.plan.clock - self._testing_seconds()

    def _testing_seconds(self) -> float:
        """Of the floor, the published recipe, and as many of the best as an ensemble may take."""
        if self.request.test is None:
            return 0
        best_first = sorted(self._finished(), key=lambda run: -run.validation[run.metric])
        others = [run for run in self.plan.runs.values() if run.variant in ("floor", "published")]
        tested = [*best_first[: self.plan.study.ensemble], *others]
        seconds = [
            TEST_FIT * run.seconds / len(run.fits)
            for run in tested
            if run.complete and run.benchmark.side == "validation"
        ]
        return max([sum(seconds) / self.plan.slots, *seconds])
