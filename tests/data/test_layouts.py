import datetime
import re
import shutil
import unicodedata

import edfio
import numpy as np
import pytest
from tests.data.files import CODES, NIGHT, noise, nsrr_xml, profusion_xml, write_edf, write_night

from somnobench.data.dataset import load_signals
from somnobench.data.describe import summarise
from somnobench.data.prepare.add import add_dataset
from somnobench.data.recording import read_recording, read_signals
from somnobench.errors import InputError, SomnobenchWarning

SLOW = {"rate": 0.1, "data_record_duration": 30}  # whole nights in a few kilobytes
remarks_allowed = pytest.mark.filterwarnings("ignore::somnobench.errors.SomnobenchWarning")


@remarks_allowed
def test_sleep_edf_20_has_the_published_counts(real_data, tmp_path, workspace):
    for seed, file in enumerate(sorted((real_data / "sleep-edf-hypnograms").iterdir())):
        scored = edfio.read_edf(file)
        end = max(a.onset + a.duration for a in scored.annotations if "?" not in a.text)
        start = datetime.datetime.combine(scored.startdate, scored.starttime)
        path = tmp_path / "in" / f"{file.name[:7]}0-PSG.edf"
        write_edf(path, ["EEG Fpz-Cz", "EEG Pz-Oz"], seed=seed, seconds=end, start=start, **SLOW)
        shutil.copy(file, path.parent)
    dataset = add_dataset("edf", tmp_path / "in", workspace=workspace)
    summary = summarise(dataset)
    assert list(summary.epochs.values()) == [8285, 2804, 17799, 5703, 7717]
    assert (summary.subjects, summary.recordings, summary.channels) == (20, 39, ["EEG Fpz-Cz"])
    assert (summary.layout, summary.public) == ("sleep-edf", "Sleep-EDF-20")
    assert [recording.scored for recording in dataset.recordings[:3]] == [841, 1127, 1103]
    assert (
        add_dataset("part", tmp_path / "in", ids=["SC400", "SC401"], workspace=workspace).public
        is None
    )


@remarks_allowed
def test_the_153_bids_nights_have_the_published_count(real_data, tmp_path, workspace):
    for seed, file in enumerate(sorted((real_data / "sleep-edf-events").iterdir())):
        folder = tmp_path.joinpath("in", *file.name.split("_")[:2], "eeg")
        end = sum(map(float, file.read_text().splitlines()[-1].split("\t")[:2]))
        write_edf(
            folder / file.name.replace("events.tsv", "eeg.edf"), seed=seed, seconds=end, **SLOW
        )
        shutil.copy(file, folder)
    summary = summarise(add_dataset("bids", tmp_path / "in", trim_wake=30, workspace=workspace))
    assert list(summary.epochs.values()) == [65951, 21522, 69132, 13039, 25835]
    assert (summary.layout, summary.subjects, summary.recordings) == ("bids", 78, 153)


def test_the_real_plain_folder(real_data, workspace):
    with pytest.warns(SomnobenchWarning, match="blank") as seen:
        summary = summarise(add_dataset("ucd", real_data / "ucd", workspace=workspace))
    assert (len(seen), summary.subjects, summary.sfreq) == (1, 18, 128)
    assert list(summary.epochs.values()) == [3538, 126, 493, 1778, 63]


def test_telemetry_nights_are_one_subject(tmp_path, workspace):
    for night in (1, 2):
        write_edf(tmp_path / f"in/ST701{night}J0-PSG.edf", ["EEG Fpz-Cz"], seed=night)
        write_edf(
            tmp_path / f"in/ST701{night}JP-Hypnogram.edf", [], stages=[(30, 900, "Sleep stage 2")]
        )
    with pytest.warns(SomnobenchWarning, match="25 scored epoch"):
        dataset = add_dataset("st", tmp_path / "in", workspace=workspace)
    assert (dataset.subjects, [each.stages for each in dataset.recordings]) == (
        ("ST701",),
        ["22222"] * 2,
    )


@pytest.mark.parametrize(
    ("shift", "spare", "cause"),
    [
        (86_400, 0, "1 day apart"),
        (-86_400, 0, "1 day apart"),
        (83_000, 9000, "start together"),
        (60, 0, "start together"),
        (0, 90_000, "covers .* but its signal has"),
    ],
)
def test_a_cassette_may_only_outlast_its_signal(
    real_data, tmp_path, workspace, shift, spare, cause
):
    file = real_data / "sleep-edf-hypnograms/SC4001EC-Hypnogram.edf"
    start = edfio.read_edf(file).startdatetime - datetime.timedelta(seconds=shift)
    seconds = 79_500 + spare
    path = tmp_path / "in/SC4001E0-PSG.edf"
    write_edf(path, ["EEG Fpz-Cz"], seconds=seconds, start=start, **SLOW)
    shutil.copy(file, path.parent)
    with pytest.raises(InputError, match=cause):
        add_dataset("edf", path.parent, workspace=workspace)
    with pytest.raises(InputError, match=cause):
        read_recording(path, file, sfreq=0.1)


@pytest.mark.parametrize(
    ("signal", "scoring", "channel"),
    [
        ("ucddb002.rec", "ucddb002_stage.txt", "C3A2"),
        ("1.rec", "1_1.txt", "C3-A2"),
        ("shhs1-200001.edf", "shhs1-200001-profusion.xml", "EEG"),
    ],
)
@pytest.mark.parametrize("count", [35, 85])
def test_a_known_cohorts_list_must_fit_its_signal(
    tmp_path, workspace, signal, scoring, channel, count
):
    write_edf(tmp_path / "in" / signal, [channel], seconds=1800, **SLOW)
    text = profusion_xml([2] * count) if "xml" in scoring else "2\n" * count
    (tmp_path / "in" / scoring).write_text(text)
    with pytest.raises(InputError, match=f"{scoring} (covers|has) {count} .* its signal has 60"):
        add_dataset("short", tmp_path / "in", channels=[channel], workspace=workspace)


def test_shhs(tmp_path, workspace):
    root = tmp_path / "polysomnography"
    for seed, name in enumerate(["shhs1-200001", "shhs2-200001", "shhs1-200002"]):
        last = write_edf(
            root / f"edfs/{name[:5]}/{name}.edf", ["EEG 2", "EEG"], seed=seed, rate=125
        )
        form = "profusion" if seed else "nsrr"
        xml = (
            profusion_xml([0, 4, 9, 5, 6, 2])
            if seed
            else nsrr_xml([("Stages|Stages", "REM sleep|5", 0, 180)])
        )
        (folder := root / f"annotations-events-{form}/{name[:5]}").mkdir(parents=True)
        (folder / f"{name}-{form}.xml").write_text(xml)
    dataset = add_dataset("shhs", root, workspace=workspace)
    assert (dataset.channels, dataset.sfreq, dataset.public) == (("C4-A1",), 125, None)
    assert dataset.subjects == ("shhs-200001", "shhs-200002")
    assert [each.stages for each in dataset.recordings] == ["444444", "03?4?2", "03?4?2"]
    stored = load_signals(workspace.storage, dataset.recordings[2])
    np.testing.assert_allclose(stored.ravel(), noise([2, 1], rate=125), atol=0.01)
    np.testing.assert_array_equal(read_signals(last, dataset.channels, 125).signals, stored)

    (ids := tmp_path / "ids.txt").write_text("shhs1-200001\r\n200002\r\n")
    subset = add_dataset("subset", root, ids=ids, channels=["EEG", "EEG 2"], workspace=workspace)
    assert [each.name for each in subset.recordings] == ["shhs1-200001", "shhs1-200002"]
    assert subset.channels == ("C4-A1", "C3-A2")
    with pytest.raises(InputError, match="match no recording: 200003"):
        add_dataset("absent", root, ids=["200003"], workspace=workspace)


@pytest.mark.parametrize("suffix", ["rec", "edf"])
def test_isruc(tmp_path, workspace, suffix):
    eeg = ["F3-A2", "C3-A2", "F4-A1", "C4-A1", "O1-A2", "O2-A1"]
    namings = [
        [*eeg, "LOC-A2", "ROC-A1", "X1", "X2"],
        [*(name.replace("A", "M") for name in eeg), "E1-M2", "E2-M1", "24", "X2"],
        ["C3", "C4", "F3", "F4", "O1", "O2", "LOC", "ROC", "A1", "A2", "X1", "X2"],
    ]
    for seed, stem in enumerate(
        ["subgroupI/1/1", "subgroupII/1/1/1", "subgroupII/1/2/2", "subgroupIII/1/1"]
    ):
        write_edf(tmp_path / f"in/{stem}.{suffix}", namings[seed % 3], seed=seed)
        (tmp_path / f"in/{stem}_1.txt").write_text("0\n0\n1\n2\n3\n5\n\n")
        (tmp_path / f"in/{stem}_2.txt").write_text("5\n" * 6)
    dataset = add_dataset("isruc", tmp_path / "in", workspace=workspace)
    assert [each.subject for each in dataset.recordings] == ["S1-001", "S2-001", "S2-001", "S3-001"]
    assert {each.stages for each in dataset.recordings} == {"001234"}
    assert dataset.channels == (*eeg, "ROC-A1", "LOC-A2", "EMG chin") and dataset.public is None
    second = add_dataset("second", tmp_path / "in/subgroupII", scorer=2, workspace=workspace)
    assert (second.subjects, second.recordings[0].stages) == (("S2-001",), "444444")


def test_bids_columns_can_be_chosen(tmp_path, workspace):
    root = tmp_path / "in"
    for number in (1, 2, 3):
        path = write_edf(
            root / f"sub-{number}/eeg/sub-{number}_task-sleep_acq-psg_eeg.edf", seed=number
        )
        lines = "".join(f"{30 * index}\t30\t{code}\t0\n" for index, code in enumerate(CODES))
        path.with_name(f"sub-{number}_task-sleep_events.tsv").write_text(
            f"onset\tduration\thuman\tai\n{lines}"
        )
    (root / "participants.tsv").write_text(
        "participant_id\tpid\tage\nsub-1\ta\t40\nsub-2\ta\t41\nsub-3\tb\tn/a\n"
    )
    options = {"stage_column": "human", "subject_column": "pid", "workspace": workspace}
    with pytest.raises(InputError, match="--labels"):
        add_dataset("bids", root, **options)
    dataset = add_dataset("bids", root, labels=dict(zip(CODES, NIGHT, strict=True)), **options)
    assert (dataset.subjects, dataset.attributes) == (("a", "b"), {"a": {"age": "40 / 41"}})
    assert {each.stages for each in dataset.recordings} == {"001234"}
    options |= {"subject_column": "Participant_ID", "labels": dict(zip(CODES, NIGHT, strict=True))}
    own = add_dataset("own", root, keep_columns=["pid"], **options)
    assert own.subjects == ("sub-1", "sub-2", "sub-3")


def test_plain_hypnograms_beside_or_inside(tmp_path, workspace):
    root = tmp_path / "données du labo"
    write_night(root, "a", 1)
    write_night(root, "a.2", 2).with_suffix(".txt").write_text("R\n" * 6)
    write_edf(root / "b.EDF", seed=3, stages=[(0, 180, "N1"), (4, None, "Lights off")])
    write_edf(root / "c.edf", seed=4)
    write_edf(root / "c.hyp.edf", [], stages=[(0, 180, "N3")])
    (root / "._a.edf").write_text("left by macOS")
    (root / "b.json").write_text("{}")
    found = {
        each.subject: each.stages
        for each in add_dataset("plain", root, group_nights=False, workspace=workspace).recordings
    }
    assert found == {"a": "001234", "a.2": "444444", "b": "111111", "c": "333333"}


@pytest.mark.parametrize(
    ("save", "encoding"),
    [
        (str, "utf-8"),
        (
            lambda text: "Our cohort\n\n" + text.replace(",", ";").replace("\n", "\r\n;;;\r\n"),
            "utf-16",
        ),
        (
            lambda text: text.replace("subject,signal", " Subject , SIGNAL").replace("/", "\\"),
            "utf-8-sig",
        ),
        (lambda text: unicodedata.normalize("NFD", text).replace(".edf", ".EDF"), "utf-8"),
    ],
)
def test_manifests_as_people_save_them(tmp_path, workspace, save, encoding):
    for seed in (1, 2):
        write_night(tmp_path / "in/nuit é", f"n{seed}", seed)
    text = "subject,signal,hypnogram,age\nZoé,nuit é/n2.edf,,7\nZoé,nuit é/n1.edf,nuit é/n1.txt,7\n"
    (tmp_path / "in/manifest.csv").write_bytes(save(text).encode(encoding))
    dataset = add_dataset("listed", tmp_path / "in", workspace=workspace)
    assert [(each.subject, each.name.lower()) for each in dataset.recordings] == [
        ("Zoé", "n1"),
        ("Zoé", "n2"),
    ]
    assert dataset.attributes == {"Zoé": {"age": "7"}}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("person,signal\na,a.edf", "columns subject, signal"),
        ("subject,signal\n,a.edf", "line 2: subject is empty"),
        ("subject,signal\ns,a.edf\nS,b.edf", "differ only in letter case"),
        ("subject,signal\ns,absent.edf", "absent.edf: No such file"),
        ("subject,signal\ns,a.edf\nt,a.edf", "same signal appears twice"),
        ("subject,signal,hypnogram_file\ns,a.edf,a.txt", "'hypnogram_file' names files"),
    ],
)
def test_bad_manifests(tmp_path, workspace, text, cause):
    write_night(tmp_path / "in", "a", 1)
    (tmp_path / "in/manifest.csv").write_text(text)
    with pytest.raises(InputError, match=re.escape(cause)):
        add_dataset("listed", tmp_path / "in", workspace=workspace)


@pytest.mark.parametrize("given", ["in", "in/manifest.csv"])
def test_namesakes_anywhere_keep_their_hypnograms_and_not_their_folders(tmp_path, workspace, given):
    listed = [("p1", "Jane Doe/night2"), ("p1", "Jane Doe/night1"), ("p2", "../John Roe/night1")]
    for seed, (_, folder) in enumerate(listed):
        write_night(tmp_path / "in" / folder, "psg", seed)
    manifest = tmp_path / "in/manifest.csv"
    manifest.write_text(
        "subject,signal\n" + "".join(f"{who},{folder.lower()}/psg.edf\n" for who, folder in listed)
    )
    found = {
        each.name: each.stages
        for each in add_dataset("listed", tmp_path / given, workspace=workspace).recordings
    }
    assert found == dict.fromkeys(["p1/psg-1", "p1/psg-2", "p2/psg-1"], "001234")
    with pytest.raises(InputError, match="column of files"):
        add_dataset("other", tmp_path / given, subject_column="Signal", workspace=workspace)


def test_a_prediction_is_a_hypnogram_only_when_named(tmp_path, workspace):
    signal = write_edf(tmp_path / "in/a.edf", stages=[(0, 180, "N1")])
    lines = "".join(f"{30 * index},30,W,1,0,0,0,0\n" for index in range(6))
    (predicted := signal.with_suffix(".csv")).write_text(
        f"onset,duration,stage,p_W,p_N1,p_N2,p_N3,p_REM\n{lines}"
    )
    assert add_dataset("plain", signal.parent, workspace=workspace).recordings[0].stages == "111111"
    assert read_recording(signal, predicted).stages.tolist() == [0] * 6


def test_x1_is_the_chin_only_in_isruc(tmp_path):
    assert read_signals(write_night(tmp_path, "1", 0, ["C4-A1", "X1"])).channels == ("C4-A1",)
