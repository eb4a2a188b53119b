"""The first iterate (section 3.6)."""

import numpy as np

from regqn_backend.constrained.interior_point.iterate import Bounds, PrimalDual
from regqn_backend.constrained.standard_form.form import ScaledPoint, StandardForm
from regqn_backend.constrained.standard_form.kkt import KktSystem
from regqn_backend.constrained.standard_form.model import Sample
from regqn_backend.linear.vectors import largest
from regqn_backend.problem import Vector

LARGEST_ESTIMATE = 1e3  # λ_max: a larger estimate comes from nearly dependent constraints
RETREATS = (1.0, 1e-3, 1e-6)  # shares of the push, for a model that is not finite further in


def cold_start(system: KktSystem, bounds: Bounds, point: ScaledPoint, barrier: float) -> PrimalDual:
    """Every dual is 1, and the multipliers are the least-squares estimates of equation (36)."""
    form, duals = system.form, np.ones(bounds.count)
    size, multipliers = form.size, np.zeros(form.count)
    downhill = bounds.gather(bounds.signs) - form.objective_gradient(point, barrier)
    if downhill.any():
        diagonal, right = np.zeros((2, size + form.count))
        diagonal[form.places], right[form.places] = (
            np.append(np.ones(size), form.slack_signs),
            downhill,
        )
        system.load(point.sample, None)
        system.factor(diagonal)
        estimates = system.solver.solve(right)[size:]
        if system.solver.is_reliable and largest(estimates) <= LARGEST_ESTIMATE:
            multipliers = estimates
    gaps = bounds.gaps(point.z)
    return PrimalDual(form, bounds, point, gaps, multipliers, duals, barrier)


def warm_start(
    form: StandardForm, bounds: Bounds, point: ScaledPoint, multipliers: Vector, barrier: float
) -> PrimalDual:
    """Each dual takes up the gradient that these scaled multipliers leave, or else is central."""
    gaps = bounds.gaps(point.z)
    gradient = (
        form.objective_gradient(point, barrier) + form.transpose_product(point, multipliers)[0]
    )
    duals = np.maximum(bounds.signs * gradient.take(bounds.owners), np.minimum(barrier / gaps, 1.0))
    return PrimalDual(form, bounds, point, gaps, multipliers, duals, barrier)


def inside(form: StandardForm, sample: Sample, push: float, fraction: float) -> ScaledPoint:
    """The sample moved off its bounds, with slacks to match. `push` is κ₁, and `fraction` κ₂."""
    size, z = form.size, form.stacked(sample).take(form.places)
    for share in RETREATS:
        moved = _pushed(form, z, share * push, share * fraction)
        if (moved[:size] == z[:size]).all():
            break
        if (inner := form.model.evaluate(form.user_x(moved))).is_usable():
            sample, z = inner, form.stacked(inner).take(form.places)
            break
    z[size:] = _pushed(form, z, push, fraction)[size:]
    return form.at(z, sample)


def _pushed(form: StandardForm, z: Vector, push: float, fraction: float) -> Vector:
    lower, upper = form.lower, form.upper
    room = fraction * (upper - lower)
    # An infinite bound gives NaN, which fmax and fmin pass over.
    z = np.fmax(z, lower + np.minimum(push * np.maximum(1.0, np.abs(lower)), room))
    return np.fmin(z, upper - np.minimum(push * np.maximum(1.0, np.abs(upper)), room))
