"""`demo`: the main job from end to end, on a simulated cohort."""

from collections.abc import Callable
from dataclasses import dataclass

from somnobench.data.prepare.add import add_dataset
from somnobench.data.simulate import CHANNELS, write_cohort
from somnobench.registry.predict import Prediction, predict
from somnobench.registry.promote import Promotion, promote
from somnobench.search.command import search
from somnobench.studies.result import StudyResult
from somnobench.workspace import WorkspaceLike, open_workspace
from somnobench_dashboards.wording import plural

DATASET, STUDY, MODEL = "simulated", "demo", "demo-stager"
SUBJECTS, EPOCHS = 30, 120  # a fifth are locked, and an interval needs six


@dataclass(frozen=True)
class Demo:
    study: StudyResult
    promotion: Promotion
    prediction: Prediction


def demo(
    *, trials: int = 6, workspace: WorkspaceLike = None, say: Callable[[str], None] = print
) -> Demo:
    """Simulates nights, searches, promotes the winner, and stages a night that it has not seen."""
    home = open_workspace(workspace)
    folder = home.root / "demo"
    say(f"1/4 Simulating {SUBJECTS} subjects as EDF files in {folder / 'cohort'}")
    write_cohort(folder / "cohort", SUBJECTS, EPOCHS)
    add_dataset(DATASET, folder / "cohort", workspace=home)
    say(f"2/4 Searching {plural(trials, 'architecture')} on {CHANNELS[0]}")
    study = search(
        "nas",
        data=DATASET,
        trials=trials,
        name=STUDY,
        folds=2,
        ensemble=1,
        passes=6,
        channels=CHANNELS[:1],
        workspace=home,
    )
    say("3/4 Promoting the winner")
    promotion = promote(STUDY, name=MODEL, workspace=home)
    say("4/4 Staging a new night")
    (night,) = write_cohort(folder / "new", subjects=1, epochs=480, seed=1)
    return Demo(
        study, promotion, predict(promotion.uri, night, output=folder / "night.csv", workspace=home)
    )
