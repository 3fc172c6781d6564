"""Takes a study from its definition to its end: checks, lock, Ray, records."""

import math
import shlex
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from threading import Event

from somnobench.errors import InputError, StudyFailed, redact, warn
from somnobench.execution.progress import Display
from somnobench.execution.runners import Runner, open_runner
from somnobench.options import (
    ResourceOptions,
)
from somnobench.records.lock import AlreadyRunning, study_lock
from somnobench.records.removal import check_not_removed
from somnobench.records.run import Run, outdated_note
from somnobench.records.stopping import heeding_stop
from somnobench.records.study import Study, save_study
from somnobench.studies.plan import Plan
from somnobench.studies.request import Request
from somnobench.studies.snapshot import changed_since
from somnobench.tracking.client import mlflow_client, reaching
from somnobench.tracking.mirror import Mirror, stop_records
from somnobench.tracking.optuna_copy import optuna_database
from somnobench.workspace import Workspace, sqlite_url
from somnobench_dashboards.wording import plural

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
    where = request.options.changed(address=request.options.address or workspace.address)
    words += where.words(of=ResourceOptions)
    return shlex.join(words)


def _record(request: Request, stored: Study | None, runner: Runner) -> Study:
    """The study as it runs now."""
    if stored is None:
        found, asked = runner.start(), request.options.precision
        precisions = (found.precision, found.cpu_precision) if asked == "auto" else (asked, None)
        study = request.draft(*precisions)
    else:
        study = stored.model_copy(
            update={"snapshot": request.snapshot, "ensemble": request.ensemble}
        )
        # A smaller budget takes nothing from a finished study, nor from the command that made it.
        asks_less = (request.trials or math.inf) < (stored.trials or 0)
        if not (asks_less and stored.state == "finished"):
            study.command = request.command
            study.trials = request.trials
    study.state = "running"
    study.set_aside = {}  # each start gives every device a new chance
    study.updated = time.time()
    return study


def _run_plan(
    plan: Plan, runner: Runner, display: Display, minutes: float | None, lost: Event
) -> list[str]:
    """Runs the plan, and leaves no record running however it ends. Names the stores that lag."""
    workspace = runner.workspace
    study = plan.study
    mirror = Mirror(workspace, study, list(plan.runs.values()))

    def check_lease() -> None:
        if lost.is_set():
            raise AlreadyRunning(
                f"Another workspace took over the study {study.name!r} while this one was silent."
            )

    def copy(run: Run) -> None:
        check_lease()
        mirror.changed(run)

    def save() -> None:
        check_lease()
        save_study(workspace.storage, study)

    def note_reused() -> None:
        if plan.reused != study.reused:
            study.reused = plan.reused
            save_study(workspace.storage, study)

    plan.listeners.append(copy)
    plan.on_study_change = save
    try:
        note_reused()
        runner.run(plan, display, minutes)
        note_reused()
        if not plan.queue:  # else its budget is spent, and it counts as stopped
            plan.conclude()
            study.state = "finished" if _has_result(plan) else "failed"
        stop_records(workspace, study, list(plan.runs.values()), mirror)
    except BaseException:
        with suppress(InputError):  # it would hide the first error
            if not lost.is_set():
                stop_records(workspace, study, list(plan.runs.values()), mirror)
        for store in mirror.close(patience=10):
            display.say(_LAGS.format(store))
        raise
    return mirror.close(patience=30)


def _notes_on_upgrades(plan: Plan) -> Iterator[str]:
    runs = plan.runs.values()
    if changed := changed_since(plan.study.snapshot, (run.model for run in runs)):
        yield (
            f"This study keeps the recipe of {', '.join(changed)} that it began with. "
            "For today's, give another --name."
        )
    if outdated := outdated_note(runs):
        yield outdated


def _has_result(plan: Plan) -> bool:
    """A benchmark without validation subjects has results, but no winner."""
    study = plan.study
    if study.winner:
        return plan.runs[study.winner].complete
    return study.kind != "search" and any(run.complete for run in plan.runs.values())


def _failure(plan: Plan) -> StudyFailed:
    name = plan.study.name
    failed = [run for run in plan.runs.values() if run.state == "failed"]
    if failed:
        cause = f"{failed[-1].id} failed with: {failed[-1].error}"
        if failed[-1].members:
            cause += " (--ensemble 1 takes the best trial instead)"
    else:
        cause = "no candidate is within --max-params"
    return StudyFailed(
        f"The study {name!r} has no result; {cause}. See `somnobench status {name}` and its log."
    )


def run_study(
    workspace: Workspace,
    request: Request,
    make_plan: Callable[[Study], Plan],
    kind: type[Runner] | None = None,
) -> Study:
    """`kind` is the runner that trains its fits, by default the one that the address asks for."""
    name = request.name
    display = Display(request.options.progress)
    with study_lock(workspace, name) as lost:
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
            with (
                open_runner(workspace, request.options, name, kind) as runner,
                heeding_stop(workspace, name, runner.interrupts.request),
            ):
                study = _record(request, stored, runner)
                save_study(workspace.storage, study)
                plan = make_plan(study)
                plan.gpu_budget = request.options.gpu_hours
                lagging = _run_plan(plan, runner, display, request.minutes, lost)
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
    if study.state == "stopped":
        raise StudyFailed(
            f"The study {name!r} has used its {request.options.gpu_hours:g} GPU-hours, with "
            f"{plural(len(plan.queue), 'fit')} still to train. Finished fits are kept. "
            "To go on, run the command with a larger --gpu-hours."
        )
    return study
