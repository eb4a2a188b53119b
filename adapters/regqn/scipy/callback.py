"""SciPy's callbacks as the backend's."""

import inspect
from collections.abc import Mapping
from typing import Any

from scipy.optimize import OptimizeResult

from regqn_backend.errors import InputError
from regqn_backend.result import Callback, Progress


def adapt_callback(callback: Any) -> Callback | None:
    """It is called after each iteration, and stops the run by raising `StopIteration`."""
    if callback is None:
        return None
    if not callable(callback):
        raise InputError(f"callback must be callable, not {callback!r:.80}.")
    parameters = _parameters(callback)
    wants_result = set(parameters) == {"intermediate_result"}
    wants_both = (
        sum(
            parameter.default is parameter.empty and parameter.kind < parameter.VAR_POSITIONAL
            for parameter in parameters.values()
        )
        == 2
    )

    def adapted(progress: Progress) -> bool:
        if not progress.iteration:
            return False
        state = _state(progress)
        try:
            if wants_both:  # the form of trust-constr, where a true return value stops the run
                return bool(callback(state.x, state))
            if wants_result:
                callback(intermediate_result=state)
            else:
                callback(state.x)
        except StopIteration:
            return True
        return False

    return adapted


def _parameters(callback: Any) -> Mapping[str, inspect.Parameter]:
    try:
        return inspect.signature(callback).parameters
    except (TypeError, ValueError):  # some built-in functions have no signature
        return {}


def _state(progress: Progress) -> OptimizeResult:
    solution = progress.solution()
    return OptimizeResult(
        x=solution.x,
        fun=solution.objective,
        jac=solution.gradient,
        nit=progress.iteration,
        nfev=progress.evaluations,
        optimality=progress.optimality,
        constr_violation=progress.violation,
    )
