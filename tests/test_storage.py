import json
import os
import time
import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest

from somnobench.errors import DamagedFile, InputError, StorageError, redact
from somnobench.storage import Storage, replacing


@pytest.fixture(scope="module")
def s3():
    import boto3
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    _, port = server.get_host_and_port()
    settings = {
        "EC2_METADATA_DISABLED": "true",
        "DEFAULT_REGION": "us-east-1",
        "ACCESS_KEY_ID": "testing",
        "SECRET_ACCESS_KEY": "testing",
        "ENDPOINT_URL": f"http://127.0.0.1:{port}",
    }
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            patch.delenv(name)
        for name, value in settings.items():
            patch.setenv(f"AWS_{name}", value)
        boto3.Session().client("s3").create_bucket(Bucket="lab")
        yield "s3://lab"
    server.stop()


@pytest.fixture(params=["folder", "s3"])
def storage(request, tmp_path):
    root = tmp_path if request.param == "folder" else request.getfixturevalue("s3")
    return Storage(f"{root}/{uuid.uuid4().hex}", tmp_path / "cache")


def test_throttling_is_outlasted_and_a_refusal_is_not(s3, tmp_path, monkeypatch):
    """Arrow's own tries take six seconds."""
    from moto.s3.responses import S3Response

    answer, began, requests = S3Response.key_response, [], []
    slow_down = "<Error><Code>SlowDown</Code><Message>Reduce your rate.</Message></Error>"

    def throttled(response, request, *arguments):
        requests.append(request.method)
        began.append(time.monotonic())
        if began[-1] - began[0] < 8:
            return 503, {}, slow_down
        return answer(response, request, *arguments)

    monkeypatch.setattr(S3Response, "key_response", throttled)
    storage = Storage(f"{s3}/{uuid.uuid4().hex}", tmp_path)
    storage.write("file", b"content")
    assert storage.read("file") == b"content" and len(requests) > 10
    with pytest.raises(StorageError, match="NO_SUCH_BUCKET"):
        Storage(f"s3://missing/{uuid.uuid4().hex}", tmp_path).write("file", b"")


def test_files_are_written_listed_measured_and_deleted(storage):
    files = {"a/two words": b"12", "a/b/é+.gz": b"345", "ab/other": b"6789"}
    for name, data in files.items():
        storage.write(name, b"first")
        storage.write(name, data)
    assert {name: storage.read(name) for name in files} == files
    assert (storage.names("a"), storage.size("a")) == (["b", "two words"], 5)
    storage.delete("a/two words")
    assert storage.names("a") == ["b"]
    storage.delete("a")
    assert not storage.exists("a") and storage.exists("ab/other")


def test_what_is_missing_is_empty(storage):
    storage.delete("nothing/here")
    assert not storage.exists("nothing")
    assert storage.names("nothing") == []
    assert storage.size("nothing") == 0
    with pytest.raises(FileNotFoundError):
        storage.read_record("nothing/here", 1)


def test_no_change_to_a_record_gives_another_value(tmp_path):
    storage, record = Storage(str(tmp_path), tmp_path), {"score": 0.75, "name": "é"}
    storage.write_record("record", record, 1)
    data = storage.read("record")
    flipped = [data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :] for at in range(len(data))]
    truncated = [data[:at] for at in range(len(data))]
    for changed in [*flipped, *truncated, b"[]", b"\xff"]:
        storage.write("record", changed)
        try:
            assert storage.read_record("record", 1) == record
        except DamagedFile as error:
            assert f"{tmp_path}/record is damaged" in str(error)


def test_a_newer_record_asks_for_an_upgrade(storage):
    storage.write_record("record", {}, 2)
    with pytest.raises(InputError, match="newer Somnobench"):
        storage.read_record("record", 1)


def test_a_record_replaced_during_a_read_from_s3_is_read_again(s3, tmp_path, monkeypatch):
    storage, longer = Storage(f"{s3}/replaced", tmp_path), {"finished": ["a", "b"]}
    storage.write_record("record", {}, 1)
    read = Storage.read

    def overtaken(self, name):
        monkeypatch.setattr(Storage, "read", read)
        with self._at(name) as (system, path), system.open_input_file(path) as file:
            self.write_record(name, longer, 1)
            data = file.readall()
        with pytest.raises(ValueError):
            json.loads(data)
        return data

    monkeypatch.setattr(Storage, "read", overtaken)
    assert storage.read_record("record", 1) == longer


def test_a_failed_write_leaves_the_old_file_alone(tmp_path):
    (tmp_path / "file").write_text("old")
    with pytest.raises(KeyboardInterrupt), replacing(tmp_path / "file") as scratch:
        scratch.write_text("half")
        raise KeyboardInterrupt
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("file", "old")]


def test_a_remote_file_is_fetched_once(s3, tmp_path):
    storage = Storage(f"{s3}/once", tmp_path)
    storage.write("signals/a", b"night")

    def fetch(name):
        path = storage.local(name)
        return path, path.stat().st_ino  # a second fetch would make another inode

    with ThreadPoolExecutor(4) as pool:
        fetched = set(pool.map(fetch, ["signals/a"] * 4))
    assert len(fetched) == 1
    copy, _ = fetched.pop()
    storage.delete("signals")
    assert storage.local("signals/a") == copy
    assert copy.read_bytes() == b"night"


def test_a_failing_storage_is_named(s3, tmp_path):
    (tmp_path / "file").touch()
    message = f"Cannot write {tmp_path}/file/a/b: Not a directory. Mend"
    with pytest.raises(StorageError, match=message):
        Storage(str(tmp_path / "file"), tmp_path).write("a/b", b"")
    with pytest.raises(StorageError, match="Cannot read"):
        Storage(str(tmp_path), tmp_path).read("")
    with pytest.raises(StorageError, match="Cannot write s3://missing/a"):
        Storage("s3://missing", tmp_path).write("a", b"")


@pytest.mark.parametrize(
    "text",
    [
        "postgresql://me:{}@host/db",
        "at http://me:{}@host:5000/api failed",
        "mysql://host/db?password={}&a=1",
    ],
)
@pytest.mark.parametrize("password", ["plain", "a:b", "a%40b", "a@b"])
def test_passwords_are_hidden(text, password):
    assert redact(text.format(password)) == text.format("***")
