"""Turns the user's options into checked `Options` for the chosen method."""

from collections.abc import Iterable, Mapping
from typing import Any

from regqn_backend.errors import InputError
from regqn_backend.options.declarations import DECLARATIONS, Options
from regqn_backend.options.ipopt import (
    IPOPTS_MEANING,
    PROCESSOR_TIME,
    beside_scaled_tol,
    gathered,
    in_own_names,
    warn_of_ignored,
)
from regqn_backend.options.ipopt_names import IPOPT_NAMES

_ORDERED = [
    ("accept_ratio", "good_ratio"),
    ("poor_ratio", "good_ratio"),
    ("mu_min", "mu_max"),
    ("wolfe_decrease", "wolfe_curvature"),
]


def resolve(given: Mapping[str, Any], methods: Mapping[str, Mapping[str, Any]]) -> Options:
    """`methods` holds each method's defaults. A value of None leaves an option at its default."""
    given = gathered(given)
    has_ipopts_meaning = given.pop(IPOPTS_MEANING, False)
    processor_time_limit = given.pop(PROCESSOR_TIME, Options.processor_time_limit)
    method_name = given.get("method")
    method_name = Options.method if method_name is None else _convert("method", method_name)
    if method_name not in methods:
        raise _unknown("method", method_name, methods)
    defaults = methods[method_name]
    renamed, ignored = in_own_names(given, defaults)
    values = {}
    for name, value in renamed.items():
        if name not in DECLARATIONS:
            raise _unknown("option", name, DECLARATIONS, IPOPT_NAMES)
        if value is None:
            continue
        values[name] = _convert(name, value)
        if not DECLARATIONS[name].general and name not in defaults:
            users = ", ".join(other for other in methods if name in methods[other])
            raise InputError(f"Method '{method_name}' has no option '{name}'. These do: {users}.")
    if values.get("obj_scaling_factor") == 0:
        raise InputError("Option 'obj_scaling_factor' must not be 0.")
    merged = {**defaults, **values}
    if values.get("tol_is_scaled") and "tol" in values:
        merged = beside_scaled_tol(values["tol"]) | merged
    for smaller, larger in _ORDERED:
        if larger in defaults and smaller in defaults and merged[smaller] > merged[larger]:
            raise InputError(f"Option '{smaller}' must not exceed '{larger}'.")
    options = Options(
        **merged,
        given=frozenset(values),
        has_ipopts_meaning=has_ipopts_meaning,
        processor_time_limit=processor_time_limit,
    )
    warn_of_ignored(ignored, options)
    return options


def _convert(name: str, value: Any) -> Any:
    return DECLARATIONS[name].convert(value)


def _unknown(
    noun: str, name: object, known: Iterable[str], unlisted: Iterable[str] = ()
) -> InputError:
    import difflib  # here, as a solve without mistakes should not wait for it

    # A listed name that is close enough goes before a closer one of Ipopt's.
    nearest = difflib.get_close_matches(str(name).lower(), list(known), n=1, cutoff=0.85)
    nearest += difflib.get_close_matches(str(name).lower(), [*known, *unlisted], n=1, cutoff=0.5)
    hint = f"Did you mean '{nearest[0]}'? " if nearest else ""
    return InputError(f"Unknown {noun} {name!r}. {hint}The {noun}s are: {', '.join(known)}.")
