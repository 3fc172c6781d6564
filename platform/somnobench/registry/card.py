"""The model card: what a registered model is, as data and as text."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml
from pydantic import BaseModel

from somnobench.data.dataset import PUBLIC_FINGERPRINT
from somnobench.errors import InputError
from somnobench.evaluation.calibration import Calibration
from somnobench.training.lineage import Generation
from somnobench_dashboards.caveats import PRETRAINED
from somnobench_dashboards.wording import plural
from somnobench_models.stages import STAGES

FORMAT = 2  # 1 has no models of tables, and no ensembles
DATA_FILE = "card.json"
TEXT_FILE = "MODEL_CARD.md"
_LEFT_OUT = f"What is left out is the model's default. `{DATA_FILE}` has every value."


class CardMember(BaseModel):
    """One model of an ensemble."""

    run: str  # STUDY/RUN
    fit: str
    model: str
    recipe: dict[str, Any]
    weight: float
    channels: tuple[str, ...]
    cost: dict[str, float]


class Card(BaseModel):
    format: int = FORMAT
    run: str  # STUDY/RUN
    run_id: str
    fit: str  # its key; for an ensemble, a digest of its fits and of how they are combined
    model: str
    recipe: dict[str, Any]  # empty for an ensemble
    dataset: str
    fingerprint: str  # its first characters
    simulated: bool
    protocol: str
    trained_on: int  # subjects, those that picked the checkpoint among them
    estimate: str  # what the scores are
    scores: dict[str, tuple[float, float | None, float | None]]  # value, low, high
    tuned_on_test: int
    channels: tuple[str, ...]
    sfreq: float  # 0 for tables
    amplitude: list[float]  # the usual interquartile range of each channel's signal
    versions: dict[str, str]
    features: tuple[str, ...] = ()  # the columns that a model of tables takes
    ranges: dict[str, tuple[float, float]] = {}  # where nearly all of their training values lay
    members: list[CardMember] = []
    shifts: list[float] = []  # an ensemble adds them to each stage's log-probability
    cost: dict[str, float] = {}
    calibration: Calibration | None = None
    lineage: list[Generation] = []  # oldest first; the last is this model. Old cards have none.

    @property
    def on_confidence(self) -> str:
        """What the column `confidence` is."""
        if self.calibration is None:
            return (
                "`confidence` is NOT calibrated: it is the model's own probability of the stage. "
                "Calibration takes the stored predictions of two or more validation subjects."
            )
        if self.calibration.temperature == 1:
            return (
                "`confidence` is the model's own probability of the stage: calibration did not "
                "clearly help on validation subjects."
            )
        if self.calibration.source == "own":
            return "`confidence` is calibrated on the model's inner validation subjects."
        return "`confidence` is calibrated on validation subjects of earlier fits of the same run."

    @property
    def recipes_and_channels(self) -> list[tuple[dict[str, Any], tuple[str, ...]]]:
        """Of each member, or of the one model."""
        members = [(member.recipe, member.channels) for member in self.members]
        return members or [(self.recipe, self.channels)]

    @property
    def any_channel(self) -> tuple[str, ...]:
        """The kinds of which it takes any channel."""
        views = [recipe["view"] for recipe, _ in self.recipes_and_channels]
        return tuple(dict.fromkeys(kind for view in views for kind in view.get("any_channel", ())))

    @property
    def required_channels(self) -> tuple[str, ...]:
        """Those that no other channel of their kind can replace."""
        required: set[str] = set()
        for recipe, channels in self.recipes_and_channels:
            if not recipe["view"].get("any_channel"):
                required.update(channels)
        return tuple(channel for channel in self.channels if channel in required)

    @property
    def fits(self) -> list[str]:
        """The keys of the fits whose weights the model holds."""
        return [member.fit for member in self.members] or [self.fit]

    def text(self, uri: str | None = None) -> str:
        """The card as Markdown; without a `uri`, for the model's own folder. Recipes come last."""
        paragraphs = [
            *self._origin(),
            *self._scores(),
            *self._use(uri),
            *self._limits(),
            *self._lineage(),
            *self._members(),
            *self._input(),
            *self._other_channels(),
            *self._recipes(),
        ]
        return "\n\n".join(paragraphs) + "\n"

    def _origin(self) -> list[str]:
        paragraphs = [
            f"# {self.model} sleep stager",
            "**For research, not for diagnosis.** This is not a medical device.",
        ]
        ancestors = self.lineage[:-1]
        if self.simulated:
            paragraphs.append(
                "**Trained and scored on simulated data.** It says nothing about real sleep."
            )
        elif any(generation.simulated for generation in ancestors):
            paragraphs.append("**Started from weights that were trained on simulated data.**")
        trained = f"Started from `{ancestors[-1].name}`, and adapted" if ancestors else "Trained"
        paragraphs.append(
            f"From the run `{self.run}`. {trained} on {plural(self.trained_on, 'subject')} of "
            f"`{self.dataset}` (fingerprint `{self.fingerprint}`). Protocol: {self.protocol}."
        )
        return paragraphs

    def _scores(self) -> list[str]:
        estimate = self.estimate
        if self.tuned_on_test:
            estimate += (
                f" The recipe was tuned on {self.tuned_on_test} of these subjects, "
                "which flatters it."
            )
        if any(recipe.get("pretrained") for recipe, _ in self.recipes_and_channels):
            estimate += f" {PRETRAINED}"
        rows = []
        for name, (value, low, high) in self.scores.items():
            interval = "n/a" if low is None or high is None else f"{low:.3f} to {high:.3f}"
            rows.append([name, f"{value:.3f}", interval])
        headings = ["metric", "value", "95% interval over subjects"]
        return ["## Scores", estimate, _table(headings, rows)]

    def _use(self, uri: str | None) -> list[str]:
        where = "MLflow needs `MLFLOW_TRACKING_URI`, by default `sqlite:///workspace/mlflow.db`."
        if uri is None:
            uri, where = "./MODEL", "`./MODEL` is the folder of this card, or `models:/NAME@ALIAS`."
        file = "night.csv.gz" if self.features else "night.edf"
        night = 'pandas.read_csv("night.csv.gz")' if self.features else "night"
        commands = [
            f"somnobench predict {uri} {file} -o stages.csv",
            f"mlflow models serve -m {uri} --env-manager local --port 5001",
        ]
        python = [
            "import mlflow.pyfunc" + (", pandas" if self.features else ""),
            f'model = mlflow.pyfunc.load_model("{uri}")',
            f"stages = model.predict({night})" + ("" if self.features else "  # see Input"),
        ]
        blocks = [
            "\n".join([f"```{kind}", *lines, "```"])
            for kind, lines in (("sh", commands), ("python", python))
        ]
        return ["## Use", where, *blocks]

    def _limits(self) -> list[str]:
        limits = [
            "The scores hold for people, equipment and scorers like those of the training data.",
            "Give it a whole recording: it may use neighbouring epochs, and may scale by the "
            "night. It finds the sleep itself, and gives `?` to epochs without a signal.",
            f"The columns `p_*` are not calibrated. {self.on_confidence}",
        ]
        if self.features:
            limits.append("Compute the features just as those of the training data were computed.")
        return ["## Limits", "\n".join(f"- {limit}" for limit in limits)]

    def _lineage(self) -> list[str]:
        if len(self.lineage) < 2:
            return []
        meaning = (
            "The first row was trained from nothing, and the last is this model. Subjects are all "
            "who trained those weights or chose them. No study scores these weights on them."
        )
        rows = [
            [
                f"`{generation.name}`",
                f"{generation.model} {generation.variant}".strip(),
                f"`{generation.dataset}`" + (" (simulated)" if generation.simulated else ""),
                ", ".join(generation.channels),
                f"{generation.subjects}" + ("" if generation.people else " (not recorded)"),
            ]
            for generation in self.lineage
        ]
        headings = ["weights", "model", "dataset", "channels", "subjects"]
        return ["## Lineage", meaning, _table(headings, rows)]

    def _members(self) -> list[str]:
        if not self.members:
            return []
        method = "It takes the weighted mean of its members' probabilities."
        if any(self.shifts):
            shifts = zip(STAGES, self.shifts, strict=True)
            listed = ", ".join(f"{stage} {shift:+.2f}" for stage, shift in shifts)
            method += f" Then it shifts each stage's log-probability: {listed}."
        rows = []
        for member in self.members:
            channels = "all" if member.channels == self.channels else ", ".join(member.channels)
            weight = f"{member.weight:.3f}"
            rows.append([f"`{member.run}`", member.model, weight, channels, *_cost(member.cost)])
        rows.append(["together", "", "", "", *_cost(self.cost)])
        headings = ["run", "model", "weight", "channels", "parameters", "ms an epoch on a CPU"]
        return ["## Members", method, _table(headings, rows)]

    def _input(self) -> list[str]:
        if not self.features:
            role = "Default" if self.any_channel else "Required"
            signals = (
                "One night's consecutive 30 s epochs as float32 (epochs, channels, samples), in "
                f"microvolts at {self.sfreq:g} Hz. "
                f"{role} channels, in order: {', '.join(self.channels)}."
            )
            return ["## Input", signals]
        table = (
            "One night's table, with a row for each consecutive 30 s epoch. Columns are found by "
            "name; an array must have them in this order. Empty cells and infinities are missing."
        )
        rows = []
        for name in self.features:
            ends = [f"{end:.4g}" for end in self.ranges.get(name, ())]
            rows.append([f"`{name}`", " to ".join(ends) or "always missing"])
        return ["## Input", table, _table(["column", "usual range in training"], rows)]

    def _other_channels(self) -> list[str]:
        if not self.any_channel:
            return []
        text = (
            f"It also takes other channels: any {' and any '.join(self.any_channel)}, and votes "
            "across them. With an array, list its channels or columns in the parameter `channels`."
        )
        if self.required_channels:
            text += f" It always needs {', '.join(self.required_channels)}."
        return [text]

    def _recipes(self) -> list[str]:
        if not self.members:
            return ["## Recipe", _LEFT_OUT, _yaml(self.recipe)]
        paragraphs = ["## Recipes", _LEFT_OUT]
        for member in self.members:
            paragraphs += [f"### {member.run}", _yaml(member.recipe)]
        return paragraphs


def _table(headings: list[str], rows: list[list[str]]) -> str:
    lines = [headings, ["---"] * len(headings), *rows]
    escaped = [[cell.replace("|", r"\|") for cell in line] for line in lines]
    return "\n".join(f"| {' | '.join(line)} |" for line in escaped)


def _cost(cost: dict[str, float]) -> list[str]:
    return [f"{cost['parameters']:,.0f}", f"{cost['latency_ms']:.3f}"]


def _yaml(recipe: dict[str, Any]) -> str:
    from somnobench_models.recipe import Recipe  # which brings torch

    text = yaml.safe_dump(Recipe(**recipe).brief(), sort_keys=False, default_flow_style=None)
    return f"```yaml\n{text}```"


def read_card(folder: Path, uri: str) -> Card:
    if not (folder / DATA_FILE).exists():
        raise InputError(
            f"{uri} was not registered by `somnobench promote`: it has no {DATA_FILE}."
        )
    data = json.loads((folder / DATA_FILE).read_bytes())
    if data["format"] > FORMAT:
        raise InputError(f"{uri} was written by a newer Somnobench. Upgrade to open it.")
    return Card(**data)


# What a registered model leaves out, so that no subject's id can be read or guessed from it. Whom
# it has seen is in its card's lineage alone, as anonymous marks.


def anonymous_recipe(recipe: Mapping[str, Any]) -> dict[str, Any]:
    """After its dash, `init` has a digest of a record that may hold ids."""
    kept = dict(recipe)
    if kept.get("tuned_on"):
        kept["tuned_on"] = []
    if kept.get("init"):
        kept["init"] = kept["init"].partition("-")[0]
    return kept


def anonymous_description(file: bytes) -> bytes:
    """Of a stager."""
    description = json.loads(file)
    recipe = anonymous_recipe(description["recipe"])
    if recipe == description["recipe"]:
        return file
    return json.dumps(description | {"recipe": recipe}, indent=1).encode()


def anonymous_parameters(parameters: Mapping[str, str]) -> dict[str, str]:
    """Of a run in MLflow."""
    kept = anonymous_recipe(parameters)
    if "fingerprint" in kept:
        kept["fingerprint"] = kept["fingerprint"][:PUBLIC_FINGERPRINT]
    return kept
