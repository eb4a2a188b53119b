"""The barrier parameter μ, and the fraction to the boundary τ that goes with it.

The monotone update is equation (7). The adaptive one is that of Nocedal, Wächter and Waltz, SIAM
Journal on Optimization 19 (2009), with the constants of Ipopt. In its free mode each step takes
the μ that minimizes a quality function. The monotone mode takes over while there is no progress.
"""

import math
from collections.abc import Callable

from regqn_backend.constrained.interior_point.problem import Direction, PrimalDual
from regqn_backend.kernels.barrier import complementarity_after
from regqn_backend.linear.vectors import dot

KAPPA_MU, THETA_MU, KAPPA_EPSILON = 0.2, 1.5, 10.0  # equation (7)
TAU_MIN, TAU_MAX = 0.99, 1 - 1e-10  # the latter so that rounding cannot make τ 1
LEAST_BARRIER, MOST_BARRIER = 1e-20, 1e5
ROUNDED = 1e-12  # an infeasibility that no step need lower before μ falls

SIGMA_MIN, SIGMA_MAX = 1e-6, 100.0
SECTIONS, SIGMA_TOLERANCE = 8, 1e-2  # of the search for σ
GOLDEN_SECTION = (3 - 5**0.5) / 2
MARGIN = 1e-5  # of the error: by this an iterate must improve on the earlier ones
MOST_GROWTH = 1e3  # of μ over the first mean product
RESTART = 0.8  # the first monotone μ, as a share of the mean product


class Barrier:
    """An adaptive one is free from the first step on, unless `keeps_first` asks for `value`."""

    def __init__(self, value: float, is_adaptive: bool, keeps_first: bool = False) -> None:
        self.value, self.is_free = value, False
        self._is_adaptive, self._keeps_first = is_adaptive, keeps_first
        self._filter: list[tuple[float, float]] = []  # the objectives and violations so far
        self._most = 0.0

    def fraction(self, iterate: PrimalDual) -> float:
        """Equation (8)."""
        fraction = 1 - (iterate.error if self.is_free else self.value)
        return TAU_MIN if fraction < TAU_MIN else fraction if fraction < TAU_MAX else TAU_MAX

    def review(self, iterate: PrimalDual, objective: float, must_fall: bool) -> None:
        """Call it before each step. Unless μ is then free, it is up to date."""
        if self._is_adaptive and iterate.duals.size:
            self._most = self._most or min(MOST_BARRIER, MOST_GROWTH * iterate.mean_product)
            if self._has_progressed(iterate, objective) and not must_fall:
                self.is_free, self._keeps_first = not self._keeps_first, False
            elif self.is_free:
                self.is_free, self.value = False, self._clipped(RESTART * iterate.mean_product)
        if not self.is_free:
            while self.value > LEAST_BARRIER and (must_fall or self._is_centred(iterate)):
                superlinear = self.value**THETA_MU if self.value < 1 else math.inf
                lower = min(KAPPA_MU * self.value, superlinear)
                self.value, must_fall = max(lower, LEAST_BARRIER), False

    def _has_progressed(self, iterate: PrimalDual, objective: float) -> bool:
        """The safeguard of their section 5.2: a filter on the objective and the violation."""
        margin, violation = MARGIN * min(1.0, iterate.error), iterate.point.violation
        undominated = [(objective, violation)]
        for entry in self._filter:
            if not (objective + margin <= entry[0] or violation + margin <= entry[1]):
                return False
            if entry[0] < objective or entry[1] < violation:
                undominated += [entry]
        self._filter = undominated
        return True

    def choose(self, iterate: PrimalDual, affine: Direction, centring: Direction) -> None:
        """μ = σ times the mean product, by the linear quality function of their section 4.

        The two directions are those for σ = 0 and σ = 1.
        """
        mean, fraction, point = iterate.mean_product, self.fraction(iterate), iterate.point
        dual = iterate.dual_squares / iterate.gradient.size
        primal = dot(point.residuals, point.residuals) / point.residuals.size
        vectors = (
            point.gaps,
            iterate.duals,
            affine.gaps,
            affine.duals,
            centring.gaps,
            centring.duals,
        )

        def quality(sigma: float) -> float:
            length, dual_length, _, squares = complementarity_after(*vectors, sigma, fraction)
            left, dual_left = 1 - length, 1 - dual_length
            return dual_left * dual_left * dual + left * left * primal + squares / point.gaps.size

        least = SIGMA_MIN if mean else 1.0
        most = min(SIGMA_MAX, self._most / mean) if mean else 1.0
        if quality(below := 1 - SIGMA_TOLERANCE) > quality(1.0):
            least = 1.0
        else:
            most = min(most, below)
        self.value = self._clipped(mean * _golden_section(quality, least, most))

    def _clipped(self, value: float) -> float:
        return max(min(value, self._most), LEAST_BARRIER)

    def _is_centred(self, iterate: PrimalDual) -> bool:
        allowed = KAPPA_EPSILON * self.value
        return (
            iterate.infeasibility <= max(allowed, ROUNDED)
            and iterate.centrality(self.value) <= allowed
        )


def _golden_section(function: Callable[[float], float], least: float, most: float) -> float:
    """A rough minimizer, which may be an end of the interval."""
    if not least < most:
        return least
    low, high = least, most
    left, right = low + GOLDEN_SECTION * (high - low), high - GOLDEN_SECTION * (high - low)
    at_left, at_right = function(left), function(right)
    for _ in range(SECTIONS):
        if high - low < SIGMA_TOLERANCE * high:
            break
        if at_left > at_right:
            low, left, at_left = left, right, at_right
            at_right = function(right := high - GOLDEN_SECTION * (high - low))
        else:
            high, right, at_right = right, left, at_left
            at_left = function(left := low + GOLDEN_SECTION * (high - low))
    best, value = (left, at_left) if at_left < at_right else (right, at_right)
    end = least if low == least else most if high == most else best
    return end if end != best and function(end) < value else best
