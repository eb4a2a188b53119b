"""The first step, when all that is known of the scales is the start and its gradient."""

import math

import numpy as np

from regqn_backend.auto.selection import MetricSelection
from regqn_backend.evaluation.box import Box
from regqn_backend.evaluation.point import Point
from regqn_backend.linear.vectors import dot, largest, norm
from regqn_backend.loop import Proposal, Step
from regqn_backend.problem import Vector
from regqn_backend.steps.active_set import project_proposal

REACH = 0.5  # of a variable's size: a first trial that is no longer tends to stay in the basin
MIN_SPREAD = 1.5  # of log|x|, below which the start tells nothing of units
MAX_SPREAD_LEFT = 0.7  # of log|g|'s spread; units that leave more of it may fit by chance
MAX_UNIT = 1e12  # relative to the geometric mean; an entry further off is a rounded 0, not a unit


class OpeningStep(Step):
    """Steepest descent. Parameter 1 is the minimum of the parabola that falls from f to 0.

    That is only the line search's first trial, so an objective that does not fall to 0 loses
    little, while the usual distance of 1 is far too short for many variables.
    """

    def __init__(self, box: Box, selection: MetricSelection) -> None:
        self._box = box
        self._selection = selection

    def prepare(self, point: Point) -> None:
        gradient = self._box.free_gradient(point.x, point.gradient)
        self._point = point
        units = guess_units(point.x, gradient)
        if units is None:
            self._direction = _first_step(point.value, gradient, max(1.0, largest(point.x)), 1.0)
        else:
            self._direction = units * _first_step(point.value, units * gradient, 1.0, 1e-3)
            self._selection.adopt_diagonal(np.square(np.exp(np.log(units).mean()) / units))

    def compute(self, parameter: float) -> Proposal | None:
        point, step = self._point, parameter * self._direction
        slope = dot(point.gradient, step)
        proposal = Proposal(point.x + step, step, norm(step), slope, -slope, -slope)
        return project_proposal(proposal, point, self._box) if self._box.bounded else proposal


def _first_step(value: float, gradient: Vector, size: float, shortest: float) -> Vector:
    slope = norm(gradient)
    if not 0 < slope < math.inf:
        return np.zeros_like(gradient)
    farthest = REACH * size * (slope / largest(gradient))
    return gradient / slope * -max(shortest, min(2 * abs(value) / slope, farthest))


def guess_units(x: Vector, gradient: Vector) -> Vector | None:
    """|x|, if the gradient confirms that the variables are in very different units.

    A variable in small units has a large value and a small derivative, so the products xᵢgᵢ
    are then far more even than the gᵢ.
    """
    sizes = np.abs(x)
    smallest = sizes.min(where=sizes > 0, initial=math.inf)
    if not largest(x) > math.exp(2 * MIN_SPREAD) * smallest:
        return None
    known = (x != 0) & (gradient != 0)
    if np.count_nonzero(known) < 2:
        return None
    log_sizes, log_slopes = np.log(sizes[known]), np.log(np.abs(gradient[known]))
    log_products = log_sizes + log_slopes
    if log_sizes.std() < MIN_SPREAD or log_products.std() >= MAX_SPREAD_LEFT * log_slopes.std():
        return None
    # A variable at 0 gets the unit that gives it a typical product.
    typical = np.exp(log_sizes.mean())
    implied = np.where(gradient != 0, np.exp(log_products.mean()) / np.abs(gradient), typical)
    units = np.where(x != 0, sizes, np.clip(implied, smallest, largest(x)))
    return np.clip(units, typical / MAX_UNIT, typical * MAX_UNIT)
