"""Files that another machine wrote, and that this one sees late; and a fit that comes twice."""

import shutil
import subprocess
import sys
import threading
from pathlib import Path

import pytest
from tests.search.test_scheduling import plan_of

from somnobench.errors import StorageError
from somnobench.training.fit import run_fit
from somnobench.training.stored import await_inputs, find_fit, save_fit

IN_A_WORKER = """
import sys
from pathlib import Path

from somnobench.storage import Storage
from somnobench.training.fit import run_fit
from somnobench.training.spec import FitSpec
from somnobench.training.torch_fixes import spare_the_compiler

spare_the_compiler()
storage = Storage(sys.argv[1], Path(sys.argv[2]))
for line in sys.stdin:
    fit = run_fit(FitSpec.model_validate_json(line), storage)
    print(fit.weights, fit.cost["operations"])
assert "torch._dynamo" not in sys.modules
"""


@pytest.fixture
def plan(lab, bands):
    return plan_of("bench", bands, folds=2, workspace=lab)


def show_late(*paths):
    """Hides them, and brings them back one after another."""
    for place, path in enumerate(paths, 1):
        hidden = path.rename(path.with_name(f".{path.name}"))
        threading.Timer(0.2 * place, hidden.rename, [path]).start()


def test_the_driver_waits_for_all_files_of_a_reported_fit(plan):
    job = plan.take()
    key = run_fit(job.specs[0], plan.storage).key
    folder = Path(plan.storage.url, "fits", key)
    show_late(folder / "fit.json", folder / "predictions.parquet")
    plan.report(job, key)
    assert plan.runs[job.run].finished == [key]
    assert find_fit(plan.storage, key)


def test_a_fit_that_never_appears_stops_the_study_and_fails_no_trial(plan, monkeypatch):
    monkeypatch.setattr("somnobench.storage.VISIBLE_SECONDS", 0.05)
    job = plan.take()
    with pytest.raises(StorageError, match=r"fit\.json is missing"):
        plan.report(job, job.specs[0].key)
    assert not plan.runs[job.run].ended


def test_a_worker_waits_for_the_code_the_dataset_and_its_signals(plan):
    (spec,) = plan.take().specs
    root = Path(plan.storage.url)
    show_late(*root.glob("code/*"), root / "datasets/sim.json", min(root.glob("signals/*")))
    await_inputs(plan.storage, spec)
    assert not list(root.glob("*/.*"))


def test_the_first_result_of_a_fit_stands_unless_it_is_damaged(plan):
    storage = plan.storage
    first = run_fit(plan.take().specs[0], storage)
    late = first.model_copy(update={"node": "a zombie"})
    assert save_fit(storage, late, {"predictions.parquet": b"other"}) == first
    assert find_fit(storage, first.key) == first
    storage.write(f"fits/{first.key}/predictions.parquet", b"damaged")
    assert save_fit(storage, late, {"predictions.parquet": b"other"}).node == "a zombie"


def test_a_worker_gives_the_same_fits_without_importing_the_compiler(plan):
    (spec,) = plan.take().specs
    recipes = [spec.recipe.changed({"optimizer": name}) for name in ("adam", "adamw", "sgd")]
    specs = [spec.replaced(recipe=recipe) for recipe in recipes]
    fits = [run_fit(each, plan.storage) for each in specs]
    shutil.rmtree(Path(plan.storage.url, "fits"))
    command = [sys.executable, "-c", IN_A_WORKER, plan.storage.url, plan.storage.cache]
    lines = "\n".join(each.model_dump_json() for each in specs)
    done = subprocess.run(command, input=lines, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.splitlines() == [f"{fit.weights} {fit.cost['operations']}" for fit in fits]
