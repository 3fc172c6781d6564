import pytest
import torch
from tests.training.test_fit import SPLIT, spec_for

from somnobench.training.fit import advance_fit, run_fit
from somnobench.training.rungs import Pause, rungs_of
from somnobench.training.stored import find_fit
from somnobench.training.trainer import Trainer

CPU = torch.device("cpu")


@pytest.mark.parametrize(
    ("model", "settings", "expected"),
    [
        ("nas", {"passes": 18}, [2, 6]),
        ("nas", {"passes": 2}, [1, 1]),
        ("nas", {"passes": 1}, []),
        ("nas", {"passes": 12_000, "patience": 200}, [67, 200, 600, 1800, 5400]),
        ("ccrrsleepnet", {"phases.epochs.passes": 30, "phases.sequences.passes": 9}, [10, 3]),
    ],
)
def test_rungs_follow_the_passes_that_a_fit_is_expected_to_take(lab, model, settings, expected):
    spec = spec_for(lab, model, settings)
    assert [rung.passes for rung in rungs_of(spec)] == expected
    assert not rungs_of(spec.replaced(split=SPLIT.model_copy(update={"inner": ()})))


@pytest.mark.parametrize("phases", [1, 2])
def test_a_fit_that_pauses_trains_each_pass_once_and_ends_as_one_that_does_not(
    new_lab, bands, monkeypatch, phases
):
    lab, other = new_lab(), new_lab()
    model, settings = bands, {"passes": 9}
    if phases == 2:
        model, settings = "deepsleepnet", {"size": "small", "share": 0.1, "passes": 2}
    whole = run_fit(spec_for(other, model, settings), other.storage, CPU)
    trained = []
    run_pass = Trainer.run_pass
    monkeypatch.setattr(Trainer, "run_pass", lambda *given: trained.append(0) or run_pass(*given))

    spec = spec_for(lab, model, settings)
    paused = []
    for index, rung in enumerate(rungs_of(spec)):
        paused.append(advance_fit(spec, lab.storage, CPU, Pause(index, with_cost=True)))
        curve = whole.phases[rung.phase].curve[: rung.passes]
        assert paused[-1].score == max(point["macro_f1"] for point in curve)
        assert paused[-1].cost["parameters"] == whole.cost["parameters"]
    assert len(trained) == 3 and find_fit(lab.storage, spec.key) is None
    # A worker that is restarted asks for the first rung again.
    assert advance_fit(spec, lab.storage, CPU, Pause(0)).score == paused[0].score

    fit = run_fit(spec, lab.storage, CPU)
    assert fit.weights == whole.weights
    assert len(trained) == sum(len(phase.curve) for phase in whole.phases.values())
    assert fit.seconds > paused[-1].seconds * rungs_of(spec)[-1].share
    assert advance_fit(spec, lab.storage, CPU, Pause(1)).score == paused[1].score
