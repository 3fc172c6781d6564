"""Finds the weights that a SOURCE names, and copies them to the shared storage.

A study's snapshot keeps what each source meant when the study began, since an alias may move.
"""

import json
import re
import shlex
import tempfile
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from somnobench.data.dataset import load_dataset
from somnobench.errors import InputError, unknown
from somnobench.records.study import PinnedSource, Snapshot, study_names
from somnobench.registry.final_fits import chosen_run, lineage_in, lineage_of, stored_final_fits
from somnobench.registry.integrity import checked_card
from somnobench.registry.versions import exact_uri, fetch_model, is_model_folder
from somnobench.storage import Storage, digest
from somnobench.studies.warm_start import is_start_id
from somnobench.training.lineage import Generation
from somnobench.training.stored import read_file
from somnobench.training.user_code import restore
from somnobench.training.warm_start import Start, save_start
from somnobench.workspace import Workspace
from somnobench_models import stager
from somnobench_models.ensemble_stager import member_folder
from somnobench_models.recipe import Recipe, source_named
from somnobench_models.stager import DESCRIPTION_FILE, WEIGHTS_FILE


@dataclass(frozen=True)
class _Files:
    """Those of one trained model."""

    description: bytes
    weights: bytes


def pin_sources(home: Workspace, snapshot: Snapshot, values: Iterable[object]) -> list[str]:
    """Adds what these values of `init` name to the snapshot. Returns notes on what that is."""
    notes = []
    for reference in dict.fromkeys(map(source_named, values)):
        if reference is None or is_start_id(reference):
            continue
        if reference in snapshot.sources:
            name = snapshot.sources[reference].name
            notes.append(
                f"This study keeps the weights that it began with, those of {name}. "
                f"If {reference} has changed since, give another --name for the new ones."
            )
            continue
        snapshot.sources[reference] = pinned = _pin(home, reference)
        if pinned.name != reference:
            notes.append(f"{reference} is {pinned.name}.")
    return notes


def _pin(home: Workspace, reference: str) -> PinnedSource:
    if reference.startswith("models:") or is_model_folder(reference):
        return _pin_model(home, reference)
    studies = study_names(home.storage)
    if reference.partition("/")[0] not in studies and not re.fullmatch("[0-9a-f]+", reference):
        raise InputError(
            f"{unknown('study', reference.partition('/')[0], studies)} Trained weights are named "
            "as models:/NAME@ALIAS, models:/NAME/VERSION, a model's folder, a study or a run."
        )
    return _pin_run(home, reference)


def _pin_run(home: Workspace, reference: str) -> PinnedSource:
    storage = home.storage
    listed = chosen_run(home, reference, "started from")
    run = listed.run
    fits = stored_final_fits(storage, listed.study, run)
    if fits is None:
        raise InputError(
            f"{run.name} has no final fit: the weights of its folds were not kept. "
            f"`somnobench promote {shlex.quote(run.name)} --name NAME` trains one."
        )
    files = [
        _Files(read_file(storage, fit, DESCRIPTION_FILE), read_file(storage, fit, WEIGHTS_FILE))
        for fit in fits
    ]
    lineage = lineage_of(storage, run, fits)
    channels = list(lineage[-1].channels)
    if run.members:  # in the order in which a registered ensemble takes them
        channels.sort(key=load_dataset(storage, listed.study.dataset).channels.index)
    return PinnedSource(
        name=run.name,
        starts=[_copy(storage, each, lineage) for each in files],
        weights=[member.weight for member in run.members],
        shifts=run.shifts,
        channels=channels,
    )


def _pin_model(home: Workspace, reference: str) -> PinnedSource:
    storage = home.storage
    uri = exact_uri(home, reference)
    with tempfile.TemporaryDirectory() as scratch:
        folder = fetch_model(home, uri, Path(scratch))
        card = checked_card(storage, folder, uri)
        root = folder / "artifacts" / "stager"
        places = [member_folder(root, index) for index in range(len(card.members))] or [root]
        files = [
            _Files((place / DESCRIPTION_FILE).read_bytes(), (place / WEIGHTS_FILE).read_bytes())
            for place in places
        ]
        for recipe in [member.recipe for member in card.members] or [card.recipe]:
            restore(storage, Recipe(**recipe), folder)
    *ancestors, last = lineage_in(storage, card)
    if uri.startswith("models:"):
        last = last.model_copy(update={"registered": uri})
    return PinnedSource(
        name=last.name,
        starts=[_copy(storage, each, (*ancestors, last)) for each in files],
        weights=[member.weight for member in card.members],
        shifts=card.shifts,
        channels=list(card.channels),
    )


def _copy(storage: Storage, files: _Files, lineage: Sequence[Generation]) -> str:
    description = json.loads(files.description)
    if description["format"] > stager.FORMAT:
        raise InputError(
            f"{lineage[-1].name} was written by a newer Somnobench. Upgrade to use it."
        )
    start = Start(
        weights=digest(files.weights),
        recipe=description["recipe"],
        channels=description["channels"],
        sfreq=description["sfreq"],
        features=description.get("features", ()),
        lineage=tuple(lineage),
    )
    save_start(storage, start, files.weights)
    return start.id
