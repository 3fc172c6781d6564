"""The architectures by name. A user's own is named "module:Class"."""

from importlib import import_module

from somnobench_models.errors import InputError, unknown
from somnobench_models.network import Network
from somnobench_models.user_code import running

ARCHITECTURES = {
    "ctcnet": "ctcnet:CTCNet",
    "ccrrsleepnet": "ccrrsleepnet:CCRRSleepNet",
    "stgcn": "stgcn:STGCN",
    "3dsleepnet": "sleepnet3d:SleepNet3D",
    "bits-sleepnet": "bits_sleepnet:BiTSSleepNet",
    "tinysleepnet": "tinysleepnet:TinySleepNet",
    "deepsleepnet": "deepsleepnet:DeepSleepNet",
    "attnsleep": "attnsleep:AttnSleep",
    "seqsleepnet": "seqsleepnet:SeqSleepNet",
    "utime": "utime:UTime",
    "chambon": "chambon:Chambon",
    "graphsleepnet": "graphsleepnet:GraphSleepNet",
    "sleepyco": "sleepyco:SleePyCo",
    "sleeptransformer": "sleeptransformer:SleepTransformer",
    "l-seqsleepnet": "l_seqsleepnet:LSeqSleepNet",
    "usleep": "usleep:USleep",
    "features-gbt": "features_gbt:FeaturesGBT",
    "features-net": "features_net:FeaturesNet",
}
# `nas` is a family of networks to search, not a published model.
BUILT_IN = {**ARCHITECTURES, "nas": "nas:Composable"}


def find_architecture(name: str, code: str | None = None) -> type[Network]:
    """`code` is the digest of the copy that a user's network is imported from."""
    if name in BUILT_IN:
        name = f"{__name__}.{BUILT_IN[name]}"
    elif ":" not in name:
        raise unknown("model", name, BUILT_IN)
    module, _, attribute = name.rpartition(":")
    try:
        with running(code):
            found = getattr(import_module(module), attribute)
    except InputError:
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"
        raise InputError(f"Cannot load the model {name}: {cause}") from error
    if not (isinstance(found, type) and issubclass(found, Network)):
        raise InputError(f"{name} is not a model. Derive it from somnobench_models.Network.")
    return found
