import os
import re
import shutil
import subprocess

import pytest

import somnobench
from somnobench_dashboards.latex import Cells, latex_table, latex_text
from somnobench_dashboards.tables import differences_table, export_leaderboard


@pytest.fixture(params=["onecolumn", "twocolumn"])
def excess(request, tmp_path):
    """The points by which each box that pdfLaTeX sets is too wide for a plain article."""
    if not shutil.which("pdflatex"):
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("no pdflatex is on PATH")

    def typeset(*tables):
        start = rf"\documentclass[{request.param}]{{article}}\usepackage{{booktabs}}"
        body = "\\clearpage\n".join(tables)
        (tmp_path / "paper.tex").write_text(f"{start}\\begin{{document}}\n{body}\\end{{document}}")
        command = ["pdflatex", "-interaction=nonstopmode", "paper.tex"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, errors="replace")
        assert done.returncode == 0, done.stdout
        return re.findall(r"Overfull \\hbox \(([\d.]+)pt", done.stdout)

    return typeset


def test_leaderboards_and_ablations_fit_a_plain_article(excess, studied, board):
    differences = somnobench.differences("ablation", workspace=studied)
    ablation = differences_table(differences, "Test scores").latex()
    assert excess(export_leaderboard(board, "latex"), ablation) == []


def test_long_names_and_many_columns_fit_and_a_narrow_table_takes_one_column(excess):
    names = Cells("Model", ["SleepStagerChambon2018WithMoreWords", "a b " * 20], True)
    scores = [Cells(f"Difference of stage {n}", ["-0.123", "+0.456"], False) for n in range(12)]
    wide, narrow = (
        latex_table("Wide", [names, *scores]),
        latex_table("Narrow", [names, *scores[:2]]),
    )
    assert r"\begin{table*}" in wide and wide.count("$-$0.123") == 12
    assert r"\begin{table}" in narrow
    assert excess(wide, narrow) == []
    assert excess(rf"\begin{{tabular}}{{l}}{'wide ' * 40}\end{{tabular}}")  # the check can fail


def test_latex_text():
    assert latex_text("[a]_b & 5% #{$}") == r"{[}a{]}\_b \& 5\% \#\{\$\}"
    assert (
        latex_text("\\input~^<\n--")
        == r"\textbackslash{}input\textasciitilde{}\textasciicircum{}\textless{} -{}-"
    )
