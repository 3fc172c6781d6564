"""`search`: recipes are sampled from a space, raced in cross-validation, and combined."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from somnobench.data.dataset import Dataset, load_dataset
from somnobench.errors import InputError
from somnobench.execution.detach import detach
from somnobench.execution.driver import run_study
from somnobench.options import (
    RecipeChoices,
    SearchOptions,
    with_keywords,
)
from somnobench.records.run import Run, best_trial, load_runs
from somnobench.records.study import Snapshot, Study, study_names
from somnobench.registry.sources import pin_sources
from somnobench.results.compare import winner_verdicts
from somnobench.search.candidates import (
    Candidates,
    SearchRequest,
    best_recipes,
    find_initial_trials,
    most_initial_trials,
)
from somnobench.search.own_objects import KINDS, OURS, make, name_of
from somnobench.search.plan import DEFAULT_TRIALS, SearchPlan
from somnobench.search.space import Params, Space, as_text, read_space
from somnobench.search.trials import Trials
from somnobench.studies.dry_run import PlannedRuns, preview
from somnobench.studies.protocols import search_folds
from somnobench.studies.recipes import (
    YAML_SUFFIXES,
    architecture_recipe,
    as_run,
    find_recipe,
    is_recipe,
    recipe_for_dataset,
    run_recipe,
    write_recipe,
)
from somnobench.studies.request import find_request
from somnobench.studies.result import StudyResult, results_of
from somnobench.studies.show import outline
from somnobench.studies.warm_start import check_freeze
from somnobench.training.stored import load_fit
from somnobench.workspace import Workspace, WorkspaceLike, open_workspace
from somnobench_dashboards.wording import count
from somnobench_models.recipe import Recipe

_MOST_DRAWN = 200  # recipes, to see which views a dry run must count
FLOOR_MODEL = "features-gbt"


@with_keywords(SearchOptions)
def search(
    space: str | Path | Mapping[str, Any],
    *,
    data: str,
    workspace: WorkspaceLike = None,
    **given: Any,
) -> StudyResult:
    """Searches `space`: a shipped name, a YAML file, or a dict of what that would hold.

    `sampler` and `pruner` may be Optuna's objects. The same call resumes the search, and a larger
    budget extends it.
    """
    objects = {kind: given[kind] for kind in KINDS if not isinstance(given.get(kind), str | None)}
    options = SearchOptions.of(given | {kind: name_of(kind, objects[kind]) for kind in objects})
    if objects and options.detach:
        raise InputError(f"A detached search cannot take an object as its {min(objects)}. Name it.")
    home = open_workspace(workspace)
    for kind in KINDS:
        name = getattr(options, kind)
        if name not in (None, *OURS[kind]) and kind not in objects:
            objects[kind] = make(home.storage, kind, name, options.sampler_seed)
    reference = as_text(space) if isinstance(space, Mapping) else str(space)
    dataset = load_dataset(home.storage, data)
    build = partial(_request, home, reference, dataset, options)
    request = find_request(home.storage, "search", dataset, options, build)
    request.sampler, request.pruner = objects.get("sampler"), objects.get("pruner")
    if options.dry_run:
        return StudyResult(request.name, preview=_preview(request))
    if request.options.detach:
        return StudyResult(request.name, preview=detach(home, request))
    study = run_study(home, request, lambda study: SearchPlan(home.storage, study, request))
    return search_result(home, study)


def _request(
    home: Workspace, reference: str, dataset: Dataset, options: SearchOptions, stored: Study | None
) -> SearchRequest:
    storage = home.storage
    snapshot = stored.snapshot if stored else Snapshot()
    if options.start_from and not stored:
        snapshot.starts = _starts(home, options.start_from, snapshot)
    kept = stored.definition.space if stored and stored.arguments == [reference] else None
    space = read_space(reference, kept)
    if not stored:
        snapshot.centres = _centres(home, space, snapshot)
    searches, test = search_folds(dataset, options)
    sources = space.values_of("init", options.settings)
    notes = pin_sources(home, snapshot, sources)
    candidates = Candidates(space, dataset, storage, options, snapshot)
    check_freeze(space.values_of("freeze", options.settings), candidates.has_weights)
    initial_trials = find_initial_trials(candidates, snapshot.starts, options.max_params)
    floor = _floor(candidates, snapshot)

    found = {
        "space": space.defining,
        "source": {model: base.code for model, base in candidates.bases.items() if base.code}
        | candidates.own_parts,
        "sampler": options.sampler or ("tpe" if options.minimize else snapshot.sampler),
        "pruner": options.pruner
        or (stored.definition if options.minimize and stored else snapshot).pruner,
    }
    trials = options.trials or (None if options.minutes or options.gpu_hours else DEFAULT_TRIALS)
    wants_small = options.minimize or options.max_params
    return SearchRequest(
        kind="search",
        arguments=[reference],
        stem=space.path.stem,
        dataset=dataset,
        options=options,
        snapshot=snapshot,
        found=found,
        trials=trials,
        minutes=options.minutes,
        ensemble=options.ensemble or (1 if wants_small else snapshot.ensemble),
        notes=notes
        + candidates.left_out
        + list(candidates.on_sources)
        + _on_budget(trials, len(initial_trials)),
        candidates=candidates,
        initial_trials=initial_trials,
        floor=floor,
        searches=searches,
        test=test,
    )


def _starts(home: Workspace, reference: str, snapshot: Snapshot) -> list[dict[str, Any]]:
    if is_recipe(reference) and reference not in study_names(home.storage):
        return [find_recipe(home, reference, snapshot).model_dump(mode="json")]
    return best_recipes(home.storage, reference)


def _centres(home: Workspace, space: Space, snapshot: Snapshot) -> dict[str, dict[str, Any]]:
    """The recipe that the space names as its model, if it is a file, a run or a study."""
    model = space.content.get("model") or ""
    is_file = model.lower().endswith(YAML_SUFFIXES)
    reference = str(space.path.parent / model) if is_file else as_run(home.storage, model)
    if not is_recipe(reference):
        return {}
    if space.published:
        raise InputError(
            f"{space.path}: {model} is no published recipe. Leave out 'published': "
            "it is tried first without that."
        )
    return {model: find_recipe(home, reference, snapshot).model_dump(mode="json")}


def _on_budget(trials: int | None, initial: int) -> list[str]:
    taken = min(initial, most_initial_trials(trials))
    if trials == taken:
        return ["With one trial nothing is sampled: only the first known recipe is trained."]
    if trials and taken < initial:
        return [
            f"{trials} trials leave room for {taken} of the {initial} known recipes. "
            "The other trials are sampled."
        ]
    return []


def _floor(candidates: Candidates, snapshot: Snapshot) -> Recipe | None:
    """What a user gets without searching. Of the study's options it takes only the channels."""
    if not snapshot.floor:
        return None
    options = candidates.options
    channels = options.channels or options.settings.get("channels")
    channels = channels or candidates.space.settings.get("channels")
    fixed = {**candidates.space.settings, **options.settings}
    kinds = {key: value for key, value in fixed.items() if key == "view.any_channel"}
    untuned = RecipeChoices().changed(settings=kinds, channels=channels)
    recipe = architecture_recipe(candidates.storage, FLOOR_MODEL, snapshot=snapshot)
    try:
        recipe = recipe_for_dataset(recipe, candidates.dataset, untuned, snapshot)
        candidates.parameters(recipe)
    except InputError as error:
        candidates.left_out.append(f"Left out the floor: {error}")
        return None
    return recipe


def _preview(request: SearchRequest) -> str:
    candidates = request.candidates
    definition = request.definition
    draws = Trials(
        partial(load_fit, candidates.storage),
        "",
        candidates.space,
        definition.changed(sampler="random", pruner="none"),
        budget=1,
    )
    recipes = []
    for number in range(3):
        sample = draws.ask(
            number,
            lambda params: candidates.check(candidates.recipe(params), definition.max_params),
        )
        recipes.append(candidates.recipe(sample.params))

    if request.trials is None:
        minutes, hours = request.minutes, request.options.gpu_hours
        budget = f"{minutes:g} min" if minutes else f"{hours:g} GPU-hours"
        request.notes.append(
            f"The budget is {budget}; the figures below are for {DEFAULT_TRIALS} trials."
        )
    folds = list(request.searches.values())
    per_candidate = sum(len(each.splits) for each in folds) * definition.seeds
    fits = (request.trials or DEFAULT_TRIALS) * per_candidate
    if request.test:
        folds.append(request.test)
        fits += len(request.test.splits) * (1 + candidates.space.published)
    if request.floor:
        request.notes.append("The fits of the floor come on top of those counted below.")
    if request.test and request.ensemble > 1:
        request.notes.append(f"An ensemble is tested with up to {request.ensemble} fits, not one.")

    def parse(params: Params) -> None:
        candidates.recipe(params)  # quicker than `check`, which builds the network

    trials = request.trials or DEFAULT_TRIALS
    drawn = [initial_trial.recipe for initial_trial in request.initial_trials[:trials]]
    for number in range(len(drawn), min(trials, _MOST_DRAWN)):
        sample = draws.ask(len(recipes) + number, parse)
        drawn.append(candidates.recipe(sample.params))
    return preview(request, folds, recipes, fits, _runs(request, recipes, trials), drawn)


def _runs(request: SearchRequest, typical: Sequence[Recipe], trials: int) -> list[PlannedRuns]:
    """All that a search stores if no trial is pruned and an ensemble wins."""
    seeds = request.definition.seeds
    blends = int(request.ensemble > 1)
    floors = [request.floor] if request.floor else []
    runs = []
    for folds in request.searches.values():
        runs += [
            PlannedRuns(recipe, folds, seeds * (trials + blends) / len(typical))
            for recipe in typical
        ]
        runs += [PlannedRuns(floor, folds, seeds) for floor in floors]
    if test := request.test:
        seeds = seeds if len(test.splits) > 1 else 1
        tested = seeds * (1 + request.candidates.space.published) / len(typical)
        members = seeds * blends * min(request.ensemble, trials) / len(typical)
        runs += [PlannedRuns(recipe, test, tested) for recipe in typical]
        runs += [PlannedRuns(recipe, test, members, in_mlflow=False) for recipe in typical]
        runs += [PlannedRuns(floor, test, seeds) for floor in floors]
    return runs


def search_result(workspace: Workspace, study: Study) -> StudyResult:
    runs = load_runs(workspace.storage, study.name)
    summary = winner_verdicts(study, runs)
    for run in runs:
        if run.role == "floor" and run.error:
            summary.append(
                f"Warning: there is no floor to compare with. {run.id} failed with: "
                f"{run.error}. The same command tries it again."
            )
    recipe_file = None
    if study.definition.protocol != "nested":
        best = best_trial(runs, study.definition.max_params)
        assert best
        recipe_file = workspace.root / "recipes" / f"{study.name}.yaml"
        recipe = run_recipe(workspace.storage, best)
        write_recipe(recipe, best.name, recipe_file)
        parameters = count(best.cost["parameters"])
        summary.append(
            f"The best single trial is {best.id}, with {parameters} parameters: {outline(recipe)}."
        )
        summary += _on_validation(study, best, {run.id: run for run in runs})
    return StudyResult(
        name=study.name,
        leaderboard=results_of(workspace, study.name),
        recipe_file=recipe_file,
        summary=tuple(summary),
    )


def _on_validation(study: Study, best: Run, runs: dict[str, Run]) -> list[str]:
    """The scores that chose the winner, and a warning if it is below the floor."""
    if study.floor is None or study.winner is None:
        return []
    metric = study.definition.metric
    winner = runs[study.winner]
    floor = runs[study.floor].validation[metric]
    scores = [f"the floor {floor:.3f}", f"the best trial {best.validation[metric]:.3f}"]
    if winner.members:
        scores.append(f"the {winner.variant} {winner.validation[metric]:.3f}")
    said = [f"Validation {metric}: {', '.join(scores)}."]
    if winner.validation[metric] < floor:
        said.append(
            "Warning: the winner is below the floor, which is features-gbt without any search. "
            f"To take the floor instead: somnobench promote {study.name}/floor --name stager"
        )
    return said
