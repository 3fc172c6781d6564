"""What a search prints after its answer: one caveat, and one table."""

from collections.abc import Sequence

import somnobench
from somnobench.cli.output import print_table, say
from somnobench.cli.tables import LABELS, number, print_pareto, span
from somnobench.evaluation.metrics import METRICS, MIN_SUBJECTS, interval
from somnobench.records.run import Run
from somnobench.records.study import Study
from somnobench.results.answer import leading_run, why_winner
from somnobench.studies.result import StudyResult
from somnobench.workspace import Workspace
from somnobench_dashboards import caveats
from somnobench_dashboards.wording import count

_TRIALS = 3  # the best so many are shown


def _caveat(result: StudyResult, winner: Run) -> list[str]:
    """The one that matters most, of those that the answer has not given."""
    if warnings := [said for said in result.summary if said.startswith("Warning: ")]:
        return warnings
    if winner.benchmark.side != "test":
        return [caveats.VALIDATION]
    if len(winner.subjects) < MIN_SUBJECTS:
        return ["For an interval, test on all subjects with --protocol nested."]
    if winner.benchmark.fold_by:
        return [caveats.by_group(winner.benchmark.fold_by)]
    return ["Quote the test score: the best of many validation scores is flattered."]


def _rows(study: Study, runs: Sequence[Run], live: set[str]) -> list[tuple[Run | None, Run | None]]:
    """Each on validation and on test subjects: the winner, the best trials and the yardsticks."""
    complete = {run.id: run for run in runs if run.complete and run.id in live}
    tested = [run for run in complete.values() if run.benchmark.side == "test"]
    if study.definition.protocol == "nested":
        return [(None, run) for run in sorted(tested, key=lambda run: run.id != study.winner)]
    tests = {run.origin: run for run in tested}
    named = {study.winner, study.floor, study.baseline}
    named |= {origin for origin, run in tests.items() if run.id in named}
    ranked = [run for run in complete.values() if run.benchmark.side == "validation"]
    ranked.sort(key=lambda run: -run.validation[run.metric])
    best = [run.id for run in ranked if run.trial][:_TRIALS]
    return [(run, tests.get(run.id)) for run in ranked if run.id in {*named, *best}]


def _cells(study: Study, validated: Run | None, tested: Run | None) -> list[str]:
    run = validated or tested
    assert run
    mark = ">" if study.winner in {each.id for each in (validated, tested) if each} else " "
    score = interval(METRICS[run.metric], tested.matrices()) if tested else None
    return [
        f"{mark} {run.variant}",
        run.model,
        count(run.cost["parameters"]),
        number(run.validation[run.metric]),
        number(score.value) if score else "",
        span((score.low, score.high), ".2f") if score else "",
    ]


def print_search(result: StudyResult, study: Study, runs: Sequence[Run], home: Workspace) -> None:
    winner = leading_run(study, runs)
    if winner is None:
        return
    for caveat in _caveat(result, winner):
        say(caveat)
    board = result.leaderboard
    mark = " (SIMULATED data)" if winner.benchmark.simulated else ""
    front = (
        somnobench.insights(study.name, workspace=home).pareto if study.definition.minimize else ()
    )
    if len(front):
        print_pareto(front, mark)
    elif rows := _rows(
        study, runs, set(board["entry"]) if len(board) else {run.id for run in runs}
    ):
        cells = [_cells(study, *row) for row in rows]
        headings = ["  run", "model", "params", "validation", "test", "95% CI"]
        width = 6 if winner.benchmark.side == "test" else 4
        benchmark = winner.benchmark
        title = (
            f"\n{LABELS[winner.metric]}{mark}. {benchmark.side.title()}: {benchmark.description}"
        )
        print_table(headings[:width], [row[:width] for row in cells], title, drop=["params"])
        if not cells[0][0].startswith(">") and (why := why_winner(study, runs)):
            say(f"> is the winner. {why}")
    for said in result.summary:
        if said.startswith("The best single trial"):
            say(f"\n{said}\nIts recipe: {result.recipe_file}")
