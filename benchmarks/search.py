"""Search strategies, replayed over a grid of candidates that were trained once on real nights.

    python benchmarks/grid.py FOLDER tune.npz
    python benchmarks/grid.py FOLDER report.npz --first 26
    python benchmarks/search.py tune.npz report.npz --plot docs/search.png

The portfolio is chosen on the first grid, and all figures come from the second. Regret is the
macro-F1 of the grid's best candidate less that of the best one which a search has completed.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from replay import STOCK_TPE, Grid, Strategy, Trace, replay
from timing import print_head, print_row

from somnobench.evaluation.metrics import confusion, macro_f1
from somnobench.records.study import Snapshot
from somnobench.search.ensemble import choose_mix
from somnobench_models.ensemble import combine

BUDGETS = (20, 50, 100)
PORTFOLIO = 4
RACE_TRIALS = 30
TOLERANCE = 0.003
RANDOM = "random search"
DEFAULT = "`guided` and `racing`, the default"
Traces = dict[str, dict[int, list[Trace]]]  # by strategy, and then by budget


def replay_all(grid: Grid, strategies: dict[str, Strategy], orders: int) -> Traces:
    """A short search is the start of a long one, but for the random start of our TPE."""
    traces: Traces = {}
    for name, strategy in strategies.items():
        longest = [replay(grid, strategy, max(BUDGETS), seed) for seed in range(orders)]
        traces[name] = dict.fromkeys(BUDGETS, longest)
        if strategy.sampler == "tpe":
            shortest = min(BUDGETS)
            traces[name][shortest] = [replay(grid, strategy, shortest, s) for s in range(orders)]
    return traces


def regrets(grid: Grid, traces: list[Trace], trials: int) -> np.ndarray:
    return grid.scores.max() - np.array([trace.best[trials - 1] for trace in traces])


def mean_fits(traces: list[Trace], trials: int) -> float:
    return float(np.mean([trace.fits[trials - 1] for trace in traces]))


def curve(grid: Grid, traces: list[Trace]) -> tuple[np.ndarray, np.ndarray]:
    """The mean regret after each number of fits, up to the mean of the whole searches."""
    fits = np.arange(traces[0].fits[0], round(mean_fits(traces, max(BUDGETS))) + 1)
    best = [np.take(trace.best, np.searchsorted(trace.fits, fits, "right") - 1) for trace in traces]
    return fits, grid.scores.max() - np.mean(best, 0)


def print_regrets(grid: Grid, traces: Traces) -> None:
    print("\nMean regret in thousandths, its standard error, and (fits):")
    print_head("strategy", *(f"{trials} trials" for trials in BUDGETS))
    for name, by_budget in traces.items():
        cells = []
        for trials in BUDGETS:
            found = 1000 * regrets(grid, by_budget[trials], trials)
            error = found.std(ddof=1) / np.sqrt(len(found))
            fits = mean_fits(by_budget[trials], trials)
            cells.append(f"{found.mean():.1f} ± {error:.1f} ({fits:.0f})")
        print_row(name, *cells)


def print_savings(grid: Grid, traces: Traces) -> None:
    print("\nFits until the mean regret is that of random search, and their share of its fits:")
    print_head("strategy", *(f"{trials} trials" for trials in BUDGETS))
    for name in list(traces)[1:]:
        fits, regret = curve(grid, traces[name][max(BUDGETS)])
        cells = []
        for trials in BUDGETS:
            random = traces[RANDOM][trials]
            enough = fits[regret <= regrets(grid, random, trials).mean()]
            if len(enough):
                cells.append(f"{enough[0]} ({enough[0] / mean_fits(random, trials):.2f})")
            else:
                cells.append("never")
        print_row(name, *cells)


def print_races(grid: Grid, orders: int, portfolio: tuple) -> None:
    print(f"\nSearches of {RACE_TRIALS} trials that keep one within {TOLERANCE} of the best drawn:")
    print_head("pruner", "sampler", "five folds", "share of fits", "one subject a fit", "share")
    for strategy in (
        Strategy("random", "halving"),
        Strategy("random", "racing"),
        Strategy("guided", "racing", portfolio),
    ):
        cells = []
        for loso in (False, True):
            traces = [replay(grid, strategy, RACE_TRIALS, seed, loso) for seed in range(orders)]
            losses = [grid.scores[trace.drawn].max() - trace.best[-1] for trace in traces]
            unpruned = np.mean([len(set(trace.drawn)) for trace in traces]) * len(
                grid.walk(0, loso)
            )
            cells.append(f"{np.mean(np.array(losses) <= TOLERANCE):.0%}")
            cells.append(f"{mean_fits(traces, RACE_TRIALS) / unpruned:.2f}")
        print_row(f"`{strategy.pruner}`", f"`{strategy.sampler}`", *cells)


def print_ensembles(grid: Grid, traces: list[Trace], trials: int) -> None:
    """Each fold is scored with what the other folds chose, the single winner too."""
    probabilities = grid.arrays["probabilities"]
    floor = grid.arrays["floor_probabilities"]
    labels = grid.arrays["labels"].astype(np.int64)
    folds = grid.fold[grid.arrays["subject"]]
    scores = []
    for trace in traces:
        complete = sorted(set(trace.complete) & set(trace.drawn[:trials]))
        pool = np.array([*probabilities[complete], floor], np.float32)
        single = np.zeros_like(labels)
        blended = np.zeros_like(labels)
        for fold in np.unique(folds):
            held = folds == fold
            on_others = macro_f1(grid.confusion[complete][:, grid.fold != fold].sum(1))
            single[held] = pool[on_others.argmax(), held].argmax(1)
            mix = choose_mix(pool[:, ~held], labels[~held], macro_f1, Snapshot().ensemble)
            members = pool[list(mix.weights)][:, held]
            blended[held] = combine(members, list(mix.weights.values()), mix.shifts).argmax(1)
        scores.append([macro_f1(confusion(labels, stages)) for stages in (single, blended)])
    single_score, ensemble_score = np.mean(scores, 0)
    floor_score = macro_f1(grid.arrays["floor_confusion"].sum(0))
    print(
        f"\nAfter {trials} trials, in {len(traces)} orders: the best single candidate "
        f"{single_score:.3f}, the ensemble {ensemble_score:.3f}, the floor {floor_score:.3f}."
    )


def plot(grid: Grid, traces: Traces, path: Path) -> None:
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    for name, by_budget in traces.items():
        width = 2.5 if name == DEFAULT else 1.3
        axes.plot(*curve(grid, by_budget[max(BUDGETS)]), label=name.replace("`", ""), lw=width)
    axes.set(xscale="log", xlabel="fits", ylabel="mean regret in macro-F1", ylim=(0, 0.03))
    axes.set_xticks([5, 10, 20, 50, 100, 200, 400], ["5", "10", "20", "50", "100", "200", "400"])
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 0.08), fontsize=9)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("tune", type=Path)
    parser.add_argument("report", type=Path)
    parser.add_argument("--orders", type=int, default=50)
    parser.add_argument("--plot", type=Path)
    options = parser.parse_args()
    portfolio = tuple(Grid(options.tune).portfolio(PORTFOLIO))
    grid = Grid(options.report)
    low, middle, high = np.quantile(grid.scores, [0, 0.5, 1])
    near = (grid.scores >= high - 0.01).sum()
    print(
        f"{len(grid.scores)} candidates score {low:.3f} to {high:.3f}, with a median of "
        f"{middle:.3f}. {near} are within 0.01 of the best."
    )
    strategies = {
        RANDOM: Strategy("random", "none"),
        "Optuna's default TPE": Strategy(STOCK_TPE, "none"),
        "`tpe` and `halving`": Strategy("tpe", "halving"),
        "`guided` and `racing`, without a portfolio": Strategy("guided", "racing"),
        DEFAULT: Strategy("guided", "racing", portfolio),
    }
    traces = replay_all(grid, strategies, options.orders)
    print_regrets(grid, traces)
    print_savings(grid, traces)
    print_races(grid, options.orders, portfolio)
    print_ensembles(grid, traces[DEFAULT][min(BUDGETS)][:10], min(BUDGETS))
    if options.plot:
        plot(grid, traces, options.plot)


if __name__ == "__main__":
    main()
