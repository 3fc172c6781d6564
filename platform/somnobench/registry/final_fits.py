"""The final fits of a run, which are the weights that are promoted, and their lineage."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress

from somnobench.data.dataset import load_dataset
from somnobench.data.marks import marks_of, stored_datasets
from somnobench.errors import InputError, StudyFailed, unknown
from somnobench.evaluation.splits import make_split
from somnobench.execution.progress import Display
from somnobench.execution.runners import open_runner
from somnobench.options import ResourceOptions
from somnobench.records.run import Run, load_run, load_runs, require_model
from somnobench.records.study import Study, load_study, study_names
from somnobench.registry.card import Card
from somnobench.results.compare import require_complete
from somnobench.storage import Storage
from somnobench.studies.plan import Plan
from somnobench.tracking.runs import ListedRun, find_run, list_study_runs
from somnobench.training.lineage import Generation, naming_nobody
from somnobench.training.spec import FitSpec
from somnobench.training.stored import Fit, find_fit, load_fit, refit_spec
from somnobench.training.warm_start import load_start
from somnobench.workspace import Workspace
from somnobench_dashboards.wording import plural


class _Unrecorded(Plan):
    """Trains fits that are no run of the study, and so leaves the study's records alone."""

    def add_fit(self, run: Run, fit: Fit) -> None:
        work = self.work[run.id]
        work.fits[fit.key] = fit
        if not work.left:
            self.end(run, "finished")

    def save(self, run: Run) -> None:
        pass


def _way_to_finish(workspace: Workspace, study: Study) -> str:
    trials = Counter(
        run.trial.search for run in load_runs(workspace.storage, study.name) if run.trial
    )
    if not trials:
        return ""
    begun = max(trials.values())
    command = re.sub(r" --(trials|minutes|gpu-hours) \S+", "", study.command)
    return (
        f"\nOr finish it with the {plural(begun, 'trial')} that it has: {command} --trials {begun}"
    )


def chosen_run(workspace: Workspace, target: str, purpose: str) -> ListedRun:
    """A study's winner or the run that is named; of a search, its run on test subjects if any."""
    names = study_names(workspace.storage)
    is_run_id = set(target) <= set("0123456789abcdef")
    if target in names:
        study = load_study(workspace.storage, target)
        if study.state != "finished":
            raise InputError(
                f"The study {target!r} has not finished, so it has no winner. "
                f"Resume it: {study.command}{_way_to_finish(workspace, study)}"
            )
        if study.winner is None:
            runs = load_runs(workspace.storage, target)
            trained = [run for run in runs if run.complete and run.role != "external"]
            if not trained:
                require_model(runs[0], purpose)
            complete = ", ".join(run.name for run in trained)
            raise InputError(
                f"The study {target!r} had no validation subjects, and test scores choose nothing, "
                f"so it has no winner. Name the run to promote: {complete}."
            )
        target = f"{target}/{study.winner}"
    elif "/" not in target and not is_run_id:
        raise unknown("study", target, names)
    listed = find_run(workspace, target)
    require_complete(listed.run, purpose)
    require_model(listed.run, purpose)
    for other in list_study_runs(workspace, listed.study.name):
        if other.run.origin == listed.run.id and other.run.complete:
            return other
    return listed


def final_fits(
    workspace: Workspace, study: Study, run: Run, options: ResourceOptions, refit: bool = False
) -> list[Fit]:
    """One for each member of an ensemble, in their order, or else the one of the run's recipe.

    If the run has a single split, they are the very fits that were scored. Otherwise they are
    trained on all subjects that the run scored. For a search those are the unlocked ones.
    With `refit`, and in an ensemble that is trained here, no subject is kept back to pick a
    checkpoint.
    """
    if run.train_subjects and study.kind != "adapt":
        raise InputError(
            f"{run.name} is a point on a learning curve. Promote a run that used all subjects."
        )
    storage = workspace.storage
    specs = _final_specs(storage, study, run, refit)
    if missing := [spec for spec in specs if not find_fit(storage, spec.key)]:
        _train(workspace, study, run, missing, options)
    return [load_fit(storage, spec.key) for spec in specs]


def stored_final_fits(storage: Storage, study: Study, run: Run) -> list[Fit] | None:
    """Those that the study or a promotion has trained already, if any."""
    for refit in (False, True):
        specs = _final_specs(storage, study, run, refit)
        fits = [fit for spec in specs if (fit := find_fit(storage, spec.key))]
        if len(fits) == len(specs):
            return fits
    return None


def _final_specs(storage: Storage, study: Study, run: Run, refit: bool) -> list[FitSpec]:
    specs = []
    for keys in [member.fits for member in run.members] or [run.fits]:
        spec = load_fit(storage, keys[0]).spec
        is_refit = refit or bool(run.members and not spec.final)
        if not spec.final:
            seed = study.definition.split_seed
            validation = study.definition.validation_subjects
            if study.kind == "reproduce":  # each experiment has its own number
                validation = len(spec.split.inner)
            split = make_split(run.subjects, (), seed, validation=validation)
            spec = spec.replaced(split=split, final=True, audit=False)
        if is_refit and spec.split.inner:
            advising = load_run(storage, study.name, run.origin).fits if run.origin else keys
            advisers = [load_fit(storage, key) for key in advising]
            spec = refit_spec(spec, advisers, study.snapshot.whole_cycles)
        if not find_fit(storage, spec.key):  # today's code trains it
            spec = spec.replaced(version=spec.recipe.results_version)
        specs.append(spec)
    return specs


def _train(
    workspace: Workspace, study: Study, run: Run, specs: list[FitSpec], options: ResourceOptions
) -> None:
    display = Display(options.progress)
    what = "final fit" if len(specs) == 1 else f"{len(specs)} final fits"
    subjects = specs[0].split.train + specs[0].split.inner
    display.say(f"Training the {what} of {run.name} on {plural(len(subjects), 'subject')}.")
    if any(spec.version > run.versions.get(spec.recipe.model, spec.version) for spec in specs):
        display.say("The corrected model is trained, though the run's scores are from before.")
    unrecorded = run.model_copy(
        update={"id": ".final", "state": "waiting", "finished": [], "ended": None}
    )
    plan = _Unrecorded(workspace.storage, study)
    plan.schedule(unrecorded, specs)
    with open_runner(workspace, options, study.name) as runner:
        runner.run(plan, display)
    if unrecorded.error:
        raise StudyFailed(f"The final fit of {run.name} failed: {unrecorded.error}")


def lineage_of(storage: Storage, run: Run, fits: Sequence[Fit]) -> tuple[Generation, ...]:
    """Oldest first. `fits` is the run's final fit, or one for each member of its ensemble."""
    recipes = [member.recipe for member in run.members] or [run.reusable_recipe or {}]
    ancestors: list[Generation] = []
    for recipe in recipes:
        if recipe.get("init"):
            ancestors += load_start(storage, recipe["init"]).lineage
    tuned_on = {mark for recipe in recipes for mark in recipe.get("tuned_on", ())}
    hidden = [naming_nobody(storage, ancestor) for ancestor in dict.fromkeys(ancestors)]
    return (*hidden, _generation(storage, run, fits, tuned_on))


def _generation(storage: Storage, run: Run, fits: Sequence[Fit], tuned_on: set[str]) -> Generation:
    dataset = load_dataset(storage, run.benchmark.dataset)
    subjects = tuned_on.intersection(dataset.subjects)
    for fit in fits:
        subjects.update(fit.spec.split.train, fit.spec.split.inner)
    chosen = load_run(storage, run.study, run.origin) if run.origin else run
    if chosen.benchmark.side == "validation":
        subjects.update(chosen.subjects)

    channels = dict.fromkeys(name for fit in fits for name in fit.spec.source.channels)
    generation = Generation(
        run=run.name,
        model=run.model,
        variant=run.variant,
        dataset=dataset.name,
        channels=tuple(channels),
        simulated=dataset.simulated,
        subjects=len(subjects),
        tuned=bool(tuned_on),
    )
    return generation.with_marks(storage, tuned_on | marks_of(dataset, subjects))


def lineage_in(storage: Storage, card: Card) -> Sequence[Generation]:
    """Where the card has none: from its stored fits, or else its whole dataset."""
    if card.lineage:
        return card.lineage
    study, _, run_name_in = card.run.partition("/")
    with suppress(InputError, FileNotFoundError):
        fits = [load_fit(storage, key) for key in card.fits]
        return lineage_of(storage, load_run(storage, study, run_name_in), fits)
    generation = Generation(
        run=card.run,
        model=card.model,
        dataset=card.dataset,
        channels=card.channels,
        simulated=card.simulated,
        subjects=card.trained_on,
    )
    for dataset in stored_datasets(storage):
        if dataset.fingerprint == card.fingerprint:
            return [generation.with_marks(storage, marks_of(dataset, dataset.subjects))]
    return [generation]
