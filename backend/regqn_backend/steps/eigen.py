"""Trust-region steps from the implicit eigendecomposition (Burdakov et al., sections 3, 4, 7)."""

import math

import numpy as np

from regqn_backend.curvature.compact import UPDATES
from regqn_backend.curvature.spectrum import Spectrum, decompose
from regqn_backend.linear.vectors import EPSILON, dot
from regqn_backend.loop import Proposal, Setup
from regqn_backend.problem import Vector
from regqn_backend.steps.trust_region import TrustRegionStep
from regqn_backend.steps.trust_subproblem import Region

RESTART_ERROR = 1e-4  # section 9
# With the γ of equation (54), SR1's first update is singular, and steps run to the boundary.
SR1_INFLATION = 4.0


class EigenStep(TrustRegionStep):
    """Decomposes B at most once a point, and not at all while s_N fits."""

    def __init__(self, setup: Setup, region: Region) -> None:
        super().__init__(setup)
        self.keeps_every_pair = setup.options.update != "bfgs"
        self._formula = UPDATES[setup.options.update]
        self._inflation = SR1_INFLATION if setup.options.update == "sr1" else 1.0
        self._rank_tol = setup.options.rank_tol
        self._region = region
        self._spectrum: Spectrum | None = None

    def scale_for(self, curvature: float, change_norm: float) -> float | None:
        gamma = super().scale_for(curvature, change_norm)
        return None if gamma is None else self._inflation * gamma

    def solve_newton(self) -> bool:
        self._spectrum = None
        if self.keeps_every_pair:  # B may be indefinite, and s_N then minimizes nothing
            self.newton_length = math.inf
            return True
        return super().solve_newton()

    def constrained(self, radius: float) -> Proposal | None:
        if self._spectrum is None:
            self._spectrum = decompose(self.pairs, self._formula, self.gamma, self._rank_tol)
        if self._spectrum is None:
            self.restart()
            self.solve_newton()
            return self.compute(radius)
        basis = self._spectrum.basis
        eigenvalues = np.append(self._spectrum.eigenvalues, self.gamma)
        parallel = self.unit_products @ basis  # (24)
        # Equation (25) cannot tell a smaller remainder from none.
        remainder = math.sqrt(max(1 - float(parallel @ parallel), EPSILON))
        gradient = np.append(parallel, remainder) * self.gradient_norm
        solution = self._region.solve(eigenvalues, gradient, radius)
        factor = solution[-1] / gradient[-1]
        proposal = self.propose(factor, basis @ (solution - factor * gradient)[:-1])  # (55)
        proposal.predicted = -dot(solution, gradient + eigenvalues * solution / 2)  # section 7.2
        proposal.region_norm = self._region.norm(solution)
        return proposal

    def checked(self, products: Vector, proposal: Proposal, residual: float) -> Vector | None:
        """Section 9: if the recurrence misses the product of the last two steps, restart."""
        row = 2 * self.pairs.newest
        exact = dot(self.pairs.vectors[row], proposal.step)
        # Orthogonal steps have no relative error to speak of.
        size = max(abs(exact), math.sqrt(EPSILON) * proposal.length)
        if abs(products[row] - exact) <= RESTART_ERROR * size:
            return products
        self.restart()
        return None
