"""Whom trained weights, and the weights that they were started from, have seen."""

from collections.abc import Collection, Iterable, Sequence
from operator import not_
from typing import Self

from pydantic import BaseModel, ConfigDict, Field

from somnobench.data.dataset import Dataset
from somnobench.data.marks import HIDDEN, NIGHT, Seen, anonymous, why_the_same, without_names
from somnobench.errors import InputError
from somnobench.storage import Storage


class Generation(BaseModel):
    """One training in the lineage of some weights. It travels with them, so it names nobody."""

    model_config = ConfigDict(frozen=True)

    run: str  # STUDY/RUN
    model: str
    variant: str = ""
    dataset: str
    channels: tuple[str, ...]
    simulated: bool = False
    registered: str = ""  # models:/NAME/VERSION, if a later generation took it from there
    subjects: int  # who trained the weights, or chose them
    # Their anonymous marks, without the first character. Both are empty if they are not known.
    people: tuple[str, ...] = ()
    signals: tuple[str, ...] = ()
    # Whether a search chose the recipe. Stated only if so, since a start is named by its digest.
    tuned: bool = Field(default=False, exclude_if=not_)

    @property
    def name(self) -> str:
        return self.registered or self.run

    @property
    def marks(self) -> set[str]:
        return {HIDDEN + each for each in self.people} | {NIGHT + each for each in self.signals}

    def with_marks(self, storage: Storage, marks: Iterable[str]) -> Self:
        """A copy that has seen these people, and names none of them."""
        hidden = sorted(anonymous(storage, marks))
        people = tuple(mark[1:] for mark in hidden if mark.startswith(HIDDEN))
        signals = tuple(mark[1:] for mark in hidden if mark.startswith(NIGHT))
        return self.model_copy(update={"people": people, "signals": signals})


def refuse_seen(
    lineage: Sequence[Generation],
    dataset: Dataset,
    subjects: Collection[str],
    storage: Storage | None = None,
    use: str = "score",
    remedy: str = "Use a dataset without them",
) -> None:
    """Raises if any generation trained on one of `subjects`, or was chosen on one.

    Without the storage, only their very nights are recognised.
    """
    wanted = set(subjects)
    for generation in reversed(lineage):
        found = Seen(generation.marks, storage).among(dataset)
        seen = {subject: reason for subject, reason in found.items() if subject in wanted}
        if not seen:
            continue
        whose = lineage[-1].name
        if generation is not lineage[-1]:
            whose = f"{generation.name}, an ancestor of {whose},"
        who = f"the subject {min(seen)}"
        if len(seen) > 1:
            who = f"{len(seen)} subjects, such as {min(seen)},"
        denial = f"say so with `somnobench data prefix NEW {dataset.name}`, and use NEW"
        raise InputError(
            f"Cannot {use} {who} of {dataset.name!r}: {whose} was trained or chosen on them in "
            f"{generation.dataset!r}, which would flatter the score. "
            + why_the_same(seen, remedy, denial)
        )


def naming_nobody(storage: Storage, generation: Generation) -> Generation:
    """One that an earlier release recorded has digests from which ids can be guessed."""
    return generation.with_marks(storage, without_names(storage, generation.marks))
