"""CasADi differentiates a solution with the limits active whose multipliers are not 0.

An equality is always active, so its multiplier must say so even where it is worth nothing.
"""

import numpy as np

from regqn_backend.problem import Mask, Problem, SimpleConstraints, Vector
from regqn_backend.result import Result

_MARK = -1e-100  # far below any rounding error, and far above the numbers that compute slowly


def mark_equalities(
    multipliers: Vector, is_equality: Mask, problem: Problem, result: Result
) -> None:
    """Changes `multipliers`, which like `is_equality` covers the variables and then the rows."""
    unmarked = is_equality & (multipliers == 0)
    if not unmarked.any():
        return
    rows = problem.constraints
    if rows is not None and rows.simple is not None:
        _hold_each_variable_once(
            multipliers, is_equality, unmarked, rows.simple, problem.start.size
        )
    general = unmarked[problem.start.size :]
    if result.success and general.any() and rows is not None and rows.jacobian is not None:
        # A row that a parameter or a matrix of zeros switches off is as singular as a constant one.
        jacobian = rows.jacobian(result.solution.x.copy())
        general &= (
            np.bincount(jacobian.pattern.rows[jacobian.values != 0], minlength=general.size) > 0
        )
    multipliers[unmarked] = _MARK


def _hold_each_variable_once(
    multipliers: Vector, is_equality: Mask, unmarked: Mask, simple: SimpleConstraints, size: int
) -> None:
    """Two active limits on one variable, or a constant row, would make CasADi's matrix singular.

    So one equality of a variable is marked, and it takes over from any inequality that ties.
    """
    limits = np.concatenate([np.arange(size), size + simple.rows])
    variables = np.concatenate([np.arange(size), simple.columns])
    slopes = np.concatenate([np.ones(size), simple.slopes])
    pulls = slopes * multipliers[limits]
    is_held = np.zeros(size, bool)
    is_held[variables[is_equality[limits] & (pulls != 0)]] = True
    candidates = np.flatnonzero(unmarked[limits] & (slopes != 0) & ~is_held[variables])
    freed, firsts = np.unique(variables[candidates], return_index=True)
    chosen = candidates[firsts]
    totals = np.bincount(variables, pulls, size)[freed]
    multipliers[limits[np.isin(variables, freed) & (slopes != 0)]] = 0
    multipliers[limits[chosen]] = totals / slopes[chosen]
    unmarked[limits] = False
    unmarked[limits[chosen]] = totals == 0
