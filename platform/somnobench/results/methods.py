"""A study's methods as a paragraph for a paper, and what that should cite from references.bib."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from importlib.resources import files

from somnobench.data.dataset import Dataset, dataset_names, load_dataset
from somnobench.errors import skip_unreadable
from somnobench.evaluation.metrics import MIN_SUBJECTS
from somnobench.records.run import Run, load_runs
from somnobench.records.study import Study
from somnobench.results.agreement import sign_of_trimming
from somnobench.results.answer import leading_run, only_stages
from somnobench.storage import Storage
from somnobench_dashboards.caveats import by_group, too_few
from somnobench_dashboards.wording import LABELS, STAGES, listing, model_name, plural, run_name

OUR_MODELS = ("features-gbt", "features-net", "nas")
PAPERS = {
    "ctcnet": "zhang2024ctcnet",
    "ccrrsleepnet": "neng2021ccrrsleepnet",
    "stgcn": "li2022stgcn",
    "3dsleepnet": "ji2023sleepnet3d",
    "bits-sleepnet": "cong2025bitssleepnet",
    "tinysleepnet": "supratak2020tinysleepnet",
    "deepsleepnet": "supratak2017deepsleepnet",
    "attnsleep": "eldele2021attnsleep",
    "seqsleepnet": "phan2019seqsleepnet",
    "utime": "perslev2019utime",
    "chambon": "chambon2018deep",
    "graphsleepnet": "jia2020graphsleepnet",
    "sleepyco": "lee2024sleepyco",
    "sleeptransformer": "phan2022sleeptransformer",
    "l-seqsleepnet": "phan2023lseqsleepnet",
    "usleep": "perslev2021usleep",
}
_PHYSIONET = "goldberger2000physionet"
# By the names of recordings, so that a part of a cohort, its tables or a pool credit it too.
_RECORDING_NAMES = {
    r"(SC4|ST7)\d{3}": ("kemp2000sleepedf", _PHYSIONET),
    r"shhs[12]-2\d{5}": ("quan1997shhs", "zhang2018nsrr"),
    r"ucddb\d{3}": ("ucddb", _PHYSIONET),
}
# By the layout of the files, where names such as SN001 could be anyone's.
_LAYOUTS = {
    "nsrr": ("zhang2018nsrr",),
    "isruc": ("khalighi2016isruc",),
    "hmc": ("alvarezestevez2021hmc", _PHYSIONET),
}
_SAMPLER_PAPERS = {"guided": "hvarfner2022pibo", "tpe": "bergstra2011tpe", "nsga2": "deb2002nsga2"}
_AGREEMENT = "bland1986agreement"  # every report has limits of agreement


_SAMPLERS = {
    "guided": (
        "a sampler that begins near known settings and, once five trials have ended, follows a "
        "Gaussian process"
    ),
    "tpe": "a tree-structured Parzen estimator, which begins at random",
    "random": "random sampling",
    "nsga2": "NSGA-II",
}
_SOURCES = {
    "published": "the model's own recipe",
    "start": "given recipes",
    "portfolio": "the space's portfolio of fixed recipes",
}
_PRUNERS = {
    "racing": "successive halving within the first fit, or a paired race against the leader",
    "halving": "successive halving",
    "median": "the median rule",
}
_STATISTICS = (
    "Intervals of scores (95%) are by the jackknife over subjects with Student's t. Tests are "
    "paired, and add the variance between seeds and between folds where training was repeated "
    "with other seeds; their p-values are corrected for the number of comparisons."
)


def known_references() -> dict[str, str]:
    """The text of each, by its key."""
    text = files(__package__).joinpath("references.bib").read_text("utf-8")
    found = re.finditer(r"^@\w+\{(?P<key>\w+),$.*?^\}$", text, re.MULTILINE | re.DOTALL)
    return {match["key"]: match[0] for match in found}


def _of_models(runs: Sequence[Run]) -> Iterator[str]:
    for run in runs:
        recipes = [run.recipe] if run.recipe else [each.recipe for each in run.members]
        for recipe in recipes:
            model = recipe["model"]
            if model in PAPERS:
                yield PAPERS[model]
            if "contrastive" in recipe["phases"]:
                yield PAPERS["sleepyco"]
            yield "ke2017lightgbm" if model == "features-gbt" else "paszke2019pytorch"


def _of_dataset(dataset: Dataset) -> Iterator[str]:
    own_names = [recording.name.rpartition(":")[2] for recording in dataset.recordings]
    for pattern, keys in _RECORDING_NAMES.items():
        if any(re.match(pattern, name, re.IGNORECASE) for name in own_names):
            yield from keys
    yield from _LAYOUTS.get(dataset.notes.get("layout", ""), ())


def _datasets(storage: Storage, study: Study) -> list[Dataset]:
    """Its own, that of --test-data, and the cohorts of either, as far as they are still stored."""
    own = load_dataset(storage, study.dataset)
    if not study.definition.test_data and "cohorts" not in own.notes:
        return [own]
    stored = []
    for name in dataset_names(storage):
        with skip_unreadable("dataset", name):
            stored.append(load_dataset(storage, name))
    tested = [each for each in stored if each.fingerprint == study.definition.test_data]
    used = [own, *tested]
    pooled = {
        cohort["fingerprint"] for each in used for cohort in each.notes.get("cohorts", {}).values()
    }
    return [*used, *(each for each in stored if each.fingerprint in pooled)]


def _of_study(storage: Storage, study: Study) -> Iterator[str]:
    runs = load_runs(storage, study.name)
    yield from _of_models(runs)
    for dataset in _datasets(storage, study):
        yield from _of_dataset(dataset)
    if study.kind == "search":
        yield "akiba2019optuna"
        has_sampled = any(run.trial and run.trial.source in (None, "sampler") for run in runs)
        if has_sampled and study.definition.sampler in _SAMPLER_PAPERS:
            yield _SAMPLER_PAPERS[study.definition.sampler]
        if any(run.members for run in runs):
            yield "caruana2004ensemble"
    yield "liaw2018tune"


def _somnobench(studies: Sequence[Study]) -> str:
    versions = sorted({study.versions["somnobench"] for study in studies})
    return (
        "@misc{somnobench,\n"
        "  author = {{The Somnobench project}},\n"
        "  title = {{Somnobench}: Hyperparameter and architecture search for sleep staging},\n"
        f"  note = {{Version {' and '.join(versions)}}},\n"
        "}"
    )


def references(storage: Storage, studies: Sequence[Study]) -> str:
    """Somnobench first, then the models, datasets, methods and libraries, each once."""
    used = {_AGREEMENT, *(key for study in studies for key in _of_study(storage, study))}
    cited = [text for key, text in known_references().items() if key in used]
    return "\n\n".join([_somnobench(studies), *cited]) + "\n"


def _each_once(names: Iterable[str]) -> str:
    distinct = list(dict.fromkeys(names))
    return listing(distinct, len(distinct))


def _data(dataset: Dataset, runs: Sequence[Run]) -> list[str]:
    used = {channel for run in runs if run.recipe for channel in run.recipe["channels"]}
    channels = [channel for channel in dataset.channels if channel in used or not used]
    if dataset.features:
        inputs = f"tables of {plural(len(dataset.features_of(channels)), 'feature')}"
    else:
        inputs = f"{_each_once(channels)} at {dataset.sfreq:g} Hz"
    name = dataset.public or dataset.name
    if dataset.simulated:
        name = f"the SIMULATED dataset {name}"
    recordings = plural(len(dataset.recordings), "recording")
    subjects = plural(len(dataset.subjects), "subject")
    epochs = sum(recording.scored for recording in dataset.recordings)
    cohorts = dataset.notes.get("cohorts", {})
    if cohorts:
        name += f", a pool of {_each_once(cohorts)}"
    stages = [stage for code, stage in enumerate(STAGES) if _occurs(dataset, code)]
    return [
        f"We used {name} ({recordings} of {subjects}; {inputs}; fingerprint "
        f"{dataset.fingerprint[:12]}), with {epochs:,} epochs of 30 s scored as "
        f"{listing(stages).replace(' and ', ' or ')}.",
        _trimming(dataset),
    ]


def _occurs(dataset: Dataset, code: int) -> bool:
    return any(str(code) in recording.stages for recording in dataset.recordings)


def _trimming(dataset: Dataset) -> str:
    if (margin := dataset.notes.get("trim_wake")) is not None:
        return f"Wake was trimmed to {margin:g} minutes around sleep."
    if any(each["trim_wake"] is not None for each in dataset.notes.get("cohorts", {}).values()):
        return "Wake was trimmed differently in each cohort."
    if sign := sign_of_trimming(dataset.recordings):
        return f"We trimmed no wake, but the recordings seem to have come trimmed: {sign}."
    return "We took the recordings as they came, and trimmed no wake."


def _sampling(study: Study, trials: Sequence[Run]) -> list[str]:
    definition = study.definition
    goal = f"maximise validation {LABELS[definition.metric]}"
    if definition.minimize:
        goal += f" and minimise {listing(definition.minimize)}"
    if definition.max_params:
        goal += f", with at most {definition.max_params:,} parameters"
    sources: Counter[str | None] = Counter(run.trial.source for run in trials if run.trial)
    sampler = _SAMPLERS.get(str(definition.sampler), definition.sampler)
    origins = [f"{sources[key]:,} from {text}" for key, text in _SOURCES.items() if sources[key]]
    if sources["sampler"]:
        origins.append(f"{sources['sampler']:,} drawn by {sampler}")
    tried = f"We tried {plural(len(trials), 'candidate')} to {goal}"

    states = Counter(run.state for run in trials)
    late = sum(
        run.state == "pruned" and bool(run.trial and run.trial.out_of_time) for run in trials
    )
    pruner = _PRUNERS.get(str(definition.pruner), definition.pruner)
    fates = {
        "finished": states["finished"],
        "failed": states["failed"],
        "ran out of time": late,
        "had not ended": states["running"] + states["waiting"],
        f"stopped early by {pruner}": states["pruned"] - late,
    }
    counted = listing([f"{count:,} {fate}" for fate, count in fates.items() if count])
    is_recorded = origins and not sources[None]
    return [
        f"{tried}: {listing(origins)}." if is_recorded else f"{tried}.",
        f"Of those, {counted}.",
    ]


def _search(study: Study, runs: Sequence[Run]) -> list[str]:
    trials = [run for run in runs if run.trial]
    if not trials:
        return []
    roles = {run.role for run in runs if run.complete}
    said = _sampling(study, trials)
    if "floor" in roles:
        said.append("Boosted trees (features-gbt) at their defaults were scored on the same folds.")
    if "ensemble" in roles:
        said.append(
            f"An ensemble of up to {study.ensemble} members was picked greedily from the "
            "validation predictions, and scored on subjects that had not chosen its members."
        )
    is_nested = study.definition.protocol == "nested"
    if is_nested:
        said.append(
            "Each outer fold had a search of its own, by cross-validation over its training "
            "subjects."
        )
    else:
        said.append(f"Candidates were ranked by {trials[0].benchmark.description}.")
    winner = leading_run(study, runs) if study.state == "finished" else None
    if winner is None:
        return said
    if winner.benchmark.side != "test":
        return [*said, "No other subjects were scored, so the winner's score is optimistic."]
    test = winner.benchmark.description
    if is_nested:
        said.append(f"The winners were retrained and tested by {test}.")
    else:
        seed = study.definition.seed
        said.append(f"The winner was retrained once (seed {seed}) and tested on {test}.")
    if winner.tuned:
        said.append(
            f"No test score entered the search, but {winner.tuned} of the test subjects had "
            "helped to tune the defaults or recipes that it began from."
        )
    else:
        said.append("No test score entered the search.")
    return said


def _comparison(study: Study, runs: Sequence[Run]) -> list[str]:
    rows = [{"model": run.model, "size": run.size, "variant": run.variant} for run in runs]
    if study.kind == "ablate":
        what = f"{plural(len(runs), 'variant')} of {_each_once(map(model_name, rows))}"
    else:
        what = _each_once(map(run_name, rows))
    protocols = dict.fromkeys(run.benchmark.description for run in runs)
    said = [f"We evaluated {what} as follows: {'; '.join(protocols)}."]
    if sources := [source.name for source in study.snapshot.sources.values()]:
        which = "All but from-nothing" if study.kind == "adapt" else "Training"
        said.append(f"{which} started from the weights of {_each_once(sources)}.")
    if tuned := [f"{run.model} {run.variant}" for run in runs if run.tuned]:
        said.append(f"Some test subjects had been used to tune {_each_once(tuned)}.")
    return said


def _unknowns(runs: Sequence[Run]) -> Iterator[str]:
    if made := [run.model for run in runs if run.role == "external"]:
        yield (
            f"The stages of {_each_once(made)} were made elsewhere and only scored here; whom "
            "that stager was trained on is not known."
        )
    if loading := [run.model for run in runs if run.pretrained and not run.members]:
        yield f"{_each_once(loading)} began from pretrained weights whose subjects are not known."


def _splitting(study: Study) -> list[str]:
    definition = study.definition
    checkpoint = (
        "any choice of checkpoint was made on validation subjects taken from the training side"
    )
    if definition.validation_subjects == 0:
        checkpoint = "every fit kept the weights of its last pass"
    said = [
        "All recordings of a subject stayed on one side of every split (split seed "
        f"{definition.split_seed}), and {checkpoint}."
    ]
    if definition.fold_by:
        said.append(by_group(definition.fold_by))
    return said


def _training(study: Study, runs: Sequence[Run]) -> str:
    definition = study.definition
    first, count = definition.seed, definition.seeds
    seeds = f"{count} seeds ({first} to {first + count - 1})"
    details = [f"with one seed ({first})" if count == 1 else f"with {seeds}"]
    if any(run.fold_seeds and any(run.folds) for run in runs):
        details.append("from which each fold derived its own")
    if definition.passes:
        details.append(f"for at most {plural(definition.passes, 'pass')} in each phase")
    settings = dict(definition.settings)
    if any(
        run.recipe and run.recipe["size"] != settings.get("size") for run in runs if not run.role
    ):
        settings.pop("size", None)  # not every model has it, and their names say which do
    if settings:
        details.append(f"with {_each_once(f'{name}={value}' for name, value in settings.items())}")
    each = "candidate" if study.kind == "search" else "model"
    precision = f"networks in {study.precision}"
    if study.cpu_precision not in (None, study.precision):
        precision += f", those on features in {study.cpu_precision}"
    return f"Each {each} was trained ({precision}) {', '.join(details)}."


def _scoring(study: Study, runs: Sequence[Run]) -> list[str]:
    pooling = "Scores pool the epochs of all scored subjects"
    if study.definition.seeds > 1:
        pooling += " and average the seeds, where several"
    said = [f"{pooling}."]
    complete = [run for run in runs if run.complete]
    if lead := leading_run(study, runs) or next(iter(complete), None):
        side = lead.benchmark.side
        if stages := only_stages(lead):
            said.append(f"The {side} subjects have only {stages}, which macro-F1 averages.")
        if len(lead.subjects) < MIN_SUBJECTS:
            said.append(too_few(side, len(lead.subjects)))
    if any(len(run.subjects) >= MIN_SUBJECTS for run in complete):
        said.append(_STATISTICS)
    return said


def methods(study: Study, dataset: Dataset, runs: Sequence[Run]) -> str:
    design = _search(study, runs) if study.kind == "search" else _comparison(study, runs)
    trained = [run for run in runs if run.role != "external"]
    versions = [f"{name} {version}" for name, version in study.versions.items()]
    said = [
        *_data(dataset, runs),
        *design,
        *_unknowns(runs),
        *([*_splitting(study), _training(study, trained)] if trained else []),
        *_scoring(study, runs),
        f"Software: {', '.join(versions)}.",
    ]
    return " ".join(said)
