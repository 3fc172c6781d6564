"""A live search by Ray Tune as it comes, with ASHA and Optuna's TPE, in one of our spaces.

    python benchmarks/stock_tune.py WORKSPACE DATASET [--space nas] [--minutes 15] [--folds 3]

It trains with our training function, on the validation folds of `somnobench search`. A trial
reports each pass of each fold in turn. It prints each new best score with its time.
"""

import argparse
import tempfile
import time
from functools import partial
from pathlib import Path
from unittest.mock import patch

import optuna
import torch
from ray import tune
from ray.tune.schedulers import ASHAScheduler
from ray.tune.search.optuna import OptunaSearch

from somnobench import Workspace
from somnobench.data.dataset import load_dataset
from somnobench.evaluation.metrics import macro_f1
from somnobench.execution.cluster import connect
from somnobench.options import SearchOptions
from somnobench.search.candidates import Candidates
from somnobench.search.space import Space, read_space
from somnobench.search.trials import suggest
from somnobench.studies.protocols import search_folds
from somnobench.studies.runs import source_of
from somnobench.training import phases
from somnobench.training.device import best_precision, tune_process
from somnobench.training.fit import run_fit
from somnobench.training.spec import FitSpec


def define(trial: optuna.Trial, space: Space) -> None:
    suggest(trial, space)


def train(params: dict, candidates: Candidates, splits: tuple) -> None:
    tune_process(1)
    cpu = torch.device("cpu")
    run_pass = phases._PhaseState._run_pass

    def reporting(state: phases._PhaseState, *arguments: object) -> None:
        run_pass(state, *arguments)
        tune.report({"score": max(point["macro_f1"] for point in state.result.curve)})

    recipe = candidates.recipe(params)
    given = {"source": source_of(candidates.dataset, None), "precision": best_precision(cpu)}
    specs = [FitSpec(recipe=recipe, split=each, fold=n, **given) for n, each in enumerate(splits)]
    with patch.object(phases._PhaseState, "_run_pass", reporting):
        score = float(macro_f1(sum(run_fit(s, candidates.storage, cpu).pooled() for s in specs)))
    tune.report({"score": score, "whole": score})


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("workspace", type=Path)
    parser.add_argument("dataset")
    parser.add_argument("--space", default="nas")
    parser.add_argument("--minutes", type=float, default=15)
    parser.add_argument("--folds", type=int, default=3)
    given = parser.parse_args()

    storage = Workspace(given.workspace).storage
    dataset = load_dataset(storage, given.dataset)
    options = SearchOptions(folds=given.folds)
    (folds,) = search_folds(dataset, options)[0].values()
    candidates = Candidates(read_space(given.space), dataset, storage, options)

    space = partial(define, space=candidates.space)
    config = tune.TuneConfig(
        metric="score",
        mode="max",
        search_alg=OptunaSearch(space, metric="score", mode="max", seed=0),
        scheduler=ASHAScheduler(max_t=10_000),  # its default would end a trial at 100 passes
        num_samples=-1,
        time_budget_s=60 * given.minutes,
        reuse_actors=True,
    )
    with connect(None), tempfile.TemporaryDirectory() as scratch:
        began = time.time()
        trainable = tune.with_parameters(train, candidates=candidates, splits=folds.splits)
        run = tune.RunConfig(storage_path=scratch, verbose=0)
        results = [
            each.metrics for each in tune.Tuner(trainable, tune_config=config, run_config=run).fit()
        ]
    whole = sorted((m["timestamp"] - began, m["whole"]) for m in results if m and "whole" in m)
    print(f"{len(results)} trials, of which {len(whole)} finished.")
    print("Their passes:", *(each.get("training_iteration", 0) for each in results if each))
    best = 0.0
    for seconds, score in whole:
        if score > best:
            best = score
            print(f"{seconds:.0f} s: {score:.3f}")


if __name__ == "__main__":
    main()
