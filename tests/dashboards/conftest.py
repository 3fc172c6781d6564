import os
import shutil

import pytest
import yaml
from playwright.sync_api import sync_playwright
from tests.dashboards.names import SUBJECT, VARIANT

import somnobench
from somnobench.data.dataset import load_dataset, save_dataset

QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
]


@pytest.fixture(scope="session")
def studied(new_lab, bands, tmp_path_factory):
    """A search with failed trials, an ablation and a learning curve. Names are awkward."""
    lab, folder = new_lab(), tmp_path_factory.mktemp("inputs")
    cohort = load_dataset(lab.storage, "sim")
    renamed = [
        r.model_dump() | {"subject": SUBJECT + r.subject, "name": SUBJECT + r.name}
        for r in cohort.recordings
    ]
    # Passing for a public dataset brings its published scores into the report.
    changes = {"name": "odd", "recordings": renamed, "attributes": {}, "public": "Sleep-EDF-20"}
    save_dataset(lab.storage, type(cohort)(**cohort.model_dump() | changes))

    ranges = {
        "lr": {"low": 1e-3, "high": 0.1, "log": True},
        "width": [4, 16, 64],
        "fault": ["none", "raise"],
    }
    content = {"model": bands, "published": True, "set": {"lr": 1e-3}, "search": ranges}
    space, recipe = folder / "space.yaml", folder / f"{VARIANT}.yaml"
    space.write_text(yaml.safe_dump(content))
    recipe.write_text(yaml.safe_dump({"model": bands, "config": {"width": 8}}))
    options = {"data": "odd", "folds": 2, "parallel": 1, "progress": False, "workspace": lab}
    somnobench.search(space, name="search", trials=12, sampler="random", **options)
    somnobench.ablate(bands, name="ablation", seeds=2, **options)
    somnobench.bench(
        bands, recipe, name="curve", train_subjects=[1, 3], audit_selection=True, **options
    )
    return lab


@pytest.fixture(scope="session")
def board(studied):
    return somnobench.leaderboard(workspace=studied)


@pytest.fixture(scope="module")
def browser(studied):
    """It lasts for one module, since Playwright keeps an event loop running in this thread."""
    found = map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))
    program = next(filter(None, found), None)
    if program is None:
        give_up = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        give_up("no Chromium is on PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=QUIET)
