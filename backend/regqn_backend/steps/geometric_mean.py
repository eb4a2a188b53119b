"""Buhmann and Siegel's scale: the geometric mean (2.48) of the curvatures met so far."""

import math


class GeometricMean:
    def __init__(self) -> None:
        self._count = 0
        self._logarithm = 0.0

    def add(self, value: float) -> float:
        """Takes in a positive value and returns the mean."""
        self._count += 1
        self._logarithm += (math.log(value) - self._logarithm) / self._count
        return math.exp(self._logarithm)
