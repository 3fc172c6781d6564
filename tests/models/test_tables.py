"""Models on tables of features."""

import json

import numpy as np
import pytest
from tests.tables.cohort import with_holes, write_cohort

from somnobench import Workspace, add_dataset
from somnobench.evaluation.metrics import accuracy
from somnobench.evaluation.splits import Split
from somnobench.records.migrations import first_release
from somnobench.search.space import read_space
from somnobench.training.fit import run_fit
from somnobench.training.spec import FitSpec, Source
from somnobench_models.architectures import ARCHITECTURES
from somnobench_models.errors import InputError, UnsuitableData
from somnobench_models.recipe import parse_recipe, published_recipe
from somnobench_models.stager import DESCRIPTION_FILE, Stager

FEATURES = ("EEG:delta", "EEG:sigma", "heart rate")
TABLE_MODELS = [name for name in ARCHITECTURES if name.startswith("features-")]


def saved(stager, folder):
    for name, content in stager.files().items():
        (folder / name).write_bytes(content)
    return folder


@pytest.mark.parametrize("model", sorted(set(ARCHITECTURES) - set(TABLE_MODELS)))
def test_a_model_of_signals_refuses_a_table(model):
    with pytest.raises(UnsuitableData, match=f"{model} needs a signal.*features-gbt"):
        Stager(published_recipe(model), ["EEG"], 0, FEATURES)


def test_a_filter_is_refused_on_a_table_rather_than_ignored():
    recipe = published_recipe("features-gbt").changed({"view.lowpass": 30})
    with pytest.raises(UnsuitableData, match=r"needs a signal for view\.lowpass"):
        Stager(recipe, [], 0, FEATURES)


@pytest.mark.parametrize("model", TABLE_MODELS)
def test_a_saved_model_keeps_its_features_and_checks_a_table(model, tmp_path):
    stager = Stager.load(saved(Stager(published_recipe(model), [], 0, FEATURES), tmp_path))
    assert stager.features == FEATURES
    assert stager.stage(np.ones((4, 3), np.float32))[0].shape == (4, 5)
    with pytest.raises(InputError, match=r"epochs x 3 features, got the shape \(4, 2\)"):
        stager.stage(np.ones((4, 2), np.float32))


def test_a_model_of_the_first_format_opens(tmp_path):
    file = saved(Stager(published_recipe("chambon"), ["EEG"], 100), tmp_path) / DESCRIPTION_FILE
    description = json.loads(file.read_bytes())
    del description["features"]
    file.write_text(json.dumps(description | {"format": 1}))
    assert Stager.load(tmp_path).features == ()


@pytest.mark.parametrize("model", TABLE_MODELS)
def test_the_small_size_learns_from_a_few_short_tables_with_holes(model, tmp_path):
    workspace = Workspace(tmp_path / "workspace")
    folder = write_cohort(tmp_path / "cohort", subjects=5, change=with_holes)
    dataset = add_dataset("tables", folder, jobs=1, workspace=workspace)
    spec = FitSpec(
        recipe=published_recipe(model).changed({"size": "small", "passes": 3}),
        source=Source(dataset="tables", fingerprint=dataset.fingerprint, channels=dataset.channels),
        split=Split(train=("s0", "s1", "s2"), inner=("s3",), scored=("s4",)),
    )
    assert accuracy(run_fit(spec, workspace.storage).pooled()) > 0.9  # chance is 0.2


@pytest.mark.parametrize("value", [np.nan, np.inf, -3e38])
def test_the_network_gives_finite_probabilities_whatever_a_column_holds(value):
    table = np.random.default_rng(0).standard_normal((70, 3), np.float32)
    table[:, 0] = value
    table[3] = value
    probabilities, _ = Stager(published_recipe("features-net"), [], 0, FEATURES).stage(table)
    np.testing.assert_allclose(probabilities.sum(axis=1), 1, rtol=1e-5)


@pytest.mark.parametrize("size", ["published", "small"])
def test_the_plain_trees_are_those_of_the_first_release(size):
    released = first_release()["features-gbt"]
    expected = parse_recipe(released["recipe"]).changed(released["sizes"].get(size, {}))
    plain = published_recipe("features-gbt").changed({"size": size, "variant": "plain"})
    assert plain.content() == expected.content()


def test_the_features_space_opens_with_the_untuned_network():
    space = read_space("features")
    item = space.portfolio[0]
    params = space.sample(lambda dimension: item[dimension.setting])
    settings = space.settings_for(params)
    initial_trial = published_recipe(settings.pop("model")).changed(settings)
    assert initial_trial == published_recipe("features-net")
