"""The architectures by name. A user's own is named "module:Class"."""

from importlib import import_module

from somnobench_models.errors import InputError, unknown
from somnobench_models.network import Network

ARCHITECTURES = {
    "ctcnet": "ctcnet:CTCNet",
    "tinysleepnet": "tinysleepnet:TinySleepNet",
    "chambon": "chambon:Chambon",
}


def find_architecture(name: str) -> type[Network]:
    if name in ARCHITECTURES:
        name = f"{__name__}.{ARCHITECTURES[name]}"
    elif ":" not in name:
        raise unknown("model", name, ARCHITECTURES)
    module, _, attribute = name.rpartition(":")
    try:
        found = getattr(import_module(module), attribute)
    except Exception as error:
        raise InputError(f"Cannot load the model {name}: {type(error).__name__}: {error}") from error
    if not (isinstance(found, type) and issubclass(found, Network)):
        raise InputError(f"{name} is not a model. Derive it from somnobench_models.Network.")
    return found
