"""Minimizes the violation alone, to find a feasible point or to show that none is near."""

from collections.abc import Callable
from contextlib import closing
from typing import NamedTuple

import numpy as np

from regqn_backend.constrained.inner import InnerSolver, Iterate
from regqn_backend.constrained.penalty import Penalty, PenaltyPoint
from regqn_backend.constrained.sampling import Model, Sample
from regqn_backend.constrained.scaling import Scales, measure_scales
from regqn_backend.evaluation.box import Box
from regqn_backend.linear.vectors import largest
from regqn_backend.problem import Vector

SLOW = 1e-5  # a step is slow if it lowers the penalty by less than this share
FLAT = 1e-3  # below this slope of the scaled violation, a search that stalls is at a minimum
RESOLUTION = 1e-12  # a scaled violation below this may be rounding alone
NUDGE = 1e-2  # of each variable's size: enough to leave a saddle point or a kink


def beside(x: Vector, box: Box, way: float = 1.0) -> Vector:
    """A nearby point that shares no symmetry with x."""
    return box.project(x + way * NUDGE * box.inward(x))


class Verdict(NamedTuple):
    sample: Sample
    feasible: bool  # to the tolerance or to rounding
    stationary: bool  # if neither, something else has stopped the search


class FeasibilitySearch:
    def __init__(
        self,
        model: Model,
        tolerance: float,
        new_solver: Callable[[Sample], InnerSolver],
        report: Callable[[Iterate], None],
    ) -> None:
        self._model = model
        self._tolerance = tolerance
        self._new_solver = new_solver
        self._report = report

    def run(self, start: Sample, first_start: Sample) -> Verdict:
        """A stationary point may be a saddle, or one that the objective has led to.

        So it stands only if searches from beside it and from beside the first start fail too.
        """
        box, best = self._model.box, self.descend(start)
        for origin, way in (best.sample, 1.0), (first_start, -1.0):
            if best.feasible or not best.stationary:
                break
            x = beside(origin.x, box, way)
            if not np.array_equal(x, origin.x):
                other = self.descend(self._model.evaluate(x))
                lower = largest(other.sample.violations) < 0.9 * largest(best.sample.violations)
                best = other if other.feasible or (other.stationary and lower) else best
        return best

    def descend(self, start: Sample) -> Verdict:
        """One local search."""
        model = self._model
        if not Penalty.plain(model).at(start).is_usable():
            return Verdict(start, feasible=False, stationary=False)
        measured = measure_scales(model, start)
        scales = Scales(measured.variables, measured.rows, 1.0)
        if largest(start.violations) <= self._tolerance:
            return Verdict(start, feasible=True, stationary=False)
        solver = self._new_solver(start)
        weights = scales.weights(
            solver.feasibility_penalty / max(scales.violation(start), RESOLUTION)
        )
        penalty = Penalty(model, np.zeros_like(weights), weights, with_objective=False)
        point, fall = penalty.at(start), 0.0
        with closing(solver.iterates(penalty, scales, start)) as iterates:
            for iterate in iterates:
                self._report(iterate)
                earlier_fall, fall = fall, point.value - iterate.point.value
                point = iterate.point
                if largest(point.sample.violations) <= self._tolerance:
                    break
                if fall < point.value and self._is_feasible(point.sample, scales):
                    break
                # Ill-conditioned rows have a small slope too, but there the steps gather speed.
                slowing = abs(fall) <= min(SLOW * point.value, abs(earlier_fall))
                if slowing and self._slope(point, scales) <= solver.stationary_slope:
                    break
        if self._is_feasible(point.sample, scales):
            return Verdict(point.sample, feasible=True, stationary=False)
        return Verdict(point.sample, False, self._slope(point, scales) <= FLAT)

    def _is_feasible(self, sample: Sample, scales: Scales) -> bool:
        allowed = np.maximum(self._tolerance, RESOLUTION * scales.rows)
        return bool((sample.violations <= allowed).all())

    def _slope(self, point: PenaltyPoint, scales: Scales) -> float:
        gradient = self._model.box.free_gradient(point.x, point.gradient)
        return largest(gradient * scales.variables) / largest(point.multipliers * scales.rows)
