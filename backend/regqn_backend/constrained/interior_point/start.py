"""The first iterate (section 3.6)."""

import numpy as np

from regqn_backend.constrained.interior_point.problem import BarrierProblem, Primal, PrimalDual
from regqn_backend.constrained.standard_form.model import Evaluation
from regqn_backend.kernels.barrier import pushed_inside
from regqn_backend.kernels.sparse import sum_by
from regqn_backend.linear.vectors import largest
from regqn_backend.problem import Vector

LARGEST_ESTIMATE = 1e3  # λ_max: a larger estimate comes from nearly dependent constraints
# Shares of the push, for variables whose units are so small that it throws them far out
RETREATS = (1.0, 1e-2, 1e-4, 1e-6)


def cold_start(problem: BarrierProblem, point: Primal, barrier: float) -> PrimalDual:
    """Every dual is 1, and the multipliers are the least-squares estimates of equation (36)."""
    form, bounds = problem.form, problem.bounds
    multipliers, system, places = np.zeros(form.count), form.system, form.layout.places
    downhill = sum_by(bounds.owners, bounds.signs, places.size)
    downhill -= problem.objective_gradient(point, barrier)
    if largest(downhill):
        diagonal, right = np.zeros((2, form.size + form.count))
        diagonal[places], right[places] = -1.0, downhill
        diagonal[: form.size] = 1.0
        system.load(point.evaluation)
        system.factor(diagonal)
        estimates = system.solver.solve(right)[form.size :]
        if system.solver.is_reliable and largest(estimates) <= LARGEST_ESTIMATE:
            multipliers = estimates
    return PrimalDual(problem, point, multipliers, np.ones(bounds.count), barrier)


def warm_start(
    problem: BarrierProblem, point: Primal, multipliers: Vector, barrier: float
) -> PrimalDual:
    """Each dual takes up the gradient that these scaled multipliers leave, or else is central."""
    bounds, central = problem.bounds, np.minimum(barrier / point.gaps, 1.0)
    gradient = PrimalDual(problem, point, multipliers, central, barrier).gradient
    duals = np.maximum(bounds.signs * gradient[bounds.owners], central)
    return PrimalDual(problem, point, multipliers, duals, barrier)


def inside(problem: BarrierProblem, start: Evaluation, push: float, fraction: float) -> Primal:
    """The start moved off its bounds, with slacks to match. `push` is κ₁, and `fraction` κ₂."""
    form, size, places = problem.form, problem.size, problem.form.layout.places
    z = form.stacked(start.x, start.values)[places]
    for share in RETREATS:
        moved = pushed_inside(z, problem.lower, problem.upper, share * push, share * fraction)
        if not largest(moved[:size] - z[:size]):
            break
        if form.scales.is_beside(inner := form.evaluate(moved), start):
            start, z = inner, form.stacked(inner.x, inner.values)[places]
            break
    z[size:] = pushed_inside(z, problem.lower, problem.upper, push, fraction)[size:]
    return problem.at(z, problem.bounds.gaps(z), start)
