"""The store of curvature pairs and their Gram matrix. It knows no update formula."""

import numpy as np

from regqn_backend.linear.vectors import add_rows, allocate_rows, dot, norm, row_products
from regqn_backend.problem import Indices, Matrix, Vector
from regqn_backend.warm_start import WarmStart

# Gathering a larger share of the columns reads as much memory as a pass.
SPARSE_FRACTION = 0.1


class PairStore:
    """A ring buffer V whose rows 2i and 2i + 1 are the s and y of slot i.

    The rows in use are always a contiguous block, so a pass over them is one BLAS call. Slots
    are never moved: `order` and `newer` give the time order. Each pair is scaled to ‖s‖ = 1,
    which changes no update and keeps the small systems well conditioned.
    """

    def __init__(self, size: int, capacity: int) -> None:
        self.capacity = capacity
        self.added = 0  # pairs ever stored
        self._buffer = allocate_rows(2 * capacity, size)
        self._gram = np.zeros((2 * capacity, 2 * capacity))
        self._newer = np.zeros((capacity, capacity))
        self.clear()

    def clear(self) -> None:
        self.count = 0
        self.newest = -1
        self._expose()

    def _expose(self) -> None:
        count = self.count
        self.vectors: Matrix = self._buffer[: 2 * count]
        self.gram: Matrix = self._gram[: 2 * count, : 2 * count]  # V Vᵀ
        self.newer: Matrix = self._newer[:count, :count]  # 1 where slot i is newer than slot j

    @property
    def order(self) -> Indices:
        """The slots from oldest to newest."""
        return (np.arange(self.count) + self.newest + 1) % max(self.count, 1)

    @property
    def vacancy(self) -> Vector:
        """The row for the next y. Writing to it spoils the oldest pair, so `push` must follow."""
        return self._buffer[2 * ((self.newest + 1) % self.capacity) + 1]

    def products(self, vector: Vector) -> Vector:
        """V vector: one pass."""
        return row_products(self.vectors, vector)

    def combine(self, weights: Vector, factor: float, vector: Vector, out: Vector) -> None:
        """out = factor * vector + Vᵀ weights: one pass."""
        np.multiply(vector, factor, out=out)
        add_rows(out, self.vectors, weights)

    def amend(self, products: Vector, indices: Indices, values: Vector) -> Vector | None:
        """V (v + e) from V v, for a sparse e. None if a pass would be cheaper."""
        if len(indices) > SPARSE_FRACTION * self._buffer.shape[1]:
            return None
        return products + self.vectors.take(indices, axis=1) @ values

    def add(self, step: Vector, change: Vector, length: float) -> int:
        """Stores a pair at two passes, and returns its first row. `length` is ‖step‖."""
        self.push(step, change, length, dot(step, change) / length / length, norm(change) / length)
        self.relate(None, None)
        return 2 * self.newest

    def push(
        self, step: Vector, change: Vector, length: float, curvature: float, change_norm: float
    ) -> None:
        """Stores a pair over the oldest, given its sᵀy and ‖y‖ at unit length.

        The Gram matrix is not valid until `relate` is called.
        """
        slot = self.newest = (self.newest + 1) % self.capacity
        self.added += 1
        if self.count < self.capacity:
            self.count += 1
            self._expose()
        self.newer[slot] = 1
        self.newer[:, slot] = 0
        np.multiply(change, 1 / length, out=self._buffer[2 * slot + 1])
        np.multiply(step, 1 / length, out=self._buffer[2 * slot])
        self._pushed = length, curvature, change_norm

    def relate(self, step_products: Vector | None, change_products: Vector | None) -> None:
        """Takes V step and V change from before the push. Each that is missing costs a pass."""
        length, curvature, change_norm = self._pushed
        row, gram = 2 * self.newest, self.gram
        for index, products in ((row, step_products), (row + 1, change_products)):
            unit = self.products(self._buffer[index]) if products is None else products / length
            gram[index, : len(unit)] = gram[: len(unit), index] = unit
        gram[row, row] = 1.0
        gram[row, row + 1] = gram[row + 1, row] = curvature
        gram[row + 1, row + 1] = change_norm * change_norm

    def save(self) -> WarmStart | None:
        if not self.count:
            return None
        return WarmStart(self.vectors[0::2], self.vectors[1::2], oldest=int(self.order[0]))
