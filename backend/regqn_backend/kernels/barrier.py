"""The loops of one interior-point iteration. Equation numbers are Wächter and Biegler's.

z holds the variables and then the slacks, each of which is in one constraint with one sign. The
finite bounds form one list: each has an owner in z, a sign (1 if lower), a value, a gap and a dual.
"""

import numpy as np

from regqn_backend.kernels.arrays import Indices, Vector
from regqn_backend.kernels.library import kernel
from regqn_backend.kernels.sparse import sum_by
from regqn_backend.kernels.vectors import absolute_sum, largest


@kernel
def pushed_inside(z: Vector, lower: Vector, upper: Vector, push: float, fraction: float) -> Vector:
    """Section 3.6, where `push` is κ₁ and `fraction` κ₂."""
    room = fraction * (upper - lower)
    # An infinite bound gives NaN, which fmax and fmin pass over.
    z = np.fmax(z, lower + np.minimum(push * np.maximum(1.0, np.abs(lower)), room))
    return np.fmin(z, upper - np.minimum(push * np.maximum(1.0, np.abs(upper)), room))


@kernel
def primal_step(
    z: Vector,
    step: Vector,
    length: float,
    owners: Indices,
    signs: Vector,
    values: Vector,
) -> tuple[Vector, Vector, float]:
    """The new z, its distances from the bounds, and the least of them."""
    z = z + length * step
    distances = signs * (z.take(owners) - values)
    return z, distances, float(distances.min(initial=np.inf))


@kernel
def barrier_sum(gaps: Vector, damping: Vector) -> float:
    """What the barrier function adds to the objective, divided by μ (section 3.7)."""
    return float((damping * gaps - np.log(gaps)).sum())


@kernel
def constraint_residuals(
    values: Vector,
    targets: Vector,
    scales: Vector,
    z: Vector,
    slack_constraints: Indices,
    slack_signs: Vector,
) -> tuple[Vector, float, float]:
    """c(z), with its 1-norm and its largest magnitude."""
    slacks = slack_signs * z[z.size - slack_signs.size :]
    residuals = (values - targets) * scales + sum_by(slack_constraints, slacks, values.size)
    return residuals, absolute_sum(residuals), largest(residuals)


@kernel
def scaled_entries(vector: Vector, places: Indices, scales: Vector, size: int) -> Vector:
    """The entries at these places times their scales, and then zeros up to this size."""
    return np.concatenate([vector.take(places) * scales, np.zeros(size - places.size)])


@kernel
def lagrangian_gradient(
    objective_gradient: Vector,
    product: Vector,
    free: Indices,
    scales: Vector,
    multipliers: Vector,
    slack_constraints: Indices,
    slack_signs: Vector,
) -> Vector:
    """In z and without the duals, from the unscaled `product` Jᵀy over all variables."""
    of_slacks = slack_signs * multipliers.take(slack_constraints)
    return objective_gradient + np.concatenate([product.take(free) * scales, of_slacks])


@kernel
def optimality_norms(
    gradient: Vector, owners: Indices, signs: Vector, gaps: Vector, duals: Vector
) -> tuple[float, float, float, float, float, float, float]:
    """The parts of equation (5).

    They are the largest magnitude and the sum of squares of the dual residuals, the sum of the
    duals, and the least, the largest, the sum and the sum of squares of the gaps times the duals.
    """
    residuals, products = gradient - sum_by(owners, signs * duals, gradient.size), gaps * duals
    return (
        largest(residuals),
        float(residuals @ residuals),
        float(duals.sum()),
        float(products.min(initial=np.inf)),
        float(products.max(initial=0.0)),
        float(products.sum()),
        float(products @ products),
    )


@kernel
def condensed_diagonal(
    added: Vector,
    dual_regularization: float,
    owners: Indices,
    gaps: Vector,
    duals: Vector,
    slack_constraints: Indices,
    count: int,
) -> tuple[Vector, Vector]:
    """The KKT matrix's, from Σ + `added` with the slacks eliminated, and the slacks' inverses."""
    diagonal = sum_by(owners, duals / gaps, added.size) + added
    size = added.size - slack_constraints.size
    inverses = 1 / diagonal[size:]
    lower_right = -dual_regularization - sum_by(slack_constraints, inverses, count)
    return np.concatenate([diagonal[:size], lower_right]), inverses


@kernel
def newton_right_side(
    gradient: Vector,
    residuals: Vector,
    barrier: float,
    corrections: Vector,
    owners: Indices,
    signs: Vector,
    gaps: Vector,
    damping: Vector,
    slack_constraints: Indices,
    slack_signs: Vector,
    slack_inverses: Vector,
) -> tuple[Vector, Vector]:
    """Of equation (13), toward gaps × duals = μ − `corrections`, and that of the slacks' rows."""
    size = gradient.size - slack_signs.size
    pulls = signs * ((barrier - corrections) / gaps - barrier * damping)
    downhill = sum_by(owners, pulls, gradient.size) - gradient
    eliminated = slack_signs * downhill[size:] * slack_inverses
    lower = -residuals - sum_by(slack_constraints, eliminated, residuals.size)
    return np.concatenate([downhill[:size], lower]), downhill[size:]


@kernel
def newton_direction(
    solution: Vector,
    size: int,
    slack_right: Vector,
    barrier: float,
    corrections: Vector,
    owners: Indices,
    signs: Vector,
    gaps: Vector,
    duals: Vector,
    slack_constraints: Indices,
    slack_signs: Vector,
    slack_inverses: Vector,
) -> tuple[Vector, Vector, Vector, Vector, float, float]:
    """The steps in z, the multipliers, the gaps and the duals (equation 12).

    Then come the largest shares of a gap and of a dual that the whole step would take away.
    """
    multipliers = solution[size:]
    slacks = (slack_right - slack_signs * multipliers.take(slack_constraints)) * slack_inverses
    z = np.concatenate([solution[:size], slacks])
    gap_steps = signs * z.take(owners)
    dual_steps = (barrier - corrections - duals * gap_steps) / gaps - duals
    return z, multipliers, gap_steps, dual_steps, _fall(gaps, gap_steps), _fall(duals, dual_steps)


@kernel
def complementarity_after(
    gaps: Vector,
    duals: Vector,
    gap_steps: Vector,
    dual_steps: Vector,
    other_gap_steps: Vector,
    other_dual_steps: Vector,
    share: float,
    fraction: float,
) -> tuple[float, float, float, float]:
    """For the direction that lies this share of the way from one to the other.

    Returns the longest primal and dual steps (equation 15), and after them the sum and the sum of
    squares of the gaps times the duals.
    """
    gap_steps = gap_steps + share * (other_gap_steps - gap_steps)
    dual_steps = dual_steps + share * (other_dual_steps - dual_steps)
    primal = float(fraction / np.maximum(_fall(gaps, gap_steps), fraction))
    dual = float(fraction / np.maximum(_fall(duals, dual_steps), fraction))
    products = (gaps + primal * gap_steps) * (duals + dual * dual_steps)
    return primal, dual, float(products.sum()), float(products @ products)


@kernel
def slopes_along(
    objective_gradient: Vector,
    z: Vector,
    step: Vector,
    least_size: float,
    gaps: Vector,
    gap_steps: Vector,
    damping: Vector,
) -> tuple[float, float, float, float]:
    """Those of the objective and of `barrier_sum`, Σ|∇fᵢ zᵢ|, and the largest relative step."""
    return (
        float(objective_gradient @ step),
        float((damping - 1 / gaps) @ gap_steps),
        absolute_sum(objective_gradient * z),
        largest(step / (least_size + np.abs(z))),
    )


@kernel
def dual_step(
    duals: Vector, steps: Vector, length: float, gaps: Vector, barrier: float, spread: float
) -> Vector:
    """Equations (14) and (16), where `spread` is κ_Σ."""
    central = barrier / gaps
    return np.minimum(np.maximum(duals + length * steps, central / spread), spread * central)


def _fall(values: Vector, steps: Vector) -> float:
    return float((-steps / values).max(initial=0.0))
