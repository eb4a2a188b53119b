"""The size of the terms that cancel in the gradient of a problem with at most bounds."""

from typing import NamedTuple

import numpy as np

from regqn_backend.controls.decrease import ROUNDING_LEVEL
from regqn_backend.curvature.measured import symmetric_times
from regqn_backend.curvature.objective import ObjectiveHessian
from regqn_backend.evaluation.box import GOLDEN_RATIO, Box
from regqn_backend.evaluation.point import Oracle, Point
from regqn_backend.linear.vectors import dot, largest, norm
from regqn_backend.problem import Vector

PROBE = 1e-5  # of each variable's size: above single precision, and too short to meet a wall
NEARBY = 1e-2  # curvature that was seen this near, in the same units, still holds
MAX_PROBES = 2  # at one place. Terms seldom cancel under both patterns of signs.


class Segment(NamedTuple):
    """The values at both ends of a short move, and the change that the gradients there imply."""

    first: float
    last: float
    expected: float  # by the trapezoidal rule
    length: float

    def denies_gradient(self, floor: float) -> bool:
        """Whether the gradient may be off by more than `floor` along the move."""
        allowed = abs(self.expected) / 2 + floor * self.length + ROUNDING_LEVEL * abs(self.last)
        return abs(self.last - self.first - self.expected) > allowed


class GradientTerms:
    """Estimates |g| + |H| s from below, so that a poor estimate only makes the test stricter.

    A move d changes the gradient by at most |H| s max|d/s|. So the last step gives an estimate
    for nothing, and a probe that moves every variable by the same share gives a good one. A
    Hessian that is at hand saves the probes.
    """

    def __init__(self, oracle: Oracle, box: Box, hessian: ObjectiveHessian | None = None) -> None:
        self._hessian = hessian
        self._oracle = oracle
        self._box = box
        self._probed: Vector | None = None  # where
        self._measured: list[Vector] = []
        self._diagonal: Vector | None = None
        self._segment: tuple[Vector, Segment] | None = None  # the latest probe, by its origin

    def estimate(
        self, point: Point, previous: Point | None, sizes: Vector, enough: Vector
    ) -> Vector:
        """`previous` is the iterate before the point."""
        terms = np.abs(point.gradient)
        if previous is not None:
            share = largest((point.x - previous.x) / sizes)
            if share <= NEARBY:  # over a very short step, a kink would look like huge curvature
                terms += np.abs(point.gradient - previous.gradient) / max(share, PROBE)
        moved = self._probed is None or largest((point.x - self._probed) / sizes) > NEARBY
        if self._measured and not moved:
            terms = np.maximum(terms, self._measured[0])
        if (terms >= enough).all():
            return terms
        if self._hessian and (upper := self._hessian.near(point, sizes, NEARBY)):
            sizes = sizes * (self._box.lower < self._box.upper)
            return np.abs(point.gradient) + symmetric_times(upper.magnitudes(), sizes)
        if moved:
            if self._is_hopeless(enough):
                return terms
            self._probed, self._measured = point.x, []
        for index in range(MAX_PROBES):
            if index == len(self._measured):
                self._measured.append(self._probe(point, sizes, index))
            terms = np.maximum(terms, self._measured[index])
            if (terms >= enough).all():
                break
        return terms

    def segment(self, point: Point, sizes: Vector) -> Segment | None:
        """A probe from this very point, which the stopping test has often paid for already."""
        if self._segment is None or self._segment[0] is not point.x:
            self._segment = None
            self._probe(point, sizes, 0)
            self._diagonal = None
        return self._segment and self._segment[1]

    def take_diagonal(self) -> Vector | None:
        """A new probe's guess at the Hessian's diagonal, which is good where that dominates."""
        diagonal, self._diagonal = self._diagonal, None
        return diagonal

    def forget(self) -> None:
        """The next estimate probes afresh, if it needs to."""
        self._probed, self._measured = None, []

    def _is_hopeless(self, enough: Vector) -> bool:
        """Whether probes further back fell so far short that new ones are not worth their cost.

        The answer is no once in a while, as the curvature may have grown on the way.
        """
        if not self._measured:
            return False
        self._measured = [2 * np.max(self._measured, axis=0)]
        self._probed = None
        known = self._measured[0]
        return bool(((known > 0) & (known < enough)).any())

    def _probe(self, point: Point, sizes: Vector, index: int) -> Vector:
        move = PROBE * self._box.inward(point.x, sizes)
        if index:
            flipped = np.arange(move.size) * GOLDEN_RATIO % 1 > 0.5
            move = self._box.fit(point.x, np.where(flipped, -move, move))
        if move.any():
            probe = self._oracle.evaluate(self._box.project(point.x + move))
            if probe.is_usable():
                change = np.abs(probe.gradient - point.gradient)
                if not index:
                    self._diagonal = change / np.where(move != 0, np.abs(move), np.inf)
                    step = probe.x - point.x
                    expected = (dot(point.gradient, step) + dot(probe.gradient, step)) / 2
                    self._segment = point.x, Segment(point.value, probe.value, expected, norm(step))
                return change / PROBE
        return np.zeros_like(move)
