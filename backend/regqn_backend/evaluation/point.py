"""A point with its objective value, and a gradient that is computed when first used."""

import math
from collections.abc import Callable
from typing import Any, Protocol

from regqn_backend.linear.vectors import all_finite, norm
from regqn_backend.problem import Vector


class Point:
    """Its arrays are never changed, so anyone may keep them."""

    __slots__ = ("_gradient", "_gradient_norm", "has_gradient", "value", "x")

    def __init__(self, x: Vector, value: float, gradient: Vector | Callable[[], Vector]) -> None:
        self.x = x
        self.value = value
        self._gradient: Any = gradient
        self.has_gradient = not callable(gradient)  # then reading it is free
        self._gradient_norm: float | None = None

    @property
    def gradient(self) -> Vector:
        if not self.has_gradient:
            self._gradient, self.has_gradient = self._gradient(), True
        return self._gradient

    @property
    def gradient_norm(self) -> float:
        if self._gradient_norm is None:
            self._gradient_norm = norm(self.gradient)
        return self._gradient_norm

    def is_usable(self) -> bool:
        """Whether value and gradient are finite. Only such a point may become an iterate."""
        if not math.isfinite(self.value):
            return False
        if self._gradient_norm is None:
            self._gradient_norm = norm(self.gradient)
        return math.isfinite(self._gradient_norm) or all_finite(self.gradient)


class Oracle(Protocol):
    """The function that the loop minimizes: the user's objective, or a penalty around it."""

    def evaluate(self, x: Vector) -> Point:
        """The point takes over x."""
