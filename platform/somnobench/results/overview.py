"""`list_studies`: every study at a glance, from the storage alone."""

import time
from collections.abc import Sequence

import pandas as pd

from somnobench.errors import InputError
from somnobench.records.removal import tombstone_file, unfinished_removal
from somnobench.records.run import Entry, load_entries
from somnobench.records.study import Study, load_study, study_names
from somnobench.results.boards import is_ranked, run_of
from somnobench.results.status import status_of
from somnobench.workspace import Workspace, WorkspaceLike, open_workspace

_EMPTY_ROW: dict[str, object] = {
    "study": "",
    "kind": "",
    "dataset": "",
    "state": "",
    "done": 0,
    "planned": 0,
    "unit": "",
    "seconds_left": None,
    "best": "",
    "metric": "",
    "score": None,
    "split": "",
    "simulated": False,
    "created": None,
    "age_seconds": None,
    "problem": "",
}


def _score(entry: Entry) -> float:
    return run_of(entry, entry.metric).score


def _best(study: Study, entries: Sequence[Entry]) -> Entry | None:
    """The winner. Without one the highest score, on validation subjects if any is."""
    ranked = {entry.id: entry for entry in entries if is_ranked(entry)}
    if study.state == "finished" and study.winner in ranked:
        return ranked[study.winner]
    validated = [entry for entry in ranked.values() if entry.benchmark.side == "validation"]
    return max(validated or ranked.values(), key=_score, default=None)


def _facts(home: Workspace, name: str) -> dict[str, object]:
    study = load_study(home.storage, name)
    entries = load_entries(home.storage, name)
    status = status_of(home, study, entries)
    facts: dict[str, object] = {
        "kind": study.kind,
        "dataset": study.dataset,
        "state": status.state,
        "done": status.done,
        "planned": status.planned,
        "unit": status.unit,
        "seconds_left": status.seconds_left,
        "metric": study.definition.metric,
        "simulated": any(entry.benchmark.simulated for entry in entries),
        "created": study.created,
        "age_seconds": time.time() - study.created,
    }
    if best := _best(study, entries):
        facts.update(best=best.id, score=_score(best), split=best.benchmark.side)
    return facts


def list_studies(*, workspace: WorkspaceLike = None) -> pd.DataFrame:
    """A row per study, newest first. One that cannot be read says why under `problem`."""
    home = open_workspace(workspace)
    storage = home.storage
    whole = set(study_names(storage))
    rows = []
    for name in storage.names("studies"):
        row = _EMPTY_ROW | {"study": name}
        if storage.exists(tombstone_file(name)):
            rows.append(row | {"state": "removing", "problem": unfinished_removal(name)})
        elif name in whole:
            try:
                rows.append(row | _facts(home, name))
            except (InputError, FileNotFoundError) as error:
                rows.append(row | {"state": "unreadable", "problem": str(error)})
    table = pd.DataFrame(rows, columns=list(_EMPTY_ROW))
    return table.sort_values("created", ascending=False, ignore_index=True)
