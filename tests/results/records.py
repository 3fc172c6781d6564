"""Stored studies with made-up scores, for tests that need no training."""

import itertools

import numpy as np

from somnobench.records.run import Benchmark, Run, save_run
from somnobench.records.study import Definition, Study, save_study

SUBJECTS = [f"s{number:02}" for number in range(20)]
FOLDS = 5
_clock = itertools.count(1)


def benchmark(protocol="kfold", side="test", splits="outer"):
    nested = "nested " if protocol == "nested" else ""
    return Benchmark(
        dataset="made-up",
        fingerprint="f",
        protocol=protocol,
        side=side,
        splits=splits,
        description=f"5-fold {nested}cross-validation",
        simulated=True,
    )


def run(study, name, recall, seeds=1, folds=FOLDS, **fields):
    """A complete one, that gets about this share of each stage right."""
    started = next(_clock)
    random = np.random.default_rng(list(f"{study}/{name}".encode()))
    row_shares = np.where(np.eye(5, dtype=bool), recall, (1 - recall) / 4)
    confusions = random.multinomial(100, row_shares, (seeds, len(SUBJECTS), 5))
    fits = [f"{study}-{name}-{number}" for number in range(folds * seeds)]
    usual = {
        "model": "chambon",
        "variant": name,
        "recipe": None,
        "benchmark": benchmark(),
        "state": "finished",
        "fold_seeds": True,
        "validation": {"macro_f1": recall},
        "cost": {"parameters": 1000, "operations": 1, "latency_ms": 1},
    }
    return Run(
        id=name,
        study=study,
        metric="macro_f1",
        fits=fits,
        finished=fits,
        seeds=seeds,
        started=started,
        subjects=SUBJECTS,
        folds=[number % folds for number in range(len(SUBJECTS))],
        confusions=confusions.reshape(seeds, len(SUBJECTS), 25).tolist(),
        **usual | fields,
    )


def store(workspace, kind, runs, **fields):
    protocol = runs[0].benchmark.protocol
    study = Study(
        name=runs[0].study,
        id=runs[0].study,
        kind=kind,
        dataset="made-up",
        definition=Definition(kind=kind, fingerprint="f", protocol=protocol, metric="macro_f1"),
        precision="float32",
        command="",
        versions={},
        created=0,
        state="finished",
        **fields,
    )
    save_study(workspace.storage, study)
    for one in runs:
        save_run(workspace.storage, one)
    return study
