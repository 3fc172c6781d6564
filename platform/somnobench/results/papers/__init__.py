"""What papers did and reported. Each of the five is a YAML file in this folder.

Their scores are of other splits, and never ranked with ours.
"""

import json
from collections.abc import Iterable, Iterator
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np
import pandas as pd
import yaml
from pydantic import BaseModel, ConfigDict

from somnobench.data.dataset import Dataset, load_dataset
from somnobench.errors import unknown
from somnobench.storage import Storage
from somnobench_models.stages import STAGES


class _Stated(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")


def cell_name(scored: int, predicted: int) -> str:
    """The measure that is the share of one stage's epochs predicted as another."""
    return f"{STAGES[scored]} as {STAGES[predicted]}"


class Figures(_Stated):
    """Published scores, as fractions."""

    accuracy: float | None = None
    macro_f1: float | None = None
    kappa: float | None = None
    macro_gmean: float | None = None
    f1: list[float] | None = None  # of each stage
    confusion: list[list[int]] | None = None

    def by_measure(self) -> dict[str, float]:
        overall = {"accuracy", "macro_f1", "kappa", "macro_gmean"}
        found = self.model_dump(include=overall, exclude_none=True)
        if self.f1:
            found |= {f"f1_{stage}": f1 for stage, f1 in zip(STAGES, self.f1, strict=True)}
        if self.confusion:
            shares = self.confusion / np.sum(self.confusion, 1, keepdims=True)
            found |= {cell_name(*cell): float(share) for cell, share in np.ndenumerate(shares)}
        return found


class MainFigures(Figures):
    tables: str  # where the paper prints them
    consistent: bool | None = None  # whether the confusion matrix gives the scores
    caveats: list[str] = []


class Ablation(_Stated):
    title: str
    note: str = ""
    variants: dict[str, Figures | None]  # besides the full model


class PatientShares(_Stated):
    """Tests on as many patients as there are training subjects, of whom more and more are ill."""

    healthy: str  # the dataset of the other training subjects
    subjects: int
    patients: dict[int, Figures | None]  # by their number among the training subjects


class Experiment(_Stated):
    """The paper's model on one dataset and one set of channels, and what it was compared with."""

    name: str
    dataset: str
    sfreq: float
    subjects: int
    drawn: int | None = None  # of the subjects, where the paper took only some
    epochs: int | None = None  # that the paper scored
    channels: tuple[str, ...]
    folds: int
    validation_subjects: int | None = None  # None: we take our usual share
    departures: list[str] = []
    published: MainFigures
    ablations: list[Ablation] = []
    baselines: dict[str, Figures] = {}  # as this paper quotes them
    one_channel: dict[str, str] = {}  # our choice, for the baselines that take a single one
    cohort_sizes: dict[int, Figures | None] = {}  # disjoint groups; each leaves one subject out
    patient_shares: PatientShares | None = None


class Paper(_Stated):
    model: str
    title: str
    doi: str
    drop_last: int = 0  # epochs of each night
    picked_on_test: bool = False  # whether test subjects chose its checkpoints, or may have
    departures: list[str] = []  # those of every run of ours
    experiments: list[Experiment]

    @property
    def datasets(self) -> list[str]:
        return list(dict.fromkeys(experiment.dataset for experiment in self.experiments))

    def on(self, dataset: str) -> list[Experiment]:
        return [experiment for experiment in self.experiments if experiment.dataset == dataset]

    def channels_on(self, datasets: Iterable[str]) -> list[str]:
        experiments = (experiment for name in datasets for experiment in self.on(name))
        return list(dict.fromkeys(name for each in experiments for name in each.channels))


def paper_names() -> list[str]:
    names = (file.name for file in files(__package__).iterdir())
    return sorted(name.removesuffix(".yaml") for name in names if name.endswith(".yaml"))


@cache
def load_paper(model: str) -> Paper:
    if model not in paper_names():
        raise unknown("paper", model, paper_names())
    text = files(__package__).joinpath(f"{model}.yaml").read_text("utf-8")
    return Paper(model=model, **yaml.safe_load(text))


def _of_the_five_papers() -> Iterator[dict[str, Any]]:
    for paper in map(load_paper, paper_names()):
        for experiment in paper.experiments:
            figures = experiment.published
            yield {
                "model": paper.model,
                "dataset": experiment.dataset,
                "channels": ", ".join(experiment.channels),
                **figures.model_dump(exclude={"tables"}),
                "source": f"doi:{paper.doi}, {figures.tables}",
                "epochs": experiment.epochs,
            }


def published_scores(dataset: str | None = None) -> pd.DataFrame:
    """All of them, or those for a public dataset such as "Sleep-EDF-20".

    `consistent` says whether the paper's confusion matrix gives its scores, and `epochs` how many
    it scored, where that is known.
    """
    others = json.loads(files(__package__).joinpath("published.json").read_text("utf-8"))
    table = pd.DataFrame([*_of_the_five_papers(), *others])
    if dataset is not None:
        table = table[table["dataset"] == dataset]
    return table.sort_values(["dataset", "macro_f1"], ascending=[True, False], ignore_index=True)


def published_beside(dataset: Dataset) -> pd.DataFrame:
    """The scores for the public dataset that this one is, with a caveat where the epochs differ."""
    table = published_scores(dataset.public or "")
    ours = sum(recording.scored for recording in dataset.recordings)
    caveats = []
    for row in table.itertuples():
        differs = pd.notna(row.epochs) and row.epochs != ours
        added = [f"on {row.epochs:,.0f} epochs, where this dataset has {ours:,}"] if differs else []
        caveats.append([*row.caveats, *added])
    return table.assign(caveats=pd.Series(caveats, dtype=object))


def published_for(storage: Storage, board: pd.DataFrame) -> list[pd.DataFrame]:
    """A table for each dataset of a leaderboard that papers have scores for."""
    names = board.loc[board["public"].notna(), "dataset"].unique() if len(board) else []
    tables = [published_beside(load_dataset(storage, name)) for name in names]
    return [table for table in tables if len(table)]
