"""`reproduce`: a paper's experiments as one study."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from somnobench.bench.paper_data import find_cohorts
from somnobench.bench.paper_runs import PARTS, Design, PaperRun
from somnobench.data.dataset import Dataset, load_dataset, save_dataset, without_last
from somnobench.errors import unknown
from somnobench.execution.detach import detach
from somnobench.execution.driver import run_study
from somnobench.options import ReproduceOptions, with_keywords
from somnobench.records.outline import Outline, save_outline
from somnobench.records.study import Snapshot, Study
from somnobench.results.papers import Paper, load_paper
from somnobench.results.report import check_report_path, report
from somnobench.results.reproduction import reproduction_of
from somnobench.storage import Storage, digest
from somnobench.studies.dry_run import preview_runs
from somnobench.studies.plan import Plan
from somnobench.studies.request import Request, find_request
from somnobench.studies.result import StudyResult, results_of
from somnobench.studies.runs import make_run, make_specs
from somnobench.workspace import WorkspaceLike, open_workspace
from somnobench_dashboards.reproduction import as_lines, departure_lists
from somnobench_models.recipe import canonical


@dataclass(kw_only=True)
class ReproduceRequest(Request):
    runs: list[PaperRun]  # the paper's own model comes first
    outline: Outline


class ReproducePlan(Plan):
    def __init__(self, storage: Storage, study: Study, request: ReproduceRequest) -> None:
        super().__init__(storage, study)
        self.main = request.runs[0].name
        save_outline(storage, study.name, request.outline)
        for planned in request.runs:
            specs = make_specs(
                study,
                request.dataset,
                planned.recipe,
                planned.folds,
                audit=planned.audit or study.definition.audit_selection,
                final=len(planned.folds.splits) == 1,
            )
            run = make_run(
                storage, study, planned.name, planned.variant, planned.recipe, planned.folds
            )
            self.schedule(run, specs)

    def conclude(self) -> None:
        """Nothing is chosen: the study stands for the paper's model, whatever beats it."""
        self.study.winner = self.main if self.runs[self.main].complete else None


@dataclass(frozen=True)
class ReproductionResult(StudyResult):
    faithful: bool = False  # whether data, recipe and folds are the paper's
    departures: tuple[str, ...] = ()
    left_out: tuple[str, ...] = ()
    # A row for each figure: table, row, run, measure, ours, ci, published, inside and audit.
    figures: pd.DataFrame = field(default_factory=pd.DataFrame)


def _as_cut(storage: Storage, dataset: Dataset, paper: Paper, like: Sequence[str]) -> Dataset:
    """The paper's cut is for its own nights, and for those that are said to be like them."""
    cohorts = find_cohorts(storage, dataset, paper, like)
    if not like and not any(cohort.genuine for cohort in cohorts.values()):
        return dataset
    cut = without_last(dataset, paper.drop_last)
    if cut.fingerprint == dataset.fingerprint:
        return dataset
    return cut.model_copy(update={"name": f"{dataset.name}-cut"})


@with_keywords(ReproduceOptions)
def reproduce(
    paper: str,
    *,
    data: str,
    output: str | Path | None = None,
    workspace: WorkspaceLike = None,
    **given: Any,
) -> ReproductionResult:
    """Runs the experiments of the paper of a model, and sets our figures beside its own.

    `only` names the parts to run besides the main table. Each item of `like` is "DATASET" or
    "DATASET:COLUMN=VALUE", and says which of the paper's datasets these subjects stand for.
    """
    stated = load_paper(canonical(paper))
    options = ReproduceOptions.of(given)
    if strangers := set(options.only).difference(PARTS):
        raise unknown("part of a paper", min(strangers), PARTS)
    if output is not None:
        check_report_path(output)
    home = open_workspace(workspace)
    added = load_dataset(home.storage, data)
    dataset = _as_cut(home.storage, added, stated, options.like)
    cohorts = find_cohorts(home.storage, dataset, stated, options.like)

    def build(stored: Study | None) -> ReproduceRequest:
        snapshot = stored.snapshot if stored else Snapshot()
        design = Design(stated, dataset, cohorts, options.only or PARTS, options, snapshot)
        models = {run.name: digest(run.recipe.content())[:8] for run in design.runs}
        outline = design.outline
        notes = as_lines(departure_lists(outline.changes, outline.departures, outline.left_out))
        if dataset is not added:
            notes.append(
                f"As in the paper, the last {stated.drop_last} epochs of each night are not "
                f"scored. That makes the dataset {dataset.name}, which shares the signals."
            )
        return ReproduceRequest(
            kind="reproduce",
            arguments=[stated.model],
            stem=f"reproduce-{stated.model}",
            dataset=dataset,
            options=options,
            snapshot=snapshot,
            found={"models": models},
            notes=notes,
            runs=design.runs,
            outline=outline,
        )

    request = find_request(home.storage, "reproduce", dataset, options, build)
    outline = request.outline
    said: dict[str, Any] = {
        "name": request.name,
        "faithful": not outline.changes,
        "departures": (*outline.changes, *outline.departures),
        "left_out": tuple(outline.left_out),
    }
    if options.dry_run:
        runs = [(run.recipe, run.folds) for run in request.runs]
        return ReproductionResult(**said, preview=preview_runs(request, runs))
    if dataset is not added:
        save_dataset(home.storage, dataset)
    if options.detach:
        words = [] if output is None else ["--output", str(output)]
        return ReproductionResult(**said, preview=detach(home, request, *words))
    study = run_study(home, request, lambda study: ReproducePlan(home.storage, study, request))
    found = reproduction_of(home.storage, study.name)
    assert found
    if output is not None:
        report(output, study=study.name, workspace=home)
    return ReproductionResult(
        **said,
        leaderboard=results_of(home, study.name),
        summary=(found.answer,),
        figures=found.figures,
    )
