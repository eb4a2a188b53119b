"""The first point of a barrier method: off the limits, with duals and multipliers to match."""

import numpy as np

from regqn_backend.constrained.central_path import FIRST_BARRIER
from regqn_backend.constrained.interior import Direction, Interior, longest_step
from regqn_backend.constrained.kkt import HUGE
from regqn_backend.constrained.newton_parts import NewtonParts
from regqn_backend.constrained.optimality import Candidate
from regqn_backend.constrained.sampling import Sample
from regqn_backend.constrained.scaling import Scales
from regqn_backend.linear.vectors import dot
from regqn_backend.problem import Vector

PUSH = 1e-2  # of each size. On a bound a product has no gradient, and the barrier no value.
RETREATS = (1.0, 1e-3, 1e-6)  # shares of the push, for a model that is not finite further in
WILD_MULTIPLIER = 1e3  # scaled; such an estimate comes from nearly dependent rows
MOST_BEND = 0.75  # of sᵀBs. A step to a parabola's minimum shows 0.5, and one across periods 1.
STIFFENING, STIFFEST = 8.0, 1e8  # of the guess; beyond the latter, the bend is noise


def enter(parts: NewtonParts, start: Candidate, caution: float) -> Interior:
    point = step_inside(parts, start.sample, caution)
    is_given = start.estimates.any() and _is_tame(start.estimates, parts.scales)
    if not is_given:
        point.multipliers = fit_multipliers(parts, point)
        return point
    limits, point.multipliers = parts.limits, start.estimates
    forces = limits.sides * np.concatenate([-start.gradient, start.estimates]).take(limits.owners)
    central = caution * FIRST_BARRIER * parts.scales.objective / point.gaps
    point.duals = np.maximum(forces, np.minimum(central, point.duals))
    return point


def step_inside(parts: NewtonParts, sample: Sample, caution: float) -> Interior:
    """Every scaled dual is 1, and every multiplier 0."""
    limits, size, push = parts.limits, parts.limits.size, caution * PUSH
    z = np.concatenate([sample.x, sample.values])
    for share in RETREATS if limits.count else ():
        x = limits.pushed_inside(z, parts.scales.both, share * push)[:size].copy()
        if (x == sample.x).all():
            break
        if (inside := parts.model.evaluate(x)).is_usable():
            sample, z = inside, np.concatenate([x, inside.values])
            parts.measure(sample)
            break
    scales = parts.scales
    slacks = limits.pushed_inside(z, scales.both, push)[size:]
    duals = scales.objective / scales.both.take(limits.owners)
    return limits.point(sample, slacks, np.zeros(slacks.size), duals)


def fit_multipliers(parts: NewtonParts, point: Interior) -> Vector:
    """Those that leave the least gradient. Without any, a linear objective shows no curvature."""
    limits, system, scales, size = parts.limits, parts.system, parts.scales, parts.limits.size
    metric = scales.objective / (scales.both * scales.both) + HUGE * ~limits.movable
    right = -limits.gather(limits.sides * point.duals)
    right[:size] -= point.sample.objective.gradient * limits.movable[:size]
    right[size:] /= metric[size:]
    if right.any():
        system.load(point.sample, None, scales)
        if system.factor(metric[:size], 1 / metric[size:]):
            multipliers = system.solve(right)[size:]
            if _is_tame(multipliers, scales):
                return multipliers
    return np.zeros(point.slacks.size)


def opening_shift(parts: NewtonParts, point: Interior, direction: Direction, shift: float) -> float:
    """A larger μ if curvature is only guessed and the step would leave its basin, or else 0."""
    if not parts.system.hessians.is_first_guess or shift > STIFFEST:
        return 0.0
    origin, scales, multipliers = point.sample, parts.scales, point.multipliers
    trial = parts.limits.trial(point, direction, longest_step(point.gaps, direction.gaps, PUSH))
    step, change = trial.sample.x - origin.x, trial.sample.values - origin.values
    rise = trial.sample.objective.value - origin.objective.value + dot(multipliers, change)
    bend = rise - dot(point.gradient(), step) - scales.rounding(origin, multipliers)
    relative = step / scales.sizes(origin.x)
    modelled = (1 + shift) * scales.objective * dot(relative, relative)
    return STIFFENING * (1 + shift) if MOST_BEND * modelled < bend < np.inf else 0.0


def _is_tame(multipliers: Vector, scales: Scales) -> bool:
    return bool((np.abs(multipliers * scales.rows) <= WILD_MULTIPLIER * scales.objective).all())
