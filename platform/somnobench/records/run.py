"""A run's stored record. It summarises its fits; MLflow and Optuna hold copies of it."""

import sys
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Annotated, Any, Literal

import numpy as np
from numpy.typing import ArrayLike, DTypeLike
from pydantic import BaseModel, ConfigDict, PlainSerializer, PlainValidator, field_validator

from somnobench.errors import InputError
from somnobench.records.migrations import FORMAT, read_run, run_file, run_ids
from somnobench.storage import Storage, digest, parse_record
from somnobench_models.versions import results_version, todays_edition

# The key of `Run.cost` for each objective of --minimize.
COST_COLUMNS = {"parameters": "parameters", "operations": "operations", "latency": "latency_ms"}
State = Literal["waiting", "running", "finished", "pruned", "failed"]
Source = Literal["published", "start", "portfolio", "sampler"]  # of a candidate
Role = Literal["", "floor", "ensemble", "external"]  # the last: stages that were made elsewhere


# A run's counts for each subject: nested lists in its record, and one small array in memory. As
# lists, those of 5,800 subjects take 2 MB, and a search holds hundreds of runs.


class Counts(Sequence[Any]):
    """Reads and compares like the nested lists that it was made from, and never changes."""

    def __init__(self, counts: "ArrayLike | Counts" = ()) -> None:
        wide = np.asarray(counts, np.int64)
        self._array = wide.astype(np.min_scalar_type(wide.max(initial=0)))

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return self._array.astype(dtype or np.int64)

    def __len__(self) -> int:
        return len(self._array)

    def __getitem__(self, index: int | slice) -> Any:
        return self._array[index].tolist()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and list(self) == list(other)

    def __deepcopy__(self, memo: dict[int, object]) -> "Counts":
        return self

    def __repr__(self) -> str:
        return f"Counts(shape={self._array.shape})"


def _as_lists(counts: Sequence[Any]) -> list[Any]:
    return list(counts)


Confusions = Annotated[
    Sequence[Any], PlainValidator(lambda counts: Counts(counts)), PlainSerializer(_as_lists)
]


class Benchmark(BaseModel):
    """What a score was measured on. Only scores with the same `key` are ranked together."""

    model_config = ConfigDict(frozen=True)

    dataset: str
    fingerprint: str
    protocol: str
    side: Literal["validation", "test"]
    splits: str  # the digest of who is on which side of each fold
    description: str
    simulated: bool
    public: str | None = None
    fold_by: str | None = None  # the column whose groups make the folds

    @property
    def key(self) -> str:
        return digest([self.fingerprint, self.protocol, self.side, self.splits])[:10]


class Sample(BaseModel):
    """A candidate's place in its search space, and what the sampler has learnt from it."""

    search: str  # "" unless the study is nested, and so has one search per outer fold
    number: int
    params: dict[str, Any]
    distributions: dict[str, str]
    source: Source | None = None  # None where that was not recorded
    attributes: dict[str, Any] = {}
    values: list[float] | None = None
    rejected: int = 0  # samples that were over a limit or invalid, and were drawn again
    # Of a pruned candidate: the leader's score, less the gap to it when the candidate stopped.
    estimate: float | None = None
    rungs: list[float] = []  # the inner validation score of its first fit at each that it reached
    fit_seconds: float | None = None  # that one of its fits takes, or would have taken
    cost: dict[str, float] = {}  # as a run's, as soon as it is known
    out_of_time: bool = False  # it was pruned for that alone, and goes on if the budget grows


class Member(BaseModel):
    """One recipe of an ensemble."""

    run: str  # the candidate, or the floor
    recipe: dict[str, Any]
    weight: float
    fits: list[str]  # the keys of its own fits on the ensemble's benchmark


class Run(BaseModel):
    """One recipe or ensemble on one benchmark: a row of the leaderboard, and a run in MLflow."""

    id: str
    study: str
    model: str
    variant: str
    # None for an ensemble, for stages made elsewhere, and for a nested search.
    recipe: dict[str, Any] | None
    benchmark: Benchmark
    metric: str
    role: Role = ""
    trial: Sample | None = None  # of a search's candidate, which users know as a trial
    origin: str | None = None  # of a search's run on test subjects: that on validation subjects
    train_subjects: int | None = None  # on a learning curve
    modified: bool = False  # --set or --passes changed the recipe that `variant` names
    tuned: int = 0  # how many of the test subjects the recipe was tuned on
    members: list[Member] = []  # of an ensemble, heaviest first
    pool: list[str] = []  # of an ensemble: the runs that it could choose from
    shifts: list[float] = []  # of an ensemble: added to each stage's log-probability

    state: State = "waiting"
    fits: list[str] = []  # keys, fold by fold, with each fold's seeds together
    seeds: int = 1
    first_seed: int = 0
    fold_seeds: bool = False  # whether each fold was trained with a seed of its own
    versions: dict[str, int] = {}  # the results version of its fits, by model
    finished: list[str] = []
    running: int = 0  # jobs, as is the next
    failures: int = 0
    error: str | None = None
    steps: list[float] = []  # of a candidate: the objective over its fits so far, after each
    stopped_at: int | None = None  # of a candidate that was pruned within a fit: the pass
    started: float = 0
    ended: float | None = None
    clock: float = 0  # how long the study had run when this was last changed

    subjects: list[str] = []
    folds: list[int] = []  # the fold of each subject, if that was recorded
    confusions: Confusions = Counts()  # (seeds, subjects, 25)
    validation: dict[str, float] = {}  # what selection may see; never scores of test subjects
    validation_key: str = ""
    audit: float | None = None  # what picking passes on the test subjects would add
    cost: dict[str, float] = {}
    seconds: float = 0

    @field_validator("subjects")
    @classmethod
    def _one_copy_of_each(cls, subjects: list[str]) -> list[str]:
        return list(map(sys.intern, subjects))  # all runs of a dataset name the same

    @property
    def complete(self) -> bool:
        return self.state == "finished"

    @property
    def apart(self) -> str:
        """Ends its benchmark's key where it is ranked: only among runs tuned on as many."""
        return f"-tuned-{self.tuned}" if self.tuned else ""

    @property
    def outdated(self) -> bool:
        """Whether a model of its fits has been corrected since they were trained."""
        return any(version < results_version(model) for model, version in self.versions.items())

    @property
    def pretrained(self) -> bool:
        """Whether its network's own code loads weights, of which nothing is known."""
        recipes = [self.recipe or {}, *(member.recipe for member in self.members)]
        return any(recipe.get("pretrained") for recipe in recipes)

    @property
    def name(self) -> str:
        return f"{self.study}/{self.id}"

    @property
    def size(self) -> str:
        """The preset, which tables show unless it is the unchanged published one."""
        size = self.recipe["size"] if self.recipe else ""
        return f"{size} modified".removeprefix("published ") if self.modified else size

    @property
    def reusable_recipe(self) -> dict[str, Any] | None:
        """One that a search found remembers whom it was tuned on."""
        if not self.recipe or not self.trial or self.variant == "published":
            return self.recipe
        tuned_on = sorted({*self.recipe["tuned_on"], *self.subjects})
        return self.recipe | {"tuned_on": tuned_on}

    def matrices(self) -> np.ndarray:
        """(seeds, subjects, 5, 5)"""
        return np.array(self.confusions).reshape(self.seeds, len(self.subjects), 5, 5)


def require_model(run: Run, purpose: str) -> None:
    if run.role == "external":
        raise InputError(
            f"{run.name} holds hypnograms that were made elsewhere, and no model, so it cannot be "
            f"{purpose}. Name a run that was trained here."
        )


def within_limit(cost: Mapping[str, float], max_params: int | None) -> bool:
    return not max_params or cost["parameters"] <= max_params


def best_trial(runs: Iterable[Run], max_params: int | None) -> Run | None:
    """The finished candidate with the best validation score. A tie goes to the earlier."""
    merits = [
        ((run.validation[run.metric], -run.trial.number), run)
        for run in runs
        if run.trial and run.complete and within_limit(run.cost, max_params)
    ]
    return max(merits, key=lambda each: each[0])[1] if merits else None


def save_run(storage: Storage, run: Run) -> None:
    storage.write_record(run_file(run.study, run.id), run.model_dump(mode="json"), FORMAT)


def load_run(storage: Storage, study: str, run: str) -> Run:
    return parse_record(Run, read_run(storage, study, run), storage.describe(run_file(study, run)))


def load_runs(storage: Storage, study: str) -> list[Run]:
    """In the order in which they began."""
    ids = run_ids(storage, study)
    load = partial(load_run, storage, study)
    if storage.is_remote:
        with ThreadPoolExecutor(16) as pool:
            runs = list(pool.map(load, ids))
    else:
        runs = [load(run) for run in ids]
    return sorted(runs, key=lambda run: run.started)


def outdated_note(runs: Iterable[Run]) -> str | None:
    """Names the corrected models and counts the fits that a rerun would train, if there are any."""
    models = set()
    fits = set()
    for run in runs:
        if not run.outdated or not run.finished:
            continue
        models |= {name for name, held in run.versions.items() if held < results_version(name)}
        if run.role != "ensemble":  # its fits are those of its members
            fits.update(run.finished)
        for member in run.members:
            if member.recipe["model"] in models:
                fits.update(member.fits)
    if not models:
        return None
    count = "1 fit" if len(fits) == 1 else f"{len(fits)} fits"
    note = (
        f"Outdated: {', '.join(sorted(models))} was corrected after these results were trained. "
        "They are kept as they are. The same command with another --name would train their "
        f"{count} anew, and reuse each other fit whose recipe and seeds are still the same."
    )
    if any(todays_edition(model) for model in models):
        note += " A recipe file or a run keeps its old settings: for today's, name the model."
    return note
