"""A study's stored record: what must stay the same when it is resumed, and how far it has come."""

import time
from contextlib import suppress
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, field_serializer

from somnobench.errors import InputError, skip_unreadable, unknown
from somnobench.storage import Storage, parse_record

FORMAT = 2
StudyKind = Literal["search", "bench", "ablate", "adapt", "reproduce"]


FORECAST_FORMAT = 1


class Definition(BaseModel):
    """The user's choices. Most are the options of the same name.

    A study's default name is a digest of `stated()`. So set a new field only where the user has
    departed from its default, or every study would lose its name.
    """

    model_config = ConfigDict(frozen=True, extra="allow")

    kind: StudyKind = "bench"
    fingerprint: str
    results_version: int = 1  # always; it is here because default names were made with it
    protocol: str
    folds: int | None = None
    fold_by: str | None = None
    validation_subjects: int | None = None
    seeds: int = 1
    seed: int = 0
    split_seed: int = 0
    passes: int | None = None
    metric: str
    channels: list[str] | None = None
    precision: str = "auto"
    settings: dict[str, Any] = {}

    # Of a search.
    space: dict[str, Any] = {}
    source: dict[str, str] = {}  # the digests of users' networks
    sampler: str = ""
    pruner: str = ""
    minimize: list[str] = []
    max_params: int | None = None
    inner_folds: int | None = None
    sampler_seed: int = 0
    start_from: str | None = None

    # Of a benchmark or an ablation.
    models: dict[str, str] = {}  # a digest of each recipe
    train_subjects: list[int] | None = None
    train_on: str | None = None
    test_on: str | None = None
    test_data: str | None = None  # its fingerprint
    test_channels: list[str] | None = None
    audit_selection: bool = False

    # Of a reproduction.
    only: list[str] = []
    like: list[str] = []

    def stated(self) -> dict[str, Any]:
        return self.model_dump(mode="json", exclude_unset=True)


class Pinned(BaseModel):
    """The trained model that a source stood for when a study began."""

    model_config = ConfigDict(extra="allow")

    name: str  # a registered version, or a run
    starts: list[str]  # the stored copy of its weights; of an ensemble, one for each member
    channels: list[str]
    weights: list[float] = []  # of an ensemble, as is the next
    shifts: list[float] = []


class Kit(BaseModel):
    """What a study took from the release that began it. It keeps these through every upgrade.

    The defaults are those of the first release, whose studies stored no kit.
    """

    model_config = ConfigDict(extra="allow")

    # By model. None stands for those of the first release.
    presets: dict[str, dict[str, Any]] | None = None
    starts: list[dict[str, Any]] = []  # the recipes that --start-from gave
    sources: dict[str, Pinned] = {}  # by what the user wrote, such as an alias
    tuning: dict[str, float] = {}  # the rates and passes of an adaptation's ways
    fold_seeds: bool = False  # whether each fold has a seed of its own
    held_out: bool = False  # whether a benchmark's winner is chosen on scores that were not picked
    floor: bool = False  # whether a search scores the floor
    # What a search does where the user has not said.
    sampler: str = "tpe"
    pruner: str = "halving"
    ensemble: int = 1


class Study(BaseModel):
    model_config = ConfigDict(extra="allow")

    name: str
    id: str
    kind: StudyKind
    dataset: str
    definition: Definition
    kit: Kit = Field(default_factory=Kit)
    precision: str
    command: str
    versions: dict[str, str]
    created: float
    # These two may change when a search is resumed.
    trials: int | None = None
    ensemble: int = 1  # the most members
    state: Literal["running", "finished", "stopped", "failed"] = "running"
    updated: float = 0
    # Entries by id, all on one benchmark.
    winner: str | None = None  # chosen on validation scores
    baseline: str | None = None  # the full model of an ablation, or a search's published recipe
    floor: str | None = None
    set_aside: dict[str, str] = {}  # the cause, by device that its latest start stopped using
    reused: int = 0  # the stored fits that its latest start took, and did not train

    @field_serializer("definition")
    def _as_stated(self, definition: Definition) -> dict[str, Any]:
        return definition.stated()


def _study_file(name: str) -> str:
    return f"studies/{name}/study.json"


def study_names(storage: Storage) -> list[str]:
    return [name for name in storage.names("studies") if storage.exists(_study_file(name))]


def save_study(storage: Storage, study: Study) -> None:
    storage.write_record(_study_file(study.name), study.model_dump(mode="json"), FORMAT)


def load_study(storage: Storage, name: str) -> Study:
    file = _study_file(name)
    if name not in storage.names("studies") or not storage.exists(file):
        raise unknown("study", name, study_names(storage))
    return parse_record(Study, storage.read_record(file, FORMAT), storage.describe(file))


def load_studies(storage: Storage) -> list[Study]:
    """All that can be read. It warns of the others."""
    studies = []
    for name in study_names(storage):
        with skip_unreadable("study", name):
            studies.append(load_study(storage, name))
    return studies


def _forecast_file(study: Study) -> str:
    return f"studies/{study.name}/forecast.json"


def save_forecast(storage: Storage, study: Study, seconds: float) -> None:
    if study.state != "running":  # a promotion trains for a study that has ended
        return
    forecast = {"start": study.updated, "end": time.time() + seconds}
    with suppress(InputError):  # the study's own writes report a storage that fails
        storage.write_record(_forecast_file(study), forecast, FORECAST_FORMAT)


def seconds_left(storage: Storage, study: Study) -> float | None:
    """None until the study's latest start has trained a fit."""
    with suppress(FileNotFoundError, InputError):
        forecast = storage.read_record(_forecast_file(study), FORECAST_FORMAT)
        if forecast["start"] == study.updated:
            return max(0, forecast["end"] - time.time())
    return None
