"""A sparse Hessian from one difference of the gradient for each colour (Coleman and Moré)."""

from collections.abc import Callable

import numpy as np

from regqn_backend.evaluation.box import Box
from regqn_backend.kernels.sizes import moves_within
from regqn_backend.kernels.sparse import symmetric_product
from regqn_backend.linear.sparse import Pattern, Sparse
from regqn_backend.linear.vectors import all_finite
from regqn_backend.problem import HessianPattern, Matrix, Vector

# Relative to a variable's size. Truncation of this order cannot slow Newton's method, whereas the
# rounding of large linear terms, which a shorter step magnifies, can pass for curvature.
DIFFERENCE = 2.0**-24
LEAST_SIZE = 1e-30


class HessianMeter:
    """All that depends on the pattern alone. It keeps no state, so threads may share it."""

    def __init__(self, coloured: HessianPattern) -> None:
        rows, columns, colours = coloured.rows, coloured.columns, coloured.colours
        size = colours.size
        self.pattern = Pattern(rows, columns, (size, size))
        self.evaluations = int(colours.max()) + 2 if rows.size else 0  # the first is at x itself
        self._moved = (colours + 1) * size + np.arange(size)
        # Entry (i, j) shows in row i of j's difference, if i has no other neighbour of that colour.
        direct, mirrored = colours[columns] * size + rows, colours[rows] * size + columns
        places = np.concatenate([direct, mirrored[rows != columns]])
        is_alone = np.bincount(places)[direct] == 1
        self._places = np.where(is_alone, direct, mirrored)
        self._movers = np.where(is_alone, columns, rows)

    def measure(
        self, gradients: Callable[[Matrix], Matrix], x: Vector, moves: Vector
    ) -> Sparse | None:
        """The upper triangle, or None if it is not finite. A variable that stays gets zeros.

        `gradients` takes one point a row, of which the first is x.
        """
        if not self.evaluations:
            return Sparse(self.pattern, np.empty(0))
        points = np.empty((self.evaluations, x.size))
        points[:] = x
        moved = points.reshape(-1)[self._moved] = x + moves
        batch = gradients(points)
        changes = (batch[1:] - batch[0]).reshape(-1)
        values = changes.take(self._places) / (moved - x).take(self._movers)
        if not all_finite(values):
            stays = moved == x
            values[stays[self.pattern.rows] | stays[self.pattern.columns]] = 0
            if not all_finite(values):
                return None
        return Sparse(self.pattern, values)


def difference_moves(x: Vector, sizes: Vector, box: Box) -> Vector:
    """Moves toward the roomier side, which stay in the box.

    Terms such as x log x bend on the scale of the distance to a bound, which therefore limits the
    size, down to |x|.
    """
    if not box.bounded:
        return DIFFERENCE * sizes
    return moves_within(x, sizes, box.lower, box.upper, DIFFERENCE, LEAST_SIZE)


def symmetric_times(upper: Sparse, vector: Vector) -> Vector:
    """The product with the symmetric matrix of which this is the upper triangle."""
    return symmetric_product(upper.pattern.rows, upper.pattern.columns, upper.values, vector)
