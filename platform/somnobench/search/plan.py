"""The plan of a search: candidates train rung by rung and fold by fold, while they may win."""

import itertools
import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from somnobench.evaluation.metrics import METRICS
from somnobench.records.run import Run, Sample, State
from somnobench.records.study import Study
from somnobench.search.budget import TimeBudget
from somnobench.search.candidates import (
    SAMPLED_SHARE,
    InitialTrial,
    SearchRequest,
    most_initial_trials,
    run_name_in,
)
from somnobench.search.final_selection import FinalSelection
from somnobench.search.space import Params
from somnobench.search.trials import Exhausted, Trials
from somnobench.storage import Storage
from somnobench.studies.plan import Job, Plan
from somnobench.studies.runs import make_run, make_specs
from somnobench.training.fit import as_paused
from somnobench.training.rungs import Pause, Paused, rungs_of
from somnobench.training.spec import FitSpec
from somnobench.training.stored import Fit, find_fit, load_fit

Outcome = Callable[[], object]  # records what became of one fit


DEFAULT_TRIALS = 20
GIVE_UP_AFTER = 5  # failed candidates, when none has got through a fit
ASSUMED_BUDGET = 40  # sizes the sampler's random start when only time is limited


class FoldQueue:
    """Outcomes are recorded in the order of the fits, however early they come.

    So the candidate is judged on the same fits as if one worker had trained them all.
    """

    def __init__(self, job: Job) -> None:
        self.run = job.run
        self.unrecorded = deque(job.specs)
        self.ahead = 0  # how many after the first of those have a job of their own
        self.has_run_ahead = False
        self._outcomes: dict[str, Outcome] = {}  # by key

    @property
    def unassigned(self) -> int:
        """The fits that no worker has been given."""
        return len(self.unrecorded) - 1 - self.ahead

    def run_ahead(self) -> Job:
        """The next fit that nobody trains. The first job then ends with its present fit."""
        self.has_run_ahead = True
        self.ahead += 1
        return Job(self.run, (self.unrecorded[self.ahead],), is_ahead=True)

    def due(self, key: str, outcome: Outcome) -> Iterator[Outcome]:
        """Takes in an outcome, and yields those whose turn has come."""
        self._outcomes[key] = outcome
        while self.unrecorded and self.unrecorded[0].key in self._outcomes:
            if self.has_run_ahead:
                self.ahead -= 1  # -1 once even the first has no job
            yield self._outcomes.pop(self.unrecorded.popleft().key)


class SearchPlan(Plan):
    def __init__(self, storage: Storage, study: Study, request: SearchRequest) -> None:
        super().__init__(storage, study)
        self.request = request
        self._began -= time.monotonic() - request.made  # starting Ray counts towards --minutes
        self.races = study.definition.pruner == "racing"
        budget = study.trials or ASSUMED_BUDGET
        space = request.candidates.space
        known = [
            initial_trial.params for initial_trial in request.initial_trials
        ] or request.candidates.unsampled
        load = partial(load_fit, storage)
        self.trials = {
            name: Trials(
                load,
                name,
                space,
                study.definition,
                budget,
                known,
                study.ensemble,
                request.sampler,
                request.pruner,
            )
            for name in request.searches
        }
        # By search, and then by number.
        self.candidates: dict[str, dict[int, Run]] = {name: {} for name in request.searches}
        self.once_finished = {name for name, run in self.runs.items() if run.complete}
        self.final_selection = FinalSelection(self, request, self.candidates)
        self.budget = TimeBudget(self, request, self.candidates)
        self.fold_queues: dict[str, FoldQueue] = {}  # by run, of the candidates that have not ended
        # By search: the initial trials that have had their turn, by their numbers.
        self.initial: dict[str, dict[int, InitialTrial]] = {name: {} for name in request.searches}
        self._resume()
        if request.minutes:  # or its time could not be allowed for
            self.final_selection.start_floor()

    def _resume(self) -> None:
        stored = [(run, run.trial) for run in self.runs.values() if run.trial]
        # If nothing at all has worked, the cause may have been mended since.
        has_result = any(run.complete for run, _ in stored)
        keep_failed = has_result and not self.request.options.retry_failed
        unfinished = []
        for run, sample in sorted(stored, key=lambda each: each[1].number):
            self._note_if_initial(sample)
            if self.is_intact(run.id) or (run.state == "failed" and keep_failed):
                self.candidates[sample.search][sample.number] = run
            else:
                unfinished.append(sample)
        for runs in self.candidates.values():
            for run in runs.values():
                assert run.trial
                if run.trial.out_of_time and self._has_time_for(run, run.trial):
                    unfinished.append(run.trial)
                else:
                    self.trials[run.trial.search].restore(run)
        for sample in unfinished:
            anew = self.trials[sample.search].describe(
                sample.number, sample.params, sample.rejected
            )
            anew.source = sample.source
            self.trials[sample.search].adopt(anew)
            self._start(anew)

    def _untried(self, search: str) -> list[InitialTrial]:
        taken = self.initial[search].values()
        return [each for each in self.request.initial_trials if each not in taken]

    def _note_if_initial(self, sample: Sample) -> None:
        """The sampler too may draw one, before its turn."""
        if same := [each for each in self._untried(sample.search) if each.params == sample.params]:
            self.initial[sample.search][sample.number] = same[0]

    def _is_turn_of_initial(self, search: str) -> bool:
        """They leave some of any budget to the sampler."""
        taken = len(self.initial[search])
        has_room = taken < most_initial_trials(self.study.trials)
        return not taken or (has_room and self.budget.spent < 1 - SAMPLED_SHARE)

    def add_work(self) -> bool:
        wanting = [name for name in self.candidates if self._wants_more(name)]
        if not wanting:
            return self.final_selection.advance() or self._run_ahead()
        search = min(wanting, key=lambda name: len(self.candidates[name]))
        trials = self.trials[search]
        number = next(n for n in itertools.count() if n not in self.candidates[search])
        if (untried := self._untried(search)) and self._is_turn_of_initial(search):
            sample = trials.describe(number, untried[0].params)
            sample.source = untried[0].source
            trials.adopt(sample)
        else:
            time_left = self.budget.time_left(self._fits_per_candidate(search))
            try:
                sample = trials.ask(number, self._check, time_left)
            except Exhausted:
                return True
            sample.source = "sampler"
        self._note_if_initial(sample)
        self._start(sample)
        return True

    def _run_ahead(self) -> bool:
        """Gives an idle slot a later fit of a candidate: the one that is most surely needed."""
        fold_queues = [
            folds_left for folds_left in self.fold_queues.values() if folds_left.unassigned
        ]
        if fold_queues:
            folds_left = min(
                fold_queues, key=lambda folds_left: (folds_left.ahead, -folds_left.unassigned)
            )
            self.queue.append(folds_left.run_ahead())
        return bool(fold_queues)

    def has_job(self) -> bool:
        """A spent budget ends the sampling. The trials that run, and the winner, are finished."""
        return bool(self.queue)

    def _fits_per_candidate(self, search: str) -> int:
        return len(self.request.searches[search].splits) * self.study.definition.seeds

    def _check(self, params: Params) -> None:
        candidates = self.request.candidates
        candidates.check(candidates.recipe(params), self.study.definition.max_params)

    def _wants_more(self, search: str) -> bool:
        runs = self.candidates[search].values()
        failures = sum(run.state == "failed" for run in runs)
        patience = max(GIVE_UP_AFTER, len(self.request.initial_trials) + 1)
        if failures >= patience and not any(run.finished for run in runs):
            return False
        minutes = self.request.minutes
        if self.trials[search].is_exhausted:
            return False
        if runs and (self.has_spent_budget or not self.budget.allows_another()):
            return False
        if not (self.study.trials or minutes or self.study.gpu_hours):  # no trial has taken a GPU
            return len(runs) < DEFAULT_TRIALS
        return self.study.trials is None or len(runs) < self.study.trials

    def _is_published(self, sample: Sample) -> bool:
        return sample.number == 0 and self.request.candidates.space.published

    def _is_spared(self, run: Run, sample: Sample) -> bool:
        """Also one that redoes a damaged fit, since an ensemble may need it."""
        initial_trial = self.initial[sample.search].get(sample.number)
        return run.id in self.once_finished or bool(initial_trial and initial_trial.is_spared)

    def _has_time_for(self, run: Run, sample: Sample) -> bool:
        fits = len(run.fits) - len(run.finished)
        in_time = self.budget.allows(fits, sample.fit_seconds or 0, len(self.fold_queues))
        return in_time or run.id in self.once_finished

    def _start(self, sample: Sample) -> None:
        request = self.request
        folds = request.searches[sample.search]
        name = run_name_in(sample.search, f"trial-{sample.number}")
        if initial_trial := self.initial[sample.search].get(sample.number):
            recipe = initial_trial.recipe
        else:
            recipe = request.candidates.recipe(sample.params)
        if self._is_published(sample):
            variant = "published"
        else:
            variant = name
            recipe = recipe.model_copy(update={"tuned_on": request.tuned_on})
        run = make_run(self.storage, self.study, name, variant, recipe, folds, trial=sample)
        specs = make_specs(self.study, request.dataset, recipe, folds)
        self.candidates[sample.search][sample.number] = run
        self.begin(run, specs)

        # In a race, new subjects tell more than new seeds.
        folds_left = sorted(specs, key=lambda spec: spec.seed) if self.races else specs
        rungs = len(rungs_of(specs[0])) if self.races else 0
        for index, spec in enumerate(folds_left):
            fit = find_fit(self.storage, spec.key)
            to_reach = range(0 if index else rungs)
            if fit is None:
                with_cost = bool(self.study.definition.minimize)
                pauses = tuple(Pause(rung, with_cost) for rung in to_reach)
                job = Job(run.id, tuple(folds_left[index:]), pauses)
                self.queue.append(job)
                self.fold_queues[run.id] = FoldQueue(job)
                break
            for (
                rung
            ) in to_reach:  # as if it were trained now, so that what is stored decides nothing
                if not run.ended:
                    self._add_rung(run, sample, spec, as_paused(fit, rung))
            if not run.ended:
                self.add_fit(run, fit)
            if run.ended:
                break
        self.save(run)

    def _add_rung(self, run: Run, sample: Sample, spec: FitSpec, paused: Paused) -> None:
        sample.rungs = [*sample.rungs, paused.score]
        sample.fit_seconds = paused.seconds
        sample.cost = paused.cost if self.study.definition.minimize else {}
        weak = self.trials[sample.search].report(sample, run.fits, [], paused.score)
        self._judge(run, sample, weak)
        if run.ended:
            rung = rungs_of(spec)[paused.rung]
            run.stopped_at = rung.passes
            run.seconds += paused.seconds * rung.share
            if not sample.out_of_time:
                self.storage.delete(f"checkpoints/{spec.key}")

    def add_fit(self, run: Run, fit: Fit) -> None:
        sample = run.trial
        if sample is None:
            return super().add_fit(run, fit)
        fits = [*self.work[run.id].fits.values(), fit]
        pooled = np.sum([done.pooled() for done in fits], 0)
        run.steps.append(float(METRICS[run.metric](pooled)))
        sample.fit_seconds = float(np.mean([done.seconds for done in fits]))
        sample.cost = fits[0].cost
        weak = self.trials[sample.search].report(sample, run.fits, fits, run.steps[-1])
        super().add_fit(run, fit)
        if not run.ended:
            self._judge(run, sample, weak)

    def _judge(self, run: Run, sample: Sample, weak: bool) -> None:
        weak = weak and not self._is_spared(run, sample)
        sample.out_of_time = not weak and not self._has_time_for(run, sample)
        if weak or sample.out_of_time:
            self.end(run, "pruned")

    def report_rung(self, job: Job, paused: Paused) -> bool:
        """A worker that was restarted goes over its rungs again."""
        run = self.runs[job.run]
        assert run.trial
        if not run.ended and not run.finished and paused.rung == len(run.trial.rungs):
            self._add_rung(run, run.trial, job.specs[0], paused)
            if run.ended:
                run.running = 0  # also of jobs that were ahead
                self.save(run)
        return not run.ended

    def report(self, job: Job, key: str) -> bool:
        if not self.runs[job.run].trial:
            return super().report(job, key)
        folds_left = self.fold_queues.get(job.run)
        if folds_left is None or folds_left.has_run_ahead:
            (spec,) = (spec for spec in job.specs if spec.key == key)
            job = replace(job, specs=(spec,))
        self._in_turn(job, key, partial(super().report, job, key))
        return job.run in self.fold_queues and key != job.specs[-1].key

    def fail(self, job: Job, cause: str) -> None:
        if not self.runs[job.run].trial:
            return super().fail(job, cause)
        self._in_turn(job, self._present_fit(job), partial(super().fail, job, cause))

    def _present_fit(self, job: Job) -> str:
        finished = self.runs[job.run].finished
        return next(spec.key for spec in job.specs if spec.key not in finished)

    def _in_turn(self, job: Job, key: str, outcome: Outcome) -> None:
        """What comes after the end of its candidate is not recorded."""
        folds_left = self.fold_queues.get(job.run)
        if folds_left is None:
            return
        run = self.runs[job.run]
        for due in folds_left.due(key, outcome):
            due()
            if run.ended:
                break
        if run.ended and run.running:  # of jobs that were ahead
            run.running = 0
            self.save(run)

    def end(self, run: Run, state: State) -> None:
        super().end(run, state)
        self.fold_queues.pop(run.id, None)
        sample = run.trial
        if sample is None:
            return
        if state != "pruned":
            sample.estimate = None
        trials = self.trials[sample.search]
        if run.complete:
            sample.cost = run.cost
            sample.values = [run.validation[run.metric], *trials.costs(sample)]
        trials.tell(sample, state, run.fits)

    def fits_left(self) -> float:
        """Counts on future candidates being pruned as often as past ones were."""
        left = super().fits_left() + self.final_selection.fits_to_schedule()
        if self.final_selection.begun:
            return left
        for name, runs in self.candidates.items():
            full = self._fits_per_candidate(name)
            trained = [len(run.finished) for run in runs.values() if run.ended]
            coming = self.study.trials - len(runs) if self.study.trials else 1
            left += float(np.mean([full, *trained])) * max(0, coming)
        return left
