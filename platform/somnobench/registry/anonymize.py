"""`anonymize`: takes subjects' ids out of the versions that an earlier release registered.

Weights and code are never written. Each step can be repeated, so an interrupted run is finished by
the next.
"""

import json
import re
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd
from sqlalchemy import NullPool, create_engine, text

from somnobench.data.dataset import PUBLIC_FINGERPRINT
from somnobench.errors import InputError, unknown, warn
from somnobench.registry.card import (
    DATA_FILE,
    TEXT_FILE,
    Card,
    anonymous_description,
    anonymous_parameters,
    anonymous_recipe,
    read_card,
)
from somnobench.registry.final_fits import lineage_in
from somnobench.registry.versions import (
    FilesLost,
    download,
    is_model_folder,
    registered_models,
    version_card,
    version_uri,
    versions_of,
)
from somnobench.storage import Storage, replacing
from somnobench.tracking.client import (
    NOTE,
    artifacts_at,
    connect_arguments,
    import_mlflow,
    is_server,
    mlflow_client,
    reaching,
)
from somnobench.training.lineage import naming_nobody
from somnobench.workspace import Workspace, WorkspaceLike, open_workspace
from somnobench_models.stager import DESCRIPTION_FILE

if TYPE_CHECKING:
    from mlflow.entities import LoggedModel
    from mlflow.entities.model_registry import ModelVersion

_GUESSABLE = re.compile(  # in a card's text: the rest of the fingerprint, and the end of `init`
    rf"(?<=fingerprint `[0-9a-f]{{{PUBLIC_FINGERPRINT}}})[0-9a-f]+"
    r"|(?<=init: [0-9a-f]{24})-[0-9a-f]{8}"
)
_SET_PARAMETER = """
    UPDATE logged_model_params SET param_value = :value WHERE model_id = :id AND param_key = :key
"""
_SET_DIGEST = """
    UPDATE logged_model_metrics SET dataset_digest = substr(dataset_digest, 1, :length)
    WHERE model_id = :id
"""


def anonymize(
    model: str | Path | None = None, *, dry_run: bool = False, workspace: WorkspaceLike = None
) -> pd.DataFrame:
    """Clears each version of a registered model, by default of all; or else a model's folder.

    Returns a row for each: its `model`, and the files and records that were `cleared`, or with
    `dry_run` would be. What it predicts stays the same.
    """
    home = open_workspace(workspace)
    if model is not None and is_model_folder(str(model)):
        files = _cleared_files(home.storage, Path(model), str(model))
        if not dry_run:
            _write(Path(model), files)
        return pd.DataFrame([{"model": str(model), "cleared": list(files)}])

    rows = [
        {"model": version_uri(version), "cleared": _clear_version(home, version, dry_run)}
        for version in _versions(home, model)
    ]
    return pd.DataFrame(rows, columns=["model", "cleared"])


def _clear_version(home: Workspace, version: "ModelVersion", dry_run: bool) -> list[str]:
    cleared = [*_clear_files(home, version, dry_run), *_clear_records(home, version, dry_run)]
    return list(dict.fromkeys(cleared))


def _versions(home: Workspace, model: str | Path | None) -> list["ModelVersion"]:
    with reaching("MLflow", home.tracking_uri):
        client = mlflow_client(home)
        names = registered_models(client)
        if model is not None and str(model) not in names:
            raise unknown("registered model", str(model), names)
        chosen = names if model is None else [str(model)]
        return [each for name in chosen for each in versions_of(client, name) if "fit" in each.tags]


def _cleared_card(storage: Storage, card: Card, file: bytes, is_tuned: bool) -> bytes:
    """It keeps its format and its other fields, so that the release which wrote it can read it."""
    if len(card.fingerprint) <= PUBLIC_FINGERPRINT:
        return file
    *ancestors, last = (naming_nobody(storage, each) for each in lineage_in(storage, card))
    last = last.model_copy(update={"tuned": is_tuned})
    fields = json.loads(file)
    fields["fingerprint"] = card.fingerprint[:PUBLIC_FINGERPRINT]
    fields["lineage"] = [each.model_dump(mode="json") for each in (*ancestors, last)]
    for holder in (fields, *fields.get("members", ())):
        holder["recipe"] = anonymous_recipe(holder["recipe"])
    return json.dumps(fields, indent=1).encode()


def _cleared_files(storage: Storage, folder: Path, uri: str) -> dict[str, bytes]:
    """Those that change, by name. The card is first, since it learns from the descriptions."""
    card = read_card(folder, uri)
    descriptions = {
        file.relative_to(folder).as_posix(): file.read_bytes()
        for file in sorted((folder / "artifacts").rglob(DESCRIPTION_FILE))
    }
    try:
        is_tuned = any(json.loads(file)["recipe"]["tuned_on"] for file in descriptions.values())
    except (ValueError, KeyError) as error:
        raise InputError(
            f"A {DESCRIPTION_FILE} of {uri} is damaged. Restore it, or delete that version."
        ) from error
    files = {DATA_FILE: _cleared_card(storage, card, (folder / DATA_FILE).read_bytes(), is_tuned)}
    files |= {name: anonymous_description(file) for name, file in descriptions.items()}
    if (folder / TEXT_FILE).exists():
        files[TEXT_FILE] = _GUESSABLE.sub("", (folder / TEXT_FILE).read_bytes().decode()).encode()
    return {name: data for name, data in files.items() if data != (folder / name).read_bytes()}


def _write(folder: Path, files: dict[str, bytes]) -> None:
    for name, data in files.items():
        with replacing(folder / name) as scratch:
            scratch.write_bytes(data)


def _locations(home: Workspace, version: "ModelVersion") -> list[str]:
    """Of its files, and of the copy that the first release kept among those of its run."""
    try:
        version_card(home, version)
    except FilesLost:
        return []
    with reaching("MLflow", home.tracking_uri):
        client = mlflow_client(home)
        locations = [client.get_model_version_download_uri(version.name, str(version.version))]
        with suppress(import_mlflow().MlflowException):  # the run may be gone
            run = client.get_run(version.run_id or "")
            copy = f"{run.info.artifact_uri}/models/{locations[0].rpartition('/')[2]}"
            if copy not in locations and artifacts_at(home, copy).list_artifacts():
                locations.append(copy)
    return locations


def _clear_files(home: Workspace, version: "ModelVersion", dry_run: bool) -> Iterator[str]:
    for location in _locations(home, version):
        with tempfile.TemporaryDirectory() as scratch:
            folder = download(home, location, Path(scratch))
            files = _cleared_files(home.storage, folder, version_uri(version))
            yield from files
            if dry_run:
                continue
            _write(folder, files)
            with reaching("MLflow", home.tracking_uri):
                for name in files:
                    place = name.rpartition("/")[0] or None
                    artifacts_at(home, location).log_artifact(str(folder / name), place)


def _clear_records(home: Workspace, version: "ModelVersion", dry_run: bool) -> list[str]:
    """Its description in the registry, and that of its logged model with the parameters."""
    cleared = []
    with reaching("MLflow", home.tracking_uri):
        client = mlflow_client(home)
        description = _GUESSABLE.sub("", version.description or "")
        if description != (version.description or ""):
            cleared.append("description")
            if not dry_run:
                client.update_model_version(version.name, str(version.version), description)
        logged = _logged_model(home, version)
        if logged is None:
            return cleared
        note = _GUESSABLE.sub("", logged.tags.get(NOTE, ""))
        if note != logged.tags.get(NOTE, ""):
            cleared.append("description")
            if not dry_run:
                client.set_logged_model_tags(logged.model_id, {NOTE: note})
        parameters = anonymous_parameters(logged.params)
        if parameters == logged.params:
            return cleared
        if is_server(home.tracking_uri):
            warn(
                f"An MLflow server lets no parameter change, so those of {version_uri(version)} "
                "keep the whole fingerprint. With it, whoever can read this registry can check a "
                "guess of all the dataset's ids at once. To end that, promote its run under "
                "another --name, and delete this version and its logged model."
            )
            return cleared
        if not dry_run:
            _set_parameters(home.tracking_uri, logged.model_id, parameters)
    return [*cleared, "parameters"]


def _logged_model(home: Workspace, version: "ModelVersion") -> "LoggedModel | None":
    """The registry does not keep its id. A version of the first release has none."""
    client = mlflow_client(home)
    location = client.get_model_version_download_uri(version.name, str(version.version))
    if found := re.search(r"/(m-[0-9a-f]{32})/artifacts$", location):
        with suppress(import_mlflow().MlflowException):  # it may have been deleted
            return client.get_logged_model(found[1])
    return None


def _set_parameters(url: str, model_id: str, parameters: dict[str, str]) -> None:
    """In SQL, since MLflow's client can change neither a parameter nor a metric's dataset."""
    engine = create_engine(url, connect_args=connect_arguments(url), poolclass=NullPool)
    rows = [{"id": model_id, "key": key, "value": value} for key, value in parameters.items()]
    with engine.begin() as database:
        database.execute(text(_SET_PARAMETER), rows)
        database.execute(text(_SET_DIGEST), {"id": model_id, "length": PUBLIC_FINGERPRINT})
