import io
import json

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import cohen_kappa_score, f1_score

import somnobench
from somnobench import InputError
from somnobench.cli.tables import print_insights
from somnobench.data.simulate import write_cohort
from somnobench.records.run import load_runs
from somnobench.records.study import load_study
from somnobench.tracking.client import mlflow_client
from somnobench.training.stored import load_fit
from somnobench_dashboards.tables import audit_table


@pytest.fixture(scope="module")
def home(new_lab):
    return new_lab()


@pytest.fixture(scope="module")
def run(home):
    def call(command, *models, **options):
        return command(*models, **{"data": "sim", "workspace": home, "progress": False} | options)

    return call


@pytest.fixture(scope="module")
def ablation(run, bands):
    """Through Ray."""
    return run(somnobench.ablate, bands, name="parts", folds=3, seeds=2).leaderboard.set_index(
        "variant"
    )


def fits_of(home, study):
    return [
        load_fit(home.storage, key) for run in load_runs(home.storage, study) for key in run.fits
    ]


def test_an_ablation_turns_each_toggle_off_on_the_same_folds_and_seeds(home, ablation):
    assert set(ablation.index) == {"full", "no-hidden", "no-context"}
    assert ablation["benchmark"].nunique() == 1 and (ablation["seed_sd"] > 0).all()
    assert ablation["macro_f1"].is_monotonic_decreasing
    assert somnobench.status("parts", workspace=home).finished == 18
    for row in somnobench.differences("parts", workspace=home).itertuples():
        assert row.difference == pytest.approx(
            ablation["macro_f1"][row.variant] - ablation["macro_f1"]["full"]
        )
        assert row.ci[0] < row.difference < row.ci[1]


def test_mlflow_holds_all_that_it_takes_to_recompute_the_leaderboard(home, ablation, tmp_path):
    client, row = mlflow_client(home), ablation.loc["no-context"]
    logged = client.get_run(row["run_id"])
    table = pd.read_parquet(
        client.download_artifacts(row["run_id"], "predictions.parquet", str(tmp_path))
    )
    assert len(table) == 2 * 1000 and not table.duplicated(["seed", "recording", "epoch"]).any()
    seeds = [(rows["label"], rows["stage"]) for _, rows in table.groupby("seed")]
    macro_f1 = np.mean([f1_score(*pair, average="macro") for pair in seeds])
    assert (row["macro_f1"], logged.data.metrics["macro_f1"]) == pytest.approx((macro_f1, macro_f1))
    assert row["kappa"] == pytest.approx(np.mean([cohen_kappa_score(*pair) for pair in seeds]))
    assert logged.data.params["config.context"] == "false" and logged.data.params["seeds"] == "0,1"
    assert (
        logged.data.params["fingerprint"]
        == somnobench.describe_dataset("sim", workspace=home).fingerprint
    )
    assert logged.data.tags["simulated"] == "true" and "torch" in logged.data.tags["versions"]
    assert len(client.get_metric_history(row["run_id"], "main/loss/fold2-seed1")) == 3
    assert "recipe.yaml" in {file.path for file in client.list_artifacts(row["run_id"])}


def test_a_benchmarks_winner_is_chosen_on_inner_validation_subjects(home, ablation):
    runs = load_runs(home.storage, "parts")
    assert (
        load_study(home.storage, "parts").winner
        == max(runs, key=lambda e: e.validation["macro_f1"]).id
    )
    phases = [load_fit(home.storage, key).last_phase for key in runs[0].fits]
    held_out = np.mean([phase.held_out["macro_f1"] for phase in phases])
    maximised = np.mean([phase.curve[phase.picked]["macro_f1"] for phase in phases])
    assert runs[0].validation["macro_f1"] == pytest.approx(held_out)
    assert held_out < maximised and runs[0].validation_key.endswith("/held-out")


def test_seed_names_the_first_seed_and_stored_fits_are_reused(home, run, ablation, bands):
    before = home.storage.names("fits")
    name = run(somnobench.bench, bands, folds=3, seed=1).name
    fits = fits_of(home, name)
    assert home.storage.names("fits") == before  # the ablation's second seed
    assert {fit.spec.seed for fit in fits} == {1}
    assert len({fit.spec.training_seed for fit in fits}) == 3
    assert "--seed 1" in load_study(home.storage, name).command
    for row in somnobench.leaderboard(study=name, workspace=home).itertuples():
        mlflow_client(home).delete_run(row.run_id)  # other tests count this benchmark's rows


def test_the_command_line_gives_the_promised_json(home, ablation, cli):
    rows = json.loads(cli(home, "leaderboard", "--study", "parts", "--json").stdout)
    promised = {
        "run_id",
        "study",
        "model",
        "variant",
        "split",
        "accuracy",
        "macro_f1",
        "kappa",
        "macro_f1_ci",
    }
    assert all(promised <= row.keys() and row["split"] == "test" for row in rows)
    pair = json.loads(
        cli(home, "compare", rows[0]["run_id"], rows[2]["run_id"][:8], "--json").stdout
    )
    assert pair["difference"] == pytest.approx(rows[0]["macro_f1"] - rows[2]["macro_f1"])
    assert (pair["ci"][0] > 0) == (pair["p_value"] < 0.05) and pair["p_value"] <= rows[2]["p_value"]
    status = json.loads(cli(home, "status", "parts", "--json").stdout)
    assert [status[name] for name in ("finished", "pruned", "failed", "running")] == [18, 0, 0, 0]
    assert "SIMULATED" in cli(home, "leaderboard").stdout
    assert (
        len(pd.read_csv(io.StringIO(cli(home, "leaderboard", "--study", "parts", "--csv").stdout)))
        == 3
    )


def test_a_recipe_file_is_benched_and_a_useless_one_is_told_from_the_best(
    home, run, ablation, bands, tmp_path
):
    (tmp_path / "idle.yaml").write_text(f"model: {bands}\nphases: {{main: {{lr: 1e-9}}}}\n")
    run(somnobench.bench, tmp_path / "idle.yaml", folds=3)
    table = somnobench.leaderboard(data="sim", workspace=home).set_index("variant")
    table = table[table["benchmark"] == ablation["benchmark"].iloc[0]]
    assert table["tied"].iloc[0] and not table["tied"]["idle"] and table["rank"]["idle"] == 4
    mlflow_client(home).delete_run(table["run_id"]["idle"])
    assert "idle" not in set(somnobench.leaderboard(workspace=home)["variant"])


def test_a_learning_curve_with_an_audit_is_ranked_apart_and_not_compared(
    home, run, ablation, bands, capsys
):
    result = run(
        somnobench.bench, bands, name="curve", folds=3, train_subjects=[1, 4], audit_selection=True
    )
    assert result.leaderboard["rank"].tolist() == [1, 1]
    assert [len(fit.spec.split.train) for fit in fits_of(home, "curve")] == [1, 1, 1, 4, 4, 4]
    found = somnobench.insights("curve", workspace=home)
    assert (
        found.learning_curve["train_subjects"].tolist()
        == found.audit["train_subjects"].tolist()
        == [1, 4]
    )
    print_insights(found, pareto=False, simulated=True)
    assert "training subjects" in capsys.readouterr().out.partition("Selection audit")[2]
    assert "Training subjects" in audit_table(found.audit, "").markdown()
    assert (
        "Training subjects"
        not in audit_table(found.audit.assign(train_subjects=None), "").markdown()
    )
    assert not [column for column in result.leaderboard if "audit" in column]
    with pytest.raises(InputError, match="differ in the split of subjects"):
        somnobench.compare(result.leaderboard["run_id"][0], "parts/full", workspace=home)
    run(somnobench.bench, bands, name="locked-curve", protocol="holdout", train_subjects=[2])
    for study in ("curve", "locked-curve"):
        with pytest.raises(InputError, match="a point on a learning curve"):
            somnobench.promote(study, name="model", workspace=home)


def test_a_run_is_benched_under_its_whole_name(home, run, ablation, bands):
    study = run(
        somnobench.bench, bands, name="a-study-with-a-long-name-v1.2-of-bands", folds=3
    ).name
    assert (
        run(somnobench.bench, f"{study}/Bands", folds=3).leaderboard["variant"].item()
        == f"{study}/Bands"
    )


def test_training_on_one_group_and_testing_on_another(home, run, bands):
    name = run(somnobench.bench, bands, train_on="group=a", test_on="group=b").name
    (split,) = (fit.spec.split for fit in fits_of(home, name))
    assert {int(s[3:]) % 2 for s in split.train + split.inner} == {0} and [
        int(s[3:]) % 2 for s in split.scored
    ] == [1] * 5
    few = somnobench.compare(f"{name}/Bands", f"{name}/Bands", workspace=home)
    assert np.isnan(few.p_value) and "Too few subjects" in few.notes[0]


def test_training_on_one_dataset_and_testing_on_another_at_another_rate(home, run, bands, tmp_path):
    for file in write_cohort(tmp_path, subjects=3, epochs=100, sfreq=128, seed=5):
        for old in (file, file.with_suffix(".txt")):
            old.rename(old.with_stem("far-" + old.stem))
    (tmp_path / "manifest.csv").unlink()
    somnobench.add_dataset("far", tmp_path, jobs=1, workspace=home)
    (row,) = run(somnobench.bench, bands, test_data="far").leaderboard.itertuples()
    assert (row.protocol, row.subjects) == ("transfer", 3) and row.kappa > 0.4
    (tmp_path / "manifest.csv").write_text(f"subject,signal\nsim001,far-{file.name}\n")
    somnobench.add_dataset("again", tmp_path, jobs=1, workspace=home)
    with pytest.raises(InputError, match="share 1 subject, such as sim001"):
        run(somnobench.bench, bands, test_data="again")


def test_leave_one_subject_out(home, run, bands):
    result = run(somnobench.bench, bands, protocol="loso", passes=1)
    assert result.leaderboard["size"].item() == "modified"
    fits = fits_of(home, result.name)
    assert sorted(fit.spec.split.scored for fit in fits) == [(f"sim{i:03d}",) for i in range(10)]
    assert {len(fit.last_phase.curve) for fit in fits} == {1}


@pytest.mark.parametrize(
    ("model", "count"),
    [("ctcnet", 5), ("3dsleepnet", 8), ("bits-sleepnet", 8), ("stgcn", 5), ("ccrrsleepnet", 11)],
)
def test_ablate_takes_every_published_variant(run, model, count):
    options = {"folds": 2, "dry_run": True, "settings": {"size": "small"}}
    assert f"Fits: {2 * count}." in run(somnobench.ablate, model, **options).preview


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("ctcnett", {}, "Did you mean 'ctcnet'"),
        ("stgcn", {"channels": ["Fpz-Cz"]}, "stgcn cannot run on EEG Fpz-Cz"),
        ("chambon", {"channels": ["C4-A1"]}, "It has: EEG Fpz-Cz"),
        ("chambon", {"settings": {"widht": 3}}, "Did you mean 'width'"),
        ("chambon", {"settings": {"lr": -1}}, "greater than 0, got -1"),
        ("chambon", {"folds": 11}, "from 2 to 10"),
        ("chambon", {"seeds": 0}, "--seeds"),
        ("chambon", {"metric": "f1"}, "--metric"),
        ("chambon", {"name": "../up"}, "cannot name a study"),
        ("chambon", {"data": "simm"}, "Did you mean 'sim'"),
        ("chambon", {"test_data": "sim"}, "share no subject"),
        ("chambon", {"train_on": "group=c"}, "Choose from: a, b"),
        ("missing.yaml", {}, "missing.yaml"),
    ],
)
def test_bad_input_is_refused_before_anything_starts(home, run, model, options, message):
    before = home.storage.names("studies")
    with pytest.raises(InputError, match=message):
        run(somnobench.bench, model, **options)
    assert home.storage.names("studies") == before
