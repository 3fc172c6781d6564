"""Workspaces that are moved or copied, or lie under an odd path."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from tests.tracking.users import (
    as_the_release_left_it,
    client_of,
    collect_garbage,
    delete_study,
    files_in,
    run_ids,
    touch,
)

import somnobench
from somnobench import Workspace
from somnobench.records.lock import is_running, study_lock
from somnobench.registry.versions import fetch_model
from somnobench.tracking.client import MLFLOW_ENVIRONMENT, mlflow_client
from somnobench.tracking.optuna_copy import optuna_database
from somnobench.tracking.runs import list_runs

ODD = "why? 100%25 #1 né"
MODEL = "models:/stager@champion"


@pytest.fixture
def released(tmp_path):
    return as_the_release_left_it(tmp_path / "first")


def assert_whole(workspace, released, scratch):
    """Its runs, their files and its model are there, and it takes new copies."""
    search = released.names["finished"]
    touch(workspace, search)
    listed = set(somnobench.leaderboard(workspace=workspace)["run_id"])
    assert listed == {row["run_id"] for row in released.answers["leaderboard"]}
    assert optuna_database(workspace).get_all_studies()
    assert (fetch_model(workspace, MODEL, scratch) / "card.json").exists()


@pytest.mark.parametrize("place", ["second", ODD, "first/workspace/inside"])
def test_a_copy_never_writes_into_the_original(released, tmp_path, place):
    original = released.workspace.root
    shutil.copytree(original, tmp_path / "on its way")
    before = files_in(original)
    copy = Workspace((tmp_path / "on its way").rename(tmp_path / place))
    assert_whole(copy, released, tmp_path / "fetched")
    delete_study(copy, released.names["finished"])
    collect_garbage(copy)
    assert (fetch_model(copy, MODEL, tmp_path / "fetched") / "card.json").exists()
    shutil.rmtree(copy.root)
    assert files_in(original) == before
    assert {path.name for path in tmp_path.iterdir()} == {"first", "fetched"}


def test_a_workspace_is_moved_again_and_again(released, tmp_path):
    root = released.workspace.root
    for place in (ODD, "with a space", "plain"):
        root = root.rename(tmp_path / place)
        assert_whole(Workspace(root), released, tmp_path / "fetched")
    run = client_of(Workspace(root)).get_run(list_runs(Workspace(root))[0].run_id)
    assert Path(run.info.artifact_uri, "recipe.yaml").is_relative_to(root)
    assert Path(run.info.artifact_uri, "recipe.yaml").exists()
    assert {path.name for path in tmp_path.iterdir()} == {"first", "fetched", "plain"}


def test_new_databases_lie_in_a_workspace_with_an_odd_path(tmp_path):
    workspace = Workspace(tmp_path / ODD)
    mlflow_client(workspace)
    optuna_database(workspace)
    assert {"mlflow.db", "optuna.db"} <= {path.name for path in workspace.root.iterdir()}
    assert list(tmp_path.iterdir()) == [workspace.root]


def test_the_database_that_the_release_cut_at_a_question_mark_is_found(tmp_path):
    released = as_the_release_left_it(tmp_path / "why?")
    (released.workspace.root / "mlflow.db").rename(tmp_path / "why")
    assert_whole(released.workspace, released, tmp_path / "fetched")


def test_a_copy_without_the_artifacts_does_not_write_into_the_original(released, tmp_path):
    original = released.workspace.root
    before = files_in(original)
    skipped = shutil.ignore_patterns("artifacts")
    copy = Workspace(shutil.copytree(original, tmp_path / "light", ignore=skipped))
    touch(copy, released.names["bench"])
    assert list_runs(copy)
    assert files_in(original) == before


def test_a_storage_elsewhere_is_not_taken_for_a_former_place(released, tmp_path):
    root = tmp_path / "desk"
    (root / "storage").mkdir(parents=True)
    (released.workspace.root / "mlflow.db").rename(root / "mlflow.db")
    somnobench.model_versions(workspace=root)  # with --storage forgotten
    shared = Workspace(root, storage=released.workspace.storage.url)
    assert (fetch_model(shared, MODEL, tmp_path / "fetched") / "card.json").exists()


def test_the_copy_of_a_running_study_is_not_running(workspace, tmp_path):
    (workspace.root / "storage" / "studies" / "busy").mkdir(parents=True)
    (tmp_path / "mount").symlink_to(workspace.storage.url)
    with study_lock(workspace, "busy"):
        copy = Workspace(shutil.copytree(workspace.root, tmp_path / "copy"))
        assert not is_running(copy, "busy")
        assert is_running(Workspace(tmp_path / "other", storage=str(tmp_path / "mount")), "busy")


def delete_and_collect(root, runs, plugin):
    """With MLflow's own tools, which may be installed without Somnobench."""
    script = f"""
import sys
if not {plugin}:
    sys.modules["somnobench"] = None
import mlflow, mlflow.cli
for run in {runs}:
    mlflow.delete_run(run)
assert "somnobench_models" not in sys.modules  # a registered model must find its own
mlflow.cli.gc(["--backend-store-uri", mlflow.get_tracking_uri()])
"""
    settings = {**MLFLOW_ENVIRONMENT, "MLFLOW_TRACKING_URI": Workspace(root).tracking_uri}
    subprocess.run([sys.executable, "-c", script], cwd=root, env=os.environ | settings, check=True)


@pytest.mark.slow
@pytest.mark.parametrize("plugin", [True, False])
def test_gc_in_a_fresh_copy_deletes_the_copys_files(released, tmp_path, plugin):
    """With the plugin, also if no later release has opened the original, or the run was deleted."""
    original = released.workspace
    runs = list(run_ids(original, released.names["bench"]).values())
    if plugin:
        client_of(original).delete_run(runs[0])
    else:
        list_runs(original)
    before = files_in(original.root)
    # MLflow decodes a path twice before it deletes, so ODD would keep its files.
    copy = shutil.copytree(original.root, tmp_path / "why? 100% #1 né")
    delete_and_collect(copy, runs[plugin:], plugin)
    assert files_in(original.root) == before
    for run in runs:
        assert files_in(original.root / "storage/artifacts" / run)
        assert not files_in(copy / "storage/artifacts" / run)
    assert (fetch_model(Workspace(copy), "models:/trees/1", tmp_path / "m") / "card.json").exists()
