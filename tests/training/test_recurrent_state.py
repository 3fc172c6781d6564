"""The state that TinySleepNet and DeepSleepNet carry through a night."""

import numpy as np
import pytest
import torch
from tests.training.test_fit import CHEAP, fit
from torch import nn

from somnobench.training.nights import Night, Nights
from somnobench.training.trainer import Trainer
from somnobench_models import Network, Phase, Settings, Window
from somnobench_models.recipe import published_recipe
from somnobench_models.stager import Stager

BOUNDS = [(0, 3), (3, 63), (63, 103), (103, 220)]
NIGHTS = tuple(Night(str(i), str(i), *bounds) for i, bounds in enumerate(BOUNDS))
LENGTH = 5
NARROW = {"size": "small", "state": "night", "view.sfreq": 16, "width": 4, "hidden": 6}


class Counter(Network):
    """Its input is the row's number, and its state the number of the row that comes next."""

    class Config(Settings):
        memory: int = 100  # the most windows that fit in one step

    phases = {"main": Phase(batch=6)}

    def __init__(self, config, signal):
        super().__init__()
        self.config = config
        self.window = Window(LENGTH, state=1)
        self.logits = nn.Parameter(torch.zeros(5))
        self.seen = []  # the first row of each window, and the state that it got

    def forward_from(self, features, mask, state):
        if len(features) > self.config.memory:
            raise torch.OutOfMemoryError("out of memory on purpose")
        self.seen += torch.cat([features[:, 0], state], 1).int().tolist()
        return self.logits.expand(*mask.shape, 5), features[:, -1] + 1


def trainer_of(stager, inputs, scratch, precision="float32"):
    labels = np.random.default_rng(0).integers(-1, 5, len(inputs)).astype(np.int8)
    data = Nights(inputs.astype(np.float32), labels, NIGHTS)
    *_, phase = stager.recipe.phases.values()
    return Trainer(stager, phase, data, data.of([]), precision, scratch)


def counted_pass(scratch, seed, **settings):
    stager = Stager(published_recipe(f"{__name__}:Counter").changed(settings), ["EEG"], 100)
    trainer_of(stager, np.arange(220)[:, None], scratch).run_pass(0, seed)
    return stager.network.seen


def narrow(model, **settings):
    torch.manual_seed(0)
    recipe = published_recipe(model).changed(NARROW | {"context": LENGTH} | settings)
    return Stager(recipe, ["EEG"], 100).eval()


@pytest.mark.parametrize("batch", [1, 3, 6])
def test_a_training_window_starts_where_the_one_before_it_in_its_night_ended(batch, tmp_path):
    for seed in range(5):
        seen = counted_pass(tmp_path, seed, batch=batch)
        assert all(state in (0, first) for first, state in seen)
        assert all(state == 0 for first, state in seen if first in (3, 63, 103))
        # From zeros start only a lane, the ring's opening, a lone last window, and in each long
        # night its first two windows and its last.
        assert sum(state == 0 for _, state in seen) <= batch + 2 + 1 + 3 * 3
        assert {first + step for first, _ in seen for step in range(LENGTH)} >= set(range(220))
        assert len({first for first, _ in seen}) == len(seen)


def test_part_of_a_pass_is_drawn_anew_and_still_carries(tmp_path):
    first, second = (counted_pass(tmp_path, seed, batch=2, max_windows=12) for seed in (0, 1))
    assert len(first) == len(second) == 12 and first != second
    assert sum(state > 0 for _, state in first) >= 6


def test_micro_batches_get_the_same_states(tmp_path):
    assert counted_pass(tmp_path, 0, memory=3) == counted_pass(tmp_path, 0)


@pytest.mark.parametrize("epochs", [1, 10, 23])
def test_tinysleepnet_predicts_as_one_lstm_over_the_whole_night(epochs):
    stager = narrow("tinysleepnet")
    (lstm,) = stager.network.lstm.layers
    features = torch.randn(epochs, lstm.input_size)
    expected = stager.network.head(lstm(features)[0]).softmax(1).detach()
    np.testing.assert_allclose(stager.label_night(features)[0], expected, atol=1e-6)


def test_deepsleepnet_hands_on_the_state_of_both_directions_and_all_layers():
    stager = narrow("deepsleepnet", layers=2)
    sequence = stager.network.sequence
    features = torch.randn(13, sequence.shortcut[0].in_features)
    states = {}

    def through(stack, x):
        for layer in stack.layers:
            x, states[layer] = layer(x, states.get(layer))
        return x

    contexts = []
    for window in features.split(LENGTH):
        ahead = through(sequence.lstm.ahead, window)
        back = through(sequence.lstm.back, window.flip(0)).flip(0)
        contexts.append(torch.cat([ahead, back], 1))
    expected = stager.network.head(torch.cat(contexts) + sequence.shortcut(features)).softmax(1)
    np.testing.assert_allclose(stager.label_night(features)[0], expected.detach(), atol=1e-6)


@pytest.mark.parametrize("settings", [{"state": "window"}, {"sampling": "balanced"}, {"stride": 2}])
def test_a_model_that_trains_without_a_state_predicts_without_one(settings):
    stager = narrow("tinysleepnet", **settings)
    features = torch.randn(2 * LENGTH, stager.network.lstm.layers[0].input_size)
    whole, second_alone = stager.label_night(features)[0], stager.label_night(features[LENGTH:])[0]
    np.testing.assert_allclose(whole[LENGTH:], second_alone, atol=1e-6)


@pytest.mark.parametrize("model", ["tinysleepnet", "deepsleepnet"])
def test_a_state_is_carried_in_bfloat16(model, tmp_path):
    inputs = np.random.default_rng(0).standard_normal((220, 1, 480))
    losses = [
        trainer_of(narrow(model, encoder_lr=None), inputs, tmp_path, precision).run_pass(0, 0)
        for precision in ("float32", "bfloat16")
    ]
    assert losses[1] == pytest.approx(losses[0], rel=0.05)


def test_a_resumed_fit_has_the_same_weights(new_lab, monkeypatch):
    settings = CHEAP | NARROW | {"passes": 3}
    unbroken, lab = fit(new_lab(), "tinysleepnet", settings), new_lab()
    monkeypatch.setenv("SOMNOBENCH_CHECKPOINT_SECONDS", "0")
    run_pass = Trainer.run_pass

    def stops_at_the_third(trainer, index, seed):
        if index == 2:
            raise InterruptedError
        return run_pass(trainer, index, seed)

    with monkeypatch.context() as patch, pytest.raises(InterruptedError):
        patch.setattr(Trainer, "run_pass", stops_at_the_third)
        fit(lab, "tinysleepnet", settings)
    resumed = fit(lab, "tinysleepnet", settings)
    assert resumed.last_phase.resumed_at == 2
    assert resumed.last_phase.curve == unbroken.last_phase.curve
    assert resumed.weights == unbroken.weights


def test_a_window_with_a_target_cannot_have_a_state():
    with pytest.raises(ValueError, match="no target or stride"):
        Window(5, target=2, state=8)
