"""Measures a banded Hessian by differences of the gradient."""

import numpy as np

from regqn_backend.curvature.band_pattern import BandPattern, full_pattern, infer_pattern
from regqn_backend.curvature.bands import BandedHessian
from regqn_backend.evaluation.box import GOLDEN_RATIO, Box
from regqn_backend.evaluation.point import Oracle, Point
from regqn_backend.problem import Matrix, Vector

DIFFERENCE = 1e-8  # of a variable's size: √ε balances truncation against rounding
SAMPLE_STRETCH = 1e4  # a longer step lifts weak links above the gradient's rounding
SMALL = 8  # up to this size, finding the pattern costs more than it can save


class Prober:
    """Gradient differences around one point. Every probe stays in the box."""

    def __init__(self, oracle: Oracle, box: Box, point: Point, typical: Vector) -> None:
        self._oracle, self._box, self._point = oracle, box, point
        x = point.x
        moves = DIFFERENCE * np.maximum(np.abs(x), typical)
        if box.bounded:
            moves[box.upper - x < np.minimum(SAMPLE_STRETCH * moves, x - box.lower)] *= -1
        self._moved = box.project(x + moves)

    def _difference(self, x: Vector, margin: int = 0) -> Vector | None:
        """Between margins of zeros. None if the probe is not finite."""
        probe = self._oracle.evaluate(x)
        if not probe.is_usable():
            return None
        padded = np.zeros(x.size + 2 * margin)
        np.subtract(probe.gradient, self._point.gradient, padded[margin : margin + x.size])
        return padded

    def _moving(self, variables: int | slice) -> Vector:
        x = self._point.x.copy()
        x[variables] = self._moved[variables]
        return x

    def column(self, index: int) -> list[int]:
        """The entries of the gradient that depend on one variable."""
        x = self._point.x.copy()
        x[index] += SAMPLE_STRETCH * (self._moved[index] - x[index])
        difference = self._difference(self._box.project(x))
        return [] if difference is None else difference.nonzero()[0].tolist()

    def hessian(self, pattern: BandPattern) -> BandedHessian | None:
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

    def _column_differences(self, pattern: BandPattern) -> Matrix | None:
        """Entry (k, j) is xⱼ's effect on the gradient k diagonals of the pattern further down.

        One probe serves a whole group of columns that share no row (Curtis, Powell and Reid).
        """
        size, width, hubs = pattern.size, pattern.width, pattern.hubs
        offsets = [0, *pattern.offsets, *(-offset for offset in reversed(pattern.offsets))]
        picks = np.array([width + offset for offset in offsets])
        columns = np.empty((picks.size, size))
        for first in range(pattern.period):
            group = slice(first, None, pattern.period)
            x = self._moving(group)
            for hub in hubs:
                x[hub] = self._point.x[hub]
            if (padded := self._difference(x, width)) is None:
                return None
            # Row j of this view is the difference from j − width to j + width.
            around = np.ndarray((size, 2 * width + 1), buffer=padded, strides=2 * padded.strides)
            columns[:, group] = around[group, picks].T
            del padded, around  # memory peaks during the next probe
        for hub in hubs:
            if (difference := self._difference(self._moving(hub))) is None:
                return None
            columns[:, hub] = 0
            columns[0, hub] = difference[hub]
        return columns


class BandGuess:
    """A black box's pattern, as far as the columns that were sampled show it."""

    def __init__(self, box: Box) -> None:
        self._box, self._size = box, len(box.lower)
        self._columns: dict[int, list[int]] = {}
        self._samples = 0
        self.pattern = full_pattern(self._size) if self._size <= SMALL else None

    def sample(self, prober: Prober) -> BandPattern:
        """Takes two columns at first, and then one more each time."""
        movable = np.flatnonzero(self._box.lower < self._box.upper)
        for _ in range(1 if self._samples else 2):
            self._samples += 1
            column = int(movable[int(self._samples * GOLDEN_RATIO % 1 * movable.size)])
            self._columns[column] = prober.column(column)
        self.pattern = infer_pattern(self._size, self._columns)
        return self.pattern

    @property
    def column_entries(self) -> int:
        """The fewest that a sampled column has shown, or 0."""
        return min(map(len, self._columns.values()), default=0)

    def doubt(self) -> None:
        """A measurement has not helped, so the pattern may lack some entries."""
        if self.pattern and not self.pattern.is_full:
            self.pattern = None
