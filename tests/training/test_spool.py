from tests.training.test_fit import fit

from somnobench.training import view_cache


def test_trees_learn_the_same_from_windows_that_went_through_a_file(new_lab, monkeypatch):
    settings = {"variant": "plain", "passes": 2, "rounds": 2}
    in_memory = fit(new_lab(), "features-gbt", settings)
    sizes = []
    spooled = view_cache.spooled

    def watched(parts, folder):
        return spooled((sizes.append(len(part)) or part for part in parts), folder)

    monkeypatch.setattr(view_cache, "MOST_HELD_BYTES", 20_000)
    monkeypatch.setattr(view_cache, "spooled", watched)
    assert fit(new_lab(), "features-gbt", settings).weights == in_memory.weights
    assert len(sizes) > 4
