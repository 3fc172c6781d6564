"""What users do to a workspace with MLflow's own tools. None of it goes through Somnobench."""

import os
from contextlib import chdir

from click.testing import CliRunner
from tests.compat.archive import unpack

from somnobench.records.study import load_study, save_study
from somnobench.tracking.client import import_mlflow


def as_the_release_left_it(folder):
    """The first release's workspace, as if it had been written in `folder` and never moved."""
    return unpack(folder, written_in=folder)


def client_of(workspace):
    return import_mlflow().MlflowClient(workspace.tracking_uri, workspace.tracking_uri)


def live_runs(workspace, query=""):
    client = client_of(workspace)
    experiments = [experiment.experiment_id for experiment in client.search_experiments()]
    return client.search_runs(experiments, query)


def run_ids(workspace, study):
    """Of its live runs, by run. The study's own run is under None."""
    runs = live_runs(workspace, f"tags.study = '{study}'")
    return {run.data.tags.get("entry"): run.info.run_id for run in runs}


def touch(workspace, study):
    """Leaves the study as a resumed one does whose driver was killed: it must be copied again."""
    record = load_study(workspace.storage, study)
    record.updated += 1
    save_study(workspace.storage, record)


def delete_study(workspace, study):
    for run_id in run_ids(workspace, study).values():
        client_of(workspace).delete_run(run_id)


def collect_garbage(workspace, database=None):
    """`mlflow gc`. A server's `database` is not at the workspace's tracking URI."""
    import_mlflow()
    from mlflow.cli import gc

    arguments = ["--backend-store-uri", database or workspace.tracking_uri]
    environment = {"MLFLOW_TRACKING_URI": workspace.tracking_uri}
    with chdir(workspace.root.parent):
        done = CliRunner().invoke(gc, arguments, env=environment, catch_exceptions=False)
    assert "permanently deleted" in done.output, done.output


def files_in(folder):
    return {
        os.path.relpath(path, folder): path.read_bytes()
        for path in folder.rglob("*")
        if path.is_file()
    }
