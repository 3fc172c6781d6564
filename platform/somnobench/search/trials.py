"""The trials of a search, as an Optuna study whose sampler draws them and whose pruner stops them.

It is held in memory and rebuilt from the stored runs, so no database can hold a search up.
"""

import copy
import warnings
from collections.abc import Callable, Sequence
from typing import TypeVar

import optuna
from optuna.distributions import (
    FloatDistribution,
    IntDistribution,
    distribution_to_json,
    json_to_distribution,
)
from optuna.samplers import BaseGASampler
from optuna.trial import TrialState

from somnobench.errors import InputError
from somnobench.records.run import COST_COLUMNS, Run, Sample, State, within_limit
from somnobench.records.study import Definition
from somnobench.search.guided import GuidedSampler, TimeLeft
from somnobench.search.racing import Race, RacingPruner
from somnobench.search.space import Dimension, Label, Params, Space
from somnobench.tracking.optuna_copy import STATES, directions, frozen_trial
from somnobench.training.spec import derive_seed
from somnobench.training.stored import Fit

T = TypeVar("T")
OPTUNA_ATTEMPTS = 5  # after these, a rejected sample is drawn again at random
GUIDED_ATTEMPTS = 50
MAX_ATTEMPTS = 300


class Exhausted(Exception):
    """The sampler has nothing left to try."""


def _copied(given: T) -> T:
    """So that the caller's own can begin another search. One that holds a lock cannot be copied."""
    try:
        return copy.deepcopy(given)
    except TypeError:
        return given


def make_pruner(name: str | None, race: Race, ensemble: int) -> optuna.pruners.BasePruner:
    if name == "racing":
        return RacingPruner(race, ensemble)
    if name == "halving":
        return optuna.pruners.SuccessiveHalvingPruner(min_resource=1, reduction_factor=3)
    if name == "median":
        return optuna.pruners.MedianPruner(n_startup_trials=2)
    return optuna.pruners.NopPruner()


def _make_sampler(name: str | None, budget: int, seed: int) -> optuna.samplers.BaseSampler:
    """Optuna's random starts (10 and 50 trials) would use up a small budget, so they scale."""
    with warnings.catch_warnings(action="ignore"):
        if name == "tpe":
            start = min(10, max(3, budget // 4))
            return optuna.samplers.TPESampler(
                n_startup_trials=start, seed=seed, multivariate=True, group=True
            )
        if name == "nsga2":
            population = min(50, max(3, budget // 5))
            return optuna.samplers.NSGAIISampler(population_size=population, seed=seed)
    return optuna.samplers.RandomSampler(seed)


def suggest(optuna_trial: optuna.Trial, space: Space) -> Params:
    def draw(dimension: Dimension) -> Label:
        name = dimension.name
        span = dimension.range
        if isinstance(span, IntDistribution):
            return optuna_trial.suggest_int(name, span.low, span.high, step=span.step, log=span.log)
        if isinstance(span, FloatDistribution):
            return optuna_trial.suggest_float(
                name, span.low, span.high, step=span.step, log=span.log
            )
        return optuna_trial.suggest_categorical(name, dimension.extremes)

    return space.sample(draw)


class Trials:
    """`known` are the settings near which the guided sampler looks first.

    A `sampler` or `pruner` takes the place of the one that the definition names.
    """

    def __init__(
        self,
        load_fit: Callable[[str], Fit],
        search: str,
        space: Space,
        definition: Definition,
        budget: int,
        known: Sequence[Params] = (),
        ensemble: int = 1,
        sampler: optuna.samplers.BaseSampler | None = None,
        pruner: optuna.pruners.BasePruner | None = None,
    ) -> None:
        self.load_fit = load_fit
        self.search = search
        self.space = space
        self.definition = definition
        self.budget = budget
        self.guided = GuidedSampler(space, known, lambda number: self._seed(number, 0))
        self.race = Race(self._fit, definition.metric)
        self.own_sampler = _copied(sampler)
        self.study = optuna.create_study(
            study_name=f"search {search}",  # Hyperband deals trials into brackets by it
            directions=directions(definition),
            sampler=self.own_sampler,
            pruner=_copied(pruner) or make_pruner(definition.pruner, self.race, ensemble),
        )
        self.is_exhausted = False
        self.study.stop = self._stop  # type: ignore[method-assign]
        self._earlier: list[Params] = []  # of the study's earlier starts
        self.open: dict[int, optuna.Trial] = {}  # by number
        self._fits: dict[str, Fit] = {}  # of open trials and of leaders, by key

    def _stop(self) -> None:
        """A sampler that has tried everything calls this. Optuna's own works only in `optimize`."""
        self.is_exhausted = True

    def restore(self, run: Run) -> None:
        """Takes in a trial that ended in an earlier start of the study."""
        sample = run.trial
        assert sample
        sample = sample.model_copy(update={"cost": run.cost or sample.cost})
        if run.state == "pruned" and sample.estimate is None:
            sample.estimate = run.steps[-1]
        optuna_trial = frozen_trial(run)
        optuna_trial.state, optuna_trial.values = self._outcome(sample, run.state)
        optuna_trial.user_attrs.update(number=sample.number, **self._attributes(sample, run.fits))
        self.study.add_trial(optuna_trial)
        self._earlier.append(sample.params)

    def ask(
        self, number: int, check: Callable[[Params], None], time_left: TimeLeft | None = None
    ) -> Sample:
        """A sample that `check` does not reject with an `InputError`.

        It depends on `number` and on past results alone, unless time is the budget.
        """
        self.guided.time_left = time_left
        for attempt in range(MAX_ATTEMPTS):
            self.study.sampler = self._sampler(number, attempt)
            optuna_trial, params = self._draw(number)
            try:
                check(params)
            except InputError as error:
                self._reject(optuna_trial)
                cause = error
                continue
            self.open[number] = optuna_trial
            return self.describe(number, params, rejected=attempt)
        raise InputError(
            f"{self.space.path}: {MAX_ATTEMPTS} samples in a row were rejected. The last: {cause}"
        )

    def _draw(self, number: int) -> tuple[optuna.Trial, Params]:
        """In a resumed study, a user's seeded sampler begins with the draws that it made before."""
        while not self.is_exhausted:
            try:
                with warnings.catch_warnings(action="ignore"):
                    optuna_trial = self.study.ask()
                    optuna_trial.set_user_attr("number", number)
                    params = suggest(optuna_trial, self.space)
            except (ValueError, ImportError) as error:
                name = self.definition.sampler
                raise InputError(
                    f"The sampler {name} cannot draw from this space: {error}"
                ) from error
            if not self.own_sampler or params not in self._earlier:
                return optuna_trial, params
            self._earlier.remove(params)
            self._reject(optuna_trial)
        raise Exhausted

    def _reject(self, optuna_trial: optuna.Trial) -> None:
        optuna_trial.set_user_attr("rejected", True)
        self.study.tell(optuna_trial, state=TrialState.FAIL)

    def _sampler(self, number: int, attempt: int) -> optuna.samplers.BaseSampler:
        """Optuna's own are seeded anew for each draw, since a reloaded one would repeat itself."""
        name = self.definition.sampler
        if (self.own_sampler or name == "guided") and attempt < GUIDED_ATTEMPTS:
            return self.own_sampler or self.guided
        drawing = name if attempt < OPTUNA_ATTEMPTS else "random"
        return _make_sampler(drawing, self.budget, self._seed(number, attempt))

    def _seed(self, number: int, attempt: int) -> int:
        return derive_seed(self.definition.sampler_seed, self.search, number, attempt)

    def describe(self, number: int, params: Params, rejected: int = 0) -> Sample:
        distributions = {
            dimension.name: distribution_to_json(dimension.distribution)
            for dimension in self.space.dimensions
            if dimension.name in params
        }
        return Sample(
            search=self.search,
            number=number,
            params=params,
            distributions=distributions,
            rejected=rejected,
        )

    def adopt(self, sample: Sample) -> None:
        """Opens a trial whose parameters are given: an initial one, or one that is resumed."""
        self._earlier.append(sample.params)
        self.study.enqueue_trial(sample.params, user_attrs={"number": sample.number})
        spans = {name: json_to_distribution(text) for name, text in sample.distributions.items()}
        self.open[sample.number] = self.study.ask(spans)
        breeder = self.own_sampler or _make_sampler(self.definition.sampler, self.budget, 0)
        if isinstance(breeder, BaseGASampler):  # or it would be of no generation
            breeder.get_trial_generation(self.study, self.study.get_trials(deepcopy=False)[-1])

    def report(
        self, sample: Sample, keys: Sequence[str], fits: Sequence[Fit], score: float
    ) -> bool:
        """Takes in the `fits` that a trial has had of all its `keys`, and its score on them.

        With no fit, the score is that of its latest rung. Renews the estimate of its whole score,
        and says whether the pruner would stop it.
        """
        self._fits.update({fit.key: fit for fit in fits})
        optuna_trial = self.open[sample.number]
        attributes = self._attributes(sample, keys) | {"done": [fit.key for fit in fits]}
        for name, value in attributes.items():
            optuna_trial.set_user_attr(name, value)
        # Optuna takes no reports with several objectives. One that cannot win sets no standard.
        if fits and not (self.definition.minimize or attributes["too_large"]):
            optuna_trial.report(score, len(fits))
        frozen = self.study.get_trials(deepcopy=False)[optuna_trial.number]
        estimate = self.race.estimate(self.study, frozen)
        sample.estimate = score if estimate is None else estimate
        return self.study.pruner.prune(self.study, frozen)

    def tell(self, sample: Sample, state: State, keys: Sequence[str] = ()) -> None:
        """Of a trial that has ended."""
        optuna_trial = self.open.pop(sample.number)
        for name, value in self._attributes(sample, keys).items():
            optuna_trial.set_user_attr(name, value)
        optuna_state, values = self._outcome(sample, state)
        sample.attributes = self.study.tell(optuna_trial, values, optuna_state).system_attrs
        for key in keys:
            self._fits.pop(key, None)

    def costs(self, sample: Sample) -> list[float]:
        """Its further objectives."""
        return [sample.cost[COST_COLUMNS[name]] for name in self.definition.minimize if sample.cost]

    def _attributes(self, sample: Sample, keys: Sequence[str]) -> dict[str, object]:
        return {
            "fits": keys,
            "estimate": sample.estimate,
            "rungs": sample.rungs,
            "fit_seconds": sample.fit_seconds,
            "costs": self.costs(sample),
            "too_large": bool(sample.cost)
            and not within_limit(sample.cost, self.definition.max_params),
        }

    def _outcome(self, sample: Sample, state: State) -> tuple[TrialState, list[float] | None]:
        # A genetic sampler counts only complete trials towards a generation, and would never breed.
        breeds = self.definition.sampler == "nsga2" or isinstance(self.own_sampler, BaseGASampler)
        if state == "pruned" and breeds and sample.estimate is not None:
            return TrialState.COMPLETE, [sample.estimate, *self.costs(sample)]
        return STATES[state], sample.values

    def _fit(self, key: str) -> Fit:
        if key not in self._fits:
            self._fits[key] = self.load_fit(key)
        return self._fits[key]
