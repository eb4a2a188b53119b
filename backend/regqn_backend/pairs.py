"""The store of curvature pairs and their Gram matrix. It knows no update formula."""

import numpy as np

from regqn_backend.problem import Indices, Matrix, Vector
from regqn_backend.vectors import add_rows, allocate_rows, dot, row_products
from regqn_backend.warm_start import WarmStart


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

    def products(self, vector: Vector) -> Vector:
        """V vector: one pass."""
        return row_products(self.vectors, vector)

    def combine(self, weights: Vector, factor: float, vector: Vector, out: Vector) -> None:
        """out = factor * vector + Vᵀ weights: one pass."""
        np.multiply(vector, factor, out=out)
        add_rows(out, self.vectors, weights)

    def add(
        self,
        step: Vector,
        change: Vector,
        length: float,
        step_products: Vector | None = None,
        change_products: Vector | None = None,
    ) -> int:
        """Stores a pair over the oldest and returns its first row. `length` is ‖step‖.

        The products are V step and V change before the call. Each that is missing costs a pass.
        """
        if step_products is None:
            step_products = self.products(step)
        if change_products is None:
            change_products = self.products(change)
        known, scale = 2 * self.count, 1 / length
        slot = self.newest = (self.newest + 1) % self.capacity
        self.added += 1
        if self.count < self.capacity:
            self.count += 1
            self._expose()
        self.newer[slot] = 1
        self.newer[:, slot] = 0

        row, gram = 2 * slot, self.gram
        unit_step = np.multiply(step, scale, out=self._buffer[row])
        unit_change = np.multiply(change, scale, out=self._buffer[row + 1])
        gram[row, :known] = gram[:known, row] = step_products * scale
        gram[row + 1, :known] = gram[:known, row + 1] = change_products * scale
        gram[row, row] = 1.0
        gram[row, row + 1] = gram[row + 1, row] = dot(unit_step, unit_change)
        gram[row + 1, row + 1] = dot(unit_change, unit_change)
        return row

    def save(self) -> WarmStart | None:
        if not self.count:
            return None
        return WarmStart(self.vectors[0::2], self.vectors[1::2], oldest=int(self.order[0]))
