"""The guard on the default tolerance that `ConstrainedRun` uses."""

from regqn_backend.evaluation.box import Box
from regqn_backend.evaluation.point import Oracle, Point
from regqn_backend.linear.vectors import largest
from regqn_backend.options.declarations import Options

GUARD_MARGIN = 1e-2  # the most that the guard tightens beyond the scale itself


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
        self._start = start.x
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

    def _probe_curvature(self, point: Point) -> float:
        direction = self._box.projected_gradient(point.x, point.gradient)
        unit = max(1.0, largest(point.x))
        x = self._box.project(point.x - direction / largest(direction) * (1e-3 * unit))
        distance, probe = largest(x - point.x), self._oracle.evaluate(x)
        if not (distance and probe.is_usable()):
            return 0.0
        return largest(probe.gradient - point.gradient) / distance
