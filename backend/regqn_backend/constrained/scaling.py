"""The sizes of variables, rows and objective. They set the penalty weights; no value is scaled."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from regqn_backend.constrained.sampling import Model, Sample
from regqn_backend.linear.vectors import EPSILON, TINY, dot, largest
from regqn_backend.problem import SparseMatrix, Vector

PROBES = 3  # directions that estimate the rows' gradients when there is no Jacobian
PROBE_LENGTH = 1e-6
DRIFT = 30.0  # a scale that is off by less than this factor is kept


@dataclass(frozen=True)
class Scales:
    """`rows` and `objective` are how much each changes when a variable moves by its size."""

    variables: Vector
    rows: Vector
    objective: float

    def weights(self, penalty: float) -> Vector:
        """ρ in the user's units, for a penalty parameter of the scaled problem."""
        return np.clip(penalty * self.objective / self.rows / self.rows, TINY, 1 / TINY)

    def violation(self, sample: Sample) -> float:
        return largest(sample.violations / self.rows)

    def rounding(self, sample: Sample, multipliers: Vector) -> float:
        """The error to expect in the Lagrangian's value, whose terms may have cancelled."""
        objective = sample.objective
        terms = abs(objective.value) + dot(np.abs(objective.gradient), np.abs(sample.x))
        return EPSILON * (terms + dot(np.abs(multipliers), np.abs(sample.values) + self.rows))

    def differ_from(self, other: "Scales") -> bool:
        ratios = self.weights(1.0) / other.weights(1.0)
        return bool(ratios.max() > DRIFT**2 or ratios.min() < DRIFT**-2)


def variable_sizes(x: Vector) -> Vector:
    return np.maximum(1.0, np.abs(x))


def measure_scales(model: Model, sample: Sample, curvature: float = 0.0) -> Scales:
    """`curvature`, in the variables' sizes, stands in for a gradient that has vanished."""
    box = model.box
    sizes = variable_sizes(sample.x)
    moves = sizes * (box.lower < box.upper)
    if model.has_jacobian:
        slopes = _row_maxima(sample.jacobian, moves)
    else:
        slopes = _probed_slopes(model, sample)
    # A flat row that is far from its limit is only flat here, and must not be magnified.
    distances = np.minimum(np.abs(sample.values - model.lower), np.abs(sample.values - model.upper))
    rows = np.maximum(slopes, np.minimum(distances, 1.0))
    rows[rows < TINY] = 1.0
    objective = max(largest(sample.objective.gradient * moves), curvature)
    return Scales(sizes, rows, objective if objective > TINY else 1.0)


def _row_maxima(jacobian: SparseMatrix, moves: Vector) -> Vector:
    if not sparse.issparse(jacobian):
        return np.abs(jacobian * moves).max(axis=1, initial=0.0)
    maxima, filled = np.zeros(jacobian.shape[0]), np.diff(jacobian.indptr) > 0
    entries = np.abs(jacobian.data * moves[jacobian.indices])
    maxima[filled] = np.maximum.reduceat(entries, jacobian.indptr[:-1][filled])
    return maxima


def _probed_slopes(model: Model, sample: Sample) -> Vector:
    """The change along a random direction has the size of the row's gradient."""
    generator, inward = np.random.default_rng(0), model.box.inward(sample.x)
    slopes = np.zeros(sample.values.size)
    for _ in range(PROBES):
        move = PROBE_LENGTH * inward * generator.standard_normal(inward.size)
        change = model.values(model.box.project(sample.x + move)) - sample.values
        slopes = np.maximum(slopes, np.where(np.isfinite(change), np.abs(change), 0.0))
    return slopes / PROBE_LENGTH
