"""Each release's studies are upgraded once, even if that is cut short, and read the same before."""

import itertools
import json

import pytest
from tests.compat.archive import unpack

import somnobench
from somnobench.errors import StorageError
from somnobench.records.lock import study_lock, upgrade_studies
from somnobench.records.migrations import FORMAT
from somnobench.records.outline import load_outline
from somnobench.records.run import load_runs
from somnobench.records.study import load_studies
from somnobench.storage import Storage


def records(released):
    folder = released.workspace.root / "storage/studies"
    names = ("*/study.json", "*/outline.json", "*/entries/*.json")
    files = [file for pattern in names for file in folder.glob(pattern)]
    return {file.relative_to(folder).as_posix(): file.read_bytes() for file in files}


def formats(released, study=""):
    stored = records(released)
    return {json.loads(stored[name])["format"] for name in stored if name.startswith(study)}


def loaded(released):
    storage = released.workspace.storage
    return [
        (study, load_runs(storage, study.name), load_outline(storage, study.name))
        for study in load_studies(storage)
    ]


def test_the_first_leaderboard_writes_what_was_read_before_and_the_next_writes_nothing(
    each_release,
):
    before, fits = loaded(each_release), each_release.fits()
    assert max(formats(each_release)) < FORMAT
    somnobench.leaderboard(workspace=each_release.workspace)
    assert formats(each_release) == {FORMAT}
    assert loaded(each_release) == before and each_release.fits() == fits

    written = records(each_release)
    somnobench.leaderboard(workspace=each_release.workspace)
    assert records(each_release) == written


class Killed(BaseException):
    pass


def test_an_upgrade_that_is_killed_after_each_write_ends_as_one_that_is_not(
    second_release, tmp_path, monkeypatch
):
    unbroken = unpack(tmp_path / "unbroken", written_in=tmp_path / "gone", release=2)
    upgrade_studies(unbroken.workspace)
    write = Storage.write

    def write_and_die(storage, name, data):
        write(storage, name, data)
        if not name.endswith("lease.json"):
            raise Killed

    before = loaded(second_release)
    monkeypatch.setattr(Storage, "write", write_and_die)
    for deaths in itertools.count():  # noqa: B007
        try:
            upgrade_studies(second_release.workspace)
            break
        except Killed:
            assert loaded(second_release) == before
    assert deaths == len(records(unbroken)) > 20
    assert records(second_release) == records(unbroken)


def test_a_storage_that_cannot_be_written_gives_the_same_answers(each_release, monkeypatch):
    def refuse(storage, name, data):
        raise StorageError(f"Cannot write {name}: Read-only file system.")

    stored = records(each_release)
    monkeypatch.setattr(Storage, "write", refuse)
    each_release.assert_same_scores()
    assert records(each_release) == stored


def test_a_study_that_an_earlier_release_is_running_is_left_for_later(second_release):
    home, name = second_release.workspace, second_release.names["stopped"]
    home.storage.write_record(f"studies/{name}/lease.json", {"owner": "another", "time": 4e9}, 1)
    upgrade_studies(home)
    assert formats(second_release, f"{name}/") == {2} and FORMAT in formats(second_release)

    home.storage.delete(f"studies/{name}/lease.json")
    with study_lock(home, name):
        assert formats(second_release) == {FORMAT}


@pytest.mark.parametrize("damaged", ["datasets/sim.json", "studies/{}/entries/chambon.json"])
def test_what_is_damaged_during_the_upgrade_is_whole_once_it_is_restored(released, damaged):
    storage, file = released.workspace.storage, damaged.format(released.names["bench"])
    before, intact = loaded(released), storage.read(file)
    storage.write(file, intact[:100])
    upgrade_studies(released.workspace)
    storage.write(file, intact)
    assert loaded(released) == before


def test_a_new_study_has_its_own_seeds_whatever_fits_are_stored(released):
    """The first release trained every fold with one seed."""
    home, command = released.workspace, released.command("bench")
    released.run(*command, "--name", "new")
    old, new = (load_runs(home.storage, name) for name in (released.names["bench"], "new"))
    assert not any(run.fold_seeds for run in old) and all(run.fold_seeds for run in new)
