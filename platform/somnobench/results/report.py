"""`report`: gathers the result tables of some studies, and writes them as a page."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from somnobench.data.dataset import load_dataset
from somnobench.errors import InputError
from somnobench.evaluation.calibration import reliability
from somnobench.evaluation.metrics import METRICS
from somnobench.records.run import Run, load_run, load_runs
from somnobench.records.study import Study, load_studies, load_study
from somnobench.results.agreement import agreement_of
from somnobench.results.answer import why_winner
from somnobench.results.compare import differences, winner_verdicts
from somnobench.results.insights import cost_columns, insights
from somnobench.results.leaderboard import leaderboard
from somnobench.results.methods import methods, references
from somnobench.results.papers import published_for
from somnobench.results.ranking import rank_studies
from somnobench.results.reproduction import reproduction_of
from somnobench.results.status import status
from somnobench.results.ui import mlflow_address
from somnobench.storage import Storage, replacing
from somnobench.tracking.run_content import subject_scores
from somnobench.tracking.runs import (
    deleted_runs,
    deleted_studies,
    mlflow_studies_of,
    unless_asked_for,
)
from somnobench.training.predictions import Tally, prediction_parts
from somnobench.training.stored import PROBABILITIES, Fit, load_fit
from somnobench.workspace import Workspace, WorkspaceLike, open_workspace
from somnobench_dashboards.answers import featured
from somnobench_dashboards.content import AgreementTables, Night, Results, RunTables, StudyTables
from somnobench_dashboards.page import render
from somnobench_dashboards.wording import listing
from somnobench_models.confidence import confidence

CURVES = 5


def calibration(parts: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """By the probability of the predicted stage, which need not be the likeliest one."""
    sure, right = [], []
    for part in parts:
        scored = part[part["label"] >= 0]
        sure.append(confidence(scored[PROBABILITIES].to_numpy(), scored["stage"].to_numpy()))
        right.append((scored["stage"] == scored["label"]).to_numpy())
    return reliability(np.concatenate(sure), np.concatenate(right))


def nights(read: Callable[[], Iterable[pd.DataFrame]], metric: str) -> list[Night]:
    """The best, the median and the worst recording, as far as there are three.

    `read` gives one seed's predictions in parts: once to score all nights, and once to fetch these.
    """
    tally = Tally("subject", "recording")
    for part in read():
        tally.add(part)
    names = sorted(name for name, matrix in tally.matrices.items() if matrix.any())
    scores = METRICS[metric](np.array([tally.matrices[name] for name in names]))
    best_first = np.argsort(-scores, kind="stable")
    # Of two nights, the later title wins the place that they share.
    titles = {0: "best", len(names) // 2: "median", len(names) - 1: "worst"}
    if len(names) == 1:
        titles = {0: "only"}

    subjects = [names[best_first[place]][0] for place in titles]
    epochs = pd.concat(part[part["subject"].isin(subjects)] for part in read())
    found = []
    for place, title in titles.items():
        subject, recording = names[best_first[place]]
        rows = epochs[(epochs["subject"] == subject) & (epochs["recording"] == recording)]
        labels, stages = rows.sort_values("epoch")[["label", "stage"]].to_numpy(int).T
        found.append(Night(title, recording, float(scores[best_first[place]]), labels, stages))
    return found


def run_tables(storage: Storage, run: Run) -> RunTables:
    fits = [load_fit(storage, key) for key in run.fits]

    def parts_of(fits: list[Fit], columns: list[str]) -> Iterator[pd.DataFrame]:
        for fit in fits:
            yield from prediction_parts(storage, fit, ["label", "stage", *columns])

    first_seed = partial(parts_of, fits[:: run.seeds], ["subject", "recording", "epoch"])
    return RunTables(
        confusion=run.matrices().sum(1).mean(0),
        subjects=subject_scores(run),
        calibration=calibration(parts_of(fits, PROBABILITIES)),
        nights=nights(first_seed, run.metric),
    )


def agreement_tables(storage: Storage, run: Run) -> AgreementTables:
    found = agreement_of(storage, run)
    judged = found.confidence
    if judged is None:
        return AgreementTables(found.measures, found.nights, found.notes)
    curves = {"The model's own": judged.reliability_before}
    if judged.rescaled:
        curves = {"Calibrated": judged.reliability} | curves
    return AgreementTables(
        measures=found.measures,
        nights=found.nights,
        notes=found.notes,
        reliability=curves,
        calibration=judged.summary,
        review=judged.review,
    )


def _curves(storage: Storage, runs: Sequence[Run]) -> pd.DataFrame:
    """Those of the best candidates, on their first fold."""
    complete = [run for run in runs if run.trial and run.complete]
    complete.sort(key=lambda run: -run.validation[run.metric])
    return pd.DataFrame(
        {"entry": run.id, "phase": phase, "loss": point["loss"], "score": point.get(run.metric)}
        for run in complete[:CURVES]
        for phase, result in load_fit(storage, run.fits[0]).phases.items()
        for point in result.curve
    )


def _study_tables(home: Workspace, study: Study) -> StudyTables:
    runs = load_runs(home.storage, study.name)
    dataset = load_dataset(home.storage, study.dataset)
    progress = status(study.name, workspace=home)
    found = insights(study.name, workspace=home)
    # Not `study.winner`: while a search is being extended, that is of its earlier, smaller budget.
    winner = next((run for run in runs if run.id == progress.winner), None)
    chosen = tested = None
    if winner and winner.benchmark.side == "test":
        chosen, tested = winner.origin, winner.id
    elif winner:
        chosen = winner.id
    deleted = deleted_runs(home, study.name)
    live = [run for run in runs if run.id not in deleted or run.trial]
    failures = [
        {"entry": run.id, "model": run.model, "error": run.error} for run in runs if run.error
    ]
    return StudyTables(
        name=study.name,
        kind=study.kind,
        state=progress.state,
        dataset=study.dataset,
        simulated=dataset.simulated or any(run.benchmark.simulated for run in runs),
        metric=study.definition.metric,
        methods=methods(study, dataset, runs),
        command=study.command,
        chosen=chosen,
        tested=tested,
        why=why_winner(study, runs),
        protocol=runs[0].benchmark.protocol if runs else "",
        outdated=progress.outdated,
        costs=cost_columns(study),
        verdicts=winner_verdicts(study, live) if winner else [],
        differences=differences(study.name, workspace=home),
        trials=found.trials,
        importance=found.importance,
        importance_withheld=found.importance_withheld,
        effects=found.effects,
        pareto=found.pareto,
        learning_curve=found.learning_curve,
        audit=found.audit,
        curves=_curves(home.storage, runs),
        failures=pd.DataFrame(failures),
        reproduction=reproduction_of(home.storage, study.name),
    )


def _studies(home: Workspace, study: str | None, data: str | None) -> list[Study]:
    """Those that were asked for, oldest first."""
    if data is not None:
        load_dataset(home.storage, data)
    if study is not None:
        record = load_study(home.storage, study)
        if data not in (None, record.dataset):
            raise InputError(
                f"The study {study!r} is on {record.dataset!r}, not on {data!r}. Leave out --data."
            )
        return [record]
    records = [record for record in load_studies(home.storage) if data in (None, record.dataset)]
    if not records:
        wanted = "study" if data is None else f"study on {data!r}"
        raise InputError(
            f"{home.root} holds no {wanted} to report. Start one with `somnobench search` or "
            "`somnobench bench`, or give another --workspace."
        )
    return sorted(records, key=lambda record: record.created)


def _results(home: Workspace, study: str | None, data: str | None) -> Results:
    records = _studies(home, study, data)
    board = leaderboard(data=data, study=study, workspace=home)
    deleted = deleted_studies(home, data, study)
    kept = [record for record in records if record.name not in deleted]
    if not kept:
        raise InputError("There is nothing to report, since all its runs were deleted in MLflow.")
    studies = []
    for record in kept:
        with unless_asked_for(record.name, study):
            studies.append(_study_tables(home, record))
    if not studies:
        raise InputError("There is nothing to report, since no study can be read.")
    if len(studies) < len(kept):
        names = {tables.name for tables in studies}
        kept = [record for record in kept if record.name in names]
        mlflow_studies = mlflow_studies_of(home, data, study)
        board = rank_studies(
            home.storage, [each for each in mlflow_studies if each.study.name in names]
        )
    runs = {}
    agreements: dict[str, AgreementTables] = {}
    for row in featured(board, studies):
        run = load_run(home.storage, row["study"], row["entry"])
        runs[row["run_id"]] = run_tables(home.storage, run)
        if not agreements:  # for the run of the leading answer
            agreements[row["run_id"]] = agreement_tables(home.storage, run)
    datasets = sorted({record.dataset for record in kept})
    return Results(
        title=f"Study {study}" if study else f"Results on {listing(datasets)}",
        board=board,
        studies=studies,
        runs=runs,
        agreements=agreements,
        published=published_for(home.storage, board),
        mlflow=mlflow_address(home),
        references=references(home.storage, kept),
    )


def check_report_path(output: str | Path) -> Path:
    path = Path(output).expanduser()
    if path.is_dir() or path.suffix.lower() not in (".html", ".htm"):
        raise InputError(
            f"Cannot write the report to {path}. Give -o a file name that ends in .html."
        )
    return path


def report(
    output: str | Path,
    *,
    study: str | None = None,
    data: str | None = None,
    workspace: WorkspaceLike = None,
) -> Path:
    """Writes one HTML file that opens offline: for a study, a dataset, or by default everything.

    A name that ends in .bib gets the report's references alone.
    """
    home = open_workspace(workspace)
    path = Path(output).expanduser()
    if path.suffix.lower() == ".bib":
        text = _results(home, study, data).references
    else:
        check_report_path(path)
        text = render(_results(home, study, data))
    try:
        with replacing(path) as scratch:
            scratch.write_text(text, "utf-8", "replace")
    except OSError as error:
        cause = os.strerror(error.errno or 0).lower()
        raise InputError(
            f"Cannot write the report to {path}: {cause}. Give -o another place."
        ) from None
    return path
