"""Registered versions, their files and aliases, and the way back."""

import json
import re
import shlex
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from somnobench.errors import InputError, unknown, warn
from somnobench.evaluation.metrics import METRICS
from somnobench.records.migrations import MODEL_IN_A_RUN
from somnobench.records.run import load_run
from somnobench.records.study import load_study
from somnobench.registry.card import DATA_FILE, Card, anonymous_parameters, read_card
from somnobench.tracking.client import (
    artifacts_at,
    import_mlflow,
    mlflow_client,
    pages,
    reaching,
)
from somnobench.tracking.runs import ListedRun
from somnobench.workspace import Workspace, WorkspaceLike, open_workspace
from somnobench_models.stages import STAGES

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from mlflow.entities import LoggedModel
    from mlflow.entities.model_registry import ModelVersion, RegisteredModel


_SHOWN = (
    *(f"{name}{end}" for name in METRICS for end in ("", "_low", "_high")),
    *(f"f1_{stage}" for stage in STAGES),
)


HISTORY = 100  # the most earlier holders that an alias remembers
_MODEL_URI = re.compile(r"models:/(?P<name>[^/@]+)(?:@(?P<alias>.+)|/(?P<number>\d+))")
_COLUMNS = [
    "name",
    "version",
    "aliases",
    "model",
    "run",
    "run_id",
    "dataset",
    "simulated",
    "macro_f1",
    "estimate",
]


class FilesLost(InputError):
    """The registry still lists a version whose files have been deleted."""


def version_uri(version: "ModelVersion") -> str:
    return f"models:/{version.name}/{version.version}"


def upload(workspace: Workspace, name: str, listed: ListedRun, folder: Path) -> "LoggedModel":
    """As a logged model: a server registers no other files that lie outside a run."""
    with reaching("MLflow", workspace.tracking_uri):
        client = mlflow_client(workspace)
        model = client.create_logged_model(
            listed.experiment_id, name.replace(".", "_"), source_run_id=listed.run_id
        )
        artifacts_at(workspace, model.artifact_location).log_artifacts(str(folder))
    return model


def discard(workspace: Workspace, model: "LoggedModel") -> None:
    """Removes an upload that did not become a version, if MLflow lets it."""
    with suppress(InputError), reaching("MLflow", workspace.tracking_uri):
        mlflow_client(workspace).delete_logged_model(model.model_id)
        artifacts_at(workspace, model.artifact_location).delete_artifacts()


def download(workspace: Workspace, location: str, folder: Path, file: str = "") -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    with reaching("MLflow", workspace.tracking_uri):
        return Path(artifacts_at(workspace, location).download_artifacts(file, str(folder)))


def version_files(workspace: Workspace, version: "ModelVersion", folder: Path) -> Path:
    return download(workspace, _location(workspace, version), folder)


def version_card(workspace: Workspace, version: "ModelVersion") -> Card:
    with tempfile.TemporaryDirectory() as scratch:
        file = download(workspace, _location(workspace, version), Path(scratch), DATA_FILE)
        return read_card(file.parent, version_uri(version))


def _location(workspace: Workspace, version: "ModelVersion") -> str:
    """Where its files are. The `source` of a copied version only names the original."""
    with reaching("MLflow", workspace.tracking_uri):
        client = mlflow_client(workspace)
        location = client.get_model_version_download_uri(version.name, str(version.version))
        if artifacts_at(workspace, location).list_artifacts():
            return location
    lost = f"The files of {version_uri(version)} are no longer at {location}"
    if not MODEL_IN_A_RUN.search(location):
        raise FilesLost(f"{lost}. Restore them from a backup, or promote its run again.")
    try:
        _rebuild(workspace, version, location)
    except (InputError, FileNotFoundError, KeyError) as error:
        raise FilesLost(
            f"{lost}: `mlflow gc` deleted them with their run. Restore them from a backup, "
            f"or promote another run. They could not be made again from the stored fit: {error}"
        ) from error
    warn(
        f"`mlflow gc` deleted the files of {version_uri(version)} with their run. "
        "They have been made again from the stored fit, and give the same probabilities."
    )
    return location


def _rebuild(workspace: Workspace, version: "ModelVersion", location: str) -> None:
    """For a version that Somnobench 0.1.0 kept among its run's files."""
    # These bring torch, which `predict` leaves to the model's own process.
    from somnobench.registry.package import make_card, package, verify
    from somnobench.training.stored import load_fit

    storage = workspace.storage
    study_name, _, run_name_in = version.tags["run"].partition("/")
    study = load_study(storage, study_name)
    listed = ListedRun(version.run_id or "", "", study, load_run(storage, study_name, run_name_in))
    fit = load_fit(storage, version.tags["fit"])
    card = make_card(storage, listed, [fit])
    if abs(card.scores["macro_f1"][0] - float(version.tags["macro_f1"])) > 1e-9:
        raise InputError(f"{card.run} has been trained again, and has other scores now.")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch) / "packed"
        package(storage, card, folder)
        verify(storage, card, folder)
        with reaching("MLflow", workspace.tracking_uri):
            artifacts_at(workspace, location).log_artifacts(str(folder))


def link_to_run(client: "MlflowClient", model_id: str, listed: ListedRun, card: Card) -> None:
    """The model gets the run's settings and scores, and tags that say what those scores are."""
    entities = import_mlflow().entities
    benchmark = listed.run.benchmark
    run = client.get_run(listed.run_id)
    client.log_model_params(model_id, anonymous_parameters(run.data.params))
    tags = {
        "estimate": card.estimate,
        "split": benchmark.side,
        "simulated": str(card.simulated).lower(),
    }
    client.set_logged_model_tags(model_id, tags)
    metrics = []
    for name in run.data.metrics.keys() & _SHOWN:
        # MLflow logs a model's metric to its run too. At the same time and step, that adds nothing.
        point = max(client.get_metric_history(listed.run_id, name), key=lambda at: at.timestamp)
        metric = entities.Metric(
            name,
            point.value,
            point.timestamp,
            point.step,
            model_id=model_id,
            dataset_name=benchmark.dataset,
            dataset_digest=card.fingerprint,
        )
        metrics.append(metric)
    client.log_batch(listed.run_id, metrics)
    client.log_outputs(listed.run_id, [entities.LoggedModelOutput(model_id, step=0)])


def link_to_version(client: "MlflowClient", model_id: str, name: str, version: int) -> None:
    """Without this tag, the model's page says that it is not registered."""
    versions = json.dumps([{"name": name, "version": version}])
    client.set_logged_model_tags(model_id, {"mlflow.modelVersions": versions})


def check_alias(alias: str) -> str:
    is_reserved = re.fullmatch(r"(?i)latest|v\d+", alias)
    if is_reserved or not re.fullmatch(r"[A-Za-z0-9_-]{1,80}", alias):
        raise InputError(
            f"{alias!r} cannot be an alias. Use letters, digits, _ and -, but not 'latest' or 'v1'."
        )
    return alias


def registered_models(client: "MlflowClient") -> list[str]:
    return [model.name for model in pages(client.search_registered_models)]


def versions_of(client: "MlflowClient", name: str) -> list["ModelVersion"]:
    """Oldest first."""
    # MLflow's filters cannot escape a quote, which a name that was given in MLflow may hold.
    query = None if "'" in name else f"name = '{name}'"
    found = pages(client.search_model_versions, filter_string=query)
    versions = [version for version in found if version.name == name]
    return sorted(versions, key=lambda version: int(version.version))


def alias_holder(client: "MlflowClient", name: str, alias: str) -> "ModelVersion | None":
    number = client.get_registered_model(name).aliases.get(alias)
    return client.get_model_version(name, str(number)) if number else None


def _model(client: "MlflowClient", name: str) -> "RegisteredModel":
    names = registered_models(client)
    if name not in names:
        raise InputError(
            f"{unknown('registered model', name, names)} Register one with `somnobench promote`."
        )
    return client.get_registered_model(name)


def _history(model: "RegisteredModel", alias: str) -> list[int]:
    """The versions that had the alias before its last holder, oldest first."""
    return [int(number) for number in json.loads(model.tags.get(f"history.{alias}", "[]"))]


def _save_history(client: "MlflowClient", name: str, alias: str, history: list[int]) -> None:
    numbers = [str(number) for number in history[-HISTORY:]]
    client.set_registered_model_tag(name, f"history.{alias}", json.dumps(numbers))


def _way_back(client: "MlflowClient", model: "RegisteredModel", alias: str) -> list[int]:
    """The history, without the alias's holder and the versions that were deleted."""
    others = {int(version.version) for version in versions_of(client, model.name)}
    others.discard(int(model.aliases.get(alias, 0)))
    return [number for number in _history(model, alias) if number in others]


def move_alias(client: "MlflowClient", name: str, alias: str, version: int) -> None:
    model = client.get_registered_model(name)
    holder = model.aliases.get(alias)
    if holder and int(holder) != version:
        _save_history(client, name, alias, [*_history(model, alias), int(holder)])
    client.set_registered_model_alias(name, alias, str(version))


def roll_back(name: str, *, alias: str = "champion", workspace: WorkspaceLike = None) -> int:
    """Points the alias at the version that it named before its last promotion, and returns that.

    Versions that were deleted in MLflow are passed over, the alias's last holder among them.
    """
    home = open_workspace(workspace)
    with reaching("MLflow", home.tracking_uri):
        client = mlflow_client(home)
        model = _model(client, name)
        if alias not in model.aliases and f"history.{alias}" not in model.tags:
            raise unknown(f"alias of {name}", alias, model.aliases)
        history = _way_back(client, model, alias)
        if not history:
            raise InputError(
                f"{name}@{alias} has no earlier version to go back to. "
                "Promote another run in its place."
            )
        previous = history.pop()
        client.set_registered_model_alias(name, alias, str(previous))
        _save_history(client, name, alias, history)
    return previous


def _row(model: "RegisteredModel", version: "ModelVersion") -> dict[str, object]:
    number = int(version.version)
    aliases = [alias for alias, holder in model.aliases.items() if int(holder) == number]
    tags = version.tags  # which users can remove
    return {
        "name": model.name,
        "version": number,
        "aliases": sorted(aliases),
        "model": tags.get("model", ""),
        "run": tags.get("run", ""),
        "run_id": version.run_id,
        "dataset": tags.get("dataset", ""),
        "simulated": tags.get("simulated") == "true",
        "macro_f1": float(tags.get("macro_f1", "nan")),
        "estimate": tags.get("estimate", ""),
    }


def model_versions(name: str | None = None, *, workspace: WorkspaceLike = None) -> pd.DataFrame:
    """A row per registered version, of one model or of all."""
    home = open_workspace(workspace)
    rows = []
    with reaching("MLflow", home.tracking_uri):
        client = mlflow_client(home)
        names = registered_models(client) if name is None else [name]
        for each in names:
            model = _model(client, each)
            ours = [version for version in versions_of(client, each) if "fit" in version.tags]
            rows += [_row(model, version) for version in ours]
    return pd.DataFrame(rows, columns=_COLUMNS)


def _by_alias(client: "MlflowClient", model: "RegisteredModel", alias: str) -> "ModelVersion":
    if holder := alias_holder(client, model.name, alias):
        return holder
    if f"history.{alias}" not in model.tags:
        raise unknown(f"alias of {model.name}", alias, model.aliases)
    remedy = "Promote a run"
    if history := _way_back(client, model, alias):
        command = shlex.join(["somnobench", "registry", model.name, "--rollback", "--alias", alias])
        remedy += f", or go back to version {history[-1]} with `{command}`"
    raise InputError(
        f"{model.name}@{alias} names no version: that version, or the alias, "
        f"was deleted in MLflow. {remedy}."
    )


def _by_number(client: "MlflowClient", name: str, number: int) -> "ModelVersion":
    versions = {int(version.version): version for version in versions_of(client, name)}
    if number in versions:
        return versions[number]
    left = [str(each) for each in versions]
    if 0 < number < max(versions, default=0):
        raise InputError(
            f"Version {number} of {name} was deleted in MLflow. Choose from {', '.join(left)}."
        )
    raise unknown(f"version of {name}", str(number), left)


def _find_version(workspace: Workspace, uri: str) -> "ModelVersion":
    parts = _MODEL_URI.fullmatch(uri)
    if not parts:
        raise InputError(
            f"{uri!r} names no model. Write models:/NAME@ALIAS or models:/NAME/VERSION."
        )
    with reaching("MLflow", workspace.tracking_uri):
        client = mlflow_client(workspace)
        model = _model(client, parts["name"])
        if parts["alias"]:
            return _by_alias(client, model, parts["alias"])
        return _by_number(client, model.name, int(parts["number"]))


def is_model_folder(uri: str) -> bool:
    return (Path(uri) / "MLmodel").is_file()


def exact_uri(workspace: Workspace, uri: str) -> str:
    """With the version that an alias names now. A model's folder stays as it is."""
    return uri if is_model_folder(uri) else version_uri(_find_version(workspace, uri))


def fetch_model(workspace: Workspace, uri: str, folder: Path) -> Path:
    """The files of models:/NAME@ALIAS or models:/NAME/VERSION. A model's folder is taken as is."""
    if is_model_folder(uri):
        return Path(uri).resolve()
    return version_files(workspace, _find_version(workspace, uri), folder)
