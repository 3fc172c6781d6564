"""Hypnograms that something else made, as a row of the leaderboard."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import cohen_kappa_score, f1_score
from typer.testing import CliRunner

import somnobench
from somnobench import InputError
from somnobench.cli.main import app

STAGES = np.array(["W", "N1", "N2", "N3", "REM"])


@pytest.fixture(scope="module")
def nights(cohort_folder):
    """By night: the scorer's stages, and those of a stager that is wrong a fifth of the time."""
    random = np.random.default_rng(0)
    found = {}
    for file in sorted(cohort_folder.glob("*.edf")):
        scored = np.array(file.with_suffix(".txt").read_text().split())
        is_wrong = random.random(len(scored)) < 0.2
        found[file.stem] = scored, np.where(is_wrong, random.choice(STAGES, len(scored)), scored)
    return found


def as_list(folder, name, stages):
    (folder / f"{name}.txt").write_text("\n".join(stages))


def as_yasa(folder, name, stages):
    table = pd.DataFrame({"Stage": np.where(stages == "W", "WAKE", stages)}).rename_axis("Epoch")
    table.to_csv(folder / f"{name}_yasa.csv")


def as_predicted(folder, name, stages):
    table = pd.DataFrame({"onset": 30 * np.arange(len(stages)), "duration": 30, "stage": stages})
    table[[f"p_{stage}" for stage in STAGES]] = 0.1 + 0.5 * (stages[:, None] == STAGES)
    table.to_csv(folder / f"{name}-predicted.csv", index=False)


def as_clock(folder, name, stages):
    times = pd.date_range("2020-01-01 23:45", periods=len(stages), freq="30s").strftime("%H:%M:%S")
    pd.DataFrame({"clock time": times, "stage": stages}).to_csv(folder / f"{name}.csv", index=False)


def as_codes(folder, name, stages):
    np.save(folder / f"{name}.npy", (stages[:, None] == STAGES).argmax(1))


def written(tmp_path, nights, write=as_list):
    folder = tmp_path / "rival"
    folder.mkdir()
    for name, (_, stages) in nights.items():
        write(folder, name, stages)
    (folder / "README.txt").write_text("Staged on Monday.")
    return folder


@pytest.mark.parametrize("write", [as_list, as_yasa, as_predicted, as_clock, as_codes])
def test_its_scores_are_scikit_learns(lab, nights, tmp_path, write):
    labels = "0=W,1=N1,2=N2,3=N3,4=REM" if write is as_codes else None
    model = f"stages:{written(tmp_path, nights, write)}"
    (row,) = somnobench.bench(
        model, data="sim", labels=labels, workspace=lab
    ).leaderboard.itertuples()
    scored, staged = map(np.concatenate, zip(*nights.values(), strict=True))
    assert row.macro_f1 == pytest.approx(f1_score(scored, staged, average="macro"))
    assert row.kappa == pytest.approx(cohen_kappa_score(scored, staged))


def test_whole_recordings_are_laid_over_trimmed_nights(lab, nights, cohort_folder, tmp_path):
    dataset = somnobench.add_dataset("cut", cohort_folder, trim_wake=0.5, jobs=1, workspace=lab)
    assert any(night.notes["onset"] for night in dataset.recordings)
    folder = written(tmp_path, {name: (scored, scored) for name, (scored, _) in nights.items()})
    assert (
        somnobench.bench(f"stages:{folder}", data="cut", workspace=lab).leaderboard["kappa"][0] == 1
    )

    night = next(night for night in dataset.recordings if night.notes["onset"])
    as_list(folder, night.name, STAGES[night.labels()])  # which would be shifted
    with pytest.raises(InputError, match=f"no stage for .* of {night.name}"):
        somnobench.bench(f"stages:{folder}", data="cut", workspace=lab)


def test_it_is_ranked_and_compared_but_never_wins(lab, nights, bands, tmp_path):
    models = bands, f"stages:{written(tmp_path, nights)}"
    options = {"data": "sim", "folds": 2, "seeds": 2, "passes": 1, "name": "b", "workspace": lab}
    for _ in range(2):
        board = somnobench.bench(*models, **options).leaderboard.set_index("model")
    assert board["benchmark"].nunique() == 1 and board.loc["rival", "rank"] == 1
    assert somnobench.status("b", workspace=lab).winner == "Bands"
    found = somnobench.compare("b/rival", "b/Bands", workspace=lab)
    assert found.difference == pytest.approx(np.subtract(*board["macro_f1"]))
    assert found.ci[0] < found.difference and "cannot know whom" in found.notes[-1]

    agreement = somnobench.agreement("b/rival", workspace=lab)
    asleep = [(stages != "W").sum() / 2 for _, stages in nights.values()]
    assert list(agreement.nights["model_total_sleep_time"]) == asleep
    assert agreement.confidence is None
    for words in (["leaderboard"], ["leaderboard", "--latex"], ["agreement", "b/rival"]):
        done = CliRunner().invoke(app, [*words, "--workspace", str(lab.root)])
        assert "cannot know whom that stager was trained on" in " ".join(done.output.split())
    assert "cannot know whom" in somnobench.report(tmp_path / "r.html", workspace=lab).read_text()

    with pytest.raises(InputError, match="made elsewhere, and no model, so it cannot be promoted"):
        somnobench.promote("b/rival", name="m", workspace=lab)
    with pytest.raises(InputError, match="no model to train"):
        somnobench.ablate(models[1], data="sim", workspace=lab)
    somnobench.remove_study("b", workspace=lab)
    assert not lab.storage.names("blends")


def test_missing_nights_and_epochs_are_all_refused_by_name(lab, nights, tmp_path):
    folder = written(tmp_path, nights)
    gone, short, unscored, long, twice = list(nights)[:5]
    (folder / f"{gone}.txt").unlink()
    as_list(folder, short, nights[short][1][:-1])
    as_list(folder, unscored, ["W", "?", *nights[unscored][1][2:]])
    as_list(folder, long, [*nights[long][1], *["W"] * 9])
    as_yasa(folder, twice, nights[twice][1])
    with pytest.raises(InputError) as refusal:
        somnobench.bench("features-gbt", f"stages:{folder}", data="sim", workspace=lab)
    for part in (
        f"no hypnogram of {gone}",
        f"1 scored epoch of {short}, at 2970 s",
        f"1 scored epoch of {unscored}, at 30 s",
        f"9 epochs more than {long}",
        f"{twice} has several hypnograms",
    ):
        assert part in str(refusal.value)
    assert not lab.storage.names("studies")
