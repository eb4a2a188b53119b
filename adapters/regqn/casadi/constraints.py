"""The constraints of a symbolic model: values, derivatives, and the rows that are bounds."""

from functools import cache, cached_property, partial
from typing import Any

import casadi
import numpy as np

from regqn.casadi.buffer import Buffers
from regqn.casadi.gradient import Gradient
from regqn.casadi.jacobian import ReverseJacobian, SymbolicJacobian, affordable_jacobian
from regqn.casadi.structure import Expression, affine_rows, gradient_in, row_support
from regqn_backend.problem import Constraints, Indices, SimpleConstraints, Vector


class SymbolicConstraints:
    """The rows g(x, p), of which there is at least one."""

    def __init__(
        self,
        x: Expression,
        p: Expression,
        g: Expression,
        function_options: dict[str, Any],
    ) -> None:
        self._options = function_options
        self._x, self._p, self._g = x, p, g
        self.gradient = Gradient(partial(_transpose_product, x, p, g, function_options))
        self._values = Buffers(casadi.Function("nlp_g", [x, p], [g], function_options))
        self._support = row_support(self._values.function)
        self._candidates = np.flatnonzero(self._support.most <= 1)

    def constraints(
        self, parameters: Vector, lower: Vector, upper: Vector, multipliers: Vector | None
    ) -> Constraints:
        """The constraints for one value of the parameters, which must not change afterwards."""
        values = self._values.bind(parameters)
        product = cache(lambda: self.gradient.passes().bind(parameters))
        simple = self._simple_rows(parameters)
        all_simple = simple is not None and len(simple.rows) == len(lower)
        jacobian = None if all_simple else self._jacobian
        return Constraints(
            lower,
            upper,
            values=lambda x: values(x)[0],
            transpose_product=lambda x, weights: product()(x, weights)[0],
            jacobian=jacobian.bind(parameters) if jacobian else None,
            simple=simple,
            multipliers=multipliers,
        )

    def absent_variables(self) -> Indices:
        """Those in no row. Call it only if the constraints have a Jacobian."""
        assert self._jacobian is not None
        uses = np.bincount(self._jacobian.pattern.columns, minlength=self._x.numel())
        return np.flatnonzero(uses == 0)

    def _simple_rows(self, parameters: Vector) -> SimpleConstraints | None:
        if not self._candidates.size:
            return None
        evaluate = self._coefficients.bind(parameters)
        slopes, offsets = evaluate(0.0)
        affine = np.isfinite(slopes) & np.isfinite(offsets)
        if not affine.any():
            return None
        rows = self._candidates[affine]
        return SimpleConstraints(rows, self._support.columns[rows], slopes[affine], offsets[affine])

    @cached_property
    def _coefficients(self) -> Buffers:
        """Slopes and values of the rows that use at most one variable. NaN if not affine."""
        x, p = self._x, self._p
        affine = affine_rows(self._g[self._candidates.tolist()], x, p)
        slopes = casadi.jtimes(affine, x, type(x).ones(x.shape)) if x.numel() else 0 * affine
        outputs = [casadi.densify(slopes), casadi.densify(affine)]
        return Buffers(casadi.Function("coefficients", [x, p], outputs))

    @cached_property
    def _jacobian(self) -> SymbolicJacobian | ReverseJacobian | None:
        # Scalar derivatives are slow to build and quick to run, unless they are to be compiled.
        passes_pay = isinstance(self._x, casadi.SX) and self._x.is_dense() and not self._options
        gradient, values = self.gradient if passes_pay else None, self._values.function
        return affordable_jacobian(
            self._x, self._p, self._g, values, self._support, gradient, self._options
        )


def _transpose_product(
    x: Expression, p: Expression, g: Expression, options: dict[str, Any]
) -> casadi.Function:
    """(x, y, p) -> Jᵀy"""
    weights = type(g).sym("weights", g.numel())
    product = gradient_in(x, casadi.dot(weights, g))
    return casadi.Function("nlp_jac_g_transpose", [x, weights, p], [product], options)
