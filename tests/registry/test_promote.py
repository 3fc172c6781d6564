import json
import os
import subprocess
import sys
from pathlib import Path

import edfio
import mne
import numpy as np
import pandas as pd
import pytest
from tests.registry.serving import served

import somnobench
from somnobench import InputError, SomnobenchWarning
from somnobench.data.simulate import write_cohort
from somnobench.records.run import load_run, save_run
from somnobench.records.study import load_study
from somnobench.registry import package, promote
from somnobench.registry.card import read_card
from somnobench.registry.package import make_card
from somnobench.registry.versions import fetch_model
from somnobench.tracking.client import mlflow_client
from somnobench.tracking.runs import find_run
from somnobench.training.stored import PROBABILITIES, load_fit, read_predictions
from somnobench_models.stager import Stager
from somnobench_models.stages import STAGES

URI = "models:/stager@champion"


@pytest.fixture(scope="module")
def home(new_lab, bands, tmp_path_factory):
    """A holdout benchmark of a good, an idle and a broken recipe. The good one is promoted."""
    lab, folder = new_lab(), tmp_path_factory.mktemp("recipes")
    (folder / "idle.yaml").write_text(f"model: {bands}\nphases: {{main: {{lr: 1e-9}}}}\n")
    (folder / "broken.yaml").write_text(f"model: {bands}\nconfig: {{fault: raise}}\n")
    models = bands, folder / "idle.yaml", folder / "broken.yaml"
    options = {"protocol": "holdout", "channels": ["Fpz-Cz"], "progress": False, "parallel": 1}
    somnobench.bench(*models, data="sim", name="locked", workspace=lab, **options)
    assert somnobench.promote("locked", name="stager", workspace=lab).uri == URI
    return lab


@pytest.fixture(scope="module")
def scored(home):
    """The first locked night, as the study scored it."""
    table = read_predictions(
        home.storage, load_fit(home.storage, load_run(home.storage, "locked", "Bands").fits[0])
    )
    return table[table["recording"] == table["recording"][0]]


def test_the_promoted_weights_are_the_ones_that_were_scored(home, scored, cohort_folder, tmp_path):
    file = cohort_folder / f"{scored['recording'][0]}.edf"
    somnobench.predict(URI, file, output=tmp_path / "night.csv", workspace=home)
    night = pd.read_csv(tmp_path / "night.csv")
    assert list(night) == ["onset", "duration", "stage", *PROBABILITIES, "confidence"]
    assert night["onset"].tolist() == list(range(0, 3000, 30)) and set(night["duration"]) == {30}
    assert night["stage"].tolist() == [STAGES[code] for code in scored["stage"]]
    np.testing.assert_allclose(night[PROBABILITIES], scored[PROBABILITIES], atol=1e-4)


def test_a_folder_is_staged_through_aliases_at_any_rate_and_a_bad_file_stops_no_other(
    home, tmp_path
):
    (source,) = write_cohort(tmp_path / "source", subjects=1, epochs=100, sfreq=256, seed=9)
    data = edfio.read_edf(source).signals[0].data
    (folder := tmp_path / "new").mkdir()
    for name, gain in (("good", 1), ("loud", 100)):
        edfio.Edf(
            [edfio.EdfSignal(data * gain, 256, label="FPZ:CZ", physical_dimension="uV")]
        ).write(folder / f"{name}.EDF")
    (folder / "bad.edf").write_text("not a recording")
    with (
        pytest.warns(SomnobenchWarning, match="amplitude") as seen,
        pytest.raises(InputError, match=r"bad\.edf"),
    ):
        somnobench.predict(URI, folder, output=tmp_path / "out", format="edf", workspace=home)
    assert ["loud" in str(w.message) for w in seen if w.category is SomnobenchWarning] == [True]
    annotations = mne.read_annotations(tmp_path / "out" / "good-predicted.edf")
    stager = Stager.load(
        home.storage.local(f"fits/{load_run(home.storage, 'locked', 'Bands').fits[0]}")
    )
    _, direct = stager.stage(data.reshape(100, 1, -1).astype(np.float32))
    assert annotations.onset.tolist() == list(range(0, 3000, 30))
    assert list(annotations.description) == [
        "Sleep stage " + STAGES[code].replace("REM", "R") for code in direct
    ]


def test_the_alias_moves_only_when_earned_or_forced_and_rolls_back(home):
    def holder():
        return [
            r.version
            for r in somnobench.model_versions("stager", workspace=home).itertuples()
            if r.aliases
        ]

    worse = somnobench.promote("locked/idle", name="stager", workspace=home)
    assert (worse.moved, worse.version, holder()) == (False, 2, [1])
    assert worse.contenders["role"].tolist() == ["candidate", "champion"]
    forced = somnobench.promote("locked/idle", name="stager", force=True, workspace=home)
    assert (forced.moved, forced.version, holder()) == (True, 2, [2])
    assert (somnobench.roll_back("stager", workspace=home), holder()) == (1, [1])
    with pytest.raises(InputError, match="no earlier version"):
        somnobench.roll_back("stager", workspace=home)


def test_a_cross_validated_run_gets_a_final_fit_on_everyone_and_is_not_weighed_against_another_key(
    home, bands, tmp_path, recwarn
):
    study = somnobench.bench(bands, data="sim", folds=2, name="cv", workspace=home)
    row = study.leaderboard.iloc[0]
    done = somnobench.promote(row["run_id"], name="stager", progress=False, workspace=home)
    assert not done.moved and "different benchmarks" in done.reason
    assert not [each for each in recwarn if "type hint" in str(each.message)]
    folder = fetch_model(home, done.uri, tmp_path)
    card = read_card(folder, done.uri)
    split = load_fit(home.storage, card.fit).spec.split
    assert len(split.train + split.inner) == 10 and split.inner and not split.scored
    assert card.scores["macro_f1"] == pytest.approx((row["macro_f1"], *row["macro_f1_ci"]))
    text = (folder / "MODEL_CARD.md").read_text()
    assert all(
        part in text
        for part in (
            "cross-validation estimate",
            "not for diagnosis",
            "simulated",
            card.fingerprint,
        )
    )


def test_the_card_names_the_stages_that_its_macro_f1_leaves_out(home, monkeypatch):
    result = find_run(home, "locked/" + load_study(home.storage, "locked").winner)
    fit, matrices = load_fit(home.storage, result.run.fits[0]), result.run.matrices()
    assert "have no" not in make_card(home.storage, result, [fit]).text()
    matrices[..., [1, 4], :] = 0  # still predicted, but never labelled
    monkeypatch.setattr(type(result.run), "matrices", lambda run: matrices)
    assert "have no epoch of N1 or REM," in make_card(home.storage, result, [fit]).text()


def test_failed_pruned_and_partial_runs_are_refused(home):
    run = load_run(home.storage, "locked", "broken")
    for state, ended, word in (
        ("pruned", 1, "pruned"),
        ("waiting", None, "not finished"),
        ("failed", 1, "failed"),
    ):
        save_run(home.storage, run.model_copy(update={"state": state, "ended": ended}))
        with pytest.raises(InputError, match=f"is {word}.* cannot be promoted"):
            somnobench.promote("locked/broken", name="stager", force=True, workspace=home)


def test_a_package_that_does_not_reproduce_its_fit_is_not_registered(home, monkeypatch):
    idle = load_fit(home.storage, load_run(home.storage, "locked", "idle").fits[0])

    def package_idle(storage, card, folder):
        package.package(storage, card.model_copy(update={"fit": idle.key}), folder)

    monkeypatch.setattr(promote, "package", package_idle)
    with pytest.raises(InputError, match="differ from the final fit's"):
        somnobench.promote("locked", name="swapped", workspace=home)
    assert "swapped" not in set(somnobench.model_versions(workspace=home)["name"])


def test_a_version_is_a_logged_model_with_its_runs_scores_and_a_made_up_example(home):
    client = mlflow_client(home)
    run = client.get_run(client.get_model_version_by_alias("stager", "champion").run_id)
    model = client.get_logged_model(run.outputs.model_outputs[0].model_id)
    assert model.source_run_id == run.info.run_id
    assert model.params == run.data.params | {"fingerprint": run.data.params["fingerprint"][:6]}
    assert json.loads(model.tags["mlflow.modelVersions"]) == [{"name": "stager", "version": 1}]
    scores = {metric.key: metric.value for metric in model.metrics}
    assert "macro_f1" in scores and scores.items() <= run.data.metrics.items()
    assert len(client.get_metric_history(run.info.run_id, "macro_f1")) == 1
    example = np.array(json.loads(Path(model.artifact_location, "input_example.json").read_text()))
    assert example.shape == (2, 1, 3000)
    neighbours = np.corrcoef(example.ravel()[1:], example.ravel()[:-1])[0, 1]
    assert abs(neighbours) < 0.05  # white noise, which no EEG is


def test_a_versions_page_says_how_to_use_it_and_its_tags_are_of_one_split(home, cohort_folder):
    version = mlflow_client(home).get_model_version("stager", "1")
    row = somnobench.leaderboard(study="locked", workspace=home).set_index("entry").loc["Bands"]
    assert (version.tags["benchmark"], version.tags["split"]) == (row["benchmark"], "test")
    assert float(version.tags["macro_f1"]) == pytest.approx(row["macro_f1"], abs=1e-3)
    assert "somnobench predict models:/stager/1 " in version.description
    assert "mlflow models serve -m models:/stager/1 " in version.description

    reading = f"import numpy; night = numpy.load({str(home.root / 'night.npy')!r})"
    night = somnobench.read_recording(cohort_folder / "sim000-night1.edf", channels=["Fpz-Cz"])
    np.save(home.root / "night.npy", night.signals)
    shown = version.description.partition("```python")[2].partition("```")[0]
    program = [sys.executable, "-c", f"{reading}{shown}print(len(stages))"]
    environment = os.environ | {"MLFLOW_TRACKING_URI": home.tracking_uri}
    assert subprocess.check_output(program, env=environment, text=True).split()[-1] == "100"


def test_a_version_is_served_by_plain_mlflow_without_the_platform_or_pickle(
    home, scored, cohort_folder, tmp_path
):
    file = cohort_folder / f"{scored['recording'][0]}.edf"
    night = somnobench.read_recording(file, channels=["Fpz-Cz"])
    with served(home, URI, tmp_path) as ask:
        answer = ask(json.dumps({"inputs": night.signals.tolist()}))
    np.testing.assert_allclose(answer[PROBABILITIES], scored[PROBABILITIES], atol=1e-4)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("models:/stagr@champion", {}, "Did you mean 'stager'"),
        ("models:/stager@champ", {}, "Did you mean 'champion'"),
        ("models:/stager/99", {}, "Unknown version"),
        ("stager", {}, "models:/NAME@ALIAS"),
        (URI, {"channels": ["a", "b"]}, "one channel for each"),
        (URI, {"channels": ["C4-A1"]}, "has no channel 'C4-A1'"),
        (URI, {"output": "night.xlsx"}, r"\.csv, \.edf or \.png"),
    ],
)
def test_bad_input_to_predict_is_refused(home, cohort_folder, model, options, message):
    with pytest.raises(InputError, match=message):
        somnobench.predict(model, cohort_folder / "sim000-night1.edf", workspace=home, **options)


def test_predict_never_overwrites_a_recording(home, cohort_folder):
    file = cohort_folder / "sim000-night1.edf"
    with pytest.raises(InputError, match="would be overwritten"):
        somnobench.predict(URI, file, output=file, workspace=home)
