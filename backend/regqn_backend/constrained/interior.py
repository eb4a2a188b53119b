"""Points strictly inside the limits, and Newton's step on their barrier problem.

The unknowns z are x and a slack s for each row, with g(x) = s. An equality's slack is constant.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from regqn_backend.constrained.kkt import HUGE, KktSystem
from regqn_backend.constrained.sampling import Model, Sample
from regqn_backend.linear.sparse import sum_by
from regqn_backend.linear.vectors import EPSILON, TINY, dot
from regqn_backend.problem import Vector

DUAL_SPREAD = 1e10  # the most that a dual may differ from μ/gap, so that Σ stays near the barrier's


@dataclass(slots=True)
class Interior:
    sample: Sample
    slacks: Vector
    residuals: Vector  # g(x) − s
    gaps: Vector  # of each limit
    multipliers: Vector  # of the rows
    duals: Vector  # of the limits, all positive
    _gradient: tuple[Vector, Vector] | None = None  # with the multipliers that it is for

    def gradient(self) -> Vector:
        """The Lagrangian's in x."""
        if self._gradient is None or self._gradient[0] is not self.multipliers:
            self._gradient = self.multipliers, self.sample.lagrangian_gradient(self.multipliers)
        return self._gradient[1]


class Direction(NamedTuple):
    z: Vector
    gaps: Vector
    multipliers: Vector
    duals: Vector


class Limits:
    """Each finite limit of z, equalities apart, has an owner, a side (1 if upper) and a value."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self.size = len(model.box.lower)
        self.lower = lower = np.concatenate([model.box.lower, model.lower])
        self.upper = upper = np.concatenate([model.box.upper, model.upper])
        self.movable = movable = lower < upper
        self.moving = movable.astype(float)  # quicker as a factor
        below = (movable & (lower > -np.inf)).nonzero()[0]
        above = (movable & (upper < np.inf)).nonzero()[0]
        self.owners = np.concatenate([below, above])
        self.count = self.owners.size
        self.sides = np.ones(self.count)
        self.sides[: below.size] = -1
        self._values = np.concatenate([lower[below], upper[above]])
        self._least_gaps = EPSILON * np.abs(self._values) + TINY
        self.is_variable = np.arange(lower.size) < self.size
        self._middles = model.lower / 2 + model.upper / 2 if movable[self.size :].any() else None
        self._ones = np.ones(self.count)
        self.held = HUGE * ~movable

    def gather(self, values: Vector) -> Vector:
        """The sum over each unknown's limits."""
        return sum_by(self.owners, values, self.lower.size)

    def pushed_inside(self, z: Vector, margins: Vector, share: float) -> Vector:
        """At least `share` of the margins, or of the range if that is less, from each limit."""
        room = share * np.minimum(margins, self.upper - self.lower)
        return np.minimum(np.maximum(z, self.lower + room), self.upper - room)

    def point(self, sample: Sample, slacks: Vector, multipliers: Vector, duals: Vector) -> Interior:
        if not self.count:
            return Interior(sample, slacks, sample.values - slacks, duals, multipliers, duals)
        z = np.concatenate([sample.x, slacks])
        gaps = np.maximum(self.sides * (self._values - z.take(self.owners)), self._least_gaps)
        return Interior(sample, slacks, sample.values - slacks, gaps, multipliers, duals)

    def trial(self, origin: Interior, direction: Direction, length: float) -> Interior:
        """It keeps the origin's multipliers and duals."""
        move, model = length * direction.z, self._model
        sample = model.evaluate(model.box.project(origin.sample.x + move[: self.size]))
        slacks = origin.slacks + move[self.size :]
        if self._middles is not None:
            # Toward its row's value and away from its limits, a slack gains on both counts.
            low, high = np.minimum(slacks, self._middles), np.maximum(slacks, self._middles)
            slacks = np.fmin(np.fmax(sample.values, low), high)
        return self.point(sample, slacks, origin.multipliers, origin.duals)

    def follow(
        self, trial: Interior, direction: Direction, length: float, keep: float, barrier: float
    ) -> float:
        """Moves an accepted trial's multipliers and duals. Returns the duals' step length."""
        trial.multipliers = trial.multipliers + length * direction.multipliers
        if not self.count:
            return length
        dual_length = longest_step(trial.duals, direction.duals, keep)
        central = barrier / trial.gaps
        duals = np.maximum(trial.duals + dual_length * direction.duals, central / DUAL_SPREAD)
        trial.duals = np.minimum(duals, DUAL_SPREAD * central)
        return dual_length

    def barrier_value(self, gaps: Vector) -> float:
        """For μ = 1."""
        return -dot(np.log(gaps), self._ones) if self.count else 0.0

    def barrier_gradient(self, gaps: Vector) -> Vector:
        """In z, for μ = 1."""
        return self.gather(self.sides / gaps)

    def stiffness(self, point: Interior) -> Vector:
        """Σ."""
        return self.gather(point.duals / point.gaps) + self.held if self.count else self.held


class BarrierNewton:
    """The primal-dual step at one point, with the slacks and duals eliminated."""

    def __init__(self, limits: Limits, system: KktSystem, point: Interior) -> None:
        self._limits, self._system, self._point = limits, system, point
        self._stiffness = limits.stiffness(point)
        self._yielding = 1 / self._stiffness[limits.size :]

    def factor(self, least_shift: float = 0.0, softness: Vector | float = 0.0) -> bool:
        stiffness = self._stiffness[: self._limits.size]
        return self._system.factor(stiffness, self._yielding + softness, least_shift)

    def direction(self, gradient: Vector, residuals: Vector, products: Vector | float) -> Direction:
        """Removes the `gradient` in z and the `residuals`, toward gaps × duals = `products`."""
        right, pull = self._right_side(gradient, residuals)
        return self._expand(self._system.solve(right), pull, products)

    def first_direction(
        self, gradient: Vector, products: float, violation: float, negligible: float
    ) -> Direction | None:
        """For the point's own residuals, of this scaled size. It may change the factors to suit."""
        right, pull = self._right_side(gradient, self._point.residuals)
        move = self._system.solve_first(right, violation, negligible)
        return None if move is None else self._expand(move, pull, products)

    def _right_side(self, gradient: Vector, residuals: Vector) -> tuple[Vector, Vector]:
        """With the slacks' move at constant multipliers."""
        right, size = -gradient * self._limits.moving, self._limits.size
        pull = right[size:] * self._yielding
        right[size:] = pull - residuals
        return right, pull

    def _expand(self, move: Vector, pull: Vector, products: Vector | float) -> Direction:
        limits, point, size = self._limits, self._point, self._limits.size
        multipliers = move[size:].copy()
        move[size:] = multipliers * self._yielding + pull
        move *= limits.moving
        if not limits.count:
            return Direction(move, point.gaps, multipliers, point.duals)
        gaps = -limits.sides * move.take(limits.owners)
        duals = (products - point.duals * gaps) / point.gaps - point.duals
        return Direction(move, gaps, multipliers, duals)


def longest_step(values: Vector, changes: Vector, keep: float) -> float:
    """The share of the changes, at most 1, that leaves every value `keep` of itself."""
    if not values.size:
        return 1.0
    shares = changes / values
    shrinkage = -shares.item(shares.argmin())
    return (1 - keep) / shrinkage if shrinkage > 1 - keep else 1.0
