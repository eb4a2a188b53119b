"""Loops of the limited-memory methods: over curvature pairs, and over a face of the bounds."""

import numpy as np

from regqn_backend.kernels.arrays import Vector
from regqn_backend.kernels.library import kernel


@kernel
def two_loop_step(
    steps: Vector,
    changes: Vector,
    oldest: int,
    gradient: Vector,
    diagonal: Vector,
    gamma: float,
    mu: float,
    least_curvature: float,
) -> Vector:
    """−Hg, where H is L-BFGS from (1 + μ)γD with the pairs (s, y + μγDs).

    The pairs are the rows of a ring buffer. One with sᵀy below `least_curvature` is left out. An
    empty diagonal stands for the identity.
    """
    size = gradient.size
    count = steps.size // size if size else 0
    weights = gamma * diagonal if diagonal.size else np.full(size, gamma)
    pairs, vector = [], -gradient
    for age in reversed(range(count)):
        step, change = (
            rows.reshape(count, size)[(oldest + age) % count] for rows in (steps, changes)
        )
        if step @ change >= least_curvature:
            change = change + mu * weights * step if mu else change
            curvature = step @ change
            pairs.append((step, change, curvature, alpha := step @ vector / curvature))
            vector = vector - alpha * change
    vector = vector / ((1 + mu) * weights)
    for step, change, curvature, alpha in reversed(pairs):
        vector = vector + (alpha - change @ vector / curvature) * step
    return vector


@kernel
def fitted_diagonal(
    sums: Vector,
    step: Vector,
    change: Vector,
    kept: float,
    prior: float,
    step_weight: float,
    change_weight: float,
) -> tuple[Vector, Vector]:
    """The sums of yᵢ² and then of sᵢ² after one more pair, and the roots of their ratios."""
    added = np.concatenate([change_weight * np.square(change), step_weight * np.square(step)])
    sums = (kept * sums + (1 - kept) * prior) + added
    return sums, np.sqrt(sums[: step.size] / sums[step.size :])


@kernel
def diagonal_norms(diagonal: Vector, step: Vector, change: Vector) -> tuple[float, float]:
    """sᵀDs and yᵀD⁻¹y"""
    return float(np.square(step) @ diagonal), float((change / diagonal) @ change)


@kernel
def free_variables(x: Vector, gradient: Vector, lower: Vector, upper: Vector) -> Vector:
    """1 for each variable that the gradient does not press against a bound, and 0 for the rest."""
    return (((x > lower) | (gradient < 0)) & ((x < upper) | (gradient > 0))).astype(float)
