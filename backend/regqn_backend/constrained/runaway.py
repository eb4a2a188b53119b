"""Tells an unbounded model from a penalty that is too weak to hold the objective."""

import math

from regqn_backend.constrained.sampling import Model, Sample
from regqn_backend.constrained.scaling import measure_scales
from regqn_backend.errors import StopSolve
from regqn_backend.evaluation.point import Point
from regqn_backend.linear.vectors import largest
from regqn_backend.problem import Vector
from regqn_backend.run.divergence import Divergence
from regqn_backend.status import Status

FAR_STEP = 1e14  # times the start's size: from here on, rounding swamps the rows' limits
FAR_VIOLATION = 1e-9  # relative to the size of a row's terms, as rounding is


class Runaway(Exception):
    """The objective falls without limit. `feasible` tells whether the rows hold out there."""

    def __init__(self, detail: str, feasible: bool) -> None:
        super().__init__(detail)
        self.detail = detail
        self.feasible = feasible


def rows_hold(model: Model, sample: Sample) -> bool:
    """As well as can be told far out."""
    return sample.is_finite and measure_scales(model, sample).violation(sample) <= FAR_VIOLATION


class FeasibleObjective:
    """The `Oracle` of the look-ahead: the objective where the rows hold, and NaN elsewhere."""

    def __init__(self, model: Model) -> None:
        self.calls = 0
        self._model = model

    def evaluate(self, x: Vector) -> Point:
        self.calls += 1
        sample = self._model.evaluate(x)
        return sample.objective if rows_hold(self._model, sample) else Point(x, math.nan, x)


class RunawayWatch:
    def __init__(self, model: Model, start: Sample) -> None:
        self._model = model
        self._oracle = FeasibleObjective(model)
        self._divergence = Divergence(self._oracle, model.box, start.objective, model.names)
        self._far = FAR_STEP * max(1.0, largest(start.x))

    def check(self, sample: Sample, step_length: float | None) -> None:
        """Call it at each iterate, and with no length at a stall."""
        calls = self._oracle.calls
        try:
            if step_length is None or step_length > self._far:
                self._divergence.check_stall(sample.objective)
            if step_length is not None:
                self._divergence.check(sample.objective, step_length)
        except StopSolve as stop:
            if stop.status is not Status.UNBOUNDED:
                raise
            looked_ahead = self._oracle.calls > calls
            raise Runaway(stop.detail, looked_ahead or rows_hold(self._model, sample)) from None
