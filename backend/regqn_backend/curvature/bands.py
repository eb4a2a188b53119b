"""Banded metrics, and how a measured Hessian becomes one."""

from typing import Protocol

import numpy as np

from regqn_backend.curvature.metrics import Metric, blocked_gram, row_gram
from regqn_backend.linear.routines import blas, lapack
from regqn_backend.linear.vectors import all_finite, dot
from regqn_backend.problem import Mask, Matrix, Vector

# Relative to the diagonal, from about the accuracy of the differences upward
SHIFTS = (1e-10, 1e-8, 1e-6, *(1e-4 * 4**power for power in range(12)))


class Band(Metric, Protocol):
    def squared_norms(self, step: Vector, change: Vector) -> tuple[float, float]:
        """sᵀMs and yᵀM⁻¹y"""


class WideBand:
    """M = LLᵀ, with L in LAPACK's lower band storage."""

    entries: Vector | None = None

    def __init__(self, factor: Matrix) -> None:
        self._factor = factor
        self._width = len(factor) - 1
        self._diagonal: Vector | None = None

    def solve(self, vector: Vector) -> None:
        lapack.dpbtrs(self._factor, vector, lower=1, overwrite_b=1)

    def times(self, vector: Vector) -> Vector:
        return blas.dtbmv(self._width, self._factor, self._half(vector), lower=1, overwrite_x=1)

    def gram(self, rows: Matrix) -> Matrix:
        return row_gram(np.array([self._half(row) for row in rows]))

    def cholesky(self) -> Matrix | None:
        return self._factor

    def diagonal(self) -> Vector | None:
        if self._diagonal is None:
            self._diagonal = np.square(self._factor[0])
            for offset, entries in enumerate(self._factor[1 : self._factor.shape[1]], 1):
                self._diagonal[offset:] += np.square(entries[:-offset])
        return self._diagonal

    def squared_norms(self, step: Vector, change: Vector) -> tuple[float, float]:
        primal, dual = self._half(step), blas.dtbsv(self._width, self._factor, change, lower=1)
        return dot(primal, primal), dot(dual, dual)

    def _half(self, vector: Vector) -> Vector:
        return blas.dtbmv(self._width, self._factor, vector, lower=1, trans=1)


class Tridiagonal:
    """M = LDLᵀ. The general band routines make a call a column, which is several times slower."""

    entries: Vector | None = None

    def __init__(self, pivots: Vector, multipliers: Vector) -> None:
        self._pivots, self._multipliers = pivots, multipliers

    def solve(self, vector: Vector) -> None:
        lapack.dpttrs(self._pivots, self._multipliers, vector, overwrite_b=1)

    def times(self, vector: Vector) -> Vector:
        image = self._upper_times(vector, slice(0, vector.size))
        image *= self._pivots
        image[1:] += self._multipliers * image[:-1]
        return image

    def gram(self, rows: Matrix) -> Matrix:
        return blocked_gram(
            rows, lambda block: self._upper_times(rows, block) * np.sqrt(self._pivots[block])
        )

    def cholesky(self) -> Matrix | None:
        roots = np.sqrt(self._pivots)
        return np.array([roots, np.append(self._multipliers * roots[:-1], 0.0)])

    def diagonal(self) -> Vector | None:
        return self._pivots + np.append(0.0, np.square(self._multipliers) * self._pivots[:-1])

    def squared_norms(self, step: Vector, change: Vector) -> tuple[float, float]:
        half = self._upper_times(step, slice(0, step.size))
        solution, _ = lapack.dpttrs(self._pivots, self._multipliers, change)
        return dot(np.square(half, half), self._pivots), dot(change, solution)

    def _upper_times(self, rows: Matrix, block: slice) -> Matrix:
        """A block of the entries of Lᵀv, for each row v."""
        image, multipliers = rows[..., block].copy(), self._multipliers[block]
        image[..., : multipliers.size] += multipliers * rows[..., block.start + 1 : block.stop + 1]
        return image


class BandedHessian:
    """The main diagonal, and the nonzero ones below it by their offset."""

    def __init__(self, main: Vector, diagonals: dict[int, Vector]) -> None:
        self._main, self._magnitude = pivot_sizes(main)
        self._diagonals = diagonals
        self._shifts = list(SHIFTS)  # those that have not failed yet

    def factor(self, free: Mask | None) -> Band | None:
        """The free variables' block, with its diagonal raised until it is positive definite."""
        main = self._main if free is None else np.where(free, self._main, self._magnitude)
        width = max(self._diagonals, default=0)
        below = np.zeros((max(width, 1), main.size))
        for offset, entries in self._diagonals.items():
            linked = True if free is None else free[offset:] & free[:-offset]
            np.multiply(entries, linked, below[offset - 1, :-offset])
        while self._shifts:
            if band := _factor(main + self._shifts[0] * self._magnitude, below):
                return band
            del self._shifts[0]
        return None


def pivot_sizes(main: Vector) -> tuple[Vector, Vector]:
    """A main diagonal with a typical entry in place of each 0, and its magnitudes."""
    magnitude, unknown = np.abs(main), main == 0
    if unknown.any() and not unknown.all():
        magnitude[unknown] = np.median(magnitude[~unknown])
    return np.where(unknown, magnitude, main), magnitude


def _factor(main: Vector, below: Matrix) -> Band | None:
    if len(below) == 1 and main.size > 1:
        pivots, multipliers, failed = lapack.dpttrf(main, below[0, :-1], overwrite_d=1)
        return None if failed or not all_finite(pivots) else Tridiagonal(pivots, multipliers)
    band = np.empty((len(below) + 1, main.size), order="F")
    band[0], band[1:] = main, below
    factor, failed = lapack.dpbtrf(band, lower=1, overwrite_ab=1)
    return None if failed or not all_finite(factor[0]) else WideBand(factor)
