"""Brings Optuna's database up to date with a search's records, for Optuna's own tools."""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import optuna
from optuna.distributions import json_to_distribution
from optuna.study import StudyDirection
from optuna.trial import FrozenTrial, TrialState

from somnobench.records.run import Run, load_runs
from somnobench.records.study import Definition, Study
from somnobench.tracking.client import (
    connect_arguments,
    connect_database,
    creating_tables,
    reaching,
)
from somnobench.workspace import Workspace

optuna.logging.set_verbosity(optuna.logging.ERROR)
STATES = {"finished": TrialState.COMPLETE, "pruned": TrialState.PRUNED, "failed": TrialState.FAIL}


def directions(definition: Definition) -> list[StudyDirection]:
    costs = [StudyDirection.MINIMIZE for _ in definition.minimize]
    return [StudyDirection.MAXIMIZE, *costs]


def frozen_trial(run: Run) -> FrozenTrial:
    """A candidate that has not ended is WAITING, so that no crash leaves it RUNNING."""
    assert run.trial
    return optuna.trial.create_trial(
        state=STATES.get(run.state, TrialState.WAITING),
        values=run.trial.values if run.complete else None,
        params=run.trial.params,
        distributions={
            name: json_to_distribution(text) for name, text in run.trial.distributions.items()
        },
        intermediate_values=dict(enumerate(run.steps, 1)),
        user_attrs={"entry": run.id},
        system_attrs=run.trial.attributes,
    )


@cache
def optuna_database(workspace: Workspace) -> optuna.storages.RDBStorage:
    url = workspace.optuna_storage
    with reaching("Optuna's database", url), creating_tables(workspace, url):
        connect_database(url).close()
        options = {"pool_pre_ping": True, "connect_args": connect_arguments(url)}
        return optuna.storages.RDBStorage(url, engine_kwargs=options)


class _Held(NamedTuple):
    trial_id: int
    state: TrialState
    values: list[float] | None


@dataclass
class _Search:
    """One Optuna study."""

    study_id: int
    trials: dict[str, _Held]  # by run


class OptunaCopy:
    name = "Optuna's database"

    def __init__(self, workspace: Workspace, study: Study) -> None:
        self.workspace = workspace
        self.study = study
        self.searches: dict[str, _Search] = {}

    def _open(self, search: str) -> _Search:
        database = optuna_database(self.workspace)
        # The id keeps apart the studies of one name that several workspaces copy into one database.
        name = "/".join(filter(None, [self.study.name, search, self.study.id[:8]]))
        copy = optuna.create_study(
            storage=database,
            study_name=name,
            directions=directions(self.study.definition),
            load_if_exists=True,
        )
        study_id = database.get_study_id_from_name(name)
        trials = {}
        for trial in copy.get_trials(deepcopy=False):
            if "entry" in trial.user_attrs:
                trial_id = database.get_trial_id_from_study_id_trial_number(study_id, trial.number)
                trials[trial.user_attrs["entry"]] = _Held(trial_id, trial.state, trial.values)
        return _Search(study_id, trials)

    def copy_study(self, whole: bool) -> None:
        """A search has nothing to copy but its trials."""

    def copy_run(self, run: Run) -> None:
        if not run.trial or run.role:  # the floor and ensembles were not sampled
            return
        database = optuna_database(self.workspace)
        name = run.trial.search
        if name not in self.searches:
            self.searches[name] = self._open(name)
        search = self.searches[name]
        wanted = frozen_trial(run)
        held = search.trials.get(run.id)
        if held is None:
            trial_id = database.create_new_trial(search.study_id, wanted)
            search.trials[run.id] = _Held(trial_id, wanted.state, wanted.values)
        elif held.state == wanted.state and held.values == wanted.values:
            return
        elif held.state == TrialState.WAITING:
            trial_id = held.trial_id
            for step, value in wanted.intermediate_values.items():
                database.set_trial_intermediate_value(trial_id, step, value)
            database.set_trial_state_values(trial_id, wanted.state, wanted.values)
            search.trials[run.id] = _Held(trial_id, wanted.state, wanted.values)
        else:  # the candidate was redone, and Optuna never changes a trial that has ended
            database.delete_study(search.study_id)
            del self.searches[name]
            for other in load_runs(self.workspace.storage, self.study.name):
                self.copy_run(other)
