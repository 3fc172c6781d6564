import gzip
import io

import numpy as np
import pandas as pd
import pytest
from tests.data import scorings

from somnobench import InputError
from somnobench.data.hypnograms.labels import HypnogramOptions
from somnobench.data.tables import cells
from somnobench.data.tables.cells import is_feature, is_named_like_label, reproduces_stages
from somnobench.data.tables.night import stages_of, take_features

NAN = np.nan
VALUES = [[1.5, -2], [NAN, 0.25], [3000, 4]]


def workbook(table, **options):
    table.to_excel(saved := io.BytesIO(), **options)
    return saved.getvalue()


@pytest.fixture
def read(tmp_path):
    def read(content, name="night.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return take_features(cells.read_cells(path), ["EEG:a", "b"], "")

    return read


@pytest.mark.parametrize(
    "content",
    [
        "EEG:a,b\n1.5,-2\n,0.25\n3000,4\n",
        "b,other,EEG:a\n-2,x,1.5\n.25,y,NaN\n4,z,3e3",
        "\ufeffEEG:a;b\r\n1,5;-2\r\nNA;0,25\r\n3000;4\r\n\r\n",
        'EEG : a, b\n"1,5",\N{MINUS SIGN}2\n#DIV/0!,"0,25"\n3000,4\n',
        "Features of one night\n\nEEG:a\tb\n1.5\t-2\n-inf\t0.25\n3000\t4\n".encode("utf-16"),
        gzip.compress(b"EEG:a,b\n1.5,-2\nInfinity,0.25\n3000,4\n"),
        ",EEG:a,b\n0,1.5,-2\n1,1e99,0.25\n2,3000,4\n",
        "epoch,EEG:a,b\n1,1.5,-2\n2,,0.25\n3,3000,4\n,,\n,,\n",
        "time,EEG:a,b\n23:59:30,1.5,-2\n00:00:00,,0.25\n00:00:30,3000,4\n",
        pd.DataFrame(VALUES, columns=["EEG:a", "b"]).to_parquet(),
        pd.DataFrame(VALUES, columns=["EEG:a", "b"], index=[7, 8, 9], dtype="Float32").to_parquet(),
        workbook(pd.DataFrame(VALUES, columns=["EEG:a", "b"])),
        workbook(pd.DataFrame(VALUES, columns=["EEG:a", "b"]), startrow=2, startcol=1, index=False),
        "EEG:a;b;;\n1,5;-2;;Größe\n;0,25;;\n3000;4;;\n".encode("cp1252"),
    ],
    ids=range(14),
)
def test_a_table_has_the_same_values_however_it_was_saved(read, content):
    np.testing.assert_array_equal(read(content).values, VALUES)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("EEG:a,b\n", "no rows"),
        ("1.5,-2\n3,1\n", "no header"),
        ("EEG:a,b,b\n1,2,3\n", "'b' twice"),
        ("EEG:a,c\n1,2\n", "lacks 1 of the 2 features: 'b'"),
        ("EEG:a,b\n1,2\n3,4\n5\n", "line 4 has 1 cells, not 2"),
        ("EEG:a,b\n1,2\n3,high\n", "'b' holds 'high' in row 2"),
        ('EEG:a,b\n"1,250",2\n', "could be decimal, or separate thousands"),
        ("EEG:a,b\n,\ninf,\n", "no value in any feature"),
        ("onset,EEG:a,b\n0,1,2\n20,1,2\n40,1,2\n", "epochs of 20 s"),
        ("epoch,EEG:a,b\n0,1,2\n1,1,2\n0,1,2\n", "'epoch' does not rise in row 3"),
        (gzip.compress(b"EEG:a,b\n" + b"1,2\n" * 99)[:-9], "damaged or cut short"),
        (pd.DataFrame(VALUES).to_parquet()[:-20], "cannot be read as Parquet"),
        (b"PK\x03\x04 a workbook", "Save it as CSV"),
    ],
    ids=range(14),
)
def test_a_bad_table_is_refused_with_its_name_and_the_cause(read, content, message):
    with pytest.raises(InputError, match=f"night.csv.*{message}"):
        read(content)


def test_a_table_is_not_unpacked_beyond_the_limit(read, monkeypatch):
    monkeypatch.setattr(cells, "MAX_BYTES", 1000)
    with pytest.raises(InputError, match="more than the limit"):
        read(gzip.compress(b"EEG:a,b\n" + b"1,2\n" * 1000))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-be"])
def test_the_headings_of_a_long_table_are_those_of_its_cells(tmp_path, encoding):
    path = tmp_path / "night.csv"
    path.write_text("A title\nµV;note\n" + "1,25;ééé\n" * 10_000, encoding)
    assert cells.read_headings(path) == list(cells.read_cells(path).columns) == ["µV", "note"]


def test_rows_that_are_left_out_become_a_gap(read):
    night = read("onset,EEG:a,b\n600,1,2\n630,3,4\n720,5,6\n")
    np.testing.assert_array_equal(night.values[:, 0], [1, 3, NAN, NAN, 5])
    assert night.timeline.onset == 600
    assert night.timeline.recorded.tolist() == [True, True, False, False, True]


@pytest.mark.parametrize(
    "stamps",
    [
        ["23:59:00", "23:59:30", "00:01:00"],
        ["11:59:00 PM", "11:59:30 PM", "12:01:00 AM"],
        ["9 mars 2024 23.59.00", "9 mars 2024 23.59.30", "10 mars 2024 00.01.00"],
        ["2024-03-31T01:59:00+01:00", "2024-03-31T01:59:30+01:00", "2024-03-31T03:01:00+02:00"],
        pd.to_timedelta([0, 30, 120], "s"),
        ["09.03.2024 23:59:30", "10.03.2024", "10.03.2024 00:01:30"],
    ],
)
def test_a_clock_shows_the_gap_however_it_is_written(read, stamps):
    table = pd.DataFrame({"time": stamps, "EEG:a": 1, "b": 2})
    assert read(table.to_csv(index=False)).timeline.places.tolist() == [0, 1, 4]


@pytest.mark.parametrize(
    "content",
    [
        "EEG:a,b\n1,2\n,\n3,4\n",
        "subject,EEG:a,b\nx,1,2\n,,\nx,3,4\n,,\n",
        "epoch,EEG:a,b\n1,1,2\n,,\n3,3,4\n4,5,6\n",
        "time,EEG:a,b,,\n,,,,\n23:00:00,1,2,,\n23:01:00,3,4,,\n23:01:30,,,,\n,,,,a sum\n",
        workbook(pd.DataFrame({"EEG:a": [1, NAN, 3], "b": [2, NAN, 4]}), index=False),
    ],
    ids=range(5),
)
def test_an_empty_row_keeps_its_place(read, content):
    np.testing.assert_array_equal(read(content).values[:3], [[1, 2], [NAN, NAN], [3, 4]])


def test_an_empty_line_is_an_epoch_in_a_table_of_one_column(tmp_path):
    (path := tmp_path / "night.csv").write_text("pulse\n61\n\n63\n\n")
    np.testing.assert_array_equal(cells.read_cells(path).numbers("pulse"), [61, NAN, 63])


def test_a_models_feature_never_places_the_rows(tmp_path):
    (path := tmp_path / "night.csv").write_text("time_start,b\n5,1\n2,1\n")
    assert take_features(cells.read_cells(path), ["time_start", "b"], "").timeline.epochs == 2


@pytest.mark.parametrize(
    ("row", "form", "times"),
    [
        (("epoch", "{i}"), scorings.table("time,stage", "{e},{s}"), "ends"),
        (("epoch", "{i}"), scorings.runs("time,stage", "{e},{s}"), "ends"),
        (("epoch", "{i}"), scorings.runs("time,stage", "{at:%H:%M:%S},{s}"), "onsets"),
        (("epoch", "{i}"), scorings.table("end,stage", "{until:%H:%M:%S},{s}"), None),
        (("time", "{e}"), scorings.table("time,stage", "{e},{s}"), "ends"),
        (("time", "{e}"), scorings.runs("onset,duration,stage\n1200,900,?", "{t},{d},{s}"), "ends"),
        (("time", "{e}"), scorings.bare("{s}"), None),
    ],
)
def test_ends_never_shift_a_tables_stages(read, tmp_path, row, form, times):
    night = scorings.Night.draw(0)
    table = read(scorings.table(f"{row[0]},EEG:a,b", f"{row[1]},1,2")(night))
    (path := tmp_path / "stages.txt").write_text(form(night))
    scoring = stages_of(tmp_path / "night.csv", table, path, HypnogramOptions(times=times))
    assert scoring.stages.tolist() == night.stages
    if times:
        with pytest.raises(InputError, match="--times onsets or --times ends"):
            stages_of(tmp_path / "night.csv", table, path, HypnogramOptions(allow_mismatch=True))


def test_columns_are_told_apart_by_name():
    labels = ["stage", "Sleep Stage", "sleepStage", "label", "EEG:stage", "y", "target", "p_N2"]
    others = ["epoch", "Unnamed: 0", "onset_s", "subject_id", "Remarks"]
    features = ["delta", "EEG:time", "spindle_score", "heart rate", "time_of_night", "f12"]
    features += ["length", "position", "clock", "time_since_start", "T_min", "end_hr"]
    names = labels + others + features
    assert [name for name in names if is_named_like_label(name, names)] == labels
    assert [name for name in others + features if is_feature(name)] == features
    assert not is_named_like_label("y", ["x", "y", "z"])


def test_the_label_is_known_by_its_values_under_any_name():
    random = np.random.default_rng(0)
    stages = random.integers(0, 5, 60).repeat(5)
    corrected = np.where(np.arange(300) % 50 == 0, 0, stages)
    for column in (
        stages,
        0.5 - 3 * stages,
        stages > 0,
        stages == 4,
        np.roll(stages, 1),
        corrected,
    ):
        assert reproduces_stages(column.astype(float), stages)
    informative = stages + random.normal(0, 0.5, 300)
    for column in (informative, informative.round(), random.integers(0, 2, 300), np.ones(300)):
        assert not reproduces_stages(column.astype(float), stages)
    assert not reproduces_stages(random.random(15), np.arange(15) % 5)
