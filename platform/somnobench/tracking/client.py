"""Connections to MLflow and to databases, which fail quickly and never show a password."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import TYPE_CHECKING, Any

from filelock import FileLock

from somnobench.errors import InputError, redact
from somnobench.workspace import Workspace

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from mlflow.entities import Run

# By default MLflow reports its use, and retries a silent server for four minutes.
MLFLOW_ENVIRONMENT = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "1",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "30",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    "MLFLOW_SQLALCHEMYSTORE_POOL_RECYCLE": "300",
}


def import_mlflow() -> Any:
    """The only way that MLflow is first imported, since it reads some settings at that moment."""
    for name, value in MLFLOW_ENVIRONMENT.items():
        os.environ.setdefault(name, value)
    os.environ.setdefault("MLFLOW_LOGGING_LEVEL", "ERROR")
    import mlflow

    logging.getLogger("alembic").setLevel(logging.WARNING)
    return mlflow


def is_server(uri: str) -> bool:
    return uri.startswith(("http://", "https://"))


@contextmanager
def reaching(what: str, url: str) -> Iterator[None]:
    """Turns whatever a store raises into one message."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        cause = (redact(str(error)).strip() or type(error).__name__).splitlines()[0][:300]
        remedy = "Check the address, and that the server is up"
        if isinstance(error, ImportError):
            remedy = "Install it; the extra somnobench[cluster] brings psycopg and boto3"
        raise InputError(f"Cannot use {what} at {redact(url)}: {cause}. {remedy}.") from None


def connect_arguments(url: str) -> dict[str, int]:
    return {"connect_timeout": 10} if url.startswith(("postgresql", "mysql")) else {}


def check_database(url: str) -> None:
    from sqlalchemy import NullPool, create_engine

    create_engine(url, connect_args=connect_arguments(url), poolclass=NullPool).connect().close()


@contextmanager
def creating_tables(workspace: Workspace) -> Iterator[None]:
    """Two studies that start together must not both create a new database's tables."""
    with FileLock(workspace.root / "locks" / ".databases"):
        yield


@cache
def mlflow_client(workspace: Workspace) -> "MlflowClient":
    uri = workspace.tracking_uri
    mlflow = import_mlflow()
    with reaching("MLflow", uri), creating_tables(workspace):
        if not is_server(uri):
            check_database(uri)
        client = mlflow.MlflowClient(uri, uri)
        client.search_experiments(max_results=1)
        return client


def experiment_ids(client: "MlflowClient") -> list[str]:
    found = pages(client.search_experiments, filter_string="tags.somnobench = 'true'")
    return [experiment.experiment_id for experiment in found]


def pages(search: Any, **query: Any) -> Iterator[Any]:
    token = None
    while True:
        page = search(page_token=token, **query)
        yield from page
        if not (token := page.token):
            return


def search_runs(client: "MlflowClient", *, deleted_too: bool = False, **tags: str) -> list["Run"]:
    """All of our runs with these tags. The values are ids and fixed words, never a user's names."""
    query = " and ".join(f"tags.{name} = '{value}'" for name, value in tags.items())
    views = import_mlflow().entities.ViewType
    view = views.ALL if deleted_too else views.ACTIVE_ONLY
    if not (experiments := experiment_ids(client)):
        return []
    options = {"filter_string": query, "run_view_type": view, "max_results": 2000}
    return list(pages(client.search_runs, experiment_ids=experiments, **options))
