"""Turns the user's options into checked `Options` for the chosen method."""

import difflib
from collections.abc import Iterable, Mapping
from typing import Any

from regqn_backend.errors import InputError
from regqn_backend.options.declarations import DECLARATIONS, Options
from regqn_backend.options.ipopt_names import translate

_ORDERED = [
    ("accept_ratio", "good_ratio"),
    ("poor_ratio", "good_ratio"),
    ("mu_min", "mu_max"),
    ("wolfe_decrease", "wolfe_curvature"),
]


def resolve(given: Mapping[str, Any], methods: Mapping[str, Mapping[str, Any]]) -> Options:
    """`methods` holds each method's defaults. A value of None leaves an option at its default."""
    values = {}
    for name, value in translate(given).items():
        if name not in DECLARATIONS:
            raise _unknown("option", name, DECLARATIONS)
        if value is not None:
            values[name] = DECLARATIONS[name].convert(value)
    method_name = values.get("method", Options.method)
    if method_name not in methods:
        raise _unknown("method", method_name, methods)
    defaults = methods[method_name]
    for name in values:
        if not DECLARATIONS[name].general and name not in defaults:
            users = ", ".join(other for other in methods if name in methods[other])
            raise InputError(f"Method '{method_name}' has no option '{name}'. These do: {users}.")
    merged = {**defaults, **values}
    for smaller, larger in _ORDERED:
        if larger in defaults and smaller in defaults and merged[smaller] > merged[larger]:
            raise InputError(f"Option '{smaller}' must not exceed '{larger}'.")
    return Options(**merged, given=frozenset(values))


def _unknown(noun: str, name: object, known: Iterable[str]) -> InputError:
    nearest = difflib.get_close_matches(str(name).lower(), list(known), n=1, cutoff=0.5)
    hint = f"Did you mean '{nearest[0]}'? " if nearest else ""
    return InputError(f"Unknown {noun} {name!r}. {hint}The {noun}s are: {', '.join(known)}.")
