"""The barrier parameter μ, and the fraction to the boundary τ that goes with it.

The monotone update is equation (7). The adaptive one is that of Nocedal, Wächter and Waltz, SIAM
Journal on Optimization 19 (2009): μ is free while the run makes progress, and monotone otherwise.
"""

import math
from collections import deque

import numpy as np

from regqn_backend.constrained.interior_point.problem import Direction, PrimalDual
from regqn_backend.kernels.barrier import complementarity_after
from regqn_backend.linear.vectors import dot
from regqn_backend.problem import Vector

KAPPA_MU, THETA_MU, KAPPA_EPSILON = 0.2, 1.5, 10.0  # equation (7)
TAU_MIN, TAU_MAX = 0.99, 1 - 1e-10  # the latter so that rounding cannot make τ 1
LEAST_BARRIER, MOST_BARRIER = 1e-20, 1e5
SOLVING_BARRIER, STEEPEST_FALL = 1e-9, 1e-3  # μ goes below the first only as the error does
ROUNDED = 1e-12  # an infeasibility that no step need lower before μ falls

SIGMA_MIN, SIGMA_MAX = 1e-6, 100.0
FAR_CENTRING = 0.1
# The adaptive update's κ and l_max, and the first monotone μ as a share of the mean product
PROGRESS, WINDOW, RESTART = 0.9999, 4, 0.8
MOST_GROWTH = 1e3  # of μ over the first mean product


class Barrier:
    def __init__(self, value: float, is_adaptive: bool) -> None:
        self.value, self.is_free = value, False
        self._is_adaptive = is_adaptive
        self._errors = deque[float](maxlen=WINDOW)
        self._most = 0.0
        self._first_jacobian: Vector | None = None
        self._is_linear: bool | None = None  # known after the first step

    def fraction(self, iterate: PrimalDual) -> float:
        """Equation (8)."""
        distance = iterate.error if self.is_free else self.value
        return min(max(TAU_MIN, 1 - distance), TAU_MAX)

    def review(self, iterate: PrimalDual, must_fall: bool, has_hessian: bool) -> None:
        """Call it before each step. Unless μ is then free, it is up to date."""
        if self._is_adaptive and iterate.duals.size:
            self._choose_mode(iterate, has_hessian)
        if not self.is_free:
            while self.value > LEAST_BARRIER and (must_fall or self._is_centred(iterate)):
                superlinear = min(self.value, 1.0) ** THETA_MU if self.value < 1 else math.inf
                lower = min(KAPPA_MU * self.value, max(superlinear, _floor(iterate)))
                self.value, must_fall = max(lower, LEAST_BARRIER), False

    def _choose_mode(self, iterate: PrimalDual, has_hessian: bool) -> None:
        error, errors = sum(_mean_squares(iterate)), self._errors
        if has_progressed := len(errors) < WINDOW or error <= PROGRESS * max(errors):
            errors.append(error)
        jacobian = iterate.point.evaluation.jacobian.values
        if self._first_jacobian is None:
            self._first_jacobian = jacobian
            self._most = min(MOST_BARRIER, MOST_GROWTH * iterate.mean_product)
            return
        if self._is_linear is None:
            self._is_linear = np.array_equal(jacobian, self._first_jacobian)
        if has_progressed:
            # Curvature pairs would hide the nonconvexity that calls for the monotone update.
            self.is_free |= self._is_linear or (has_hessian and self._is_centred(iterate))
        elif self.is_free:
            self.fix(iterate)

    def fix(self, iterate: PrimalDual) -> None:
        self.is_free, self.value = False, self._clipped(RESTART * iterate.mean_product)

    def choose(self, iterate: PrimalDual, affine: Direction) -> None:
        """Mehrotra's rule: μ falls as far as the affine-scaling step shows to be possible."""
        mean, steps = iterate.mean_product, (affine.gaps, affine.duals)
        total = complementarity_after(iterate.point.gaps, iterate.duals, *steps, *steps, 0.0, 1.0)[
            2
        ]
        sigma = min(total / iterate.duals.size / mean, SIGMA_MAX ** (1 / 3)) ** 3
        if not self._is_linear:  # the affine step's promise then holds only near a solution
            sigma = max(sigma, min(FAR_CENTRING, iterate.infeasibility))
        self.value = self._clipped(max(max(sigma, SIGMA_MIN) * mean, min(mean, _floor(iterate))))

    def _clipped(self, value: float) -> float:
        return max(min(value, self._most), LEAST_BARRIER)

    def _is_centred(self, iterate: PrimalDual) -> bool:
        allowed = KAPPA_EPSILON * self.value
        return (
            iterate.infeasibility <= max(allowed, ROUNDED)
            and iterate.centrality(self.value) <= allowed
        )


def _floor(iterate: PrimalDual) -> float:
    """A degenerate problem may be solved at this μ, and fall apart at a smaller one."""
    return min(SOLVING_BARRIER, STEEPEST_FALL * iterate.error)


def _mean_squares(iterate: PrimalDual) -> tuple[float, float, float]:
    """Of the dual residuals, the primal ones, and the gaps times the duals."""
    residuals = iterate.point.residuals
    return (
        iterate.dual_squares / iterate.gradient.size,
        dot(residuals, residuals) / residuals.size,
        iterate.product_squares / iterate.duals.size,
    )
