import numpy as np
import pytest
import torch
from tests.tables.cohort import with_holes, write_cohort

from somnobench import InputError, add_dataset, bench
from somnobench.data.dataset import transferred_inputs
from somnobench.evaluation.metrics import kappa
from somnobench.evaluation.splits import kfold
from somnobench.studies.recipes import architecture_recipe
from somnobench.studies.runs import source_of
from somnobench.training.fit import run_fit
from somnobench.training.nights import Night, Nights, mean_and_deviation
from somnobench.training.spec import FitSpec
from somnobench.training.stored import PROBABILITIES, read_predictions


@pytest.fixture
def add(workspace, tmp_path):
    def add(name, subjects=6, **options):
        folder = write_cohort(tmp_path / name, subjects, **options)
        return add_dataset(name, folder, workspace=workspace)

    return add


def fit(workspace, dataset, channels=None, **fields):
    recipe = architecture_recipe(workspace.storage, "features-gbt")
    split = kfold(dataset.subjects, 3, 0)[0]
    spec = FitSpec(recipe=recipe, source=source_of(dataset, channels), split=split, **fields)
    return run_fit(spec, workspace.storage, torch.device("cpu"))


def test_a_model_learns_from_tables_with_missing_values(workspace, add):
    assert kappa(fit(workspace, add("holes", change=with_holes)).pooled()) > 0.8


def test_a_model_sees_only_the_columns_of_its_channels(workspace, add):
    whole = add("whole")
    only_eog = add("eog", change=lambda table, stages: table[["EOG:power", "EOG:slope"]])
    assert fit(workspace, whole, ["EOG"]).weights == fit(workspace, only_eog).weights
    assert fit(workspace, whole).weights != fit(workspace, only_eog).weights


def test_a_transfer_finds_the_columns_by_name(workspace, add):
    def reordered(table, stages):
        names = {name: name.replace("EOG", "eye") for name in table}
        return table.rename(columns=names).iloc[:, ::-1]

    home = add("home")
    alike = source_of(add("alike", 2, first=10), None)
    other = source_of(add("other", 2, first=10, change=reordered), ["EEG Fpz-Cz", "eye", "pulse"])
    first, second = (
        read_predictions(workspace.storage, fit(workspace, home, transfer=source))
        for source in (alike, other)
    )
    assert (first["label"] == first["stage"]).mean() > 0.85
    np.testing.assert_array_equal(first[PROBABILITIES], second[PROBABILITIES])


def test_a_transfer_to_a_dataset_that_lacks_a_feature_is_refused(add):
    home = add("home", 2)
    other = add("other", 2, change=lambda table, stages: table.drop(columns="EOG:slope"))
    with pytest.raises(InputError, match=r"'other' lacks 1 of the 5 features .* 'EOG:slope'"):
        transferred_inputs(home, home.channels, other, other.channels)


def test_a_model_of_signals_refuses_tables_before_any_training(workspace, add):
    add("tables")
    with pytest.raises(InputError, match=r"tinysleepnet needs a signal.* tables of features"):
        bench("features-gbt", "tinysleepnet", data="tables", workspace=workspace)
    assert not workspace.storage.names("fits")


def test_scaling_passes_over_missing_values():
    values = np.random.default_rng(0).normal(5, 3, (50, 1, 3)).astype(np.float32)
    values[:30, 0, 0] = np.nan  # the whole of the first night, and some of the second
    values[:, 0, 2] = np.nan
    nights = (Night("a", "a", 0, 20), Night("b", "b", 20, 50))
    mean, deviation = mean_and_deviation(Nights(values, np.zeros(50), nights), (1, 3))
    assert mean[0] == pytest.approx([*np.nanmean(values[:, 0, :2], 0), 0])
    assert deviation[0] == pytest.approx([*np.nanstd(values[:, 0, :2], 0), 1])
