"""Metrics: positive definite guesses M at the Hessian's shape, on which L-BFGS builds."""

from typing import Protocol

import numpy as np
from scipy.linalg import blas, lapack

from regqn_backend.problem import Matrix, Vector
from regqn_backend.vectors import dot

BLOCK = 8192  # columns at a time, so that no temporary is as large as the store


class Metric(Protocol):
    def solve(self, vector: Vector) -> None:
        """vector ← M⁻¹ vector"""

    def times(self, vector: Vector) -> Vector:
        """M vector, which may be the vector itself."""

    def gram(self, rows: Matrix) -> Matrix:
        """rows M rowsᵀ"""

    def cholesky(self) -> Matrix | None:
        """The factor in band storage, or None for the identity."""


class Identity:
    def solve(self, vector: Vector) -> None:
        return

    def times(self, vector: Vector) -> Vector:
        return vector

    def gram(self, rows: Matrix) -> Matrix:
        return _gram(rows)

    def cholesky(self) -> Matrix | None:
        return None


class Diagonal:
    def __init__(self, entries: Vector) -> None:
        self.entries = entries

    def solve(self, vector: Vector) -> None:
        np.divide(vector, self.entries, vector)

    def times(self, vector: Vector) -> Vector:
        return vector * self.entries

    def gram(self, rows: Matrix) -> Matrix:
        gram = np.zeros((len(rows), len(rows)))
        for first in range(0, self.entries.size, BLOCK):
            block = slice(first, first + BLOCK)
            gram += _gram(rows[:, block] * np.sqrt(self.entries[block]))
        return gram

    def cholesky(self) -> Matrix | None:
        return np.sqrt(self.entries)[None]


class Banded:
    """M = LLᵀ, with L in LAPACK's lower band storage."""

    def __init__(self, factor: Matrix) -> None:
        self._factor = factor
        self._width = len(factor) - 1

    def solve(self, vector: Vector) -> None:
        lapack.dpbtrs(self._factor, vector, lower=1, overwrite_b=1)

    def times(self, vector: Vector) -> Vector:
        return blas.dtbmv(self._width, self._factor, self._half(vector), lower=1, overwrite_x=1)

    def gram(self, rows: Matrix) -> Matrix:
        halves = np.empty_like(rows)
        for half, row in zip(halves, rows, strict=True):
            half[:] = self._half(row)
        return _gram(halves)

    def cholesky(self) -> Matrix | None:
        return self._factor

    def squared_norms(self, step: Vector, change: Vector) -> tuple[float, float]:
        """sᵀMs and yᵀM⁻¹y"""
        primal, dual = self._half(step), blas.dtbsv(self._width, self._factor, change, lower=1)
        return dot(primal, primal), dot(dual, dual)

    def _half(self, vector: Vector) -> Vector:
        return blas.dtbmv(self._width, self._factor, vector, lower=1, trans=1)


def _gram(rows: Matrix) -> Matrix:
    return blas.dgemm(1.0, rows.T, rows.T, trans_a=1)
