"""The sparse Jacobian of the constraints, when it costs little more than the model itself."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import casadi
import numpy as np

from regqn.casadi.buffer import Buffers
from regqn.casadi.colouring import entries_of
from regqn.casadi.counting import NonzeroCounts
from regqn.casadi.structure import Expression, function_of
from regqn_backend.linear.sparse import Pattern, Sparse
from regqn_backend.problem import Indices, Vector

# A Jacobian is affordable if it is small outright, or within a fixed multiple of the model.
_SMALL_NONZEROS = 1_000_000
_NONZEROS_PER_LINE = 50
_FEW_PASSES = 100
_SMALL_WORK = 50_000_000
_LARGE_WORK = 2_000_000_000  # for one that is sparse, or constant and so evaluated once a solve
_COUNTING_ERROR = 2  # an estimate is seldom off by this factor
_LONG_LINE = 1000  # nonzeros; colouring across a row or column takes their square
_PASSES_PER_BLOCK = 4  # what its own pattern, colouring and values cost


class Block(NamedTuple):
    """A part of the Jacobian, which takes about this many passes in the better of the two modes."""

    rows: Indices
    columns: Indices
    passes: float
    excluded_mode: str = ""  # one whose colouring alone could take quadratic time


class SymbolicJacobian:
    """One function for the nonzeros, which CasADi derives in the mode that suits each block."""

    def __init__(
        self,
        x: Expression,
        p: Expression,
        g: Expression,
        blocks: list[Block],
        function_options: Mapping[str, Any],
    ) -> None:
        matrices = [_derivative(x, p, g, each) for each in blocks]
        nonzeros = casadi.vertcat(*(_nonzeros(matrix) for matrix in matrices))
        self._buffers = Buffers(function_of("nlp_jac_g", [x, p], [nonzeros], function_options))
        self._is_constant = not casadi.depends_on(nonzeros, x)
        keys = []
        for block, matrix in zip(blocks, matrices, strict=True):
            rows, columns = entries_of(matrix.sparsity())
            keys.append(block.rows[rows] * x.numel() + block.columns[columns])
        self._order = np.argsort(all_keys := np.concatenate(keys), kind="stable")
        self.pattern = Pattern.of_keys(all_keys[self._order], (g.numel(), x.numel()))

    def bind(self, parameters: Vector) -> Callable[[Vector], Sparse]:
        """The Jacobian as a function of x alone."""
        evaluate = self._buffers.bind(parameters)
        latest: list[Sparse] = []

        def jacobian(x: Vector) -> Sparse:
            if not (latest and self._is_constant):
                latest[:] = [Sparse(self.pattern, evaluate(x)[0].take(self._order))]
            return latest[0]

        return jacobian


def allowed_entries(rows: int, columns: int) -> int:
    return max(_SMALL_NONZEROS, _NONZEROS_PER_LINE * (rows + columns))


def affordable_jacobian(
    x: Expression,
    p: Expression,
    g: Expression,
    counts: NonzeroCounts,
    function_options: Mapping[str, Any],
) -> SymbolicJacobian | str:
    """The Jacobian of g, or why its nonzeros or its passes would dwarf the model."""
    entries, allowed = counts.of_rows.sum(), allowed_entries(g.numel(), x.numel())
    if entries > allowed * (1 if counts.are_exact else _COUNTING_ERROR):
        return (
            f"The Jacobian of {g.numel():,} constraints in {x.numel():,} variables would have"
            f" about {_rounded(entries)} nonzeros. If many constraints share a long expression,"
            " give it a variable of its own."
        )
    blocks = blocks_of(counts, x.numel())
    for rows, _, passes, _ in blocks:
        if passes <= _FEW_PASSES:
            continue
        part, nonzeros = _selected(g, rows), counts.of_rows[rows].sum()
        function = casadi.Function("block", [x, p], [part])
        work = passes * (function.n_instructions() + function.sz_w() + nonzeros)
        is_sparse = entries <= _NONZEROS_PER_LINE * (g.numel() + x.numel())
        if work > _LARGE_WORK or not (
            work <= _SMALL_WORK or is_sparse or casadi.is_linear(part, x)
        ):
            return (
                f"Each Jacobian would take about {_rounded(passes)} passes over the model, as"
                f" {rows.size:,} constraints each use many of the same variables."
            )
    return SymbolicJacobian(x, p, g, blocks, function_options)


def blocks_of(counts: NonzeroCounts, size: int) -> list[Block]:
    """The partition with the fewest passes.

    Forward mode takes as many as the longest row has nonzeros, and reverse mode as many as the
    longest column. Where both are long, the short rows go forward. Of the long rows, the columns
    that many share go forward too, and the others in reverse.
    """
    widths, columns = counts.of_rows, np.arange(size)

    def forward(rows: Indices, columns: Indices, passes: float) -> Block:
        return Block(rows, columns, passes, "" if counts.are_exact else "reverse")

    best = [forward(np.arange(widths.size), columns, widths.max())]
    limit, tried = 0, 0
    while limit + 2 * _PASSES_PER_BLOCK < _cost(best):
        is_long = widths > limit
        limit = max(4 * limit, 8)
        if np.count_nonzero(is_long) in (0, tried):
            continue
        long, short = np.flatnonzero(is_long), np.flatnonzero(~is_long)
        tried, heights = long.size, counts.of_columns(is_long)
        order = np.argsort(-heights, kind="stable")
        passes = columns + heights[order] + _PASSES_PER_BLOCK * (columns > 0)
        shared = int(passes.argmin())
        excluded = "forward" if widths.max() > _LONG_LINE else ""
        blocks = [Block(long, np.sort(order[shared:]), heights[order[shared]], excluded)]
        if shared:
            blocks.append(forward(long, np.sort(order[:shared]), shared))
        if widths[short].any():
            blocks.append(forward(short, columns, widths[short].max()))
        best = min(best, blocks, key=_cost)
    return best


def _cost(blocks: list[Block]) -> float:
    return sum(block.passes + _PASSES_PER_BLOCK for block in blocks)


def _selected(g: Expression, rows: Indices) -> Expression:
    return g if rows.size == g.numel() else g[rows.tolist()]


def _derivative(x: Expression, p: Expression, g: Expression, block: Block) -> Expression:
    def jacobian(rows: Expression, symbols: Expression) -> Expression:
        if block.excluded_mode:
            with suppress(RuntimeError):  # a called function may have only that mode
                return casadi.jacobian(rows, symbols, {f"allow_{block.excluded_mode}": False})
        return casadi.jacobian(rows, symbols)

    g, columns = _selected(g, block.rows), block.columns
    if columns.size == x.numel():
        return jacobian(g, x)
    if isinstance(x, casadi.SX):
        return jacobian(g, casadi.vec(x)[columns.tolist()])
    # A matrix graph is differentiated only by whole symbols.
    part, point = casadi.MX.sym("part", columns.size), casadi.MX(x)
    point[columns.tolist()] = part
    (moved,) = casadi.Function("rows", [x, p], [g]).call([point, p], True, False)
    inner = casadi.Function("block", [part, x, p], [jacobian(moved, part)])
    return inner(casadi.vec(x)[columns.tolist()], x, p)


def _nonzeros(matrix: Expression) -> Expression:
    return casadi.sparsity_cast(matrix, casadi.Sparsity.dense(matrix.nnz()))


def _rounded(estimate: float) -> str:
    return f"{float(f'{estimate:.1g}'):,.0f}"
