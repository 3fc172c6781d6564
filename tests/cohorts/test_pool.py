import json
import warnings

import numpy as np
import pytest
from scipy.signal import resample_poly

import somnobench
from somnobench import InputError, SomnobenchWarning
from somnobench.data.dataset import (
    Dataset,
    load_dataset,
    load_signals,
    save_dataset,
    store_recording,
)
from somnobench.data.marks import marks_of
from somnobench.options import StudyChoices
from somnobench.records.tuned import Sources
from somnobench.studies.protocols import bench_folds, check_apart
from somnobench.studies.runs import count_tuned


def pool(home, name, *datasets, **options):
    with warnings.catch_warnings(action="ignore", category=SomnobenchWarning):
        return somnobench.pool_datasets(
            name, *datasets, workspace=home, **{"same_people": False} | options
        )


def add_table(home, name, features, seed, stages=(0, 1, 2, 3), **fields):
    values = np.random.default_rng(seed).standard_normal((len(stages), len(features)))
    night = store_recording(home.storage, "night", f"of-{name}", values, stages)
    channels = tuple(dict.fromkeys(feature.partition(":")[0] for feature in features))
    table = Dataset(
        name=name, channels=channels, features=features, sfreq=0, recordings=[night], **fields
    )
    save_dataset(home.storage, table)
    return values.astype(np.float32)


def test_a_pool_copies_nothing_and_keeps_namesakes_apart(sites):
    before = sites.storage.names("signals")
    both = pool(sites, "both", "south", "north")
    assert sites.storage.names("signals") == before
    assert both.subjects == tuple(f"{site}:{n}" for site in ("north", "south") for n in "123")
    assert both.attributes["south:2"] == {"cohort": "south"}
    assert load_dataset(sites.storage, "both").fingerprint == both.fingerprint


def test_channels_are_matched_by_alias_in_any_order_and_read_at_the_lowest_rate(sites):
    both = pool(sites, "both", "south", "north")
    assert both.channels == ("EEG Fpz-Cz", "EEG Pz-Oz", "EOG horizontal", "LOC")
    assert both.shared_channels == ("EEG Fpz-Cz",)
    own = load_signals(sites.storage, load_dataset(sites.storage, "south").recordings[0])
    pooled = load_signals(sites.storage, both.recordings[3])
    assert np.isnan(pooled[:, 1:3]).all()
    for place, own_place in ((0, 1), (3, 0)):
        expected = resample_poly(own[:, own_place].ravel(), 100, 128)
        np.testing.assert_allclose(pooled[:, place].ravel()[50:-50], expected[50:-50], atol=0.05)
    assert pool(sites, "fast", "south", "north", sfreq=128).fingerprint != both.fingerprint


def test_a_pool_of_pools_is_that_of_their_cohorts(sites):
    pool(sites, "both", "north", "south")
    again = pool(sites, "again", "west", "both")
    assert again.fingerprint == load_dataset(sites.storage, "all").fingerprint
    with pytest.raises(InputError, match="'north' would be pooled twice"):
        pool(sites, "twice", "both", "north")
    with pytest.raises(InputError, match="two datasets or more"):
        pool(sites, "alone", "north")


def test_a_night_in_two_datasets_is_refused_even_with_other_columns_and_trimming(workspace):
    sleep = [1, 2, 3, 2, 4] * 5
    add_table(workspace, "a", ["EEG:x"], 0, [0, *sleep, 0])
    add_table(workspace, "copy", ["EEG:x"], 0, [2] * 27)
    add_table(workspace, "again", ["EOG:y"], 1, [0, 0, 0, *sleep])
    for other, what in (("copy", "signals"), ("again", "hypnogram")):
        with pytest.raises(InputError, match=f"have the same {what}"):
            pool(workspace, "pool", "a", other)
    assert "pool" not in set(somnobench.list_datasets(workspace=workspace)["name"])


def test_tables_keep_the_columns_that_all_with_their_channel_have(workspace):
    add_table(workspace, "a", ["EEG C3-A2:x", "EEG C3-A2:y", "EEG C3-A2:z"], 0, simulated=True)
    columns = {"of-b": {"cohort": "1990", "age": "40"}}
    values = add_table(workspace, "b", ["EOG:x", "C3-M2:y", "C3-M2:x"], 1, attributes=columns)
    with pytest.warns(SomnobenchWarning) as said:
        both = somnobench.pool_datasets("both", "a", "b", workspace=workspace)
    assert len(said) == 3  # of the column that is lost, the simulation, and the renamed column
    assert both.features == ("EEG C3-A2:x", "EEG C3-A2:y", "EOG:x")
    np.testing.assert_array_equal(
        load_signals(workspace.storage, both.recordings[1]), values[:, ::-1]
    )
    assert both.attributes["b:of-b"] == {"cohort": "b", "own_cohort": "1990", "age": "40"}
    assert both.simulated


def test_tables_do_not_pool_with_signals(sites):
    add_table(sites, "table", ["EEG:x"], 0)
    with pytest.raises(InputError, match="Pool datasets of one kind"):
        pool(sites, "mixed", "north", "table")


def test_a_pool_is_shown_and_plotted_by_cohort(sites, tmp_path):
    summary = somnobench.describe_dataset("all", workspace=sites)
    south = json.loads(json.dumps(summary.to_dict()))["cohorts"]["south"]
    assert (south["subjects"], south["epochs"], south["sfreq"]) == (3, 180, 128)
    assert south["channels"] == ["EEG Fpz-Cz", "LOC"]
    pool(sites, "apart", "south", "west")
    assert "C4-M1, Hz" in somnobench.plot_dataset(
        "apart", tmp_path / "all.svg", workspace=sites
    ).read_text("utf-8")


def test_pooling_hides_no_leak(sites):
    both = pool(sites, "both", "north", "south")
    north, west = (load_dataset(sites.storage, name) for name in ("north", "west"))
    renamed = [night.model_copy(update={"subject": "x"}) for night in north.recordings]
    disguised = Dataset(**north.model_dump() | {"recordings": renamed})
    for one, other in ((both, north), (north, both), (both, west), (disguised, both)):
        with pytest.raises(InputError, match="would be trained and tested on"):
            check_apart(sites.storage, one, other)


def test_a_recipe_tuned_on_a_pool_is_flagged_on_its_cohort_and_the_reverse(sites):
    def tuned(dataset, marks):
        folds = bench_folds(dataset, StudyChoices(folds=3))
        return count_tuned(sites.storage, folds, Sources.of(marks, []))

    north, everyone = (load_dataset(sites.storage, name) for name in ("north", "all"))
    for marks in (marks_of(north, ["1"]), marks_of(everyone, ["north:1"])):
        # In the pool, south:1 and west:1 are known to be others.
        assert tuned(north, marks) == tuned(everyone, marks) == 1
    assert (tuned(north, ["north:1"]), tuned(everyone, ["1"])) == (1, 3)
