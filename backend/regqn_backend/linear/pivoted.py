"""Sparse LDLᵀ with pivots of order one and two, by FERAL's multifrontal method."""

from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from regqn_backend.kernels.ldl import compressed
from regqn_backend.linear.symmetric import Factors
from regqn_backend.linear.threads import allows_threads
from regqn_backend.linear.vectors import all_finite
from regqn_backend.problem import Indices, Vector

if TYPE_CHECKING:
    from regqn_backend.linear.delays import Delays

THREADS_PAY_FROM = 1e8  # operations of one factorization
# Delayed pivots may add this many operations, or this multiple of those that the pattern needs.
SMALL_DELAY, DELAY_PER_OPERATION = 3e8, 10


class PivotedFactors(Factors):
    """FERAL's objects belong to the thread that made them, so this must not outlive a solve.

    Where delayed pivots would dwarf the pattern's own work, none is delayed. Those factors are
    less accurate, which the caller's refinement mends or its residual test shows.
    """

    def __init__(self, rows: Indices, columns: Indices, size: int, work: float = 0.0) -> None:
        import feral

        super().__init__(rows, columns, size)
        self.work = work
        # Rows of the upper triangle are the columns of the lower one, which FERAL takes.
        starts, indices, self._places, self._diagonal_places = compressed(rows, columns, size)
        self._values = np.zeros(indices.size)
        self._matrix = feral.CscMatrix(
            size, starts.astype(np.int64), indices.astype(np.int64), self._values
        )
        self._new_solver = partial(
            feral.Solver, parallel=work >= THREADS_PAY_FROM and allows_threads()
        )
        self._solver = self._delaying = self._new_solver()
        self._failure = feral.FeralError, ValueError  # the latter if a pivot overflows
        self._negatives: int | None = None
        self._has_factors = False

    def load(self, entries: Vector) -> None:
        self._values[self._diagonal_places] = 0
        self._values[self._places] = self._entries = entries
        self._own_diagonal = self._values.take(self._diagonal_places)

    def refactor(self, diagonal: Vector) -> None:
        self._values[self._diagonal_places] = self._own_diagonal + diagonal
        self._diagonal, inertia = diagonal, None
        if all_finite(self._values):
            self._matrix.set_values(self._values)
            self._solver.invalidate_factors()  # or two sets of factors would be held at once
            self._solver = self._static if self._delays_are_too_dear() else self._delaying
            try:
                inertia = self._solver.factor(self._matrix)[1]
            except self._failure:
                inertia = None
        self._has_factors = inertia is not None
        self._negatives = None if inertia is None or inertia.n_zero else inertia.n_neg

    def negatives(self) -> int | None:
        return self._negatives

    def times(self, vector: Vector) -> Vector:
        return self._matrix.symv(vector) - self._diagonal * vector

    def solve(self, right: Vector) -> Vector:
        return self._solver.solve(right) if self._has_factors else np.full_like(right, np.nan)

    def increase_quality(self) -> bool:
        """Raises the pivot threshold. False if it is at its highest, or no pivot is delayed."""
        return self._solver is self._delaying and bool(self._solver.increase_quality())

    def _delays_are_too_dear(self) -> bool:
        most = max(SMALL_DELAY, DELAY_PER_OPERATION * self.work)
        if self.size**3 / 3 <= most:
            return False
        diagonal = self._values.take(self._diagonal_places)
        return self._delays.exceed(most, self._entries, diagonal, self._delaying.pivot_threshold)

    @cached_property
    def _static(self) -> Any:
        return self._new_solver(static_pivoting=True)

    @cached_property
    def _delays(self) -> "Delays":
        import feral

        from regqn_backend.linear.delays import Delays  # its imports take longer than a small solve

        matrix = self._matrix
        return Delays(
            self.rows, self.columns, self.size, lambda: np.argsort(feral.analyze(matrix).perm)
        )
