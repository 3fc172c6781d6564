"""The architectures by name. A user's own is named "module:Class"."""

from torch import nn

from somnobench_models.errors import InputError, unknown
from somnobench_models.network import Network
from somnobench_models.plain import as_network
from somnobench_models.user_code import find_object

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
    found = find_object(name, code, "model")
    if isinstance(found, type) and issubclass(found, Network):
        return found
    if isinstance(found, nn.Module):
        raise InputError(
            f"{name} is a module that is built already, and each fit needs a new one. "
            "Name its class, or a function that returns it."
        )
    if not callable(found) or (isinstance(found, type) and not issubclass(found, nn.Module)):
        raise InputError(f"{name} is not a model. Name an nn.Module, or a function that gives one.")
    return as_network(found)
