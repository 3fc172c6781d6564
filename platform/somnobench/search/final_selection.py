"""The end of a search: its floor, its ensemble, its winner, and their scores on test subjects."""

from collections.abc import Iterator, Mapping

import numpy as np

from somnobench.evaluation.metrics import OBJECTIVES
from somnobench.records.run import Run, best_trial, within_limit
from somnobench.records.tuned import Sources
from somnobench.search.candidates import SearchRequest, run_name_in
from somnobench.search.ensemble import held_out_pick, make_ensemble
from somnobench.studies.plan import Part, Plan
from somnobench.studies.protocols import Folds
from somnobench.studies.recipes import run_recipe, stored_recipe
from somnobench.studies.runs import (
    count_tuned,
    make_run,
    make_spec,
    make_specs,
    new_run,
    seeds_of,
)
from somnobench.training.blend import BlendSpec
from somnobench.training.spec import FitSpec
from somnobench.training.stored import load_fit, refit_spec
from somnobench_models.recipe import Recipe


class FinalSelection:
    """Takes over a plan once no more candidates are wanted."""

    def __init__(
        self, plan: Plan, request: SearchRequest, candidates: Mapping[str, Mapping[int, Run]]
    ) -> None:
        self.plan = plan
        self.study = plan.study
        self.request = request
        self.candidates = candidates
        self.begun = False
        self.concluded = False
        self.tested: set[str] = set()
        self._steps = self._take_steps()

    def advance(self) -> bool:
        """Takes the next step if it can, and says whether it did."""
        if self.begun and self.plan.work:
            return False
        self.begun = True
        return next(self._steps, False)

    def _take_steps(self) -> Iterator[bool]:
        """Each `yield` waits until nothing runs, so that a fit which two runs need is stored."""
        study = self.study
        study.winner = study.baseline = study.floor = None
        if self._has_hope():
            self.start_floor()
        yield True

        winners = [winner for search in self.candidates if (winner := self._choose(search))]
        if len(winners) < len(self.candidates):
            return
        self._test_published()
        if floors := self._floors():
            study.floor = self._test(floors)
        if all(map(_is_only_the_floor, winners)):
            self._test_best_trials()
        if any(_untuned(winner) for winner in winners):  # its fit is among those just scheduled
            yield True
        self.concluded = True
        study.winner = self._test(winners)
        yield True

    def fits_to_schedule(self) -> int:
        """Roughly."""
        tests = len(self.request.test.splits) if self.request.test else 0
        if self.concluded:
            return 0
        if self.begun:
            return tests * self.study.ensemble
        floors = 0
        if self.request.floor:
            folds = sum(len(each.splits) for each in self.request.searches.values())
            floors = folds * self.study.definition.seeds + tests
        return floors + tests * (self.study.ensemble + self.request.candidates.space.published)

    def _has_hope(self) -> bool:
        return all(
            any(run.state != "failed" for run in runs.values()) for runs in self.candidates.values()
        )

    def start_floor(self) -> None:
        recipe = self.request.floor
        if recipe is None:
            return
        storage = self.plan.storage
        for search, folds in self.request.searches.items():
            name = run_name_in(search, "floor")
            if name in self.plan.work:
                continue
            run = make_run(storage, self.study, name, "floor", recipe, folds, role="floor")
            specs = make_specs(self.study, self.request.dataset, recipe, folds)
            self.plan.schedule(run, specs)

    def _test_published(self) -> None:
        firsts = [runs[0] for runs in self.candidates.values()]
        if self.request.candidates.space.published and all(run.complete for run in firsts):
            self.study.baseline = self._test(firsts)

    def _test_best_trials(self) -> None:
        limit = self.study.definition.max_params
        best = [
            run for runs in self.candidates.values() if (run := best_trial(runs.values(), limit))
        ]
        self._test(best, members=1)

    def _floors(self) -> list[Run]:
        """One for each search, or none if any has failed."""
        if self.request.floor is None:
            return []
        floors = [self.plan.runs.get(run_name_in(search, "floor")) for search in self.candidates]
        complete = [floor for floor in floors if floor and floor.complete]
        return complete if len(complete) == len(floors) else []

    def _choose(self, search: str) -> Run | None:
        """The winner of one search. Without an ensemble that is its best candidate."""
        limit = self.study.definition.max_params
        best = best_trial(self.candidates[search].values(), limit)
        if best is None or self.study.ensemble == 1:
            return best
        pool = [run for _, run in sorted(self.candidates[search].items()) if run.complete]
        floors = [floor for floor in self._floors() if floor.id == run_name_in(search, "floor")]
        ensemble = self._ensemble(search, pool + floors)
        winner = best
        # The best candidate's own score is a maximum, and the ensemble's is not.
        single = held_out_pick(pool, self.request.searches[search])
        if within_limit(ensemble.cost, limit) and _score(ensemble) >= single:
            winner = ensemble
        for floor in floors:
            if within_limit(floor.cost, limit) and _score(floor) > _score(winner):
                winner = floor
        return winner

    def _ensemble(self, search: str, pool: list[Run]) -> Run:
        plan = self.plan
        count = len(self.candidates[search])
        name = run_name_in(search, f"ensemble-{self.study.ensemble}-of-{count}")
        if not plan.is_intact(name) or plan.runs[name].pool != [run.id for run in pool]:
            folds = self.request.searches[search]
            plan.schedule(*make_ensemble(plan.storage, self.study, name, pool, folds))
        return plan.runs[name]

    def _test(self, chosen: list[Run], members: int | None = None) -> str:
        """Scores one run of each search on its test fold. Returns the id of the score's run."""
        test = self.request.test
        if test is None:
            return chosen[0].id
        is_nested = len(chosen) > 1
        # A holdout has one seed, since the weights that are scored are those that are promoted.
        seeds = seeds_of(self.study) if is_nested else seeds_of(self.study)[:1]
        parts = [
            self._test_part(run, test, fold, seed)
            for fold, run in enumerate(chosen)
            for seed in seeds
        ]
        if is_nested:
            run = self._nested_run(chosen, test, members or self.study.ensemble)
        else:
            run = self._final(chosen[0], parts[0], test)
        if run.id not in self.tested:
            self.tested.add(run.id)
            self.plan.schedule(run, parts)
        return run.id

    def _test_part(self, run: Run, test: Folds, fold: int, seed: int) -> Part:
        storage = self.plan.storage

        def spec_of(recipe: Recipe) -> FitSpec:
            split = test.splits[fold]
            final = len(test.splits) == 1
            dataset = self.request.dataset
            return make_spec(self.study, dataset, recipe, split, fold, seed=seed, final=final)

        if not run.members:
            return spec_of(run_recipe(storage, run))
        refits = []
        for member in run.members:
            spec = spec_of(stored_recipe(storage, member.recipe, run.name))
            advisers = [load_fit(storage, key) for key in member.fits]
            refits.append(refit_spec(spec, advisers, self.study.snapshot.whole_cycles))
        return BlendSpec(
            members=tuple(refits),
            weights=tuple(member.weight for member in run.members),
            shifts=tuple(run.shifts),
        )

    def _final(self, origin: Run, part: Part, test: Folds) -> Run:
        refits = part.members if isinstance(part, BlendSpec) else ()
        members = [
            member.model_copy(update={"fits": [refit.key]})
            for member, refit in zip(origin.members, refits, strict=True)
        ]
        return new_run(
            self.study,
            f"final-{origin.id}",
            test,
            origin=origin.id,
            model=origin.model,
            variant=origin.variant,
            role=origin.role,
            recipe=origin.reusable_recipe,
            members=members,
            shifts=origin.shifts,
            modified=origin.modified,
            tuned=self._count_tuned([origin], test),
            validation=origin.validation,
            validation_key=origin.validation_key,
        )

    def _nested_run(self, chosen: list[Run], test: Folds, size: int) -> Run:
        first = chosen[0]
        validation = {
            name: float(np.mean([run.validation[name] for run in chosen])) for name in OBJECTIVES
        }
        shared = {"validation": validation, "validation_key": f"{test.benchmark.key}/nested"}
        if _untuned(first) and all(run.variant == first.variant for run in chosen):
            storage = self.plan.storage
            recipe = run_recipe(storage, first)
            name = f"nested-{first.variant}"
            return make_run(
                storage, self.study, name, first.variant, recipe, test, role=first.role, **shared
            )

        count = len(next(iter(self.candidates.values())))
        return new_run(
            self.study,
            f"nested-{count}" if size == 1 else f"nested-{count}-ensemble-{size}",
            test,
            model=self.request.candidates.space.path.stem,
            variant=f"best of {count}",
            recipe=None,
            tuned=self._count_tuned(chosen, test),
            **shared,
        )

    def _count_tuned(self, chosen: list[Run], test: Folds) -> int:
        tuned_on, space = self.request.tuned_on, f"space:{self.request.arguments[0]}"
        if all(map(_untuned, chosen)):
            tuned_on, space = (), ""
        models = {model for run in chosen for model in run.versions}
        return count_tuned(self.plan.storage, test, Sources.of(tuned_on, models, space))


def _score(run: Run) -> float:
    return run.validation[run.metric]


def _is_only_the_floor(run: Run) -> bool:
    return all(name.endswith("floor") for name in [each.run for each in run.members] or [run.id])


def _untuned(run: Run) -> bool:
    return run.variant in ("published", "floor")
