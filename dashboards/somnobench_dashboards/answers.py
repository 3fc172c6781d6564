"""What the results come to: the best run of each benchmark, and the winner of each search."""

from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from somnobench_dashboards import caveats, verdicts, wording
from somnobench_dashboards.content import StudyTables
from somnobench_dashboards.tables import benchmarks
from somnobench_dashboards.wording import Row, plural, run_names, signed

MOST_FEATURED = 16  # each costs a read of all its predictions
_MOST_NAMED = 4
_NESTED = "Each outer fold was scored by the winner of its own search, so this scores the search."


class Answer(NamedTuple):
    heading: str
    name: str
    scores: list[Row]  # the leaderboard rows of that one model; the score to quote comes first
    findings: list[str]
    caveats: list[str]
    rivals: pd.DataFrame  # the benchmark on which it was ranked


def _lead(rows: Sequence[Row], subject: str) -> list[str]:
    """How the first row stands to the others."""
    if len(rows) == 1 or rows[0]["too_few_subjects"]:
        return []
    standings = [verdicts.standing(row, ahead=True) for row in rows[1:]]
    if set(standings) == {verdicts.BETTER}:
        return [f"{subject} is better than every other run here, by paired tests."]
    rivals = zip(run_names(rows)[1:], standings, strict=True)
    return [f"{subject} {verdicts.in_words(rivals, _MOST_NAMED)}."]


def _ablation(table: pd.DataFrame) -> list[str]:
    if table.empty or table["p_value"].isna().all():
        return []
    rows = table.sort_values("difference").to_dict("records")
    variants = [
        (
            f"{row['variant']} [{signed(row['difference'])}]",
            verdicts.standing(row, ahead=row["difference"] < 0),
        )
        for row in rows
    ]
    return [f"In the ablation, {rows[0]['baseline']} {verdicts.in_words(variants, _MOST_NAMED)}."]


def _of_benchmark(runs: pd.DataFrame, studies: Sequence[StudyTables]) -> Answer:
    """It leads with the highest score, or with the method that an adaptation advises."""
    rows = runs.to_dict("records")
    names = run_names(rows)
    heading = "The only run" if len(rows) == 1 else f"Highest score of {len(rows):,} runs"
    first, findings = 0, _lead(rows, "It")
    places = {(row["study"], row["entry"]): place for place, row in enumerate(rows)}
    for study in studies:
        winner = places.get((study.name, study.tested))
        if study.kind == "ablate" and study.name in set(runs["study"]):
            findings += _ablation(study.differences)
        if study.kind == "adapt" and winner is not None and runs["study"].nunique() == 1:
            heading, first = f"The method that {study.name} chose", winner
            findings = [*study.verdicts, study.why]
        elif winner and study.kind != "search":
            named = f"The winner of {study.name}, which promote takes, is {names[winner]}."
            findings.append(f"{named} {study.why}")
    notes = caveats.of_board(rows)
    return Answer(
        heading=f"{heading} on {rows[0]['dataset']}",
        name=names[first],
        scores=[rows[first]],
        findings=[finding for finding in findings if finding and finding not in notes],
        caveats=notes,
        rivals=runs,
    )


def _standing(row: Row, rivals: Sequence[Row]) -> list[str]:
    """How a search's winner stands on the board on which it was chosen, or a nested one tested."""
    on_validation = row["split"] == "validation"
    if row["rank"] > 1:  # behind another study's runs, or a candidate over the limit of size
        return [f"It ranks {row['rank']} of the {len(rivals):,} runs on its {row['split']} folds."]
    lead = _lead(rivals, "On validation it" if on_validation else "It")
    return [" ".join(lead + verdicts.ranking_notes(rivals))] if lead else []


def _of_search(study: StudyTables, board: pd.DataFrame) -> Answer | None:
    """The winner is the one that validation scores chose, whatever the test scores then were."""
    own = board[board["study"] == study.name]
    tested = own[own["entry"] == study.tested]
    candidates = own[own["split"] == "validation"]
    if study.chosen:
        chosen = candidates[candidates["entry"] == study.chosen]
    else:
        chosen = candidates[candidates["role"] == ""].head(1)
    scores = tested.to_dict("records") + chosen.to_dict("records")
    if not scores:
        return None

    rivals = board[board["benchmark"] == scores[-1]["benchmark"]]
    is_deleted = study.tested is not None and tested.empty
    findings = [] if is_deleted else list(study.verdicts)
    is_nested = scores[0]["protocol"] == "nested"
    if is_nested:
        findings.append(_NESTED)
    if not is_nested or rivals["study"].nunique() > 1:  # or else its verdicts have said it
        findings += _standing(scores[-1], rivals.to_dict("records"))
    if scores[-1]["rank"] > 1 and study.why:
        findings.append(study.why)
    warnings = caveats.of_board(scores[:1])
    if tested.empty:
        lack = "Its test run was deleted in MLflow." if is_deleted else "It has no test score."
        warnings.insert(0, lack)
    standing = "Winner" if study.chosen or study.tested else "Best so far"
    if is_nested:
        standing = "Nested search"
    trials = plural(len(study.trials), "trial")
    return Answer(
        heading=f"{standing} of {trials} on {study.dataset}, study {study.name}",
        name=wording.run_name(scores[0]),
        scores=scores,
        findings=findings,
        caveats=warnings,
        rivals=rivals,
    )


def _answering_runs(study: StudyTables, board: pd.DataFrame) -> set[str]:
    """The runs of a benchmark or an ablation. A learning curve answers at its largest size only."""
    own = board[board["study"] == study.name]
    if study.reproduction:  # its other boards are in the paper's tables
        return set(own.loc[own["entry"] == study.tested, "run_id"])
    curve = study.learning_curve
    if len(curve):
        largest = curve[curve["train_subjects"] == curve["train_subjects"].max()]
        own = own[own["entry"].isin(largest["entry"])]
    return set(own["run_id"])


def _weight(answer: Answer) -> tuple[bool, bool, int, int]:
    row = answer.scores[0]
    return not row["simulated"], row["split"] == "test", row["subjects"], len(answer.rivals)


def answers(board: pd.DataFrame, studies: Sequence[StudyTables]) -> list[Answer]:
    """Real data come first, then test scores, then those that rest on the most subjects."""
    if board.empty:
        return []
    found = []
    answering: set[str] = set()
    for study in studies:
        if study.kind != "search":
            answering |= _answering_runs(study, board)
        elif answer := _of_search(study, board):
            found.append(answer)
    for runs in benchmarks(board).values():
        if runs["run_id"].isin(answering).any():
            found.append(_of_benchmark(runs, studies))
    return sorted(found, key=_weight, reverse=True)


def featured(board: pd.DataFrame, studies: Sequence[StudyTables]) -> list[Row]:
    """The runs that get a closer look: each answer's own, and then their rivals, best first."""
    own: list[Row] = []
    rivals: list[Row] = []
    for answer in answers(board, studies):
        own += answer.scores
        rivals += answer.rivals.head(MOST_FEATURED).to_dict("records")
    rivals.sort(key=lambda row: row["rank"])
    distinct = {row["run_id"]: row for row in own + rivals}
    return list(distinct.values())[:MOST_FEATURED]
