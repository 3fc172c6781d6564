"""`remove` and `data remove`: what goes, what stays, and what an interruption leaves."""

import io
import json
import sqlite3
from contextlib import closing, redirect_stdout

import pytest
from tests.cli.conftest import LONG, type_in
from tests.plans import around_fits
from tests.test_storage import s3  # noqa: F401
from tests.tracking.users import live_runs

import somnobench
from somnobench import InputError, Workspace
from somnobench.cli.main import app
from somnobench.data.dataset import load_dataset, save_dataset
from somnobench.data.prepare import add
from somnobench.execution import driver
from somnobench.records.lock import study_lock
from somnobench.records.run import load_runs
from somnobench.records.study import load_study, study_names
from somnobench.storage import Storage
from somnobench.training.stored import find_fit
from somnobench.training.warm_start import load_start, read_weights
from somnobench.uses import using
from somnobench_dashboards.export import markdown_text


def stored(home):
    return {path: path.read_bytes() for path in home.root.glob("storage/**/*") if path.is_file()}


def assert_studies_are_whole(home):
    for name in study_names(home.storage):
        for run in load_runs(home.storage, name):
            assert all(find_fit(home.storage, key) for key in run.finished), run.name
            if code := run.recipe.get("code"):
                assert home.storage.exists(f"code/{code}.json")
            if start := run.recipe.get("init"):
                assert read_weights(home.storage, load_start(home.storage, start))


def cells_holding(database, text):
    with closing(sqlite3.connect(database)) as opened:
        return [line for line in opened.iterdump() if text in line]


def test_nothing_goes_unless_it_is_confirmed(copy, monkeypatch):
    home = copy.workspace
    somnobench.model_versions(workspace=home)  # which moves the release's models out of their runs
    before = stored(home)
    assert "would delete" in type_in(home, "data remove twin --dry-run")
    for command in ("remove one", "data remove twin", "remove one --json"):
        with pytest.raises(InputError, match="Give --yes"):
            type_in(home, command)

    class Terminal(io.StringIO):
        def isatty(self):
            return True

    def answer(text):
        monkeypatch.setattr("sys.stdin", Terminal(text))
        with redirect_stdout(Terminal()):
            return app(["remove", "one", "--workspace", str(home.root)], standalone_mode=False)

    assert answer("\n") == answer("") == 1
    with study_lock(home, "two"):
        for command in ("remove two --yes", "data remove twin --yes"):
            with pytest.raises(InputError, match="'two' is running"):
                type_in(home, command)
    with pytest.raises(InputError, match="is the --test-data of cross"):
        type_in(home, f"data remove {LONG} --yes")
    for name in ("..", "", "one/entries"):
        with pytest.raises(InputError, match="Unknown study"):
            somnobench.remove_study(name, workspace=home)
    assert stored(home) == before
    assert not answer("y\n") and "one" not in home.storage.names("studies")


def test_a_study_leaves_every_store_and_what_others_need_stays(copy, bands):
    home, search = copy.workspace, copy.names["finished"]
    study_id = load_study(home.storage, search).id
    mlflow_runs = [
        mlflow_run.info.run_id for mlflow_run in live_runs(home, f"tags.study_id = '{study_id}'")
    ]
    fits = {key for run in load_runs(home.storage, search) for key in run.finished}
    somnobench.leaderboard(workspace=home)  # the experiment's description now names the study
    link = f"[{markdown_text(search)}]"
    assert any("experiment_tags" in row for row in cells_holding(home.root / "mlflow.db", link))
    assert cells_holding(home.root / "optuna.db", search)

    removal = json.loads(type_in(home, f"remove {search} --yes --json"))
    assert any("models:/stager/1" in line for line in removal["stays"])
    assert len(fits & set(home.storage.names("fits"))) == 1
    assert search not in set(somnobench.leaderboard(workspace=home)["study"])
    assert not cells_holding(home.root / "mlflow.db", study_id)
    links = cells_holding(home.root / "mlflow.db", link)
    assert not [row for row in links if "experiment_tags" in row]
    assert not cells_holding(home.root / "optuna.db", search)
    assert mlflow_runs and not set(mlflow_runs) & set(home.storage.names("artifacts"))

    type_in(home, "remove one --yes")  # "two" has reused its fits
    assert_studies_are_whole(home)
    type_in(home, f"bench {bands} --data lab --folds 3 --passes 1 --name one")
    assert len(somnobench.leaderboard(study="one", workspace=home)) == 1

    assert home.storage.names("phases") and home.storage.names("starts")
    ablation = somnobench.remove_study(copy.names["ablation"], dry_run=True, workspace=home)
    assert any("2 encoder phases" in line for line in ablation.stays)  # for the stopped search
    type_in(home, f"remove {copy.names['stopped']} --yes")
    for name in study_names(home.storage):
        somnobench.remove_study(name, workspace=home)
        assert_studies_are_whole(home)
    assert len(home.storage.names("fits")) == 2  # those of the two registered models
    for folder in ("studies", "phases", "starts", "code"):
        assert not home.storage.names(folder), folder
    assert not live_runs(home)
    for table in ("inputs", "input_tags", "datasets"):
        rows = cells_holding(home.root / "mlflow.db", f'INSERT INTO "{table}"')
        assert not rows, table


def test_nothing_is_taken_from_a_promotion_that_trains(copy):
    home, tried = copy.workspace, []

    def interfere():
        for command in ("clean", "remove one --yes", "data remove lab --yes"):
            with pytest.raises(InputError, match="`somnobench promote` is running"):
                type_in(home, command)
            tried.append(command)
        type_in(home, "remove cross --yes")
        raise KeyboardInterrupt

    with around_fits(after=interfere), pytest.raises(KeyboardInterrupt):
        somnobench.promote("one", name="bands", workspace=home)
    assert len(tried) == 3
    type_in(home, "clean")
    type_in(home, "data remove lab --yes")


def test_no_signals_are_taken_from_a_dataset_that_is_being_added(history, workspace, monkeypatch):
    def save_late(storage, dataset):
        with pytest.raises(InputError, match="`somnobench data add` is running"):
            somnobench.remove_dataset("first", workspace=workspace)
        save_dataset(storage, dataset)

    somnobench.add_dataset("first", history.nights, jobs=1, workspace=workspace)
    monkeypatch.setattr(add, "save_dataset", save_late)
    somnobench.add_dataset("second", history.nights, jobs=1, workspace=workspace)
    somnobench.remove_dataset("first", workspace=workspace)
    assert len(workspace.storage.names("signals")) == 6


def test_a_killed_command_blocks_nothing_and_one_on_another_machine_does(copy, tmp_path):
    home = copy.workspace
    elsewhere = Workspace(tmp_path / "elsewhere", storage=home.storage.url)
    with using(home, "promote", "checkpoints"):
        (name,) = home.storage.names("uses")
        left_behind = home.storage.read(f"uses/{name}")
        with pytest.raises(InputError, match="is running"):
            somnobench.clean(workspace=elsewhere)
    home.storage.write(f"uses/{name}", left_behind)
    assert somnobench.clean(workspace=home) > 0


def test_a_study_keeps_its_source_from_its_start_to_its_end(copy, monkeypatch):
    home, source = copy.workspace, copy.names["finished"]
    record = driver._record

    def while_starting(*arguments):
        for command in (f"remove {source} --yes", "data remove lab --yes"):
            with pytest.raises(InputError, match="'adapted' is starting"):
                type_in(home, command)
        return record(*arguments)

    def while_training():
        if source in study_names(home.storage):
            type_in(home, f"remove {source} --yes")

    monkeypatch.setattr(driver, "_record", while_starting)
    with around_fits(after=while_training):
        type_in(home, f"adapt {source} --data {LONG} --folds 3 --passes 1 --name adapted")
    assert source not in study_names(home.storage)
    assert all(run.complete for run in load_runs(home.storage, "adapted"))
    assert_studies_are_whole(home)


def test_signals_go_with_the_last_dataset_that_holds_them(copy):
    home = copy.workspace
    own = {f"{night.signals}.npy" for night in load_dataset(home.storage, "lab").recordings}
    somnobench.pool_datasets("pool", LONG, "sim", workspace=home)
    removal = somnobench.remove_dataset("lab", workspace=home)
    assert removal.studies == ("one",)
    assert sum("SIGNALS of 6 nights" in line for line in removal.stays) == 3
    assert_studies_are_whole(home)
    assert somnobench.agreement("two/Bands", workspace=home).dataset == "twin"

    somnobench.remove_dataset("sim", workspace=home)
    with pytest.raises(InputError, match="its cohort 'sim' was removed"):
        somnobench.pool_datasets("larger", "pool", "twin", workspace=home)
    for name in ("twin", LONG):
        somnobench.remove_dataset(name, workspace=home)
        assert own < set(home.storage.names("signals"))
    somnobench.remove_dataset("pool", workspace=home)
    left = {path.relative_to(home.root).parts[1:3] for path in stored(home)}
    assert {each[0] if "keys" in each else each for each in left} == {
        ("artifacts", "models"),
        "keys",  # by which those models still know their subjects
    }
    assert not list(home.root.glob("cache/views/*"))
    with pytest.warns(somnobench.SomnobenchWarning, match="its dataset sim is not here"):
        copy.assert_same_predictions("models:/stager@champion", like="stager")


def test_the_views_of_other_datasets_stay(copy):
    home = copy.workspace
    views = home.root / "cache/views"
    fingerprint = load_dataset(home.storage, "lab").fingerprint
    theirs = {mark.stem for mark in views.glob(f"*.of-{fingerprint}")}
    (views / f"{'0' * 24}.f32").write_bytes(b"from a release that marked no view")
    somnobench.remove_dataset("sim", workspace=home)
    left = {view.stem for view in views.glob("*.f32")}
    assert theirs <= left and "0" * 24 not in left
    assert all(list(views.glob(f"{key}.of-*")) for key in left)


def test_an_interrupted_removal_is_finished_by_the_same_command(copy, bands, monkeypatch):
    """Each try gets a few deletions further than the last."""
    home = copy.workspace
    delete = Storage.delete
    deleted = set()

    def interrupted(storage, name):
        if name not in deleted:
            deleted.add(name)
            if len(deleted) % 25 == 1 and not name.endswith("lease.json"):
                raise KeyboardInterrupt
        delete(storage, name)

    monkeypatch.setattr(Storage, "delete", interrupted)
    states = set()
    for _ in range(30):
        try:
            somnobench.remove_dataset("sim", workspace=home)
            break
        except KeyboardInterrupt:
            assert_studies_are_whole(home)
            table = somnobench.list_studies(workspace=home)
            states.update(table["state"])
            for name in table.query("state == 'removing'")["study"][:1]:
                with pytest.raises(InputError, match="has not ended"):
                    somnobench.bench(bands, data="lab", name=name, workspace=home)
    assert "removing" in states and "unreadable" not in states
    assert home.storage.names("studies") == sorted(["one", "two", LONG])
    assert len(home.storage.names("signals")) == len(home.storage.names("prepared")) == 6
    assert not home.storage.names("removals")
    assert {run.data.tags["study"] for run in live_runs(home)} == {"one", "two", LONG}


def test_damaged_records_can_be_removed(copy):
    home, search = copy.workspace, copy.names["finished"]
    (home.root / f"storage/studies/{search}/entries/trial-1.json").write_text("{")
    somnobench.model_versions(workspace=home)
    (home.root / f"storage/studies/{search}/study.json").write_text("")
    somnobench.remove_study(search, workspace=home)
    assert not live_runs(home, f"tags.study = '{search}'")
    (home.root / "storage/datasets/sim.json").write_text("{")
    with pytest.raises(InputError, match=r"sim\.json is damaged"):
        somnobench.remove_dataset("twin", workspace=home)
    somnobench.remove_dataset("sim", workspace=home)
    assert len(home.storage.names("signals")) == 6
    assert_studies_are_whole(home)


def test_on_s3_the_bucket_and_the_copies_are_emptied(s3, history, lab, bands):  # noqa: F811
    import boto3

    def keys():
        found = boto3.Session().client("s3").list_objects_v2(Bucket="lab", Prefix="removed/")
        return [each["Key"] for each in found["Contents"] if not each["Key"].endswith("/")]

    home = Workspace(lab.root, storage=f"{s3}/removed")
    somnobench.add_dataset("lab", history.nights, channels=["Fpz-Cz"], jobs=1, workspace=home)
    somnobench.bench(bands, data="lab", folds=2, name="remote", workspace=home)
    assert list(home.root.glob("cache/files/**/*.npy"))
    assert any("/artifacts/" in key for key in keys())
    somnobench.remove_dataset("lab", workspace=home)
    assert keys() == [] and not live_runs(home)
    assert not list(home.root.glob("cache/files/**/*.npy")) + list(home.root.glob("cache/views/*"))
    assert home.storage.names("studies") == []
