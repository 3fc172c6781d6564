"""What jobs ask for, on a machine with 16 cores and one GPU."""

import pytest
import torch
from tests.search.test_scheduling import plan_of

from somnobench.data.dataset import load_dataset
from somnobench.execution.capacity import Capacity, Node
from somnobench.execution.needs import Needs, gpu_bytes
from somnobench.execution.sharing import Resources
from somnobench.studies.runs import make_spec
from somnobench_models.recipe import published_recipe
from somnobench_models.stager import Stager


def box(gpus=None):
    return Capacity(1, gpus, (Node("box", "box", 16, 1),), "bfloat16", gpu_memory=16e9)


def asked(lab, model, gpus=None, **settings):
    plan = plan_of("bench", model, workspace=lab, settings=settings, folds=2)
    return Needs(lab.storage, box(gpus))(plan.take())


@pytest.mark.parametrize("model", ["features-gbt", "features-net"])
def test_models_of_features_run_on_every_core_and_hold_no_gpu(lab, model):
    need = asked(lab, model)
    assert (need, box().at_once(need)) == (Resources(1, 0), 16)


def test_small_networks_share_the_gpu_and_a_large_one_has_its_own(lab, bands):
    assert asked(lab, "tinysleepnet", size="small").gpus == asked(lab, bands).gpus == 0.25
    assert asked(lab, "tinysleepnet", batch=300).gpus == asked(lab, bands, batch=10**6).gpus == 1


def test_the_flag_decides_for_every_network_and_for_no_trees(lab):
    assert [asked(lab, model, 0.5).gpus for model in ("features-net", "features-gbt")] == [0.5, 0]
    assert asked(lab, "chambon", 0).gpus == 0


def test_the_estimate_is_above_what_a_real_step_keeps(lab):
    """As torch's profiler counts it."""
    dataset = load_dataset(lab.storage, "sim")
    recipe = published_recipe("tinysleepnet").changed({"channels": dataset.channels[:1]})
    stager, batch = Stager(recipe, recipe.channels, 100), recipe.phases["main"].batch
    epochs = torch.zeros(batch * stager.window.length, *stager.signal.shape)
    with torch.profiler.profile(profile_memory=True) as profile:
        features = stager.encode(epochs).unflatten(0, (batch, -1))
        scores = stager.network(features, torch.ones(features.shape[:2], dtype=torch.bool))
    kept = sum(event.self_cpu_memory_usage for event in profile.events())
    more = gpu_bytes(recipe.changed({"batch": 2 * batch}), dataset) - gpu_bytes(recipe, dataset)
    assert scores.requires_grad and 0.8 * kept < more < 5 * kept


def test_fits_on_cpus_have_their_own_precision(lab):
    plan = plan_of("bench", "chambon", "features-net", workspace=lab, folds=2)
    study = plan.study.model_copy(update={"precision": "float16", "cpu_precision": "float32"})
    dataset = load_dataset(lab.storage, "sim")
    specs = {job.run: job.specs[0] for job in plan.waiting_jobs()}
    found = {
        name: make_spec(study, dataset, spec.recipe, spec.split, 0).precision
        for name, spec in specs.items()
    }
    assert found == {"chambon": "float16", "features-net": "float32"}
