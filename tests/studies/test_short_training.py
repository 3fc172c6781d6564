"""U-Time's and U-Sleep's published rates need thousands of passes."""

import pytest

from somnobench.data.dataset import load_dataset
from somnobench.options import RecipeChoices
from somnobench.records.migrations import first_release
from somnobench.records.study import Snapshot
from somnobench.studies.recipes import recipe_for_dataset
from somnobench.studies.snapshot import presets_in

PUBLISHED_RATES = {"utime": 5e-6, "usleep": 1e-7}


@pytest.fixture(scope="module")
def recipe_of(new_lab):
    dataset = load_dataset(new_lab().storage, "sim")

    def make(model, passes=None, snapshot=None, **settings):
        snapshot = snapshot or Snapshot()
        options = RecipeChoices(settings=settings, passes=passes)
        return recipe_for_dataset(presets_in(snapshot, model).recipe, dataset, options, snapshot)

    return make


@pytest.mark.parametrize("model", PUBLISHED_RATES)
def test_fewer_passes_raise_the_rate_and_change_nothing_else(recipe_of, model):
    whole, short = recipe_of(model), recipe_of(model, passes=5)
    assert (whole.size, whole.phases["main"].lr) == ("published", PUBLISHED_RATES[model])
    assert short.size == "short"
    assert short.content() == whole.changed({"passes": 5, "lr": 1e-3}).content()
    assert recipe_of(model, **{"phases.main.passes": 5}) == short
    assert recipe_of(model, passes=20_000) == whole


@pytest.mark.parametrize(
    ("settings", "rate"), [({"lr": 5e-6}, 5e-6), ({"lr": 0.1}, 0.1), ({"size": "small"}, 1e-2)]
)
def test_a_rate_or_a_size_that_the_user_chose_stays(recipe_of, settings, rate):
    assert recipe_of("utime", passes=5, **settings).phases["main"].lr == rate


def test_a_stored_study_keeps_its_rate(recipe_of):
    assert (
        recipe_of("utime", passes=5, snapshot=Snapshot(presets=first_release())).phases["main"].lr
        == 5e-6
    )
