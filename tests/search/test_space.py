import json
import os

import numpy as np
import pytest
import torch

import somnobench
from somnobench import InputError
from somnobench.data.dataset import Dataset
from somnobench.options import RecipeChoices
from somnobench.records.study import Definition
from somnobench.search.candidates import Candidates, find_initial_trials
from somnobench.search.space import read_space
from somnobench.search.trials import Trials
from somnobench.training.nights import Night, Nights
from somnobench.training.trainer import Trainer
from somnobench_models.recipe import published_recipe
from somnobench_models.stager import Stager

SAMPLES = int(os.environ.get("SOMNOBENCH_TEST_SAMPLES", 12))
SIZE = {} if "SOMNOBENCH_TEST_SAMPLES" in os.environ else {"size": "small"}
RANDOM = Definition(fingerprint="", protocol="kfold", metric="kappa", sampler="random")
PAPERS = ["ctcnet", "ccrrsleepnet", "stgcn", "3dsleepnet", "bits-sleepnet"]


def candidates(workspace, space, channels=("C4-A1", "C3-A2", "LOC-A2"), **settings):
    dataset = Dataset(name="d", channels=channels, sfreq=100, recordings=())
    return Candidates(
        read_space(space), dataset, workspace.storage, RecipeChoices(settings=settings)
    )


def draw(found, count, limit=None):
    sampler = Trials(None, "", found.space, RANDOM, count)

    def check(params):
        found.check(found.recipe(params), limit)

    return [sampler.ask(number, check) for number in range(count)]


@pytest.fixture
def written(tmp_path):
    def write(text, encoding="utf-8"):
        (path := tmp_path / "space.yaml").write_text(text, encoding)
        return path

    return write


@pytest.mark.parametrize("name", somnobench.spaces()["name"])
def test_samples_of_each_shipped_space_build_and_take_a_training_step(name, workspace, tmp_path):
    """They are built as shipped, and in the quick run take their step at the small size."""
    shipped, sized = candidates(workspace, name), candidates(workspace, name, **SIZE)
    initial_trials = find_initial_trials(shipped, [], None)
    assert shipped.space.portfolio and not shipped.left_out
    assert len(initial_trials) == len(shipped.space.portfolio) + shipped.space.published
    trials = draw(shipped, SAMPLES)
    assert sum(trial.rejected for trial in trials) <= SAMPLES / 3
    for trial in trials:
        stager = Stager(sized.recipe(trial.params), shipped.dataset.channels, 100)
        inputs = np.random.default_rng(0).standard_normal((2, *stager.signal.shape), np.float32)
        data = Nights(inputs, np.array([0, 2], np.int8), (Night("a", "a", 0, 2),))
        for phase in stager.recipe.active_phases.values():
            before = {key: value.clone() for key, value in stager.state_dict().items()}
            assert np.isfinite(
                Trainer(stager, phase, data, data.of(()), "float32", tmp_path).run_pass(0, 0)
            )
            assert any(
                not torch.equal(value, before[key]) for key, value in stager.state_dict().items()
            )


def test_a_model_is_found_as_its_paper_spells_it_and_a_key_in_capitals_gets_a_hint(
    workspace, written
):
    found = candidates(workspace, written("model: CTCNet\nsearch: {lr: [0.1, 0.2]}"))
    assert found.recipe({}).model == "ctcnet"
    with pytest.raises(InputError, match="Did you mean 'search'"):
        read_space(written("model: ctcnet\nSEARCH: {lr: [0.1, 0.2]}"))


@pytest.mark.parametrize("name", PAPERS)
def test_a_papers_space_starts_from_its_published_recipe(name, workspace):
    found = candidates(workspace, name)
    assert found.space.published
    assert found.recipe({}).changed({"channels": None}) == published_recipe(name)
    first, *others = find_initial_trials(found, [], None)
    assert first.recipe == found.recipe({}) and first.params and others


def test_choices_that_the_channels_cannot_feed_are_left_out_and_named(workspace):
    found = candidates(workspace, "nas", channels=("EEG",))
    assert "graph" not in found.space.dimensions[0].choices
    assert len(found.left_out) == 1 and "front=graph" in found.left_out[0]
    with pytest.raises(InputError, match="stgcn cannot run on EEG"):
        candidates(workspace, "stgcn", channels=("EEG",))


CONDITIONAL = """
model: ctcnet
set: {size: small}
search:
  lr: {low: 1e-4, high: 1e-2, log: true}
  width: {low: 16, high: 64, step: 16}
  capsules: [true, false]
  routing_rounds: {low: 4, high: 6, when: capsules}
"""


def test_ranges_hold_and_a_setting_is_sampled_only_when_its_toggle_is_on(workspace, written):
    found = candidates(workspace, written(CONDITIONAL))
    samples = [trial.params for trial in draw(found, 40)]
    assert {params["width"] for params in samples} == {16, 32, 48, 64}
    assert 10 <= sum(params["lr"] < 1e-3 for params in samples) <= 30
    assert {(params["capsules"], "routing_rounds" in params) for params in samples} == {
        (True, True),
        (False, False),
    }
    for params in samples:
        recipe = found.recipe(params)
        assert (recipe.phases["main"].lr, recipe.config["width"]) == (params["lr"], params["width"])


def test_set_pins_a_searched_setting_and_a_limit_rejects_large_samples(workspace, written):
    found = candidates(workspace, written(CONDITIONAL), capsules=False)
    trials = draw(found, 10, limit=40_000)
    assert all(
        not trial.params["capsules"] and "routing_rounds" not in trial.params for trial in trials
    )
    assert all(found.parameters(found.recipe(trial.params)) <= 40_000 for trial in trials)
    assert any(trial.rejected for trial in trials)


@pytest.mark.parametrize(
    ("space", "settings", "pinned"),
    [
        ("ccrrsleepnet", {"lr": 0.002}, {"phases.epochs.lr": 0.002, "phases.sequences.lr": 0.002}),
        (
            "ccrrsleepnet",
            {"variant": "c-r", "config.layers": 2},
            {"epoch_cnn": False, "epoch_rnn": False, "layers": 2},
        ),
        ("quick", {"phases.main.lr": 0.002}, {"lr": 0.002}),
    ],
)
def test_set_pins_a_setting_under_any_of_its_names(workspace, space, settings, pinned):
    dimensions = candidates(workspace, space, size="small", **settings).space.dimensions
    assert {d.name: d.extremes[0] for d in dimensions if len(d.extremes) == 1} == pinned


def test_a_space_saved_on_windows_is_the_same_space(written):
    clean = read_space(written(CONDITIONAL)).dimensions
    for encoding in ("utf-8-sig", "utf-16"):
        assert (
            read_space(written(CONDITIONAL.replace("\n", "\r\n\r\n"), encoding)).dimensions == clean
        )


@pytest.mark.parametrize(
    ("before", "after", "message"),
    [
        ("routing_rounds:", "routing_round:", "Did you mean 'routing_rounds'"),
        ("search:", "serach:", "Did you mean 'search'"),
        ("high: 1e-2", "hihg: 1e-2", "Did you mean 'high'"),
        ("when: capsules", "when: capsule", "Did you mean 'capsules'"),
        ("when: capsules", "when: {capsules: 7}", "its choices are"),
        ("ctcnet", "ctcnett", "Did you mean 'ctcnet'"),
        ("size: small", "size: smal", "Did you mean 'small'"),
        ("low: 1e-4", "low: 1", "low <= high"),
        ("low: 16", "low: 0", "greater than 0"),
        ("[true, false]", "[]", "at least one choice"),
        ("[true, false]", "true", "move it under 'set'"),
        ("model: ctcnet", "", "Name one 'model'"),
    ],
)
def test_a_mistake_is_refused_with_the_file_and_the_remedy(
    workspace, written, before, after, message
):
    with pytest.raises(InputError, match=message) as caught:
        candidates(workspace, written(CONDITIONAL.replace(before, after)))
    assert "space.yaml" in str(caught.value)


PORTFOLIO = """
portfolio:
  - {lr: 0.002, capsules: true, routing_rounds: 5}
  - {lr: 0.5}
  - {widht: 32}
  - {lr: 0.002, capsules: true, routing_rounds: 5}
  - {width: 64}
"""


def test_a_portfolio_keeps_what_it_omits_and_names_what_it_cannot_try(workspace, written):
    found = candidates(workspace, written(CONDITIONAL + PORTFOLIO))
    first, last = find_initial_trials(found, [], None)
    small = published_recipe("ctcnet").changed({"size": "small"})
    assert (first.recipe.phases["main"].lr, first.recipe.config["routing_rounds"]) == (0.002, 5)
    assert first.recipe.config["width"] == small.config["width"]
    assert (last.params["width"], last.recipe.phases) == (64, small.phases)
    assert "recipe 2 of the portfolio: lr=0.5 is not in the space" in found.left_out[0]
    assert "Did you mean 'width'" in found.left_out[1]


def test_a_portfolio_obeys_set_and_the_limit_on_parameters(workspace, written):
    found = candidates(workspace, written(CONDITIONAL + PORTFOLIO), lr=0.003)
    initial_trials = find_initial_trials(found, [], None)
    assert {initial_trial.recipe.phases["main"].lr for initial_trial in initial_trials} == {0.003}
    limit = found.parameters(initial_trials[-1].recipe) - 1
    assert find_initial_trials(found, [], limit) == initial_trials[:-1]
    assert "--max-params" in found.left_out[-1]


@pytest.mark.parametrize("name", somnobench.spaces()["name"])
def test_the_copy_that_a_study_keeps_is_the_same_space(name):
    shipped = read_space(name)
    kept = read_space(name, json.loads(json.dumps(shipped.defining)))
    assert (kept.dimensions, kept.settings) == (shipped.dimensions, shipped.settings)


def test_on_tables_nas_keeps_its_front_end_of_features_and_all_else(workspace):
    features = ("EEG:delta", "EEG:theta")
    dataset = Dataset(name="d", channels=("EEG",), sfreq=0, features=features, recordings=())
    found = Candidates(read_space("nas"), dataset, workspace.storage, RecipeChoices())
    initial_trials = find_initial_trials(found, [], None)
    assert len(found.left_out) == 1 and len(initial_trials) > 1
    assert found.unsuitable.keys() == {"front"}
    assert {trial.params["front"] for trial in draw(found, 10)} == {"features"}


def test_the_first_start_on_features_and_the_first_on_the_signal_are_spared(workspace):
    initial_trials = find_initial_trials(candidates(workspace, "nas"), [], None)
    spared = [each.params["front"] for each in initial_trials if each.is_spared]
    assert spared == ["features", "gabor"]
    assert not any(
        each.is_spared for each in find_initial_trials(candidates(workspace, "quick"), [], None)
    )


def test_a_start_has_a_choice_as_its_space_spells_it(workspace, written):
    text = "model: nas\nsearch: {gain: [0, 0.5], width: [16, 32]}\nportfolio: [{width: 16}]"
    (start,) = find_initial_trials(candidates(workspace, written(text)), [], None)
    assert repr(start.params["gain"]) == "0"
