"""Measures a banded Hessian by differences of the gradient, and factors it."""

import numpy as np
from scipy.linalg import lapack

from regqn_backend.auto.metrics import Banded
from regqn_backend.auto.pattern import Pattern
from regqn_backend.box import Box
from regqn_backend.point import Oracle, Point
from regqn_backend.problem import Mask, Vector

DIFFERENCE = 1e-8  # relative to a variable's size
SAMPLE = 1e-4  # a longer step, which lifts weak links above the gradient's rounding
# Shifts relative to the diagonal, from about the accuracy of the differences upward
SHIFTS = (1e-10, 1e-8, 1e-6, *(1e-4 * 4**power for power in range(12)))


class BandedHessian:
    def __init__(self, main: Vector, diagonals: dict[int, Vector]) -> None:
        self._main = main
        self._diagonals = diagonals
        self._shifts = list(SHIFTS)  # those that have not failed yet

    def factor(self, free: Mask | None) -> Banded | None:
        """The free variables' block, with its diagonal raised until it is positive definite."""
        magnitude = np.abs(self._main)
        known = magnitude > 0
        if not known.any():
            return None
        if not known.all():
            magnitude[~known] = np.median(magnitude[known])
        main = np.where(known if free is None else known & free, self._main, magnitude)
        band = np.zeros((max(self._diagonals, default=0) + 1, main.size), order="F")
        for offset, entries in self._diagonals.items():
            linked = True if free is None else free[offset:] & free[:-offset]
            band[offset, :-offset] = entries * linked
        while self._shifts:
            band[0] = main + self._shifts[0] * magnitude
            factor, failed = lapack.dpbtrf(band, lower=1)
            if not failed:
                return Banded(factor) if np.isfinite(factor[0]).all() else None
            del self._shifts[0]
        return None


class Prober:
    """Gradient differences around one point. Every probe stays in the box."""

    def __init__(self, oracle: Oracle, box: Box, point: Point, typical: Vector) -> None:
        self._oracle, self._box, self._point = oracle, box, point
        sizes = np.maximum(np.abs(point.x), typical)
        above, below = box.upper - point.x, point.x - box.lower
        self._inward = np.where(above >= np.minimum(SAMPLE * sizes, below), sizes, -sizes)

    def _moved(self, relative_length: float) -> Vector:
        return self._box.project(self._point.x + relative_length * self._inward)

    def _difference(self, variables: Mask, moved: Vector) -> Vector | None:
        probe = self._oracle.evaluate(np.where(variables, moved, self._point.x))
        return probe.gradient - self._point.gradient if probe.is_usable() else None

    def column(self, index: int) -> list[int]:
        """The entries of the gradient that depend on one variable."""
        variable = np.arange(self._point.x.size) == index
        difference = self._difference(variable, self._moved(SAMPLE))
        return [] if difference is None else difference.nonzero()[0].tolist()

    def hessian(self, pattern: Pattern) -> BandedHessian | None:
        """One probe for each group of columns that share no row (Curtis, Powell and Reid)."""
        size, hubs, moved = pattern.size, list(pattern.hubs), self._moved(DIFFERENCE)
        index = np.arange(size)
        groups = index % pattern.period
        groups[hubs] = pattern.period + np.arange(len(hubs))
        differences = np.empty((pattern.probes, size))
        for group in range(pattern.probes):
            difference = self._difference(groups == group, moved)
            if difference is None:
                return None
            differences[group] = difference
        lengths = moved - self._point.x
        inverse = np.divide(1, lengths, out=np.zeros(size), where=lengths != 0)
        main = differences[groups, index] * inverse
        inverse[hubs] = 0
        diagonals = {}
        for offset in pattern.offsets:
            below = differences[groups[:-offset], index[offset:]] * inverse[:-offset]
            above = differences[groups[offset:], index[:-offset]] * inverse[offset:]
            # Each entry is measured twice, and a link outside the pattern adds to only one.
            diagonals[offset] = np.where(np.abs(below) < np.abs(above), below, above)
        return BandedHessian(main, diagonals)
