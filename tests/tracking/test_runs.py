"""Copying stored records to MLflow, and reading them back."""

import shutil
import socket
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
from alembic.script import ScriptDirectory

import somnobench
from somnobench import InputError, SomnobenchWarning, Workspace
from somnobench.records.run import Benchmark, Member, Run, save_run
from somnobench.records.study import Study, save_study
from somnobench.tracking.client import mlflow_client, reaching
from somnobench.tracking.mlflow_copy import MlflowCopy
from somnobench.tracking.mlflow_runs import ask_mlflow, read_sqlite
from somnobench.tracking.optuna_copy import optuna_database
from somnobench.tracking.runs import list_runs


def store_study(workspace, name):
    study = Study(
        name=name,
        id=f"id-{name}",
        kind="bench",
        dataset=name,
        definition={"protocol": "kfold", "fingerprint": "f", "metric": "kappa"},
        precision="float32",
        command="",
        versions={},
        created=1,
        updated=1,
        state="failed",
    )
    save_study(workspace.storage, study)
    facts = {
        "fingerprint": "f",
        "protocol": "kfold",
        "side": "test",
        "splits": "",
        "description": "",
    }
    shared = {
        "study": name,
        "model": "m",
        "variant": "",
        "recipe": None,
        "metric": "kappa",
        "state": "failed",
    }
    benchmark, copy = Benchmark(dataset=name, simulated=True, **facts), MlflowCopy(workspace, study)
    for run in (Run(id=run_name_in, benchmark=benchmark, **shared) for run_name_in in "ab"):
        save_run(workspace.storage, run)
        copy.copy_run(run)
    copy.copy_study(whole=True)
    return study


@pytest.fixture
def studies(lab):
    return [store_study(lab, name) for name in ("first", "second")]


def facts(mlflow_studies):
    return {
        (study_lock.study.name, run): (
            mlflow_run.id,
            mlflow_run.experiment_id,
            mlflow_run.deleted,
            study_lock.lags,
        )
        for study_lock in mlflow_studies
        for run, mlflow_run in study_lock.runs.items()
    }


def test_the_direct_read_is_mlflows_answer(lab, studies):
    mlflow_client(lab).delete_run(list_runs(lab)[0].run_id)
    found = facts(read_sqlite(lab, studies))
    assert len(found) == 6
    assert found == facts(ask_mlflow(lab, studies))
    assert len(list_runs(lab)) == 3


def test_a_study_that_is_not_copied_whole_is_caught_up_first(lab, studies):
    run = list_runs(lab, study="first")[0].run
    save_run(lab.storage, run.model_copy(update={"id": "late"}))
    save_study(lab.storage, studies[0].model_copy(update={"updated": 2}))
    assert {result.run.id for result in list_runs(lab, study="first")} == {"a", "b", "late"}


def test_runs_that_cannot_be_copied_are_not_left_out_in_silence(lab, studies):
    save_study(lab.storage, studies[0].model_copy(update={"updated": 2}))
    experiment = mlflow_client(lab).get_experiment_by_name("somnobench/first")
    artifacts = Path(experiment.artifact_location)
    shutil.rmtree(artifacts)
    artifacts.touch()
    with pytest.warns(
        SomnobenchWarning, match="'first' could not be copied to MLflow .*may be missing here"
    ):
        list_runs(lab)


def test_a_missing_database_is_left_to_mlflow(lab, studies):
    (lab.root / "mlflow.db").unlink()
    assert read_sqlite(lab, studies) is None
    assert not (lab.root / "mlflow.db").exists()


def test_the_floor_and_an_ensemble_are_runs_with_a_role_and_no_trials(lab, studies):
    study = studies[0].model_copy(update={"kind": "search", "updated": 2})
    save_study(lab.storage, study)
    run = list_runs(lab, study="second")[0].run.model_copy(update={"study": "first"})
    members = [Member(run="floor", recipe={"model": "features-gbt"}, weight=1, fits=[])]
    save_run(lab.storage, run.model_copy(update={"id": "floor", "role": "floor"}))
    mixed = {"id": "mix", "role": "ensemble", "members": members, "first_seed": 4, "seeds": 2}
    save_run(lab.storage, run.model_copy(update={**mixed, "ended": 2}))
    client = mlflow_client(lab)
    mlflow_runs = {r.run.id: client.get_run(r.run_id) for r in list_runs(lab, study="first")}
    roles = {name: mlflow_run.data.tags["role"] for name, mlflow_run in mlflow_runs.items()}
    assert roles == {"a": "entry", "b": "entry", "floor": "floor", "mix": "ensemble"}
    assert mlflow_runs["mix"].data.tags["members"] == "floor 1"
    assert mlflow_runs["mix"].data.params["seeds"] == "4,5"
    assert Path(mlflow_runs["mix"].info.artifact_uri, "ensemble.yaml").exists()
    assert optuna_database(lab).get_all_studies() == []


def test_the_server_is_blamed_only_when_it_gives_no_answer(tmp_path):
    with socket.socket() as unheard:  # ours, and not listening
        unheard.bind(("127.0.0.1", 0))
        address = f"postgresql://127.0.0.1:{unheard.getsockname()[1]}/mlflow"
        with pytest.raises(InputError, match="that the server is up"):
            mlflow_client(Workspace(tmp_path, tracking_uri=address))
    (tmp_path / "mlflow.db").write_text("These are notes, and no database. " * 10)
    with pytest.raises(InputError, match="not a database") as damaged:
        mlflow_client(Workspace(tmp_path))
    server = reaching("MLflow", "http://127.0.0.1:5000")
    with pytest.raises(InputError, match="PERMISSION_DENIED") as refused, server:
        raise RuntimeError("PERMISSION_DENIED: You may not write to this experiment")
    assert "server is up" not in f"{damaged.value} {refused.value}"


def test_a_database_of_another_mlflow_is_left_as_it_is(lab):
    from mlflow.store.db.utils import _get_alembic_config

    scripts = ScriptDirectory.from_config(_get_alembic_config(""))
    earlier = scripts.get_revision("head").down_revision
    file = lab.root / "mlflow.db"
    for revision, remedy in [(earlier, "mlflow db upgrade"), ("later", "pip install --upgrade")]:
        with closing(sqlite3.connect(file)) as database, database:
            database.execute("DROP TABLE IF EXISTS webhook_events")  # MLflow migrates for a table
            database.execute("UPDATE alembic_version SET version_num = ?", [revision])
        with pytest.raises(InputError, match=remedy):
            somnobench.model_versions(workspace=lab)
        with closing(sqlite3.connect(file)) as database:
            assert database.execute("SELECT * FROM alembic_version").fetchall() == [(revision,)]
