"""`leaderboard`: the complete runs that MLflow holds, ranked within each benchmark."""

from collections.abc import Iterator

import pandas as pd

from somnobench.data.dataset import dataset_names
from somnobench.errors import InputError, unknown
from somnobench.evaluation.metrics import OBJECTIVES
from somnobench.results.mlflow_pages import describe
from somnobench.results.ranking import rank_studies, study_scorecards
from somnobench.tracking.mlflow_runs import MlflowStudy
from somnobench.tracking.runs import mlflow_studies_of, unless_asked_for, warn_of_deletions
from somnobench.workspace import Workspace, WorkspaceLike, open_workspace


def _readable(
    home: Workspace, mlflow_studies: list[MlflowStudy], asked: str | None
) -> Iterator[MlflowStudy]:
    for mlflow_study in mlflow_studies:
        with unless_asked_for(mlflow_study.study.name, asked):
            study_scorecards(home.storage, mlflow_study.study.name)
            yield mlflow_study


def leaderboard(
    *,
    data: str | None = None,
    study: str | None = None,
    metric: str | None = None,
    workspace: WorkspaceLike = None,
) -> pd.DataFrame:
    """A row per complete run, best first within each `benchmark`. Only those are comparable.

    A benchmark is ranked by `metric`; by default by its studies' objective, or by macro-F1 where
    those differ.
    """
    home = open_workspace(workspace)
    if metric not in (None, *OBJECTIVES):
        raise unknown("metric", str(metric), OBJECTIVES)
    if data is not None and data not in dataset_names(home.storage):
        raise unknown("dataset", data, dataset_names(home.storage))
    mlflow_studies = mlflow_studies_of(home, data, study)
    warn_of_deletions(mlflow_studies, one_study=study is not None)
    describe(home, mlflow_studies)
    try:
        return rank_studies(home.storage, mlflow_studies, metric)
    except InputError:  # only now is it worth a second pass over all runs
        return rank_studies(home.storage, list(_readable(home, mlflow_studies, study)), metric)
