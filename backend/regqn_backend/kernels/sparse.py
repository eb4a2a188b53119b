"""Products with a matrix that is given by the rows, columns and values of its entries."""

import numpy as np

from regqn_backend.kernels.arrays import Indices, Vector
from regqn_backend.kernels.library import kernel


@kernel
def sum_by(groups: Indices, values: Vector, size: int) -> Vector:
    """The sum of each group's values."""
    # Of no values, bincount gives integers.
    return np.bincount(groups, values, size) if groups.size else np.zeros(size)  # type: ignore[return-value]


@kernel
def product(rows: Indices, columns: Indices, values: Vector, vector: Vector, size: int) -> Vector:
    """A v, of this size. For Aᵀv, swap the rows and the columns."""
    return sum_by(rows, values * vector.take(columns), size)


@kernel
def term_sums(rows: Indices, columns: Indices, values: Vector, vector: Vector, size: int) -> Vector:
    """|A| |v|"""
    return sum_by(rows, np.abs(values * vector.take(columns)), size)


@kernel
def term_maxima(
    rows: Indices, columns: Indices, values: Vector, vector: Vector, size: int
) -> Vector:
    """The largest |Aᵢⱼ vⱼ| of each row, and 0 for a row without entries."""
    maxima = np.zeros(size)
    np.maximum.at(maxima, rows, np.abs(values * vector.take(columns)))
    return maxima


@kernel
def symmetric_product(rows: Indices, columns: Indices, values: Vector, vector: Vector) -> Vector:
    """A v, for the entries of one triangle."""
    mirrored = np.where(rows != columns, values * vector.take(rows), 0.0)
    direct = sum_by(rows, values * vector.take(columns), vector.size)
    return direct + sum_by(columns, mirrored, vector.size)
