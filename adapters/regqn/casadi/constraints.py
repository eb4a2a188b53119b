"""The constraints of a symbolic model: values, derivatives, and the rows that are bounds."""

from functools import cache, cached_property, partial
from typing import Any

import casadi
import numpy as np

from regqn.casadi.buffer import Buffers
from regqn.casadi.counting import NonzeroCounts
from regqn.casadi.gradient import Gradient
from regqn.casadi.jacobian import SymbolicJacobian, affordable_jacobian
from regqn.casadi.structure import Expression, affine_rows, function_of, gradient_in, row_support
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
        self._values = Buffers(function_of("nlp_g", [x, p], [g], function_options))
        self._support = row_support(self._values.function)
        self._candidates = np.flatnonzero(self._support.most <= 1)

    def prepare(self) -> bool:
        """Builds the Jacobian, unless every row may be a bound. Whether there is one."""
        return self._candidates.size < self._g.numel() and not isinstance(self._jacobian, str)

    def constraints(
        self, parameters: Vector, lower: Vector, upper: Vector, multipliers: Vector | None
    ) -> Constraints:
        """The constraints for one value of the parameters, which must not change afterwards."""
        values = self._values.bind(parameters)
        product = cache(lambda: self.gradient.passes().bind(parameters))
        simple = self._simple_rows(parameters)
        all_simple = simple is not None and len(simple.rows) == len(lower)
        jacobian = "" if all_simple else self._jacobian
        return Constraints(
            lower,
            upper,
            values=lambda x: values(x)[0],
            transpose_product=lambda x, weights: product()(x, weights)[0],
            jacobian=None if isinstance(jacobian, str) else jacobian.bind(parameters),
            simple=simple,
            multipliers=multipliers,
            why_no_jacobian=jacobian if isinstance(jacobian, str) else "",
        )

    def absent_variables(self) -> Indices:
        """Those in no row. Call it only if the constraints have a Jacobian."""
        assert isinstance(self._jacobian, SymbolicJacobian)
        uses = np.bincount(self._jacobian.pattern.columns, minlength=self._x.numel())
        return np.flatnonzero(uses == 0)

    def _simple_rows(self, parameters: Vector) -> SimpleConstraints | None:
        if not self._candidates.size:
            return None
        evaluate, rows = self._coefficients.bind(parameters), self._candidates
        return finite_simple_rows(rows, self._support.columns[rows], *evaluate(0.0))

    @cached_property
    def _coefficients(self) -> Buffers:
        """Slopes and values of the rows that use at most one variable. NaN if not affine."""
        x, p = self._x, self._p
        affine = affine_rows(self._g[self._candidates.tolist()], x, p)
        slopes = casadi.jtimes(affine, x, type(x).ones(x.shape)) if x.numel() else 0 * affine
        outputs = [casadi.densify(slopes), casadi.densify(affine)]
        return Buffers(casadi.Function("coefficients", [x, p], outputs))

    @cached_property
    def _jacobian(self) -> SymbolicJacobian | str:
        counts = NonzeroCounts(self._values.function)
        return affordable_jacobian(self._x, self._p, self._g, counts, self._options)


def finite_simple_rows(
    rows: Indices, columns: Indices, slopes: Vector, offsets: Vector
) -> SimpleConstraints | None:
    """Those of the rows whose slope and offset are finite, if there are any."""
    kept = np.isfinite(slopes) & np.isfinite(offsets)
    if not kept.any():
        return None
    return SimpleConstraints(rows[kept], columns[kept], slopes[kept], offsets[kept])


def _transpose_product(
    x: Expression, p: Expression, g: Expression, options: dict[str, Any]
) -> casadi.Function:
    """(x, y, p) -> Jᵀy"""
    weights = type(g).sym("weights", g.numel())
    product = gradient_in(x, casadi.dot(weights, g))
    return function_of("nlp_jac_g_transpose", [x, weights, p], [product], options)
