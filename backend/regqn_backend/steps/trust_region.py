"""Trust-region steps on L-BFGS that need no eigenvalues (Burdakov et al., sections 7 to 9)."""

import math
from abc import abstractmethod

import numpy as np

from regqn_backend.curvature.compact import bfgs_form
from regqn_backend.linear.vectors import dot
from regqn_backend.loop import Proposal
from regqn_backend.problem import Vector
from regqn_backend.steps.quasi_newton import QuasiNewtonStep
from regqn_backend.steps.trust_subproblem import find_shift


class TrustRegionStep(QuasiNewtonStep):
    """Takes s_N whenever it fits (section 7.6). Its parameter is the radius."""

    def has_curvature(self, curvature: float, change_norm: float) -> bool:
        """Equation (50)."""
        return curvature > self._min_curvature * change_norm

    def solve_newton(self) -> bool:
        descends = super().solve_newton()
        stretch = self.stretch(self.newton_weights * self.gamma)
        self.newton_length = self.gradient_norm / self.gamma * stretch
        return descends and bool(0 < stretch < math.inf)

    def stretch(self, weights: Vector) -> float:
        """‖ĝ − Vᵀ weights‖ without a pass: equation (60). NaN if it cancels entirely."""
        excess = np.vdot(weights, self.pairs.gram @ weights - 2 * self.unit_products)
        return np.sqrt(1 + excess)

    def compute(self, parameter: float) -> Proposal | None:
        if not self.gradient_norm:
            return None
        if self.newton_length <= parameter:
            return self.along_newton(1.0)
        return self.constrained(parameter)

    def along_newton(self, share: float) -> Proposal:
        proposal = self.blend(share)
        proposal.predicted *= 1 - share / 2
        return proposal

    @abstractmethod
    def constrained(self, radius: float) -> Proposal | None:
        """The step when s_N is too long."""


class TruncatedStep(TrustRegionStep):
    """s_N, cut off at the radius: the L-BFGS of section 9."""

    def constrained(self, radius: float) -> Proposal | None:
        return self.along_newton(radius / self.newton_length)


class DoglegStep(TrustRegionStep):
    """D-DOGL, section 8.2. A trial after a rejection costs O(n)."""

    def constrained(self, radius: float) -> Proposal | None:
        curvature = self.gamma  # ĝᵀBĝ
        if self.pairs.count:
            form = bfgs_form(self.pairs, self.gamma)
            curvature += form.correction(self.unit_products[None, :])[0, 0]
        # At least 1/ĝᵀB⁻¹ĝ, but for rounding.
        curvature = np.fmax(curvature, 1 / self.inverse_curvature)
        knot = 0.2 + 0.8 / (curvature * self.inverse_curvature)  # τ
        if knot * self.newton_length <= radius:
            return self.along_newton(radius / self.newton_length)

        # Equation (63), with lengths in units of the radius.
        reach = self.gradient_norm / radius
        cauchy, progress = min(reach / curvature, 1.0), 0.0
        if cauchy < 1:
            far = knot * self.newton_length / radius
            room = 1 - cauchy * cauchy  # β
            overlap = cauchy * (knot * self.inverse_curvature * reach - cauchy)  # ψ
            leg = far * far - 2 * overlap - cauchy * cauchy  # ‖ŝ‖²
            progress = room / (overlap + np.sqrt(overlap * overlap + leg * room))  # θ
        share, descent = progress * knot, (1 - progress) * cauchy * radius
        proposal = self.blend(share, -descent / self.gradient_norm)
        newton = share * self.gradient_norm
        bend = descent * (descent * curvature + 2 * newton)
        proposal.predicted -= (bend + newton * (newton * self.inverse_curvature)) / 2
        return proposal


class ShiftedStep(TrustRegionStep):
    """BWX-MS, section 8.1: each of Moré and Sorensen's iterations solves the systems (61)."""

    def constrained(self, radius: float) -> Proposal | None:
        if not self.pairs.count:
            return self.along_newton(radius / self.newton_length)
        form, gram = bfgs_form(self.pairs, self.gamma), self.pairs.gram

        def solve(products: Vector, shift: float) -> Vector:
            weights = form.shifted_weights(gram, products, shift)
            return products * math.nan if weights is None else weights * (self.gamma + shift)

        def measure(shift: float) -> tuple[float, float]:
            shifted, weights = self.gamma + shift, solve(self.unit_products, shift)
            stretch = self.stretch(weights)
            products = (self.unit_products - gram @ weights) / stretch  # −V s/‖s‖
            rate = (1 - dot(products, solve(products, shift))) / shifted
            return self.gradient_norm / shifted * stretch, rate

        shift = find_shift(measure, 0.0, radius)
        weights = solve(self.products, shift) / (self.gamma + shift)
        return self.propose_shifted(shift, weights)
