"""The commands of the README, the tutorial and the how-to pages, typed in one empty folder."""

import json
import re
import shlex
import shutil
from contextlib import chdir
from pathlib import Path

import edfio
import pandas as pd
import pytest
from scipy.stats import iqr
from sklearn.metrics import cohen_kappa_score
from tests.pages import BLOCK, commands_in, follow, type_in
from typer.main import get_command
from typer.testing import CliRunner

from somnobench import Workspace, leaderboard, load_module, model_versions, read_recording
from somnobench.cli.main import app
from somnobench.records.run import load_run
from somnobench.records.study import load_study

ROOT = Path(__file__).parents[1]
TUTORIAL = ROOT / "docs/tutorial.md"
HOW_TO = ROOT / "docs/how-to"
LOCAL_LINK = re.compile(r"\]\((?!http)(?P<target>[^)#]*)#?(?P<anchor>[^)]*)\)")
OUR_ARGUMENTS = re.compile(r"(?:^|\s)(?:somnobench|docker/slurm\.sh) (?P<arguments>[a-z][^#>]*)")


def call(command, folder):
    """Runs our command in this process, which spares its imports."""
    if not command.startswith("somnobench "):
        return type_in(command, folder)
    words, _, file = command.partition(" > ")
    with chdir(folder):
        done = CliRunner().invoke(app, shlex.split(words)[1:], catch_exceptions=False)
    assert done.exit_code == 0, f"{command}\n{done.output}"
    if file:
        (folder / file).write_text(done.stdout)
    return done.stdout


def outputs(page, folder, run=type_in):
    """What was printed, by the word after the program's name."""
    return {command.split()[1]: printed for command, printed in follow(page, folder, run)}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("reader")


@pytest.fixture(scope="module")
def tutorial(folder):
    return outputs(TUTORIAL, folder)


@pytest.fixture
def how_to(folder, tutorial):
    return lambda name: outputs(HOW_TO / f"{name}.md", folder, call)


def test_typed_demo_searches_promotes_and_predicts(folder):
    assert "make demo" in (ROOT / "README.md").read_text()
    assert "\t$(BIN)/somnobench demo\n" in (ROOT / "Makefile").read_text()
    shown = type_in("env -u RAY_ADDRESS somnobench demo", folder)

    assert "SIMULATED" in shown and "Next: somnobench" in shown
    kappa = float(re.search(r", kappa (0\.\d+)", shown)[1])
    assert 0.6 < kappa < 0.9
    storage = Workspace(folder / "workspace").storage
    winner = load_run(storage, "demo", load_study(storage, "demo").winner)
    floor = load_run(storage, "demo", "floor")
    assert winner.model == "nas" and winner.validation["macro_f1"] > floor.validation["macro_f1"]
    assert "6 locked subjects of 30" in shown
    assert len((folder / "workspace/demo/night.csv").read_text().splitlines()) == 1 + 480


def test_typed_tutorial_serves_a_model_that_stages_a_new_night(tutorial, folder):
    for name in ("search", "promote", "predict"):
        assert "SIMULATED" in tutorial[name]
    for name in ("search", "promote"):
        assert "Next: somnobench" in tutorial[name]
    assert "6 locked subjects of 30" in tutorial["search"]
    assert len(tutorial["search"].partition("The winner")[2].splitlines()) <= 20
    assert "features-gbt" in (folder / "report.html").read_text()

    predicted = pd.read_csv(folder / "night.csv")
    served = pd.DataFrame(json.loads((folder / "answer.json").read_text())["predictions"])
    scored = (folder / "new/sim000-night1.txt").read_text().split()
    assert list(served["stage"]) == list(predicted["stage"])
    assert list(served["p_N2"]) == pytest.approx(list(predicted["p_N2"]), abs=1e-3)
    assert (served["stage"] == scored).mean() > 0.7


@pytest.mark.filterwarnings("ignore:.*BELOW THE FLOOR")  # as the page says
def test_typed_comparison_takes_a_plain_module_through_a_search_to_a_served_model(how_to, folder):
    shown = how_to("compare")
    assert "somnobench" not in (folder / "net.py").read_text()
    assert all(name in shown["bench"] for name in ("Net", "ctcnet", "SIMULATED"))
    assert "over 30 subjects" in shown["compare"] and "95% interval" in shown["compare"]
    assert "The winner, Net trial-" in shown["search"]

    served = pd.DataFrame(json.loads((folder / "mine.json").read_text())["predictions"])
    scored = (folder / "new/sim000-night1.txt").read_text().split()
    assert (served["stage"] == scored).mean() > 0.6
    loaded = load_module("models:/mine@champion", workspace=folder / "workspace")
    night = read_recording(folder / "new/sim000-night1.edf", channels=loaded.channels)
    own = loaded.module(loaded.prepare(night.signals)).softmax(-1)
    assert type(loaded.module).__name__ == "Net"
    assert own[:, 2].tolist() == pytest.approx(list(served["p_N2"]), abs=1e-3)


@pytest.mark.filterwarnings("ignore::somnobench.SomnobenchWarning")  # the excerpt has flat epochs
def test_typed_yasa_is_ranked_on_real_eeg_with_the_score_of_its_own_files(real_data, tmp_path):
    pytest.importorskip("yasa")
    (nights := tmp_path / "nights").mkdir()
    names = [f"ucddb{number:03}" for number in (2, 5, 6, 8, 9, 18)]
    for name in names:
        signal = edfio.read_edf(real_data / f"ucd/{name}.edf").signals[0].data
        signal = 20 * signal / iqr(signal)  # the excerpt has no unit
        channel = edfio.EdfSignal(signal, 128, label="C4-A1", physical_dimension="uV")
        edfio.Edf([channel]).write(nights / f"{name}.edf")
        shutil.copy(real_data / f"ucd/{name}.txt", nights)
    shown = outputs(HOW_TO / "yasa.md", tmp_path, call)

    def stages(folder):
        words = [word for name in names for word in (folder / f"{name}.txt").read_text().split()]
        return ["W" if word == "WAKE" else word for word in words]

    row = leaderboard(workspace=tmp_path / "workspace").set_index("entry").loc["yasa-stages"]
    kappa = cohen_kappa_score(stages(nights), stages(tmp_path / "yasa-stages"))
    assert row["kappa"] == pytest.approx(kappa) and kappa > 0.3
    assert "trained on" in shown["bench"] and "over 6 subjects" in shown["compare"]


def test_typed_adaptation_tries_each_way_and_registers_one(how_to, folder):
    shown = how_to("adapt")
    for way in ("unchanged", "normalised", "head", "fine-tuned", "from-nothing"):
        assert way in shown["adapt"]
    assert len(model_versions("device-stager", workspace=folder / "workspace")) == 1


def test_typed_cluster_check_passes_on_one_machine(how_to):
    assert "storage" in how_to("cluster")["doctor"].lower()


def test_typed_exports_give_a_table_the_agreement_and_references(how_to, folder):
    shown = how_to("paper")
    assert "\\toprule" in (folder / "table.tex").read_text()
    assert "total sleep" in shown["agreement"].lower()
    cited = (folder / "references.bib").read_text()
    assert all(key in cited for key in ("{somnobench,", "{ke2017lightgbm,", "{hvarfner2022pibo,"))
    assert "ctcnet" not in cited  # other studies of this workspace trained it


def parse(arguments):
    """Raises for an unknown command or option, and for a missing or ill-formed value."""
    command = get_command(app)
    while hasattr(command, "commands"):
        name, *arguments = arguments
        command = command.commands[name]
    command.make_context(name, arguments)


def test_the_commands_that_are_not_run_can_be_parsed():
    pages = [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]
    unrun = [text for page in pages for kind, text in BLOCK.findall(page.read_text()) if not kind]
    assert len(unrun) > 20
    for command in commands_in("".join(unrun)):
        for script in re.findall(r"docker/\S+", command):
            assert (ROOT / script).exists()
        if ours := OUR_ARGUMENTS.search(command):
            parse(shlex.split(ours["arguments"]))


def test_the_readme_lists_every_page():
    listed = {target for target, _ in LOCAL_LINK.findall((ROOT / "README.md").read_text())}
    pages = [*(ROOT / "docs").glob("*.md"), *HOW_TO.glob("*.md")]
    assert {page.relative_to(ROOT).as_posix() for page in pages} <= listed


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_links_between_the_pages_lead_somewhere():
    for page in [ROOT / "README.md", ROOT / "CHANGELOG.md", *(ROOT / "docs").rglob("*.md")]:
        for target, anchor in LOCAL_LINK.findall(page.read_text()):
            file = page.parent / target if target else page
            assert file.exists(), f"{page.name} links to {target}"
            if anchor:
                assert anchor in anchors(file), f"{page.name} links to {target}#{anchor}"
