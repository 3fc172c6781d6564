"""Search strategies at equal CPU seconds, replayed over the curves that grid.py has stored.

    python benchmarks/search.py grid.npz --plot docs/search.png

Regret is the macro-F1 of the grid's best candidate less that of the best one which a search has
finished. The time that samplers take is not counted.
"""

import argparse
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from replay import Grid, Replay, one_pass_each, ours, stock_tune
from timing import print_head, print_row

BUDGETS = (30, 60, 120, 240)
STOCK = "Tune's ASHA with Optuna's TPE"
DEFAULT = "the default"
STRATEGIES: dict[str, Callable[[Replay], None]] = {
    STOCK: stock_tune,
    "one pass for each, and then the best three": one_pass_each,
    "racing alone, without a portfolio": partial(ours, portfolio=False, rungs=False),
    "the default, without a portfolio": partial(ours, portfolio=False),
    "racing alone": partial(ours, rungs=False),
    DEFAULT: ours,
}
Replays = dict[tuple[str, int], list[Replay]]  # by strategy and budget


def run(grid: Grid, name: str, budget: int, seed: int) -> Replay:
    replay = Replay(grid, seed, budget)
    STRATEGIES[name](replay)
    return replay


def regrets(replays: list[Replay], seconds: float) -> np.ndarray:
    return np.array([each.grid.scores.max() - each.best_by(seconds) for each in replays])


def print_regrets(replays: Replays) -> None:
    print("\nMean regret in thousandths, and its standard error:")
    print_head("strategy", *(f"{budget} s" for budget in BUDGETS))
    for name in STRATEGIES:
        found = [1000 * regrets(replays[name, budget], budget) for budget in BUDGETS]
        errors = [each.std(ddof=1) / np.sqrt(len(each)) for each in found]
        print_row(name, *(f"{a.mean():.1f} ± {b:.1f}" for a, b in zip(found, errors, strict=True)))


def print_savings(replays: Replays) -> None:
    print(f"\nThe share of the budget after which the mean regret is the final one of {STOCK}:")
    print_head("strategy", *(f"{budget} s" for budget in BUDGETS))
    shares = np.linspace(0.01, 1, 100)
    for name in list(STRATEGIES)[1:]:
        cells = []
        for budget in BUDGETS:
            goal = regrets(replays[STOCK, budget], budget).mean()
            own = np.array([regrets(replays[name, budget], s * budget).mean() for s in shares])
            cells.append(f"{shares[own <= goal][0]:.2f}" if own[-1] <= goal else "never")
        print_row(name, *cells)


def plot(replays: Replays, path: Path) -> None:
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    for name in STRATEGIES:
        means = [regrets(replays[name, budget], budget).mean() for budget in BUDGETS]
        axes.plot(BUDGETS, means, "o-", label=name, lw=2.5 if name == DEFAULT else 1.3)
    axes.set(xscale="log", xlabel="budget in CPU seconds", ylabel="mean regret in macro-F1")
    axes.set_xticks(BUDGETS, map(str, BUDGETS))
    axes.minorticks_off()
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, fontsize=9)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("grid", type=Path)
    parser.add_argument("--orders", type=int, default=30)
    parser.add_argument("--plot", type=Path)
    options = parser.parse_args()
    grid = Grid(options.grid)
    low, middle, high = np.quantile(grid.scores, [0, 0.5, 1])
    print(
        f"{len(grid.scores)} candidates score {low:.3f} to {high:.3f}, with a median of "
        f"{middle:.3f}. {(grid.scores >= high - 0.01).sum()} are within 0.01 of the best. "
        f"A fit takes {grid.seconds.min():.1f} to {grid.seconds.max():.1f} s, "
        f"and all take {grid.seconds.sum():.0f} s."
    )
    with ProcessPoolExecutor() as pool:
        replays = {
            (name, budget): list(pool.map(partial(run, grid, name, budget), range(options.orders)))
            for name in STRATEGIES
            for budget in BUDGETS
        }
    print_regrets(replays)
    print_savings(replays)
    if options.plot:
        plot(replays, options.plot)


if __name__ == "__main__":
    main()
