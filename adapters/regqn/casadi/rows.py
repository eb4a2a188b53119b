"""The constraints of a symbolic model: values, derivatives, and the rows that are bounds."""

from functools import cache, cached_property
from typing import Any

import casadi
import numpy as np

from regqn.casadi.buffer import BufferedFunction
from regqn.casadi.jacobian import SparseJacobian, affordable_jacobian
from regqn.casadi.structure import affine_rows, expressions_of, gradient_in, row_support
from regqn_backend.problem import Constraints, SimpleRows, Vector


class SymbolicRows:
    """The g of an oracle (x, p) -> (f, g). It has at least one row."""

    def __init__(self, oracle: casadi.Function, function_options: dict[str, Any]) -> None:
        self._options = function_options
        self._x, self._p, _, self._g = expressions_of(oracle)
        self._values = casadi.Function("nlp_g", [self._x, self._p], [self._g], function_options)
        self._support = row_support(self._values)
        self._candidates = np.flatnonzero(self._support.most <= 1)

    def constraints(
        self, parameters: Vector, lower: Vector, upper: Vector, multipliers: Vector | None
    ) -> Constraints:
        """The constraints for one value of the parameters."""
        parameters = np.array(parameters, dtype=float)  # a copy, as `product` binds it later
        values = BufferedFunction(self._values, parameters)
        product = cache(lambda: BufferedFunction(self._transpose_product, parameters))
        simple = self._simple_rows(parameters)
        all_simple = simple is not None and len(simple.rows) == self._g.numel()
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

    def _simple_rows(self, parameters: Vector) -> SimpleRows | None:
        if not self._candidates.size:
            return None
        origin = np.zeros(self._x.numel())
        slopes, offsets = BufferedFunction(self._coefficients, parameters)(origin)
        affine = np.isfinite(slopes) & np.isfinite(offsets)
        if not affine.any():
            return None
        rows = self._candidates[affine]
        return SimpleRows(rows, self._support.columns[rows], slopes[affine], offsets[affine])

    @cached_property
    def _coefficients(self) -> casadi.Function:
        """Slopes and values of the rows that use at most one variable. NaN if not affine."""
        x, p = self._x, self._p
        affine = affine_rows(self._g[self._candidates.tolist()], x, p)
        slopes = casadi.jtimes(affine, x, type(x).ones(x.shape)) if x.numel() else 0 * affine
        outputs = [casadi.densify(slopes), casadi.densify(affine)]
        return casadi.Function("coefficients", [x, p], outputs)

    @cached_property
    def _jacobian(self) -> SparseJacobian | None:
        return affordable_jacobian(self._x, self._p, self._g, self._support, self._options)

    @cached_property
    def _transpose_product(self) -> casadi.Function:
        weights = type(self._g).sym("weights", self._g.numel())
        product = gradient_in(self._x, casadi.dot(weights, self._g))
        inputs = [self._x, weights, self._p]
        return casadi.Function("nlp_jac_g_transpose", inputs, [product], self._options)
