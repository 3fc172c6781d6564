import io
import json

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import confusion_matrix
from tests.training.test_fit import fit

from somnobench.records.run import Benchmark, Counts, Run
from somnobench.training.blend import BlendSpec, save_blend
from somnobench.training.predictions import EPOCH_BYTES, in_whole_nights, record
from somnobench.training.stored import PROBABILITIES, read_predictions
from somnobench_models.ensemble import combine


def epochs_of(subjects, length):
    random = np.random.default_rng(0)
    count = len(subjects) * length
    table = pd.DataFrame({"recording": np.repeat(range(len(subjects)), length).astype(str)})
    table["subject"] = np.repeat(subjects, length)
    table["epoch"] = np.tile(np.arange(length, dtype=np.int32), len(subjects))
    table["label"] = random.integers(-1, 5, count, np.int8)
    table["stage"] = random.integers(5, size=count, dtype=np.int8)
    table[PROBABILITIES] = random.dirichlet(np.ones(5), count).astype(np.float32)
    return table


def test_parts_that_cut_through_nights_give_the_whole_table_and_each_subjects_counts():
    table = epochs_of(["c", "a", "c", "b"], 1000)
    table.loc[table["subject"] == "b", "label"] = -1
    recorded = record(table[start : start + 1700] for start in range(0, len(table), 1700))
    pd.testing.assert_frame_equal(pd.read_parquet(io.BytesIO(recorded.file)), table)
    assert list(recorded.scored) == ["a", "b", "c"] and not np.any(recorded.scored["b"])
    for subject, rows in table[table["label"] >= 0].groupby("subject"):
        assert recorded.scored[subject] == confusion_matrix(rows["label"], rows["stage"]).tolist()


@pytest.mark.parametrize("size", [3, 10, 14, 100])
def test_parts_can_be_cut_again_where_nights_begin(size):
    table = epochs_of(list("abcde"), 10)
    parts = list(in_whole_nights(table[start : start + size] for start in range(0, 50, size)))
    assert all(part["epoch"].iloc[0] == 0 and len(part) < size + 10 for part in parts)
    pd.testing.assert_frame_equal(pd.concat(parts, ignore_index=True), table)


@pytest.mark.parametrize("members", [1, 3, 20])
def test_members_added_one_at_a_time_give_the_very_bits_of_numpys_average(members):
    random = np.random.default_rng(0)
    answers = random.dirichlet(np.ones(5), (members, 2000)).astype(np.float32)
    weights = tuple(random.random(members).tolist())
    mean = np.average(answers.astype(np.float64), axis=0, weights=weights)
    expected = (mean / mean.sum(1, keepdims=True)).astype(np.float32)
    np.testing.assert_array_equal(combine(iter(answers), weights, [0] * 5), expected)


def test_fits_and_blends_are_the_same_in_parts_as_whole(new_lab, bands, monkeypatch):
    def outcome():
        lab = new_lab()
        fits = [fit(lab, bands, {"passes": 1}, seed=seed, audit=True) for seed in (0, 1)]
        spec = BlendSpec(tuple(each.spec for each in fits), (0.6, 0.4), (0, 0.5, 0, 0, 0))
        done = [fits[0], save_blend(lab.storage, spec, fits)]
        tables = pd.concat(read_predictions(lab.storage, each) for each in done)
        return tables, [(each.scored, each.phases) for each in done]

    whole, whole_scores = outcome()
    monkeypatch.setattr("somnobench.training.fit.PART_EPOCHS", 150)
    monkeypatch.setattr("somnobench.training.predictions.PART_EPOCHS", 70)
    in_parts, scores = outcome()
    pd.testing.assert_frame_equal(in_parts, whole)
    assert scores == whole_scores


def test_an_epoch_takes_about_the_bytes_that_a_dry_run_counts():
    table = epochs_of(list("abcdefghijklmnopqrst"), 1000)
    assert len(record([table]).file) / len(table) == pytest.approx(EPOCH_BYTES, rel=0.05)


def test_no_epochs_make_an_empty_table():
    recorded = record([pd.DataFrame(columns=epochs_of(["a"], 1).columns)])
    assert recorded.scored == {} and pd.read_parquet(io.BytesIO(recorded.file)).empty


@pytest.mark.parametrize("largest", [255, 256, 70_000])
def test_an_entrys_counts_are_stored_and_read_as_lists_and_add_up_without_overflow(largest):
    counts = [[[largest] * 25, list(range(25))]]
    texts = dict.fromkeys(["dataset", "fingerprint", "protocol", "splits", "description"], "")
    run = Run(
        **dict.fromkeys(["id", "study", "model", "variant", "metric"], ""),
        recipe=None,
        benchmark=Benchmark(**texts, side="test", simulated=True),
        subjects=["a", "b"],
        confusions=counts,
    )
    stored = json.loads(json.dumps(run.model_dump(mode="json")))
    assert isinstance(run.confusions, Counts) and run.confusions == counts
    assert stored["confusions"] == counts and Run(**stored) == run.model_copy(deep=True)
    assert (run.matrices() * 2).max() == 2 * largest
