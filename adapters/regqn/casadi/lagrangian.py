"""One function, (x, w, y) -> ∇(w f + yᵀg), from whose sweeps all other derivatives can come."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import casadi
import numpy as np

from regqn.casadi.buffer import Buffers
from regqn.casadi.colouring import colour_entries, entries_of
from regqn.casadi.structure import (
    DIRECT_PATTERN,
    Expression,
    gradient_in,
    row_counts,
    row_support,
    sampled_entries,
)
from regqn_backend.problem import HessianPattern, Indices, Matrix, SecondOrder, Vector

_QUADRATIC_IS_QUICK = 5000  # variables
_SUSPECTS = 64  # rows, which one sweep examines
_FULL_SHARE = 0.25
_ENTRIES_PER_VARIABLE = 200  # a larger pattern is not even formed


class Lagrangian:
    """Each function, pattern and colouring is built when a solve first needs it."""

    def __init__(
        self,
        x: Expression,
        p: Expression,
        f: Expression,
        g: Expression,
        options: Mapping[str, Any],
        is_arithmetic: bool,
    ) -> None:
        self.is_arithmetic = is_arithmetic
        self._expressions = x, p, f, g
        self._options = dict(options)
        self._sweeps: dict[int, Buffers] = {}
        self._coloured: HessianPattern | None = None
        self._refused = 0  # the most colours that are known not to suffice

    @cached_property
    def function(self) -> casadi.Function:
        """(x, w, y, p) -> (f, gradient)"""
        x, p, f, g = self._expressions
        weight, multipliers = type(x).sym("w"), type(x).sym("y", g.numel())
        gradient = gradient_in(x, weight * f + casadi.dot(multipliers, g))
        inputs = [x, weight, multipliers, p]
        return casadi.Function("nlp_grad_lag", inputs, [f, gradient], self._options)

    def sweeps(self, count: int) -> Buffers:
        """For `count` evaluations in one call."""
        if count not in self._sweeps:
            function = self.function if count == 1 else self.function.map(count)
            self._sweeps[count] = Buffers(function, count)
        return self._sweeps[count]

    def second_order(self, parameters: Vector) -> SecondOrder:
        bound: dict[int, Callable[..., list[Vector]]] = {}

        def gradients(points: Matrix, weight: float, multipliers: Vector) -> Matrix:
            if (count := len(points)) not in bound:
                bound[count] = self.sweeps(count).bind(parameters)
            return bound[count](points, weight, multipliers)[1].reshape(points.shape)

        return SecondOrder(self._hessian_pattern, gradients, lambda: self._sweep_cost)

    @cached_property
    def _sweep_cost(self) -> float:
        """A vector operation costs about its length, for which the work space stands in."""
        function = self.function
        if function.find_functions():
            return 0.0
        scalar = function.is_a("SXFunction")
        return function.n_instructions() * (1 if scalar else 20) + 5 * function.sz_w()

    def _hessian_pattern(self, most_colours: int) -> HessianPattern | None:
        if self._coloured is None and most_colours > self._refused:
            entries = self._entries
            size = self.function.nnz_in(0)
            self._coloured = entries and colour_entries(*entries, size, most_colours)
            self._refused = most_colours if self._coloured is None else 0
        coloured = self._coloured
        return coloured if coloured and coloured.colours.max(initial=0) < most_colours else None

    @cached_property
    def _entries(self) -> tuple[Indices, Indices] | None:
        """Those of the Hessian. None if differences would be noisy, or the entries too many."""
        function, size = self.function, self.function.nnz_in(0)
        if not (size and self.is_arithmetic):
            return None
        if size * size <= DIRECT_PATTERN:
            return entries_of(function.jac_sparsity(1, 0))
        x = casadi.MX.sym("x", size)
        rest = casadi.MX.sym("rest", 1 + function.nnz_in(2) + function.nnz_in(3))
        others = casadi.vertsplit(rest, [0, 1, 1 + function.nnz_in(2), rest.numel()])
        others[2] = casadi.sparsity_cast(others[2], function.sparsity_in(3))

        def gradient(point: casadi.MX) -> casadi.MX:
            return function(casadi.sparsity_cast(point, function.sparsity_in(0)), *others)[1].nz[:]

        whole = casadi.Function("gradient", [x, rest], [gradient(x)])
        if sampled_entries(whole) > _ENTRIES_PER_VARIABLE * size:
            return None
        hubs = _full_rows(whole) if size > _QUADRATIC_IS_QUICK else np.empty(0, np.intp)
        if not hubs.size:
            return entries_of(function.jac_sparsity(1, 0))
        narrow, point = np.delete(np.arange(size), hubs), casadi.MX.zeros(size)
        point[narrow.tolist()] = part = casadi.MX.sym("part", narrow.size)
        inner = casadi.Function("inner", [part, rest], [gradient(point)[narrow.tolist()]])
        rows, columns = entries_of(inner.jac_sparsity(0, 0))
        return (
            np.concatenate([narrow[rows], hubs.repeat(size)]),
            np.concatenate([narrow[columns], np.tile(np.arange(size), hubs.size)]),
        )


def _full_rows(gradient: casadi.Function) -> Indices:
    """Beside these, CasADi's search for a pattern takes quadratic time, so they are set apart."""
    size = gradient.nnz_out(0)
    most = row_support(gradient).most
    suspects = np.argsort(-most, kind="stable")[:_SUSPECTS]
    suspects = suspects[most[suspects] > size * _FULL_SHARE]
    return (
        suspects[row_counts(gradient, suspects) > size * _FULL_SHARE] if suspects.size else suspects
    )
