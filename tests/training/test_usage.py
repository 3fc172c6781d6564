import mmap
import time

import numpy as np
import torch

from somnobench.data.dataset import load_dataset
from somnobench.evaluation.splits import kfold
from somnobench.studies.recipes import architecture_recipe
from somnobench.studies.runs import source_of
from somnobench.training import cost
from somnobench.training.fit import run_fit
from somnobench.training.spec import FitSpec
from somnobench.training.stored import load_fit

CPU = torch.device("cpu")
BLOCK = 100_000_000


def test_the_peak_is_that_of_one_fit_even_if_it_has_passed():
    with cost.metering(CPU) as meter:
        with mmap.mmap(-1, BLOCK, mmap.MAP_PRIVATE) as block:
            before = meter.usage().peak_memory
            block.write(np.ones(BLOCK, np.uint8))
            deadline = time.monotonic() + 30
            while meter.peak < before + 0.9 * BLOCK and time.monotonic() < deadline:
                time.sleep(cost.SAMPLE_SECONDS)
        first = meter.usage()
    with cost.metering(CPU) as meter:
        second = meter.usage()
    assert first.peak_memory - second.peak_memory > 0.8 * BLOCK
    assert second.peak_gpu_memory is None and second.epochs_per_second is None


def test_a_fits_speed_counts_each_training_epoch_of_each_pass(lab, bands, monkeypatch):
    dataset = load_dataset(lab.storage, "sim")
    split = kfold(dataset.subjects, 5, 0)[0]
    recipe = architecture_recipe(lab.storage, bands).capped(2)
    spec = FitSpec(recipe=recipe, source=source_of(dataset, None), split=split)
    add_pass = cost.Meter.add_pass
    monkeypatch.setattr(cost.Meter, "add_pass", lambda self, epochs, _: add_pass(self, epochs, 1))
    fit = load_fit(lab.storage, run_fit(spec, lab.storage, CPU).key)
    epochs = sum(night.scored for night in dataset.recordings if night.subject in split.train)
    assert fit.usage.epochs_per_second == epochs
