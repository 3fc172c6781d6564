import csv
import io
import re

import numpy as np
import pandas as pd
import pytest
from markdown_it import MarkdownIt
from tests.dashboards.names import VARIANT

from somnobench_dashboards.export import markdown_text, to_csv
from somnobench_dashboards.tables import export_leaderboard
from somnobench_dashboards.wording import count


def test_csv_holds_every_run_unrounded_and_says_what_its_scores_are(board):
    read = pd.read_csv(io.StringIO(export_leaderboard(board, "csv")), dtype={"benchmark": str})
    for column in ("run_id", "split", "simulated", "benchmark"):
        assert list(read[column]) == list(board[column])
    expected = np.column_stack([board["macro_f1"], board["macro_f1_ci"].tolist()])
    found = read[["macro_f1", "macro_f1_ci_low", "macro_f1_ci_high"]].to_numpy()
    assert found == pytest.approx(expected, abs=1e-14, nan_ok=True)
    assert list(read["macro_f1_ci_low"].isna()) == list(read["subjects"] < 6)
    assert f"'{VARIANT}" in set(read["variant"])


@pytest.mark.parametrize("separator", ",;")
@pytest.mark.parametrize(
    "name", ["=A1", "+A1", "-A1", "@A1", " =A1", "\t=A1", "x\n=A1", "x\r=A1", "x;=A1", "x,=A1"]
)
def test_no_cell_of_a_spreadsheet_begins_a_formula(name, separator):
    text = to_csv(pd.DataFrame({"name": [name]}))
    (cells,) = list(csv.reader(io.StringIO(text), delimiter=separator))[1:]
    assert len(cells) == 1 and "A1" in cells[0]
    assert not cells[0].strip().startswith(tuple("=+-@"))


def test_a_negative_number_stays_a_number():
    assert (
        to_csv(pd.DataFrame({"difference": [-0.5], "ci": [[-1.0, 0.0]]})).splitlines()[1]
        == "-0.5,-1.0,0.0"
    )


def test_latex_has_a_table_for_each_benchmark_and_no_row_that_a_name_broke(board):
    tables = re.findall(
        r"\\caption\{(.*?)\n(.*?)\\end\{table", export_leaderboard(board, "latex"), re.S
    )
    for (caption, body), (_, runs) in zip(
        tables, board.groupby("benchmark", sort=False), strict=True
    ):
        assert caption.startswith(
            f"{runs['split'].iloc[0].capitalize()} scores on odd (SIMULATED data)"
        )
        blocks = re.findall(r"\\begin\{tabular\}(.*?)\n(.*?)\\end\{tabular\}", body, re.S)
        assert blocks
        for alignment, block in blocks:
            lines = [line for line in block.splitlines() if line.endswith(r"\\")]
            widths = [len(re.split(r"(?<!\\)&", line)) for line in lines]
            assert widths == [len(re.findall(r"[lr]|p\{", alignment))] * (1 + len(runs))
        assert not re.search(r"(?<!\\)[%_$]", body.replace("$-$", ""))


def test_markdown_renders_as_a_table_for_each_benchmark_with_names_as_text(board):
    tokens = MarkdownIt().enable("table").parse(export_leaderboard(board, "markdown"))
    texts = ["".join(part.content for part in token.children) for token in tokens if token.children]
    assert sum(token.type == "table_open" for token in tokens) == board["benchmark"].nunique()
    assert (
        sum("scores on odd (SIMULATED data)" in text for text in texts)
        == board["benchmark"].nunique()
    )
    assert texts.count(VARIANT) == (board["variant"] == VARIANT).sum() == 2


@pytest.mark.parametrize("name", ["[a](b)", "*a* _b_ `c`", "<b>&amp;", "![a](b) \\", "# a"])
def test_markdown_text(name):
    _, inline, _ = MarkdownIt().parse(markdown_text(name))
    assert [(part.type, part.content) for part in inline.children] == [("text", name)]


def test_exports_carry_the_caveats(board):
    locked = board[board["times_scored"] > 0].assign(tuned_on_test=1, f1_N1=float("nan"))
    # Winner, published recipe and floor; variants by seeds; the curve's recipes by sizes.
    times = 3 + 3 * 2 + 2 * 2
    text = export_leaderboard(locked, "markdown")
    for caveat in ("rest on 2 subjects", f"scored {times} times", "Tuned on", "no epoch of N1"):
        assert caveat in text
    ablation = board[board["study"] == "ablation"]
    assert "With one seed" in export_leaderboard(ablation.assign(scope="weights"), "markdown")
    plain = export_leaderboard(ablation.assign(simulated=False), "markdown")
    assert "(real data)" in plain
    assert not re.search("rest on|locked|one seed|Tuned on|flattered", plain)


def test_a_transfer_is_not_said_to_be_scored_on_its_training_data(board):
    assert "Test scores on a transfer from odd" in export_leaderboard(
        board.assign(protocol="transfer"), "markdown"
    )


def test_an_empty_leaderboard_exports_as_an_empty_table_or_a_remark():
    empty = pd.DataFrame()
    assert {"split", "simulated", "macro_f1"} < set(
        pd.read_csv(io.StringIO(export_leaderboard(empty, "csv")))
    )
    assert export_leaderboard(empty, "latex") == "% " + export_leaderboard(empty, "markdown")


def test_counts_round_into_the_next_unit():
    assert [count(value) for value in (0.1234, 950, 157_701, 999_999, 2.5e9)] == [
        "0.123",
        "950",
        "158k",
        "1M",
        "2.5G",
    ]
