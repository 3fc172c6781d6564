"""`reproduce`: its designs at the papers' size without training, and all five papers run tiny."""

import re

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import cohen_kappa_score, confusion_matrix, f1_score
from tests.datasets import relabel, scrambler

import somnobench
from somnobench import InputError
from somnobench.bench import reproduce as reproduce_command
from somnobench.data.dataset import Dataset, StoredRecording, load_dataset, save_dataset
from somnobench.data.simulate import write_cohort
from somnobench.records.run import load_run, load_runs
from somnobench.results.papers import load_paper, paper_names
from somnobench.training.stored import load_fit, read_predictions
from somnobench_models.recipe import published_recipe

EDF = ("EEG Fpz-Cz", "EEG Pz-Oz")
ISRUC = ("F3-A2", "C3-A2", "F4-A1", "C4-A1", "O1-A2", "O2-A1", "ROC-A1", "LOC-A2", "EMG chin")
TINY = {"settings": {"size": "small"}, "passes": 1, "progress": False, "parallel": 1}


class Planned(Exception):
    pass


@pytest.fixture
def design(workspace, monkeypatch):
    """The request that a command makes, with nothing trained."""

    def stop(home, request, make_plan):
        raise Planned(request)

    monkeypatch.setattr(reproduce_command, "run_study", stop)

    def make(paper, data, **options):
        with pytest.raises(Planned) as planned:
            somnobench.reproduce(paper, data=data, workspace=workspace, **options)
        return planned.value.args[0]

    return make


def pretend(workspace, public, subjects, channels=EDF, sfreq=100):
    """A public dataset's record, without its signals."""
    ids = [f"{public}-{number}" for number in range(subjects)]
    shuffled = scrambler(subjects)
    nights = [
        StoredRecording(name=each, subject=each, signals=each, stages=shuffled("01234" * 9))
        for each in ids
    ]
    name = public.lower()
    fields = {"name": name, "channels": channels, "sfreq": sfreq, "public": public}
    save_dataset(workspace.storage, Dataset(recordings=nights, **fields))
    return name


def sizes(folds):
    return {(len(split.train), len(split.inner), len(split.scored)) for split in folds.splits}


def test_ctcnet_gets_its_published_recipe_and_its_17_2_1_folds(workspace, design):
    request = design("CTCNet", pretend(workspace, "Sleep-EDF-20", 20))
    main, *others = request.runs
    assert not request.outline.changes
    assert main.recipe == published_recipe("ctcnet").changed({"channels": ["EEG Fpz-Cz"]})
    assert len(main.folds.splits) == 20 and sizes(main.folds) == {(17, 2, 1)}
    models = ["ctcnet"] * 4 + ["deepsleepnet", "attnsleep", "seqsleepnet"]
    assert [run.recipe.model for run in others] == models
    assert all(run.folds == main.folds and not run.audit for run in others)
    assert "Sleep-EDF-78" in request.outline.left_out[0]

    larger = design("ctcnet", pretend(workspace, "Sleep-EDF-78", 78), only=["main"])
    (run,) = larger.runs
    assert len(run.folds.scored) == 78 and {inner for _, inner, _ in sizes(run.folds)} == {4}
    assert larger.outline.tables[0].rows[0].published["macro_f1"] == 0.791


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"settings": {"size": "small"}}, "size=small"),
        ({"passes": 3}, "--passes 3"),
        ({"folds": 5}, "20 folds"),
        ({"protocol": "holdout"}, "20 folds"),
        ({"validation_subjects": 3}, "3 validation subjects, not 2"),
        ({"channels": ["Pz-Oz"]}, "EEG Pz-Oz for Fpz-Cz"),
        ({"like": ["shhs"]}, "in place of the 329 of SHHS"),
    ],
)
def test_each_change_is_named_first(workspace, design, options, said):
    request = design("ctcnet", pretend(workspace, "Sleep-EDF-20", 20), only=["main"], **options)
    assert request.notes[0] == "This is no reproduction:" and said in request.notes[1]


def test_another_rate_is_a_change(workspace, design):
    data = pretend(workspace, "Sleep-EDF-20", 20, sfreq=64)
    (change,) = design("ctcnet", data, only=["main"]).outline.changes
    assert "64 Hz, not 100" in change


def test_ccrrsleepnet_has_both_channels_no_validation_and_eight_ways_to_train(workspace, design):
    request = design("ccrrsleepnet", pretend(workspace, "Sleep-EDF-20", 20))
    runs = {run.name: run for run in request.runs}
    assert runs["pz-oz"].recipe.channels == ("EEG Pz-Oz",) and not request.outline.changes
    assert sizes(runs["fpz-cz"].folds) == {(19, 0, 1)}
    assert sizes(runs["fpz-cz-utime"].folds) == {(16, 3, 1)}  # only patience ends its training
    (table,) = [each for each in request.outline.tables if "training ablation" in each.title]
    assert len({row.run for row in table.rows}) == 8


def test_a_baseline_that_is_cut_short_gets_a_rate_that_trains(workspace, design):
    request = design("ccrrsleepnet", pretend(workspace, "Sleep-EDF-20", 20), passes=5)
    (utime,) = [run.recipe for run in request.runs if run.name == "fpz-cz-utime"]
    assert (utime.size, utime.phases["main"].lr) == ("short", 1e-3)


def test_a_missing_channel_is_met_with_its_remedy(workspace, design):
    data = pretend(workspace, "Sleep-EDF-20", 20, EDF[:1])
    left_out = design("ccrrsleepnet", data, only=["main"]).outline.left_out
    assert "Pz-Oz" in left_out[0] and "--channels 'Fpz-Cz,Pz-Oz'" in left_out[0]
    with pytest.raises(InputError, match="--channels 'Fpz-Cz,Pz-Oz'"):
        somnobench.reproduce("stgcn", data=data, workspace=workspace)


def test_3dsleepnet_on_a_pool_is_cut_and_has_its_studies_of_patients(workspace, design):
    members = [
        pretend(workspace, f"ISRUC-S{n}", size, ISRUC, 200) for n, size in [(1, 100), (3, 10)]
    ]
    somnobench.pool_datasets("both", *members, workspace=workspace)
    request = design("3dsleepnet", "both", only=["cohort-sizes", "patient-shares"])
    runs = {run.name: run for run in request.runs}
    assert not request.outline.changes and all(run.audit for run in request.runs)
    cut = load_dataset(workspace.storage, "both-cut")
    assert request.dataset == cut and {night.scored for night in cut.recordings} == {15}
    assert design("3dsleepnet", "both-cut", only=request.options.only).name == request.name
    with pytest.raises(InputError, match="was cut or given a prefix"):
        somnobench.pool_datasets("again", "both-cut", workspace=workspace)

    assert (len(runs["s3"].folds.splits), len(runs["s3"].folds.scored)) == (10, 10)
    assert (len(runs["s1"].folds.splits), len(runs["s1"].folds.scored)) == (25, 50)
    groups = [runs[f"cohort-of-{size}"].folds for size in (10, 20, 30, 40)]
    assert [len(folds.splits) for folds in groups] == [10, 20, 30, 40]
    assert len(set().union(*(folds.scored for folds in groups))) == 100
    splits = [runs[f"patients-{count}"].folds.splits[0] for count in range(11)]
    assert [sum("S1" in name for name in split.train) for split in splits] == list(range(11))
    assert {len(split.train) for split in splits} == {10}
    (tested,) = {split.scored for split in splits}
    assert len(tested) == 10 and all("S1" in name for name in tested)


def test_a_pool_is_no_public_dataset_for_sharing_a_name_with_one(workspace, design):
    members = [pretend(workspace, "Sleep-EDF-20", 20), pretend(workspace, "Own", 21)]
    somnobench.pool_datasets("both", *members, workspace=workspace)
    assert not design("ctcnet", "both", only=["main"]).outline.changes
    public = load_dataset(workspace.storage, "sleep-edf-20")
    somnobench.remove_dataset("sleep-edf-20", workspace=workspace)
    somnobench.remove_dataset("own", workspace=workspace)
    save_dataset(workspace.storage, public.model_copy(update={"name": "own"}))
    assert "other data" in design("ctcnet", "both", only=["main"]).outline.changes[0]


@pytest.mark.parametrize(
    ("paper", "options", "message"),
    [
        ("chambon", {}, "ccrrsleepnet"),
        ("ctcnet", {"only": ["ablations"]}, "ablation"),
        ("ctcnet", {"like": ["ISRUC-S3"]}, "Sleep-EDF-78"),
        ("ctcnet", {"like": ["SHHS", "Sleep-EDF-78"]}, "a group of its own"),
        ("ctcnet", {"settings": {"variant": "mscnn"}}, "The paper decides variant"),
        ("ctcnet", {"settings": {"freeze": "encoder"}}, "The paper decides freeze"),
        ("ctcnet", {"output": "tables.pdf"}, "ends in .html"),
    ],
)
def test_bad_input_is_refused_before_training(workspace, paper, options, message):
    data = pretend(workspace, "Sleep-EDF-20", 20)
    with pytest.raises(InputError, match=message):
        somnobench.reproduce(paper, data=data, workspace=workspace, **options)


@pytest.mark.parametrize("paper", paper_names())
def test_published_stage_scores_average_to_their_macro_f1(paper):
    """It guards the copying. CTCNet's own table for SHHS is off by 0.003."""
    for experiment in load_paper(paper).experiments:
        for figures in (experiment.published, *experiment.baselines.values()):
            assert np.mean(figures.f1) == pytest.approx(figures.macro_f1, abs=0.0061)


@pytest.fixture(scope="module")
def tiny(new_lab, tmp_path_factory):
    """Fourteen subjects in two groups."""
    lab, folder = new_lab(), tmp_path_factory.mktemp("tiny")
    write_cohort(folder, subjects=14, epochs=45)
    somnobench.add_dataset("tiny", folder, jobs=1, workspace=lab)
    return lab


@pytest.mark.parametrize(
    ("paper", "options", "tables"),
    [
        ("ctcnet", {}, 4),
        ("ccrrsleepnet", {}, 8),
        ("bits-sleepnet", {}, 4),
        ("3dsleepnet", {"like": ["ISRUC-S3:group=a", "ISRUC-S1:group=b"]}, 9),
    ],
)
def test_a_paper_runs_whole_and_is_no_reproduction(tiny, tmp_path, paper, options, tables):
    """The fifth, below, goes through Ray."""
    page = tmp_path / "tables.html"
    options = TINY | options | {"protocol": "holdout"}
    result = somnobench.reproduce(paper, data="tiny", output=page, workspace=tiny, **options)
    assert not result.faithful and "SIMULATED" in result.departures[0]
    assert result.summary[0].startswith("This is no reproduction")
    assert result.figures["table"].nunique() == tables
    assert result.figures.loc[result.figures["measure"] == "macro_f1", "ours"].notna().all()
    assert somnobench.status(result.name, workspace=tiny).failed == 0
    assert "This is no reproduction" in page.read_text()


@pytest.fixture(scope="module")
def stgcn(tiny):
    options = TINY | {"passes": 3, "folds": 2, "name": "stgcn"}
    return somnobench.reproduce("stgcn", data="tiny", workspace=tiny, **options)


def test_the_figures_are_those_of_the_stored_predictions(tiny, stgcn):
    assert not stgcn.faithful
    run = load_run(tiny.storage, "stgcn", "edf20")
    rows = pd.concat(
        read_predictions(tiny.storage, load_fit(tiny.storage, key)) for key in run.fits
    )
    figures = stgcn.figures[stgcn.figures["kind"].isin(["scores", "confusion"])].set_index(
        "measure"
    )
    ours = figures["ours"]
    assert ours["kappa"] == pytest.approx(cohen_kappa_score(rows["label"], rows["stage"]))
    assert ours["f1_N2"] == pytest.approx(f1_score(rows["label"], rows["stage"], average=None)[2])
    shares = confusion_matrix(rows["label"], rows["stage"], normalize="true")
    assert ours["N1 as N2"] == pytest.approx(shares[1, 2])
    assert figures.loc["REM as N3", "published"] == 410 / 7717
    for row in figures.dropna(subset="published").itertuples():
        assert row.inside == (row.ci[0] <= row.published <= row.ci[1])

    audit = figures.loc["accuracy", "audit"]
    assert audit >= ours["accuracy"]
    board = stgcn.leaderboard.set_index("entry")
    assert board.loc["edf20", "accuracy"] == pytest.approx(ours["accuracy"])
    compared = somnobench.compare("stgcn/edf20-no-attention", "stgcn/edf20", workspace=tiny)
    ablated = stgcn.figures.set_index(["row", "measure"]).sort_index().loc["no-attention"]
    assert ablated.loc["difference", "ci"] == list(compared.ci)


def test_the_command_resumes_and_says_its_departures_first(tiny, stgcn, cli):
    before = [run.ended for run in load_runs(tiny.storage, "stgcn")]
    words = somnobench.status("stgcn", workspace=tiny).command.split()[1:]
    shown = cli(tiny, *words).stdout
    assert shown.startswith("This is no reproduction:")
    assert re.search(r"macro-F1 +0\.\d{3} +0\.\d{3} to 0\.\d{3} +0\.890 +no +0\.\d{3}", shown)
    assert before == [run.ended for run in load_runs(tiny.storage, "stgcn")]


def test_scrambled_test_labels_change_no_weights(
    tiny,
):
    options = TINY | {"only": ["main"], "protocol": "holdout", "passes": 3, "workspace": tiny}
    somnobench.reproduce("stgcn", data="tiny", name="true", **options)
    run = load_run(tiny.storage, "true", "edf20")
    relabel(tiny, "scrambled", scrambler(), run.subjects, source="tiny")
    somnobench.reproduce("stgcn", data="scrambled", name="scrambled", **options)
    other = load_run(tiny.storage, "scrambled", "edf20")
    one, two = (load_fit(tiny.storage, each.fits[0]) for each in (run, other))
    assert one.key != two.key and one.weights == two.weights


def test_a_dry_run_gives_the_fits_and_the_time_and_stores_nothing(workspace):
    data = pretend(workspace, "ISRUC-S3", 10, ISRUC, 200)
    options = {"only": ["main"], "settings": {"size": "small"}, "dry_run": True}
    preview = somnobench.reproduce("3dsleepnet", data=data, workspace=workspace, **options).preview
    assert "Fits: 10" in preview and "Time: about" in preview and "last 30 epochs" in preview
    assert workspace.storage.names("datasets") == ["isruc-s3.json"]
