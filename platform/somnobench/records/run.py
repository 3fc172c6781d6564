"""A run's stored record. It summarises its fits; MLflow and Optuna hold copies of it."""

import sys
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import Annotated, Any, Literal

import numpy as np
from numpy.typing import ArrayLike, DTypeLike
from pydantic import BaseModel, ConfigDict, PlainSerializer, PlainValidator, field_validator

from somnobench.errors import InputError
from somnobench.records.study import load_study
from somnobench.records.tuned import recount
from somnobench.storage import Storage, digest, parse_record
from somnobench_models.versions import results_version

FORMAT = 2  # 1 lacks fields whose defaults describe it, and `Entry.versions`
# The key of `Entry.cost` for each objective of --minimize.
COST_COLUMNS = {"parameters": "parameters", "operations": "operations", "latency": "latency_ms"}
State = Literal["waiting", "running", "finished", "pruned", "failed"]
Role = Literal["", "floor", "ensemble"]


# An entry's counts for each subject: nested lists in its record, and one small array in memory. As
# lists, those of 5,800 subjects take 2 MB, and a search holds hundreds of entries.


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

    model_config = ConfigDict(frozen=True, extra="allow")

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

    model_config = ConfigDict(extra="allow")

    search: str  # "" unless the study is nested, and so has one search per outer fold
    number: int
    params: dict[str, Any]
    distributions: dict[str, str]
    attributes: dict[str, Any] = {}
    values: list[float] | None = None
    rejected: int = 0  # samples that were over a limit or invalid, and were drawn again
    # Of a pruned candidate: the leader's score, less the gap to it when the candidate stopped.
    estimate: float | None = None


class Member(BaseModel):
    """One recipe of an ensemble."""

    model_config = ConfigDict(extra="allow")

    entry: str  # the candidate, or the floor
    recipe: dict[str, Any]
    weight: float
    fits: list[str]  # the keys of its own fits on the ensemble's benchmark


class Entry(BaseModel):
    """One recipe or ensemble on one benchmark: a row of the leaderboard, and a run in MLflow."""

    model_config = ConfigDict(extra="allow")

    id: str
    study: str
    model: str
    variant: str
    # None for an ensemble, and for a nested search, whose folds each have their own.
    recipe: dict[str, Any] | None
    benchmark: Benchmark
    metric: str
    role: Role = ""
    trial: Sample | None = None  # of a search's candidate, which users know as a trial
    origin: str | None = None  # of a search's entry on test subjects: that on validation subjects
    train_subjects: int | None = None  # on a learning curve
    modified: bool = False  # --set or --passes changed the recipe that `variant` names
    tuned: int = 0  # how many of the test subjects the recipe was tuned on
    tuned_by_marks: bool = True  # a record without this field counted them by their ids alone
    members: list[Member] = []  # of an ensemble, heaviest first
    pool: list[str] = []  # of an ensemble: the entries that it could choose from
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
    folds: list[int] = []  # the fold of each subject; empty in the entries of the first release
    confusions: Confusions = Counts()  # (seeds, subjects, 25)
    validation: dict[str, float] = {}  # what selection may see; never scores of test subjects
    validation_key: str = ""
    audit: float | None = None  # what picking passes on the test subjects would add
    cost: dict[str, float] = {}
    seconds: float = 0

    @field_validator("subjects")
    @classmethod
    def _one_copy_of_each(cls, subjects: list[str]) -> list[str]:
        return list(map(sys.intern, subjects))  # all entries of a dataset name the same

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


def _entry_file(study: str, entry: str) -> str:
    return f"studies/{study}/entries/{entry}.json"


def save_entry(storage: Storage, entry: Entry) -> None:
    storage.write_record(_entry_file(entry.study, entry.id), entry.model_dump(mode="json"), FORMAT)


def load_entry(storage: Storage, study: str, entry: str) -> Entry:
    file = _entry_file(study, entry)
    fields = storage.read_record(file, FORMAT)
    if "versions" not in fields:
        fields["versions"] = dict.fromkeys(_models_in_format_1(storage, fields), 1)
    loaded = parse_record(Entry, fields, storage.describe(file))
    if "tuned_by_marks" not in fields and loaded.benchmark.side == "test":
        is_transfer = loaded.benchmark.protocol == "transfer"
        test_data = load_study(storage, study).definition.test_data if is_transfer else None
        loaded.tuned = recount(storage, loaded, test_data)
    return loaded


def _models_in_format_1(storage: Storage, entry: dict[str, Any]) -> set[str]:
    if entry["recipe"]:
        return {entry["recipe"]["model"]}
    models = set()  # only its fits know which models a nested search chose
    for key in entry["finished"]:
        with suppress(FileNotFoundError, InputError):
            fit = storage.read_record(f"fits/{key}/fit.json", 1)
            models.add(fit["spec"]["recipe"]["model"])
    return models


def load_entries(storage: Storage, study: str) -> list[Entry]:
    """In the order in which they began."""
    ids = [file.removesuffix(".json") for file in storage.names(f"studies/{study}/entries")]
    load = partial(load_entry, storage, study)
    if storage.is_remote:
        with ThreadPoolExecutor(16) as pool:
            entries = list(pool.map(load, ids))
    else:
        entries = [load(entry) for entry in ids]
    return sorted(entries, key=lambda entry: entry.started)
