"""`regqn.minimize`, with SciPy's conventions."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from regqn_backend.problem import Objective, Problem
from regqn_backend.settings import resolve_options
from regqn_backend.solve import solve


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: str = "auto",
    jac: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
) -> OptimizeResult:
    start = np.array(x0, dtype=float).ravel()
    objective = Objective(value_and_gradient=fun) if jac is True else Objective(fun, jac)
    lower = upper = None
    if bounds is not None:
        lower, upper = (np.broadcast_to(side, start.shape) + 0.0 for side in (bounds.lb, bounds.ub))
    settings = resolve_options({"method": method, "tol": tol, **(options or {})})
    result = solve(Problem(start, objective, lower, upper), settings)
    return OptimizeResult(
        x=result.solution.x,
        fun=result.solution.objective,
        jac=result.solution.gradient,
        success=result.success,
        status=result.status.code,
        message=result.message,
        nit=result.iterations,
        nfev=result.counts.objective,
        njev=result.counts.gradient,
    )
