"""Agreement of fits that are trained here, checked by brute force from their predictions."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.metrics import cohen_kappa_score, confusion_matrix, f1_score
from tests.datasets import relabel, scrambler
from tests.results import records
from typer.testing import CliRunner

import somnobench
from somnobench import InputError
from somnobench.cli.main import app
from somnobench.data.dataset import Dataset, Origin, StoredRecording, load_dataset, save_dataset
from somnobench.evaluation.splits import Split, kfold
from somnobench.records.run import Member, Run, save_run
from somnobench.records.study import Study
from somnobench.registry.package import make_card, package
from somnobench.registry.predict import sleep_summary
from somnobench.results.agreement import agreement_of, edge_problem, group_subjects
from somnobench.results.confidence import calibrate_final, calibrate_scored
from somnobench.results.report import agreement_tables
from somnobench.studies.recipes import architecture_recipe
from somnobench.studies.runs import source_of
from somnobench.tracking.run_content import predictions
from somnobench.tracking.runs import ListedRun
from somnobench.training.blend import BlendSpec, save_blend
from somnobench.training.fit import run_fit
from somnobench.training.predictions import read_sample
from somnobench.training.spec import FitSpec
from somnobench.training.stored import PROBABILITIES, load_fit, read_predictions, refit_spec
from somnobench_dashboards.agreement import agreement_items
from somnobench_models.ensemble import combine
from somnobench_models.stages import STAGES

PEOPLE = [f"p{number}" for number in range(8)]
MERGED = {5: "01234", 4: "01123", 3: "01112", 2: "01111"}


@pytest.fixture(scope="module")
def home(new_lab):
    """Ten nights of eight people. One has gaps, one has no REM, and one no sleep."""
    lab = new_lab()
    fields = load_dataset(lab.storage, "sim").model_dump()
    nights = fields["recordings"]
    for number, night in enumerate(nights):
        night["subject"] = PEOPLE[number % 8]
        night["stages"] = "0" * number + night["stages"][number : 100 - number] + "0" * number
    nights[0]["stages"] = "??" + nights[0]["stages"][2:30] + "?" * 9 + nights[0]["stages"][39:]
    nights[1]["stages"] = nights[1]["stages"].replace("4", "2")
    nights[2]["stages"] = "0" * 100
    sites = {name: {"Site": "AB"[place % 2]} for place, name in enumerate(PEOPLE[:-1])}
    save_dataset(lab.storage, Dataset(**fields | {"name": "lab", "attributes": sites}))
    return lab


@pytest.fixture(scope="module")
def train(home, bands):
    def run(split, data="lab", **fields):
        source = source_of(load_dataset(home.storage, data), ["EEG Fpz-Cz"])
        recipe = architecture_recipe(home.storage, bands)
        spec = FitSpec(recipe=recipe, source=source, split=split, **fields)
        return run_fit(spec, home.storage, torch.device("cpu"))

    return run


def run_of(fits, name="run", seeds=1, side="test", protocol="kfold", **fields):
    subjects = sorted({subject for fit in fits for subject in fit.scored})
    matrices = [
        {subject: matrix for fit in fits[seed::seeds] for subject, matrix in fit.scored.items()}
        for seed in range(seeds)
    ]
    keys = [fit.key for fit in fits]
    dataset = fits[0].spec.source.dataset
    return Run(
        id=name,
        study="study",
        model="bands",
        variant="full",
        recipe=None,
        benchmark=records.benchmark(protocol, side).model_copy(update={"dataset": dataset}),
        metric="macro_f1",
        state="finished",
        fits=keys,
        finished=keys,
        seeds=seeds,
        subjects=subjects,
        confusions=[[np.ravel(own[name]).tolist() for name in subjects] for own in matrices],
        **fields,
    )


@pytest.fixture(scope="module")
def run(home, train):
    fits = [train(split, seed=seed) for split in kfold(PEOPLE, 2, 0) for seed in (0, 1)]
    run = run_of(fits, seeds=2)
    records.store(home, "bench", [run])
    return run


@pytest.fixture(scope="module")
def epochs(home, run):
    return predictions(home.storage, run, [load_fit(home.storage, key) for key in run.fits])


def by_counting(text):
    """A night's measures from its characters: 0 is wake, 4 is REM, and ? is unscored."""
    text = text.strip("?")
    sleep = [place for place, stage in enumerate(text) if stage in "1234"]
    measures = {
        "total_sleep_time": len(sleep) / 2,
        "efficiency": len(sleep) / (len(text) - text.count("?")),
        "minutes_N2": text.count("2") / 2,
        "rem_latency": (text.index("4") - sleep[0]) / 2 if "4" in text else np.nan,
        "sleep_latency": sleep[0] / 2 if sleep else np.nan,
    }
    after_onset = text.lstrip("0?")
    waso = after_onset.rstrip("0?").count("0") / 2 if sleep else np.nan
    measures["wake_after_sleep_onset"] = measures["wake_in_sleep_period"] = waso
    measures["waso_with_final_wake"] = after_onset.count("0") / 2 if sleep else np.nan
    return measures


def test_each_nights_measures_and_their_bias_follow_from_the_predictions(home, run, epochs):
    found = agreement_of(home.storage, run)
    counted = {"scorer": {}, "model": {}}
    for key, rows in epochs.groupby(["subject", "recording", "seed"]):
        for who, column in (("scorer", "label"), ("model", "stage")):
            text = rows[column].astype(str).where(rows["label"] >= 0, "?")
            counted[who][key] = by_counting("".join(text))
    scorer, model = (pd.DataFrame(counted[who]).T for who in ("scorer", "model"))
    measures = found.measures.set_index("measure")
    for name in scorer:
        for who, table in (("scorer", scorer), ("model", model)):
            expected = table[name].groupby(level=[0, 1]).mean()
            np.testing.assert_allclose(found.nights[f"{who}_{name}"], expected)
        bias = (model[name] - scorer[name]).groupby(level=0).mean().mean()
        assert measures.loc[name, "bias"] == pytest.approx(bias)
    assert (len(found.nights), found.subjects) == (10, 8)
    assert measures.loc["total_sleep_time", "nights"] == 10
    assert measures.loc["sleep_latency", ["nights", "only_model"]].tolist() == [9, 1]
    assert measures.loc["rem_latency", "nights"] <= 8 and measures["meaningful"].all()
    assert found.nights["unscored_minutes"].sum() == 4.5


def test_a_measure_means_the_same_in_the_summary_of_predict(home, run, epochs):
    nights = agreement_of(home.storage, run).nights.set_index("recording")
    ended_awake = nights["scorer_waso_with_final_wake"] > nights["scorer_wake_after_sleep_onset"]
    name = nights.index[ended_awake & (nights["unscored_minutes"] == 0)][-1]
    labels = epochs.query("recording == @name and seed == 0")["label"]
    summary = sleep_summary(labels.map(dict(enumerate(STAGES))))
    shared = {key: value for key, value in summary.items() if f"scorer_{key}" in nights}
    assert "wake_after_sleep_onset" in shared
    assert {key: nights.loc[name, f"scorer_{key}"] for key in shared} == pytest.approx(shared)


@pytest.mark.parametrize("stages", MERGED)
def test_merged_stages_and_groups_score_as_in_scikit_learn(home, run, epochs, stages):
    found = agreement_of(home.storage, run, "site", stages)
    scored = epochs[epochs["label"] >= 0].copy()
    codes = np.array(list(MERGED[stages]), int)
    scored["label"], scored["stage"] = codes[scored["label"]], codes[scored["stage"]]

    def mean_of_seeds(score, rows, **options):
        seeds = [own for _, own in rows.groupby("seed")]
        return np.mean([score(own["label"], own["stage"], **options) for own in seeds], 0)

    assert found.scores["kappa"] == pytest.approx(mean_of_seeds(cohen_kappa_score, scored))
    np.testing.assert_allclose(found.confusion, mean_of_seeds(confusion_matrix, scored))
    np.testing.assert_allclose(found.by_stage["f1"], mean_of_seeds(f1_score, scored, average=None))
    groups = found.groups.set_index("group")
    assert groups["subjects"].to_dict() == {"A": 4, "B": 3, "(no value)": 1}
    at_b = scored[scored["subject"].isin(["p1", "p3", "p5"])]
    assert groups.loc["B", "kappa"] == pytest.approx(mean_of_seeds(cohen_kappa_score, at_b))
    assert found.worst["accuracy"].tolist() == sorted(found.nights["accuracy"])[:5]
    assert ("rem_latency" in set(found.measures["measure"])) == (stages > 2)


def test_the_review_corrects_the_least_sure_epochs(home, run, epochs):
    confidence = agreement_of(home.storage, run).confidence
    scored = epochs[epochs["label"] >= 0]
    temperatures = np.reshape(confidence.temperatures, (2, 2))[scored["fold"] - 1, scored["seed"]]
    powers = scored[PROBABILITIES].to_numpy(float) ** (1 / temperatures[:, None])
    scored = scored.assign(sure=powers[np.arange(len(scored)), scored["stage"]] / powers.sum(1))
    for row in confidence.review.itertuples():
        after, rest = [], []
        for _, own in scored.sort_values("sure").groupby("seed"):
            left = own.iloc[round(row.share * len(own)) :]
            after.append(1 - (left["label"] != left["stage"]).sum() / len(own))
            rest.append((left["label"] == left["stage"]).mean())
        assert (row.accuracy, row.accuracy_of_rest) == pytest.approx(
            (np.mean(after), np.mean(rest))
        )
    gaps = scored["sure"] - (scored["label"] == scored["stage"])
    error = gaps.groupby((scored["sure"] * 10).astype(int).clip(upper=9)).sum().abs().sum()
    assert confidence.error == pytest.approx(error / len(scored), abs=1e-5)


def test_scrambling_the_scored_labels_changes_no_calibration(home, train):
    """Of a fit, of a blend, of a refit, and of a blend of refits in a nested search."""
    storage = home.storage
    outer = kfold(PEOPLE, 4, 0)[0]
    relabel(home, "scrambled", scrambler(), outer.scored, source="lab")
    relabel(home, "other-inner", scrambler(), outer.inner, source="lab")

    def calibrations(data):
        def blended(fits):
            spec = BlendSpec(tuple(fit.spec for fit in fits), (0.75, 0.25), (0.0,) * 5)
            return save_blend(storage, spec, fits)

        fits = [train(outer, data, seed=seed) for seed in (0, 1)]
        mixed = combine([read_sample(storage, fit)[0] for fit in fits], (0.75, 0.25), (0,) * 5)
        np.testing.assert_array_equal(read_sample(storage, blended(fits)).probabilities, mixed)
        validated = train(kfold(outer.train + outer.inner, 2, 0)[0], data)
        leaking = train(kfold(PEOPLE, 4, 0)[1], data)  # it has trained on the scored subjects
        members = [Member(run="", recipe={}, weight=w, fits=[]) for w in (0.75, 0.25)]
        origin = run_of([validated, leaking], "origin", side="validation")
        save_run(storage, origin.model_copy(update={"members": members, "shifts": [0.0] * 5}))
        specs = [refit_spec(fit.spec, [validated]) for fit in fits]
        refits = [run_fit(spec, storage, torch.device("cpu")) for spec in specs]
        holdout = run_of(refits[:1], origin="origin")
        nested = run_of(refits[:1], protocol="nested")
        assert calibrate_scored(storage, run_of(refits[:1]), refits[0]) is None
        return [
            calibrate_scored(storage, holdout, fits[0]),
            calibrate_scored(storage, holdout, blended(fits)),
            calibrate_scored(storage, holdout, refits[0]),
            calibrate_scored(storage, nested, blended(refits)),
            calibrate_final(storage, holdout, refits[:1]),
        ]

    found = calibrations("lab")
    assert [each.source for each in found] == ["own", "own", "borrowed", "borrowed", "borrowed"]
    assert calibrations("scrambled") == found
    other = train(outer, "other-inner")
    assert calibrate_scored(storage, run_of([other]), other) != found[0]


def test_a_package_gives_the_confidence_that_was_judged(home, train, cohort_folder, tmp_path):
    split = Split(train=PEOPLE[3:], inner=["p0", "p1"], scored=["p2"])
    relabel(home, "noisy", scrambler(), split.inner, source="lab")  # which calls for much doubt
    fit = train(split, "noisy", final=True)
    run = run_of([fit])
    card = make_card(
        home.storage, ListedRun("r", "e", Study.model_construct(dataset="noisy"), run), [fit]
    )
    package(home.storage, card, tmp_path / "model")
    night = tmp_path / "nights" / "a.edf"
    night.parent.mkdir()
    stored = read_predictions(home.storage, fit)
    night.write_bytes((cohort_folder / f"{stored['recording'][0]}.edf").read_bytes())
    output = night.with_suffix(".csv")
    done = somnobench.predict(str(tmp_path / "model"), night, output=output, workspace=home)

    (temperature,) = agreement_of(home.storage, run).confidence.temperatures
    powers = stored[PROBABILITIES].to_numpy(float) ** (1 / temperature)
    written = pd.read_csv(output)
    np.testing.assert_allclose(written["confidence"], powers.max(1) / powers.sum(1), atol=1e-3)
    np.testing.assert_allclose(written[PROBABILITIES], stored[PROBABILITIES], atol=1e-4)
    assert temperature > 1.5 and done.summary["calibrated"].all()
    with pytest.raises(InputError, match="hypnogram"):
        somnobench.add_dataset("circular", night.parent, workspace=home)


def test_the_command_prints_within_80_columns_and_as_json(home, run):
    def typed(*words):
        command = ["agreement", "study/run", "--workspace", str(home.root), *words]
        return CliRunner().invoke(app, command, catch_exceptions=False).stdout

    text = typed("--by", "site")
    assert max(map(len, text.splitlines())) <= 80
    assert "SIMULATED" in text and "only the model found sleep" in " ".join(text.split())
    assert text.count("\nWASO  ") == 2 and "wake_in" not in text
    found = json.loads(typed("--json", "--stages", "4"), parse_constant=pytest.fail)
    assert found["stages"] == ["W", "light", "deep", "REM"] and len(found["nights"]) == 10
    assert [row["share"] for row in found["confidence"]["review"]] == [0, 0.05, 0.1, 0.2]
    assert len(typed("--csv").splitlines()) == 11
    with pytest.raises(InputError, match="Did you mean 'Site'"):
        typed("--by", "Sitte")
    with pytest.raises(InputError, match="--stages takes 5, 4"):
        typed("--stages", "6")


def test_the_report_does_not_grow_with_the_cohort(home, run):
    tables = agreement_tables(home.storage, run)
    row = {"model": "m", "variant": "full", "size": "", "split": "test", "dataset": "d"}
    row |= {"simulated": True, "protocol": "kfold"}

    def size(copies):
        many = replace(tables, nights=pd.concat([tables.nights] * copies, ignore_index=True))
        items = agreement_items(row, many)
        return sum(len(str(i.spec() if hasattr(i, "spec") else i.csv())) for i in items)

    assert size(580) < 1.02 * size(60) < 200_000


def nights_with(margins, **notes):
    texts = ["0" * before + "2" * 500 + "0" * after for before, after in margins]
    return [
        StoredRecording(name="n", subject="s", signals="", stages=text, notes=notes)
        for text in texts
    ]


def test_trimmed_wake_is_told_from_a_natural_night():
    natural = [(20, 0), (31, 0), (9, 14), (55, 0), (20, 3), (12, 0)]
    assert edge_problem(nights_with(natural, trimmed=0)) == ""
    assert "--trim-wake" in edge_problem(nights_with(natural, trimmed=7))
    assert "30 min of wake before" in edge_problem(nights_with([(60, 60)] * 3 + natural[:2]))
    assert "0 min of wake" in edge_problem(nights_with([(0, 0)] * 4))
    assert "23 hours" in edge_problem(nights_with([(1000 + n, 1300 - n) for n in range(4)]))


def test_a_small_trimmed_cohort_is_noticed_in_a_pool():
    def of(cohort, margins):
        origin = Origin.model_construct(cohort=cohort)
        return [night.model_copy(update={"origin": origin}) for night in nights_with(margins)]

    pool = of("clinic", [(n, 2 * n) for n in range(9)]) + of("public", [(60, 60)] * 3)
    assert "in the cohort 'public'" in edge_problem(pool)


def test_many_numbers_are_cut_into_ranges_and_few_are_sorted_as_numbers():
    def groups(values):
        attributes = {f"s{n}": {"age": value} for n, value in enumerate(values)}
        dataset = Dataset(name="d", channels=(), sfreq=1, recordings=(), attributes=attributes)
        return group_subjects(dataset, "age", [*attributes, "unknown"])

    ages = groups(["9", "20", "30", "40", "50", "60", "69 / 71", "101"])
    assert list(ages.categories) == ["9 to 20", "30 to 40", "50 to 60", "70 to 101", "(no value)"]
    assert list(groups(["10", "9", "10"]).categories) == ["9", "10", "(no value)"]
    assert list(groups(["b", "a / b"])) == ["b", "a / b", "(no value)"]
