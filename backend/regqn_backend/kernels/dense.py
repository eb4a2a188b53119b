"""The loops around LAPACK's LDLᵀ factors of a small matrix."""

import numpy as np

from regqn_backend.kernels.arrays import Vector
from regqn_backend.kernels.library import kernel


@kernel
def at_least(diagonal: Vector, least: Vector) -> Vector:
    """Each entry that is smaller in magnitude than `least` is replaced by that."""
    return np.where(np.abs(diagonal) < np.abs(least), least, diagonal)


@kernel
def negative_eigenvalues(pivots: Vector, exchanges: Vector) -> int:
    """From the diagonal of `dsytrf`'s factors. It is −1 if that is not finite.

    A pivot of order two, which LAPACK marks by negative exchanges, has one value of each sign.
    """
    if not np.isfinite(pivots).all():
        return -1
    paired = exchanges < 0
    return int(np.count_nonzero(paired) // 2 + np.count_nonzero((pivots < 0) > paired))
