"""Measures a banded Hessian by differences of the gradient."""

import numpy as np

from regqn_backend.auto.pattern import Pattern
from regqn_backend.curvature.bands import BandedHessian
from regqn_backend.evaluation.box import Box
from regqn_backend.evaluation.point import Oracle, Point
from regqn_backend.problem import Matrix, Vector

DIFFERENCE = 1e-8  # of a variable's size: √ε balances truncation against rounding
SAMPLE_STRETCH = 1e4  # a longer step lifts weak links above the gradient's rounding


class Prober:
    """Gradient differences around one point. Every probe stays in the box."""

    def __init__(self, oracle: Oracle, box: Box, point: Point, typical: Vector) -> None:
        self._oracle, self._box, self._point = oracle, box, point
        x = point.x
        moves = DIFFERENCE * np.maximum(np.abs(x), typical)
        if box.bounded:
            moves[box.upper - x < np.minimum(SAMPLE_STRETCH * moves, x - box.lower)] *= -1
        self._moved = box.project(x + moves)

    def _difference(self, x: Vector, out: Vector) -> bool:
        """Returns whether the probe was finite."""
        probe = self._oracle.evaluate(x)
        if probe.is_usable():
            np.subtract(probe.gradient, self._point.gradient, out)
        return probe.is_usable()

    def _moving(self, variables: int | slice) -> Vector:
        x = self._point.x.copy()
        x[variables] = self._moved[variables]
        return x

    def column(self, index: int) -> list[int]:
        """The entries of the gradient that depend on one variable."""
        x, difference = self._point.x.copy(), np.zeros(self._point.x.size)
        x[index] += SAMPLE_STRETCH * (self._moved[index] - x[index])
        self._difference(self._box.project(x), difference)
        return difference.nonzero()[0].tolist()

    def hessian(self, pattern: Pattern) -> BandedHessian | None:
        columns = self._column_differences(pattern)
        if columns is None:
            return None
        # A variable that cannot move gets a column of zeros.
        columns /= np.where(self._moved == self._point.x, np.inf, self._moved - self._point.x)
        diagonals = {}
        for row, offset in enumerate(pattern.offsets, 1):
            below, above = columns[row, :-offset], columns[-row, offset:]
            # Each entry is measured twice, and a link outside the pattern adds to only one.
            diagonals[offset] = np.where(np.abs(below) < np.abs(above), below, above)
        return BandedHessian(columns[0], diagonals)

    def _column_differences(self, pattern: Pattern) -> Matrix | None:
        """Entry (k, j) is xⱼ's effect on the gradient k diagonals of the pattern further down.

        One probe serves a whole group of columns that share no row (Curtis, Powell and Reid).
        """
        size, width, hubs = pattern.size, pattern.width, pattern.hubs
        offsets = [0, *pattern.offsets, *(-offset for offset in reversed(pattern.offsets))]
        picks = np.array([width + offset for offset in offsets])
        columns, padded = np.empty((picks.size, size)), np.zeros(size + 2 * width)
        difference = padded[width : width + size]
        # Row j of this view is the difference from j − width to j + width.
        around = np.ndarray((size, 2 * width + 1), buffer=padded, strides=2 * padded.strides)
        for first in range(pattern.period):
            group = slice(first, None, pattern.period)
            x = self._moving(group)
            for hub in hubs:
                x[hub] = self._point.x[hub]
            if not self._difference(x, difference):
                return None
            columns[:, group] = around[group, picks].T
        for hub in hubs:
            if not self._difference(self._moving(hub), difference):
                return None
            columns[:, hub] = 0
            columns[0, hub] = difference[hub]
        return columns
