import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

from somnobench.registry.predict import sleep_summary, write_night

STAGES = pd.Series(["W", "W", "W", "N1", "N2", "W", "W", "?", "N3", "REM", "REM", "W"])


def test_the_summary_of_a_night_worked_out_on_paper():
    assert sleep_summary(STAGES) == pytest.approx(
        {"recorded": 5.5, "no_signal": 0.5, "total_sleep_time": 2.5, "efficiency": 5 / 11}
        | {"sleep_latency": 1.5, "rem_latency": 3, "wake_after_sleep_onset": 1}
    )


def test_a_night_without_sleep_has_no_latencies():
    summary = sleep_summary(pd.Series(["W"] * 4))
    assert (
        summary["efficiency"] == 0
        and np.isnan([summary["sleep_latency"], summary["rem_latency"]]).all()
    )


def test_the_picture_shows_rem_in_its_own_colour(tmp_path):
    def orange(stages):
        night = pd.DataFrame({"onset": 30 * stages.index, "stage": stages})
        write_night(night, tmp_path / "night.png", title="costs $5 or $6")
        return (
            np.isclose(imread(tmp_path / "night.png")[..., :3], np.array([0xD5, 0x5E, 0]) / 255)
            .all(-1)
            .sum()
        )

    assert orange(STAGES) > 0 == orange(STAGES.replace("REM", "N2"))
