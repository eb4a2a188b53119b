"""Lanczos's method for the least eigenvalue of a symmetric matrix that is known by products."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from regqn_backend.linear.vectors import all_finite, orthonormal_to
from regqn_backend.problem import Vector

NEW_SHARE = 1e-5  # with less outside the basis, the matrix maps the basis into itself
FALLING = 2 / 3  # a product that cuts the least Ritz value to this share gives cause for another


class RitzPair(NamedTuple):
    values: Vector  # all Ritz values, ascending
    vector: Vector  # of the least, with unit length


def least_ritz_pair(
    times: Callable[[Vector], Vector],
    first: Vector,
    most: int,
    enough: int | None = None,
    precondition: Callable[[Vector], Vector] | None = None,
) -> RitzPair | None:
    """With full orthogonalization and at most this many products. None if none was finite.

    It goes beyond `enough` products only while the least value falls fast, or is negative.
    `precondition` makes the next vector of `first` and of each product.
    """
    basis = images = np.empty((0, first.size))
    image, values, vectors = first, np.empty(0), np.empty((0, 0))
    for count in range(1, most + 1):
        vector = orthonormal_to(basis, precondition(image) if precondition else image, NEW_SHARE)
        if vector is None or not all_finite(image := times(vector)):
            break
        basis, images = np.vstack([basis, vector]), np.vstack([images, image])
        projected = basis @ images.T / 2
        if not np.isfinite(projected).all():
            return None
        earlier = values.min(initial=math.inf)
        values, vectors = np.linalg.eigh(projected + projected.T)
        if enough is not None and count >= enough and values[0] > FALLING * abs(earlier):
            break
    return RitzPair(values, vectors[:, 0] @ basis) if values.size else None
