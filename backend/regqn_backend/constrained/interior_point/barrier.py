"""The barrier parameter μ, and the fraction to the boundary τ that goes with it.

The monotone update is equation (7). The adaptive one is that of Nocedal, Wächter and Waltz, SIAM
Journal on Optimization 19 (2009): μ is free while the run makes progress, and monotone otherwise.
"""

from collections import deque

import numpy as np

from regqn_backend.constrained.interior_point.iterate import Direction, PrimalDual, longest_step
from regqn_backend.linear.vectors import dot, largest
from regqn_backend.tune import T

LINEAR, SUPERLINEAR, CENTRED = 0.2, 1.5, 10.0  # κ_μ, θ_μ and κ_ε
LEAST_FRACTION = 0.99  # τ_min
LEAST_BARRIER = T("mumin",1e-20)
SOLVING_BARRIER, STEEPEST_FALL = 1e-9, 1e-3  # μ goes below the first only as the error does
ROUNDED = 1e-12  # an infeasibility that no step need lower before μ falls
# The adaptive update's κ and l_max, and the first monotone μ as a share of the mean product
PROGRESS, WINDOW, RESTART = T("prog",0.9999), T("win",4), 0.8
MOST_GROWTH = 1e3  # of μ over the first mean product


class Barrier:
    def __init__(self, value: float, is_adaptive: bool) -> None:
        self.value = value
        self._is_adaptive = is_adaptive; self.is_free = is_adaptive and not T('m0',1); self.length = 0.0 if T('m0',1) else 1.0
        self._errors = deque[float](maxlen=WINDOW)
        self._most = 0.0
        self._flt = []; self._n = 0; self.linear = False

    def fraction(self, iterate: PrimalDual) -> float:
        """Equation (8)."""
        return min(max(LEAST_FRACTION, 1 - (iterate.error if self.is_free else self.value)), 1 - 1e-10)

    def review(self, iterate: PrimalDual, must_fall: bool) -> None:
        """Call it before each step. Unless μ is then free, it is up to date."""
        if not iterate.products.size:
            self.is_free = False
        elif self._is_adaptive:
            self._most = self._most or min(T('most',1e5), MOST_GROWTH * iterate.mean_product)
            if T("glob","kkt") == "kkt":
                error = _squared_error(iterate)
                good = len(self._errors) < WINDOW or error <= PROGRESS * max(self._errors)
                if good: self._errors.append(error)
            else:
                f, th = iterate.point.objective, iterate.point.violation
                good = all(f < a or th < b for a, b in self._flt)
                if good:
                    m = 1e-5 * min(1, iterate.error)
                    self._flt.append((f - m, th - m))
            J = iterate.point.sample.jacobian.values
            self._n += 1
            if self._n == 1: self._J = J
            if self._n == 2: self.linear = bool(T("lin",1)) and np.array_equal(J, self._J)
            if good and (self.is_free and (self.linear or self.length >= T('short',0.0)) or self.linear or (self._n > T("n0",1) and self._is_centred(iterate) and self.value <= T("ff",1.0)) or self.length >= T("long",2.0)):
                self.is_free = True
            elif self.is_free:
                self.fix(iterate)
        if not self.is_free:
            while self.value > LEAST_BARRIER and (must_fall or self._is_centred(iterate)):
                lower = min(LINEAR * self.value, max(self.value**SUPERLINEAR, _floor(iterate)))
                self.value, must_fall = max(lower, LEAST_BARRIER), False

    def fix(self, iterate: PrimalDual) -> None:
        self.is_free, self.value = False, self._clipped(RESTART * iterate.mean_product)

    def probe(self, iterate: PrimalDual, affine: Direction) -> None:
        """Mehrotra's rule: μ falls as far as the affine-scaling step shows to be possible."""
        gaps = iterate.gaps + longest_step(iterate.gaps, affine.gaps, 1.0) * affine.gaps
        duals = iterate.duals + longest_step(iterate.duals, affine.duals, 1.0) * affine.duals
        mean = iterate.mean_product
        ratio = min(dot(gaps, duals) / gaps.size / mean, T("rmax",4.6))
        floor = min(mean*T("fl2",0.2), T("fl",0.0) * iterate.infeasibility)
        self.value = self._clipped(max(max(ratio**3, T("smin",1e-6)) * mean, floor, _floor(iterate)))

    def quality(self, iterate, aff, cen):
        av = iterate.mean_product
        A = dot(iterate.dual_residuals, iterate.dual_residuals) / iterate.dual_residuals.size
        B = dot(iterate.point.residuals, iterate.point.residuals) / iterate.point.residuals.size
        tau = self.fraction(iterate)
        s = np.array([1e-6, 1e-4, 1e-3, 1e-2, 0.03, 0.1, 0.2, 0.4, 0.7, 1, 3, 10, 100])[:, None]
        dg = (aff.gaps + s * (cen.gaps - aff.gaps)) / iterate.gaps
        dv = (aff.duals + s * (cen.duals - aff.duals)) / iterate.duals
        ap = -tau / np.minimum(dg.min(1), -tau); ad = -tau / np.minimum(dv.min(1), -tau)
        Q = (1 - ad) ** 2 * A + (1 - ap) ** 2 * B + (((1 + ap[:, None] * dg) * (1 + ad[:, None] * dv) * iterate.products) ** 2).mean(1)
        floor = min(av*T("fl2",0.2), T("fl",0.0) * iterate.infeasibility)
        self.value = self._clipped(max(floor, float(s[Q.argmin(), 0]) * av))

    def _clipped(self, value: float) -> float:
        return max(min(value, self._most), LEAST_BARRIER)

    def _is_centred(self, iterate: PrimalDual) -> bool:
        allowed = CENTRED * self.value
        return (
            iterate.infeasibility <= max(allowed, ROUNDED)
            and iterate.centrality(self.value) <= allowed
        )


def _floor(iterate: PrimalDual) -> float:
    """A degenerate problem may be solved at this μ, and fall apart at a smaller one."""
    return min(SOLVING_BARRIER, STEEPEST_FALL * iterate.error)


def _squared_error(iterate: PrimalDual) -> float:
    parts = iterate.dual_residuals, iterate.point.residuals, iterate.products
    return sum(dot(part, part) / part.size for part in parts)
