"""Norms and tests of a vector. A norm is NaN if an entry is, and 0 for an empty vector."""

import numpy as np

from regqn_backend.kernels.arrays import Vector
from regqn_backend.kernels.library import kernel


@kernel
def largest(vector: Vector) -> float:
    """The largest magnitude."""
    magnitudes = np.abs(vector)
    return float(magnitudes.item(magnitudes.argmax())) if magnitudes.size else 0.0


@kernel
def absolute_sum(vector: Vector) -> float:
    return float(np.abs(vector).sum())


@kernel
def all_finite(vector: Vector) -> bool:
    return np.count_nonzero(np.isfinite(vector)) == vector.size


@kernel
def finite_entries(vector: Vector) -> Vector:
    """With 0 for each of the others."""
    return np.where(np.isfinite(vector), vector, 0.0)


@kernel
def all_within(amounts: Vector, limits: Vector) -> bool:
    """Whether no amount is NaN or above its limit."""
    return np.count_nonzero(amounts <= limits) == amounts.size
