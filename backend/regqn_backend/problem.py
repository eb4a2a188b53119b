"""What an adapter hands to the backend: minimize f(x) over a box, with optional constraints.

The callables get an array that they may keep or change, and may reuse the arrays that they
return: the evaluator copies both ways. NaN and infinity are values; exceptions end the solve and
reach its caller.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Vector: TypeAlias = NDArray[np.float64]
Matrix: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]
SparseMatrix: TypeAlias = Any  # a scipy.sparse array; SciPy ships no types


@dataclass(frozen=True)
class Objective:
    """Give `value_and_gradient`, or `value` and `gradient`, or `value` alone for differences."""

    value: Callable[[Vector], Any] | None = None
    gradient: Callable[[Vector], Any] | None = None
    value_and_gradient: Callable[[Vector], Any] | None = None
    # How to difference `value`, if not forward
    central: bool = False
    complex_step: bool = False


@dataclass(frozen=True)
class SimpleConstraints:
    """Constraints known to equal slope * x[column] + offset. A constant constraint has slope 0."""

    rows: Indices
    columns: Indices
    slopes: Vector
    offsets: Vector


@dataclass(frozen=True)
class Constraints:
    """lower <= values(x) <= upper. Every callable covers all constraints, the simple ones too.

    With neither derivative the backend takes differences. An adapter leaves `jacobian` out when
    the matrix would cost far more than the model itself.
    """

    lower: Vector
    upper: Vector
    values: Callable[[Vector], Any]
    transpose_product: Callable[[Vector, Vector], Any] | None = None  # (x, v) -> J(x)ᵀv
    jacobian: Callable[[Vector], SparseMatrix] | None = None
    simple: SimpleConstraints | None = None
    multipliers: Vector | None = None  # a first guess, signed as in `Result`
    why_no_jacobian: str = ""  # sentences for the user, if `jacobian` was left out for its cost


@dataclass(frozen=True)
class HessianPattern:
    """The entries on and above the diagonal that may be nonzero, and a star colouring of them.

    Moving all variables of one colour at once reveals each entry in one of its two rows.
    """

    rows: Indices
    columns: Indices
    colours: Indices  # of each variable, counted from 0


@dataclass(frozen=True)
class SecondOrder:
    """What a model can tell about the Hessian of w f + yᵀg. Any part may be missing.

    Each callable takes (x, w, y) first, with y over all constraints.
    """

    # Given the most colours that are worth having, the pattern, or None if it needs more.
    pattern: Callable[[int], HessianPattern | None] | None = None
    # The gradient at each row of a matrix x, in one call. None if only its parts are known. It is
    # for differences from the first row: it may be linearized there, and may be off by a constant.
    gradients: Callable[[Matrix, float, Vector], Matrix] | None = None
    gradient_cost: Callable[[], float] = float  # operations for one such gradient, or 0 if unknown
    matrix: Callable[[Vector, float, Vector], Any] | None = None  # whole, dense or sparse
    product: Callable[[Vector, float, Vector, Vector], Any] | None = None  # with a vector


@dataclass(frozen=True)
class Scaling:
    """Factors that make each quantity about 1. The user's are NaN where none is given."""

    variables: Vector
    constraints: Vector
    objective: float = math.nan


@dataclass(frozen=True)
class Names:
    """The user's names, looked up only when a message needs one."""

    variable: Callable[[int], str] = "x[{}]".format
    constraint: Callable[[int], str] = "g[{}]".format
    objective: str = ""


@dataclass(frozen=True)
class Problem:
    """A missing bound is infinite; None means that the whole side is missing."""

    start: Vector
    objective: Objective
    lower: Vector | None = None
    upper: Vector | None = None
    constraints: Constraints | None = None
    names: Names = Names()
    negated: bool = False  # the user maximizes -f, so the log prints -f
    is_symbolic: bool = False  # its derivatives come from its expressions, and cannot be wrong
    second_order: SecondOrder | None = None
    scaling: Scaling | None = None
    # Where solves of one model keep what does not depend on its data. Only the backend reads it.
    analyses: dict[Any, Any] | None = None
    unused: Indices | None = None  # variables that are known to be in no constraint and not in f
