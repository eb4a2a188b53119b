"""A test of definiteness for factors that cannot count their eigenvalues."""

from collections.abc import Callable

import numpy as np

from regqn_backend.linear.vectors import all_finite, orthonormal_to
from regqn_backend.problem import Vector

DIRECTIONS = 20  # Lanczos's method finds an extreme eigenvalue early
SPENT = 1e-10  # of a vector, or of the largest eigenvalue: less is the solves' rounding


def looks_positive(times: Callable[[Vector], Vector], size: int) -> bool:
    """Whether a symmetric map is positive on a Krylov space. Only a no is certain."""
    vector = np.random.default_rng(0).standard_normal(size)
    basis, images = np.empty((0, size)), np.empty((0, size))
    for _ in range(DIRECTIONS):
        if (direction := orthonormal_to(basis, vector, SPENT)) is None:
            break
        basis = np.vstack([basis, direction])
        if not all_finite(vector := times(basis[-1])):
            return False
        images = np.vstack([images, vector])
        values = np.linalg.eigvalsh(basis @ images.T)
        if values[0] < -SPENT * values[-1]:
            return False
    return True
