"""L-BFGS in its inverse compact form (Byrd, Nocedal and Schnabel's representation).

Of the pairs it needs only the upper triangle R of SᵀY, which does not depend on the initial
matrix. So the metric can change at every step for free, which the Gram matrix of `PairStore`
does not allow.
"""

import math

import numpy as np

from regqn_backend.curvature.metrics import Metric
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
IN_ORDER = slice(None)  # until the ring wraps; a slice is cheaper to apply than indices


class InverseBfgs:
    """S and Y are ring buffers, a pair a row, scaled to sᵀy = 1. R is kept in time order."""

    def __init__(self, size: int, capacity: int) -> None:
        self._buffer = allocate_rows(2 * capacity, size)
        self._capacity = capacity
        self._cycle = np.arange(2 * capacity) % capacity
        self._products = row_products if size >= SHORT else np.ndarray.dot
        self.clear()

    def clear(self) -> None:
        self.count = 0
        self._newest = -1
        self._triangle: Matrix = np.empty((0, 0))
        self._resize()

    def _resize(self) -> None:
        count, capacity = self.count, self._capacity
        self._steps: Matrix = self._buffer[:count]
        self._changes: Matrix = self._buffer[capacity : capacity + count]
        self._slots: Indices | slice = IN_ORDER  # the slot of each age, oldest first
        self._ages: Indices | slice = IN_ORDER  # the age of each slot
        self._gram: Matrix | None = None  # SᵀMS, made only when μ > 0

    def add(self, step: Vector, change: Vector, curvature: float) -> None:
        """Stores a pair with sᵀy = curvature > 0 over the oldest. May overwrite both vectors."""
        if self.count:
            curvature = self._conjugate(step, change, curvature)
        capacity = self._capacity
        self._newest = slot = (self._newest + 1) % capacity
        if self.count < capacity:
            kept = self._triangle
            self.count += 1
            self._resize()
            self._triangle = np.zeros((self.count, self.count), order="F")
        else:
            kept = self._triangle[1:, 1:]
            self._slots = self._cycle[slot + 1 : slot + 1 + capacity]
            self._ages = self._cycle[capacity - slot - 1 : 2 * capacity - slot - 1]
        factor, triangle = 1 / math.sqrt(curvature), self._triangle
        self._last_step = np.multiply(step, factor, self._buffer[slot])
        self._last_change = np.multiply(change, factor, self._buffer[capacity + slot])
        triangle[:-1, :-1] = kept
        triangle[:, -1] = self._products(self._steps, self._last_change)[self._slots]
        triangle[-1, -1] = 1.0
        self._gram = None

    def _conjugate(self, step: Vector, change: Vector, curvature: float) -> float:
        """Takes the previous pair out of a new one, in place; returns the curvature left.

        On a quadratic the result is the pair that an exact line search would have given, so
        unit steps search the same spaces as conjugate gradients.
        """
        last_curvature = self._triangle.item(-1)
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
        initial = 1 / (gamma * (1 + mu))
        if not self.count:
            metric.solve(vector)
            scale(-initial, vector)
            return
        steps, changes, slots, ages = self._steps, self._changes, self._slots, self._ages
        triangle, products = self._triangle, self._products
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
        steps, changes, slots = (
            self._steps.T,
            self._changes.T,
            self._cycle[: self.count][self._slots],
        )
        overlaps = blas.dgemm(1.0, steps[variables], changes[variables], trans_a=1)
        steps[variables] = changes[variables] = 0
        triangle = self._triangle
        triangle -= overlaps[slots[:, None], slots]
        for age in (triangle.diagonal() < RETAINED).nonzero()[0]:
            # A pair of zeros, with this row and column in R, leaves the matrix as it is.
            steps[:, slots[age]] = changes[:, slots[age]] = 0
            triangle[age] = triangle[:, age] = 0
            triangle[age, age] = 1
        self._gram = None

    def save(self, metric: Metric) -> WarmStart:
        oldest = (self._newest + 1) % self.count if self.count else 0
        return WarmStart(self._steps, self._changes, oldest, metric.cholesky())
