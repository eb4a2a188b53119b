"""Turns CasADi's requests for Ipopt into requests for regqn."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

from casadi import _casadi

_MARK = "instead_of_ipopt"  # the plugin's option that keeps it from warning
# These take Ipopt's name in their options, as in rootfinder(..., "nlpsol", {"nlpsol": "ipopt"}).
_WRAPPERS = ("rootfinder", "qpsol", "conic", "integrator")


def replacements() -> Iterator[tuple[dict[str, Any], str, Any]]:
    """CasADi's Python layer looks these up at each call, however the user imported its names."""
    table = vars(_casadi)
    yield table, "nlpsol", partial(_nlpsol, table["nlpsol"])
    yield table, "Opti_solver", partial(_opti_solver, table["Opti_solver"])
    for name in _WRAPPERS:
        yield table, name, partial(_wrapper, table[name])


def _nlpsol(original: Callable[..., Any], *arguments: Any) -> Any:
    match arguments:
        case (name, str("ipopt"), problem):
            return original(name, "regqn", problem, {_MARK: True})
        case (name, str("ipopt"), problem, Mapping() as options):
            return original(name, "regqn", problem, {**options, _MARK: True})
    return _wrapper(original, *arguments)


def _opti_solver(original: Callable[..., Any], *arguments: Any) -> Any:
    match arguments:
        case (opti, str("ipopt"), *given) if len(given) <= 2 and all(map(_is_options, given)):
            options, ipopts = given + [{}] * (2 - len(given))
            # Opti would file its last argument under the solver's name.
            addressed = {"ipopt": ipopts} if ipopts else {}
            return original(opti, "regqn", {**options, **addressed, _MARK: True})
    return _wrapper(original, *arguments)


def _wrapper(original: Callable[..., Any], *arguments: Any) -> Any:
    return original(*map(_with_inner_solvers_replaced, arguments))


def _is_options(value: Any) -> bool:
    return isinstance(value, Mapping)


def _with_inner_solvers_replaced(options: Any) -> Any:
    if not isinstance(options, dict):
        return options
    changed = {key: _with_inner_solvers_replaced(value) for key, value in options.items()}
    for key, value in options.items():
        if isinstance(value, str) and value == "ipopt" and str(key).split(".")[-1] == "nlpsol":
            changed[key] = "regqn"
            if isinstance(inner := changed.get(f"{key}_options"), dict):
                changed[f"{key}_options"] = {**inner, _MARK: True}
            else:
                changed[f"{key}_options.{_MARK}"] = True
    return changed
