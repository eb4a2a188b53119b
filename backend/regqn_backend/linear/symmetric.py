"""Factors of symmetric indefinite matrices of one pattern, with their inertia."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from regqn_backend.linear.definite import looks_positive
from regqn_backend.linear.routines import blas, lapack
from regqn_backend.linear.vectors import all_finite, dot, norm
from regqn_backend.problem import Indices, Matrix, Vector

ALWAYS_DENSE = 100  # up to this order LAPACK is quicker than the calls around sparse factors
NEVER_DENSE = 4000
DENSE_ADVANTAGE = 12  # LAPACK does this many operations in the time that QDLDL does one
ALWAYS_AFFORDABLE = 2500  # even if the factors are full
SUPPORTS = (1e-9, 1e-7)  # least pivots without units; the product of two must exceed rounding
MAX_REFINEMENTS = 10
ACCURATE = 1e-10  # a relative residual that needs no refinement
USABLE = 1e-6  # and one that still gives Newton's method its speed
SUPPORTED = 1e-9  # with supports, a larger one shows that refinement cannot undo them
MISLED = 0.1  # a relative error in a solution, after which the inertia is in doubt as well

Solver: TypeAlias = Callable[[Vector], Vector]


class LowRank(NamedTuple):
    """Σ signs[k] vectors[k] vectors[k]ᵀ, on the leading rows and columns."""

    vectors: Matrix
    signs: Vector

    def times(self, vector: Vector) -> Vector:
        return (self.signs * (self.vectors @ vector)) @ self.vectors


class Factors(ABC):
    """Holds one factorization at a time. The entries are those of the upper triangle."""

    work: float  # of one factorization, in QDLDL's operations

    def restart(self) -> None:
        """Forgets what `stabilize` did."""
        return

    def stabilize(self, signs: Vector) -> bool:
        """After an inertia that only rounding explains. Returns whether another try may help.

        `signs` are those that the pivots should have.
        """
        return False

    def factor(
        self, entries: Vector, diagonal: Vector, scale: Vector, low_rank: LowRank | None = None
    ) -> int | None:
        """The number of negative eigenvalues, or None if the matrix is singular.

        `diagonal` adds to the entries, and `scale` takes out the units: scale × matrix × scale.
        `low_rank` must not change the inertia.
        """
        self.load(entries, scale, low_rank)
        self.refactor(diagonal)
        return self.negatives()

    @abstractmethod
    def load(self, entries: Vector, scale: Vector, low_rank: LowRank | None) -> None: ...

    @abstractmethod
    def refactor(self, diagonal: Vector) -> None:
        """What has been loaded, with this diagonal, and without the cost of counting."""

    @abstractmethod
    def negatives(self) -> int | None:
        """As `factor` returns it."""

    @abstractmethod
    def times(self, vector: Vector) -> Vector:
        """With the latest entries and low-rank part, but without the diagonal that was added."""

    @abstractmethod
    def solve(self, right: Vector) -> Vector: ...

    def solve_roughly(self, right: Vector) -> Vector:
        """Without refinement, which a guess or a positive definite matrix does not need."""
        return self.solve(right)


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
        self._size = size
        self._places = rows * size + columns
        self._scale = np.empty(0)
        self.work = size**3 / 3 / DENSE_ADVANTAGE
        self._work_space = 64 * size if size > ALWAYS_DENSE else size  # blocks pay only then

    def load(self, entries: Vector, scale: Vector, low_rank: LowRank | None) -> None:
        size = self._size
        flat = np.zeros(size * size)
        flat[self._places] = entries
        self._matrix = matrix = flat.reshape(size, size)
        if low_rank is not None:
            vectors, order = low_rank.vectors, low_rank.vectors.shape[1]
            matrix[:order, :order] += (vectors.T * low_rank.signs) @ vectors
        if scale is not self._scale:
            self._scale, self._weights = scale, scale[:, None] * scale

    def refactor(self, diagonal: Vector) -> None:
        matrix = self._matrix * self._weights
        matrix.reshape(-1)[:: self._size + 1] += diagonal * self._weights.diagonal()
        self._factors, self._pivots, self._failed = lapack.dsytrf(matrix.T, 1, self._work_space, 1)

    def negatives(self) -> int | None:
        pivots = self._factors.diagonal()
        if self._failed or not all_finite(pivots):
            return None
        # A pivot of order two, which LAPACK marks by negative indices, has one value of each sign.
        paired = self._pivots < 0
        return int(np.count_nonzero(paired) // 2 + np.count_nonzero((pivots < 0) > paired))

    def times(self, vector: Vector) -> Vector:
        return blas.dsymv(1.0, self._matrix.T, vector, lower=1)

    def solve(self, right: Vector) -> Vector:
        scale = self._scale
        return scale * lapack.dsytrs(self._factors, self._pivots, scale * right, 1, 1)[0]


class SparseFactors(Factors):
    """QDLDL in one minimum-degree order, which is chosen for the fill alone.

    Small pivots can therefore spoil it. Iterative refinement mends that as a rule, and SuperLU's
    pivoted factors step in where it does not.
    """

    def __init__(self, rows: Indices, columns: Indices, size: int) -> None:
        import qdldl
        from scipy import sparse

        everyone = np.arange(size)
        keys, places = np.unique(
            np.concatenate([columns * size + rows, everyone * (size + 1)]), return_inverse=True
        )
        self._places, self._diagonal_places = places[: rows.size], places[rows.size :]
        starts = keys.searchsorted(np.arange(size + 1) * size)
        self._upper = sparse.csc_matrix((np.zeros(keys.size), keys % size, starts), (size, size))
        mirrored = np.flatnonzero(rows != columns)
        ends = np.append(rows, columns[mirrored]), np.append(columns, rows[mirrored])
        order = np.argsort(ends[0], kind="stable")
        self._sources = np.append(np.arange(rows.size), mirrored)[order]  # of the whole's entries
        starts = ends[0][order].searchsorted(np.arange(size + 1))
        self._whole = sparse.csr_matrix(
            (np.zeros(order.size), ends[1][order], starts), (size, size)
        )
        self._upper.data[self._diagonal_places] = 1
        self._ldl = qdldl.Solver(self._upper, upper=True)
        counts = np.diff(self._ldl.factors()[0].indptr).astype(float)
        self.work = float(counts @ counts)
        self.restart()

    def restart(self) -> None:
        self._supports = list(SUPPORTS)
        self._support: Vector | None = None
        self._is_misled = False  # the supports have been seen to change a solution

    def stabilize(self, signs: Vector) -> bool:
        """Props up the pivots. Only the factors see that: refinement solves the true system."""
        if not self._supports:
            return False
        self._support = self._supports.pop(0) * signs
        return True

    def load(self, entries: Vector, scale: Vector, low_rank: LowRank | None) -> None:
        data = self._upper.data
        data[self._diagonal_places] = 0
        data[self._places] = entries
        self._own_diagonal = data.take(self._diagonal_places)
        if self._support is not None:
            self._own_diagonal += self._support / scale**2
        self._whole.data = entries.take(self._sources)
        self._scale, self._low_rank = scale, low_rank

    def refactor(self, diagonal: Vector) -> None:
        self._upper.data[self._diagonal_places] = self._own_diagonal + diagonal
        self._ldl.update(self._upper, upper=True)
        self._diagonal = diagonal
        self._is_pivoted: bool | None = None  # until SuperLU has been tried
        self._rough: Solver | None = None

    def negatives(self) -> int | None:
        pivots = self._ldl.factors()[1]
        if np.count_nonzero(pivots) < pivots.size or not all_finite(pivots):
            return None
        count = int(np.count_nonzero(pivots < 0))
        if self._is_misled and self._support is not None:
            expected = int(np.count_nonzero(self._support < 0))
            if count > expected and self._looks_convex(pivots.size - expected):
                return expected
        return count

    def _looks_convex(self, order: int) -> bool:
        """Supports soften ill-conditioned rows so far that curvature across them seems to count.

        The leading block of the true inverse has the inertia of the curvature along them.
        """
        scale, padding = self._scale[:order], np.zeros(self._scale.size - order)
        return self._pivot() and looks_positive(
            lambda vector: self.solve_roughly(np.append(vector / scale, padding))[:order] / scale,
            order,
        )

    def solve(self, right: Vector) -> Vector:
        solution, error = self._refined(right)
        is_sound = error <= (USABLE if self._support is None else SUPPORTED)  # and so not NaN
        if is_sound or self._is_pivoted or not self._pivot():
            return solution
        better, scale = self._refined(right)[0], self._scale
        self._is_misled |= norm((better - solution) / scale) > MISLED * norm(better / scale)
        return better

    def _pivot(self) -> bool:
        """Puts SuperLU's factors in the place of QDLDL's, unless the matrix is singular."""
        if self._is_pivoted is None:
            pivoted = self._pivoted()
            self._is_pivoted = pivoted is not None
            if pivoted:
                self._rough = self._with_low_rank(pivoted)
        return self._is_pivoted

    def solve_roughly(self, right: Vector) -> Vector:
        if self._rough is None:
            self._rough = self._with_low_rank(self._ldl.solve)
        return self._rough(right)

    def _refined(self, right: Vector) -> tuple[Vector, float]:
        """The solution, and its residual beside the sizes of the right side and the solution."""
        scale, solution = self._scale, self.solve_roughly(right)
        size = norm(scale * right)
        size += min(size / USABLE, norm(solution / scale))
        residual = scale * (right - self._apply(solution))
        error, earlier = norm(residual), list[tuple[Vector, Vector]]()
        # By conjugate residuals, which also succeed where a few directions make plain ones diverge.
        while error > ACCURATE * size and len(earlier) < MAX_REFINEMENTS:
            move = self.solve_roughly(residual / scale)
            image = scale * self._apply(move)
            for old_move, old_image in earlier:
                overlap = dot(old_image, image)
                move, image = move - overlap * old_move, image - overlap * old_image
            if not 0 < (length := norm(image)) < math.inf:
                break
            earlier.append((move / length, image / length))
            trial = solution + dot(residual, earlier[-1][1]) * earlier[-1][0]
            left = scale * (right - self._apply(trial))
            if not (reached := norm(left)) < error:
                break
            is_slow = reached > error / 2
            solution, residual, error = trial, left, reached
            if is_slow and error <= USABLE * size:
                break
        return solution, error / size if size else error

    def _apply(self, vector: Vector) -> Vector:
        return self.times(vector) + self._diagonal * vector

    def times(self, vector: Vector) -> Vector:
        image = self._whole @ vector
        if self._low_rank is not None:
            order = self._low_rank.vectors.shape[1]
            image[:order] += self._low_rank.times(vector[:order])
        return image

    def _with_low_rank(self, solve: Solver) -> Solver:
        """By Woodbury's formula."""
        if self._low_rank is None:
            return solve
        vectors, signs = self._low_rank
        padded = np.zeros((len(vectors), self._scale.size))
        padded[:, : vectors.shape[1]] = vectors
        images = np.array([solve(vector) for vector in padded])
        small, pivots, _ = lapack.dgetrf(np.diag(signs) + padded @ images.T)

        def corrected(right: Vector) -> Vector:
            solution = solve(right)
            return solution - lapack.dgetrs(small, pivots, padded @ solution)[0] @ images

        return corrected

    def _pivoted(self) -> Solver | None:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        # A huge diagonal entry would win every search for a pivot in its row's other columns.
        scale = self._scale / np.sqrt(np.maximum(np.abs(self._diagonal) * self._scale**2, 1.0))
        weights = sparse.diags(scale)
        matrix = weights @ (self._whole + sparse.diags(self._diagonal)) @ weights
        try:
            factors = splu(matrix.tocsc(), diag_pivot_thresh=0.01)
        except RuntimeError:  # singular in floating point
            return None
        return lambda right: scale * factors.solve(scale * right)
