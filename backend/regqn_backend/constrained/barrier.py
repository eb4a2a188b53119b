"""The default method with constraints: about one factorization an iteration, whatever is active."""

import math
from collections.abc import Iterator
from itertools import islice

from regqn_backend.constrained.active_set import active_set_steps
from regqn_backend.constrained.entry import enter, step_inside
from regqn_backend.constrained.filter_method import filter_steps
from regqn_backend.constrained.newton_parts import NewtonParts
from regqn_backend.constrained.optimality import Candidate
from regqn_backend.constrained.restoration import reduce_violation
from regqn_backend.constrained.sampling import Sample
from regqn_backend.constrained.scaling import Scales
from regqn_backend.constrained.soft_method import soft_steps
from regqn_backend.constrained.square import newton_steps
from regqn_backend.linear.vectors import norm
from regqn_backend.run.iterate import Stride
from regqn_backend.warm_start import WarmStart

WARM_ALLOWANCE = 10.0  # the first step from a warm start may raise the error by this factor
WARM_PATIENCE = 32  # setbacks in guessing its active set; a barrier run costs dozens of guesses
# A start with multipliers gets a barrier in proportion to its error. A larger one would push it
# away, and a smaller one would jam it against the limits of its old active set.
WARM_SHARE, WARM_CAUTION = 10.0, 1e-3
NEAR_ROOT = 1e-10  # a scaled violation: what then stops Newton's method is rounding
MAX_MARQUARDT_STEPS = 40  # where they converge at all, they do so sooner
NEAR, LEAST_CAUTION = 1e-3, 1e-6  # a scaled error that is worth keeping, and the least push then
CRAWL = 0.98  # a search for a feasible point is the last resort, and so is patient
FIRST_SOFTNESS, TIGHTENING = 1e-4, 100.0  # of the second attempt's rows, and after a runaway


class BarrierMethod:
    """`caution`, at most 1, scales the first barrier and the push off the limits."""

    def __init__(self, parts: NewtonParts) -> None:
        self._parts = parts
        self._softness = FIRST_SOFTNESS

    @property
    def scales(self) -> Scales:
        return self._parts.scales

    def shortcuts(self, start: Candidate) -> Iterator[Candidate]:
        """Newton's steps without a barrier, for a square system or a start with multipliers."""
        if self._parts.is_square:
            return self._square_steps(start.sample)
        if start.estimates.any():
            return active_set_steps(self._parts, start, WARM_ALLOWANCE, WARM_PATIENCE, True)
        return iter(())

    def _square_steps(self, start: Sample) -> Iterator[Candidate]:
        """Each way of damping has systems that trap it. Marquardt's takes a singular J too."""
        parts, last = self._parts, start
        for is_natural in (False, True):
            for candidate in newton_steps(parts, start, is_natural):
                yield candidate
                last = candidate.sample
            if parts.scales.violation(last) <= NEAR_ROOT:
                return
        for candidate in islice(self.reduce_violation(start), MAX_MARQUARDT_STEPS):
            yield candidate
            last = candidate.sample
        yield from newton_steps(parts, last)

    def search(self, start: Candidate, caution: float) -> Iterator[Candidate]:
        parts = self._parts
        if start.estimates.any():
            caution = min(caution, max(WARM_SHARE * start.error_in(parts.scales), WARM_CAUTION))
        if self._softness == FIRST_SOFTNESS:  # the filter does not hold back a runaway
            nearest, least = start, math.inf
            for candidate in filter_steps(parts, enter(parts, start, caution), caution):
                yield candidate
                if candidate.optimality <= NEAR * parts.scales.objective or least < NEAR:
                    error = candidate.error_in(parts.scales)
                    nearest, least = (candidate, error) if error < least else (nearest, least)
            if least < NEAR:
                start, caution = nearest, min(caution, max(least, LEAST_CAUTION))
            self.restart(start.sample, ran_away=False)
        parts.measure(start.sample)
        yield from soft_steps(parts, enter(parts, start, caution), caution, self._softness)

    def reduce_violation(self, start: Sample) -> Iterator[Candidate]:
        parts = self._parts
        parts.measure(start)
        point = step_inside(parts, start, min(1.0, 100 * parts.scales.violation(start)))
        if not point.residuals.any():
            yield parts.judge.assess_bare(point.sample, Stride(norm(point.sample.x - start.x), 0.0))
        for step in reduce_violation(
            parts.limits, parts.feasibility_system(), point, parts.scales, CRAWL
        ):
            yield parts.judge.assess_bare(step.point.sample, step.stride)

    def restart(self, start: Sample, ran_away: bool) -> None:
        self._parts.system.restart()
        self._parts.system.hessians.forget()
        if ran_away:
            self._softness /= TIGHTENING
            self._parts.measure(start)

    def save(self) -> WarmStart | None:
        return self._parts.system.hessians.save()

    def restore(self, warm_start: WarmStart) -> None:
        self._parts.system.hessians.restore(warm_start, self.scales)
