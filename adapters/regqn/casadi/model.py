"""A CasADi function (x, p) -> (f, g) as a problem for the backend."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import casadi

from regqn.casadi.buffer import BufferedFunction
from regqn.casadi.rows import SymbolicRows
from regqn.casadi.structure import expressions_of, gradient_in
from regqn_backend.problem import Names, Objective, Problem, Vector
from regqn_backend.result import Solution

_DEFAULT_NAMES = Names()


class SymbolicModel:
    """Builds each derivative function once, and only if a solve needs it.

    Every problem gets buffers of its own, so several may be solved at the same time.
    `function_options`, such as `jit`, go to the functions that a solve calls repeatedly.
    """

    def __init__(
        self, oracle: casadi.Function, function_options: Mapping[str, Any] | None = None
    ) -> None:
        options = dict(function_options or {})
        self._oracle = oracle
        self._objective = _objective_function(oracle, options)
        self._rows = SymbolicRows(oracle, options) if oracle.numel_out(1) else None

    def problem(
        self,
        *,
        start: Vector,
        parameters: Vector,
        lower: Vector | None,
        upper: Vector | None,
        constraint_lower: Vector,
        constraint_upper: Vector,
        multipliers: Vector | None = None,
        names: Names = _DEFAULT_NAMES,
        negated: bool = False,
    ) -> Problem:
        """The problem for one value of the parameters."""
        evaluate = BufferedFunction(self._objective, parameters)

        def value_and_gradient(x: Vector) -> tuple[float, Vector]:
            value, gradient = evaluate(x)
            return value.item(), gradient

        constraints = None
        if self._rows is not None:
            constraints = self._rows.constraints(
                parameters, constraint_lower, constraint_upper, multipliers
            )
        objective = Objective(value_and_gradient=value_and_gradient)
        return Problem(start, objective, lower, upper, constraints, names, negated)

    def parameter_multipliers(self, solution: Solution, parameters: Vector) -> Vector:
        """CasADi's lam_p: minus the gradient of the Lagrangian in the parameters."""
        evaluate = BufferedFunction(self._parameter_gradient, parameters)
        return -evaluate(solution.x, solution.constraint_multipliers)[0]

    @cached_property
    def _parameter_gradient(self) -> casadi.Function:
        x, p, f, g = expressions_of(self._oracle)
        weights = type(g).sym("weights", g.numel())
        gradient = gradient_in(p, f + casadi.dot(weights, g))
        return casadi.Function("nlp_grad_p", [x, weights, p], [gradient])


def _objective_function(oracle: casadi.Function, options: dict[str, Any]) -> casadi.Function:
    """(x, p) -> (f, ∇f)"""
    if oracle.nnz_in(0) and oracle.nnz_out(0) and not options:
        # The factory saves a copy of the graph, but it refuses options such as `compiler`.
        x_name, f_name = oracle.name_in(0), oracle.name_out(0)
        outputs = [f_name, f"densify:grad:{f_name}:{x_name}"]
        return oracle.factory("nlp_grad_f", oracle.name_in(), outputs)
    x, p, f, _ = expressions_of(oracle)
    return casadi.Function("nlp_grad_f", [x, p], [f, gradient_in(x, f)], options)
