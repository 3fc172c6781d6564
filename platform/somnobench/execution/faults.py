"""Tells a device's faults from a recipe's, by what happens afterwards.

A fault counts against the device once its fit has finished elsewhere, and against the recipe once
the device has finished another fit. Some errors say by themselves whose they are.
"""

import time
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from somnobench.execution.messages import DeviceId
from somnobench.training.gpu import Suspect

DEVICE_FAULTS = 2  # faults in a row that count against a device, and set it aside
MOST_RUNS = 8  # so many recipes in a row that break on one device set it aside without proof
RECIPE_FAULTS = 2  # faults that count against a recipe, and fail it
FREE_TRIES = 2  # after so many open faults, a fit runs only on a device that it has not tried
MOST_TRIES = 4
MAX_DEATHS = 4  # of one fit's workers
MAX_HANGS = 2
NO_WORD = "Its workers die"  # as the cause of a death


@dataclass(eq=False)
class Fault:
    """An error from a GPU, or the death of a worker."""

    device_id: DeviceId
    run: str
    fit: str  # its key
    cause: str
    suspect: Suspect
    is_death: bool = False
    has_hung: bool = False
    time: float = field(default_factory=time.time)
    is_echo: bool = False  # one event strikes all the processes on a device, and counts once
    finished_elsewhere: bool = False
    device_worked_since: bool = False

    @property
    def against_device(self) -> bool:
        return not self.is_echo and (self.suspect is Suspect.DEVICE or self.finished_elsewhere)

    @property
    def against_recipe(self) -> bool:
        return self.suspect is Suspect.RECIPE or self.device_worked_since


class Placement(NamedTuple):
    nodes: frozenset[str] = frozenset()  # empty for any
    avoided: frozenset[DeviceId] = frozenset()


class FaultTracker:
    def __init__(self) -> None:
        self.set_aside: dict[DeviceId, str] = {}  # the cause
        self.worked: set[DeviceId] = set()
        self._by_fit: dict[str, list[Fault]] = defaultdict(list)
        self._streaks: dict[DeviceId, list[Fault]] = defaultdict(
            list
        )  # since its last finished fit

    def add(self, fault: Fault, process_began: float) -> None:
        streak = self._streaks[fault.device_id]
        fault.is_echo = any(each.time > process_began for each in streak if not each.is_echo)
        streak.append(fault)
        self._by_fit[fault.fit].append(fault)
        self._review(fault.device_id)

    def finished(self, fit: str, device_id: DeviceId) -> None:
        self.worked.add(device_id)
        for fault in self._streaks.pop(device_id, ()):
            fault.device_worked_since = True
        for fault in self._by_fit.pop(fit, ()):
            fault.finished_elsewhere = fault.device_id != device_id
            self._review(fault.device_id)

    def _review(self, device_id: DeviceId) -> None:
        streak = self._streaks[device_id]
        strikes = [fault for fault in streak if fault.against_device]
        runs = {fault.run for fault in streak if fault.suspect is not Suspect.RECIPE}
        if len(strikes) >= DEVICE_FAULTS:
            self.set_aside.setdefault(device_id, strikes[-1].cause)
        elif len(runs) >= MOST_RUNS:
            self.set_aside.setdefault(device_id, streak[-1].cause)

    def clear_devices(self, run: str) -> None:
        """The run has failed, so its faults say nothing about where they happened."""
        for streak in self._streaks.values():
            streak[:] = [fault for fault in streak if fault.run != run or fault.against_device]

    def _open(self, fit: str) -> list[Fault]:
        """The faults that may be the recipe's."""
        return [
            fault
            for fault in self._by_fit.get(fit, ())
            if fault.suspect is not Suspect.DEVICE and fault.device_id not in self.set_aside
        ]

    def placement(self, fit: str, devices: Mapping[str, int]) -> Placement | None:
        """Where to try a fit next, given each node's number of devices. None to await evidence.

        That is as far as can be from its faults, since a node's GPUs often go bad together.
        """
        tried = {fault.device_id for fault in self._by_fit.get(fit, ())}
        ruled_out = Counter(each.node for each in tried | self.set_aside.keys())
        with_untried = {node for node, count in devices.items() if count > ruled_out[node]}
        errors = sum(not fault.is_death for fault in self._open(fit))
        if errors >= (MOST_TRIES if with_untried else FREE_TRIES):
            return None
        if not tried or not with_untried:
            return Placement()
        nodes = with_untried - {each.node for each in tried} or with_untried
        if errors >= FREE_TRIES:
            nodes = nodes & {each.node for each in self.worked} or nodes
        return Placement(frozenset(() if nodes == devices.keys() else nodes), frozenset(tried))

    def verdict(self, fit: str) -> str | None:
        """The cause of its trial's failure, once the recipe is found to be at fault."""
        faults = self._open(fit)
        hangs = [fault for fault in faults if fault.has_hung]
        deaths = [fault for fault in faults if fault.is_death]
        if len(hangs) >= MAX_HANGS:
            return f"It hung twice. {hangs[-1].cause}"
        if len(deaths) >= MAX_DEATHS:
            words = [fault.cause for fault in deaths if fault.cause != NO_WORD]
            guess = "It left no message, and may have been ended for lack of memory."
            return f"Its worker died {MAX_DEATHS} times. {words[-1] if words else guess}"
        proofs = [fault for fault in faults if fault.against_recipe and not fault.is_death]
        return proofs[-1].cause if len(proofs) >= RECIPE_FAULTS else None

    def last_cause(self, fit: str) -> str:
        """Of the fault that is most surely the recipe's."""
        faults = self._open(fit) or self._by_fit[fit]
        return max(reversed(faults), key=lambda fault: fault.against_recipe).cause
