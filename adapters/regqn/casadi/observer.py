"""Follows one solve: what `stats()` tells of it, and the user's `iteration_callback`."""

import warnings
from array import array
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter
from time import perf_counter, process_time
from typing import Any

import casadi
import numpy as np

from regqn.casadi.buffer import restore_interrupt
from regqn_backend.problem import Indices, Problem, Vector
from regqn_backend.result import Progress, Result, Solution

# Ipopt's keys, and the attribute of `Progress` behind each.
HISTORY = {
    "obj": "objective",
    "inf_pr": "violation",
    "inf_du": "optimality",
    "d_norm": "step_norm",
    "mu": "parameter",
    "regularization_size": "regularization",
    "alpha_pr": "primal_share",
    "alpha_du": "dual_share",
}
_OBJECTIVE, _CONSTRAINTS = "nlp_grad_f", "nlp_jac_g"
_HESSIAN, _CALLBACK = "nlp_hess_l", "callback_fun"
_row_of = attrgetter(*HISTORY.values())


@dataclass(frozen=True)
class IterationCallback:
    """A CasADi function of the solver's outputs that returns nonzero to stop."""

    function: casadi.Function
    step: int
    ignore_errors: bool
    rows: Indices  # the rows of the user's g that `detect_simple_bounds` left

    def asks_to_stop(self, solution: Solution) -> bool:
        try:
            (answer,) = self.function.call(self._arguments(solution))
        except RuntimeError as error:
            restore_interrupt(error)
            if not self.ignore_errors:
                raise
            warnings.warn(f"Ignored an error in iteration_callback: {error}", stacklevel=1)
            return False
        return float(answer) != 0

    def _arguments(self, solution: Solution) -> list[casadi.DM]:
        known: dict[str, tuple[slice | Indices, Vector | float]] = {
            "x": (slice(None), solution.x),
            "f": (slice(None), solution.objective),
            "g": (self.rows, solution.constraint_values),
            "lam_x": (slice(None), solution.bound_multipliers),
            "lam_g": (self.rows, solution.constraint_multipliers),
        }
        arguments = []
        for index, name in enumerate(casadi.nlpsol_out()):
            nonzeros = np.zeros(self.function.nnz_in(index))
            if nonzeros.size and name in known:  # a callback may declare an input empty
                where, values = known[name]
                nonzeros[where] = values
            arguments.append(casadi.DM(self.function.sparsity_in(index), nonzeros))
        return arguments


class Observer:
    """`record` and `call_back` are the backend's two callbacks."""

    def __init__(self, callback: IterationCallback | None) -> None:
        self.history = array("d")  # a row an iteration
        self._callback = callback
        self._timers = {name: Timer() for name in (_OBJECTIVE, _CONSTRAINTS, _HESSIAN, _CALLBACK)}
        self._began = process_time()

    def timed(self, problem: Problem) -> Problem:
        """Reading the processor's clock takes longer than arithmetic may, so that is left out."""
        timers, second_order, rows = self._timers, problem.second_order, problem.constraints
        if second_order and second_order.matrix:
            second_order = timers[_HESSIAN].around(second_order, "matrix")
            problem = replace(problem, second_order=second_order)
        if problem.is_symbolic:
            return problem
        names = "values", "jacobian", "transpose_product"
        return replace(
            problem,
            objective=timers[_OBJECTIVE].around(problem.objective, "value_and_gradient"),
            constraints=rows and timers[_CONSTRAINTS].around(rows, *names),
            second_order=second_order and timers[_CONSTRAINTS].around(second_order, "gradients"),
        )

    def record(self, progress: Progress) -> None:
        self.history.extend(_row_of(progress))

    def call_back(self, progress: Progress) -> bool:
        if self._callback is None or progress.iteration % self._callback.step:
            return False
        return self._timers[_CALLBACK].call(self._callback.asks_to_stop, progress.solution())

    def statistics(self, result: Result) -> list[tuple[str, int, float, float]]:
        """Each function's calls, seconds and processor seconds. One counts with its derivative.

        Arithmetic never waits, so it has the processor for the same share as the whole solve.
        """
        counts, timers = result.counts, self._timers
        share = min((process_time() - self._began) / result.seconds, 1.0) if result.seconds else 0.0
        rows = [("nlp_f", counts.objective, 0.0, 0.0), ("nlp_g", counts.constraints, 0.0, 0.0)]
        for name, calls, seconds in [
            (_OBJECTIVE, counts.gradient, counts.objective_seconds),
            (_CONSTRAINTS, counts.jacobian, counts.constraint_seconds),
            (_HESSIAN, timers[_HESSIAN].calls, 0.0),
            (_CALLBACK, timers[_CALLBACK].calls, 0.0),
        ]:
            if (timer := timers[name]).calls:
                rows += [(name, calls, timer.seconds, timer.processor_seconds)]
            else:
                rows += [(name, calls, seconds, share * seconds)]
        return rows


class Timer:
    calls, seconds, processor_seconds = 0, 0.0, 0.0

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        began, processor_began = perf_counter(), process_time()
        output = function(*arguments)
        self.calls += 1
        self.seconds += perf_counter() - began
        self.processor_seconds += process_time() - processor_began
        return output

    def around(self, owner: Any, *names: str) -> Any:
        """A copy of a dataclass, in which the functions of these names are timed."""
        functions = {name: function for name in names if (function := getattr(owner, name))}
        return replace(
            owner, **{name: partial(self.call, each) for name, each in functions.items()}
        )
