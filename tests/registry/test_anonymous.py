"""A registered model names nobody, and still knows whom it has seen."""

import hashlib
import json
import shutil
import warnings

import pytest
import yaml
from tests.tables.cohort import make_night, write_night

import somnobench
from somnobench import InputError, Workspace
from somnobench.data.dataset import load_dataset
from somnobench.registry.versions import fetch_model
from somnobench.tracking.client import mlflow_client

PEOPLE = [f"kx{number}q" for number in range(6)]
QUICK = {"size": "small", "passes": 1, "max_windows": 64}


def add(home, name, folder, first_night, people=PEOPLE):
    folder.mkdir()
    lines = ["subject,features,hypnogram"]
    for number, person in enumerate(people, first_night):
        write_night(folder, f"{person}-{name}", *make_night(number))
        lines.append(f"{person},{person}-{name}.csv,{person}-{name}.txt")
    (folder / "manifest.csv").write_text("\n".join(lines))
    return somnobench.add_dataset(name, folder, jobs=1, workspace=home)


def all_it_holds(home, uri, scratch):
    """The files of a version, and all that the registry says of it."""
    folder = fetch_model(home, uri, scratch)
    client = mlflow_client(home)
    version = client.get_model_version(*uri.removeprefix("models:/").split("/"))
    records = [version.description, version.tags]
    for logged in client.search_logged_models(
        [each.experiment_id for each in client.search_experiments()]
    ):
        if logged.artifact_location == version.source:
            records += [
                logged.tags,
                logged.params,
                [each.dataset_digest for each in logged.metrics],
            ]
    files = [file.read_bytes() for file in folder.rglob("*") if file.is_file()]
    return b"\n".join([*files, str(records).encode()]).decode(errors="replace")


def giveaways(dataset):
    """Its ids, the digests that a guess can be checked by, and what lets a fit's key be one."""
    found = [dataset.fingerprint[:12]]
    for night in dataset.recordings:
        guesses = (night.person, ["person", night.person], [night.name, night.telling_hypnogram])
        found += [hashlib.sha256(json.dumps(each).encode()).hexdigest()[:24] for each in guesses]
        found.append(f'"{night.person}"')
    return found


@pytest.fixture(scope="module")
def searched(new_lab, tmp_path_factory):
    """Its search "found" on the dataset "first" is promoted as models:/stager/1."""
    home = new_lab()
    folder = tmp_path_factory.mktemp("anonymous")
    add(home, "first", folder / "first", 0)
    space = {"model": "features-net", "set": QUICK, "search": {"dropout": [0.1, 0.2]}}
    (folder / "space.yaml").write_text(yaml.safe_dump(space))
    options = {"trials": 1, "folds": 2, "ensemble": 1, "name": "found", "workspace": home}
    somnobench.search(folder / "space.yaml", data="first", **options)
    with warnings.catch_warnings(action="ignore"):  # it may be below the floor
        somnobench.promote("found/trial-0", name="stager", workspace=home)
    return home


@pytest.fixture
def home(searched, tmp_path):
    return Workspace(shutil.copytree(searched.root, tmp_path / "copy"))


def test_no_file_or_record_of_a_promoted_search_names_a_subject(searched, tmp_path):
    held = all_it_holds(searched, "models:/stager/1", tmp_path)
    assert "features-net" in held and "config.dropout" in held
    dataset = load_dataset(searched.storage, "first")
    assert [each for each in (*PEOPLE, *giveaways(dataset)) if each in held] == []
    assert somnobench.anonymize(workspace=searched)["cleared"].tolist() == [[]]


def test_another_night_of_its_people_is_refused_after_their_dataset_is_gone(home, tmp_path):
    somnobench.remove_dataset("first", workspace=home)
    add(home, "second", tmp_path / "second", 10)
    with pytest.raises(InputError, match=r"Cannot score 5 subjects.*Only the ids"):
        somnobench.adapt("models:/stager/1", data="second", workspace=home)


def test_another_workspace_knows_its_nights_and_cannot_check_an_id(searched, workspace, tmp_path):
    folder = fetch_model(searched, "models:/stager/1", tmp_path / "model")
    add(workspace, "second", tmp_path / "second", 10)
    said = somnobench.adapt(folder, data="second", dry_run=True, workspace=workspace).preview
    assert "comes from another workspace" in said
    add(workspace, "renamed", tmp_path / "renamed", 0, people="abcdef")
    with pytest.raises(InputError, match=r"Cannot score 5 subjects.*signals are the same"):
        somnobench.adapt(folder, data="renamed", workspace=workspace)


def test_its_recipe_is_flagged_under_a_prefix_and_in_another_workspace(home, workspace, tmp_path):
    somnobench.prefix_subjects("hidden", "first", workspace=home)
    board = somnobench.bench("found/trial-0", data="hidden", folds=2, workspace=home).leaderboard
    assert board["tuned_on_test"].tolist() == [5]
    add(workspace, "renamed", tmp_path / "renamed", 0, people="abcdef")
    recipe = home.root / "recipes/found.yaml"
    board = somnobench.bench(recipe, data="renamed", folds=2, workspace=workspace).leaderboard
    assert board["tuned_on_test"].tolist() == [5]


def test_those_it_has_seen_choose_no_winner_and_its_recipe_remembers_them(home, tmp_path):
    add(home, "others", tmp_path / "others", 10, people="abcdef")
    options = {"passes": 1, "name": "ways", "workspace": home}
    with pytest.raises(InputError, match=r"Cannot choose a winner on.*--validation-subjects 0"):
        somnobench.adapt("models:/stager/1", data="first", test_data="others", **options)
    found = somnobench.adapt(
        "models:/stager/1", data="first", test_data="others", validation_subjects=0, **options
    )
    assert found.winner is None and set(found.leaderboard["tuned_on_test"]) == {0}
    again = somnobench.bench("ways/from-nothing", data="first", folds=2, workspace=home)
    assert again.leaderboard["tuned_on_test"].tolist() == [5]
