"""Wächter and Biegler's filter line search (Math. Program. 106, 2006)."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from regqn_backend.constrained.interior import Direction, Interior, Limits, longest_step
from regqn_backend.constrained.scaling import Scales
from regqn_backend.linear.vectors import EPSILON, TINY, absolute_sum, all_finite, largest
from regqn_backend.problem import Vector

VIOLATION_MARGIN, VALUE_MARGIN = 1e-5, 1e-8
ARMIJO = 1e-8
VIOLATION_POWER, SLOPE_POWER = 1.1, 2.3  # of the switching condition (19)
# Times the first violation: the most allowed, and one that is small. The paper's 1e4 for the former
# lets an objective that is unbounded off the rows drag the iterates away.
WIDEST, NARROW = 10.0, 1e-4
STEEPEST_RISE = 1e3  # of φ, times its size: no fall in the violation is worth more
MAX_CORRECTIONS, CORRECTION_GAIN = 4, 0.99
MAX_CUTS, MAX_INFEASIBLE_CUTS = 24, 10  # far from the rows, restoration soon does better
ROUNDING_BAND = 10.0  # times the expected error of φ
TINY_STEP = 100 * EPSILON  # relative; rounding hides what such a step does
MAX_BLOCKS = 5  # steps in a row that old entries alone cut short, after which they go


class Merit(NamedTuple):
    violation: float  # θ, scaled
    value: float  # φ, in the objective's units


class Accepted(NamedTuple):
    point: Interior
    direction: Direction
    length: float
    reach: float  # the largest entry of the whole direction, scaled
    cuts: int  # trials that were rejected on the way


class FilterSearch:
    """The violation keeps the rows' first scales, so that the entries stay comparable."""

    def __init__(self, limits: Limits, start: Interior, scales: Scales, barrier: float) -> None:
        self._limits, self._scales = limits, scales
        self._weights = 1 / scales.rows
        self.reset(barrier)
        first = max(1.0, self.merit(start).violation)
        self._widest, self._narrow = WIDEST * first, NARROW * first

    def reset(self, barrier: float) -> None:
        self._barrier = barrier
        self._entries: list[Merit] = []
        self._latest: tuple[Interior, Merit] | None = None
        self._blocked_steps = 0

    def rescale(self, scales: Scales, barrier: float) -> None:
        self._scales = scales
        if barrier != self._barrier:
            self.reset(barrier)

    def merit(self, point: Interior) -> Merit:
        if self._latest is None or self._latest[0] is not point:
            value = point.sample.objective.value
            if self._barrier:
                value += self._barrier * self._limits.barrier_value(point.gaps)
            self._latest = point, Merit(absolute_sum(point.residuals * self._weights), value)
        return self._latest[1]

    def admits(self, merit: Merit) -> bool:
        violation, value = merit
        return violation < self._widest and all(
            violation < entry.violation or value < entry.value for entry in self._entries
        )

    def add(self, merit: Merit) -> None:
        margin = VALUE_MARGIN * self._scales.objective * merit.violation
        violation, value = (1 - VIOLATION_MARGIN) * merit.violation, merit.value - margin
        kept = [old for old in self._entries if old.violation < violation or old.value < value]
        self._entries = [*kept, Merit(violation, value)]

    def search(
        self,
        origin: Interior,
        direction: Direction,
        slope: float,
        keep: float,
        correct: Callable[[Vector], Direction],
    ) -> Accepted | None:
        """`slope` is φ's along the direction, and `correct` gives the one for other residuals."""
        before, reach = self.merit(origin), largest(direction.z / self._scales.both)
        length, blocked = longest_step(origin.gaps, direction.gaps, keep), False
        for cuts in range(MAX_CUTS if before.violation <= self._narrow else MAX_INFEASIBLE_CUTS):
            descends = self._is_descent(before, slope, length)
            trials = self._trials(
                origin, before, direction, length, keep, None if cuts else correct
            )
            for trial, taken, share in trials:
                after = self.merit(trial)
                if reach > TINY_STEP:
                    if not self._improves(origin, before, after, length * slope, descends):
                        continue
                    if not self.admits(after):
                        blocked = True
                        continue
                if trial.sample.is_usable():
                    self._note(None if descends else before, blocked)
                    return Accepted(trial, taken, share, reach, cuts)
            length /= 2
        return None

    def _trials(
        self,
        origin: Interior,
        before: Merit,
        direction: Direction,
        length: float,
        keep: float,
        correct: Callable[[Vector], Direction] | None,
    ) -> Iterator[tuple[Interior, Direction, float]]:
        """The plain trial. If it raises the violation, corrections then bend it along the rows."""
        trial = self._limits.trial(origin, direction, length)
        yield trial, direction, length
        if correct is None or not self.merit(trial).violation >= before.violation:
            return
        residuals, violation = origin.residuals, math.inf
        for _ in range(MAX_CORRECTIONS):
            if not 0 < (reached := self.merit(trial).violation) < CORRECTION_GAIN * violation:
                return
            residuals, violation = length * residuals + trial.residuals, reached
            direction = correct(residuals)
            if not all_finite(direction.z):
                return
            length = longest_step(origin.gaps, direction.gaps, keep)
            yield (trial := self._limits.trial(origin, direction, length)), direction, length

    def _note(self, entry: Merit | None, blocked: bool) -> None:
        if entry:
            self.add(entry)
        self._blocked_steps = self._blocked_steps + 1 if blocked else 0
        if self._blocked_steps >= MAX_BLOCKS:
            self._entries, self._blocked_steps = [], 0

    def _is_descent(self, before: Merit, slope: float, length: float) -> bool:
        """Whether the step is to be judged by φ alone."""
        if not (slope < 0 and before.violation <= self._narrow):
            return False
        fall = min(-slope / self._scales.objective, 1 / TINY**0.5)
        return bool(length * fall**SLOPE_POWER > before.violation**VIOLATION_POWER)

    def _improves(
        self, origin: Interior, before: Merit, after: Merit, expected: float, descends: bool
    ) -> bool:
        rise, scale = after.value - before.value, self._scales.objective
        if not rise <= STEEPEST_RISE * max(abs(before.value), scale):
            return False
        if not descends and after.violation < (1 - VIOLATION_MARGIN) * before.violation:
            return True
        needed = ARMIJO * expected if descends else -VALUE_MARGIN * scale * before.violation
        return rise <= needed or rise <= needed + ROUNDING_BAND * self._scales.rounding(
            origin.sample, origin.multipliers
        )
