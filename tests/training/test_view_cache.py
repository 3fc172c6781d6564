import multiprocessing
import os
import shutil
import threading
import time
from types import SimpleNamespace

import numpy as np
import pytest

from somnobench.errors import StorageError
from somnobench.execution import view_progress
from somnobench.execution.view_progress import ViewNotes, ViewWatch
from somnobench.storage import Storage
from somnobench.training import view_cache
from somnobench.training.view_cache import Builder, building_with, cached_view

LENGTHS = [500, 620, 300, 300, 700, 510, 7]  # the third and fourth make one piece
NIGHTS = [
    np.random.default_rng(index).random((length, 2, 3), np.float32)
    for index, length in enumerate(LENGTHS)
]
WHOLE = np.concatenate(NIGHTS)


def opened(cache, before=lambda index: None):
    """The view, and the recordings that had to be computed for it."""
    computed = []

    def compute(index):
        before(index)
        computed.append(index)
        return NIGHTS[index]

    return cached_view(cache, "key", LENGTHS, (2, 3), compute, "raw view of sim"), computed


def spoil(cache, epoch, keep_time=False):
    path = cache / "views/key.f32"
    before = path.stat()
    with path.open("r+b") as file:
        file.seek(epoch * 24)
        file.write(b"junk")
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns + (0 if keep_time else 1000)))


def test_threads_work_at_the_same_time_and_compute_each_night_once(tmp_path):
    together = threading.Barrier(3, timeout=60)
    with building_with(Builder(threads=3)):
        view, computed = opened(tmp_path, lambda index: index < 3 and together.wait())
    np.testing.assert_array_equal(view, WHOLE)
    assert sorted(computed) == list(range(7))
    assert opened(tmp_path)[1] == []


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_second_process_takes_other_pieces_and_those_of_one_that_dies(tmp_path):
    context = multiprocessing.get_context("fork")
    stuck = context.Event()

    def stick_at_the_second(index):
        if index == 1:
            stuck.set()
            time.sleep(600)

    other = context.Process(target=opened, args=(tmp_path, stick_at_the_second), daemon=True)
    other.start()
    assert stuck.wait(60)
    view, computed = opened(tmp_path, lambda index: index == 6 and other.kill())
    other.join()
    assert computed == [2, 3, 4, 5, 6, 1]
    np.testing.assert_array_equal(view, WHOLE)


@pytest.mark.parametrize("threads", [1, 3])
def test_a_failed_build_raises_and_then_goes_on_where_it_stopped(tmp_path, threads):
    def fail(index):
        if index == 5:
            raise OSError("gone")

    with building_with(Builder(threads)), pytest.raises(OSError, match="gone"):
        opened(tmp_path, fail)
    view, computed = opened(tmp_path)
    assert computed in ([5, 6], [5])
    np.testing.assert_array_equal(view, WHOLE)


def test_only_the_damaged_piece_is_made_again(tmp_path):
    opened(tmp_path)
    spoil(tmp_path, 1500)
    view, computed = opened(tmp_path)
    assert computed == [2, 3]
    np.testing.assert_array_equal(view, WHOLE)


def test_damage_that_leaves_no_trace_is_found_once_the_seal_is_old(tmp_path, monkeypatch):
    opened(tmp_path)
    spoil(tmp_path, 0, keep_time=True)
    assert opened(tmp_path)[1] == []
    tomorrow = time.time() + view_cache.TRUST_SECONDS + 1
    monkeypatch.setattr(view_cache, "time", SimpleNamespace(time=lambda: tomorrow))
    view, computed = opened(tmp_path)
    assert computed == [0]
    np.testing.assert_array_equal(view, WHOLE)


@pytest.mark.parametrize("name", ["key.f32", "key.seal"])
def test_a_file_that_is_cut_short_is_made_again(tmp_path, name):
    opened(tmp_path)
    os.truncate(tmp_path / "views" / name, 10)
    np.testing.assert_array_equal(opened(tmp_path)[0], WHOLE)


def test_a_view_that_the_disk_cannot_hold_is_refused_before_any_work(tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=5000))
    with pytest.raises(StorageError, match=r"needs 0\.1 MB in .* 0\.0 MB free.*SOMNOBENCH_CACHE"):
        opened(tmp_path, pytest.fail)


def test_the_driver_tells_of_a_slow_view_and_not_of_a_quick_one(tmp_path, monkeypatch):
    storage = Storage(str(tmp_path / "storage"), tmp_path)
    lines = []
    watch = ViewWatch(storage, "notes", lines.append)
    monkeypatch.setattr(view_progress, "POST_SECONDS", 600)
    with building_with(Builder(report=ViewNotes(storage, "notes"))):
        opened(tmp_path / "quick", lambda index: watch.look())
        monkeypatch.setattr(view_progress, "POST_SECONDS", 0)
        opened(tmp_path / "slow", lambda index: watch.look())
    watch.look()
    assert [line.split(": ")[1] for line in lines] == ["1 of 7 recordings.", "7 of 7 recordings."]
    assert lines[0].startswith("Building the raw view of sim on ")
