"""A study's answer in one sentence, for every kind of study.

What the study has named decides the form: a baseline or a floor to stand against, and a winner.
"""

import math
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import pandas as pd

from somnobench.evaluation.metrics import METRICS, MIN_SUBJECTS, all_scores, interval
from somnobench.evaluation.verdicts import Verdict, judge_against, judge_ranking
from somnobench.records.run import Run
from somnobench.records.study import Study
from somnobench.results.boards import board_of, is_ranked, scores_of
from somnobench.storage import Storage
from somnobench_dashboards import wording
from somnobench_dashboards.verdicts import in_words, of_difference, scope_note, standing
from somnobench_dashboards.wording import (
    LABELS,
    Row,
    plural,
    run_name,
    run_names,
    score,
    signed,
    span,
)

UNCHANGED = "unchanged"
NORMALISED = "normalised"
HEAD = "head"
FINE_TUNED = "fine-tuned"
FROM_NOTHING = "from-nothing"
ADVICE = {  # from the least change to the most
    UNCHANGED: "Use the model unchanged",
    NORMALISED: "Renew only the model's normalisation",
    HEAD: "Train only the model's head",
    FINE_TUNED: "Fine-tune the whole model",
    FROM_NOTHING: "Train a new model from nothing",
}
# The column of each baseline, and its name in a sentence.
BASELINES = {UNCHANGED: "against_unchanged", FROM_NOTHING: "against_nothing"}
_NAMES = {UNCHANGED: "the unchanged model", FROM_NOTHING: "training from nothing"}


_MOST_NAMED = 3


def methods_table(study: Study, runs: Sequence[Run]) -> pd.DataFrame:
    """A row for each method and number of training subjects. `chosen` is the best on validation.

    A verdict is the method minus a baseline. Its p-value is corrected for the number of methods.
    """
    complete = [run for run in runs if run.complete]
    complete.sort(key=lambda run: list(ADVICE).index(run.variant))
    rows = []
    for size in sorted({run.train_subjects or 0 for run in complete}):
        board = [run for run in complete if (run.train_subjects or 0) == size]
        rows += _rows(board, study.definition.metric)
    return pd.DataFrame(rows)


def _rows(board: Sequence[Run], metric: str) -> list[dict[str, Any]]:
    validated = [run for run in board if run.validation]
    chosen = max(validated, key=lambda run: run.validation[metric], default=None)
    verdicts = {column: _against(board, method, metric) for method, column in BASELINES.items()}
    rows = []
    for run in board:
        estimate = interval(METRICS[metric], run.matrices())
        rows.append(
            {
                "entry": run.id,
                "way": run.variant,
                "train_subjects": run.train_subjects,
                "metric": metric,
                "score": estimate.value,
                "ci": [estimate.low, estimate.high],
                "validation": run.validation.get(metric, math.nan),
                "chosen": run is chosen,
                **{column: found.get(run.id) for column, found in verdicts.items()},
                "subjects": len(run.subjects),
                "simulated": run.benchmark.simulated,
                "remarks": _remarks(run),
            }
        )
    return rows


def _against(board: Sequence[Run], method: str, metric: str) -> dict[str, dict[str, Any]]:
    baseline = next((run for run in board if run.variant == method), None)
    others = [run for run in board if run is not baseline]
    if baseline is None or not others:
        return {}
    judged = judge_against([scores_of(run, metric) for run in others], scores_of(baseline, metric))
    return {run.id: _plain(verdict) for run, verdict in zip(others, judged, strict=True)}


def _plain(verdict: Verdict) -> dict[str, Any]:
    return {"difference": verdict.difference, "ci": list(verdict.ci), **verdict.columns()}


def answer(methods: pd.DataFrame) -> list[str]:
    """What to do, in a sentence for each number of training subjects; then what that holds for."""
    rows = methods.to_dict("records")
    said = [_advice(row) for row in rows if row["chosen"]]
    if not said:
        return ["No method is chosen, since there were no validation subjects to choose on."]
    verdicts = [row[column] for row in rows for column in BASELINES.values() if row[column]]
    if all(math.isnan(verdict["p_value"]) for verdict in verdicts):
        return [*said, f"There is no verdict on {plural(rows[0]['subjects'], 'test subject')}."]
    alike = [verdict for verdict in verdicts if verdict["scope"] == verdicts[0]["scope"]]
    return [*said, scope_note(alike).replace("`bench --seeds 3`", "`--seeds 3`")]


def _advice(row: Row) -> str:
    advice = ADVICE[row["way"]]
    if size := row["train_subjects"]:
        advice = f"With {plural(size, 'training subject')}, {advice[0].lower()}{advice[1:]}"
    standings = [
        _method_standing(row[column], _NAMES[method])
        for method, column in BASELINES.items()
        if row[column]
    ]
    result = f"its test {LABELS[row['metric']]} is {score(row['score'])}{row['remarks']}"
    if standings:
        result += f", and {' and '.join(standings)}"
    return f"{advice}: {result}."


def _method_standing(verdict: Row, other: str) -> str:
    gap = signed(verdict["difference"])
    if math.isnan(verdict["p_value"]):
        return f"it is {gap} against {other}"
    evidence = f"{gap}, 95% CI {span(verdict['ci'], '+.3f')}"
    return f"it {of_difference(verdict).clause.format(other)} [{evidence}]"


class _Rival(NamedTuple):
    name: str
    verdict: Verdict  # the rival minus the run that the answer is about


def _names(run: Run) -> dict[str, str]:
    return {"model": run.model, "variant": run.variant, "size": run.size, "study": run.id}


def name_of(run: Run) -> str:
    return run_name(_names(run))


def only_stages(run: Run) -> str:
    return wording.only_stages(all_scores(run.matrices().sum((0, 1))))


def why_winner(study: Study, runs: Sequence[Run]) -> str:
    """What chose the winner, which is not always the first of its leaderboard."""
    complete = {run.id: run for run in runs if run.complete}
    winner = complete.get(study.winner or "")
    if winner is None or len(complete) < 2:
        return ""
    if study.kind == "reproduce":
        return "It is the paper's own model, whatever the scores."
    if not winner.validation:
        return ""
    if winner.benchmark.side != "test":
        return _why_on_validation(study, winner)
    label = f"{LABELS[winner.metric]} {score(winner.validation[winner.metric])}"
    said = f"It was chosen on validation subjects ({label}), since test scores choose nothing."
    origin = complete.get(winner.origin or "")
    return f"{said} {_why_on_validation(study, origin)}" if origin else said


def _why_on_validation(study: Study, winner: Run) -> str:
    if study.definition.max_params:
        return (
            f"It was chosen among the runs with at most {study.definition.max_params:,} parameters."
        )
    if winner.members:
        return (
            "Its validation score is at least that of the best trial, once each fold is scored by "
            "the trial that the other folds pick."
        )
    if study.ensemble == 1:
        return "It is the best trial."
    return "It has the best validation score."


def score_in_words(run: Run) -> str:
    """Of a complete run: the score, its interval, and what it was measured on."""
    benchmark = run.benchmark
    estimate = interval(METRICS[run.metric], run.matrices())
    words = f"a {benchmark.side} {LABELS[run.metric]} of {score(estimate.value)}"
    if len(run.subjects) >= MIN_SUBJECTS:
        words += f" (95% CI {span((estimate.low, estimate.high))})"
    link = "in a transfer from" if benchmark.protocol == "transfer" else "of"
    words += f" on {plural(len(run.subjects), 'subject')} {link} {benchmark.dataset}"
    return words + _remarks(run)


def _remarks(run: Run) -> str:
    """What its score must not be quoted without, to follow it."""
    stages = only_stages(run)
    remarks = {
        "SIMULATED data": run.benchmark.simulated,
        f"they have only {stages}": stages,
        "tuned on subjects that it is tested on": run.tuned,
        "from weights that may have seen these subjects": run.pretrained,
        "made elsewhere, by a stager that may have seen these subjects": run.role == "external",
        "outdated": run.outdated,
    }
    applying = [remark for remark, applies in remarks.items() if applies]
    return f" ({'; '.join(applying)})" if applying else ""


def _standing(rivals: Sequence[_Rival]) -> str:
    """To follow "and"."""
    standings = [
        (name, standing(verdict.columns(), ahead=verdict.difference < 0))
        for name, verdict in rivals
    ]
    words = in_words(standings, _MOST_NAMED)
    if any(rival.verdict.scope == "weights" for rival in rivals):
        words += " (for these trained weights only)"
    return words


def _yardsticks(study: Study, winner: Run, runs: Sequence[Run]) -> list[_Rival]:
    """A search's floor and published recipe, allowing for the pick where it flatters."""
    is_picked = winner.benchmark.side == "validation" and winner.trial is not None
    picked_from = sum(run.trial is not None for run in runs) if is_picked else 1
    titles = {study.baseline: "the published recipe", study.floor: "the floor"}
    own = scores_of(winner, winner.metric)
    rivals = []
    for run in runs:
        if run.id in titles and run.complete and run is not winner:
            (verdict,) = judge_against([scores_of(run, winner.metric)], own, picked_from)
            rivals.append(_Rival(titles[run.id], verdict))
    return rivals


def _variants(baseline: Run, board: Sequence[Run]) -> list[_Rival]:
    others = [run for run in board if run is not baseline]
    runs = [scores_of(run, baseline.metric) for run in others]
    verdicts = judge_against(runs, scores_of(baseline, baseline.metric))
    return [_Rival(run.variant, verdict) for run, verdict in zip(others, verdicts, strict=True)]


def _on_its_board(lead: Run, board: Sequence[Run]) -> str:
    """With the leaderboard's own verdicts, so that the sentence agrees with the table."""
    runs = {run.id: scores_of(run, lead.metric) for run in board}
    best, *others = sorted(board, key=lambda run: -runs[run.id].score)
    best_name, *names = run_names([_names(run) for run in (best, *others)])
    verdicts = judge_ranking(runs[best.id], [runs[run.id] for run in others])
    if lead is best:
        return _standing(list(map(_Rival, names, verdicts)))
    place = next(index for index, run in enumerate(others) if run is lead)
    clause = standing(verdicts[place].columns(), ahead=False).clause
    return clause.format(f"{best_name}, which scores highest here")


def _verdict(study: Study, lead: Run, runs: Sequence[Run]) -> str:
    """Empty if there is nothing to stand against."""
    key = board_of(lead).key
    board = [run for run in runs if is_ranked(run) and board_of(run).key == key]
    if len(board) < 2:
        return ""
    if len(lead.subjects) < MIN_SUBJECTS:
        return ", which are too few for a verdict"
    if any(run.trial for run in runs):
        rivals = _yardsticks(study, lead, runs)
        return f", and {_standing(rivals)}" if rivals else ""
    if lead.id == study.baseline:
        return f", and {_standing(_variants(lead, board))}"
    ranked = [run for run in board if run.apart == lead.apart]
    return f", and {_on_its_board(lead, ranked)}" if ranked[1:] else ""


def leading_run(study: Study, runs: Sequence[Run]) -> Run | None:
    """What the answer is about: the baseline that variants are set against, or else the winner."""
    complete = {run.id: run for run in runs if run.complete}
    is_search = any(run.trial for run in runs)
    if not is_search and study.baseline in complete:
        return complete[study.baseline]
    return complete.get(study.winner or "")


def _own_answer(study: Study, runs: Sequence[Run], storage: Storage | None) -> str:
    """Of the kinds of study that ask something else than which run is best."""
    are_methods = all(run.variant in ADVICE for run in runs)
    if study.kind == "adapt" and study.winner and are_methods:
        methods = methods_table(study, runs)
        return answer(methods[methods["entry"] == study.winner])[0]
    if study.kind == "reproduce" and storage:
        from somnobench.results.reproduction import reproduction_of  # this brings torch

        found = reproduction_of(storage, study.name)
        if found and any(run.benchmark.simulated for run in runs):
            return f"{found.answer.removesuffix('.')} (SIMULATED data)."
        return found.answer if found else ""
    return ""


def study_answer(
    study: Study, runs: Sequence[Run], storage: Storage | None = None, deleted: Collection[str] = ()
) -> str:
    """One sentence of plain text, from the stored records alone.

    With `storage`, a reproduction is set against its paper. The runs that were `deleted` in MLflow
    are not spoken of.
    """
    if study.state in ("running", "stopped"):
        return "The study has not finished, so it has no answer yet."
    lead = leading_run(study, runs)
    if lead and lead.id in deleted:
        return f"The run {lead.name}, which holds the study's answer, was deleted in MLflow."
    runs = [run for run in runs if run.id not in deleted or run.trial]
    complete = [run for run in runs if is_ranked(run)]
    if study.state == "failed" or not complete:
        return "The study ended without a result."
    if own := _own_answer(study, runs, storage):
        return own
    if lead is None:
        lead = max(complete, key=lambda run: scores_of(run, run.metric).score)
        subject = f"No winner was chosen; {name_of(lead)} scores highest, with"
        if len(complete) == 1:
            subject = f"{name_of(lead)} has"
    elif lead.id == study.floor:
        subject = f"The winner is the floor, {name_of(lead)}, which has"
    elif study.definition.protocol == "nested":
        subject = "The search, with a winner of its own in each outer fold, has"
    elif any(run.trial for run in runs):
        subject = f"The winner, {name_of(lead)}, has"
    elif lead.id == study.baseline:
        subject = f"The baseline, {name_of(lead)}, has"
    else:
        basis = " on validation subjects" if len(complete) > 1 and lead.validation else ""
        subject = f"The study's choice{basis}, {name_of(lead)}, has"
        if len(complete) == 1:
            subject = f"{name_of(lead)} has"
    return f"{subject} {score_in_words(lead)}{_verdict(study, lead, runs)}."
