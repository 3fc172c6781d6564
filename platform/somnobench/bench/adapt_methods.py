"""The methods to adapt a trained model to a dataset, each as a recipe or an ensemble of recipes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from somnobench.data.dataset import Dataset
from somnobench.errors import InputError
from somnobench.options import RecipeChoices
from somnobench.records.study import PinnedSource, Snapshot
from somnobench.results.answer import FINE_TUNED, FROM_NOTHING, HEAD, NORMALISED, UNCHANGED
from somnobench.storage import Storage
from somnobench.studies.own_code import with_stored_parts
from somnobench.studies.recipes import stored_recipe
from somnobench.studies.snapshot import presets_in
from somnobench.studies.warm_start import (
    check_kind,
    inherited,
    match_channels,
    outline,
    recipe_from_source,
)
from somnobench.training.warm_start import (
    ALL,
    BODY,
    WEIGHTS,
    Start,
    find_start,
    has_normalisation,
    head_of,
    lies_in,
    load_start,
)
from somnobench_models.network import DirectLearner
from somnobench_models.recipe import Changes, Recipe, presets_of
from somnobench_models.versions import todays_edition

# The networks' rates were tuned by benchmarks/adapting.py. A study keeps what it began with.
TUNING: dict[str, float] = {
    "head_rate": 1,  # as a share of the rate of the source's last phase, as are the next two
    "network_rate": 0.1,
    "tree_rate": 0.3,
    "head_passes": 0.5,  # as a share of that phase's passes, as are the next two
    "network_passes": 0.5,
    "tree_passes": 0.2,
}


@dataclass(frozen=True)
class Method:
    name: str
    recipes: tuple[Recipe, ...]  # one for each member of an ensemble


def _full_keys(recipe: Recipe, key: str) -> list[str]:
    try:
        return recipe.resolve(key)
    except InputError:
        return []


class Methods:
    """Those that apply to a source, from the least change to the most."""

    def __init__(
        self,
        storage: Storage,
        source: PinnedSource,
        dataset: Dataset,
        options: RecipeChoices,
        snapshot: Snapshot,
    ) -> None:
        self.storage = storage
        self.dataset = dataset
        self.options = options
        self.snapshot = snapshot
        self.tuning = snapshot.tuning = snapshot.tuning or dict(TUNING)
        self.notes: list[str] = []
        self.models = self._models(source)
        self._check_settings()
        self.all: list[Method] = []

        carried = [inherited(storage, dataset, model) for model in self.models]
        self.notes += [note for each in carried for note in each.notes]
        for model in self.models:
            if model.edition < todays_edition(model.model):
                self.notes.append(
                    f"The recipe of {model.model} has been corrected since {source.name} was "
                    "trained. Every method keeps the source's, so its runs count as outdated under "
                    f"any --name. `somnobench bench {model.model}` trains today's from nothing."
                )
        if all(each.whole for each in carried):
            self._add(UNCHANGED, self._unchanged)
            self._add(NORMALISED, self._normalised, unless="the model has no normalisation")
            self._add(HEAD, self._head, unless="the model has no head that can be trained apart")
        else:
            self.notes.append(
                f"Left out {UNCHANGED}, {NORMALISED} and {HEAD}: these methods need every weight."
            )
        self._add(FINE_TUNED, self._fine_tuned, unless="`freeze` leaves it nothing new to train")
        self._add(FROM_NOTHING, self._from_nothing)

    def _models(self, source: PinnedSource) -> list[Recipe]:
        """The source's recipes on this dataset, each with its own weights as `init`."""
        starts = [load_start(self.storage, each) for each in source.starts]
        check_kind(starts[0], self.dataset)
        wanted = self.options.channels or self.options.settings.get("channels")
        names = self._channel_names(source, starts, wanted) if source.weights else {}
        models = []
        for start in starts:
            theirs = start.recipe | {"init": start.id, "freeze": (), "channels": None}
            made = start.lineage[-1]
            if made.tuned or start.recipe["tuned_on"]:  # which a registered model leaves out
                theirs["tuned_on"] = sorted(made.marks)
            recipe = stored_recipe(self.storage, theirs, source.name)
            channels = wanted
            if names and not recipe.view.any_channel:
                channels = [names[name] for name in start.channels]
            options = RecipeChoices().changed(settings=self._settings(recipe), channels=channels)
            models.append(
                recipe_from_source(self.storage, recipe, self.dataset, options, self.snapshot)
            )
        return models

    def _channel_names(
        self, source: PinnedSource, members: Sequence[Start], wanted: Sequence[str] | None
    ) -> dict[str, str]:
        """The dataset's channel for each of an ensemble's, but for members of any channel."""
        fixed = [member for member in members if not member.recipe["view"].get("any_channel")]
        needed = [name for name in source.channels if any(name in each.channels for each in fixed)]
        if not needed:
            return {}
        channels = match_channels(source.name, needed, self.dataset, wanted)
        if len(channels) != len(needed):
            raise InputError(
                f"{source.name} is an ensemble, so --channels must name one channel for each of "
                f"{', '.join(needed)}."
            )
        return dict(zip(needed, channels, strict=True))

    def _check_settings(self) -> None:
        for key, value in self.options.settings.items():
            if key == "size" and all(model.size == value for model in self.models):
                continue
            if key in ("init", "size", "variant"):
                raise InputError(
                    f"`adapt` takes the {key} from its source. Leave out --set {key}, or use "
                    "`somnobench bench MODEL --set init=SOURCE`."
                )
            if not any(_full_keys(model, key) for model in self.models):
                self.models[0].resolve(key)  # which raises, and names the settings that there are

    def _settings(self, recipe: Recipe, of_training: bool = False) -> Changes:
        """Those of `--set` that change the recipe's training, or else those that change the rest.

        In an ensemble, a member passes over the settings that only other models have.
        """
        settings = {}
        for key, value in self.options.settings.items():
            keys = [] if key in ("channels", "init", "freeze") else _full_keys(recipe, key)
            if keys and keys[0].startswith("phases.") == of_training:
                settings[key] = value
        return settings

    def _add(self, name: str, make: Callable[[Recipe], Recipe], unless: str = "") -> None:
        method = Method(name, tuple(map(make, self.models)))
        if self.all and method.recipes == self.all[-1].recipes:
            self.notes.append(f"Left out the method {name}: {unless}.")
        else:
            self.all.append(method)

    def _unchanged(self, model: Recipe) -> Recipe:
        return model.changed({"freeze": ALL})

    def _normalised(self, model: Recipe) -> Recipe:
        if not has_normalisation(outline(self.dataset, model)):
            return self._unchanged(model)
        return model.changed({"freeze": WEIGHTS})

    def _head(self, model: Recipe) -> Recipe:
        stager = outline(self.dataset, model)
        names = [name for name, _ in stager.network.named_parameters()]
        head = head_of(stager)
        if not any(lies_in(name, head) for name in names):
            return self._normalised(model)
        return self._trained(model, self._gently(model, "head") | {"freeze": BODY})

    def _fine_tuned(self, model: Recipe) -> Recipe:
        kind = "tree" if issubclass(model.architecture, DirectLearner) else "network"
        freeze = self.options.settings.get("freeze")
        return self._trained(model, self._gently(model, kind) | {"freeze": freeze})

    def _from_nothing(self, model: Recipe) -> Recipe:
        return self._trained(model, {"init": None, "view.columns": ()})

    def _trained(self, model: Recipe, changes: Changes) -> Recipe:
        """The source's first training with `changes`, and then the study's options."""
        recipe = model.model_copy(update={"phases": self._first_training(model).phases})
        recipe = recipe.changed(changes).changed(self._settings(recipe, of_training=True))
        return with_stored_parts(self.storage, recipe).capped(self.options.passes)

    def _gently(self, model: Recipe, kind: str) -> Changes:
        """Only the last phase runs, for less long, at a rate that falls to zero."""
        *earlier, (name, last) = self._first_training(model).active_phases.items()
        changes: Changes = {
            "lr": last.lr * self.tuning[f"{kind}_rate"],
            "passes": max(1, round(last.passes * self.tuning[f"{kind}_passes"])),
        }
        if kind != "tree":
            changes.update(encoder_lr=None, schedule="one-cycle", warmup=0, steps=())
        off = {f"phases.{other}.enabled": False for other, _ in earlier}
        return off | {f"phases.{name}.{key}": value for key, value in changes.items()}

    def _first_training(self, model: Recipe) -> Recipe:
        """The recipe of the model's first ancestor, since a later one's only fine-tunes."""
        assert model.init
        first = load_start(self.storage, model.init).recipe
        while first.get("init") and (earlier := find_start(self.storage, first["init"])):
            first = earlier.recipe
        if not first.get("init"):
            return stored_recipe(self.storage, first | {"code": model.code}, model.model)
        presets = presets_in(self.snapshot, model.model) or presets_of(model.model, model.code)
        size = model.size if model.size in presets.sizes else presets.recipe.size
        return presets.recipe.changed({"size": size}, presets)
