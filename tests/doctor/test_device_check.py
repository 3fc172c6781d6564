"""What `doctor --train` compares, and what can be known of a GPU's work without one."""

import json
import math

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.utils.rnn import pack_sequence
from typer.testing import CliRunner

import somnobench
from somnobench import InputError
from somnobench.cli.main import app
from somnobench.doctor import nodes
from somnobench.doctor.device_check import MODELS, TOLERANCES, DeviceCheck
from somnobench.training import trainer as training
from somnobench.training.torch_fixes import keep_in_float32, needs_float32
from somnobench_models.blocks.kernels import plain_kernels

CPU = torch.device("cpu")


@pytest.mark.parametrize("model", MODELS)
def test_the_compared_steps_learn_and_draw_nothing_from_a_devices_generator(model):
    outcome = DeviceCheck(model).outcome(CPU, "float32")
    after = torch.get_rng_state()
    assert torch.equal(after, torch.manual_seed(0).get_state())
    assert np.isfinite(outcome.losses).all()
    assert all(outcome.steps) or model == "features-gbt"


@pytest.fixture
def check(monkeypatch):
    """Examines a model in this process, against a reference from before any fault."""
    reference = DeviceCheck("features-net").reference()
    monkeypatch.setattr(
        nodes.DeviceCheckActor, "__init__", lambda self: setattr(self, "device", CPU)
    )

    def run(precision):
        with plain_kernels():
            return nodes.DeviceCheckActor().check("features-net", precision, reference)

    return run


@pytest.mark.parametrize("precision", TOLERANCES)
def test_rounding_alone_passes(check, precision):
    finding = check(precision)
    assert finding.problem is None and finding.usage.epochs_per_second > 0
    assert (finding.errors.gradient > 1e-5) == (precision != "float32")


def test_an_optimiser_that_does_nothing_is_found(check, monkeypatch):
    monkeypatch.setattr(torch.amp.GradScaler, "step", lambda *_: None)
    assert "In float32 it differs from the CPU: the step by 100%" in check("bfloat16").problem


def test_a_fault_in_16_bits_alone_points_to_float32(check, monkeypatch):
    right = nn.functional.linear

    def linear(*arguments):
        y = right(*arguments)
        return y * math.nan if y.dtype == torch.bfloat16 else y

    monkeypatch.setattr(nn.functional, "linear", linear)
    assert "--precision float32" in check("bfloat16").problem


def test_a_cuda_error_is_the_last_thing_that_a_process_tries(check, monkeypatch):
    def fail(*_):
        raise RuntimeError("CUDA error: uncorrectable ECC error encountered\nAdvice.")

    monkeypatch.setattr(nn.functional, "linear", fail)
    finding = check("float32")
    assert finding.is_last and "ECC error encountered. Check nvidia-smi" in finding.problem


@pytest.mark.parametrize(
    "options, message",
    [
        ({"precision": "float16"}, "Give --train too"),
        ({"train": True, "precision": "half"}, "--precision: .*bfloat16"),
        ({"train": True, "models": ["utim"]}, "Did you mean 'utime'"),
    ],
)
def test_bad_options_are_refused(workspace, options, message):
    with pytest.raises(InputError, match=message):
        somnobench.doctor(workspace=workspace, **options)


def test_the_command_trains_on_the_embedded_ray(lab, ray_running):
    words = ["doctor", "--train", "--models", "features-net", "--workspace", str(lab.root)]
    done = CliRunner().invoke(app, [*words, "--json"])
    assert done.exit_code == 0, done.output
    row = json.loads(done.stdout)[-1]
    assert (row["model"], row["device"], row["peak_gpu_memory"]) == ("features-net", "CPU", None)


@pytest.mark.parametrize("model", ["sleepyco", "tinysleepnet", "deepsleepnet", "usleep"])
def test_no_tensor_of_a_step_stays_on_the_cpu(model, monkeypatch):
    """The meta device refuses to mix with the CPU, as a GPU does. It has no values to step by."""
    monkeypatch.setattr(training, "autocast", lambda *_: torch.autocast("cpu", enabled=False))
    monkeypatch.setattr(torch.amp.GradScaler, "step", lambda *_: None)
    monkeypatch.setattr(nn.utils, "clip_grad_norm_", lambda *_, **__: None)
    monkeypatch.setattr(training, "float", lambda total: 0.0, raising=False)
    monkeypatch.setattr(training.Contrast, "find_centres", lambda *_: None)
    device_check = DeviceCheck(model)
    for phase in device_check.phases:
        if phase.frozen_encoder and not device_check.stager.network.encodes_windows:
            continue
        with device_check.trainer(phase, 2, 2, torch.device("meta"), "float32") as trainer:
            trainer.run_pass(0, seed=0)
        gradients = [each.grad for each in trainer.network.parameters() if each.grad is not None]
        assert gradients and all(gradient.is_meta for gradient in gradients)


def test_sgd_in_float16_survives_a_first_step_that_overflows(monkeypatch):
    monkeypatch.setattr(torch, "empty_like", lambda like: torch.full_like(like, math.nan))
    device_check = DeviceCheck("graphsleepnet")
    phase = device_check.phases[0].model_copy(update={"optimizer": "sgd"})
    with device_check.trainer(phase, 2, 1, CPU, "float16") as trainer, plain_kernels():
        for scale in (2.0**60, 1.0):
            trainer.scaler = torch.amp.GradScaler("cpu", scale)
            trainer.run_pass(0, seed=0)
    assert all(weights.isfinite().all() for weights in trainer.network.parameters())


def test_recurrent_layers_leave_autocast_only_where_it_fails_them(monkeypatch):
    monkeypatch.setattr(torch.cpu, "get_capabilities", lambda: {"amx_bf16": True})
    cases = [(kind, precision) for kind in ("cpu", "cuda") for precision in TOLERANCES]
    guarded = [case for case in cases if needs_float32(torch.device(case[0]), case[1])]
    assert guarded == [("cpu", "float16"), ("cuda", "bfloat16")]


@pytest.mark.parametrize("kind", [nn.LSTM, nn.GRU, nn.RNN])
def test_a_guarded_layer_computes_as_it_does_without_autocast(kind):
    layer = kind(4, 3)
    x, start = torch.randn(5, 1, 4).bfloat16(), torch.randn(1, 1, 3).bfloat16()
    is_lstm = kind is nn.LSTM
    expected, _ = layer(x.float(), (start.float(), start.float()) if is_lstm else start.float())
    for _ in range(2):  # once for each phase
        keep_in_float32(nn.Sequential(layer), CPU)
    with torch.autocast("cpu", torch.bfloat16):
        found, _ = layer(x, hx=(start, start) if is_lstm else start)
        packed, _ = layer(pack_sequence([x[:, 0]]))
        with pytest.raises(RuntimeError):
            layer(x[..., :2])
        assert torch.is_autocast_enabled("cpu")
    assert torch.equal(found, expected) and packed.data.dtype == torch.float32
