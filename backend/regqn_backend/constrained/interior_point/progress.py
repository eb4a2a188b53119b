"""Tells when a run of the interior-point method no longer gets anywhere."""

import math

from regqn_backend.constrained.interior_point.iteration import Iteration
from regqn_backend.constrained.interior_point.line_search import Step
from regqn_backend.constrained.standard_form.hessians import Hessians
from regqn_backend.linear.vectors import largest
from regqn_backend.run.stagnation import Stagnation

RESTORED = 0.9  # κ_resto: a violation that has fallen to this share is progress
NEAR = 1e-6  # a scaled error at which a run has reached its answer, as Ipopt's acceptable_tol
NEAR_PATIENCE = 15  # iterations there without halving the error, after which it has stalled
CONVERGED, FURTHER_STEPS = 1e-8, 5  # Ipopt's tol, and the steps from there to the active set
SHORT_STEP, MAX_SHORT_STEPS = 0.05, 12  # in a row, after which restoration takes over
SHORT_SQUARE_STEP = 0.2  # restoration solves a square system, so little is lost by calling it
JAMMED_STEP, MAX_JAMMED_STEPS = 1e-6, 13  # in a row, after which the run has stalled
DIVERGED = 1e6  # under a larger multiplier, δ_w lets the objective creep on for ever


class Progress:
    def __init__(self, hessians: Hessians) -> None:
        self._hessians = hessians
        self.restart()

    def restart(self) -> None:
        self._stagnation = Stagnation()
        self._least_error = self._least_barrier = math.inf
        self._idle, self._steps_left = 0, math.inf
        self._violation, self._short_steps = math.inf, 0
        self._value, self._level_steps = math.inf, 0
        self._jammed_steps = 0
        self.is_near = self.has_stalled = False

    def has_converged(self) -> None:
        """The run has a solution, and only seeks one that lies on its active bounds."""
        self._steps_left = min(self._steps_left, FURTHER_STEPS)

    def is_blocked(self, step: Step, is_square: bool) -> bool:
        """Whether the bounds have long kept the steps from lowering the violation.

        The filter accepts such steps for ever, while the multipliers diverge.
        """
        if step.is_provisional:
            return False
        violation = step.iterate.point.violation
        is_long = step.length > (SHORT_SQUARE_STEP if is_square else SHORT_STEP)
        if is_long or violation < RESTORED * self._violation or violation < NEAR:
            self._violation, self._short_steps = violation, 0
        self._short_steps += 1
        if is_blocked := self._short_steps > MAX_SHORT_STEPS:
            self._short_steps = self._jammed_steps = 0
        return is_blocked

    def goes_on(self, iteration: Iteration, step: Step) -> bool:
        """Call it after each step."""
        iterate, barrier = iteration.iterate, iteration.barrier.value
        self._idle, self._steps_left = self._idle + 1, self._steps_left - 1
        self.is_near = iterate.error <= NEAR
        self._jammed_steps = self._jammed_steps + 1 if step.length < JAMMED_STEP else 0
        if iterate.error < self._least_error / 2:
            self._least_error, self._idle = iterate.error, 0
        if barrier < self._least_barrier / 2 and not iteration.barrier.is_free:
            self._least_barrier, self._idle = barrier, 0
        value = iteration.objective
        is_credible = largest(iterate.multipliers) <= DIVERGED
        if is_credible and abs(value - self._value) > CONVERGED * max(1.0, abs(value)):
            if iteration.newton.primal and value < self._value:  # it descends a concave stretch
                self._idle = 0
            self._value, self._level_steps = value, 0
        # Huge multipliers can keep the error up at a feasible point that no longer changes.
        is_feasible = largest(iterate.point.residuals) <= NEAR
        self._level_steps = self._level_steps + 1 if is_feasible else 0
        is_level = self._level_steps >= NEAR_PATIENCE
        # Curvature pairs may need many steps for each digit.
        has_arrived = (self._least_error <= NEAR or is_level) and self._hessians.is_measured
        self.has_stalled = (
            self._steps_left < 0
            or self._jammed_steps > MAX_JAMMED_STEPS
            or (has_arrived and self._idle >= NEAR_PATIENCE)
            or self._stagnation.has_set_in(value, iterate.error)
        )
        return not self.has_stalled
