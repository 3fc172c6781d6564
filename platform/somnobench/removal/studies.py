"""`remove_study`: a study leaves the storage, MLflow and Optuna's database."""

import shlex
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from functools import cached_property

from rich import filesize

from somnobench.errors import DiskFull, InputError, redact, unknown
from somnobench.records.lock import AlreadyRunning, is_copy, is_running, study_lock
from somnobench.records.removal import FILE_NAME, StudyRemoval
from somnobench.removal.needs import (
    Files,
    Registered,
    Removal,
    StorageIndex,
    digest_in,
    digests_in,
    files_of,
    local,
    registered,
)
from somnobench.results.mlflow_pages import describe_experiment
from somnobench.tracking import erasing
from somnobench.tracking.client import is_server
from somnobench.tracking.run_store import RunStore
from somnobench.uses import check_unused
from somnobench.workspace import Workspace, WorkspaceLike, open_workspace
from somnobench_dashboards.wording import listing, plural

_MOST_NAMED = 4


def _running(study: str) -> InputError:
    return InputError(
        f"The study {study!r} is running, so nothing was removed. Stop it with Ctrl-C, "
        f"or wait for its end with `somnobench status {shlex.quote(study)} --watch`."
    )


def _pending(home: Workspace, index: StorageIndex, name: str) -> StudyRemoval:
    if begun := StudyRemoval.load(home.storage, name):
        return begun
    study = index.studies[name]
    digests = index.needs_of(name)
    return StudyRemoval(
        name=name,
        id=study.field("id") or erasing.id_in_mlflow(home, name),
        kind=study.field("kind"),
        dataset=study.field("dataset"),
        digests=sorted(digests | index.phases_of(digests)),
        copied=is_copy(home.storage, name),
    )


def is_study(home: Workspace, name: str) -> bool:
    """Even one whose record is lost, or whose removal has begun."""
    return bool(set(home.storage.names(f"studies/{name}")) - {"lease.json"})


class StudyDeletion:
    """What goes with some studies, as the storage and the registry are now."""

    def __init__(self, home: Workspace, names: Sequence[str]) -> None:
        self.home = home
        self.names = names
        self.index = StorageIndex(home.storage)
        self.models: Registered = registered(home)
        self.pending = [_pending(home, self.index, name) for name in names]
        self.own = {digest for study in self.pending for digest in study.digests}
        self.others = [name for name in self.index.studies if name not in names]

    @cached_property
    def needs(self) -> dict[str, set[str]]:
        """By the study or the registered version that stays."""
        of_models = self.models.digests.items()
        needs = {name: self.index.needs_of(name) for name in self.others}
        return needs | {uri: self.index.reached_from(digests) for uri, digests in of_models}

    @cached_property
    def _unneeded(self) -> set[str]:
        unneeded = self.own.difference(*self.needs.values())
        phases = unneeded.intersection(self.home.storage.names("phases"))
        for name in self.others if phases else ():
            record = self.index.studies[name].record
            if record is None or record.definition.fingerprint not in self.own:
                continue
            # Nothing tells which phases an unfinished study has yet to take up.
            is_finished = record.state == "finished"
            unneeded -= self.index.phases_of(self.needs[name]) if is_finished else phases
        return unneeded

    def _files(self, *folders: str) -> Files:
        storage = self.home.storage
        found = (files_of(storage, folder, self._unneeded) for folder in folders)
        return sum(found, Files(storage, {}))

    @cached_property
    def fits(self) -> Files:
        return self._files("blends", "fits")

    @cached_property
    def workings(self) -> Files:
        return self._files("checkpoints", "phases", "starts", "code")

    @cached_property
    def in_workspace(self) -> Files:
        root = self.home.root
        names = [f"logs/{name}.log" for name in self.names]
        names += [f"recipes/{name}.yaml" for name in self.names]
        sizes = {name: (root / name).stat().st_size for name in names if (root / name).is_file()}
        return Files(local(root), sizes)

    @cached_property
    def _runs(self) -> list[str]:
        runs = (run for study in self.pending for run in erasing.runs_of(self.home, study))
        return [run.info.run_id for run in runs]

    @cached_property
    def _record_bytes(self) -> int:
        return sum(self.home.storage.size(f"studies/{name}") for name in self.names)

    @cached_property
    def bytes(self) -> int:
        artifacts = self.home.storage.sizes("artifacts")
        of_runs = sum(artifacts.get(run, 0) for run in self._runs)
        of_files = self.fits.bytes + self.workings.bytes + self.in_workspace.bytes
        return self._record_bytes + of_runs + of_files

    def goes(self) -> Iterator[str]:
        size = filesize.decimal(self._record_bytes)
        yield f"the records of {listing(self.names, len(self.names) + 1)} ({size})"
        if self.fits:
            yield f"{self.fits.counted('stored fit')}, with predictions and any weights"
        if self.workings:
            yield f"checkpoints, phases, starting weights or networks' code ({self.workings.size})"
        if self._runs:
            yield f"{plural(len(self._runs), 'run')} in MLflow, with artifacts"
        if any(erasing.searches_of(self.home, study) for study in self.pending):
            yield "the trials in Optuna's database"
        if self.in_workspace:
            yield f"{listing(list(self.in_workspace.sizes), _MOST_NAMED)} in the workspace"

    def stays(self, for_models: bool = True) -> Iterator[str]:
        kinds = {"fits": "fit", "starts": "model's starting weights", "code": "network's code"}
        needs = {name: self.needs[name] for name in (self.needs if for_models else self.others)}
        for folder, noun in kinds.items():
            kept = self.own.intersection(map(digest_in, self.home.storage.names(folder)))
            users = [name for name, needed in needs.items() if kept & needed]
            if users:
                count = len(kept & set().union(*needs.values()))
                what = plural(count, noun) if folder == "fits" else f"a {noun}"
                yield f"{what}, for {listing(users, _MOST_NAMED)}"
        if phases := (self.own - self._unneeded).intersection(self.home.storage.names("phases")):
            what = plural(len(phases), "encoder phase")
            yield f"{what} that other studies may take up, until `somnobench clean`"
        stores = {"MLflow": self.home.tracking_uri, "Optuna": self.home.optuna_storage}
        if self.models.digests:
            yield "every registered model: each has files of its own, and still predicts"
        if self._runs and is_server(self.home.tracking_uri):
            yield "the runs' settings and scores in the server's bin, until `mlflow gc` empties it"
        for store, url in stores.items():
            if any(erasing.is_the_originals(self.home, study, url) for study in self.pending):
                yield (
                    f"what {store} at {redact(url)} holds: this workspace may be a copy, and those "
                    "runs the original's. If they are yours, delete them there"
                )
        if any(not study.id for study in self.pending):
            yield "any copies in MLflow and Optuna of a study whose record no longer tells its id"

    def _delete_files(self) -> None:
        for study in self.pending:
            erasing.erase_artifacts(self.home, study, self.models.locations)
        # Meanwhile another study may have taken up some of the fits.
        now = StudyDeletion(self.home, self.names)
        copies = files_of(local(self.home.storage.cache), "code", now._unneeded)
        for files in (now.fits, now.workings, now.in_workspace, copies):
            files.delete()

    def make_room(self) -> None:
        """For a full disk, where a pending removal needs space, as does a database to delete."""
        self._delete_files()
        cache = local(self.home.storage.cache)
        if not any(is_running(self.home, name) for name in self.others):
            views = digests_in(" ".join(cache.names("views")))
            files_of(cache, "views", views).delete()

    def delete(self) -> None:
        """A study vanishes with its first file, and its pending removal goes with its last."""
        storage = self.home.storage
        check_unneeded(self.home, self.names)  # again, since finding what goes takes a while
        for study in self.pending:
            study.save(storage, study.name)
            storage.delete(f"studies/{study.name}/study.json")
        self._delete_files()
        for name in self.names:
            for file in storage.sizes(f"studies/{name}").keys() - {FILE_NAME, "lease.json"}:
                storage.delete(f"studies/{name}/{file}")
        for study in self.pending:
            erasing.erase_searches(self.home, study)
            for experiment in erasing.erase_runs(self.home, study):
                with suppress(InputError):  # the next study that ends writes it again
                    describe_experiment(self.home, RunStore(self.home), experiment, study.dataset)
        for name in self.names:
            storage.delete(f"studies/{name}/{FILE_NAME}")


def check_unneeded(home: Workspace, names: Sequence[str]) -> None:
    """Refuses while `promote` reads one of them, or a study has yet to record what it needs."""
    check_unused(home, [f"studies/{name}" for name in names])
    for other in home.storage.names("studies"):
        if other not in names and not is_study(home, other) and is_running(home, other):
            raise InputError(
                f"The study {other!r} is starting, and may need this, so nothing was removed. "
                "Try again once `somnobench studies` lists it."
            )


def hold_all(stack: ExitStack, home: Workspace, names: Sequence[str], dry_run: bool) -> None:
    """Refuses if any of the studies runs, and lets none start until `stack` closes."""
    for name in names:
        if is_running(home, name):
            raise _running(name)
    check_unneeded(home, names)
    for name in () if dry_run else names:
        stack.callback(_delete_if_empty, home, f"studies/{name}")
        try:
            stack.enter_context(study_lock(home, name))
        except AlreadyRunning:
            raise _running(name) from None


def _delete_if_empty(home: Workspace, folder: str) -> None:
    if not home.storage.names(folder):
        home.storage.delete(folder)


def remove_study(study: str, *, dry_run: bool = False, workspace: WorkspaceLike = None) -> Removal:
    """Removes it without asking, but for what another study or a registered model needs.

    A running study is refused. If this is interrupted, call it again.
    """
    home = open_workspace(workspace)
    folders = home.storage.names("studies")
    if study in folders and is_running(home, study):  # it may have no record yet
        raise _running(study)
    if study not in folders or not is_study(home, study):
        raise unknown("study", study, [name for name in folders if is_study(home, name)])
    with ExitStack() as stack:
        hold_all(stack, home, [study], dry_run)
        studies_deletion = StudyDeletion(home, [study])
        removal = Removal(
            kind="study",
            name=study,
            done=not dry_run,
            studies=(study,),
            bytes=studies_deletion.bytes,
            goes=tuple(studies_deletion.goes()),
            stays=tuple(studies_deletion.stays()),
        )
        if not dry_run:
            try:
                studies_deletion.delete()
            except DiskFull:
                studies_deletion.make_room()
                studies_deletion.delete()
    return removal
