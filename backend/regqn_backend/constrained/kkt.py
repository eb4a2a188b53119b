"""Solves [[H, Jᵀ], [J, −diag(softness)]] (d, y) = right, on the free variables and active rows.

With softness 1/ρ this is (H + ρJᵀJ) d = …, but JᵀJ is never formed: a dense row causes no fill,
and a large ρ does not round H away. The matrix is quasi-definite, so any pivot order exists
(Vanderbei, SIAM J. Optim. 5, 1995). Vectors hold the n variables and then the m rows.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from regqn_backend.constrained.curvature import Hessian
from regqn_backend.linear.ordering import affordable_ordering
from regqn_backend.linear.vectors import TINY, largest
from regqn_backend.problem import Indices, Mask, SparseMatrix, Vector

ALWAYS_DENSE = 200  # variables and rows together
NEVER_DENSE = 3000
DENSE_ADVANTAGE = 10  # LAPACK does this many operations in the time that SuperLU does one
GROWTH = 1.1  # of the Jacobian's pattern, after which it is analysed again
MIN_PIVOT = 1e-14  # of H beside ρJᵀJ, or elimination without pivoting keeps no digit
MAX_REFINEMENTS = 5
REFINED = 1e-9  # after a correction this small, the next would be lost in rounding

Solver: TypeAlias = Callable[[Vector], Vector]


class Factorizer:
    """Chooses between dense and sparse factors by the Jacobian's pattern, never by a clock."""

    def __init__(self) -> None:
        self.affordable = True
        self._order: Indices | None = None  # None for dense factors
        self._entries = -1

    def analyse(self, jacobian: SparseMatrix) -> bool:
        """Whether this Jacobian is affordable. A dense one may show more entries as x moves."""
        size = sum(jacobian.shape)
        if size > ALWAYS_DENSE and self.affordable:
            entries = jacobian.nnz if sparse.issparse(jacobian) else int(np.count_nonzero(jacobian))
            if entries > GROWTH * self._entries:
                self._entries, ordering = entries, affordable_ordering(jacobian)
                self.affordable = ordering is not None
                if ordering is not None:
                    dense = size <= NEVER_DENSE and size**3 / 3 <= DENSE_ADVANTAGE * ordering.work
                    self._order = None if dense else ordering.order
        return self.affordable

    def system(self, jacobian: SparseMatrix, hessian: Hessian) -> "System | None":
        if not self.analyse(jacobian):
            return None
        if self._order is None:
            return DenseSystem(jacobian, hessian)
        return SparseSystem(jacobian, hessian, self._order)


class System(ABC):
    """One Jacobian and one Hessian, to be factored for several shifts and active sets."""

    def __init__(self, jacobian: SparseMatrix, hessian: Hessian) -> None:
        self.jacobian = jacobian
        self.hessian = hessian

    def least_shift(self, weights: Vector) -> Vector | float:
        """What must be added to the Hessian's diagonal for the factors to be accurate."""
        return 0.0

    def factor(self, shift: Vector, softness: Vector, included: Mask) -> Solver:
        """For H = hessian + diag(shift). Solutions are 0 where not included, NaN if singular."""
        hessian, jacobian, size = self.hessian.shifted(shift), self.jacobian, shift.size
        rough = self._factor(np.concatenate([hessian.diagonal, -softness]), included)

        def solve(right: Vector) -> Vector:
            solution, previous = rough(right), math.inf
            for _ in range(MAX_REFINEMENTS):
                step, multipliers = solution[:size], solution[size:]
                image = np.concatenate(
                    [
                        hessian.times(step) + multipliers @ jacobian,
                        jacobian @ step - softness * multipliers,
                    ]
                )
                correction = rough(right - image)
                change = max(
                    largest(correction[part]) / (largest(solution[part]) or 1.0)
                    for part in (slice(size), slice(size, None))
                )
                if not change < previous / 2:
                    break
                solution, previous = solution + correction, change
                if change < REFINED:
                    break
            return solution

        return solve

    @abstractmethod
    def _factor(self, diagonal: Vector, included: Mask) -> Solver:
        """Unrefined, for the whole matrix's diagonal less the Hessian's low-rank part."""


class DenseSystem(System):
    def __init__(self, jacobian: SparseMatrix, hessian: Hessian) -> None:
        super().__init__(jacobian.toarray() if sparse.issparse(jacobian) else jacobian, hessian)
        rows, size = jacobian.shape
        self._matrix = np.zeros((size + rows, size + rows))
        self._matrix[:size, :size] = (hessian.factors.T * hessian.signs) @ hessian.factors
        self._matrix[size:, :size] = self.jacobian
        self._matrix[:size, size:] = self.jacobian.T

    def _factor(self, diagonal: Vector, included: Mask) -> Solver:
        indices = np.flatnonzero(included)
        if not indices.size:
            return np.zeros_like
        matrix = self._matrix.take(indices, axis=0).take(indices, axis=1)
        matrix.flat[:: indices.size + 1] += diagonal[indices]
        # Pivoting compares entries, so take out the units: of the variables, then of the rows.
        free = int(np.searchsorted(indices, self.hessian.diagonal.size))
        scale = np.abs(matrix.diagonal()) ** -0.5
        coupling = np.abs(matrix[free:, :free] * scale[:free]).max(axis=1, initial=0.0)
        scale[free:] = np.minimum(scale[free:], 1 / np.maximum(coupling, TINY))
        matrix *= scale
        matrix *= scale[:, None]
        factors, pivots, _ = lapack.dgetrf(matrix.T, overwrite_a=True)

        def solve(right: Vector) -> Vector:
            solution = np.zeros_like(right)
            solution[indices] = scale * lapack.dgetrs(factors, pivots, scale * right[indices])[0]
            return solution

        return solve


class SparseSystem(System):
    """The factors cover H's diagonal. The Woodbury formula adds its low-rank part."""

    def __init__(self, jacobian: SparseMatrix, hessian: Hessian, order: Indices) -> None:
        super().__init__(sparse.csr_array(jacobian), hessian)
        size, entries = hessian.diagonal.size, self.jacobian.tocoo()
        self._order = order
        self._places = places = np.argsort(order)
        rows, columns = places[entries.row + size], places[entries.col]
        self._matrix = sparse.csc_array(
            (
                np.concatenate([entries.data, entries.data, np.ones(order.size)]),
                (np.concatenate([rows, columns, places]), np.concatenate([columns, rows, places])),
            ),
            shape=(order.size, order.size),
        )
        self._columns = np.repeat(np.arange(order.size), np.diff(self._matrix.indptr))
        self._on_diagonal = np.flatnonzero(self._matrix.indices == self._columns)
        self._low_rank = np.zeros((len(hessian.factors), order.size))
        self._low_rank[:, places[:size]] = hessian.factors

    def least_shift(self, weights: Vector) -> Vector | float:
        known = weights @ self.jacobian.multiply(self.jacobian)
        return np.maximum(MIN_PIVOT * known - self.hessian.diagonal, 0.0)

    def _factor(self, diagonal: Vector, included: Mask) -> Solver:
        order, places, matrix = self._order, self._places, self._matrix.copy()
        included = included[order]
        matrix.data *= included[matrix.indices] & included[self._columns]
        matrix.data[self._on_diagonal] = np.where(included, diagonal[order], 1.0)
        matrix.eliminate_zeros()
        try:
            factors = splu(
                matrix,
                permc_spec="NATURAL",
                diag_pivot_thresh=0.0,
                relax=1,
                panel_size=4,
                options={"SymmetricMode": True},
            )
        except RuntimeError:  # singular in floating point
            return lambda right: np.full_like(right, np.nan)
        low_rank = self._low_rank * included
        if not len(low_rank):
            return lambda right: factors.solve(right[order] * included)[places]
        images = factors.solve(low_rank.T)
        small, pivots, _ = lapack.dgetrf(np.diag(self.hessian.signs) + low_rank @ images)

        def solve(right: Vector) -> Vector:
            solution = factors.solve(right[order] * included)
            solution -= images @ lapack.dgetrs(small, pivots, low_rank @ solution)[0]
            return solution[places]

        return solve
