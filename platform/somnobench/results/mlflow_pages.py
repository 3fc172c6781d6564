"""What the pages of experiments, studies and runs say in MLflow, once a study is copied whole."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from somnobench.errors import InputError
from somnobench.records.run import Run, load_runs
from somnobench.records.study import Study
from somnobench.results.answer import score_in_words, study_answer, why_winner
from somnobench.results.compare import differences
from somnobench.results.ranking import rank_studies
from somnobench.storage import digest
from somnobench.tracking.client import (
    LONGEST,
    about_experiment,
    about_run,
    about_study,
    code_block,
    link,
    mlflow_client,
    note_tags,
    padded,
    reaching,
    study_runs,
    to_repeat,
)
from somnobench.tracking.mlflow_runs import ANSWER, DESCRIBED, PARENT, MlflowStudy
from somnobench.tracking.run_store import Change, RunStore
from somnobench.workspace import Workspace
from somnobench_dashboards import caveats, verdicts
from somnobench_dashboards.artifacts import Interval, intervals_svg
from somnobench_dashboards.export import Table, markdown_text, to_csv
from somnobench_dashboards.tables import benchmarks, differences_table, leaderboard_table
from somnobench_dashboards.wording import (
    LABELS,
    Row,
    capital,
    p_value,
    plural,
    provenance_of,
    run_names,
)
from somnobench_models.versions import CORRECTIONS, RESULTS_VERSION

_ROW_LIMITS = (20, 10, 5)  # of each table; the first with which all tables fit is taken
_MOST_DRAWN = 20
_CUT = "Not every row fits here. The artifact `leaderboard.csv` has all."


log = logging.getLogger("somnobench")
WORDING = 3  # raise it to have every description written again
LATEST_STUDIES = 5  # that an experiment's description names
_LONGEST_ERROR = 1000


class _Section(NamedTuple):
    table: Table
    figure: str  # the name of its file


class Page(NamedTuple):
    markdown: str
    files: dict[str, bytes]


def _draw(
    table: Table, title: str, rows: list[Interval], zero: bool, notes: Sequence[str]
) -> bytes:
    if len(rows) > _MOST_DRAWN:
        title += f": the first {_MOST_DRAWN} of {len(rows):,}"
    return intervals_svg(rows[:_MOST_DRAWN], title, table.provenance, zero, notes)


def _leaderboard_figure(table: Table) -> bytes:
    metric = table.rows[0]["metric"]
    rows = [
        Interval(name, row[metric], *row[f"{metric}_ci"])
        for name, row in zip(run_names(table.rows), table.rows, strict=True)
    ]
    return _draw(
        table,
        f"{capital(LABELS[metric])}, with 95% intervals",
        rows,
        False,
        caveats.of_scores(table.rows),
    )


def _differences_figure(table: Table) -> bytes:
    rows = [Interval(row["variant"], row["difference"], *row["ci"]) for row in table.rows]
    return _draw(table, f"{capital(table.title)}, with 95% intervals", rows, True, table.notes[:2])


def _shortened(table: Table, most: int) -> Table:
    """The floor and ensembles always show."""
    frame = table.frame.reset_index(drop=True)
    shown = frame.index < most
    if "role" in frame:
        shown |= frame["role"] != ""
    columns = [column for column in table.columns if column.in_print or column.kind == "run"]
    return replace(table, frame=frame[shown], columns=columns)


def _linked(table: Table) -> str:
    text = table.markdown()
    for row in table.rows:
        if "run_id" in row:
            short = row["run_id"][:8]
            cell = link(short, row["experiment_id"], row["run_id"])
            text = text.replace(f"| {short} |\n", f"| {cell} |\n")
    return padded(text)


def _blocks(sections: list[_Section], images: dict[str, str], most: int) -> list[str]:
    """A note that holds for several tables stands under the first."""
    said: set[str] = set()
    blocks = []
    for table, figure in sections:
        notes = [note for note in table.notes if note not in said]
        said.update(notes)
        new_notes = [" ".join(notes)] if notes else []
        text = _linked(replace(_shortened(table, most), notes=new_notes))
        blocks.append(f"{text}\n{images.get(figure, '')}".rstrip())
    return blocks


def _fitted(sections: list[_Section], images: dict[str, str], room: int) -> str:
    room -= len(_CUT) + 2
    for most in _ROW_LIMITS:
        blocks = _blocks(sections, images, most)
        if len("\n\n".join(blocks)) <= room:
            break
    while blocks and len("\n\n".join(blocks)) > room:
        blocks.pop()
    if len(blocks) < len(sections) or any(len(table.frame) > most for table, _ in sections):
        blocks.append(_CUT)
    return "\n\n".join(blocks)


def study_page(board: pd.DataFrame, differences: pd.DataFrame, run: str, room: int) -> Page:
    """`run` is the study's own, which gets the files. The text takes at most `room` characters."""
    if board.empty:
        return Page("", {})

    def weight(runs: pd.DataFrame) -> tuple[bool, int]:
        return runs["split"].iloc[0] == "test", len(runs)

    boards = sorted(benchmarks(board).values(), key=weight, reverse=True)
    files = {"leaderboard.csv": to_csv(board.drop(columns="times_scored")).encode()}
    sections = []
    if len(differences):
        table = differences_table(differences, provenance_of(boards[0].iloc[0].to_dict()))
        files["differences.csv"] = table.csv().encode()
        if differences["p_value"].notna().all():
            files["differences.svg"] = _differences_figure(table)
        sections.append(_Section(table, "differences.svg"))
    for runs in boards:
        # Later studies change that count, and MLflow's page has no room for the stages.
        table = leaderboard_table(runs.assign(times_scored=0), by_stage=False)
        name = f"leaderboard-{runs['benchmark'].iloc[0]}.svg"
        if len(runs) > 1 and not runs["too_few_subjects"].any():
            files[name] = _leaderboard_figure(table)
        sections.append(_Section(table, name))
    # The digest keeps a browser from showing an earlier figure.
    images = {
        name: f"![{name}](get-artifact?path={name}&run_uuid={run}&v={digest(data)[:6]})"
        for name, data in files.items()
    }
    return Page(_fitted(sections, images, room), files)


def _inputs(mlflow_study: MlflowStudy) -> str:
    """A digest of all that can change a study's descriptions."""
    study = mlflow_study.study
    versions = [WORDING, RESULTS_VERSION, dict(CORRECTIONS)]
    return digest([versions, study.state, study.updated, mlflow_study.live_runs])


def _standing(row: Row, rivals: int) -> str:
    if rivals == 1:
        return ""
    if row["too_few_subjects"]:
        return "These are too few for a verdict."
    said = f"It ranks {row['rank']} of the study's {rivals:,} runs on this benchmark"
    if row["rank"] == 1:
        return f"{said}."
    clause = verdicts.standing(row, ahead=False).clause.format("the best")
    return f"{said}, and {clause}: p {p_value(row['p_value'])}. {verdicts.scope_note([row])}"


def _verdict(study: Study, run: Run, standing: str, why: str) -> str:
    progress = f"after {len(run.finished)} of {plural(len(run.fits), 'fit')}"
    if run.state == "failed":
        return f"It failed {progress}: {(run.error or '')[:_LONGEST_ERROR]}"
    if run.state == "pruned":
        if run.stopped_at and not run.finished:
            progress = f"after {plural(run.stopped_at, 'pass')} of its first fit"
        cause = "time ran out" if run.trial and run.trial.out_of_time else "it lagged behind"
        return f"It was pruned {progress}, since {cause}. It is not ranked."
    if not run.complete:
        return f"It was stopped {progress}. The command below resumes it."
    sentences = [f"It has {score_in_words(run)}.", standing]
    if run.id == study.winner:
        sentences += ["It is the study's winner.", why]
    if run.benchmark.side == "validation":
        sentences.append(caveats.VALIDATION)
    return " ".join(filter(None, sentences))


def _describe_study(workspace: Workspace, store: RunStore, mlflow_study: MlflowStudy) -> None:
    study = mlflow_study.study
    parent = mlflow_study.runs[PARENT]
    runs = load_runs(workspace.storage, study.name)
    board = rank_studies(workspace.storage, [mlflow_study])
    answer = study_answer(study, runs, workspace.storage, mlflow_study.deleted_runs)
    head = [f"**{markdown_text(answer)}**", about_study(study), to_repeat(study)]
    room = LONGEST - len("\n\n".join([*head, ""]))
    page = study_page(board, differences(study.name, workspace=workspace), parent.id, room)
    texts = {parent.id: "\n\n".join([*head, page.markdown]).rstrip()}

    why = why_winner(study, runs)
    standings = {}
    flags: dict[str, dict[str, str]] = {}
    if len(board):
        rivals = board["benchmark"].value_counts().to_dict()
        for row in board.to_dict("records"):
            standings[row["entry"]] = _standing(row, rivals[row["benchmark"]])
    study_link = link(study.name, parent.experiment_id, parent.id)
    for run in runs:
        if mlflow_run := mlflow_study.live(run.id):
            verdict = markdown_text(_verdict(study, run, standings.get(run.id, ""), why))
            about = about_run(run, study_link)
            texts[mlflow_run.id] = "\n\n".join([about, verdict, to_repeat(study)])
            if run.tuned:  # the release that copied it may not have known
                key = run.benchmark.key + run.apart
                flags[mlflow_run.id] = {"benchmark": key, "tuned_on_test": "true"}

    with reaching("MLflow", workspace.tracking_uri):
        store.log_files(parent.id, page.files)
        for run_id, text in texts.items():
            tags = note_tags(store.tags(run_id), text) | flags.get(run_id, {})
            store.write(run_id, Change(tags=tags))
        store.write(parent.id, Change(tags={ANSWER: answer, DESCRIBED: _inputs(mlflow_study)}))


def describe_experiment(workspace: Workspace, store: RunStore, experiment: str, data: str) -> None:
    """From its runs alone, since other workspaces may have studies in it too."""
    paragraphs = [about_experiment(data)]
    with reaching("MLflow", workspace.tracking_uri):
        runs = study_runs(mlflow_client(workspace), experiment)
        answered = [run for run in runs if ANSWER in run.data.tags]
        for run in sorted(answered, key=lambda run: -(run.info.end_time or 0))[:LATEST_STUDIES]:
            tags = run.data.tags
            name = link(tags["study"], experiment, run.info.run_id)
            paragraphs.append(f"{name}: {markdown_text(tags[ANSWER])}")
            paragraphs.append(code_block(tags["command"]))
        tags = note_tags(store.experiment_tags(experiment), "\n\n".join(paragraphs))
        store.tag_experiment(experiment, tags)


def _needs_describing(mlflow_study: MlflowStudy) -> bool:
    parent = mlflow_study.live(PARENT)
    return bool(
        parent and not mlflow_study.lags and parent.tags.get(DESCRIBED) != _inputs(mlflow_study)
    )


def describe(workspace: Workspace, mlflow_studies: Sequence[MlflowStudy]) -> None:
    """Writes the descriptions that are out of date. Who may only read goes without them."""
    stale = list(filter(_needs_describing, mlflow_studies))
    if not stale:
        return
    with reaching("MLflow", workspace.tracking_uri):
        store = RunStore(workspace)
    datasets = {}  # by experiment
    for mlflow_study in stale:
        try:
            _describe_study(workspace, store, mlflow_study)
            datasets[mlflow_study.runs[PARENT].experiment_id] = mlflow_study.study.dataset
        except InputError as error:
            log.info("The study %s keeps its descriptions. %s", mlflow_study.study.name, error)
    for experiment, dataset in datasets.items():
        try:
            describe_experiment(workspace, store, experiment, dataset)
        except InputError as error:
            log.info("The experiment of %s keeps its description. %s", dataset, error)
