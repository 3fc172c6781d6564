"""Recipes that were corrected after the first release, and the work that users did before."""

import pytest
import yaml
from tests.compat import pins

from somnobench.records.migrations import first_release
from somnobench.records.study import Snapshot
from somnobench.studies.recipes import read_recipe, write_recipe
from somnobench.studies.snapshot import presets_in
from somnobench_models.architectures import ARCHITECTURES
from somnobench_models.recipe import parse_recipe, published_recipe
from somnobench_models.versions import EDITIONS, results_version


@pytest.mark.parametrize("model", sorted(EDITIONS.keys() & first_release().keys()))
def test_an_old_study_finds_its_fits_and_those_that_it_adds_are_outdated_too(model):
    kept = presets_in(Snapshot(presets=first_release()), model)
    for size, stored in pins.pinned()["stored"][model].items():
        spec = pins.spec_of(kept.recipe.changed({"size": size}, kept))
        assert spec.key == stored["keys"]["fit"]
        assert spec.version < results_version(model)
    assert pins.spec_of(published_recipe(model)).version == results_version(model)


def test_no_published_recipe_has_changed_without_a_new_edition():
    changed = {
        model
        for model, then in first_release().items()
        if parse_recipe(then["recipe"]).content() != published_recipe(model).content()
    }
    # These two are ours, or follow no source, so that another recipe is no correction.
    assert changed - {"features-gbt", "nas"} == EDITIONS.keys() & first_release().keys()


def test_a_recipe_file_keeps_its_edition(workspace, tmp_path):
    file = tmp_path / "recipe.yaml"
    old = first_release()["tinysleepnet"]["recipe"]
    today = published_recipe("tinysleepnet")

    file.write_text(yaml.safe_dump(old))
    found = read_recipe(workspace.storage, file)
    assert (found.edition, found.config["state"]) == (0, "window")
    assert read_recipe(workspace.storage, write_recipe(found, "old", file)) == found
    assert read_recipe(workspace.storage, write_recipe(today, "new", file)) == today
    file.write_text("model: tinysleepnet")
    assert read_recipe(workspace.storage, file) == today


def test_the_leaderboard_marks_the_releases_runs_of_corrected_recipes(released):
    rows = released.json("leaderboard")
    marked = {row["model"] for row in rows if row["outdated"]}
    assert marked == {row["model"] for row in rows} & EDITIONS.keys() != set()


@pytest.mark.parametrize("model", [*ARCHITECTURES, "nas"])
def test_a_recipe_file_has_only_what_differs_and_reads_back_whole(workspace, tmp_path, model):
    recipe = published_recipe(model).changed({"size": "small", "view.notch": 25})
    file = write_recipe(recipe, "run", tmp_path / "recipe.yaml")
    brief = {"model": model, "size": "small", "view": {"notch": 25}}
    assert yaml.safe_load(file.read_text()) == brief
    assert read_recipe(workspace.storage, file) == recipe
