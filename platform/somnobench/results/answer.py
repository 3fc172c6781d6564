"""A study's answer in one sentence, for every kind of study.

What the study has named decides the form: a baseline or a floor to stand against, and a winner.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import pandas as pd

from somnobench.evaluation.metrics import METRICS, MIN_SUBJECTS, interval
from somnobench.evaluation.verdicts import Verdict, judge_against, judge_ranking
from somnobench.records.run import Entry
from somnobench.records.study import Study
from somnobench.results.boards import board_of, is_ranked, run_of
from somnobench.storage import Storage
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


def ways_table(study: Study, entries: Sequence[Entry]) -> pd.DataFrame:
    """A row for each way and number of training subjects. `chosen` is the best on validation.

    A verdict is the way minus a baseline. Its p-value is corrected for the number of ways.
    """
    complete = [entry for entry in entries if entry.complete]
    complete.sort(key=lambda entry: list(ADVICE).index(entry.variant))
    rows = []
    for size in sorted({entry.train_subjects or 0 for entry in complete}):
        board = [entry for entry in complete if (entry.train_subjects or 0) == size]
        rows += _rows(board, study.definition.metric)
    return pd.DataFrame(rows)


def _rows(board: Sequence[Entry], metric: str) -> list[dict[str, Any]]:
    validated = [entry for entry in board if entry.validation]
    chosen = max(validated, key=lambda entry: entry.validation[metric], default=None)
    verdicts = {column: _against(board, way, metric) for way, column in BASELINES.items()}
    rows = []
    for entry in board:
        estimate = interval(METRICS[metric], entry.matrices())
        rows.append(
            {
                "entry": entry.id,
                "way": entry.variant,
                "train_subjects": entry.train_subjects,
                "metric": metric,
                "score": estimate.value,
                "ci": [estimate.low, estimate.high],
                "validation": entry.validation.get(metric, math.nan),
                "chosen": entry is chosen,
                **{column: found.get(entry.id) for column, found in verdicts.items()},
                "subjects": len(entry.subjects),
                "simulated": entry.benchmark.simulated,
            }
        )
    return rows


def _against(board: Sequence[Entry], way: str, metric: str) -> dict[str, dict[str, Any]]:
    baseline = next((entry for entry in board if entry.variant == way), None)
    others = [entry for entry in board if entry is not baseline]
    if baseline is None or not others:
        return {}
    judged = judge_against([run_of(entry, metric) for entry in others], run_of(baseline, metric))
    return {entry.id: _plain(verdict) for entry, verdict in zip(others, judged, strict=True)}


def _plain(verdict: Verdict) -> dict[str, Any]:
    return {"difference": verdict.difference, "ci": list(verdict.ci), **verdict.columns()}


def answer(ways: pd.DataFrame) -> list[str]:
    """What to do, in a sentence for each number of training subjects; then what that holds for."""
    rows = ways.to_dict("records")
    said = [_advice(row) for row in rows if row["chosen"]]
    if not said:
        return ["No way is chosen, since there were no validation subjects to choose on."]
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
        _method_standing(row[column], _NAMES[way])
        for way, column in BASELINES.items()
        if row[column]
    ]
    result = f"its test {LABELS[row['metric']]} is {score(row['score'])}"
    return f"{advice}: {', '.join([result, ' and '.join(standings)] if standings else [result])}."


def _method_standing(verdict: Row, other: str) -> str:
    gap = signed(verdict["difference"])
    if math.isnan(verdict["p_value"]):
        return f"{gap} against {other}"
    evidence = f"{gap}, 95% CI {span(verdict['ci'], '+.3f')}"
    return f"it {of_difference(verdict).clause.format(other)} [{evidence}]"


class _Rival(NamedTuple):
    name: str
    verdict: Verdict  # the rival minus the run that the answer is about


def _names(entry: Entry) -> dict[str, str]:
    return {"model": entry.model, "variant": entry.variant, "size": entry.size, "study": entry.id}


def name_of(entry: Entry) -> str:
    return run_name(_names(entry))


def score_in_words(entry: Entry) -> str:
    """Of a complete entry: the score, its interval, and what it was measured on."""
    benchmark = entry.benchmark
    estimate = interval(METRICS[entry.metric], entry.matrices())
    words = f"a {benchmark.side} {LABELS[entry.metric]} of {score(estimate.value)}"
    if len(entry.subjects) >= MIN_SUBJECTS:
        words += f" (95% CI {span((estimate.low, estimate.high))})"
    link = "in a transfer from" if benchmark.protocol == "transfer" else "of"
    words += f" on {plural(len(entry.subjects), 'subject')} {link} {benchmark.dataset}"
    remarks = {
        "SIMULATED data": benchmark.simulated,
        "tuned on subjects that it is tested on": entry.tuned,
        "outdated": entry.outdated,
    }
    applying = [remark for remark, applies in remarks.items() if applies]
    return f"{words} ({'; '.join(applying)})" if applying else words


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


def _yardsticks(study: Study, winner: Entry, entries: Sequence[Entry]) -> list[_Rival]:
    """A search's floor and published recipe, allowing for the pick where it flatters."""
    is_picked = winner.benchmark.side == "validation" and winner.trial is not None
    picked_from = sum(entry.trial is not None for entry in entries) if is_picked else 1
    titles = {study.baseline: "the published recipe", study.floor: "the floor"}
    own = run_of(winner, winner.metric)
    rivals = []
    for entry in entries:
        if entry.id in titles and entry.complete and entry is not winner:
            (verdict,) = judge_against([run_of(entry, winner.metric)], own, picked_from)
            rivals.append(_Rival(titles[entry.id], verdict))
    return rivals


def _variants(baseline: Entry, board: Sequence[Entry]) -> list[_Rival]:
    others = [entry for entry in board if entry is not baseline]
    runs = [run_of(entry, baseline.metric) for entry in others]
    verdicts = judge_against(runs, run_of(baseline, baseline.metric))
    return [_Rival(entry.variant, verdict) for entry, verdict in zip(others, verdicts, strict=True)]


def _on_its_board(lead: Entry, board: Sequence[Entry]) -> str:
    """With the leaderboard's own verdicts, so that the sentence agrees with the table."""
    runs = {entry.id: run_of(entry, lead.metric) for entry in board}
    best, *others = sorted(board, key=lambda entry: -runs[entry.id].score)
    best_name, *names = run_names([_names(entry) for entry in (best, *others)])
    verdicts = judge_ranking(runs[best.id], [runs[entry.id] for entry in others])
    if lead is best:
        return _standing(list(map(_Rival, names, verdicts)))
    place = next(index for index, entry in enumerate(others) if entry is lead)
    clause = standing(verdicts[place].columns(), ahead=False).clause
    return clause.format(f"{best_name}, which scores highest here")


def _verdict(study: Study, lead: Entry, entries: Sequence[Entry]) -> str:
    """Empty if there is nothing to stand against."""
    key = board_of(lead).key
    board = [entry for entry in entries if is_ranked(entry) and board_of(entry).key == key]
    if len(board) < 2:
        return ""
    if len(lead.subjects) < MIN_SUBJECTS:
        return ", which are too few for a verdict"
    if any(entry.trial for entry in entries):
        rivals = _yardsticks(study, lead, entries)
        return f", and {_standing(rivals)}" if rivals else ""
    if lead.id == study.baseline:
        return f", and {_standing(_variants(lead, board))}"
    ranked = [entry for entry in board if entry.apart == lead.apart]
    return f", and {_on_its_board(lead, ranked)}" if ranked[1:] else ""


def leading_entry(study: Study, entries: Sequence[Entry]) -> Entry | None:
    """What the answer is about: the baseline that variants are set against, or else the winner."""
    complete = {entry.id: entry for entry in entries if entry.complete}
    is_search = any(entry.trial for entry in entries)
    if not is_search and study.baseline in complete:
        return complete[study.baseline]
    return complete.get(study.winner or "")


def _own_answer(study: Study, entries: Sequence[Entry], storage: Storage | None) -> str:
    """Of the kinds of study that ask something else than which run is best."""
    are_ways = all(entry.variant in ADVICE for entry in entries)
    if study.kind == "adapt" and study.winner and are_ways:
        ways = ways_table(study, entries)
        return answer(ways[ways["entry"] == study.winner])[0]
    if study.kind == "reproduce" and storage:
        from somnobench.results.reproduction import reproduction_of  # this brings torch

        found = reproduction_of(storage, study.name)
        return found.answer if found else ""
    return ""


def study_answer(study: Study, entries: Sequence[Entry], storage: Storage | None = None) -> str:
    """One sentence of plain text, from the stored records alone.

    With `storage`, a reproduction is set against its paper.
    """
    if study.state in ("running", "stopped"):
        return "The study has not finished, so it has no answer yet."
    complete = [entry for entry in entries if is_ranked(entry)]
    lead = leading_entry(study, entries)
    if study.state == "failed" or not complete:
        return "The study ended without a result."
    if own := _own_answer(study, entries, storage):
        is_simulated = complete[0].benchmark.simulated
        return f"{own.removesuffix('.')} (SIMULATED data)." if is_simulated else own
    if lead is None:
        lead = max(complete, key=lambda entry: run_of(entry, entry.metric).score)
        subject = f"No winner was chosen; {name_of(lead)} scores highest, with"
    elif lead.id == study.floor:
        subject = f"The winner is the floor, {name_of(lead)}, which has"
    elif any(entry.trial for entry in entries):
        subject = f"The winner, {name_of(lead)}, has"
    elif lead.id == study.baseline:
        subject = f"The baseline, {name_of(lead)}, has"
    else:
        subject = f"The study's choice, {name_of(lead)}, has"
    return f"{subject} {score_in_words(lead)}{_verdict(study, lead, entries)}."
