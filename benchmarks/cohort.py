"""A fresh workspace that holds a simulated cohort."""

from pathlib import Path

from somnobench import Workspace, add_dataset
from somnobench.data.simulate import write_cohort
from somnobench.tracking.client import mlflow_client
from somnobench.tracking.optuna_copy import optuna_database

DATA = "simulated"


def simulated_workspace(root: Path, subjects: int, epochs: int) -> Workspace:
    """Its databases exist already, so that no measurement includes their creation."""
    workspace = Workspace(root / "workspace")
    write_cohort(root / "cohort", subjects, epochs)
    add_dataset(DATA, root / "cohort", simulated=True, jobs=1, workspace=workspace)
    mlflow_client(workspace)
    optuna_database(workspace)
    return workspace
