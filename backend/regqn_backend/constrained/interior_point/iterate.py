"""The problem that the method solves, its bounds, and a primal-dual iterate."""

from typing import NamedTuple, Protocol

import numpy as np

from regqn_backend.constrained.standard_form.form import ScaledPoint
from regqn_backend.curvature.hessian import Hessian
from regqn_backend.linear.sparse import sum_by
from regqn_backend.linear.vectors import EPSILON, absolute_sum, dot, largest
from regqn_backend.problem import Indices, Mask, Vector

DAMPING = 1e-5  # κ_d of section 3.7: without it, a costless variable runs away from a lone bound
LARGE_MULTIPLIER = 100.0  # s_max of section 2.1
RELAXATION, LARGE_DUAL = 1e-8, 1e4
LEAST_GAP = 1e-20
LEAST_SHARE = 0.01  # of its distance, which a step leaves to a variable at a relaxed bound


class Program(Protocol):
    """Minimize f(z) subject to c(z) = 0 and lower <= z <= upper.

    The entries of z after the first `size` are slacks: each is linear, and in one constraint.
    """

    size: int
    count: int  # of the constraints
    lower: Vector
    upper: Vector
    slack_constraints: Indices
    slack_signs: Vector

    def evaluate(self, z: Vector) -> ScaledPoint: ...

    def objective(self, point: ScaledPoint, barrier: float) -> float: ...

    def objective_gradient(self, point: ScaledPoint, barrier: float) -> Vector: ...

    def transpose_product(self, point: ScaledPoint, multipliers: Vector) -> tuple[Vector, Vector]:
        """∇c y, and the same in the user's variables and units."""

    def hessian(self, point: ScaledPoint, multipliers: Vector) -> Hessian:
        """Of the Lagrangian, in the user's variables and units."""

    def metric(self, z: Vector) -> Vector:
        """The diagonal that δ_w multiplies."""

    def added_curvature(self, barrier: float) -> Vector | None:
        """A diagonal over z that `hessian` leaves out. Only then does f depend on μ."""


class Bounds:
    """The finite bounds in one list, the lower ones first. Each has a gap and a dual."""

    def __init__(self, lower: Vector, upper: Vector) -> None:
        has_lower, has_upper = lower > -np.inf, upper < np.inf
        below, above = np.flatnonzero(has_lower), np.flatnonzero(has_upper)
        self.owners = np.concatenate([below, above])
        self.count = self.owners.size
        self.signs = np.ones(self.count)
        self.signs[below.size :] = -1
        self.values = np.concatenate([lower.take(below), upper.take(above)])
        self.damping = DAMPING * (has_lower != has_upper).take(self.owners)
        self._relaxed: Mask | None = None  # the bounds whose gaps have been widened
        self._size = lower.size

    def gaps(self, z: Vector) -> Vector:
        """Of a point that no step has led to."""
        return np.maximum(self.distances(z), LEAST_GAP + EPSILON * np.abs(self.values))

    def distances(self, z: Vector) -> Vector:
        return self.signs * (z.take(self.owners) - self.values)

    def moved(
        self, iterate: "PrimalDual", direction: "Direction", length: float
    ) -> tuple[Vector, Vector]:
        """z and the gaps after a step. A gap may exceed its distance, but z stays inside."""
        z = iterate.point.z + length * direction.z
        if not self.count:
            return z, iterate.gaps
        distances = self.distances(z)
        if self._relaxed is None and distances.item(distances.argmin()) > 0:
            return z, distances
        # Rounding closes distances, and so the gaps follow the step by themselves (section 3.5).
        gaps = iterate.gaps + length * direction.gaps
        least = LEAST_SHARE * np.maximum(self.distances(iterate.point.z), 0.0)
        crossing = np.flatnonzero(distances < np.minimum(least, gaps / 2))
        z[self.owners[crossing]] = (self.values + self.signs * least)[crossing]
        return z, np.maximum(gaps, distances)

    def relaxed(self, gaps: Vector, duals: Vector) -> Vector:
        """Widens a tiny gap once if its dual is large.

        Where the constraints leave a bound no interior, its dual would grow without limit. Section
        3.5 relaxes every bound for that reason, but then the model is evaluated outside them.
        """
        if not largest(duals) > LARGE_DUAL:
            return gaps
        widths = RELAXATION * np.maximum(1.0, np.abs(self.values))
        new = (duals > LARGE_DUAL) & (gaps < widths)
        if self._relaxed is not None:
            new &= ~self._relaxed
        if not new.any():
            return gaps
        self._relaxed = new if self._relaxed is None else new | self._relaxed
        return gaps + widths * new

    def gather(self, values: Vector) -> Vector:
        """The sum over the bounds of each entry of z."""
        return sum_by(self.owners, values, self._size)

    def barrier_term(self, gaps: Vector) -> float:
        """What φ adds to f, divided by μ."""
        return dot(self.damping, gaps) - float(np.log(gaps).sum()) if self.count else 0.0


class Direction(NamedTuple):
    z: Vector
    multipliers: Vector
    gaps: Vector
    duals: Vector


class PrimalDual:
    """An iterate with its residuals in the optimality conditions, equation (4)."""

    def __init__(
        self,
        program: Program,
        bounds: Bounds,
        point: ScaledPoint,
        gaps: Vector,
        multipliers: Vector,
        duals: Vector,
        barrier: float,
    ) -> None:
        self.point, self.gaps, self.multipliers, self.duals = point, gaps, multipliers, duals
        self.objective_gradient = program.objective_gradient(point, barrier)
        product, self.user_product = program.transpose_product(point, multipliers)
        self.gradient = self.objective_gradient + product  # of the Lagrangian, without the duals
        self.products = gaps * duals
        self.dual_residuals, total = self.gradient, 0.0
        if bounds.count:
            self.dual_residuals = self.gradient - bounds.gather(bounds.signs * duals)
            total = absolute_sum(duals)
        # s_d and s_c of equation (5)
        mean = (total + absolute_sum(multipliers)) / (bounds.count + multipliers.size)
        self._dual_scale = max(1.0, mean / LARGE_MULTIPLIER)
        self._product_scale = max(1.0, total / max(bounds.count, 1) / LARGE_MULTIPLIER)
        self.infeasibility = max(
            largest(self.dual_residuals) / self._dual_scale, largest(point.residuals)
        )
        self.error = max(self.infeasibility, largest(self.products) / self._product_scale)  # E_0

    def centrality(self, barrier: float) -> float:
        """The complementarity part of E_μ."""
        return largest(self.products - barrier) / self._product_scale

    @property
    def mean_product(self) -> float:
        return absolute_sum(self.products) / self.products.size

    def mean_product_after(self, direction: Direction, fraction: float) -> float:
        """The longest step that this fraction to the boundary allows."""
        gaps = self.gaps + longest_step(self.gaps, direction.gaps, fraction) * direction.gaps
        duals = self.duals + longest_step(self.duals, direction.duals, fraction) * direction.duals
        return dot(gaps, duals) / gaps.size


def longest_step(values: Vector, changes: Vector, fraction: float) -> float:
    """The fraction-to-the-boundary rule, equation (15)."""
    ratios = changes / values
    steepest: float = ratios.item(ratios.argmin()) if ratios.size else 0.0  # quicker than min
    return -fraction / steepest if steepest < -fraction else 1.0
