"""The rungs of a fit: the passes after which a search looks at it, and may give it up."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from somnobench.training.spec import FitSpec
from somnobench_models.settings import Phase

REDUCTION = 3  # from rung to rung, training grows and the field shrinks by this factor
PATIENCES = 3  # a phase that ends by patience is expected to last so many times that


class Rung(NamedTuple):
    phase: str
    passes: int
    share: float  # of the fit's expected passes that are behind it


class Pause(NamedTuple):
    """Asks a fit to train only up to the rung of this index."""

    rung: int
    with_cost: bool = False  # also to measure what its network costs to run


@dataclass(frozen=True)
class Paused:
    """A fit at a rung. It goes on from its checkpoint, to the very weights of an unbroken one."""

    rung: int
    score: float  # of its inner validation subjects
    seconds: float  # that the whole fit is expected to take
    cost: dict[str, float] = field(default_factory=dict)


def _expected(phase: Phase) -> int:
    return min(phase.passes, PATIENCES * (phase.patience or phase.passes))


def rungs_of(spec: FitSpec) -> list[Rung]:
    """After a ninth and a third of its phase, or after a third of its first and of its last.

    A phase that outlasts what its patience leads one to expect has a rung at each tripling.
    """
    phases = spec.recipe.active_phases
    first, last = next(iter(phases)), next(reversed(phases))
    lengths = {name: _expected(phase) for name, phase in phases.items()}
    places = [
        (first, math.ceil(lengths[first] / REDUCTION ** (2 if first == last else 1))),
        (last, math.ceil(lengths[last] / REDUCTION)),
    ]
    passes = lengths[last]
    while passes < phases[last].passes:
        places.append((last, passes))
        passes *= REDUCTION
    total = sum(lengths.values())
    return [
        Rung(name, passes, min(1, (passes + (total - lengths[last]) * (name == last)) / total))
        for name, passes in places
        if spec.split.inner and (name != last or passes < phases[last].passes)
    ]
