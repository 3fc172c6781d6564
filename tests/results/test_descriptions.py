from tests.results.records import run, store

from somnobench import leaderboard
from somnobench.records.study import save_study
from somnobench.tracking.client import LONGEST, NOTE, mlflow_client, search_runs


def test_descriptions_follow_the_runs_and_keep_what_a_user_wrote(lab):
    made = [run("s", f"v{number}", 0.9 - number / 100) for number in range(30)]
    made = [one.model_copy(update={"finished": []}) for one in made]  # they have no fits to copy
    made[29].state, made[29].error = "failed", "out of *memory*"
    study = store(lab, "ablate", made, baseline="v0", winner="v0")
    study.command = "somnobench ablate chambon --data 'made up'"
    save_study(lab.storage, study)
    client = mlflow_client(lab)
    ids = leaderboard(workspace=lab).set_index("entry")["run_id"]

    def note(**tags):
        (mlflow_run,) = search_runs(client, **tags)
        return mlflow_run.data.tags.get(NOTE)

    page = note(role="study")
    assert page.startswith("**The baseline, chambon v0, has a test macro-F1 of 0.")
    assert len(page) <= LONGEST and "| Difference" in page and "leaderboard.csv" in page
    assert f"/runs/{ids['v1']}?" in page and study.command in page
    assert "It ranks 29 of the study's 29" in note(entry="v28")
    assert "is worse than the best" in note(entry="v28") and study.command in note(entry="v28")
    assert r"It failed after 0 of 5 fits: out of \*memory\*" in note(entry="v29")
    experiment = client.get_experiment_by_name("somnobench/made-up")
    assert "The baseline, chambon v0" in experiment.tags[NOTE]

    client.set_tag(ids["v2"], NOTE, "Mine")
    client.set_tag(ids["v3"], NOTE, "")
    client.delete_tag(ids["v4"], NOTE)
    client.set_experiment_tag(experiment.experiment_id, NOTE, "Ours")
    client.delete_run(ids["v1"])
    leaderboard(workspace=lab)
    assert ids["v1"] not in note(role="study")
    assert "It ranks 28 of the study's 28" in note(entry="v28")
    assert [note(entry=name) for name in ("v2", "v3", "v4")] == ["Mine", "", None]
    assert client.get_experiment(experiment.experiment_id).tags[NOTE] == "Ours"
