"""Signals in formats other than EDF. Each file is written without the code that reads it."""

import datetime
import json
import os
import warnings

import h5py
import mne
import numpy as np
import pytest
import wfdb
from scipy.io import savemat
from tests.data.files import CODES, NIGHT, START, noise, patch, write_night

from somnobench import add_dataset, read_recording
from somnobench.data.dataset import load_signals
from somnobench.data.layouts.cohorts import NIGHTS
from somnobench.errors import InputError, SomnobenchWarning

EEG = noise(0).round()  # six epochs at 100 Hz, in microvolts
EOG = noise(1).round()
ONSETS = 30 * np.arange(6)


def write_npz(folder, name="night", **entries):
    usual = {"x": EEG.reshape(6, -1, 1), "y": CODES, "fs": 100.0, "ch_label": "C4-M1"}
    given = {key: value for key, value in (usual | entries).items() if value is not None}
    folder.mkdir(exist_ok=True)
    np.savez(folder / name, **given)
    return folder / f"{name}.npz"


def write_dreem(folder, codes=CODES):
    with h5py.File(folder / "night.h5", "w") as file:
        file["hypnogram"] = codes
        file["signals/eeg/C4_M1"] = EEG.astype(np.float32)
        file["signals/eog/EOG1"] = EOG[::2].astype(np.float32)
        file["signals/eog"].attrs["fs"] = 50
        file.attrs["description"] = json.dumps([{"path": "signals/eeg/C4_M1", "fs": 100}])
    return folder / "night.h5"


def write_wfdb(folder, name="night", samples=EEG):
    """As PhysioNet 2018 has them: a MATLAB file of 24 bytes and then samples, and changes only."""
    frames = np.stack([EOG, samples], 1).astype("<i2")
    (folder / f"{name}.mat").write_bytes(bytes(24) + frames.tobytes())
    lines = [f"{name}.mat 16+24 1/uV 16 0 0 0 0 {label}" for label in ("E1-M2", "C4-M1")]
    (folder / f"{name}.hea").write_text("\n".join([f"{name} 2 100 18000", *lines, ""]))
    notes = {0: "W", 60: "N1", 90: "N2", 95: "(resp_hypopnea", 110: "resp_hypopnea)"}
    annotate(folder, name, "arousal", notes | {120: "N3", 150: "R"})
    return folder / f"{name}.hea"


def annotate(folder, name, suffix, notes):
    places = 100 * np.array(list(notes))
    symbols = ['"'] * len(notes)
    texts = list(notes.values())
    wfdb.wrann(name, suffix, places, symbols, aux_note=texts, fs=100, write_dir=str(folder))


def write_brainvision(folder, name="night", markers=None):
    if markers is None:
        markers = [f"Comment,{stage},{3000 * i + 1},1,0" for i, stage in enumerate(NIGHT)]
        markers.append("Stimulus,S  2,1501,1,0")
    common = ["[Common Infos]", "Codepage=UTF-8", f"DataFile={name}.eeg"]
    header = [
        "Brain Vision Data Exchange Header File Version 1.0",
        *common,
        f"MarkerFile={name}.vmrk\nDataFormat=BINARY\nDataOrientation=MULTIPLEXED",
        "NumberOfChannels=2\nSamplingInterval=10000\n[Binary Infos]\nBinaryFormat=INT_16",
        "[Channel Infos]\nCh1=E1-M2,,1,µV\nCh2=C4-M1,,0.5,µV\n",
    ]
    markers = [f"New Segment,,1,1,0,{START:%Y%m%d%H%M%S%f}", *markers]
    listed = [f"Mk{number}={marker}" for number, marker in enumerate(markers, 1)]
    title = "Brain Vision Data Exchange Marker File, Version 1.0"
    (folder / f"{name}.vmrk").write_text("\n".join([title, *common, "[Marker Infos]", *listed]))
    (folder / f"{name}.vhdr").write_text("\n".join(header), "utf-8")
    np.stack([EOG, 2 * EEG], 1).astype("<i2").tofile(folder / f"{name}.eeg")
    return folder / f"{name}.vhdr"


def write_eeglab(folder):
    np.stack([EOG, EEG], 1).astype("<f4").tofile(folder / "night.fdt")
    events = np.rec.fromarrays(
        [NIGHT, 100.0 * ONSETS + 1, [3000.0] * 6], names="type,latency,duration"
    )
    channels = np.rec.fromarrays([["E1-M2", "C4-M1"]], names="labels")
    sizes = {"nbchan": 2, "pnts": 18000, "trials": 1, "srate": 100.0, "xmin": 0.0}
    content = {"data": "night.fdt", "chanlocs": channels, "event": events, **sizes}
    savemat(folder / "night.set", {"EEG": content}, appendmat=False)
    return folder / "night.set"


def write_fif(folder):
    """Cut from a longer recording, so that its first sample is not at its clock's zero."""
    volts = np.pad(np.stack([EOG, EEG]), [(0, 0), (4500, 0)]) / 1e6
    info = mne.create_info(["E1-M2", "C4-M1"], 100, ["eog", "eeg"])
    raw = mne.io.RawArray(volts, info, verbose="error")
    raw.set_meas_date((START - datetime.timedelta(seconds=45)).replace(tzinfo=datetime.UTC))
    raw.set_annotations(mne.Annotations(ONSETS + 45, 30, NIGHT))
    raw.crop(45).save(folder / "night.fif", verbose="error")
    return folder / "night.fif"


WRITERS = [write_npz, write_dreem, write_wfdb, write_brainvision, write_eeglab, write_fif]


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "in").mkdir()
    return tmp_path / "in"


@pytest.mark.parametrize("write", WRITERS)
def test_a_format_gives_its_microvolts_and_its_own_stages(folder, workspace, write):
    write(folder)
    dataset = add_dataset("set", folder, channels=["C4-A1"], workspace=workspace)
    (night,) = dataset.recordings
    assert (night.subject, night.stages, dataset.sfreq) == ("night", "001234", 100)
    np.testing.assert_allclose(load_signals(workspace.storage, night).ravel(), EEG, atol=1e-3)


@pytest.mark.parametrize("write", [write_brainvision, write_fif])
def test_a_hypnogram_by_the_clock_finds_its_place(folder, write):
    (hypnogram := folder / "night.csv").write_text("clock start,stage\n00:00:30,N3\n00:01:00,REM\n")
    with pytest.warns(SomnobenchWarning, match="ends 1 epoch"):
        night = read_recording(write(folder), hypnogram)
    assert (night.start, night.stages.tolist()) == (START, [-1, -1, -1, 3, 4, -1])


def test_a_paused_recording_has_no_clock(folder):
    path = write_brainvision(folder, markers=["New Segment,,9001,1,0,20200305003000000000"])
    with pytest.warns(SomnobenchWarning, match="paused"):
        assert read_recording(path).start is None


@pytest.mark.parametrize("write", WRITERS)
def test_damaged_files_give_a_result_or_our_error(folder, write):
    path = write(folder)
    originals = {file: file.read_bytes() for file in sorted(folder.iterdir())}
    random = np.random.default_rng(0)
    refused = 0
    for attempt in range(24):
        file = list(originals)[attempt % len(originals)]
        data = bytearray(originals[file])
        if attempt % 5 < 2:
            del data[random.integers(len(data)) :]
        else:
            data[random.integers(min(len(data), 400))] = random.integers(256)
        file.write_bytes(data)
        try:
            with warnings.catch_warnings(action="ignore"):
                night = read_recording(path)
            assert np.isfinite(night.signals).all()
        except InputError as error:
            assert str(folder) in str(error)
            refused += 1
        file.write_bytes(originals[file])
    assert refused


def test_fif_tags_that_run_in_a_circle_are_refused(folder):
    second_tag = 36
    points_to_itself = second_tag.to_bytes(4, "big")
    path = patch(write_fif(folder), second_tag + 12, points_to_itself, width=4)
    with pytest.raises(InputError, match="never end"):
        read_recording(path)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


def test_pickles_are_never_loaded(folder):
    trap = np.array([Trap(folder / "sprung")], object)
    night = read_recording(write_npz(folder, header_raw=trap, ch_label=trap))
    assert (night.channels, night.stages.tolist()) == (("EEG 1",), CODES)
    for entry, value in {"y": trap, "fs": trap, "x": np.full((6, 3000), trap[0])}.items():
        with pytest.raises(InputError, match=f"{entry} is pickled"):
            read_recording(write_npz(folder, **{entry: value}))
    assert not (folder / "sprung").exists()


@pytest.mark.parametrize("axis", [1, 2])
def test_npz_channels_on_either_axis(folder, axis):
    x = np.stack([EOG.reshape(6, -1), EEG.reshape(6, -1)], axis)
    night = read_recording(write_npz(folder, x=x, ch_label=[b"EOG", b"Fpz-Cz"]), None, ["Fpz-Cz"])
    np.testing.assert_array_equal(night.signals.ravel(), EEG)


@pytest.mark.parametrize(
    ("entries", "cause"),
    [
        ({"y": CODES[:5]}, "6 epochs, but y has the shape"),
        ({"y": [0, 0, 1, 2, 3, 5]}, "--labels 0=STAGE"),
        ({"fs": 150}, "have 4500 samples"),
        ({"fs": None}, "holds x, y, ch_label"),
        ({"x": np.full((6, 3000), np.nan)}, "holds no numbers"),
    ],
)
def test_npz_files_that_are_refused(folder, entries, cause):
    with pytest.raises(InputError, match=cause):
        read_recording(write_npz(folder, **entries))


def test_npz_epochs_of_a_stated_length_give_the_rate(folder):
    resampled = {"x": EEG.reshape(6, -1), "fs": 200}
    night = read_recording(write_npz(folder, epoch_duration=30, **resampled))
    np.testing.assert_array_equal(night.signals.ravel(), EEG)
    with pytest.raises(InputError, match="epochs of 30 s"):
        read_recording(write_npz(folder, epoch_duration=20, **resampled))


def test_npz_in_volts_is_pointed_out(folder):
    with pytest.warns(SomnobenchWarning, match="another unit"):
        read_recording(write_npz(folder, x=EEG.reshape(6, -1) / 1e6))


def test_npz_nights_are_their_persons(folder, workspace):
    for seed, name in enumerate(["SC4001E0", "SC4002E0", "SC4011E0"]):
        write_npz(folder, name, x=noise(seed).reshape(6, -1))
    dataset = add_dataset("set", folder, workspace=workspace)
    assert [night.subject for night in dataset.recordings] == ["SC400", "SC400", "SC401"]


def test_sleep_edf_20_is_recognised_in_npz_files(folder, workspace):
    lengths = [1085] * 38 + [42_308 - 38 * 1085]
    for seed, (name, epochs) in enumerate(zip(NIGHTS["Sleep-EDF-20"], lengths, strict=True)):
        x = noise(seed, 30 * epochs, 0.1).reshape(epochs, 3)
        write_npz(folder, f"{name}E0", x=x, y=[2] * epochs, fs=0.1)
    assert add_dataset("set", folder, workspace=workspace).public == "Sleep-EDF-20"


def test_files_made_from_edf_recordings_are_no_further_nights(folder, workspace):
    write_night(folder, "a", 0)
    write_npz(folder, "a")
    write_npz(folder, "features", fs=None)
    assert add_dataset("set", folder, workspace=workspace).subjects == ("a",)
    named = write_npz(folder, "b")
    with pytest.warns(SomnobenchWarning, match=r"b\.npz lie beside EDF"):
        assert add_dataset("set", folder, workspace=workspace).subjects == ("a",)
    assert add_dataset("one", named, workspace=workspace).subjects == ("b",)


def test_a_short_dreem_hypnogram_is_refused(folder):
    with pytest.raises(InputError):
        read_recording(write_dreem(folder, CODES[:2]))


def test_wfdb_invalid_samples_are_a_gap(folder):
    samples = EEG.copy()
    samples[7000] = -32768
    with pytest.warns(SomnobenchWarning, match="gaps"):
        night = read_recording(write_wfdb(folder, samples=samples), folder / "night.arousal")
    assert night.stages.tolist() == [0, 0, -1, 2, 3, 4]


def test_mit_bih_notes_and_halves_of_a_night(folder, workspace):
    for seed, name in enumerate(["slp01a", "slp01b"]):
        write_wfdb(folder, name, noise(seed + 5)).with_suffix(".arousal").unlink()
        annotate(folder, name, "st", {0: "W", 30: "1 LA", 60: "MT", 90: "2", 120: "4 H", 150: "R"})
    dataset = add_dataset("set", folder, workspace=workspace)
    assert [(each.subject, each.stages) for each in dataset.recordings] == [("slp01", "01?234")] * 2


def test_changed_annotations_are_read_again(folder, workspace):
    write_wfdb(folder)
    add_dataset("first", folder, workspace=workspace)
    annotate(folder, "night", "arousal", {0: "N2", 150: "W"})
    assert add_dataset("second", folder, workspace=workspace).recordings[0].stages == "222220"
