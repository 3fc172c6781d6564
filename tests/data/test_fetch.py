import hashlib
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import pytest
from tests.data.files import write_edf

from somnobench.data.layouts.cohorts import NIGHTS
from somnobench.data.prepare import fetch
from somnobench.data.prepare.batch import progress_bar
from somnobench.errors import InputError

FIRST = "/sleep-edfx/1.0.0/sleep-cassette/SC4001E0-PSG.edf"


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        start = int(self.headers.get("Range", "bytes=0-")[6:-1])
        self.server.requests.append((self.path, start))
        fault = self.server.faults.pop(0) if self.server.faults and self.path == FIRST else None
        if isinstance(fault, int):
            self.send_error(fault)
            return
        start = 0 if fault in ("no ranges", "drop, no ranges") else start
        body = self.server.files[self.path][start:]
        self.send_response(206 if start else 200)
        self.send_header("Content-Length", len(body))
        self.end_headers()
        if fault == "corrupt":
            body = body[::-1]
        self.wfile.write(body[:100] if "drop" in str(fault) else body)

    def log_message(self, *arguments):
        pass


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    root, night = tmp_path_factory.mktemp("served"), [(0, 180, "Sleep stage 2")]
    edfx, hmc, ucddb = (
        root / "sleep-edfx/1.0.0",
        root / "hmc-sleep-staging/1.1",
        root / "ucddb/1.0.0",
    )
    stems = [f"sleep-cassette/{name}E" for name in NIGHTS["Sleep-EDF-20"]]
    for seed, stem in enumerate([*stems, "sleep-telemetry/ST7011J", "sleep-telemetry/ST7012J"]):
        write_edf(edfx / f"{stem}0-PSG.edf", ["EEG Fpz-Cz"], seed=seed, rate=10)
        write_edf(edfx / f"{stem}C-Hypnogram.edf", [], stages=night)
    for n in (2, 3):
        write_edf(hmc / f"recordings/SN00{n}.edf", ["EEG C4-M1"], seed=n)
        write_edf(hmc / f"recordings/SN00{n}_sleepscoring.edf", [], stages=night)
        write_edf(ucddb / f"ucddb00{n}.rec", ["C3A2", "C4A1", "Lefteye", "RightEye", "EMG"], seed=n)
        (ucddb / f"ucddb00{n}_stage.txt").write_text("3\n" * 6)
        (ucddb / f"ucddb00{n}_lifecard.edf").write_text("not wanted")
    for project in (edfx, hmc, ucddb):
        lines = [
            f"{hashlib.sha256(file.read_bytes()).hexdigest()} {file.relative_to(project)}\n"
            for file in project.rglob("*-*.*" if project is edfx else "*0*.*")
        ]
        (project / "SHA256SUMS.txt").write_text("".join(lines))
    served = (file for file in root.rglob("*") if file.is_file())
    return {f"/{file.relative_to(root)}": file.read_bytes() for file in served}


@pytest.fixture
def server(files, monkeypatch):
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.files, server.requests, server.faults = files, [], []
        monkeypatch.setattr(fetch, "PHYSIONET", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setattr(fetch, "PAUSES", [0] * len(fetch.PAUSES))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


def starts(server):
    return [start for path, start in server.requests if path == FIRST]


def test_fetch_retries_resumes_and_checks(server, workspace):
    server.faults += [503, "corrupt", "drop", "drop", "no ranges"]
    dataset = fetch.fetch_dataset("sleep-edf-20", workspace=workspace)
    assert starts(server) == [0, 0, 0, 100, 200]
    assert (len(dataset.subjects), len(dataset.recordings)) == (20, 39)
    assert dataset.public is None  # the names alone do not make it the real set
    server.requests.clear()
    assert fetch.fetch_dataset("sleep-edf-20", workspace=workspace) == dataset
    assert server.requests == []  # so a complete folder needs no connection


def test_a_second_run_continues_the_file(server, workspace):
    server.faults += ["drop", 404]
    with pytest.raises(InputError, match=r"SC4001E0-PSG\.edf: the server answered 404"):
        fetch.fetch_dataset("sleep-edf-20", workspace=workspace)
    assert len(fetch.fetch_dataset("sleep-edf-20", workspace=workspace).recordings) == 39
    assert starts(server) == [0, 100, 100]


@pytest.mark.parametrize(
    ("source", "subjects"), [("sleep-edf-telemetry", 1), ("hmc", 2), ("ucddb", 2)]
)
def test_the_other_open_cohorts(server, workspace, source, subjects):
    dataset = fetch.fetch_dataset(source, workspace=workspace)
    assert len(dataset.subjects) == subjects
    assert [recording.stages for recording in dataset.recordings] == ["222222"] * 2
    assert len(server.requests) == 5  # the checksums, and two files for each night


def test_a_damaged_file_alone_is_fetched_again(server, workspace, tmp_path):
    mirror = f"{fetch.PHYSIONET}/ucddb/1.0.0/"
    options = {"folder": tmp_path / "files", "mirror": mirror, "workspace": workspace}
    dataset = fetch.fetch_dataset("ucddb", **options)
    (tmp_path / "files/ucddb003_stage.txt").write_text("0\n" * 6)
    server.requests.clear()
    assert fetch.fetch_dataset("ucddb", **options) == dataset
    assert [path.rpartition("/")[2] for path, _ in server.requests] == [
        "SHA256SUMS.txt",
        "ucddb003_stage.txt",
    ]


def get_first(server, target):
    sha256 = hashlib.sha256(server.files[FIRST]).hexdigest()
    with progress_bar() as bar:
        fetch.download(fetch.PHYSIONET + FIRST, target, sha256, bar)


def test_attempts_go_on_while_they_make_progress(server, tmp_path):
    server.faults += ["drop", 503, 503] * 12
    get_first(server, tmp_path / "a.edf")
    assert (tmp_path / "a.edf").read_bytes() == server.files[FIRST]
    assert starts(server)[-1] == 1200


@pytest.mark.parametrize("faults", [["drop, no ranges"], [503], ["drop", "corrupt"]])
def test_attempts_that_lead_nowhere_come_to_an_end(server, tmp_path, faults):
    server.faults += faults * 20
    with pytest.raises(InputError, match="Cannot download"):
        get_first(server, tmp_path / "a.edf")
    assert len(starts(server)) <= 12


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_full_disk_is_not_blamed_on_the_connection(server, tmp_path):
    (tmp_path / "a.edf.part").symlink_to("/dev/full")
    with pytest.raises(InputError, match=r"disk is full.*Free some space"):
        get_first(server, tmp_path / "a.edf")
    assert starts(server) == [0]


def test_a_wrong_file_is_never_kept(server, workspace, tmp_path):
    server.faults += ["corrupt"] * len(fetch.PAUSES)
    with pytest.raises(InputError, match="checksum is wrong"):
        fetch.fetch_dataset("sleep-edf-20", folder=tmp_path / "files", workspace=workspace)
    assert list((tmp_path / "files").glob("*PSG*")) == []


@pytest.mark.parametrize(
    ("source", "advice"),
    [
        ("shhs", "sleepdata"),
        ("ISRUC-S3", "subgroupIII"),
        ("sleepedf", "Did you mean"),
        ("sleep-edf-78", "SC4201"),
    ],
)
def test_what_cannot_be_fetched_says_why(server, workspace, source, advice):
    with pytest.raises(InputError, match=advice):
        fetch.fetch_dataset(source, workspace=workspace)
