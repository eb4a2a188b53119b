"""The conflict report in the terms of the user's call, which `detect_simple_bounds` has changed."""

from collections.abc import Iterable
from dataclasses import replace

import casadi
import numpy as np

from regqn.casadi.names import constraint_name
from regqn_backend.problem import Indices
from regqn_backend.result import Conflict


def as_the_user_posed(
    conflicts: Iterable[Conflict], oracle: casadi.Function, kept: Indices, origins: bytes
) -> list[Conflict]:
    """`kept` holds the user's index of each constraint that CasADi has not made a bound.

    `origins` is empty if it kept all. Otherwise it has three numbers for the lower and the upper
    bound of each variable: the constraint that set the bound or -1, its slope, and its own bound.
    """
    sources = np.frombuffer(origins).reshape(-1, 2, 3)

    def posed(conflict: Conflict) -> Conflict:
        if conflict.kind == "constraint":
            return replace(conflict, index=int(kept[conflict.index]))
        if not sources.size:
            return conflict
        is_upper = conflict.side == "upper"
        index, slope, bound = sources[conflict.index, int(is_upper)].tolist()
        if index < 0:
            return conflict
        return Conflict(
            "constraint",
            int(index),
            constraint_name(oracle, int(index)),
            "upper" if is_upper == (slope > 0) else "lower",
            bound,
            abs(slope) * conflict.relaxation,
        )

    return [posed(conflict) for conflict in conflicts]
