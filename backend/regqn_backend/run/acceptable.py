"""Ipopt's acceptable level: a looser test, for a run that cannot meet the strict one."""

import math
from collections import deque
from typing import Generic, TypeVar

import numpy as np

from regqn_backend.evaluation.box import Box
from regqn_backend.linear.vectors import dot, largest
from regqn_backend.options.declarations import Options
from regqn_backend.problem import Vector
from regqn_backend.run.iterate import Iterate
from regqn_backend.run.stopping import OptimalityTest
from regqn_backend.run.tolerances import dual_unit
from regqn_backend.status import Status

# A limit or the user ends a run that might go on, and the other endings refute the point.
FAILURES = Status.STALLED, Status.INFEASIBLE, Status.NOT_FINITE
# Ipopt's s_d has no ceiling, so multipliers that diverge would excuse any gradient.
MAX_MULTIPLIER_SCALE = 1e3
PROGRESS = 0.5  # a run that cuts its error by this factor is still converging
MAX_WAITING_ENTRIES = 10_000  # of x, in the iterates that are kept to be judged later
PROGRESS_WINDOW = 10  # iterations for `progress_tol`; a nonmonotone method may gain nothing in 8

AnyIterate = TypeVar("AnyIterate", bound=Iterate)


class AcceptableLevel(Generic[AnyIterate]):
    """Follows the iterates, and keeps an acceptable one to fall back on."""

    def __init__(self, options: Options, test: OptimalityTest, box: Box, start: AnyIterate) -> None:
        self._options, self._test, self._box = options, test, box
        self._scaling = test.tolerances.scaling if options.has_acceptable_level else None
        # A user who has set none of the options has not asked to stop a run that is converging.
        self._is_patient = not options.gives_acceptable_option
        factor = self._scaling.objective if self._scaling else 1.0
        self._loosest = options.acceptable_tol * MAX_MULTIPLIER_SCALE / factor
        self._value = start.objective.value
        self._recent: deque[float] = deque(maxlen=PROGRESS_WINDOW + 1)
        self._point: AnyIterate | None = None
        self._waiting: list[AnyIterate | None] = []  # None stands for one that is not acceptable
        self._count, self._least_error, self._counted_from = 0, math.inf, math.inf

    def is_reached(self, point: AnyIterate) -> bool:
        """Call it at each iterate. True by `progress_tol`, or by `acceptable_iter` in a row."""
        if self._options.progress_tol and self._has_stopped_falling(point):
            self._point, self._waiting = point, []
            return True
        if self._scaling is None:
            return False
        factor, value = self._scaling.objective, point.objective.value
        change = factor * abs(value - self._value) / max(1.0, factor * abs(value))
        self._value = value
        if change <= self._options.acceptable_obj_change_tol and self._is_near(point):
            self._waiting.append(point)
        elif self._waiting or self._count:
            self._waiting.append(None)
        # Most runs succeed before a verdict on these iterates is needed, so that is put off.
        waiting, needed = len(self._waiting), self._options.acceptable_iter
        if self._count + waiting >= needed or waiting * point.x.size > MAX_WAITING_ENTRIES:
            self._judge_waiting()
        if self._count >= needed:
            self._point = point
        return self._count >= needed

    def _has_stopped_falling(self, point: AnyIterate) -> bool:
        recent, value = self._recent, point.objective.value
        recent.append(value)
        is_level = max(recent) - min(recent) <= self._options.progress_tol * abs(value)
        return is_level and len(recent) > PROGRESS_WINDOW and self._test.is_feasible(point)

    def consider(self, point: AnyIterate) -> None:
        """For a point that no step has led to, which therefore does not count."""
        if self._scaling is not None and self._is_near(point):
            self._judge_waiting()
            self._judge(point)

    def fallback(self) -> AnyIterate | None:
        """The iterate that reached the level, or else the most accurate of the latest series."""
        self._judge_waiting()
        return self._point

    def forget(self) -> None:
        """For when the run has left a saddle or run away, which refutes the points so far."""
        self._point, self._waiting = None, []
        self._end_series()

    def _end_series(self) -> None:
        self._count, self._least_error, self._counted_from = 0, math.inf, math.inf

    def _judge_waiting(self) -> None:
        for point in self._waiting:
            if point is None or (error := self._judge(point)) is None:
                self._end_series()
                continue
            if self._is_patient and error < PROGRESS * self._counted_from:
                self._count, self._counted_from = 0, error
            self._count += 1
        self._waiting.clear()

    def _judge(self, point: AnyIterate) -> float | None:
        """The error of an acceptable point, as a share of what is allowed. None for any other."""
        error = self._error(point)
        if not error <= 1 or self._test.is_running_away(point):
            return None
        if error <= self._least_error:
            self._point, self._least_error = point, error
        return error

    def _is_near(self, point: AnyIterate) -> bool:
        """Most iterates fail on these two numbers."""
        return (
            point.violation <= self._options.acceptable_constr_viol_tol
            and point.optimality <= max(self._loosest, math.sqrt(self._loosest))
            and not point.is_provisional
        )

    def _error(self, point: AnyIterate) -> float:
        options, scaling = self._options, self._scaling
        assert scaling is not None
        violation = point.violation / options.acceptable_constr_viol_tol
        if point.constraints:
            scaled = (
                largest(point.constraints.violations * scaling.constraints) / options.acceptable_tol
            )
            if (violation := max(violation, scaled)) > 1:
                return math.inf
            if self._is_patient:
                # Under large multipliers, a slight violation is worth much of the objective.
                gain = dot(np.abs(point.constraints.multipliers), point.constraints.violations)
                size = max(1 / scaling.objective, abs(point.objective.value))
                violation = max(violation, gain / (options.acceptable_tol * size))
        allowed = min(self._loosest, options.acceptable_tol * dual_unit(scaling, point, self._box))
        return max(violation, self._dual_error(point, allowed, scaling.variables))

    def _dual_error(self, point: AnyIterate, allowed: float, factors: Vector) -> float:
        """Stationarity and complementarity. `allowed` is `acceptable_tol` in the user's units."""
        stationarity = min(allowed, self._options.acceptable_dual_inf_tol)
        complementarity = min(allowed, self._options.acceptable_compl_inf_tol)
        slopes = np.abs(point.gradient) + (0.0 if point.error is None else point.error)
        errors = slopes / stationarity / np.minimum(factors, 1.0)
        if self._box.bounded:
            # A bound's multiplier can take up a slope, which then counts times the distance.
            gaps = self._box.gaps(point.x, point.gradient)
            errors = np.fmin(errors, slopes * gaps / complementarity)
        if point.constraints:
            products = point.constraints.multipliers * point.constraints.gaps
            return max(largest(errors), largest(products) / complementarity)
        return largest(errors)


def describe_acceptable(point: Iterate) -> str:
    violation = f" and the violation is {point.violation:.2g}" if point.constraints else ""
    return f"The optimality is {point.optimality:.2g}{violation}."
