"""The texts are those of CUDA, cuBLAS and cuDNN, as torch wraps them."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from tests.faults.scene import NETWORK
from tests.search.test_scheduling import plan_of

from somnobench import InputError
from somnobench.execution import capacity
from somnobench.execution.sharing import Resources
from somnobench.options import ResourceOptions
from somnobench.training import cost
from somnobench.training.fit import advance_fit, run_fit
from somnobench.training.gpu import Suspect, suspect_of, why_broken, why_unusable
from somnobench_models.recipe import published_recipe
from somnobench_models.stager import Stager

ADVICE = "\nCompile with `TORCH_USE_CUDA_DSA` to enable device-side assertions.\n"
CUDA_13 = ["sm_75", "sm_80", "sm_86", "sm_90", "sm_100", "sm_120", "compute_120"]
CUDA_12 = ["sm_50", "sm_60", "sm_70", "sm_75", "sm_80", "sm_86", "sm_90"]


@pytest.mark.parametrize(
    ("text", "suspect"),
    [
        ("CUDA error: uncorrectable ECC error encountered", Suspect.DEVICE),
        ("CUDA error: CUDA-capable device(s) is/are busy or unavailable", Suspect.DEVICE),
        ("CUDA error: no kernel image is available for execution on the device", Suspect.DEVICE),
        ("CUDA unknown error - this may be due to an incorrectly set up", Suspect.DEVICE),
        ("No CUDA GPUs are available", Suspect.DEVICE),
        ("CUDA error: an illegal memory access was encountered", Suspect.EITHER),
        ("CUDA error: unspecified launch failure", Suspect.EITHER),
        ("cuDNN error: CUDNN_STATUS_EXECUTION_FAILED", Suspect.EITHER),
        ("CUDA error: device-side assert triggered", Suspect.RECIPE),
        ("cuDNN error: CUDNN_STATUS_NOT_SUPPORTED. This error may appear if", Suspect.RECIPE),
        ("CUDA error: out of memory", Suspect.MEMORY),
        ("CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate`", Suspect.MEMORY),
        ("mat1 and mat2 shapes cannot be multiplied", None),
        ("Expected all tensors to be on the same device, but found cuda:0 and cpu", None),
    ],
)
def test_an_error_points_to_the_device_or_the_recipe(text, suspect):
    assert suspect_of(RuntimeError(text + ADVICE)) is suspect
    wrapped = ValueError("in a user's network")
    wrapped.__cause__ = RuntimeError(text)
    assert suspect_of(wrapped) is suspect


@pytest.fixture
def pretend(monkeypatch):
    def card(capability, architectures, init=lambda: None):
        monkeypatch.setattr(torch.backends.cuda, "is_built", lambda: True)
        monkeypatch.setattr(torch.version, "cuda", "13.0")
        monkeypatch.setattr(torch.cuda, "init", init)
        monkeypatch.setattr(torch.cuda, "get_arch_list", lambda: architectures)
        monkeypatch.setattr(torch.cuda, "get_device_capability", lambda index: capability)
        monkeypatch.setattr(torch.cuda, "get_device_name", lambda index: "Tesla V100")

    return card


@pytest.mark.parametrize("architectures", [CUDA_12, CUDA_13])
@pytest.mark.parametrize("card", [61, 70, 75, 80, 86, 89, 90, 100, 120])
def test_a_card_is_refused_where_torch_itself_would_warn(pretend, architectures, card):
    pretend(divmod(card, 10), architectures)
    built = [int(name.partition("_")[2]) for name in architectures]
    is_supported = any(torch.cuda._code_compatible_with_device(card, code) for code in built)
    assert (why_unusable() is None) == is_supported


def test_a_v100_and_an_old_driver_are_pointed_to_the_older_build(pretend):
    pretend((7, 0), CUDA_13)
    assert "no kernels for the Tesla V100 (compute capability 7.0)" in why_unusable()
    assert "CUDA=cu126" in why_unusable()

    def init():
        raise RuntimeError("The NVIDIA driver on your system is too old (found version 12080).")

    pretend((8, 0), CUDA_13, init)
    assert "supports CUDA 12.8" in why_unusable() and "CUDA=cu126" in why_unusable()


def test_a_device_that_multiplies_passes_its_test():
    assert why_broken(torch.device("cpu")) is None
    assert "A test of the GPU failed" in why_broken(torch.device("cuda", 99))


def test_a_gpu_that_torch_cannot_use_stops_the_study_unless_it_is_logical(workspace, monkeypatch):
    monkeypatch.setattr(torch.backends.cuda, "is_built", lambda: False)
    monkeypatch.setattr(capacity, "live_nodes", lambda: [capacity.Node("0" * 56, "box", 8, 2)])

    def check(**options):
        return capacity.check_capacity(workspace.storage, ResourceOptions(**options), embedded=True)

    with pytest.raises(InputError, match=r"GPUs of box.*for CPUs only.*--gpus-per-trial 0"):
        check()
    assert check(gpus_per_trial=0).at_once(Resources(1)) == 8
    monkeypatch.setenv("SOMNOBENCH_LOGICAL_GPUS", "1")
    assert check().notes == ("The GPUs of 1 node are logical: trials there train on the CPU.",)


def test_the_gpu_check_rehearses_with_only_the_training_cores_libraries(tmp_path):
    absent = ["ray", "mlflow", "optuna", "mne", "edfio", "sqlalchemy", "typer", "rich", "plotly"]
    (tmp_path / "sitecustomize.py").write_text(
        f"import sys\nsys.modules.update(dict.fromkeys({absent}))"
    )
    words = f"ARGS=--cpu --models nas --seconds 0.1 --output {tmp_path / 'check.md'}"
    done = subprocess.run(
        ["make", "gpu-check", words],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"PYTHONPATH": str(tmp_path), "PYTHON": sys.executable},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    table = (tmp_path / "check.md").read_text()
    assert "resumed at pass 2; probabilities differ by 0 |" in table
    assert re.search(r"\| `nas`, small( \| [\d,.]+){4} \|", table)


def test_validation_goes_in_smaller_parts_when_memory_runs_out():
    stager = Stager(published_recipe("chambon"), ["C3-A2"], 100)
    view = np.random.default_rng(0).standard_normal((50, *stager.signal.shape), np.float32)
    whole, sizes = stager.encode_night(view), []

    def limit(module, inputs):
        if len(inputs[0]) > 20:
            raise torch.OutOfMemoryError
        sizes.append(len(inputs[0]))

    stager.network.encoder.register_forward_pre_hook(limit)
    torch.testing.assert_close(stager.encode_night(view), whole)
    assert sizes == [12, 12, 12, 12, 2]


def test_a_networks_cost_is_measured_once_for_all_its_fits(workspace, monkeypatch):
    def cost_of(**settings):
        stager = Stager(published_recipe("chambon").changed(settings), ["C3-A2"], 100)
        return cost.shared_cost(workspace.storage, stager)

    first = cost_of()
    assert cost_of(width=4)["parameters"] < first["parameters"]
    monkeypatch.setattr(cost, "measure_cost", None)
    assert cost_of() == first


def test_a_fit_on_a_shared_gpu_is_not_split_into_micro_batches(lab):
    plan = plan_of("bench", NETWORK, workspace=lab, settings={"memory": 120}, folds=2)
    (spec,) = plan.take().specs
    with pytest.raises(torch.OutOfMemoryError):
        advance_fit(spec, lab.storage, torch.device("cpu"), shares_gpu=True)
    assert run_fit(spec, lab.storage).last_phase.micro_batches == 4
