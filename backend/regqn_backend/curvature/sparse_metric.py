"""A sparse Hessian as a metric, with its variables in any order."""

from functools import cached_property

import numpy as np

from regqn_backend.curvature.bands import pivot_sizes
from regqn_backend.kernels.sparse import sum_by
from regqn_backend.linear.reuse import Reuse
from regqn_backend.linear.sparse import Pattern, Sparse
from regqn_backend.linear.symmetric import ALWAYS_DENSE, Factors, analyse
from regqn_backend.linear.vectors import dot
from regqn_backend.problem import Mask, Matrix, SparseMatrix, Vector
from regqn_backend.warm_start import Triangle

# Relative to the diagonal. Coarser than a band's, as each try is a dearer factorization.
SHIFTS = (1e-10, 1e-6, *(1e-4 * 8**power for power in range(9)))


class Analysis:
    """All that depends on the pattern alone. Its factors hold one matrix at a time."""

    def __init__(self, pattern: Pattern, factors: Factors) -> None:
        self.pattern, self.factors = pattern, factors
        self.size = pattern.shape[0]
        self.diagonal = np.flatnonzero(pattern.rows == pattern.columns)
        self._starts = pattern.rows.searchsorted(np.arange(self.size + 1))

    def main_diagonal(self, values: Vector) -> Vector:
        return sum_by(self.pattern.rows[self.diagonal], values[self.diagonal], self.size)

    def links(self, values: Vector, free: Mask | None) -> Vector:
        """The entries with zeros on the diagonal, and beside every variable that is not free."""
        pattern = self.pattern
        kept = True if free is None else free.take(pattern.rows) & free.take(pattern.columns)
        links = values * kept
        links[self.diagonal] = 0
        return links

    def array(self, values: Vector) -> SparseMatrix:
        from scipy import sparse  # its import takes longer than a small solve

        return sparse.csr_array((values, self.pattern.columns, self._starts), self.pattern.shape)


def analysis_of(pattern: Pattern, reuse: Reuse) -> Analysis | None:
    """None if the factors would dwarf the matrix."""

    def build() -> Analysis | None:
        factors = analyse(pattern.rows, pattern.columns, pattern.shape[0])
        return None if factors is None else Analysis(pattern, factors)

    return reuse.get("metric", (pattern.rows, pattern.columns), build)


class SparseMetric:
    """M = U + Uᵀ + diag(main). It can solve until its analysis factors another matrix."""

    entries: Vector | None = None

    def __init__(self, analysis: Analysis, links: Vector, main: Vector) -> None:
        self._analysis, self._links, self._main = analysis, links, main

    def factor(self) -> bool:
        """Returns whether M is positive definite."""
        if not (self._main > 0).all():
            return False
        return self._analysis.factors.factor(self._links, self._main) == 0

    @cached_property
    def _triangles(self) -> tuple[Matrix | SparseMatrix, Matrix | SparseMatrix]:
        analysis = self._analysis
        if analysis.size <= ALWAYS_DENSE:
            upper = Sparse(analysis.pattern, self._links).toarray()
        else:
            upper = analysis.array(self._links)
        return upper, upper.T

    def solve(self, vector: Vector) -> None:
        vector[:] = self._analysis.factors.solve(vector)

    def times(self, vector: Vector) -> Vector:
        upper, lower = self._triangles
        return upper @ vector + lower @ vector + self._main * vector

    def gram(self, rows: Matrix) -> Matrix:
        return np.array([rows @ self.times(row) for row in rows])

    def cholesky(self) -> Matrix | None:
        return None

    def diagonal(self) -> Vector | None:
        return self._main

    def squared_norms(self, step: Vector, change: Vector) -> tuple[float, float]:
        dual = dot(change, self._analysis.factors.solve(change))
        return 2 * dot(step, self._triangles[0] @ step) + dot(step, self._main * step), dual

    def save(self) -> Triangle:
        pattern = self._analysis.pattern
        return pattern.rows, pattern.columns, self._links, self._main


def restore_metric(saved: Triangle, reuse: Reuse) -> SparseMetric | None:
    rows, columns, links, main = saved
    analysis = analysis_of(Pattern(rows, columns, (main.size, main.size)), reuse)
    metric = analysis and SparseMetric(analysis, links, main)
    return metric if metric and metric.factor() else None


class SparseHessian:
    """The values of an upper triangle, on the way to a metric."""

    def __init__(self, analysis: Analysis, values: Vector, first_shift: int = 0) -> None:
        self._analysis, self._values = analysis, values
        self._main, self._magnitude = pivot_sizes(analysis.main_diagonal(values))
        self.shift = first_shift  # the place in SHIFTS of the least that has not failed

    def factor(self, free: Mask | None) -> SparseMetric | None:
        """The free variables' block, with its diagonal raised until it is positive definite."""
        main = self._main if free is None else np.where(free, self._main, self._magnitude)
        links = self._analysis.links(self._values, free)
        while self.shift < len(SHIFTS):
            shifted = main + SHIFTS[self.shift] * self._magnitude
            if (metric := SparseMetric(self._analysis, links, shifted)).factor():
                return metric
            self.shift += 1
        return None
