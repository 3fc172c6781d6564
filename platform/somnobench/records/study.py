"""A study's stored record: what must stay the same when it is resumed, and how far it has come."""

from contextlib import suppress
from typing import Any, Literal

from pydantic import BaseModel, Field

from somnobench.errors import InputError, skip_unreadable, unknown
from somnobench.options import BenchChoices, ReproduceChoices, SearchChoices, StudyChoices
from somnobench.records.migrations import FORMAT, read_study, study_file
from somnobench.storage import Storage, digest, parse_record

StudyKind = Literal["search", "bench", "ablate", "adapt", "reproduce"]


ACTIVITY_FORMAT = 2
_IN_EVERY_NAME = (
    "kind fingerprint protocol folds seeds split_seed passes metric channels precision settings"
)
_OF_BENCH = "models train_subjects train_on test_on test_data test_channels audit_selection"
_IN_NAMES = {
    "search": "space source sampler pruner minimize max_params inner_folds sampler_seed",
    "bench": _OF_BENCH,
    "adapt": _OF_BENCH,
    "ablate": "models",
    "reproduce": "models only like audit_selection",
}


class Definition(StudyChoices, SearchChoices, BenchChoices, ReproduceChoices):
    """All that must stay the same when a study is resumed: the user's choices, and what they named.

    `sampler` and `pruner` are those that run, and `test_data` is that dataset's fingerprint.
    """

    kind: StudyKind = "bench"
    fingerprint: str
    space: dict[str, Any] = {}  # of a search, as is the next
    source: dict[str, str] = {}  # the digests of users' networks
    models: dict[str, str] = {}  # of any other study: a digest of each recipe

    def name_suffix(self, dataset: str) -> str:
        """Ends a default name. Other options count only away from their defaults.

        So a new option renames no study.
        """
        always = f"{_IN_EVERY_NAME} {_IN_NAMES[self.kind]}".split()
        stated = self.model_dump(mode="json", exclude_defaults=True)
        stated.update(self.model_dump(mode="json", include=set(always)), results_version=1)
        return "-" + digest([stated, dataset])[:4]


class PinnedSource(BaseModel):
    """The trained model that a source stood for when a study began."""

    name: str  # a registered version, or a run
    starts: list[str]  # the stored copy of its weights; of an ensemble, one for each member
    channels: list[str]
    weights: list[float] = []  # of an ensemble, as is the next
    shifts: list[float] = []


class Snapshot(BaseModel):
    """What a study took from the release that began it. It keeps these through every upgrade."""

    presets: dict[str, dict[str, Any]] = {}  # by model
    starts: list[dict[str, Any]] = []  # the recipes that --start-from gave
    centres: dict[str, dict[str, Any]] = {}  # the recipes that a space names as its `model`
    sources: dict[str, PinnedSource] = {}  # by what the user wrote, such as an alias
    tuning: dict[str, float] = {}  # the rates and passes of an adaptation's methods
    fold_seeds: bool = True  # whether each fold has a seed of its own
    held_out: bool = True  # whether a benchmark's winner is chosen on scores that were not picked
    floor: bool = True  # whether a search scores the floor
    whole_cycles: bool = True  # whether a refit trains a one-cycle phase to its end
    # What a search does where the user has not said.
    sampler: str = "guided"
    pruner: str = "racing"
    ensemble: int = 5


class Study(BaseModel):
    name: str
    id: str
    kind: StudyKind
    dataset: str
    definition: Definition
    arguments: list[str] = []  # its models or its space, as they were typed
    snapshot: Snapshot = Field(default_factory=Snapshot)
    precision: str
    cpu_precision: str | None = None  # of the fits that take no GPU, in a study where others do
    owner: str = "unknown"  # the account that began it
    command: str
    versions: dict[str, str]
    created: float
    # These two may change when a search is resumed.
    trials: int | None = None
    ensemble: int = 1  # the most members
    state: Literal["running", "finished", "stopped", "failed"] = "running"
    updated: float = 0
    # Runs by id, all on one benchmark.
    winner: str | None = None  # chosen on validation scores
    baseline: str | None = None  # the full model of an ablation, or a search's published recipe
    floor: str | None = None
    set_aside: dict[str, str] = {}  # the cause, by device that its latest start stopped using
    cpu_hours: float = 0  # that its trials have held, over all its starts, as is the next
    gpu_hours: float = 0
    reused: int = 0  # the stored fits that its latest start took, and did not train


def study_names(storage: Storage) -> list[str]:
    return [name for name in storage.names("studies") if storage.exists(study_file(name))]


def save_study(storage: Storage, study: Study) -> None:
    storage.write_record(study_file(study.name), study.model_dump(mode="json"), FORMAT)


def load_study(storage: Storage, name: str) -> Study:
    file = study_file(name)
    if name not in storage.names("studies") or not storage.exists(file):
        raise unknown("study", name, study_names(storage))
    return parse_record(Study, read_study(storage, name), storage.describe(file))


def load_studies(storage: Storage) -> list[Study]:
    """All that can be read. It warns of the others."""
    studies = []
    for name in study_names(storage):
        with skip_unreadable("study", name):
            studies.append(load_study(storage, name))
    return studies


class RunningJob(BaseModel):
    trial: str  # the id of its run
    device: str
    since: float


class Activity(BaseModel):
    """What a running study is doing. Its driver stores that for `status` to show elsewhere."""

    start: float  # the study's `updated`, which tells its starts apart
    end: float | None = None  # by the pace so far, once this start has trained a fit
    running: list[RunningJob] = []
    waiting_for: str | None = None


def _activity_file(study: Study) -> str:
    return f"studies/{study.name}/forecast.json"


def save_activity(storage: Storage, study: Study, activity: Activity) -> None:
    if study.state == "running":  # a promotion trains for a study that has ended
        with suppress(InputError):  # the study's own writes report a storage that fails
            storage.write_record(_activity_file(study), activity.model_dump(), ACTIVITY_FORMAT)


def load_activity(storage: Storage, study: Study) -> Activity:
    with suppress(FileNotFoundError, InputError):
        activity = Activity(**storage.read_record(_activity_file(study), ACTIVITY_FORMAT))
        if activity.start == study.updated:
            return activity
    return Activity(start=study.updated)
