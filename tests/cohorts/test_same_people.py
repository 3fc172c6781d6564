"""One person in two datasets, on the real nights of Sleep-EDF."""

import warnings

import pytest

import somnobench
from somnobench import InputError, SomnobenchWarning, Workspace
from somnobench.data.dataset import Dataset, StoredRecording, load_dataset, save_dataset
from somnobench.data.marks import known_person, marks_of, person_named
from somnobench.options import StudyChoices
from somnobench.records.tuned import Sources
from somnobench.studies.protocols import bench_folds
from somnobench.studies.runs import count_tuned

QUICK = {"settings": {"size": "small"}, "passes": 1, "folds": 2, "progress": False}
OWN_NETWORK = """
from somnobench_models.architectures.features_net import FeaturesNet

class Own(FeaturesNet): ...
"""


def derive(home, name, dataset, /, keep=lambda night: True, **changes):
    """Some of a dataset's nights. `changes` give each of a night's fields from the night."""
    original = load_dataset(home.storage, dataset)
    nights = [
        night.model_copy(update={field: change(night) for field, change in changes.items()})
        for night in original.recordings
        if keep(night)
    ]
    fields = original.model_dump() | {"name": name, "recordings": nights, "attributes": {}}
    save_dataset(home.storage, Dataset(**fields))


@pytest.fixture(scope="module")
def ten(real_data, tmp_path_factory):
    home = Workspace(tmp_path_factory.mktemp("ten"))
    with warnings.catch_warnings(action="ignore", category=SomnobenchWarning):
        somnobench.add_dataset("ten", real_data / "sleep-edf-10-bands", jobs=1, workspace=home)
    return home


@pytest.fixture
def home(ten, workspace):
    """It has the "first" and "second" nights of ten people, and nothing that joins them."""
    save_dataset(workspace.storage, load_dataset(ten.storage, "ten"))
    for name, number in (("first", "1"), ("second", "2")):
        derive(workspace, name, "ten", lambda night, number=number: night.name.endswith(number))
    workspace.storage.delete("datasets/ten.json")
    return workspace


def as_a_labs_own(home):
    """Nothing says any more that they are Sleep-EDF's. Each night gets its stages backwards."""
    for name in ("first", "second"):
        derive(
            home,
            f"lab-{name}",
            name,
            name=lambda night: f"n{night.name[3:]}",
            subject=lambda night: f"p{night.subject[4:]}",
            stages=lambda night: night.stages[::-1],
            signals=lambda night: night.signals[::-1],
        )


def pool(home, *names, **options):
    with warnings.catch_warnings(action="ignore", category=SomnobenchWarning):
        return somnobench.pool_datasets("pool", *names, workspace=home, **options)


def transfer(home, data, test_data):
    somnobench.bench("features-gbt", data=data, test_data=test_data, dry_run=True, workspace=home)


def tuned(home, dataset, marks=(), models=()):
    options = StudyChoices(folds=2)
    folds = bench_folds(load_dataset(home.storage, dataset), options)
    return count_tuned(home.storage, folds, Sources.of(marks, models))


def test_a_public_cohorts_people_are_one_subject_of_a_pool_however_they_are_spelt(home):
    somnobench.prefix_subjects("hidden", "second", prefix="x", workspace=home)
    both = pool(home, "first", "hidden", same_people=False)
    assert (len(both.subjects), len(both.recordings)) == (10, 20)
    assert [night.name for night in both.recordings if night.subject == "first:SC403"] == [
        "first:SC4031",
        "hidden:SC4032",
    ]
    assert both.attributes["first:SC403"] == {"cohort": "first / hidden"}
    assert len(somnobench.prefix_subjects("again", "pool", workspace=home).subjects) == 10


def test_the_same_nights_as_two_sets_of_tables_are_one_person_each(home):
    cut = {"stages": lambda night: night.stages[:150], "signals": lambda night: night.signals[::-1]}
    derive(home, "other", "first", **cut)
    assert len(pool(home, "first", "other").subjects) == 10


def test_a_pool_stops_at_equal_ids_until_told_whether_they_are_one_person(home):
    as_a_labs_own(home)
    derive(home, "bids", "lab-second", subject=lambda night: f"sub-{night.subject.upper()}")
    for second in ("lab-second", "bids"):
        with pytest.raises(InputError, match=r"10 ids.*--same-people.*--different-people"):
            pool(home, "lab-first", second)
    assert len(pool(home, "lab-first", "lab-second", same_people=True).subjects) == 10
    home.storage.delete("datasets/pool.json")
    assert len(pool(home, "lab-first", "lab-second", same_people=False).subjects) == 20


def test_a_prefix_denies_equal_ids_and_nothing_that_is_certain(home, ten):
    somnobench.prefix_subjects("hidden", "second", workspace=home)
    for other in ("second", "hidden"):
        with pytest.raises(InputError, match="share 10 subjects") as refusal:
            transfer(home, "first", other)
        assert "prefix" not in str(refusal.value)

    as_a_labs_own(home)
    with pytest.raises(InputError, match=r"same people.*different people.*manifest") as refusal:
        transfer(home, "lab-first", "lab-second")
    assert "prefix" not in str(refusal.value)
    somnobench.prefix_subjects("apart", "lab-second", workspace=home)
    first = load_dataset(home.storage, "lab-first")
    marks = marks_of(first, first.subjects)
    assert (tuned(home, "lab-second", marks), tuned(home, "apart", marks)) == (10, 0)

    pool(home, "lab-first", "lab-second", same_people=True)
    with pytest.raises(InputError, match="holds both nights as one subject's"):
        transfer(home, "lab-first", "apart")


def test_a_recipe_that_lists_only_ids_is_flagged_on_their_nights_under_a_prefix(home):
    as_a_labs_own(home)
    somnobench.prefix_subjects("hidden", "lab-first", workspace=home)
    assert tuned(home, "hidden", ["p1", "p2", "p3"]) == 3


def test_our_defaults_are_flagged_on_the_people_who_chose_them_and_on_no_others(home):
    somnobench.prefix_subjects("hidden", "second", prefix="x", workspace=home)
    pool(home, "first", "hidden")
    numbered = {"name": lambda night: night.name[3:], "subject": lambda night: night.subject[4:]}
    derive(home, "numbered", "second", **numbered)
    as_a_labs_own(home)
    for model in ("features-net", "features-gbt"):
        found = [tuned(home, name, models=[model]) for name in ("first", "hidden", "pool")]
        assert found == [10, 10, 10] and tuned(home, "numbered", models=[model]) == 10
        assert tuned(home, "lab-first", models=[model]) == 0
    assert tuned(home, "first", models=["tinysleepnet"]) == 0


def test_each_night_of_the_bids_copy_is_known_by_its_name_and_by_its_hypnogram(real_data):
    codes = {"W": "0", "1": "1", "2": "2", "3": "3", "4": "3", "R": "4"}
    files = sorted((real_data / "sleep-edf-events").glob("*.tsv"))
    assert len(files) == 153
    for file in files:
        rows = [line.split("\t") for line in file.read_text().splitlines()[1:]]
        stages = "".join(codes.get(row[3][-1], "?") * round(float(row[1]) / 30) for row in rows)
        night = StoredRecording(name="night", subject="someone", signals="", stages=stages)
        assert known_person(night) == person_named(file.name) == f"sleep-edf/sc4{file.name[12:14]}"


@pytest.mark.parametrize(
    ("name", "person"),
    [
        *[(name, "sleep-edf/sc400") for name in ("SC400", "SC4001E0-PSG", "a:lab-sc4002")],
        *[(name, "shhs/200001") for name in ("shhs1-200001", "shhs2-200001", "shhs-200001")],
        *[(name, None) for name in ("DISC400", "SC40011", "SC4", "400", "sub-00", "watch00")],
    ],
)
def test_the_person_behind_a_name(name, person):
    assert person_named(name) == person


def test_a_row_that_was_tuned_on_its_test_subjects_is_ranked_apart(ten, tmp_path):
    derive(ten, "four", "ten", lambda night: night.name < "SC404" and night.name.endswith("2"))
    (tmp_path / "net.py").write_text(OWN_NETWORK)
    models = ("features-gbt", "features-net", f"{tmp_path}/net.py:Own")
    board = somnobench.bench(*models, data="four", workspace=ten, **QUICK).leaderboard
    assert list(board["tuned_on_test"]) == [0, 4, 4] and list(board["rank"]) == [1, 1, 2]
    assert board["benchmark"].nunique() == 2 and "ranked apart" in board["description"][1]
