"""One iteration of Algorithm A, on the standard form or on the restoration problem."""

import numpy as np

from regqn_backend.constrained.interior_point.barrier import LEAST_FRACTION, Barrier
from regqn_backend.constrained.interior_point.filter import Filter
from regqn_backend.constrained.interior_point.iterate import (
    Bounds,
    Direction,
    PrimalDual,
    Program,
    longest_step,
)
from regqn_backend.constrained.interior_point.line_search import LineSearch, Step
from regqn_backend.constrained.interior_point.newton import NewtonSystem
from regqn_backend.constrained.standard_form.form import ScaledPoint
from regqn_backend.constrained.standard_form.kkt import KktSystem
from regqn_backend.linear.vectors import largest

MAX_TINY_STEPS = 2  # in a row, after which μ falls (section 3.9)
LARGEST_DUAL = 1e3  # after restoration, a larger one resets them all to 1, as in Ipopt


class Iteration:
    """`prepare` factors the matrix at `iterate`, and `step` then moves on."""

    def __init__(
        self,
        program: Program,
        bounds: Bounds,
        system: KktSystem,
        start: PrimalDual,
        barrier: Barrier,
        ceiling: float,
    ) -> None:
        self.iterate, self.barrier = start, barrier
        self.newton = NewtonSystem(program, bounds, system)
        self.search = LineSearch(
            program, bounds, self.newton, Filter(start.point.violation, ceiling)
        )
        self.search.use(barrier.value, barrier.fraction(start))
        self._program, self.bounds = program, bounds
        self._hessians = system.form.hessians
        self._affine: Direction | None = None

    @property
    def is_stuck(self) -> bool:
        """Whether the steps stay below rounding, although μ cannot fall further."""
        return self.search.tiny_steps > MAX_TINY_STEPS

    @property
    def objective(self) -> float:
        return self._program.objective(self.iterate.point, self.barrier.value)

    def prepare(self) -> bool:
        """Steps A-3 and A-4. False if the matrix cannot be regularized."""
        barrier, iterate, earlier = self.barrier, self.iterate, self.barrier.value
        barrier.review(
            iterate, self.search.tiny_steps >= MAX_TINY_STEPS, self._hessians.is_measured
        )
        if barrier.value != earlier and self._program.added_curvature(earlier) is not None:
            self.refresh()
        self._affine = None
        return self.newton.factor(self.iterate, barrier.value)

    def refresh(self) -> None:
        """For when the objective has changed."""
        iterate = self.iterate
        parts = iterate.point, iterate.gaps, iterate.multipliers, iterate.duals
        self.iterate = PrimalDual(self._program, self.bounds, *parts, self.barrier.value)

    def resume(self, point: ScaledPoint, barrier: float) -> bool:
        """Goes on from a restored point, if the filter admits it.

        `barrier` is the μ for which restoration has centred it. A far smaller one would jam the
        steps at the bounds.
        """
        origin, gaps = self.iterate, self.bounds.gaps(point.z)
        if not self.search.filter.admits(point.violation, self.search.value(point, gaps)):
            return False
        # The duals move as if the whole phase had been one Newton step.
        change = (self.barrier.value - origin.duals * gaps) / origin.gaps
        length = longest_step(origin.duals, change, self.barrier.fraction(origin))
        duals = origin.duals + length * change
        if largest(duals) > LARGEST_DUAL:
            duals = np.ones(duals.size)
        if barrier > self.barrier.value:
            self.barrier.value, self.barrier.is_free = barrier, False
        parts = point, gaps, np.zeros(self._program.count), duals
        self.iterate = PrimalDual(self._program, self.bounds, *parts, self.barrier.value)
        return True

    def affine(self, is_rough: bool) -> Direction | None:
        """Newton's step for μ = 0."""
        if self._affine is None:
            self._affine = self.newton.direction(0.0, 0.0, is_rough=is_rough)
        return self._affine

    def step(self) -> Step | None:
        """Steps A-5 to A-7. None if the restoration phase has to take over."""
        barrier, iterate, step = self.barrier, self.iterate, None
        if barrier.is_free and self.newton.primal:  # Mehrotra's rule presumes a convex model
            barrier.fix(iterate)
        if affine := self.affine(is_rough=True) if barrier.is_free else None:
            barrier.probe(iterate, affine)
        self.search.use(barrier.value, barrier.fraction(iterate), barrier.is_free)
        if affine:
            step = self._corrected_step(affine)
        if step is None:
            direction = self.newton.direction(barrier.value, barrier.value)
            step = None if direction is None else self.search.search(iterate, direction)
        if step is not None:
            self.iterate = step.iterate
        return step

    def _corrected_step(self, affine: Direction) -> Step | None:
        """Mehrotra's corrector, unless it would raise the complementarity or fail the filter."""
        iterate, barrier = self.iterate, self.barrier.value
        direction = self.newton.direction(barrier - affine.gaps * affine.duals, barrier)
        if (
            not direction
            or iterate.mean_product_after(direction, LEAST_FRACTION) > iterate.mean_product
        ):
            return None
        return self.search.whole_step(iterate, direction)
