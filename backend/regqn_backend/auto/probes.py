"""Measures a banded Hessian by differences of the gradient."""

import numpy as np

from regqn_backend.auto.bands import BandedHessian
from regqn_backend.auto.pattern import Pattern
from regqn_backend.box import Box
from regqn_backend.point import Oracle, Point
from regqn_backend.problem import Vector

DIFFERENCE = 1e-8  # relative to a variable's size
SAMPLE = 1e-4  # a longer step, which lifts weak links above the gradient's rounding


class Prober:
    """Gradient differences around one point. Every probe stays in the box."""

    def __init__(self, oracle: Oracle, box: Box, point: Point, typical: Vector) -> None:
        self._oracle, self._box, self._point = oracle, box, point
        self._inward = np.maximum(np.abs(point.x), typical)
        if box.bounded:
            above, below = box.upper - point.x, point.x - box.lower
            self._inward[above < np.minimum(SAMPLE * self._inward, below)] *= -1

    def _moved(self, relative_length: float) -> Vector:
        return self._box.project(self._point.x + relative_length * self._inward)

    def _difference(self, variables: int | slice, moved: Vector) -> Vector | None:
        x = self._point.x.copy()
        x[variables] = moved[variables]
        probe = self._oracle.evaluate(x)
        return probe.gradient - self._point.gradient if probe.is_usable() else None

    def column(self, index: int) -> list[int]:
        """The entries of the gradient that depend on one variable."""
        difference = self._difference(index, self._moved(SAMPLE))
        return [] if difference is None else difference.nonzero()[0].tolist()

    def hessian(self, pattern: Pattern) -> BandedHessian | None:
        """One probe for each group of columns that share no row (Curtis, Powell and Reid)."""
        size, period, hubs = pattern.size, pattern.period, list(pattern.hubs)
        x, moved = self._point.x, self._moved(DIFFERENCE)
        lengths = moved - x
        inverse = np.divide(1, lengths, out=np.zeros(size), where=lengths != 0)
        hub_entries = []
        for hub in hubs:
            if (difference := self._difference(hub, moved)) is None:
                return None
            hub_entries.append(difference[hub] * inverse[hub])
        moved[hubs], inverse[hubs] = x[hubs], 0

        # Row i holds the entries of the Hessian's row i, that of column j at j mod period.
        folded = np.empty((size, period), order="F")
        for group in range(period):
            if (difference := self._difference(slice(group, None, period), moved)) is None:
                return None
            folded[:, group] = difference
        rows = np.arange(size)
        groups = rows % period
        main = folded[rows, groups] * inverse
        main[hubs] = hub_entries
        diagonals = {}
        for offset in pattern.offsets:
            below = folded[rows[offset:], groups[:-offset]] * inverse[:-offset]
            above = folded[rows[:-offset], groups[offset:]] * inverse[offset:]
            # Each entry is measured twice, and a link outside the pattern adds to only one.
            diagonals[offset] = np.where(np.abs(below) < np.abs(above), below, above)
        return BandedHessian(main, diagonals)
