"""What `search`, `bench` and `ablate` return."""

from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from somnobench.errors import InputError, warn
from somnobench.results.leaderboard import leaderboard
from somnobench.workspace import Workspace


@dataclass(frozen=True)
class StudyResult:
    name: str
    # Empty after a dry run, or if MLflow is away.
    leaderboard: pd.DataFrame = field(default_factory=pd.DataFrame)
    recipe_file: Path | None = None  # a search's best single recipe, in the form that `bench` takes
    preview: str | None = None  # of a dry run; of a detached study, how to follow it
    # Of a search: how it stands to the floor and to the published recipe, in words.
    summary: tuple[str, ...] = ()


def results_of(workspace: Workspace, study: str) -> pd.DataFrame:
    """The study's leaderboard. A finished study does not fail because MLflow is away at its end."""
    try:
        return leaderboard(study=study, workspace=workspace)
    except InputError as error:
        warn(f"The study is finished and stored, but its table cannot be shown yet. {error}")
        return pd.DataFrame()
