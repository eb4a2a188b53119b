"""Loops of the projection on bounds and a few linear constraints. No bound is NaN."""

import numpy as np

from regqn_backend.kernels.arrays import Vector
from regqn_backend.kernels.library import kernel


@kernel
def clipped(vector: Vector, lower: Vector, upper: Vector) -> Vector:
    return np.minimum(np.maximum(vector, lower), upper)


@kernel
def clipped_change(
    vector: Vector, move: Vector, length: float, lower: Vector, upper: Vector, normal: Vector
) -> float:
    """How much normalᵀclip(vector) changes when length * move is taken from the vector."""
    after = np.minimum(np.maximum(vector - length * move, lower), upper)
    return float(normal @ (after - np.minimum(np.maximum(vector, lower), upper)))


@kernel
def direction_limits(x: Vector, lower: Vector, upper: Vector) -> tuple[Vector, Vector]:
    """The bounds on a direction in which x can move."""
    return np.where(x <= lower, 0.0, -np.inf), np.where(x >= upper, 0.0, np.inf)


@kernel
def step_limits(x: Vector, gradient: Vector, lower: Vector, upper: Vector) -> tuple[Vector, Vector]:
    """The bounds on a step, which are 0 where the gradient presses x against a bound."""
    free = ((x > lower) | (gradient < 0)) & ((x < upper) | (gradient > 0))
    return np.where(free, lower - x, 0.0), np.where(free, upper - x, 0.0)


@kernel
def end_of_step(x: Vector, step: Vector, lower: Vector, upper: Vector) -> Vector:
    """It lies exactly on each bound that the step reaches, whatever the rounding."""
    end = np.minimum(np.maximum(x + step, lower), upper)
    return np.where(step <= lower - x, lower, np.where(step >= upper - x, upper, end))
