"""Sets a nested search beside untuned models on the same folds, and draws the README's picture.

    python benchmarks/headline.py WORKSPACE SEARCH BENCH [--plot docs/gain.png]

SEARCH and BENCH are finished studies. Gains and the picture leave out the subjects with the lowest
ids, on whom the defaults were tuned.
"""

import argparse
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from timing import print_head, print_row

from somnobench import Workspace
from somnobench.evaluation.metrics import accuracy, interval, kappa, macro_f1
from somnobench.evaluation.verdicts import judge_against
from somnobench.records.run import Counts, Run, load_run
from somnobench.records.study import load_study
from somnobench.results.boards import scores_of

TUNED = 26
Estimate = tuple[float, float, float]


def untuned(run: Run) -> Run:
    kept = {"subjects": run.subjects[TUNED:], "folds": run.folds[TUNED:]}
    confusions = Counts([seed[TUNED:] for seed in run.confusions])
    return run.model_copy(update=kept | {"confusions": confusions})


def score_of(run: Run) -> Estimate:
    found = interval(macro_f1, run.matrices())
    return found.value, found.low, found.high


def gain_of(run: Run, other: Run) -> Estimate:
    (verdict,) = judge_against([scores_of(run, "macro_f1")], scores_of(other, "macro_f1"))
    return verdict.difference, *verdict.ci


def in_words(estimate: Estimate, style: str = ".3f") -> str:
    return "{} ({} to {})".format(*(format(value, style) for value in estimate))


def draw(axes: Axes, rows: dict[str, Estimate], title: str, style: str) -> None:
    for place, (value, low, high) in enumerate(rows.values()):
        axes.plot([low, high], [place, place], color="#0072b2", linewidth=2)
        axes.plot(value, place, "o", color="#0072b2")
        label = format(value, style)
        axes.annotate(label, (value, place), (0, 7), textcoords="offset points", ha="center")
    axes.set_yticks(range(len(rows)), rows)
    axes.set_ylim(len(rows) - 0.5, -0.7)
    axes.set_title(title, fontsize=10)
    axes.tick_params(left=False)
    axes.spines[["top", "right", "left"]].set_visible(False)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("workspace", type=Path)
    parser.add_argument("search")
    parser.add_argument("bench")
    parser.add_argument("--plot", type=Path)
    given = parser.parse_args()
    storage = Workspace(given.workspace).storage
    study = load_study(storage, given.search)
    runs = {
        "the search": load_run(storage, given.search, study.winner),
        "features-net": load_run(storage, given.bench, "features-net"),
        "the floor": load_run(storage, given.search, study.floor),
    }
    apart = {name: untuned(run) for name, run in runs.items()}
    scores = {name: score_of(run) for name, run in apart.items()}
    search, *others = apart
    gains = {name: gain_of(apart[search], apart[name]) for name in others}

    subjects = len(apart[search].subjects)
    print_head("", "macro-F1", "kappa", "accuracy", f"macro-F1 of {subjects}", "the search's gain")
    for name, run in runs.items():
        pooled = run.matrices().sum((0, 1))
        of_all = [in_words(score_of(run)), f"{kappa(pooled):.3f}", f"{accuracy(pooled):.3f}"]
        gain = in_words(gains[name], "+.3f") if name in gains else ""
        print_row(name, *of_all, in_words(scores[name]), gain)
    if given.plot:
        figure = Figure(figsize=(8.5, 2.4), layout="constrained")
        left, right = figure.subplots(1, 2)
        draw(left, scores, f"Test macro-F1 of {subjects} people, with 95% intervals", ".3f")
        over = {f"over {name}": gain for name, gain in gains.items()}
        draw(right, over, "The search's gain, paired", "+.3f")
        right.axvline(0, color="grey", linewidth=1)
        figure.savefig(given.plot, dpi=130)


if __name__ == "__main__":
    main()
