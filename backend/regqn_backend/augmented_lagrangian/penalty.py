"""The augmented Lagrangian of Powell, Hestenes and Rockafellar, as the loop's `Oracle`.

φ(x) = f(x) + Σ (λᵢrᵢ + ρᵢrᵢ²/2), where r is the excess over the bound that holds, or −λ/ρ
if none does. Its gradient is that of the Lagrangian at the multipliers y = λ + ρr.
"""

import math

import numpy as np

from regqn_backend.constrained.standard_form.model import Evaluation, Model
from regqn_backend.evaluation.point import Point
from regqn_backend.linear.vectors import dot
from regqn_backend.problem import Vector


class PenaltyPoint(Point):
    __slots__ = ("evaluation", "multipliers")

    def __init__(
        self, evaluation: Evaluation, value: float, multipliers: Vector, with_objective: bool
    ) -> None:
        super().__init__(
            evaluation.x, value, lambda: evaluation.lagrangian_gradient(multipliers, with_objective)
        )
        self.evaluation = evaluation
        self.multipliers = multipliers


class Penalty:
    """For fixed λ (`multipliers`) and ρ (`weights`). Without the objective it seeks feasibility."""

    def __init__(
        self, model: Model, multipliers: Vector, weights: Vector, with_objective: bool = True
    ) -> None:
        self.model = model
        self.multipliers = multipliers
        self.weights = weights
        self.with_objective = with_objective
        self.shifts = multipliers / weights

    def evaluate(self, x: Vector) -> PenaltyPoint:
        return self.at(self.model.evaluate(x))

    def at(self, evaluation: Evaluation) -> PenaltyPoint:
        residuals = self.residuals(evaluation.values)
        value = dot(residuals, self.multipliers + self.weights * residuals / 2)
        if self.with_objective:
            value += evaluation.objective.value
        if not evaluation.is_finite:
            value = math.nan
        return PenaltyPoint(evaluation, value, self.estimates(residuals), self.with_objective)

    def residuals(self, values: Vector) -> Vector:
        model = self.model
        return np.minimum(np.maximum(-self.shifts, values - model.upper), values - model.lower)

    def estimates(self, residuals: Vector) -> Vector:
        """λ + ρr, in a form that is exactly 0 for a constraint that no limit holds."""
        return self.weights * (residuals + self.shifts)
