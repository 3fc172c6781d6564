"""Any of Optuna's samplers and pruners, or a user's: as an object, and as the text that names it.

The text is what a study stores and its command repeats, such as "CmaEsSampler(popsize=8)".
"""

import ast
import inspect
import warnings
from contextlib import suppress
from typing import Any, Literal

import optuna

from somnobench.errors import InputError, unknown
from somnobench.storage import Storage
from somnobench.training.capture import capture
from somnobench_models.user_code import find_object

Kind = Literal["sampler", "pruner"]
KINDS: tuple[Kind, ...] = ("sampler", "pruner")
OURS = {
    "sampler": ("guided", "tpe", "random", "nsga2"),
    "pruner": ("racing", "halving", "median", "none"),
}
_HOMES = {"sampler": optuna.samplers, "pruner": optuna.pruners}
_BASES = {"sampler": optuna.samplers.BaseSampler, "pruner": optuna.pruners.BasePruner}


def _is_literal(value: object) -> bool:
    try:
        return bool(ast.literal_eval(repr(value)) == value)
    except (ValueError, SyntaxError):
        return False


def _shown(made: object, argument: str) -> object:
    return getattr(made, argument, getattr(made, f"_{argument}", None))


def name_of(kind: Kind, given: object) -> str:
    """Its class, with those arguments that it still shows and that are not at their default."""
    made = type(given)
    if not isinstance(given, _BASES[kind]):
        raise InputError(f"{kind} must be a name or one of Optuna's {kind}s, got {given!r}.")
    name = made.__name__
    if getattr(_HOMES[kind], name, None) is not made:
        name = f"{made.__module__}:{name}"
    usual = None
    with suppress(Exception), warnings.catch_warnings(action="ignore"):  # it may need arguments
        usual = made()
    arguments = []
    for key, parameter in inspect.signature(made).parameters.items():
        value = _shown(given, key)
        if _is_literal(value) and value not in (None, parameter.default, _shown(usual, key)):
            arguments.append(f"{key}={value!r}")
    return f"{name}({', '.join(arguments)})" if arguments else name


def make(storage: Storage, kind: Kind, text: str, seed: int) -> Any:
    """A class that takes a `seed` gets this one, unless the text gives another."""
    name, bracket, arguments = text.strip().partition("(")
    made = _class_named(storage, kind, name)
    try:
        call = ast.parse(f"f({arguments if bracket else ')'}", mode="eval").body
        assert isinstance(call, ast.Call)
        keywords = {str(each.arg): ast.literal_eval(each.value) for each in call.keywords}
        if "seed" in inspect.signature(made).parameters:
            keywords.setdefault("seed", seed)
        with warnings.catch_warnings(action="ignore"):  # many are called experimental
            return made(*map(ast.literal_eval, call.args), **keywords)
    except Exception as error:
        raise InputError(
            f"Cannot make the {kind} {text}: {type(error).__name__}: {error}. Give plain "
            f"arguments, as in '{name}(NAME=VALUE)', or pass the object from Python."
        ) from error


def _class_named(storage: Storage, kind: Kind, name: str) -> type:
    home, base = _HOMES[kind], _BASES[kind]
    if name.startswith("__main__:"):
        raise InputError(f"The {kind} {name} was defined in a script. Pass it from Python.")
    is_own = ":" in name
    found = find_object(*capture(storage, name), kind) if is_own else getattr(home, name, None)
    if isinstance(found, type) and issubclass(found, base):
        return found
    if is_own:
        raise InputError(f"{name} is no {kind}. Derive it from Optuna's {base.__name__}.")
    classes = [each for each in home.__all__ if each.endswith(kind.title()) and "Base" not in each]
    raise unknown(kind, name, [*OURS[kind], *classes])
