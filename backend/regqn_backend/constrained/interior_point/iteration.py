"""One iteration of Algorithm A, on the standard form or on the restoration problem."""

import numpy as np

from regqn_backend.constrained.interior_point.barrier import TAU_MIN, Barrier
from regqn_backend.constrained.interior_point.filter import Filter
from regqn_backend.constrained.interior_point.line_search import LineSearch, Step
from regqn_backend.constrained.interior_point.newton import NewtonSystem
from regqn_backend.constrained.interior_point.problem import (
    BarrierProblem,
    Direction,
    Primal,
    PrimalDual,
    longest_step,
)
from regqn_backend.kernels.barrier import complementarity_after
from regqn_backend.linear.vectors import largest

MAX_TINY_STEPS = 2  # in a row, after which μ falls (section 3.9)
LARGEST_DUAL = 1e3  # after restoration, a larger one resets them all to 1, as in Ipopt


class Iteration:
    """`prepare` factors the matrix at `iterate`, and `step` then moves on."""

    def __init__(
        self, problem: BarrierProblem, start: PrimalDual, barrier: Barrier, ceiling: float
    ) -> None:
        self.problem, self.iterate, self.barrier = problem, start, barrier
        self.newton = NewtonSystem(problem)
        self.search = LineSearch(problem, self.newton, Filter(start.point.violation, ceiling))
        self.search.use(barrier.value, TAU_MIN)
        self._prepared: PrimalDual | None = None

    @property
    def is_stuck(self) -> bool:
        """Whether the steps stay below rounding, although μ cannot fall further."""
        return self.search.tiny_steps > MAX_TINY_STEPS

    def prepare(self) -> bool:
        """Steps A-3 and A-4. False if it is stuck, or the matrix cannot be regularized."""
        if self._prepared is self.iterate:
            return True
        if self.is_stuck:
            return False
        problem, barrier, earlier = self.problem, self.barrier, self.barrier.value
        problem.form.system.load(
            self.iterate.point.evaluation, self.iterate.user_multipliers, problem.hessians
        )
        objective = problem.objective(self.iterate.point, earlier)
        must_fall = self.search.tiny_steps >= MAX_TINY_STEPS
        barrier.review(self.iterate, objective, must_fall)
        if problem.depends_on_barrier and barrier.value != earlier:
            self.refresh()
        self._prepared = self.iterate if self.newton.factor(self.iterate, barrier.value) else None
        return self._prepared is not None

    def refresh(self) -> None:
        """For when the objective has changed."""
        parts = self.iterate.point, self.iterate.multipliers, self.iterate.duals
        self.iterate = PrimalDual(self.problem, *parts, self.barrier.value)
        self.search.filter.entries = []

    def resume(self, point: Primal, barrier: float) -> bool:
        """Goes on from a restored point, if the filter admits it.

        `barrier` is the μ for which restoration has centred it. A far smaller one would jam the
        steps at the bounds.
        """
        if not self.search.filter.admits(point.violation, self.search.value(point)):
            return False
        # The duals move as if the whole phase had been one Newton step.
        origin = self.iterate
        change = (self.barrier.value - origin.duals * point.gaps) / origin.point.gaps
        fall = largest(np.minimum(change, 0.0) / origin.duals)
        duals = origin.duals + longest_step(fall, self.barrier.fraction(origin)) * change
        if largest(duals) > LARGEST_DUAL:
            duals = np.ones(duals.size)
        if barrier > self.barrier.value:
            self.barrier.value, self.barrier.is_free = barrier, False
        multipliers = np.zeros(self.problem.count)
        self.iterate = PrimalDual(self.problem, point, multipliers, duals, self.barrier.value)
        return True

    def step(self) -> Step | None:
        """Steps A-5 to A-7. None if the restoration phase has to take over."""
        barrier, iterate, newton, step = self.barrier, self.iterate, self.newton, None
        affine = newton.direction(0.0, is_rough=True) if barrier.is_free else None
        if affine and (centring := newton.direction(iterate.mean_product, is_rough=True)):
            barrier.choose(iterate, affine, centring)
        self.search.use(barrier.value, barrier.fraction(iterate), barrier.is_free)
        if affine and not newton.primal:  # the corrector presumes a convex model
            step = self._corrected_step(affine)
        if step is None and (direction := newton.direction(barrier.value)):
            step = self.search.search(iterate, direction)
        if step is not None:
            self.iterate = step.iterate
        return step

    def _corrected_step(self, affine: Direction) -> Step | None:
        """Mehrotra's corrector, unless it would raise the complementarity or fail the filter."""
        iterate = self.iterate
        direction = self.newton.direction(self.barrier.value, affine.gaps * affine.duals)
        if direction is None:
            return None
        steps = direction.gaps, direction.duals
        total = complementarity_after(
            iterate.point.gaps, iterate.duals, *steps, *steps, 0.0, TAU_MIN
        )[2]
        if total > iterate.mean_product * iterate.duals.size:
            return None
        return self.search.whole_step(iterate, direction)
