"""The scheduler on pretended clusters, whose devices and recipes break in chosen ways."""

import heapq
import itertools
import math
import random
from collections import Counter, deque
from types import SimpleNamespace

import pytest

from somnobench import InputError
from somnobench.execution.capacity import Capacity, Node
from somnobench.execution.messages import Death, DeviceId, FitDone, FitFailed, Ready
from somnobench.execution.scheduler import Decision, Scheduler
from somnobench.execution.sharing import Ledger
from somnobench.studies.plan import Job
from somnobench.training.gpu import Suspect

DEATH = Death()
HANG = Death("No step for 0:11:00 in forward.", has_hung=True)
ECC = FitFailed("uncorrectable ECC error", suspect=Suspect.DEVICE)
ILLEGAL = FitFailed("illegal memory access", suspect=Suspect.EITHER)
ASSERT = FitFailed("device-side assert", suspect=Suspect.RECIPE)
NO_MEMORY = FitFailed("out of memory", suspect=Suspect.MEMORY)
CROWDED = FitFailed("out of memory", suspect=Suspect.MEMORY, crowded=True)


class Trials:
    """A plan of trials 0, 1, ... with two fits each."""

    def __init__(self, count):
        self.study = SimpleNamespace(name="study", owner="anna", set_aside={})
        self.activity = SimpleNamespace(waiting_for=None)
        self.runs = {str(name): SimpleNamespace(ended=None) for name in range(count)}
        self.queue = deque(
            Job(
                str(name),
                tuple(SimpleNamespace(key=(name, fold), precision="float32") for fold in range(2)),
            )
            for name in range(count)
        )
        self.reported = []
        self.failed = {}

    def refill(self):
        pass

    def note_activity(self, *_):
        pass

    on_study_change = refill

    @property
    def is_drained(self):
        return not self.queue

    def has_job(self):
        return bool(self.queue)

    def waiting_jobs(self):
        return self.queue

    def take(self, job):
        self.queue.remove(job)

    def is_needless(self, job):
        return False

    def report(self, job, key):
        self.reported.append(key)
        self.runs[job.run].ended = key == job.specs[-1].key
        return not self.runs[job.run].ended

    def fail(self, job, cause):
        self.failed[int(job.run)] = cause
        self.runs[job.run].ended = True

    @property
    def finished(self):
        assert len(set(self.reported)) == len(self.reported)
        return {name for name, fold in self.reported if fold == 1}


class Worker:
    def __init__(self, device_id, share):
        self.device_id, self.share = device_id, share
        self.is_spoilt = False


class Cluster:
    """Plays Ray and Tune. `breaks(trial, device, neighbours)` gives a fit's fault, if any.

    Faults come fastest, and a trial gets the place that was freed last.
    """

    def __init__(self, breaks, trials=20, nodes=2, gpus=1, shares=1, parallel=None, seed=0):
        self.breaks, self.parallel = breaks, parallel or math.inf
        self.random = random.Random(seed)
        names = "abcd"[:nodes]
        self.devices = [DeviceId(node, node, str(gpu)) for node in names for gpu in range(gpus)]
        machines = tuple(Node(name, name, gpus * shares, gpus) for name in names)
        capacity = Capacity(1, 1 / shares, machines, "float32", parallel=parallel)
        self.plan, self.ledger = Trials(trials), Ledger()
        self.scheduler = Scheduler(self.plan, capacity, self, lambda _: capacity.largest, print)
        self.problems, self.workers, self.pending, self.jobs = {}, {}, [], {}
        self.process_ids = []  # keeps each worker alive, so that no id comes twice
        self.spare = None  # the worker that Tune keeps for the next trial
        self.training = set()
        self.faults = Counter()
        self.events, self.now, self.order = [], 0, itertools.count()

    @property
    def set_aside(self):
        return self.scheduler.faults.set_aside

    def ask(self, claim):
        return self.ledger.ask("study", claim)

    def end_trial(self, trial_id):
        if trial_id in self.pending:
            self.pending.remove(trial_id)
        elif worker := self.workers.pop(trial_id, None):
            self.devices.remove(worker.device_id)
            self.devices.insert(0, worker.device_id)
            self.spare = worker

    abandon = end_trial

    def after(self, seconds, action, *arguments):
        time = self.now + seconds * self.random.uniform(0.5, 1.5)
        heapq.heappush(self.events, (time, next(self.order), action, arguments))

    def submit(self):
        trials = self.scheduler.trials
        while sum(not trial.is_held for trial in trials.values()) < self.parallel:
            trial = self.scheduler.next_trial(trial_id := str(next(self.order)))
            if trial is None:
                break
            self.jobs[trial_id] = trial.job
            self.pending.append(trial_id)
        for trial_id in reversed(self.pending):
            self.place(trial_id, trials[trial_id])
        self.spare = None

    def place(self, trial_id, trial):
        share = trial.resources.gpus
        for device_id in self.devices:
            taken = sum(each.share for each in self.workers.values() if each.device_id == device_id)
            if taken + share <= 1 and device_id.node in (trial.nodes or device_id.node):
                is_reused = self.spare and (self.spare.device_id, self.spare.share) == (
                    device_id,
                    share,
                )
                self.workers[trial_id] = worker = (
                    self.spare if is_reused else Worker(device_id, share)
                )
                self.spare = None
                self.pending.remove(trial_id)
                self.process_ids.append(worker)
                ready = Ready(device_id, str(id(worker)), self.problems.get(device_id.node))
                return self.after(0 if is_reused else 3, self.answer, trial_id, worker, 0, ready)

    def run(self):
        for _ in range(20_000):
            self.scheduler.tick()
            self.submit()
            if self.scheduler.is_done():
                return self.plan
            if self.events:
                self.now, _, action, arguments = heapq.heappop(self.events)
                action(*arguments)
        pytest.fail("The study does not end.")

    def set_aside_only(self, node):
        """With slots to spare, a bad GPU may simply never be used again."""
        nodes = {device_id.node for device_id in self.set_aside}
        return nodes == {node} or (not nodes and self.parallel < len(self.devices))

    def die(self, trial_id, death):
        """Tune restarts the trial, with its whole job."""
        self.training.discard(self.workers[trial_id])
        self.end_trial(trial_id)
        self.spare = None
        self.pending.append(trial_id)
        self.scheduler.on_worker_exit(trial_id, death, is_restarted=True)

    def train(self, trial_id, worker, step):
        spec, device_id = self.jobs[trial_id].specs[step], worker.device_id
        assert device_id not in self.set_aside
        if spec.key in self.plan.reported:
            return self.after(0, self.answer, trial_id, worker, step + 1, FitDone(spec.key))
        neighbours = sum(other.device_id == device_id for other in self.training)
        self.training.add(worker)
        assert len(self.training) <= self.parallel
        fault = self.breaks(spec.key[0], device_id, neighbours)
        self.faults[spec.key[0]] += bool(fault)
        if isinstance(fault, Death):
            return self.after(0.1, self.die, trial_id, fault)
        answer = fault or FitDone(spec.key)
        self.after(0.1 if fault else 10, self.answer, trial_id, worker, step + 1, answer)

    def answer(self, trial_id, worker, step, answer):
        if self.workers.get(trial_id) is not worker:
            return
        self.training.discard(worker)
        worker.is_spoilt = answer in (ECC, ILLEGAL, ASSERT) or (answer, worker.share) == (
            CROWDED,
            1,
        )
        decision = self.scheduler.on_result(trial_id, answer)
        if worker.is_spoilt:
            assert decision is Decision.CONTINUE  # or Tune would use its process again
            self.die(trial_id, Death())
        elif decision is Decision.CONTINUE:
            self.train(trial_id, worker, step)
        elif decision is Decision.STOP:
            self.end_trial(trial_id)


def name_of(fault):
    return fault.cause or "death"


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


@shapes
def test_a_fit_that_hangs_is_tried_once_more(shape):
    cluster = Cluster(lambda trial, *_: trial == 3 and HANG, **shape)
    assert cluster.run().failed == {3: f"It hung twice. {HANG.cause}"}
    assert cluster.faults[3] == 2 and not cluster.set_aside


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
    cluster.submit()
    there_at_the_reset.update(
        each for each in cluster.workers.values() if each.device_id.node == "a"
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
    assert not cluster.plan.failed and not cluster.faults
