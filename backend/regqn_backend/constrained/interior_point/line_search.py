"""The filter line search: step A-5, its second-order corrections (section 2.4), the accelerating
heuristics (3.2), and very small steps (3.9)."""

import math
from dataclasses import dataclass

from regqn_backend.constrained.interior_point.filter import Filter, Reference
from regqn_backend.constrained.interior_point.newton import NewtonSystem
from regqn_backend.constrained.interior_point.problem import (
    BarrierProblem,
    Direction,
    Primal,
    PrimalDual,
    longest_step,
)
from regqn_backend.kernels.barrier import dual_step, slopes_along
from regqn_backend.kernels.sparse import sum_by
from regqn_backend.linear.vectors import EPSILON, absolute_sum

MAX_CORRECTIONS, KAPPA_SOC = 4, 0.99  # the former is p_max
KAPPA_SIGMA = 1e10  # equation (16)
TINY_STEP, LEAST_SIZE, TINY_STEP_VIOLATION = 10 * EPSILON, EPSILON**0.5, 1e-4
# Ipopt's filter_reset_trigger and max_filter_resets, its watchdog's trigger and patience, and its
# max_soft_resto_iters and soft_resto_pderror_reduction_factor
BLOCKED_STEPS, MAX_RESETS = 5, 5
SHORTENED_STEPS, WATCHDOG_STEPS = 10, 3
MAX_ERROR_STEPS, ERROR_REDUCTION = 10, 0.9999


@dataclass(slots=True)
class Step:
    iterate: PrimalDual
    length: float
    dual_length: float
    trials: int
    is_provisional: bool = False  # the watchdog may take it back


@dataclass(slots=True)
class Line:
    """A direction from an iterate."""

    iterate: PrimalDual
    direction: Direction
    origin: Reference
    longest: float  # of the steps that the bounds allow
    is_tiny: bool


class LineSearch:
    def __init__(self, problem: BarrierProblem, newton: NewtonSystem, filter: Filter) -> None:
        self.filter = filter
        self.tiny_steps = 0  # in a row
        self._problem, self._bounds, self._newton = problem, problem.bounds, newton
        # Where to return if the steps that ignore the filter lead to no better point
        self._watchdog: Line | None = None
        self._unchecked = self._shortened = self._blocked = self._resets = self._error_steps = 0
        self._barrier, self._fraction, self._is_free, self._trials = math.nan, 1.0, False, 0

    def use(self, barrier: float, fraction: float, is_free: bool = False) -> None:
        """Sets μ and τ for a step. Another μ is another φ, which clears the filter (step A-3)."""
        if barrier != self._barrier:
            self.filter.entries = []
            self._watchdog, self._shortened, self.tiny_steps = None, 0, 0
        self._barrier, self._fraction, self._is_free, self._trials = barrier, fraction, is_free, 0

    def value(self, point: Primal) -> float:
        """The barrier function φ."""
        return self._problem.objective(point, self._barrier) + self._barrier * point.barrier_sum

    def whole_step(self, iterate: PrimalDual, direction: Direction) -> Step | None:
        """The longest step that the bounds allow, if the filter accepts it."""
        line = self._line(iterate, direction)
        trial = self._trial(iterate, direction, line.longest)
        if self._accepts(line, line.longest, trial):
            return self._move(iterate, direction, line.longest, trial)
        return None

    def search(self, iterate: PrimalDual, direction: Direction) -> Step | None:
        """None if the restoration phase has to take over."""
        line = self._line(iterate, direction)
        self.filter.has_blocked = False
        if self._watchdog is None and self._shortened >= SHORTENED_STEPS:
            self._watchdog, self._unchecked = line, 0
        trial = self._trial(iterate, direction, line.longest)
        is_tiny = line.is_tiny and trial.evaluation.is_usable()
        self.tiny_steps = self.tiny_steps + 1 if is_tiny else 0
        if is_tiny:
            return self._move(iterate, direction, line.longest, trial)

        watchdog = self._watchdog
        if self._accepts(watchdog or line, (watchdog or line).longest, trial):
            self._shortened = 0
            return self._move(iterate, direction, line.longest, trial)
        if watchdog:
            self._unchecked += 1
            if self._unchecked <= WATCHDOG_STEPS and trial.evaluation.is_usable():
                step = self._move(iterate, direction, line.longest, trial)
                step.is_provisional = True
                return step
            line, self._watchdog, self._shortened = watchdog, None, 0
        elif corrected := self._corrected(line, trial):
            self._shortened = 0
            return corrected

        length, shortest = line.longest / 2, self.filter.shortest_step(line.origin)
        while length >= shortest:
            trial = self._trial(line.iterate, line.direction, length)
            if self._accepts(line, length, trial):
                self._shortened += 1
                return self._move(line.iterate, line.direction, length, trial)
            length /= 2
        return self._reduce_error(line)

    def _line(self, iterate: PrimalDual, direction: Direction) -> Line:
        point, value = iterate.point, self.value(iterate.point)
        slope, barrier_slope, terms, relative_step = slopes_along(
            iterate.objective_gradient,
            point.z,
            direction.z,
            LEAST_SIZE,
            point.gaps,
            direction.gaps,
            self._bounds.damping,
        )
        # Terms of the objective may have cancelled, and their rounding remains.
        rounding = 10 * EPSILON * (abs(value) + terms)
        origin = Reference(point.violation, value, slope + self._barrier * barrier_slope, rounding)
        is_near = point.violation < TINY_STEP_VIOLATION * self._problem.count
        longest = longest_step(direction.gap_fall, self._fraction)
        return Line(iterate, direction, origin, longest, is_near and relative_step <= TINY_STEP)

    def _trial(self, iterate: PrimalDual, direction: Direction, length: float) -> Primal:
        self._trials += 1
        z, gaps = self._bounds.moved(iterate.point, direction, length)
        return self._problem.at(z, gaps, self._problem.form.evaluate(z))

    def _accepts(self, line: Line, length: float, trial: Primal) -> bool:
        """Steps A-5.3 and A-5.4, and if they pass, step A-7."""
        filter, origin, value = self.filter, line.origin, self.value(trial)
        is_accepted = filter.accepts(origin, length, trial.violation, value)
        if not (is_accepted and trial.evaluation.is_usable()):
            return False
        if not (origin.meets_armijo(length, value) and origin.switches(length)):
            filter.add(origin.violation, origin.value)
        self._blocked = self._blocked + 1 if filter.has_blocked else 0
        if self._blocked >= BLOCKED_STEPS and self._resets < MAX_RESETS:
            filter.entries, self._blocked, self._resets = [], 0, self._resets + 1
        self._watchdog, self._error_steps = None, 0
        return True

    def _corrected(self, line: Line, trial: Primal) -> Step | None:
        """Steps A-5.5 to A-5.9."""
        if not trial.violation >= line.origin.violation or not trial.violation:
            return None
        iterate, length = line.iterate, line.longest
        residuals, earlier = iterate.point.residuals, math.inf
        for _ in range(MAX_CORRECTIONS):
            if not trial.violation < KAPPA_SOC * earlier:
                break
            earlier, residuals = trial.violation, length * residuals + trial.residuals
            if (direction := self._newton.direction(self._barrier, residuals=residuals)) is None:
                break
            length = longest_step(direction.gap_fall, self._fraction)
            trial = self._trial(iterate, direction, length)
            if self._accepts(line, line.longest, trial):
                return self._move(iterate, direction, length, trial)
        return None

    def _move(
        self,
        iterate: PrimalDual,
        direction: Direction,
        length: float,
        trial: Primal,
        dual_length: float = 0.0,
    ) -> Step:
        """Step A-6: equations (14) and (16)."""
        dual_length = dual_length or longest_step(direction.dual_fall, self._fraction)
        duals = dual_step(
            iterate.duals, direction.duals, dual_length, trial.gaps, self._barrier, KAPPA_SIGMA
        )
        if self._bounds.relax(trial, duals):
            self.filter.entries = []  # φ has changed
        # With a free μ, multipliers that lag behind the duals would spoil its next choice.
        share = dual_length if self._is_free and dual_length > length else length
        multipliers = iterate.multipliers + share * direction.multipliers
        reached = PrimalDual(self._problem, trial, multipliers, duals, self._barrier)
        return Step(reached, length, dual_length, self._trials)

    def _reduce_error(self, line: Line) -> Step | None:
        """Before restoration, a step that lowers the primal-dual error is enough (section 3.3)."""
        if self._error_steps >= MAX_ERROR_STEPS:
            return None
        length = min(line.longest, longest_step(line.direction.dual_fall, self._fraction))
        trial = self._trial(line.iterate, line.direction, length)
        if not trial.evaluation.is_usable():
            return None
        step = self._move(line.iterate, line.direction, length, trial, length)
        if not self._error(step.iterate) <= ERROR_REDUCTION * self._error(line.iterate):
            return None
        self._error_steps += 1
        return step

    def _error(self, iterate: PrimalDual) -> float:
        bounds, point = self._bounds, iterate.point
        pulls = sum_by(bounds.owners, bounds.signs * iterate.duals, point.z.size)
        spread = absolute_sum(point.gaps * iterate.duals - self._barrier)
        return absolute_sum(iterate.gradient - pulls) + point.violation + spread
