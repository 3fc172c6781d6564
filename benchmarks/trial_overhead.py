"""The cost of a trial that does nothing, against Tune with Optuna and the stock MLflow callback.

Ours is a whole `search` with real, stored fits of five biases. The stock trial only reports a
number for each fold. Ray's start is timed in neither.
"""

import os
import shutil
import time
from argparse import Namespace
from collections.abc import Callable
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path
from tempfile import mkdtemp

import yaml
from cohort import DATA, simulated_workspace
from timing import Seconds, interleave, print_head, print_row, ratio, spread

import somnobench
from somnobench.execution.cluster import connect

FOLDS = 2  # the fewest that a search can have
RATES = {"low": 1e-4, "high": 1e-1}
MODEL = f"{Path(__file__).with_name('cheap_networks.py')}:Idle"


def ours(workspace: somnobench.Workspace, trials: int) -> None:
    space = workspace.root / "space.yaml"
    space.write_text(yaml.safe_dump({"model": MODEL, "search": {"lr": {**RATES, "log": True}}}))
    study = somnobench.search(
        space,
        data=DATA,
        trials=trials,
        protocol="kfold",
        folds=FOLDS,
        sampler="tpe",  # as the stock search has
        pruner="none",
        ensemble=1,
        progress=False,
        workspace=workspace,
    )
    assert len(study.leaderboard.query("role != 'floor'")) == trials


def stock(workspace: somnobench.Workspace, trials: int, reuse_actors: bool) -> None:
    import ray
    from ray import tune
    from ray.air.integrations.mlflow import MLflowLoggerCallback
    from ray.tune.search.optuna import OptunaSearch

    def report_folds(config: dict[str, float]) -> None:
        for _ in range(FOLDS):
            tune.report({"score": config["lr"]})

    search = tune.TuneConfig(
        metric="score",
        mode="max",
        search_alg=OptunaSearch(),
        num_samples=trials,
        max_concurrent_trials=int(ray.cluster_resources()["CPU"]),
        reuse_actors=reuse_actors,
    )
    callback = MLflowLoggerCallback(workspace.tracking_uri, experiment_name="stock")
    record = tune.RunConfig(
        storage_path=str(workspace.root / "tune"), callbacks=[callback], verbose=0
    )
    tuner = tune.Tuner(
        report_folds,
        param_space={"lr": tune.loguniform(RATES["low"], RATES["high"])},
        tune_config=search,
        run_config=record,
    )
    with (workspace.root / "tune.log").open("w") as log, redirect_stdout(log):
        results = tuner.fit()
    assert results.num_terminated == trials
    os.environ.pop("MLFLOW_TRACKING_URI", None)  # the callback sets it


def run(options: Namespace) -> None:
    template = simulated_workspace(options.scratch, subjects=6, epochs=20)

    def per_trial(search: Callable[[somnobench.Workspace, int], None]) -> Seconds:
        root = shutil.copytree(template.root, mkdtemp(dir=options.scratch), dirs_exist_ok=True)
        with connect(None):
            wall, cpu = time.perf_counter(), time.process_time()
            search(somnobench.Workspace(root), options.trials)
            wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        return Seconds(wall=wall / options.trials, cpu=cpu / options.trials)

    searches = {
        "Somnobench": ours,
        "stock": partial(stock, reuse_actors=False),
        "stock with `reuse_actors`": partial(stock, reuse_actors=True),
    }
    if options.reuse_only:
        del searches["stock"]
    ways = {name: partial(per_trial, search) for name, search in searches.items()}
    found = interleave(ways, options.repeats)
    our_wall = [seconds.wall for seconds in found["Somnobench"]]
    print_head(
        f"{options.trials} trials",
        "wall s per trial",
        "ours as a share",
        "driver's CPU s per trial",
    )
    for name, rounds in found.items():
        wall = [seconds.wall for seconds in rounds]
        cpu = [seconds.cpu for seconds in rounds]
        print_row(name, spread(wall, 3), f"{ratio(our_wall, wall):.2f}", spread(cpu, 3))
