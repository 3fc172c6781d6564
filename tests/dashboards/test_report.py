import io
import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect
from sklearn.calibration import calibration_curve
from sklearn.metrics import confusion_matrix, f1_score
from tests.dashboards.names import SUBJECT, VARIANT

import somnobench
from somnobench.records.run import load_run, load_runs
from somnobench.records.study import load_study, save_study
from somnobench.results.report import calibration, nights, run_tables
from somnobench.tracking.run_content import predictions
from somnobench.training.stored import PROBABILITIES, load_fit
from somnobench_dashboards import caveats
from somnobench_dashboards.answers import answers
from somnobench_dashboards.content import Night, StudyTables
from somnobench_dashboards.run_figures import hypnogram
from somnobench_dashboards.search_figures import importance

PATIENCE = 60_000


@pytest.fixture(scope="module")
def report_file(studied, cli, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    assert str(path) in cli(studied, "report", "--data", "odd", "-o", path).stdout
    return path


@pytest.fixture(scope="module")
def opened(browser, report_file):
    page, complaints = browser.new_page(viewport={"width": 1280, "height": 800}), []
    page.set_default_timeout(PATIENCE)
    page.on("console", lambda message: complaints.append(message.text))
    page.on("pageerror", lambda error: complaints.append(error.message))
    page.on(
        "dialog", lambda dialog: (complaints.append("a name ran as a script"), dialog.dismiss())
    )
    page.on(
        "request",
        lambda request: request.url == report_file.as_uri() or complaints.append(request.url),
    )
    page.goto(report_file.as_uri())
    page.wait_for_selector(".plot svg")
    return page, complaints, page.locator(".plot:has(svg)").count()


@pytest.fixture
def page(opened):
    """Whatever a test does, the console stays silent and nothing is requested."""
    page, complaints, _ = opened
    yield page
    assert complaints == []


def drawn(plot):
    plot.scroll_into_view_if_needed()
    plot.locator(".point, .js-line, .textpoint").first.wait_for(state="attached")
    return plot


def saved(page, figure, button):
    page.wait_for_timeout(150)  # Chromium drops a page's eleventh download within a second
    with page.expect_download() as download:
        figure.get_by_role("button", name=button, exact=True).click()
    return Path(download.value.path()).read_text("utf-8-sig")


def test_figures_far_from_the_screen_wait_to_be_drawn(page, opened):
    assert 0 < opened[2] < 5 < page.locator(".plot:visible").count()


def test_it_leads_with_the_best_run_its_interval_and_those_that_cannot_be_told_from_it(page, board):
    runs, lead = board[board["study"] == "ablation"], page.locator(".lead")
    best, (low, high) = runs.iloc[0], runs.iloc[0]["macro_f1_ci"]
    assert lead.locator("h2").inner_text() == f"Bands {best['variant']}"
    assert (
        f"Test macro-F1\n{best['macro_f1']:.3f}\n95% CI {low:.3f} to {high:.3f}"
        in lead.inner_text()
    )
    assert "holds for the recipes" in lead.inner_text()
    assert "SIMULATED" in lead.locator(".eyebrow").inner_text()
    open_ = re.search(r"cannot be told from (.*?) \(", lead.locator(".finding").first.inner_text())
    undecided = runs.query("verdict == 'undecided' and weights_verdict == 'undecided'")
    names = {f"Bands {variant}" for variant in undecided["variant"]}
    assert set(re.split(", | and ", open_[1]) if open_ else []) == names


def test_a_search_answers_with_its_winner_on_validation_and_on_the_locked_subjects(
    page, studied, board
):
    winner = load_run(studied.storage, "search", load_study(studied.storage, "search").winner)
    scores = board[board["study"] == "search"].set_index("entry")["macro_f1"]
    answer = page.locator(".answer", has_text="Winner of 12 trials")
    assert answer.locator("strong").all_inner_texts() == [
        f"{scores[e]:.3f}" for e in (winner.id, winner.origin)
    ]
    assert "rest on 2 subjects" in answer.inner_text()


def test_a_better_test_score_does_not_change_a_searchs_answer(board):
    runs = board[board["study"] == "search"]
    worst = runs[runs["split"] == "test"].iloc[-1]
    study = StudyTables(
        name="search",
        kind="search",
        state="finished",
        dataset="odd",
        simulated=True,
        metric="macro_f1",
        methods="",
        command="",
        tested=worst["entry"],
        chosen=worst["entry"].removeprefix("final-"),
    )
    (answer,) = answers(runs, [study])
    assert worst["rank"] > 1 and answer.scores[0]["run_id"] == worst["run_id"]


def test_a_winner_whose_test_run_was_deleted_shows_no_test_gain(board):
    runs = board[board["study"] == "search"]
    gone = runs[runs["split"] == "test"].iloc[0]["entry"]
    names = {"chosen": gone.removeprefix("final-"), "tested": gone}
    study = StudyTables(
        "search", "search", "finished", "odd", True, "macro_f1", "", "", verdicts=["Gain"], **names
    )
    (answer,) = answers(runs[runs["entry"] != gone], [study])
    assert answer.caveats[0] == "Its test run was deleted in MLflow."
    assert "Gain" not in answer.findings


def test_on_a_phone_each_score_stays_in_its_box(browser, report_file):
    page = browser.new_page(viewport={"width": 390, "height": 800})
    page.goto(report_file.as_uri())
    beyond = page.locator(".answer .score *").evaluate_all(
        """parts => parts.map(part => part.getBoundingClientRect().right
            - part.closest(".answer").getBoundingClientRect().right)"""
    )
    assert beyond and max(beyond) <= 0
    assert page.evaluate("document.documentElement.scrollWidth") <= 390


def test_an_exported_ranking_keeps_its_notes(page):
    figure = page.locator("figure:has(.plot)", has_text="Validation scores").first
    text = " ".join(ElementTree.fromstring(saved(page, figure, "SVG")).itertext())
    assert "The ranking" in text and caveats.VALIDATION in " ".join(text.split())


def test_a_search_is_set_against_the_floor_and_its_rows_are_marked(page):
    answer = page.locator(".answer", has_text="Winner of 12 trials").inner_text()
    assert "Against the floor (0." in answer and "too few for a verdict" in answer
    table = page.locator("#leaderboards figure", has_text="Validation scores")
    cells = table.locator("td").all_text_contents()
    assert "floor" in cells and any(cell.startswith("ensemble of ") for cell in cells)


def test_importance_is_withheld_from_a_handful_of_trials_and_drawn_from_more(page):
    assert "The importance of settings is withheld" in page.locator("#searches").inner_text()
    shares = pd.DataFrame({"setting": ["model:a/lr", "model"], "importance": [0.25, 0.75]})
    figure = importance(shares, "", height=200, wide=True).spec()
    assert figure["data"][0]["x"] == [0.75, 0.25]
    assert figure["layout"]["yaxis"]["ticktext"] == ["model", "a/lr"]


def test_every_figure_is_drawn_and_says_that_its_data_are_simulated(page):
    titles = set()
    for figure in page.locator("figure:has(.plot):visible").all():
        drawn(figure.locator(".plot"))
        assert re.search(
            r"(Test|Validation|Training) scores on odd SIMULATED data",
            figure.locator("figcaption").inner_text(),
        )
        titles.add(figure.locator("h4").inner_text().partition(":")[0])
    of_agreement = set(page.locator("#agreement figure:has(.plot) h4").all_inner_texts())
    assert of_agreement > {"Total sleep time", "Minutes of REM", "Accuracy after review"}
    assert titles - of_agreement == {
        "The ranking",
        "Paired differences from full",
        "Learning curve",
        "Progress",
        "Effect of each choice (trials)",
        "Score against cost",
        "Training loss",
        "Inner validation macro-F1",
        "Confusion matrix",
        "Calibration",
        "Score of each subject",
        "Best night",
        "Median night",
        "Worst night",
    }


def test_the_forest_plot_shows_the_paired_differences(page, studied):
    plot = drawn(page.get_by_role("img", name="Paired differences from full"))
    shown = plot.evaluate(
        """plot => plot.data.flatMap(({x, y, error_x: e}) => x.map((value, i) => [
            plot.layout.yaxis.ticktext[y[i]],
            [value, value - e.arrayminus[i], value + e.array[i]],
        ]))"""
    )
    table = somnobench.differences("ablation", workspace=studied)
    assert dict(shown) == {
        r.variant: pytest.approx([r.difference, *r.ci], abs=1e-5) for r in table.itertuples()
    }


def test_the_bland_altman_plot_shows_the_nights_of_the_leading_run(page, studied, board):
    lead = board[board["study"] == "ablation"].iloc[0]
    found = somnobench.agreement(lead["run_id"], workspace=studied)
    plot = drawn(page.get_by_role("img", name="Total sleep time"))
    dots, bias, lower, upper = plot.evaluate("plot => plot.data.slice(0, 4).map(each => each.y)")
    differences = found.nights["model_total_sleep_time"] - found.nights["scorer_total_sleep_time"]
    assert dots == pytest.approx(sorted(differences), abs=0.051)
    expected = found.measures.loc[0, ["bias", "lower", "upper"]].tolist()
    assert [bias[0], lower[0], upper[0]] == pytest.approx(expected, abs=1e-3)


def test_the_leaderboard_sorts_by_value_in_both_directions(page, board):
    runs = board[board["split"] == "validation"]
    figure = page.locator("#leaderboards figure", has_text="Validation scores")

    def after_clicking(heading):
        figure.get_by_role("button", name=heading).click()
        order = figure.locator("td a").all_inner_texts()
        return runs.set_index(runs["run_id"].str[:8]).loc[order]

    assert runs["parameters"].nunique() > 1
    assert list(after_clicking("Params")["parameters"]) == sorted(runs["parameters"], reverse=True)
    assert list(after_clicking("Params")["parameters"]) == sorted(runs["parameters"])
    assert list(after_clicking("#")["run_id"]) == list(runs["run_id"])


def test_run_links_follow_the_address_of_mlflow(page, board):
    run = board.iloc[0]
    link, path = (
        page.get_by_role("link", name=run["run_id"][:8]),
        f"/#/experiments/{run['experiment_id']}/runs/",
    )
    expect(link).to_have_attribute("href", f"http://127.0.0.1:5000{path}{run['run_id']}")
    page.fill("#mlflow", "http://127.0.0.1:5001/")
    expect(link).to_have_attribute("href", f"http://127.0.0.1:5001{path}{run['run_id']}")


def test_names_stay_text_in_tables_and_in_figures(page):
    assert VARIANT in page.locator("#leaderboards td").all_text_contents()
    assert SUBJECT in page.locator(".look:visible h4", has_text="Best night").inner_text()
    options = page.locator("#run option").all_text_contents()
    page.select_option("#run", index=next(i for i, text in enumerate(options) if VARIANT in text))
    figure = page.locator(".look:visible figure", has_text="Score of each subject")
    ticks = drawn(figure.locator(".plot")).locator(".xtick text").all_text_contents()
    assert len(set(ticks)) == 10 and all(tick.startswith("@</script") for tick in ticks)
    assert VARIANT in "".join(ElementTree.fromstring(saved(page, figure, "SVG")).itertext())
    assert page.locator("main img").count() == 0


def test_a_figure_exports_as_vectors_that_say_what_they_show(page):
    svg = saved(page, page.locator(".look:visible figure", has_text="Confusion matrix"), "SVG")
    text = "".join(ElementTree.fromstring(svg).itertext())
    assert (
        "Confusion matrix" in text
        and "Test scores on odd (SIMULATED data)" in text
        and "REM" in text
    )
    assert "<image" not in svg


def test_a_table_exports_in_three_forms(page, studied):
    figure = page.locator("#differences figure:has(table)", has_text="from full")
    read = pd.read_csv(io.StringIO(saved(page, figure, "CSV")))
    assert list(read["difference"]) == pytest.approx(
        somnobench.differences("ablation", workspace=studied)["difference"]
    )
    assert set(zip(read["split"], read["simulated"], strict=True)) == {("test", True)}
    assert r"\caption{Test scores on odd (SIMULATED data)" in saved(page, figure, "LaTeX")
    assert saved(page, figure, "Markdown").startswith("**Test scores on odd (SIMULATED data)")


def test_every_csv_of_measured_scores_says_what_they_are(page):
    figures = page.locator("section:not(#published, #failures) figure:has(table)").all()
    for figure in figures:
        read = pd.read_csv(io.StringIO(saved(page, figure, "CSV")))
        assert read["simulated"].all() and read["split"].isin(["validation", "test"]).all()
    assert len(figures) == 12


def test_published_scores_stand_apart_with_their_caveats(page):
    published = page.locator("#published").inner_text()
    assert (
        "not measured here" in published
        and "its confusion matrix disagrees with the score" in published
    )
    assert "ctcnet" in published and "ctcnet" not in page.locator("#leaderboards").inner_text()


def test_failed_trials_are_listed_with_their_causes(page, studied):
    rows = page.locator("#failures tbody tr").all_inner_texts()
    failed = [run.id for run in load_runs(studied.storage, "search") if run.state == "failed"]
    assert failed and [row.split()[0] for row in rows] == failed
    assert all("broken on purpose" in row for row in rows)


def test_the_methods_give_the_data_protocol_seeds_versions_and_command(page, studied):
    study = load_study(studied.storage, "ablation")
    text = page.locator(".methods", has_text="--name ablation").inner_text()
    facts = [
        "SIMULATED",
        "10 recordings of 10 subjects",
        "1,000 epochs",
        "2-fold cross-validation",
        "2 seeds",
    ]
    for fact in [*facts, f"torch {study.versions['torch']}", study.command]:
        assert fact in text


def test_the_closer_look_agrees_with_scikit_learn(studied):
    run = load_run(studied.storage, "ablation", "full")
    epochs = predictions(studied.storage, run, [load_fit(studied.storage, key) for key in run.fits])
    tables = run_tables(studied.storage, run)
    assert (
        run.seeds * tables.confusion == confusion_matrix(epochs["label"], epochs["stage"])
    ).all()
    right, sure = calibration_curve(
        epochs["label"] == epochs["stage"], epochs[PROBABILITIES].max(axis=1), n_bins=10
    )
    assert (
        pytest.approx(np.array([right, sure]))
        == tables.calibration[["accuracy", "confidence"]].to_numpy().T
    )
    scores = {
        name: f1_score(rows["label"], rows["stage"], labels=rows["label"].unique(), average="macro")
        for name, rows in epochs[epochs["seed"] == 0].groupby("recording")
    }
    ranked = sorted(scores, key=scores.get, reverse=True)
    assert [(night.title, night.recording, night.score) for night in tables.nights] == [
        (title, ranked[place], pytest.approx(scores[ranked[place]]))
        for title, place in (("best", 0), ("median", 5), ("worst", -1))
    ]


def test_unscored_epochs_are_neither_errors_nor_calibrated():
    epochs = pd.DataFrame(
        {"subject": "s", "recording": [*"aaab"], "epoch": [0, 1, 2, 0], "label": [0, -1, 2, -1]}
    )
    epochs = epochs.assign(stage=[0, 1, 3, 0], **dict.fromkeys(PROBABILITIES, 0.2))
    parts = [epochs[:2], epochs[2:]]
    assert calibration(parts)[["accuracy", "epochs"]].to_numpy().tolist() == [[0.5, 2]]
    (only,) = nights(lambda: parts, "kappa")
    assert (only.title, only.recording, only[-1].tolist()) == ("only", "a", [0, 1, 3])
    night = Night("only", "a", 0, np.repeat([0, -1, 2], 120), np.repeat([0, 1, 3], 120))
    scored, _, errors = hypnogram(night, "kappa", "").spec()["data"]
    assert scored["y"] == [0, 0, None, None, 3, 3] and errors["x"] == [2, 3, None]


def test_a_study_with_no_complete_run_still_gets_a_report(studied, lab, tmp_path):
    save_study(
        lab.storage,
        load_study(studied.storage, "search").model_copy(
            update={"dataset": "sim", "state": "stopped"}
        ),
    )
    text = somnobench.report(tmp_path / "report.html", workspace=lab).read_text()
    assert "No run is complete yet" in text and "The study search was stopped" in text


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("report.html", {"study": "serch"}, "search"),
        ("report.html", {"data": "od"}, "odd"),
        ("report.html", {"data": "sim"}, "holds no study on 'sim'"),
        ("report.html", {"data": "sim", "study": "search"}, "Leave out --data"),
        ("report.pdf", {}, "ends in .html"),
        ("file/report.html", {"study": "curve"}, "Give -o another place"),
    ],
)
def test_bad_input_is_told_and_writes_nothing(studied, tmp_path, name, options, message):
    (tmp_path / "file").touch()
    with pytest.raises(somnobench.InputError, match=message):
        somnobench.report(tmp_path / name, workspace=studied, **options)
    assert [path.name for path in tmp_path.iterdir()] == ["file"]


def test_the_references_are_shown_and_written_as_a_file(page, studied, tmp_path):
    written = somnobench.report(tmp_path / "all.bib", workspace=studied).read_text()
    shown = page.locator("#references pre")
    assert shown.text_content() == written
    assert "{somnobench," in written and "{akiba2019optuna," in written
    page.locator("#references [data-copy]").click()
    assert page.evaluate("getSelection().toString()").strip() == written.strip()
