"""The Hessian that a model makes known: as a matrix, by products, or by gradient differences."""

from collections.abc import Callable
from typing import Any

import numpy as np

from regqn_backend.curvature.measured import HessianMeter
from regqn_backend.errors import InputError
from regqn_backend.linear.reuse import Reuse
from regqn_backend.linear.sparse import GrowingPattern, Pattern, Sparse
from regqn_backend.linear.vectors import all_finite
from regqn_backend.problem import HessianPattern, Mask, Matrix, SecondOrder, Vector
from regqn_backend.result import Counts

FULL_ENTRIES = 2500  # up to here it does not pay to look for a matrix's zeros


class KnownHessian:
    """Of w f + yᵀg, with y over all rows. Each result is an upper triangle, or None if not finite.

    `call` runs the model's code. Without `may_difference`, no gradients are differenced.
    """

    def __init__(
        self,
        told: SecondOrder | None,
        size: int,
        reuse: Reuse,
        call: Callable[..., Any],
        counts: Counts,
        may_difference: bool,
    ) -> None:
        self.told = told or SecondOrder()
        self._size = size
        self._reuse = reuse
        self._call = call
        self._counts = counts
        self._may_difference = may_difference
        self._given: GrowingPattern | None = None
        self._dense = _DenseHessians()

    @property
    def has_matrix(self) -> bool:
        return self.told.matrix is not None

    @property
    def needs_meter(self) -> bool:
        """Whether gradient evaluations are the way to it, if there is one."""
        return not self.has_matrix and (self._may_difference or self.told.product is not None)

    @property
    def is_obtainable(self) -> bool:
        return self.has_matrix or (
            self.needs_meter and bool(self.told.pattern or self.told.product)
        )

    def meter(self, most_colours: int) -> HessianMeter | None:
        told, size = self.told, self._size
        if told.pattern is not None:
            pattern = told.pattern(most_colours)
        elif told.product is not None and size <= most_colours:
            pattern = HessianPattern(*np.triu_indices(size), np.arange(size))
        else:
            return None
        if pattern is None:
            return None
        return self._reuse.get("meter", (pattern,), lambda: HessianMeter(pattern))

    def matrix(self, x: Vector, weight: float, multipliers: Vector) -> Sparse | None:
        assert self.told.matrix is not None
        shape = x.size, x.size
        matrix = self._call(self.told.matrix, x.copy(), weight, multipliers)
        if np.shape(matrix) != shape:
            raise InputError(f"The Hessian has shape {np.shape(matrix)}, but {shape} is needed.")
        if isinstance(matrix, np.ndarray):
            return self._dense.upper_triangle(matrix)
        self._given = self._given or GrowingPattern(shape, FULL_ENTRIES)
        whole = self._given.convert(matrix)
        pattern, kept = self._reuse.get("triangle", (whole.pattern,), whole.pattern.upper_triangle)
        values = whole.values[kept]
        return Sparse(pattern, values) if all_finite(values) else None

    def gradients(self, points: Matrix, weight: float, multipliers: Vector) -> Matrix | None:
        """At a meter's points, but for a constant. None if the caller has to evaluate each."""
        told, x = self.told, points[0]
        if told.product is not None:
            arguments = x.copy(), weight, multipliers
            images = [self._call(told.product, *arguments, moved - x) for moved in points[1:]]
            return np.array([np.zeros(x.size), *images])
        if told.gradients is None:
            return None
        self._counts.gradient += len(points)
        return self._call(told.gradients, points, weight, multipliers)


class _DenseHessians:
    """Puts dense matrices on one pattern, by a mask of the entries that have been nonzero."""

    def __init__(self) -> None:
        self._mask: Mask | None = None
        self._may_grow = True
        self._pattern: Pattern

    def upper_triangle(self, matrix: Matrix) -> Sparse | None:
        if self._may_grow:
            self._grow(matrix)
        values = np.asarray(matrix, dtype=float)[self._mask]
        return Sparse(self._pattern, values) if all_finite(values) else None

    def _grow(self, matrix: Matrix) -> None:
        mask = np.triu(matrix != 0)
        if matrix.size <= FULL_ENTRIES or 4 * np.count_nonzero(mask) > matrix.size:
            mask, self._may_grow = np.triu(np.ones(matrix.shape, bool)), False
        elif self._mask is not None:
            if not (mask > self._mask).any():
                return
            mask |= self._mask
        rows, columns = np.ascontiguousarray(mask.nonzero())
        self._mask, self._pattern = mask, Pattern(rows, columns, (len(mask), len(mask)))
