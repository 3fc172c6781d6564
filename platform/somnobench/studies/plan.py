"""The work of a study, as jobs for workers to do. A plan knows nothing of Ray."""

import math
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

from somnobench.data.dataset import Dataset, load_dataset
from somnobench.errors import InputError
from somnobench.records.run import Run, State, load_runs, save_run
from somnobench.records.study import Activity, RunningJob, Study, save_activity
from somnobench.storage import Storage, digest
from somnobench.studies.recipes import parameters_on
from somnobench.studies.runs import summarise
from somnobench.training.blend import BlendSpec, save_blend
from somnobench.training.rungs import Pause, Paused
from somnobench.training.spec import FitSpec
from somnobench.training.stored import BLEND_PREFIX, Fit, await_fit, find_fit

ACTIVITY_SECONDS = 1  # the least between two records of what runs
HOURS_SECONDS = 30  # between the saves of the hours used
Part = FitSpec | BlendSpec  # what scores a run on one fold with one seed


class Length(NamedTuple):
    """A recipe that has not been timed may be the longest, and so counts as longer than any."""

    is_guess: bool
    amount: float  # seconds; or for a guess, parameters times subjects times passes


class Lengths:
    def __init__(self, storage: Storage) -> None:
        self._dataset = cache(lambda name: load_dataset(storage, name))
        self._rates: dict[str, float] = {}  # by recipe: seconds for a pass over one subject
        self._parameters: dict[str, int] = {}  # by recipe
        self._recipes: dict[str, str] = {}  # by the key of a fit

    def learn(self, fit: Fit) -> bool:
        """Says whether its recipe had not been timed before."""
        recipe = digest(fit.spec.recipe.content())
        is_new = recipe not in self._rates
        self._rates[recipe] = fit.seconds / _subject_passes(fit.spec)
        return is_new

    def of(self, spec: FitSpec) -> Length:
        if spec.key not in self._recipes:
            self._recipes[spec.key] = digest(spec.recipe.content())
        recipe = self._recipes[spec.key]
        if recipe in self._rates:
            return Length(is_guess=False, amount=self._rates[recipe] * _subject_passes(spec))
        if recipe not in self._parameters:
            self._parameters[recipe] = _count(self._dataset(spec.source.dataset), spec)
        return Length(is_guess=True, amount=self._parameters[recipe] * _subject_passes(spec))


def _count(dataset: Dataset, spec: FitSpec) -> int:
    try:
        return max(1, parameters_on(dataset, spec.recipe))
    except InputError:  # the fit will say what is wrong
        return 1


def _subject_passes(spec: FitSpec) -> int:
    phases = spec.recipe.active_phases
    passes = sum(spec.stop_after.get(name, phase.passes) for name, phase in phases.items())
    return max(1, passes * len(spec.split.train))


@dataclass(frozen=True, repr=False, eq=False)
class Job:
    """What a worker is given: these fits, in order, for as long as the plan wants more."""

    run: str
    specs: tuple[FitSpec, ...]
    pauses: tuple[Pause, ...] = ()  # of the first fit
    is_ahead: bool = False  # a candidate's later fit, which its earlier ones may make needless

    @property
    def steps(self) -> list[tuple[FitSpec, Pause | None]]:
        """After each, the worker answers and waits for the word to go on."""
        to_rungs = [(self.specs[0], pause) for pause in self.pauses]
        return [*to_rungs, *((spec, None) for spec in self.specs)]

    def __deepcopy__(self, memo: dict[int, object]) -> "Job":
        return self  # Tune copies each config several times


@dataclass
class Work:
    """What a run that has not ended needs, and what it has."""

    parts: Sequence[Part]
    specs: dict[str, FitSpec]  # all that must be trained, by key
    fits: dict[str, Fit] = field(default_factory=dict)

    @property
    def left(self) -> int:
        return len(self.specs) - len(self.fits)


def _specs_in(parts: Sequence[Part]) -> list[FitSpec]:
    specs: list[FitSpec] = []
    for part in parts:
        specs += part.members if isinstance(part, BlendSpec) else [part]
    return specs


class Plan:
    """Hands out jobs, and keeps the runs up to date with their results.

    Stored fits are never handed out.
    """

    def __init__(self, storage: Storage, study: Study) -> None:
        self.storage = storage
        self.study = study
        self.runs = {run.id: run for run in load_runs(storage, study.name)}
        self.listeners: list[Callable[[Run], None]] = []
        self.queue: deque[Job] = deque()
        self.work: dict[str, Work] = {}  # by run
        self.trained = 0
        self.slots = 1  # the most jobs that have run at once
        self._reported: set[str] = set()
        self._lengths = Lengths(storage)
        self._is_sorted = True
        self._is_drained = False
        self.gpu_budget: float | None = None  # in hours
        self.activity = Activity(start=study.updated)
        self.on_study_change: Callable[[], None] = lambda: None
        self._published = self.activity.model_copy()
        self._using = (0.0, 0.0)  # CPUs and GPUs
        self._noted_at = self._hours_saved_at = time.monotonic()
        self._published_at = -math.inf
        earlier_seconds = max((run.clock for run in self.runs.values()), default=0)
        self._began = time.monotonic() - earlier_seconds

    @property
    def clock(self) -> float:
        """Seconds that the study has run, over all its starts."""
        return time.monotonic() - self._began

    @property
    def reused(self) -> int:
        """How many of its runs' fits were stored before this start."""
        keys: set[str] = set()
        for run in self.runs.values():
            keys.update(key for key in run.finished if not key.startswith(BLEND_PREFIX))
            if run.complete:
                keys.update(key for member in run.members for key in member.fits)
        return len(keys - self._reported)

    def add_work(self) -> bool:
        """Schedules more if there is more to do right now."""
        return False

    def conclude(self) -> None:
        """Names the study's winner, once nothing is left to do."""

    def fits_left(self) -> float:
        return sum(work.left for work in self.work.values())

    def refill(self) -> None:
        """Schedules work, such as the next trial, until a job waits or there is none for now."""
        while not self.queue and self.add_work():
            pass
        self._is_drained = not self.has_job()

    @property
    def has_spent_budget(self) -> bool:
        return self.gpu_budget is not None and self.study.gpu_hours >= self.gpu_budget

    def has_job(self) -> bool:
        return bool(self.queue) and not self.has_spent_budget

    @property
    def is_drained(self) -> bool:
        """Whether the last `refill` found nothing to start, and nothing has happened since."""
        return self._is_drained and not self.has_job()

    def waiting_jobs(self) -> Sequence[Job]:
        """The longest first, so that none is left to run alone at the end."""
        if not self._is_sorted and len({job.run for job in self.queue}) > 1:
            self.queue = deque(sorted(self.queue, key=self._length, reverse=True))
        self._is_sorted = True
        return self.queue if self.has_job() else ()

    def take(self, job: Job | None = None) -> Job:
        """One of `waiting_jobs`, by default the first."""
        job = job or self.waiting_jobs()[0]
        self.queue.remove(job)
        self._is_drained = False
        run = self.runs[job.run]
        run.state = "running"
        run.running += 1
        self.save(run)
        return job

    def _length(self, job: Job) -> Length:
        if self.runs[job.run].trial:  # candidates keep their order
            return Length(is_guess=True, amount=math.inf)
        return self._lengths.of(job.specs[0])

    def is_needless(self, job: Job) -> bool:
        """Whether the study may end while this job runs."""
        return job.is_ahead and bool(self.runs[job.run].ended)

    def is_intact(self, name: str) -> bool:
        """Whether this run has come to its end, and its fits are undamaged."""
        run = self.runs.get(name)
        if run is None or run.state not in ("finished", "pruned"):
            return False
        of_members = [key for member in run.members for key in member.fits]
        return all(find_fit(self.storage, key) for key in run.finished + of_members)

    def begin(self, run: Run, parts: Sequence[Part]) -> None:
        specs = _specs_in(parts)
        seeds = {spec.seed for spec in specs}
        earlier = self.runs.get(run.id)
        run.started = earlier.started if earlier else time.time()
        run.fits = [part.key for part in parts]
        run.seeds = len(seeds)
        run.first_seed = min(seeds)
        run.fold_seeds = len(parts) == len(seeds) or any(spec.fold for spec in specs)
        oldest_last = sorted(specs, key=lambda spec: -spec.version)
        run.versions = {spec.recipe.model: spec.version for spec in oldest_last}
        self.runs[run.id] = run
        self.work[run.id] = Work(parts, {spec.key: spec for spec in specs})

    def schedule(self, run: Run, parts: Sequence[Part]) -> None:
        """One job for each fit that is missing. A run that is finished stays, even outdated."""
        if self.is_intact(run.id):
            stored = self.runs[run.id]
            same_fits = stored.fits == [part.key for part in parts]
            if (same_fits or stored.outdated) and stored.pool == run.pool:
                return
        self.begin(run, parts)
        for key, spec in self.work[run.id].specs.items():
            if fit := find_fit(self.storage, key):
                self.add_fit(run, fit)
            else:
                self.queue.append(Job(run.id, (spec,)))
                self._is_sorted = False
        self.save(run)

    def add_fit(self, run: Run, fit: Fit) -> None:
        work = self.work[run.id]
        work.fits[fit.key] = fit
        run.seconds += fit.seconds
        if self._lengths.learn(fit):
            self._is_sorted = False
        if fit.key in run.fits:
            run.finished.append(fit.key)
        if work.left:
            return
        for part in work.parts:
            if isinstance(part, BlendSpec):
                members = [work.fits[member.key] for member in part.members]
                work.fits[part.key] = save_blend(self.storage, part, members)
                run.finished.append(part.key)
        summarise(run, [work.fits[key] for key in run.fits], self.study.snapshot.held_out)
        self.end(run, "finished")

    def end(self, run: Run, state: State) -> None:
        run.state = state
        run.ended = time.time()
        del self.work[run.id]
        if state != "finished":
            self.queue = deque(job for job in self.queue if job.run != run.id)

    def report(self, job: Job, key: str) -> bool:
        """Takes in a job's fit, and says whether the job should go on."""
        run = self.runs[job.run]
        if key not in run.finished:
            self.trained += 1
            self._reported.add(key)
            if not run.ended:
                self.add_fit(run, await_fit(self.storage, key))
            elif key in run.fits:
                run.finished.append(key)
        go_on = not run.ended and key != job.specs[-1].key
        if not go_on:
            run.running -= 1
        self.save(run)
        return go_on

    def report_rung(self, job: Job, paused: Paused) -> bool:
        """Says whether a job whose fit has paused should go on."""
        return True

    def fail(self, job: Job, cause: str) -> None:
        run = self.runs[job.run]
        run.running -= 1
        run.failures += 1
        if not run.ended:
            run.error = cause
            self.end(run, "failed")
        self.save(run)

    def withdraw(self, job: Job) -> None:
        """Takes back a job that waited for another try, since its run has ended."""
        run = self.runs[job.run]
        run.running = max(0, run.running - 1)
        self.save(run)

    def note_activity(
        self,
        running: list[RunningJob],
        cpus: float,
        gpus: float,
        waiting_for: str | None = None,
        at_once: bool = False,
    ) -> None:
        """What runs from now on, and on how much. This counts the hours, and tells `status`.

        `at_once` is for a caller that will not be back before the job ends.
        """
        now = time.monotonic()
        hours = (now - self._noted_at) / 3600
        self.study.cpu_hours += hours * self._using[0]
        self.study.gpu_hours += hours * self._using[1]
        self._using, self._noted_at = (cpus, gpus), now
        self.slots = max(self.slots, len(running))
        self.activity.running, self.activity.waiting_for = running, waiting_for
        self._publish_activity(at_once)
        if now - self._hours_saved_at > HOURS_SECONDS:
            self._hours_saved_at = now
            self.on_study_change()

    def _publish_activity(self, at_once: bool) -> None:
        now = time.monotonic()
        is_due = at_once or now - self._published_at >= ACTIVITY_SECONDS
        if is_due and self.activity != self._published:
            save_activity(self.storage, self.study, self.activity)
            self._published, self._published_at = self.activity.model_copy(), now

    def save(self, run: Run) -> None:
        self._is_drained = False
        run.clock = self.clock
        save_run(self.storage, run)
        for listener in self.listeners:
            listener(run)
        self._publish_activity(at_once=self._published.end is None and bool(self.activity.end))
