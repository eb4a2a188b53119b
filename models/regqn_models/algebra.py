"""The operations that let one formula build both a Pyomo and a CasADi expression.

A formula gets its variables as a vector that supports slices, index arrays and elementwise
arithmetic: a CasADi column, or a NumPy array that holds Pyomo variables.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import casadi
import numpy as np

Terms: TypeAlias = Any  # a vector or a scalar in either framework


@dataclass(frozen=True)
class Algebra:
    """Elementwise functions, the sum of a vector, and `join` to chain vectors and numbers."""

    sin: Callable[[Terms], Terms]
    cos: Callable[[Terms], Terms]
    tan: Callable[[Terms], Terms]
    exp: Callable[[Terms], Terms]
    sqrt: Callable[[Terms], Terms]
    sum: Callable[[Terms], Terms]
    join: Callable[..., Terms]


Formula: TypeAlias = Callable[[Terms, Algebra], Terms]

_ELEMENTWISE = ("sin", "cos", "tan", "exp", "sqrt")


def casadi_algebra() -> Algebra:
    functions = {name: getattr(casadi, name) for name in _ELEMENTWISE}
    return Algebra(**functions, sum=casadi.sum1, join=casadi.vertcat)


def pyomo_algebra() -> Algebra:
    import pyomo.environ as pyo  # slow to import, and a CasADi user has no need of it

    def join(*parts: Terms) -> Terms:
        return np.fromiter((term for part in parts for term in _entries(part)), dtype=object)

    functions = {name: np.frompyfunc(getattr(pyo, name), 1, 1) for name in _ELEMENTWISE}
    return Algebra(**functions, sum=pyo.quicksum, join=join)


def _entries(part: Terms) -> list[Terms]:
    return part.tolist() if isinstance(part, np.ndarray) else [part]
