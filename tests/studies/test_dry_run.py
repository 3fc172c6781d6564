import re

import pytest
import yaml
from tests.plans import run_jobs

import somnobench
from somnobench.records.study import save_study
from somnobench.search import command as search_command
from somnobench.search.plan import SearchPlan
from somnobench.tracking.mirror import catch_up

UNITS = {"bytes": 1, "kB": 1e3, "MB": 1e6, "GB": 1e9}


class Done(Exception):
    pass


def said(preview, words):
    number, unit = re.search(rf"([\d.,]+) (\w+) [^\n]*{words}", preview).groups()
    return float(number.replace(",", "")) * UNITS[unit]


def only_fits(home, request, make_plan):
    study = request.draft("float32")
    save_study(home.storage, study)
    run_jobs(SearchPlan(home.storage, study, request))
    raise Done


def test_a_dry_run_gives_about_the_disk_that_the_search_then_takes(
    lab, bands, tmp_path, monkeypatch
):
    space = tmp_path / "space.yaml"
    choices = {"view.scale": ["none", "epoch"]}
    portfolio = [{"view.scale": scale} for scale in choices["view.scale"]]
    space.write_text(yaml.safe_dump({"model": bands, "search": choices, "portfolio": portfolio}))
    options = {"data": "sim", "name": "s", "trials": 2, "folds": 2, "passes": 1, "workspace": lab}
    options |= {"pruner": "none", "ensemble": 1}
    monkeypatch.setattr(search_command, "_floor", lambda candidates, snapshot: None)
    preview = somnobench.search(space, dry_run=True, **options).preview
    monkeypatch.setattr(search_command, "run_study", only_fits)
    with pytest.raises(Done):
        somnobench.search(space, **options)
    catch_up(lab, "s")

    views = [file.stat().st_size for file in lab.storage.cache.glob("views/*.f32")]
    assert said(preview, "for 2 input views") == pytest.approx(sum(views), rel=0.01)
    assert said(preview, "recordings") == pytest.approx(lab.storage.size("signals"), rel=0.01)
    stored = lab.storage.size("fits") + lab.storage.size("studies")
    assert said(preview, "predictions") == pytest.approx(stored, rel=0.3)
    copies = lab.storage.size("artifacts")  # the estimate has the rows of the database too
    assert copies < said(preview, "MLflow") < 2 * copies


def test_a_frozen_encoders_features_count_for_each_running_fit(lab, bands):
    settings = {"encoder_lr": 0, "width": 250}
    dry = somnobench.bench(bands, data="sim", settings=settings, dry_run=True, workspace=lab)
    assert said(dry.preview, "running fit") == 1000 * 250 * 4
