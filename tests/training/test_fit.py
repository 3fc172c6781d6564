from pathlib import Path

import numpy as np
import pytest
import torch
from sklearn.metrics import confusion_matrix
from tests.datasets import relabel, scrambler

from somnobench import Workspace
from somnobench.data.dataset import load_dataset
from somnobench.evaluation.metrics import kappa
from somnobench.evaluation.splits import kfold
from somnobench.records.migrations import first_release
from somnobench.records.study import Snapshot
from somnobench.studies.recipes import architecture_recipe
from somnobench.studies.runs import source_of
from somnobench.studies.snapshot import presets_in
from somnobench.training.fit import run_fit
from somnobench.training.nights import open_view
from somnobench.training.spec import FitSpec
from somnobench.training.stored import PROBABILITIES, read_predictions, refit_spec
from somnobench.training.trainer import Trainer
from somnobench_models.stager import Stager
from somnobench_models.versions import results_version

SPLIT = kfold([f"sim{i:03d}" for i in range(10)], 3, 0)[0]
CHEAP = {"size": "small", "share": 0.2, "passes": 1}


def spec_for(workspace, model, settings=(), data="sim", **fields):
    recipe = architecture_recipe(workspace.storage, model).changed(dict(settings))
    source = source_of(load_dataset(workspace.storage, data), ["EEG Fpz-Cz"])
    return FitSpec(recipe=recipe, source=source, split=SPLIT, **fields)


def fit(workspace, *arguments, **fields):
    return run_fit(
        spec_for(workspace, *arguments, **fields), workspace.storage, torch.device("cpu")
    )


def test_the_seeded_loss_changes_only_with_the_results_version(lab):
    """If this fails on purpose, raise that version and write the new losses here."""
    models = ("chambon", "tinysleepnet", "ctcnet", "bits-sleepnet")
    losses = [
        result.curve[0]["loss"]
        for model in models
        for result in fit(lab, model, CHEAP).phases.values()
    ]
    assert [results_version(model) for model in models] == [1, 2, 1, 2]
    assert losses == pytest.approx([1.7674, 1.5136, 1.5767, 1.0608, 178.66], rel=2e-3)


def test_the_first_releases_recipe_of_a_corrected_model_trains_as_it_did(lab):
    kept = presets_in(Snapshot(presets=first_release()), "tinysleepnet")
    spec = spec_for(lab, "tinysleepnet")
    spec = FitSpec(recipe=kept.recipe.changed(CHEAP, kept), source=spec.source, split=SPLIT)
    (point,) = run_fit(spec, lab.storage, torch.device("cpu")).last_phase.curve
    assert point["loss"] == pytest.approx(1.6357, rel=2e-3)


def test_a_fit_is_the_same_in_another_workspace_and_differs_by_seed(new_lab, bands):
    first, second = new_lab(), new_lab()
    assert (
        fit(first, bands).weights
        == fit(second, bands).weights
        != fit(second, bands, seed=1).weights
    )


def test_a_stored_fit_is_not_trained_again(lab, bands):
    assert fit(lab, bands) == fit(
        Workspace(lab.root), bands
    )  # the same even in the seconds that it took


@pytest.mark.parametrize(
    "settings", [{"context": 7}, {"context": 150}], ids=["remainder", "longer-than-the-night"]
)
def test_every_scored_epoch_is_scored_once_and_metrics_follow_from_predictions(lab, settings):
    dataset = relabel(lab, "gaps", lambda stages: stages[:20] + "?" * 9 + stages[29:])
    done = fit(lab, "tinysleepnet", CHEAP | settings, data="gaps")
    table = read_predictions(lab.storage, done)
    nights = [recording for recording in dataset.recordings if recording.subject in SPLIT.scored]
    assert table["label"].tolist() == [label for night in nights for label in night.labels()]
    assert table["epoch"].tolist() == list(range(100)) * len(nights)
    np.testing.assert_allclose(table[PROBABILITIES].sum(axis=1), 1, atol=1e-5)
    for subject, rows in table[table["label"] >= 0].groupby("subject"):
        assert (
            done.scored[subject]
            == confusion_matrix(rows["label"], rows["stage"], labels=range(5)).tolist()
        )


def test_test_subjects_choose_nothing_and_inner_subjects_pick_the_checkpoint(lab, bands):
    settings = {"class_weights": "balanced", "sampling": "balanced", "passes": 6, "patience": 3}
    relabel(lab, "test", lambda stages: "1" * len(stages), SPLIT.scored)
    relabel(lab, "inner", scrambler(), SPLIT.inner)
    plain, test, inner = (fit(lab, bands, settings, data=data) for data in ("sim", "test", "inner"))
    assert (plain.weights, plain.phases) == (test.weights, test.phases)
    assert plain.scored != test.scored
    assert plain.last_phase.curve[0]["loss"] == inner.last_phase.curve[0]["loss"]
    assert plain.last_phase.inner != inner.last_phase.inner
    for each in (plain, inner):
        scores = [point["macro_f1"] for point in each.last_phase.curve]
        assert scores[each.last_phase.picked] == max(scores)


def test_scaling_statistics_come_from_the_training_subjects(lab, bands):
    done = fit(lab, bands, final=True)
    stager = Stager.load(lab.storage.local(f"fits/{done.key}"))
    data = open_view(
        lab.storage, load_dataset(lab.storage, "sim"), stager.recipe.view, stager.channels, 100
    )
    train = data.inputs[data.of(SPLIT.train).rows()]
    np.testing.assert_allclose(stager.mean, train.mean(0), rtol=1e-5)
    np.testing.assert_allclose(stager.deviation, train.std(0), rtol=1e-4)


@pytest.mark.parametrize("weights", ["balanced", "sqrt", "inverse", "log"])
def test_stages_that_training_lacks_break_nothing(lab, bands, weights):
    relabel(
        lab,
        "two",
        lambda stages: stages.replace("1", "0").replace("4", "?").replace("3", "2"),
        SPLIT.train,
    )
    assert kappa(fit(lab, bands, {"class_weights": weights}, data="two").pooled()) > 0.1


def test_the_audit_watches_without_changing_the_training(lab, bands):
    plain, audited = fit(lab, bands), fit(lab, bands, audit=True)
    assert plain.weights == audited.weights
    assert audited.last_phase.audit[audited.last_phase.picked] == plain.pooled().tolist()


def test_a_shared_first_phase_gives_what_training_it_again_gives(new_lab):
    together, alone, variant = new_lab(), new_lab(), CHEAP | {"trlm": False}
    fit(together, "bits-sleepnet", CHEAP)
    shared, own = fit(together, "bits-sleepnet", variant), fit(alone, "bits-sleepnet", variant)
    assert [[result.shared for result in each.phases.values()] for each in (shared, own)] == [
        [True, False],
        [False] * 2,
    ]
    assert shared.weights == own.weights


def test_a_frozen_encoders_stored_features_are_those_that_it_computes(lab, bands):
    spec = spec_for(lab, bands, {"encoder_lr": 0})
    stager = Stager(spec.recipe, spec.source.channels, 100)
    data = open_view(
        lab.storage, load_dataset(lab.storage, "sim"), spec.recipe.view, stager.channels, 100
    )
    before = {name: value.clone() for name, value in stager.state_dict().items()}
    train = data.of(SPLIT.train)
    trainer = Trainer(
        stager, spec.recipe.phases["main"], train, data.of(SPLIT.inner), "float32", lab.root
    )
    trainer.run_pass(0, 0)
    plain = stager.eval().encode(torch.tensor(data.inputs[train.rows()])).detach()
    np.testing.assert_allclose(trainer.data.inputs[train.rows()], plain, rtol=1e-4, atol=1e-5)
    changed = {
        name for name, value in stager.state_dict().items() if not torch.equal(value, before[name])
    }
    assert changed == {"network.head.weight", "network.head.bias"}


def test_the_key_follows_all_that_changes_a_result(lab, bands, tmp_path):
    relabel(lab, "other", scrambler())
    (tmp_path / "networks.py").write_text(
        Path(bands.rpartition(":")[0]).read_text() + "\n# edited\n"
    )
    specs = [
        spec_for(lab, bands),
        spec_for(lab, bands, {"lr": 0.5}),
        spec_for(lab, bands, data="other"),
        spec_for(lab, bands, seed=1),
        spec_for(lab, bands, fold=1),
        spec_for(lab, bands, version=2),
        spec_for(lab, bands, stop_after={"main": 2}),
        spec_for(lab, bands, precision="bfloat16"),
        spec_for(lab, bands, metric="kappa"),
        spec_for(lab, f"{tmp_path / 'networks.py'}:Bands"),
    ]
    assert len({spec.key for spec in specs}) == len(specs)


def test_each_fold_and_seed_has_luck_of_its_own(lab, bands):
    places = [{"seed": seed, "fold": fold} for seed in (0, 1) for fold in (0, 1, 2)]
    assert len({fit(lab, bands, **place).weights for place in places}) == len(places)


def test_a_refit_trains_on_everyone_for_the_passes_that_were_picked(lab, bands):
    usual = fit(lab, bands, {"passes": 6, "lr": 0.3, "schedule": "constant", "patience": 2})
    everyone = SPLIT.train + SPLIT.inner
    refit = run_fit(refit_spec(usual.spec, [usual]), lab.storage)
    assert set(refit.spec.split.train) == set(everyone)
    assert len(refit.last_phase.curve) == usual.last_phase.picked + 1
    # On the same subjects, it is the fit that was picked.
    without_inner = usual.spec.replaced(split=SPLIT.model_copy(update={"inner": ()}))
    same = run_fit(refit_spec(without_inner, [usual]), lab.storage)
    assert same.weights == usual.weights != refit.weights


def test_a_refit_ends_its_one_cycle_whichever_pass_was_picked(lab, bands):
    usual = fit(lab, bands, {"passes": 4, "schedule": "one-cycle"})
    usual.last_phase.picked = 1
    assert len(run_fit(refit_spec(usual.spec, [usual]), lab.storage).last_phase.curve) == 4
    assert refit_spec(usual.spec, [usual], whole_cycles=False).stop_after == {"main": 2}
