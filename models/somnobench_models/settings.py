"""The plain data that describes a model's input and its training."""

from typing import Annotated, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    NonNegativeFloat,
    PositiveFloat,
    PositiveInt,
    field_validator,
    model_validator,
)

MISSING_COLUMN = -1  # in `View.columns`: one that the table lacks
AVERAGE = "average"  # as `View.reference`
Share = Annotated[float, Field(ge=0, le=1)]
DropRate = Annotated[float, Field(ge=0, lt=1)]
ChannelKind = Literal["EEG", "EOG", "EMG"]
_OF_TIME = ("shift", "reverse", "jitter", "warp")
# The settings of a phase that can name a user's code: as FILE.py:NAME or package.module:NAME, and
# in a study as module:NAME@DIGEST, with the digest of its stored copy.
OWN_CODE = ("loss", "optimizer", "schedule", "augment")
AUGMENTATIONS = (*_OF_TIME, "noise", "erase", "gain", "distort", "blank", "blank_channel")


def _named_or_own(*names: str) -> AfterValidator:
    def check(value: str) -> str:
        if value not in names and ":" not in value:
            raise ValueError(f"must be {', '.join(names)} or your own FILE.py:NAME, not {value!r}")
        return value

    return AfterValidator(check)


class Settings(BaseModel):
    """Frozen, typed settings that refuse unknown keys. A `bool` of a `Config` is a toggle."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, validate_default=True
    )


class View(Settings):
    """What a network is given for each epoch: computed from one night at a time, without labels."""

    kind: Literal["raw", "entropy", "bands", "log-bands", "spectrogram", "features"] = "raw"
    sfreq: PositiveInt | None = None  # None keeps the dataset's rate
    # Is subtracted from each EEG channel: "average", or the last channel, which is left out.
    reference: str | None = None
    notch: PositiveFloat | None = None
    highpass: PositiveFloat | None = None
    lowpass: PositiveFloat | None = None
    # "spectrum" also makes the recording's median spectrum flat.
    scale: Literal["none", "recording", "spectrum", "epoch"] = "none"
    standardize: bool = False  # by the mean and deviation of the training subjects
    # The network has one input for each of these kinds, which any channel of that kind can fill.
    any_channel: tuple[ChannelKind, ...] = ()

    # Trains and scores without the long wake around a night, and without epochs that lack a signal.
    trim_wake: bool = False

    # Further columns for the kind "features".
    night_scale: bool = False  # each feature again, scaled within its night
    smooth: tuple[Annotated[int, Field(ge=1, le=1000)], ...] = ()  # epochs on each side of a mean
    clock: bool = False  # the time of night
    # The places of a table's columns, in the order in which weights from elsewhere take them.
    columns: tuple[Annotated[int, Field(ge=MISSING_COLUMN)], ...] = ()

    @field_validator("any_channel", mode="before")
    @classmethod
    def _read_kinds(cls, kinds: object) -> object:
        """Also as they are typed: EEG, or eeg,eog."""
        if isinstance(kinds, str):
            kinds = kinds.split(",")
        if isinstance(kinds, list | tuple):
            return [str(kind).strip().upper() for kind in kinds]
        return kinds

    @field_validator("reference", "notch", "highpass", "lowpass", mode="before")
    @classmethod
    def _read_none(cls, value: object) -> object:
        return None if value in ("none", "None", 0) else value

    @property
    def filters(self) -> bool:
        return bool(self.reference or self.notch or self.highpass or self.lowpass)

    @property
    def drops_reference(self) -> bool:
        return self.reference not in (None, AVERAGE)

    @property
    def adds_context(self) -> bool:
        return self.night_scale or bool(self.smooth) or self.clock

    @property
    def depends_on_night(self) -> bool:
        """Whether an epoch's view changes with where its recording begins and ends."""
        return self.night_scale or self.clock or self.scale in ("recording", "spectrum")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.adds_context and self.kind != "features":
            raise ValueError(
                f"night_scale, smooth and clock need the kind 'features', not {self.kind!r}"
            )
        if self.highpass and self.lowpass and self.highpass >= self.lowpass:
            raise ValueError("highpass must be below lowpass")
        if self.reference and self.any_channel:
            raise ValueError("a reference needs fixed channels, so it excludes any_channel")
        return self


class Phase(Settings):
    """One stretch of training. Schedules are in shares of it, so they fit any number of passes."""

    enabled: bool = True
    # "encoder" trains on single epochs, through `epoch_head`.
    scope: Literal["encoder", "network"] = "network"
    # An encoder phase that draws epochs of one stage together, and needs no `epoch_head`.
    contrastive: bool = False
    temperature: PositiveFloat = 0.07  # contrastive phases only
    passes: PositiveInt = 10
    batch: PositiveInt = 64  # windows, or epochs in an encoder phase
    patience: PositiveInt | None = None
    checkpoint: Literal["best", "last"] = "best"

    optimizer: Annotated[str, _named_or_own("adam", "amsgrad", "adamw", "sgd")] = "adam"
    lr: PositiveFloat = 1e-3
    encoder_lr: NonNegativeFloat | None = None  # a constant rate for the encoder; 0 freezes it
    momentum: DropRate = 0.9
    weight_decay: NonNegativeFloat = 0
    l2: NonNegativeFloat = 0  # further decay of `Network.regularized()` alone
    clip: PositiveFloat | None = None
    schedule: Annotated[str, _named_or_own("constant", "cosine", "one-cycle", "steps")] = "constant"
    warmup: DropRate = 0
    # Each step is a share of the phase, and the factor of `lr` from then on.
    steps: tuple[tuple[Share, PositiveFloat], ...] = ()

    loss: Annotated[str, _named_or_own("cross-entropy", "focal")] = "cross-entropy"
    gamma: NonNegativeFloat = 2  # focal loss only
    alpha: PositiveFloat = 1  # focal loss only
    smoothing: DropRate = 0
    class_weights: Literal["none", "balanced", "sqrt", "inverse", "log", "n1"] = "none"
    # The loss is a mean over a batch's scored epochs, unless these say otherwise. How large it is
    # decides what `weight_decay`, `l2` and `clip` mean.
    sum_over_window: bool = False  # summed along each window
    sum_over_batch: bool = False  # summed across the windows
    weighted_mean: bool = False  # also divided by the mean class weight of those epochs

    sampling: Literal["natural", "balanced", "transitions"] = "natural"
    stride: PositiveInt | None = None  # between training sequences; None lays them end to end
    share: Annotated[float, Field(gt=0, le=1)] = 1  # of the windows, drawn anew for each pass
    max_windows: Annotated[int, Field(ge=2)] | None = None  # in a pass, however large the cohort

    # Augmentation of raw signals. `jitter` is in seconds; the others are probabilities.
    shift: Share = 0
    reverse: Share = 0
    jitter: Annotated[float, Field(ge=0, le=15)] = 0
    noise: Share = 0
    erase: Share = 0
    warp: Share = 0
    gain: Share = 0
    distort: Share = 0  # of each of SleePyCo's six distortions
    blank: Share = 0  # a span of the window becomes faint noise
    blank_channel: Share = 0
    blank_wraps: bool = False  # a span that passes the window's end goes on at its start
    blank_own_mean: bool = False  # a blank channel lies about its own mean, not that of all
    augment: Annotated[str, _named_or_own("none")] = "none"  # after those, and of any view

    @property
    def own_code(self) -> dict[str, str]:
        """By setting."""
        return {name: value for name in OWN_CODE if ":" in (value := getattr(self, name))}

    @property
    def frozen_encoder(self) -> bool:
        return self.encoder_lr == 0

    @property
    def augments(self) -> bool:
        return any(getattr(self, name) for name in AUGMENTATIONS)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.frozen_encoder and self.scope == "encoder":
            raise ValueError("an encoder phase cannot freeze the encoder: encoder_lr must not be 0")
        if self.contrastive and self.scope != "encoder":
            raise ValueError(
                "a contrastive phase must have the scope 'encoder'; to put one before the others, "
                "set phases.contrastive.passes"
            )
        return self


# What the small presets share. A short fit needs a rate that falls to zero, and mild weights.
SHORT_TRAINING = {
    "optimizer": "adamw",
    "momentum": 0.9,
    "weight_decay": 0.01,
    "l2": 0,
    "schedule": "one-cycle",
    "warmup": 0,
    "patience": None,
    "checkpoint": "best",
    "class_weights": "sqrt",
}
