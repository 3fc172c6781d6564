"""Who may take an alias. The holder is a model that the first release registered."""

import pytest
from tests.tracking.users import as_the_release_left_it, client_of

import somnobench
from somnobench import SomnobenchWarning
from somnobench.records.run import load_run, save_run
from somnobench.registry import promote
from somnobench.registry.versions import version_card
from somnobench_models import versions


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    return as_the_release_left_it(tmp_path_factory.mktemp("gate")).workspace


@pytest.fixture
def holder(home):
    return client_of(home).get_model_version("trees", "1")


@pytest.fixture
def run(home, holder):
    return load_run(home.storage, *holder.tags["run"].split("/"))


@pytest.fixture
def card(home, holder):
    return version_card(home, holder)


def scoring(run, gain):
    validation = {name: value + gain for name, value in run.validation.items()}
    return run.model_copy(update={"validation": validation})


@pytest.mark.parametrize(("gain", "earned"), [(0.01, True), (0, True), (-0.01, False)])
def test_with_the_same_input_the_score_decides(home, holder, run, card, gain, earned):
    assert promote.rule(home, scoring(run, gain), card, holder).earned == earned


def test_a_better_model_on_other_channels_does_not_take_the_alias(home, holder, run, card):
    for channels in [(*card.channels, "Pz-Oz"), ("C4-M1",)]:
        other = card.model_copy(update={"channels": channels})
        ruling = promote.rule(home, scoring(run, 0.1), other, holder)
        assert not ruling.earned
        assert channels[-1] in ruling.reason and card.channels[0] in ruling.reason


@pytest.mark.parametrize(
    ("features", "obstacle"),
    [
        (("b", "a"), None),
        (("a", "b", "c"), "it needs features that version 1 does not (c)"),
        (("a",), "version 1 needs features that it does not (b)"),
        ((), "it needs signals"),
    ],
)
def test_models_of_tables_must_need_the_same_features(
    home, holder, run, card, monkeypatch, features, obstacle
):
    held = card.model_copy(update={"features": ("a", "b")})
    monkeypatch.setattr(promote, "version_card", lambda workspace, version: held)
    ruling = promote.rule(home, run, card.model_copy(update={"features": features}), holder)
    assert ruling.earned == (obstacle is None)
    assert ruling.reason.startswith(obstacle or "its validation")


def test_a_held_out_score_is_not_weighed_against_a_maximised_one(home, holder, run, card):
    better = scoring(run, 0.1)
    better.validation_key += "/held-out"
    ruling = promote.rule(home, better, card, holder)
    assert not ruling.earned
    assert ruling.reason.startswith("the validation score of version 1 is of an older kind")


def test_a_holder_that_was_registered_by_hand_keeps_its_alias(home, holder, run, card):
    by_hand = client_of(home).create_model_version("trees", holder.source)
    assert not promote.rule(home, run, card, by_hand).earned


@pytest.mark.slow
def test_an_outdated_run_below_the_floor_is_promoted_with_both_warnings(home, run, monkeypatch):
    floor = scoring(run, 0.05).model_copy(update={"id": "floor", "role": "floor"})
    save_run(home.storage, floor)
    monkeypatch.setitem(versions.CORRECTIONS, "features-gbt", 1)
    with pytest.warns(SomnobenchWarning) as seen:
        assert somnobench.promote(run.name, name="trees", workspace=home).moved
    said = " ".join(str(warning.message) for warning in seen)
    assert "Outdated: features-gbt" in said
    assert f"{run.name} is BELOW THE FLOOR" in said
