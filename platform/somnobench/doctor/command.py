"""`doctor`: checks of the stores, the cluster and its devices."""

import math
import uuid
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from somnobench.errors import InputError, redact, unknown
from somnobench.options import DoctorOptions, with_keywords
from somnobench.workspace import WorkspaceLike, open_workspace
from somnobench_dashboards.wording import plural

if TYPE_CHECKING:
    from somnobench.doctor.nodes import DeviceResult


@with_keywords(DoctorOptions)
def doctor(
    *,
    train: bool = False,
    models: Sequence[str] | None = None,
    workspace: WorkspaceLike = None,
    **given: Any,
) -> pd.DataFrame:
    """A row (check, ok, detail) for each of the checks that precede a study.

    With `train`, a row follows for each of `models` (by default all) on each device of the cluster:
    a few steps in `precision`, held to those of this CPU. It takes the options about resources.
    """
    from somnobench.execution.driver import check_mlflow, check_optuna
    from somnobench.execution.progress import Display
    from somnobench.execution.runners import RayRunner, open_runner

    options = DoctorOptions.of(given)
    precision = options.precision
    if not train and (precision != "auto" or models is not None):
        raise InputError("--precision and --models say what --train does. Give --train too.")
    home = open_workspace(workspace)
    names = _models_to_train(models) if train else []
    trained: list[dict[str, Any]] = []

    def storage() -> str:
        name = f"probes/{uuid.uuid4().hex}"
        home.storage.write(name, b"")
        home.storage.delete(name)
        return home.storage.describe("")

    def ray() -> str:
        display = Display(options.progress)
        with open_runner(home, options, "doctor", RayRunner) as runner:
            found = runner.start()
            if train:
                from somnobench.doctor.nodes import check_devices

                chosen: Any = found.precision if precision == "auto" else precision
                for checked_device in check_devices(found, names, chosen, display.say):
                    trained.append(_training_row(checked_device, chosen))
        if train and not trained:
            raise InputError("No node can run a trial now, so none was tried. Start a worker.")
        where = "embedded" if runner.embedded else runner.address
        at_once = plural(found.at_once(found.largest), "trial")
        summary = (
            f"{where}: {plural(len(found.nodes), 'node')}, {at_once} at a time, "
            f"each on {found.largest}, in {found.precision}."
        )
        if found.gpus is None:
            summary += " Small networks share a GPU, and models of features take none."
        return " ".join([summary, *found.notes])

    checks: dict[str, Callable[[], str]] = {
        "storage": storage,
        "MLflow": lambda: check_mlflow(home),
        "Optuna": lambda: check_optuna(home),
        "Ray": ray,
    }
    rows = []
    for name, check in checks.items():
        try:
            rows.append({"check": name, "ok": True, "detail": redact(check())})
        except (InputError, OSError) as error:
            rows.append({"check": name, "ok": False, "detail": redact(str(error))})
    return pd.DataFrame(rows + trained)


def _models_to_train(models: Sequence[str] | None) -> list[str]:
    from somnobench.doctor.device_check import MODELS

    given = [models] if isinstance(models, str) else models or MODELS
    names = list(dict.fromkeys(name.lower() for name in given))
    for name in names:
        if name not in MODELS:
            raise unknown("model", name, MODELS)
    return names


def _training_row(checked_device: "DeviceResult", precision: str) -> dict[str, Any]:
    """A figure that was not measured is NaN."""
    finding = checked_device.finding
    row = {
        "check": "train",
        "ok": finding.problem is None,
        "detail": finding.problem or "It agrees with the CPU.",
        "place": str(checked_device.device.device_id),
        "device": checked_device.device.kind,
        "precision": precision,
        "model": checked_device.model or "",
    }
    for name in ("loss", "gradient", "step", "prediction"):
        row[f"{name}_error"] = getattr(finding.errors, name, math.nan)
    for name in ("epochs_per_second", "peak_memory", "peak_gpu_memory"):
        row[name] = getattr(finding.usage, name, None) or math.nan
    return row
