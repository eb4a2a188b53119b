"""The standard form: minimize f(z) subject to c(z) = 0 and lower <= z <= upper.

z holds the variables that are not fixed, and then a slack for each inequality. All is scaled.
"""

import numpy as np

from regqn_backend.constrained.iterate import KktConditions
from regqn_backend.constrained.standard_form.kkt import KktSystem
from regqn_backend.constrained.standard_form.model import Evaluation
from regqn_backend.constrained.standard_form.sizes import Scales
from regqn_backend.kernels.barrier import scaled_entries
from regqn_backend.kernels.bounds import unscaled_point
from regqn_backend.problem import Scaling, Vector


class StandardForm:
    """`scales` are estimates of the model's sizes, and `scaling` is what the methods apply."""

    def __init__(self, conditions: KktConditions, scales: Scales, scaling: Scaling) -> None:
        self.conditions, self.scales = conditions, scales
        self.model = model = conditions.model
        self.hessians = conditions.hessians
        self.layout = layout = model.layout
        self.size, self.count = layout.size, layout.count  # of the free variables and constraints
        self._factors = scaling.variables[layout.free]
        self.variable_units = 1 / self._factors
        self.constraint_scales = scaling.constraints
        self.objective_scale = scaling.objective
        self.gradient_scales = self.variable_units * scaling.objective
        self.multiplier_units = scaling.constraints / scaling.objective
        # The bounds of the free variables and then of every constraint, equalities included
        self.all_lower = self.stacked(model.box.lower, model.lower)
        self.all_upper = self.stacked(model.box.upper, model.upper)
        self.system = KktSystem(
            model, self.hessians, self.variable_units, scaling.constraints, scaling.objective
        )

    def stacked(self, x: Vector, values: Vector) -> Vector:
        """Scaled variables and constraint values, as `all_lower` orders them."""
        return np.concatenate(
            [x[self.layout.free] * self._factors, values * self.constraint_scales]
        )

    def evaluate(self, z: Vector) -> Evaluation:
        """Always within the bounds, whatever rounding has done to z."""
        box = self.model.box
        return self.model.evaluate(
            unscaled_point(z, self.layout.free, self.variable_units, box.lower, box.upper)
        )

    def scaled_gradient(self, gradient: Vector) -> Vector:
        """In the free variables alone."""
        return scaled_entries(gradient, self.layout.free, self.gradient_scales, self.size)

    def sizes(self, x: Vector) -> Vector:
        """How large each scaled variable is."""
        return self.scales.sizes(x)[self.layout.free] * self._factors
