"""`doctor` and `clean`: checks of the set-up, and freeing of space."""

import shutil
import uuid
from collections.abc import Callable
from typing import Unpack

import pandas as pd

from somnobench.errors import InputError, redact
from somnobench.studies.options import ResourceOptions, with_resources
from somnobench.tracking.lease import is_running
from somnobench.workspace import WorkspaceLike, open_workspace

_REBUILT = ("checkpoints", "phases", "tune", "probes")


def doctor(*, workspace: WorkspaceLike = None, **options: Unpack[ResourceOptions]) -> pd.DataFrame:
    """A row (check, ok, detail) for each of the checks that precede a study. It takes the options about resources."""
    from somnobench.studies.driver import check_mlflow, check_optuna, working

    home, resources = open_workspace(workspace), with_resources(options)

    def storage() -> str:
        name = f"probes/{uuid.uuid4().hex}"
        home.storage.write(name, b"")
        home.storage.delete(name)
        return home.storage.describe("")

    def ray() -> str:
        with working(home, resources, "doctor") as workers:
            found = workers.capacity
        place = "embedded" if workers.embedded else workers.address
        size = f"{found.slots} trials at a time, each on {found.cpus} CPU and {found.gpus:g} GPU, in {found.precision}"
        return " ".join([f"{place}: {found.nodes} node(s), {size}.", *found.notes])

    checks: dict[str, Callable[[], str]] = {
        "storage": storage,
        "MLflow": lambda: check_mlflow(home),
        "Optuna": lambda: check_optuna(home),
        "Ray": ray,
    }
    rows = []
    for name, check in checks.items():
        try:
            rows.append((name, True, redact(check())))
        except (InputError, OSError) as error:
            rows.append((name, False, redact(str(error))))
    return pd.DataFrame(rows, columns=["check", "ok", "detail"])


def clean(*, workspace: WorkspaceLike = None) -> int:
    """Deletes checkpoints, shared phases and this machine's cache, and returns the bytes freed.

    Datasets, finished fits, their final weights and registered models stay.
    """
    home = open_workspace(workspace)
    if running := [name for name in home.storage.names("studies") if is_running(home, name)]:
        raise InputError(f"The study {running[0]!r} is running and needs its checkpoints. Clean once it has ended.")
    freed = 0
    for folder in _REBUILT:
        freed += home.storage.size(folder)
        home.storage.delete(folder)
    for cached in (home.storage.cache / name for name in ("views", "files", "code")):
        freed += sum(file.stat().st_size for file in cached.rglob("*") if file.is_file())
        shutil.rmtree(cached, ignore_errors=True)
    return freed
