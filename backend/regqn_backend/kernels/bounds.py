"""Loops over the bounds of variables and of constraints, in the user's units."""

import numpy as np

from regqn_backend.kernels.arrays import Indices, Vector
from regqn_backend.kernels.library import kernel
from regqn_backend.kernels.vectors import largest

HAS_LOWER, HAS_UPPER, IS_FIXED = 1, 2, 4  # the bits of a range's kind
OWN = -1  # in place of a constraint: the variable's own bound


@kernel
def range_kinds(lower: Vector, upper: Vector) -> Indices:
    """Index maps depend on the bounds through these alone."""
    kinds = HAS_LOWER * (lower > -np.inf) + HAS_UPPER * (upper < np.inf)
    return (kinds + IS_FIXED * (lower == upper)).astype(np.intp)


@kernel
def are_ordinary_ranges(lower: Vector, upper: Vector, least: float, most: float) -> bool:
    """Whether each holds a number, and no finite bound is at or beyond these limits."""
    is_plain = ((lower > least) | (lower == -np.inf)) & ((upper < most) | (upper == np.inf))
    return bool((is_plain & (lower <= upper) & (lower < np.inf) & (upper > -np.inf)).all())


@kernel
def range_violations(values: Vector, lower: Vector, upper: Vector) -> tuple[Vector, float]:
    """How far each value lies outside its range, and the most. Nothing violates a missing bound."""
    below = np.where(lower > -np.inf, lower - values, 0.0)
    amounts = np.maximum(np.maximum(below, np.where(upper < np.inf, values - upper, 0.0)), 0.0)
    return amounts, largest(amounts)


@kernel
def tightest_bounds(
    own: Vector,
    side: float,
    rows: Indices,
    columns: Indices,
    slopes: Vector,
    offsets: Vector,
    lower: Vector,
    upper: Vector,
    tolerance: float,
) -> tuple[Vector, Indices]:
    """The lower (−1) or upper (1) bounds that simple constraints leave, and the row that sets each.

    In a tie an equality goes first, then the variable's own bound, then the first constraint.
    """
    slopes, is_equality = side * slopes, lower[rows] == upper[rows]
    targets = np.where(slopes > 0, upper[rows], lower[rows])
    implied = (targets - offsets) / slopes
    # A steep constraint magnifies the rounding of its bound, which must then fall inward.
    outside = np.sign(slopes) * (slopes * implied + offsets - targets) > tolerance
    implied = np.where(outside & ~is_equality, np.nextafter(implied, -np.inf), implied)
    order = np.lexsort((~is_equality, implied, columns))
    order = order[slopes[order] != 0]
    first = order[np.unique(columns[order], return_index=True)[1]]
    bounds, owners = side * own, np.full(own.size, OWN, np.intp)
    rival = bounds[columns[first]]
    first = first[(implied[first] < rival) | ((implied[first] == rival) & is_equality[first])]
    bounds[columns[first]], owners[columns[first]] = implied[first], rows[first]
    return side * bounds + 0.0, owners


@kernel
def unscaled_point(
    z: Vector, free: Indices, scales: Vector, lower: Vector, upper: Vector
) -> Vector:
    """The free variables from the first entries of z, the others fixed, and all within bounds."""
    x = lower.copy()
    x[free] = np.minimum(np.maximum(z[: free.size] * scales, lower[free]), upper[free])
    return x


@kernel
def projected_gradient(
    x: Vector, gradient: Vector, lower: Vector, upper: Vector
) -> tuple[Vector, float]:
    """x − P(x − g), and its largest magnitude. That is infinite unless all of g is finite."""
    projected = np.maximum(np.minimum(gradient, x - lower), x - upper)
    return projected, largest(projected) if np.isfinite(gradient).all() else np.inf


@kernel
def active_multipliers(
    multipliers: Vector, values: Vector, lower: Vector, upper: Vector, idle_gaps: Vector
) -> tuple[Vector, Vector, bool]:
    """Drops each multiplier whose inequality is at least its idle gap from the bound it acts on.

    Returns the others, the gaps of those that act on an inequality, and whether any was dropped.
    """
    gaps = np.where(multipliers > 0, upper - values, values - lower)
    acts = (multipliers != 0) & (lower < upper)
    is_idle = acts & (gaps >= idle_gaps)
    gaps = np.where(acts & ~is_idle, np.maximum(gaps, 0.0), 0.0)
    return np.where(is_idle, 0.0, multipliers), gaps, bool(is_idle.any())
