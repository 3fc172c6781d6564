"""Paired differences between runs."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass

import pandas as pd

from somnobench.errors import InputError, unknown
from somnobench.evaluation.metrics import MIN_SUBJECTS, OBJECTIVES
from somnobench.evaluation.verdicts import Outcome, SampleSize, Scope, Verdict, judge_against
from somnobench.records.run import Run, load_runs
from somnobench.records.study import Study, load_study
from somnobench.results.answer import answer, methods_table
from somnobench.results.boards import board_of, scores_of
from somnobench.tracking.runs import deleted_runs, find_run
from somnobench.workspace import Workspace, WorkspaceLike, open_workspace
from somnobench_dashboards import caveats, verdicts


@dataclass(frozen=True)
class Comparison:
    """The first run minus the second. With too few subjects, `ci` and `p_value` are NaN."""

    metric: str
    first: float
    second: float
    difference: float
    ci: tuple[float, float]
    p_value: float
    subjects: int
    split: str
    simulated: bool
    notes: tuple[str, ...]
    scope: Scope  # what the verdict holds for
    to_settle: SampleSize | None  # of an undecided verdict
    picked_from: int  # the candidates of which the first was the best; `p_value` allows for them
    verdict: Outcome
    weights_verdict: Outcome  # on these trained weights, whatever the `scope`

    @property
    def differs(self) -> bool:
        return self.verdict == "differs"

    def against(self, other: str) -> str:
        """The verdict in words, with `other` as the second run's name."""
        return verdicts.against(asdict(self), other)


def require_complete(run: Run, purpose: str) -> None:
    if not run.complete:
        state = run.state if run.ended else "not finished"
        raise InputError(
            f"The run {run.name} is {state}, with {len(run.finished)} of {len(run.fits)} "
            f"fits, so it cannot be {purpose}. Choose a run from `somnobench leaderboard`."
        )


def _require_one_board(first: Run, second: Run) -> None:
    one, other = board_of(first), board_of(second)
    if one.key == other.key:
        return
    differing = []
    if one.fingerprint != other.fingerprint:
        differing.append(f"the dataset ({one.dataset} and {other.dataset})")
    if one.protocol != other.protocol:
        protocols = f"{first.benchmark.protocol} and {second.benchmark.protocol}"
        differing.append(f"the protocol ({protocols})")
    if one.side != other.side:
        differing.append(f"the kind of score ({one.side} and {other.side})")
    if one.splits != other.splits:
        differing.append(f"the split of subjects ({one.description}; and {other.description})")
    raise InputError(
        f"{first.name} and {second.name} are on different benchmarks. They differ in "
        f"{', and in '.join(differing)}. Run both through `somnobench bench` with the same data, "
        "--protocol, --folds, --fold-by, --validation-subjects and --split-seed."
    )


def _notes(first: Run, second: Run, verdict: Verdict) -> tuple[str, ...]:
    subjects, side = len(first.subjects), first.benchmark.side
    notes = []
    if subjects < MIN_SUBJECTS:
        notes.append(caveats.too_few(side, subjects))
    else:
        notes.append(verdicts.scope_note([verdict.columns()]))
    if verdict.to_settle:
        notes.append(verdicts.settling(asdict(verdict.to_settle), subjects))
    if side == "validation":
        notes.append(caveats.VALIDATION)
    if first.benchmark.fold_by:
        notes.append(caveats.by_group(first.benchmark.fold_by))
    for run in (first, second):
        if run.tuned:
            notes.append(
                f"{run.name} was tuned on {run.tuned} of the subjects that it is tested on."
            )
        if run.role == "external" or run.pretrained:
            notes.append(
                f"{run.name}: {caveats.PRETRAINED if run.pretrained else caveats.EXTERNAL}"
            )
        if run.outdated:
            notes.append(caveats.outdated([run.name]))
    return tuple(notes)


def _compare_all(
    runs: Sequence[Run], baseline: Run, metric: str, picked_from: int
) -> list[Comparison]:
    """Each run minus the baseline. The p-values are corrected for their number."""
    for run in runs:
        require_complete(run, "compared")
        require_complete(baseline, "compared")
        _require_one_board(run, baseline)
    all_scores = [scores_of(run, metric) for run in runs]
    baseline_scores = scores_of(baseline, metric)
    judged = judge_against(all_scores, baseline_scores, picked_from)
    return [
        Comparison(
            metric=metric,
            first=scores.score,
            second=baseline_scores.score,
            difference=verdict.difference,
            ci=verdict.ci,
            p_value=verdict.p_value,
            subjects=scores.subjects,
            split=run.benchmark.side,
            simulated=run.benchmark.simulated,
            notes=_notes(run, baseline, verdict),
            scope=verdict.scope,
            to_settle=verdict.to_settle,
            picked_from=picked_from,
            verdict=verdict.outcome,
            weights_verdict=verdict.of_weights,
        )
        for run, scores, verdict in zip(runs, all_scores, judged, strict=True)
    ]


def compare_runs(
    first: Run, second: Run, metric: str | None = None, *, picked_from: int = 1
) -> Comparison:
    """By default in the first's own objective.

    `picked_from` counts the candidates of which the first was chosen, on these very scores.
    """
    (comparison,) = _compare_all([first], second, metric or first.metric, picked_from)
    return comparison


def compare(
    first: str, second: str, *, metric: str = "macro_f1", workspace: WorkspaceLike = None
) -> Comparison:
    """Two runs of one benchmark, each named by its run id or as STUDY/RUN."""
    if metric not in OBJECTIVES:
        raise unknown("metric", metric, OBJECTIVES)
    home = open_workspace(workspace)
    return compare_runs(find_run(home, first).run, find_run(home, second).run, metric)


def _compare_winner(winner: Run, other: Run, runs: Sequence[Run]) -> Comparison:
    """A search's winner minus another of its `runs`, allowing for the pick where it flatters."""
    picked = winner.benchmark.side == "validation" and winner.trial is not None
    candidates = sum(run.trial is not None for run in runs)
    return compare_runs(winner, other, picked_from=candidates if picked else 1)


def winner_verdicts(study: Study, runs: Sequence[Run]) -> list[str]:
    """How a finished search's winner stands to the floor and to the published recipe, in words.

    Of an adaptation, what to do.
    """
    complete = {run.id: run for run in runs if run.complete}
    if study.kind == "adapt" and complete:
        return answer(methods_table(study, runs))
    if study.kind != "search" or study.winner not in complete:
        return []
    winner = complete[study.winner]
    said = []
    for name, other in (("the floor", study.floor), ("the published recipe", study.baseline)):
        if other == winner.id:
            said.append(f"The winner is {name} itself.")
        elif other in complete:
            said.append(_compare_winner(winner, complete[other], runs).against(name))
    return said


def _against_baseline(
    study: Study, baseline: Run, runs: Sequence[Run]
) -> list[tuple[Run, Comparison]]:
    others = [run for run in runs if run.complete and run is not baseline]
    if study.kind in ("ablate", "adapt"):
        others = [run for run in others if run.train_subjects == baseline.train_subjects]
        comparisons = _compare_all(others, baseline, baseline.metric, picked_from=1)
        return list(zip(others, comparisons, strict=True))
    return [(run, _compare_winner(run, baseline, runs)) for run in others if run.id == study.winner]


def deleted_in_mlflow(workspace: Workspace, study: str) -> list[str]:
    """None while MLflow is away: the stored records are all that its callers need."""
    try:
        return deleted_runs(workspace, study)
    except InputError:
        return []


def differences(study: str, *, workspace: WorkspaceLike = None) -> pd.DataFrame:
    """Each variant of an ablation minus the full model, or a winner minus the published recipe.

    Of an adaptation, each method minus the unchanged model, with the most training subjects.
    `p_value` is corrected for the number of rows (Holm), and for a winner's having been picked on
    the same scores; the intervals are not. A run that was deleted in MLflow has no row, but still
    counts in that number. Other studies give no rows.
    """
    home = open_workspace(workspace)
    record = load_study(home.storage, study)
    runs = load_runs(home.storage, study)
    baseline = next((run for run in runs if run.id == record.baseline), None)
    if baseline is None or not baseline.complete:
        return pd.DataFrame()
    deleted = deleted_in_mlflow(home, study)
    return pd.DataFrame(
        {
            "entry": run.id,
            "variant": run.variant,
            "baseline": baseline.variant,
            "metric": found.metric,
            "score": found.first,
            "baseline_score": found.second,
            "difference": found.difference,
            "ci": list(found.ci),
            "p_value": found.p_value,
            "subjects": found.subjects,
            "split": found.split,
            "simulated": found.simulated,
            "scope": found.scope,
            "to_settle": asdict(found.to_settle) if found.to_settle else None,
            "picked_from": found.picked_from,
            "verdict": found.verdict,
            "weights_verdict": found.weights_verdict,
        }
        for run, found in _against_baseline(record, baseline, runs)
        if run.id not in deleted and baseline.id not in deleted
    )
