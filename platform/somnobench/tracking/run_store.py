"""Writes runs and their files to MLflow, through its client."""

import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO, NamedTuple

from somnobench.storage import replacing
from somnobench.tracking.client import artifacts_at, import_mlflow, mlflow_client
from somnobench.tracking.embedded import located
from somnobench.workspace import Workspace, path_of

_CONTEXT = "mlflow.data.context"
# A file's bytes; or, where they are too many to hold, what writes them once.
Content = bytes | Callable[[BinaryIO], None]


class Point(NamedTuple):
    """One value of a metric."""

    name: str
    value: float
    step: int = 0
    time: float | None = None  # by default, when it is written


class Input(NamedTuple):
    """The dataset of a run."""

    name: str
    digest: str
    source: str
    context: str


@dataclass
class Change:
    """What is written to a run at once."""

    tags: Mapping[str, str] = field(default_factory=dict)
    params: Mapping[str, str] = field(default_factory=dict)
    points: Sequence[Point] = ()
    dataset: Input | None = None
    status: str | None = None
    ended: float | None = None


def _milliseconds(seconds: float | None) -> int:
    return int(1000 * (seconds or time.time()))


class RunStore:
    def __init__(self, workspace: Workspace) -> None:
        self.workspace = workspace
        self.client = mlflow_client(workspace)
        self.artifact_uris: dict[str, str] = {}  # of the runs that were made here

    def create(self, experiment: str, name: str, started: float, tags: dict[str, str]) -> str:
        info = self.client.create_run(experiment, _milliseconds(started), tags, name).info
        self.artifact_uris[info.run_id] = info.artifact_uri
        return info.run_id

    def write(self, run: str, change: Change) -> None:
        """The status and then the tags come last, so that they can vouch for the rest.

        The client splits a large batch into requests, and would send the tags with the first.
        """
        entities = import_mlflow().entities
        if given := change.dataset:
            dataset = entities.Dataset(given.name, given.digest, "local", given.source)
            context = entities.InputTag(_CONTEXT, given.context)
            self.client.log_inputs(run, [entities.DatasetInput(dataset, [context])])
        self.client.log_batch(
            run,
            metrics=[
                entities.Metric(point.name, point.value, _milliseconds(point.time), point.step)
                for point in change.points
            ],
            params=[entities.Param(name, text) for name, text in change.params.items()],
        )
        if change.status == "RUNNING":
            self.client.update_run(run, change.status)
        elif change.status:
            self.client.set_terminated(run, change.status, _milliseconds(change.ended))
        self.client.log_batch(run, tags=[entities.RunTag(*tag) for tag in change.tags.items()])

    def tags(self, run: str) -> dict[str, str]:
        return self.client.get_run(run).data.tags

    def log_files(self, run: str, files: Mapping[str, Content]) -> None:
        workspace = self.workspace
        uri = self.artifact_uris.get(run) or self.client.get_run(run).info.artifact_uri
        location = located(workspace, uri)
        if path_of(location).is_absolute():
            return _write_files(path_of(location), files)
        with tempfile.TemporaryDirectory() as folder:
            _write_files(Path(folder), files)
            artifacts_at(workspace, location).log_artifacts(folder)

    def experiment_tags(self, experiment: str) -> dict[str, str]:
        return self.client.get_experiment(experiment).tags

    def tag_experiment(self, experiment: str, tags: Mapping[str, str]) -> None:
        for name, text in tags.items():
            self.client.set_experiment_tag(experiment, name, text)


def _write_files(folder: Path, files: Mapping[str, Content]) -> None:
    for name, content in files.items():
        with replacing(folder / name, private=True) as scratch, scratch.open("wb") as file:
            if isinstance(content, bytes):
                file.write(content)
            else:
                content(file)
