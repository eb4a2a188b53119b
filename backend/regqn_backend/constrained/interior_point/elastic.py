"""Problems whose constraints are elastic: c(z) − p + n = 0, at a cost of ρ Σ(p + n) with p, n >= 0.

They always have an interior and bounded multipliers. The elastic variables p and n are slacks, so
the KKT matrix keeps its pattern.
"""

import math

import numpy as np

from regqn_backend.constrained.interior_point.barrier import Barrier
from regqn_backend.constrained.interior_point.iteration import Iteration
from regqn_backend.constrained.interior_point.line_search import Step
from regqn_backend.constrained.interior_point.problem import (
    BarrierProblem,
    Bounds,
    Primal,
    PrimalDual,
)
from regqn_backend.constrained.standard_form.layout import BoundList
from regqn_backend.linear.vectors import TINY, absolute_sum, dot
from regqn_backend.problem import Vector

RESTORATION_PENALTY = 1000.0  # ρ of section 3.3
CEILING = 1e8  # θ_max, as in Ipopt's restoration phase
MAX_RESETS = 5  # of p and n, in a row


class ElasticProblem(BarrierProblem):
    """The exact penalty function f + ρ‖c‖₁. Its z is the original problem's, then p, then n."""

    def __init__(self, original: BarrierProblem, penalty: float) -> None:
        super().__init__(original.form)
        self._original, self.penalty = original, penalty
        self._elastics = slice(self.lower.size, None)
        everyone, ones, listed = (
            np.arange(self.count),
            np.ones(2 * self.count),
            self.form.layout.bounds,
        )
        self.slack_constraints = np.concatenate([self.slack_constraints, everyone, everyone])
        self.slack_signs = np.append(self.slack_signs, np.repeat([-1.0, 1.0], self.count))
        owners = np.append(listed.owners, self.lower.size + np.arange(ones.size))
        signs, is_alone = np.append(listed.signs, ones), np.append(listed.is_alone, ones)
        self.bounds = Bounds(
            BoundList(owners, signs, is_alone, listed.sources),
            np.append(self.bounds.values, 0 * ones),
        )
        self._zeros = np.append(self._zeros, 0 * ones)

    def with_best_elastics(self, inner: Primal, barrier: float) -> Primal:
        """Equations (33) and (34), in a form that does not cancel."""
        residuals, least = inner.residuals, barrier / self.penalty
        size = np.abs(residuals)
        smaller = np.maximum(least * (1 + least / (np.hypot(least, size) + size)) / 2, TINY)
        p, n = smaller + np.maximum(residuals, 0.0), smaller + np.maximum(-residuals, 0.0)
        z = np.concatenate([inner.z, p, n])
        return self.at(z, self.bounds.gaps(z), inner.evaluation)

    def inner(self, point: Primal) -> Primal:
        """The point in the original problem."""
        z = point.z[: self.lower.size]
        return self._original.at(z, self._original.bounds.gaps(z), point.evaluation)

    def _cost(self, point: Primal) -> float:
        return self.penalty * absolute_sum(point.z[self._elastics])

    def objective(self, point: Primal, barrier: float) -> float:
        return super().objective(point, barrier) + self._cost(point)

    def objective_gradient(self, point: Primal, barrier: float) -> Vector:
        gradient = super().objective_gradient(point, barrier)
        gradient[self._elastics] = self.penalty
        return gradient

    def metric(self, z: Vector) -> Vector:
        """D², as in the restoration problem's objective."""
        return np.maximum(1.0, np.abs(z)) ** -2


class RestorationProblem(ElasticProblem):
    """That of section 3.3, where √μ/2 ‖D(x − x_R)‖² takes the place of f."""

    depends_on_barrier = True

    def __init__(self, original: BarrierProblem, reference: Vector) -> None:
        super().__init__(original, RESTORATION_PENALTY)
        self.hessians = original.hessians.without_objective(self.form.objective_scale)
        self.centre_on(reference)

    def centre_on(self, reference: Vector) -> None:
        self._reference = reference[: self.size]
        self._weights = self.metric(self._reference)

    def objective(self, point: Primal, barrier: float) -> float:
        move = point.z[: self.size] - self._reference
        return self._cost(point) + math.sqrt(barrier) / 2 * dot(move, self._weights * move)

    def objective_gradient(self, point: Primal, barrier: float) -> Vector:
        gradient, move = np.zeros(point.z.size), point.z[: self.size] - self._reference
        gradient[: self.size] = math.sqrt(barrier) * self._weights * move
        gradient[self._elastics] = self.penalty
        return gradient

    def added_curvature(self, barrier: float) -> Vector:
        curvature = np.zeros(self._zeros.size)
        curvature[: self.size] = math.sqrt(barrier) * self._weights
        return curvature


class ElasticIteration(Iteration):
    """From a point of the original problem, with the duals of its bounds."""

    problem: ElasticProblem

    def __init__(
        self, problem: ElasticProblem, start: Primal, duals: Vector, barrier: float
    ) -> None:
        point = problem.with_best_elastics(start, barrier)
        all_duals = barrier / point.gaps
        all_duals[: duals.size] = np.minimum(duals, problem.penalty)
        first = PrimalDual(problem, point, np.zeros(problem.count), all_duals, barrier)
        super().__init__(problem, first, Barrier(barrier, False), CEILING)
        self._resets = 0

    def step(self) -> Step | None:
        """Its own restoration phase is exact, as p and n alone can meet the constraints."""
        if (step := super().step()) is not None:
            self._resets = 0
            return step
        self._resets += 1
        if self._resets > MAX_RESETS:
            return None
        problem, barrier = self.problem, self.barrier.value
        point = problem.with_best_elastics(problem.inner(self.iterate.point), barrier)
        duals = np.minimum(barrier / point.gaps, 2 * problem.penalty)
        multipliers = np.clip(self.iterate.multipliers, -problem.penalty, problem.penalty)
        self.iterate = PrimalDual(problem, point, multipliers, duals, barrier)
        self.search.filter.entries = []
        return Step(self.iterate, 0.0, 0.0, 0)
