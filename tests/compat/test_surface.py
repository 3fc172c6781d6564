"""What a program that follows the manual may rely on. Additions are free."""

import pkgutil
import subprocess
import sys

import pytest
from tests.compat import surface
from tests.compat.surface import breaks, promised

# Every import that the first release's README, docs and examples show, and its console script.
SHOWN_IMPORTS = [
    "somnobench",
    "somnobench.cli.main:main",
    "somnobench_models.blocks",
    "somnobench_models.blocks.layers:Conv3d",
    "somnobench_models:Input",
    "somnobench_models:Network",
    "somnobench_models:Phase",
    "somnobench_models:Settings",
    "somnobench_models:View",
    "somnobench_models:Window",
    "somnobench_models:check_network",
]


def test_no_function_class_argument_or_field_is_lost():
    names = promised("python").keys()
    assert names <= set(surface.public_names())
    assert breaks(promised("python"), surface.python_surface(names)) == []


def test_no_command_or_flag_is_lost():
    assert breaks(promised("commands"), surface.command_surface()) == []


def test_no_shipped_space_is_lost():
    assert breaks(promised("names"), surface.shipped_names()) == []


@pytest.mark.usefixtures("ray_running")
def test_no_json_key_or_column_is_lost(released):
    assert breaks(promised("json"), surface.json_surface(released)) == []
    assert breaks(promised("tables"), surface.table_surface(released)) == []


@pytest.mark.parametrize("name", SHOWN_IMPORTS)
def test_an_import_that_the_release_showed_works(name):
    assert pkgutil.resolve_name(name)


def test_the_package_runs_as_a_program():
    shown = subprocess.check_output([sys.executable, "-m", "somnobench", "--help"], text=True)
    assert "leaderboard" in shown


def test_what_counts_as_a_break():
    def first(path, *, jobs=1): ...
    def extended(path=None, *, jobs=1, seed=0): ...
    def renamed(path, *, workers=1): ...
    def demanding(path, *, jobs): ...

    def breaks_of(later):
        return breaks({"f": surface.arguments(first)}, {"f": surface.arguments(later)})

    assert breaks_of(extended) == []
    assert breaks_of(renamed) == ["f has lost: jobs="]
    assert breaks_of(demanding) == ["f now needs jobs"]
    assert breaks({"f": []}, {}) == ["f is gone"]
