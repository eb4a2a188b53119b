"""The bounds and a few linear constraints, as the set in which the loop's iterates stay."""

from collections import deque
from typing import NamedTuple

import numpy as np

from regqn_backend.evaluation.boundary import FractionToBoundary
from regqn_backend.evaluation.box import Box
from regqn_backend.kernels.projection import direction_limits, end_of_step, step_limits
from regqn_backend.linear.projection import Limits, Rows
from regqn_backend.linear.vectors import EPSILON
from regqn_backend.problem import Mask, Matrix, Vector

# In shares of a constraint's terms
TOUCHING = 1e-12  # a constraint this near its limit lies on it
DRIFT = 4 * EPSILON  # a point that rounding has taken further off its limits is put back
UNSEEN = EPSILON / 16  # a step may leave the limits by this much, which x could not show


class Face(NamedTuple):
    """The bounds and constraints that the gradient presses a point against."""

    x: Vector
    free: Mask  # the variables that no bound holds
    active: Mask  # the equalities, and the inequalities with a multiplier
    multipliers: Vector
    lagrangian_gradient: Vector
    room: Limits  # by how much a step may change each constraint
    terms: Vector  # of each constraint


class Polyhedron(Box):
    """lower <= x <= upper, with `limits` on `matrix` @ x. It serves one descent.

    What it inherits knows only the bounds. So probes leave the constraints, and steps do not.
    """

    def __init__(self, box: Box, matrix: Matrix, limits: Limits) -> None:
        super().__init__(len(box.lower), *map(np.ascontiguousarray, (box.lower, box.upper)))
        self.bounded = True
        self.matrix, self.limits = matrix, limits
        self.weights: Vector | None = None  # the diagonal metric of all projections
        self._rows = Rows(matrix)
        self._is_equality = limits.lower == limits.upper
        self._faces: deque[Face] = deque(maxlen=2)  # at both ends of the latest step
        self.boundary = FractionToBoundary(box)

    def nearest(self, x: Vector) -> Vector | None:
        """None if it finds no feasible point."""
        bounds, tolerance = Limits(self.lower, self.upper), DRIFT * self._rows.terms(x)
        found = self._rows.project(x, bounds, self.limits, tolerance, self.weights)
        return found and self._without_drift(found.point, found.multipliers != 0)

    def face(self, x: Vector, gradient: Vector) -> Face:
        """From the projection of −g on the cone of feasible directions (Calamai and Moré, 1987)."""
        for known in self._faces:
            if known.x is x:
                return known
        values, terms = self.matrix @ x, self._rows.terms(x)
        below, above = self.limits.lower - values, self.limits.upper - values
        at_lower = (below >= -TOUCHING * terms) | self._is_equality
        at_upper = (above <= TOUCHING * terms) | self._is_equality
        multipliers = np.zeros(values.size)
        if at_lower.any() or at_upper.any():
            downhill = -gradient if self.weights is None else -gradient / self.weights
            found = self._rows.project(
                downhill,
                Limits(*direction_limits(x, self.lower, self.upper)),
                Limits(np.where(at_lower, 0.0, -np.inf), np.where(at_upper, 0.0, np.inf)),
                DRIFT * self._rows.terms(downhill),
                self.weights,
                self._faces[-1].multipliers if self._faces else None,
            )
            if found is not None:
                multipliers = found.multipliers
                gradient = gradient + multipliers.dot(self.matrix)
        active = (multipliers != 0) | self._is_equality
        room = Limits(
            np.where(at_lower | active, 0.0, below), np.where(at_upper | active, 0.0, above)
        )
        free = self.free(x, gradient)
        self.boundary.observe((x <= self.lower) | (x >= self.upper), free)
        self._faces.append(Face(x, free, active, multipliers, gradient, room, terms))
        return self._faces[-1]

    def free_gradient(self, x: Vector, gradient: Vector) -> Vector:
        face = self.face(x, gradient)
        return face.lagrangian_gradient * face.free

    def optimality(self, x: Vector, gradient: Vector) -> float:
        return super().optimality(x, self.face(x, gradient).lagrangian_gradient)

    def feasible_step(self, face: Face, step: Vector) -> tuple[Vector, Vector] | None:
        """The nearest step that stays on the face and in the set, and the point that it reaches.

        It is the given array if that is feasible. Steps are projected, and not points, since
        the rounding of x would swamp the slope of a short step.
        """
        bounds = Limits(*step_limits(face.x, face.lagrangian_gradient, self.lower, self.upper))
        allowed = self.boundary.shorten(bounds)
        found = self._rows.project(step, allowed, face.room, UNSEEN * face.terms, self.weights)
        if found is None:
            return None
        if allowed is not bounds:
            self.boundary.note_trial(found.point, allowed)
        if not np.array_equal(found.point, step):
            step = found.point
        end = end_of_step(face.x, step, self.lower, self.upper)
        return step, self._without_drift(end, face.active | (found.multipliers != 0))

    def _without_drift(self, x: Vector, active: Mask) -> Vector:
        """Moves the variables off their bounds, by rounding errors, until the limits are met."""
        values = self.matrix @ x
        below, above = self.limits.lower - values, self.limits.upper - values
        if not (active.any() or (below > 0).any() or (above < 0).any()):
            return x
        nearer = np.where(np.abs(below) < np.abs(above), below, above)
        below, above = np.where(active, nearer, below), np.where(active, nearer, above)
        tolerance = DRIFT * self._rows.terms(x)
        if (np.maximum(below, -above) <= tolerance).all():
            return x
        inside = (x > self.lower) & (x < self.upper)
        bounds = Limits(*(np.where(inside, side - x, 0.0) for side in (self.lower, self.upper)))
        stay, room = np.zeros_like(x), Limits(below, above)
        found = self._rows.project(stay, bounds, room, tolerance / 4, self.weights)
        return x if found is None else self.project(x + found.point)
