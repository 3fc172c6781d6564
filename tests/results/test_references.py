import re
from pathlib import Path
from types import SimpleNamespace

import pytest
import yaml

import somnobench
from somnobench.data.dataset import load_dataset, save_dataset
from somnobench.results import methods as citing
from somnobench.results.papers import load_paper, paper_names
from somnobench_models.architectures import ARCHITECTURES

ROOT = Path(__file__).parents[2]
ALWAYS = {"somnobench", "liaw2018tune", "bland1986agreement"}


def recipe(model, phase="main"):
    return {"model": model, "phases": {phase: {}}}


@pytest.fixture
def cited(lab, monkeypatch):
    """The keys for a study of these recipes. A list stands for an ensemble."""

    def keys(
        *recipes, dataset="sim", kind="bench", sampler="guided", test_data=None, source="sampler"
    ):
        runs = [
            SimpleNamespace(recipe=None, members=[SimpleNamespace(recipe=one) for one in each])
            if isinstance(each, list)
            else SimpleNamespace(recipe=each, members=[])
            for each in recipes
        ]
        for run in runs:
            run.trial = SimpleNamespace(source=source)
        monkeypatch.setattr(citing, "load_runs", lambda *_: runs)
        definition = SimpleNamespace(sampler=sampler, test_data=test_data)
        study = SimpleNamespace(name="s", kind=kind, dataset=dataset, definition=definition)
        study.versions = {"somnobench": "0.1.0"}
        found = re.findall(r"^@\w+\{(\w+),", citing.references(lab.storage, [study] * 2), re.M)
        assert len(found) == len(set(found))
        assert set(found) >= ALWAYS
        return set(found) - ALWAYS

    return keys


def renamed(lab, name, pattern, layout="plain", nights=slice(None)):
    cohort = load_dataset(lab.storage, "sim")
    recordings = [
        night.model_dump() | {"name": pattern.format(number)}
        for number, night in enumerate(cohort.recordings[nights])
    ]
    changes = {"name": name, "recordings": recordings, "notes": {"layout": layout}}
    dataset = type(cohort)(**cohort.model_dump() | changes)
    save_dataset(lab.storage, dataset)
    return dataset


def test_every_shipped_model_has_a_reference_or_is_ours():
    assert {*ARCHITECTURES, "nas"} == {*citing.PAPERS, *citing.OUR_MODELS}
    known, notes = citing.known_references(), (ROOT / "docs/model-notes.md").read_text()
    for model, key in citing.PAPERS.items():
        opening = notes.partition(f"## `{model}`")[2].split("\n\n")[1]
        surname = re.search(r"author = \{(\w+)", known[key])[1]
        year = re.search(r"year = \{(\d+)", known[key])[1]
        assert opening.startswith(surname) and year in opening, model
    for paper in map(load_paper, paper_names()):
        assert f"doi = {{{paper.doi}}}" in known[citing.PAPERS[paper.model]]


def test_the_code_and_the_file_name_the_same_references():
    source = Path(citing.__file__).read_text()
    named = set(re.findall(r'"([a-z]+\d{4}\w+|ucddb)"', source))
    assert named == set(citing.known_references())


def test_a_benchmark_cites_its_models_and_their_libraries_alone(cited):
    assert cited(recipe("features-gbt")) == {"ke2017lightgbm"}
    assert cited(recipe("mine:Net")) == {"paszke2019pytorch"}
    pretrained = cited(recipe("utime", "contrastive"))
    assert pretrained == {"perslev2019utime", "lee2024sleepyco", "paszke2019pytorch"}


def test_a_search_cites_its_sampler_and_its_ensemble(cited):
    trees = recipe("features-gbt")
    assert cited(trees, kind="search", sampler="random") == {"ke2017lightgbm", "akiba2019optuna"}
    found = cited([recipe("chambon"), trees], kind="search", sampler="tpe")
    assert found >= {"chambon2018deep", "bergstra2011tpe", "caruana2004ensemble"}
    assert "bergstra2011tpe" not in cited(trees, kind="search", sampler="tpe", source="portfolio")


@pytest.mark.parametrize(
    ("pattern", "layout", "expected"),
    [
        ("SC40{}1E0", "tables", {"kemp2000sleepedf", "goldberger2000physionet"}),
        ("shhs1-20000{}", "nsrr", {"quan1997shhs", "zhang2018nsrr"}),
        ("mesa-sleep-000{}", "nsrr", {"zhang2018nsrr"}),
        ("SN00{}", "hmc", {"alvarezestevez2021hmc", "goldberger2000physionet"}),
        ("SN00{}", "plain", set()),
    ],
)
def test_a_part_of_a_public_cohort_is_credited(lab, cited, pattern, layout, expected):
    renamed(lab, "part", pattern, layout)
    assert cited(dataset="part") == expected


def test_pooled_cohorts_and_test_data_are_credited(lab, cited):
    isruc = renamed(lab, "isruc", "night{}", "isruc", slice(5))
    renamed(lab, "dublin", "ucddb00{}", nights=slice(5, None))
    somnobench.pool_datasets("both", "isruc", "dublin", workspace=lab)
    expected = {"khalighi2016isruc", "ucddb", "goldberger2000physionet"}
    assert cited(dataset="both") == expected
    assert cited(dataset="dublin", test_data=isruc.fingerprint) == expected


def test_the_citation_file_names_this_version():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text())
    assert citation["version"] == somnobench.__version__
