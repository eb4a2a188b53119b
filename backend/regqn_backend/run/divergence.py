"""Recognizes an objective that falls without limit."""

import math

import numpy as np

from regqn_backend.errors import StopSolve
from regqn_backend.evaluation.box import Box
from regqn_backend.evaluation.point import Oracle, Point
from regqn_backend.linear.vectors import dot, largest
from regqn_backend.problem import Names, Vector
from regqn_backend.status import Status

DIVERGENCE = 1e20  # times the scale of x or of f at the start; Ipopt's limit on the iterates
RAY_DIVERGENCE = 1e15  # rounding in its direction takes a ray out of a valley before 1e20
STALL_DIVERGENCE = 1e10  # and stalls a method sooner still
FIRST_WINDOW = 8  # iterations that show a direction. Windows double, so looking costs little.


class Runaway(StopSolve):
    """The objective has fallen without limit on the way to `point`, an iterate or a probe."""

    def __init__(self, detail: str, point: Point) -> None:
        super().__init__(Status.UNBOUNDED, detail)
        self.point = point


class Divergence:
    """Watches the iterates. Where a method's steps are capped, it looks ahead along their path."""

    def __init__(self, oracle: Oracle, box: Box, start: Point, names: Names) -> None:
        self._oracle = oracle
        self._box = box
        self._names = names
        self._start = start.x
        self._unit = max(1.0, largest(start.x))
        self._start_gradient = largest(start.gradient)
        self._scale = max(1.0, abs(start.value), self._start_gradient * self._unit)
        self._iterations = 0
        self._window_end = FIRST_WINDOW
        self._window_start, self._window_value = start.x, start.value

    def check(self, point: Point, step_length: float) -> None:
        """Call it at each iterate."""
        if point.value < -DIVERGENCE * self._scale or step_length > DIVERGENCE * self._unit:
            self._stop_unless_bounded(point)
        self._iterations += 1
        if self._iterations == self._window_end:
            self._look_ahead(point)
            self._window_end *= 2
            self._window_start, self._window_value = point.x, point.value

    def check_stall(self, point: Point, optimality: float) -> None:
        """Far out, rounding stops a method although the way on is as steep as ever."""
        fallen = point.value < -STALL_DIVERGENCE * self._scale
        if fallen and optimality > 1e-3 * self._start_gradient:
            self._stop_unless_bounded(point)

    def _look_ahead(self, point: Point) -> None:
        """Costs evaluations only if x has travelled far and the slope has not eased."""
        if largest(point.x - self._start) < 10 * self._unit:
            return
        ray, fall = point.x - self._window_start, self._window_value - point.value
        if not -dot(point.gradient, ray) > 0.9 * fall > 0:
            return
        ray[np.abs(ray) < 1e-3 * largest(ray)] = 0  # these are settling, not running away
        value, reach = point.value, 100.0
        while True:
            probe = self._oracle.evaluate(self._box.project(point.x + reach * ray))
            if not -math.inf < probe.value < value:
                return
            far = largest(probe.x - self._start) > DIVERGENCE * self._unit
            if far or probe.value < -RAY_DIVERGENCE * self._scale:
                self._stop_unless_bounded(probe)
                return
            value, reach = probe.value, 100 * reach

    def _stop_unless_bounded(self, point: Point) -> None:
        if not point.is_usable():
            return
        move = point.x - self._start
        index = int(np.argmin(point.gradient * move))  # it has done most to lower the objective
        bound = self._box.upper[index] if move[index] > 0 else self._box.lower[index]
        if math.isinf(bound) and point.gradient[index] * move[index] < 0:
            raise Runaway(describe_runaway(self._start, point, self._names), point)


def describe_runaway(start: Vector, point: Point, names: Names) -> str:
    index = int(np.argmin(point.gradient * (point.x - start)))
    return f"Variable {names.variable(index)} has reached {point.x[index]:.3g}."
