"""Ipopt's acceptable level: a looser test, for a run that cannot meet the strict one."""

import math
from typing import Generic, TypeVar

import numpy as np

from regqn_backend.evaluation.box import Box
from regqn_backend.linear.vectors import largest
from regqn_backend.options.declarations import Options
from regqn_backend.run.iterate import Iterate
from regqn_backend.run.stopping import OptimalityTest
from regqn_backend.status import Status

# A limit or the user ends a run that might go on, and the other endings refute the point.
FAILURES = Status.STALLED, Status.INFEASIBLE, Status.NOT_FINITE
# Ipopt's s_d has no ceiling, so multipliers that diverge would excuse any gradient.
MAX_MULTIPLIER_SCALE = 1e3
PROGRESS = 0.5  # a run that cuts its error by this factor is still converging

AnyIterate = TypeVar("AnyIterate", bound=Iterate)


class AcceptableLevel(Generic[AnyIterate]):
    """Follows the iterates, and keeps an acceptable one to fall back on."""

    def __init__(self, options: Options, test: OptimalityTest, box: Box, start: AnyIterate) -> None:
        self.point: AnyIterate | None = None  # the most accurate of the latest acceptable series
        self._options, self._test, self._box = options, test, box
        self._scaling = test.tolerances.scaling if options.has_acceptable_level else None
        # A user who has set none of the options has not asked to stop a run that is converging.
        self._is_patient = not options.gives_acceptable_option
        self._value = start.objective.value
        self._least_error = self._counted_from = math.inf
        self._count = 0

    def is_reached(self, point: AnyIterate) -> bool:
        """Call it at each iterate. True once `acceptable_iter` in a row have been acceptable."""
        if self._scaling is None:
            return False
        factor, value = self._scaling.objective, point.objective.value
        change = factor * abs(value - self._value) / max(1.0, factor * abs(value))
        self._value = value
        error = self.consider(point) if change <= self._options.acceptable_obj_change_tol else None
        if error is None:
            self._count, self._least_error, self._counted_from = 0, math.inf, math.inf
            return False
        if self._is_patient and error < PROGRESS * self._counted_from:
            self._count, self._counted_from = 0, error
        self._count += 1
        return self._count >= self._options.acceptable_iter

    def consider(self, point: AnyIterate) -> float | None:
        """The error of an acceptable point, as a share of what is allowed. None for any other."""
        error = self._error(point)
        if not error <= 1 or self._test.is_running_away(point):
            return None
        if error <= self._least_error:
            self.point, self._least_error = point, error
        return error

    def forget(self) -> None:
        """For when the run has left a saddle or run away, which refutes the points so far."""
        self.point, self._count = None, 0
        self._least_error = self._counted_from = math.inf

    def _error(self, point: AnyIterate) -> float:
        options, scaling = self._options, self._scaling
        if scaling is None or point.is_provisional:
            return math.inf
        # Most iterates fail on these two numbers.
        loosest = options.acceptable_tol * MAX_MULTIPLIER_SCALE / scaling.objective
        violation = point.violation / options.acceptable_constr_viol_tol
        if not (violation <= 1 and point.optimality <= max(loosest, math.sqrt(loosest))):
            return math.inf
        if point.rows:
            scaled = largest(point.rows.violations * scaling.rows) / options.acceptable_tol
            if (violation := max(violation, scaled)) > 1:
                return math.inf
        allowed = min(loosest, options.acceptable_tol * scaling.dual_unit(point, self._box))
        return max(violation, self._dual_error(point, allowed))

    def _dual_error(self, point: AnyIterate, allowed: float) -> float:
        """Stationarity and complementarity. `allowed` is `acceptable_tol` in the user's units."""
        stationarity = min(allowed, self._options.acceptable_dual_inf_tol)
        complementarity = min(allowed, self._options.acceptable_compl_inf_tol)
        slopes = np.abs(point.gradient) + (0.0 if point.error is None else point.error)
        errors = slopes / stationarity
        if self._box.bounded:
            # A bound's multiplier can take up a slope, which then counts times the distance.
            gaps = self._box.gaps(point.x, point.gradient)
            errors = np.fmin(errors, slopes * gaps / complementarity)
        if point.rows:
            products = point.rows.multipliers * point.rows.gaps
            return max(largest(errors), largest(products) / complementarity)
        return largest(errors)


def describe_acceptable(point: Iterate) -> str:
    violation = f" and the violation is {point.violation:.2g}" if point.rows else ""
    return f"The optimality is {point.optimality:.2g}{violation}."
