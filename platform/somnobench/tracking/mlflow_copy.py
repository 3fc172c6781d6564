"""Brings MLflow up to date with a study's records, and leaves alone what a user has deleted."""

import json
from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property

from somnobench.errors import DamagedFile
from somnobench.records.lock import claim
from somnobench.records.run import Entry
from somnobench.records.study import Study
from somnobench.storage import digest
from somnobench.tracking.client import experiment_for, first_note
from somnobench.tracking.mlflow_runs import PARENT, HeldRun, ask_mlflow, study_revision
from somnobench.tracking.run_files import log_files
from somnobench.tracking.run_store import Change, Input, Point, open_store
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


def _dataset(entry: Entry) -> Input:
    benchmark = entry.benchmark
    source = json.dumps({"uri": f"somnobench://datasets/{benchmark.dataset}"})
    return Input(benchmark.dataset, benchmark.fingerprint, source, context=benchmark.side)


class MlflowCopy:
    name = "MLflow"

    def __init__(self, workspace: Workspace, study: Study) -> None:
        self.workspace = workspace
        self.study = study
        (self.holding,) = ask_mlflow(workspace, [study])
        self.store = open_store(workspace)
        if PARENT not in self.holding.ever_held:
            claim(workspace, study)
            tags = {"role": "study", "study": study.name, "kind": study.kind}
            run = self._create(PARENT, study.name, study.created, tags | first_note(study))
            # At once, since it tells others whose experiment this is.
            self.store.write(run.id, Change(params={"fingerprint": study.definition.fingerprint}))

    @cached_property
    def experiment_id(self) -> str:
        """That of the study's own run, even if it has been renamed."""
        parent = self.holding.live(PARENT)
        if parent:
            return parent.experiment_id
        return experiment_for(self.workspace, self.study.dataset, self.study.definition.fingerprint)

    def copy_study(self, whole: bool) -> None:
        """`whole` says that every entry is in every store. Otherwise a later command copies it."""
        self.holding.save_receipts()
        study = self.study.model_copy()  # the driver's thread goes on changing it
        run = self.holding.live(PARENT)
        revision = study_revision(study) if whole else f"partly {study.state}"
        if run is None or run.tags.get("revision") == revision:
            return
        files = {"study.json": study.model_dump_json(indent=2).encode()}
        log_files(self.workspace, self.store, run.id, files)
        tags = {f"version.{name}": value for name, value in study.versions.items()}
        tags.update(
            command=study.command, state=study.state, winner=study.winner or "", revision=revision
        )
        params = study.definition.model_dump(include={"protocol", "fingerprint", "metric"})
        change = Change(tags=_texts(tags), params=_texts(params), ended=study.updated)
        self._write(run, study.state, change)

    def copy_entry(self, entry: Entry) -> None:
        if self.holding.is_deleted(entry.id):
            return
        run = self.holding.live(entry.id)
        revision = digest([entry.state, entry.finished, entry.ended])
        if run is None and entry.state == "waiting":
            return
        if run and run.tags.get("revision") == revision:
            return
        # This brings torch, which a leaderboard with nothing to copy does without.
        from somnobench.tracking import run_content

        if run is None:
            run = self._create_child(entry, run_content.run_name(entry))
        change = Change(ended=entry.ended)
        if "revision" not in run.tags:  # parameters cannot change, and so are logged once
            change.params = _texts(run_content.parameters(self.study, entry))
            change.dataset = _dataset(entry)
        tags = run_content.tags(self.study, entry)
        points = _dated(run_content.scores(entry), entry.ended)
        logged = int(run.tags.get("fits_logged", 0))
        # Resuming the study redoes a damaged fit, which gives the entry a new revision.
        with suppress(DamagedFile):
            points += self._copy_fits(run, entry, logged)
            logged = max(logged, len(entry.finished))
        tags.update(fits_logged=logged, revision=revision)
        change.tags = _texts(tags)
        change.points = points
        self._write(run, entry.state, change)

    def _copy_fits(self, run: HeldRun, entry: Entry, logged: int) -> list[Point]:
        """Logs the files of an entry that has ended. Returns the metrics of its new fits."""
        from somnobench.tracking import run_content
        from somnobench.training.stored import load_fit

        storage = self.workspace.storage
        new = entry.finished[logged:]
        fits = {key: load_fit(storage, key) for key in (entry.finished if entry.ended else new)}
        if entry.ended:
            files = run_content.artifacts(storage, entry, list(fits.values()))
            log_files(self.workspace, self.store, run.id, files)
        points = []
        for key in new:
            fit = fits[key]
            ended = fit.usage.ended if fit.usage else entry.started
            points += _dated(run_content.curves(entry, fit), ended)
            points += run_content.system_metrics(entry, fit)
        return points

    def _create_child(self, entry: Entry, name: str) -> HeldRun:
        tags = {"role": "entry", "entry": entry.id, **first_note(self.study, entry)}
        if parent := self.holding.live(PARENT):
            tags["mlflow.parentRunId"] = parent.id
        return self._create(entry.id, name, entry.started, tags)

    def _create(self, key: str, name: str, started: float, tags: dict[str, str]) -> HeldRun:
        tags = {**tags, "study_id": self.study.id, "mlflow.source.name": "somnobench"}
        run_id = self.store.create(self.experiment_id, name, started, tags)
        run = HeldRun(run_id, self.experiment_id, deleted=False, tags=tags)
        self.holding.runs[key] = run
        return run

    def _write(self, run: HeldRun, state: str, change: Change) -> None:
        change.status = _STATUSES.get(state, "KILLED")
        change.tags = {key: text for key, text in change.tags.items() if run.tags.get(key) != text}
        self.store.write(run.id, change)
        run.tags.update(change.tags)
