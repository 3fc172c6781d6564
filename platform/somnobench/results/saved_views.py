"""Saved views of MLflow's table of runs: each benchmark's leaderboard, and each search's settings.

A link can filter and sort, but picks no columns and no charts. A saved view does.
"""

import json
import time
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple
from urllib.parse import quote, urlencode

from somnobench.results.boards import description_of, is_ranked
from somnobench.results.ranking import rank_runs
from somnobench.tracking.client import (
    import_mlflow,
    mlflow_client,
    search_runs,
)
from somnobench.tracking.run_store import Change, Point, RunStore
from somnobench.tracking.runs import ListedRun, list_runs
from somnobench.workspace import Workspace
from somnobench_dashboards.verdicts import standing
from somnobench_dashboards.wording import provenance

STANDING = "standing"  # the tag of a run's verdict against the best of its benchmark
_MOST_AXES = 8
_MOST_SAMPLED = 30  # runs whose parameters are read, to find the settings that vary


class SavedView(NamedTuple):
    title: str
    page: str  # the part of its address from the # on


def _save(
    workspace: Workspace, experiment: str, key: str, title: str, state: dict[str, Any], **query: str
) -> SavedView:
    """The filter in `state` holds ids and fixed words only, never a user's name to quote."""
    state = {**state, "orderByAsc": False}
    view = {"name": title, "createdAt": int(1000 * time.time()), "state": json.dumps(state)}
    tag = f"mlflow.sharedViewState.{key}"
    try:
        mlflow_client(workspace).set_experiment_tag(experiment, tag, json.dumps(view))
        query["viewStateShareKey"] = key
    except import_mlflow().MlflowException:  # a server may let this user read but not write
        query.update({name: state[name] for name in ("searchFilter", "orderByKey")})
        query["orderByAsc"] = "false"
    query["workflowType"] = "machine_learning"
    return SavedView(title, f"#/experiments/{experiment}/runs?{urlencode(query, quote_via=quote)}")


def _mark_standings(workspace: Workspace, runs: Sequence[ListedRun]) -> str:
    """Gives each run its verdict as a tag, and its score under its split's name, which it returns.

    Sorted by that, no run of the other split comes first, whatever filter is typed. The verdict
    names the best run, and so stays true when another overtakes that.
    """
    rows = rank_runs(workspace.storage, runs).to_dict("records")
    best, metric = rows[0], rows[0]["metric"]
    name = f"{best['split']}_{metric}"
    store = RunStore(workspace)
    key = runs[0].run.benchmark.key + runs[0].run.apart
    held = {each.info.run_id: each.data for each in search_runs(store.client, benchmark=key)}
    with suppress(import_mlflow().MlflowException):  # a server may let this user read but not write
        for row in rows:
            said = "-"
            if row is not best:
                verdict = standing(row, ahead=False).label
                said = f"{verdict} (against {best['study']}/{best['entry']})"
            data = held.get(row["run_id"])
            if not data or data.tags.get(STANDING) != said or name not in data.metrics:
                change = Change(tags={STANDING: said}, points=[Point(name, row[metric])])
                store.write(row["run_id"], change)
        return name
    return metric


def _leaderboard(workspace: Workspace, number: int, runs: Sequence[ListedRun]) -> SavedView:
    benchmark = runs[0].run.benchmark
    key = benchmark.key + runs[0].run.apart
    order = _mark_standings(workspace, runs)
    metric = order.removeprefix(f"{benchmark.side}_")
    metrics = [
        order,
        f"{metric}_low",
        f"{metric}_high",
        "accuracy" if metric == "kappa" else "kappa",
    ]
    state = {
        "searchFilter": f"tags.benchmark = '{key}' and tags.complete = 'true'",
        "orderByKey": f"metrics.`{order}`",
        "selectedColumns": [
            *(f"metrics.`{name}`" for name in metrics),
            *(f"tags.`{name}`" for name in ("split", STANDING, "study")),
        ],
    }
    source = provenance(benchmark.side, benchmark.dataset, benchmark.simulated, benchmark.protocol)
    latest = max(runs, key=lambda run: run.study.updated).study.name
    title = f"{number}. {benchmark.side}, {latest}. {source}: {description_of(runs[0].run)}"
    return _save(workspace, runs[0].experiment_id, key, title, state)


def _varied_settings(workspace: Workspace, trials: Sequence[ListedRun]) -> list[str]:
    """Those that all trials have, since the chart leaves out a run that lacks one of its axes."""
    client = mlflow_client(workspace)
    sampled = trials[:: 1 + len(trials) // _MOST_SAMPLED]
    params = [client.get_run(trial.run_id).data.params for trial in sampled]
    shared = set(params[0]).intersection(*params) - {"variant"}
    varied = [name for name in shared if len({each[name] for each in params}) > 1]
    return sorted(varied, key=lambda name: (name != "model", name))[:_MOST_AXES]


def _settings(workspace: Workspace, trials: Sequence[ListedRun]) -> SavedView:
    """A search's complete trials in parallel coordinates."""
    study, run = trials[0].study, trials[0].run
    axes = _varied_settings(workspace, trials) or ["model"]
    chart = {
        "uuid": "settings",
        "type": "PARALLEL",
        "metricSectionId": "settings",
        "selectedParams": axes,
        "selectedMetrics": [run.metric],
        "showAllRuns": True,
    }
    section = {"uuid": "settings", "name": "Settings", "display": True, "isReordered": False}
    tags = {"study_id": study.id, "benchmark": run.benchmark.key, "role": "entry"}
    conditions = [f"tags.{name} = '{value}'" for name, value in tags.items()]
    state = {
        "searchFilter": " and ".join([*conditions, "tags.complete = 'true'"]),
        "orderByKey": f"metrics.`{run.metric}`",
        "selectedColumns": [f"metrics.`{run.metric}`", *(f"params.`{name}`" for name in axes)],
        "runsHiddenMode": "SHOW_ALL",
        "isAccordionReordered": True,
        "compareRunCharts": [chart],
        "compareRunSections": [{**section, "columns": 1, "cardHeight": 500}],
    }
    title = f"{study.name}: its settings against its {run.benchmark.side} scores"
    key = f"settings-{study.id[:12]}"
    return _save(workspace, trials[0].experiment_id, key, title, state, compareRunsMode="CHART")


def _interest(runs: Sequence[ListedRun]) -> tuple[float, bool, int, int]:
    """The board of the latest study comes first; of its boards, that of untuned test scores."""
    latest = max(run.study.updated for run in runs)
    return latest, runs[0].run.benchmark.side == "test", -runs[0].run.tuned, len(runs)


def save_views(workspace: Workspace) -> list[SavedView]:
    """The first is the leaderboard to open on."""
    boards = defaultdict(list)
    searches = defaultdict(list)
    for listed in list_runs(workspace):
        run = listed.run
        if is_ranked(run):
            boards[listed.experiment_id, run.benchmark.key + run.apart].append(listed)
            if run.trial and not run.role:
                searches[listed.study.id].append(listed)
    in_order = sorted(boards.values(), key=_interest, reverse=True)
    views = [_leaderboard(workspace, number, runs) for number, runs in enumerate(in_order, 1)]
    return views + [_settings(workspace, trials) for trials in searches.values() if trials[1:]]
