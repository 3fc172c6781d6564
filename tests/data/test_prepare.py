import datetime
import json
import subprocess
import sys

import edfio
import numpy as np
import pytest
from tests.data.files import noise, patch, signal, write_edf, write_night

from somnobench.data import plot
from somnobench.data.dataset import dataset_names, load_dataset, load_signals
from somnobench.data.describe import describe_dataset, list_datasets
from somnobench.data.prepare import night
from somnobench.data.prepare.add import add_dataset
from somnobench.errors import InputError, SomnobenchWarning


@pytest.fixture
def folder(tmp_path):
    for seed, name in enumerate("abc"):
        write_night(tmp_path / "in", name, seed)
    return tmp_path / "in"


def test_the_margin_is_counted_in_scored_epochs():
    stages = np.array([0, 0, -1, 0, 2, -1, 0, 4, 0, -1, -1, 0, 0])
    assert night.around_sleep(stages, 1) == slice(1, 12)
    assert night.around_sleep(stages, 0) == slice(4, 8)
    assert night.around_sleep(stages, None) == night.around_sleep(stages, 30) == slice(0, 13)
    assert night.around_sleep(np.zeros(5), 0) == slice(0, 5)


def test_bad_files_are_listed_together_or_skipped(folder, workspace):
    (folder / "a.edf").write_text("not a recording")
    (folder / "b.txt").write_text("W\nW\nN9\nW\nW\nW")
    write_edf(folder / "d.edf", seed=9)
    with pytest.raises(
        InputError, match=r"(?s)3 of 4.*--skip-bad.*a\.edf.*b\.txt.*N9.*d\.edf has no hypnogram"
    ):
        add_dataset("set", folder, workspace=workspace)
    assert dataset_names(workspace.storage) == []
    with pytest.warns(SomnobenchWarning, match="Skipped 3 of 4"):
        assert add_dataset("set", folder, skip_bad=True, workspace=workspace).subjects == ("c",)
    assert describe_dataset("set", workspace=workspace).skipped == ["a.edf", "b.edf", "d.edf"]


def test_an_interrupted_run_resumes(folder, workspace, monkeypatch):
    load, seen = night.load, []

    def interrupted(header, *arguments):
        seen.append(header.path.stem)
        if seen == ["a", "b", "c"]:
            raise KeyboardInterrupt
        return load(header, *arguments)

    monkeypatch.setattr(night, "load", interrupted)
    with pytest.raises(KeyboardInterrupt):
        add_dataset("set", folder, jobs=1, workspace=workspace)
    assert dataset_names(workspace.storage) == []
    resumed = add_dataset("set", folder, workspace=workspace)
    assert seen == ["a", "b", "c", "c"]
    assert (
        resumed.fingerprint
        == add_dataset("set", folder, workspace=folder.parent / "other").fingerprint
    )


def test_nights_that_an_earlier_reading_stored_are_not_resumed(folder, workspace, monkeypatch):
    with monkeypatch.context() as earlier:
        earlier.setattr(night, "VERSION", night.VERSION - 1)
        earlier.setattr(night, "around_sleep", lambda stages, minutes: slice(1, 6))
        add_dataset("earlier", folder, workspace=workspace)
    assert add_dataset("set", folder, workspace=workspace).recordings[0].stages == "001234"


def test_the_users_word_on_times_reaches_every_night(folder, workspace, cli):
    for file in folder.glob("*.txt"):
        file.write_text("time,stage\n30,W\n60,W\n90,N1\n120,N2\n150,N3\n180,R\n")
    with pytest.raises(InputError, match="--times ends"):
        add_dataset("set", folder, workspace=workspace)
    cli(workspace, "data", "add", "set", folder, "--times", "ends")
    assert {each.stages for each in load_dataset(workspace.storage, "set").recordings} == {"001234"}


def test_one_cause_is_said_once(tmp_path, workspace):
    for seed in range(20):
        path = write_night(tmp_path / "my nights", f"p{seed:02}", seed, rate=1)
        path.with_suffix(".txt").write_text("0\n1\n2\n2\n5\n" + str(seed % 5))
    path.with_suffix(".txt").write_text("W\n" * 5 + "Wkae")
    with pytest.raises(InputError) as refusal:
        add_dataset("set", path.parent, workspace=workspace)
    _, codes, others, typo = str(refusal.value).splitlines()
    assert "p00.txt holds the codes" in codes and "'Wkae'" in typo
    assert others.split(": ")[1].split(", ") == [f"p{seed:02}" for seed in range(1, 19)]


def test_a_named_channel_may_be_no_voltage_but_needs_one_unit(tmp_path, workspace):
    def write(name, seed, unit):
        pulse = signal("Pulse", noise(seed, rate=1), 1, unit)
        return write_night(
            tmp_path / "in", name, seed, [pulse, signal("T1", noise(9), unit="degC")]
        )

    folder = write("a", 0, "bpm").parent
    write("b", 1, "BPM")
    with pytest.raises(InputError, match="Choose with --channels from: Pulse, T1"):
        add_dataset("set", folder, workspace=workspace)
    dataset = add_dataset("set", folder, channels=["Pulse"], workspace=workspace)
    stored = load_signals(workspace.storage, dataset.recordings[0])
    np.testing.assert_allclose(stored.ravel(), noise(0, rate=1), atol=0.01)
    write("c", 2, "Hz")
    with pytest.raises(
        InputError, match=r"c\.edf has 'Pulse' in 'hz', and others have it in 'bpm'"
    ):
        add_dataset("more", folder, channels=["Pulse", "T1"], workspace=workspace)


def test_adding_again_restores_and_other_content_is_refused(folder, workspace):
    first = add_dataset("set", folder, workspace=workspace)
    workspace.storage.delete(f"signals/{first.recordings[0].signals}.npy")
    workspace.storage.write(f"signals/{first.recordings[1].signals}.npy", b"damaged")
    assert add_dataset("set", folder, workspace=workspace) == first
    (folder / "a.txt").write_text("N2\n" * 6)
    with pytest.raises(InputError, match="exists with other content"):
        add_dataset("set", folder, workspace=workspace)
    for seed, recording in enumerate(load_dataset(workspace.storage, "set").recordings):
        assert recording.stages == "001234"
        np.testing.assert_allclose(
            load_signals(workspace.storage, recording).ravel(), noise([seed, 0]), atol=0.01
        )


def test_a_copy_is_refused_whatever_its_header_and_stages(folder, workspace):
    patch(write_night(folder, "copy", 0), 8, "someone else", 80).with_suffix(".txt").write_text(
        "W\n" * 5 + "R"
    )
    with pytest.raises(InputError, match=r"(?s)leak.*a\.edf \(a\) and .*copy\.edf \(copy\)"):
        add_dataset("set", folder, trim_wake=0, skip_bad=True, workspace=workspace)


def test_no_identity_reaches_the_workspace(tmp_path, workspace):
    patient = edfio.Patient(code="MRN4711", name="Quixote", birthdate=datetime.date(1961, 7, 2))
    folder = write_night(tmp_path / "Quixote", "a", 0, patient=patient).parent
    write_night(folder, "b", 1).with_suffix(".txt").write_text("Quixote\nW")
    (folder / "manifest.csv").write_text(
        "subject,signal,Name,birth_date\na,a.edf,Quixote,1961-07-02\nb,b.edf"
    )
    with pytest.warns(SomnobenchWarning):
        add_dataset("set", folder, skip_bad=True, workspace=workspace)
    stored = b"".join(file.read_bytes() for file in workspace.root.rglob("*") if file.is_file())
    assert b"001234" in stored
    assert [
        word
        for word in (b"Quixote", b"MRN4711", b"1961-", b"JUL-1961", b"2020-03")
        if word in stored
    ] == []


def test_a_mixed_cohort_gets_its_shared_channels_and_commonest_rate(tmp_path, workspace):
    write_night(tmp_path / "in", "a", 0, ["C4-A1", "EMG"], rate=128)
    write_night(tmp_path / "in", "b", 1, ["C4-A1", "EMG"], rate=200)
    write_night(tmp_path / "in", "c", 2, ["EEG C4:M1"], rate=200)
    with (
        pytest.warns(SomnobenchWarning, match="has EMG"),
        pytest.warns(SomnobenchWarning, match="128, 200 Hz"),
    ):
        dataset = add_dataset("set", tmp_path / "in", workspace=workspace)
    assert (dataset.channels, dataset.sfreq, dataset.simulated) == (("C4-A1",), 200, False)
    slow = add_dataset("slow", tmp_path / "in", channels=["C4-M1"], sfreq=64, workspace=workspace)
    assert {load_signals(workspace.storage, each).shape for each in slow.recordings} == {
        (6, 1, 1920)
    }


def test_one_simulated_file_marks_the_dataset(folder, workspace):
    write_night(folder, "d", 7, recording=edfio.Recording(equipment_code="Somnobench-simulated"))
    assert add_dataset("set", folder, workspace=workspace).simulated


def test_show_reports_faults_and_dropped_epochs(tmp_path, workspace):
    data = noise(0)
    data[6000:9000], data[9000:9100], data[12000] = 5, 100, 100
    write_night(tmp_path / "in", "a", 0, [signal("C4", data)]).with_suffix(".txt").write_text(
        "W\nW\nN1\n?\nR\nR\nR"
    )
    with pytest.warns(SomnobenchWarning, match="cut"):
        add_dataset("set", tmp_path / "in", trim_wake=0.5, sfreq=64, workspace=workspace)
    summary = describe_dataset("set", workspace=workspace)
    assert (summary.flat, summary.clipped) == ({"C4": 1}, {"C4": 1})
    assert summary.dropped == {"unscored": 1, "gaps": 0, "trimmed": 1, "cut": 1}
    assert summary.shares == {"W": 0.25, "N1": 0.25, "N2": 0, "N3": 0, "REM": 0.5}
    assert list_datasets(workspace=workspace)[["name", "epochs"]].to_numpy().tolist() == [
        ["set", 4]
    ]


@pytest.mark.parametrize(
    "options",
    [
        {"sfreq": 0},
        {"sfreq": float("nan")},
        {"trim_wake": -1},
        {"layout": "bid"},
        {"layout": "bids"},
        {"jobs": 0},
    ],
)
def test_bad_options(folder, workspace, options):
    with pytest.raises(InputError):
        add_dataset("set", folder, workspace=workspace, **options)


def test_a_script_needs_no_main_guard(folder, tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "from somnobench import add_dataset\n"
        f"print(add_dataset('s', {str(folder)!r}, jobs=3).subjects)"
    )
    done = subprocess.run(
        [sys.executable, script], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert done.stdout == "('a', 'b', 'c')\n"


def test_the_commands(folder, workspace, cli):
    assert (
        "Layout: plain"
        in cli(workspace, "data", "add", "set", folder, "--trim-wake", "none").stdout
    )
    shown = json.loads(cli(workspace, "data", "show", "set", "--json", "--recordings").stdout)
    assert (shown["subjects"], shown["recordings"], shown["channels"]) == (3, 3, ["EEG C4-A1"])
    assert shown["epochs"] == {"W": 6, "N1": 3, "N2": 3, "N3": 3, "REM": 3}
    assert [row["W"] for row in shown["per_recording"]] == [2, 2, 2]
    assert shown["fingerprint"] in cli(workspace, "data", "list").stdout
    assert (
        "does not exist"
        in cli(workspace, "data", "add", "other", folder / "absent", status=2).stderr
    )


def test_a_dry_run_says_what_it_took_and_stores_nothing(tmp_path, workspace, cli):
    write_night(tmp_path / "in", "p1_night1", 0, ["C4-M1"])
    write_night(tmp_path / "in", "p1_night2", 1, ["C4", "A1"])
    options = ("--channels", "C4-M1", "--group-nights")
    said = cli(workspace, "data", "add", "set", tmp_path / "in", "--dry-run", *options).stdout
    assert not workspace.root.exists()
    assert "p1 for p1_night1 and p1_night2" in said
    assert "C4-M1 (from C4 minus A1) (1 of 2, such as p1_night2)" in said
    stored = add_dataset(
        "set", tmp_path / "in", channels=["C4-M1"], group_nights=True, workspace=workspace
    )
    assert stored.fingerprint in said


def test_the_plot_puts_each_stage_over_its_own_epoch(tmp_path, workspace):
    hertz = np.repeat([10, 10, 6, 13, 2, 20], 3000)
    tones = 50 * np.sin(2 * np.pi * hertz * np.arange(len(hertz)) / 100)
    write_night(tmp_path / "in", "a$", 0, [signal("C4", tones)])
    dataset = add_dataset("set", tmp_path / "in", trim_wake=0, workspace=workspace)
    whole, _, over, _ = plot._figure(workspace.storage, dataset, dataset.recordings).axes
    (image,) = whole.images
    assert list(image.get_extent()) == [1, 3, 0, 25]
    assert (image.get_array().argmax(0) / 2).tolist() == [6, 13, 2, 20]
    heights, minutes, _ = over.patches[0].get_data()
    rows = [label.get_text() for label in over.get_yticklabels()]
    assert [rows[int(height)] for height in heights] == ["N1", "N2", "N3", "REM"]
    assert minutes.tolist() == [1, 1.5, 2, 2.5, 3]
    for name, opening in (("a.png", b"\x89PNG"), ("a.PDF", b"%PDF")):
        written = plot.plot_dataset("set", tmp_path / name, workspace=workspace)
        assert written.read_bytes().startswith(opening)
    with pytest.raises(InputError, match=r"\.png, \.svg or \.pdf"):
        plot.plot_dataset("set", tmp_path / "a.html", workspace=workspace)
