import pytest
from tests.data.files import write_edf

from somnobench import InputError, add_dataset
from somnobench.data.dataset import without_last
from somnobench.results.papers import published_beside

ISRUC = ["F3-A2", "C3-A2", "F4-A1", "C4-A1", "O1-A2", "O2-A1", "LOC-A2", "ROC-A1", "X1"]


@pytest.fixture
def folder(tmp_path):
    """The second night's signal outlasts its hypnogram."""
    for number, stages in ((1, "0 0 1 2 3 5"), (2, "0 1 2 3 5")):
        write_edf(tmp_path / f"subgroupIII/{number}/{number}.rec", ISRUC, seed=number)
        (tmp_path / f"subgroupIII/{number}/{number}_1.txt").write_text("\n".join(stages.split()))
    return tmp_path / "subgroupIII"


@pytest.mark.filterwarnings("ignore::somnobench.errors.SomnobenchWarning")
def test_the_cut_takes_the_last_scored_epochs_once(folder, workspace):
    whole = add_dataset("whole", folder, workspace=workspace)
    cut = add_dataset("cut", folder, drop_last=2, workspace=workspace)
    assert [night.stages.rstrip("?") for night in cut.recordings] == ["0012", "012"]
    assert cut.fingerprint != whole.fingerprint
    assert without_last(whole, 2).fingerprint == cut.fingerprint == without_last(cut, 2).fingerprint
    with pytest.raises(InputError, match="S3-002 has no scored epoch"):
        add_dataset("none", folder, drop_last=5, workspace=workspace)
    with pytest.raises(InputError, match="--drop-last"):
        add_dataset("none", folder, drop_last=-1, workspace=workspace)


@pytest.mark.filterwarnings("ignore::somnobench.errors.SomnobenchWarning")
def test_a_published_score_says_when_its_epochs_differ(folder, workspace):
    dataset = add_dataset("whole", folder, workspace=workspace)
    night = dataset.recordings[0].model_copy(update={"stages": "0" * 8889})
    s3 = dataset.model_copy(update={"public": "ISRUC-S3", "recordings": (night,)})
    caveats = published_beside(s3).set_index("model")["caveats"].str.join("; ")
    assert "on 8,549 epochs, where this dataset has 8,889" in caveats["3dsleepnet"]
    assert "epochs" not in caveats["stgcn"]
    assert published_beside(dataset).empty
