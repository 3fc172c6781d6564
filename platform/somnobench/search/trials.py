"""One Optuna study, held in memory and rebuilt from the stored entries.

So no database can hold a search up.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence

import optuna
from optuna.distributions import (
    FloatDistribution,
    IntDistribution,
    distribution_to_json,
    json_to_distribution,
)
from optuna.trial import TrialState

from somnobench.errors import InputError
from somnobench.records.run import Entry, Sample, State
from somnobench.records.study import Definition
from somnobench.search.guided import Guide, Observation
from somnobench.search.space import Dimension, Label, Params, Space
from somnobench.tracking.optuna_copy import STATES, directions, frozen_trial
from somnobench.training.spec import derive_seed

OPTUNA_ATTEMPTS = 5  # after these, a rejected sample is drawn again at random
GUIDED_ATTEMPTS = 50
MAX_ATTEMPTS = 300


def make_pruner(name: str) -> optuna.pruners.BasePruner:
    """Racing is not among them: it needs each subject's confusion, and Optuna takes one number."""
    if name == "halving":
        return optuna.pruners.SuccessiveHalvingPruner(min_resource=1, reduction_factor=3)
    if name == "median":
        return optuna.pruners.MedianPruner(n_startup_trials=2)
    return optuna.pruners.NopPruner()


def _make_sampler(name: str, budget: int, seed: int) -> optuna.samplers.BaseSampler:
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


class Sampler:
    """`known` are the settings near which the guided sampler looks first."""

    def __init__(
        self,
        search: str,
        space: Space,
        definition: Definition,
        budget: int,
        known: Sequence[Params] = (),
    ) -> None:
        self.search = search
        self.space = space
        self.definition = definition
        self.budget = budget
        self.guide = Guide(space, known)
        pruner = make_pruner(definition.pruner)
        self.study = optuna.create_study(directions=directions(definition), pruner=pruner)
        self.open: dict[int, optuna.Trial] = {}
        self.history: dict[int, Observation] = {}

    def remember(self, entry: Entry) -> None:
        """Takes in a candidate that ended in an earlier start of the study."""
        sample = entry.trial
        assert sample
        if entry.state == "pruned" and sample.estimate is None:
            sample = sample.model_copy(update={"estimate": entry.steps[-1]})
        optuna_trial = frozen_trial(entry)
        optuna_trial.state, optuna_trial.values = self._outcome(sample, entry.state)
        self.study.add_trial(optuna_trial)
        self._observe(sample)

    def ask(self, number: int, check: Callable[[Params], None]) -> Sample:
        """A sample that `check` does not reject with an `InputError`.

        It depends on `number` and on past results alone.
        """
        for rejected, (optuna_trial, params) in enumerate(self._draws(number)):
            try:
                check(params)
            except InputError as error:
                self.study.tell(optuna_trial, state=TrialState.FAIL)
                cause = error
                continue
            self.open[number] = optuna_trial
            self.history[number] = Observation(params, None)
            return self.describe(number, params, rejected)
        raise InputError(
            f"{self.space.path}: {MAX_ATTEMPTS} samples in a row were rejected. The last: {cause}"
        )

    def _draws(self, number: int) -> Iterator[tuple[optuna.Trial, Params]]:
        name = self.definition.sampler
        history = [observation for _, observation in sorted(self.history.items())]
        proposals = self.guide.proposals(history, self._seed(number, 0))
        for attempt in range(MAX_ATTEMPTS):
            if name == "guided" and attempt < GUIDED_ATTEMPTS:
                sample = self.describe(number, next(proposals))
                yield self._fixed_trial(sample), sample.params
                continue
            drawing = name if attempt < OPTUNA_ATTEMPTS else "random"
            self.study.sampler = _make_sampler(drawing, self.budget, self._seed(number, attempt))
            optuna_trial = self.study.ask()
            yield optuna_trial, suggest(optuna_trial, self.space)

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
        """Opens a candidate whose parameters are given."""
        self.open[sample.number] = self._fixed_trial(sample)
        self.history[sample.number] = Observation(sample.params, None)
        breeder = _make_sampler(self.definition.sampler, self.budget, 0)
        if isinstance(breeder, optuna.samplers.NSGAIISampler):  # or it would be of no generation
            breeder.get_trial_generation(self.study, self.study.get_trials(deepcopy=False)[-1])

    def _fixed_trial(self, sample: Sample) -> optuna.Trial:
        self.study.enqueue_trial(sample.params)
        spans = {name: json_to_distribution(text) for name, text in sample.distributions.items()}
        return self.study.ask(spans)

    def should_prune(self, number: int, step: int, value: float) -> bool:
        if self.definition.minimize:  # Optuna takes no reports with several objectives
            return False
        self.open[number].report(value, step)
        return self.open[number].should_prune()

    def tell(self, sample: Sample, state: State) -> None:
        optuna_state, values = self._outcome(sample, state)
        told = self.study.tell(self.open.pop(sample.number), values, optuna_state)
        sample.attributes = told.system_attrs
        self._observe(sample)

    def _outcome(self, sample: Sample, state: State) -> tuple[TrialState, list[float] | None]:
        # NSGA-II counts only complete trials towards a generation, and would never breed.
        if state == "pruned" and self.definition.sampler == "nsga2" and sample.estimate is not None:
            return TrialState.COMPLETE, [sample.estimate]
        return STATES[state], sample.values

    def _observe(self, sample: Sample) -> None:
        score = sample.values[0] if sample.values else sample.estimate
        failed = -1.0  # no metric goes lower
        self.history[sample.number] = Observation(sample.params, failed if score is None else score)
