"""Follows one solve: what `stats()` tells of it, and the user's `iteration_callback`."""

import warnings
from array import array
from dataclasses import dataclass, replace
from operator import attrgetter
from time import perf_counter
from typing import Any

import casadi
import numpy as np

from regqn.casadi.buffer import restore_interrupt
from regqn_backend.problem import Indices, Problem, Vector
from regqn_backend.result import Progress, Solution

# Ipopt's keys, and the attribute of `Progress` behind each.
HISTORY = {
    "obj": "objective",
    "inf_pr": "violation",
    "inf_du": "optimality",
    "d_norm": "step_norm",
    "mu": "parameter",
    "regularization_size": "parameter",
    "alpha_pr": "primal_share",
    "alpha_du": "dual_share",
}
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
    """The backend's callback."""

    def __init__(self, callback: IterationCallback | None) -> None:
        self.history = array("d")  # a row an iteration
        self.calls = 0
        self.seconds = 0.0
        self.hessian_calls = 0
        self.hessian_seconds = 0.0
        self._callback = callback

    def counting_hessians(self, problem: Problem) -> Problem:
        """The backend counts the calls of every other function."""
        second_order = problem.second_order
        if second_order is None or (matrix := second_order.matrix) is None:
            return problem

        def counted(x: Vector, weight: float, multipliers: Vector) -> Any:
            began = perf_counter()
            hessian = matrix(x, weight, multipliers)
            self.hessian_calls += 1
            self.hessian_seconds += perf_counter() - began
            return hessian

        return replace(problem, second_order=replace(second_order, matrix=counted))

    def __call__(self, progress: Progress) -> bool:
        self.history.extend(_row_of(progress))
        if self._callback is None or progress.iteration % self._callback.step:
            return False
        began = perf_counter()
        stop = self._callback.asks_to_stop(progress.solution())
        self.calls += 1
        self.seconds += perf_counter() - began
        return stop
