"""One workspace of tables: models trained in lab "a", and lab "b" with another channel."""

import pytest
import safetensors.torch
from tests.tables.cohort import write_cohort

import somnobench
from somnobench.records.run import load_run
from somnobench.training.stored import load_fit, read_file

QUICK = {"size": "small", "passes": 2, "max_windows": 128}


def fit_of(home, run):
    return load_fit(home.storage, load_run(home.storage, *run.split("/")).fits[0])


def weights_of(home, run):
    return safetensors.torch.load(read_file(home.storage, fit_of(home, run), "weights.safetensors"))


def as_lab_b(table, stages):
    """Another EEG channel with another gain and offset, and the columns in another order."""
    table = table.rename(columns=lambda name: name.replace("Fpz-Cz", "C4-M1"))
    for name in ("EEG C4-M1:delta", "EEG C4-M1:sigma"):
        table[name] = 5 * table[name] + 30
    return table[table.columns[::-1]]


@pytest.fixture(scope="session")
def two_labs(new_lab, tmp_path_factory):
    """Its study "source" has the runs features-net and features-gbt, with final fits."""
    home = new_lab()
    folder = tmp_path_factory.mktemp("labs")
    somnobench.add_dataset("a", write_cohort(folder / "a", 6), jobs=1, workspace=home)
    second = write_cohort(folder / "b", 7, change=as_lab_b, first=10)
    somnobench.add_dataset("b", second, jobs=1, workspace=home)
    somnobench.bench(
        "features-net",
        "features-gbt",
        data="a",
        protocol="holdout",
        name="source",
        settings=QUICK | {"passes": 4, "max_windows": 256},
        workspace=home,
    )
    return home


@pytest.fixture
def home(two_labs):
    return two_labs
