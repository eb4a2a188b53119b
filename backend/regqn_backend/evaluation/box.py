"""The variables' bounds."""

import struct

import numpy as np

from regqn_backend.kernels.bounds import projected_gradient
from regqn_backend.kernels.quasi_newton import free_variables
from regqn_backend.linear.vectors import largest
from regqn_backend.problem import Mask, Vector

GOLDEN_RATIO = (1 + 5**0.5) / 2  # its multiples spread evenly modulo 1
SHORT = 2048  # variables


class Box:
    """lower <= x <= upper. With no finite bound, every operation skips its work."""

    def __init__(self, size: int, lower: Vector | None, upper: Vector | None) -> None:
        self.lower = _repeated(-np.inf, size) if lower is None else lower
        self.upper = _repeated(np.inf, size) if upper is None else upper
        self._has_lower = lower is not None and bool((lower > -np.inf).any())
        self._has_upper = upper is not None and bool((upper < np.inf).any())
        self.bounded = self._has_lower or self._has_upper
        # Kernels need both sides as arrays, and pay only while calls are most of the cost.
        self.is_short = self.bounded and lower is not None and upper is not None and size < SHORT

    def project(self, x: Vector) -> Vector:
        """Moves x into the box, in place."""
        if self._has_lower:
            np.maximum(x, self.lower, out=x)
        if self._has_upper:
            np.minimum(x, self.upper, out=x)
        return x

    def fit(self, x: Vector, direction: Vector) -> Vector:
        """The direction, with each entry cut to the room that its variable has."""
        return np.clip(direction, self.lower - x, self.upper - x)

    def inward(self, x: Vector, sizes: Vector | None = None) -> Vector:
        """A move of each variable toward its roomier side, by about its size or half the room.

        The entries are uneven, so that the move keeps no symmetry of x.
        """
        above, below = self.upper - x, x - self.lower
        if sizes is None:
            sizes = np.maximum(1.0, np.abs(x))
        length = np.minimum(sizes, np.maximum(above, below) / 2)
        length *= 1 - np.arange(1, x.size + 1) * GOLDEN_RATIO % 1 / 2
        return np.where(above >= below, length, -length)

    def gaps(self, x: Vector, gradient: Vector) -> Vector:
        """How far each variable can go downhill."""
        return np.where(gradient > 0, x - self.lower, self.upper - x)

    def free(self, x: Vector, gradient: Vector) -> Mask:
        """The variables that the gradient does not press against a bound."""
        if self.is_short:
            return free_variables(x, gradient, self.lower, self.upper).astype(bool)
        return ((x > self.lower) | (gradient < 0)) & ((x < self.upper) | (gradient > 0))

    def free_gradient(self, x: Vector, gradient: Vector) -> Vector:
        """The gradient with 0 for every held variable. Without bounds, the same array."""
        return gradient * self.free(x, gradient) if self.bounded else gradient

    def projected_gradient(self, x: Vector, gradient: Vector) -> Vector:
        """x − P(x − g), in a form that does not round a small g away beside a large x."""
        if self._has_lower:
            room = x - self.lower
            gradient = np.minimum(gradient, room, out=room)
        if self._has_upper:
            room = x - self.upper
            gradient = np.maximum(gradient, room, out=room)
        return gradient

    def optimality(self, x: Vector, gradient: Vector) -> float:
        if self.is_short:
            return projected_gradient(x, gradient, self.lower, self.upper)[1]
        return largest(self.projected_gradient(x, gradient) if self.bounded else gradient)

    def multipliers(self, x: Vector, gradient: Vector, tolerance: float) -> Vector:
        """−g where a bound within the tolerance holds the variable, and exactly 0 elsewhere."""
        if not self.bounded:
            return np.zeros_like(x)
        room = self.gaps(x, gradient)
        return np.where((room <= tolerance) & (room < np.abs(gradient)), -gradient, 0.0)


def _repeated(value: float, size: int) -> Vector:
    """A read-only vector that stores one number, at a fifth of the cost of `np.broadcast_to`."""
    return np.ndarray((size,), float, struct.pack("d", value), strides=(0,))
