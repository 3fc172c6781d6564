"""`somnobench adapt`, from trees, networks, ensembles and the first release's models."""

import json
import shutil

import pytest
import torch
import yaml
from tests.adapting.conftest import QUICK, weights_of
from tests.compat.archive import unpack
from tests.datasets import relabel, scrambler
from tests.plans import around_fits

import somnobench
from somnobench import InputError
from somnobench.data.dataset import load_dataset
from somnobench.data.simulate import write_cohort
from somnobench.evaluation.splits import holdout
from somnobench.records.run import load_run, load_runs
from somnobench.registry.card import read_card
from somnobench.registry.versions import fetch_model
from somnobench.search import ensemble as ensembles
from somnobench.search import final_selection
from somnobench.tracking.client import mlflow_client
from somnobench.training.stored import load_fit

METHODS = ["unchanged", "normalised", "head", "fine-tuned", "from-nothing"]
CHANNELS = ["EEG C4-M1", "EOG", "pulse"]


def adapt(home, source="source/features-net", data="b", **options):
    return somnobench.adapt(source, data=data, channels=CHANNELS, workspace=home, **options)


def test_five_methods_on_three_subjects_give_an_answer_and_resume(home, tmp_path):
    options = {"folds": 7, "train_subjects": [3], "passes": 1, "settings": {"max_windows": 32}}
    found = adapt(home, **options)
    methods = found.ways.set_index("way")
    assert list(methods.index) == METHODS and found.leaderboard["benchmark"].nunique() == 1
    assert found.winner == methods.loc[methods["validation"].idxmax(), "entry"]
    assert found.summary[0].startswith("With 3 training subjects, ")
    assert "better than the unchanged model" in found.summary[0]
    # Lab b differs from lab a by a gain and an offset, which is what normalisation undoes.
    verdict = methods.loc["normalised", "against_unchanged"]
    runs = [f"{found.name}/{method}-3-subjects" for method in ("normalised", "unchanged")]
    assert verdict["ci"] == list(somnobench.compare(*runs, workspace=home).ci)
    assert verdict["ci"][0] > 0
    assert len(somnobench.differences(found.name, workspace=home)) == 4
    report = somnobench.report(tmp_path / "report.html", study=found.name, workspace=home)
    assert "With 3 training subjects" in report.read_text()

    lost = load_run(home.storage, found.name, "head-3-subjects").fits[2]
    shutil.rmtree(f"{home.storage.url}/fits/{lost}")
    trained = []
    with around_fits(before=trained.append):
        assert adapt(home, **options).ways.equals(found.ways)
    assert [spec.key for spec in trained] == [lost]


def test_scrambled_test_labels_change_no_weights_and_no_choice(home):
    locked = holdout(load_dataset(home.storage, "b").subjects, 0).scored
    relabel(home, "scrambled", scrambler(), locked, source="b")
    results = [adapt(home, data=name, protocol="holdout", passes=2) for name in ("b", "scrambled")]

    def weights(result):
        runs = load_runs(home.storage, result.name)
        return [load_fit(home.storage, run.fits[0]).weights for run in runs]

    true, scrambled = results
    assert weights(true) == weights(scrambled) and true.winner == scrambled.winner
    assert true.ways["validation"].equals(scrambled.ways["validation"])
    assert true.ways["score"].max() > scrambled.ways["score"].max() + 0.3


def test_trees_get_more_trees(home):
    found = adapt(home, "source/features-gbt", protocol="holdout")
    assert list(found.ways["way"]) == ["unchanged", "fine-tuned", "from-nothing"]
    leaves = found.leaderboard.set_index("entry")["parameters"]
    assert leaves["fine-tuned"] > leaves["unchanged"]


def test_an_ensemble_is_adapted_promoted_and_remembers_its_lineage(home, tmp_path, monkeypatch):
    from somnobench.search.ensemble import Mix

    space = {"set": QUICK, "search": {"model": ["features-net", "features-gbt"]}}
    space["portfolio"] = [{"model": "features-net"}, {"model": "features-gbt"}]
    (tmp_path / "two.yaml").write_text(yaml.safe_dump(space))
    # On so few easy nights one member would do, and might win alone.
    both = Mix({0: 0.5, 1: 0.5}, (0.0,) * 5)
    monkeypatch.setattr(ensembles._Pool, "choose", lambda *_, **__: both)
    monkeypatch.setattr(final_selection, "_score", lambda run: 1)
    options = {"data": "a", "trials": 2, "folds": 2, "pruner": "none", "workspace": home}
    somnobench.search(tmp_path / "two.yaml", name="mixed", **options)

    found = adapt(home, "mixed", folds=2, train_subjects=[2], passes=1)
    assert list(found.ways["way"]) == METHODS and found.ways["validation"].notna().all()
    net, trees = load_run(home.storage, found.name, "head-2-subjects").members
    assert net.recipe["freeze"] == ["body"] and trees.recipe["freeze"] == ["all"]

    mlflow_run = f"{found.name}/fine-tuned-2-subjects"
    uri = somnobench.promote(mlflow_run, name="adapted", workspace=home).uri
    folder = fetch_model(home, uri, tmp_path / "model")
    card = read_card(folder, uri)
    assert [(each.dataset, each.subjects) for each in card.lineage] == [("a", 5), ("b", 7)]
    assert "| `mixed/final-ensemble-5-of-2` |" in card.text().partition("## Lineage")[2]
    assert '"s10"' not in (folder / "card.json").read_text()

    # The folder alone tells another workspace whom it has seen.
    elsewhere = somnobench.Workspace(tmp_path / "elsewhere")
    shutil.copytree(f"{home.storage.url}/datasets", f"{elsewhere.storage.url}/datasets")
    with pytest.raises(InputError, match="Cannot score"):
        adapt(elsewhere, folder)


def test_models_of_the_first_release_are_sources_and_a_study_outlives_its_alias(tmp_path):
    released = unpack(tmp_path / "moved", written_in=tmp_path / "gone")
    home = released.workspace
    (seen,) = somnobench.list_datasets(workspace=home)["name"]
    with pytest.raises(InputError, match="models:/trees/1 was trained or chosen on them"):
        somnobench.adapt("models:/trees@champion", data=seen, workspace=home)

    write_cohort(tmp_path / "new", subjects=4, epochs=30, seed=99)
    somnobench.add_dataset("new", tmp_path / "new", sfreq=128, jobs=1, workspace=home)
    somnobench.prefix_subjects("ours", "new", workspace=home)
    options = {"data": "ours", "protocol": "holdout", "passes": 1, "workspace": home}
    said = somnobench.adapt("models:/stager/1", dry_run=True, **options).preview
    assert "resampled from 128 to the" in said
    first = somnobench.adapt("models:/trees@champion", **options)

    client = mlflow_client(home)
    other = client.get_model_version("stager", "1")
    version = client.create_model_version("trees", other.source, other.run_id)
    client.set_registered_model_alias("trees", "champion", version.version)
    again = somnobench.adapt("models:/trees@champion", **options)
    assert again.name == first.name and again.ways["score"].equals(first.ways["score"])
    renamed = somnobench.adapt("models:/trees@champion", name="new", dry_run=True, **options)
    assert "is models:/trees/2" in renamed.preview


@pytest.mark.slow
def test_a_network_on_signals_adapts_to_real_eeg(
    lab,
    real_data,
    cli,
):
    options = {"protocol": "holdout", "channels": ["Fpz-Cz"], "settings": {"size": "small"}}
    somnobench.bench("tinysleepnet", data="sim", name="source", workspace=lab, **options)
    with pytest.warns(somnobench.SomnobenchWarning, match="the unit of EEG is blank"):
        somnobench.add_dataset("ucd", real_data / "ucd", jobs=1, workspace=lab)
    words = "adapt source --data ucd --channels EEG --protocol holdout --train-subjects 3"
    done = cli(lab, *words.split(), "--metric", "kappa", "--parallel", "1", "--json")
    assert "resampled from 128 to the 64 Hz" in done.stderr
    scores = {row["way"]: row["score"] for row in json.loads(done.stdout)["ways"]}
    assert list(scores) == METHODS

    def encoder_of(method):
        run = f"{json.loads(done.stdout)['name']}/{method}-3-subjects"
        return {key: value for key, value in weights_of(lab, run).items() if ".encoder." in key}

    unchanged, normalised, head = map(encoder_of, METHODS[:3])
    renewed = {key for key in unchanged if not torch.equal(unchanged[key], normalised[key])}
    assert {key for key in unchanged if ".running_" in key} <= renewed
    assert not any(key.endswith(("weight", "bias")) for key in renewed)
    assert all(torch.equal(head[key], normalised[key]) for key in head)
    assert scores["fine-tuned"] > scores["unchanged"] + 0.2
    # Simulated nights teach little about real ones, and validation must find that out.
    assert json.loads(done.stdout)["winner"] == f"{max(scores, key=scores.get)}-3-subjects"
