"""Minimizes the violation alone, to find a feasible point or to show that none is near."""

from collections.abc import Callable
from contextlib import closing
from typing import NamedTuple

import numpy as np

from regqn_backend.constrained.inner import InnerSolver, Iterate
from regqn_backend.constrained.model import Model, Sample
from regqn_backend.constrained.penalty import Penalty, PenaltyPoint
from regqn_backend.constrained.scaling import Scales, measure_scales
from regqn_backend.vectors import largest

STATIONARY = 1e-7  # the slope of the scaled violation at which a search ends
FLAT = 1e-3  # below this slope, a search that can go no further is at a minimum
RESOLUTION = 1e-12  # a scaled violation below this may be rounding alone
NUDGE = 1e-2  # of each variable's size: enough to leave a saddle point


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
            x = box.project(origin.x + way * NUDGE * box.inward(origin.x))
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
        if self._is_feasible(start, scales):
            return Verdict(start, feasible=True, stationary=False)
        solver = self._new_solver(start)
        weights = scales.weights(solver.feasibility_penalty / scales.violation(start))
        penalty = Penalty(model, np.zeros_like(weights), weights, with_objective=False)
        point = penalty.at(start)
        with closing(solver.iterates(penalty, scales, start)) as iterates:
            for iterate in iterates:
                self._report(iterate)
                previous, point = point.value, iterate.point
                if self._is_feasible(point.sample, scales):
                    return Verdict(point.sample, feasible=True, stationary=False)
                # Ill-conditioned rows have a small slope too, but there the violation still falls.
                if point.value > 0.999 * previous and self._slope(point, scales) <= STATIONARY:
                    break
        return Verdict(point.sample, False, self._slope(point, scales) <= FLAT)

    def _is_feasible(self, sample: Sample, scales: Scales) -> bool:
        allowed = np.maximum(self._tolerance, RESOLUTION * scales.rows)
        return bool((sample.violations <= allowed).all())

    def _slope(self, point: PenaltyPoint, scales: Scales) -> float:
        gradient = point.gradient * self._model.box.free(point.x, point.gradient)
        return largest(gradient * scales.variables) / largest(point.multipliers * scales.rows)
