"""What a run's MLflow run holds."""

import json
import math
import re
from collections.abc import Iterator
from functools import partial
from typing import Any, BinaryIO

import pandas as pd
import pyarrow as pa
import yaml

from somnobench.evaluation.metrics import METRICS, all_scores, interval
from somnobench.records.run import Run
from somnobench.records.searched import traced_recipe
from somnobench.records.study import Study
from somnobench.storage import Storage
from somnobench.tracking.run_store import Content, Point
from somnobench.training.predictions import prediction_batches, prediction_parts, write_tables
from somnobench.training.stored import Fit
from somnobench_dashboards.artifacts import confusion_svg, subjects_svg
from somnobench_dashboards.export import to_csv
from somnobench_dashboards.wording import LABELS, capital, plural, provenance
from somnobench_models.settings import Phase

_USUAL_SETTINGS = ("passes", "batch", "lr", "optimizer", "loss")
_FIT_SUMMARY: dict[str, Any] = {
    **dict.fromkeys(("key", "spec", "device", "node", "seconds", "usage", "versions"), True),
    "phases": {"__all__": {"micro_batches", "resumed_at"}},
}
_YAML_DUMPER = getattr(yaml, "CSafeDumper", yaml.SafeDumper)


def run_name(run: Run) -> str:
    notes = []
    if run.size not in ("", "published"):
        notes.append(run.size)
    if run.train_subjects:
        notes.append(f"{plural(run.train_subjects, 'training subject')}")
    notes.append(run.benchmark.side)
    if run.benchmark.simulated:
        notes.append("simulated")
    name = run.variant if run.model == "ensemble" else f"{run.model} {run.variant}"
    return f"{name} ({', '.join(notes)})"


def _listed(values: dict[str, Any]) -> str:
    return ", ".join(f"{name} {value}" for name, value in values.items())


def tags(study: Study, run: Run) -> dict[str, object]:
    found: dict[str, object] = {
        "role": run.role or "entry",
        "study": run.study,
        "entry": run.id,
        "model": run.model,
        "variant": run.variant,
        "benchmark": run.benchmark.key + run.apart,
        "split": run.benchmark.side,
        "simulated": run.benchmark.simulated,
        "complete": run.complete,
        "state": run.state,
        "tuned_on_test": run.tuned > 0,
        "versions": _listed(study.versions),
        # Unlike `run.outdated`, this stays true through an upgrade.
        "results_versions": _listed(run.versions),
    }
    if run.members:  # no parameter, since a longer search may choose others
        weights = {member.run: f"{member.weight:.3g}" for member in run.members}
        found["members"] = _listed(weights)
    if run.error:
        found["error"] = run.error
    return found


def _seeds(run: Run) -> range:
    return range(run.first_seed, run.first_seed + run.seeds)


def parameters(study: Study, run: Run) -> dict[str, object]:
    found: dict[str, object] = {
        "model": run.model,  # tags too, but MLflow's charts have axes for parameters only
        "variant": run.variant,
        "protocol": run.benchmark.protocol,
        "fingerprint": run.benchmark.fingerprint,
        "metric": run.metric,
        "seeds": ",".join(map(str, _seeds(run))),
        "precision": study.precision,
    }
    recipe = run.recipe
    if recipe is None:
        return found
    found["size"] = recipe["size"]
    found["channels"] = ",".join(recipe["channels"])
    if recipe.get("init"):
        found.update(init=recipe["init"], freeze=",".join(recipe["freeze"]) or "none")
    for part in ("config", "view"):
        for key, value in recipe[part].items():
            found[f"{part}.{key}"] = value
    dimensions = run.trial.params if run.trial else {}
    sampled = [re.split("[/.]", name)[-1] for name in dimensions]
    for name, phase in recipe["phases"].items():
        # The other settings are left to recipe.yaml, to keep MLflow's tables readable and quick.
        changed = Phase(**phase).model_dump(exclude_defaults=True)
        for key, value in phase.items():
            if key in (*_USUAL_SETTINGS, *sampled, *changed):
                found[f"phases.{name}.{key}"] = value
    return found


def scores(run: Run) -> list[Point]:
    """Only a complete run has the plain names, so that sorting never ranks a partial score."""
    if not run.complete:
        has_score = run.steps and run.ended
        return [Point(f"partial/{run.metric}", run.steps[-1])] if has_score else []
    matrices = run.matrices()
    found = {name: float(values.mean()) for name, values in all_scores(matrices.sum(1)).items()}
    for name, metric in METRICS.items():
        estimate = interval(metric, matrices)
        found[f"{name}_low"] = estimate.low
        found[f"{name}_high"] = estimate.high
    found.update(run.cost, seconds=run.seconds)
    found[f"{run.benchmark.side}_{run.metric}"] = found[run.metric]
    return [Point(name, value) for name, value in found.items() if math.isfinite(value)]


def _fold_and_seed(run: Run, fit: Fit) -> tuple[int, int]:
    """Folds count from 1."""
    fold, place = divmod(run.fits.index(fit.key), run.seeds)
    return fold + 1, _seeds(run)[place]


def curves(run: Run, fit: Fit) -> list[Point]:
    """One fit's loss and inner validation score by pass, and its own score by fold."""
    fold, seed = _fold_and_seed(run, fit)
    metric = run.metric
    label = f"fold{fold}"
    by_fold = f"by_fold/{metric}"
    if run.seeds > 1:
        label += f"-seed{seed}"
        by_fold += f"/seed{seed}"
    points = []
    for phase, result in fit.phases.items():
        for step, values in enumerate(result.curve, 1):
            points.append(Point(f"{phase}/loss/{label}", values["loss"], step))
            if metric in values:
                points.append(Point(f"{phase}/inner_{metric}/{label}", values[metric], step))
    points.append(Point(by_fold, float(METRICS[metric](fit.pooled())), fold))
    return points


def system_metrics(run: Run, fit: Fit) -> list[Point]:
    """A point for the fit in each chart of its device. MLflow has no system metric that is text."""
    usage = fit.usage
    if usage is None:
        return []
    values = {"peak_memory_megabytes": usage.peak_memory / 1e6, "seconds": fit.seconds}
    if usage.peak_gpu_memory is not None:
        values["peak_gpu_memory_megabytes"] = usage.peak_gpu_memory / 1e6
    if usage.epochs_per_second is not None:
        values["epochs_per_second"] = usage.epochs_per_second
    device = re.sub(r"[^\w.-]+", " ", fit.device).strip()
    step = run.fits.index(fit.key) + 1
    return [
        Point(f"system/{name} on {device}", value, step, usage.ended)
        for name, value in values.items()
    ]


def subject_scores(run: Run) -> pd.DataFrame:
    """A row per subject, averaged over the seeds."""
    matrices = run.matrices()
    columns = {name: values.mean(0) for name, values in all_scores(matrices).items()}
    return pd.DataFrame({"subject": run.subjects, "epochs": matrices[0].sum((1, 2)), **columns})


def run_parts(storage: Storage, run: Run, fits: list[Fit]) -> Iterator[pd.DataFrame]:
    """Every epoch of every fit in parts, with its fold (from 1) and seed."""
    for fit in fits:
        fold, seed = _fold_and_seed(run, fit)
        for part in prediction_parts(storage, fit):
            yield part.assign(fold=fold, seed=seed)


def predictions(storage: Storage, run: Run, fits: list[Fit]) -> pd.DataFrame:
    """`run_parts` as one table, which takes about 100 bytes for each epoch."""
    return pd.concat(run_parts(storage, run, fits), ignore_index=True)


def _write_predictions(storage: Storage, run: Run, fits: list[Fit], file: BinaryIO) -> None:
    """`run_parts` as one Parquet table. A detour through pandas would take twice as long."""

    def parts() -> Iterator[pa.Table]:
        for fit in fits:
            fold, seed = _fold_and_seed(run, fit)
            for batch in prediction_batches(storage, fit):
                table = pa.Table.from_batches([batch]).replace_schema_metadata()
                table = table.append_column("fold", pa.repeat(fold, len(table)))
                yield table.append_column("seed", pa.repeat(seed, len(table)))

    write_tables(parts(), file)


def _yaml(data: object) -> bytes:
    return yaml.dump(data, Dumper=_YAML_DUMPER, sort_keys=False).encode()


def artifacts(storage: Storage, run: Run, fits: list[Fit]) -> dict[str, Content]:
    files: dict[str, Content] = {}
    if run.recipe:
        files["recipe.yaml"] = _yaml(traced_recipe(storage, run))
    if run.members:
        members = [member.model_dump(mode="json") for member in run.members]
        files["ensemble.yaml"] = _yaml({"members": members, "shifts": run.shifts})
    if fits:
        summary = [fit.model_dump(mode="json", include=_FIT_SUMMARY) for fit in fits]
        files["fits.json"] = json.dumps(summary, indent=1).encode()
        files["predictions.parquet"] = partial(_write_predictions, storage, run, fits)
    if run.complete:
        files.update(_score_files(run))
    return files


def _score_files(run: Run) -> dict[str, bytes]:
    benchmark = run.benchmark
    source = provenance(benchmark.side, benchmark.dataset, benchmark.simulated, benchmark.protocol)
    table = subject_scores(run).assign(split=benchmark.side, simulated=benchmark.simulated)
    label = capital(LABELS[run.metric])
    return {
        "subjects.csv": to_csv(table).encode(),
        "subjects.svg": subjects_svg(run.subjects, table[run.metric].to_numpy(), label, source),
        "confusion.svg": confusion_svg(run.matrices().sum(1).mean(0), source),
    }
