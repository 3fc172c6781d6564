"""Each release's studies, taken further and promoted in a new place."""

import shlex
import shutil

import pytest
from tests.compat.archive import Released, unpack

import somnobench


def test_a_stopped_search_resumes_by_its_old_command(each_release):
    fits = each_release.fits()
    each_release.run(*each_release.command("stopped"))

    status = each_release.json("status", each_release.names["stopped"])
    assert (status["state"], status["finished"]) == ("finished", 3)
    assert each_release.studies() == set(each_release.names.values())
    assert fits.items() < each_release.fits().items()
    assert each_release.candidates("stopped") == each_release.later_candidates("stopped")


def test_a_stopped_search_resumes_by_the_command_that_the_release_advised(each_release):
    _, *words = shlex.split(each_release.answers["status"]["stopped"]["command"])
    each_release.run(*words, "--parallel", 1)
    assert each_release.json("status", each_release.names["stopped"])["state"] == "finished"


def test_a_finished_search_extends_as_the_release_would_have(second_release):
    fits = second_release.fits()
    second_release.run(*second_release.command("finished"), "--trials", 8)
    assert fits.items() < second_release.fits().items()
    assert second_release.candidates("finished") == second_release.later_candidates("finished")


def test_a_new_study_without_trimming_takes_the_stored_fits(second_release):
    fits = second_release.fits()
    words = [*second_release.command("bench"), "--name", "again", "--set", "view.trim_wake=false"]
    second_release.run(*words)
    assert second_release.json("status", "again")["reused"] == 4
    assert second_release.fits() == fits


@pytest.mark.parametrize("model", ["ensemble", "adapted", "own"])
def test_a_run_is_registered_anew_from_its_stored_fits(second_release, model):
    fits = second_release.fits()
    (run,) = (row["run"] for row in second_release.answers["registry"] if row["name"] == model)
    promotion = somnobench.promote(run, name=model, workspace=second_release.workspace)
    assert (promotion.version, promotion.moved) == (2, True)
    assert second_release.fits() == fits
    second_release.assert_same_predictions(promotion.uri, like=model)


def test_a_winner_is_promoted_from_its_stored_fit(released):
    fits = released.fits()
    promotion = somnobench.promote(
        released.names["finished"], name="again", workspace=released.workspace
    )
    assert released.fits() == fits
    assert (promotion.version, promotion.moved) == (1, True)


def test_a_final_fit_that_no_run_names_is_found_again(released):
    fits = released.fits()
    run = f"{released.names['bench']}/features-gbt"
    promotion = somnobench.promote(run, name="trees", workspace=released.workspace)
    assert (promotion.version, promotion.moved) == (2, True)  # the first cannot screen
    assert released.fits() == fits


def test_a_run_that_was_never_promoted_trains_its_final_fit_alone(released):
    fits = released.fits()
    run = f"{released.names['bench']}/ConvGRU"  # a user's network, from its stored source
    (released.folder / "own_network.py").unlink()
    assert somnobench.promote(run, name="own", parallel=1, workspace=released.workspace).moved
    assert fits.items() < released.fits().items()
    assert len(released.fits()) == len(fits) + 1


def test_a_copy_never_writes_into_the_original(tmp_path):
    original = unpack(tmp_path / "original", written_in=tmp_path / "original")
    untouched = original.files()
    copy = Released(shutil.copytree(original.folder, tmp_path / "copy"))

    copy.run(*copy.command("stopped"))
    copy.run("promote", copy.names["finished"], "--name", "again")
    copy.run("report", "-o", "report.html")
    copy.run("clean")
    assert original.files() == untouched

    shutil.rmtree(original.folder)
    copy.assert_same_predictions("models:/again@champion", like="stager")
