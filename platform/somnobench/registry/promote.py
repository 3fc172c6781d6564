"""`promote`: registers a run's final fit, and moves an alias to it if it has earned that."""

import json
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from somnobench.errors import InputError, warn
from somnobench.options import (
    ResourceOptions,
    with_keywords,
)
from somnobench.records.removal import check_not_removed
from somnobench.records.run import Run, load_runs, outdated_note
from somnobench.registry.card import Card
from somnobench.registry.final_fits import chosen_run, final_fits
from somnobench.registry.integrity import checked_card
from somnobench.registry.package import make_card, package, verify
from somnobench.registry.versions import (
    FilesLost,
    alias_holder,
    check_alias,
    discard,
    download,
    link_to_run,
    link_to_version,
    move_alias,
    registered_models,
    upload,
    version_card,
    version_files,
    version_uri,
    versions_of,
)
from somnobench.studies.recipes import run_recipe, stored_recipe
from somnobench.studies.runs import HELD_OUT
from somnobench.tracking.client import LONGEST, NOTE, mlflow_client, padded, reaching
from somnobench.tracking.runs import ListedRun
from somnobench.uses import using
from somnobench.workspace import Workspace, WorkspaceLike, check_name, open_workspace
from somnobench_models.checksums import DamagedModel, has_screening

if TYPE_CHECKING:
    from mlflow.entities.model_registry import ModelVersion


MOST_NAMED = 4


_LONGEST_DESCRIPTION = 5000  # that the registry keeps


@dataclass(frozen=True)
class GateDecision:
    earned: bool
    reason: str


def gate_tags(run: Run) -> dict[str, str]:
    """What a version must carry to be weighed against later ones."""
    return {
        "benchmark": run.benchmark.key + run.apart,  # as is `split`, that of the tag `macro_f1`
        "split": run.benchmark.side,
        "metric": run.metric,
        "validation": json.dumps(run.validation),
        "validation_benchmark": run.validation_key,
    }


def _validated_on(version: "ModelVersion") -> str:
    """A version without the first tag has that key in the second."""
    return version.tags.get("validation_benchmark", version.tags.get("benchmark", ""))


def rule(workspace: Workspace, run: Run, card: Card, holder: "ModelVersion | None") -> GateDecision:
    """It must take the same input, and score as well on the same validation subjects."""
    if holder is None:
        return GateDecision(True, "no version had this alias")
    rival = f"version {holder.version}"
    if not run.validation:
        if holder.tags.get("fit") == card.fit:
            return GateDecision(True, f"{rival} has these very weights")
        cause = "it was trained without validation subjects, and test scores choose nothing"
        return GateDecision(False, f"{cause}, so it cannot be weighed against {rival}")
    scores = json.loads(holder.tags.get("validation", "{}"))
    if run.metric not in scores:
        return GateDecision(False, f"{rival} has no validation score from `somnobench promote`")
    try:
        rival_card = version_card(workspace, holder)
    except InputError as error:
        return GateDecision(False, f"the input of {rival} is unknown ({str(error).rstrip('.')})")
    obstacles = [
        _other_input(card, rival_card, rival),
        _other_benchmark(run.validation_key, _validated_on(holder), rival),
    ]
    if any(obstacles):
        return GateDecision(False, "; and ".join(filter(None, obstacles)))
    new = run.validation[run.metric]
    old = scores[run.metric]
    return GateDecision(new >= old, f"its validation {run.metric} is {new:.4f}, against {old:.4f}")


def _listed(names: Sequence[str]) -> str:
    shown = ", ".join(names[:MOST_NAMED])
    return shown if len(names) <= MOST_NAMED else f"{shown} and {len(names) - MOST_NAMED} more"


def _other_input(card: Card, rival_card: Card, rival: str) -> str | None:
    """Whoever uses the alias sends what its holder takes."""
    if card.features and rival_card.features:
        difference = _other_features(card.features, rival_card.features, rival)
    elif card.features:
        difference = f"it needs a table of features, and {rival} needs signals"
    elif rival_card.features:
        difference = f"it needs signals, and {rival} needs a table of features"
    elif card.channels != rival_card.channels:  # a served model takes them in order
        difference = (
            f"it needs the channels {_listed(card.channels)}, "
            f"and {rival} needs {_listed(rival_card.channels)}"
        )
    else:
        difference = None
    return f"{difference}, so one cannot stand in for the other" if difference else None


def _other_features(mine: Sequence[str], theirs: Sequence[str], rival: str) -> str | None:
    """A table's columns are found by name, so their order does not matter."""
    if added := sorted(set(mine) - set(theirs)):
        return f"it needs features that {rival} does not ({_listed(added)})"
    if dropped := sorted(set(theirs) - set(mine)):
        return f"{rival} needs features that it does not ({_listed(dropped)})"
    return None


def _other_benchmark(key: str, rival_key: str, rival: str) -> str | None:
    if key == rival_key:
        return None
    if key.removesuffix(HELD_OUT) != rival_key.removesuffix(HELD_OUT):
        return "the two were validated on different benchmarks, so their scores cannot be compared"
    flattered, fair = (rival, "this one") if key.endswith(HELD_OUT) else ("this one", rival)
    return (
        f"the validation score of {flattered} is of an older kind, the best of its training "
        f"passes, which flatters it. That of {fair} is held out from that choice, so the two "
        "cannot be compared. To weigh them, run both recipes in one `somnobench bench`"
    )


@dataclass(frozen=True)
class Promotion:
    name: str
    version: int
    alias: str
    moved: bool  # whether the alias now names this version
    reason: str
    contenders: pd.DataFrame  # the validation scores of the candidate and of the alias's holder
    scores: dict[str, tuple[float, float | None, float | None]]  # value and interval
    estimate: str  # what those scores are
    simulated: bool
    features: tuple[str, ...] = ()  # the columns that a model of tables takes
    split: str = "test"  # of `scores`

    @property
    def uri(self) -> str:
        if self.moved:
            return f"models:/{self.name}@{self.alias}"
        return f"models:/{self.name}/{self.version}"


def _warn_if_below_floor(workspace: Workspace, run: Run) -> None:
    for floor in load_runs(workspace.storage, run.study):
        if floor.role == "floor" and floor.error:
            warn(f"{floor.name} failed, so {run.name} may be below the floor. Resume its study.")
        is_comparable = floor.complete and floor.validation_key == run.validation_key
        if floor.role != "floor" or not is_comparable:
            continue
        score = run.validation[run.metric]
        floor_score = floor.validation[run.metric]
        if score < floor_score:
            warn(
                f"{run.name} is BELOW THE FLOOR: its validation {run.metric} is {score:.4f}, "
                f"and untuned {floor.model} has {floor_score:.4f} on the same folds. "
                f"Consider promoting {floor.name} in its place, or search further."
            )
        return


def _check_recipes(workspace: Workspace, run: Run) -> None:
    """Refuses a nested search, and loads the source of a user's networks."""
    if not run.members:
        run_recipe(workspace.storage, run)
    for member in run.members:
        stored_recipe(workspace.storage, member.recipe, run.name)


def _tags(run: Run, card: Card) -> dict[str, str]:
    return {
        "fit": card.fit,
        "run": card.run,
        "model": card.model,
        "dataset": card.dataset,
        "estimate": card.estimate,
        "simulated": str(card.simulated).lower(),
        "macro_f1": str(card.scores["macro_f1"][0]),
        **gate_tags(run),
    }


def _summary(card: Card, uri: str) -> str:
    return padded(card.text(uri).partition("## Recipe")[0])  # which is in the model's own files


def _register(workspace: Workspace, name: str, listed: ListedRun, card: Card) -> "ModelVersion":
    """The version is made only after its files have been fetched back and passed the probe."""
    with tempfile.TemporaryDirectory() as scratch:
        packed = Path(scratch) / "packed"
        package(workspace.storage, card, packed)
        model = upload(workspace, name, listed, packed)
        try:
            fetched = download(workspace, model.artifact_location, Path(scratch) / "fetched")
            verify(workspace.storage, card, fetched)
        except BaseException:
            discard(workspace, model)
            raise
    with reaching("MLflow", workspace.tracking_uri):
        client = mlflow_client(workspace)
        client.finalize_logged_model(model.model_id, "READY")
        if name not in registered_models(client):
            purpose = "A sleep stager. For research, not for diagnosis. Each version says its use."
            client.create_registered_model(name, description=purpose)
        link_to_run(client, model.model_id, listed, card)
        version = client.create_model_version(
            name,
            model.artifact_location,
            run_id=listed.run_id,
            model_id=model.model_id,
            tags=_tags(listed.run, card),
        )
        summary = _summary(card, version_uri(version))
        version = client.update_model_version(name, version.version, summary[:_LONGEST_DESCRIPTION])
        client.set_logged_model_tags(model.model_id, {NOTE: summary[:LONGEST]})
        link_to_version(client, model.model_id, name, int(version.version))
    return version


def _reuse(workspace: Workspace, name: str, listed: ListedRun, card: Card) -> "ModelVersion | None":
    """The version that an earlier promotion made of these weights, if its files are still whole."""
    with reaching("MLflow", workspace.tracking_uri):
        client = mlflow_client(workspace)
        versions = versions_of(client, name)
    for version in versions:
        if version.tags.get("fit") != card.fit or version.run_id != listed.run_id:
            continue
        with tempfile.TemporaryDirectory() as scratch:
            try:
                fetched = version_files(workspace, version, Path(scratch))
                checked_card(workspace.storage, fetched, version_uri(version))
            except (FilesLost, DamagedModel):
                continue
            if not has_screening(fetched):  # an earlier release registered it
                continue
            verify(workspace.storage, card, fetched)
        # The run may have a validation score of a newer kind by now.
        with reaching("MLflow", workspace.tracking_uri):
            for key, value in gate_tags(listed.run).items():
                if version.tags.get(key) != value:
                    client.set_model_version_tag(name, str(version.version), key, value)
            return client.get_model_version(name, str(version.version))
    return None


def _contender(role: str, version: "ModelVersion") -> dict[str, object]:
    return {
        "role": role,
        "version": int(version.version),
        "run": version.tags.get("run"),
        "benchmark": _validated_on(version),
        **json.loads(version.tags.get("validation", "{}")),
    }


@with_keywords(ResourceOptions)
def promote(
    target: str,
    *,
    name: str,
    alias: str = "champion",
    force: bool = False,
    refit: bool = False,
    workspace: WorkspaceLike = None,
    **given: Any,
) -> Promotion:
    """Registers a study's winner, or a run, under `name`.

    The alias moves with `force`, or if the new version takes the same input as the one that has it
    and scores at least as well on the same validation subjects. `refit` also trains on the subjects
    that would pick the checkpoint. The options are those about resources, for a final fit.
    """
    home = open_workspace(workspace)
    check_name("model", name)
    check_alias(alias)
    listed = chosen_run(home, target, "promoted")
    run = listed.run
    with using(home, "promote", f"studies/{run.study}", "checkpoints"):
        check_not_removed(home.storage, run.study)
        _check_recipes(home, run)
        if note := outdated_note([run]):
            warn(note)
        _warn_if_below_floor(home, run)
        fits = final_fits(home, listed.study, run, ResourceOptions.of(given), refit)
        card = make_card(home.storage, listed, fits)
        version = _reuse(home, name, listed, card) or _register(home, name, listed, card)

    with reaching("MLflow", home.tracking_uri):
        client = mlflow_client(home)
        holder = alias_holder(client, name, alias)
    ruling = rule(home, run, card, holder)
    reason = ruling.reason
    if force and not ruling.earned:
        reason = f"forced, though {reason}"
    if ruling.earned or force:
        with reaching("MLflow", home.tracking_uri):
            move_alias(client, name, alias, int(version.version))

    contenders = [_contender("candidate", version)]
    if holder:
        contenders.append(_contender(alias, holder))
    return Promotion(
        name=name,
        version=int(version.version),
        alias=alias,
        moved=ruling.earned or force,
        reason=reason,
        contenders=pd.DataFrame(contenders),
        scores=card.scores,
        estimate=card.estimate,
        simulated=card.simulated,
        split=run.benchmark.side,
        features=card.features,
    )
