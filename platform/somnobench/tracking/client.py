"""Connections to MLflow and to databases, which fail quickly and never show a password."""

import logging
import os
import re
import shlex
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.request import getproxies_environment

from filelock import FileLock

from somnobench.errors import DiskFull, InputError, redact
from somnobench.records.run import Run
from somnobench.records.study import Study
from somnobench.storage import digest
from somnobench.tracking.embedded import artifact_root, located, settle_if_writable
from somnobench.workspace import Workspace, sqlite_file
from somnobench_dashboards.export import markdown_text
from somnobench_dashboards.wording import plural, run_name, settings

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from mlflow.entities import Experiment
    from mlflow.entities import Run as RunEntity
    from mlflow.store.artifact.artifact_repo import ArtifactRepository
    from sqlalchemy import Connection


NOTE = "mlflow.note.content"
LONGEST = 8000  # that MLflow keeps
_WRITTEN = "mlflow.somnobench.note"  # the digest of our last; MLflow's pages hide its own prefix
_ROLES = {
    "floor": "It is the floor: what you get without searching.",
    "ensemble": "It combines the predictions of other runs.",
    "external": "Its stages were made elsewhere, and only scored here.",
}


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
# MLflow and the database drivers wrap the socket's error in their own, and keep only its words.
_NO_ANSWER = re.compile(
    r"connection (refused|reset|aborted)|timed out|timeout expired|unreachable|no route to host"
    r"|failed to resolve|translate host name|can't connect|server closed the connection"
    r"|too many 50[234] error",
    re.IGNORECASE,
)


def note_tags(held: Mapping[str, str], text: str) -> dict[str, str]:
    """The tags that set a description; none if a user has written, edited or emptied it."""
    present = digest(held[NOTE]) if NOTE in held else None
    text = text[:LONGEST]
    if present != held.get(_WRITTEN) or present == digest(text):
        return {}
    return {NOTE: text, _WRITTEN: digest(text)}


def link(name: str, experiment: str, run: str) -> str:
    page = f"#/experiments/{experiment}/runs/{run}?workflowType=machine_learning"
    return f"[{markdown_text(name)}]({page})"


def padded(markdown: str) -> str:
    """MLflow draws no padding between cells, and trims a space that ends one if nothing follows."""
    return re.sub(r"(?<!--)(?<!--:) \| ", "\N{EM SPACE}\N{ZERO WIDTH SPACE} | ", markdown)


def code_block(command: str) -> str:
    longest_run = max(map(len, re.findall("`+", command)), default=0)
    fence = "`" * max(3, longest_run + 1)
    return f"{fence}\n{command}\n{fence}"


def to_repeat(study: Study) -> str:
    return f"To repeat it (fits that are stored are reused):\n\n{code_block(study.command)}"


def no_verdict_yet(study: Study) -> str:
    return f"No verdict yet. `somnobench status {shlex.quote(study.name)}` follows the study."


def about_experiment(dataset: str) -> str:
    return (
        f"Somnobench's studies on the dataset {markdown_text(dataset)}.\n\n"
        "A study is a run, with a run under it for each recipe. "
        "Only runs with the same `benchmark` tag are comparable: "
        f"`somnobench leaderboard --data {shlex.quote(dataset)}` ranks them."
    )


def about_study(study: Study) -> str:
    name, dataset = markdown_text(study.name), markdown_text(study.dataset)
    return f"This is the study {name}, made by `somnobench {study.kind}` on the dataset {dataset}."


def about_run(run: Run, study_name: str) -> str:
    """`study_name` is Markdown, and may be a link."""
    name = run_name({"model": run.model, "variant": run.variant, "size": run.size})
    benchmark = run.benchmark
    data = benchmark.dataset + (" (SIMULATED data)" if benchmark.simulated else "")
    sentences = [f"{name} on {data}: {benchmark.description}, {plural(run.seeds, 'seed')}."]
    if run.role in _ROLES:
        sentences.append(_ROLES[run.role])
    if run.trial and run.trial.params:
        sentences.append(f"Its settings: {settings(run.trial.params)}.")
    return f"{markdown_text(' '.join(sentences))} It is a run of the study {study_name}."


def first_note(study: Study, run: Run | None = None) -> dict[str, str]:
    """The tags that describe a new run, until `results.descriptions` has a verdict for it."""
    about = about_run(run, markdown_text(study.name)) if run else about_study(study)
    return note_tags({}, "\n\n".join([about, no_verdict_yet(study), to_repeat(study)]))


def import_mlflow() -> Any:
    """The only way that MLflow is first imported, since it reads some settings at that moment."""
    for name, value in MLFLOW_ENVIRONMENT.items():
        os.environ.setdefault(name, value)
    os.environ.setdefault("MLFLOW_LOGGING_LEVEL", "ERROR")
    _keep_loopback_from_proxies()
    import mlflow

    logging.getLogger("alembic").setLevel(logging.WARNING)
    logging.getLogger("mlflow.store.db.utils").setLevel(logging.CRITICAL)  # logs what it raises
    return mlflow


def _keep_loopback_from_proxies() -> None:
    """A proxy cannot reach a server on this machine, and must not see what is sent to one."""
    exempt = os.environ.get("no_proxy") or os.environ.get("NO_PROXY") or ""
    if getproxies_environment().keys() - {"no"} and exempt != "*":
        hosts = dict.fromkeys([*filter(None, exempt.split(",")), "localhost", "127.0.0.1", "::1"])
        os.environ.update(dict.fromkeys(("no_proxy", "NO_PROXY"), ",".join(hosts)))


def is_server(uri: str) -> bool:
    return uri.startswith(("http://", "https://"))


def _is_full(error: Exception, url: str) -> bool:
    """SQLite calls a quota that is used up an I/O error."""
    return bool(sqlite_file(url) and re.search("disk is full|disk I/O error", str(error)))


def _remedy(error: Exception, url: str) -> str:
    if isinstance(error, ImportError):
        return "Install it; the extra somnobench[cluster] brings psycopg and boto3"
    if not sqlite_file(url) and _NO_ANSWER.search(str(error)):
        return "Check the address, and that the server is up"
    if sqlite_file(url) and re.search("not a database|malformed", str(error)):
        return "Restore the file from a backup, or move it away so that a new one is made"
    if _is_full(error, url):
        return "Free some space, for example with `somnobench clean`, and try again"
    return "Mend that, and try again"


def first_line(error: Exception) -> str:
    """The cause as a message may show it: short, and with no password."""
    text = redact(str(error)).strip() or type(error).__name__
    return text.splitlines()[0][:300].rstrip(".")


@contextmanager
def reaching(what: str, url: str) -> Iterator[None]:
    """Turns whatever a store raises into one message."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise (DiskFull if _is_full(error, url) else InputError)(
            f"Cannot use {what} at {redact(url)}: {first_line(error)}. {_remedy(error, url)}."
        ) from None


def connect_arguments(url: str) -> dict[str, int]:
    return {"connect_timeout": 10} if url.startswith(("postgresql", "mysql")) else {}


def connect_database(url: str) -> "Connection":
    from sqlalchemy import NullPool, create_engine

    return create_engine(url, connect_args=connect_arguments(url), poolclass=NullPool).connect()


def _schema_revision(url: str) -> str | None:
    """None until MLflow has finished making the database, which ends with its first experiment."""
    from alembic.migration import MigrationContext
    from sqlalchemy import inspect, text

    if (file := sqlite_file(url)) and not file.exists():
        return None
    with connect_database(url) as database:
        has_table = inspect(database).has_table("experiments")
        if not has_table or not database.execute(text("SELECT 1 FROM experiments")).first():
            return None
        return MigrationContext.configure(database).get_current_revision()


def _check_revision(url: str, revision: str) -> None:
    """A newer MLflow would migrate the database unasked, and no older one could open it again."""
    from alembic.script import ScriptDirectory

    mlflow = import_mlflow()
    migrations = ScriptDirectory(str(Path(mlflow.__file__).parent / "store" / "db_migrations"))
    if revision == migrations.get_current_head():
        return
    database, installed = redact(url), f"the installed {mlflow.__version__}"
    if revision not in {script.revision for script in migrations.walk_revisions()}:
        raise InputError(
            f"The database {database} belongs to a newer MLflow than {installed}. "
            "Upgrade with `pip install --upgrade mlflow`."
        )
    raise InputError(
        f"The database {database} belongs to an older MLflow than {installed}, and was left as it "
        "is. Install the MLflow that made it: constraints.txt names the tested one. Or back it up "
        f"and run `mlflow db upgrade {shlex.quote(database)}`, after which all who share it need "
        "this MLflow."
    )


@contextmanager
def creating_tables(workspace: Workspace, url: str) -> Iterator[None]:
    """Two studies that start together must not both create a new database's tables."""
    with FileLock(workspace.root / "locks" / ".databases"):
        if (file := sqlite_file(url)) and not file.exists():
            file.touch(0o660)  # SQLite would let everyone read it, and no colleague write
        yield


def mlflow_client(workspace: Workspace) -> "MlflowClient":
    with reaching("MLflow", workspace.tracking_uri):
        settle_if_writable(workspace)
        return _connect(workspace)


@cache
def _connect(workspace: Workspace) -> "MlflowClient":
    uri = workspace.tracking_uri
    mlflow = import_mlflow()
    with ExitStack() as stack:
        if not is_server(uri):
            if revision := _schema_revision(uri):
                _check_revision(uri, revision)
            else:
                stack.enter_context(creating_tables(workspace, uri))
        client = mlflow.MlflowClient(uri, uri)
        client.search_experiments(max_results=1)
        return client


def artifacts_at(workspace: Workspace, location: str) -> "ArtifactRepository":
    """The client's own methods cache locations by run id, which a workspace and its copy share."""
    import_mlflow()
    from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository

    uri = workspace.tracking_uri
    return get_artifact_repository(located(workspace, location), tracking_uri=uri, registry_uri=uri)


def pages(search: Callable[..., Any], **query: object) -> Iterator[Any]:
    token = None
    while True:
        page = search(page_token=token, **query)
        yield from page
        token = page.token
        if not token:
            return


def our_experiments(client: "MlflowClient") -> dict[str, "Experiment"]:
    """By id, deleted ones too. One that an admin made has no tag; one that was renamed has."""
    every = import_mlflow().entities.ViewType.ALL
    return {
        experiment.experiment_id: experiment
        for query in ("tags.somnobench = 'true'", "name LIKE 'somnobench/%'")
        for experiment in pages(client.search_experiments, filter_string=query, view_type=every)
    }


def study_runs(client: "MlflowClient", experiment: str) -> list["RunEntity"]:
    """The live parent runs of an experiment, whichever workspace they came from."""
    query = "tags.role = 'study'"
    return list(pages(client.search_runs, experiment_ids=[experiment], filter_string=query))


def _is_taken(client: "MlflowClient", experiment: "Experiment", fingerprint: str) -> bool:
    """By another dataset of that name. A deleted experiment keeps its name taken too."""
    if experiment.lifecycle_stage == "deleted":
        return True
    runs = study_runs(client, experiment.experiment_id)
    held = {run.data.params.get("fingerprint") for run in runs} - {None}
    return bool(held) and fingerprint not in held


def experiment_for(workspace: Workspace, dataset: str, fingerprint: str) -> str:
    """The id of the experiment for a dataset's new runs."""
    client = mlflow_client(workspace)
    name = f"somnobench/{dataset}"
    found = client.get_experiment_by_name(name)
    number = 1
    while found and _is_taken(client, found, fingerprint):
        number += 1
        name = f"somnobench/{dataset} ({number})"
        found = client.get_experiment_by_name(name)
    if found is None:
        location = None if is_server(workspace.tracking_uri) else artifact_root(workspace)
        tags = {"somnobench": "true", "mlflow.experimentKind": "custom_model_development"}
        tags.update(note_tags({}, about_experiment(dataset)))
        return client.create_experiment(name, location, tags)
    if "somnobench" not in found.tags:
        with suppress(import_mlflow().MlflowException):  # a server may keep tags to its admin
            client.set_experiment_tag(found.experiment_id, "somnobench", "true")
    return found.experiment_id


def search_runs(
    client: "MlflowClient", *, deleted_too: bool = False, **tags: str
) -> list["RunEntity"]:
    """All of our runs with these tags. The values are ids and fixed words, never a user's names."""
    experiments = our_experiments(client)
    if not experiments:
        return []
    views = import_mlflow().entities.ViewType
    found = pages(
        client.search_runs,
        experiment_ids=list(experiments),
        filter_string=" and ".join(f"tags.{name} = '{value}'" for name, value in tags.items()),
        run_view_type=views.ALL if deleted_too else views.ACTIVE_ONLY,
        max_results=2000,
    )
    return list(found)
