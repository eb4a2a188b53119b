"""A model's functions as CasADi derives them, for any graph."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import casadi
import numpy as np

from regqn.casadi.buffer import Buffers
from regqn.casadi.constraints import SymbolicConstraints
from regqn.casadi.gradient import Gradient
from regqn.casadi.lagrangian import Lagrangian
from regqn.casadi.structure import (
    Calls,
    Expression,
    calls_of,
    expressions_of,
    function_of,
    gradient_in,
)
from regqn_backend.problem import Constraints, Indices, Objective, SecondOrder, Vector


class DerivedFunctions:
    """Builds each derivative function once, and only if a solve needs it."""

    def __init__(self, oracle: casadi.Function, function_options: Mapping[str, Any]) -> None:
        options = dict(function_options)
        self._oracle, self._rows = oracle, None
        if oracle.numel_out(1):
            x, p, _, g = self._expressions
            self._rows = SymbolicConstraints(x, p, g, options)
        function = self._objective_function(options)
        objective = Gradient(lambda: function)
        self._objective = objective.passes()
        calls = calls_of(oracle)
        self.is_exact = calls is Calls.ARITHMETIC
        self._lagrangian = None
        if calls is not Calls.UNKNOWN:
            rows = self._rows.gradient if self._rows else None
            self._lagrangian = Lagrangian(objective, rows, calls)

    def prepare(self, most_colours: int) -> None:
        if self._rows and self._rows.prepare() and self._lagrangian and most_colours:
            self._lagrangian.pattern(most_colours)

    def bind(
        self, parameters: Vector, lower: Vector, upper: Vector, multipliers: Vector | None
    ) -> tuple[Objective, Constraints | None, SecondOrder | None]:
        """For one value of the parameters, which must not change afterwards."""
        evaluate = self._objective.bind(parameters)

        def value_and_gradient(x: Vector) -> tuple[float, Vector]:
            value, gradient = evaluate(x)
            return value.item(), gradient

        return (
            Objective(value_and_gradient=value_and_gradient),
            self._rows.constraints(parameters, lower, upper, multipliers) if self._rows else None,
            self._lagrangian.second_order(parameters) if self._lagrangian else None,
        )

    def parameter_gradient(self, x: Vector, multipliers: Vector, parameters: Vector) -> Vector:
        """Of f + yᵀg."""
        return self._parameter_gradient.bind(parameters)(x, multipliers)[0].copy()

    def hessian_entries(self) -> tuple[Indices, Indices] | None:
        return self._lagrangian.entries if self._lagrangian else None

    @cached_property
    def unused(self) -> Indices | None:
        """Ask only if the constraints have a Jacobian."""
        if self._rows is None or not self.is_exact:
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
        x, p, f, _ = self._expressions
        return function_of("nlp_grad_f", [x, p], [f, gradient_in(x, f)], options)

    @cached_property
    def _parameter_gradient(self) -> Buffers:
        x, p, f, g = self._expressions
        weights = type(g).sym("weights", g.numel())
        gradient = gradient_in(p, f + casadi.dot(weights, g))
        return Buffers(casadi.Function("nlp_grad_p", [x, weights, p], [gradient]))
