from tests.results.records import benchmark, run, store

from somnobench.evaluation.metrics import macro_f1
from somnobench.records.run import Sample
from somnobench.results.answer import study_answer


def answer(lab, kind, runs, **fields):
    return study_answer(store(lab, kind, runs, **fields), runs)


def test_variants_stand_against_their_baseline(lab):
    full = run("s", "full", 0.8)
    twin = full.model_copy(update={"id": "twin", "variant": "twin"})
    runs = [full, twin, run("s", "less", 0.6), run("s", "more", 0.95)]
    said = answer(lab, "ablate", runs, baseline="full", winner="more")
    score = macro_f1(full.matrices().sum((0, 1)))
    assert said.startswith(f"The baseline, chambon, has a test macro-F1 of {score:.3f} (95% CI")
    assert said.endswith(
        "on 20 subjects of made-up (SIMULATED data), and is better than less, "
        "equals twin within 0.01, but is worse than more."
    )


def test_the_winner_is_never_chosen_on_test_scores(lab):
    runs = [run("s", "a", 0.9), run("s", "b", 0.6)]
    assert answer(lab, "bench", runs, winner="a").endswith("is better than chambon b.")
    said = answer(lab, "adapt", runs, winner="b")
    assert "choice on validation subjects, chambon b," in said
    assert "worse than chambon a, which scores highest" in said
    assert answer(lab, "bench", runs).startswith("No winner was chosen; chambon a scores")


def test_a_searchs_winner_stands_against_the_floor(lab):
    sample = Sample(search="", number=0, params={}, distributions={})
    trial = run("s", "trial-0", 0.99, trial=sample, benchmark=benchmark(side="validation"))
    runs = [trial, run("s", "winner", 0.6), run("s", "floor", 0.8, role="floor")]
    study = store(lab, "search", runs, winner="winner", floor="floor")
    assert study_answer(study, runs).endswith(", and is worse than the floor.")
    study.state = "stopped"
    assert "no answer yet" in study_answer(study, runs)
