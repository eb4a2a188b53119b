"""The problem that the method solves, its bounds, and a primal-dual iterate."""

from typing import NamedTuple, Protocol

import numpy as np

from regqn_backend.constrained.standard_form.form import ScaledPoint
from regqn_backend.curvature.hessian import Hessian
from regqn_backend.linear.sparse import sum_by
from regqn_backend.linear.vectors import EPSILON, absolute_sum, dot, largest
from regqn_backend.problem import Indices, Vector
from regqn_backend.tune import T

DAMPING = T("kd",1e-5)  # κ_d of section 3.7: without it, a costless variable runs away from a lone bound
LARGE_MULTIPLIER = 100.0  # s_max of section 2.1
BOUND_MOVE = EPSILON**0.75  # section 3.5


class Program(Protocol):
    """Minimize f(z) subject to c(z) = 0 and lower <= z <= upper.

    The entries of z after the first `size` are slacks: each is linear, and in one constraint.
    In the restoration phase f depends on the barrier parameter.
    """

    size: int
    count: int  # of the constraints
    lower: Vector
    upper: Vector
    slack_rows: Indices
    slack_signs: Vector
    depends_on_barrier: bool

    def evaluate(self, z: Vector) -> ScaledPoint: ...

    def objective(self, point: ScaledPoint, barrier: float) -> float: ...

    def objective_gradient(self, point: ScaledPoint, barrier: float) -> Vector: ...

    def transpose_product(self, point: ScaledPoint, multipliers: Vector) -> tuple[Vector, Vector]:
        """∇c y, and the same in the user's variables and units."""

    def hessian(self, point: ScaledPoint, multipliers: Vector) -> Hessian:
        """Of the Lagrangian, in the user's variables and units."""

    def added_curvature(self, barrier: float) -> Vector | float:
        """A diagonal over z that `hessian` leaves out."""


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
        self._moved = self.values
        self._size = lower.size

    def gaps(self, z: Vector, barrier: float) -> Vector:
        """A bound moves out slightly if rounding has closed its gap (section 3.5)."""
        owned = z.take(self.owners)
        gaps = self.signs * (owned - self._moved)
        if self.count and gaps.min() < (least := EPSILON * min(1.0, barrier)):
            move = BOUND_MOVE + 4 * EPSILON * np.abs(owned)
            self._moved = np.where(gaps < least, owned - self.signs * move, self._moved)
            gaps = self.signs * (owned - self._moved)
        return gaps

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


def longest_step(values: Vector, changes: Vector, fraction: float) -> float:
    """The fraction-to-the-boundary rule, equation (15)."""
    steepest = float((changes / values).min()) if values.size else 0.0
    return -fraction / steepest if steepest < -fraction else 1.0
