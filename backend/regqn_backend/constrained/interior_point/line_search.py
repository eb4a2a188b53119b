"""The filter line search: step A-5, its second-order corrections (section 2.4), the accelerating
heuristics (3.2), and very small steps (3.9)."""

import math
from typing import NamedTuple

import numpy as np

from regqn_backend.constrained.interior_point.filter import Filter, Reference
from regqn_backend.constrained.interior_point.iterate import (
    Bounds,
    Direction,
    PrimalDual,
    Program,
    longest_step,
)
from regqn_backend.constrained.interior_point.newton import NewtonSystem
from regqn_backend.constrained.standard_form.form import ScaledPoint
from regqn_backend.linear.vectors import EPSILON, absolute_sum, dot, largest
from regqn_backend.problem import Vector

MAX_CORRECTIONS, CORRECTION_GAIN = 4, 0.99  # p_max and κ_soc
DUAL_RANGE = 1e10  # κ_Σ of equation (16)
TINY_STEP, TINY_STEP_VIOLATION = 10 * EPSILON, 1e-4
# Ipopt's filter_reset_trigger and max_filter_resets, its watchdog's trigger and patience, and its
# max_soft_resto_iters and soft_resto_pderror_reduction_factor
BLOCKED_STEPS, MAX_RESETS = 5, 5
SHORTENED_STEPS, WATCHDOG_STEPS = 10, 3
MAX_ERROR_STEPS, ERROR_REDUCTION = 10, 0.9999


class Step(NamedTuple):
    iterate: PrimalDual
    length: float
    dual_length: float
    is_provisional: bool = False  # the watchdog may take it back


class Trial(NamedTuple):
    point: ScaledPoint
    gaps: Vector
    value: float  # φ
    direction: Direction
    length: float


class Watchdog(NamedTuple):
    """Where to return if the steps that ignore the filter lead to no better point."""

    iterate: PrimalDual
    direction: Direction
    origin: Reference
    length: float


class LineSearch:
    def __init__(
        self, program: Program, bounds: Bounds, newton: NewtonSystem, filter: Filter
    ) -> None:
        self.filter = filter
        self.tiny_steps = 0  # in a row
        self._program, self._bounds, self._newton = program, bounds, newton
        self._watchdog: Watchdog | None = None
        self._unchecked = self._shortened = self._blocked = self._resets = self._error_steps = 0
        self._barrier, self._fraction, self._is_free = math.nan, 1.0, False

    def use(self, barrier: float, fraction: float, is_free: bool = False) -> None:
        """Sets μ and τ. Another μ is another φ, which clears the filter (step A-3)."""
        if barrier != self._barrier:
            self.filter.clear()
            self._watchdog, self._shortened, self.tiny_steps = None, 0, 0
        self._barrier, self._fraction, self._is_free = barrier, fraction, is_free

    def value(self, point: ScaledPoint, gaps: Vector) -> float:
        """The barrier function φ."""
        barrier = self._barrier
        return self._program.objective(point, barrier) + barrier * self._bounds.barrier_term(gaps)

    def whole_step(self, iterate: PrimalDual, direction: Direction) -> Step | None:
        """The longest step that the bounds allow, if the filter accepts it."""
        origin = self._reference(iterate, direction)
        trial = self._trial(iterate, direction, self._longest(iterate, direction))
        if self._accepts(origin, trial.length, trial):
            return self._accept(iterate, origin, trial.length, trial)
        return None

    def search(self, iterate: PrimalDual, direction: Direction) -> Step | None:
        """None if the restoration phase has to take over."""
        origin, longest = self._reference(iterate, direction), self._longest(iterate, direction)
        self.filter.has_blocked = False
        if self._watchdog is None and self._shortened >= SHORTENED_STEPS:
            self._watchdog, self._unchecked = Watchdog(iterate, direction, origin, longest), 0
        trial = self._trial(iterate, direction, longest)
        is_tiny = self._is_tiny(iterate, direction) and trial.point.sample.is_usable()
        self.tiny_steps = self.tiny_steps + 1 if is_tiny else 0
        if is_tiny:
            return self._move(iterate, trial)

        if (watchdog := self._watchdog) is not None:
            if self._accepts(watchdog.origin, watchdog.length, trial):
                self._shortened = 0
                return self._accept(iterate, watchdog.origin, watchdog.length, trial)
            self._unchecked += 1
            if self._unchecked <= WATCHDOG_STEPS and trial.point.sample.is_usable():
                return self._move(iterate, trial)._replace(is_provisional=True)
            (iterate, direction, origin, longest), self._watchdog = watchdog, None
            self._shortened = 0
        elif self._accepts(origin, longest, trial):
            self._shortened = 0
            return self._accept(iterate, origin, longest, trial)
        elif (corrected := self._corrected(iterate, origin, trial)) is not None:
            self._shortened = 0
            return self._accept(iterate, origin, longest, corrected)

        length, shortest = longest / 2, self.filter.shortest_step(origin)
        while length >= shortest:
            trial = self._trial(iterate, direction, length)
            if self._accepts(origin, length, trial):
                self._shortened += 1
                return self._accept(iterate, origin, length, trial)
            length /= 2
        return self._reduce_error(iterate, direction, longest)

    def _reference(self, iterate: PrimalDual, direction: Direction) -> Reference:
        point, gradient, bounds = iterate.point, iterate.objective_gradient, self._bounds
        value, slope = self.value(point, iterate.gaps), dot(gradient, direction.z)
        if bounds.count:
            slope += self._barrier * dot(bounds.damping - 1 / iterate.gaps, direction.gaps)
        # Terms of the objective may have cancelled, and their rounding remains.
        terms = abs(value) + absolute_sum(gradient * point.z)
        return Reference(point.violation, value, slope, 10 * EPSILON * terms)

    def _longest(self, iterate: PrimalDual, direction: Direction) -> float:
        return longest_step(iterate.gaps, direction.gaps, self._fraction)

    def _is_tiny(self, iterate: PrimalDual, direction: Direction) -> bool:
        point = iterate.point
        return (
            point.violation < TINY_STEP_VIOLATION * point.residuals.size
            and largest(direction.z) < TINY_STEP * (1 + largest(point.z))
            and bool((np.abs(direction.z) <= TINY_STEP * (EPSILON**0.5 + np.abs(point.z))).all())
        )

    def _trial(self, iterate: PrimalDual, direction: Direction, length: float) -> Trial:
        z, gaps = self._bounds.moved(iterate, direction, length)
        point = self._program.evaluate(z)
        return Trial(point, gaps, self.value(point, gaps), direction, length)

    def _accepts(self, origin: Reference, length: float, trial: Trial) -> bool:
        point = trial.point
        is_accepted = self.filter.accepts(origin, length, point.violation, trial.value)
        return is_accepted and point.sample.is_usable()

    def _corrected(self, iterate: PrimalDual, origin: Reference, first: Trial) -> Trial | None:
        """Steps A-5.5 to A-5.9."""
        if not first.point.violation >= origin.violation or not first.point.violation:
            return None
        residuals, trial, earlier = iterate.point.residuals, first, math.inf
        for _ in range(MAX_CORRECTIONS):
            if not trial.point.violation < CORRECTION_GAIN * earlier:
                break
            earlier = trial.point.violation
            residuals = trial.length * residuals + trial.point.residuals
            direction = self._newton.direction(self._barrier, self._barrier, residuals)
            if direction is None:
                break
            trial = self._trial(iterate, direction, self._longest(iterate, direction))
            if self._accepts(origin, first.length, trial):
                return trial
        return None

    def _accept(self, iterate: PrimalDual, origin: Reference, length: float, trial: Trial) -> Step:
        """Steps A-6 and A-7."""
        filter = self.filter
        if not (origin.switches(length) and origin.meets_armijo(length, trial.value)):
            filter.add(origin.violation, origin.value)
        self._blocked = self._blocked + 1 if filter.has_blocked else 0
        if self._blocked >= BLOCKED_STEPS and self._resets < MAX_RESETS:
            filter.clear()
            self._blocked, self._resets = 0, self._resets + 1
        self._watchdog, self._error_steps = None, 0
        return self._move(iterate, trial)

    def _move(self, iterate: PrimalDual, trial: Trial, dual_length: float | None = None) -> Step:
        """Equations (14) and (16)."""
        direction, duals, gaps = trial.direction, iterate.duals, trial.gaps
        if dual_length is None:
            dual_length = longest_step(duals, direction.duals, self._fraction)
        if duals.size:
            central = self._barrier / trial.gaps
            duals = np.maximum(duals + dual_length * direction.duals, central / DUAL_RANGE)
            duals = np.minimum(duals, DUAL_RANGE * central)
            if (gaps := self._bounds.relaxed(gaps, duals)) is not trial.gaps:
                self.filter.clear()  # φ has changed
        # With a free μ, multipliers that lag behind the duals would spoil the next probe.
        length = max(trial.length, dual_length) if self._is_free else trial.length
        multipliers = iterate.multipliers + length * direction.multipliers
        reached = PrimalDual(
            self._program, self._bounds, trial.point, gaps, multipliers, duals, self._barrier
        )
        return Step(reached, trial.length, dual_length)

    def _reduce_error(
        self, iterate: PrimalDual, direction: Direction, longest: float
    ) -> Step | None:
        """Before restoration, a step that lowers the primal-dual error is enough (section 3.3)."""
        if self._error_steps >= MAX_ERROR_STEPS:
            return None
        length = min(longest, longest_step(iterate.duals, direction.duals, self._fraction))
        trial = self._trial(iterate, direction, length)
        if not trial.point.sample.is_usable():
            return None
        step = self._move(iterate, trial, length)
        if not self._error(step.iterate) <= ERROR_REDUCTION * self._error(iterate):
            return None
        self._error_steps += 1
        return step

    def _error(self, iterate: PrimalDual) -> float:
        spread = float(np.abs(iterate.products - self._barrier).sum())
        return absolute_sum(iterate.dual_residuals) + iterate.point.violation + spread
