from tests.training.test_fit import fit

from somnobench.training import trainer


def test_trees_learn_the_same_from_windows_that_went_through_a_file(new_lab, monkeypatch):
    settings = {"variant": "plain", "passes": 2, "rounds": 2}
    in_memory = fit(new_lab(), "features-gbt", settings)
    sizes = []
    spooled = trainer.spooled

    def watched(parts, folder):
        return spooled((sizes.append(len(part)) or part for part in parts), folder)

    monkeypatch.setattr(trainer, "MOST_HELD_BYTES", 20_000)
    monkeypatch.setattr(trainer, "spooled", watched)
    assert fit(new_lab(), "features-gbt", settings).weights == in_memory.weights
    assert len(sizes) > 4
