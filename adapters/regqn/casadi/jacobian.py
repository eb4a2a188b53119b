"""The sparse Jacobian of the constraints, when it costs little more than the model itself."""

import itertools
import math
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import casadi
import numpy as np

from regqn.casadi.buffer import Buffers
from regqn.casadi.colouring import colours_of, entries_of
from regqn.casadi.gradient import Gradient
from regqn.casadi.structure import (
    DIRECT_PATTERN,
    Expression,
    RowSupport,
    row_counts,
    sampled_entries,
)
from regqn_backend.linear.sparse import Pattern, Sparse
from regqn_backend.linear.vectors import all_finite
from regqn_backend.problem import Indices, Vector

# A Jacobian is affordable if it is small outright, or within a fixed multiple of the model.
_SMALL_NONZEROS = 1_000_000
_NONZEROS_PER_LINE = 50
_SMALL_WORK = 50_000_000
_WORK_DONE_ONCE = 2_000_000_000  # a constant Jacobian is evaluated once a solve
_DIRECTIONS = 100
# What it costs to build a scalar Jacobian, in passes, as fitted to timings. It then runs in one.
_BUILD_COST, _BUILD_COST_PER_DIRECTION = 300, 20
_SHORT_RUN = 16  # Jacobians; a build that pays sooner is not put off
_FEW_PASSES = 24
_NARROW = 6  # entries in a row
_PASSES_PER_DIRECTION = 4  # beyond that, CasADi's forward mode has the better colouring
_BUFFERED_NUMBERS = 20_000_000  # in the buffers of all passes


class SymbolicJacobian:
    """One function for the nonzeros, which CasADi derives in the mode that suits each block."""

    def __init__(
        self,
        x: Expression,
        p: Expression,
        blocks: list[tuple[Indices, Expression]],
        function_options: Mapping[str, Any],
    ) -> None:
        # The columns of the transpose are rows, in the order of the blocks.
        transpose = casadi.horzcat(*(casadi.jacobian(g, x).T for _, g in blocks))
        self._buffers = Buffers(
            casadi.Function("nlp_jac_g", [x, p], [transpose], dict(function_options))
        )
        self._constant = not casadi.depends_on(transpose, x)
        columns, places = entries_of(transpose.sparsity())
        rows = np.concatenate([rows for rows, _ in blocks])[places]
        self._order = np.argsort(rows, kind="stable")
        self.pattern = Pattern(rows[self._order], columns[self._order], transpose.shape[::-1])

    def bind(self, parameters: Vector) -> Callable[[Vector], Sparse]:
        """The Jacobian as a function of x alone."""
        evaluate = self._buffers.bind(parameters)

        def jacobian(x: Vector) -> Sparse:
            return Sparse(self.pattern, evaluate(x)[0].take(self._order))

        return _once(jacobian) if self._constant else jacobian


class ReverseJacobian:
    """Rows that share no variable are one product Jᵀv, so nothing more is built.

    Once a solve's passes have cost as much as a `symbolic` Jacobian would have, that takes over.
    It derives each of the `blocks` of rows by itself.
    """

    def __init__(
        self,
        gradient: Gradient,
        transpose: casadi.Sparsity,
        colours: Indices,
        symbolic: Callable[[], SymbolicJacobian],
        blocks: list[Indices],
    ) -> None:
        size, count = transpose.shape
        columns, rows = entries_of(transpose)
        self.pattern = Pattern(rows, columns, (count, size))
        self._seeds = (colours == np.arange(colours.max() + 1)[:, None]).astype(float)
        self._places = colours[rows] * size + columns
        self._gradient, self._symbolic = gradient, cache(symbolic)
        self._constant = gradient.is_constant
        passes, widths = len(self._seeds), np.bincount(rows, minlength=count)
        shares = widths / max(rows.size, 1)
        directions = sum(
            min(passes, block.size, widths[block].max()) * shares[block].sum() for block in blocks
        )
        build = _BUILD_COST + _BUILD_COST_PER_DIRECTION * directions
        self._patience = build / (passes - 1) if passes > 1 else math.inf
        if self._patience < (1 if self._constant else _SHORT_RUN):
            self._patience = 0

    def bind(self, parameters: Vector) -> Callable[[Vector], Sparse]:
        one_pass = cache(lambda: self._gradient.passes(len(self._seeds)).bind(parameters))
        symbolic = cache(lambda: self._symbolic().bind(parameters))
        calls = itertools.count()

        def jacobian(x: Vector) -> Sparse:
            if next(calls) < self._patience:
                values = one_pass()(x, self._seeds)[0].take(self._places)
                if all_finite(values):  # or else a seed of 0 may have spread another row's infinity
                    return Sparse(self.pattern, values)
            return Sparse(self.pattern, symbolic()(x).on(self.pattern))

        return _once(jacobian) if self._constant else jacobian


def _once(jacobian: Callable[[Vector], Sparse]) -> Callable[[Vector], Sparse]:
    """For one that is constant."""
    known: list[Sparse] = []

    def constant(x: Vector) -> Sparse:
        if not known:
            known.append(jacobian(x))
        return known[0]

    return constant


def affordable_jacobian(
    x: Expression,
    p: Expression,
    g: Expression,
    values: casadi.Function,
    support: RowSupport,
    gradient: Gradient | None,
    function_options: Mapping[str, Any],
) -> SymbolicJacobian | ReverseJacobian | None:
    """The Jacobian of g, or None if its nonzeros or its passes would dwarf the model.

    `values` is the function (x, p) -> g. Give the `gradient` of yᵀg if passes may pay.
    """
    # A full row beside a full column needs n directions in either mode. Apart, the few wide rows
    # take one reverse pass each and the others a few forward passes.
    is_formed, least = x.nnz() * g.numel() <= DIRECT_PATTERN, max(_DIRECTIONS, x.numel() // 4)
    wide = support.most > least
    is_split = 0 < np.count_nonzero(wide) <= _DIRECTIONS
    if is_split and not is_formed:  # `most` is then only a bound
        wide[wide] = row_counts(values, np.flatnonzero(wide)) > least
    blocks = parts = _blocks((wide & is_split).astype(np.intp))

    def symbolic() -> SymbolicJacobian:
        expressions = [(rows, _selected(g, rows)) for rows in parts]
        return SymbolicJacobian(x, p, expressions, function_options)

    if gradient and (is_formed or (not wide.any() and _has_few_entries(values, support.most))):
        pattern = values.jac_sparsity(0, 0, True)
        transpose = pattern.T
        # Each direction sweeps a whole block, so the typical rows are derived without the longer.
        widths = np.diff(transpose.colind())
        limits = [max(_NARROW, 2 * np.sort(widths)[widths.size // 2]), _DIRECTIONS]
        parts = _blocks(np.searchsorted(sorted(limits), widths))
        most = max(_FEW_PASSES, _PASSES_PER_DIRECTION * int(support.most.max()))
        most = min(most, max(_FEW_PASSES, _BUFFERED_NUMBERS // (x.nnz() + g.numel())))
        # No colouring needs fewer passes than the fullest column has entries.
        if np.diff(pattern.colind()).max(initial=0) <= most:
            colouring = transpose.uni_coloring(pattern, most)
            if not colouring.is_null():
                return ReverseJacobian(gradient, transpose, colours_of(colouring), symbolic, parts)
    if all(_is_affordable(x, p, _selected(g, rows), support.most[rows]) for rows in blocks):
        return symbolic()
    return None


def _blocks(classes: Indices) -> list[Indices]:
    """The rows of each class that has any."""
    return [np.flatnonzero(classes == each) for each in np.flatnonzero(np.bincount(classes))]


def _selected(g: Expression, rows: Indices) -> Expression:
    return g if rows.size == g.numel() else g[rows.tolist()]


def _allowed_entries(function: casadi.Function) -> int:
    return int(
        max(_SMALL_NONZEROS, _NONZEROS_PER_LINE * (function.nnz_in(0) + function.nnz_out(0)))
    )


def _has_few_entries(function: casadi.Function, most: Indices) -> bool:
    allowed = _allowed_entries(function)
    return bool(most.sum() <= allowed or sampled_entries(function) <= allowed)


def _is_affordable(x: Expression, p: Expression, g: Expression, most: Indices) -> bool:
    rows, columns = g.numel(), x.numel()
    if min(rows, columns, most.max()) <= _NONZEROS_PER_LINE:
        return True
    function = casadi.Function("block", [x, p], [g])
    if not _has_few_entries(function, most):
        return False
    pattern = function.jac_sparsity(0, 0)
    # No colouring needs fewer directions than the fullest row or, in reverse mode, column.
    directions = min(np.diff(pattern.colind()).max(), np.diff(pattern.T.colind()).max())
    one_pass = function.n_instructions() + function.sz_w() + pattern.nnz()
    if pattern.nnz() > _allowed_entries(function):
        return False
    if directions <= _DIRECTIONS or directions * one_pass <= _SMALL_WORK:
        return True
    return bool(directions * one_pass <= _WORK_DONE_ONCE and casadi.is_linear(g, x))
