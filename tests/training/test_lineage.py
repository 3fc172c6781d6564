import pytest

from somnobench import InputError
from somnobench.data.dataset import Dataset, StoredRecording
from somnobench.data.marks import marks_of
from somnobench.storage import digest
from somnobench.studies.protocols import check_apart
from somnobench.training.lineage import Generation, refuse_seen

NIGHT = "122334" * 6
UNKNOWN = Generation(run="a/b", model="chambon", dataset="first", channels=("EEG",), subjects=1)


def cohort(name, stages, night=None, subject=None):
    """Its signals, and by default its names and ids, are its own."""
    recording = StoredRecording(
        name=night or name, subject=subject or name, signals=digest(name), stages=stages
    )
    return Dataset(name=name, channels=("EEG",), sfreq=100, recordings=[recording])


def test_a_night_is_known_with_other_channels_trimming_names_and_ids(workspace):
    storage = workspace.storage
    first = cohort("first", f"000{NIGHT}000")
    seen = UNKNOWN.with_marks(storage, marks_of(first, first.subjects))
    again = cohort("again", f"0{NIGHT}?0")
    with pytest.raises(InputError, match="hypnograms are the same"):
        refuse_seen([seen], again, again.subjects)
    with pytest.raises(InputError, match="trained and tested on"):
        check_apart(storage, first, again)

    other = cohort("other", NIGHT[::-1])
    refuse_seen([seen], other, other.subjects, storage)
    check_apart(storage, first, other)


def test_a_lineage_that_an_earlier_release_recorded_still_refuses(workspace):
    recorded = {"people": (digest(["person", "anna"]),), "signals": (digest(["n1", NIGHT]),)}
    seen = UNKNOWN.model_copy(update=recorded)
    for dataset in (cohort("a", "012", subject="anna"), cohort("b", NIGHT, night="n1")):
        with pytest.raises(InputError, match="Cannot score"):
            refuse_seen([seen], dataset, dataset.subjects, workspace.storage)
