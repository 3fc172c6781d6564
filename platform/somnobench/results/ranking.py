"""Ranks complete runs within each benchmark, each with its verdict against the best."""

import base64
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, TypedDict, TypeVar

import numpy as np
import pandas as pd
from pydantic_core import from_json, to_json

import somnobench
from somnobench.errors import skip_unreadable
from somnobench.evaluation.metrics import (
    METRICS,
    MIN_SUBJECTS,
    OBJECTIVES,
    all_scores,
    intervals,
    pseudovalues,
)
from somnobench.evaluation.verdicts import RunScores, judge_ranking, undecided
from somnobench.records.run import COST_COLUMNS, Run, load_run, load_runs
from somnobench.records.searched import searched_settings
from somnobench.records.study import load_study, study_names
from somnobench.results.boards import board_of, description_of, is_ranked
from somnobench.storage import Storage, digest, replacing
from somnobench.tracking.mlflow_runs import MlflowStudy
from somnobench.tracking.runs import ListedRun
from somnobench_models.versions import results_version

T = TypeVar("T")


_MOST_MATRICES = 10_000  # that are scored at once


Columns = dict[str, Any]


@cache
def _code() -> str:
    """Changes with any edit or upgrade of the code that reads, scores and judges runs."""
    package = Path(somnobench.__file__).parent
    folders = ("evaluation", "results", "tracking")
    files = sorted(file for folder in folders for file in (package / folder).glob("*.py"))
    return digest(b"".join(file.read_bytes() for file in files))


def cached(storage: Storage, slot: list[str], inputs: str, compute: Callable[[], T]) -> T:
    """What `compute` gives, which must be plain data. `inputs` is a digest of all that it reads.

    A slot holds its latest value only. One that is damaged, or cannot be written, costs only time.
    """
    file = storage.cache / "results" / digest([storage.url, *slot])

    def seal(data: bytes) -> bytes:
        return digest([_code(), inputs, digest(data)]).encode()

    with suppress(OSError):
        held, _, data = file.read_bytes().partition(b"\n")
        if held == seal(data):
            return from_json(data)
    value = compute()
    data = to_json(value)
    with suppress(OSError), replacing(file, private=True) as scratch:
        scratch.write_bytes(seal(data) + b"\n" + data)
    return value


class Scorecard(TypedDict):
    """Plain data, since it is stored."""

    row: dict[str, Any]  # the leaderboard's columns; None in those that depend on other runs
    place: list[Any]  # boards are listed in this order
    objective: str
    versions: dict[str, int]
    # These three are by objective.
    score: dict[str, float]
    seed_sd: dict[str, float]
    values: dict[str, str]  # the pseudovalues in base 64, which is quicker to read than numbers
    folds: list[int]
    first_seed: int
    fold_seeds: bool


def run_on(card: Scorecard, metric: str) -> RunScores:
    values = np.frombuffer(base64.b64decode(card["values"][metric]))
    return RunScores(
        values=values.reshape(card["row"]["seeds"], -1),
        folds=tuple(card["folds"]),
        first_seed=card["first_seed"],
        fold_seeds=card["fold_seeds"],
    )


def _row(run: Run, board: str, scores: dict[str, Any]) -> dict[str, Any]:
    benchmark = run.benchmark
    return {
        "rank": None,
        "run_id": None,
        "study": run.study,
        "model": run.model,
        "variant": run.variant,
        "size": run.size,
        "split": benchmark.side,
        **scores,
        "metric": None,
        "seeds": run.seeds,
        "seed_sd": None,
        "subjects": len(run.subjects),
        "too_few_subjects": len(run.subjects) < MIN_SUBJECTS,
        "tuned_on_test": run.tuned,
        **dict.fromkeys(COST_COLUMNS.values(), np.nan) | run.cost,
        "seconds": run.seconds,
        "entry": run.id,
        "experiment_id": None,
        "dataset": benchmark.dataset,
        "simulated": benchmark.simulated,
        "public": benchmark.public,
        "protocol": benchmark.protocol,
        "fold_by": benchmark.fold_by,
        "benchmark": board + run.apart,
        "description": description_of(run),
        **dict.fromkeys(("p_value", "tied", "times_scored", "scope", "to_settle")),
        **dict.fromkeys(("verdict", "weights_verdict")),
        "role": run.role,
        "pretrained": run.pretrained,
        "members": len(run.members) or 1,
        "outdated": None,
        "settings": searched_settings(run),
    }


def _score_together(runs: Sequence[Run]) -> Iterator[Scorecard]:
    """They have the same numbers of seeds and of subjects."""
    matrices = np.stack([run.matrices() for run in runs])
    by_seed = all_scores(matrices.sum(2))
    columns = {name: scores.mean(1).tolist() for name, scores in by_seed.items()}
    values = {name: pseudovalues(metric, matrices) for name, metric in METRICS.items()}
    for name, metric in METRICS.items():
        columns[f"{name}_ci"] = intervals(metric, by_seed[name], values[name]).tolist()
    for index, run in enumerate(runs):
        board = board_of(run)
        own = {name: values[name][index] for name in OBJECTIVES}
        seed_sd = dict.fromkeys(OBJECTIVES, np.nan)
        if run.seeds > 1:
            seed_sd = {name: float(by_seed[name][index].std(ddof=1)) for name in OBJECTIVES}
        is_test = board.side == "test"
        size = run.train_subjects or np.inf
        place = [board.dataset, board.fingerprint, board.protocol, is_test, size, board.splits]
        yield Scorecard(
            row=_row(run, board.key, {name: column[index] for name, column in columns.items()}),
            place=[*place, run.tuned],
            objective=run.metric,
            versions=run.versions,
            score={name: float(own[name].mean()) for name in own},
            seed_sd=seed_sd,
            values={name: base64.b64encode(own[name].tobytes()).decode() for name in own},
            folds=run.folds,
            first_seed=run.first_seed,
            fold_seeds=run.fold_seeds,
        )


def scorecards(runs: Sequence[Run]) -> list[Scorecard]:
    """Of those that are ranked, in the same order."""
    ranked = list(filter(is_ranked, runs))
    by_shape = defaultdict(list)
    for index, run in enumerate(ranked):
        by_shape[run.seeds, len(run.subjects)].append(index)
    cards: dict[int, Scorecard] = {}
    for (seeds, subjects), indices in by_shape.items():
        step = max(1, _MOST_MATRICES // (seeds * subjects))
        for start in range(0, len(indices), step):
            batch = indices[start : start + step]
            scored = _score_together([ranked[index] for index in batch])
            cards.update(zip(batch, scored, strict=True))
    return [cards[index] for index in range(len(ranked))]


def _digest_of_runs(storage: Storage, study: str) -> str:
    """Of their bytes: neither a file's size nor its time is sure to show a change."""
    folder = f"{storage.url}/studies/{study}/entries"
    digests = {}
    for name in storage.names(f"studies/{study}/entries"):
        with open(f"{folder}/{name}", "rb", buffering=0) as file:  # noqa: PTH123, as Path is slow
            digests[name] = digest(file.readall())
    return digest(digests)


def study_scorecards(storage: Storage, study: str) -> list[Scorecard]:
    def compute() -> list[Scorecard]:
        return scorecards(load_runs(storage, study))

    if storage.is_remote:  # fetching the runs is the cost there, and the digest needs them too
        return compute()
    try:
        inputs = _digest_of_runs(storage, study)
    except OSError:  # the storage tells what is wrong, in its own words
        return compute()
    return cached(storage, ["scorecards", study], inputs, compute)


class _Listed(NamedTuple):
    run_id: str
    experiment_id: str
    card: Scorecard


def _tested_runs(storage: Storage) -> Iterator[Run]:
    """Of all studies, whether or not their runs were deleted."""
    for study in study_names(storage):
        with skip_unreadable("study", study):
            is_search = load_study(storage, study).kind == "search"
            for file in storage.names(f"studies/{study}/entries"):
                if is_search and file.startswith(("trial-", "outer")):
                    continue  # never tested, and too many to read
                run = load_run(storage, study, file.removesuffix(".json"))
                if run.benchmark.side == "test":
                    yield run


def _times_scored(storage: Storage, locked: Run) -> int:
    """How often these subjects have been tested on, by any protocol. Each seed counts once."""
    scorings = set()
    for run in _tested_runs(storage):
        same_data = run.benchmark.fingerprint == locked.benchmark.fingerprint
        if same_data and not set(run.subjects).isdisjoint(locked.subjects):
            for seed in range(run.seeds):
                scorings.add(tuple(run.fits[seed :: run.seeds]))
    return len(scorings)


def _verdicts(storage: Storage, cards: Sequence[Scorecard], metric: str) -> list[Columns]:
    """Of each card against the first."""

    def judge() -> list[Columns]:
        best, *others = (run_on(card, metric) for card in cards)
        judged = [undecided(best, best), *judge_ranking(best, others)]
        rows = [verdict.columns() | {"tied": verdict.tied} for verdict in judged]
        rows[0] |= {"verdict": None, "weights_verdict": None}
        return rows

    inputs = [
        [card["values"][metric], card["folds"], card["first_seed"], card["fold_seeds"]]
        for card in cards
    ]
    studies = {card["row"]["study"] for card in cards}
    only_study = studies.pop() if len(studies) == 1 else ""
    slot = ["verdicts", cards[0]["row"]["benchmark"], metric, only_study]
    return cached(storage, slot, digest(to_json(inputs)), judge)


def _ranked(storage: Storage, board: Sequence[_Listed], metric: str | None) -> Iterator[Columns]:
    """One board's rows, each with its verdict against the best."""
    objectives = {run.card["objective"] for run in board}
    metric = metric or (objectives.pop() if len(objectives) == 1 else "macro_f1")
    best_first = sorted(board, key=lambda run: -run.card["score"][metric])
    verdicts = _verdicts(storage, [run.card for run in best_first], metric)
    first = board[0].card["row"]
    times_scored = 0
    if first["protocol"] == "holdout" and first["split"] == "test":
        times_scored = _times_scored(storage, load_run(storage, first["study"], first["entry"]))
    for rank, (run, verdict) in enumerate(zip(best_first, verdicts, strict=True), 1):
        versions = run.card["versions"].items()
        yield run.card["row"] | {
            "rank": rank,
            "run_id": run.run_id,
            "experiment_id": run.experiment_id,
            "metric": metric,
            "seed_sd": run.card["seed_sd"][metric],
            "times_scored": times_scored,
            "outdated": any(version < results_version(model) for model, version in versions),
            **verdict,
        }


def _rank(storage: Storage, listed: Sequence[_Listed], metric: str | None) -> pd.DataFrame:
    boards = defaultdict(list)
    for run in listed:
        boards[run.card["row"]["benchmark"]].append(run)
    in_order = sorted(boards.values(), key=lambda board: board[0].card["place"])
    return pd.DataFrame([row for board in in_order for row in _ranked(storage, board, metric)])


def rank_runs(
    storage: Storage, listed_runs: Sequence[ListedRun], metric: str | None = None
) -> pd.DataFrame:
    ranked = [listed for listed in listed_runs if is_ranked(listed.run)]
    cards = scorecards([listed.run for listed in ranked])
    rows = [
        _Listed(listed.run_id, listed.experiment_id, card)
        for listed, card in zip(ranked, cards, strict=True)
    ]
    return _rank(storage, rows, metric)


def _listed(storage: Storage, mlflow_study: MlflowStudy) -> Iterator[_Listed]:
    """Which runs there are is asked anew each time. Only their scores are remembered."""
    for card in study_scorecards(storage, mlflow_study.study.name):
        if run := mlflow_study.live(card["row"]["entry"]):
            yield _Listed(run.id, run.experiment_id, card)


def rank_studies(
    storage: Storage, mlflow_studies: Sequence[MlflowStudy], metric: str | None = None
) -> pd.DataFrame:
    listed = [run for mlflow_study in mlflow_studies for run in _listed(storage, mlflow_study)]
    return _rank(storage, listed, metric)
