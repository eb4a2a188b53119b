"""A CasADi function (x, p) -> (f, g) as a problem for the backend."""

from collections.abc import Mapping
from functools import cache, cached_property
from typing import Any

import casadi
import numpy as np

from regqn.casadi.buffer import BufferedFunction
from regqn.casadi.jacobian import SparseJacobian, affordable_jacobian
from regqn.casadi.structure import Expression, affine_rows, row_support
from regqn_backend.problem import Constraints, Names, Objective, Problem, SimpleRows, Vector

_DEFAULT_NAMES = Names()


class SymbolicModel:
    """Builds each derivative function once, and only if a solve needs it.

    Every problem gets buffers of its own, so several may be solved at the same time.
    `function_options`, such as `jit`, go to the functions that a solve calls repeatedly.
    """

    def __init__(
        self, oracle: casadi.Function, function_options: Mapping[str, Any] | None = None
    ) -> None:
        self._options = dict(function_options or {})
        is_scalar = oracle.is_a("SXFunction")
        self._x, self._p = oracle.sx_in() if is_scalar else oracle.mx_in()
        # Inlined, so that the objective's functions hold none of the constraints' work.
        f, g = oracle.call([self._x, self._p], is_scalar or oracle.is_a("MXFunction"), False)
        f = casadi.densify(f) if f.numel() else type(f)(0)
        self._g = casadi.densify(casadi.vec(g))
        self._objective = self._function("nlp_grad_f", [], [f, self._gradient(f)])
        if self._g.numel():
            self._values = self._function("nlp_g", [], [self._g])
            self._find_simple_rows()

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
        if self._g.numel():
            constraints = self._constraints(
                np.array(parameters, dtype=float), constraint_lower, constraint_upper, multipliers
            )
        objective = Objective(value_and_gradient=value_and_gradient)
        return Problem(start, objective, lower, upper, constraints, names, negated)

    def _constraints(
        self, parameters: Vector, lower: Vector, upper: Vector, multipliers: Vector | None
    ) -> Constraints:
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

    def _find_simple_rows(self) -> None:
        """Prepare the slopes and offsets of the rows that use at most one variable."""
        self._support = row_support(self._values)
        self._candidates = np.flatnonzero(self._support.most <= 1)
        if self._candidates.size:
            x, p = self._x, self._p
            affine = affine_rows(self._g[self._candidates.tolist()], x, p)
            slopes = casadi.jtimes(affine, x, type(x).ones(x.shape)) if x.numel() else 0 * affine
            outputs = [casadi.densify(slopes), casadi.densify(affine)]
            self._coefficients = casadi.Function("coefficients", [x, p], outputs)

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
    def _jacobian(self) -> SparseJacobian | None:
        return affordable_jacobian(self._x, self._p, self._g, self._support, self._options)

    @cached_property
    def _transpose_product(self) -> casadi.Function:
        weights = type(self._g).sym("weights", self._g.numel())
        product = self._gradient(casadi.dot(weights, self._g))
        return self._function("nlp_jac_g_transpose", [weights], [product])

    def _gradient(self, scalar: Expression) -> Expression:
        if not self._x.numel():
            return type(scalar)(0, 1)
        return casadi.densify(casadi.gradient(scalar, self._x))

    def _function(
        self, name: str, inputs: list[Expression], outputs: list[Expression]
    ) -> casadi.Function:
        return casadi.Function(name, [self._x, *inputs, self._p], outputs, self._options)
