"""`search`: recipes are sampled from a space, raced in cross-validation, and combined."""

import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, Unpack

from pydantic import Field, PositiveFloat, PositiveInt
from typing_extensions import TypedDict

from somnobench.data.dataset import Dataset, load_dataset
from somnobench.errors import InputError
from somnobench.execution.driver import run_study
from somnobench.records.run import Entry, load_entries
from somnobench.records.study import Kit, Study
from somnobench.registry.sources import pin_sources
from somnobench.results.compare import winner_verdicts
from somnobench.search.candidates import Candidates, SearchRequest, best_recipes, find_openers
from somnobench.search.plan import SearchPlan
from somnobench.search.racing import best_of
from somnobench.search.space import Params, read_space
from somnobench.search.trials import Sampler
from somnobench.studies.dry_run import Runs, preview
from somnobench.studies.options import DEFAULTS, StudyOptions, checked
from somnobench.studies.protocols import search_folds
from somnobench.studies.recipes import adapt, architecture_recipe, entry_recipe, write_recipe
from somnobench.studies.request import as_begun
from somnobench.studies.result import StudyResult, results_of
from somnobench.studies.snapshot import todays_kit
from somnobench.studies.warm_start import check_freeze
from somnobench.workspace import Workspace, WorkspaceLike, open_workspace
from somnobench_models.recipe import Recipe

DEFAULT_TRIALS = 20
_MOST_DRAWN = 200  # recipes, to see which views a dry run must count
FLOOR_MODEL = "features-gbt"
SamplerName = Literal["guided", "tpe", "random", "nsga2"]
PrunerName = Literal["racing", "halving", "median", "none"]
Cost = Literal["parameters", "operations", "latency"]


class _Strategy(TypedDict):
    trials: PositiveInt | None
    minutes: PositiveFloat | None
    sampler: SamplerName | None
    pruner: PrunerName | None
    minimize: Sequence[Cost]
    max_params: PositiveInt | None
    inner_folds: Annotated[int, Field(ge=2)] | None
    sampler_seed: int | None
    ensemble: Annotated[int, Field(ge=1, le=100)] | None
    start_from: str | None


def search(
    space: str | Path,
    *,
    data: str,
    trials: int | None = None,
    minutes: float | None = None,
    sampler: SamplerName | None = None,
    pruner: PrunerName | None = None,
    minimize: Sequence[Cost] = (),
    max_params: int | None = None,
    inner_folds: int | None = None,
    sampler_seed: int | None = None,
    ensemble: int | None = None,
    start_from: str | None = None,
    workspace: WorkspaceLike = None,
    **options: Unpack[StudyOptions],
) -> StudyResult:
    """Searches `space`, a shipped name or a YAML file.

    The same call resumes the search, and a larger budget extends it.
    """
    given = _Strategy(
        trials=trials,
        minutes=minutes,
        sampler=sampler,
        pruner=pruner,
        minimize=minimize,
        max_params=max_params,
        inner_folds=inner_folds,
        sampler_seed=sampler_seed,
        ensemble=ensemble,
        start_from=start_from,
    )
    strategy: _Strategy = checked(_Strategy, given)
    options = checked(StudyOptions, DEFAULTS | options)
    options["protocol"] = options["protocol"] or "holdout"
    _check_together(strategy, options)
    home = open_workspace(workspace)
    dataset = load_dataset(home.storage, data)

    def build(stored: Study | None) -> SearchRequest:
        return _request(home, str(space), dataset, strategy, options, stored)

    request = as_begun(home.storage, "search", dataset, options, build)
    if options["dry_run"]:
        return StudyResult(request.name, preview=_preview(request))
    study = run_study(home, request, lambda study: SearchPlan(home.storage, study, request))
    return search_result(home, study)


def _check_together(strategy: _Strategy, options: StudyOptions) -> None:
    is_nested = options["protocol"] == "nested"
    if strategy["minimize"] and strategy["pruner"] not in (None, "none"):
        raise InputError("A search with several objectives cannot prune. Leave out --pruner.")
    if strategy["minimize"] and strategy["sampler"] == "guided":
        raise InputError("The guided sampler has one objective. Use tpe or nsga2 with --minimize.")
    if is_nested and strategy["minutes"]:
        raise InputError(
            "A nested search gives each outer fold the same budget. Give --trials, not --minutes."
        )
    if strategy["inner_folds"] and not is_nested:
        raise InputError("--inner-folds belongs to --protocol nested. Use --folds.")


def _request(
    home: Workspace,
    reference: str,
    dataset: Dataset,
    strategy: _Strategy,
    options: StudyOptions,
    stored: Study | None,
) -> SearchRequest:
    storage = home.storage
    kit = stored.kit if stored else todays_kit()
    if strategy["start_from"] and not stored:
        kit.starts = best_recipes(storage, strategy["start_from"])
    same_space = stored and shlex.split(stored.command)[1:3] == ["search", reference]
    space = read_space(reference, stored.definition.space if stored and same_space else None)
    searches, test = search_folds(dataset, {**options, "inner_folds": strategy["inner_folds"]})
    sources = space.values_of("init", options["settings"])
    check_freeze(space.values_of("freeze", options["settings"]), sources)
    notes = pin_sources(home, kit, sources)
    candidates = Candidates(space, dataset, storage, options, kit)
    openers = find_openers(candidates, kit.starts, strategy["max_params"])
    floor = _floor(candidates, kit)

    minimize = list(dict.fromkeys(strategy["minimize"]))
    particulars: dict[str, Any] = {
        "space": space.defining,
        "source": {model: base.code for model, base in candidates.bases.items() if base.code},
        "sampler": strategy["sampler"] or ("tpe" if minimize else kit.sampler),
        "pruner": "none" if minimize else strategy["pruner"] or kit.pruner,
        "minimize": minimize,
        "max_params": strategy["max_params"],
        "inner_folds": strategy["inner_folds"],
        "sampler_seed": strategy["sampler_seed"] or 0,
    }
    if strategy["start_from"]:
        particulars["start_from"] = strategy["start_from"]
    wants_small = minimize or strategy["max_params"]
    return SearchRequest(
        kind="search",
        words=[reference],
        stem=space.path.stem,
        dataset=dataset,
        options=options,
        kit=kit,
        own=dict(strategy),
        particulars=particulars,
        trials=strategy["trials"] or (None if strategy["minutes"] else DEFAULT_TRIALS),
        minutes=strategy["minutes"],
        ensemble=strategy["ensemble"] or (1 if wants_small else kit.ensemble),
        notes=notes + candidates.left_out + list(candidates.on_sources),
        candidates=candidates,
        openers=openers,
        floor=floor,
        searches=searches,
        test=test,
    )


def _floor(candidates: Candidates, kit: Kit) -> Recipe | None:
    """What a user gets without searching. Of the study's options it takes only the channels."""
    if not kit.floor:
        return None
    options = candidates.options
    channels = options["channels"] or options["settings"].get("channels")
    channels = channels or candidates.space.settings.get("channels")
    fixed = {**candidates.space.settings, **options["settings"]}
    kinds = {key: value for key, value in fixed.items() if key == "view.any_channel"}
    untuned: dict[str, Any] = {"settings": kinds, "passes": None, "channels": channels}
    recipe = architecture_recipe(candidates.storage, FLOOR_MODEL, kit=kit)
    try:
        recipe = adapt(recipe, candidates.dataset, untuned, kit)
        candidates.parameters(recipe)
    except InputError as error:
        candidates.left_out.append(f"Left out the floor: {error}")
        return None
    return recipe


def _preview(request: SearchRequest) -> str:
    candidates = request.candidates
    definition = request.definition
    draws = Sampler("", candidates.space, definition.model_copy(update={"sampler": "random"}), 1)
    recipes = []
    for number in range(3):
        sample = draws.ask(
            number,
            lambda params: candidates.check(candidates.recipe(params), definition.max_params),
        )
        recipes.append(candidates.recipe(sample.params))

    if request.trials is None:
        request.notes.append(
            f"The budget is {request.minutes:g} min; "
            f"the figures below are for {DEFAULT_TRIALS} trials."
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
    drawn = [opener.recipe for opener in request.openers[:trials]]
    for number in range(len(drawn), min(trials, _MOST_DRAWN)):
        sample = draws.ask(len(recipes) + number, parse)
        drawn.append(candidates.recipe(sample.params))
    return preview(request, folds, recipes, fits, _runs(request, recipes, trials), drawn)


def _runs(request: SearchRequest, typical: Sequence[Recipe], trials: int) -> list[Runs]:
    """All that a search stores if no trial is pruned and an ensemble wins."""
    seeds = request.definition.seeds
    blends = int(request.ensemble > 1)
    floors = [request.floor] if request.floor else []
    runs = []
    for folds in request.searches.values():
        runs += [
            Runs(recipe, folds, seeds * (trials + blends) / len(typical)) for recipe in typical
        ]
        runs += [Runs(floor, folds, seeds) for floor in floors]
    if test := request.test:
        seeds = seeds if len(test.splits) > 1 else 1
        tested = seeds * (1 + request.candidates.space.published) / len(typical)
        members = seeds * blends * min(request.ensemble, trials) / len(typical)
        runs += [Runs(recipe, test, tested) for recipe in typical]
        runs += [Runs(recipe, test, members, in_mlflow=False) for recipe in typical]
        runs += [Runs(floor, test, seeds) for floor in floors]
    return runs


def search_result(workspace: Workspace, study: Study) -> StudyResult:
    entries = load_entries(workspace.storage, study.name)
    summary = winner_verdicts(study, entries)
    for entry in entries:
        if entry.role == "floor" and entry.error:
            summary.append(
                f"Warning: there is no floor to compare with. {entry.id} failed with: "
                f"{entry.error}. The same command tries it again."
            )
    recipe_file = None
    if study.definition.protocol != "nested":
        candidates = {entry.trial.number: entry for entry in entries if entry.trial}
        best = best_of(candidates, study.definition.max_params)
        assert best
        recipe_file = workspace.root / "recipes" / f"{study.name}.yaml"
        write_recipe(entry_recipe(workspace.storage, best), recipe_file)
        summary += _on_validation(study, best, {entry.id: entry for entry in entries})
    return StudyResult(
        name=study.name,
        leaderboard=results_of(workspace, study.name),
        recipe_file=recipe_file,
        summary=tuple(summary),
    )


def _on_validation(study: Study, best: Entry, entries: dict[str, Entry]) -> list[str]:
    """The scores that chose the winner, and a warning if it is below the floor."""
    if study.floor is None or study.winner is None:
        return []
    metric = study.definition.metric
    winner = entries[study.winner]
    floor = entries[study.floor].validation[metric]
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
