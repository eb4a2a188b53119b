"""A CasADi function (x, p) -> (f, g) as a problem for the backend."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import casadi
import numpy as np

from regqn.casadi.buffer import Buffers
from regqn.casadi.constraints import SymbolicConstraints
from regqn.casadi.gradient import Gradient
from regqn.casadi.lagrangian import Lagrangian
from regqn.casadi.structure import Expression, expressions_of, gradient_in, is_arithmetic
from regqn_backend.problem import Indices, Names, Objective, Problem, Vector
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
        self._oracle, self._rows = oracle, None
        if oracle.numel_out(1):
            x, p, _, g = self._expressions
            self._rows = SymbolicConstraints(x, p, g, options)
        function = self._objective_function(options)
        objective = Gradient(lambda: function)
        self._objective = objective.passes()
        # Differences of an integrator's or a callback's gradient would be noise.
        self._lagrangian = None
        if is_arithmetic(oracle):
            self._lagrangian = Lagrangian(objective, self._rows.gradient if self._rows else None)
        self._analyses: dict[Any, Any] = {}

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
        evaluate = self._objective.bind(parameters)

        def value_and_gradient(x: Vector) -> tuple[float, Vector]:
            value, gradient = evaluate(x)
            return value.item(), gradient

        return Problem(
            start,
            Objective(value_and_gradient=value_and_gradient),
            lower,
            upper,
            constraints,
            names,
            negated,
            is_symbolic=self._lagrangian is not None,
            second_order=self._lagrangian.second_order(parameters) if self._lagrangian else None,
            analyses=self._analyses,
            unused=self._unused if constraints and constraints.jacobian else None,
        )

    def parameter_multipliers(self, solution: Solution, parameters: Vector) -> Vector:
        """CasADi's lam_p: minus the gradient of the Lagrangian in the parameters."""
        evaluate = self._parameter_gradient.bind(parameters)
        return -evaluate(solution.x, solution.constraint_multipliers)[0]

    @cached_property
    def _unused(self) -> Indices | None:
        """Modelling libraries such as do-mpc declare many."""
        if self._rows is None or self._lagrangian is None:
            return None
        if not (absent := self._rows.absent_variables()).size:
            return absent
        starts = np.array(self._objective.function.jac_sparsity(0, 0).colind())
        return absent[starts[absent] == starts[absent + 1]]

    @cached_property
    def _expressions(self) -> tuple[Expression, ...]:
        return expressions_of(self._oracle)

    def _objective_function(self, options: dict[str, Any]) -> casadi.Function:
        """(x, p) -> (f, ∇f)"""
        oracle = self._oracle
        is_plain = oracle.is_a("SXFunction") and oracle.nnz_in(0) and oracle.nnz_out(0)
        if is_plain and not (self._rows or options):
            # The factory saves a pass over the graph, but it refuses options such as `compiler`.
            x_name, f_name = oracle.name_in(0), oracle.name_out(0)
            outputs = [f_name, f"densify:grad:{f_name}:{x_name}"]
            return oracle.factory("nlp_grad_f", oracle.name_in(), outputs)
        x, p, f, _ = self._expressions
        return casadi.Function("nlp_grad_f", [x, p], [f, gradient_in(x, f)], options)

    @cached_property
    def _parameter_gradient(self) -> Buffers:
        x, p, f, g = self._expressions
        weights = type(g).sym("weights", g.numel())
        gradient = gradient_in(p, f + casadi.dot(weights, g))
        return Buffers(casadi.Function("nlp_grad_p", [x, weights, p], [gradient]))
