"""Brings MLflow up to date with a study's records, and leaves alone what a user has deleted."""

import json
from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property

from somnobench.errors import DamagedFile
from somnobench.records.lock import claim
from somnobench.records.run import Run
from somnobench.records.study import Study
from somnobench.storage import digest
from somnobench.tracking.client import experiment_for, first_note
from somnobench.tracking.mlflow_runs import PARENT, MlflowRun, ask_mlflow, study_revision
from somnobench.tracking.run_store import Change, Input, Point, RunStore
from somnobench.workspace import Workspace

# Any other state is KILLED.
_STATUSES = {"running": "RUNNING", "finished": "FINISHED", "failed": "FAILED"}
_LONGEST_TEXT = 5000


def _text(value: object) -> str:
    return str(value).lower() if isinstance(value, bool) else str(value)[:_LONGEST_TEXT]


def _texts(values: Mapping[str, object]) -> dict[str, str]:
    return {name: _text(value) for name, value in values.items()}


def _dated(points: list[Point], time: float | None) -> list[Point]:
    """MLflow drops a point that is sent again after a failure only if its time is the same."""
    return [point._replace(time=time) for point in points]


def _dataset(run: Run) -> Input:
    benchmark = run.benchmark
    source = json.dumps({"uri": f"somnobench://datasets/{benchmark.dataset}"})
    return Input(benchmark.dataset, benchmark.fingerprint, source, context=benchmark.side)


class MlflowCopy:
    name = "MLflow"

    def __init__(self, workspace: Workspace, study: Study) -> None:
        self.workspace = workspace
        self.study = study
        (self.mlflow_study,) = ask_mlflow(workspace, [study])
        self.store = RunStore(workspace)
        if PARENT not in self.mlflow_study.ever_held:
            claim(workspace, study)
            tags = {"role": "study", "study": study.name, "kind": study.kind}
            run = self._create(PARENT, study.name, study.created, tags | first_note(study))
            # At once, since it tells others whose experiment this is.
            self.store.write(run.id, Change(params={"fingerprint": study.definition.fingerprint}))

    @cached_property
    def experiment_id(self) -> str:
        """That of the study's own run, even if it has been renamed."""
        parent = self.mlflow_study.live(PARENT)
        if parent:
            return parent.experiment_id
        return experiment_for(self.workspace, self.study.dataset, self.study.definition.fingerprint)

    def copy_study(self, whole: bool) -> None:
        """`whole` says that every run is in every store. Otherwise a later command copies it."""
        self.mlflow_study.save_copied_runs()
        study = self.study.model_copy()  # the driver's thread goes on changing it
        run = self.mlflow_study.live(PARENT)
        revision = study_revision(study) if whole else f"partly {study.state}"
        if run is None or run.tags.get("revision") == revision:
            return
        files = {"study.json": study.model_dump_json(indent=2).encode()}
        self.store.log_files(run.id, files)
        tags = {f"version.{name}": value for name, value in study.versions.items()}
        tags.update(cpu_hours=f"{study.cpu_hours:.4f}", gpu_hours=f"{study.gpu_hours:.4f}")
        tags.update(
            command=study.command, state=study.state, winner=study.winner or "", revision=revision
        )
        params = study.definition.model_dump(include={"protocol", "fingerprint", "metric"})
        change = Change(tags=_texts(tags), params=_texts(params), ended=study.updated)
        self._write(run, study.state, change)

    def copy_run(self, run: Run) -> None:
        if self.mlflow_study.is_deleted(run.id):
            return
        mlflow_run = self.mlflow_study.live(run.id)
        revision = digest([run.state, run.finished, run.ended])
        if mlflow_run is None and run.state == "waiting":
            return
        if mlflow_run and mlflow_run.tags.get("revision") == revision:
            return
        # This brings torch, which a leaderboard with nothing to copy does without.
        from somnobench.tracking import run_content

        if mlflow_run is None:
            mlflow_run = self._create_child(run, run_content.run_name(run))
        change = Change(ended=run.ended)
        if "revision" not in mlflow_run.tags:  # parameters cannot change, and so are logged once
            change.params = _texts(run_content.parameters(self.study, run))
            change.dataset = _dataset(run)
        tags = run_content.tags(self.study, run)
        points = _dated(run_content.scores(run), run.ended)
        logged = int(mlflow_run.tags.get("fits_logged", 0))
        # Resuming the study redoes a damaged fit, which gives the run a new revision.
        with suppress(DamagedFile):
            points += self._copy_fits(mlflow_run, run, logged)
            logged = max(logged, len(run.finished))
        tags.update(fits_logged=logged, revision=revision)
        change.tags = _texts(tags)
        change.points = points
        self._write(mlflow_run, run.state, change)

    def _copy_fits(self, mlflow_run: MlflowRun, run: Run, logged: int) -> list[Point]:
        """Logs the files of a run that has ended. Returns the metrics of its new fits."""
        from somnobench.tracking import run_content
        from somnobench.training.stored import load_fit

        storage = self.workspace.storage
        new = run.finished[logged:]
        fits = {key: load_fit(storage, key) for key in (run.finished if run.ended else new)}
        if run.ended:
            files = run_content.artifacts(storage, run, list(fits.values()))
            self.store.log_files(mlflow_run.id, files)
        points = []
        for key in new:
            fit = fits[key]
            ended = fit.usage.ended if fit.usage else run.started
            points += _dated(run_content.curves(run, fit), ended)
            points += run_content.system_metrics(run, fit)
        return points

    def _create_child(self, run: Run, name: str) -> MlflowRun:
        tags = {"role": "entry", "entry": run.id, **first_note(self.study, run)}
        if parent := self.mlflow_study.live(PARENT):
            tags["mlflow.parentRunId"] = parent.id
        return self._create(run.id, name, run.started, tags)

    def _create(self, key: str, name: str, started: float, tags: dict[str, str]) -> MlflowRun:
        tags = {**tags, "study_id": self.study.id, "mlflow.source.name": "somnobench"}
        tags["mlflow.user"] = self.study.owner
        run_id = self.store.create(self.experiment_id, name, started, tags)
        run = MlflowRun(run_id, self.experiment_id, deleted=False, tags=tags)
        self.mlflow_study.runs[key] = run
        return run

    def _write(self, run: MlflowRun, state: str, change: Change) -> None:
        change.status = _STATUSES.get(state, "KILLED")
        change.tags = {key: text for key, text in change.tags.items() if run.tags.get(key) != text}
        self.store.write(run.id, change)
        run.tags.update(change.tags)
