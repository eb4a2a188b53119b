"""Tells when a run of the interior-point method no longer gets anywhere."""

import math

from regqn_backend.constrained.interior_point.iteration import Iteration
from regqn_backend.constrained.interior_point.line_search import Step
from regqn_backend.linear.vectors import largest
from regqn_backend.run.stagnation import Stagnation

KAPPA_RESTO = 0.9  # a violation that has fallen to this share is progress
NEAR = 1e-6  # a scaled error at which a run has reached its answer, as Ipopt's acceptable_tol
PATIENCE = 15  # futile steps in a row, after which the run has stalled
LEVEL = 1e-8  # a relative change of the objective that is none
JAMMED_STEP = 1e-6
DIVERGED = 1e6  # under a larger multiplier, δ_w lets the objective creep on for ever
SHORT_STEP, MAX_SHORT_STEPS = 0.05, 12  # in a row, after which restoration takes over
SHORT_SQUARE_STEP = 0.2  # restoration solves a square system, so little is lost by calling it


class Progress:
    def __init__(self) -> None:
        self._stagnation = Stagnation()
        self._least_error = self._least_barrier = self._value = self._violation = math.inf
        self._futile_steps = self._short_steps = 0
        self.has_stalled = False

    def goes_on(self, iteration: Iteration, step: Step) -> bool:
        """Call it after each step.

        A step is futile if it is jammed. So is one of Newton's that sets no record, near a solution
        or at a feasible point whose objective is level. Curvature pairs may need many for a digit.
        """
        iterate, barrier = iteration.iterate, iteration.barrier
        value = iteration.problem.objective(iterate.point, barrier.value)
        is_record = False
        if iterate.error < self._least_error / 2:
            self._least_error, is_record = iterate.error, True
        if barrier.value < self._least_barrier / 2 and not barrier.is_free:
            self._least_barrier, is_record = barrier.value, True
        has_moved = abs(value - self._value) > LEVEL * max(1.0, abs(value))
        if has_moved := has_moved and largest(iterate.multipliers) <= DIVERGED:
            # With δ_w it descends a concave stretch, along which the error may grow.
            is_record |= bool(iteration.newton.primal) and value < self._value
            self._value = value
        is_level = not has_moved and iterate.point.largest_residual <= NEAR
        has_arrived = (is_level or self._least_error <= NEAR) and iteration.newton.is_exact
        is_futile = step.length < JAMMED_STEP or (has_arrived and not is_record)
        self._futile_steps = self._futile_steps + 1 if is_futile else 0
        self.has_stalled = self._futile_steps >= PATIENCE or self._stagnation.has_set_in(
            value, iterate.error
        )
        return not self.has_stalled

    def is_blocked(self, step: Step, is_square: bool) -> bool:
        """Whether the bounds have long kept the steps from lowering the violation.

        The filter accepts such steps for ever, while the multipliers diverge.
        """
        if step.is_provisional:
            return False
        violation = step.iterate.point.violation
        is_long = step.length > (SHORT_SQUARE_STEP if is_square else SHORT_STEP)
        if is_long or violation < KAPPA_RESTO * self._violation or violation < NEAR:
            self._violation, self._short_steps = violation, 0
        self._short_steps += 1
        if is_blocked := self._short_steps > MAX_SHORT_STEPS:
            self._short_steps = self._futile_steps = 0
        return is_blocked
