"""The whole path, from files to the report, at a tenth of SHHS's size and at all of it.

It needs Linux, Chromium and 4 GB of disk. Each step runs in a process of its own, forked from one
that has imported everything. Ray is left out: the plan and the fits are those of a real search.
"""

import multiprocessing
import re
import resource
import shutil
import time
from argparse import Namespace
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import psutil
import torch
import yaml
from playwright.sync_api import sync_playwright
from scale_cohort import write_cohort
from timing import print_head, print_row

import somnobench
from somnobench.data.dataset import load_dataset
from somnobench.records.run import load_run, load_runs
from somnobench.records.study import load_study, save_study
from somnobench.results.ranking import rank_runs
from somnobench.search import command as search_command
from somnobench.search import ensemble as ensembles
from somnobench.search.candidates import SearchRequest
from somnobench.search.ensemble import SHORTLIST, make_ensemble
from somnobench.search.plan import SearchPlan
from somnobench.studies.plan import Plan
from somnobench.studies.runs import make_specs
from somnobench.tracking.client import mlflow_client
from somnobench.tracking.mirror import catch_up
from somnobench.tracking.optuna_copy import optuna_database
from somnobench.tracking.runs import ListedRun
from somnobench.training import fit, phases
from somnobench.training.device import tune_process
from somnobench.training.nights import open_view
from somnobench.training.spec import FitSpec
from somnobench.training.trainer import Trainer

EPOCHS = 1035  # in a night, which makes six million in 5,800
DATA, STUDY = "cohort", "study"
RATES = (0.03, 0.02, 0.04)  # one for each trial
MANY = 100  # runs on a long leaderboard
_BROWSER_FLAGS = ["--disable-gpu", "--disable-background-networking", "--disable-component-update"]


class Cost(NamedTuple):
    cpu: float  # seconds
    peak: float  # MB of private memory


class _Reached(Exception):
    """Ends a call at the point that a step wants."""


def _reach(*arguments: object, **options: object) -> None:
    raise _Reached(*arguments)


def _cpu_seconds() -> float:
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


@dataclass
class Steps:
    """The steps, in their order. One may call `start_clock` again, to leave out its set-up."""

    root: Path
    subjects: int
    began: float = 0

    @property
    def home(self) -> somnobench.Workspace:
        return somnobench.Workspace(self.root / "workspace")

    def start_clock(self) -> None:
        self.began = _cpu_seconds()

    def _request(self) -> SearchRequest:
        model = f"{Path(__file__).with_name('scale_cohort.py')}:Tiny"
        content = {"model": model, "search": {"lr": list(RATES)}}
        space = self.root / "space.yaml"
        space.write_text(yaml.safe_dump(content | {"portfolio": [{"lr": lr} for lr in RATES]}))
        options = {"protocol": "kfold", "pruner": "none", "ensemble": 1, "workspace": self.home}
        try:
            with patch.object(search_command, "run_study", _reach):
                somnobench.search(space, data=DATA, name=STUDY, trials=len(RATES), **options)
        except _Reached as reached:
            request = reached.args[1]
        request.floor = None  # so slow a signal has no spectral features
        return request

    def _specs(self) -> list[FitSpec]:
        request = self._request()
        study = request.draft("float32")
        recipes = [
            initial_trial.recipe.model_copy(update={"tuned_on": request.tuned_on})
            for initial_trial in request.initial_trials
        ]
        folds = request.searches[""]
        tune_process(1)
        return [
            spec for recipe in recipes for spec in make_specs(study, request.dataset, recipe, folds)
        ]

    def add_data(self) -> None:
        write_cohort(self.root / "files", self.subjects, EPOCHS)
        self.start_clock()
        somnobench.add_dataset(DATA, self.root / "files", trim_wake=None, workspace=self.home)

    def open_dataset(self) -> None:
        shutil.rmtree(self.root / "files")
        self.start_clock()
        self._request()

    def build_view(self) -> None:
        spec = self._specs()[0]
        storage = self.home.storage
        dataset = load_dataset(storage, DATA)
        self.start_clock()
        open_view(storage, dataset, spec.recipe.view, dataset.channels, dataset.sfreq)

    def start_fit(self) -> None:
        spec = self._specs()[0]
        self.start_clock()
        with patch.object(Trainer, "_descend", _reach), suppress(_Reached):
            fit.run_fit(spec, self.home.storage, torch.device("cpu"))

    def store_predictions(self) -> None:
        def train(*arguments: object, **options: object) -> phases.PhaseResult:
            result = phases.run_phase(*arguments, **options)
            self.start_clock()
            return result

        with patch.object(fit, "run_phase", train):
            fit.run_fit(self._specs()[0], self.home.storage, torch.device("cpu"))

    def other_fits(self) -> None:
        specs = self._specs()[1:]
        self.start_clock()
        for spec in specs:
            fit.run_fit(spec, self.home.storage, torch.device("cpu"))

    def take_in_fits(self) -> None:
        request = self._request()
        study = request.draft("float32")
        self.start_clock()
        plan = SearchPlan(self.home.storage, study, request)
        plan.refill()
        assert plan.is_drained
        study.state = "finished"
        study.ensemble = len(RATES)
        save_study(self.home.storage, study)

    def choose_ensemble(self) -> None:
        storage = self.home.storage
        folds = self._request().searches[""]
        pool = (load_runs(storage, STUDY) * SHORTLIST)[:SHORTLIST]
        self.start_clock()
        make_ensemble(storage, load_study(storage, STUDY), "ensemble", pool, folds)

    def blend(self) -> None:
        """Of all trials, whichever would be chosen."""
        storage = self.home.storage
        study = load_study(storage, STUDY)
        folds = self._request().searches[""]
        everyone = dict.fromkeys(range(len(RATES)), 1 / len(RATES))
        with patch.object(ensembles, "_pick_members", return_value=everyone):
            planned = make_ensemble(storage, study, "ensemble", load_runs(storage, STUDY), folds)
        plan = Plan(storage, study)
        self.start_clock()
        plan.schedule(*planned)
        assert plan.runs["ensemble"].complete

    def copy_to_mlflow(self) -> None:
        mlflow_client(self.home)
        optuna_database(self.home)
        self.start_clock()
        assert catch_up(self.home, STUDY)

    def leaderboard(self) -> None:
        assert len(somnobench.leaderboard(workspace=self.home)) == len(RATES) + 1

    def rank_many(self) -> None:
        storage = self.home.storage
        study = load_study(storage, STUDY)
        results = [
            ListedRun(
                run_id=str(number),
                experiment_id="0",
                study=study,
                run=load_run(storage, STUDY, f"trial-{number % len(RATES)}"),
            )
            for number in range(MANY)
        ]
        assert len(rank_runs(storage, results)) == MANY

    def compare(self) -> None:
        found = somnobench.compare(f"{STUDY}/ensemble", f"{STUDY}/trial-0", workspace=self.home)
        assert found.subjects == self.subjects

    def agreement(self) -> None:
        found = somnobench.agreement(f"{STUDY}/ensemble", workspace=self.home)
        assert len(found.nights) == self.subjects

    def report(self) -> None:
        somnobench.report(self.root / "report.html", workspace=self.home)

    def browse(self) -> None:
        """Until every figure is drawn. The browser's processes count, but not their memory."""
        found = map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))
        program = next(filter(None, found))
        errors: list[Exception] = []
        with sync_playwright() as playwright:
            browser = playwright.chromium.launch(executable_path=program, args=_BROWSER_FLAGS)
            page = browser.new_page()
            page.set_default_timeout(300_000)
            page.on("pageerror", lambda error: errors.append(error))
            page.goto((self.root / "report.html").as_uri())
            for figure in page.locator(".plot:visible").all():
                figure.scroll_into_view_if_needed()
                figure.locator(".main-svg").first.wait_for()
            assert not errors and page.locator(".point").count() >= self.subjects
            # They are not waited for by us, and so would be missing from our children's time.
            spent = [child.cpu_times() for child in psutil.Process().children(recursive=True)]
            browser.close()
        self.began = _cpu_seconds() - sum(times.user + times.system for times in spent)


STEPS: dict[str, Callable[[Steps], None]] = {
    "`data add`": Steps.add_data,
    "opening the dataset, and dealing its folds": Steps.open_dataset,
    "worker: building a view": Steps.build_view,
    "worker: a fit's start": Steps.start_fit,
    "worker: predicting a fold, and storing it": Steps.store_predictions,
    "worker: 14 more fits, whole": Steps.other_fits,
    "taking in the 15 fits": Steps.take_in_fits,
    f"choosing an ensemble among {SHORTLIST}": Steps.choose_ensemble,
    "blending three members": Steps.blend,
    "copying four runs to MLflow": Steps.copy_to_mlflow,
    "`leaderboard`": Steps.leaderboard,
    f"reading and ranking {MANY} runs": Steps.rank_many,
    "`compare`": Steps.compare,
    "`agreement`": Steps.agreement,
    "`report`": Steps.report,
    "opening the report in Chromium": Steps.browse,
}


def _take(step: Callable[[Steps], None], walk: Steps, answer: Connection) -> None:
    walk.start_clock()
    step(walk)
    answer.send(_cpu_seconds() - walk.began)


def _private_mb(pid: int | str | None) -> float:
    """0 for a process that has ended."""
    found = re.search(r"RssAnon:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())
    return int(found[1]) * 1024 / 1e6 if found else 0


def measure(step: Callable[[Steps], None], walk: Steps) -> Cost:
    context = multiprocessing.get_context("fork")
    answers, answer = context.Pipe(duplex=False)
    process = context.Process(target=_take, args=(step, walk, answer))
    process.start()
    peak = 0.0
    while process.is_alive():
        peak = max(peak, _private_mb(process.pid))
        process.join(0.02)
    if process.exitcode:
        raise SystemExit(f"{step.__name__} failed with {walk.subjects} subjects.")
    return Cost(answers.recv(), peak)


def _import_everything() -> None:
    import mlflow.store.tracking.sqlalchemy_store  # noqa: F401
    import ray.tune  # noqa: F401
    import torch._dynamo  # noqa: F401  (an optimiser's first use brings it)

    for name in somnobench.__all__:
        getattr(somnobench, name)


def run(options: Namespace) -> None:
    _import_everything()
    few, many = options.subjects
    walks = [Steps(options.scratch / str(count), count) for count in (few, many)]
    print(f"With everything imported, a process has {_private_mb('self'):.0f} MB.")
    print_head(
        "step", f"CPU s at {few:,}", f"at {many:,}", "ratio", f"MB at {few:,}", f"at {many:,}"
    )
    for name, step in STEPS.items():
        small, large = (measure(step, walk) for walk in walks)
        growth = f"{large.cpu / small.cpu:.1f}"
        seconds = (f"{small.cpu:.2f}", f"{large.cpu:.2f}")
        print_row(name, *seconds, growth, f"{small.peak:,.0f}", f"{large.peak:,.0f}")
    sizes = [f"{(walk.root / 'report.html').stat().st_size / 1e6:.1f} MB" for walk in walks]
    print(f"\nThe report has {' and '.join(sizes)}.")
