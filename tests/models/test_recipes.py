"""The published recipes against their authors' code, and the parts that could learn nothing."""

import numpy as np
import pytest
import torch

from somnobench.training.trainer import make_optimizer
from somnobench_models.blocks.layers import Conv
from somnobench_models.losses import loss_divisor
from somnobench_models.recipe import published_recipe
from somnobench_models.stager import Stager

WEIGHTS = np.array([0.3, 0.9, 0.3, 0.2, 0.3])


def network_of(model, channels=("EEG",), sfreq=100, **settings):
    torch.manual_seed(0)
    return Stager(published_recipe(model).changed(settings), channels, sfreq).network


@pytest.mark.parametrize(
    ("model", "phase", "length", "expected"),
    [
        ("seqsleepnet", "main", 20, 20),  # the length: a sum over the batch of 32
        ("attnsleep", "main", 1, 128 * 0.9),  # the sum of the weights
        ("deepsleepnet", "epochs", 1, 100),
        ("deepsleepnet", "sequences", 25, 10),  # the batch: a sum along the window
        ("ccrrsleepnet", "sequences", 25, 10),
        ("tinysleepnet", "main", 20, 15 * 20),  # the count, in spite of its weights
        ("ctcnet", "main", 1, 128),  # likewise
    ],
)
def test_a_loss_is_divided_by_what_its_source_divides_it_by(model, phase, length, expected):
    phase = published_recipe(model).phases[phase]
    all_n1 = np.ones((phase.batch, length), np.int64)
    assert loss_divisor(all_n1, WEIGHTS, phase) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("kernel_rate", "expected"), [({}, [50, 400]), ({"kernel_rate": None}, [62, 500])]
)
def test_attnsleeps_first_kernels_at_125_hz(kernel_rate, expected):
    with torch.device("meta"):
        network = network_of("attnsleep", sfreq=125, **kernel_rate)
    convolutions = [layer for layer in network.modules() if isinstance(layer, Conv)]
    assert [conv.kernel_size[0] for conv in convolutions if conv.in_channels == 1] == expected


def test_utime_takes_any_signal_at_128_hz():
    with torch.device("meta"):
        assert Stager(published_recipe("utime"), ["EEG"], 100).signal.shape == (1, 30 * 128)


def train(network, phase, features, labels, steps):
    optimizer = make_optimizer(network, phase)
    mask = torch.ones(features.shape[:2], dtype=torch.bool)
    divisor = loss_divisor(labels.numpy(), np.ones(5), phase)
    for _ in range(steps):
        optimizer.zero_grad()
        loss = network.loss(network(features, mask), labels, mask, torch.ones(5), phase)
        (loss / divisor).backward()
        optimizer.step()


def test_bits_sleepnets_crf_learns_to_bridge_an_odd_epoch_in_twenty_steps():
    """Sleep-EDF-20 gives its second phase one step a pass."""

    def stages_after_training(**settings):
        network = network_of("bits-sleepnet", tfeb=False, fclm=False, **settings)
        labels = torch.randint(5, (4, 10)).repeat_interleave(20, 1)  # bouts of ten minutes
        features = torch.randn(*labels.shape, network.encoder.width)
        train(network, published_recipe("bits-sleepnet").phases["nights"], features, labels, 20)
        _, stages = network.decode(torch.eye(5)[[2, 2, 2, 4, 2, 2, 2]])
        return stages.tolist()

    assert stages_after_training() == [2] * 7
    assert stages_after_training(crf_pace=1) == [2, 2, 2, 4, 2, 2, 2]


def test_graphsleepnets_graph_stays_uneven_where_the_papers_penalty_flattens_it():
    def unevenness(**settings):
        network = network_of("graphsleepnet", ("C3", "C4", "O1", "O2"), **settings)
        features, labels = torch.randn(32, 5, 4, 9), torch.randint(5, (32, 1))
        train(network, published_recipe("graphsleepnet").phases["main"], features, labels, 150)
        graphs, _ = network.learned_graph(features[:, 2])
        return (graphs - 1 / 4).abs().sum(1).mean().item() / 2

    assert unevenness() > 0.02
    assert unevenness(smoothness=1, sparsity=1e-4) < 0.002
