"""The scheduler on pretended clusters, whose devices and recipes break in chosen ways."""

import heapq
import itertools
import random
from collections import Counter, deque
from types import SimpleNamespace

import pytest

from somnobench import InputError
from somnobench.execution.messages import DeviceId, FitDone, FitFailed, Ready
from somnobench.execution.scheduler import Scheduler, Slots
from somnobench.studies.plan import Job
from somnobench.training.gpu import Suspect

DEATH = "death"
ECC = FitFailed("uncorrectable ECC error", suspect=Suspect.DEVICE)
ILLEGAL = FitFailed("illegal memory access", suspect=Suspect.EITHER)
ASSERT = FitFailed("device-side assert", suspect=Suspect.RECIPE)
NO_MEMORY = FitFailed("out of memory", suspect=Suspect.MEMORY)
CROWDED = FitFailed("out of memory", suspect=Suspect.MEMORY, crowded=True)


class Trials:
    """A plan of trials 0, 1, ... with two fits each."""

    def __init__(self, count):
        self.study = SimpleNamespace(name="study")
        self.runs = {name: SimpleNamespace(ended=None) for name in range(count)}
        self.queue = deque(
            Job(name, tuple(SimpleNamespace(key=(name, fold)) for fold in range(2)))
            for name in self.runs
        )
        self.reported = []
        self.failed = {}

    def refill(self):
        pass

    @property
    def is_finished(self):
        return not self.queue

    def has_job(self):
        return bool(self.queue)

    def take(self):
        return self.queue.popleft()

    def width(self):
        return sum(not run.ended for run in self.runs.values())

    def is_needless(self, job):
        return False

    def report(self, job, key):
        self.reported.append(key)
        self.runs[job.run].ended = key == job.specs[-1].key
        return not self.runs[job.run].ended

    def fail(self, job, cause):
        self.failed[job.run] = cause
        self.runs[job.run].ended = True

    @property
    def finished(self):
        assert len(set(self.reported)) == len(self.reported)
        return {name for name, fold in self.reported if fold == 1}


class Cluster:
    """`breaks(trial, place, neighbours)` gives a fit's fault, if any. Faults come fastest."""

    def __init__(self, breaks, trials=20, nodes=2, gpus=1, shares=1, parallel=None, seed=0):
        self.breaks = breaks
        self.random = random.Random(seed)
        names = "abcd"[:nodes]
        device_ids = [DeviceId(node, node, str(gpu)) for node in names for gpu in range(gpus)]
        self.vacant = device_ids * shares
        slots = Slots(len(self.vacant), parallel or len(self.vacant), dict.fromkeys(names, gpus))
        self.plan = Trials(trials)
        self.set_aside = {}
        self.scheduler = Scheduler(self.plan, slots, shares > 1, self.set_aside.__setitem__)
        self.problems = {}
        self.device_ids = {}
        self.training = set()
        self.spoilt = set()
        self.faults = Counter()
        self.events = []
        self.now = 0
        self.order = itertools.count()

    def after(self, seconds, action, *arguments):
        time = self.now + seconds * self.random.uniform(0.5, 1.5)
        heapq.heappush(self.events, (time, next(self.order), action, arguments))

    def run(self):
        for _ in range(20_000):
            if self.scheduler.is_done():
                return self.plan
            if move := self.scheduler.next_move():
                self.obey(*move)
            elif self.events:
                self.now, _, action, arguments = heapq.heappop(self.events)
                action(*arguments)
        pytest.fail("The study does not end.")

    def set_aside_only(self, node):
        """With slots to spare, a bad GPU may simply never be used again."""
        nodes = {device_id.node for device_id in self.set_aside}
        slots = self.scheduler.slots
        return nodes == {node} or (not nodes and slots.at_once < slots.slots)

    def obey(self, worker, order):
        if order == "start":
            # Ray reuses what was just freed.
            device_id = self.device_ids[worker] = self.vacant.pop(0)
            self.after(
                3,
                self.scheduler.on_result,
                worker,
                Ready(device_id, self.problems.get(device_id.node)),
            )
        elif order == "leave":
            self.after(0.1, self.end, worker)
        else:
            assert worker not in self.spoilt and self.device_ids[worker] not in self.set_aside
            self.train(worker, order.specs)

    def end(self, worker):
        self.training.discard(worker)
        self.vacant.insert(0, self.device_ids.pop(worker))
        self.scheduler.on_worker_exit(worker, job_started=True)

    def train(self, worker, specs):
        device_id = self.device_ids[worker]
        neighbours = sum(self.device_ids[other] == device_id for other in self.training)
        self.training.add(worker)
        assert len(self.training) <= self.scheduler.slots.at_once
        fault = self.breaks(specs[0].key[0], device_id, neighbours)
        self.faults[specs[0].key[0]] += bool(fault)
        if fault == DEATH:
            self.after(0.1, self.end, worker)
        else:
            answer = fault or FitDone(specs[0].key)
            self.after(0.1 if fault else 10, self.answer, worker, specs, answer)

    def answer(self, worker, specs, answer):
        self.training.remove(worker)
        if answer in (ECC, ILLEGAL, ASSERT):
            self.spoilt.add(worker)
        if self.scheduler.on_result(worker, answer):
            self.train(worker, specs[1:])


def name_of(fault):
    return getattr(fault, "cause", fault)


SHAPES = [
    {"nodes": 2},
    {"nodes": 2, "gpus": 8},
    {"nodes": 3, "gpus": 2, "shares": 4},
    {"nodes": 2, "parallel": 1},
    {"nodes": 4, "gpus": 2, "parallel": 3},
]
shapes = pytest.mark.parametrize("shape", SHAPES, ids=str)


@shapes
@pytest.mark.parametrize("fault", [ECC, ILLEGAL, ASSERT, CROWDED, DEATH], ids=name_of)
def test_a_bad_node_costs_no_trial_and_only_it_is_set_aside(shape, fault):
    for seed in range(2):
        cluster = Cluster(
            lambda trial, device_id, _: device_id.node == "a" and fault,
            trials=60,
            seed=seed,
            **shape,
        )
        assert cluster.run().finished == set(range(60))
        assert cluster.set_aside_only("a")


@pytest.mark.parametrize("shape", [*SHAPES, {"nodes": 1}], ids=str)
@pytest.mark.parametrize("fault", [ILLEGAL, ASSERT, DEATH], ids=name_of)
def test_recipes_that_break_everywhere_fail_and_set_nothing_aside(shape, fault):
    for seed in range(2):
        broken = set(random.Random(seed).sample(range(20), 6))
        cluster = Cluster(lambda trial, *_, bad=broken: trial in bad and fault, seed=seed, **shape)
        plan = cluster.run()
        assert plan.failed.keys() == broken
        assert plan.finished == set(range(20)) - broken
        assert not cluster.set_aside
        assert max(cluster.faults.values()) <= 4


@shapes
def test_a_bad_recipe_and_a_bad_node_are_told_apart(shape):
    def breaks(trial, device_id, _):
        return (device_id.node == "a" or trial == 3) and ILLEGAL

    cluster = Cluster(breaks, trials=60, **shape)
    plan = cluster.run()
    assert plan.failed == {3: ILLEGAL.cause} and len(plan.finished) == 59
    assert cluster.set_aside_only("a")


@pytest.mark.parametrize("shape", [*SHAPES, {"nodes": 1}], ids=str)
@pytest.mark.parametrize("fault", [ECC, ILLEGAL, CROWDED], ids=name_of)
@pytest.mark.parametrize("trials", [3, 100])
def test_when_every_device_is_bad_the_study_stops_and_fails_no_trial(shape, fault, trials):
    cluster = Cluster(lambda *_: fault, trials=trials, **shape)
    with pytest.raises(InputError, match=f"{fault.cause}.*No trial is lost"):
        cluster.run()
    assert not cluster.plan.failed


def test_a_lone_recipe_that_breaks_everywhere_fails():
    cluster = Cluster(lambda *_: ILLEGAL, trials=1)
    assert cluster.run().failed == {0: ILLEGAL.cause}
    assert not cluster.set_aside


@pytest.mark.parametrize("shape", [{"nodes": 1}, {"nodes": 2, "shares": 4}], ids=str)
def test_one_reset_of_a_gpu_sets_nothing_aside_however_many_trials_it_strikes(shape):
    there_at_the_reset = set()

    def breaks(trial, device_id, _):
        struck = cluster.training & there_at_the_reset
        there_at_the_reset.difference_update(struck)
        return bool(struck) and ECC

    cluster = Cluster(breaks, **shape)
    while move := cluster.scheduler.next_move():
        cluster.obey(*move)
    there_at_the_reset.update(
        each for each, device_id in cluster.device_ids.items() if device_id.node == "a"
    )
    assert len(cluster.run().finished) == 20
    assert cluster.faults.total() == shape.get("shares", 1)
    assert not cluster.set_aside


@pytest.mark.parametrize("nodes", [1, 3])
def test_out_of_memory_beside_a_neighbour_is_tried_alone(nodes):
    def breaks(trial, device_id, neighbours):
        is_large = trial % 5 == 4
        return (trial == 7 or (is_large and neighbours)) and NO_MEMORY

    cluster = Cluster(breaks, nodes=nodes, shares=4)
    plan = cluster.run()
    assert plan.failed == {7: NO_MEMORY.cause} and len(plan.finished) == 19
    assert cluster.faults[7] == 2 and cluster.faults.total() > 2
    assert not cluster.set_aside


def test_a_gpu_that_torch_cannot_use_gets_no_job():
    cluster = Cluster(lambda *_: None)
    cluster.problems["a"] = "The driver is too old."
    assert len(cluster.run().finished) == 20
    assert cluster.set_aside == {DeviceId("a", "a", "0"): "The driver is too old."}

    cluster = Cluster(lambda *_: None)
    cluster.problems = dict.fromkeys("ab", "The driver is too old.")
    with pytest.raises(InputError, match=r"No device is left to train on.*driver is too old"):
        cluster.run()
    assert len(cluster.plan.queue) == 20
