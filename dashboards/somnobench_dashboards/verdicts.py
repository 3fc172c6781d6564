"""Verdicts in words: how runs stand to each other, what that holds for, and what would settle it.

Every table, figure and sentence takes its words for a verdict from `standing`.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from somnobench_dashboards.wording import (
    LABELS,
    Row,
    capital,
    listing,
    p_value,
    plural,
    run_names,
    score,
    signed,
    span,
)

EQUAL_WITHIN = 0.01  # in the metric that is compared
SCOPES = {
    "recipes": "This holds for the recipes: the noise of both subjects and training is counted.",
    "weights": (
        "With one seed, this holds for these trained weights only, and not for their recipes: "
        "`bench --seeds 3` would count the noise of training."
    ),
}
_WITHIN = f"within {EQUAL_WITHIN}"
_OTHERS_HOLD = (
    "A verdict holds for the recipes unless it speaks of weights: the noise of both subjects and "
    "training is counted."
)
_TOO_FEW = "too few fits to tell for the recipes"
TO_SETTLE = "To settle: about what a true gap of that size would take to show."


class Standing(NamedTuple):
    """How one run stands to another."""

    mark: str  # beside a rank or a difference
    label: str  # in a cell or a legend
    clause: str  # follows the run's name; {} is the other's
    meaning: str  # by itself, where both runs are known


BETTER = Standing("", "better", "is better than {}", "it is better")
WORSE = Standing("", "worse", "is worse than {}", "it is worse")
EQUAL = Standing("=", "equal", f"equals {{}} {_WITHIN}", f"the scores are equal {_WITHIN}")
FEW_FITS = Standing(
    "?", "too few fits", "cannot be told from {} (too few fits)", "too few fits to tell"
)
FEW_SUBJECTS = Standing(
    "?", "too few subjects", "cannot be told from {} (too few subjects)", "too few subjects to tell"
)
BETTER_WEIGHTS = Standing(
    "w",
    "better weights",
    f"has better trained weights than {{}} ({_TOO_FEW})",
    f"these trained weights are better, with {_TOO_FEW}",
)
WORSE_WEIGHTS = Standing(
    "w",
    "worse weights",
    f"has worse trained weights than {{}} ({_TOO_FEW})",
    f"these trained weights are worse, with {_TOO_FEW}",
)
EQUAL_WEIGHTS = Standing(
    "~",
    "equal weights",
    f"has trained weights that equal those of {{}} {_WITHIN} ({_TOO_FEW})",
    f"these trained weights are equal {_WITHIN}, with {_TOO_FEW}",
)
STANDINGS = (
    BETTER,
    BETTER_WEIGHTS,
    EQUAL,
    EQUAL_WEIGHTS,
    FEW_FITS,
    FEW_SUBJECTS,
    WORSE_WEIGHTS,
    WORSE,
)


def standing(verdict: Row, ahead: bool) -> Standing:
    """Of the run that scores higher, if `ahead`, or else of the other.

    Where the fits are too few to decide on the recipes, it is that of the trained weights.
    """
    if verdict["verdict"] == "differs":
        return BETTER if ahead else WORSE
    if verdict["verdict"] == "equal":
        return EQUAL
    if verdict["weights_verdict"] == "differs":
        return BETTER_WEIGHTS if ahead else WORSE_WEIGHTS
    if verdict["weights_verdict"] == "equal":
        return EQUAL_WEIGHTS
    more_fits_help = verdict["scope"] == "recipes" and not math.isnan(verdict["p_value"])
    return FEW_FITS if more_fits_help else FEW_SUBJECTS


def of_difference(row: Row) -> Standing:
    """Of the first run of a `difference`."""
    return standing(row, ahead=row["difference"] > 0)


def _to_best(row: Row) -> Standing | None:
    is_judged = row["rank"] > 1 and not row["too_few_subjects"]
    return standing(row, ahead=False) if is_judged else None


def marked_rank(row: Row) -> str:
    found = _to_best(row)
    return f"{row['rank']}{found.mark if found else ''}"


def legend(standings: Iterable[Standing | None]) -> str:
    """Of those that have a mark."""
    shown = set(standings)
    return "; ".join(
        f"{each.mark} {each.meaning}" for each in STANDINGS if each in shown and each.mark
    )


def rank_legend(rows: Sequence[Row]) -> list[str]:
    """What the marks beside these rows' ranks mean, if they have any."""
    marks = legend(map(_to_best, rows))
    return [f"Against the best: {marks}. A rank with no mark is worse."] if marks else []


def in_words(rivals: Iterable[tuple[str, Standing]], most_named: int) -> str:
    """How one run stands to each of these, to follow its name."""
    names = defaultdict(list)
    for name, found in rivals:
        names[found].append(name)
    *first, last = (
        each.clause.format(listing(names[each], most_named)) for each in STANDINGS if names[each]
    )
    return f"{', '.join(first)}, but {last}" if first else last


def effort(to_settle: Row | None, subjects: int) -> str:
    """What would settle an undecided verdict on this many subjects, or nothing."""
    if not to_settle:
        return ""
    seeds = plural(to_settle["seeds"], "seed")
    if to_settle["subjects"] <= subjects:
        return seeds
    rounded = max(int(float(f"{to_settle['subjects']:.2g}")), subjects + 1)
    return f"{seeds} and {rounded:,} subjects"


def settling(to_settle: Row, subjects: int) -> str:
    gap, needed = to_settle["gap"], effort(to_settle, subjects)
    return f"To settle it, a true gap of {gap:.3f} would take about {needed} to show."


def against(pair: Row, other: str) -> str:
    """A comparison as a paragraph, with `other` as the name of its second run."""
    gap = (
        f"Against {other} ({score(pair['second'])}), its {pair['split']} "
        f"{LABELS[pair['metric']]} differs by {signed(pair['difference'])}"
    )
    if math.isnan(pair["p_value"]):
        return f"{gap}, on {plural(pair['subjects'], 'subject')}: too few for a verdict."
    evidence = f"95% CI {span(pair['ci'], '+.3f')}, p {p_value(pair['p_value'])}"
    if pair["picked_from"] > 1:
        evidence += f" as the best of {pair['picked_from']:,}"
    sentences = [f"{gap} ({evidence}): {of_difference(pair).meaning}.", scope_note([pair])]
    if pair["to_settle"]:
        sentences.append(settling(pair["to_settle"], pair["subjects"]))
    return " ".join(sentences)


def scope_note(rows: Sequence[Row], names: Sequence[str] = ()) -> str:
    """What the verdicts of these rows hold for. Rows whose scopes may differ need `names`."""
    of_weights = [place for place, row in enumerate(rows) if row["scope"] == "weights"]
    if not of_weights:
        turned = any(standing(row, True) in (BETTER_WEIGHTS, EQUAL_WEIGHTS) for row in rows)
        return _OTHERS_HOLD if turned else SCOPES["recipes"]
    if len(of_weights) == len(rows):
        return SCOPES["weights"]
    named = listing([names[place] for place in of_weights], 4)
    return (
        f"For {named}, the verdict holds for the trained weights only: one side has one seed. "
        "The others hold for the recipes, unless they speak of weights."
    )


def ranking_notes(rows: Sequence[Row]) -> list[str]:
    """For the rows of one leaderboard: the verdicts' scope.

    What would settle a pair is left to `compare` and to ablations. Here it would be another figure,
    since it allows for all pairs of rows.
    """
    if len(rows) < 2 or rows[0]["too_few_subjects"]:
        return []
    return [scope_note(rows[1:], run_names(rows)[1:])]


def difference_notes(rows: Sequence[Row]) -> list[str]:
    """For the rows of one table of differences, which must have p-values."""
    picked_from = rows[0]["picked_from"]
    if picked_from > 1:
        correction = f"The p-value allows for a pick from {picked_from:,}; the interval does not."
    else:
        correction = "The p-values are corrected for their number (Holm); the intervals are not."
    notes = [correction, scope_note(rows, [row["variant"] for row in rows])]
    shown = set(map(of_difference, rows))
    explained = (EQUAL, EQUAL_WEIGHTS, BETTER_WEIGHTS, WORSE_WEIGHTS)
    notes += [f"{capital(each.label)}: {each.meaning}." for each in explained if each in shown]
    if any(row["to_settle"] for row in rows):
        notes.append(TO_SETTLE)
    return notes
