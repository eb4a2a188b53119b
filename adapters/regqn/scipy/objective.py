"""SciPy's `fun`, `jac` and `args` as a backend objective."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import HessianUpdateStrategy

from regqn_backend.errors import InputError
from regqn_backend.problem import Objective

SCHEMES = ("2-point", "3-point", "cs")


def build_objective(fun: Any, jac: Any, args: tuple[Any, ...]) -> Objective:
    if not callable(fun):
        raise InputError(f"fun must be callable, not {fun!r:.80}.")
    value = with_arguments(fun, args)
    if callable(jac):
        return Objective(value, with_arguments(jac, args))
    if isinstance(jac, int | np.bool_) and jac:
        return Objective(value_and_gradient=value)
    scheme = difference_scheme(jac, "jac must be callable, True, None")
    return Objective(value, central=scheme == "3-point", complex_step=scheme == "cs")


def with_arguments(function: Callable[..., Any], args: tuple[Any, ...]) -> Callable[..., Any]:
    return (lambda x: function(x, *args)) if args else function


def difference_scheme(jac: Any, demand: str) -> str:
    """`demand` opens the error message."""
    if jac is None or (isinstance(jac, int | np.bool_) and not jac):
        return SCHEMES[0]
    if isinstance(jac, str) and jac in SCHEMES:
        return jac
    raise InputError(f"{demand} or one of {', '.join(SCHEMES)}, not {jac!r:.80}.")


def given_hessian(hess: Any, noun: str) -> Callable[..., Any] | None:
    """None also for SciPy's ways to approximate it, as regqn has its own."""
    if callable(hess):
        return hess
    if isinstance(hess, HessianUpdateStrategy | None) or (
        isinstance(hess, str) and hess in SCHEMES
    ):
        return None
    raise InputError(
        f"{noun} must be callable, a HessianUpdateStrategy or one of {', '.join(SCHEMES)},"
        f" not {hess!r:.80}."
    )
