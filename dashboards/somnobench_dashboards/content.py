"""The result tables that a report is made from."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from somnobench_dashboards.reproduction import Reproduction


class Night(NamedTuple):
    title: str  # "best", "median" or "worst"
    recording: str
    score: float
    labels: np.ndarray  # -1 where unscored
    stages: np.ndarray


@dataclass(frozen=True)
class RunTables:
    confusion: np.ndarray  # rows scored, columns predicted; the mean of the seeds
    subjects: pd.DataFrame  # subject, epochs, and each metric
    calibration: pd.DataFrame  # a row per bin: confidence, accuracy, epochs
    nights: Sequence[Night]


@dataclass(frozen=True)
class AgreementTables:
    """The tables are those of `somnobench.agreement`."""

    measures: pd.DataFrame
    nights: pd.DataFrame
    notes: Sequence[str]
    # The others are empty for stages that were made elsewhere, which have no confidence.
    reliability: dict[str, pd.DataFrame] = field(default_factory=dict)  # by the name of the curve
    calibration: str = ""  # what it rests on, and its error
    review: pd.DataFrame = field(default_factory=pd.DataFrame)


@dataclass(frozen=True)
class StudyTables:
    """Each table is empty where it does not apply."""

    name: str
    kind: str  # the command that began it
    state: str
    dataset: str
    simulated: bool
    metric: str
    methods: str
    command: str
    chosen: str | None = None  # of a search: the entry that won on validation scores
    tested: str | None = None  # and the entry that holds the winner's test score
    why: str = ""  # the winner was chosen
    protocol: str = ""
    outdated: str | None = None  # what to say, if a model was corrected since
    # The columns of `trials` that the Pareto front trades the score for.
    costs: Sequence[str] = ("parameters",)
    verdicts: Sequence[str] = ()  # of a search's winner against the floor and the published recipe
    differences: pd.DataFrame = field(default_factory=pd.DataFrame)
    trials: pd.DataFrame = field(default_factory=pd.DataFrame)
    importance: pd.DataFrame = field(default_factory=pd.DataFrame)
    importance_withheld: str = ""  # why
    effects: pd.DataFrame = field(default_factory=pd.DataFrame)
    pareto: pd.DataFrame = field(default_factory=pd.DataFrame)
    learning_curve: pd.DataFrame = field(default_factory=pd.DataFrame)
    audit: pd.DataFrame = field(default_factory=pd.DataFrame)
    curves: pd.DataFrame = field(default_factory=pd.DataFrame)  # entry, phase, loss, score; by pass
    failures: pd.DataFrame = field(default_factory=pd.DataFrame)  # entry, model, error
    reproduction: Reproduction | None = None


@dataclass(frozen=True)
class Results:
    title: str
    board: pd.DataFrame  # the leaderboard
    studies: Sequence[StudyTables]
    runs: dict[str, RunTables]  # by run id, for the runs that `answers.featured` names
    published: Sequence[pd.DataFrame]  # a table for each public dataset
    mlflow: str  # the address of its pages
    agreements: dict[str, AgreementTables] = field(default_factory=dict)  # by run id
    references: str = ""  # BibTeX
