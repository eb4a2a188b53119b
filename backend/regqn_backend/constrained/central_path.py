"""The barrier parameter: how near a point is to its centre, and when it falls or rises.

The schedule of its fall is Wächter and Biegler's, for the scaled problem.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from regqn_backend.constrained.active_set import active_set_steps
from regqn_backend.constrained.interior import Interior, Limits
from regqn_backend.constrained.kkt import NEGLIGIBLE
from regqn_backend.constrained.newton_parts import NewtonParts
from regqn_backend.constrained.optimality import Candidate
from regqn_backend.linear.vectors import largest
from regqn_backend.problem import Vector
from regqn_backend.run.iterate import Stride

FIRST_BARRIER, LEAST_BARRIER = 0.1, 1e-18
CUT, POWER = 0.2, 1.5
# Times the parameter: an error at which it falls. After a whole step, the next will do the rest.
CENTRED, NEARLY_CENTRED = 10.0, 100.0
ACTIVE_SET_FROM = 0.1  # the scaled duality gap; at a larger one, a guess is mostly wrong
LEAST_BY_RESCALING = 1e-6  # an objective that has grown steeper is no nearer to the end
# So many steps in a row that the limits cut below this share show that it has fallen too soon.
JAM, CRAMPED = 5, 0.5
LIFT, MAX_LIFTS = 10.0, 20  # it then rises by this factor, but in the end it only falls
RESCALING_TRAVEL = 0.3  # in the variables' sizes: the scales hardly drift over a shorter way


class Residuals(NamedTuple):
    gradient: Vector  # of the Lagrangian in z, without the limits' duals
    dual: float  # this and the next are scaled
    violation: float


class CentralPath:
    """`barrier` is in the objective's units. Without limits it has no effect."""

    def __init__(self, parts: NewtonParts, start: Interior, caution: float) -> None:
        self.barrier = (
            caution * FIRST_BARRIER * parts.scales.objective if parts.limits.count else 0.0
        )
        self._parts = parts
        self._centre = start  # where the parameter last fell
        self._latest: Candidate | None = None
        self._centred = CENTRED
        self._travel = 0.0
        self._cramped_steps = self._lifts = 0

    @property
    def level(self) -> float:
        """The parameter of the scaled problem."""
        return self.barrier / self._parts.scales.objective

    def residuals(self, point: Interior) -> Residuals:
        limits, scales = self._parts.limits, self._parts.scales
        total = gradient = np.concatenate([point.gradient(), -point.multipliers])
        if limits.count:
            total = gradient + limits.gather(limits.sides * point.duals)
        dual = largest(total * limits.moving * scales.both) / scales.objective
        return Residuals(gradient, dual, largest(point.residuals / scales.rows))

    def spread(self, point: Interior) -> float:
        """The scaled error in gaps × duals = barrier."""
        return largest(point.gaps * point.duals - self.barrier) / self._parts.scales.objective

    def is_centred(self, point: Interior, residuals: Residuals) -> bool:
        allowed = self._centred * (level := self.level)
        return (
            level > LEAST_BARRIER
            and max(residuals.dual, residuals.violation) <= max(allowed, NEGLIGIBLE)
            and self.spread(point) <= allowed
        )

    def advance(self, point: Interior, residuals: Residuals) -> Iterator[Candidate]:
        """Lowers the parameter. First it tries to end the run on the active set."""
        latest = self._latest
        if (
            latest
            and latest.sample is point.sample
            and self.level * self._parts.limits.count <= ACTIVE_SET_FROM
        ):
            yield from active_set_steps(self._parts, latest)
        self._centre, self._centred = point, CENTRED
        while True:
            self.barrier *= min(CUT, self.level ** (POWER - 1))
            if not self.is_centred(point, residuals):
                break

    def lift_if_jammed(self, room: float, error: float) -> bool:
        """Call it after each step, with the share that the limits allowed. Says if it has risen."""
        self._cramped_steps = self._cramped_steps + 1 if room < CRAMPED else 0
        if self._cramped_steps < JAM or self._lifts == MAX_LIFTS:
            return False
        if not self.level < min(FIRST_BARRIER, error / NEARLY_CENTRED):
            return False
        self.barrier = min(LIFT * self.level, FIRST_BARRIER) * self._parts.scales.objective
        self._cramped_steps, self._lifts = 0, self._lifts + 1
        return True

    @property
    def is_at_end(self) -> bool:
        return self.level <= LEAST_BARRIER

    def report(self, point: Interior, stride: Stride) -> Candidate:
        parts = self._parts
        candidate = parts.judge.assess(point.sample, point.multipliers, stride, point.gradient())
        if parts.limits.count:
            candidate.sides = partial(_sides, parts.limits, point, self._centre)
        else:
            candidate.is_on_limits, candidate.is_convex = True, parts.system.has_shown_convexity
        self._latest = candidate
        self._centred = NEARLY_CENTRED if stride.primal_share == 1 else CENTRED
        return candidate

    def follow_scales(self, point: Interior, travel: float) -> bool:
        """Call it after each step, with its relative length. Returns whether the scales changed."""
        self._travel += travel
        if self._travel < RESCALING_TRAVEL:
            return False
        self._travel, least = 0.0, min(self.level, LEAST_BY_RESCALING)
        if not self._parts.follow(point.sample):
            return False
        level = min(max(self.level, least), FIRST_BARRIER)
        self.barrier = level * self._parts.scales.objective
        return True


def _sides(limits: Limits, point: Interior, earlier: Interior) -> Vector:
    """Tapia's indicator, which needs no scale: an active gap shrinks faster than its dual."""
    active = point.gaps / earlier.gaps < point.duals / earlier.duals
    return np.sign(limits.gather(limits.sides * point.duals * active))
