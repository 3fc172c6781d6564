import io
import json
import re
import signal
import socket
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple
from urllib.request import urlopen
from xml.etree import ElementTree

import pandas as pd
import psutil
import pytest
from playwright.sync_api import expect
from tests.dashboards.names import SUBJECT

import somnobench
from somnobench.tracking.client import NOTE, import_mlflow, mlflow_client, search_runs

PATIENCE = 120_000


class Served(NamedTuple):
    process: psutil.Popen
    port: int
    output: str
    optuna_port: int


@contextmanager
def starting(workspace, *flags):
    with (
        socket.create_server(("127.0.0.1", 0)) as one,
        socket.create_server(("127.0.0.1", 0)) as two,
    ):
        port, optuna_port = one.getsockname()[1], two.getsockname()[1]
    command = [
        sys.executable,
        "-m",
        "somnobench",
        "ui",
        "--workspace",
        workspace.root,
        "--port",
        str(port),
        f"--optuna-port={optuna_port}",
        *flags,
    ]
    with psutil.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    ) as process:
        try:
            output = ""
            while "Ctrl-C stops it" not in output:
                line = process.stdout.readline()
                assert line, output
                output += line
            yield Served(process, port, output, optuna_port)
        finally:
            if process.poll() is None:
                process.terminate()


def stops_cleanly(served, number):
    family = served.process.children(recursive=True)
    served.process.send_signal(number)
    assert served.process.stdout.read() == "" and served.process.wait(60) == 0
    assert family and not psutil.wait_procs(family, 0)[1]


@pytest.fixture(scope="module")
def served(studied):
    with starting(studied, "--optuna") as served:
        yield served
        stops_cleanly(served, signal.SIGTERM)


@pytest.fixture(scope="module")
def page(browser):
    page = browser.new_page(viewport={"width": 1600, "height": 1000})
    page.set_default_timeout(PATIENCE)
    page.route(re.compile(r"^https?://(?!127\.0\.0\.1:)"), lambda route: route.abort())
    return page


def links(output):
    return {key: link for link, key in re.findall(r"(http\S+viewStateShareKey=(\w+)&\S*)", output)}


def assert_shows(page, runs):
    names = page.locator(".ag-row a[href*='/runs/']:visible")
    expect(names).to_have_count(len(runs), timeout=PATIENCE)
    shown = sorted(
        names.evaluate_all("links => links.map(a => [a.getBoundingClientRect().top, a.href])")
    )
    assert len(runs) > 1 and [href.rpartition("/")[2] for _, href in shown] == list(runs["run_id"])


def test_each_benchmark_has_a_link_that_says_what_its_scores_are(served, board):
    assert set(links(served.output)) == set(board["benchmark"])
    assert served.output.count("scores on odd (SIMULATED data)") == board["benchmark"].nunique()


def test_it_opens_on_a_leaderboard_of_the_latest_study_with_no_assistant(served, page, board):
    page.goto(f"http://127.0.0.1:{served.port}")
    key = re.search(r"viewStateShareKey=(\w+)", page.url)[1]
    runs = board[board["benchmark"] == key]
    assert "curve" in set(runs["study"])
    assert_shows(page, runs)
    assert page.evaluate("localStorage['mlflow.assistant.panelOpen_v1']") != "true"
    expect(page.locator("button[data-assistant-ui]")).to_be_visible()  # it hides while one is open


def test_a_studys_page_has_its_answer_its_tables_and_their_figures(served, page, studied, board):
    runs = board[board["study"] == "ablation"]
    first = runs.iloc[0]
    parent = mlflow_client(studied).get_run(first["run_id"]).data.tags["mlflow.parentRunId"]
    page.goto(
        f"http://127.0.0.1:{served.port}/#/experiments/{first['experiment_id']}/runs/{parent}"
    )
    page.get_by_text("Show more").first.click()
    expect(page.locator("strong", has_text="The baseline, Bands")).to_be_visible()
    expect(page.locator("pre", has_text="somnobench ablate")).to_be_visible()
    for run in runs.itertuples():
        row = page.locator("tr", has=page.locator(f"a[href*='{run.run_id}']"))
        expect(row.first).to_contain_text(f"{run.macro_f1:.3f}")
    page.wait_for_function("[...document.images].filter(i => i.naturalWidth === 640).length === 2")


def test_a_run_has_its_verdict_and_each_fits_system_metrics(served, page, studied, board):
    run = board[board["study"] == "ablation"].iloc[0]
    address = f"http://127.0.0.1:{served.port}/#/experiments/{run['experiment_id']}"
    page.goto(f"{address}/runs/{run['run_id']}")
    page.locator("p", has_text=f"It has a test macro-F1 of {run['macro_f1']:.3f}").wait_for()
    page.get_by_role("tab", name="System metrics").click()
    page.get_by_text("peak_memory_megabytes on cpu", exact=True).wait_for()
    speeds = mlflow_client(studied).get_metric_history(
        run["run_id"], "system/epochs_per_second on cpu"
    )
    assert sorted(point.step for point in speeds) == [1, 2, 3, 4]


def test_a_searchs_settings_open_in_parallel_coordinates(served, page):
    page.goto(re.search(r"http\S+=settings-\S+", served.output)[0])
    axes = page.locator(".parcoords .dimension")
    expect(axes).to_contain_text(["config.width", "phases.main.lr", "macro_f1"], timeout=PATIENCE)


def test_optuna_dashboard_lists_the_search(served, page):
    page.goto(f"http://127.0.0.1:{served.optuna_port}")
    page.get_by_text("search/").wait_for()


def test_without_the_extra_the_remedy_is_told(served, studied, monkeypatch):
    monkeypatch.setitem(sys.modules, "optuna_dashboard", None)
    home = somnobench.Workspace(studied.root, tracking_uri=f"http://127.0.0.1:{served.port}")
    with pytest.raises(somnobench.InputError, match=r"somnobench\[dashboard\]"):
        somnobench.ui(optuna=True, workspace=home)


def test_the_link_shows_the_complete_runs_of_one_benchmark_best_first(served, page, board):
    runs = board[board["split"] == "validation"]
    page.goto(links(served.output)[runs["benchmark"].iloc[0]])
    assert_shows(page, runs)
    scores = page.locator(".ag-row [col-id='metrics.`validation_macro_f1`']")
    expect(scores.first).to_be_in_viewport(timeout=PATIENCE)
    assert sorted(map(float, scores.all_inner_texts()), reverse=True) == pytest.approx(
        list(runs["macro_f1"]), abs=1e-3
    )


def test_views_differ_at_their_start_and_show_the_split_and_the_standing(
    served, page, studied, board
):
    runs, client = board[board["study"] == "ablation"], mlflow_client(studied)
    page.goto(links(served.output)[runs["benchmark"].iloc[0]])
    splits = page.locator(".ag-row [col-id='tags.`split`']")
    expect(splits).to_have_text(["test"] * len(runs), timeout=PATIENCE)
    best = runs.iloc[0]["entry"]
    expect(page.locator(".ag-row [col-id='tags.`standing`']", has_text=best).first).to_be_visible()

    tags = client.get_experiment(runs.iloc[0]["experiment_id"]).tags
    titles = [json.loads(view)["name"] for key, view in tags.items() if "sharedViewState" in key]
    assert len({title[:8] for title in titles}) == len(titles) > 3
    for row in board.itertuples():  # so a sort by the test score ranks no validation score
        metrics = client.get_run(row.run_id).data.metrics
        assert ("test_macro_f1" in metrics) == (row.split == "test")


def test_a_searchs_page_has_no_interval_that_it_lacks_and_no_stale_count(studied, board):
    client = mlflow_client(studied)
    (parent,) = search_runs(client, role="study", study="search")
    keys = board[board["study"] == "search"].groupby("split")["benchmark"].first()
    files = {file.path for file in client.list_artifacts(parent.info.run_id)}
    assert f"leaderboard-{keys['validation']}.svg" in files
    assert f"leaderboard-{keys['test']}.svg" not in files  # two subjects
    assert "have been scored" not in parent.data.tags[NOTE]


def test_a_runs_figure_opens_among_its_artifacts(served, page, board):
    run = board.iloc[0]
    address = f"http://127.0.0.1:{served.port}"
    page.goto(
        f"{address}/#/experiments/{run['experiment_id']}/runs/{run['run_id']}/artifacts/confusion.svg"
    )
    page.wait_for_function("[...document.images].some(image => image.naturalWidth === 640)")
    with urlopen(f"{address}/get-artifact?path=subjects.svg&run_uuid={run['run_id']}") as answer:
        text = "".join(ElementTree.fromstring(answer.read()).itertext())
    assert "SIMULATED" in text and text.count(SUBJECT) == run["subjects"]


def test_a_run_can_be_filtered_by_its_tags_and_names_its_dataset(studied, board, tmp_path):
    row, client = board[board["study"] == "ablation"].iloc[0], mlflow_client(studied)
    run = client.get_run(row["run_id"])
    tags = {name: row[name] for name in ("model", "variant", "benchmark", "split")}
    assert run.data.tags.items() >= (tags | {"complete": "true", "simulated": "true"}).items()
    assert run.data.metrics["macro_f1"] == pytest.approx(row["macro_f1"])
    assert [each.dataset.name for each in run.inputs.dataset_inputs] == ["odd"]
    text = Path(client.download_artifacts(row["run_id"], "subjects.csv", str(tmp_path))).read_text()
    assert pd.read_csv(io.StringIO(text))["subject"].str.startswith(f"'{SUBJECT}").all()


def test_each_server_listens_on_loopback_alone_with_the_database_off_its_command_line(
    served, studied
):
    family = served.process.children(recursive=True)
    listening = [
        c.laddr for p in family for c in p.net_connections() if c.status == psutil.CONN_LISTEN
    ]
    assert set(listening) == {("127.0.0.1", served.port), ("127.0.0.1", served.optuna_port)}
    assert len(family) == 2
    assert not any("sqlite" in word for process in family for word in process.cmdline())
    assert all(process.environ()["MLFLOW_DISABLE_TELEMETRY"] == "true" for process in family)


def test_with_a_server_it_prints_that_servers_links_without_the_password(served, studied, capsys):
    uri = f"http://user:hunter2@127.0.0.1:{served.port}/"
    somnobench.ui(workspace=somnobench.Workspace(studied.root, tracking_uri=uri))
    output = capsys.readouterr().out
    assert links(output) == links(served.output) and "hunter2" not in output


def test_where_a_view_cannot_be_saved_the_link_itself_filters_and_sorts(
    served, studied, page, board, monkeypatch, capsys
):
    def refuse(*_):
        raise import_mlflow().MlflowException("Permission denied")

    monkeypatch.setattr(import_mlflow().MlflowClient, "set_experiment_tag", refuse)
    somnobench.ui(
        workspace=somnobench.Workspace(studied.root, tracking_uri=f"http://127.0.0.1:{served.port}")
    )
    runs = board[board["study"] == "ablation"]
    page.goto(
        re.search(
            rf"http\S+searchFilter=\S+{runs['benchmark'].iloc[0]}\S+", capsys.readouterr().out
        )[0]
    )
    assert_shows(page, runs)


def test_a_busy_port_is_told(served, studied, cli):
    assert f"port {served.port}" in cli(studied, "ui", "--port", served.port, status=2).stderr
    with pytest.raises(somnobench.InputError, match="no port 70000"):
        somnobench.ui(port=70000, workspace=studied)


def test_ctrl_c_leaves_no_process(lab):
    with starting(lab) as served:
        assert "No run is complete yet" in served.output
        stops_cleanly(served, signal.SIGINT)
