"""The plan of a search: candidates walk the validation folds for as long as they may win."""

import itertools
import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from somnobench.evaluation.metrics import METRICS
from somnobench.records.run import COST_COLUMNS, Entry, Sample, State
from somnobench.records.study import Study
from somnobench.search.candidates import SearchRequest, entry_id
from somnobench.search.final_selection import Finale
from somnobench.search.racing import Race, within_limit
from somnobench.search.space import Params
from somnobench.search.trials import Sampler
from somnobench.storage import Storage
from somnobench.studies.plan import Job, Plan
from somnobench.studies.runs import make_entry, make_specs
from somnobench.training.stored import Fit, find_fit

Outcome = Callable[[], object]  # records what became of one fit


GIVE_UP_AFTER = 5  # failed candidates, when none has got through a fit
ASSUMED_BUDGET = 40  # sizes the sampler's random start when only time is limited


class Walk:
    """Outcomes are recorded in the order of the fits, however early they come.

    So the candidate is judged on the same fits as if one worker had trained them all.
    """

    def __init__(self, job: Job) -> None:
        self.entry = job.entry
        self.bars = job.bars
        self.unrecorded = deque(job.specs)
        self.lent = 0  # how many after the first of those have a job of their own
        self.is_spread = False
        self._outcomes: dict[str, Outcome] = {}  # by key

    @property
    def spare(self) -> int:
        """The fits that no worker has been given."""
        return len(self.unrecorded) - 1 - self.lent

    def lend(self) -> Job:
        """The next fit that nobody trains. The walk's own job then ends with its present fit."""
        self.is_spread = True
        self.lent += 1
        return Job(self.entry, (self.unrecorded[self.lent],), self.bars, is_ahead=True)

    def due(self, key: str, outcome: Outcome) -> Iterator[Outcome]:
        """Takes in an outcome, and yields those whose turn has come."""
        self._outcomes[key] = outcome
        while self.unrecorded and self.unrecorded[0].key in self._outcomes:
            if self.is_spread:
                self.lent -= 1  # -1 once even the first has no job
            yield self._outcomes.pop(self.unrecorded.popleft().key)


class SearchPlan(Plan):
    def __init__(self, storage: Storage, study: Study, request: SearchRequest) -> None:
        super().__init__(storage, study)
        self.request = request
        self.races = study.definition.pruner == "racing"
        budget = study.trials or ASSUMED_BUDGET
        space = request.candidates.space
        known = [opener.params for opener in request.openers] or request.candidates.unsampled
        self.samplers = {
            name: Sampler(name, space, study.definition, budget, known) for name in request.searches
        }
        # By search, and then by number.
        self.candidates: dict[str, dict[int, Entry]] = {name: {} for name in request.searches}
        self.race = {name: Race(self, entries) for name, entries in self.candidates.items()}
        self.once_finished = {name for name, entry in self.entries.items() if entry.complete}
        self.finale = Finale(self, request, self.candidates)
        self.walks: dict[str, Walk] = {}  # by entry, of the candidates that have not ended
        self._resume()

    def _resume(self) -> None:
        stored = [(entry, entry.trial) for entry in self.entries.values() if entry.trial]
        # If nothing at all has worked, the cause may have been mended since.
        has_result = any(entry.complete for entry, _ in stored)
        keep_failed = has_result and not self.request.options["retry_failed"]
        unfinished = []
        for entry, sample in stored:
            if self.is_intact(entry.id) or (entry.state == "failed" and keep_failed):
                self.candidates[sample.search][sample.number] = entry
                self.samplers[sample.search].remember(entry)
            else:
                unfinished.append(sample.model_copy(update={"values": None, "estimate": None}))
        for sample in unfinished:
            self.samplers[sample.search].adopt(sample)
            self._start(sample)

    def add_work(self) -> bool:
        wanting = [name for name in self.candidates if self._wants_more(name)]
        if not wanting:
            return self.finale.advance() or self._spread()
        search = min(wanting, key=lambda name: len(self.candidates[name]))
        sampler = self.samplers[search]
        number = next(n for n in itertools.count() if n not in self.candidates[search])
        if number < len(self.request.openers):
            sample = sampler.describe(number, self.request.openers[number].params)
            sampler.adopt(sample)
        else:
            sample = sampler.ask(number, self._check)
        self._start(sample)
        return True

    def _spread(self) -> bool:
        """Gives an idle slot a later fit of a candidate: the one that is most surely needed."""
        walks = [walk for walk in self.walks.values() if walk.spare]
        if walks:
            walk = min(walks, key=lambda walk: (walk.lent, -walk.spare))
            self.queue.append(walk.lend())
        return bool(walks)

    def width(self) -> float:
        width = super().width()
        for name, entries in self.candidates.items():
            if self._wants_more(name):
                coming = (self.study.trials or math.inf) - len(entries)
                width += coming * self._fits_per_candidate(name)
        return width

    def _fits_per_candidate(self, search: str) -> int:
        return len(self.request.searches[search].splits) * self.study.definition.seeds

    def _check(self, params: Params) -> None:
        candidates = self.request.candidates
        candidates.check(candidates.recipe(params), self.study.definition.max_params)

    def _wants_more(self, search: str) -> bool:
        entries = self.candidates[search].values()
        failures = sum(entry.state == "failed" for entry in entries)
        patience = max(GIVE_UP_AFTER, len(self.request.openers) + 1)
        if failures >= patience and not any(entry.finished for entry in entries):
            return False
        minutes = self.request.minutes
        if minutes and entries and self.clock > 60 * minutes:
            return False
        return self.study.trials is None or len(entries) < self.study.trials

    def _is_published(self, sample: Sample) -> bool:
        return sample.number == 0 and self.request.candidates.space.published

    def _is_spared(self, entry: Entry, sample: Sample) -> bool:
        """One that redoes a damaged fit is never pruned, since an ensemble may need it."""
        return self._is_published(sample) or entry.id in self.once_finished

    def _start(self, sample: Sample) -> None:
        request = self.request
        folds = request.searches[sample.search]
        name = entry_id(sample.search, f"trial-{sample.number}")
        if sample.number < len(request.openers):
            recipe = request.openers[sample.number].recipe
        else:
            recipe = request.candidates.recipe(sample.params)
        if self._is_published(sample):
            variant = "published"
        else:
            variant = name
            recipe = recipe.model_copy(update={"tuned_on": request.tuned_on})
        entry = make_entry(self.storage, self.study, name, variant, recipe, folds, trial=sample)
        specs = make_specs(self.storage, self.study, request.dataset, recipe, folds)
        self.candidates[sample.search][sample.number] = entry
        self.begin(entry, specs)

        # In a race, new subjects tell more than new seeds.
        walk = sorted(specs, key=lambda spec: spec.seed) if self.races else specs
        for index, spec in enumerate(walk):
            fit = find_fit(self.storage, spec.key)
            if fit is None:
                stoppable = self.races and not self._is_spared(entry, sample)
                bars = self.race[sample.search].bars(entry) if stoppable else {}
                job = Job(entry.id, tuple(walk[index:]), bars)
                self.queue.append(job)
                self.walks[entry.id] = Walk(job)
                break
            self.add_fit(entry, fit)
            if entry.ended:
                break
        self.save(entry)

    def add_fit(self, entry: Entry, fit: Fit) -> None:
        sample = entry.trial
        if sample is None:
            return super().add_fit(entry, fit)
        fits = [*self.work[entry.id].fits.values(), fit]
        pooled = np.sum([done.pooled() for done in fits], 0)
        entry.steps.append(float(METRICS[entry.metric](pooled)))
        weak = self._judge(entry, sample, fits)
        super().add_fit(entry, fit)
        if weak and not entry.ended and not self._is_spared(entry, sample):
            self.end(entry, "pruned")

    def _judge(self, entry: Entry, sample: Sample, fits: list[Fit]) -> bool:
        """Whether the candidate should stop. Also renews the estimate of its whole score."""
        too_large = not within_limit(fits[0].cost, self.study.definition.max_params)
        if too_large and self._is_published(sample):
            return False  # it cannot win, and must not set the bar for those that can
        weak = self.samplers[sample.search].should_prune(sample.number, len(fits), entry.steps[-1])
        race = self.race[sample.search]
        standing = race.standing(entry, fits)
        sample.estimate = race.estimate(standing.gap) if standing else None
        if sample.estimate is None:
            sample.estimate = entry.steps[-1]
        if self.races:
            return standing is not None and standing.cannot_win(race.handicap)
        return weak

    def report(self, job: Job, key: str) -> bool:
        if not self.entries[job.entry].trial:
            return super().report(job, key)
        walk = self.walks.get(job.entry)
        if walk is None or walk.is_spread:
            (spec,) = (spec for spec in job.specs if spec.key == key)
            job = replace(job, specs=(spec,))
        self._in_turn(job, key, partial(super().report, job, key))
        return job.entry in self.walks and key != job.specs[-1].key

    def fail(self, job: Job, cause: str) -> None:
        if not self.entries[job.entry].trial:
            return super().fail(job, cause)
        self._in_turn(job, self._present_fit(job), partial(super().fail, job, cause))

    def give_up(self, job: Job, passes: int, shortfall: float) -> None:
        self._in_turn(job, self._present_fit(job), partial(self._give_up, job, passes, shortfall))

    def _present_fit(self, job: Job) -> str:
        finished = self.entries[job.entry].finished
        return next(spec.key for spec in job.specs if spec.key not in finished)

    def _in_turn(self, job: Job, key: str, outcome: Outcome) -> None:
        """What comes after the end of its candidate is not recorded."""
        walk = self.walks.get(job.entry)
        if walk is None:
            return
        entry = self.entries[job.entry]
        for due in walk.due(key, outcome):
            due()
            if entry.ended:
                break
        if entry.ended and entry.running:  # of jobs that were ahead
            entry.running = 0
            self.save(entry)

    def _give_up(self, job: Job, passes: int, shortfall: float) -> None:
        sample = self.entries[job.entry].trial
        assert sample
        sample.estimate = self.race[sample.search].estimate(-shortfall)
        super().give_up(job, passes, shortfall)

    def end(self, entry: Entry, state: State) -> None:
        super().end(entry, state)
        self.walks.pop(entry.id, None)
        sample = entry.trial
        if sample is None:
            return
        if state != "pruned":
            sample.estimate = None
        if entry.complete:
            costs = [entry.cost[COST_COLUMNS[name]] for name in self.study.definition.minimize]
            sample.values = [entry.validation[entry.metric], *costs]
        self.samplers[sample.search].tell(sample, state)

    def fits_left(self) -> float:
        """Counts on future candidates being pruned as often as past ones were."""
        left = super().fits_left() + self.finale.fits_to_schedule()
        if self.finale.begun:
            return left
        for name, entries in self.candidates.items():
            full = self._fits_per_candidate(name)
            walked = [len(entry.finished) for entry in entries.values() if entry.ended]
            coming = self.study.trials - len(entries) if self.study.trials else 1
            left += float(np.mean([full, *walked])) * max(0, coming)
        return left
