"""LDLᵀ factors of symmetric matrices of one pattern, with their inertia."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from regqn_backend.kernels import ldl
from regqn_backend.kernels.dense import negative_eigenvalues
from regqn_backend.linear.routines import blas, lapack
from regqn_backend.problem import Indices, Matrix, Vector

ALWAYS_DENSE = 100  # up to this order LAPACK is quicker than the calls around sparse factors
NEVER_DENSE = 4000
DENSE_ADVANTAGE = 12  # LAPACK does this many operations in the time that QDLDL does one
ALWAYS_AFFORDABLE = 2500  # even if the factors are full


class LowRank(NamedTuple):
    """Σ signs[k] vectors[k] vectors[k]ᵀ, on the leading rows and columns."""

    vectors: Matrix
    signs: Vector

    def times(self, vector: Vector) -> Vector:
        return (self.signs * (self.vectors @ vector)) @ self.vectors


class Factors(ABC):
    """Holds one factorization at a time. The entries are those of the upper triangle."""

    work: float  # of one factorization, in QDLDL's operations

    def __init__(self, rows: Indices, columns: Indices, size: int) -> None:
        self.rows, self.columns, self.size = rows, columns, size

    def factor(self, entries: Vector, diagonal: Vector) -> int | None:
        """The number of negative eigenvalues, or None if the matrix is singular."""
        self.load(entries)
        self.refactor(diagonal)
        return self.negatives()

    @abstractmethod
    def load(self, entries: Vector) -> None: ...

    @abstractmethod
    def refactor(self, diagonal: Vector) -> None:
        """The loaded entries plus this diagonal."""

    @abstractmethod
    def negatives(self) -> int | None:
        """As `factor` returns it."""

    @abstractmethod
    def times(self, vector: Vector) -> Vector:
        """With the loaded entries, and without the diagonal that was added."""

    @abstractmethod
    def solve(self, right: Vector) -> Vector:
        """Without refinement."""


def analyse(rows: Indices, columns: Indices, size: int) -> Factors | None:
    """Chooses dense or sparse factors by counting. None if they would dwarf the matrix."""
    dense_work = size**3 / 3 / DENSE_ADVANTAGE
    if size <= ALWAYS_DENSE or (size <= NEVER_DENSE and rows.size**2 / size > dense_work):
        return DenseFactors(rows, columns, size)
    if size > ALWAYS_AFFORDABLE:
        from regqn_backend.linear import fill  # its imports take longer than a small solve

        if not fill.is_affordable(rows, columns, size):
            return None
    factors = SparseFactors(rows, columns, size)
    if size <= NEVER_DENSE and factors.work > dense_work:
        return DenseFactors(rows, columns, size)
    return factors


class DenseFactors(Factors):
    """Bunch and Kaufman's pivoting."""

    def __init__(self, rows: Indices, columns: Indices, size: int) -> None:
        super().__init__(rows, columns, size)
        self._places = rows * size + columns
        self.work = size**3 / 3 / DENSE_ADVANTAGE
        self._work_space = 64 * size if size > ALWAYS_DENSE else size  # blocks pay only then

    def load(self, entries: Vector) -> None:
        flat = np.zeros(self.size * self.size)
        flat[self._places] = entries
        self._matrix = flat.reshape(self.size, self.size)

    def add(self, low_rank: LowRank) -> None:
        vectors, order = low_rank.vectors, low_rank.vectors.shape[1]
        self._matrix[:order, :order] += (vectors.T * low_rank.signs) @ vectors

    def refactor(self, diagonal: Vector) -> None:
        matrix = self._matrix.copy()
        matrix.reshape(-1)[:: self.size + 1] += diagonal
        self._factors, self._pivots, self._failed = lapack.dsytrf(matrix.T, 1, self._work_space, 1)

    def negatives(self) -> int | None:
        count = negative_eigenvalues(self._factors.diagonal().copy(), self._pivots.astype(float))
        return None if self._failed or count < 0 else count

    def times(self, vector: Vector) -> Vector:
        return blas.dsymv(1.0, self._matrix.T, vector, lower=1)

    def solve(self, right: Vector) -> Vector:
        return lapack.dsytrs(self._factors, self._pivots, right, 1)[0]


class SparseFactors(Factors):
    """In one minimum-degree order. It does not pivot, so small pivots can spoil it."""

    def __init__(self, rows: Indices, columns: Indices, size: int) -> None:
        super().__init__(rows, columns, size)
        lower, _, order = ldl.Qdldl(rows, columns, size).solver.factors()
        counts = np.diff(lower.indptr).astype(float)
        self.work = float(counts @ counts)
        del lower
        self.workspace = ldl.new_workspace(rows, columns, order)

    def load(self, entries: Vector) -> None:
        ldl.load_entries(self.workspace, entries)

    def refactor(self, diagonal: Vector) -> None:
        self._negatives = ldl.factor_loaded(self.workspace, diagonal)

    def negatives(self) -> int | None:
        return None if self._negatives < 0 else self._negatives

    def times(self, vector: Vector) -> Vector:
        return ldl.times_loaded(self.workspace, vector)

    def solve(self, right: Vector) -> Vector:
        return ldl.solve_factored(self.workspace, right)
