"""Each option of a study, declared once.

The flag, the keyword of the Python function and the field of a study's stored definition all follow
from its field here. The classes named `Choices` hold those that define a study.
"""

import inspect
import json
import shlex
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import StrEnum
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    ValidationError,
    model_validator,
)

from somnobench.errors import InputError, unknown

Function = TypeVar("Function", bound=Callable[..., Any])


class Section(StrEnum):
    """The headings of `--help`, in their order."""

    TRAIN = "What to train"
    BUDGET = "How long to run"
    SEARCH = "How to search"
    SCORE = "How to score"
    SUBJECTS = "Whom to train and test on"
    STUDY = "The study"
    WHERE = "Where to run"


@dataclass(frozen=True)
class Flag:
    """How an option is typed. A list is typed with commas, unless the flag `repeats`."""

    section: Section
    metavar: str
    help: str
    repeats: bool = False


def flag_name(option: str) -> str:
    return "--set" if option == "settings" else "--" + option.replace("_", "-")


def _distinct(items: list[Any]) -> list[Any]:
    return list(dict.fromkeys(items))


def _ascending(items: list[Any]) -> list[Any]:
    return sorted(set(items))


class Options(BaseModel):
    model_config = ConfigDict(frozen=True, defer_build=True)

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> Self:
        """From keyword arguments, where None stands for the default. Errors name the flag."""
        if strangers := given.keys() - cls.model_fields.keys():
            raise unknown("option", min(strangers), cls.model_fields)
        try:
            options = cls(**{name: value for name, value in given.items() if value is not None})
        except ValidationError as error:
            problem = error.errors()[0]
            flag = flag_name(str(problem["loc"][0]))
            raise InputError(f"{flag}: {problem['msg']}, got {problem['input']!r}.") from None
        options.check_together()
        return options

    def check_together(self) -> None:
        """Raises for options that exclude each other."""

    def changed(self, **values: Any) -> Self:
        return self.model_copy(update=values)

    def words(self, *, of: "type[Options] | None" = None) -> list[str]:
        """As they are typed: those that are not at their default, of all or `of` one class."""
        words = []
        for name, field in type(self).model_fields.items():
            value = getattr(self, name)
            if value == field.default or name not in (of or type(self)).model_fields:
                continue
            for flag in (each for each in field.metadata if isinstance(each, Flag)):
                words += _typed(name, value, flag)
        return words


def _typed(option: str, value: Any, flag: Flag) -> list[str]:
    if isinstance(value, bool):
        return [flag_name(option)]
    if isinstance(value, dict):
        value = [
            f"{key}={item if isinstance(item, str) else json.dumps(item)}"
            for key, item in value.items()
        ]
    if not isinstance(value, list):
        value = [value]
    texts = value if flag.repeats or not value else [",".join(map(str, value))]
    return [word for text in texts for word in (flag_name(option), text)]


def with_keywords(kind: type[Options]) -> Callable[[Function], Function]:
    """Shows the fields of `kind` in place of a function's `**options`, for `help` and notebooks."""

    def extend(function: Any) -> Any:
        signature = inspect.signature(function)
        *own, _ = signature.parameters.values()
        keywords = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=field.default)
            for name, field in kind.model_fields.items()
        ]
        function.__signature__ = signature.replace(parameters=own + keywords)
        return function

    return extend


class ResourceOptions(Options):
    """Where and how trials run. None of these changes what a study is."""

    address: Annotated[
        str | None,
        Flag(Section.WHERE, "RAY", "A Ray cluster: HOST:PORT or auto. none does without Ray."),
    ] = None
    gpus_per_trial: Annotated[
        NonNegativeFloat | None,
        Flag(Section.WHERE, "F", "For each network: 0 to 1. By default, by its memory."),
    ] = None
    cpus_per_trial: Annotated[
        PositiveInt, Flag(Section.WHERE, "N", "Also the threads of a trial.")
    ] = 1
    parallel: Annotated[
        PositiveInt | None, Flag(Section.WHERE, "N", "Trials at a time; by default all that fit.")
    ] = None
    autoscale: Annotated[bool, Flag(Section.WHERE, "", "The cluster adds nodes on demand.")] = False
    progress: bool = True


class RecipeChoices(Options):
    """What a study changes in each of its recipes."""

    channels: Annotated[list[str] | None, Flag(Section.TRAIN, "A,B", "The channels to use.")] = None
    settings: Annotated[
        dict[str, Any], Flag(Section.TRAIN, "KEY=VALUE", "Such as size=small.", repeats=True)
    ] = {}
    passes: Annotated[PositiveInt | None, Flag(Section.TRAIN, "N", "Cap every training phase.")] = (
        None
    )


Protocol = Annotated[
    Literal["kfold", "loso", "holdout", "nested"],
    Flag(Section.SCORE, "P", "kfold, loso, holdout or nested."),
]
PrecisionChoice = Annotated[
    Literal["auto", "float32", "bfloat16", "float16"],
    Flag(Section.TRAIN, "P", "auto, float32, bfloat16 or float16."),
]
FoldCount = Annotated[int, Field(ge=2)]
UpTo100 = Annotated[int, Field(ge=1, le=100)]


class StudyChoices(RecipeChoices):
    precision: PrecisionChoice = "auto"
    seeds: Annotated[UpTo100, Flag(Section.TRAIN, "N", "Fits per fold.")] = 1
    seed: Annotated[NonNegativeInt, Flag(Section.TRAIN, "N", "The first of those seeds.")] = 0
    metric: Annotated[
        Literal["macro_f1", "kappa", "accuracy"],
        Flag(Section.SCORE, "M", "The objective: macro_f1, kappa or accuracy."),
    ] = "macro_f1"
    protocol: Protocol = "kfold"
    folds: Annotated[FoldCount | None, Flag(Section.SCORE, "K", "By default 5.")] = None
    fold_by: Annotated[
        str | None, Flag(Section.SCORE, "COLUMN", "Leave one cohort, site or group out at a time.")
    ] = None
    validation_subjects: Annotated[
        NonNegativeInt | None,
        Flag(Section.SCORE, "N", "Who pick a fit's checkpoint; by default 15%. 0 takes the last."),
    ] = None
    split_seed: Annotated[int, Flag(Section.SCORE, "N", "Deals the subjects differently.")] = 0


class SearchChoices(Options):
    sampler: Annotated[
        str | None,
        Flag(Section.SEARCH, "S", "guided (default), tpe, random, nsga2, or a class of Optuna."),
    ] = None
    pruner: Annotated[
        str | None,
        Flag(Section.SEARCH, "P", "racing (default), halving, median, none, or a class of Optuna."),
    ] = None
    minimize: Annotated[
        list[Literal["parameters", "operations", "latency"]],
        AfterValidator(_distinct),
        Flag(Section.SEARCH, "A,B", "Also: parameters, operations, latency."),
    ] = []
    max_params: Annotated[
        PositiveInt | None, Flag(Section.SEARCH, "N", "Reject larger candidates untrained.")
    ] = None
    sampler_seed: Annotated[int, Flag(Section.SEARCH, "N", "Draws other candidates.")] = 0
    start_from: Annotated[
        str | None,
        Flag(Section.SEARCH, "STUDY", "Begin with its best recipes; or a run, or a recipe file."),
    ] = None
    inner_folds: Annotated[
        FoldCount | None, Flag(Section.SCORE, "K", "Of each search when nested; by default 3.")
    ] = None


class AuditChoices(Options):
    audit_selection: Annotated[
        bool, Flag(Section.SCORE, "", "Report what picking passes on test subjects would add.")
    ] = False


class BenchChoices(AuditChoices):
    train_subjects: Annotated[
        list[NonNegativeInt] | None,
        AfterValidator(lambda sizes: _ascending(sizes or []) or None),
        Flag(Section.SUBJECTS, "2,4,8", "A learning curve over these sizes."),
    ] = None
    train_on: Annotated[
        str | None, Flag(Section.SUBJECTS, "COLUMN=VALUE", "Train on this group of subjects.")
    ] = None
    test_on: Annotated[
        str | None, Flag(Section.SUBJECTS, "COLUMN=VALUE", "Test on this group of subjects.")
    ] = None
    test_data: Annotated[str | None, Flag(Section.SUBJECTS, "NAME", "Test on another dataset.")] = (
        None
    )
    test_channels: Annotated[
        list[str] | None, Flag(Section.SUBJECTS, "A,B", "Its channels, if named otherwise.")
    ] = None


class ReproduceChoices(AuditChoices):
    only: Annotated[
        list[str],
        AfterValidator(_ascending),
        Flag(Section.TRAIN, "A,B", "main, ablation, baselines, cohort-sizes, patient-shares."),
    ] = []
    like: Annotated[
        list[str],
        Flag(
            Section.TRAIN,
            "DATASET[:COLUMN=VALUE]",
            "The paper's dataset that yours stands for.",
            repeats=True,
        ),
    ] = []

    @model_validator(mode="before")
    @classmethod
    def _one_needs_no_list(cls, given: dict[str, Any]) -> dict[str, Any]:
        lone = [name for name in ("only", "like") if isinstance(given.get(name), str)]
        return given | {name: [given[name]] for name in lone}


class StudyOptions(ResourceOptions, StudyChoices):
    name: Annotated[
        str | None, Flag(Section.STUDY, "STUDY", "By default made from the command.")
    ] = None
    dry_run: Annotated[
        bool, Flag(Section.STUDY, "", "Show the folds, the fits and a time estimate.")
    ] = False
    detach: Annotated[bool, Flag(Section.STUDY, "", "Leave it running without this terminal.")] = (
        False
    )
    gpu_hours: Annotated[
        PositiveFloat | None,
        Flag(Section.BUDGET, "H", "Start no trial after the study has held GPUs for so long."),
    ] = None
    retry_failed: Annotated[
        bool, Flag(Section.STUDY, "", "Run the study's failed trials again.")
    ] = False

    def command(self, *words: str) -> str:
        """The command that repeats the study, wherever it is run."""
        defaults = {name: field.default for name, field in ResourceOptions.model_fields.items()}
        lasting = self.changed(**defaults, dry_run=False, detach=False, retry_failed=False)
        return shlex.join(["somnobench", *words, *lasting.words()])


class SearchOptions(StudyOptions, SearchChoices):
    protocol: Protocol = "holdout"
    trials: Annotated[
        PositiveInt | None,
        Flag(Section.BUDGET, "N", "By default 20. A larger number extends a study."),
    ] = None
    minutes: Annotated[
        PositiveFloat | None, Flag(Section.BUDGET, "M", "End after about this much time.")
    ] = None
    ensemble: Annotated[
        UpTo100 | None,
        Flag(Section.SEARCH, "N", "Members at most; by default 5. 1 is a single winner."),
    ] = None

    def check_together(self) -> None:
        is_nested = self.protocol == "nested"
        if self.minimize and self.pruner not in (None, "racing", "none"):
            raise InputError(
                f"The pruner {self.pruner} has one objective. Use racing or none with --minimize."
            )
        if self.minimize and self.sampler == "guided":
            raise InputError(
                "The guided sampler has one objective. Use tpe or nsga2 with --minimize."
            )
        if is_nested and self.minutes:
            raise InputError(
                "A nested search gives each outer fold the same budget. "
                "Give --trials, not --minutes."
            )
        if self.inner_folds and not is_nested:
            raise InputError("--inner-folds belongs to --protocol nested. Use --folds.")


class AblateOptions(StudyOptions):
    """What all studies of fixed recipes take."""

    def check_together(self) -> None:
        if self.protocol == "nested":
            raise InputError(
                "--protocol nested runs a search in each fold. "
                "Use it with `search`; here, use kfold or loso."
            )
        if self.protocol == "holdout" and self.folds:
            raise InputError("--protocol holdout scores a single split here. Leave out --folds.")


class AdaptOptions(AblateOptions, BenchChoices):
    """Those of `bench` too."""

    def check_together(self) -> None:
        super().check_together()
        by_group = self.train_on or self.test_on
        wants_folds = self.protocol != "kfold" or self.folds or self.fold_by
        if (self.test_data or by_group) and wants_folds:
            raise InputError(
                "--test-data, --train-on and --test-on make their own split. "
                "Leave out --protocol, --folds and --fold-by."
            )
        if (self.test_data and by_group) or (self.test_channels and not self.test_data):
            raise InputError(
                "--test-channels goes with --test-data, and --train-on and --test-on go without it."
            )


class BenchOptions(AdaptOptions):
    labels: Annotated[
        str | None, Flag(Section.SCORE, "0=W,1=N1,...", "What the codes in stages:FOLDER mean.")
    ] = None
    stage_column: Annotated[
        str | None, Flag(Section.SCORE, "NAME", "Where the files in stages:FOLDER have the stage.")
    ] = None


class ReproduceOptions(AblateOptions, ReproduceChoices):
    def check_together(self) -> None:
        super().check_together()
        chosen = self.settings.keys() & {"variant", "channels", "init", "freeze", "view.reference"}
        chosen |= {key for key, value in self.settings.items() if ":" in str(value)}  # own code
        if chosen:
            raise InputError(
                f"The paper decides {min(chosen)}. Leave out that --set, or use `bench`."
            )


class DoctorOptions(ResourceOptions):
    precision: PrecisionChoice = "auto"
