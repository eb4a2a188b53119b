"""Steps built on the L-BFGS step s_N = −B⁻¹g."""

import math

import numpy as np

from regqn_backend.curvature.compact import two_loop_weights
from regqn_backend.evaluation.point import Point
from regqn_backend.linear.vectors import add_multiple
from regqn_backend.loop import Proposal, Setup
from regqn_backend.problem import Vector
from regqn_backend.steps.geometric_mean import GeometricMean
from regqn_backend.steps.limited_memory import LimitedMemoryStep


class QuasiNewtonStep(LimitedMemoryStep):
    """Proposes t s_N, with the step length t as its parameter.

    The small quantities belong to the unit gradient ĝ, so that no square of ‖g‖ can overflow.
    """

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._newton = np.empty(setup.size)

    def prepare(self, point: Point) -> None:
        super().prepare(point)
        self.unit_products = self.products / (self.gradient_norm or 1.0)  # V ĝ
        self._is_formed = False
        if not self.solve_newton():
            self.restart()
            self.solve_newton()

    def restart(self) -> None:
        super().restart()
        self.unit_products = self.products

    def solve_newton(self) -> bool:
        """Finds s_N without forming it. Returns whether rounding has left it a descent step."""
        pairs, products = self.pairs, self.unit_products
        self.newton_weights: Vector = two_loop_weights(
            pairs.gram, pairs.order, products, self.gamma
        )
        # ĝᵀB⁻¹ĝ. As a NumPy number, it makes a division by zero give infinity.
        self.inverse_curvature: float = 1 / self.gamma - np.vdot(self.newton_weights, products)
        return bool(0 < self.inverse_curvature < math.inf)

    def blend(self, newton_share: float, gradient_share: float = 0.0) -> Proposal:
        """A combination of s_N and g. Only the first at each point costs a pass."""
        gradient, step = self.point.gradient, self._newton
        weights = self.newton_weights * self.gradient_norm
        if not self._is_formed:
            self.pairs.combine(weights, -1 / self.gamma, gradient, step)
            self._is_formed = True
        if newton_share != 1 or gradient_share:
            step = np.multiply(step, newton_share, out=self._step)
        if gradient_share:
            add_multiple(gradient, step, step.size, gradient_share)
        return self.offer(step, gradient_share - newton_share / self.gamma, newton_share * weights)

    def compute(self, parameter: float) -> Proposal | None:
        return self.blend(parameter)


class GeometricStep(QuasiNewtonStep):
    """γ is the geometric mean of all curvatures so far (Buhmann and Siegel, section 6)."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._mean = GeometricMean()

    def scale_for(self, curvature: float, change_norm: float) -> float | None:
        if super().scale_for(curvature, change_norm) is None:
            return None
        return self._mean.add(curvature)
