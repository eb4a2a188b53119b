"""A CasADi function (x, p) -> (f, g) as a problem for the backend."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import casadi
import numpy as np

from regqn.casadi.buffer import Buffers
from regqn.casadi.lagrangian import Lagrangian
from regqn.casadi.rows import SymbolicRows
from regqn.casadi.structure import expressions_of, gradient_in, is_arithmetic
from regqn_backend.linear.vectors import all_finite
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
        self._options = options = dict(function_options or {})
        self._expressions = x, p, f, g = expressions_of(oracle)
        self._lagrangian = Lagrangian(x, p, f, g, options, is_arithmetic(oracle))
        self._analyses: dict[Any, Any] = {}
        # Scalar derivatives are slow to build and quick to run, so there one function serves all.
        self._sweeps_serve = isinstance(x, casadi.SX) and not options and x.is_dense()
        if options:  # such as jit, whose errors belong to the making of the solver
            _ = self._objective
        self._rows = None
        if g.numel():
            lagrangian = self._lagrangian if self._sweeps_serve else None
            self._rows = SymbolicRows(x, p, g, lagrangian, options)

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
        parameters = np.array(parameters, dtype=float)  # a copy, as some functions bind it later
        constraints = None
        if self._rows is not None:
            constraints = self._rows.constraints(
                parameters, constraint_lower, constraint_upper, multipliers
            )
        swept = self._sweeps_serve and (constraints is None or constraints.jacobian is not None)
        evaluate = self._swept_objective(parameters) if swept else self._objective_alone(parameters)
        return Problem(
            start,
            Objective(value_and_gradient=evaluate),
            lower,
            upper,
            constraints,
            names,
            negated,
            self._lagrangian.is_arithmetic,
            self._lagrangian.second_order(parameters),
            analyses=self._analyses,
        )

    def _objective_alone(self, parameters: Vector) -> Callable[[Vector], tuple[float, Vector]]:
        evaluate = self._objective.bind(parameters)

        def value_and_gradient(x: Vector) -> tuple[float, Vector]:
            value, gradient = evaluate(x)
            return value.item(), gradient

        return value_and_gradient

    def _swept_objective(self, parameters: Vector) -> Callable[[Vector], tuple[float, Vector]]:
        sweep = self._lagrangian.sweeps(1).bind(parameters)

        def value_and_gradient(x: Vector) -> tuple[float, Vector]:
            value, gradient = sweep(x, 1.0, 0.0)
            if self._rows is None or all_finite(gradient):
                return value.item(), gradient
            # A multiplier of 0 spreads a row's infinite derivative as NaN.
            alone = self._objective_alone(parameters)
            objective, gradient = alone(x)
            return objective, gradient.copy()

        return value_and_gradient

    def parameter_multipliers(self, solution: Solution, parameters: Vector) -> Vector:
        """CasADi's lam_p: minus the gradient of the Lagrangian in the parameters."""
        evaluate = self._parameter_gradient.bind(parameters)
        return -evaluate(solution.x, solution.constraint_multipliers)[0]

    @cached_property
    def _objective(self) -> Buffers:
        x, p, f, _ = self._expressions
        return Buffers(casadi.Function("nlp_grad_f", [x, p], [f, gradient_in(x, f)], self._options))

    @cached_property
    def _parameter_gradient(self) -> Buffers:
        x, p, f, g = self._expressions
        weights = type(g).sym("weights", g.numel())
        gradient = gradient_in(p, f + casadi.dot(weights, g))
        return Buffers(casadi.Function("nlp_grad_p", [x, weights, p], [gradient]))
