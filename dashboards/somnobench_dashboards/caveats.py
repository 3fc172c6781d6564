"""What a reader must know beside a score."""

import math
from collections.abc import Sequence

from somnobench_dashboards.verdicts import difference_notes, ranking_notes
from somnobench_dashboards.wording import Row, absent_stages, listing, plural, run_names

VALIDATION = "These are validation scores: the best of many is flattered by having been picked."
OBSERVATIONAL = (
    "Observational: the sampler chose these settings together, and favoured what looked good. "
    "Run `ablate` for a controlled test."
)
AUDIT = "The gain is what picking checkpoints on the test subjects would add. It is never ranked."
PRETRAINED = (
    "The network's own code loads trained weights. We cannot know whom they have seen: if any of "
    "the scored subjects, its score is flattered."
)
EXTERNAL = (
    "Its stages were made elsewhere. We cannot know whom that stager was trained on: if on any of "
    "the scored subjects, its score is flattered."
)
_FLOOR = "The floor is features-gbt untuned: what you get without searching."
_ENSEMBLE = "An ensemble's costs are those of all its members."
_NESTED = "A nested row scores a whole search, or its yardstick, on these same folds."


def too_few(split: str, subjects: int) -> str:
    return (
        f"The {split} scores rest on {plural(subjects, 'subject')}. Too few subjects for an "
        "interval, or to tell a difference from noise."
    )


def by_group(column: str) -> str:
    return (
        f"The folds are by {column}, so each was scored on groups that it had not trained on. "
        "Intervals are over these groups' subjects, and do not cover how another group may differ."
    )


def outdated(names: Sequence[str]) -> str:
    return f"Outdated, since the model was corrected after the training: {listing(names)}."


def of_differences(rows: Sequence[Row]) -> list[str]:
    first = rows[0]
    if math.isnan(first["p_value"]):
        return [too_few(first["split"], first["subjects"])]
    return difference_notes(rows)


def of_scores(rows: Sequence[Row]) -> list[str]:
    """What the scores of one benchmark's rows must not be shown without."""
    first = rows[0]
    named = list(zip(run_names(rows), rows, strict=True))
    notes = []
    if first["too_few_subjects"]:
        notes.append(too_few(first["split"], first["subjects"]))
    if first["split"] != "test":
        notes.append(VALIDATION)
    if isinstance(column := first.get("fold_by"), str):  # a table has NaN for none
        notes.append(by_group(column))
    if absent := absent_stages(first):
        notes.append(absent)
    if tuned := [name for name, row in named if row["tuned_on_test"]]:
        notes.append(f"Tuned on subjects that are tested here, and so flattered: {listing(tuned)}.")
    if loading := [name for name, row in named if row.get("pretrained")]:
        notes.append(f"{listing(loading)}: {PRETRAINED}")
    if external := [name for name, row in named if row["role"] == "external"]:
        notes.append(f"{listing(external)}: {EXTERNAL}")
    return notes


def of_board(rows: Sequence[Row]) -> list[str]:
    """The caveats of leaderboard rows that are of one benchmark, best first."""
    roles = {row["role"] for row in rows}
    protocols = {row["protocol"] for row in rows}
    notes = ranking_notes(rows) + of_scores(rows)
    if times := rows[0]["times_scored"]:
        notes.append(f"The locked subjects have been scored {plural(times, 'time')}.")
    if "floor" in roles:
        notes.append(_FLOOR)
    if "ensemble" in roles:
        notes.append(_ENSEMBLE)
    if "nested" in protocols and len(protocols) > 1:
        notes.append(_NESTED)
    if old := [name for name, row in zip(run_names(rows), rows, strict=True) if row["outdated"]]:
        notes.append(outdated(old))
    return notes
