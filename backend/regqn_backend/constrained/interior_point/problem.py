"""The barrier problem, its bounds, and a primal-dual iterate."""

from dataclasses import dataclass

import numpy as np

from regqn_backend.constrained.standard_form.form import StandardForm
from regqn_backend.constrained.standard_form.layout import BoundList
from regqn_backend.constrained.standard_form.model import Evaluation
from regqn_backend.kernels import barrier as kernels
from regqn_backend.linear.vectors import EPSILON, absolute_sum, largest
from regqn_backend.problem import Mask, Vector

KAPPA_D = 1e-5  # section 3.7: without this damping, a costless variable leaves a lone bound
S_MAX = 100.0  # section 2.1
RELAXATION, LARGE_DUAL = 1e-8, 1e4
LEAST_GAP = 1e-20
LEAST_SHARE = 0.01  # of its distance, which a step leaves to a variable at a relaxed bound
LARGE_VARIABLE = 100.0  # beyond it, a variable's moves count relative to its size


@dataclass(slots=True)
class Primal:
    """The primal part of an iterate, which is all that a trial of the line search has."""

    z: Vector
    gaps: Vector
    barrier_sum: float  # what φ adds to f, divided by μ
    evaluation: Evaluation
    residuals: Vector  # c(z)
    violation: float  # θ
    largest_residual: float


@dataclass(slots=True)
class Direction:
    z: Vector
    multipliers: Vector
    gaps: Vector
    duals: Vector
    gap_fall: float  # the largest share of a gap that the whole step would take away
    dual_fall: float


def longest_step(fall: float, fraction: float) -> float:
    """The fraction-to-the-boundary rule, equation (15)."""
    return fraction / fall if fall > fraction else 1.0


class Bounds:
    """The finite bounds in one list. Each has a gap and a dual."""

    def __init__(self, listed: BoundList, values: Vector) -> None:
        self.owners, self.signs, self.values = listed.owners, listed.signs, values
        self.count = values.size
        self.damping = KAPPA_D * listed.is_alone
        self.zeros = np.zeros(values.size)
        self._relaxed: Mask | None = None  # the bounds whose gaps have been widened

    def gaps(self, z: Vector) -> Vector:
        """Of a point that no step has led to."""
        return np.maximum(self.distances(z), LEAST_GAP + EPSILON * np.abs(self.values))

    def distances(self, z: Vector) -> Vector:
        return self.signs * (z[self.owners] - self.values)

    def moved(self, point: Primal, direction: Direction, length: float) -> tuple[Vector, Vector]:
        """z and the gaps after a step. A gap may exceed its distance, but z stays inside."""
        z, distances, nearest = kernels.primal_step(
            point.z, direction.z, length, self.owners, self.signs, self.values
        )
        if self._relaxed is None and nearest > 0:
            return z, distances
        # Rounding closes distances, and so the gaps follow the step by themselves (section 3.5).
        gaps = point.gaps + length * direction.gaps
        least = LEAST_SHARE * np.maximum(self.distances(point.z), 0.0)
        crossing = distances < np.minimum(least, gaps / 2)
        z[self.owners[crossing]] = (self.values + self.signs * least)[crossing]
        return z, np.maximum(gaps, distances)

    def relax(self, point: Primal, duals: Vector) -> bool:
        """Widens a tiny gap once if its dual is large, and tells whether it has.

        Where the constraints leave a bound no interior, its dual would grow without limit. Section
        3.5 relaxes every bound for that reason, but then the model is evaluated outside them.
        """
        if not largest(duals) > LARGE_DUAL:
            return False
        widths = RELAXATION * np.maximum(1.0, np.abs(self.values))
        new = (duals > LARGE_DUAL) & (point.gaps < widths)
        if self._relaxed is not None:
            new &= ~self._relaxed
        if not new.any():
            return False
        self._relaxed = new if self._relaxed is None else new | self._relaxed
        point.gaps = point.gaps + widths * new
        point.barrier_sum = kernels.barrier_sum(point.gaps, self.damping)
        return True


class BarrierProblem:
    """Problem (3) on the standard form. The entries of z after the first `size` are slacks."""

    depends_on_barrier = False  # whether f does

    def __init__(self, form: StandardForm) -> None:
        self.form, self.hessians, layout = form, form.hessians, form.layout
        self.size, self.count = form.size, form.count
        self.slack_constraints, self.slack_signs = layout.slack_constraints, layout.slack_signs
        self.lower, self.upper = form.all_lower[layout.places], form.all_upper[layout.places]
        values = np.concatenate([self.lower, self.upper])[layout.bounds.sources]
        self.bounds = Bounds(layout.bounds, values)
        self._targets = np.where(layout.is_equality[form.size :], form.model.lower, 0.0)
        self._zeros = np.zeros(layout.places.size)

    def at(self, z: Vector, gaps: Vector, evaluation: Evaluation) -> Primal:
        residuals = kernels.constraint_residuals(
            evaluation.values,
            self._targets,
            self.form.constraint_scales,
            z,
            self.slack_constraints,
            self.slack_signs,
        )
        barrier_sum = kernels.barrier_sum(gaps, self.bounds.damping)
        return Primal(z, gaps, barrier_sum, evaluation, *residuals)

    def objective(self, point: Primal, barrier: float) -> float:
        return self.form.objective_scale * point.evaluation.objective.value

    def objective_gradient(self, point: Primal, barrier: float) -> Vector:
        form, gradient = self.form, point.evaluation.objective.gradient
        return kernels.scaled_entries(
            gradient, form.layout.free, form.gradient_scales, point.z.size
        )

    def added_curvature(self, barrier: float) -> Vector:
        """A diagonal over z that the model's Hessian leaves out."""
        return self._zeros

    def metric(self, z: Vector) -> Vector:
        """The diagonal that δ_w multiplies.

        The paper's identity would hold a pressure in pascals still beside a mole fraction.
        """
        return np.maximum(1.0, np.abs(z) / LARGE_VARIABLE) ** -2


class PrimalDual:
    """An iterate with its residuals in the optimality conditions, equation (4)."""

    def __init__(
        self,
        problem: BarrierProblem,
        point: Primal,
        multipliers: Vector,
        duals: Vector,
        barrier: float,
    ) -> None:
        form, bounds = problem.form, problem.bounds
        self.point, self.multipliers, self.duals = point, multipliers, duals
        self.user_multipliers = multipliers * form.multiplier_units
        self.user_product = point.evaluation.transpose_product(self.user_multipliers)
        self.objective_gradient = problem.objective_gradient(point, barrier)
        self.gradient = kernels.lagrangian_gradient(  # without the duals
            self.objective_gradient,
            self.user_product,
            form.layout.free,
            form.gradient_scales,
            multipliers,
            problem.slack_constraints,
            problem.slack_signs,
        )
        (
            dual_residual,
            self.dual_squares,
            dual_sum,
            self._least_product,
            self._most_product,
            product_sum,
            self.product_squares,
        ) = kernels.optimality_norms(self.gradient, bounds.owners, bounds.signs, point.gaps, duals)
        count = bounds.count or 1
        self.mean_product = product_sum / count
        # s_d and s_c of equation (5)
        dual_scale = (dual_sum + absolute_sum(multipliers)) / (bounds.count + problem.count) / S_MAX
        self._product_scale = dual_sum / count / S_MAX if dual_sum > count * S_MAX else 1.0
        dual_error = dual_residual / dual_scale if dual_scale > 1 else dual_residual
        self.infeasibility = max(dual_error, point.largest_residual)
        self.error = max(self.infeasibility, self._most_product / self._product_scale)  # E_0

    def centrality(self, barrier: float) -> float:
        """The complementarity part of E_μ."""
        if not self.duals.size:
            return 0.0
        return (
            max(self._most_product - barrier, barrier - self._least_product) / self._product_scale
        )
