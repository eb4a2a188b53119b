"""The evidence that the objective falls without limit: feasible points far out, with that fall."""

import math

import numpy as np

from regqn_backend.constrained.standard_form.model import Model, Sample
from regqn_backend.constrained.standard_form.sizes import row_slopes
from regqn_backend.evaluation.point import Point
from regqn_backend.linear.vectors import EPSILON, dot
from regqn_backend.problem import Vector

FAR_VIOLATION = 1e-9  # of a constraint's terms, as rounding is
REAL_FALL = 1e-6  # of the objective's terms: a smaller fall may be what is left when they cancel
LEAST_FALL = 1e9  # times the objective's size at the start


class FeasibleObjective:
    """The `Oracle` of the look-ahead: the objective at feasible points, and NaN elsewhere."""

    def __init__(self, model: Model, start: Sample, units: Vector) -> None:
        self._model, self._start, self._units = model, start, units

    def evaluate(self, x: Vector) -> Point:
        sample = self._model.evaluate(x)
        return sample.objective if self.is_feasible(sample) else Point(x, math.nan, x)

    def is_feasible(self, sample: Sample) -> bool:
        """As well as can be told far out.

        Large terms that cancel could hide a violation that pays for the fall. So it must also be
        small beside the move of the variable that has done most to lower the objective.
        """
        if not sample.is_usable():
            return False
        model, units, move = self._model, self._units, sample.x - self._start.x
        leading = int(np.argmin(sample.objective.gradient * move))
        sizes = np.maximum(units, np.abs(sample.x))
        terms = row_slopes(model, sample, sizes)
        within = np.minimum(sizes, units * max(1.0, abs(move[leading]) / units[leading]))
        allowed = FAR_VIOLATION * row_slopes(model, sample, within)
        return bool((sample.violations + EPSILON * terms <= allowed).all())

    def has_fallen(self, sample: Sample) -> bool:
        """By far more than its size at the start, and than its own rounding."""
        start, objective = self._start.objective, sample.objective
        sizes = np.maximum(self._units, np.abs(start.x))
        first = abs(start.value) + dot(np.abs(start.gradient), sizes)
        terms = dot(np.abs(objective.gradient), np.abs(objective.x))
        return start.value - objective.value > max(LEAST_FALL * first, REAL_FALL * terms)
