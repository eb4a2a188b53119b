"""Checks a problem before anything is evaluated, and drops the bounds that stand for none."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from regqn_backend.errors import InputError
from regqn_backend.kernels.bounds import are_ordinary_ranges
from regqn_backend.linear.vectors import all_finite
from regqn_backend.options.declarations import Options
from regqn_backend.problem import Constraints, Problem, Vector
from regqn_backend.warm_start import WarmStart

Bounded = TypeVar("Bounded", Problem, Constraints)


def validate(problem: Problem, warm_start: WarmStart | None, *, with_start: bool = True) -> None:
    start, names = problem.start, problem.names
    if with_start and (cause := describe_bad_start(problem)):
        raise InputError(cause)
    _check_bounds(problem.lower, problem.upper, start.size, "variable", names.variable)
    if (rows := problem.constraints) is not None:
        _check_bounds(rows.lower, rows.upper, rows.lower.size, "constraint", names.constraint)
    if warm_start is not None:
        warm_start.check(start.size)


def describe_bad_start(problem: Problem) -> str:
    """Names an entry of the start that is not finite. Empty if there is none."""
    if all_finite(start := problem.start):
        return ""
    index = int(np.argmin(np.isfinite(start)))
    return f"The start of variable {problem.names.variable(index)} is {start[index]}."


def with_stored_multipliers(problem: Problem, warm_start: WarmStart) -> Problem:
    """Unless the user has given others. Its curvature may also serve other constraints."""
    rows, stored = problem.constraints, warm_start.multipliers
    if rows is None or stored is None or stored.shape != rows.lower.shape:
        return problem
    if rows.multipliers is not None and rows.multipliers.any():
        return problem
    return replace(problem, constraints=replace(rows, multipliers=stored))


def without_unusable_multipliers(problem: Problem, options: Options) -> Problem:
    """They are only a guess, and a failed solve may have left NaN in them."""
    constraints = problem.constraints
    if constraints is None or constraints.multipliers is None:
        return problem
    if options.warm_start_init_point and all_finite(constraints.multipliers):
        return problem
    return replace(problem, constraints=replace(constraints, multipliers=None))


def without_huge_bounds(problem: Problem, options: Options) -> Problem:
    """Modelling tools write 1e20 for "no bound", on variables and on constraints."""
    if problem.constraints is not None:
        rows = _opened(problem.constraints, options)
        if rows is not problem.constraints:
            problem = replace(problem, constraints=rows)
    return _opened(problem, options)


def _opened(owner: Bounded, options: Options) -> Bounded:
    """A range that lies wholly beyond a limit, such as an equality with 6e23, is meant as given."""
    lower, upper = owner.lower, owner.upper
    least, most = options.nlp_lower_bound_inf, options.nlp_upper_bound_inf
    if lower is not None and upper is not None and are_ordinary_ranges(lower, upper, least, most):
        return owner
    if lower is not None and (huge := (lower <= least) & (lower > -np.inf)).any():
        huge &= upper is None or upper > least
        owner = replace(owner, lower=np.where(huge, -np.inf, lower))
    if upper is not None and (huge := (upper >= most) & (upper < np.inf)).any():
        huge &= lower is None or lower < most
        owner = replace(owner, upper=np.where(huge, np.inf, upper))
    return owner


def _check_bounds(
    lower: Vector | None, upper: Vector | None, size: int, noun: str, name: Callable[[int], str]
) -> None:
    if lower is None and upper is None:
        return
    lower = np.full(size, -np.inf) if lower is None else lower
    upper = np.full(size, np.inf) if upper is None else upper
    if lower.shape != (size,) or upper.shape != (size,):
        raise InputError(
            f"The bounds have shapes {lower.shape} and {upper.shape}, but there are {size} {noun}s."
        )
    if are_ordinary_ranges(lower, upper, -np.inf, np.inf):
        return
    possible = (lower <= upper) & (lower < np.inf) & (upper > -np.inf)
    index = int(np.argmin(possible))
    raise InputError(
        f"No value of {noun} {name(index)} lies between its lower bound {lower[index]}"
        f" and its upper bound {upper[index]}."
    )
