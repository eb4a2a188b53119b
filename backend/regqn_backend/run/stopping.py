"""The one stopping test, and the watch for runs that can no longer pass it."""

import math

from regqn_backend.controls.decrease import ROUNDING_LEVEL
from regqn_backend.evaluation.box import Box
from regqn_backend.evaluation.point import Oracle, Point
from regqn_backend.linear.vectors import dot, largest
from regqn_backend.options.declarations import Options

GUARD_MARGIN = 1e-2  # the most that the guard tightens beyond the scale itself
FAR, FADED = 100.0, 1e-3  # in units of the start's size, and of the fall so far
PATIENCE = 100  # iterations without progress before a run counts as stalled, at the least


class StoppingTest:
    """A given `tol` is taken as it is. The default shrinks with an objective of tiny scale.

    The scale is how much the gradient changes over a distance the size of x: on the way from the
    start or, if that is small because the start is good, by a probe. A run that rounding stops
    is judged on `tol` alone.
    """

    def __init__(self, options: Options, oracle: Oracle, box: Box, start: Point) -> None:
        self.tolerance = options.tol
        self._oracle = oracle
        self._box = box
        self._guarded = "tol" not in options.given
        self._start, self._start_value = start.x, start.value
        self._start_gradient = largest(start.gradient)
        self._curvature: float | None = None

    def is_met(self, point: Point, optimality: float) -> bool:
        if not optimality <= self.tolerance:
            return False
        if optimality <= self.target(point):
            return True
        if self._curvature is None:
            self._curvature = self._probe_curvature(point)
        return optimality <= self.target(point)

    def target(self, point: Point) -> float:
        """The tolerance with its guard, as far as the scale is known."""
        if not self._guarded:
            return self.tolerance
        unit, travel = max(1.0, largest(point.x)), largest(point.x - self._start)
        scale = unit * max(self._start_gradient / max(unit, travel), self._curvature or 0.0)
        # Below 1 the scale counts twice, as it reflects the steepest direction alone.
        return self.tolerance * min(1.0, scale * max(scale, GUARD_MARGIN))

    def is_running_away(self, point: Point) -> bool:
        """Far from the start, a fading gradient can still promise a large fall, as for −ln x."""
        if not self._guarded:
            return False
        path = point.x - self._start
        if largest(path) < FAR * max(1.0, largest(self._start)):
            return False
        promised = -dot(self._box.projected_gradient(point.x, point.gradient), path)
        return promised > FADED * (self._start_value - point.value) > 0

    def _probe_curvature(self, point: Point) -> float:
        direction = self._box.projected_gradient(point.x, point.gradient)
        unit = max(1.0, largest(point.x))
        x = self._box.project(point.x - direction / largest(direction) * (1e-3 * unit))
        distance, probe = largest(x - point.x), self._oracle.evaluate(x)
        if not (distance and probe.is_usable()):
            return 0.0
        return largest(probe.gradient - point.gradient) / distance


class Stagnation:
    """Notices when neither the objective nor the gradient has set a record for a long time."""

    def __init__(self, patience: int = PATIENCE) -> None:
        self._patience = patience
        self._value = math.inf
        self._optimality = math.inf
        self._iterations = 0
        self._last_progress = 0

    def has_set_in(self, value: float, optimality: float) -> bool:
        self._iterations += 1
        if value + ROUNDING_LEVEL * abs(value) < self._value:
            self._value, self._last_progress = value, self._iterations
        if optimality < 0.99 * self._optimality:
            self._optimality, self._last_progress = optimality, self._iterations
        # A run that was slow before gets longer to show progress.
        idle = self._iterations - self._last_progress
        return idle > max(self._patience, self._last_progress // 2)
