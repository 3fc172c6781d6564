"""The final fits of a run, which are the weights that are promoted, and their lineage."""

from collections.abc import Sequence

from somnobench.data.dataset import load_dataset
from somnobench.data.marks import marks_of, without_names
from somnobench.errors import InputError, StudyFailed, unknown
from somnobench.evaluation.splits import make_split
from somnobench.execution.driver import working
from somnobench.execution.progress import Display
from somnobench.records.run import Entry, load_entries, load_entry
from somnobench.records.study import Study, load_study, study_names
from somnobench.results.compare import require_complete
from somnobench.storage import Storage
from somnobench.studies.options import StudyOptions
from somnobench.studies.plan import Plan
from somnobench.tracking.runs import Result, find_result, study_results
from somnobench.training.lineage import Generation
from somnobench.training.spec import FitSpec
from somnobench.training.stored import Fit, find_fit, load_fit, refit_spec
from somnobench.training.warm_start import load_start
from somnobench.workspace import Workspace
from somnobench_dashboards.wording import plural


class _Unrecorded(Plan):
    """Trains fits that are no entry of the study, and so leaves the study's records alone."""

    def add_fit(self, entry: Entry, fit: Fit) -> None:
        work = self.work[entry.id]
        work.fits[fit.key] = fit
        if not work.left:
            self.end(entry, "finished")

    def save(self, entry: Entry) -> None:
        pass


def chosen_run(workspace: Workspace, target: str, purpose: str) -> Result:
    """A study's winner or the run that is named; of a search, its run on test subjects if any."""
    names = study_names(workspace.storage)
    is_run_id = set(target) <= set("0123456789abcdef")
    if target in names:
        study = load_study(workspace.storage, target)
        if study.state != "finished":
            raise InputError(
                f"The study {target!r} has not finished, so it has no winner. "
                f"Resume it: {study.command}"
            )
        if study.winner is None:
            entries = load_entries(workspace.storage, target)
            runs = ", ".join(entry.name for entry in entries if entry.complete)
            raise InputError(
                f"The study {target!r} had no validation subjects, and test scores choose nothing, "
                f"so it has no winner. Name the run to promote: {runs}."
            )
        target = f"{target}/{study.winner}"
    elif "/" not in target and not is_run_id:
        raise unknown("study", target, names)
    result = find_result(workspace, target)
    require_complete(result.entry, purpose)
    for other in study_results(workspace, result.study.name):
        if other.entry.origin == result.entry.id and other.entry.complete:
            return other
    return result


def final_fits(
    workspace: Workspace, study: Study, entry: Entry, options: StudyOptions, refit: bool = False
) -> list[Fit]:
    """One for each member of an ensemble, in their order, or else the one of the run's recipe.

    If the run has a single split, they are the very fits that were scored. Otherwise they are
    trained on all subjects that the run scored. For a search those are the unlocked ones.
    With `refit`, and in an ensemble that is trained here, no subject is kept back to pick a
    checkpoint.
    """
    if entry.train_subjects and study.kind != "adapt":
        raise InputError(
            f"{entry.name} is a point on a learning curve. Promote a run that used all subjects."
        )
    storage = workspace.storage
    specs = _final_specs(storage, study, entry, refit)
    if missing := [spec for spec in specs if not find_fit(storage, spec.key)]:
        _train(workspace, study, entry, missing, options)
    return [load_fit(storage, spec.key) for spec in specs]


def stored_final_fits(storage: Storage, study: Study, entry: Entry) -> list[Fit] | None:
    """Those that the study or a promotion has trained already, if any."""
    for refit in (False, True):
        specs = _final_specs(storage, study, entry, refit)
        fits = [fit for spec in specs if (fit := find_fit(storage, spec.key))]
        if len(fits) == len(specs):
            return fits
    return None


def _final_specs(storage: Storage, study: Study, entry: Entry, refit: bool) -> list[FitSpec]:
    specs = []
    for keys in [member.fits for member in entry.members] or [entry.fits]:
        spec = load_fit(storage, keys[0]).spec
        is_refit = refit or bool(entry.members and not spec.final)
        if not spec.final:
            seed = study.definition.split_seed
            validation = study.definition.validation_subjects
            if study.kind == "reproduce":  # each experiment has its own number
                validation = len(spec.split.inner)
            split = make_split(entry.subjects, (), seed, validation=validation)
            spec = spec.replaced(split=split, final=True, audit=False)
        if is_refit and spec.split.inner:
            advisers = load_entry(storage, study.name, entry.origin).fits if entry.origin else keys
            spec = refit_spec(spec, [load_fit(storage, adviser) for adviser in advisers])
        if not find_fit(storage, spec.key):  # today's code trains it
            spec = spec.replaced(version=spec.recipe.results_version)
        specs.append(spec)
    return specs


def _train(
    workspace: Workspace, study: Study, entry: Entry, specs: list[FitSpec], options: StudyOptions
) -> None:
    display = Display(options["progress"])
    what = "final fit" if len(specs) == 1 else f"{len(specs)} final fits"
    subjects = specs[0].split.train + specs[0].split.inner
    display.say(f"Training the {what} of {entry.name} on {plural(len(subjects), 'subject')}.")
    if any(spec.version > entry.versions.get(spec.recipe.model, spec.version) for spec in specs):
        display.say("The corrected model is trained, though the run's scores are from before.")
    unrecorded = entry.model_copy(
        update={"id": ".final", "state": "waiting", "finished": [], "ended": None}
    )
    plan = _Unrecorded(workspace.storage, study)
    plan.schedule(unrecorded, specs)
    with working(workspace, options, study.name) as workers:
        workers.run(plan, display)
    if unrecorded.error:
        raise StudyFailed(f"The final fit of {entry.name} failed: {unrecorded.error}")


def lineage_of(storage: Storage, entry: Entry, fits: Sequence[Fit]) -> tuple[Generation, ...]:
    """Oldest first. `fits` is the run's final fit, or one for each member of its ensemble."""
    recipes = [member.recipe for member in entry.members] or [entry.reusable_recipe or {}]
    ancestors: list[Generation] = []
    for recipe in recipes:
        if recipe.get("init"):
            ancestors += load_start(storage, recipe["init"]).lineage
    tuned_on = {mark for recipe in recipes for mark in recipe.get("tuned_on", ())}
    hidden = [naming_nobody(storage, ancestor) for ancestor in dict.fromkeys(ancestors)]
    return (*hidden, _generation(storage, entry, fits, tuned_on))


def naming_nobody(storage: Storage, generation: Generation) -> Generation:
    """One that an earlier release recorded has digests from which ids can be guessed."""
    return generation.with_marks(storage, without_names(storage, generation.marks))


def _generation(
    storage: Storage, entry: Entry, fits: Sequence[Fit], tuned_on: set[str]
) -> Generation:
    dataset = load_dataset(storage, entry.benchmark.dataset)
    subjects = tuned_on.intersection(dataset.subjects)
    for fit in fits:
        subjects.update(fit.spec.split.train, fit.spec.split.inner)
    chosen = load_entry(storage, entry.study, entry.origin) if entry.origin else entry
    if chosen.benchmark.side == "validation":
        subjects.update(chosen.subjects)

    channels = dict.fromkeys(name for fit in fits for name in fit.spec.source.channels)
    generation = Generation(
        run=entry.name,
        model=entry.model,
        variant=entry.variant,
        dataset=dataset.name,
        channels=tuple(channels),
        simulated=dataset.simulated,
        subjects=len(subjects),
        tuned=bool(tuned_on),
    )
    return generation.with_marks(storage, tuned_on | marks_of(dataset, subjects))
