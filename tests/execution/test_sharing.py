"""Studies that ask one ledger, on a pretended cluster whose jobs end at random."""

import random
from collections import Counter

import pytest

from somnobench.execution import sharing
from somnobench.execution.sharing import Claim, Ledger, Resources, total_of

GPU, QUARTER, CPU = Resources(1, 1), Resources(1, 0.25), Resources(1)


class Lab:
    def __init__(self, cpus, gpus):
        self.cluster, self.ledger = Resources(cpus, gpus), Ledger()
        self.jobs, self.started = [], Counter()

    def held(self, study):
        return total_of(need for name, need in self.jobs if name == study)

    def ask(self, study, *needs):
        claim = Claim(study, self.cluster, self.held(study), Resources(), needs)
        return self.ledger.ask(study, claim)

    def fill(self, study, need):
        while self.ask(study, need).need:
            self.jobs.append((study, need))
            self.started[study] += 1

    def run(self, needs, ends):
        """The study whose job has ended asks first, as one that reuses its worker does."""
        chance = random.Random(0)
        for _ in range(ends):
            for study, need in needs.items():
                self.fill(study, need)
            used = total_of(need for _, need in self.jobs)
            assert used.cpus <= self.cluster.cpus and used.gpus <= self.cluster.gpus
            study, need = self.jobs.pop(chance.randrange(len(self.jobs)))
            self.fill(study, need)
        for study, need in needs.items():
            self.fill(study, need)


@pytest.mark.parametrize("need", [GPU, QUARTER], ids=str)
def test_a_colleague_gets_half_of_eight_gpus_as_they_come_free(need):
    lab = Lab(64, 8)
    lab.fill("search", need)
    grant = lab.ask("bench", GPU)
    assert (grant.need, grant.lacking, grant.others) == (None, "GPUs", ("search",))
    lab.run({"search": need, "bench": GPU}, ends=60)
    assert (lab.held("search").gpus, lab.held("bench").gpus) == (4, 4)


def test_three_studies_take_turns_on_one_gpu():
    lab = Lab(8, 1)
    lab.run(dict.fromkeys("abc", GPU), ends=29)
    assert lab.started == {"a": 10, "b": 10, "c": 10}


def test_a_study_that_waits_for_a_gpu_takes_no_cpus_from_trees():
    lab = Lab(16, 1)
    lab.run({"networks": GPU, "trees": CPU}, ends=100)
    assert (lab.held("networks"), lab.held("trees")) == (GPU, Resources(15))


def test_what_a_study_does_not_want_goes_to_the_others():
    lab = Lab(64, 8)
    lab.jobs.append(("small", GPU))
    lab.ask("small")
    lab.fill("large", GPU)
    assert lab.held("large").gpus == 7


def test_a_trial_that_ray_cannot_place_makes_the_others_yield():
    lab = Lab(64, 2)
    lab.jobs += [("small", QUARTER)] * 3
    lab.ledger.ask("large", Claim("large", lab.cluster, held=GPU, unplaced=GPU, needs=[]))
    assert lab.ask("small", QUARTER).need is None


def test_a_driver_that_was_killed_holds_nothing_for_long(monkeypatch):
    lab = Lab(8, 1)
    lab.fill("killed", GPU)
    assert lab.ask("next", GPU).need is None
    monkeypatch.setattr(sharing, "SILENCE_SECONDS", 0)
    assert lab.ask("next", GPU).need == GPU
