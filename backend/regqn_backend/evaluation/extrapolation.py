"""Derivatives by Richardson's extrapolation of one-sided differences, with steps chosen by entry.

No step suits every entry, as the scale on which a function bends is not known: 1e-9 may be a
concentration, or a rounded 0. So the step shrinks until two extrapolations agree (Ridders, 1982).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from regqn_backend.problem import Mask, Vector

FIRST_STEP = 2.0**-10  # of a size
LONG_STEP = 2.0**14  # for changes that are lost in the rounding of much larger terms
RATIO = 4.3  # not a power of two, or rounded differences would agree by chance
MOST_STEPS = 26
AGREEMENT = 1e-7


class Extrapolated(NamedTuple):
    values: Vector  # NaN where no step gave a finite quotient
    errors: Vector
    has_converged: Mask


def extrapolate(quotients: Callable[[float], Vector], may_go_far: bool) -> Extrapolated:
    """The limit of difference quotients, which take their step as a share of the first one."""
    near = _shrink(quotients, 1.0, MOST_STEPS)
    if not may_go_far or near.has_converged.all():
        return near
    far = _shrink(quotients, LONG_STEP / FIRST_STEP, MOST_STEPS // 2)
    is_better = far.has_converged & ~near.has_converged & (far.errors < near.errors)
    is_better &= np.abs(far.values - near.values) <= RATIO**2 * near.errors
    return Extrapolated(*(np.where(is_better, *pair) for pair in zip(far, near, strict=True)))


def _shrink(quotients: Callable[[float], Vector], first: float, steps: int) -> Extrapolated:
    row = [quotients(first)]  # of Neville's tableau, up to the third order
    values, errors = np.full_like(row[0], np.nan), np.full_like(row[0], np.inf)
    has_converged, is_done = np.zeros((2, values.size), bool)
    for count in range(1, steps):
        above, row = row, [quotients(first / RATIO**count)]
        for order, earlier in enumerate(above[:2], 1):
            row.append(row[-1] + (row[-1] - earlier) / (RATIO**order - 1))
        if len(above) < 3:
            continue
        error = np.abs(row[2] - above[2])
        # A change that vanishes only at a shorter step has been rounded away.
        is_usable = ~is_done & np.isfinite(error) & ((row[0] != 0) | np.isinf(errors))
        agrees = is_usable & (error <= AGREEMENT * np.abs(row[0]))
        better = agrees | (is_usable & (error < errors))
        values[better], errors[better] = row[2][better], error[better]
        has_converged |= agrees
        is_done |= agrees | ((row[0] == 0) & (above[0] == 0))
        if is_done.all():
            break
    return Extrapolated(values, errors, has_converged)
