"""SciPy's callbacks as the backend's."""

import inspect
from collections.abc import Mapping
from time import perf_counter
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from regqn.scipy.constraints import ConstraintStack
from regqn_backend.errors import InputError
from regqn_backend.problem import Vector
from regqn_backend.result import Callback, Progress, Solution

# An optional second parameter is more often the user's own, as in `lambda x, log=log: ...`.
_NAMES_OF_THE_STATE = {"state", "res", "result", "intermediate_result", "optimize_result", "info"}


class _State(OptimizeResult):
    """Its `warm_start` is a copy of all the pairs, so it is made only if the callback reads it."""

    def __missing__(self, key: str) -> Any:
        if key != "warm_start" or "progress" not in vars(self):
            raise KeyError(key)
        self[key] = vars(self)["progress"].warm_start()
        return self[key]

    def __reduce__(self) -> tuple[Any, ...]:
        """As a plain result, which has the warm start if it is pickled during the callback."""
        saved = {"warm_start": self["warm_start"]} if "progress" in vars(self) else {}
        return OptimizeResult, ({**self, **saved},)


def adapt_callback(callback: Any, stack: ConstraintStack | None) -> Callback | None:
    """It is called after each iteration, and stops the run by raising `StopIteration`."""
    if callback is None:
        return None
    if not callable(callback):
        raise InputError(f"callback must be callable, not {callback!r:.80}.")
    parameters = _parameters(callback)
    wants_result = set(parameters) == {"intermediate_result"}
    wants_both = _takes_the_state(list(parameters.values()))
    began = perf_counter()

    def adapted(progress: Progress) -> bool:
        if not progress.iteration:
            return False
        if not (wants_result or wants_both):
            try:
                callback(progress.solution().x)
            except StopIteration:
                return True
            return False
        state = _state(progress, stack, perf_counter() - began)
        vars(state)["progress"] = progress
        try:
            if wants_both:  # the form of trust-constr, where a true return value stops the run
                return bool(callback(state.x, state))
            answer = callback(intermediate_result=state)
            return isinstance(answer, bool | np.bool_) and bool(answer)
        except StopIteration:
            return True
        finally:
            vars(state).clear()

    return adapted


def lagrangian_gradient(solution: Solution) -> Vector:
    known = solution.lagrangian_gradient
    return np.full_like(solution.x, np.nan) if known is None else known


def _parameters(callback: Any) -> Mapping[str, inspect.Parameter]:
    try:
        return inspect.signature(callback).parameters
    except (TypeError, ValueError):  # some built-in functions have no signature
        return {}


def _takes_the_state(parameters: list[inspect.Parameter]) -> bool:
    positional = [each for each in parameters if each.kind < each.VAR_POSITIONAL]
    if len(positional) < 2:
        return False
    second = positional[1]
    is_optional_state = second.default is None and second.name in _NAMES_OF_THE_STATE
    return second.default is second.empty or is_optional_state


def _state(progress: Progress, stack: ConstraintStack | None, seconds: float) -> OptimizeResult:
    """It has trust-constr's names too, for callbacks that were written for that method."""
    solution = progress.solution()
    return _State(
        x=solution.x,
        fun=solution.objective,
        jac=solution.gradient,
        nit=progress.iteration,
        nfev=progress.evaluations,
        optimality=progress.optimality,
        constr_violation=progress.violation,
        grad=solution.gradient,
        lagrangian_grad=lagrangian_gradient(solution),
        niter=progress.iteration,
        constr=stack.split(solution.constraint_values) if stack else [],
        v=stack.split(solution.constraint_multipliers) if stack else [],
        tr_radius=progress.step_norm,
        barrier_parameter=progress.parameter,
        execution_time=seconds,
    )
