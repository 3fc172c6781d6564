import datetime

import numpy as np
import pytest
from tests.data.files import CODES, NIGHT, START, noise, nsrr_xml, profusion_xml, write_edf

from somnobench.data.recording import read_recording
from somnobench.errors import InputError, SomnobenchWarning

REMLOGIC = """RemLogic Event Export
Patient:\tDoe, Jane
Recording Date:\t04/03/2020

Events Included:
MCAP-A1
SLEEP-REM
SLEEP-S0

Sleep Stage\tPosition\tTime [hh:mm:ss]\tEvent\tDuration[s]\tLocation
W\tSupine\t23:59:00\tSLEEP-S0\t30\tROC-LOC
W\tSupine\t23:59:30\tSLEEP-S0\t30\tROC-LOC
S1\tSupine\t00:00:00\tSLEEP-S1\t30\tROC-LOC
S2\tSupine\t00:00:30\tSLEEP-S2\t30\tROC-LOC
S2\tSupine\t00:00:41\tMCAP-A1\t7\tEEG-F4-C4
S4\tSupine\t00:01:00\tSLEEP-S4\t30\tROC-LOC
R\tSupine\t00:01:30\tSLEEP-REM\t30\tROC-LOC
"""
NSRR = [("Stages|Stages", "Wake|0", 0, 60), ("Arousals|Arousals", "Arousal|Arousal ()", 71.2, 4)] + [
    ("Stages|Stages", concept, 60 + 30 * index, 30)
    for index, concept in enumerate(["Stage 1 sleep|1", "Stage 2 sleep|2", "Stage 4 sleep|4", "REM sleep|5"])
]


def rows(header, row, step=30):
    return header + "".join(row.format(n=i + 1, t=step * i, s=name) + "\n" for i, name in enumerate(NIGHT))


FORMS = {
    "aasm": "\n".join(NIGHT),
    "rk": "Wake\nS0\nStage 1\nsleep stage 2\nS4\nR",
    "rk digits": "W\nW\n1\n2\n4\nR",
    "title": rows("Scored by the night shift\n\n", "{s}\n"),
    "heading": rows("Stage\n", "{s}"),
    "epochs": rows("Hypnogram\nEpoch;Sleep Stage\n;\n", "{n};{s}"),
    "epochs without header": rows("", "{n} {s}"),
    "onsets": rows("Stages of one night, exported\nonset,stage\n", "{t}.0,{s}"),
    "decimal commas": rows("sep=;\nOnset (s);Duration (s);Stage\n", "{t},0;30,0;{s}"),
    "no header": rows("", "{t}\t30\t{s}"),
    "changes": "start,stage\n0,W\n60,N1\n90,N2\n120,N3\n150,REM",
    "ends": "start,end,stage\n0,60,W\n60,90,N1\n90,120,N2\n120,150,N3\n150,180,REM",
    "events": rows("onset\tduration\ttrial_type\n3\tn/a\tlights off\n33\t4\tMovement\n", "{t}\t30\t{s}"),
    "remlogic": REMLOGIC,
    "remlogic 12 h": REMLOGIC.replace("23:59:00", "11:59:00 PM").replace("00:00:30", "12:00:30 AM"),
    "nsrr": '<?xml version="1.0" encoding="UTF-8"?>\n' + nsrr_xml(NSRR),
    "profusion": profusion_xml([0, 0, 1, 2, 4, 5]),
}


@pytest.fixture
def read(tmp_path):
    signal = write_edf(tmp_path / "night.edf")

    def read(content, encoding="utf-8", **options):
        (tmp_path / "night.txt").write_bytes(content.encode(encoding))
        return read_recording(signal, tmp_path / "night.txt", **options)

    return read


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_stages_however_it_is_saved(read, form):
    text = FORMS[form]
    for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be"):
        assert read(text.replace("\n", "\r\n"), encoding).stages.tolist() == CODES
    if "<" not in text:
        assert read(text.upper()).stages.tolist() == read(text.lower() + "\n\n").stages.tolist() == CODES
        assert read("Étude du sommeil\n" + text, "cp1252").stages.tolist() == CODES


def test_numbers_are_never_guessed(read):
    with pytest.raises(InputError, match=r"codes 0, 1, 2, 5, .*--labels 0=STAGE"):
        read("0\n0\n1\n2\n2\n5")
    with pytest.raises(InputError, match="--labels 5=STAGE,"):
        read("0\n0\n1\n2\n2\n5", labels="0=W,1=REM,2=N2")
    assert read("0\n0\n1.0\n2\n2\n5", labels="0=W,1=REM,2=N2,5=?").stages.tolist() == [0, 0, 4, 2, 2, -1]
    with pytest.raises(InputError, match="cannot read '1=2'"):
        read("1", labels={1: "2"})


def test_a_labs_own_words_are_not_taken_for_a_title(read):
    assert read("Éveil calme\nW\nN1\nN2\nN3\nR", labels="éveil calme=W").stages.tolist() == CODES


@pytest.mark.parametrize("seconds", ["1,230.0", "1.230,0", "1 230", "1\u202f230,0", "1.23E+03"])
def test_numbers_as_spreadsheets_write_them(read, seconds):
    with pytest.warns(SomnobenchWarning, match="35 scored epoch"):
        read(f"onset;duration;stage\n0;{seconds};W", allow_mismatch=True)


def test_the_stage_column_can_be_chosen(read):
    text = rows("onset\tduration\tstage_ai\tstage_hum\n", "{t}\t30\tN2\t{s}")
    with pytest.raises(InputError, match=r"stage_ai.*stage_hum.*--stage-column"):
        read(text)
    assert read(text, stage_column="stage_hum").stages.tolist() == CODES
    with pytest.raises(InputError, match=r"no column 'scorer'.*stage_hum"):
        read(text, stage_column="scorer")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (rows("onset,duration,stage\n", "{t},20,{s}", 20), "epochs of 20 s"),
        (rows("onset,duration,stage\n", "{t},60,{s}", 60), "epochs of 60 s"),
        (rows("onset,stage\n", "{t},{s}", 20), "epochs of 20 s"),
        (profusion_xml([0] * 9, 20), "epochs of 20 s"),
        ("W\n" * 9, "would fit epochs of 20 s"),
        ("W\n" * 2, "covers 2 epochs.*has 6"),
        ("Wkae\nW\nN1\nN2\nN3\nR", "'Wkae'"),
        (FORMS["events"].replace("N2", "N22"), "'N22'"),
        (FORMS["events"] + "60\t30\tN3", "two stages"),
        (FORMS["events"].replace("90\t", "97\t"), "stage at 97 s"),
        ("epoch,stage\n3,W\n4,W", "from 0 or from 1"),
        ("onset,stage\n0,W\nsoon,W", "line 3: 'soon'"),
        ("Stage 5\nW\nN1\nN2\nN3\nR", "'Stage 5'"),
        ("W\nStage missing\nN1\nN2\nN3\nR", "'Stage missing'"),
        ("Lights on\nLights on\nN1\nN2\nN3\nR", "'Lights on'"),
        ("onset,duration\n0,30\n30,150", "no column of stages"),
        ("onset;stage\n0;W\n1,230;R", "'1,230' is not a clear time"),
        ("", "no scored epoch"),
        ('<!DOCTYPE a [<!ENTITY b "bb"><!ENTITY c "&b;&b;">]><a>&c;</a>', "XML entities"),
        (profusion_xml([0] * 6)[:-9], "not a valid XML"),
    ],
)
def test_refusals_name_the_cause(read, text, cause):
    with pytest.raises(InputError, match=f"night.txt.*{cause}"):
        read(text)


def test_a_small_mismatch_is_cut_and_reported(read):
    with pytest.warns(SomnobenchWarning, match="2 scored epoch.*cut"):
        assert read("\n".join([*NIGHT, "W", "W"])).stages.tolist() == CODES
    with pytest.warns(SomnobenchWarning, match="ends 1 epoch"):
        assert read("\n".join(NIGHT[:-1])).stages.tolist() == [*CODES[:-1], -1]
    with pytest.warns(SomnobenchWarning, match="ends 4 epoch"):
        assert read("W\nR", allow_mismatch=True).stages.tolist() == [0, 4, -1, -1, -1, -1]


def test_a_later_start_is_honoured(read, tmp_path):
    expected = [-1, -1, -1, 2, 2, 4]
    assert read("onset,duration,stage\n90,60,N2\n150,30,R").stages.tolist() == expected
    assert read("Time\tEvent\n00:00:30\tN2\n00:01:00\tN2\n00:01:30\tR").stages.tolist() == expected
    later = START + datetime.timedelta(seconds=90)
    hypnogram = write_edf(tmp_path / "h.edf", [], start=later, stages=[(0, 60, "N2"), (60, 30, "R")])
    assert read_recording(tmp_path / "night.edf", hypnogram).stages.tolist() == expected


def test_epochs_begin_where_the_scorers_did(read):
    night = read("onset,duration,stage\n42,90,N2\n132,30,R")
    assert (night.stages.tolist(), night.offset) == ([-1, 2, 2, 2, 4], 12)
    np.testing.assert_allclose(night.signals[1, 0], noise([0, 0])[4200:7200], atol=0.01)


def test_another_nights_hypnogram_is_refused(read, tmp_path):
    hypnogram = write_edf(tmp_path / "h.edf", [], start=START.replace(day=9), stages=[(0, 180, "N2")])
    with pytest.raises(InputError, match="5 days apart"):
        read_recording(tmp_path / "night.edf", hypnogram)


def test_the_real_profusion_hypnogram(real_data, tmp_path):
    signal = write_edf(tmp_path / "a.edf", seconds=1195 * 30, rate=1, data_record_duration=30)
    stages = read_recording(signal, real_data / "profusion/learn-nsrr02.xml", sfreq=1).stages
    assert np.bincount(stages).tolist() == [480, 11, 399, 185, 120]
