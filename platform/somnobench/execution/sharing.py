"""Shares a cluster evenly among the studies on it, as its slots come free.

Ray gives a free slot to whoever asks first, and a study that reuses its workers never frees one.
So each study asks one ledger before it starts a job. No running fit is ever taken away.
"""

import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

SILENCE_SECONDS = 30  # after which a study no longer counts
_KINDS = ("CPUs", "GPUs")
_ROUNDING = 1e-6


class Resources(NamedTuple):
    cpus: float = 0
    gpus: float = 0

    def __str__(self) -> str:
        return f"{self.cpus:g} CPU" + (f" and {self.gpus:g} GPU" if self.gpus else "")


def total_of(parts: Iterable[Resources]) -> Resources:
    return Resources(*map(sum, zip(*parts, strict=True)))


@dataclass(frozen=True)
class Claim:
    """What a study has of the cluster, and what it asks for."""

    label: str  # its name and its owner
    cluster: Resources
    held: Resources  # by its trials
    unplaced: Resources  # the part of that for which Ray has long found no place
    needs: Sequence[Resources]  # of the jobs that it could start, in the order of its preference

    def share(self, kind: int) -> float:
        return self.held[kind] - self.unplaced[kind]


class Grant(NamedTuple):
    need: Resources | None  # the one that may start
    lacking: str = ""  # otherwise, what it waits for
    others: tuple[str, ...] = ()  # the studies that hold that, or come first
    is_awaited: bool = False  # whether another study waits


@dataclass
class _Account:
    claim: Claim
    changed: float  # when a job of it last began or ended
    heard: float = 0
    reserved: Resources = field(default_factory=Resources)  # by its latest grant
    waits_for: set[int] = field(default_factory=set)  # kinds of resources


class Ledger:
    def __init__(self) -> None:
        self.accounts: dict[str, _Account] = {}

    def leave(self, study: str) -> None:
        self.accounts.pop(study, None)

    def ask(self, study: str, claim: Claim) -> Grant:
        now = time.monotonic()
        own = self.accounts.pop(study, None)
        if own is None or own.claim.held != claim.held:
            own = _Account(claim, changed=now)
        own.claim, own.heard, own.reserved = claim, now, Resources()
        own.waits_for = {kind for kind, amount in enumerate(claim.unplaced) if amount}
        recent = {
            name: each for name, each in self.accounts.items() if now - each.heard < SILENCE_SECONDS
        }
        self.accounts = recent | {study: own}
        others = list(recent.values())
        is_awaited = any(each.waits_for for each in others)

        lacking: set[int] = set()
        for need in claim.needs:
            kinds = {kind for kind in (0, 1) if need[kind] and _lacks(own, others, need, kind)}
            if not kinds:
                own.reserved = need
                return Grant(need, is_awaited=is_awaited)
            lacking |= kinds
        own.waits_for |= lacking
        if not lacking:
            return Grant(None, is_awaited=is_awaited)
        kind = max(lacking)
        labels = [each.claim.label for each in others if each.claim.held[kind] or each.waits_for]
        return Grant(None, _KINDS[kind], tuple(sorted(labels)), is_awaited)


def _lacks(own: _Account, others: list[_Account], need: Resources, kind: int) -> bool:
    """Whether there is too little of it, or another study waits for it and has less."""
    taken = sum(each.claim.held[kind] + each.reserved[kind] for each in (own, *others))
    if taken + need[kind] > own.claim.cluster[kind] + _ROUNDING:
        return True
    for other in others:
        theirs, ours = other.claim.share(kind), own.claim.share(kind)
        takes_turns = max(theirs, ours) < _ROUNDING and other.changed < own.changed
        if kind in other.waits_for and (theirs < ours - _ROUNDING or takes_turns):
            return True
    return False
