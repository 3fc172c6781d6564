from contextlib import suppress
from inspect import getmodule

import numpy as np
import pytest
from tests.plans import run_jobs

import somnobench
from somnobench import Workspace
from somnobench.data.dataset import Dataset, save_dataset, store_recording
from somnobench.data.simulate import simulate_night
from somnobench.records.study import save_study

EPOCHS = 60
# The rate, and each channel's name with its row in the simulator.
MONTAGES = {
    "north": (100, {"EEG Fpz-Cz": 0, "EEG Pz-Oz": 1, "EOG horizontal": 2}),
    "south": (128, {"LOC": 2, "Fpz-Cz": 0}),
    "west": (100, {"C4-M1": 0, "ROC": 2, "chin": 3}),
}


class Planned(Exception):
    pass


@pytest.fixture(scope="session")
def sites(tmp_path_factory):
    """Three cohorts whose subjects are all called 1 to 3, and their pool "all"."""
    home = Workspace(tmp_path_factory.mktemp("sites"))
    for seed, (name, (sfreq, rows)) in enumerate(MONTAGES.items()):
        recordings = []
        for subject in "123":
            signals, stages = simulate_night(EPOCHS, sfreq, seed, int(subject))
            epochs = signals[list(rows.values())].reshape(len(rows), EPOCHS, -1)
            night = np.swapaxes(epochs, 0, 1)
            recordings.append(store_recording(home.storage, subject, subject, night, stages))
        cohort = Dataset(
            name=name, channels=tuple(rows), sfreq=sfreq, recordings=recordings, simulated=True
        )
        save_dataset(home.storage, cohort)
    somnobench.pool_datasets("all", *MONTAGES, same_people=False, workspace=home)
    return home


@pytest.fixture(scope="session")
def planned(sites):
    """Runs `bench` or `search` in this process, without Ray and MLflow. Returns its plan."""

    def run(command, *arguments, **options):
        plans = []

        def run_plan(home, request, make_plan):
            study = request.stored(home.storage) or request.draft("float32")
            save_study(home.storage, study)
            plan = make_plan(study)
            plans.append(plan)
            run_jobs(plan)
            plan.conclude()
            study.state = "finished"
            save_study(home.storage, study)
            raise Planned

        with pytest.MonkeyPatch.context() as patch, suppress(Planned):
            patch.setattr(getmodule(command), "run_study", run_plan)
            command(*arguments, workspace=sites, **options)
        return plans[0]

    return run
