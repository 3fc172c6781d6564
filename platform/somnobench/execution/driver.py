"""Takes a study from its definition to its end: checks, lock, Ray, records."""

import math
import shlex
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property
from pathlib import Path
from threading import Event
from typing import Any

from somnobench.errors import InputError, StudyFailed, redact, warn
from somnobench.execution.capacity import Capacity, check_capacity, live_nodes
from somnobench.execution.cluster import Interrupts, connect, watching_head
from somnobench.execution.messages import Place
from somnobench.execution.progress import Display, chatter_to
from somnobench.imports import collector_paused
from somnobench.records.lock import AlreadyRunning, holding
from somnobench.records.removal import check_not_removed
from somnobench.records.run import Entry
from somnobench.records.study import Study, save_study
from somnobench.results.boards import outdated_note
from somnobench.studies.options import DEFAULTS, StudyOptions, flag_words
from somnobench.studies.plan import Plan
from somnobench.studies.request import Request
from somnobench.studies.snapshot import changed_since
from somnobench.tracking.client import mlflow_client, reaching
from somnobench.tracking.mirror import Mirror, stop_records
from somnobench.tracking.optuna_copy import optuna_database
from somnobench.workspace import Workspace, sqlite_url

_LAGS = (
    "{} is not up to date. Nothing is lost: the next `somnobench leaderboard` brings it up to date."
)


def check_mlflow(workspace: Workspace) -> str:
    with reaching("MLflow", workspace.tracking_uri):
        mlflow_client(workspace).search_experiments(max_results=1)
    return workspace.tracking_uri


def check_optuna(workspace: Workspace) -> str:
    with reaching("Optuna's database", workspace.optuna_storage):
        optuna_database(workspace).engine.connect().close()
    return workspace.optuna_storage


class Workers:
    """Ray, started or joined only when it is first needed."""

    def __init__(
        self, workspace: Workspace, options: StudyOptions, stack: ExitStack, interrupts: Interrupts
    ) -> None:
        self.workspace = workspace
        self.options = options
        self.stack = stack
        self.interrupts = interrupts
        self.address = options["address"] or workspace.address
        self.embedded = self.address in (None, "local")
        self.on_set_aside: Callable[[Place, str], None] = lambda place, cause: None

    @cached_property
    def capacity(self) -> Capacity:
        with self.interrupts.deferred():  # a Ray that is half started cannot be shut down
            self.interrupts.ray_outlives = not self.stack.enter_context(connect(self.address))
        self.embedded &= len(live_nodes()) == 1  # the caller may have joined a cluster
        return check_capacity(self.workspace.storage, self.options, self.embedded)

    def run(self, plan: Plan, display: Display, minutes: float | None = None) -> None:
        if not plan.has_job():
            return
        from somnobench.execution.tune import run_jobs

        capacity = self.capacity
        unit = f"{capacity.cpus} CPU"
        if capacity.gpus:
            unit += f" and {capacity.gpus:g} GPU"
        display.say(
            f"Running {capacity.slots} at a time, each on {unit}, in {plan.study.precision}."
        )
        for note in capacity.notes:
            display.say(note)

        def set_aside(place: Place, cause: str) -> None:
            display.say(f"Set aside {place}: {cause}")
            self.on_set_aside(place, cause)

        with display.following(plan, minutes), watching_head(display.say):
            run_jobs(plan, capacity, self.embedded, self.interrupts, display.say, set_aside)


@contextmanager
def working(workspace: Workspace, options: StudyOptions, name: str) -> Iterator[Workers]:
    # Ray sets up its logging when first imported, which must come before that is redirected.
    with collector_paused():
        import ray.tune  # noqa: F401

    with (
        Interrupts() as interrupts,
        chatter_to(workspace.root / "logs" / f"{name}.log"),
        ExitStack() as stack,
    ):
        yield Workers(workspace, options, stack, interrupts)


def _resume_command(workspace: Workspace, request: Request) -> str:
    """The study's command, with where and how it ran.

    A URL that holds a password is left to the environment.
    """
    words = ["somnobench"]
    if workspace.root != Path("workspace").resolve():
        words += ["--workspace", str(workspace.root)]
    root = workspace.root
    stores = [
        ("--storage", workspace.storage.url, str(root / "storage")),
        ("--tracking-uri", workspace.tracking_uri, sqlite_url(root / "mlflow.db")),
        ("--optuna-storage", workspace.optuna_storage, sqlite_url(root / "optuna.db")),
    ]
    for flag, url, embedded in stores:
        if url != embedded and redact(url) == url:
            words += [flag, url]
    words += shlex.split(request.command)[1:]
    options: dict[str, Any] = dict(request.options)
    options["address"] = options["address"] or workspace.address
    for name in ("address", "gpus_per_trial", "cpus_per_trial", "parallel", "autoscale"):
        if options[name] != DEFAULTS.get(name):
            words += flag_words(name, options[name])
    return shlex.join(words)


def _record(request: Request, stored: Study | None, workers: Workers) -> Study:
    """The study as it runs now."""
    if stored is None:
        found = workers.capacity.precision
        asked = request.options["precision"]
        study = request.draft(found if asked == "auto" else asked)
    else:
        study = stored.model_copy(update={"kit": request.kit, "ensemble": request.ensemble})
        # A smaller budget takes nothing from a finished study, nor from the command that made it.
        asks_less = (request.trials or math.inf) < (stored.trials or 0)
        if not (asks_less and stored.state == "finished"):
            study.command = request.command
            study.trials = request.trials
    study.state = "running"
    study.set_aside = {}  # each start gives every device a new chance
    study.updated = time.time()
    return study


def _carry_out(
    plan: Plan, workers: Workers, display: Display, minutes: float | None, lost: Event
) -> list[str]:
    """Runs the plan, and leaves no record running however it ends. Names the stores that lag."""
    workspace = workers.workspace
    study = plan.study
    mirror = Mirror(workspace, study, list(plan.entries.values()))

    def check_lease() -> None:
        if lost.is_set():
            raise AlreadyRunning(
                f"Another workspace took over the study {study.name!r} while this one was silent."
            )

    def copy(entry: Entry) -> None:
        check_lease()
        mirror.changed(entry)

    def note_device(place: Place, cause: str) -> None:
        check_lease()
        study.set_aside[str(place)] = cause
        save_study(workspace.storage, study)

    def note_reused() -> None:
        if plan.reused != study.reused:
            study.reused = plan.reused
            save_study(workspace.storage, study)

    plan.listeners.append(copy)
    workers.on_set_aside = note_device
    try:
        note_reused()
        workers.run(plan, display, minutes)
        plan.conclude()
        note_reused()
        study.state = "finished" if _has_result(plan) else "failed"
        stop_records(workspace, study, list(plan.entries.values()), mirror)
    except BaseException:
        with suppress(InputError):  # it would hide the first error
            if not lost.is_set():
                stop_records(workspace, study, list(plan.entries.values()), mirror)
        for store in mirror.close(patience=10):
            display.say(_LAGS.format(store))
        raise
    return mirror.close(patience=30)


def _notes_on_upgrades(plan: Plan) -> Iterator[str]:
    entries = plan.entries.values()
    if changed := changed_since(plan.study.kit, (entry.model for entry in entries)):
        yield (
            f"This study keeps the recipe of {', '.join(changed)} that it began with. "
            "For today's, give another --name."
        )
    if outdated := outdated_note(entries):
        yield outdated


def _has_result(plan: Plan) -> bool:
    """A benchmark without validation subjects has results, but no winner."""
    study = plan.study
    if study.winner:
        return plan.entries[study.winner].complete
    return study.kind != "search" and any(entry.complete for entry in plan.entries.values())


def _failure(plan: Plan) -> StudyFailed:
    name = plan.study.name
    failed = [entry for entry in plan.entries.values() if entry.state == "failed"]
    if failed:
        cause = f"{failed[-1].id} failed with: {failed[-1].error}"
        if failed[-1].members:
            cause += " (--ensemble 1 takes the best trial instead)"
    else:
        cause = "no candidate is within --max-params"
    return StudyFailed(
        f"The study {name!r} has no result; {cause}. See `somnobench status {name}` and its log."
    )


def run_study(workspace: Workspace, request: Request, make_plan: Callable[[Study], Plan]) -> Study:
    name = request.name
    display = Display(request.options["progress"])
    with holding(workspace, name) as lost:
        check_not_removed(workspace.storage, name)
        stored = request.stored(workspace.storage)
        check_mlflow(workspace)
        if request.kind == "search":
            check_optuna(workspace)
        log = workspace.root / "logs" / f"{name}.log"
        display.say(f"{'Resuming' if stored else 'Starting'} {name}. Its log: {log}")
        for note in request.notes:
            display.say(note)
        try:
            with working(workspace, request.options, name) as workers:
                study = _record(request, stored, workers)
                save_study(workspace.storage, study)
                plan = make_plan(study)
                lagging = _carry_out(plan, workers, display, request.minutes, lost)
        except KeyboardInterrupt:
            command = _resume_command(workspace, request)
            display.say(f"Stopped. Finished fits are kept. To resume:\n  {command}")
            raise
    for note in _notes_on_upgrades(plan):
        display.say(note)
    for store in lagging:
        warn(_LAGS.format(store))
    if study.state == "failed":
        raise _failure(plan)
    return study
