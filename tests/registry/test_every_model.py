import os

import numpy as np
import pytest

import somnobench
from somnobench.training.stored import PROBABILITIES
from somnobench_models.architectures import ARCHITECTURES

# Each model takes two fresh processes, so by default a few of different kinds stand for all.
MODELS = (
    list(ARCHITECTURES)
    if os.environ.get("SOMNOBENCH_TEST_ALL_MODELS")
    else ["bits-sleepnet", "features-gbt"]
)


@pytest.fixture(scope="module")
def home(new_lab):
    lab = new_lab()
    options = {
        "protocol": "holdout",
        "passes": 1,
        "settings": {"size": "small", "share": 0.2},
        "progress": False,
    }
    table = somnobench.bench(
        *ARCHITECTURES, data="sim", name="all", workspace=lab, parallel=1, **options
    ).leaderboard
    assert set(table["model"]) == set(ARCHITECTURES)
    return lab


@pytest.mark.parametrize("model", MODELS)
def test_a_model_can_be_promoted_and_can_predict(home, cohort_folder, model):
    done = somnobench.promote(f"all/{model}", name=model, workspace=home)
    night = somnobench.predict(done.uri, cohort_folder / "sim000-night1.edf", workspace=home).epochs
    np.testing.assert_allclose(night[PROBABILITIES].sum(axis=1), np.ones(100), atol=1e-4)
