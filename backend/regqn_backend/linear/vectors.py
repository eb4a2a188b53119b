"""Operations on long vectors, straight on BLAS: no temporaries and little call overhead."""

import math
import os
from functools import cache

import numpy as np

from regqn_backend.errors import InputError
from regqn_backend.kernels import vectors as norms
from regqn_backend.linear.routines import blas
from regqn_backend.problem import Matrix, Vector

EPSILON = float(np.finfo(float).eps)
TINY = 1e-150  # between this and its reciprocal, a number can be squared
# Vectors this long stream from memory. That goes about a tenth faster a few rows at a time.
LONG = 2**16
STREAMED_ROWS = 4

dot = blas.ddot
largest, absolute_sum, all_finite = norms.largest, norms.absolute_sum, norms.all_finite
add_multiple = blas.daxpy  # (x, y, n, a): y += a x, in place
scale = blas.dscal  # (a, x): x *= a, in place


def norm(vector: Vector) -> float:
    if not vector.size:
        return 0.0
    squared = dot(vector, vector)
    # The scaled routine is slower, and needed only where the square leaves the range.
    return float(blas.dnrm2(vector)) if squared < 1e-280 or squared > 1e280 else math.sqrt(squared)


def orthonormal_to(basis: Matrix, vector: Vector, least: float) -> Vector | None:
    """The next row of an orthonormal basis. None if at most that share of the vector is new."""
    length = norm(vector)
    for _ in range(2):  # twice is enough for orthogonality
        vector = vector - (basis @ vector) @ basis
    return vector / left if (left := norm(vector)) > least * length else None


def row_products(rows: Matrix, vector: Vector) -> Vector:
    """rows @ vector, for contiguous rows."""
    if len(rows) > STREAMED_ROWS and vector.size >= LONG:
        return np.concatenate([row_products(rows[group], vector) for group in _groups(rows)])
    return blas.dgemv(1.0, rows.T, vector, 0.0, None, 0, 1, 0, 1, 1) if len(rows) else np.empty(0)


def add_rows(target: Vector, rows: Matrix, weights: Vector, factor: float = 1.0) -> None:
    """target += factor * weights @ rows, in place."""
    if len(rows) > STREAMED_ROWS and target.size >= LONG:
        for group in _groups(rows):
            add_rows(target, rows[group], weights[group], factor)
    elif len(rows):
        blas.dgemv(factor, rows.T, weights, 1.0, target, 0, 1, 0, 1, 0, 1)


def _groups(rows: Matrix) -> list[slice]:
    return [slice(first, first + STREAMED_ROWS) for first in range(0, len(rows), STREAMED_ROWS)]


def allocate_rows(rows: int, size: int) -> Matrix:
    """Storage for a method. The system would grant too much, then kill the process on use."""
    needed = 8 * rows * size
    try:
        if needed <= _physical_memory():
            return np.empty((rows, size))
    except MemoryError:
        pass
    raise InputError(
        f"Storing {rows} vectors of {size} entries needs {needed / 2**30:.1f} GiB, more than"
        " this machine has. Lower the option 'memory'."
    )


@cache
def _physical_memory() -> float:
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return math.inf
