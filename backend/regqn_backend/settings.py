"""Turns the user's options into checked `Options` for the chosen method."""

import difflib
from collections.abc import Iterable, Mapping
from typing import Any

from regqn_backend.errors import InputError
from regqn_backend.ipopt_names import translate
from regqn_backend.methods import METHODS
from regqn_backend.options import DECLARATIONS, Options

_ORDERED = [
    ("accept_ratio", "good_ratio"),
    ("poor_ratio", "good_ratio"),
    ("mu_min", "mu_max"),
    ("wolfe_decrease", "wolfe_curvature"),
]


def resolve_options(given: Mapping[str, Any]) -> Options:
    """A value of None leaves the option at its default."""
    values = {}
    for name, value in translate(given).items():
        if name not in DECLARATIONS:
            raise _unknown("option", name, DECLARATIONS)
        if value is not None:
            values[name] = DECLARATIONS[name].convert(value)
    method_name = values.get("method", Options.method)
    if method_name not in METHODS:
        raise _unknown("method", method_name, METHODS)
    defaults = METHODS[method_name].defaults
    for name in values:
        if not DECLARATIONS[name].general and name not in defaults:
            users = ", ".join(other for other in METHODS if name in METHODS[other].defaults)
            raise InputError(f"Method '{method_name}' has no option '{name}'. These do: {users}.")
    merged = {**defaults, **values}
    for smaller, larger in _ORDERED:
        if larger in defaults and smaller in defaults and merged[smaller] > merged[larger]:
            raise InputError(f"Option '{smaller}' must not exceed '{larger}'.")
    return Options(**merged, given=frozenset(values))


def method_defaults(name: str) -> dict[Any, list[str]]:
    """Each default of an option, with the methods that have it."""
    declaration = DECLARATIONS[name]
    groups: dict[Any, list[str]] = {}
    for method in METHODS.values():
        if declaration.general or name in method.defaults:
            default = method.defaults.get(name, declaration.default)
            groups.setdefault(default, []).append(method.name)
    return groups


def describe_default(name: str) -> str:
    defaults = method_defaults(name)
    return str(*defaults) if len(defaults) == 1 else "by method"


def _unknown(noun: str, name: object, known: Iterable[str]) -> InputError:
    nearest = difflib.get_close_matches(str(name).lower(), list(known), n=1, cutoff=0.5)
    hint = f"Did you mean '{nearest[0]}'? " if nearest else ""
    return InputError(f"Unknown {noun} {name!r}. {hint}The {noun}s are: {', '.join(known)}.")
