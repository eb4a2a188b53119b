"""The values of the suffix `scaling_factor`."""

import math
from collections.abc import Callable
from typing import Any

from regqn_backend.errors import InputError

SCALING_SUFFIX = "scaling_factor"


def checked_factor(given: Any, name: Callable[[], str], *, of_objective: bool = False) -> float:
    """The size of a factor. Its sign changes nothing, but for an objective it would be a sense."""
    try:
        factor = float(given)
    except (TypeError, ValueError, OverflowError):
        factor = math.nan
    if not 0 < (factor if of_objective else abs(factor)) < math.inf:
        wanted = "positive" if of_objective else "nonzero"
        raise InputError(
            f"The {SCALING_SUFFIX} of '{name()}' is {given!r}. Make it a finite, {wanted} number,"
            " or remove it."
        )
    return abs(factor)
