import json
from urllib.error import HTTPError

import numpy as np
import pandas as pd
import pytest
import yaml
from tests.registry.serving import served
from tests.tables.cohort import FEATURES, make_night, with_holes, write_cohort

import somnobench
from somnobench import InputError, SomnobenchWarning
from somnobench.records.run import load_run
from somnobench.registry.card import read_card
from somnobench.registry.versions import fetch_model
from somnobench.tracking.client import import_mlflow
from somnobench.training.stored import PROBABILITIES, load_fit, read_predictions
from somnobench_models.stager import Stager
from somnobench_models.stages import STAGES

URI = "models:/trees@champion"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return write_cohort(tmp_path_factory.mktemp("tables"), 8, ".csv.gz", with_holes)


@pytest.fixture(scope="module")
def home(new_lab, folder):
    """Trees on two of the three channels, promoted."""
    lab = new_lab()
    somnobench.add_dataset("tables", folder, workspace=lab)
    options = {"protocol": "holdout", "channels": ["EOG", "Fpz-Cz"], "progress": False}
    somnobench.bench("features-gbt", data="tables", name="trees", workspace=lab, **options)
    somnobench.promote("trees", name="trees", workspace=lab)
    return lab


@pytest.fixture(scope="module")
def scored(home):
    """The first locked night, as the study scored it."""
    fit = load_fit(home.storage, load_run(home.storage, "trees", "features-gbt").fits[0])
    table = read_predictions(home.storage, fit)
    return table[table["recording"] == table["recording"][0]]


@pytest.fixture
def night(folder, scored):
    return pd.read_csv(folder / f"{scored['recording'][0]}.csv.gz")


def test_predict_finds_the_columns_by_name_and_says_what_is_amiss(home, scored, night, tmp_path):
    night.iloc[:, ::-1].assign(stage="W").to_csv(tmp_path / "reversed.csv.gz", index=False)
    night.rename(columns=lambda name: name.replace("EEG ", "")).to_parquet(
        tmp_path / "alias.parquet"
    )
    night.assign(onset=600 + 30 * night.index).drop(5).to_csv(tmp_path / "gap.csv", index=False)
    night.assign(**{"EOG:power": night["EOG:power"] + 99}).to_csv(tmp_path / "unit.csv")
    night.drop(columns="EOG:slope").to_csv(tmp_path / "lacking.csv", index=False)
    (tmp_path / "manifest.csv").write_text("subject,features\na,gap.csv\n")

    with (
        pytest.warns(SomnobenchWarning) as seen,
        pytest.raises(InputError, match=r"lacking.csv lacks 1 of the 4 features: 'EOG:slope'"),
    ):
        somnobench.predict(URI, tmp_path, output=tmp_path / "out", workspace=home)
    gap, unit = (str(each.message) for each in seen if each.category is SomnobenchWarning)
    assert "gap.csv: the column 'onset' skips 1 epoch" in gap
    assert "unit.csv: most values of 'EOG:power' lie outside" in unit

    for name in ("reversed", "alias"):
        staged = pd.read_csv(tmp_path / "out" / f"{name}-predicted.csv")
        assert list(staged) == ["onset", "duration", "stage", *PROBABILITIES, "confidence"]
        assert staged["stage"].tolist() == [STAGES[code] for code in scored["stage"]]
        np.testing.assert_allclose(staged[PROBABILITIES], scored[PROBABILITIES], atol=1e-4)
    staged = pd.read_csv(tmp_path / "out" / "gap-predicted.csv")
    assert staged["onset"].tolist() == list(range(600, 4200, 30))
    assert staged.index[staged["stage"] == "?"].tolist() == [5]


def test_predict_never_overwrites_a_table(home, tmp_path):
    file = tmp_path / "night.csv"
    make_night(20)[0].to_csv(file, index=False)
    with pytest.raises(InputError, match="would be overwritten"):
        somnobench.predict(URI, file, output=file, workspace=home)


def test_a_model_of_tables_refuses_a_recording(home, cohort_folder):
    with pytest.raises(InputError, match=r"was trained on tables.*'EOG:power'"):
        somnobench.predict(URI, cohort_folder / "sim000-night1.edf", workspace=home)


def test_the_card_lists_the_columns(home, tmp_path):
    folder = fetch_model(home, URI, tmp_path)
    assert read_card(folder, URI).features == (*FEATURES[2:4], *FEATURES[:2])
    text = (folder / "MODEL_CARD.md").read_text()
    assert "| `EOG:slope` | -" in text and "pulse" not in text and " Hz" not in text
    assert "EOG:slope" in yaml.safe_load((folder / "MLmodel").read_text())["signature"]["inputs"]


def test_a_served_model_takes_named_columns_or_an_array(home, scored, night, tmp_path):
    in_order = night[[*FEATURES[2:4], *FEATURES[:2]]]
    requests = [
        (night.to_csv(index=False), "text/csv"),
        (f'{{"dataframe_split": {night.to_json(orient="split")}}}', "application/json"),
        (f'{{"inputs": {in_order.to_json(orient="values")}}}', "application/json"),
        (json.dumps({"inputs": night.to_dict("list")}), "application/json"),
    ]
    with served(home, URI, tmp_path) as ask:
        for body, content_type in requests:
            answer = ask(body, content_type)
            np.testing.assert_allclose(answer[PROBABILITIES], scored[PROBABILITIES], atol=1e-4)
        with pytest.raises(HTTPError, match="400"):
            ask(f'{{"inputs": {night.to_json(orient="values")}}}')  # it has a column more


def test_a_model_of_counts_takes_a_frame_of_whole_numbers(lab, tmp_path):
    folder = write_cohort(tmp_path / "counts", 8, change=lambda table, _: (9 * table).astype(int))
    somnobench.add_dataset("counts", folder, workspace=lab)
    options = {"protocol": "holdout", "settings": {"size": "small"}, "progress": False}
    somnobench.bench("features-gbt", data="counts", name="counts", workspace=lab, **options)
    uri = somnobench.promote("counts", name="counts", workspace=lab).uri
    model = import_mlflow().pyfunc.load_model(str(fetch_model(lab, uri, tmp_path / "model")))
    stages = model.predict(pd.read_csv(folder / "s0.csv"))["stage"]
    assert (stages == (folder / "s0.txt").read_text().split()).mean() > 0.9


def test_a_searchs_ensemble_is_promoted_and_predicts(home, tmp_path):
    space = tmp_path / "space.yaml"
    space.write_text("model: features-gbt\nset: {size: small}\nsearch: {leaves: [2, 3, 4]}\n")
    options = {"trials": 2, "folds": 2, "ensemble": 3, "pruner": "none", "progress": False}
    somnobench.search(space, data="tables", name="mixed", workspace=home, **options)
    done = somnobench.promote("mixed/ensemble-3-of-2", name="mixed", progress=False, workspace=home)
    card = read_card(fetch_model(home, done.uri, tmp_path / "model"), done.uri)
    run = load_run(home.storage, "mixed", "ensemble-3-of-2")
    assert [each.run for each in card.members] == [f"mixed/{each.run}" for each in run.members]

    table, stages = make_night(20)
    table.to_csv(tmp_path / "new.csv", index=False)
    staged = somnobench.predict(done.uri, tmp_path / "new.csv", workspace=home).epochs
    expected = 0
    for key, member in zip(card.fits, run.members, strict=True):
        stager = Stager.load(home.storage.local(f"fits/{key}"))
        probabilities, _ = stager.stage(table.to_numpy(np.float32))
        expected += member.weight * probabilities * np.exp(run.shifts)
    expected /= expected.sum(1, keepdims=True)
    np.testing.assert_allclose(staged[PROBABILITIES], expected, atol=1e-4)
    assert (staged["stage"] == np.array(STAGES)[stages]).mean() > 0.85
