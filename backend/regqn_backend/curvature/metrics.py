"""Metrics: positive definite guesses M at the Hessian's shape, on which L-BFGS builds."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from regqn_backend.linear.routines import blas
from regqn_backend.problem import Matrix, Vector

BLOCK = 4096  # columns at a time, so that no temporary is as large as the store


class Metric(Protocol):
    entries: Vector | None  # M if it is diagonal, and empty for the identity

    def solve(self, vector: Vector) -> None:
        """vector ← M⁻¹ vector"""

    def times(self, vector: Vector) -> Vector:
        """M vector, which may be the vector itself."""

    def gram(self, rows: Matrix) -> Matrix:
        """rows M rowsᵀ"""

    def cholesky(self) -> Matrix | None:
        """The factor in band storage, or None for the identity."""

    def diagonal(self) -> Vector | None:
        """None for the identity."""


class Identity:
    entries: Vector | None = np.empty(0)

    def solve(self, vector: Vector) -> None:
        return

    def times(self, vector: Vector) -> Vector:
        return vector

    def gram(self, rows: Matrix) -> Matrix:
        return row_gram(rows)

    def cholesky(self) -> Matrix | None:
        return None

    def diagonal(self) -> Vector | None:
        return None


class Diagonal:
    entries: Any

    def __init__(self, entries: Vector) -> None:
        self.entries = entries

    def solve(self, vector: Vector) -> None:
        np.divide(vector, self.entries, vector)

    def times(self, vector: Vector) -> Vector:
        return vector * self.entries

    def gram(self, rows: Matrix) -> Matrix:
        return blocked_gram(rows, lambda block: rows[:, block] * np.sqrt(self.entries[block]))

    def cholesky(self) -> Matrix | None:
        return np.sqrt(self.entries)[None]

    def diagonal(self) -> Vector | None:
        return self.entries


def blocked_gram(rows: Matrix, half: Callable[[slice], Matrix]) -> Matrix:
    """(rows L)(rows L)ᵀ, where `half` gives a block of the columns of rows L."""
    gram = np.zeros((len(rows), len(rows)))
    for first in range(0, rows.shape[1], BLOCK):
        gram += row_gram(half(slice(first, first + BLOCK)))
    return gram


def row_gram(rows: Matrix) -> Matrix:
    return blas.dgemm(1.0, rows.T, rows.T, trans_a=1)
