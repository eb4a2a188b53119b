"""Derivatives by finite differences that stay inside the box."""

from collections.abc import Callable
from typing import Any

import numpy as np

from regqn_backend.evaluation.box import Box
from regqn_backend.evaluation.directional_differences import CENTRAL_STEP, FORWARD_STEP, Line
from regqn_backend.evaluation.noise import noise_level
from regqn_backend.linear.vectors import largest
from regqn_backend.problem import Names, Vector

COMPLEX_STEP = 2.0**-100
RELATIVE_ACCURACY = 1e-6  # enough for an entry that is far from 0


class Differences:
    """Cheap formulas at first, and after `calibrate` a step and an order for each variable.

    A function gets an array that it may keep, and must not reuse the one that it returns.
    """

    def __init__(self, box: Box, central: bool = False) -> None:
        self._box = box
        self._movable = np.flatnonzero(box.lower < box.upper).tolist()
        # For each variable: the step, relative to its size, and the order.
        first = (CENTRAL_STEP, 2) if central else (FORWARD_STEP, 1)
        self._formulas = [first] * len(box.lower)
        self.noise = 0.0
        self.errors: Vector | None = None  # of the gradient that `calibrate` last returned
        self._errors = np.zeros(len(box.lower))  # of its projected entries

    @property
    def error(self) -> float:
        """The largest in the gradient that was last calibrated."""
        return largest(self._errors)

    def derivative(self, function: Callable[[Vector], Any], x: Vector, value: Any) -> Vector:
        """The gradient, or the transposed Jacobian of a vector. A fixed variable gets 0."""
        derivative = np.zeros((x.size, *np.shape(value)))
        for index in self._movable:
            line = Line.on_axis(function, x, value, index, self._box)
            step, order = self._formulas[index]
            derivative[index] = line.slope(step * line.unit, order)
        return derivative

    def calibrate(
        self, function: Callable[[Vector], float], x: Vector, value: float, accuracy: float | Vector
    ) -> Vector:
        """Fits the formulas to the function's noise and curvature at x; returns the gradient."""
        gradient, errors = np.zeros_like(x), np.zeros_like(x)
        wanted = np.broadcast_to(accuracy, x.shape)
        if self._movable:
            self.noise = noise_level(function, x, value, self._box)
        for index in self._movable:
            line = Line.on_axis(function, x, value, index, self._box)
            slope = line.best_slope(
                CENTRAL_STEP * line.unit, self.noise, wanted.item(index), RELATIVE_ACCURACY
            )
            gradient[index], errors[index] = slope.value, slope.error
            self._formulas[index] = slope.step / line.unit, slope.order
        # An error does not count as far as a bound absorbs it.
        high, low = (self._box.projected_gradient(x, gradient + sign * errors) for sign in (1, -1))
        self.errors, self._errors = errors, np.minimum(errors, high - low)
        return gradient

    def are_outgrown(self, x: Vector, step_length: float, optimality: float) -> bool:
        """Whether a run has come so close that these formulas can guide it no further."""
        if self.errors is None:
            return step_length < 100 * FORWARD_STEP * max(1.0, largest(x))
        return optimality < self.error

    def describe_error(self, names: Names) -> str:
        index = int(self._errors.argmax())
        return (
            f"Differences give the derivative in {names.variable(index)} only to within"
            f" {self._errors[index]:.1g}; an exact gradient may do better."
        )


def complex_step(function: Callable[[Any], Any], x: Vector) -> Vector:
    """As `Differences.derivative`, exact to rounding, for a function that is complex analytic."""
    rows = []
    for index in range(x.size):
        probe = x.astype(complex)
        probe[index] += COMPLEX_STEP * 1j
        rows.append(np.imag(function(probe)) / COMPLEX_STEP)
    return np.array(rows, dtype=float)
