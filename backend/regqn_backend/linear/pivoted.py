"""Sparse LDLᵀ with pivots of order one and two, by FERAL's multifrontal method."""

import numpy as np

from regqn_backend.kernels.ldl import compressed
from regqn_backend.linear.symmetric import Factors
from regqn_backend.linear.threads import allows_threads
from regqn_backend.linear.vectors import all_finite
from regqn_backend.problem import Indices, Vector

THREADS_PAY_FROM = 1e8  # operations of one factorization


class PivotedFactors(Factors):
    """FERAL's objects belong to the thread that made them, so this must not outlive a solve."""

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
        self._solver = feral.Solver(parallel=work >= THREADS_PAY_FROM and allows_threads())
        self._failure = feral.FeralError, ValueError  # the latter if a pivot overflows
        self._negatives: int | None = None
        self._has_factors = False

    def load(self, entries: Vector) -> None:
        self._values[self._diagonal_places] = 0
        self._values[self._places] = entries
        self._own_diagonal = self._values.take(self._diagonal_places)

    def refactor(self, diagonal: Vector) -> None:
        self._values[self._diagonal_places] = self._own_diagonal + diagonal
        self._diagonal, inertia = diagonal, None
        if all_finite(self._values):
            self._matrix.set_values(self._values)
            self._solver.invalidate_factors()  # or two sets of factors would be held at once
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
        """Raises the pivot threshold. False if it is at its highest."""
        return bool(self._solver.increase_quality())
