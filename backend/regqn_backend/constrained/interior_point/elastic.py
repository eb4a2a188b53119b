"""Problems whose constraints are elastic: c(z) − p + n = 0, at a cost of ρ Σ(p + n) with p, n >= 0.

They always have an interior and bounded multipliers. The elastic variables p and n are slacks, so
the KKT matrix keeps its pattern.
"""

import math

import numpy as np

from regqn_backend.constrained.interior_point.barrier import Barrier
from regqn_backend.constrained.interior_point.iterate import Bounds, PrimalDual
from regqn_backend.constrained.interior_point.iteration import Iteration
from regqn_backend.constrained.interior_point.line_search import Step
from regqn_backend.constrained.standard_form.form import ScaledPoint, StandardForm
from regqn_backend.constrained.standard_form.hessians import Hessians
from regqn_backend.constrained.standard_form.kkt import KktSystem
from regqn_backend.curvature.hessian import Hessian
from regqn_backend.linear.vectors import TINY, absolute_sum, dot
from regqn_backend.problem import Vector

RESTORATION_PENALTY = 1000.0  # ρ of section 3.3
CEILING = 1e8  # θ_max, as in Ipopt's restoration phase
MAX_RESETS = 5  # of p and n, in a row


class ElasticProblem:
    """The exact penalty function f + ρ‖c‖₁. Its z is the standard form's, then p, then n."""

    def __init__(self, form: StandardForm, penalty: float) -> None:
        self._form, self.penalty = form, penalty
        self.size, self.count = form.size, form.count
        self.inner_size, everyone = form.lower.size, np.arange(form.count)
        self.lower = np.append(form.lower, np.zeros(2 * form.count))
        self.upper = np.append(form.upper, np.full(2 * form.count, np.inf))
        self.slack_constraints = np.concatenate([form.slack_constraints, everyone, everyone])
        self.slack_signs = np.append(form.slack_signs, np.repeat([-1.0, 1.0], form.count))

    def with_best_elastics(self, inner: ScaledPoint, barrier: float) -> ScaledPoint:
        """Equations (33) and (34), in a form that does not cancel."""
        residuals, least = inner.residuals, barrier / self.penalty
        size = np.abs(residuals)
        smaller = np.maximum(least * (1 + least / (np.hypot(least, size) + size)) / 2, TINY)
        p, n = smaller + np.maximum(residuals, 0.0), smaller + np.maximum(-residuals, 0.0)
        return self._extended(np.concatenate([inner.z, p, n]), inner)

    def inner(self, point: ScaledPoint) -> ScaledPoint:
        return self._form.at(point.z[: self.inner_size], point.sample)

    def evaluate(self, z: Vector) -> ScaledPoint:
        return self._extended(z, self._form.evaluate(z[: self.inner_size]))

    def _extended(self, z: Vector, inner: ScaledPoint) -> ScaledPoint:
        elastics = z[self.inner_size :]
        residuals = inner.residuals - elastics[: self.count] + elastics[self.count :]
        return ScaledPoint(z, inner.sample, inner.objective, residuals)

    def _cost(self, point: ScaledPoint) -> float:
        return self.penalty * absolute_sum(point.z[self.inner_size :])

    def objective(self, point: ScaledPoint, barrier: float) -> float:
        return point.objective + self._cost(point)

    def objective_gradient(self, point: ScaledPoint, barrier: float) -> Vector:
        gradient = self._form.objective_gradient(point, barrier)
        gradient[self.inner_size :] = self.penalty
        return gradient

    def transpose_product(self, point: ScaledPoint, multipliers: Vector) -> tuple[Vector, Vector]:
        scaled, product = self._form.transpose_product(point, multipliers)
        return np.concatenate([scaled, -multipliers, multipliers]), product

    def hessian(self, point: ScaledPoint, multipliers: Vector) -> Hessian:
        return self._form.hessian(point, multipliers)

    def metric(self, z: Vector) -> Vector:
        """D², as in the restoration problem's objective."""
        return np.maximum(1.0, np.abs(z)) ** -2

    def added_curvature(self, barrier: float) -> Vector | None:
        return None


class RestorationProblem(ElasticProblem):
    """That of section 3.3, where √μ/2 ‖D(x − x_R)‖² takes the place of f."""

    def __init__(self, form: StandardForm, hessians: Hessians, reference: Vector) -> None:
        super().__init__(form, RESTORATION_PENALTY)
        self._hessians, self._reference = hessians, reference[: form.size]
        self._weights = self.metric(self._reference)

    def objective(self, point: ScaledPoint, barrier: float) -> float:
        move = point.z[: self.size] - self._reference
        return self._cost(point) + math.sqrt(barrier) / 2 * dot(move, self._weights * move)

    def objective_gradient(self, point: ScaledPoint, barrier: float) -> Vector:
        gradient, move = np.zeros(point.z.size), point.z[: self.size] - self._reference
        gradient[: self.size] = math.sqrt(barrier) * self._weights * move
        gradient[self.inner_size :] = self.penalty
        return gradient

    def hessian(self, point: ScaledPoint, multipliers: Vector) -> Hessian:
        return self._hessians.at(point.sample, self._form.user_multipliers(multipliers))

    def added_curvature(self, barrier: float) -> Vector | None:
        curvature = np.zeros(self.lower.size)
        curvature[: self.size] = math.sqrt(barrier) * self._weights
        return curvature


class ElasticIteration(Iteration):
    """From a point of the standard form, with the duals of its bounds."""

    def __init__(
        self,
        problem: ElasticProblem,
        system: KktSystem,
        start: ScaledPoint,
        duals: Vector,
        barrier: float,
    ) -> None:
        self.problem, bounds = problem, Bounds(problem.lower, problem.upper)
        point = problem.with_best_elastics(start, barrier)
        gaps = bounds.gaps(point.z)
        all_duals = barrier / gaps
        all_duals[bounds.owners < problem.inner_size] = np.minimum(duals, problem.penalty)
        first = PrimalDual(
            problem, bounds, point, gaps, np.zeros(problem.count), all_duals, barrier
        )
        super().__init__(problem, bounds, system, first, Barrier(barrier, False), CEILING)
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
        gaps = self.bounds.gaps(point.z)
        duals = np.minimum(barrier / gaps, 2 * problem.penalty)
        multipliers = np.clip(self.iterate.multipliers, -problem.penalty, problem.penalty)
        self.iterate = PrimalDual(problem, self.bounds, point, gaps, multipliers, duals, barrier)
        self.search.filter.clear()
        return Step(self.iterate, 0.0, 0.0)

    def raise_penalty(self, factor: float) -> None:
        self.problem.penalty *= factor
        self.refresh()
        self.search.filter.clear()
