"""The restoration phase (section 3.3): the same iteration, on the problem

    minimize ρ Σ(p + n) + ζ/2 ‖D(x − x_R)‖²   subject to   c(z) − p + n = 0,   p, n >= 0

with ζ = √μ. The elastic variables p and n are slacks, so the KKT matrix keeps its pattern.
"""

import math
from collections.abc import Iterator

import numpy as np

from regqn_backend.constrained.interior_point.barrier import Barrier
from regqn_backend.constrained.interior_point.iterate import Bounds, PrimalDual
from regqn_backend.constrained.interior_point.iteration import Iteration
from regqn_backend.constrained.interior_point.line_search import Step
from regqn_backend.constrained.standard_form.form import ScaledPoint, StandardForm
from regqn_backend.constrained.standard_form.hessians import Hessians
from regqn_backend.constrained.standard_form.kkt import KktSystem
from regqn_backend.curvature.hessian import Hessian
from regqn_backend.linear.vectors import TINY, absolute_sum, dot, largest
from regqn_backend.problem import Vector
from regqn_backend.tune import T

PENALTY = 1000.0  # ρ
CEILING = 1e8  # θ_max of this problem, as in Ipopt
MAX_RESETS = 5  # of p and n, in a row


class RestorationProblem:
    """Its z is the standard form's, then p, then n."""

    depends_on_barrier = True

    def __init__(self, form: StandardForm, hessians: Hessians, reference: Vector) -> None:
        self._form, self._hessians = form, hessians
        self.size, self.count = size, count = form.size, form.count
        self.inner_size = reference.size
        self.lower = np.append(form.lower, np.zeros(2 * count))
        self.upper = np.append(form.upper, np.full(2 * count, np.inf))
        self.slack_rows = np.concatenate([form.slack_rows, np.arange(count), np.arange(count)])
        self.slack_signs = np.concatenate([form.slack_signs, -np.ones(count), np.ones(count)])
        self._reference = reference[:size]
        self._weights = np.maximum(1.0, np.abs(self._reference)) ** -2  # D²

    def with_best_elastics(self, inner: ScaledPoint, barrier: float) -> ScaledPoint:
        """Equations (33) and (34), in a form that does not cancel."""
        residuals, least = inner.residuals, barrier / PENALTY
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
        return ScaledPoint(z, inner.sample, PENALTY * absolute_sum(elastics), residuals)

    def objective(self, point: ScaledPoint, barrier: float) -> float:
        move = point.z[: self.size] - self._reference
        return point.objective + math.sqrt(barrier) / 2 * dot(move, self._weights * move)

    def objective_gradient(self, point: ScaledPoint, barrier: float) -> Vector:
        gradient, move = np.zeros(point.z.size), point.z[: self.size] - self._reference
        gradient[: self.size] = math.sqrt(barrier) * self._weights * move
        gradient[self.inner_size :] = PENALTY
        return gradient

    def transpose_product(self, point: ScaledPoint, multipliers: Vector) -> tuple[Vector, Vector]:
        scaled, product = self._form.transpose_product(point, multipliers)
        return np.concatenate([scaled, -multipliers, multipliers]), product

    def hessian(self, point: ScaledPoint, multipliers: Vector) -> Hessian:
        return self._hessians.at(point.sample, self._form.user_multipliers(multipliers))

    def added_curvature(self, barrier: float) -> Vector | float:
        curvature = np.zeros(self.lower.size)
        curvature[: self.size] = math.sqrt(barrier) * self._weights
        return curvature


class Restoration:
    """From a point of the standard form with the duals of its bounds."""

    def __init__(
        self, system: KktSystem, hessians: Hessians, start: ScaledPoint, duals: Vector, barrier: float, is_adaptive: bool
    ) -> None:
        self.problem = problem = RestorationProblem(system.form, hessians, start.z)
        self._bounds = bounds = Bounds(problem.lower, problem.upper)
        barrier = max(barrier, largest(start.residuals))
        point = problem.with_best_elastics(start, barrier)
        gaps = bounds.gaps(point.z, barrier)
        all_duals = barrier / gaps
        all_duals[bounds.owners < problem.inner_size] = np.minimum(duals, PENALTY)
        first = PrimalDual(problem, bounds, point, gaps, np.zeros(problem.count), all_duals, barrier)
        self.iteration = Iteration(problem, bounds, system, first, Barrier(barrier, is_adaptive and bool(T("radapt",0))), CEILING)

    def steps(self) -> Iterator[Step]:
        """Ends where no step is possible."""
        iteration, problem, resets = self.iteration, self.problem, 0
        while not iteration.is_stuck and resets <= MAX_RESETS:
            if iteration.prepare() and (step := iteration.step()):
                resets = 0
                yield step
                continue
            # This problem's own restoration is exact: p and n alone can meet its constraints.
            iterate, barrier, resets = iteration.iterate, iteration.barrier.value, resets + 1
            point = problem.with_best_elastics(problem.inner(iterate.point), barrier)
            gaps = self._bounds.gaps(point.z, barrier)
            duals = iterate.duals if resets == 1 else np.minimum(barrier / gaps, PENALTY)
            iteration.iterate = PrimalDual(
                problem, self._bounds, point, gaps, iterate.multipliers * (resets == 1), duals, barrier
            )
            iteration.search.filter.clear()
