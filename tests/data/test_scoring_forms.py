"""Whatever the form, a hypnogram gives the stages that were written into it, or a refusal."""

import contextlib
import csv
import io
import random
import re
from datetime import datetime, time, timedelta

import mne
import numpy as np
import openpyxl
import pandas as pd
import pytest
from tests.data import scorings
from tests.data.scorings import COUNTED, LABELS, START, TIMED, Night, bare, runs, table

from somnobench.data.hypnograms.align import align
from somnobench.data.hypnograms.formats import read_hypnogram
from somnobench.data.hypnograms.labels import parse_labels
from somnobench.errors import InputError

FORMS = TIMED | COUNTED
NIGHT = Night.draw(0)
LATE = Night.draw(0, late=2)


@pytest.fixture
def score(tmp_path):
    def score(
        content, night=NIGHT, lenient=False, column=None, labels=LABELS, seconds=None, times=None
    ):
        path = content
        if isinstance(content, str):
            path = tmp_path / "night.txt"
            path.write_bytes(content.encode())
        codes = parse_labels(labels)
        hypnogram = read_hypnogram(path, codes, column, times)
        return align(hypnogram, codes, night.start, seconds or night.seconds, lenient)

    return score


@pytest.fixture
def read(score):
    return lambda *arguments, **options: score(*arguments, **options).stages.tolist()


def times_of(form):
    """What the user must say of a form whose times could be onsets or ends."""
    return "ends" if re.search("^ends (of|by)|Visbrain with", form) else None


def opened(text):
    last = text.splitlines()[-1]
    delimiter = next((mark for mark in "\t;," if mark in last), ",")
    return list(csv.reader(text.splitlines(), delimiter=delimiter)), delimiter


def to_workbook(text, path):
    """With numbers, times and dates as a spreadsheet stores them, behind a sheet of notes."""

    def typed(cell):
        with contextlib.suppress(ValueError):
            if re.fullmatch(r"\d\d:\d\d:\d\d", cell):
                return time.fromisoformat(cell)
            if re.fullmatch(r"[\d-]{10} [\d:]{8}", cell):
                return datetime.fromisoformat(cell)
            return cell if len(cell) > 30 or cell.startswith("+") else float(cell)
        return cell

    book = openpyxl.Workbook()
    book.active.append(["Scored by the night shift"])
    sheet = book.create_sheet()
    for row in opened(text)[0]:
        sheet.append(list(map(typed, row)))
    book.save(path)
    return path


def through_spreadsheet(text):
    """Opened and saved again: every row is as wide as the widest, and every line ends in CRLF."""
    rows, delimiter = opened(text)
    width = max(map(len, rows))
    saved = io.StringIO()
    padded = [row + [""] * (width - len(row)) for row in [*rows, [], []]]
    csv.writer(saved, delimiter=delimiter).writerows(padded)
    return "\ufeff" + saved.getvalue()


@pytest.mark.parametrize("form", FORMS)
def test_each_form_is_read_however_it_was_saved(score, read, form, tmp_path):
    for seed, late in enumerate((0, 2, 21) if form in TIMED else (0, 0)):
        night = Night.draw(seed, late)
        text = FORMS[form](night)
        scoring = score(text, night, times=times_of(form))
        assert (scoring.stages.tolist(), scoring.offset) == (night.stages, 0)
        assert not scoring.remarks
        assert scoring.stages_from and scoring.times_from
    if text[0] not in '<{["':
        assert read(through_spreadsheet(text), night, times=times_of(form)) == night.stages
        book = to_workbook(text, tmp_path / "night.xlsx")
        assert read(book, night, times=times_of(form)) == night.stages


@pytest.mark.parametrize("form", FORMS)
def test_any_night_gives_its_stages_or_a_refusal(score, form):
    """Other starts, lengths and delays, with the signal running on and mismatches allowed."""
    chance = random.Random(form)
    read_rightly = 0
    for seed in range(6):
        start = datetime(2023, 12, 25) + timedelta(days=chance.randrange(99))
        start += timedelta(seconds=chance.choice([-30, 0, 60, 3600, chance.randrange(86_400)]))
        late = chance.choice([0, 1, 2, 9]) if form in TIMED else 0
        night = Night.draw(seed, late, chance.randint(20, 60), start)
        spare = chance.choice([0, 7, 29, 30, 100])
        spare = spare if seed else 0
        with contextlib.suppress(InputError):
            scoring = score(FORMS[form](night), night, True, seconds=night.seconds + spare)
            stages = scoring.stages.tolist()
            assert (stages[: len(night.stages)], scoring.offset) == (night.stages, 0), (
                night,
                spare,
            )
            read_rightly += 1
    assert bool(read_rightly) != bool(times_of(form))


@pytest.mark.parametrize(
    "form", [name for name in FORMS if "second" not in name and name != "Elan"]
)
def test_damage_never_crashes_a_reader(score, form):
    chance, text = random.Random(form), FORMS[form](Night.draw(1, epochs=14))
    pieces = [
        *'\n,;\t :.-"#<>[]{}0\0é',
        "",
        "nan",
        "1e99",
        "9" * 30,
        "stage",
        "²",
        "25:61:61",
        "\n\n",
    ]
    for _ in range(12):
        damaged = text
        for _ in range(chance.randint(1, 3)):
            at = chance.randrange(len(damaged) + 1)
            damaged = (
                damaged[:at] + chance.choice(pieces) + damaged[at + chance.choice([0, 1, 9, 999]) :]
            )
        try:
            stages = score(damaged, lenient=chance.random() < 0.5, seconds=420).stages
        except InputError as error:
            assert "night.txt" in str(error)
        else:
            assert 0 <= stages.max() <= 4 and len(stages) <= 14


@pytest.mark.parametrize(
    "form", ["own heading", "dated", "bare number and clock", "DOMINO", "Luna", "YASA", "pandas"]
)
def test_lost_rows_leave_holes_and_shift_nothing(read, form):
    chance = random.Random(form)
    lines = FORMS[form](NIGHT).splitlines()
    head, rows = lines[:-40], lines[-40:]
    for _ in range(5):
        lost = chance.sample(range(2, 39), 3)
        text = "\n".join(head + [row for index, row in enumerate(rows) if index not in lost])
        assert read(text) == [-1 if i in lost else stage for i, stage in enumerate(NIGHT.stages)]


def test_files_that_the_libraries_write(read, tmp_path):
    names = [scorings.NAMES[stage] for stage in LATE.scored]
    annotations = mne.Annotations(30 * np.arange(38), 30, names, str(LATE.at(60)) + ".000000")
    for name in ("mne.txt", "mne.csv", "mne-annot.fif"):
        annotations.save(tmp_path / name, verbose="error")
        assert read(tmp_path / name) == LATE.stages
    times = pd.date_range(LATE.at(60), periods=38, freq="30s", tz="America/New_York", name="Time")
    assert read(pd.Series(names, times, name="Stage").to_csv()) == LATE.stages
    np.savetxt(tmp_path / "saved.txt", NIGHT.stages, header="stage")
    np.save(tmp_path / "saved.npy", np.array(NIGHT.stages, float)[:, None])
    assert read(tmp_path / "saved.txt") == read(tmp_path / "saved.npy") == NIGHT.stages
    np.save(tmp_path / "pickled.npy", np.array([{}], object))
    with pytest.raises(InputError, match="NumPy array"):
        read(tmp_path / "pickled.npy")


def a_week_later(form):
    return lambda night: TIMED[form](Night(night.scored, night.late, START + timedelta(days=7)))


@pytest.mark.parametrize(
    ("form", "cause"),
    [
        (table("Zeit,Stage", "{t},{s}"), "unknown heading 'Zeit'"),
        (table("sample,stage", "{ms},{s}"), "'sample' may count samples"),
        (table("Description,Position,Length", "{s},{sample},30000"), "'Position' counts samples"),
        (table("Description,Position,Length", "{s},{sample},1"), "'Position' counts samples"),
        (table("onset,stage", "{ms},{s}"), "samples"),
        (table("kind,code,start_sec,duration_sec", "stage,{code},{t},30"), "--stage-column"),
        (table("id,stage", "epoch_{n:03},{s}"), "unknown heading 'id'"),
        (table(",stage", "{i},{s}"), "column 1 begins at 2.*index"),
        (runs("stage,count", "{s},{d}"), "unknown heading 'count'"),
        (table("Lights off: {at:%H:%M:%S}", "{s}"), "line 1 .*Lights off"),
        (table("Start: {at:%H:%M}", "{s}"), "line 1 .*Start"),
        (table("{at:%H:%M:%S}", "{code}"), "line 1 .*23:51:00"),
        (table("# offset = {t} s", "{s}"), "line 1 .*offset"),
        (table("First epoch: {n}", "{s}"), "line 1 .*First epoch"),
        (table("Stage (from {at:%H:%M:%S})", "{s}"), "line 1 .*from 23:51:00"),
        (table("Lights out: {at:%I.%M %p}", "{s}"), "line 1 .*11.51 PM"),
        (table("Scoring began {t} s into the night", "{s}"), "line 1 .*60 s"),
        (table("onset,time,stage", "{own},{t},{s}"), "'onset' and column 'time' give different"),
        (lambda night: "Stage,Time\nW,300\nN1,600\nN2,900", "begin or where they end"),
        (table("Not staged", "{s}"), "line 1: 'Not staged' could be"),
        (table("StageUnclear", "{s}"), "line 1: 'StageUnclear' could be"),
        (table('stage\n""\n""', "{s}"), "line 2 is empty"),
        (table("Time,Stage", "{at:%H:%M},{s}"), "line 2: '23:51' is not a clear time"),
        (table("Epoch length: 20 s", "{s}"), "epochs of 20 s"),
        (table("onset,stage", "{minutes},{s}"), "epochs of 0.5 s.*unit"),
        (runs("onset,duration,stage", "{ms},{d}000,{s}"), "limit|may not be seconds"),
        (table("onset,stage_ai", "{t},{s}"), "'stage_ai' holds a model's"),
        (table("onset,value,AutoStage", "{t},1,{s}"), "'AutoStage' holds a model's"),
        (table("Stage,Confidence", "{s},0.{n}7"), "model's.*column 'Confidence'"),
        (table("# Scored by U-Sleep\nonset,stage", "{t},{s}"), "model's.*line 1"),
        (table("Hypnogram {at:%Y%m%d_%H%M%S}", "{s}"), "line 1 .*235100"),
        (table("start,stage", "2024-03-09 23:51:00,{s}"), "heading 'start'"),
        (table("onset,YASA", "{t},{s}"), "'YASA' holds a model's"),
        (table("onset,description,scorer", "{t},{s},YASA"), "model's.*column 'scorer'"),
        (table("onset,stage,WAKE,N1,N2", "{t},{s},.1,.2,.7"), "model's.*probabilities"),
        (lambda night: scorings.yasa(night, scorer="YASA"), "'YASA' holds a model's"),
        (lambda night: scorings.philips(night, ["MachineStaging"]), "'MachineStaging' holds"),
        (lambda night: scorings.wonambi(night, A="{s}", B="{other}"), "'A' and 'B'"),
        (bare("{t},{s},{other}"), "column 2 or column 3"),
        (lambda night: scorings.twin(night) + "9,00:09:00.00,Recording Resumed", "paused"),
        (lambda night: scorings.yasa(night, start="2024-03-10T03:51:00+02:00"), "time zone"),
        (lambda night: "clock,stage\n12:00:00,W\n12:00:30,W", "no scored epoch is left"),
        (lambda night: "onset,duration,stage\n0,1200,?\n1200,60,W", "no scored epoch is left"),
    ],
)
@pytest.mark.parametrize("lenient", [False, True])
def test_what_is_not_understood_is_refused_by_name(read, form, cause, lenient):
    with pytest.raises(InputError, match=f"night.txt.*({cause})"):
        read(form(LATE), lenient=lenient)


def test_a_models_stages_and_a_scorer_can_be_named(read):
    assert read(table("onset,stage_ai", "{t},{s}")(LATE), column="stage_ai") == LATE.stages
    assert read(scorings.philips(LATE), column="MachineStaging") == [4] * 40
    assert read(scorings.wonambi(LATE, A="{other}", B="{s}"), column="B") == LATE.stages
    assert read(LATE.rows("{t},{other},{s}"), column="3") == LATE.stages


@pytest.mark.parametrize(
    "form", ["dated", "month first", "date apart", "DOMINO", "MNE", "start in comment", "YASA"]
)
def test_another_date_is_refused_and_when_allowed_keeps_the_time_of_day(score, form):
    text = a_week_later(form)(LATE)
    with pytest.raises(InputError, match="7 days apart"):
        score(text)
    scoring = score(text, lenient=True)
    assert scoring.stages.tolist() == LATE.stages
    assert "another date" in scoring.remarks[0]


def test_dates_tell_the_nights_of_a_long_recording_apart(read):
    second = Night(NIGHT.scored, late=2880)
    assert read(TIMED["dated"](second), second) == second.stages
    undated = table("clock,stage", "{at:%H:%M:%S},{s}")(second)
    assert read("Recording date: 10/03/2024\n" + undated, second) == second.stages
    with pytest.raises(InputError, match="several days"):
        read(undated, second, lenient=True)


def test_summer_time(read):
    times = pd.date_range(
        "2024-03-31 01:50", periods=40, freq="30s", tz="Europe/Paris", name="Time"
    )
    stages = pd.Series(NIGHT.scored, times, name="Stage")
    night = Night(NIGHT.scored, start=datetime(2024, 3, 31, 1, 50))
    assert read(stages.to_csv(), night) == night.stages
    with pytest.raises(InputError, match="line 22: the clock jumps"):
        read(stages.tz_localize(None).to_csv(), night, lenient=True)


def test_the_incomplete_first_epoch_of_domino(score):
    text = TIMED["DOMINO"](NIGHT).replace("; W", "; A", 1)
    scoring = score(text, Night([], start=NIGHT.at(12)), seconds=1188)
    assert (scoring.stages.tolist(), scoring.offset) == (NIGHT.stages[1:], 18)


@pytest.mark.parametrize("lenient", [False, True])
@pytest.mark.parametrize("row", ["{s}", "{t},{s}", "{t},{d},{s}"])
def test_short_labels_must_agree_within_each_epoch(read, row, lenient):
    for step in (1, 5, 10, 15):
        text = NIGHT.rows(row, step).replace("N1", "W", 1)
        with pytest.raises(InputError, match=f"epochs of {step} s, and its stage changes at"):
            read(text, lenient=lenient)
    for step in (4, 20):
        with pytest.raises(InputError, match=f"epochs of {step} s") as refusal:
            read(NIGHT.rows(row, step), lenient=lenient)
        assert "--allow-mismatch" not in str(refusal.value)


def test_a_label_for_each_second_is_never_taken_for_an_epoch(read):
    text = NIGHT.rows("{s}", 1)
    assert read(text, lenient=True, seconds=1800) == NIGHT.stages + [-1] * 20
    with pytest.raises(InputError, match="less than 30 s each"):
        read(text.replace("W\n", "", 7), lenient=True, seconds=1800)


def test_what_might_shift_a_night_is_harmless_where_the_rows_span_the_signal(read):
    for title in ("Lights off: 23:55:00", "Night one", "stage\n"):
        assert read(f"{title}\n" + NIGHT.rows("{s}")) == NIGHT.stages


@pytest.mark.parametrize("title", ["Lights off: 23:50:00", "Scored: 11.03.2024 10:15"])
def test_a_time_at_the_signals_start_or_far_from_it_shifts_nothing(read, title):
    assert read(f"{title}\n" + NIGHT.rows("{s}"), seconds=1230) == [*NIGHT.stages, -1]


@pytest.mark.parametrize("shape", [table, runs])
@pytest.mark.parametrize("heading", ["Time", "timestamp", "Elapsed (s)", "seconds", ""])
@pytest.mark.parametrize(("late", "spare"), [(0, 0), (0, 15), (0, 30), (1, 0), (2, 0), (2, 60)])
def test_ends_are_never_guessed(read, shape, heading, late, spare):
    night = Night.draw(0, late)
    text = shape(heading and f"{heading},Stage", "{e},{s}")(night)
    with pytest.raises(InputError, match=r"night\.txt.*--times onsets or --times ends"):
        read(text, seconds=1200 + spare, lenient=True)
    if shape is table or not late:
        assert read(text, seconds=1200 + spare, times="ends")[:40] == night.stages


@pytest.mark.parametrize("shape", [table, runs])
@pytest.mark.parametrize("row", ["{t},{s}", "{at:%H:%M:%S},{s}"])
def test_onsets_that_could_be_ends_need_a_heading_or_the_users_word(read, shape, row):
    night = Night.draw(0, late=1)
    with pytest.raises(InputError, match="where stages begin or where they end"):
        read(shape("Time,Stage", row)(night))
    assert read(shape("Time,Stage", row)(night), times="onsets") == night.stages
    assert read(shape("Onset,Stage", row)(night), times="ends") == night.stages
    assert read(shape("Time,Stage", row)(NIGHT)) == NIGHT.stages


def test_times_from_zero_are_no_ends_and_unequal_durations_leave_one_reading(read):
    with pytest.raises(InputError, match="begin at 0"):
        read(table("Time,Stage", "{t},{s}")(NIGHT), times="ends")
    for row in ("{t},{d},{s}", "{e},{d},{s}"):
        assert read(runs("time,duration,stage", row)(LATE)) == LATE.stages


@pytest.mark.parametrize(
    "form",
    [
        table('"","stage"', '"{n}","{s}"'),
        table("page,stage", "{n},{s}"),
        table("t,stage", "{i},{s}"),
        table("stage,scored_at", "{s},2024-03-12 10:15:00"),
        table("recording_start,stage", "2024-03-09 23:50:00,{s}"),
        table("Patient 12", "{s}"),
        table("# Automatic scoring, corrected by hand\nstage", "{s}"),
        lambda night: table("stage,comment", "{s},")(night).replace("N2,", "N2,awake", 1),
    ],
)
def test_what_cannot_shift_a_night_is_no_reason_to_refuse_it(read, form):
    assert read(form(NIGHT), seconds=1230) == [*NIGHT.stages, -1]


@pytest.mark.parametrize(
    "numbers", [5001 + np.arange(40), 15 + 30 * np.arange(40), np.cumsum(np.sign(NIGHT.stages))]
)
def test_other_rising_numbers_pass_only_where_the_rows_span_the_signal(read, numbers):
    text = pd.DataFrame({"x": numbers, "stage": NIGHT.stages}).to_csv(index=False)
    assert read(text) == NIGHT.stages
    with pytest.raises(InputError, match="unknown heading 'x'"):
        read(text, seconds=1260)


def test_wisconsin_brings_its_codes(read, tmp_path):
    path = tmp_path / "wsc-visit1-20417-nsrr.stg.txt"
    rows = "".join(f"{code + 1}\t{code}\t0\n" for code in range(8))
    path.write_text(f"Epoch\tUser-Defined Stage\tCAST-Defined Stage\n{rows}")
    assert read(path, labels=None, seconds=240) == [0, 1, 2, 3, 3, 4, -1, -1]
