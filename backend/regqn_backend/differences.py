"""Derivatives by finite differences that stay inside the box."""

from collections.abc import Callable

import numpy as np

from regqn_backend.box import Box
from regqn_backend.problem import Vector
from regqn_backend.vectors import EPSILON


def difference_gradient(
    function: Callable[[Vector], float], x: Vector, value: float, box: Box
) -> Vector:
    """Forward differences, turned back at a bound. A fixed variable gets 0."""
    gradient, probe = np.zeros_like(x), x.copy()
    for index in np.flatnonzero(box.lower < box.upper):
        length = EPSILON**0.5 * max(1.0, abs(x[index]))
        above, below = box.upper[index] - x[index], x[index] - box.lower[index]
        probe[index] += length if above >= min(length, below) else -length
        box.project(probe)
        gradient[index] = (function(probe) - value) / (probe[index] - x[index])
        probe[index] = x[index]
    return gradient
