"""What ties stored results to the code that made them. The rules are in docs/contributing.md."""

# Raise this when a change alters what the fits of every model compute, as one to the trainer does.
RESULTS_VERSION = 1
# Raise a model's count when its shipped recipe is corrected. Recipes that were made from an earlier
# edition still train as they did, and their fits are outdated. Never lower or remove a count.
EDITIONS: dict[str, int] = {
    "attnsleep": 1,
    "bits-sleepnet": 1,
    "deepsleepnet": 1,
    "graphsleepnet": 1,
    "l-seqsleepnet": 1,
    "seqsleepnet": 1,
    "sleeptransformer": 1,
    "tinysleepnet": 1,
    "usleep": 1,
    "utime": 1,
}
# Raise a model's count when a change alters what its own fits compute, whatever their recipe.
CORRECTIONS: dict[str, int] = {}
# The settings that count in a key even at their defaults. Stored keys rest on these: never edit.
KEYED_SETTINGS = {
    "recipe": ("format model code channels view config phases size tuned_on"),
    "view": ("kind sfreq lowpass scale standardize"),
    "phase": (
        "enabled scope passes batch patience checkpoint optimizer lr encoder_lr momentum "
        "weight_decay l2 clip schedule warmup steps loss gamma alpha smoothing class_weights "
        "sum_over_window sampling stride share shift reverse jitter noise erase warp gain"
    ),
}
KEYED_CONFIGS = {
    "ctcnet": (
        "acfr msdcb transformer capsules neighbours width depth pooling dropout layers heads "
        "transformer_dropout capsule_length routing_rounds capsule_scale"
    ),
    "ccrrsleepnet": (
        "epoch_cnn epoch_rnn width epoch_width epoch_hidden dropout hidden layers context "
        "sequence_dropout"
    ),
    "stgcn": ("attention static learned dynamic phi width levels depth context target dropout"),
    "3dsleepnet": (
        "temporal time_frequency frequency lstm other_signals attention width frequency_width "
        "temporal_stride features hidden context"
    ),
    "bits-sleepnet": (
        "tfeb sfeb tsffm fclm trlm stem growth stride filters maps spectral_width heads hidden"
    ),
    "tinysleepnet": ("lstm width depth hidden context dropout"),
    "deepsleepnet": ("width depth dropout hidden layers context sequence_dropout"),
    "attnsleep": ("afr tce width pooling dropout maps layers heads attention_dropout"),
    "seqsleepnet": ("filters hidden context dropout"),
    "utime": ("width depth kernel dilation pools dense context"),
    "chambon": ("width neighbours dropout"),
    "graphsleepnet": ("attention neighbours width order hidden dropout smoothness sparsity"),
    "features-gbt": ("neighbours rounds leaves min_leaf feature_share"),
    "nas": ("front refine within across head width depth context dropout"),
}


def todays_edition(model: str) -> int:
    return EDITIONS.get(model, 0)


def results_version(model: str, edition: int | None = None) -> int:
    """A part of the key of each fit. Fits of a lower version than today's edition are outdated."""
    if edition is None:
        edition = todays_edition(model)
    return RESULTS_VERSION + CORRECTIONS.get(model, 0) + edition
