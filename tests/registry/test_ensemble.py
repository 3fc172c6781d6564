"""An ensemble whose members differ in their view and their channels, packaged as one model."""

import json

import numpy as np
import pytest
import torch
from tests.registry.serving import served

import somnobench
from somnobench import InputError
from somnobench.data.dataset import load_dataset
from somnobench.evaluation.splits import kfold
from somnobench.records.run import Benchmark, Member, Run
from somnobench.records.study import Study
from somnobench.registry.card import TEXT_FILE
from somnobench.registry.package import make_card, package, verify
from somnobench.studies.recipes import architecture_recipe
from somnobench.studies.runs import source_of
from somnobench.tracking.runs import ListedRun
from somnobench.training.fit import run_fit
from somnobench.training.spec import FitSpec
from somnobench.training.stored import PROBABILITIES, read_predictions
from somnobench_models.stages import STAGES

pytestmark = pytest.mark.slow
WEIGHTS = (0.75, 0.25)
SHIFTS = [0, 0.9, 0, 0.3, 0.2]


@pytest.fixture(scope="module")
def home(new_lab):
    return new_lab()


@pytest.fixture(scope="module")
def fits(home, bands):
    """Trees on the features of two channels, and a user's network on the signal of one."""
    dataset = load_dataset(home.storage, "sim")
    first, second = dataset.channels[:2]
    fits = []
    for model, channels in (("features-gbt", [second, first]), (bands, [second])):
        spec = FitSpec(
            recipe=architecture_recipe(home.storage, model).capped(5),
            source=source_of(dataset, channels),
            split=kfold(dataset.subjects, 5, 0)[0],
            final=True,
        )
        fits.append(run_fit(spec, home.storage, torch.device("cpu")))
    return fits


def card_of(home, fits, side="test", scored=True):
    benchmark = Benchmark(
        dataset="sim",
        fingerprint="0",
        protocol="holdout",
        side=side,
        splits="0",
        description="2 subjects",
        simulated=True,
    )
    members = [
        Member(run=f"trial-{number}", recipe={}, weight=weight, fits=[fit.key if scored else "0"])
        for number, (fit, weight) in enumerate(zip(fits, WEIGHTS, strict=True))
    ]
    run = Run(
        id="both",
        study="mixed",
        model="ensemble",
        variant="ensemble of 2",
        recipe=None,
        benchmark=benchmark,
        metric="macro_f1",
        members=members,
        shifts=SHIFTS,
        fits=["blend"],
        subjects=list(fits[0].scored),
        confusions=[[np.ravel(matrix).tolist() for matrix in fits[0].scored.values()]],
    )
    study = Study.model_construct(dataset="sim")
    return make_card(home.storage, ListedRun("run", "experiment", study, run), fits)


@pytest.fixture(scope="module")
def folder(home, fits, tmp_path_factory):
    folder = tmp_path_factory.mktemp("packed") / "model"
    package(home.storage, card_of(home, fits), folder)
    return folder


def test_each_member_gets_its_own_input_and_their_answers_are_mixed(
    home, fits, folder, cohort_folder, tmp_path
):
    tables = [read_predictions(home.storage, fit) for fit in fits]
    name = tables[0]["recording"][0]
    trees, network = (table.loc[table["recording"] == name, PROBABILITIES] for table in tables)
    expected = (0.75 * trees + 0.25 * network).to_numpy() * np.exp(SHIFTS)
    expected /= expected.sum(1, keepdims=True)

    staged = somnobench.predict(str(folder), cohort_folder / f"{name}.edf", workspace=home).epochs
    np.testing.assert_allclose(staged[PROBABILITIES], expected, atol=1e-4)
    assert staged["stage"].tolist() == [STAGES[code] for code in expected.argmax(1)]

    channels = card_of(home, fits).channels
    night = somnobench.read_recording(cohort_folder / f"{name}.edf", channels=channels)
    with served(home, str(folder), tmp_path) as ask:
        answer = ask(json.dumps({"inputs": night.signals.tolist()}))
        example = ask((folder / "serving_input_example.json").read_text())
    np.testing.assert_allclose(answer[PROBABILITIES], expected, atol=1e-4)
    assert example["onset"].tolist() == [0, 30]


def test_a_package_with_other_shifts_fails_its_check(home, fits, folder):
    other = card_of(home, fits).model_copy(update={"shifts": [0.0] * 5})
    with pytest.raises(InputError, match="packaged model differ from the final fit's"):
        verify(home.storage, other, folder)


def test_the_card_lists_members_weights_and_cost(fits, folder):
    text = (folder / TEXT_FILE).read_text()
    assert "| `mixed/trial-0` | features-gbt | 0.750 |" in text
    assert f"| 0.250 | {fits[1].spec.source.channels[0]} |" in text
    assert f"| {sum(fit.cost['parameters'] for fit in fits):,.0f} |" in text
    assert "N1 +0.90" in text


@pytest.mark.parametrize(
    ("side", "scored", "words"),
    [
        ("test", True, "Test scores of these very weights"),
        ("test", False, "Test scores of earlier weights, not of these"),
        ("validation", False, "estimate for the ensemble, not a test of these weights"),
    ],
)
def test_the_card_says_which_weights_its_score_is_for(home, fits, side, scored, words):
    assert words in card_of(home, fits, side, scored).text()
