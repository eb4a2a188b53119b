"""Solves symmetric indefinite systems: with static pivots while a residual test verifies them,
and with pivoted factors where it does not.

Static pivoting moves each small diagonal entry away from 0, in its expected direction. Only the
factors see that. They precondition a Krylov method on the true system, as in Arioli, Duff, Gratton
and Pralet, SIAM Journal on Scientific Computing 29 (2007).
"""

from collections.abc import Callable

import numpy as np

from regqn_backend.kernels.dense import at_least
from regqn_backend.kernels.ldl import perturbed_diagonal, solve_refined
from regqn_backend.kernels.refinement import refine, residual_weights
from regqn_backend.linear.pivoted import PivotedFactors
from regqn_backend.linear.routines import lapack
from regqn_backend.linear.symmetric import (
    DenseFactors,
    Factors,
    LowRank,
    SparseFactors,
)
from regqn_backend.linear.vectors import norm
from regqn_backend.problem import Vector

# The least positive and negative diagonal entries of the equilibrated matrix. Their product must
# reach the rounding unit, or eliminating one can wipe out the other.
LEAST_POSITIVE, LEAST_NEGATIVE = 1e-7, 2e-9
EQUILIBRATION_PASSES = 3
# Dense factors pivot, and need only this, or rounding would choose a dependent row's sign.
DENSE_NEGATIVE = 1e-12
# Ipopt's residual_ratio_max and residual_ratio_singular
ACCURATE, SINGULAR = 1e-10, 1e-5
MAX_REFINEMENTS, STAGNATION = 15, 0.9999
LARGEST_SOLUTION = 1e6  # times the right side; a larger one excuses no more of the residual
VERIFIED = 1e-8  # the residual ratio that static pivots must reach
STATIC_EXCUSE = 1e-5
PROBE_RESIDUAL = 1e-2  # of a random right side: the factors are then of a nearby matrix
SUPERNODAL_WORK = 400.0  # operations for each entry, from which dense kernels beat static pivots


class IndefiniteSolver:
    """For one solve. The first `positives` diagonal entries are expected to be positive."""

    def __init__(self, factors: Factors, positives: int) -> None:
        self.static = factors
        self.is_reliable = True  # the latest `solve` has passed its residual test
        self._workspace = factors.workspace if type(factors) is SparseFactors else None
        is_dense = self._workspace is None
        least = (0.0, DENSE_NEGATIVE) if is_dense else (LEAST_POSITIVE, LEAST_NEGATIVE)
        self._least = np.empty(factors.size)
        self._least[:positives], self._least[positives:] = least[0], -least[1]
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
        static = self.static
        if self._current is not static:
            self._current.refactor(diagonal)
        elif self._workspace is None:
            static.refactor(at_least(diagonal, self._least))
        else:
            static.refactor(
                perturbed_diagonal(self._workspace, diagonal, self._least, EQUILIBRATION_PASSES)
            )

    def negatives(self) -> int | None:
        """The number of negative eigenvalues, or None if the matrix is singular."""
        return self._current.negatives()

    def is_inertia_verified(self) -> bool:
        """For factors that will solve nothing, and so meet no other residual test."""
        if not isinstance(self._current, SparseFactors):
            return True
        weights = residual_weights(self._diagonal)
        right = np.sin(np.arange(1.0, weights.size + 1) ** 2) / weights
        solution = self.solve_roughly(right)
        residual = right - self.times(solution) - self._diagonal * solution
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

    def solve_roughly(self, right: Vector) -> Vector:
        if self._solve is None:
            low_rank = self._low_rank if self.is_pivoted else self._apart
            self._solve = _by_woodbury(self._current, low_rank) if low_rank else self._current.solve
        return self._solve(right)

    def solve(self, right: Vector) -> Vector:
        """With iterative refinement (Wächter and Biegler, section 3.10)."""
        is_static = self._current is self.static
        # The perturbation's residual grows with the solution, which must not excuse it.
        excuse = STATIC_EXCUSE if is_static else 1.0
        rules = ACCURATE, excuse, LARGEST_SOLUTION, MAX_REFINEMENTS, STAGNATION
        if is_static and self._workspace is not None and self._low_rank is None:
            solution, ratio = solve_refined(self._workspace, self._diagonal, right, *rules)
        else:
            solution, ratio = refine(self.solve_roughly, self.times, self._diagonal, right, *rules)
        self.is_reliable = ratio <= (VERIFIED if is_static else SINGULAR)
        return solution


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
