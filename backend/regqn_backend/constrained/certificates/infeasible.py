"""The evidence that no nearby point is feasible: Farkas's lemma, on the linearized constraints.

Take multipliers y, positive at upper bounds b and negative at lower ones. Every feasible point has
yᵀ(g − b) <= 0. If that sum is clearly positive here, and its gradient Jᵀy is too small to remove
it within the variables' bounds, the point is stationary for the violation.
"""

from typing import NamedTuple

import numpy as np

from regqn_backend.constrained.context import Context
from regqn_backend.constrained.optimality import Candidate
from regqn_backend.constrained.standard_form.sizes import beside
from regqn_backend.linear.vectors import EPSILON, dot, largest
from regqn_backend.problem import Vector

REACH = 1e3  # in each variable's size: how far the linearization rules out a feasible point
CLEAR = 2.0  # times what the tolerance and rounding allow
ROUNDING = 1e3 * EPSILON  # of a constraint's terms
SHARP = 0.9  # of the multipliers' sum over the violations; inactive bounds may take the rest


class Infeasibility(NamedTuple):
    point: Candidate
    multipliers: Vector


def certify_infeasible(
    context: Context, point: Candidate, multipliers: Vector
) -> Infeasibility | None:
    """The evidence, if these multipliers give any."""
    model, sample = context.model, point.sample
    bounds = np.where(multipliers > 0, model.upper, model.lower)
    multipliers = np.where(np.isfinite(bounds), multipliers, 0.0)
    excess = sample.values - np.where(multipliers == 0, sample.values, bounds)
    total, violation = dot(multipliers, excess), dot(np.abs(multipliers), sample.violations)
    if not total > SHARP * violation:
        return None
    gradient, sizes = sample.transpose_product(multipliers), context.scales.sizes(sample.x)
    room = np.minimum(model.box.gaps(sample.x, gradient), REACH * sizes)
    total -= dot(np.abs(gradient), room)
    if not total > SHARP * violation or context.is_feasible(point):
        return None
    # Rounding can put a constraint's value off, and the tolerance excuses a violation.
    terms = point.constraints.terms(np.abs(sample.x)) if point.constraints else 0.0
    allowed = (
        np.minimum(context.options.constr_viol_tol, 1e-7 * context.scales.constraints)
        + ROUNDING * terms
    )
    if not total > CLEAR * dot(np.abs(multipliers), allowed):
        return None
    return Infeasibility(point, multipliers)


def least_squares_multipliers(context: Context, point: Candidate, weights: Vector) -> Vector:
    """Those of the sum of squared violations, with these weights."""
    model, values = context.model, point.sample.values
    return weights * (values - np.clip(values, model.lower, model.upper))


def is_global(context: Context, evidence: Infeasibility) -> bool:
    """Whether the constraints that conflict are linear, as far as two more points can tell."""
    sample, multipliers = evidence.point.sample, evidence.multipliers
    model, sizes = context.model, context.scales.sizes(sample.x)
    weights = multipliers * np.sin(np.arange(1.0, multipliers.size + 1))
    gradient = sample.transpose_product(weights)
    for other in context.start.sample, model.evaluate(beside(sample.x, model.box, sizes=sizes)):
        if not other.is_usable():
            return False
        change = (other.transpose_product(weights) - gradient) * sizes
        if largest(change) > 1e-8 * largest(gradient * sizes):
            return False
    return True
