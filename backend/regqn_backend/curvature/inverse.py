"""L-BFGS in its inverse compact form (Byrd, Nocedal and Schnabel's representation).

Of the pairs it needs only the upper triangle R of SᵀY, which does not depend on the initial
matrix. So the metric can change at every step for free, which the Gram matrix of `PairStore`
does not allow.
"""

import math
from functools import cache

import numpy as np

from regqn_backend.curvature.metrics import Metric
from regqn_backend.kernels.library import COMPILED
from regqn_backend.kernels.quasi_newton import two_loop_step
from regqn_backend.linear.routines import blas
from regqn_backend.linear.vectors import (
    add_multiple,
    add_rows,
    allocate_rows,
    dot,
    row_products,
    scale,
)
from regqn_backend.problem import Indices, Matrix, Vector
from regqn_backend.warm_start import WarmStart

ASYMMETRY = 1e-2  # how nearly two pairs must fit one quadratic to be made conjugate
RETAINED = 1e-2  # the share of its curvature that a pair must keep when it is altered

SHORT = 500  # variables; below this the call is most of a product's cost, and NumPy's is cheaper
# With fewer variables, a kernel's two loops are quicker than the calls that keep and apply R.
TWO_LOOPS_BELOW = 2048 if COMPILED else 0
IN_ORDER = slice(None)  # until the ring wraps; a slice is cheaper to apply than indices


class InverseBfgs:
    """S and Y are ring buffers, a pair a row, scaled to sᵀy = 1.

    R is kept in time order, from when a step first needs it.
    """

    def __init__(self, size: int, capacity: int) -> None:
        self._buffer = allocate_rows(2 * capacity, size)
        self._capacity = capacity
        self._products = row_products if size >= SHORT else np.ndarray.dot
        self._is_short = size < TWO_LOOPS_BELOW
        self.clear()

    def clear(self) -> None:
        self.count = self._oldest = 0
        self._steps = self._changes = self._buffer[:0]
        self._triangle: Matrix | None = None
        self._slots: Indices | slice = IN_ORDER
        self._ages: Indices | slice = IN_ORDER
        self._gram: Matrix | None = None  # SᵀMS, made only when μ > 0

    def add(self, step: Vector, change: Vector, curvature: float) -> None:
        """Stores a pair with sᵀy = curvature > 0 over the oldest. May overwrite both vectors."""
        count, capacity, buffer = self.count, self._capacity, self._buffer
        if count:
            curvature = self._conjugate(step, change, curvature)
        if count < capacity:
            slot, self.count = count, count + 1
            self._steps, self._changes = buffer[: slot + 1], buffer[capacity : capacity + slot + 1]
        else:
            slot, self._oldest = self._oldest, (self._oldest + 1) % capacity
        factor = 1 / math.sqrt(curvature)
        self._last_step = np.multiply(step, factor, buffer[slot])
        self._last_change = np.multiply(change, factor, buffer[capacity + slot])
        self._gram = None
        if (triangle := self._triangle) is not None:
            self._find_order()
            kept = triangle[1:, 1:] if count == capacity else triangle
            if count < capacity:
                self._triangle = triangle = np.zeros((count + 1, count + 1), order="F")
            triangle[:-1, :-1] = kept
            triangle[:, -1] = self._products(self._steps, self._last_change)[self._slots]
            triangle[-1, -1] = 1.0

    def _find_order(self) -> None:
        """The slot of each age, oldest first, and the age of each slot."""
        oldest, count = self._oldest, self.count
        cycle = _cycle(count) if oldest else None
        self._slots = IN_ORDER if cycle is None else cycle[oldest : oldest + count]
        self._ages = IN_ORDER if cycle is None else cycle[count - oldest : 2 * count - oldest]

    def _new_triangle(self) -> Matrix:
        self._find_order()
        products = blas.dgemm(1.0, self._steps.T, self._changes.T, trans_a=1)
        self._triangle = np.asfortranarray(products[self._slots][:, self._slots])
        self._drop_weak_pairs(self._triangle)
        return self._triangle

    def _conjugate(self, step: Vector, change: Vector, curvature: float) -> float:
        """Takes the previous pair out of a new one, in place; returns the curvature left.

        On a quadratic the result is the pair that an exact line search would have given, so
        unit steps search the same spaces as conjugate gradients.
        """
        if self._triangle is not None:
            last_curvature = self._triangle.item(-1)
        elif not (last_curvature := dot(self._last_step, self._last_change)) >= RETAINED:
            return curvature
        overlap, mirrored = dot(step, self._last_change), dot(change, self._last_step)
        left = curvature - overlap * mirrored / last_curvature
        asymmetry = (overlap - mirrored) * (overlap - mirrored) / last_curvature
        if not (asymmetry < ASYMMETRY * curvature and left > RETAINED * curvature):
            return curvature
        add_multiple(self._last_step, step, step.size, -overlap / last_curvature)
        add_multiple(self._last_change, change, step.size, -overlap / last_curvature)
        return left

    def descend(self, vector: Vector, metric: Metric, gamma: float, mu: float) -> None:
        """vector ← −H vector, where H is L-BFGS from (1 + μ)γM with the pairs (s, y + μγMs).

        This is the regularized secant form of (B + μγM)⁻¹ (Kanzow and Steck, Remark 2): the
        two-loop recursion, with each loop done as one triangular solve.
        """
        if self._is_short and (diagonal := metric.entries) is not None:
            self._triangle = None
            vector[:] = two_loop_step(
                self._steps, self._changes, self._oldest, vector, diagonal, gamma, mu, RETAINED
            )
            return
        initial = 1 / (gamma * (1 + mu))
        if not self.count:
            metric.solve(vector)
            scale(-initial, vector)
            return
        triangle = self._new_triangle() if self._triangle is None else self._triangle
        steps, changes, slots, ages = self._steps, self._changes, self._slots, self._ages
        products = self._products
        if mu:
            if self._gram is None:
                self._gram = metric.gram(steps)[slots][:, slots]
            shift = (mu * gamma) * self._gram
            triangle = triangle + shift
        alpha = blas.dtrsv(triangle, products(steps, vector)[slots])
        add_rows(vector, changes, alpha[ages], -1.0)
        remainder = triangle.diagonal() * alpha
        if mu:
            # The terms in Ms, arranged so that M is never applied to a long vector
            remainder -= (products(steps, vector)[slots] - shift.dot(alpha)) * (mu / (1 + mu))
        metric.solve(vector)
        if mu:
            add_rows(vector, steps, alpha[ages], -mu * gamma)
        remainder += products(changes, scale(-initial, vector))[slots]
        beta = blas.dtrsv(triangle, remainder, 1, 0, 0, 1)  # with Rᵀ
        add_rows(vector, steps, beta[ages], -1.0)

    @property
    def newest(self) -> tuple[Vector, Vector]:
        """The latest pair, if there is one."""
        return self._last_step, self._last_change

    def forget_metric(self) -> None:
        """Call it when the metric has changed."""
        self._gram = None

    def remove_variables(self, variables: Indices) -> None:
        """Sets these entries of every pair to 0, which restricts the matrix to the others."""
        if not (self.count and variables.size):
            return
        steps, changes, triangle = self._steps.T, self._changes.T, self._triangle
        if triangle is not None:
            overlaps = blas.dgemm(1.0, steps[variables], changes[variables], trans_a=1)
            triangle -= overlaps[self._slots][:, self._slots]
        steps[variables] = changes[variables] = 0
        if triangle is not None:
            self._drop_weak_pairs(triangle)
        self._gram = None

    def _drop_weak_pairs(self, triangle: Matrix) -> None:
        """A pair of zeros, with this row and column in R, leaves the matrix as it is."""
        for age in (triangle.diagonal() < RETAINED).nonzero()[0]:
            slot = (self._oldest + age) % self.count
            self._steps[slot] = self._changes[slot] = 0
            triangle[age] = triangle[:, age] = 0
            triangle[age, age] = 1

    def save(self, metric: Metric) -> WarmStart:
        return WarmStart(self._steps, self._changes, self._oldest, metric.cholesky())


@cache
def _cycle(count: int) -> Indices:
    return np.arange(2 * count) % count
