"""`remove_dataset`: a dataset goes with its studies, and with the signals that no other holds."""

import json
import shlex
import time
from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import ExitStack, suppress
from functools import cached_property, partial
from itertools import compress, pairwise
from pathlib import Path
from typing import Any

from somnobench.data.dataset import Dataset, dataset_names, load_dataset
from somnobench.errors import DamagedFile, DiskFull, InputError, unknown
from somnobench.records.removal import DatasetRemoval, StudyRemoval, being_removed
from somnobench.removal.needs import (
    Files,
    Removal,
    StorageIndex,
    StoredStudy,
    digest_in,
    digests_in,
    each_of,
    files_of,
    local,
    read_text,
)
from somnobench.removal.studies import StudyDeletion, hold_all, is_study
from somnobench.storage import Storage, digest
from somnobench.training.view_cache import owner_in
from somnobench.uses import check_unused
from somnobench.workspace import Workspace, WorkspaceLike, open_workspace
from somnobench_dashboards.wording import listing, plural

_ABANDONED_SECONDS = 600  # after which nobody is still writing a partial file


_SIDES = ("source", "transfer")  # the datasets that a fit names


def copied_runs(storage: Storage) -> dict[str, str]:
    """The text of each file by which `data add` resumes, by name. It holds the night's stages."""
    files = [f"prepared/{name}" for name in storage.names("prepared")]
    return dict(zip(files, each_of(storage, partial(read_text, storage), files), strict=True))


def prepared_alike(texts: Collection[str], dataset: Dataset) -> set[str]:
    """The signals that any `data add` has made of its nights, even one that was never finished."""
    nights = {(night.name, night.subject, night.stages) for night in dataset.recordings}
    signals = set()
    for text in texts:
        with suppress(ValueError, KeyError, TypeError):
            night = json.loads(text)["record"]
            if (night["name"], night["subject"], night["stages"]) in nights:
                signals.add(night["signals"])
    return signals


def copied_runs_of(storage: Storage, texts: dict[str, str], signals: set[str]) -> Files:
    sizes = {name: len(text) for name, text in texts.items() if digests_in(text) & signals}
    return Files(storage, sizes)


def _abandoned(storage: Storage, folder: str) -> Files:
    """What a killed process had half written. Nothing tells whose it is, and nothing reads it."""
    sizes = {}
    for file in () if storage.is_remote else Path(storage.url, folder).glob(".*.partial"):
        with suppress(FileNotFoundError):
            if time.time() - file.stat().st_mtime > _ABANDONED_SECONDS:
                sizes[f"{folder}/{file.name}"] = file.stat().st_size
    return Files(storage, sizes)


def stored_signals(storage: Storage, signals: set[str]) -> Files:
    return files_of(storage, "signals", signals) + _abandoned(storage, "signals")


def copies_of(storage: Storage, signals: set[str]) -> Files:
    """Those that this machine has fetched from S3."""
    cache = local(storage.cache)
    folder = f"files/{digest(storage.url)}/signals"
    return files_of(cache, folder, signals) + _abandoned(cache, folder)


def views_of(storage: Storage, fingerprint: str) -> Files:
    """Its views, and its marks on those that another dataset uses too.

    A view with no mark may be anyone's, so it goes as well.
    """
    cache = local(storage.cache)
    sizes = cache.sizes("views")
    owners = defaultdict(set)
    for name in sizes:
        if owner := owner_in(name):
            owners[digest_in(name)].add(owner)

    def goes(name: str) -> bool:
        if not digests_in(name) or name.startswith("."):
            return False
        is_only_ours = not fingerprint or owners[digest_in(name)] <= {fingerprint}
        return is_only_ours or owner_in(name) == fingerprint

    return Files(cache, {f"views/{name}": size for name, size in sizes.items() if goes(name)})


def _tests_on(study: StoredStudy, dataset: str) -> bool:
    if study.record is None or not study.record.definition.test_data:
        return False
    return ("--test-data", dataset) in pairwise(shlex.split(study.record.command))


def _studies_of(home: Workspace, dataset: str) -> list[str]:
    """Refuses if the study of another dataset needs it."""
    own = []
    testing = []
    for name, study in StorageIndex(home.storage).studies.items():
        begun = StudyRemoval.load(home.storage, name)
        if (begun.dataset if begun else study.field("dataset")) == dataset and is_study(home, name):
            own.append(name)
        elif _tests_on(study, dataset):
            testing.append(name)
    if testing:
        commands = [f"`somnobench remove {shlex.quote(name)}`" for name in testing]
        raise InputError(
            f"The dataset {dataset!r} is the --test-data of {listing(testing)}, so nothing was "
            f"removed. To remove it all the same, first run {listing(commands)}."
        )
    return own


def _readable(storage: Storage, name: str) -> Dataset | None:
    if name in dataset_names(storage):
        with suppress(DamagedFile):
            return load_dataset(storage, name)
    return None


class _DatasetDeletion:
    """What goes with a dataset, beyond what goes with its studies."""

    def __init__(self, home: Workspace, name: str, studies_deletion: StudyDeletion) -> None:
        self.home = home
        self.storage = home.storage
        self.name = name
        self.studies_deletion = studies_deletion
        self.dataset = _readable(self.storage, name)
        names = [other for other in dataset_names(self.storage) if other != name]
        # Another that is damaged might hold any of the signals. It stops the removal of a sound
        # dataset, and the signals of a damaged one are left to go with it.
        read = load_dataset if self.dataset else _readable
        self.others = [found for other in names if (found := read(self.storage, other))]
        self.damaged = sorted(set(names) - {other.name for other in self.others})
        self.copied_runs = copied_runs(self.storage)
        self.pending = self._pending()
        held = {night.signals for other in self.others for night in other.recordings}
        self.unshared = set() if self.damaged else set(self.pending.signals) - held
        self.twins = {other.fingerprint: other.name for other in self.others}

    def _pending(self) -> DatasetRemoval:
        begun = DatasetRemoval.load(self.storage, self.name) or DatasetRemoval(
            fingerprint="", signals=[]
        )
        own = set(begun.signals)
        if self.dataset:
            own |= {night.signals for night in self.dataset.recordings}
            own |= prepared_alike(self.copied_runs.values(), self.dataset)
        elif not own or self.name in dataset_names(self.storage):  # damaged: any that none holds
            own |= set(map(digest_in, self.storage.names("signals")))
        fingerprint = self.dataset.fingerprint if self.dataset else begun.fingerprint
        return DatasetRemoval(fingerprint=fingerprint, signals=sorted(own))

    @cached_property
    def stored(self) -> Files:
        return stored_signals(self.storage, self.unshared)

    @cached_property
    def cached(self) -> Files:
        copies = copies_of(self.storage, self.unshared)
        if self.pending.fingerprint in self.twins:
            return copies
        return copies + views_of(self.storage, self.pending.fingerprint)

    def _is_ours(self, source: dict[str, Any] | None) -> bool:
        return source is not None and source["dataset"] == self.name

    @cached_property
    def _fits(self) -> set[str]:
        """The folders of those that were trained or scored on it."""
        kinds = ("fits", "blends")
        folders = [f"{kind}/{key}" for kind in kinds for key in self.storage.names(kind)]

        def is_on_it(folder: str) -> bool:
            fit = self.studies_deletion.index.fit_record(folder)
            return fit is not None and any(self._is_ours(fit["spec"].get(side)) for side in _SIDES)

        return set(compress(folders, each_of(self.storage, is_on_it, folders)))

    @cached_property
    def further_fits(self) -> Files:
        """Those of no study. A registered model has its own files, and does without them."""
        studies_deletion = self.studies_deletion
        users = (
            studies_deletion.needs
            if self.pending.fingerprint in self.twins
            else studies_deletion.others
        )
        needed = set().union(*(studies_deletion.needs[user] for user in users))
        digests = set(map(digest_in, self._fits - studies_deletion.fits.sizes.keys())) - needed
        return files_of(self.storage, "blends", digests) + files_of(self.storage, "fits", digests)

    def _hand_over_fits(self) -> None:
        """A fit that a study of the same nights under another name has reused gets that name."""
        for folder in self._fits:
            text = read_text(self.storage, f"{folder}/fit.json")
            if not text:
                continue
            stored = json.loads(text)
            for source in filter(self._is_ours, map(stored["record"]["spec"].get, _SIDES)):
                source["dataset"] = self.twins.get(source["fingerprint"], self.name)
            self.storage.write_record(f"{folder}/fit.json", stored["record"], stored["format"])

    @property
    def bytes(self) -> int:
        return self.stored.bytes + self.cached.bytes + self.further_fits.bytes

    def goes(self) -> Iterator[str]:
        whom = f" of {plural(len(self.dataset.subjects), 'subject')}" if self.dataset else ""
        yield f"the dataset's record, with the ids, stages and columns{whom}"
        if self.stored:
            yield f"{self.stored.counted('file')} of signals in {self.storage.describe('signals')}"
        if self.cached.bytes:
            yield f"views and copies of signals ({self.cached.size}) in {self.storage.cache}"
        if studies := self.studies_deletion.names:
            yield f"its {plural(len(studies), 'study')}, which cannot be opened without it"
            yield from self.studies_deletion.goes()
        if self.further_fits:
            yield f"{self.further_fits.counted('further fit')}, with predictions"

    def stays(self) -> Iterator[str]:
        own = {night.signals for night in self.dataset.recordings} if self.dataset else set()
        for other in self.others:
            if shared := own.intersection(night.signals for night in other.recordings):
                yield (
                    f"the SIGNALS of {plural(len(shared), 'night')}, which {other.name} holds too; "
                    f"they go with `somnobench data remove {shlex.quote(other.name)}`"
                )
        if self.damaged:
            yield f"its SIGNALS, which go with {listing(self.damaged)}: that is damaged too"
        yield from self.studies_deletion.stays(for_models=False)
        yield "the files that it was added from, and predictions and reports that you have written"
        downloads = self.storage.cache / "downloads"
        if downloads.exists():
            yield f"what `data fetch` has downloaded to {downloads}: delete that yourself"
        yield (
            "on a cluster, signals in each node's cache: while no study runs, delete the node's "
            "$SOMNOBENCH_CACHE, or by default run `rm -r ${TMPDIR:-/tmp}/somnobench-$(id -u)`"
        )

    def make_room(self) -> None:
        self.stored.delete()
        self.studies_deletion.make_room()

    def delete(self) -> None:
        """The dataset vanishes before its first signal does, unless the disk is full."""
        further_fits = self.further_fits
        self.pending.save(self.storage, self.name)
        self.studies_deletion.delete()
        further_fits.delete()
        self._hand_over_fits()
        self.storage.delete(f"datasets/{self.name}.json")
        # Meanwhile another dataset may have been made of some of the signals.
        for other in dataset_names(self.storage):
            self.unshared -= digests_in(read_text(self.storage, f"datasets/{other}.json"))
        stored_signals(self.storage, self.unshared).delete()
        self.cached.delete()
        copied_runs_of(self.storage, self.copied_runs, self.unshared).delete()
        self.storage.delete(DatasetRemoval.file(self.name))


def remove_dataset(name: str, *, dry_run: bool = False, workspace: WorkspaceLike = None) -> Removal:
    """Removes it without asking: its studies, and its signals unless another dataset holds them.

    It is refused while one of its studies runs, or a study of another dataset is tested on it.
    Registered models stay. If this is interrupted, call it again.
    """
    home = open_workspace(workspace)
    known = sorted({*dataset_names(home.storage), *being_removed(home.storage)})
    if name not in known:
        raise unknown("dataset", name, known)
    studies = _studies_of(home, name)
    with ExitStack() as stack:
        check_unused(home, ["signals"])
        hold_all(stack, home, studies, dry_run)
        studies_deletion = StudyDeletion(home, studies)
        deletion = _DatasetDeletion(home, name, studies_deletion)
        removal = Removal(
            kind="dataset",
            name=name,
            done=not dry_run,
            studies=tuple(studies),
            bytes=studies_deletion.bytes + deletion.bytes,
            goes=tuple(deletion.goes()),
            stays=tuple(deletion.stays()),
        )
        if not dry_run:
            try:
                deletion.delete()
            except DiskFull:
                deletion.make_room()
                deletion.delete()
    return removal
