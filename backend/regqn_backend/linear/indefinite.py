"""Solves symmetric indefinite systems: with static pivots while a residual test verifies them,
and with pivoted factors where it does not.

Static pivoting moves each small diagonal entry away from 0, in its expected direction. Only the
factors see that. They precondition a Krylov method on the true system, as in Arioli, Duff, Gratton
and Pralet, SIAM Journal on Scientific Computing 29 (2007).
"""

from collections.abc import Callable

import numpy as np

from regqn_backend.linear.pivoted import PivotedFactors
from regqn_backend.linear.routines import lapack
from regqn_backend.linear.symmetric import (
    DenseFactors,
    Factors,
    LowRank,
    SparseFactors,
)
from regqn_backend.linear.vectors import dot, norm
from regqn_backend.problem import Vector

# The least positive and negative diagonal entries of the equilibrated matrix. Their product must
# reach the rounding unit, or eliminating one can wipe out the other.
LEAST_POSITIVE, LEAST_NEGATIVE = 1e-7, 2e-9
# Dense factors pivot, and need only this, or rounding would choose a dependent row's sign.
DENSE_NEGATIVE = 1e-12
# Ipopt's residual_ratio_max and residual_ratio_singular
ACCURATE, SINGULAR = 1e-10, 1e-5
MAX_REFINEMENTS, STAGNATION = 15, 0.9999
LARGEST_SOLUTION = 1e6  # times the right side; a larger one excuses no more of the residual
VERIFIED = 1e-8  # the residual ratio that static pivots must reach
STATIC_EXCUSE = 1e-5
PROBE_RESIDUAL = 1e-2  # of a random right side: the factors are then of a nearby matrix
SUPERNODAL_WORK = 400.0  # operations for each entry, from which dense kernels beat QDLDL


class IndefiniteSolver:
    """For one solve. The first `positives` diagonal entries are expected to be positive."""

    def __init__(self, factors: Factors, positives: int) -> None:
        self.static = factors
        self.is_reliable = True  # the latest `solve` has passed its residual test
        is_dense = isinstance(factors, DenseFactors)
        least = (0.0, DENSE_NEGATIVE) if is_dense else (LEAST_POSITIVE, LEAST_NEGATIVE)
        self._least = np.full(factors.size, least[0])
        self._least[positives:] = -least[1]
        self._pivoted: PivotedFactors | None = None
        self._current: Factors = factors
        self._solve: Callable[[Vector], Vector] | None = None
        # After each failure, twice as many matrices are pivoted before static pivots get a try.
        self._matrices_to_pivot, self._next_wait = 0.0, 1
        if not is_dense and factors.work > SUPERNODAL_WORK * (factors.rows.size + factors.size):
            self._matrices_to_pivot = np.inf

    def close(self) -> None:
        self._pivoted, self._current, self._solve = None, self.static, None

    def load(self, entries: Vector, low_rank: LowRank | None = None) -> None:
        """`low_rank` adds to the entries, and must not change the inertia."""
        self._entries, self._low_rank, self._apart = entries, low_rank, low_rank
        self._current = static = self.static
        static.load(entries)
        if low_rank is not None and isinstance(static, DenseFactors):
            static.add(low_rank)
            self._apart = None
        if self._matrices_to_pivot:
            self._matrices_to_pivot -= 1
            self._pivot()

    def factor(self, diagonal: Vector) -> None:
        """The loaded matrix plus this diagonal."""
        self._diagonal, self._solve = diagonal, None
        # A huge diagonal entry comes with a huge right side, which would hide the other residuals.
        self._weights = np.maximum(np.abs(diagonal), 1.0) ** -0.5
        if not self.is_pivoted:
            least = self._least
            if isinstance(self.static, SparseFactors):
                least = least * self.static.equilibrated_sizes(diagonal)
            diagonal = np.where(np.abs(diagonal) < np.abs(least), least, diagonal)
        self._current.refactor(diagonal)

    def negatives(self) -> int | None:
        """The number of negative eigenvalues, or None if the matrix is singular."""
        return self._current.negatives()

    def is_inertia_verified(self) -> bool:
        """For factors that will solve nothing, and so meet no other residual test."""
        if not isinstance(self._current, SparseFactors):
            return True
        weights = self._weights
        right = np.sin(np.arange(1.0, weights.size + 1) ** 2) / weights
        residual = right - self._apply(self.solve_roughly(right))
        return norm(weights * residual) <= PROBE_RESIDUAL * norm(weights * right)

    def increase_quality(self) -> bool:
        """Factors the same matrix with more care. False if no more is possible."""
        if self._current is self.static:
            self._matrices_to_pivot, self._next_wait = self._next_wait - 1, 2 * self._next_wait
            self._pivot()
        elif not (self._pivoted and self._pivoted.increase_quality()):
            return False
        self.factor(self._diagonal)
        return True

    @property
    def is_pivoted(self) -> bool:
        return self._current is not self.static

    def _pivot(self) -> None:
        static = self.static
        if self._pivoted is None:
            self._pivoted = PivotedFactors(static.rows, static.columns, static.size, static.work)
        self._pivoted.load(self._entries)
        self._current = self._pivoted

    def times(self, vector: Vector) -> Vector:
        """With the loaded matrix alone."""
        image = self.static.times(vector)
        if (low_rank := self._apart) is not None:
            order = low_rank.vectors.shape[1]
            image[:order] += low_rank.times(vector[:order])
        return image

    def _apply(self, vector: Vector) -> Vector:
        return self.times(vector) + self._diagonal * vector

    def solve_roughly(self, right: Vector) -> Vector:
        if self._solve is None:
            low_rank = self._low_rank if self.is_pivoted else self._apart
            self._solve = _by_woodbury(self._current, low_rank) if low_rank else self._current.solve
        return self._solve(right)

    def solve(self, right: Vector) -> Vector:
        """With iterative refinement (Wächter and Biegler, section 3.10)."""
        weights, solution = self._weights, self.solve_roughly(right)
        size = norm(weights * right)
        excused = min(LARGEST_SOLUTION * size, norm(solution / weights))
        # The perturbation's residual grows with the solution, which must not excuse it.
        size += excused if self.is_pivoted else STATIC_EXCUSE * excused
        residual = weights * (right - self._apply(solution))
        if (error := norm(residual)) > ACCURATE * size:
            better = solution + self._correction(residual, ACCURATE * size)
            if (left := norm(weights * (right - self._apply(better)))) < error:
                solution, error = better, left
        self.is_reliable = error <= (SINGULAR if self.is_pivoted else VERIFIED) * size < np.inf
        return solution

    def _correction(self, residual: Vector, accuracy: float) -> Vector:
        """The generalized conjugate residual method, from a weighted residual."""
        weights, correction, error = self._weights, np.zeros(residual.size), norm(residual)
        basis: list[tuple[Vector, Vector]] = []  # directions, and their orthonormal images
        for _ in range(MAX_REFINEMENTS):
            direction = self.solve_roughly(residual / weights)
            image = weights * self._apply(direction)
            for earlier, its_image in basis:
                overlap = dot(image, its_image)
                direction, image = direction - overlap * earlier, image - overlap * its_image
            if not 0 < (length := norm(image)) < np.inf:
                break
            basis.append((direction := direction / length, image := image / length))
            step = dot(image, residual)
            correction, residual = correction + step * direction, residual - step * image
            error, before = norm(residual), error
            if error <= accuracy or error > STAGNATION * before:
                break
        return correction


def _by_woodbury(factors: Factors, low_rank: LowRank) -> Callable[[Vector], Vector]:
    vectors, signs = low_rank
    padded = np.zeros((len(vectors), factors.size))
    padded[:, : vectors.shape[1]] = vectors
    images = np.array([factors.solve(vector) for vector in padded])
    small, pivots, _ = lapack.dgetrf(np.diag(signs) + padded @ images.T)

    def solve(right: Vector) -> Vector:
        solution = factors.solve(right)
        return solution - lapack.dgetrs(small, pivots, padded @ solution)[0] @ images

    return solve
