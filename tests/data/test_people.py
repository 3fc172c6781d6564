"""One person never becomes several subjects unnoticed."""

import csv
import shutil

import edfio
import pandas as pd
import pytest
from tests.data.files import NIGHT, noise, patch, signal, write_edf, write_night

from somnobench import add_dataset, draft_manifest
from somnobench.errors import InputError, SomnobenchWarning

pytestmark = pytest.mark.filterwarnings("ignore:.*are not kept")

NCH_TABLE = "onset\tduration\tdescription\n" + "".join(
    f"{30 * index}\t30\tSleep stage {stage}\n" for index, stage in enumerate(NIGHT)
)


def cohort(tmp_path, names):
    for seed, name in enumerate(names.split()):
        write_night(tmp_path / "in", name, seed, rate=1)
    return tmp_path / "in"


def subjects(folder, workspace, **options):
    dataset = add_dataset("set", folder, dry_run=True, workspace=workspace, **options)
    return " ".join(night.subject for night in dataset.recordings)


@pytest.mark.parametrize(
    ("names", "people"),
    [
        ("wsc-visit1-20417-nsrr wsc-visit2-20417-nsrr", "wsc-20417 wsc-20417"),
        ("shhs1-200001 shhs2-200001 shhs1-200002", "shhs-200001 shhs-200001 shhs-200002"),
        ("ST7011J0 ST7012J0 SC4001E0", "SC400 ST701 ST701"),
    ],
)
def test_known_names_are_grouped(tmp_path, workspace, names, people):
    assert subjects(cohort(tmp_path, names), workspace) == people


def test_nch_is_known_by_its_names_and_tables(tmp_path, workspace):
    for seed, name in enumerate(["10012_22912", "10012_4687", "10345_1504"]):
        write_edf(tmp_path / f"in/{name}.edf", seed=seed).with_suffix(".tsv").write_text(NCH_TABLE)
    assert subjects(tmp_path / "in", workspace) == "10012 10012 10345"


@pytest.mark.parametrize(
    ("names", "people"),
    [
        ("p01_night1 P01_Night2 p02_night1", "p01 p01 p02"),
        ("AnnaNight1 AnnaNight2", "Anna Anna"),
        ("visit1-07 visit2-07 visit1-08", "07 07 08"),
        ("s3_2024-03-09_psg s3_2024-03-10_psg s4_2024-03-09_psg", "s3 s3 s4"),
        ("annaFirstNight annaSecondNight benFirstNight", "anna anna ben"),
        ("anna_drug anna_placebo ben_placebo", "anna anna ben"),
        ("PD_night1 PD_night2", "PD PD"),
        ("S01N1 S01N2 S02N1", "S01 S01 S02"),
        ("p1_pre p1_post p2a p2b", "p1 p1 p2 p2"),
        ("p1 p1_retest p2", "p1 p1 p2"),
        ("P7_caffeine P7_decaf", "P7 P7"),
        ("A0001_4 A0001_5", "A0001 A0001"),
        ("anna_1 anna_2 ben_1", "anna anna ben"),
        ("anna1 anna2 ben1 ben2 cara1 cara2", "anna anna ben ben cara cara"),
        ("anna1 anna2", "anna anna"),
        ("anna_001 anna_009 ben_001", "anna anna ben"),
        ("1_anna 2_anna 3_ben", "anna anna ben"),
        ("anna_mon anna_tue ben_mon", "anna anna ben"),
        ("p01_rec1 p01_rec2 n1_p02 n2_p02", "p01 p01 p02 p02"),
        ("p01_240309 p01_240310", "p01 p01"),
        ("p01 p1 p2", "p01 p01 p2"),
        ("anna anna2 ben", "anna anna ben"),
        ("Anna01 Anna02 p01 p02", "Anna Anna p01 p02"),
        ("anna1 anna4 ben1 ben5", "anna anna ben ben"),
        ("a1 a2 b1 b2 c1 c2", "a a b b c c"),
        ("annaA annaB benA", "anna anna ben"),
        ("anna_home anna_lab ben_lab", "anna anna ben"),
        ("night1 night2 night3", "night1 night1 night1"),
        ("20240309_bed1 20240310_bed1", "20240309_bed1 20240309_bed1"),
        ("10012_22912 10012_4687", "10012 10012"),
        ("anna/night1/psg anna/night2/psg ben/night1/psg", "anna anna ben"),
        ("anna/x17 anna/y93 ben/z40", "anna anna ben"),
        ("home/p1 clinic/p1 clinic/p2", "p1 p1 p2"),
    ],
)
def test_names_that_suggest_a_person_are_asked_about(tmp_path, workspace, names, people):
    folder = cohort(tmp_path, names)
    with pytest.raises(InputError, match=r"(?s)--group-nights.*--no-group-nights.*data draft"):
        subjects(folder, workspace)
    assert subjects(folder, workspace, group_nights=True) == people
    assert len(set(subjects(folder, workspace, group_nights=False).split())) == len(names.split())
    with draft_manifest(folder).open(encoding="utf-8-sig") as file:
        assert [row["subject"] for row in csv.DictReader(file)] == people.split()
    assert subjects(folder, workspace) == people


@pytest.mark.parametrize(
    "names",
    [
        "HC_01 HC_02 PD_01 PD_02",
        "n1 n2 nfle1 nfle2",
        "control_01 control_02 patient_01 patient_02",
        "apnoea_1 apnoea_2 apnoea_3 apnoea_4 insomnia_1",
        "site1_01 site1_02 site2_01",
        "01-03-0001 01-03-0002 tr03-0005 tr03-0029",
        "2024_001 2024_002",
        "S1 S2 S3",
        "sub01 sub02 sub03",
        "excerpt1 excerpt2",
        "ucd01 ucd02 ucd03",
        "ucd1 ucd2 ucd3 ucd4",
        "subject1 subject2 subject9",
        "patient_001 patient_002",
        "siteA_01 siteA_02 siteB_01",
        "C1 C2 P1 P2",
        "control1 control2 patient1 patient2",
        "ctl1 ctl2 stroke1 stroke2",
        "A1 A2 A3 A4 B1 B2 B3 B4",
        "oslo01 oslo02 oslo15 rome01 rome02",
        "AB12 AB47 CD03",
        "oslo_p1 oslo_p2 rome_p3",
        "p1_night1 p2_night1",
    ],
)
def test_other_names_stay_the_subjects(tmp_path, workspace, names):
    assert subjects(cohort(tmp_path, names), workspace) == names


def test_a_known_cohorts_people_have_their_ids_even_with_a_night_each(tmp_path, workspace):
    names = "wsc-visit1-20417-nsrr wsc-visit1-30952-nsrr"
    assert subjects(cohort(tmp_path, names), workspace) == "wsc-20417 wsc-30952"


def test_folders_say_whose_the_nameless_nights_are(tmp_path, workspace):
    assert subjects(cohort(tmp_path, "anna/night1 ben/night2"), workspace) == "night1 night2"


def write_table(path, text):
    path.parent.mkdir(exist_ok=True)
    if path.suffix == ".xlsx":
        pd.DataFrame(line.split(",") for line in text.split()).to_excel(
            path, header=False, index=False
        )
    else:
        path.write_text("\n".join(text.split()).replace(",", "\t" if "v" in path.suffix else ";"))


MANIFEST = "subject,signal p1,KQ.edf p1,MX.edf p2,WH.edf"


@pytest.mark.parametrize(
    "name", ["manifest.xlsx", "Manifest.txt", "v1.2_manifest.csv", "manifest (1).csv.txt"]
)
def test_a_manifest_is_read_under_any_such_name(tmp_path, workspace, name):
    folder = cohort(tmp_path, "KQ MX WH")
    write_table(folder / name, MANIFEST)
    assert subjects(folder, workspace) == "p1 p1 p2"


@pytest.mark.parametrize("name", ["manifest.xlsx", "lab_manifest.csv"])
def test_an_empty_manifest_is_not_passed_over(tmp_path, workspace, name):
    folder = cohort(tmp_path, "kx qz")
    (folder / name).touch()
    with pytest.raises(InputError, match=f"{name} needs a header"):
        subjects(folder, workspace)


def test_of_several_manifests_none_is_passed_over_in_silence(tmp_path, workspace):
    folder = cohort(tmp_path, "KQ MX WH")
    (folder / "MANIFEST.txt").write_text(f"{'3f' * 16}  KQ.edf\n")
    (folder / "shipping manifest.txt").write_text("2 boxes of electrodes\n")
    assert subjects(folder, workspace) == "KQ MX WH"
    write_table(folder / "manifest.xlsx", MANIFEST)
    write_table(folder / "old_manifest.csv", "subject,signal a,KQ.edf b,MX.edf c,WH.edf")
    with pytest.raises(InputError, match=r"several manifests: manifest\.xlsx, old_manifest"):
        subjects(folder, workspace)
    (folder / "old_manifest.csv").rename(folder / "manifest.csv")
    with (
        pytest.warns(SomnobenchWarning, match=r"manifest\.csv is used"),
        pytest.raises(InputError, match=r"(?s)'subject' of manifest\.xlsx.*a: a, b"),
    ):
        subjects(folder, workspace)
    assert subjects(folder / "manifest.csv", workspace) == "a b c"


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("nights.xlsx", "Patient,File Quixote,KQ.edf Quixote,MX.edf Panza,WH.edf"),
        ("docs/manifest.csv", "subject,signal p1,../KQ.edf p1,../MX.edf p2,../WH.edf"),
        ("list.csv", "patient,night1,night2 a,KQ.edf,MX.edf b,WH.edf,"),
        ("names.csv", "file,surname,born KQ,Quixote,1961 MX,Quixote,1961 WH,Quixote,1984"),
        ("key.csv", "code,hospital_number KQ,4711 MX,4711 WH,4712"),
    ],
)
def test_any_table_that_repeats_a_person_is_asked_about(tmp_path, workspace, name, text):
    folder = cohort(tmp_path, "KQ MX WH")
    write_table(folder / name, text)
    with pytest.raises(InputError, match=rf"(?s){name.split('/')[-1]}.*KQ: KQ, MX"):
        subjects(folder, workspace)
    assert subjects(folder, workspace, group_nights=True) == "KQ KQ WH"


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("participants.tsv", "participant_id,pid,age sub-p1,7,40 sub-p2,7,40 sub-p3,8,52"),
        ("Participants.xlsx", "age,pid,file 40,7,P01.edf 40,7,P02.edf 52,8,P03.edf"),
    ],
)
def test_participants_are_read_outside_bids(tmp_path, workspace, name, text):
    folder = cohort(tmp_path, "p1 p2 p3")
    write_table(folder / name, text)
    with pytest.raises(InputError, match=r"(?s)7: p1, p2.*--subject-column 'pid'"):
        subjects(folder, workspace)
    dataset = add_dataset("set", folder, subject_column="pid", workspace=workspace)
    assert dataset.attributes == {"7": {"age": "40"}, "8": {"age": "52"}}


def with_patients(tmp_path, names, fields):
    folder = cohort(tmp_path, names)
    for name, field in zip(names.split(), fields, strict=True):
        patch(folder / f"{name}.edf", 8, field, 80)
    return folder


@pytest.mark.parametrize(
    "fields",
    [
        ("4711 F 02-JUL-1961 Quixote_Ann", "4711 X X X", "4712 M X Panza"),
        ("17 F 02-JUL-1961 Quixote_Ann", "18 F X ANN,QUIXOTE", "X X X X"),
        ("X F 02-JUL-1961 X", "X F 02-JUL-1961 X", "X F 03-JUL-1961 X"),
        ("Ann Quixote", "ann  quixote", ""),
        ("Quixote_night1 X X X", "Quixote_night2 X X X", "Panza_night1 X X X"),
    ],
)
def test_one_patient_in_two_headers_is_asked_about_and_never_named(tmp_path, workspace, fields):
    folder = with_patients(tmp_path, "KQ MX WH", fields)
    with pytest.raises(InputError, match=r"(?s)EDF headers.*KQ: KQ, MX.*--no-group") as asked:
        subjects(folder, workspace)
    assert subjects(folder, workspace, group_nights=False) == "KQ MX WH"
    assert add_dataset("set", folder, group_nights=True, workspace=workspace).subjects == (
        "KQ",
        "WH",
    )
    stored = "".join(file.read_text() for file in workspace.root.rglob("*.json"))
    assert "quixote" not in f"{stored}{asked.value}".lower()


@pytest.mark.parametrize(
    "fields",
    [
        ("X F X Female_33yr", "X F X Female_33yr", "X M X Male_26yr"),
        ("0 X 01-JAN-2019 No_Name", "0 X 01-JAN-2019 No_Name", "X X X X"),
        ("Anonymous", "anonymous", "unknown"),
        ("SleepLab X 17-MAY-1970 Oslo",) * 3,
        ("1 M 02-JUL-1961 Smith", "2 M 09-MAY-1984 Smith", "3 M 02-JUL-1961 Panza"),
        ("Patient_1 X X X", "Control_1 X X X", "Patient_2 X X X"),
    ],
)
def test_placeholders_and_namesakes_in_headers_stop_nothing(tmp_path, workspace, fields):
    assert subjects(with_patients(tmp_path, "KQ MX WH", fields), workspace) == "KQ MX WH"


@pytest.mark.parametrize(
    ("names", "people"),
    [
        ("p1_night1 p1_night2 p2_night1 p3_night1", "p1 p1 p1 p3"),
        ("night1 night2 night3 night4", "night1 night2 night2 night4"),
    ],
)
def test_names_and_headers_are_confirmed_together(tmp_path, workspace, names, people):
    folder = with_patients(tmp_path, names, ["Panza", "Quixote", "Quixote", "Toboso"])
    assert subjects(folder, workspace, group_nights=True) == people


@pytest.mark.parametrize("gain", [1.0001, 0.5])
def test_a_night_with_another_gain_is_a_copy_whatever_its_stages(tmp_path, workspace, gain):
    folder = write_night(tmp_path / "in", "KQ", 0, [signal("C4", noise(0))]).parent
    write_night(folder, "WH", 0, [signal("C4", noise(1))])
    copy = write_night(folder, "MX", 0, [signal("C4", gain * noise(0) + 1)])
    copy.with_suffix(".txt").write_text("N2\n" * 6)
    with pytest.raises(InputError, match=r"(?s)same signal.*KQ\.edf \(KQ\) and \S*MX\.edf \(MX\)$"):
        subjects(folder, workspace, group_nights=False)


@pytest.mark.filterwarnings("ignore:.*is blank")
def test_a_real_night_exported_again_is_a_copy(real_data, tmp_path, workspace):
    edf = edfio.read_edf(shutil.copy(real_data / "ucd/ucddb018.edf", tmp_path / "KQ.edf"))
    again = edfio.EdfSignal(edf.signals[0].data * 1.0001, 128, label="EEG")
    edfio.Edf([again]).write(tmp_path / "MX.edf")
    for name in ("KQ", "MX"):
        shutil.copy(real_data / "ucd/ucddb018.txt", tmp_path / f"{name}.txt")
    with pytest.raises(InputError, match="same signal"):
        subjects(tmp_path, workspace)


def test_two_subjects_with_one_hypnogram_are_asked_about(tmp_path, workspace):
    folder = tmp_path / "in"
    for seed, name in enumerate(["KQ", "MX"]):
        night = write_night(folder, name, seed, seconds=900, rate=1)
        night.with_suffix(".txt").write_text("N1\nN2\nREM\n" * 10)
    with pytest.raises(InputError, match=r"(?s)same hypnogram.*KQ.*MX.*--no-group-nights"):
        subjects(folder, workspace)
    with pytest.warns(SomnobenchWarning, match="same hypnogram"):
        assert subjects(folder, workspace, group_nights=False) == "KQ MX"
    write_table(folder / "manifest.csv", "subject,signal p1,KQ.edf p1,MX.edf")
    assert subjects(folder, workspace) == "p1 p1"


def write_bids(root, labels, column=None, values=()):
    for seed, label in enumerate(labels):
        path = root / f"sub-{label}/eeg/sub-{label}_task-sleep_eeg.edf"
        write_edf(path, seed=seed, stages=[(0, 180, "N2")], rate=1)
    if column:
        rows = "".join(f"sub-{a}\t{b}\n" for a, b in zip(labels, values, strict=True))
        (root / "participants.tsv").write_text(f"participant_id\t{column}\n{rows}")
    return root


@pytest.mark.parametrize("column", ["pid", "Patienten-ID", "original_subject", "original_id"])
def test_a_column_that_repeats_a_person_is_asked_about(tmp_path, workspace, column):
    root = write_bids(tmp_path / "in", "123", column, ["7", "12", "7"])
    with pytest.raises(InputError, match=rf"(?s)7: sub-1, sub-3.*--subject-column '{column}'"):
        subjects(root, workspace)
    assert subjects(root, workspace, subject_column=column) == "12 7 7"
    assert subjects(root, workspace, group_nights=False) == "sub-1 sub-2 sub-3"


@pytest.mark.parametrize(
    ("column", "values"),
    [
        ("pid", "789"),
        ("pid", ["n/a", "n/a", "1"]),
        ("age", "555"),
        ("site_id", "112"),
        ("subject", ["control", "patient", "control"]),
    ],
)
def test_other_columns_are_only_kept(tmp_path, workspace, column, values):
    root = write_bids(tmp_path / "in", "123", column, values)
    assert subjects(root, workspace) == "sub-1 sub-2 sub-3"


def test_a_flag_for_patients_names_no_person(tmp_path, workspace):
    root = write_bids(tmp_path / "in", "123", "patient", "101")
    with pytest.warns(SomnobenchWarning, match="not kept"):
        assert subjects(root, workspace) == "sub-1 sub-2 sub-3"


def test_a_column_that_points_to_another_subject_is_asked_about(tmp_path, workspace):
    root = write_bids(tmp_path / "in", "123", "same_as", ["n/a", "n/a", "sub-1"])
    with pytest.raises(InputError, match=r"(?s)sub-1, sub-3.*pass --group-nights"):
        subjects(root, workspace)
    assert subjects(root, workspace, group_nights=True) == "sub-1 sub-1 sub-2"


def test_a_subject_that_participants_lacks_is_asked_about(tmp_path, workspace):
    root = write_bids(tmp_path / "in", "123")
    (root / "participants.tsv").write_text("participant_id\tpid\nsub-1\t7\nsub-2\t8\n")
    with pytest.raises(InputError, match=r"no row for 1 subject.*sub-3.*--no-group-nights"):
        subjects(root, workspace)
    assert subjects(root, workspace, group_nights=False) == "sub-1 sub-2 sub-3"
    assert subjects(root, workspace, ids=["1", "2"]) == "sub-1 sub-2"


def test_a_hospital_number_groups_nights_and_becomes_no_id(tmp_path, workspace):
    root = write_bids(tmp_path / "in", "123", "MRN", ["4711", "4712", "4711"])
    with pytest.raises(InputError, match=r"(?s)sub-1: sub-1, sub-3.*pass --group-nights"):
        subjects(root, workspace)
    assert subjects(root, workspace, group_nights=True) == "sub-1 sub-1 sub-2"


def test_participants_are_found_below_the_named_folder(tmp_path, workspace):
    write_bids(tmp_path / "in/ds005555", "12", "pid", "77")
    with pytest.raises(InputError, match="'pid'"):
        subjects(tmp_path / "in", workspace)


def test_bids_labels_can_hide_nights(tmp_path, workspace):
    with pytest.raises(InputError, match="sub-01night1, sub-01night2"):
        subjects(write_bids(tmp_path / "in", ["01night1", "01night2"]), workspace)


def test_a_manifest_decides_unless_another_column_disagrees(tmp_path, workspace):
    folder = cohort(tmp_path, "p1_night1 p1_night2")
    rows = "p1_night1,p1_night1.edf,k\np1_night2,p1_night2.edf,k\n"
    (folder / "manifest.csv").write_text(f"subject,signal,group\n{rows}")
    assert subjects(folder, workspace) == "p1_night1 p1_night2"
    (folder / "manifest.csv").write_text(f"subject,signal,person\n{rows}")
    with pytest.raises(InputError, match="--subject-column 'person'"):
        subjects(folder, workspace)
