"""The sparse Jacobian of the constraints, when it costs little more than the model itself."""

from collections.abc import Callable, Mapping
from typing import Any

import casadi
import numpy as np
import scipy.sparse

from regqn.casadi.buffer import BufferedFunction
from regqn.casadi.structure import Expression, RowSupport
from regqn_backend.problem import Indices, SparseMatrix, Vector

_SWEEP = 64  # the rows or columns whose pattern CasADi finds in one pass over the model

# A Jacobian is affordable if it is small outright, or within a fixed multiple of the model.
_SMALL_NONZEROS = 1_000_000
_NONZEROS_PER_LINE = 50
_SMALL_WORK = 50_000_000
_WORK_DONE_ONCE = 2_000_000_000  # a constant Jacobian is evaluated once a solve
_DIRECTIONS = 100


class SparseJacobian:
    """One function for the nonzeros, and the fixed CSR pattern that they fill."""

    def __init__(
        self,
        x: Expression,
        p: Expression,
        blocks: list[tuple[Indices, Expression]],
        function_options: Mapping[str, Any],
    ) -> None:
        # The columns of the transpose are rows, in the order of the blocks.
        transpose = casadi.horzcat(*(casadi.jacobian(g, x).T for _, g in blocks))
        order = np.argsort(np.concatenate([rows for rows, _ in blocks]))
        self._function = casadi.Function("nlp_jac_g", [x, p], [transpose], dict(function_options))
        self._constant = not casadi.depends_on(transpose, x)
        # Each entry is its own position among the function's nonzeros.
        self._positions = scipy.sparse.csr_array(
            (np.arange(transpose.nnz()), transpose.row(), transpose.colind()),
            shape=transpose.shape[::-1],
        )[order]

    def bind(self, parameters: Vector) -> Callable[[Vector], SparseMatrix]:
        """The Jacobian as a function of x alone."""
        evaluate, positions = BufferedFunction(self._function, parameters), self._positions
        nonzeros = None

        def jacobian(x: Vector) -> SparseMatrix:
            nonlocal nonzeros
            if nonzeros is None or not self._constant:
                (nonzeros,) = evaluate(x)
            entries = nonzeros[positions.data], positions.indices.copy(), positions.indptr.copy()
            return scipy.sparse.csr_array(entries, shape=positions.shape)

        return jacobian


def affordable_jacobian(
    x: Expression,
    p: Expression,
    g: Expression,
    support: RowSupport,
    function_options: Mapping[str, Any],
) -> SparseJacobian | None:
    """The Jacobian of g, or None if its nonzeros or its sweeps would dwarf the model."""
    # A full row beside a full column needs n directions in either mode. Apart, the few wide rows
    # take one reverse sweep each and the others a few forward sweeps.
    wide = support.most > max(_DIRECTIONS, x.numel() // 4)
    if 0 < np.count_nonzero(wide) <= _DIRECTIONS and not wide.all():
        parts = np.flatnonzero(~wide), np.flatnonzero(wide)
        blocks = [(rows, g[rows.tolist()]) for rows in parts]
    else:
        blocks = [(np.arange(g.numel()), g)]
    if all(_is_affordable(x, p, block, support.most[rows]) for rows, block in blocks):
        return SparseJacobian(x, p, blocks, function_options)
    return None


def _is_affordable(x: Expression, p: Expression, g: Expression, most: Indices) -> bool:
    rows, columns = g.numel(), x.numel()
    if min(rows, columns, most.max()) <= _NONZEROS_PER_LINE:
        return True
    function = casadi.Function("block", [x, p], [g])
    allowed = max(_SMALL_NONZEROS, _NONZEROS_PER_LINE * (rows + columns))
    if most.sum() > allowed and _sampled_nonzeros(function) > allowed:
        return False
    pattern = function.jac_sparsity(0, 0)
    # No colouring needs fewer directions than the fullest row or, in reverse mode, column.
    directions = min(np.diff(pattern.colind()).max(), np.diff(pattern.T.colind()).max())
    sweep = function.n_instructions() + function.sz_w() + pattern.nnz()
    if pattern.nnz() > allowed:
        return False
    if directions <= _DIRECTIONS or directions * sweep <= _SMALL_WORK:
        return True
    return bool(directions * sweep <= _WORK_DONE_ONCE and casadi.is_linear(g, x))


def _sampled_nonzeros(function: casadi.Function) -> float:
    """Estimate the Jacobian's nonzeros from a sample of its rows."""
    rows = function.nnz_out(0)
    sample = np.random.default_rng(0).choice(rows, min(rows, _SWEEP), replace=False)
    x, p = (casadi.MX.sym("input", function.sparsity_in(index)) for index in range(2))
    sampled = casadi.Function("sample", [x, p], [function(x, p)[sample.tolist()]])
    return sampled.jac_sparsity(0, 0).nnz() * rows / len(sample)
