from datetime import datetime, time
from pathlib import Path

import numpy as np
import pytest

from somnobench import InputError, SomnobenchWarning
from somnobench.registry.inputs import Lights, Night


def hours_kept(off, on, hours=20, start=datetime(2020, 1, 1, 16)):
    night = Lights.of(off, on).cut(Night(np.zeros((hours * 120, 1)), start), Path("night.edf"))
    return night.onset / 3600, night.onset / 3600 + len(night.values) / 120


@pytest.mark.parametrize(
    ("off", "on", "hours"),
    [
        ("22:30", "7:00", (6.5, 15)),
        ("10:30 pm", "07:00:00", (6.5, 15)),
        (time(1), None, (9, 20)),
        (None, "06:00", (0, 14)),
        ("1800s", 7200, (0.5, 2)),
        (None, None, (0, 20)),
    ],
)
def test_a_time_of_day_or_seconds_bound_the_night(off, on, hours):
    assert hours_kept(off, on) == hours


def test_lights_outside_the_recording_are_told():
    with pytest.warns(SomnobenchWarning, match="lacks 70 min"):
        assert hours_kept("15:50", "13:00") == (0, 20)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("2230", None), "Give a time of day"),
        ((None, "25:00"), "Give a time of day"),
        (("22:30", "7:00", 48), "on several days.*23400s"),
        (("13:00", "14:00"), "no epoch between"),
        ((7200, 3600), "no epoch between"),
        (("22:30", None, 20, None), "no time of day"),
    ],
)
def test_what_is_unclear_is_refused(arguments, cause):
    with pytest.raises(InputError, match=cause):
        hours_kept(*arguments)
