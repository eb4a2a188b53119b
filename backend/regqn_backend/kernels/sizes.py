"""How large variables are, and how far to move them for a difference."""

import numpy as np

from regqn_backend.kernels.arrays import Indices, Vector
from regqn_backend.kernels.library import kernel


@kernel
def matching_sizes(
    rows: Indices,
    columns: Indices,
    slopes: Vector,
    terms: Vector,
    gradient: Vector,
    own_term: float,
    tiny: float,
) -> tuple[Vector, Vector]:
    """The least and the most size at which a variable's term would match its row's `terms`.

    The gradient is one more row, with `own_term`. Sizes below `tiny` or above its inverse do not
    count, and a variable without any gets infinity and 0.
    """
    sizes = np.concatenate([terms.take(rows) / np.abs(slopes), own_term / np.abs(gradient)])
    is_known = (sizes > tiny) & (sizes < 1 / tiny)
    owners = np.concatenate([columns, np.arange(gradient.size)])[is_known]
    least, most = np.full(gradient.size, np.inf), np.zeros(gradient.size)
    np.minimum.at(least, owners, sizes[is_known])
    np.maximum.at(most, owners, sizes[is_known])
    return least, most


@kernel
def moves_within(
    x: Vector, sizes: Vector, lower: Vector, upper: Vector, share: float, least: float
) -> Vector:
    """Each is this share of a size. All go up, or if any bound is near, toward the roomier side.

    A bound is near within the root of that share. Its distance then limits the size, down to |x|
    or `least`.
    """
    below, above = x - lower, upper - x
    nearest = np.minimum(below, above)
    if not np.count_nonzero(nearest < share**0.5 * sizes):
        return share * sizes
    near_sizes = np.maximum(np.maximum(np.abs(x), nearest / share**0.5), least)
    lengths = share * np.where(nearest > 0, np.minimum(sizes, near_sizes), sizes)
    return np.where(above >= below, np.minimum(lengths, above / 2), -np.minimum(lengths, below / 2))
