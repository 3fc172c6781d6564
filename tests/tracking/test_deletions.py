"""What users delete in MLflow stays deleted, and is named."""

from contextlib import chdir

import pytest
from tests.tracking.users import (
    as_the_release_left_it,
    client_of,
    collect_garbage,
    delete_study,
    live_runs,
    run_ids,
    touch,
)

import somnobench
from somnobench import InputError, SomnobenchWarning
from somnobench.records.run import load_runs, save_run
from somnobench.records.study import load_study, save_study
from somnobench.tracking.runs import find_run, list_runs


@pytest.fixture
def released(tmp_path):
    return as_the_release_left_it(tmp_path)


@pytest.fixture
def home(released):
    return released.workspace


@pytest.fixture
def bench(released):
    return released.names["bench"]


def studies_listed(workspace):
    return {result.study.name for result in list_runs(workspace)}


def store_again(workspace, study, name):
    """The records that the same command leaves under another name."""
    record = load_study(workspace.storage, study)
    save_study(workspace.storage, record.model_copy(update={"name": name, "id": name}))
    for run in load_runs(workspace.storage, study):
        save_run(workspace.storage, run.model_copy(update={"study": name}))


def test_a_deleted_experiment_stays_deleted_and_later_studies_get_another(home, bench):
    client = client_of(home)
    experiment = client.get_experiment_by_name("somnobench/sim").experiment_id
    client.delete_experiment(experiment)
    touch(home, bench)
    with pytest.warns(SomnobenchWarning, match="deleted in MLflow.*Restore"):
        assert somnobench.leaderboard(workspace=home).empty
    store_again(home, bench, "later")
    assert studies_listed(home) == {"later"}
    assert client.get_experiment(experiment).lifecycle_stage == "deleted"
    collect_garbage(home)
    assert studies_listed(home) == {"later"}


@pytest.mark.parametrize("opened_before", [True, False])
def test_a_study_does_not_come_back_after_gc(released, home, bench, opened_before):
    if opened_before:
        list_runs(home)
    delete_study(home, bench)
    collect_garbage(home)
    assert studies_listed(home) == set(released.names.values()) - {bench}
    assert bench not in somnobench.report(home.root / "report.html", workspace=home).read_text()
    touch(home, bench)
    with pytest.warns(SomnobenchWarning, match="were deleted in MLflow.* Run the study under"):
        assert list_runs(home, study=bench) == []
    assert run_ids(home, bench) == {}


@pytest.mark.parametrize("opened_before", [True, False])
def test_one_run_does_not_come_back_after_gc(home, bench, opened_before):
    if opened_before:
        list_runs(home)
    kept = run_ids(home, bench)
    client_of(home).delete_run(kept.pop("chambon"))
    collect_garbage(home)
    touch(home, bench)
    with pytest.raises(InputError, match=f"The run {bench}/chambon was deleted in MLflow"):
        find_run(home, f"{bench}/chambon")
    assert run_ids(home, bench) == kept


def test_a_deleted_run_is_named_by_each_command_until_it_is_restored(home, bench):
    runs = run_ids(home, bench)
    winner = load_study(home.storage, bench).winner
    client_of(home).delete_run(runs[winner])
    message = f"The run {bench}/{winner} was deleted in MLflow"
    with pytest.raises(InputError, match=message):
        somnobench.promote(bench, name="stager", workspace=home)
    with pytest.raises(InputError, match=message):
        somnobench.compare(runs[winner][:8], runs[winner], workspace=home)
    with pytest.warns(SomnobenchWarning, match=message):
        somnobench.report(home.root / "report.html", study=bench, workspace=home)
    client_of(home).restore_run(runs[winner])
    assert winner in set(somnobench.leaderboard(study=bench, workspace=home)["entry"])


def test_a_repeated_command_names_the_deletion_and_advises_no_promotion(released, home, bench):
    runs = run_ids(home, bench)
    winner = load_study(home.storage, bench).winner
    client_of(home).delete_run(runs.pop(winner))
    with pytest.warns(SomnobenchWarning, match=f"{bench}/{winner} was deleted in MLflow"):
        output = released.run(*released.command("bench"))
    assert "promote" not in output
    assert run_ids(home, bench) == runs
    delete_study(home, bench)
    with pytest.warns(SomnobenchWarning), pytest.raises(InputError, match="no result left"):
        released.run(*released.command("bench"))


def test_a_new_database_gets_every_study(released, home, new_lab):
    (new_lab().root / "mlflow.db").replace(home.root / "mlflow.db")
    assert studies_listed(home) == set(released.names.values())


def test_an_experiment_that_an_admin_made_is_used_and_holds_each_run_once(
    home, bench, new_lab, tmp_path
):
    (new_lab().root / "mlflow.db").replace(home.root / "mlflow.db")
    with chdir(tmp_path):
        experiment = client_of(home).create_experiment("somnobench/sim")
    first = list_runs(home, study=bench)
    touch(home, bench)
    assert [result.run_id for result in list_runs(home, study=bench)] == [
        result.run_id for result in first
    ]
    runs = live_runs(home)
    assert len(runs) == 1 + len(first) == 4
    assert {run.info.experiment_id for run in runs} == {experiment}
    assert all(run.info.artifact_uri.startswith(home.storage.url) for run in runs)


def test_a_renamed_experiment_keeps_its_studies(home, bench):
    client = client_of(home)
    experiment = client.get_experiment_by_name("somnobench/sim").experiment_id
    client.rename_experiment(experiment, "my thesis")
    touch(home, bench)
    assert len(list_runs(home, study=bench)) == 3
    assert client.get_experiment_by_name("somnobench/sim") is None
