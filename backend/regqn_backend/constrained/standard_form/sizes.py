"""Estimates of how large the variables, the constraints and the objective are."""

import math
from dataclasses import dataclass

import numpy as np

from regqn_backend.constrained.standard_form.model import Evaluation, Model
from regqn_backend.evaluation.box import Box
from regqn_backend.kernels.sizes import matching_sizes
from regqn_backend.linear.vectors import EPSILON, TINY, dot, largest
from regqn_backend.problem import Vector

ROUNDED_ZERO = 1e-12  # what rounding leaves in place of a 0
PROBES = 3  # directions that estimate the constraints' gradients when there is no Jacobian
PROBE_LENGTH = 1e-6
NUDGE = 1e-2  # of each variable's size: enough to leave a saddle point or a kink
THROWN = 100.0  # a short move raises no scaled violation to this, nor by this factor
DRIFT = 30.0  # a scale that is off by less than this factor is kept
# Most models are written in units near 1, and a start says little, so it must clearly disagree.
SMALL_UNIT, LARGE_UNIT = 1e-2, 1e3


@dataclass(frozen=True, eq=False)
class Scales:
    """`constraints` and `objective` are how much each changes when a variable moves by its size."""

    units: Vector  # the least size of each variable
    variables: Vector
    constraints: Vector
    objective: float

    def sizes(self, x: Vector) -> Vector:
        return np.maximum(self.units, np.abs(x))

    def weights(self, penalty: float) -> Vector:
        """ρ in the user's units, for a penalty parameter of the scaled problem."""
        return np.clip(
            penalty * self.objective / self.constraints / self.constraints, TINY, 1 / TINY
        )

    def violation(self, evaluation: Evaluation) -> float:
        return largest(evaluation.violations / self.constraints)

    def is_beside(self, near: Evaluation, origin: Evaluation) -> bool:
        """Whether a move that was meant to be short has left the model finite and much alike."""
        if not near.is_usable():
            return False
        violation = self.violation(near)
        return violation <= THROWN or violation <= THROWN * self.violation(origin)

    def rounding(self, evaluation: Evaluation, multipliers: Vector) -> float:
        """The error to expect in the Lagrangian's value, whose terms may have cancelled."""
        objective = evaluation.objective
        terms = abs(objective.value) + dot(np.abs(objective.gradient), np.abs(evaluation.x))
        return EPSILON * (
            terms + dot(np.abs(multipliers), np.abs(evaluation.values) + self.constraints)
        )

    def differ_from(self, other: "Scales") -> bool:
        ratios = np.append(self.variables / other.variables, self.constraints / other.constraints)
        steady = 1 / DRIFT < self.objective / other.objective < DRIFT
        return not (steady and ratios.max() < DRIFT and ratios.min() > 1 / DRIFT)


def measure_scales(
    model: Model, evaluation: Evaluation, units: Vector, curvature: float = 0.0
) -> Scales:
    """`curvature`, in the variables' sizes, stands in for a gradient that has vanished."""
    sizes = np.maximum(units, np.abs(evaluation.x))
    moves = sizes * model.layout.movable
    slopes = free_slopes(model, evaluation, sizes)
    # A flat constraint that is far from its limit is only flat here, and must not be magnified.
    distances = np.minimum(
        np.abs(evaluation.values - model.lower), np.abs(evaluation.values - model.upper)
    )
    rows = np.maximum(slopes, np.minimum(distances, 1.0))
    rows[rows < TINY] = 1.0
    objective = max(largest(evaluation.objective.gradient * moves), curvature)
    if (given := model.scaling) is not None:
        rows = _unless_given(rows, given.constraints)
        objective = objective if math.isnan(given.objective) else 1 / abs(given.objective)
    return Scales(units, sizes, rows, objective if objective > TINY else 1.0)


def guess_units(model: Model, start: Evaluation) -> Vector:
    """1 for each variable, unless its bounds, the user or all its constraints say otherwise."""
    box, units = model.box, _suggested_units(start) if model.has_jacobian else np.ones(start.x.size)
    if box.bounded:
        units = np.minimum(units, (box.upper - box.lower + model.fixed) / SMALL_UNIT)
    return units if model.scaling is None else _unless_given(units, model.scaling.variables)


def _suggested_units(start: Evaluation) -> Vector:
    """A constraint, or the objective, suggests the size at which a term would match its largest."""
    x, gradient, jacobian = np.abs(start.x), start.objective.gradient, start.jacobian
    terms = np.maximum(jacobian.row_maxima(x), start.violations)
    entries = jacobian.pattern.rows, jacobian.pattern.columns, jacobian.values
    least, most = matching_sizes(*entries, terms, gradient, largest(gradient * x), TINY)
    units = np.maximum(np.minimum(least, x) / LARGE_UNIT, 1.0)
    return np.where((most < SMALL_UNIT) & (most > ROUNDED_ZERO), most, units)


def _unless_given(sizes: Vector, factors: Vector) -> Vector:
    return np.where(np.isnan(factors), sizes, 1 / np.abs(factors))


def free_slopes(model: Model, evaluation: Evaluation, sizes: Vector) -> Vector:
    """Those in the free variables. A constraint in fixed ones alone gets those in all.

    Its violation may be rounding in its data, which a scale must not magnify.
    """
    slopes = constraint_slopes(model, evaluation, sizes * model.layout.movable)
    if model.has_jacobian and np.count_nonzero(slopes) < slopes.size:
        slopes = np.where(slopes == 0, constraint_slopes(model, evaluation, sizes), slopes)
    return slopes


def constraint_slopes(model: Model, evaluation: Evaluation, moves: Vector | None = None) -> Vector:
    """The most that each constraint changes when one variable makes its move, by default 1."""
    moves = np.ones(evaluation.x.size) if moves is None else moves
    if model.has_jacobian:
        return evaluation.jacobian.row_maxima(moves)
    # The change along a random direction has the size of the constraint's gradient.
    generator, inward = np.random.default_rng(0), model.box.inward(evaluation.x, moves)
    slopes = np.zeros(evaluation.values.size)
    for _ in range(PROBES):
        move = PROBE_LENGTH * inward * generator.standard_normal(inward.size)
        change = model.values(model.box.project(evaluation.x + move)) - evaluation.values
        slopes = np.maximum(slopes, np.where(np.isfinite(change), np.abs(change), 0.0))
    return slopes / PROBE_LENGTH


def beside(x: Vector, box: Box, way: float = 1.0, sizes: Vector | None = None) -> Vector:
    """A nearby point that shares no symmetry with x."""
    return box.project(x + way * NUDGE * box.inward(x, sizes))
