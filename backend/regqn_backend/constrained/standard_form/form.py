"""The standard form: minimize f(z) subject to c(z) = 0 and lower <= z <= upper.

z holds the variables that are not fixed, and then a slack for each inequality. All is scaled.
"""

import numpy as np

from regqn_backend.constrained.standard_form.hessians import Hessians
from regqn_backend.constrained.standard_form.model import Model, Sample
from regqn_backend.constrained.standard_form.scaling import Scaling
from regqn_backend.curvature.hessian import Hessian
from regqn_backend.linear.vectors import absolute_sum
from regqn_backend.problem import Vector

LARGE_VARIABLE = 100.0  # beyond it, a variable's moves count relative to its size


class ScaledPoint:
    """A sample in the standard form's terms."""

    __slots__ = ("objective", "residuals", "sample", "violation", "z")

    def __init__(self, z: Vector, sample: Sample, objective: float, residuals: Vector) -> None:
        self.z = z
        self.sample = sample
        self.objective = objective
        self.residuals = residuals  # c(z)
        self.violation: float = absolute_sum(residuals)  # θ


class StandardForm:
    def __init__(self, model: Model, hessians: Hessians, scaling: Scaling) -> None:
        self.model, self.hessians = model, hessians
        self.free = free = np.flatnonzero(~model.fixed)
        self.size, self.count = free.size, model.general.size  # of the variables and constraints
        self.variable_scales = scaling.variables.take(free)
        self.constraint_scales = scaling.constraints
        self.objective_scale = scaling.objective
        self._gradient_scales = self.variable_scales * scaling.objective
        self._multiplier_scales = scaling.constraints / scaling.objective
        self._has_fixed = free.size < model.fixed.size

        # The bounds of the variables and then of every constraint, equalities included
        box, is_inequality = model.box, model.lower < model.upper
        self.all_lower = self._stacked(box.lower, model.lower)
        self.all_upper = self._stacked(box.upper, model.upper)
        self._targets = np.where(is_inequality, 0.0, model.lower)
        self.slack_constraints = np.flatnonzero(is_inequality)  # the constraint of each slack
        self.slack_signs = np.full(self.slack_constraints.size, -1.0)  # its coefficient there
        self.places = np.concatenate([np.arange(free.size), free.size + self.slack_constraints])
        self.lower, self.upper = self.all_lower.take(self.places), self.all_upper.take(self.places)

    def _stacked(self, x: Vector, values: Vector) -> Vector:
        return np.concatenate(
            [x.take(self.free) / self.variable_scales, values * self.constraint_scales]
        )

    def stacked(self, sample: Sample) -> Vector:
        """The scaled variables and constraint values, as `all_lower` orders them."""
        return self._stacked(sample.x, sample.values)

    def user_x(self, z: Vector) -> Vector:
        """Always within the bounds, whatever rounding has done to z."""
        x = z[: self.size] * self.variable_scales
        if self._has_fixed:
            moved, x = x, self.model.box.lower.copy()
            x[self.free] = moved
        return self.model.box.project(x)

    def user_multipliers(self, multipliers: Vector) -> Vector:
        return multipliers * self._multiplier_scales

    def scaled_multipliers(self, multipliers: Vector) -> Vector:
        return multipliers / self._multiplier_scales

    def scaled_gradient(self, gradient: Vector) -> Vector:
        """In the free variables alone."""
        return (gradient.take(self.free) if self._has_fixed else gradient) * self._gradient_scales

    def sizes(self, sample: Sample) -> Vector:
        """How large each scaled variable is."""
        return self.hessians.scales.sizes(sample.x).take(self.free) / self.variable_scales

    def evaluate(self, z: Vector) -> ScaledPoint:
        return self.at(z, self.model.evaluate(self.user_x(z)))

    def at(self, z: Vector, sample: Sample) -> ScaledPoint:
        residuals = (sample.values - self._targets) * self.constraint_scales
        if self.slack_constraints.size:
            residuals[self.slack_constraints] -= z[self.size :]
        return ScaledPoint(z, sample, self.objective_scale * sample.objective.value, residuals)

    # What follows is the interior-point method's `Program`.

    def objective(self, point: ScaledPoint, barrier: float) -> float:
        return point.objective

    def objective_gradient(self, point: ScaledPoint, barrier: float) -> Vector:
        gradient = np.zeros(point.z.size)
        gradient[: self.size] = self.scaled_gradient(point.sample.objective.gradient)
        return gradient

    def transpose_product(self, point: ScaledPoint, multipliers: Vector) -> tuple[Vector, Vector]:
        product = point.sample.transpose_product(multipliers * self._multiplier_scales)
        scaled = self.scaled_gradient(product)
        if self.slack_constraints.size:
            scaled = np.concatenate([scaled, -multipliers.take(self.slack_constraints)])
        return scaled, product

    def hessian(self, point: ScaledPoint, multipliers: Vector) -> Hessian:
        return self.hessians.at(point.sample, self.user_multipliers(multipliers))

    def metric(self, z: Vector) -> Vector:
        """The paper's identity would hold a pressure in pascals still beside a mole fraction."""
        return np.maximum(1.0, np.abs(z) / LARGE_VARIABLE) ** -2

    def added_curvature(self, barrier: float) -> Vector | None:
        return None
